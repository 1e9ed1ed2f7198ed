"""The surrogates of Petra and Aravena: Pₖ·|S|⁴ on the power of each element that is lost."""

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

# An element that carries less than this, per unit, is not what its outage's penalty is about.
_LEAST_POWER = 0.01


class Quartics(MasterTerm):
    """Algorithm 3 sets Pₖ = penalty/|S|⁴, which forgets a surrogate as soon as it has worked.

    Here that amount is added to Pₖ instead, and Pₖ is halved when the penalty is gone, so that
    it closes in on the least value that works.
    """

    def __init__(self, problem: ScopfProblem) -> None:
        self._problem = problem
        branches, units = problem.network.branches, problem.network.generators
        # Elements are numbered branches first, then generators.
        self._lost = Ragged.of(
            [*c.branches, *(len(branches) + g for g in c.generators)] for c in problem.contingencies
        )
        self._by_contingency: Floats = np.zeros(len(self._lost.items))
        self._power: Floats = np.ones(len(branches) + len(units))
        self._end: Ints = 2 * np.arange(len(branches))

    @property
    def learnt(self) -> dict[str, Floats]:
        return {
            "quartics": self._by_contingency,
            "powers": self._power,
            "ends": (self._end % 2).astype(float),
        }

    def recall(self, learnt: Mapping[str, Floats]) -> None:
        self._by_contingency, self._power, ends = (
            learnt[name].reshape(own.shape).astype(float) for name, own in self.learnt.items()
        )
        self._end = 2 * np.arange(len(ends)) + (ends > 0)

    def update(self, candidate: Candidate, with_reactive: bool) -> None:
        """Voltage violations count only `with_reactive`: a back-off is a cheaper cure for most."""
        pricing, verdict, count = self._problem.pricing, candidate.base_verdict, len(self._lost)
        found = candidate.violations
        counts = with_reactive | (~np.isin(found.kind, (Kind.Q_MISMATCH, Kind.VOLTAGE)))
        contingency = self._lost.owners
        penalty = np.bincount(found.contingency, found.price * counts, count)[contingency]
        self._power = np.maximum(self._apparent_powers(candidate), _LEAST_POWER)
        self._end = 2 * np.arange(len(self._end)) + (abs(verdict.flow_to) > abs(verdict.flow_from))

        power = self._power[self._lost.items]
        added = penalty / np.bincount(contingency, power**4, count)[contingency]
        # No steeper than if each unit of the lost power were itself the costliest violation.
        costliest = np.zeros(count)
        np.maximum.at(costliest, found.contingency, np.abs(found.amount) * counts)
        price = pricing.prices[np.searchsorted(np.cumsum(pricing.widths), costliest[contingency])]
        steepest = (
            price if self._problem.rules.has_recourse else self._problem.violation_price
        ) / (4 * power**3)
        raised = np.maximum(
            np.minimum(self._by_contingency + added, steepest), self._by_contingency
        )
        is_harmful = (penalty > HARMLESS) & (power > _LEAST_POWER)
        self._by_contingency = np.where(is_harmful, raised, self._by_contingency / 2)

    def add_to(self, model: Model, base: BaseCase) -> None:
        """Each power is measured against its last value, which keeps the variables near 1."""
        weight = self._problem.pricing.contingency_weight
        cost = (
            weight
            * np.bincount(self._lost.items, self._by_contingency, len(self._power))
            * self._power**4
        )
        first_unit = len(self._end)
        at = np.flatnonzero(cost[:first_unit])
        ratio = self._add_ratios(model, "branch", at, cost[at], 4, self._power[at])
        rows = base.ac.measure_flows("surrogate", at, self._end[at], 0.0, 0.01 * self._power[at])
        model.link(rows, ratio, -1.0)

        at = np.flatnonzero(cost[first_unit:])
        power = self._power[first_unit + at]
        square = self._add_ratios(model, "unit", at, cost[first_unit + at], 2, power)
        rows = model.rows("unit surrogate", at, -np.inf, 0.0)
        model.link(rows, square, -1.0)
        for output in (base.p[at], base.q[at]):
            model.add(Products(rows, output, output, 1 / power))

    def binding(self, solution: NlpSolution) -> Ints:
        """A quartic has a slope everywhere, so each that is not negligible holds the point back."""
        problem = self._problem
        cost = self._by_contingency * self._power[self._lost.items] ** 4
        least = problem.tol * abs(solution.objective) / problem.pricing.contingency_weight
        return self._lost.owners[cost > least]

    @staticmethod
    def _add_ratios(
        model: Model, name: str, ids: Ints, cost: Floats, degree: int, size: Floats
    ) -> Ints:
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
