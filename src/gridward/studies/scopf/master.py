"""The master problem: the base case, with terms that stand for its contingencies.

With x the base case's voltages and outputs, it is

    minimise  cost(x) + Σ terms(x)   subject to the AC power flow and the limits of the base case,

where a term approximates the penalties of the contingencies, or keeps x near a known point. It is
problem (18) of Petra and Aravena, "Solving realistic security-constrained optimal power flow
problems".
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from gridward.ac.model.base_case import BaseCase
from gridward.ac.model.first_guess import first_guess
from gridward.ac.model.state import SoftLimits
from gridward.arrays import Floats, Ints
from gridward.contingency.problem import ScopfProblem
from gridward.grid.state import State
from gridward.limits import LimitId, limit_kind
from gridward.nlp.method import solve
from gridward.nlp.model import Model, WarmStart
from gridward.nlp.problem import InitialIterate, NlpSolution, SolverStatus
from gridward.nlp.settings import SolverSettings
from gridward.runtime.budget import StopReason, TimeBudget
from gridward.verify import Kind

# The range of the first barrier parameter of a warm start.
_LEAST_MU, _LARGEST_MU = 0.1, 1e4
# There is no answer at all without the plain OPF, so it gets this long even past the time limit.
_GRACE_S = 2.0
# The balance slacks may grow by this much in all, per unit, before they are fixed.
_SLACK_GROWTH = 0.02
# The solver's default `slack_floor` suits multipliers of up to so many times the price of power.
_USUAL_MULTIPLIERS = 100.0
# A limit binds where its multiplier is above this share of the lowest price of violating it.
NOTICEABLE = 1e-4


class MasterTerm(Protocol):
    """Rows and costs that are added to the base case."""

    def add_to(self, model: Model, base: BaseCase) -> None: ...

    def binding(self, solution: NlpSolution) -> Ints:
        """The contingencies that bind in this solution of the latest model."""
        return np.empty(0, np.int64)

    def shadow_prices(self, solution: NlpSolution) -> Mapping[LimitId, float]:
        """The multipliers of single limits, if it has them: $/h for a per unit of power."""
        return {}


@dataclass(frozen=True, eq=False)
class MasterSolution:
    """A base point, and the model that it came from."""

    state: State
    base: BaseCase
    solution: NlpSolution
    # The contingencies that bind, and the shadow prices of the limits that bind after them.
    binding: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    shadow_prices: Mapping[LimitId, float] = field(default_factory=dict)


class MasterProblem:
    """Solves the base case again and again, each time from the last solution.

    The competition prices violations in the base case. An operator would not violate a limit now
    to spare an outage later, so there it is hard, but for limits that no dispatch can hold.
    """

    def __init__(self, problem: ScopfProblem, hard: bool = False) -> None:
        self._problem, self._may_waive = problem, not (hard or problem.rules.has_recourse)
        self._guess = first_guess(problem.network)
        self._warm_start: WarmStart | None = None
        is_soft = problem.rules.has_recourse and not hard
        self.tiers = problem.tiers(problem.pricing.base_weight) if is_soft else None
        self.waived: SoftLimits | None = None
        self._plain_slack: Floats | None = None  # the balance slacks of the plain OPF
        self._fixed_slack: Floats | None = None  # the same, once no others are allowed
        self.stop_reason: StopReason = "solver_failure"  # where the plain OPF has no solution
        self.iterations = 0
        self.workers = problem.run.workers  # the threads that it may use

    @property
    def is_hard(self) -> bool:
        """Whether every limit of the base case must hold."""
        return self.tiers is None and self.waived is None

    def solve_plain(self, budget: TimeBudget) -> MasterSolution | None:
        """The plain OPF: the base case with no contingencies. If None, see `stop_reason`."""
        budget = budget if budget.seconds_left > _GRACE_S else TimeBudget(_GRACE_S)
        dispatch = self.solve([], budget)
        if dispatch is None and not budget.is_spent and self._may_waive:
            dispatch = self._with_waivers(budget)
        elif dispatch is None and not budget.is_spent and self.tiers is not None:
            # The objective is scaled by the price of power. Where that is tiny beside the highest
            # penalty, the solver fails, so scale by a price nearer to the penalty.
            price = max(self._guess.price, 1e-3 * self._problem.pricing.prices[-1])
            self._guess = self._guess._replace(price=price)
            dispatch = self.solve([], budget)
        if dispatch is None:
            self.stop_reason = budget.stop_reason(has_converged=False)
        else:
            self._plain_slack = self._slack(dispatch)
        return dispatch

    def _with_waivers(self, budget: TimeBudget) -> MasterSolution | None:
        """Find the least violation of the ratings and voltage limits, and waive those."""
        problem, network = self._problem, self._problem.network
        scale, steep = (
            limit_kind(Kind.VOLTAGE).price_scale(network),
            _USUAL_MULTIPLIERS * self._guess.price,
        )
        steep = max(steep, problem.violation_price)
        branches, buses = len(network.branches), len(network.buses)
        self.waived = SoftLimits(np.full(branches, steep), np.full(buses, steep * scale))
        if (least := self.solve([], budget)) is None:
            self.waived = None
            return None
        verdict, relief = problem.base_verdict(least.state), problem.relief_price
        self.waived = SoftLimits(
            np.where(verdict.amounts(Kind.OVERLOAD, branches), relief, np.inf),
            np.where(verdict.amounts(Kind.VOLTAGE, buses), relief * scale, np.inf),
        )
        return self.solve([], budget) or least

    def solve(
        self, terms: Sequence[MasterTerm], budget: TimeBudget, gap: float = 0.0
    ) -> MasterSolution | None:
        """Solve the base case with these terms. Returns a point that the verifier accepts, or None.

        `gap` estimates how far, in $/h, the last solution is from the optimum of this model. The
        wider it is, the larger the barrier parameter of the warm start.
        """
        dispatch = self._solve(terms, budget, gap)
        if dispatch is None or self._plain_slack is None or self._fixed_slack is not None:
            return dispatch
        # To the cuts, more balance slack in the base case seems to relieve the contingencies.
        # It does not, since each post-contingency state has slacks of its own.
        if (
            np.abs(self._slack(dispatch)).sum()
            > 2 * np.abs(self._plain_slack).sum() + _SLACK_GROWTH
        ):
            self._fixed_slack = self._plain_slack
            return self._solve(terms, budget, gap) or dispatch
        return dispatch

    def _slack(self, dispatch: MasterSolution) -> Floats:
        return self._problem.base_verdict(dispatch.state).mismatches(len(dispatch.state.vm)).T

    def _solve(
        self, terms: Sequence[MasterTerm], budget: TimeBudget, gap: float
    ) -> MasterSolution | None:
        problem, model = self._problem, Model()
        base = BaseCase(
            model,
            problem.grid,
            self._guess,
            self.tiers,
            fixed_slack=self._fixed_slack,
            soft=self.waived,
        )
        for term in terms:
            term.add_to(model, base)
        base.close()
        kkt = model.kkt()
        kkt.use_workers(self.workers)
        for start, settings in self._attempts(model, budget, gap):
            solution = solve(model, kkt, start, settings)
            self.iterations += solution.effort.iterations
            state = base.read(solution.x)
            if solution.violation <= problem.allowed and problem.accepts(state, hard=self.is_hard):
                self._warm_start = model.warm_start_from(solution)
                binding = {k for term in terms for k in term.binding(solution).tolist()}
                prices = {x: y for term in terms for x, y in term.shadow_prices(solution).items()}
                return MasterSolution(
                    state, base, solution, np.array(sorted(binding), np.int64), prices
                )
            if (
                solution.status in (SolverStatus.TIME_LIMIT, SolverStatus.INFEASIBLE)
                and start.mu is None
            ):
                break
        return None

    def _attempts(
        self, model: Model, budget: TimeBudget, gap: float
    ) -> Iterator[tuple[InitialIterate, SolverSettings]]:
        """The starts to try in turn: warm, cold, and cold with the more cautious barrier rule."""
        tol = self._problem.tol
        settings = SolverSettings(
            tol=tol,
            # Where every bus's residual is priced, the rows must hold far more closely than `tol`.
            feasibility_tol=(0.01 if self._problem.rules.has_recourse else 0.5) * tol,
            max_iterations=200,
            budget=budget,
            slack_floor=self._slack_floor(gap),
        )
        if self._warm_start is not None:
            # In the solver's scale, where the typical price is 100.
            per_variable = 100 * gap / self._guess.price / len(model.structure.lower)
            mu = min(max(per_variable, _LEAST_MU), _LARGEST_MU)
            yield model.start(self._warm_start, mu), settings
        yield model.start(), settings
        yield model.start(), replace(settings, barrier="monotone", max_iterations=500)

    def _slack_floor(self, gap: float) -> float:
        """The solver's least slack. It is lower where the gap is wide.

        The floor limits how large multipliers can grow. With a wide gap, cuts bind at the highest
        penalty, and their multipliers must be able to reach it.
        """
        highest = min(gap, self._problem.highest_price)
        return SolverSettings.slack_floor / max(
            highest / (_USUAL_MULTIPLIERS * self._guess.price), 1.0
        )
