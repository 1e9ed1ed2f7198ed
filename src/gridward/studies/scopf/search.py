"""What all methods of `scopf` share: the master problem, the incumbent and the checkpoint."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gridward import clock
from gridward.arrays import Floats, Ints
from gridward.contingency.evaluator import RecourseEffort
from gridward.contingency.problem import ScopfProblem
from gridward.runtime.budget import TimeBudget
from gridward.runtime.checkpoint import Arrays, Checkpoint
from gridward.runtime.incumbent import Incumbent
from gridward.runtime.run import Progress
from gridward.studies.scopf.candidate import Candidate
from gridward.studies.scopf.checkpoint import SavedPoint
from gridward.studies.scopf.go_candidate import GoCandidate, RecourseMemory
from gridward.studies.scopf.master import MasterProblem, MasterSolution, MasterTerm
from gridward.studies.scopf.operator_candidate import OperatorCandidate
from gridward.studies.scopf.options import SearchOptions
from gridward.studies.scopf.trust_region import TrustRegion
from gridward.studies.scopf.waivers import Waivers

# Under the competition's rules, a round solves the recourse problems of contingencies that have
# this many buses between them, but of at least this many contingencies.
_OPTIMISED_BUSES, _LEAST_OPTIMISED = 2e5, 40
# A recourse problem takes about as long as this many power flows. A pass over a long list may
# therefore solve more of them without slowing much.
_FLOWS_PER_RECOURSE = 60
# On grids above this size a solve is more work, and must promise more in proportion.
_SMALL_BUSES = 500
# A round need not tell points apart by less than this share of the cost of security.
_RESOLUTION = 0.003
# From each point, so many of the worst limits are noted for the first cuts.
_NOTED_LIMITS = 60
# The competition's rules need a state for every contingency. While there is no incumbent, this
# share of the time is kept to give one to those that the first pass does not reach.
_FALLBACK_SHARE = 0.1
# The radius of a trust region that only holds the base case where it is.
_HOLDING_RADIUS = 1e-3


class ScopfSearch:
    """The state of one `scopf` run, which the loop and the recourse models work on.

    It solves the master problem, screens the contingencies of its solutions, and keeps the best
    point that has been screened for all of them. A *pass* is one such screening of every
    contingency.
    """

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
        self.incumbent = Incumbent[Candidate](
            objective=lambda point: point.objective,
            rank=lambda point: point.rank,
            on_change=self._save_anew,
        )
        # Until there is an incumbent, the point with the most contingencies screened.
        self.most_screened: Candidate | None = None
        self.resumed: Candidate | None = None  # the point of a checkpoint, which has no prices
        self.floor = -math.inf  # the objective of the plain OPF
        self.holding_cost = math.nan  # that of the dispatch before any waived limit is relieved
        self.rounds = 0
        self.learnt: Arrays = {}  # what the method keeps in the checkpoint
        self.pass_s = 0.0  # how long it takes to screen every contingency
        self._is_saved = False

    @property
    def best(self) -> Candidate | None:
        """The incumbent: the best point that has been screened for every contingency."""
        return self.incumbent.best

    @property
    def history(self) -> list[tuple[float, float]]:
        """The incumbent's objective each time that it changed, with the seconds until then."""
        return [(entry.seconds, entry.objective) for entry in self.incumbent.history]

    @property
    def has_time(self) -> bool:
        """Whether another round, and the pass that must confirm it, fit into the time limit."""
        return self.problem.run.budget.seconds_left > self.options.passes_in_hand * self.pass_s

    @property
    def negligible(self) -> float:
        """A change of the objective that is not worth any work."""
        return self.problem.tol * abs(self.floor)

    @property
    def worth_a_solve(self) -> float:
        """The least gain that pays for one more optimisation. It grows with the grid."""
        return self.negligible * max(len(self.problem.network.buses) / _SMALL_BUSES, 1.0)

    def security_cost(self, merit: float) -> float:
        """What a point of this merit costs above the plain OPF. Gains are measured against that.

        It is capped at the plain OPF's cost. Otherwise the penalty of one incurable outage would
        make every real gain look negligible.
        """
        return min(merit - self.floor, abs(self.floor))

    def least_progress(self, merit: float) -> float:
        """The gain, over several rounds together, below which the search has stalled."""
        return max(self.options.stall_share * self.security_cost(merit), 10 * self.negligible)

    def progress(self, stage: str) -> Progress:
        """A progress report for this stage of the present round."""
        objective = None if self.best is None else self.best.objective
        return Progress(f"round {self.rounds}: {stage}", objective=objective)

    def solve_master(self, terms: Sequence[MasterTerm], gap: float) -> MasterSolution | None:
        """Solve the base case with these terms; see `MasterProblem.solve`.

        Meanwhile, workers in other processes go on with the incumbent's recourse problems. Threads
        do not, since they would compete with this solve for the GIL.
        """
        run, best = self.problem.run, self.best
        budget = run.budget.reserving(self.options.passes_spared * self.pass_s)
        run.report(self.progress("base case"))
        is_beside = isinstance(best, GoCandidate) and run.scheduler.is_remote
        # Half of the workers, so that the next point does not have to wait for them.
        beside = max(run.scheduler.size // 2, 1) if is_beside else 0
        self.master.workers = run.scheduler.spare_threads(beside)

        def solve() -> MasterSolution | None:
            return self.master.solve(terms, budget, gap)

        with self.problem.phases("base case"):
            if isinstance(best, GoCandidate) and beside:
                return best.optimise_beside(solve, beside)
            with run.scheduler.busy("base case"):
                return solve()

    def candidate(self, dispatch: MasterSolution) -> Candidate:
        """Begin a new round at this solution of the master problem."""
        self.rounds += 1
        self.save()  # the last write may have been skipped for following another too soon
        if self.problem.rules.has_recourse:
            return GoCandidate(self.problem, dispatch, self.recourse)
        return OperatorCandidate(self.problem, dispatch, self.waivers)

    def screen(self, candidate: Candidate, order: Ints, budget: TimeBudget | None = None) -> None:
        """Screen those of these contingencies that are not yet, within `budget` or the run's."""
        began, order = clock.now(), order[~candidate.is_screened[order]]
        before, most_screened = int(candidate.is_screened.sum()), self.most_screened
        if self.best is None and (
            not most_screened or before + len(order) >= most_screened.is_screened.sum()
        ):
            self.most_screened = candidate
        with self.problem.phases("power flows"):
            candidate.screen(order, budget or self.problem.run.budget, self.progress("power flows"))
        done, count = int(candidate.is_screened.sum()) - before, len(candidate.is_screened)
        if done and (2 * done > count or not self.pass_s):
            self.pass_s = (clock.now() - began) * count / done

    def complete(
        self, candidate: Candidate, priority: Floats | None = None, resolution: float = 0.0
    ) -> bool:
        """Screen the remaining contingencies, highest priority first, and offer the point.

        Returns False if the time ran out first. `resolution` is as for `refine`.
        """
        order, run = candidate.unscreened, self.problem.run
        if priority is not None:
            order = order[np.argsort(-priority[order], kind="stable")]
        while len(order):
            budget = run.budget
            if isinstance(candidate, GoCandidate) and self.best is None:
                budget = budget.share(1 - _FALLBACK_SHARE * len(order) / len(candidate.is_screened))
            self.screen(candidate, order, budget)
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
        """Solve enough recourse problems to tell whether the point beats the objective `goal`.

        Gains below `resolution`, in $/h, are not sought. The operator's rules have no such
        problems.
        """
        if not isinstance(candidate, GoCandidate):
            return
        most = max(int(_OPTIMISED_BUSES / len(self.problem.network.buses)), _LEAST_OPTIMISED)
        most += (
            len(candidate.entries) // _FLOWS_PER_RECOURSE - int(candidate.is_optimised.sum()) // 2
        )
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
        near = self.solve_master(
            [TrustRegion(self.problem.network, saved.base, _HOLDING_RADIUS)], 0.0
        )
        candidate = self.candidate(replace(near or plain, state=saved.base))
        self.screen(candidate, candidate.unscreened, TimeBudget())
        if isinstance(candidate, GoCandidate):
            candidate.restore(saved.entries)
        self.resumed = candidate
        self.offer(candidate)
        return candidate

    def offer(self, candidate: Candidate, regardless: bool = False) -> None:
        """Make a complete candidate the incumbent if it ranks better, or `regardless` of that."""
        if regardless:
            self.incumbent.replace(candidate)
        else:
            self.incumbent.offer(candidate)
        self.most_screened = None
        self.save()

    def keep(self, learnt: Arrays) -> None:
        """Put this in the checkpoint too. A run that is resumed finds it in `learnt`."""
        self.learnt = learnt
        self._save_anew()

    def save(self, urgent: bool = False) -> None:
        """Write the checkpoint if it is out of date; see `Checkpoint.write`."""
        if self.best is not None and not self._is_saved:
            self._is_saved = self.checkpoint.write(self._packed, urgent)

    def _save_anew(self) -> None:
        self._is_saved = False
        self.save()

    def _packed(self) -> Arrays:
        best, entries = self.best, {}
        assert best is not None
        if isinstance(best, GoCandidate):
            entries = {k: best.entries[k] for k in np.flatnonzero(best.is_optimised).tolist()}
        saved = SavedPoint(best.base, entries, self.rounds, self.learnt, self.waivers.keys)
        return saved.pack(self.problem)
