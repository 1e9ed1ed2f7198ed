"""The last step of the evaluator: lowering one contingency's penalty by optimisation."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridward.ac.flow import OutageSolver
from gridward.ac.model.event_state import StartPoint
from gridward.ac.model.recourse import Relaxed, Restricted
from gridward.ac.regulation import Modes, Regulation
from gridward.arrays import Bools
from gridward.contingency.problem import ScopfProblem
from gridward.contingency.start_point import start_point_of
from gridward.grid.compressed_state import CompressedState, FullState
from gridward.grid.state import State
from gridward.nlp.method import solve
from gridward.nlp.model import WarmStart
from gridward.nlp.problem import NlpSolution, SolverStatus
from gridward.nlp.settings import SolverSettings
from gridward.verify import Verdict

# Ratings enter the model from this loading on. One that is then broken enters at the next try.
_MONITORED = 0.9
# So many buses start soft: those whose voltage the event moves the most, and their neighbours.
_SOFT_BUSES = 80
_ACTIVE_SETS = 4
# Another solve must promise, and the last must have gained, this share of the penalty.
_WORTH_RETRYING = 0.02
# The objective is scaled so that the first tier costs 100, which makes this a fraction of a cent.
_TOL = 1e-4
_COLD_MU, _WARM_MU = 1.0, 0.01


class Repair(NamedTuple):
    """A valid state, judged."""

    entry: CompressedState | FullState
    state: State
    verdict: Verdict


class Recourse:
    """The search for one event's cheapest state. `best` is valid at all times."""

    def __init__(
        self,
        problem: ScopfProblem,
        solver: OutageSolver,
        base: State,
        k: int,
        known: Repair,
    ) -> None:
        self._problem, self._solver, self._base, self._k = problem, solver, base, k
        self._regulation = Regulation.of(problem.network, base, problem.contingency_set, k)
        self._settings = SolverSettings(
            tol=_TOL, feasibility_tol=1e-7, max_iterations=100, deadline=problem.run.deadline
        )
        self._given = problem.grid, problem.contingency_set, k, self._regulation
        self.best = known
        self._memory: WarmStart = {}
        self._is_monitored = np.zeros(len(problem.network.branches), bool)
        self._is_soft = self._near_the_event()
        self.converged = False

    def by_active_sets(self) -> None:
        """From the active set of the best state, move to its neighbours while the penalty falls."""
        self._walk(self._regulation.modes_of(self.best.state, self.best.entry.delta), False)

    def by_relaxation(self) -> None:
        """Solve the relaxed problem, crush its solution onto one active set, and solve on that."""
        self._memory = {}
        nlp = Relaxed(*self._given, self._start_point(), self._problem.tiers(1.0))
        solution = self._solve(nlp)
        if np.isfinite(solution.x).all():
            state, delta = nlp.read(solution.x)
            self.offer(state, delta)
            self._walk(self._regulation.crush(state), True)

    def _walk(self, modes: Modes, within_active_set: bool) -> None:
        tiers = self._problem.tiers(1.0)
        for _ in range(_ACTIVE_SETS):
            before, was_warm = self.best.verdict.penalty, bool(self._memory)
            nlp = Restricted(*self._given, self._start_point(), tiers, modes, within_active_set)
            solution = self._solve(nlp)
            self.converged |= solution.status is SolverStatus.OPTIMAL
            stiff = nlp.stiff_buses(solution)
            self._is_soft = self._is_soft | np.isin(np.arange(len(self._is_soft)), stiff)
            if not np.isfinite(solution.x).all():
                return
            # Even an iterate far from optimal is often far better than the power flow's state.
            self.offer(*nlp.read(solution.x))
            penalty, better = self.best.verdict.penalty, nlp.better_modes(solution)
            enough = _WORTH_RETRYING * penalty + 1.0
            if solution.status is SolverStatus.OPTIMAL:
                may_gain = (better or len(stiff)) and before - penalty > enough
                goes_on = may_gain or penalty - solution.objective > enough
                modes = better or modes
            else:
                goes_on = before - penalty > enough or was_warm
                modes = self._regulation.modes_of(self.best.state, self.best.entry.delta)
            if penalty < 1.0 or not goes_on or self._problem.run.seconds_left <= 0:
                return
            within_active_set = False

    def _solve(self, nlp: Relaxed | Restricted) -> NlpSolution:
        model = nlp.model
        # The higher the penalty for each bus, the further a cold start is from the optimum.
        spread = (
            1e3 * self.best.verdict.penalty / self._problem.pricing.prices[0] / len(self._base.vm)
        )
        start = model.start(self._memory, _WARM_MU if self._memory else max(_COLD_MU, spread))
        solution = solve(model, model.kkt(), start, self._settings)
        self._memory = model.remember(solution) if solution.status is SolverStatus.OPTIMAL else {}
        return solution

    def _near_the_event(self) -> Bools:
        branches, verdict = self._problem.network.branches, self.best.verdict
        moved = np.abs(self.best.state.vm - self._base.vm)
        is_soft = moved >= np.sort(moved)[-_SOFT_BUSES:][0].clip(1e-9)
        is_soft[branches.from_bus[verdict.loading > 1]] = True
        is_soft[branches.from_bus[self._problem.contingency_set.opened[self._k]]] = True
        touches = is_soft[branches.from_bus] | is_soft[branches.to_bus]
        is_soft[branches.from_bus[touches]] = is_soft[branches.to_bus[touches]] = True
        return is_soft

    def _start_point(self) -> StartPoint:
        best = self.best
        start_point = start_point_of(best.state, best.entry.delta, best.verdict)
        is_large = np.abs(start_point.p_mismatch) > 1.001 * self._problem.pricing.widths[0]
        self._is_monitored = self._is_monitored | (best.verdict.loading > _MONITORED)
        self._is_soft = self._is_soft | (start_point.q_mismatch != 0) | is_large
        monitored, soft = np.flatnonzero(self._is_monitored), np.flatnonzero(self._is_soft)
        return replace(start_point, monitored=monitored, soft=soft)

    def offer(self, state: State, delta: float) -> None:
        """Keep the state if it is better: as a recipe where one does nearly as well, else whole."""
        whole = self._judged(FullState(state, delta), state)
        self._is_monitored = self._is_monitored | (whole.verdict.loading > _MONITORED)
        if polished := self._solver.polish(self._k, state, delta):
            self._keep_if(self._judged(*polished[:2]), self.best.verdict.penalty)
        self._keep_if(whole, 0.99 * self.best.verdict.penalty - 1.0)

    def _keep_if(self, repair: Repair, below: float) -> None:
        if repair.verdict.penalty < below and repair.verdict.hard <= self._problem.allowed:
            self.best = repair

    def _judged(self, entry: CompressedState | FullState, state: State) -> Repair:
        verifier, contingency_set = self._problem.verifier, self._problem.contingency_set
        verdict = verifier.contingency(self._base, contingency_set, self._k, state, entry.delta)
        return Repair(entry, state, verdict)
