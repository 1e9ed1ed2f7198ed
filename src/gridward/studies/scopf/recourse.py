"""Step 3 of the funnel: lowering one contingency's penalty by optimisation."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridward.ac.flow import OutageSolver
from gridward.ac.model.recourse import Outset, Relaxed, Restricted
from gridward.ac.regulation import Modes, Regulation
from gridward.arrays import Floats
from gridward.grid.network import State
from gridward.grid.recipe import Recipe
from gridward.nlp.method import solve
from gridward.nlp.problem import Solution, Status
from gridward.nlp.settings import Settings
from gridward.results.states import WholeState
from gridward.studies.scopf.setting import Setting
from gridward.verify import Kind, Verdict, Verdicts

# Ratings enter the model from this loading on. One that is then broken enters at the next try.
_MONITORED = 0.8
_PIECES = 3
# Another solve must promise this share of the penalty.
_WORTH_RETRYING = 0.02
import os

_TOL = float(os.environ.get("RTOL", 1e-4))
_MU = float(os.environ.get("RMU", 0.1))


class Repair(NamedTuple):
    """A valid state, judged."""

    entry: Recipe | WholeState
    state: State
    verdict: Verdict


class Recourse:
    """The search for one event's cheapest state. `best` is valid at all times."""

    def __init__(
        self,
        setting: Setting,
        solver: OutageSolver,
        base: State,
        k: int,
        known: Repair,
        deadline: float,
    ) -> None:
        self._setting, self._solver, self._base, self._k = setting, solver, base, k
        self._regulation = Regulation.of(setting.network, base, setting.events, k)
        self._settings = Settings(
            tol=_TOL, feasibility_tol=1e-7, max_iterations=80, deadline=deadline
        )
        self._is_monitored = np.zeros(len(setting.network.branches), bool)
        self._seen = setting.grid, setting.events, k, self._regulation
        self.best = known
        self.solves = self.iterations = 0
        self.converged = False

    def by_active_sets(self) -> None:
        """From the modes of the best state, move from piece to piece while the penalty falls."""
        self._walk(self._regulation.modes_of(self.best.state, self.best.entry.delta), False)

    def by_relaxation(self) -> None:
        """Solve the relaxed problem, crush its solution onto one piece, and solve on that."""
        problem = Relaxed(*self._seen, self._outset(), self._setting.tiers(1.0))
        solution = self._solve(problem)
        if np.isfinite(solution.x).all():
            state, delta = problem.read(solution.x)
            self._offer(state, delta)
            self._walk(self._regulation.crush(state), True)

    def _walk(self, modes: Modes, within_piece: bool) -> None:
        for _ in range(_PIECES):
            before = self.best.verdict.penalty
            tiers = self._setting.tiers(1.0)
            problem = Restricted(*self._seen, self._outset(), tiers, modes, within_piece)
            solution = self._solve(problem)
            self.converged |= solution.status is Status.OPTIMAL
            if not solution.violation < 1e-3:
                return
            self._offer(*problem.read(solution.x))
            penalty, better = self.best.verdict.penalty, problem.better_modes(solution)
            falls_short = solution.objective < (1 - _WORTH_RETRYING) * penalty - 1.0
            if penalty < 1.0 or not (falls_short or (better and penalty < before)):
                return
            modes, within_piece = better or modes, False

    def _solve(self, problem: Relaxed | Restricted) -> Solution:
        model = problem.model
        solution = solve(model, model.kkt(), model.start(mu=_MU), self._settings)
        self.solves += 1
        self.iterations += solution.effort.iterations
        return solution

    def _outset(self) -> Outset:
        network, verdict = self._setting.network, self.best.verdict
        self._is_monitored |= verdict.loading > _MONITORED
        return Outset(
            self.best.state,
            self.best.entry.delta,
            amounts(verdict, Kind.P_MISMATCH, len(network.buses)),
            amounts(verdict, Kind.Q_MISMATCH, len(network.buses)),
            amounts(verdict, Kind.OVERLOAD, len(network.branches)),
            np.flatnonzero(self._is_monitored),
        )

    def _offer(self, state: State, delta: float) -> None:
        """Keep the state if it is better: as a recipe where one does nearly as well, else whole."""
        whole = self._judged(WholeState(state, delta), state)
        self._is_monitored |= whole.verdict.loading > _MONITORED
        candidates = [self.best]
        if polished := self._solver.polish(self._k, state, delta):
            candidates.append(self._judged(*polished[:2]))
        valid = [c for c in candidates if c.verdict.hard <= self._setting.allowed]
        self.best = min(valid, key=lambda c: c.verdict.penalty)
        is_better = whole.verdict.penalty < 0.99 * self.best.verdict.penalty - 1.0
        if is_better and whole.verdict.hard <= self._setting.allowed:
            self.best = whole

    def _judged(self, entry: Recipe | WholeState, state: State) -> Repair:
        verifier, events = self._setting.verifier, self._setting.events
        verdict = verifier.contingency(self._base, events, self._k, state, entry.delta)
        return Repair(entry, state, verdict)


def amounts(verdict: Verdict, kind: Kind, size: int) -> Floats:
    """The violations of one kind, by element."""
    found = verdict.violations
    is_kind = found.kind == kind
    return np.bincount(found.element[is_kind], found.amount[is_kind], size).astype(float)


def as_verdicts(k: int, verdict: Verdict) -> Verdicts:
    one = np.array([verdict.penalty]), verdict.worst[None], np.array([verdict.hard])
    return Verdicts(np.array([k]), *one, verdict.violations)
