"""What the methods share: the master problem, the time limit, and the best verified point."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gridward import clock
from gridward.arrays import Floats, Ints
from gridward.contingency.evaluator import RecourseEffort
from gridward.contingency.problem import ScopfProblem
from gridward.runtime.checkpoint import Arrays, Checkpoint
from gridward.runtime.run import Progress
from gridward.studies.scopf.candidate import Candidate
from gridward.studies.scopf.checkpoint import SavedPoint
from gridward.studies.scopf.go_candidate import GoCandidate, RecourseMemory
from gridward.studies.scopf.master import MasterProblem, MasterSolution, MasterTerm
from gridward.studies.scopf.operator_candidate import OperatorCandidate
from gridward.studies.scopf.options import SearchOptions
from gridward.studies.scopf.trust_region import TrustRegion
from gridward.studies.scopf.waivers import Waivers

# The contingencies whose recourse a round solves may have this many buses between them, or number
# this many. Each takes about as long as so many power flows, so a whole pass can afford more.
_OPTIMISED_BUSES, _LEAST_OPTIMISED, _FLOWS_EACH = 2e5, 40, 60
_SMALL_BUSES = 500
# A round need not tell points apart by less than this share of the cost of security.
_RESOLUTION = 0.003
# From each point, so many of the worst limits are noted for the first cuts.
_NOTED_LIMITS = 60
# With no answer yet, this share of a pass is kept for the contingencies that it does not reach.
_SETTLING = 0.1
# The radius of a trust region that only holds the base case where it is.
_NEAR = 1e-3


class ScopfSearch:
    def __init__(
        self,
        problem: ScopfProblem,
        options: SearchOptions,
        checkpoint: Checkpoint,
        hard: bool = False,
    ) -> None:
        self.problem, self.options, self.checkpoint = problem, options, checkpoint
        self.master = MasterProblem(problem, hard)
        self.waivers, self.recourse = Waivers(problem, options), RecourseMemory()
        self.best: Candidate | None = None  # of those that are complete
        self.fullest: Candidate | None = None  # until then, the one with the most states
        self.resumed: Candidate | None = None  # the point of a checkpoint, which has no prices
        self.floor = -math.inf  # the objective of the plain OPF
        self.holding_cost = math.nan  # that of the dispatch before any waived limit is relieved
        self.rounds = 0
        self.history: list[tuple[float, float]] = []
        self.learnt: Arrays = {}  # what the method keeps in the checkpoint
        self.pass_s = 0.0  # how long it takes to screen every contingency
        self._is_saved = False
        self._began = clock.now()

    @property
    def has_time(self) -> bool:
        return self.problem.run.seconds_left > self.options.passes_in_hand * self.pass_s

    @property
    def negligible(self) -> float:
        """A change of the objective that is not worth any work."""
        return self.problem.tol * abs(self.floor)

    @property
    def worth_a_solve(self) -> float:
        """More than that on a large grid, where a solve is more work."""
        return self.negligible * max(len(self.problem.network.buses) / _SMALL_BUSES, 1.0)

    def security_cost(self, merit: float) -> float:
        """What gains are measured against.

        It is capped at the cost of power, which an incurable outage must not make look negligible.
        """
        return min(merit - self.floor, abs(self.floor))

    def least_progress(self, merit: float) -> float:
        """What some rounds must gain together, unless they have stalled."""
        return max(self.options.stall_share * self.security_cost(merit), 10 * self.negligible)

    def progress(self, stage: str) -> Progress:
        objective = None if self.best is None else self.best.objective
        return Progress(f"round {self.rounds}: {stage}", objective=objective)

    def solve_master(self, terms: Sequence[MasterTerm], gap: float) -> MasterSolution | None:
        """Workers in other processes meanwhile go on with the best point's recourse problems.

        Threads only finish what they have begun: more would keep the GIL from the base case.
        """
        run, best = self.problem.run, self.best
        deadline = run.deadline - self.options.passes_spared * self.pass_s
        run.report(self.progress("base case"))
        is_beside = isinstance(best, GoCandidate) and run.scheduler.is_remote
        # Half of the workers, so that the next point does not have to wait for them.
        beside = max(run.scheduler.size // 2, 1) if is_beside else 0
        self.master.workers = run.scheduler.spare_threads(beside)

        def solve() -> MasterSolution | None:
            return self.master.solve(terms, deadline, gap)

        with self.problem.phases("base case"):
            if isinstance(best, GoCandidate) and beside:
                return best.optimise_beside(solve, beside)
            with run.scheduler.busy("base case"):
                return solve()

    def candidate(self, dispatch: MasterSolution) -> Candidate:
        """The point of a new round."""
        self.rounds += 1
        self.save()  # in case the last point came too soon for the checkpoint
        if self.problem.rules.has_recourse:
            return GoCandidate(self.problem, dispatch, self.recourse)
        return OperatorCandidate(self.problem, dispatch, self.waivers)

    def screen(self, candidate: Candidate, order: Ints, deadline: float | None = None) -> None:
        """Those of these contingencies that are not yet screened, until the deadline."""
        began, order = clock.now(), order[~candidate.is_screened[order]]
        before, fullest = int(candidate.is_screened.sum()), self.fullest
        if self.best is None and (not fullest or before + len(order) >= fullest.is_screened.sum()):
            self.fullest = candidate
        with self.problem.phases("power flows"):
            deadline = self.problem.run.deadline if deadline is None else deadline
            candidate.screen(order, deadline, self.progress("power flows"))
        done, count = int(candidate.is_screened.sum()) - before, len(candidate.is_screened)
        if done and (2 * done > count or not self.pass_s):
            self.pass_s = (clock.now() - began) * count / done

    def complete(
        self, candidate: Candidate, priority: Floats | None = None, resolution: float = 0.0
    ) -> bool:
        """Screen the rest, highest priority first, and offer it as the best. False out of time."""
        order, run = candidate.unscreened, self.problem.run
        if priority is not None:
            order = order[np.argsort(-priority[order], kind="stable")]
        while len(order):
            must_settle = isinstance(candidate, GoCandidate) and self.best is None
            kept = _SETTLING * run.seconds_left * len(order) / len(candidate.is_screened)
            self.screen(
                candidate, order, run.deadline - kept if must_settle and kept < math.inf else None
            )
            order, before = order[~candidate.is_screened[order]], len(order)
            if len(order) == before:
                return False
        self.offer(candidate)
        if isinstance(candidate, GoCandidate) and self.best is not None:
            self.recourse.worst_limits += candidate.worst_limits()[:_NOTED_LIMITS]
            self.refine(candidate, self.best.objective, resolution)
            self.offer(candidate)
        return True

    def refine(self, candidate: Candidate, goal: float, resolution: float) -> None:
        """Solve enough recourse problems to compare the point with `goal`, if there are any."""
        if not isinstance(candidate, GoCandidate):
            return
        most = max(int(_OPTIMISED_BUSES / len(self.problem.network.buses)), _LEAST_OPTIMISED)
        most += len(candidate.entries) // _FLOWS_EACH - int(candidate.is_optimised.sum()) // 2
        security_cost = self.security_cost((self.best or candidate).objective)
        least_gain = max(self.worth_a_solve, _RESOLUTION * security_cost, resolution)
        with self.problem.phases("recourse"):
            candidate.optimise(least_gain, most, goal, self.progress("recourse"))

    def finish(self, effort: RecourseEffort = RecourseEffort.ACTIVE_SETS) -> None:
        """Use the time that is left on the recourse problems of the best point."""
        if not isinstance(best := self.best, GoCandidate):
            return
        for gain, means in (
            (self.negligible, RecourseEffort.LINEAR_STEPS),
            (self.worth_a_solve, effort),
        ):
            with self.problem.phases("recourse"):
                best.optimise(gain, len(best.penalty), math.inf, self.progress("recourse"), means)
            self.offer(best)

    def resume(self, plain: MasterSolution, saved: SavedPoint) -> Candidate:
        """Make the point of a checkpoint the best, however little time there is."""
        self.rounds, self.learnt = saved.rounds - 1, saved.learnt
        self.waivers.reset(saved.waived)
        # A solution next to the point, from which later solves can start.
        near = self.solve_master([TrustRegion(self.problem.network, saved.base, _NEAR)], 0.0)
        candidate = self.candidate(replace(near or plain, state=saved.base))
        self.screen(candidate, candidate.unscreened, math.inf)
        if isinstance(candidate, GoCandidate):
            candidate.restore(saved.entries)
        self.best = self.resumed = candidate
        self._is_saved = True
        self.offer(candidate)
        return candidate

    def offer(self, candidate: Candidate, regardless: bool = False) -> None:
        """Keep a complete candidate if it is better than the best."""
        if self.best is None or regardless or candidate.rank < self.best.rank:
            self.best, self.fullest = candidate, None
        if not self.history or self.history[-1][1] != self.best.objective:
            self._is_saved &= not self.history
            self.history.append((clock.now() - self._began, self.best.objective))
        self.save()

    def keep(self, learnt: Arrays) -> None:
        """Put this in the checkpoint too. A run that is resumed finds it in `learnt`."""
        self.learnt, self._is_saved = learnt, False
        self.save()

    def save(self, urgent: bool = False) -> None:
        if self.best is not None and not self._is_saved:
            self._is_saved = self.checkpoint.write(self._packed, urgent)

    def _packed(self) -> Arrays:
        best, entries = self.best, {}
        assert best is not None
        if isinstance(best, GoCandidate):
            entries = {k: best.entries[k] for k in np.flatnonzero(best.is_optimised).tolist()}
        saved = SavedPoint(best.base, entries, self.rounds, self.learnt, self.waivers.keys)
        return saved.pack(self.problem, hard=False)
