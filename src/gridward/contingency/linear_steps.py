"""Lowers one contingency's penalty by linear steps: a remedy, a power flow, and again.

A step costs a few power flows, where the recourse problem costs hundreds. Only a few limits of
a large grid are in the way, and each takes one adjoint solve.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridward.ac.flow import OutageSolver
from gridward.ac.regulation import Regulation
from gridward.arrays import Floats, Ints
from gridward.contingency.problem import ScopfProblem
from gridward.contingency.recourse_step import cheapest_step
from gridward.contingency.sensitivity import RecourseLinearisation
from gridward.grid.state import State
from gridward.limits import LimitId
from gridward.verify import Verdict

_STEPS = 12
# So many of the worst overloads and pinned voltages join in each step.
_OVERLOADS, _VOLTAGES = 16, 8
# The proximal weight starts in proportion to the penalty, and grows on poor steps.
_FIRST_WEIGHT, _MOST_FIRST_WEIGHT, _WEIGHT_GROWTH = 0.1, 2.0, 5.0
# Another step must promise this share of the penalty.
_WORTH_A_STEP = 0.01
# A limit is approached with a margin of this share of the last step's error there.
_MARGIN, _LEAST_MARGIN = 0.2, 2e-6
# A limit that has had a price stays in the model while it is this near, per unit.
_NEAR = 0.05
# A step that makes the penalty this many times worse is not even worth correcting.
_HOPELESS = 30.0


class LinearStepsStart(NamedTuple):
    """Where a descent ended, as a start for the same event at a nearby base point."""

    changes: NDArray[np.float32]  # of vm, va and the shunts, from the base case
    balance_slack: NDArray[np.float32]
    pinned: Ints
    delta: float
    limits: dict[LimitId, float]


class LinearSteps:
    """`best` is a valid state at all times."""

    def __init__(
        self,
        problem: ScopfProblem,
        solver: OutageSolver,
        base: State,
        k: int,
        known: tuple[State, float, Verdict],
    ) -> None:
        self._problem, self._solver, self._base, self._k = problem, solver, base, k
        self._given = problem, Regulation.of(problem.network, base, problem.contingency_set, k), k
        self.best = RecourseLinearisation(*self._given, *known)
        self._limits: dict[LimitId, float] = {}  # those to watch, with their last prices

    @property
    def warm_start(self) -> LinearStepsStart:
        best, base = self.best, self._base
        changes = [getattr(best.state, x) - getattr(base, x) for x in ("vm", "va", "switched_b")]
        small = np.array(changes, np.float32), best.balance_slack.astype(np.float32)
        return LinearStepsStart(*small, best.pinned, best.delta, self._limits)

    def run(self, before: Verdict, warm_start: LinearStepsStart | None, negligible: float) -> bool:
        """True if it ends where no step promises much, or more than `negligible`."""
        at, base, price = self.best, self._base, self._problem.pricing.prices[0]
        if warm_start is not None:
            vm, va, b = warm_start.changes + np.array([base.vm, base.va, base.switched_b])
            near = replace(base, vm=vm, va=va, switched_b=b)
            warm = self._reach(
                near, warm_start.delta, warm_start.balance_slack.astype(float), warm_start.pinned
            )
            if warm is self.best:
                at, self._limits = warm, warm_start.limits
        proximal_weight = min(_FIRST_WEIGHT * at.verdict.penalty / price, _MOST_FIRST_WEIGHT)
        expected: dict[LimitId, float] = {}
        has_flow = True
        for _ in range(_STEPS):
            if self.best.verdict.penalty <= negligible:
                return True
            if self._problem.run.budget.is_spent:
                return False
            limits = list(dict.fromkeys([*self._limits, *at.worst(_OVERLOADS, _VOLTAGES, before)]))
            if not (violations := at.of(limits)):
                return False
            errors = np.array([b.excess - expected.get(b.limit, b.excess) for b in violations])
            guess = np.array([self._limits.get(b.limit, 0.0) for b in violations])
            margins = _LEAST_MARGIN + _MARGIN * abs(errors)
            step = cheapest_step(at, violations, proximal_weight, margins, guess)
            self._limits = {
                violation.limit: price
                for violation, price in zip(violations, step.prices.tolist(), strict=True)
                if price > negligible
                or (violation.limit in self._limits and violation.excess > -_NEAR)
            }
            least = self.best.verdict.penalty
            if least - (at.verdict.penalty - step.gain) < _WORTH_A_STEP * least + negligible:
                return has_flow
            near = replace(at.state, switched_b=step.switched_b)
            trial = self._reach(near, at.delta, step.balance_slack, at.pinned)
            has_flow = trial is not None
            gained = -np.inf if trial is None else at.verdict.penalty - trial.verdict.penalty
            if gained < 0.5 * step.gain:
                proximal_weight *= _WEIGHT_GROWTH
            elif gained > 0.9 * step.gain and at.verdict.penalty < 2 * self.best.verdict.penalty:
                proximal_weight /= _WEIGHT_GROWTH
            expected = {b.limit: x for b, x in zip(violations, step.excess.tolist(), strict=True)}
            if trial is not None and trial.verdict.penalty < _HOPELESS * least:
                at = trial
            elif trial is not None:
                broken = trial.worst(_OVERLOADS // 2, _VOLTAGES // 2, before)
                self._limits |= {limit: self._limits.get(limit, 0.0) for limit in broken}
                expected = {}
            else:
                proximal_weight, expected = proximal_weight * _WEIGHT_GROWTH, {}
        return False

    def _reach(
        self, near: State, delta: float, balance_slack: Floats, pinned: Ints
    ) -> RecourseLinearisation | None:
        problem, k = self._problem, self._k
        if (found := self._solver.solve_with_slacks(k, near, delta, balance_slack, pinned)) is None:
            return None
        verdict = problem.verifier.contingency(self._base, problem.contingency_set, k, *found)
        if not verdict.hard <= problem.allowed:
            return None
        reached = RecourseLinearisation(*self._given, *found, verdict)
        if verdict.penalty < self.best.verdict.penalty:
            self.best = reached
        return reached
