"""Assesses base points within the time limit, and keeps the best verified one."""

import math
from collections.abc import Sequence
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from gridward import clock
from gridward.arrays import Floats, Ints
from gridward.grid.network import State
from gridward.results.checkpoint import Arrays, Checkpoint
from gridward.studies.run import Progress
from gridward.studies.scopf import clearance
from gridward.studies.scopf.assessment import Assessment
from gridward.studies.scopf.descent import Trail
from gridward.studies.scopf.incumbent import Incumbent
from gridward.studies.scopf.limits import Limit
from gridward.studies.scopf.master import Dispatch, Master, StandIn
from gridward.studies.scopf.setting import Setting
from gridward.studies.scopf.trust_region import TrustRegion

# The contingencies that a round optimises may have this many buses between them, or number this
# many. Each takes about as long as so many power flows, so a whole pass can afford more.
_OPTIMISED_BUSES, _LEAST_OPTIMISED, _FLOWS_EACH = 2e5, 40, 60
_SMALL_BUSES = 500
# A round need not tell points apart by less than this share of the stake.
_RESOLUTION = 0.003
# From each point, so many of the worst limits are noted for later methods.
_TROUBLES = 60
# Judging a state that takes no solve costs about this many seconds for each bus.
_SETTLING_S = 8e-8
# The radius of a trust region that only holds the base case where it is.
_NEAR = 1e-3


class Search:
    def __init__(self, setting: Setting, checkpoint: Checkpoint | None = None) -> None:
        self.setting, self.master = setting, Master(setting)
        self.best: Assessment | None = None
        self.best_dispatch: Dispatch | None = None
        self.resumed: Assessment | None = None  # the point of a checkpoint, which has no prices
        self.rival: Assessment | None = None  # the point with which a lesser method would end
        self.resolution = 0.0  # a round need not know its objective better than this
        self.floor = -math.inf  # the objective of the first point, without its contingencies
        self.is_stuck = False  # the latest solve of the base case failed, with time to spare
        self.troubles: list[Limit] = []
        self.history: list[tuple[float, float]] = []
        self.rounds = self.recourse_solves = 0
        self.learnt: Arrays = {}
        self.checkpoint = checkpoint or Checkpoint()
        self._saved = math.inf  # the objective in the checkpoint
        self._pass_s = 0.0  # how long it takes to screen every contingency
        self._began = clock.now()
        self.always: list[StandIn] = []  # in every solve of the base case
        self._trails: dict[int, Trail] = {}
        self._first: Assessment | None = None
        self._dispatches: WeakKeyDictionary[Assessment, Dispatch] = WeakKeyDictionary()

    @property
    def objective(self) -> float:
        return math.inf if self.best is None else self.best.objective

    @property
    def has_time(self) -> bool:
        """For another round, and for the recourse problems of its point."""
        return self.setting.run.seconds_left > 2 * self._pass_s

    @property
    def negligible(self) -> float:
        """A change of the objective that is not worth any work."""
        return self.setting.tol * abs(self.floor)

    @property
    def worth_a_solve(self) -> float:
        """More than that on a large grid, where the work is dearer."""
        return self.negligible * max(len(self.setting.network.buses) / _SMALL_BUSES, 1.0)

    @property
    def stake(self) -> float:
        """What gains are measured against: the cost of security, but no more than that of power.

        An outage that nothing can cure must not make the cost of the dispatch look negligible.
        """
        return min(self.objective - self.floor, abs(self.floor))

    def progress(self, stage: str) -> Progress:
        objective = None if self.best is None else self.objective
        return Progress(f"round {self.rounds}: {stage}", objective=objective)

    def first_point(self, plain: Dispatch) -> Dispatch:
        """The plain OPF's, or on a large grid one that is quicker to assess."""
        self._keep_clear(plain)
        return (self.always and self.solve_base([], 0.0)) or plain

    def resume(self, plain: Dispatch, saved: Incumbent) -> None:
        """Make the point of a checkpoint the best, however little time there is."""
        setting = self.setting
        self._keep_clear(plain)
        self.rounds, self.learnt, self._saved = saved.rounds - 1, saved.learnt, saved.objective
        assessment = self.resumed = self.begin(self.dispatch_at(saved.base, plain))
        self.floor = setting.base_objective(setting.verifier.base(plain.state))
        began = clock.now()
        self._screen(assessment, assessment.unscreened, math.inf)
        self._pass_s = clock.now() - began
        assessment.restore(saved.entries)
        self.troubles += assessment.worst_limits()[:_TROUBLES]
        self._offer(assessment)

    def dispatch_at(self, base: State, plain: Dispatch) -> Dispatch:
        """`base`, with a solution so close to it that later solves can start from there."""
        near = self.solve_base([TrustRegion(self.setting.network, base, _NEAR)], 0.0)
        return replace(near or plain, state=base)

    def solve_base(
        self, stand_ins: Sequence[StandIn], stake: float, spared_passes: float = 0.0
    ) -> Dispatch | None:
        """Workers in other processes meanwhile go on with the best point's contingencies.

        Threads only finish what they have begun: more would keep the GIL from the base case.
        It gives up in time for `spared_passes` over the contingencies.
        """
        run = self.setting.run
        deadline = run.deadline - spared_passes * self._pass_s
        run.report(self.progress("base case"))
        # Half of the workers, so that the next point does not have to wait for them.
        beside = max(run.scheduler.size // 2, 1) if self.best and run.scheduler.is_remote else 0
        self.master.workers = run.scheduler.spare_threads(beside)

        def solve() -> Dispatch | None:
            return self.master.solve([*stand_ins, *self.always], deadline, stake)

        with self.setting.phases("base case"):
            if self.best is not None and beside:
                dispatch = self.best.optimise_beside(solve, beside)
            else:
                with run.scheduler.busy("base case"):
                    dispatch = solve()
        self.is_stuck = dispatch is None and self.has_time
        return dispatch

    def begin(self, dispatch: Dispatch) -> Assessment:
        self.rounds += 1
        self._note()  # in case the last point came too soon for the checkpoint
        assessment = Assessment(self.setting, dispatch.state, self._trails)
        if self._first is None:
            self._first, self.floor = assessment, assessment.base_objective
        self._dispatches[assessment] = dispatch
        return assessment

    def complete(self, assessment: Assessment, priority: Floats) -> bool:
        """Screen what is left, highest priority first, and optimise the worst.

        False if time ran out.
        """
        setting, began = self.setting, clock.now()
        left = waiting = assessment.unscreened
        # With no point yet, time is kept to settle those that are left, so less as they get fewer.
        each_s = _SETTLING_S * len(setting.network.buses) / setting.run.workers * (not self.best)
        while len(left):
            order = left[np.argsort(-priority[left], kind="stable")]
            self._screen(assessment, order, setting.run.deadline - each_s * len(left))
            if len(left := assessment.unscreened) == len(order):
                return False
        if 2 * len(waiting) > len(priority):
            self._pass_s = (clock.now() - began) * len(priority) / len(waiting)
        self.troubles += assessment.worst_limits()[:_TROUBLES]
        self._offer(assessment)
        self.optimise_in_round(assessment, self.objective)
        self._offer(assessment)
        return True

    def probe(self, assessment: Assessment, suspects: Ints, goal: float) -> None:
        """Screen only the `suspects`, and optimise the worst while `goal` is within reach."""
        self._screen(assessment, suspects, self.setting.run.deadline)
        self.optimise_in_round(assessment, goal)

    def optimise_in_round(self, assessment: Assessment, goal: float) -> None:
        """Enough to compare the point with the best; a few only, where it is far behind."""
        most = max(int(_OPTIMISED_BUSES / len(self.setting.network.buses)), _LEAST_OPTIMISED)
        most += len(assessment.entries) // _FLOWS_EACH
        least_gain = max(self.worth_a_solve, _RESOLUTION * self.stake, self.resolution)
        self._optimise(assessment, least_gain, most - int(assessment.is_optimised.sum()) // 2, goal)

    def finish(self) -> None:
        """Use the time that is left on the recourse problems of the best point and its rival."""
        for point in (self.best, self.rival):
            if point is not None and point.objective - point.potential < self.objective:
                for least_gain, exactly in ((self.negligible, False), (self.worth_a_solve, True)):
                    self._optimise(point, least_gain, len(point.penalty), math.inf, exactly)
                    self._offer(point)

    def settle(self, was_stopped: bool) -> None:
        """After an early stop, make the most of what there is, if only part of an assessment."""
        if self.best is None and (assessment := self._first) is not None:
            with self.setting.phases("power flows"):
                assessment.settle(assessment.unscreened)
            self._offer(assessment)
        if self.best is not None and was_stopped:
            before = self.best.recourse_solves
            self.best.accept_spare()
            self.recourse_solves += self.best.recourse_solves - before
        self._note(urgent=was_stopped)

    def keep(self, learnt: Arrays) -> None:
        """Put this in the checkpoint too. A run that is resumed finds it in `learnt`."""
        self.learnt, self._saved = learnt, math.inf
        self._note()

    def _keep_clear(self, plain: Dispatch) -> None:
        setting = self.setting
        if len(setting.network.buses) * len(setting.events) >= clearance.WORTHWHILE:
            most = setting.tol * abs(plain.solution.objective)
            self.always = [clearance.Clearance(setting.network, most)]

    def _screen(self, assessment: Assessment, order: Ints, deadline: float) -> None:
        with self.setting.phases("power flows"):
            assessment.screen(order, deadline, self.progress("power flows"))

    def _optimise(
        self,
        assessment: Assessment,
        least_gain: float,
        most: int,
        goal: float,
        exactly: bool = False,
    ) -> None:
        before = assessment.recourse_solves
        try:
            with self.setting.phases("recourse"):
                assessment.optimise(least_gain, most, goal, self.progress("recourse"), exactly)
        finally:
            self.recourse_solves += assessment.recourse_solves - before

    def _offer(self, assessment: Assessment) -> None:
        if self.best is None or assessment.objective < self.objective:
            self.best, self.best_dispatch = assessment, self._dispatches[assessment]
        self._note()

    def _note(self, urgent: bool = False) -> None:
        if self.objective < (self.history[-1][1] if self.history else math.inf):
            self.history.append((clock.now() - self._began, self.objective))
        if self.objective < self._saved and self.checkpoint.write(self._packed, urgent):
            self._saved = self.objective

    def _packed(self) -> Arrays:
        best = self.best
        assert best is not None
        entries = {k: best.entries[k] for k in np.flatnonzero(best.is_optimised).tolist()}
        saved = Incumbent(best.base, entries, best.objective, self.rounds, self.learnt)
        return saved.pack(self.setting, hard=False)
