"""The active-set loop for one set of blocks whose limits are all to be held."""

import math
from collections.abc import Callable

import numpy as np

from gridward.arrays import Ints
from gridward.studies.scopf.hard.screen import HardCandidate, HardScreen
from gridward.studies.scopf.schur.blocks import Blocks, JointSolution
from gridward.studies.scopf.schur.loop import STALLED, JointLoop
from gridward.studies.scopf.search import ScopfSearch

# If a violation is left, its price is raised by this factor, once.
_STEEPER = 100.0
# Problem (48) has probably no solution if it takes more iterations. The priced problem will tell.
_HARD_ITERATIONS = 150
# The worst violation counts as unchanged if it moves by less than this share from solve to solve.
_UNCHANGED = 1e-3


class HardLoop(JointLoop):
    """Solves until the blocks are secure and exact, or nothing more can be tried.

    `on_secure` is given each candidate at which all the blocks are secure.
    """

    max_rounds = 40

    def __init__(
        self,
        search: ScopfSearch,
        screen: HardScreen,
        blocks: Blocks,
        on_secure: Callable[[HardCandidate], None] | None,
    ) -> None:
        super().__init__(search, blocks, may_restart=True)
        self._screen, self._on_secure = screen, on_secure
        # That of the last usable solve, or failing any, of the last attempt.
        self.candidate: HardCandidate | None = None
        self.has_converged = False  # the loop has settled, at an optimum of its last solve
        self._has_usable = False
        # What to try, in turn, for the blocks that stay insecure.
        self._retries = [self._steepen] if screen.is_smooth else [blocks.restart, self._steepen]
        self._had_left = False  # some block ended off its active set in the last round
        self._exact_objective = math.inf  # of the last solution that was exact
        self._worst = math.inf  # the last solution's largest violation
        self._is_stuck = False  # that is as large as the one before

    def solve(self) -> JointSolution | None:
        is_hard = self.blocks.terms.hard
        solution = self.solve_blocks(_HARD_ITERATIONS) if is_hard else self.solve_blocks()
        self.search.rounds += 1
        if solution is None:
            return None
        candidate = self._screen.of_solution(solution)
        if self._on_secure is not None and not self._screen.insecure(candidate):
            self._on_secure(candidate)
        is_usable = solution.is_usable and not self.problem.run.budget.is_spent
        if is_usable or not self._has_usable:
            self.candidate, self._has_usable = candidate, is_usable
        return solution if is_usable else None

    def recover(self) -> bool:
        if self.problem.run.budget.is_spent:
            return False
        if self.blocks.terms.hard:
            self.blocks.soften()
            return True
        self._forget_progress()
        return super().recover()

    def keep(self, solution: JointSolution) -> bool:
        worst = max((each.hard for each in solution.verdicts.values()), default=0.0)
        self._is_stuck, self._worst = abs(worst - self._worst) < _UNCHANGED * worst, worst
        return solution.objective < self._exact_objective - STALLED * abs(solution.objective)

    def switch(self, solution: JointSolution, has_gained: bool) -> bool:
        """Blocks that keep leaving their active sets are brought back before any explores."""
        is_straying = self._had_left and self._worst > self.problem.allowed
        self._had_left = solution.has_left_active_sets
        return self.blocks.switch(solution, exploring=has_gained and not is_straying)

    def widen(self, solution: JointSolution, has_gained: bool) -> bool:
        is_off = solution.has_left_active_sets and self._worst > self.problem.allowed
        # Higher elastic penalties will not cure a violation that the last ones left as it was.
        is_inexact = self.blocks.widen(solution) or (is_off and not self._is_stuck)
        if not is_inexact:
            self._exact_objective = solution.objective
        return is_inexact

    def retry(self, solution: JointSolution) -> bool:
        assert self.candidate is not None
        insecure = self._screen.insecure(self.candidate)
        if insecure and self._retries and not self.blocks.terms.hard:
            self._retries.pop(0)(np.array(insecure))
            self._forget_progress()
            return True
        self.has_converged = solution.has_converged
        return False

    def _steepen(self, insecure: Ints) -> None:
        self.blocks.steepen(_STEEPER)

    def _forget_progress(self) -> None:
        self._exact_objective = self._worst = math.inf
