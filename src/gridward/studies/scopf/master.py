"""The master problem: the base case, with terms that stand for its contingencies.

It is problem (18) of Petra and Aravena, "Solving realistic security-constrained optimal power flow
problems".
"""

import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from gridward import clock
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
from gridward.runtime.run import StopReason
from gridward.verify import Kind

# The range of the first barrier parameter of a warm start.
_LEAST_MU, _LARGEST_MU = 0.1, 1e4
_GRACE_S = 2.0
# Balance slacks of less than this in all, per unit, mislead nobody.
_STRAY = 0.02
# The method's floor under slacks suits multipliers of up to so many times the typical price.
_USUAL_MULTIPLIERS = 100.0
# A limit binds where its multiplier is above this share of the lowest price of violating it.
NOTICEABLE = 1e-4


class MasterTerm(Protocol):
    """Rows and costs that are added to the base case."""

    def add_to(self, model: Model, base: BaseCase) -> None: ...

    def binding(self, solution: NlpSolution) -> Ints:
        """The events that hold this solution of the latest model back."""
        return np.empty(0, np.int64)

    def shadow_prices(self, solution: NlpSolution) -> Mapping[LimitId, float]:
        """The same for single limits, where the term knows them: $/h for a per unit of power."""
        return {}


@dataclass(frozen=True, eq=False)
class MasterSolution:
    """A base point, and the model that it came from."""

    state: State
    base: BaseCase
    solution: NlpSolution
    # The events, and the limits after them, without which that model's dispatch would be cheaper.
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
        self._memory: WarmStart | None = None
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
        return self.tiers is None and self.waived is None

    def solve_plain(self, deadline: float) -> MasterSolution | None:
        """With no contingencies.

        There is no answer at all without it, so it gets a moment even if compiling or reading has
        used up the time limit.
        """
        began = clock.now()
        while True:
            until = max(deadline, time.monotonic() + _GRACE_S - (clock.now() - began))
            dispatch = self.solve([], until)
            if dispatch is None and time.monotonic() < until and self._may_waive:
                dispatch = self._with_waivers(until)
            elif dispatch is None and time.monotonic() < until and self.tiers is not None:
                # Beside costs of a dollar, the highest penalty is out of the method's scale.
                price = max(self._guess.price, 1e-3 * self._problem.pricing.prices[-1])
                self._guess = self._guess._replace(price=price)
                dispatch = self.solve([], until)
            if dispatch is not None:
                self._plain_slack = self._slack(dispatch)
                return dispatch
            self.stop_reason = "solver_failure" if time.monotonic() < until else "time_limit"
            if time.monotonic() < until or clock.now() - began >= _GRACE_S:
                return None

    def _with_waivers(self, deadline: float) -> MasterSolution | None:
        """Find the least violation of the ratings and voltage limits, and waive those."""
        problem, network = self._problem, self._problem.network
        scale, steep = (
            limit_kind(Kind.VOLTAGE).price_scale(network),
            _USUAL_MULTIPLIERS * self._guess.price,
        )
        steep = max(steep, problem.violation_price)
        every = np.ones(len(network.branches)), np.ones(len(network.buses))
        self.waived = SoftLimits(steep * every[0], steep * scale * every[1])
        if (least := self.solve([], deadline)) is None:
            self.waived = None
            return None
        verdict, relief = problem.base_verdict(least.state), problem.relief_price
        self.waived = SoftLimits(
            np.where(verdict.amounts(Kind.OVERLOAD, len(every[0])), relief, np.inf),
            np.where(verdict.amounts(Kind.VOLTAGE, len(every[1])), relief * scale, np.inf),
        )
        return self.solve([], deadline) or least

    def solve(
        self, terms: Sequence[MasterTerm], deadline: float, gap: float = 0.0
    ) -> MasterSolution | None:
        """A point that the verifier accepts, or None.

        `gap` is about how much, in $/h, the last solution is off for this model.
        """
        dispatch = self._solve(terms, deadline, gap)
        if dispatch is None or self._plain_slack is None or self._fixed_slack is not None:
            return dispatch
        # More slack seems to relieve the contingencies, but it is gone after any outage.
        if np.abs(self._slack(dispatch)).sum() > 2 * np.abs(self._plain_slack).sum() + _STRAY:
            self._fixed_slack = self._plain_slack
            return self._solve(terms, deadline, gap) or dispatch
        return dispatch

    def _slack(self, dispatch: MasterSolution) -> Floats:
        return self._problem.base_verdict(dispatch.state).mismatches(len(dispatch.state.vm)).T

    def _solve(
        self, terms: Sequence[MasterTerm], deadline: float, gap: float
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
        for start, settings in self._attempts(model, deadline, gap):
            solution = solve(model, kkt, start, settings)
            self.iterations += solution.effort.iterations
            state = base.read(solution.x)
            if solution.violation <= problem.allowed and problem.accepts(state, hard=self.is_hard):
                self._memory = model.remember(solution)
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
        self, model: Model, deadline: float, gap: float
    ) -> Iterator[tuple[InitialIterate, SolverSettings]]:
        tol = self._problem.tol
        settings = SolverSettings(
            tol=tol,
            # Where every bus's residual is priced, the rows must hold far more closely than `tol`.
            feasibility_tol=(0.01 if self._problem.rules.has_recourse else 0.5) * tol,
            max_iterations=200,
            deadline=deadline,
            slack_floor=self._slack_floor(gap),
        )
        if self._memory is not None:
            # In the method's scale, where the typical price is 100.
            per_variable = 100 * gap / self._guess.price / len(model.structure.lower)
            mu = min(max(per_variable, _LEAST_MU), _LARGEST_MU)
            yield model.start(self._memory, mu), settings
        yield model.start(), settings
        yield model.start(), replace(settings, barrier="monotone", max_iterations=500)

    def _slack_floor(self, gap: float) -> float:
        """Lower where the gap is wide, since cuts then bind at the highest price.

        The floor damps multipliers. Two cuts of one limit must be able to share out that price.
        """
        highest = min(gap, self._problem.highest_price)
        return SolverSettings.slack_floor / max(
            highest / (_USUAL_MULTIPLIERS * self._guess.price), 1.0
        )
