"""The search of `--hard`: which contingencies get blocks, and which no dispatch survives."""

import math

import numpy as np

from gridward.ac.model.state import PenaltyTiers
from gridward.arrays import Ints
from gridward.contingency.active_set import LoopEnd
from gridward.nlp.problem import SolverStatus
from gridward.runtime.incumbent import Incumbent
from gridward.runtime.run import Progress
from gridward.studies.scopf.checkpoint import SavedPoint
from gridward.studies.scopf.hard.loop import HardLoop
from gridward.studies.scopf.hard.screen import HardCandidate, HardScreen
from gridward.studies.scopf.master import MasterSolution
from gridward.studies.scopf.schur.blocks import Blocks
from gridward.studies.scopf.schur.terms import BlockTerms
from gridward.studies.scopf.search import ScopfSearch

# The price of a violation, as a multiple of the typical price of power.
_STEEPNESS = 1e3
# The set of blocks may double in each round, from this size.
_FIRST_BLOCKS = 8


class HardSearch:
    """Looks for the cheapest secure dispatch, from the solution `plain` of the plain OPF."""

    def __init__(self, search: ScopfSearch, plain: MasterSolution) -> None:
        """`search` keeps the checkpoint, and the count of iterations and rounds."""
        self._search, self._problem, self._plain = search, search.problem, plain
        self.screen = HardScreen(search)
        # Among the points at which every contingency is secure. Of two that cost the same, the one
        # with multipliers is the better.
        self.incumbent = Incumbent[HardCandidate](
            self._cost, lambda each: (self._cost(each), each.is_resumed), self._save
        )
        self.latest = HardCandidate(plain)
        self.is_optimal = self.hit_round_limit = False
        self.unsurvivable: list[int] = []
        self.conflicting: list[int] = []  # those that violate a limit where the least is violated
        # By contingency: it is secure at some base point or other.
        self._is_survivable = np.zeros(len(search.problem.contingency_set), bool)

    @property
    def undecided(self) -> Ints:
        """Contingencies of which it is not known whether any dispatch survives them."""
        is_known = self._is_survivable.copy()
        is_known[self.unsurvivable] = True
        return np.flatnonzero(~is_known)

    def resume(self, saved: SavedPoint) -> None:
        """The point of a checkpoint stands, if it is secure, until the search finds a cheaper."""
        self._offer(self.screen.of_checkpoint(saved, self._plain))

    def run(self, grow: bool) -> None:
        """With `grow`, a contingency gets a block only once a power flow shows it to need one."""
        every, blocks = np.arange(len(self._problem.contingency_set)), self._no_blocks()
        if grow or not len(every):
            self._offer(self.screen.screen(HardCandidate(self._plain), every))
        waiting = self._next_to_add(blocks) if grow else every
        has_converged = self._plain.solution.status is SolverStatus.OPTIMAL
        while len(waiting):
            blocks.add_cold(waiting)
            rest = np.setdiff1d(every, list(blocks))
            candidate, has_converged = self._solve(blocks, has_all=not len(rest))
            insecure = [] if candidate is None else self.screen.insecure(candidate)
            if candidate is not None:
                self._offer(self.screen.screen(candidate, rest))
            if candidate is None or insecure:
                self.conflicting = insecure if has_converged else []
                self._find_the_unsurvivable(insecure)
                return
            waiting = self._next_to_add(blocks)
        self.is_optimal = has_converged and self.incumbent.best is not None

    def _no_blocks(self) -> Blocks:
        """An empty set of blocks, at the plain OPF's point."""
        typical_price = self._plain.base.model.typical_slope or 1.0
        terms = BlockTerms(
            PenaltyTiers(np.array([math.inf]), np.array([_STEEPNESS * typical_price])),
            typical_price,
            hard=self.screen.is_smooth,
            all_hard=True,
            is_elastic=not self.screen.is_smooth,
            # A power flow must find the limits held too, and may lie just off the active set.
            margin=self._search.options.least_margin if self.screen.needs_n1_states else 0.0,
        )
        return Blocks(self._problem, terms, self._plain)

    def _next_to_add(self, blocks: Blocks) -> Ints:
        has_time = not self._problem.run.budget.is_spent
        return blocks.next_to_add(
            self.screen.insecure(self.latest) if has_time else [], _FIRST_BLOCKS
        )

    def _solve(self, blocks: Blocks, *, has_all: bool) -> tuple[HardCandidate | None, bool]:
        """The point at which the active-set loop ends, and whether it converged there.

        If the blocks are all the contingencies, any secure point on the way can be the answer.
        """
        loop = HardLoop(self._search, self.screen, blocks, self._offer if has_all else None)
        self.hit_round_limit |= loop.run() is LoopEnd.ROUND_LIMIT
        return loop.candidate, loop.has_converged

    def _find_the_unsurvivable(self, first: list[int]) -> None:
        """Try each contingency alone. A dispatch that survives one may clear others for free."""
        run, screen = self._problem.run, self.screen
        for k in dict.fromkeys([*first, *self.undecided.tolist()]):
            if self._is_survivable[k] or run.budget.is_spent:
                continue
            run.report(Progress("outages that no dispatch survives", len(self.unsurvivable)))
            blocks = self._no_blocks()
            blocks.add_cold(np.array([k]))
            blocks.soften()
            found, has_converged = self._solve(blocks, has_all=False)
            if found is not None and not screen.insecure(found) and self._has_valid_base(found):
                self._is_survivable[k] = True
                others = screen.screen(HardCandidate(found.dispatch), self.undecided)
                self._is_survivable[screen.secure(others)] = True
            elif has_converged:
                self.unsurvivable.append(k)

    def _offer(self, candidate: HardCandidate) -> None:
        self.latest = candidate
        if self._has_valid_base(candidate):
            secure = self.screen.secure(candidate)
            self._is_survivable[secure] = True
            if len(secure) == len(self._is_survivable):
                self.incumbent.offer(candidate)

    def _has_valid_base(self, candidate: HardCandidate) -> bool:
        return self._problem.accepts(candidate.dispatch.state, hard=True)

    def _cost(self, candidate: HardCandidate) -> float:
        return self._problem.base_verdict(candidate.dispatch.state).cost

    def _save(self) -> None:
        if (best := self.incumbent.best) is not None:
            no_waivers = np.empty(0, np.int64)
            saved = SavedPoint(
                best.dispatch.state, best.entries, self._search.rounds, {}, no_waivers
            )
            self._search.checkpoint.write(lambda: saved.pack(self._problem), urgent=True)
