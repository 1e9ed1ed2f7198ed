"""The block factorisation on several threads, with the same result to the last bit.

Small subtrees of the elimination tree are independent, and are dealt out whole. The columns above
them go in panels: the threads share a panel's updates from earlier columns, and one finishes it.
Each block receives its updates in the same order as on one thread.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from gridward.arrays import Floats, Slots
from gridward.jit import kernel
from gridward.linalg.block_ldl import SINGULAR, factor_blocks
from gridward.linalg.symbolic import FactorPattern, RowLists

# Work is counted in products of two blocks, of a few nanoseconds each. A pivot is worth this many.
_PIVOT_WORK = 40


class Grain(NamedTuple):
    """How finely the work is split. Smaller pieces would not repay the threads' synchronisation."""

    least_work: float = 1e6  # a matrix with less is factored on one thread
    panel_work: float = 1.5e5
    subtrees_per_thread: int = 16


USUAL_GRAIN = Grain()


class Threads(Protocol):
    """A fixed number of threads that can all run one function, such as a `parallel.team.Team`."""

    size: int

    def each(self, work: Callable[[int], int]) -> list[int]: ...


def column_work(columns: FactorPattern) -> Floats:
    """The work that each column takes to update and to pivot, in products of two blocks."""
    start, rows = columns
    below = np.repeat(start[1:], np.diff(start)) - np.arange(len(rows))
    return np.bincount(rows, below, len(start) - 1).astype(float) + _PIVOT_WORK


class ParallelLdl:
    """The schedule by which threads share `factor_blocks`, for a pattern with no border."""

    def __init__(
        self, columns: FactorPattern, rows: RowLists, threads: Threads, grain: Grain
    ) -> None:
        self._columns, self._rows, self._threads = columns, rows, threads
        work = column_work(columns)
        root, below = np.empty(len(work), np.uint32), work.copy()
        most = work.sum() / (grain.subtrees_per_thread * threads.size)
        _find_subtrees(columns.start, columns.rows, most, below, root)

        is_top, owner, load = below > most, np.zeros(len(work), int), np.zeros(threads.size)
        roots = np.flatnonzero((root == np.arange(len(work))) & ~is_top)
        for subtree in roots[np.argsort(-below[roots])].tolist():
            owner[subtree] = load.argmin()
            load[owner[subtree]] += below[subtree]
        self._subtrees = [
            np.flatnonzero(~is_top & (owner[root] == member)).astype(np.uint32)
            for member in range(threads.size)
        ]
        top = np.flatnonzero(is_top).astype(np.uint32)
        ends = np.flatnonzero(np.diff(np.cumsum(work[top]) // grain.panel_work)) + 1
        self._panels = [panel for panel in np.split(top, ends) if len(panel)]

    def factor(self, values: Floats, pivots: Floats) -> int:
        """As `factor_blocks` on all the columns."""
        size, threads = len(self._columns.start) - 1, self._threads

        def run(columns: Slots, first: int, end: int) -> int:
            return factor_blocks(
                self._columns.start,
                self._columns.rows,
                self._rows.start,
                self._rows.slots,
                self._rows.columns,
                values,
                pivots,
                columns,
                first,
                end,
            )

        found = threads.each(lambda member: run(self._subtrees[member], 0, size))
        for panel in self._panels:
            if SINGULAR in found:
                break

            def update(member: int, panel: Slots = panel) -> int:
                return run(panel[member :: threads.size].copy(), 0, int(panel[0]))

            threads.each(update)
            found.append(run(panel, int(panel[0]), size))
        return SINGULAR if SINGULAR in found else sum(found)


@kernel
def _find_subtrees(start: Slots, rows: Slots, most: float, below: Floats, root: Slots) -> None:
    """Sum `below` over subtrees; give each column its highest ancestor with at most `most`."""
    for j in range(len(below)):
        if start[j + 1] - start[j] > 1:
            below[rows[start[j] + 1]] += below[j]
    for j in range(len(below) - 1, -1, -1):
        root[j] = j
        if start[j + 1] - start[j] > 1 and below[rows[start[j] + 1]] <= most:
            root[j] = root[rows[start[j] + 1]]
