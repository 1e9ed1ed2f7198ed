"""The active-set loop over the base case and its blocks together."""

import numpy as np

from gridward.contingency.active_set import ActiveSetLoop
from gridward.studies.scopf.schur.blocks import Blocks, JointSolution
from gridward.studies.scopf.search import ScopfSearch

# A solve that gains less than this share of the objective has stalled.
STALLED = 1e-5


class JointLoop(ActiveSetLoop[JointSolution]):
    """What `--hard` and the explicit blocks share: how to solve, and how to recover."""

    def __init__(self, search: ScopfSearch, blocks: Blocks, *, may_restart: bool) -> None:
        """With `may_restart`, all blocks start cold again after the first failed solve."""
        self.search, self.problem, self.blocks = search, search.problem, blocks
        self._may_restart = may_restart

    def solve_blocks(
        self, max_iterations: int = 300, good_enough: float = 0.0
    ) -> JointSolution | None:
        """`Blocks.solve`, with its iterations counted in the search's."""
        before = self.blocks.iterations
        solution = self.blocks.solve(max_iterations, good_enough)
        self.search.master.iterations += self.blocks.iterations - before
        return solution

    def recover(self) -> bool:
        if not self._may_restart:
            return False
        self._may_restart = False
        self.blocks.restart(np.array(list(self.blocks), np.int64))
        return True
