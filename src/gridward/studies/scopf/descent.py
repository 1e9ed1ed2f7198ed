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
from gridward.grid.network import State
from gridward.studies.scopf.breaches import Breaches
from gridward.studies.scopf.limits import Limit
from gridward.studies.scopf.remedy import cheapest_remedy
from gridward.studies.scopf.setting import Setting
from gridward.verify import Verdict

_STEPS = 12
# So many of the worst overloads and pinned voltages join in each step.
_OVERLOADS, _VOLTAGES = 16, 8
# The pull towards the present state starts in proportion to the penalty, and grows on poor steps.
_FIRST_CAUTION, _MOST_FIRST_CAUTION, _MORE_CAUTION = 0.1, 2.0, 5.0
# Another step must promise this share of the penalty.
_WORTH_A_STEP = 0.01
# A limit is approached with a margin of this share of the last step's error there.
_MARGIN, _LEAST_MARGIN = 0.2, 2e-6
# A limit that has had a price stays in the model while it is this near, per unit.
_NEAR = 0.05
# A step that makes the penalty this many times worse is not even worth correcting.
_HOPELESS = 30.0


class Trail(NamedTuple):
    """Where a descent ended, as a start for the same event at a nearby base point."""

    changes: NDArray[np.float32]  # of vm, va and the shunts, from the base case
    booked: NDArray[np.float32]
    pinned: Ints
    delta: float
    limits: dict[Limit, float]


class Descent:
    """`best` is a valid state at all times."""

    def __init__(
        self,
        setting: Setting,
        solver: OutageSolver,
        base: State,
        k: int,
        known: tuple[State, float, Verdict],
    ) -> None:
        self._setting, self._solver, self._base, self._k = setting, solver, base, k
        self._given = setting, Regulation.of(setting.network, base, setting.events, k), k
        self.best = Breaches(*self._given, *known)
        self._limits: dict[Limit, float] = {}  # those to watch, with their last prices

    @property
    def trail(self) -> Trail:
        best, base = self.best, self._base
        changes = [getattr(best.state, x) - getattr(base, x) for x in ("vm", "va", "switched_b")]
        small = np.array(changes, np.float32), best.booked.astype(np.float32)
        return Trail(*small, best.pinned, best.delta, self._limits)

    def run(self, before: Verdict, trail: Trail | None, negligible: float) -> bool:
        """True if it ends where no step promises much, or more than `negligible`."""
        at, base, price = self.best, self._base, self._setting.pricing.prices[0]
        if trail is not None:
            vm, va, b = trail.changes + np.array([base.vm, base.va, base.switched_b])
            near = replace(base, vm=vm, va=va, switched_b=b)
            warm = self._reach(near, trail.delta, trail.booked.astype(float), trail.pinned)
            if warm is self.best:
                at, self._limits = warm, trail.limits
        caution = min(_FIRST_CAUTION * at.verdict.penalty / price, _MOST_FIRST_CAUTION)
        expected: dict[Limit, float] = {}
        has_flow = True
        for _ in range(_STEPS):
            if self.best.verdict.penalty <= negligible:
                return True
            if self._setting.run.seconds_left <= 0:
                return False
            limits = list(dict.fromkeys([*self._limits, *at.worst(_OVERLOADS, _VOLTAGES, before)]))
            if not (breaches := at.of(limits)):
                return False
            errors = np.array([b.excess - expected.get(b.limit, b.excess) for b in breaches])
            guess = np.array([self._limits.get(b.limit, 0.0) for b in breaches])
            margins = _LEAST_MARGIN + _MARGIN * abs(errors)
            remedy = cheapest_remedy(at, breaches, caution, margins, guess)
            self._limits = {
                breach.limit: price
                for breach, price in zip(breaches, remedy.prices.tolist(), strict=True)
                if price > negligible or (breach.limit in self._limits and breach.excess > -_NEAR)
            }
            least = self.best.verdict.penalty
            if least - (at.verdict.penalty - remedy.gain) < _WORTH_A_STEP * least + negligible:
                return has_flow
            near = replace(at.state, switched_b=remedy.switched_b)
            trial = self._reach(near, at.delta, remedy.booked, at.pinned)
            has_flow = trial is not None
            gained = -np.inf if trial is None else at.verdict.penalty - trial.verdict.penalty
            if gained < 0.5 * remedy.gain:
                caution *= _MORE_CAUTION
            elif gained > 0.9 * remedy.gain and at.verdict.penalty < 2 * self.best.verdict.penalty:
                caution /= _MORE_CAUTION
            expected = {b.limit: x for b, x in zip(breaches, remedy.excess.tolist(), strict=True)}
            if trial is not None and trial.verdict.penalty < _HOPELESS * least:
                at = trial
            elif trial is not None:
                broken = trial.worst(_OVERLOADS // 2, _VOLTAGES // 2, before)
                self._limits |= {limit: self._limits.get(limit, 0.0) for limit in broken}
                expected = {}
            else:
                caution, expected = caution * _MORE_CAUTION, {}
        return False

    def _reach(self, near: State, delta: float, booked: Floats, pinned: Ints) -> Breaches | None:
        setting, k = self._setting, self._k
        if (found := self._solver.rebook(k, near, delta, booked, pinned)) is None:
            return None
        verdict = setting.verifier.contingency(self._base, setting.events, k, *found)
        if not verdict.hard <= setting.allowed:
            return None
        reached = Breaches(*self._given, *found, verdict)
        if verdict.penalty < self.best.verdict.penalty:
            self.best = reached
        return reached
