"""`scuc --method auto`: Benders decomposition, with starts that suit each kind of master.

A candidate first meets only the active contingencies, and is screened against the others later.
Before the main loop,

- a compact master gets its cuts from two relaxations, first the LP and then integral slow units,
  whose best solution is completed with fast units to a first incumbent;
- a full master gets a first incumbent by rounding its LP relaxation.
"""

import math
from collections.abc import Mapping, Sequence
from functools import partial

from gridward.ac.distribution_factors import INTACT
from gridward.runtime.budget import TimeBudget
from gridward.runtime.incumbent import Incumbent
from gridward.studies.scuc.evaluator import CommitmentEvaluator, EvaluatedCommitment
from gridward.studies.scuc.master import CandidateCommitment, CommitmentMaster
from gridward.twostage.benders import BendersLoop, MasterOutcome
from gridward.twostage.highs import Option
from gridward.twostage.problem import relative_gap

LEAST_GAP = 1e-7  # below this the LPs' tolerances decide
_ROUGH_GAP = 0.02  # while a master's candidates are further off than this, it is solved loosely
_IN_OUT_STEP = 0.3  # of the way from the core point to the master's solution


class _CommitmentSubproblems:
    """The scenarios and some of their contingencies, as `BendersSubproblems`."""

    needs_screening = True

    def __init__(self, evaluator: CommitmentEvaluator, outages: Sequence[int]) -> None:
        self._evaluator, self._outages, self.pool = evaluator, outages, evaluator.pool

    def key(self, candidate: CandidateCommitment) -> bytes:
        return b"".join(commitment.tobytes() for commitment in candidate.values())

    def evaluate(
        self, candidate: CandidateCommitment, room: float, budget: TimeBudget
    ) -> EvaluatedCommitment | None:
        # One LP turns a full master's candidate into a schedule, which is worth running late for.
        if not self._evaluator.models.uses_optimality_cuts:
            budget = TimeBudget()
        return self._evaluator.evaluate(candidate, self._outages, budget, room)

    def screen(
        self, solution: EvaluatedCommitment, budget: TimeBudget
    ) -> EvaluatedCommitment | None:
        return self._evaluator.screen(solution, self._outages, budget)


class CommitmentSearch:
    """The search for the cheapest schedule that is secure after each of the lines in `outages`."""

    def __init__(
        self, evaluator: CommitmentEvaluator, outages: Sequence[int], budget: TimeBudget
    ) -> None:
        self._evaluator, self.outages, self._budget = evaluator, outages, budget
        self.incumbent = Incumbent[EvaluatedCommitment](lambda evaluated: evaluated.objective)
        self._loop = BendersLoop(
            _CommitmentSubproblems(evaluator, outages), self.incumbent, budget, evaluator.scheduler
        )

    @property
    def iterations(self) -> int:
        return self._loop.iterations

    def find_feasible(self, likely: EvaluatedCommitment | None = None) -> None:
        """Find a schedule at any cost, or prove that there is none. `likely` is screened first."""
        self._loop.pending = likely
        self._loop.run(
            lambda options: self._master().most_units_on(self._budget, options), math.inf
        )

    def optimise(self, gap: float) -> None:
        """Close the relative gap to `gap`, or go on until time is up."""
        gap = max(gap, LEAST_GAP)
        if self._evaluator.models.uses_optimality_cuts:
            relaxed_gap = min(gap, _ROUGH_GAP) / 4
            self._cut_lp_relaxation(relaxed_gap)
            self._commit_slow_units(relaxed_gap)
            self._loop.run(partial(self._solve_compact_master, gap), gap)
        else:
            self._round_relaxation(gap)
            self._loop.run(partial(self._solve_full_master, gap), gap)
        self._loop.screen_pending(TimeBudget())

    def offer(self, candidate: CandidateCommitment) -> bool:
        """Evaluate a commitment from elsewhere in full, whatever the time. Say if it is secure."""
        evaluator, unlimited = self._evaluator, TimeBudget()
        evaluated = evaluator.evaluate(candidate, self.outages, unlimited)
        screened = evaluated and evaluator.screen(evaluated, self.outages, unlimited)
        if screened is not None:
            self.incumbent.offer(screened)
        return screened is not None

    def _master(self) -> CommitmentMaster:
        return CommitmentMaster(self._evaluator.models, self._evaluator.pool, set(self.outages))

    def _cut_lp_relaxation(self, gap: float) -> None:
        """Benders on the LP relaxation, with in-out stabilisation.

        Each point evaluated lies between the master's solution and the best point so far. Its LPs
        then need few pivots, and its cuts are those that matter near the optimum.
        """
        evaluator, budget = self._evaluator, self._budget
        core, least, step = evaluator.core_point(self.outages, budget), math.inf, 0.0

        def evaluate(candidate: CandidateCommitment) -> EvaluatedCommitment | None:
            nonlocal core, least, step
            point = candidate[0, INTACT]
            if core is not None:
                point = core + step * (point - core)
            step = _IN_OUT_STEP
            evaluated = evaluator.evaluate_relaxed(point, self.outages, budget)
            if evaluated is not None and evaluated.objective < least:
                core, least = evaluated.candidate[0, INTACT], evaluated.objective
            elif least == math.inf:
                core = point
            return evaluated

        self._loop.run_relaxed(lambda: self._master().relax(budget), evaluate, gap)

    def _commit_slow_units(self, gap: float) -> None:
        """Benders with integral slow units and relaxed fast ones, and a schedule from its best."""
        evaluator, budget = self._evaluator, self._budget
        best = self._loop.run_relaxed(
            lambda: self._master().first_stage(gap / 2, budget),
            lambda found: evaluator.evaluate_relaxed(found[0, INTACT], self.outages, budget),
            gap,
        )
        if best is not None and (candidate := evaluator.with_fast_units(best, gap, budget)):
            self._loop.evaluate(candidate)

    def _round_relaxation(self, gap: float) -> None:
        loop, scheduler = self._loop, self._evaluator.scheduler
        with scheduler.busy("relaxation"):
            relaxed = self._master().relax(self._budget)
        self.incumbent.raise_bound(relaxed.bound)
        for reach in (1, self._evaluator.models.instance.steps):
            if not relaxed.candidates or not loop.is_open(gap):
                return
            with scheduler.busy("rounding"):
                rounded = self._master().round_relaxation(
                    relaxed.candidates[0], reach, gap / 4, self._budget
                )
            loop.evaluate_all(rounded.candidates, gap)
            loop.forget_candidates()

    def _solve_compact_master(
        self, gap: float, options: Mapping[str, Option]
    ) -> MasterOutcome[CandidateCommitment]:
        """Look only for commitments that beat the best by the gap. If none does, it is closed."""
        upper = self._loop.objective
        gap = 0.99 * gap  # a margin, so that rounding errors cannot leave it just above the target
        cutoff = upper - gap * max(abs(upper), 1.0) if upper < math.inf else upper
        own_gap = max(gap / 2, min(relative_gap(upper, self.incumbent.bound), _ROUGH_GAP) / 4)
        return self._master().below_cutoff(cutoff, own_gap, self._budget, options)

    def _solve_full_master(
        self, gap: float, options: Mapping[str, Option]
    ) -> MasterOutcome[CandidateCommitment]:
        known = self._loop.pending or self.incumbent.best
        start = {(s, INTACT): z for s, z in enumerate(known.points if known else ())}
        on_bound = self.incumbent.raise_bound
        return self._master().optimum(start, 0.99 * gap, self._budget, on_bound, options)
