"""Lowers one contingency's penalty by successive linearisation.

    repeat
        linearise the worst violations by the balance slacks and the switched shunts
        take the cheapest step of those (`recourse_step`), damped by a proximal weight
        solve the power flow with them, and adjust the weight by the ratio test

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
from gridward.contingency.recourse import VerifiedState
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
    """Where the steps ended, as a start for the same contingency at a nearby base point."""

    changes: NDArray[np.float32]  # of vm, va and the shunts, from the base case
    balance_slack: NDArray[np.float32]
    pinned: Ints  # the buses that a reactive slack holds at a voltage limit
    delta: float
    limits: dict[LimitId, float]  # with their multipliers


class LinearSteps:
    """The steps for one contingency. `best` is a valid state at all times."""

    def __init__(
        self,
        problem: ScopfProblem,
        solver: OutageSolver,
        base: State,
        k: int,
        known: VerifiedState,
    ) -> None:
        self._problem, self._solver, self._base, self._k = problem, solver, base, k
        self._regulation = Regulation.of(problem.network, base, problem.contingency_set, k)
        self.best = RecourseLinearisation(
            problem, self._regulation, k, known.state, known.entry.delta, known.verdict
        )
        self._limits: dict[LimitId, float] = {}  # those monitored, with their last multipliers

    @property
    def warm_start(self) -> LinearStepsStart:
        best, base = self.best, self._base
        changes = [getattr(best.state, x) - getattr(base, x) for x in ("vm", "va", "switched_b")]
        return LinearStepsStart(
            np.array(changes, np.float32),
            best.balance_slack.astype(np.float32),
            best.pinned,
            best.delta,
            self._limits,
        )

    def run(
        self, base_verdict: Verdict, warm_start: LinearStepsStart | None, negligible: float
    ) -> bool:
        """Take the steps. True if they end where none promises a gain worth having.

        `base_verdict` is that on the base case, and a gain of `negligible` $/h counts as none.
        """
        at, base, price = self.best, self._base, self._problem.pricing.prices[0]
        if warm_start is not None:
            vm, va, b = warm_start.changes + np.array([base.vm, base.va, base.switched_b])
            near = replace(base, vm=vm, va=va, switched_b=b)
            warm = self._solve_flow(
                near, warm_start.delta, warm_start.balance_slack.astype(float), warm_start.pinned
            )
            if warm is self.best:
                at, self._limits = warm, warm_start.limits
        proximal_weight = min(_FIRST_WEIGHT * at.verdict.penalty / price, _MOST_FIRST_WEIGHT)
        expected: dict[LimitId, float] = {}  # each violation, as the last step predicted it
        has_flow = True
        for _ in range(_STEPS):
            if self.best.verdict.penalty <= negligible:
                return True
            if self._problem.run.budget.is_spent:
                return False
            limits = list(
                dict.fromkeys([*self._limits, *at.worst(_OVERLOADS, _VOLTAGES, base_verdict)])
            )
            if not (violations := at.of(limits)):
                return False
            errors = np.array([v.excess - expected.get(v.limit, v.excess) for v in violations])
            guess = np.array([self._limits.get(v.limit, 0.0) for v in violations])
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
            trial = self._solve_flow(near, at.delta, step.balance_slack, at.pinned)
            has_flow = trial is not None
            gained = -np.inf if trial is None else at.verdict.penalty - trial.verdict.penalty
            if gained < 0.5 * step.gain:
                proximal_weight *= _WEIGHT_GROWTH
            elif gained > 0.9 * step.gain and at.verdict.penalty < 2 * self.best.verdict.penalty:
                proximal_weight /= _WEIGHT_GROWTH
            expected = {v.limit: x for v, x in zip(violations, step.excess.tolist(), strict=True)}
            # A worse point is still stepped from, since the next step corrects its errors.
            if trial is not None and trial.verdict.penalty < _HOPELESS * least:
                at = trial
            elif trial is not None:
                broken = trial.worst(_OVERLOADS // 2, _VOLTAGES // 2, base_verdict)
                self._limits |= {limit: self._limits.get(limit, 0.0) for limit in broken}
                expected = {}
            else:
                proximal_weight, expected = proximal_weight * _WEIGHT_GROWTH, {}
        return False

    def _solve_flow(
        self, near: State, delta: float, balance_slack: Floats, pinned: Ints
    ) -> RecourseLinearisation | None:
        """The power flow with these slacks and the shunts of `near`, if it gives a valid state."""
        problem, k = self._problem, self._k
        if (found := self._solver.solve_with_slacks(k, near, delta, balance_slack, pinned)) is None:
            return None
        state, delta = found
        verdict = problem.verifier.contingency(self._base, problem.contingency_set, k, state, delta)
        if not verdict.hard <= problem.allowed:
            return None
        reached = RecourseLinearisation(problem, self._regulation, k, state, delta, verdict)
        if verdict.penalty < self.best.verdict.penalty:
            self.best = reached
        return reached
