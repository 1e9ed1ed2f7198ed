"""Dual decomposition by an asynchronous bundle method with a trust region.

This is Algorithm 2 of Kim, Anitescu and Zavala, "An Asynchronous Decomposition Algorithm for
Security Constrained Unit Commitment under Contingency Events", and "line n" is a line of it.
`bundle` defines the dual function D, its cutting-cut model m and the master (8). A trial point π
becomes the centre π_k (a serious step) if

    D(π) ≥ D(π_k) + ξ · (m(π) − D(π_k))                                                    (9)

and otherwise only adds cuts (a null step). A free worker takes the next subproblem of the oldest
trial point. The *members* are the scenarios that have multipliers. One without a weight becomes a
member when it is infeasible at a candidate.
"""

import math
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from gridward.arrays import Floats
from gridward.parallel.context import Shared
from gridward.twostage.bundle import Bundle, BundleStep
from gridward.twostage.candidates import CandidateQueue, FirstStageCandidate, LagrangianBounds
from gridward.twostage.mip_run import MipIncumbent, MipRun
from gridward.twostage.multipliers import InitialMultipliers, initial_multipliers, shares_of
from gridward.twostage.problem import MipAnswer, TwoStage
from gridward.twostage.subproblems import (
    ScenarioOutcome,
    ScenarioSolvers,
    SolveLimits,
    lost_outcome,
)
from gridward.twostage.trust_radius import TrustRadius

_SERIOUS = 1e-4  # ξ in the descent test (9)
_FIRST_ERROR = 2e-3  # of the first trial's subproblems together, relative to the bound
_LEAST_TRIALS = 4  # subproblems are cut short so that this many fit in a time limit
_EARLY_CANDIDATES = 3  # subproblems' x that are evaluated at once, while there is no incumbent
_LATE_CANDIDATES = 3  # for each trial point, once the bound has little left to gain
_LAST_CANDIDATES = 12  # when the bound has converged
_MOST_REPAIRS = 10  # of one candidate, each for a scenario that is infeasible at it


def dual(
    problem: TwoStage,
    run: MipRun,
    start: MipAnswer | None = None,
    *,
    synchronous: bool = False,
    wait_for: int = 1,
    queue: int = 3,
) -> MipAnswer:
    """Maximise the Lagrangian bound, and return it with the best candidate met on the way.

    The master is solved again once `wait_for` workers have no subproblem, which is all of them if
    `synchronous`. At most `queue` trial points are being evaluated in full. The scenarios in
    `start.active` are members from the start.
    """
    incumbent = MipIncumbent(run, start)
    members = [*problem.costed, *(s for s in incumbent.active if s in problem.weightless)]
    members, budget, workers = members or [0], run.budget, run.scheduler.size
    with budget.catch_interrupts():
        if incumbent.is_done:
            return incumbent.answer
        with run.scheduler.busy("relaxation"):
            first = initial_multipliers(problem, members, budget.share(1 / 3))
        incumbent.raise_bound(first.relaxation.bound)
        if first.relaxation.status == "unbounded":
            if len(members) < len(problem.scenarios):
                everyone = replace(incumbent.answer, active=tuple(problem.weightless))
                return dual(problem, run, everyone, synchronous=synchronous)
            incumbent.unbounded = True
        wait_for = workers if synchronous else min(wait_for, workers)
        _DualDecomposition(problem, run, incumbent, members, first, wait_for, queue).run()
    return incumbent.answer


@dataclass(eq=False)
class _TrialPoint:
    """Multipliers for the members of the time, and the outcomes that have come back."""

    multipliers: Floats
    waiting: deque[int]  # the members whose subproblems have not been handed out
    error: float  # the sum of the absolute gaps that its subproblems may leave
    radius: float
    step: BundleStep | None  # None for the centre itself
    outcomes: dict[int, ScenarioOutcome] = field(default_factory=dict)


class _DualTask(NamedTuple):
    """One solve of a scenario for a worker, and the function that takes its outcome."""

    kind: str
    scenario: int
    solve: Callable[[ScenarioSolvers], ScenarioOutcome]
    receive: Callable[[ScenarioOutcome], None]


class _DualDecomposition:
    """One run of the method. Each outcome that comes back frees a worker for `_next_job`."""

    def __init__(
        self,
        problem: TwoStage,
        run: MipRun,
        incumbent: MipIncumbent,
        members: list[int],
        first: InitialMultipliers,
        wait_for: int,
        capacity: int,
    ) -> None:
        self._problem, self._run, self._incumbent = problem, run, incumbent
        self._wait_for, self._capacity = wait_for, capacity
        self._budget = run.budget.within()
        self._members = members
        self._places = {s: member for member, s in enumerate(members)}
        self._shares = shares_of(problem, members)
        self._mean_share = 1 / np.count_nonzero(self._shares)
        self._scale, self._largest_cost = first.scale, first.largest_cost
        self._bundle = Bundle(len(problem.first))
        self._bundle.join(
            np.outer(np.where(self._shares, self._shares, self._mean_share), first.scale)
        )
        self._candidates = CandidateQueue(problem, first.scale)

        self._centre, self._radius = first.multipliers, TrustRadius()
        self._centre_bound, self._centre_is_inexact = -math.inf, False
        self._queue: list[_TrialPoint] = []
        self._overflow: _TrialPoint | None = None  # line 14: beyond the queue; only gives cuts
        self._urgent: deque[_DualTask] = deque()
        self._running: list[int] = []  # the members whose subproblems are under way
        self._solved_at: object = None  # `_master_inputs` at the master's last solve
        self._offered_at = 0  # the iteration that last gave candidates
        self._unbounded_at: set[bytes] = set()  # multipliers at which D is −∞
        self._has_offered_last = self._is_converged = False
        self._consensus = np.zeros(len(problem.first))
        self._solutions: list[Floats] = []  # the x of the latest trials' subproblems
        self._seconds: dict[int, float] = {}  # that each member's last subproblem took
        self._master_seconds = 0.0
        self._imbalances: list[float] = []
        self._counts = Counter(serious_steps=0, null_steps=0, subproblems=0)
        self._trial_seconds = self._budget.seconds_left / _LEAST_TRIALS

        self._queue.append(self._trial(self._centre, _FIRST_ERROR * self._magnitude, None))
        if first.relaxation.z is not None:
            self._candidates.offer(problem.first.rounded(first.relaxation.z[: len(problem.first)]))

    def run(self) -> None:
        scheduler, solvers = self._run.scheduler, Shared(ScenarioSolvers, self._problem)
        try:
            with scheduler.stream(budget=self._budget) as tasks:

                def hand_out() -> None:
                    while len(tasks) < scheduler.size and (job := self._next_job()):
                        tasks.submit(
                            job.solve,
                            solvers,
                            kind=job.kind,
                            label=self._problem.scenarios[job.scenario].name,
                            key=job,
                            timeout=math.inf,
                            fallback=lost_outcome,
                        )

                hand_out()
                for task, outcome in tasks:
                    task.key.receive(outcome)
                    if self._incumbent.is_done and not self._budget.is_spent:
                        return
                    hand_out()
        finally:
            self._budget.cancel()
            self._incumbent.figures = self._figures()

    @property
    def _magnitude(self) -> float:
        answer = self._incumbent.answer
        known = [abs(value) for value in (answer.bound, answer.objective) if math.isfinite(value)]
        return max(min(known, default=0.0), 1.0)

    @property
    def _tolerance(self) -> float:
        """ε of line 6, in the objective's unit. The subproblems together may err by as much."""
        return max(self._run.gap / 5, 1e-7) * self._magnitude

    @property
    def _master_inputs(self) -> tuple[int, int, bool]:
        return self._bundle.changes, self._incumbent.iterations, self._candidates.is_idle

    @property
    def _has_new_inputs(self) -> bool:
        return not self._is_converged and self._master_inputs != self._solved_at

    def _figures(self) -> dict[str, float]:
        figures: dict[str, float] = {**self._counts, "candidates": self._candidates.started}
        figures["converged"] = float(self._is_converged)
        if imbalances := self._imbalances:
            figures["imbalance_mean"] = float(np.mean(imbalances))
            figures["imbalance_min"], figures["imbalance_max"] = min(imbalances), max(imbalances)
        return figures

    def _next_job(self) -> _DualTask | None:
        if self._incumbent.is_done:
            return None
        if job := self._ready_job():
            return job
        scheduler = self._run.scheduler
        # Subproblems that are quicker than the master are worth waiting for.
        slowest = max((self._seconds.get(m, math.inf) for m in self._running), default=math.inf)
        is_enough = scheduler.size - len(self._running) >= self._wait_for  # line 25
        if is_enough and slowest >= self._master_seconds and self._has_new_inputs:
            began = scheduler.now()
            with scheduler.busy("master"):
                self._solve_master()
            self._master_seconds = scheduler.now() - began
        return self._ready_job() or self._subproblem_of(self._overflow)

    def _ready_job(self) -> _DualTask | None:
        if self._urgent:
            return self._urgent.popleft()
        if taken := self._candidates.take(self._incumbent.active):
            candidate, s, costed = taken
            limits = self._limits(self._tolerance)
            solve = partial(
                ScenarioSolvers.solve_recourse, s=s, x=candidate.x, costed=costed, limits=limits
            )
            return _DualTask("completion", s, solve, partial(self._receive_recourse, candidate, s))
        return next(filter(None, map(self._subproblem_of, self._queue)), None)

    def _subproblem_of(self, trial: _TrialPoint | None) -> _DualTask | None:
        if trial is None or not trial.waiting:
            return None
        member = trial.waiting.popleft()
        s, began = self._members[member], self._run.scheduler.now()
        self._running.append(member)
        solve = self._lagrangian(s, trial.multipliers[member], trial.error)
        receive = partial(self._receive_subproblem, trial, member, began)
        return _DualTask("subproblem", s, solve, receive)

    def _lagrangian(
        self, s: int, multipliers: Floats, error: float
    ) -> Callable[[ScenarioSolvers], ScenarioOutcome]:
        return partial(
            ScenarioSolvers.solve_lagrangian,
            s=s,
            multipliers=multipliers,
            limits=self._limits(error),
        )

    def _limits(self, error: float) -> SolveLimits:
        count = len(self._members)
        soft_seconds = self._trial_seconds * min(self._run.scheduler.size / count, 1.0)
        return SolveLimits(self._budget, error / count, soft_seconds)

    def _trial(self, multipliers: Floats, error: float, step: BundleStep | None) -> _TrialPoint:
        order = list(range(len(multipliers)))
        if self._run.scheduler.size > 1:  # the slowest first, so that none is left to the end
            order.sort(key=lambda member: -self._seconds.get(member, 0.0))
        return _TrialPoint(
            multipliers, deque(order), max(error, self._tolerance), self._radius.value, step
        )

    def _solve_master(self) -> None:
        """Lines 5 to 11."""
        self._solved_at, self._overflow = self._master_inputs, None
        at_centre = float(self._bundle.values(self._centre).sum())
        if at_centre == math.inf:  # line 3: a member has no cut yet
            return
        while True:
            step = self._bundle.maximum(self._centre, self._radius.value, self._budget)
            if step is None:
                return
            rise = step.value - at_centre
            is_small = rise <= self._tolerance
            if not (is_small and step.is_at_edge and self._radius.widen()):
                break
        self._consensus = self._shares @ step.mean_x[: len(self._shares)]
        key = step.multipliers.tobytes()
        if any(key == trial.multipliers.tobytes() for trial in self._queue):
            return
        if not is_small and key not in self._unbounded_at:
            trial = self._trial(step.multipliers, rise / 10, step)
            if len(self._queue) < self._capacity:
                self._queue.append(trial)
            else:
                self._overflow = trial
            if self._offered_at < self._incumbent.iterations:
                self._offered_at = self._incumbent.iterations
                # If the bound has little left to gain, only better candidates can close the gap.
                is_settled = 4 * rise < self._incumbent.objective - self._incumbent.bound
                count = _LATE_CANDIDATES if is_settled else 1
                self._candidates.offer_near(self._consensus, self._solutions, count)
        elif not self._queue:
            self._converge_or_continue(at_centre)

    def _converge_or_continue(self, at_centre: float) -> None:
        """The model predicts no gain. Converge, unless the centre's subproblems were inexact,
        candidates remain, or some scenarios are no members yet.
        """
        inactive = [s for s in self._problem.weightless if s not in self._places]
        if at_centre - self._centre_bound > 2 * self._tolerance and self._centre_is_inexact:
            self._trial_seconds *= 2
            self._queue.append(self._trial(self._centre, 0.0, None))
        elif not self._has_offered_last:
            self._has_offered_last, self._solved_at = True, None
            self._candidates.offer_near(self._consensus, self._solutions, _LAST_CANDIDATES)
            if self._candidates.is_idle:
                self._converge_or_continue(at_centre)
        elif not self._candidates.is_idle:
            return
        elif inactive:
            self._has_offered_last = False
            self._activate(inactive)
            self._queue.append(self._trial(self._centre, 0.0, None))
        else:
            self._is_converged = True

    def _activate(self, scenarios: list[int]) -> None:
        self._places |= {s: len(self._members) + i for i, s in enumerate(scenarios)}
        self._members += scenarios
        self._bundle.join(np.tile(self._mean_share * self._scale, (len(scenarios), 1)))
        self._centre = self._padded(self._centre)

    def _padded(self, multipliers: Floats) -> Floats:
        return np.pad(multipliers, ((0, len(self._members) - len(multipliers)), (0, 0)))

    def _add_cut(self, s: int, outcome: ScenarioOutcome) -> None:
        """Line 40: any feasible point or ray of a scenario gives a cut (7b)."""
        if s in self._places and outcome.x is not None:
            self._bundle.add(self._places[s], outcome.x, outcome.cost)
        elif s in self._places and outcome.ray is not None:
            direction, slope = outcome.ray
            self._bundle.add(self._places[s], direction, slope, is_ray=True)

    def _receive_subproblem(
        self, trial: _TrialPoint, member: int, began: float, outcome: ScenarioOutcome
    ) -> None:
        self._running.remove(member)
        self._counts["subproblems"] += 1
        self._seconds[member] = self._run.scheduler.now() - began
        trial.outcomes[member] = outcome
        self._add_cut(self._members[member], outcome)
        candidates, has_point = self._candidates, self._incumbent.best is not None
        is_early = not has_point and candidates.started < _EARLY_CANDIDATES and candidates.is_idle
        if is_early and outcome.x is not None:
            candidates.offer(outcome.x)
        if outcome.status == "infeasible":
            self._incumbent.note_active(self._members[member])
            self._incumbent.raise_bound(math.inf)
        elif len(trial.outcomes) == len(trial.multipliers):
            self._descent_test(trial)

    def _descent_test(self, trial: _TrialPoint) -> None:
        """Lines 27 to 38, for a trial point that every scenario has evaluated."""
        incumbent, outcomes = (
            self._incumbent,
            [trial.outcomes[m] for m in range(len(trial.multipliers))],
        )
        self._queue = [other for other in self._queue if other is not trial]
        bounds = np.array([outcome.bound for outcome in outcomes])
        bound = float(bounds.sum())
        lagrangian = self._candidates.lagrangian
        if bound > (-math.inf if lagrangian is None else lagrangian.bounds.sum()):
            self._candidates.lagrangian = LagrangianBounds(
                self._members[: len(bounds)], trial.multipliers, bounds
            )
        incumbent.iterations += 1
        total = bound + self._problem.first.offset
        incumbent.raise_bound(
            math.inf if total > self._largest_cost + 1 + abs(total) / 100 else total
        )
        seconds = np.array([outcome.seconds for outcome in outcomes])
        self._imbalances.append(float(seconds.max() / max(seconds.mean(), 1e-12) - 1))
        found = [outcome.x for outcome in outcomes if outcome.x is not None]
        self._solutions = [*found, *self._solutions[: 2 * len(outcomes)]]
        is_inexact = trial.error > 2 * self._tolerance or any(
            o.status == "stopped" for o in outcomes
        )
        if trial.step is None:
            self._centre_bound, self._centre_is_inexact = max(self._centre_bound, bound), is_inexact
            return

        multipliers = self._padded(trial.multipliers)
        at_centre = self._bundle.values(self._centre)[: len(bounds)].sum()
        predicted = trial.step.value - at_centre
        gained = self._bundle.values(multipliers)[: len(bounds)].sum() - at_centre
        if bound == -math.inf:
            gained = -math.inf
            self._unbounded_at.add(trial.multipliers.tobytes())
        if gained > 0 and gained >= _SERIOUS * predicted:
            self._counts["serious_steps"] += 1
            self._centre, self._centre_bound, self._centre_is_inexact = (
                multipliers,
                bound,
                is_inexact,
            )
            was_held_back = gained >= predicted / 2 and trial.step.is_at_edge
            self._radius.after_serious_step(trial.radius, was_held_back=was_held_back)
            # Line 32: points near the old centre are worth finishing only if they are half done.
            self._queue = [t for t in self._queue if 2 * len(t.waiting) < len(t.multipliers)]
            self._overflow = None
            if self._radius.is_unbounded:
                self._budget.cancel()
        else:
            self._counts["null_steps"] += 1
            loss = -gained / predicted if predicted > 0 else 0.0
            self._radius.after_null_step(trial.radius, loss)

    def _receive_recourse(
        self, candidate: FirstStageCandidate, s: int, outcome: ScenarioOutcome
    ) -> None:
        """Line 23: take one scenario's recourse at a candidate, for an upper bound."""
        candidate.account(s, outcome, self._incumbent.objective)
        self._add_cut(s, outcome)
        if candidate.is_complete:
            self._incumbent.offer(candidate.point())
        elif outcome.status == "infeasible":
            self._incumbent.note_active(s)
            is_new = s not in self._places
            if is_new:
                self._activate([s])
            # The nearest x that is feasible in s is a new candidate, and a new member's first cut.
            if is_new or (len(candidate.infeasible) == 1 and candidate.repairs < _MOST_REPAIRS):
                self._repair(candidate, s, self._candidates.repair_multipliers(candidate.x))

    def _repair(self, candidate: FirstStageCandidate, s: int, multipliers: Floats) -> None:
        solve = self._lagrangian(s, multipliers, self._tolerance)
        receive = partial(self._receive_repair, candidate, s)
        self._urgent.append(_DualTask("repair", s, solve, receive))

    def _receive_repair(
        self, candidate: FirstStageCandidate, s: int, outcome: ScenarioOutcome
    ) -> None:
        self._add_cut(s, outcome)
        if outcome.x is not None:
            self._candidates.offer(outcome.x, candidate.repairs + 1)
        elif outcome.status == "unbounded" and self._problem.scenarios[s].weight == 0:
            self._repair(candidate, s, np.zeros(len(candidate.x)))
        elif outcome.status == "infeasible":
            self._incumbent.raise_bound(math.inf)
