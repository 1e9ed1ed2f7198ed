"""Solves a horizon in rounds, until it breaks no unwatched limit and no store burns energy."""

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
from gridward.runtime.run import Progress, Run
from gridward.studies.mpopf import scouting
from gridward.studies.mpopf.periods import P_ROW, Q_ROW, Aim, Formulation, read_schedule
from gridward.studies.mpopf.solving import Attempt, Solved, solve_periods
from gridward.studies.opf.search import CLEAR_VIOLATION, Outcome
from gridward.verify import Kind
from gridward.verify.schedules import ScheduleVerdict, Tie, judge_schedule

# A horizon of fewer buses in all has every limit in its model, and starts cold.
_WORTH_SCOUTING = 1_500
_COLD, _QUICK = SolverSettings(max_iterations=100), SolverSettings(mu=0.3, max_iterations=100)
# Where periods have several optima, they must pass from one to another while the barrier is high:
# later each step ends at the next bound of any one of them.
_CAREFUL = SolverSettings(barrier="monotone", mu=1.0, max_iterations=400)
_FROM_OPTIMUM = SolverSettings(mu=0.1, max_iterations=50), replace(_CAREFUL, mu=0.1)
_DIAGNOSES = (
    (Aim.VIOLATION, SolverSettings(max_iterations=60)),
    (Aim.THRIFT, _COLD),
    (Aim.THRIFT, replace(_CAREFUL, mu=_COLD.mu)),
)
_LAST_CHANCE = 150  # iterations, for a horizon that seems infeasible
# Rounds in which directions are fixed only where a unit burns energy. Then all are fixed.
_CHOOSY_ROUNDS = 3


class Candidate(NamedTuple):
    outcome: Outcome
    schedule: Schedule
    verdict: ScheduleVerdict
    prices: Floats | None  # real and reactive, in $ for each per-unit period
    stop: SolverStatus


class Search:
    """`best` is the schedule to report, whenever the search ends."""

    def __init__(self, horizon: Horizon, run: Run, tol: float, low_memory: bool) -> None:
        self._horizon, self._run, self._tol, self._low_memory = horizon, run, tol, low_memory
        self.phases, self.iterations, self.rounds, self.refactored = Phases(), 0, 0, False
        self.best: Candidate | None = None
        self.burning_cost: float | None = None  # of the optimum at which stores may burn energy
        self.was_interrupted = False
        with self.phases("model"):
            network = horizon.curtailable
            buses = network.buses.scaled(horizon.profile.load_scale.mean(axis=0))
            guess, watch = first_guess(replace(network, buses=buses)), scouting.every_limit(horizon)
            self._formulation = Formulation(horizon, ModelNetwork.of(network).order, guess, watch)
        self._memory = scouting.first_levels(horizon)

    @property
    def is_stopped(self) -> bool:
        return self.was_interrupted or self._run.seconds_left <= 0

    @property
    def was_cut_short(self) -> bool:
        """Whether more time might have rid the best schedule of an overlap."""
        return bool(self.is_stopped and self.best and self._burns(self.best.schedule).any())

    def run(self) -> None:
        horizon, first, is_doubtful = self._horizon, _COLD, False
        if self._is_large:
            alone = self._scout(scouting.choose_samples(horizon))
            first, is_doubtful = _CAREFUL if alone.is_rugged else _QUICK, alone.is_infeasible
            if alone.is_rugged and not is_doubtful:
                self._scout(scouting.every_period(horizon))
        if not is_doubtful:
            self._offer(self._settle(first))
        if not self._has(Outcome.OPTIMAL) and not self._proves_infeasible():
            self._try_again(first, has_tried=not is_doubtful)
        if self.best is not None and self.best.outcome is Outcome.OPTIMAL:
            self._stop_burning(self.best)

    @property
    def _is_large(self) -> bool:
        return len(self._horizon) * len(self._horizon.network.buses) >= _WORTH_SCOUTING

    def _try_again(self, first: SolverSettings, *, has_tried: bool) -> None:
        # Limits that were so hard to meet may leave no interior.
        widened = replace(_CAREFUL, row_relaxation=self._tol / 10)
        ways = [widened, replace(_CAREFUL, convexification="curvature")]
        if not has_tried and self._goes_on():
            self._offer(self._settle(first))
        if self._seems_infeasible():
            ways = [replace(widened, max_iterations=_LAST_CHANCE)]
        elif self._is_large and first is not _CAREFUL and self._goes_on():
            self._scout(scouting.every_period(self._horizon))
        for settings in ways:
            if self._goes_on():
                self._offer(self._settle(settings))

    def _goes_on(self) -> bool:
        return not (self.is_stopped or self._has(Outcome.OPTIMAL))

    def _scout(self, samples: scouting.Samples) -> scouting.Alone:
        horizon, order = self._horizon, self._formulation.order
        with self.phases("single periods"):
            alone = scouting.solve_alone(horizon, order, samples.periods, self._run)
            watch = scouting.watch_from_samples(horizon, samples.periods, alone.memory)
            self._formulation = replace(self._formulation, watch=watch)
            self._memory = scouting.spread(horizon, samples, alone.memory)
        return alone

    def _settle(self, *ways: SolverSettings, aim: Aim = Aim.COST) -> Candidate:
        """Solve by the first way that works, and again while unwatched limits are broken."""
        while True:
            for settings in ways:
                found = self._judged(self._solve(settings, aim), aim)
                if found.stop in (SolverStatus.OPTIMAL, SolverStatus.INFEASIBLE) or self.is_stopped:
                    break
            if found.stop is not SolverStatus.OPTIMAL or not self._breaks_unwatched(found.verdict):
                return found
            state, watch = found.schedule.state, self._formulation.watch
            watch = scouting.widened(self._horizon, watch, state.va, state.p, found.verdict.loading)
            if self.is_stopped or all(map(np.array_equal, watch, self._formulation.watch)):
                return found._replace(outcome=Outcome.NOTHING)
            self._formulation = replace(self._formulation, watch=watch)
            ways = _FROM_OPTIMUM if aim is Aim.COST else ways

    def _solve(self, settings: SolverSettings, aim: Aim) -> Solved:
        # The verifier measures a little differently, so leave it half the tolerance.
        settings = replace(settings, tol=self._tol, feasibility_tol=self._tol / 2)
        stage = "solving" if aim is Aim.COST else "looking for a schedule within the limits"
        formulation, progress = (
            replace(self._formulation, aim=aim),
            Progress(stage, self.iterations),
        )
        attempt = Attempt(formulation, settings, self._low_memory, progress)
        solved = solve_periods(attempt, self._memory, self._run, self.phases)
        self.rounds += 1
        self.iterations += solved.effort.iterations
        self.refactored |= solved.refactored
        self.was_interrupted |= solved.status is SolverStatus.INTERRUPTED
        if solved.status is SolverStatus.OPTIMAL:
            self._memory = solved.memory if aim is Aim.COST else _variables(solved.memory)
        return solved

    def _judged(self, solved: Solved, aim: Aim) -> Candidate:
        horizon, stop = self._horizon, solved.status
        with self.phases("verification"):
            schedule = read_schedule(horizon, solved.memory)
            schedule = schedule.netted(~self._burns(schedule))
            verdict = judge_schedule(horizon, schedule)
        if aim is Aim.COST and runs_away(horizon.network, _farthest(schedule)):
            stop = SolverStatus.UNBOUNDED
        outcome, prices = Outcome.NOTHING, None
        if verdict.hard <= allowed_violation(self._tol):
            outcome = Outcome.FEASIBLE
            if stop is SolverStatus.OPTIMAL and aim is Aim.COST:
                outcome = Outcome.OPTIMAL
                prices = np.array([solved.memory[key].values for key in (P_ROW, Q_ROW)])
        elif (
            aim is not Aim.COST
            and stop is SolverStatus.OPTIMAL
            and CLEAR_VIOLATION < verdict.hard < np.inf
        ):
            outcome = Outcome.INFEASIBLE
        return Candidate(outcome, schedule, verdict, prices, stop)

    def _breaks_unwatched(self, verdict: ScheduleVerdict) -> bool:
        found, kinds = verdict.violations, (Kind.OVERLOAD, Kind.ANGLE, Tie.RAMP)
        return any(
            not is_watched[found.element[found.kind == kind]].all()
            for kind, is_watched in zip(kinds, self._formulation.watch, strict=True)
        )

    def _proves_infeasible(self) -> bool:
        """Minimise the violations, unless some schedule already has none.

        Where there is a surplus, as behind tight ramps, raising the losses lessens them, and that
        problem is too far from convex to solve. The one that charges for losses proves less.
        """
        start, aim = self._memory, None
        for way in _DIAGNOSES:
            if self._has(Outcome.INFEASIBLE) or (self.best is not None and self.is_stopped):
                break
            self._memory, (aim, settings) = _variables(start), way
            self._offer(self._settle(settings, aim=aim))
        self._memory = start | self._memory
        return aim is Aim.VIOLATION and self._seems_infeasible()

    def _seems_infeasible(self) -> bool:
        return self._has(Outcome.INFEASIBLE) and not self._has(Outcome.FEASIBLE)

    def _stop_burning(self, relaxed: Candidate) -> None:
        """Hold a unit that charges and discharges at once to the greater of the two."""
        found, direction = relaxed, np.zeros(relaxed.schedule.level.shape, np.int64)
        for round_ in range(_CHOOSY_ROUNDS + 1):
            if not (burns := self._burns(found.schedule)).any() or self.is_stopped:
                break
            held = burns | (round_ == _CHOOSY_ROUNDS) & (self._horizon.storage.overlap_loss > 0)
            chosen = np.where(found.schedule.discharge > found.schedule.charge, 1, -1)
            direction = np.where(held & (direction == 0), chosen, direction)
            self._formulation = replace(self._formulation, direction=direction)
            found = self._settle(*_FROM_OPTIMUM)
            if found.outcome is not Outcome.OPTIMAL:
                return
        if found is not relaxed and not self._burns(found.schedule).any():
            self.best, self.burning_cost = found, relaxed.verdict.cost

    def _burns(self, schedule: Schedule) -> Bools:
        """Where netting the two flows would change the energy by more than a verifier ignores."""
        lost = np.minimum(schedule.charge, schedule.discharge) * self._horizon.storage.overlap_loss
        return lost * self._horizon.profile.hours[:, None] > allowed_violation(self._tol) / 4

    def _has(self, outcome: Outcome) -> bool:
        return self.best is not None and self.best.outcome.value >= outcome.value

    def _offer(self, found: Candidate) -> None:
        def rank(each: Candidate) -> tuple[int, float]:
            is_valid = each.outcome.value >= Outcome.FEASIBLE.value
            return each.outcome.value, -(each.verdict.cost if is_valid else each.verdict.hard)

        if self.best is None or rank(found) > rank(self.best):
            self.best = found


def _variables(memory: WarmStart) -> WarmStart:
    return {key: kept for key, kept in memory.items() if key[0] == "variable"}  # type: ignore[index]


def _farthest(schedule: Schedule) -> State:
    p, q = (np.abs(values).max(axis=0) for values in (schedule.state.p, schedule.state.q))
    return replace(schedule.state.at(0), p=p, q=q)
