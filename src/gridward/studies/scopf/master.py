"""The base case with stand-ins for its contingencies: problem (18) of Petra and Aravena."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from gridward import clock
from gridward.ac.model.base_case import BaseCase
from gridward.ac.model.first_guess import first_guess
from gridward.arrays import Floats, Ints
from gridward.grid.network import State
from gridward.nlp.method import solve
from gridward.nlp.model import Memory, Model
from gridward.nlp.problem import Solution, Start, Status
from gridward.nlp.settings import Settings
from gridward.studies.scopf.setting import Setting

# The range of the first barrier parameter of a warm start.
_LEAST_MU, _LARGEST_MU = 0.1, 1e4
_GRACE_S = 2.0
# Mismatches of less than this in all, per unit, mislead nobody.
_STRAY = 0.02
# The method's floor under slacks suits multipliers of up to so many times the typical price.
_USUAL_MULTIPLIERS = 100.0
# A limit binds where its multiplier is above this share of the cheapest penalty for breaking it.
NOTICEABLE = 1e-4


class StandIn(Protocol):
    """A cheap model of what some contingencies cost."""

    def add_to(self, model: Model, base: BaseCase) -> None: ...

    def binding(self, solution: Solution) -> Ints:
        """The events that hold this solution of the latest model back."""
        return np.empty(0, np.int64)


@dataclass(frozen=True, eq=False)
class Dispatch:
    """A base point, and the model that it came from."""

    state: State
    base: BaseCase
    solution: Solution
    # The events without which that model's dispatch would be cheaper.
    binding: Ints = field(default_factory=lambda: np.empty(0, np.int64))


class Master:
    """Solves the base case again and again, each time from the last solution.

    The competition prices violations in the base case, so a GO case's is soft. Any other is hard
    unless it has no solution: an operator would not break a limit now to spare an outage later.
    """

    def __init__(self, setting: Setting) -> None:
        self._setting = setting
        self._guess = first_guess(setting.network)
        self._memory: Memory | None = None
        self.is_soft = setting.network.is_go
        self._needed: Floats | None = None  # the mismatches of the plain OPF
        self._booked: Floats | None = None  # the same, once no others are allowed
        self.iterations = 0
        self.workers = setting.run.workers  # the threads that it may use

    def solve_plain(self, deadline: float) -> Dispatch | None:
        """With no contingencies.

        There is no answer at all without it, so it gets a moment even if compiling or reading has
        used up the time limit.
        """
        began = clock.now()
        while True:
            until = max(deadline, time.monotonic() + _GRACE_S - (clock.now() - began))
            if dispatch := self.solve([], until):
                self._needed = self._mismatches(dispatch)
                return dispatch
            if time.monotonic() < until:
                if self.is_soft:
                    return None
                self.is_soft = True
                # Beside costs of a dollar, the dearest penalty would be out of the method's scale.
                least = 1e-3 * self._setting.pricing.prices[-1]
                self._guess = self._guess._replace(price=max(self._guess.price, least))
            elif clock.now() - began >= _GRACE_S:
                return None

    def solve(
        self, stand_ins: Sequence[StandIn], deadline: float, stake: float = 0.0
    ) -> Dispatch | None:
        """A point that the verifier accepts, or None.

        `stake` is about how much, in $/h, the last solution is off for this model.
        """
        dispatch = self._solve(stand_ins, deadline, stake)
        if dispatch is None or self._needed is None or self._booked is not None:
            return dispatch
        # More mismatch seems to relieve the stand-ins, but it is gone after any outage.
        if np.abs(self._mismatches(dispatch)).sum() > 2 * np.abs(self._needed).sum() + _STRAY:
            self._booked = self._needed
            return self._solve(stand_ins, deadline, stake) or dispatch
        return dispatch

    def _mismatches(self, dispatch: Dispatch) -> Floats:
        return self._setting.verifier.base(dispatch.state).mismatches(len(dispatch.state.vm)).T

    def _solve(
        self, stand_ins: Sequence[StandIn], deadline: float, stake: float
    ) -> Dispatch | None:
        setting, model = self._setting, Model()
        tiers = setting.tiers(setting.pricing.base_weight) if self.is_soft else None
        base = BaseCase(model, setting.grid, self._guess, tiers, booked=self._booked)
        for stand_in in stand_ins:
            stand_in.add_to(model, base)
        base.close()
        kkt = model.kkt()
        kkt.use_workers(self.workers)
        for start, settings in self._attempts(model, deadline, stake):
            solution = solve(model, kkt, start, settings)
            self.iterations += solution.effort.iterations
            state = base.read(solution.x)
            is_balanced = solution.violation <= setting.allowed
            if is_balanced and setting.accepts(state, hard=not self.is_soft):
                self._memory = model.remember(solution)
                binding = {k for each in stand_ins for k in each.binding(solution).tolist()}
                return Dispatch(state, base, solution, np.array(sorted(binding), np.int64))
            if solution.status in (Status.TIME_LIMIT, Status.INFEASIBLE) and start.mu is None:
                break
        return None

    def _attempts(
        self, model: Model, deadline: float, stake: float
    ) -> Iterator[tuple[Start, Settings]]:
        # Every bus's residual is priced, so the rows must hold far more closely than `tol`.
        tol = self._setting.tol
        settings = Settings(
            tol=tol,
            feasibility_tol=1e-2 * tol,
            max_iterations=200,
            deadline=deadline,
            slack_floor=self._slack_floor(stake),
        )
        if self._memory is not None:
            # In the method's scale, where the typical price is 100.
            per_variable = 100 * stake / self._guess.price / len(model.structure.lower)
            yield (
                model.start(self._memory, min(max(per_variable, _LEAST_MU), _LARGEST_MU)),
                settings,
            )
        yield model.start(), settings
        yield model.start(), replace(settings, barrier="monotone", max_iterations=500)

    def _slack_floor(self, stake: float) -> float:
        """Lower where much is at stake, since cuts then bind at the dearest penalty.

        The floor damps multipliers. Two cuts of one limit must be able to share out that price.
        """
        pricing = self._setting.pricing
        dearest = min(stake, pricing.contingency_weight * pricing.prices[-1])
        return Settings.slack_floor / max(dearest / (_USUAL_MULTIPLIERS * self._guess.price), 1.0)
