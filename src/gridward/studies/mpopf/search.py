"""The sequence of solves by which `mpopf` reaches an optimal schedule, or shows that there is none.

1. A large horizon gets a warm start and a working set of limits from a few sample periods.
2. It is solved, and solved again with a larger working set for as long as it breaks other limits.
3. If that fails, the elastic problem tells whether there is any schedule, and other settings
   are tried.
4. If a storage unit charges and discharges at once, it is held to one direction and all is solved
   again. The model allows both, since the complementarity constraint would not be smooth.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridward.ac.model.first_guess import first_guess
from gridward.ac.model.outputs import runs_away
from gridward.ac.model.state import ModelNetwork
from gridward.arrays import Bools, Floats
from gridward.clock import Phases
from gridward.grid.horizon import Horizon, Schedule
from gridward.grid.penalty import allowed_violation
from gridward.grid.state import State
from gridward.nlp.model import WarmStart
from gridward.nlp.problem import SolverStatus
from gridward.nlp.settings import SolverSettings
from gridward.runtime.incumbent import Incumbent
from gridward.runtime.run import Progress, Run
from gridward.studies.mpopf import sampling, working_set
from gridward.studies.mpopf.chain_solve import ChainSolution, ChainTask, solve_chain
from gridward.studies.mpopf.formulation import (
    P_ROW,
    Q_ROW,
    MpopfFormulation,
    MpopfObjective,
    schedule_of,
)
from gridward.studies.mpopf.options import MpopfOptions
from gridward.studies.opf.search import CLEAR_VIOLATION, SolutionStatus
from gridward.verify.schedules import ScheduleVerdict, judge_schedule

_COLD_START = SolverSettings(max_iterations=100)
_WARM_START = SolverSettings(mu=0.3, max_iterations=100)
# Where periods have several local optima, each must move to its own while the barrier parameter is
# still high. Later, a step for all periods is cut short by the next bound in any one of them.
_MONOTONE = SolverSettings(barrier="monotone", mu=1.0, max_iterations=400)
_FROM_OPTIMUM = SolverSettings(mu=0.1, max_iterations=50), replace(_MONOTONE, mu=0.1)
_ELASTIC_SOLVES = (
    (MpopfObjective.VIOLATION, SolverSettings(max_iterations=60)),
    (MpopfObjective.VIOLATION_AND_LOSSES, _COLD_START),
    (MpopfObjective.VIOLATION_AND_LOSSES, replace(_MONOTONE, mu=_COLD_START.mu)),
)
_LAST_ITERATIONS = 150  # of the last solve for the cost of a horizon that seems infeasible
# For so many solves a direction is fixed only where a unit overlaps. The next fixes them all.
_SELECTIVE_SOLVES = 3


class VerifiedSchedule(NamedTuple):
    """A schedule and what the verifier says of it, which may be that it breaks limits."""

    status: SolutionStatus
    schedule: Schedule
    verdict: ScheduleVerdict
    balance_multipliers: Floats | None  # of P and of Q, by period and bus; only at an optimum
    solver_status: SolverStatus

    def rank(self) -> tuple[int, float]:
        """Lower is better: by status, and then by cost if it is feasible, or else by violation."""
        is_feasible = self.status >= SolutionStatus.FEASIBLE
        return -self.status, self.verdict.cost if is_feasible else self.verdict.hard


class MpopfSearch:
    """Solves a horizon. Whenever it is stopped, `incumbent.best` is the schedule to report."""

    def __init__(self, horizon: Horizon, run: Run, tol: float, options: MpopfOptions) -> None:
        self._horizon, self._run, self._tol, self._options = horizon, run, tol, options
        self.phases = Phases()
        self.iterations = self.rounds = 0
        self.refactored = False
        self.incumbent = Incumbent[VerifiedSchedule](
            objective=lambda found: found.verdict.cost, rank=VerifiedSchedule.rank
        )
        # The cost of the optimum at which storage may overlap, if that had to be given up.
        self.cost_with_overlap: float | None = None
        with self.phases("model"):
            network = horizon.with_mean_loads()
            self._formulation = MpopfFormulation(
                horizon,
                order=ModelNetwork.of(network).order,
                guess=first_guess(network),
                limits=working_set.every_limit(horizon),
                options=options,
            )
        self._warm_start = sampling.first_levels(horizon)

    @property
    def was_cut_short(self) -> bool:
        """Whether more time might have rid the best schedule of an overlap."""
        best = self.incumbent.best
        return self._is_stopped and best is not None and bool(self._overlaps(best.schedule).any())

    def run(self) -> None:
        """Take the steps that the module's docstring lists."""
        horizon, settings, may_be_infeasible = self._horizon, _COLD_START, False
        if self._is_large:
            optima = self._start_from_samples(sampling.choose_samples(horizon))
            settings = _MONOTONE if optima.is_nonconvex else _WARM_START
            may_be_infeasible = optima.is_infeasible
            if optima.is_nonconvex and not may_be_infeasible:
                self._start_from_samples(sampling.every_period(horizon))
        if not may_be_infeasible:
            self.incumbent.offer(self._solve_with_working_set(settings))
        if not self._has(SolutionStatus.OPTIMAL) and not self._proves_infeasible():
            self._try_again(settings, has_tried=not may_be_infeasible)
        if (best := self.incumbent.best) is not None and best.status is SolutionStatus.OPTIMAL:
            self._remove_overlaps(best)

    @property
    def _is_stopped(self) -> bool:
        return self._run.budget.is_spent

    @property
    def _is_large(self) -> bool:
        buses = len(self._horizon) * len(self._horizon.network.buses)
        return buses >= self._options.sample_from_buses

    def _try_again(self, first: SolverSettings, *, has_tried: bool) -> None:
        """Solve for the cost with other settings, and with the `first` if they were not tried."""
        # Limits that were so hard to meet may leave no interior, which the method needs.
        widened = replace(_MONOTONE, row_relaxation=self._tol / 10)
        others = [widened, replace(_MONOTONE, convexification="curvature")]
        if not has_tried and self._should_go_on():
            self.incumbent.offer(self._solve_with_working_set(first))
        if self._seems_infeasible():
            others = [replace(widened, max_iterations=_LAST_ITERATIONS)]
        elif self._is_large and first is not _MONOTONE and self._should_go_on():
            self._start_from_samples(sampling.every_period(self._horizon))
        for settings in others:
            if self._should_go_on():
                self.incumbent.offer(self._solve_with_working_set(settings))

    def _should_go_on(self) -> bool:
        return not (self._is_stopped or self._has(SolutionStatus.OPTIMAL))

    def _start_from_samples(self, samples: sampling.SamplePeriods) -> sampling.SampleOptima:
        """Solve these periods one by one, for a warm start and a working set."""
        horizon, periods, options = self._horizon, samples.periods, self._options
        with self.phases("single periods"):
            order = self._formulation.order
            optima = sampling.solve_samples(horizon, order, periods, self._run, options)
            states = schedule_of(horizon, optima.values, periods).state
            limits = working_set.first_working_set(horizon, periods, states, options)
            self._formulation = replace(self._formulation, limits=limits)
            self._warm_start = sampling.interpolate(horizon, samples, optima.values)
        return optima

    def _solve_with_working_set(
        self, *to_try: SolverSettings, objective: MpopfObjective = MpopfObjective.COST
    ) -> VerifiedSchedule:
        """Solve with the first settings that work, and again while unmodelled limits are broken."""
        while True:
            for settings in to_try:
                found = self._verified(self._solve(settings, objective), objective)
                has_ended = found.solver_status in (SolverStatus.OPTIMAL, SolverStatus.INFEASIBLE)
                if has_ended or self._is_stopped:
                    break
            limits, verdict = self._formulation.limits, found.verdict
            if found.solver_status is not SolverStatus.OPTIMAL or limits.covers(verdict.violations):
                return found
            more = working_set.enlarged(
                self._horizon, limits, found.schedule.state, verdict.loading
            )
            if self._is_stopped or more.equals(limits):
                return found._replace(status=SolutionStatus.UNKNOWN)
            self._formulation = replace(self._formulation, limits=more)
            to_try = _FROM_OPTIMUM if objective is MpopfObjective.COST else to_try

    def _solve(self, settings: SolverSettings, objective: MpopfObjective) -> ChainSolution:
        is_for_cost = objective is MpopfObjective.COST
        stage = "solving" if is_for_cost else "looking for a schedule within the limits"
        task = ChainTask(
            replace(self._formulation, objective=objective),
            # The verifier measures a little differently, so leave it half the tolerance.
            replace(settings, tol=self._tol, feasibility_tol=self._tol / 2),
            Progress(stage, self.iterations),
        )
        solution = solve_chain(task, self._warm_start, self._run, self.phases)
        self.rounds += 1
        self.iterations += solution.effort.iterations
        self.refactored |= solution.refactored
        if solution.status is SolverStatus.OPTIMAL:
            # The multipliers of the elastic problem say nothing of the prices.
            self._warm_start = solution.values if is_for_cost else _primal(solution.values)
        return solution

    def _verified(self, solution: ChainSolution, objective: MpopfObjective) -> VerifiedSchedule:
        horizon, solver_status = self._horizon, solution.status
        is_for_cost = objective is MpopfObjective.COST
        with self.phases("verification"):
            schedule = schedule_of(horizon, solution.values)
            schedule = schedule.netted(~self._overlaps(schedule))
            verdict = judge_schedule(horizon, schedule)
        if is_for_cost and runs_away(horizon.network, _largest_outputs(schedule)):
            solver_status = SolverStatus.UNBOUNDED
        has_converged = solver_status is SolverStatus.OPTIMAL
        status, multipliers = SolutionStatus.UNKNOWN, None
        if verdict.hard <= allowed_violation(self._tol):
            status = SolutionStatus.FEASIBLE
            if has_converged and is_for_cost:
                status = SolutionStatus.OPTIMAL
                multipliers = np.array([solution.values[key].values for key in (P_ROW, Q_ROW)])
        elif has_converged and not is_for_cost and CLEAR_VIOLATION < verdict.hard < np.inf:
            status = SolutionStatus.INFEASIBLE
        return VerifiedSchedule(status, schedule, verdict, multipliers, solver_status)

    def _proves_infeasible(self) -> bool:
        """Minimise the violations, unless some schedule already has none.

        Where there is a surplus, as behind tight ramps, raising the losses lessens the violations,
        and that problem is too far from convex to solve. The one with a weight on the losses can
        be solved, but its optimum is no proof, so the cost is then tried again.
        """
        start, objective = self._warm_start, None
        for elastic, settings in _ELASTIC_SOLVES:
            has_a_point = self.incumbent.best is not None
            if self._has(SolutionStatus.INFEASIBLE) or (has_a_point and self._is_stopped):
                break
            self._warm_start, objective = _primal(start), elastic
            self.incumbent.offer(self._solve_with_working_set(settings, objective=objective))
        self._warm_start = start | self._warm_start
        return objective is MpopfObjective.VIOLATION and self._seems_infeasible()

    def _seems_infeasible(self) -> bool:
        return self._has(SolutionStatus.INFEASIBLE) and not self._has(SolutionStatus.FEASIBLE)

    def _remove_overlaps(self, relaxed: VerifiedSchedule) -> None:
        """Hold each unit that charges and discharges at once to the greater of the two."""
        found, direction = relaxed, np.zeros(relaxed.schedule.level.shape, np.int64)
        is_lossy = self._horizon.storage.overlap_loss > 0
        for solves in range(_SELECTIVE_SOLVES + 1):
            if not (overlaps := self._overlaps(found.schedule)).any() or self._is_stopped:
                break
            held = overlaps | (is_lossy & (solves == _SELECTIVE_SOLVES))
            greater = np.where(found.schedule.discharge > found.schedule.charge, 1, -1)
            direction = np.where(held & (direction == 0), greater, direction)
            self._formulation = replace(self._formulation, direction=direction)
            found = self._solve_with_working_set(*_FROM_OPTIMUM)
            if found.status is not SolutionStatus.OPTIMAL:
                return
        if found is not relaxed and not self._overlaps(found.schedule).any():
            self.cost_with_overlap = relaxed.verdict.cost
            self.incumbent.replace(found)

    def _overlaps(self, schedule: Schedule) -> Bools:
        """Where netting charge and discharge would change a level by more than is tolerated."""
        lost = np.minimum(schedule.charge, schedule.discharge) * self._horizon.storage.overlap_loss
        return lost * self._horizon.profile.hours[:, None] > allowed_violation(self._tol) / 4

    def _has(self, status: SolutionStatus) -> bool:
        """Whether the incumbent has this status, or a better one."""
        return self.incumbent.best is not None and self.incumbent.best.status >= status


def _primal(values: WarmStart) -> WarmStart:
    """The variables, without the multipliers."""
    return {key: group for key, group in values.items() if key[0] == "variable"}  # type: ignore[index]


def _largest_outputs(schedule: Schedule) -> State:
    """One state that has each generator's largest |p| and |q| of any period."""
    p, q = (np.abs(values).max(axis=0) for values in (schedule.state.p, schedule.state.q))
    return replace(schedule.state.at(0), p=p, q=q)
