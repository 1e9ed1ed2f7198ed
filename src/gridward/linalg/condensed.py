"""A symmetric factorisation in two stages: single unknowns first, then 4×4 blocks.

The caller says which unknowns are condensed out, one at a time and with no pivoting, and how the
rest are grouped into blocks. Every entry's place in the factors is found once, so that a
numerical factorisation only scatters and multiplies. There may be a border that is not eliminated:

    ⎡ A  Bᵀ ⎤ = ⎡ L    ⎤ ⎡ D    ⎤ ⎡ Lᵀ  Kᵀ ⎤        S = C − B·A⁻¹·Bᵀ = C − K·D·Kᵀ
    ⎣ B  C  ⎦   ⎣ K  I ⎦ ⎣    S ⎦ ⎣     I  ⎦

This is the augmented factorisation, (71) of Kardoš, Kourounis and Schenk. The border's rows are
taken four at a time, as further block rows of the factor. A column of K is filled only for the
border rows that its subtree touches, so those blocks are full when the border is in `tree_order`.

Positions number the condensed unknowns first, then four lanes for each block, then the border.
One array holds the blocks, the columns of the condensed unknowns, and the entries of C.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gridward.arrays import Floats, Ints, Slots
from gridward.jit import kernel
from gridward.linalg import sweeps
from gridward.linalg.block_ldl import SINGULAR, aligned_zeros, factor_blocks
from gridward.linalg.parallel_ldl import USUAL_GRAIN, Grain, ParallelLdl, Threads, column_work
from gridward.linalg.symbolic import FactorPattern, factor_pattern, row_lists

EMPTY = -1
_NONE, _NOTHING = np.empty(0, np.int64), np.empty(0)


@dataclass(frozen=True, eq=False)
class Layout:
    """The order of elimination: every unknown once, either condensed or in a block."""

    condensed: Ints
    blocks: Ints  # (blocks, 4), with `EMPTY` in unused lanes


class LdlFactors(NamedTuple):
    """The numbers of one factorisation, laid out as `block_ldl.factor_blocks` describes."""

    values: Floats
    pivots: Floats


class BorderPattern(NamedTuple):
    """Where `LdlFactors` hold K and C."""

    start: Slots
    rows: Slots
    first: Slots  # of each column's blocks in the border
    corner: Ints  # the entries of C, as column·size + row
    corner_at: int


class BorderedLdl:
    """The symbolic work, which matrices of one pattern share. Each has `LdlFactors` of its own.

    `border[i]` is the place of unknown i in a border of `quads` fours, or `EMPTY` for an unknown
    that `layout` eliminates. Vectors are read and written through `unknowns`, which holds the
    caller's index of each of those, in order.
    """

    def __init__(
        self, rows: Slots, columns: Slots, layout: Layout, border: Ints, quads: int
    ) -> None:
        unknown = np.concatenate([layout.condensed, layout.blocks.ravel()])
        singles, nodes, inner = len(layout.condensed), len(layout.blocks), len(unknown)
        used = unknown != EMPTY
        position = (inner + border).astype(np.uint32)
        position[unknown[used]] = np.flatnonzero(used)
        self._position = position[border == EMPTY]
        self._inner, self._size = inner, inner + 4 * quads

        a, b = position.take(rows), position.take(columns)
        high, low = np.maximum(a, b), np.minimum(a, b)
        is_single = low < singles
        self._singles = factor_pattern(self._size, singles, high[is_single], low[is_single])
        below = np.diff(self._singles.start).astype(np.int64) - 1
        update_high, update_low = np.empty((2, below @ (below + 1) // 2), np.uint32)
        _list_updates(self._singles.start, self._singles.rows, update_high, update_low)

        # List every position that a factorisation writes to, so as to find all slots in one pass:
        # the entries, the updates from condensing, the diagonal, and the unused lanes.
        unused = np.flatnonzero(~used).astype(np.uint32)
        high = np.concatenate([high, update_high, self._position, unused])
        low = np.concatenate([low, update_low, self._position, unused])
        # The entries of C wait at the end of the values until they are added to the sum.
        in_corner = np.flatnonzero(low >= inner) if quads else _NONE
        places = (low[in_corner] - inner).astype(np.int64) * 4 * quads + (high[in_corner] - inner)
        self._corner, corner_slots = np.unique(places, return_inverse=True)
        high[in_corner] = low[in_corner] = 0
        edge_high, edge_low = np.empty((2, len(high)), np.uint32)
        edges = _list_block_edges(high, low, singles, edge_high, edge_low)
        start, block_rows = factor_pattern(
            nodes + quads, nodes, edge_high[:edges], edge_low[:edges]
        )
        self._blocks = FactorPattern(start, block_rows)
        self._rows = row_lists(self._blocks, quads)
        self._columns = np.arange(nodes, dtype=np.uint32)
        self._parallel: ParallelLdl | None = None

        slots = np.empty(len(high), np.uint32)
        _find_slots(high, low, self._singles.start, self._singles.rows, start, block_rows, slots)
        self._singles_at = 16 * len(self._blocks.rows)
        self._corner_at = self._singles_at + len(self._singles.rows)
        slots[in_corner] = self._corner_at + corner_slots
        self._entry_slots, self._update_slots, self._diagonal_slots, self._ones = np.split(
            slots, np.cumsum([len(rows), len(update_high), len(self._position)])
        )
        self._lengths = self._corner_at + len(self._corner), 32 * nodes

    @property
    def lengths(self) -> tuple[int, int]:
        """The lengths of the two arrays of `LdlFactors`."""
        return self._lengths

    def workspace(self) -> Floats:
        """Where one matrix keeps a solution between `forward` and `backward`."""
        return aligned_zeros(self._size + 3)[-(len(self._singles.start) - 1) % 4 :][: self._size]

    def factor(
        self, entries: tuple[Floats, Floats], diagonal: Floats, unknowns: Slots, into: LdlFactors
    ) -> int:
        """Factor A into `into`. Return its number of negative eigenvalues, or `SINGULAR`.

        The entries come in two arrays, such as those of a Hessian and of a Jacobian.
        """
        values = into.values[: self._lengths[0]]
        first = sweeps.assemble(
            entries[0],
            entries[1],
            diagonal,
            unknowns,
            self._entry_slots,
            self._diagonal_slots,
            self._ones,
            self._singles.start,
            self._update_slots,
            self._singles_at,
            values,
        )
        if first == SINGULAR:
            return SINGULAR
        if self._parallel is None:
            second = factor_blocks(
                self._blocks.start,
                self._blocks.rows,
                self._rows.start,
                self._rows.slots,
                self._rows.columns,
                into.values,
                into.pivots,
                self._columns,
                0,
                len(self._columns),
            )
        else:
            second = self._parallel.factor(into.values, into.pivots)
        return SINGULAR if second == SINGULAR else first + second

    def share_among(self, threads: Threads, grain: Grain = USUAL_GRAIN) -> None:
        """Factor on these threads from now on, if the matrix is large enough for that to pay."""
        pays = threads.size > 1 and column_work(self._blocks).sum() >= grain.least_work
        self._parallel = ParallelLdl(self._blocks, self._rows, threads, grain) if pays else None

    @cached_property
    def border_pattern(self) -> BorderPattern:
        start, rows = self._blocks
        inner = np.cumsum(np.append(False, rows < len(start) - 1), dtype=np.uint32)
        first = start[:-1] + np.diff(inner[start])
        return BorderPattern(start, rows, first, self._corner, self._corner_at)

    def forward(
        self, factors: LdlFactors, rhs: Floats, unknowns: Slots, work: Floats, border: Floats
    ) -> None:
        """Add −B·A⁻¹·rhs to `border`."""
        sweeps.forward(
            self._position,
            self._singles.start,
            self._singles.rows,
            self._blocks.start,
            self._blocks.rows,
            len(self._columns),
            self._singles_at,
            factors.values,
            factors.pivots,
            rhs,
            unknowns,
            work,
            border,
        )

    def backward(
        self, factors: LdlFactors, border: Floats, unknowns: Slots, work: Floats, out: Floats
    ) -> None:
        """Write A⁻¹·(rhs − Bᵀ·border), for the `rhs` of the latest `forward`."""
        sweeps.backward(
            self._position,
            self._singles.start,
            self._singles.rows,
            self._blocks.start,
            self._blocks.rows,
            len(self._columns),
            self._singles_at,
            factors.values,
            border,
            unknowns,
            work,
            out,
        )


class CondensedLdl:
    """The factorisation of one matrix with no border: the sum of its entries and a diagonal.

    An entry stands for both triangles, and may be repeated.
    """

    def __init__(self, rows: Slots, columns: Slots, layout: Layout) -> None:
        size = len(layout.condensed) + np.count_nonzero(layout.blocks != EMPTY)
        self._ldl = BorderedLdl(rows, columns, layout, np.full(size, EMPTY), 0)
        self._factors = LdlFactors(*map(aligned_zeros, self._ldl.lengths))
        self._unknowns, self._work = np.arange(size, dtype=np.uint32), self._ldl.workspace()

    def factor(self, entries: Floats, diagonal: Floats) -> int:
        """Factor, and return the number of negative eigenvalues, or `SINGULAR`."""
        return self._ldl.factor((entries, _NOTHING), diagonal, self._unknowns, self._factors)

    def share_among(self, threads: Threads, grain: Grain = USUAL_GRAIN) -> None:
        self._ldl.share_among(threads, grain)

    def solve(self, rhs: Floats, out: Floats) -> None:
        """Solve with the latest factors."""
        self._ldl.forward(self._factors, rhs, self._unknowns, self._work, _NOTHING)
        self._ldl.backward(self._factors, _NOTHING, self._unknowns, self._work, out)


@kernel
def _list_updates(start: Slots, rows: Slots, high: Slots, low: Slots) -> None:
    """The entries that `_condense` changes, in its order."""
    count = 0
    for j in range(len(start) - 1):
        for a in range(start[j] + 1, start[j + 1]):
            for b in range(a, start[j + 1]):
                high[count], low[count] = rows[b], rows[a]
                count += 1


@kernel
def _list_block_edges(high: Slots, low: Slots, singles: int, above: Slots, below: Slots) -> int:
    """List the pairs of blocks that the entries join, and return how many there are."""
    count, last_i, last_j = 0, 0, 0
    for e in range(len(high)):
        i, j = (high[e] - singles) >> 2, (low[e] - singles) >> 2
        if i > j >= 0 and (i != last_i or j != last_j):
            above[count], below[count] = last_i, last_j = i, j
            count += 1
    return count


@kernel
def _search(rows: Slots, first: np.int64, end: np.int64, row: np.int64) -> np.int64:
    """The position of `row` in the sorted `rows[first:end]`."""
    length = end - first
    while length > 1:
        half = length >> 1
        first += half if rows[np.uint64(first + half)] <= row else 0
        length -= half
    return first


@kernel
def _find_slots(
    high: Slots,
    low: Slots,
    single_start: Slots,
    single_rows: Slots,
    block_start: Slots,
    block_rows: Slots,
    slots: Slots,
) -> None:
    """Write where in the factors' array each entry (`high`, `low`) is kept."""
    singles = len(single_start) - 1
    for e in range(len(high)):
        i, j = np.int64(high[e]), np.int64(low[e])
        if j < singles:
            first, end = np.int64(single_start[j]), np.int64(single_start[j + 1])
            slots[e] = 16 * len(block_rows) + _search(single_rows, first, end, i)
        else:
            i, j = i - singles, j - singles
            block = np.int64(block_start[j >> 2])
            if i >> 2 != j >> 2:
                block = _search(block_rows, block, np.int64(block_start[(j >> 2) + 1]), i >> 2)
            slots[e] = 16 * block + 4 * (j & 3) + (i & 3)
