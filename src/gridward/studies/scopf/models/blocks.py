"""Explicit blocks as a recourse model: some contingencies enter the master problem exactly."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gridward.ac.model.coupled_state import LimitPrices
from gridward.arrays import Ints
from gridward.contingency.block import BlockTerms
from gridward.contingency.evaluator import HARMLESS
from gridward.parallel.scheduler import chunks
from gridward.studies.scopf.candidate import Candidate
from gridward.studies.scopf.go_candidate import GoCandidate
from gridward.studies.scopf.loop import RecourseModel
from gridward.studies.scopf.master import MasterSolution
from gridward.studies.scopf.operator_candidate import OperatorCandidate
from gridward.studies.scopf.schur.blocks import STALLED, Blocks, Outcome
from gridward.studies.scopf.search import ScopfSearch
from gridward.studies.scopf.trust_region import TrustRegion

# The set of blocks may double in each round, from this size.
_FIRST_BLOCKS = 16
# Rounds that may pass without a better point while the blocks are not yet exact.
_PATIENCE = 6
# While the blocks are off by this share of the objective, a solve only shows the next active sets.
# It may then end after so many iterations, with its rows off by as much per unit.
_ROUGH, _ROUGH_ITERATIONS = 1e-2, 100


class ExplicitBlocks(RecourseModel):
    """Those of `first` get a block at once, and any other when it turns out to be costly.

    `is_near` says that the first centre is already good; see `Blocks.enter_afar`.
    """

    def __init__(self, search: ScopfSearch, first: Ints, *, is_near: bool) -> None:
        super().__init__(search)
        self._first, self._is_near = first, is_near
        self._blocks: Blocks | None = None
        self._outcome: Outcome | None = None  # of the latest solve, until it is learnt from
        self._centre: Candidate | None = None
        self._latest: Candidate | None = None  # the trial of the latest solve
        self._fallback: Candidate | None = None  # to go back to, if the blocks stray from it
        self._before, self._idle, self._plain_version = math.inf, 0, -1
        self._is_done = self._has_failed = False
        self._may_restart = not is_near
        self._is_rough = not is_near and self.problem.rules.has_recourse

    def update(self, trial: Candidate, centre: Candidate) -> None:
        self._centre, outcome, self._outcome = centre, self._outcome, None
        self._latest = trial if outcome is not None else self._latest
        if self._blocks is None:
            self._blocks = Blocks(self.problem, self._terms(centre), centre.dispatch, self._prices)
            self._fallback = centre if self._is_near else None
            self._admit(self._first, centre)
        if outcome is not None:
            self._is_done = self._revise(outcome, trial, centre)
            return
        # At the start, and after a change of the waivers.
        self._blocks.reprice(without=self.search.waivers.given_up)
        self._admit(self._worst(centre), centre)
        self._before, self._idle = math.inf, 0
        self._is_done = not len(self._blocks) and self.search.has_time and self._is_plain(centre)

    def has_converged(self, centre: Candidate, gains: Sequence[float]) -> bool:
        return self._is_done and not self._has_failed

    def solve(self, region: TrustRegion) -> MasterSolution | None:
        blocks, master = self._blocks, self.search.master
        assert blocks is not None
        if self._has_failed:
            return None
        if not len(blocks):
            self._plain_version = self.search.waivers.version
            return self.search.solve_master([], 0.0)
        while True:
            before = blocks.iterations
            outcome = blocks.solve(_ROUGH_ITERATIONS, _ROUGH) if self._is_rough else blocks.solve()
            master.iterations += blocks.iterations - before
            if outcome is not None and outcome.is_usable:
                break
            if self._is_rough and self.search.has_time:
                self._is_rough = False
                continue
            if not (self._may_restart and self.search.has_time):
                return None
            blocks.restart(np.array(list(blocks)))
            self._may_restart = False
        self._outcome = outcome
        return outcome.dispatch if self.problem.accepts(outcome.base, hard=master.is_hard) else None

    def evaluate(self, trial: Candidate, resolution: float) -> bool:
        if isinstance(trial, GoCandidate) and (outcome := self._outcome) is not None:
            self.search.screen(trial, np.array(list(outcome.states), np.int64))
            for k, verdict in outcome.verdicts.items():
                trial.adopt(k, outcome.states[k], verdict)
        return self.search.complete(trial)

    def priced(self, centre: Candidate) -> MasterSolution | None:
        """A point that was found before a limit was waived has that limit's price in its own."""
        latest = self._latest
        if latest is None or abs(latest.objective - centre.objective) > STALLED * centre.objective:
            return None
        return replace(latest.dispatch, state=centre.base)

    def _is_plain(self, centre: Candidate) -> bool:
        """Whether the plain OPF, which is all that no blocks can offer, has been tried."""
        search = self.search
        is_tried = self._plain_version == search.waivers.version
        return is_tried or centre.base_objective <= search.floor + search.negligible

    def _terms(self, centre: Candidate) -> BlockTerms:
        problem, master = self.problem, self.search.master
        return BlockTerms(
            problem.contingency_tiers,
            centre.dispatch.base.model.typical_slope or 1.0,
            base_tiers=master.tiers,
            base_waived=master.waived,
            margin=0.0 if problem.rules.has_recourse else self.options.least_margin,
        )

    def _prices(self, k: int) -> LimitPrices | None:
        centre = self._centre
        return centre.limit_prices(k) if isinstance(centre, OperatorCandidate) else None

    def _revise(self, outcome: Outcome, trial: Candidate, centre: Candidate) -> bool:
        """Move the blocks to better active sets, and let in what is missing. True if none was."""
        blocks, merit, modelled = self._blocks, centre.merit(), outcome.dispatch.solution.objective
        assert blocks is not None
        enough = STALLED * abs(centre.objective)
        has_gained = merit < self._before - enough
        has_left, has_moved = blocks.switch(
            exploring=has_gained or modelled < self._before - enough
        )
        is_wanting, was_rough = blocks.widen(), self._is_rough
        self._is_rough &= has_left and merit - modelled > _ROUGH * abs(modelled)
        misled = self._misled(outcome, trial, has_left or is_wanting)
        self._enter(misled, trial)
        new = self._worst(trial)
        self._admit(new, trial)
        self._idle, self._before = 0 if has_gained or len(new) else self._idle + 1, merit
        # A power flow may find a violation that is worth little, but must go.
        is_insecure = isinstance(centre, OperatorCandidate) and len(centre.held) > 0
        is_inexact = is_wanting or has_left or (is_insecure and len(misled) > 0)
        may_gain = is_wanting or is_insecure or merit - modelled > enough
        if was_rough and not outcome.has_converged:
            return False
        if len(new) or (is_inexact and may_gain and self._idle < _PATIENCE):
            return False
        if has_gained and (has_moved or len(misled)):
            return False
        # Low elastic penalties can lead from a good point to a worse local optimum.
        if centre is self._fallback and modelled > merit + enough:
            blocks.go_back(centre.dispatch)
            self._enter(np.array(list(blocks), np.int64), centre)
            self._fallback, self._idle = None, 0
            return False
        self._has_failed = not outcome.has_converged
        return True

    def _misled(self, outcome: Outcome, trial: Candidate, is_moving: bool) -> Ints:
        """The blocks whose active set is not that of the state which the trial has found."""
        penalty, verdicts = trial.penalty, outcome.verdicts.items()
        if isinstance(trial, GoCandidate):
            misled = [k for k, v in verdicts if penalty[k] < 0.99 * v.penalty - HARMLESS]
        else:
            misled = [k for k, v in verdicts if penalty[k] and not (is_moving or len(v.violations))]
        return np.array(misled, np.int64)

    def _admit(self, indices: Ints, known: Candidate) -> None:
        assert self._blocks is not None
        if self._is_near:
            self._enter(indices, known)
        else:
            self._blocks.enter_afar(indices)

    def _enter(self, indices: Ints, known: Candidate) -> None:
        assert self._blocks is not None
        for some in chunks(indices, 64):
            if self.problem.run.seconds_left > 0:
                for k, (state, delta) in zip(some.tolist(), known.states(some), strict=True):
                    self._blocks.enter(k, state, delta)

    def _worst(self, candidate: Candidate) -> Ints:
        blocks, penalty = self._blocks, candidate.penalty
        assert blocks is not None
        order = np.argsort(-penalty, kind="stable").tolist()
        costly = [k for k in order if penalty[k] > HARMLESS and k not in blocks]
        return np.array(costly[: max(_FIRST_BLOCKS, len(blocks))], np.int64)
