"""Explicit blocks as a recourse model: some contingencies enter the master problem exactly.

Each round of the search is one round of the active-set loop. Between a solve and its revision the
search judges the new base point by power flows, which shows the contingencies that need a block.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gridward.arrays import Ints
from gridward.contingency.evaluator import HARMLESS
from gridward.contingency.model import LimitPrices
from gridward.parallel.scheduler import chunks
from gridward.studies.scopf.candidate import Candidate
from gridward.studies.scopf.go_candidate import GoCandidate
from gridward.studies.scopf.loop import RecourseModel
from gridward.studies.scopf.master import MasterSolution
from gridward.studies.scopf.operator_candidate import OperatorCandidate
from gridward.studies.scopf.schur.blocks import Blocks, JointSolution
from gridward.studies.scopf.schur.loop import STALLED, JointLoop
from gridward.studies.scopf.schur.terms import BlockTerms
from gridward.studies.scopf.search import ScopfSearch
from gridward.studies.scopf.trust_region import TrustRegion

# The set of blocks may double in each round, from this size.
_FIRST_BLOCKS = 16
# Rounds that may pass without a better point while the blocks are not yet exact.
_PATIENCE = 6
# While the blocks are off by this share of the objective, a solve only shows the next active sets.
# It may then end after so many iterations, with its rows off by as much per unit.
_ROUGH, _ROUGH_ITERATIONS = 1e-2, 100
# Post-contingency states are regenerated this many at a time, which bounds their memory.
_STATES_AT_ONCE = 64


class ExplicitBlocks(RecourseModel):
    """The contingencies `first` get a block at once, and any other when it proves to be costly.

    `is_near` says that the first centre is already near the optimum, so that blocks start warm.
    """

    def __init__(self, search: ScopfSearch, first: Ints, *, is_near: bool) -> None:
        super().__init__(search)
        self._first, self._is_near = first, is_near
        self._loop: _PricedBlocksLoop | None = None
        self._solution: JointSolution | None = None  # of the latest solve, until it is learnt from
        self._latest: Candidate | None = None  # the trial of the latest solve
        self._plain_version = -1  # that of the waivers when the plain OPF was last solved
        self._is_done = False

    def update(self, trial: Candidate, centre: Candidate) -> None:
        solution, self._solution = self._solution, None
        if (loop := self._loop) is None:
            loop = self._loop = _PricedBlocksLoop(self.search, centre, is_near=self._is_near)
            loop.add(self._first, centre)
        loop.trial, loop.centre = trial, centre
        if solution is not None:
            self._latest, self._is_done = trial, not loop.revise(solution)
            return
        # At the start, and after a change of the waivers.
        loop.reprice()
        self._is_done = not len(loop.blocks) and self.search.has_time and self._is_plain(centre)

    def has_converged(self, centre: Candidate, gains: Sequence[float]) -> bool:
        return self._is_done and not (self._loop is not None and self._loop.has_failed)

    def solve(self, region: TrustRegion) -> MasterSolution | None:
        loop, search = self._loop, self.search
        assert loop is not None
        if loop.has_failed:
            return None
        if not len(loop.blocks):
            self._plain_version = search.waivers.version
            return search.solve_master([], 0.0)
        self._solution = solution = loop.next_solution()
        if solution is None or not self.problem.accepts(solution.base, hard=search.master.is_hard):
            return None
        return solution.dispatch

    def evaluate(self, trial: Candidate, resolution: float) -> bool:
        if isinstance(trial, GoCandidate) and (solution := self._solution) is not None:
            self.search.screen(trial, np.array(list(solution.blocks), np.int64))
            for k, state in solution.states.items():
                trial.adopt(k, state, solution.blocks[k].verdict)
        return self.search.complete(trial)

    def priced(self, centre: Candidate) -> MasterSolution | None:
        """The centre with the latest solve's multipliers, if that solve was as good.

        The centre's own may be from before a limit was waived, and still have that limit's price.
        """
        latest = self._latest
        if latest is None or abs(latest.objective - centre.objective) > STALLED * centre.objective:
            return None
        return replace(latest.dispatch, state=centre.base)

    def _is_plain(self, centre: Candidate) -> bool:
        """Whether the plain OPF, which is the problem with no blocks, has been tried."""
        search = self.search
        is_tried = self._plain_version == search.waivers.version
        return is_tried or centre.base_objective <= search.floor + search.negligible


class _PricedBlocksLoop(JointLoop):
    """The active-set loop for blocks whose violations have their true prices.

    Before each revision the caller sets `trial`, which is the solution's base point as power flows
    judge it, and `centre`, the best such point.
    """

    def __init__(self, search: ScopfSearch, centre: Candidate, *, is_near: bool) -> None:
        problem, master = search.problem, search.master
        terms = BlockTerms(
            problem.contingency_tiers,
            centre.dispatch.base.model.typical_slope or 1.0,
            base_tiers=master.tiers,
            base_waived=master.waived,
            margin=0.0 if problem.rules.has_recourse else search.options.least_margin,
        )
        blocks = Blocks(problem, terms, centre.dispatch, self._prices)
        super().__init__(search, blocks, may_restart=not is_near)
        self.trial = self.centre = centre
        self.has_failed = False  # it has settled at a solve that did not converge
        self._is_near = is_near
        self._is_rough = not is_near and problem.rules.has_recourse
        self._fallback = centre if is_near else None  # to go back to, if the blocks stray from it
        self._last_merit = math.inf  # that of the centre after the last round
        self._idle_rounds = 0

    def add(self, indices: Ints, known: Candidate) -> None:
        """Give these contingencies blocks; warm ones start from their states at `known`."""
        if self._is_near:
            self._add_warm(indices, known)
        else:
            self.blocks.add_cold(indices)

    def reprice(self) -> None:
        """Begin anew at the centre, with the waivers as they now are."""
        self.blocks.reprice(without=self.search.waivers.given_up)
        self.add(self._costliest(self.centre), self.centre)
        self._last_merit, self._idle_rounds = math.inf, 0

    def solve(self) -> JointSolution | None:
        if self._is_rough:
            solution = self.solve_blocks(_ROUGH_ITERATIONS, _ROUGH)
        else:
            solution = self.solve_blocks()
        return solution if solution is not None and solution.is_usable else None

    def recover(self) -> bool:
        if not self.search.has_time:
            return False
        was_rough, self._is_rough = self._is_rough, False
        return was_rough or super().recover()

    def keep(self, solution: JointSolution) -> bool:
        """The search itself keeps the best point."""
        return self.centre.merit() < self._last_merit - self._least_gain

    def switch(self, solution: JointSolution, has_gained: bool) -> bool:
        promises_gain = solution.objective < self._last_merit - self._least_gain
        return self.blocks.switch(solution, exploring=has_gained or promises_gain)

    def widen(self, solution: JointSolution, has_gained: bool) -> bool:
        """It adds blocks as well as limits, and gives some the active sets of their power flows."""
        trial, centre, merit = self.trial, self.centre, self.centre.merit()
        was_incomplete, has_left = self.blocks.widen(solution), solution.has_left_active_sets
        promised, was_rough = merit - solution.objective, self._is_rough
        self._is_rough &= has_left and promised > _ROUGH * abs(solution.objective)
        misled = self._on_wrong_active_set(solution, has_left or was_incomplete)
        self._add_warm(misled, trial)
        new = self._costliest(trial)
        self.add(new, trial)
        self._idle_rounds = 0 if has_gained or len(new) else self._idle_rounds + 1
        self._last_merit = merit
        if len(new) or (has_gained and len(misled)) or (was_rough and not solution.has_converged):
            return True
        # A power flow may find a violation that is worth little, but must go.
        is_insecure = isinstance(centre, OperatorCandidate) and len(centre.held) > 0
        is_inexact = was_incomplete or has_left or (is_insecure and len(misled) > 0)
        may_gain = was_incomplete or is_insecure or promised > self._least_gain
        return is_inexact and may_gain and self._idle_rounds < _PATIENCE

    def retry(self, solution: JointSolution) -> bool:
        """Go back once, if low elastic penalties led from a good start to a worse optimum."""
        centre = self.centre
        if centre is self._fallback and solution.objective > centre.merit() + self._least_gain:
            self.blocks.go_back(centre.dispatch)
            self._add_warm(np.array(list(self.blocks), np.int64), centre)
            self._fallback, self._idle_rounds = None, 0
            return True
        self.has_failed = not solution.has_converged
        return False

    @property
    def _least_gain(self) -> float:
        return STALLED * abs(self.centre.objective)

    def _prices(self, k: int) -> LimitPrices | None:
        centre = self.centre
        return centre.limit_prices(k) if isinstance(centre, OperatorCandidate) else None

    def _on_wrong_active_set(self, solution: JointSolution, is_moving: bool) -> Ints:
        """The blocks whose states disagree with those that the trial has found.

        Under the competition's rules, the trial's state is cheaper. Under the operator's, it
        violates a limit though the block's does not, and the blocks have otherwise settled.
        """
        penalty, verdicts = self.trial.penalty, solution.verdicts.items()
        if isinstance(self.trial, GoCandidate):
            wrong = [k for k, v in verdicts if penalty[k] < 0.99 * v.penalty - HARMLESS]
        else:
            wrong = [k for k, v in verdicts if penalty[k] and not (is_moving or len(v.violations))]
        return np.array(wrong, np.int64)

    def _add_warm(self, indices: Ints, known: Candidate) -> None:
        for some in chunks(indices, _STATES_AT_ONCE):
            if not self.problem.run.budget.is_spent:
                for k, (state, delta) in zip(some.tolist(), known.states(some), strict=True):
                    self.blocks.add_warm(k, state, delta)

    def _costliest(self, candidate: Candidate) -> Ints:
        """The next contingencies to get a block."""
        penalty = candidate.penalty
        order = np.argsort(-penalty, kind="stable")
        return self.blocks.next_to_add(order[penalty[order] > HARMLESS].tolist(), _FIRST_BLOCKS)
