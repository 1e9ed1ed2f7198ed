"""The base case with whatever stands in for its contingencies: problem (18) of Petra and Aravena."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

from gridward.ac.model.base_case import BaseCase
from gridward.ac.model.first_guess import first_guess
from gridward.grid.network import State
from gridward.nlp.method import solve
from gridward.nlp.model import Memory, Model
from gridward.nlp.problem import Solution, Start, Status
from gridward.nlp.settings import Settings
from gridward.studies.scopf.setting import Setting

import os

_WARM_MU = float(os.environ.get("WMU", 0.1))


class StandIn(Protocol):
    """A cheap model of what some contingencies cost."""

    def add_to(self, model: Model, base: BaseCase) -> None: ...


@dataclass(frozen=True, eq=False)
class Dispatch:
    """A base point that the verifier accepts, and the model that it came from."""

    state: State
    base: BaseCase
    solution: Solution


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
        self.iterations = 0

    def solve_plain(self, deadline: float) -> Dispatch | None:
        """With no contingencies. Where time runs out, any soft point is better than none."""
        dispatch = self.solve([], deadline)
        if dispatch is None:
            self.is_soft = True
            dispatch = self.solve([], deadline, unconverged=True)
        return dispatch

    def solve(
        self, stand_ins: Sequence[StandIn], deadline: float, unconverged: bool = False
    ) -> Dispatch | None:
        setting, model = self._setting, Model()
        tiers = setting.tiers(setting.pricing.base_weight) if self.is_soft else None
        base = BaseCase(model, setting.grid, self._guess, tiers)
        for stand_in in stand_ins:
            stand_in.add_to(model, base)
        base.close()
        kkt, fallback = model.kkt(), None
        for start, settings in self._attempts(model, deadline):
            solution = solve(model, kkt, start, settings)
            self.iterations += solution.effort.iterations
            if os.environ.get("V"):
                print(
                    "   master",
                    solution.status.value,
                    round(solution.objective, 2),
                    solution.effort.iterations,
                    solution.effort.factorisations,
                    solution.effort.fallback_steps,
                )
            state = base.read(solution.x)
            if setting.verifier.base(state, hard=not self.is_soft).hard <= setting.allowed:
                dispatch = Dispatch(state, base, solution)
                if solution.status is Status.OPTIMAL or solution.violation < setting.allowed:
                    self._memory = model.remember(solution)
                    return dispatch
                fallback = fallback or dispatch
            if solution.status is Status.TIME_LIMIT:
                break
        return fallback if unconverged else None

    def _attempts(self, model: Model, deadline: float) -> Iterator[tuple[Start, Settings]]:
        # Every bus's residual is priced, so the rows must hold far more closely than `tol`.
        tol = self._setting.tol
        settings = Settings(
            tol=tol, feasibility_tol=1e-2 * tol, max_iterations=200, deadline=deadline
        )
        if self._memory is not None:
            yield model.start(self._memory, _WARM_MU), settings
        yield model.start(), settings
        yield model.start(), replace(settings, barrier="monotone", max_iterations=500)
