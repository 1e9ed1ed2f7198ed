"""The surrogates of Petra and Aravena (§4.3): a contingency's penalty as a quartic.

    r̃_k = P_k·(p² + q²)²

p + jq is the base-case power of the element that contingency k takes out: a generator's output, or
a branch's flow at its more heavily loaded end. A contingency with several has a term for each.
"""

from collections.abc import Mapping

import numpy as np

from gridward.ac.model.base_case import BaseCase
from gridward.arrays import Floats, Ints, Ragged
from gridward.contingency.evaluator import HARMLESS
from gridward.contingency.problem import ScopfProblem
from gridward.nlp.model import Model
from gridward.nlp.polynomial import Polynomial
from gridward.nlp.problem import NlpSolution
from gridward.nlp.products import Products
from gridward.studies.scopf.candidate import Candidate
from gridward.studies.scopf.master import MasterTerm
from gridward.verify import Kind

# An element that carries less than this, per unit, is not the cause of its outage's penalty.
_LEAST_POWER = 0.01


class QuarticSurrogates(MasterTerm):
    """The coefficients P_k, and their terms in the master problem.

    Algorithm 3 sets P_k = penalty/|S|⁴, which forgets a surrogate as soon as it has worked. Here
    that amount is added to P_k instead, and P_k is halved when the penalty is gone, so that it
    closes in on the least value that works.
    """

    def __init__(self, problem: ScopfProblem) -> None:
        self._problem = problem
        branches, units = problem.network.branches, problem.network.generators
        # Elements are numbered branches first, then generators.
        self._lost = Ragged.of(
            [*c.branches, *(len(branches) + g for g in c.generators)] for c in problem.contingencies
        )
        self._coefficients: Floats = np.zeros(len(self._lost.items))  # P_k, for each of those
        self._power: Floats = np.ones(len(branches) + len(units))  # |S| at the last point
        self._end: Ints = 2 * np.arange(len(branches))  # by branch, its more heavily loaded end

    @property
    def learnt(self) -> dict[str, Floats]:
        """What a checkpoint keeps, for `recall`."""
        return {
            "quartics": self._coefficients,
            "powers": self._power,
            "ends": (self._end % 2).astype(float),
        }

    def recall(self, learnt: Mapping[str, Floats]) -> None:
        self._coefficients, self._power, ends = (
            learnt[name].reshape(own.shape).astype(float) for name, own in self.learnt.items()
        )
        self._end = 2 * np.arange(len(ends)) + (ends > 0)

    def update(self, candidate: Candidate, with_reactive: bool) -> None:
        """Fit the coefficients to the candidate's penalties.

        Voltage violations count only `with_reactive`, since a back-off cures most more cheaply.
        """
        pricing, verdict, count = self._problem.pricing, candidate.base_verdict, len(self._lost)
        found = candidate.violations
        counts = with_reactive | (~np.isin(found.kind, (Kind.Q_MISMATCH, Kind.VOLTAGE)))
        contingency = self._lost.owners
        penalty = np.bincount(found.contingency, found.price * counts, count)[contingency]
        self._power = np.maximum(self._apparent_powers(candidate), _LEAST_POWER)
        self._end = 2 * np.arange(len(self._end)) + (abs(verdict.flow_to) > abs(verdict.flow_from))

        power = self._power[self._lost.items]
        added = penalty / np.bincount(contingency, power**4, count)[contingency]
        # The slope 4·P·|S|³ is capped at the price of the contingency's largest violation, as if
        # each unit of the lost power caused a unit of that.
        costliest = np.zeros(count)
        np.maximum.at(costliest, found.contingency, np.abs(found.amount) * counts)
        price = pricing.prices[np.searchsorted(np.cumsum(pricing.widths), costliest[contingency])]
        if not self._problem.rules.has_recourse:
            price = np.full(len(price), self._problem.violation_price)
        steepest = price / (4 * power**3)
        raised = np.maximum(np.minimum(self._coefficients + added, steepest), self._coefficients)
        is_harmful = (penalty > HARMLESS) & (power > _LEAST_POWER)
        self._coefficients = np.where(is_harmful, raised, self._coefficients / 2)

    def add_to(self, model: Model, base: BaseCase) -> None:
        """Add a variable that bounds each element's power from above, and charge for that."""
        weight = self._problem.pricing.contingency_weight
        cost = (
            weight
            * np.bincount(self._lost.items, self._coefficients, len(self._power))
            * self._power**4
        )
        first_unit = len(self._end)
        at = np.flatnonzero(cost[:first_unit])
        bound = self._add_priced(model, "branch", at, cost[at], 4, self._power[at])
        rows = base.ac.measure_flows("surrogate", at, self._end[at], 0.0, 0.01 * self._power[at])
        model.link(rows, bound, -1.0)

        at = np.flatnonzero(cost[first_unit:])
        power = self._power[first_unit + at]
        square = self._add_priced(model, "unit", at, cost[first_unit + at], 2, power)
        rows = model.rows("unit surrogate", at, -np.inf, 0.0)
        model.link(rows, square, -1.0)
        for output in (base.p[at], base.q[at]):
            model.add(Products(rows, output, output, 1 / power))

    def binding(self, solution: NlpSolution) -> Ints:
        """A quartic has a slope everywhere, so each whose cost is not negligible binds."""
        problem = self._problem
        cost = self._coefficients * self._power[self._lost.items] ** 4
        least = problem.tol * abs(solution.objective) / problem.pricing.contingency_weight
        return self._lost.owners[cost > least]

    @staticmethod
    def _add_priced(
        model: Model, name: str, ids: Ints, cost: Floats, degree: int, size: Floats
    ) -> Ints:
        """Variables that start at `size`, and cost `cost`·(variable/size)^degree."""
        variables = model.variables((name, "surrogate"), ids, 0.0, np.inf, size)
        coefficients = np.zeros((len(ids), degree + 1))
        coefficients[:, degree] = cost / size**degree
        model.add(Polynomial(variables, coefficients))
        return variables

    @staticmethod
    def _apparent_powers(candidate: Candidate) -> Floats:
        verdict, base = candidate.base_verdict, candidate.base
        flows = np.maximum(abs(verdict.flow_from), abs(verdict.flow_to))
        return np.concatenate([flows, np.hypot(base.p, base.q)])
