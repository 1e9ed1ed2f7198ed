"""A symmetric factorisation in two stages: single unknowns first, then 4×4 blocks.

The caller says which unknowns are condensed out, one at a time and with no pivoting, and how the
rest are grouped into blocks. Every entry's place in the factors is found once, so that a
numerical factorisation only scatters and multiplies.

Positions number the condensed unknowns first, then four lanes for each block. One array holds
the blocks, followed by the columns of the condensed unknowns.
"""

from dataclasses import dataclass

import numpy as np

from gridward.arrays import Floats, Ints, Slots
from gridward.jit import kernel
from gridward.linalg.block_ldl import SINGULAR, BlockLdl, aligned_zeros
from gridward.linalg.symbolic import factor_pattern

EMPTY = -1


@dataclass(frozen=True, eq=False)
class Layout:
    """Every unknown once, in the order of elimination."""

    condensed: Ints
    blocks: Ints  # (blocks, 4), with `EMPTY` in unused lanes


class CondensedLdl:
    """Factors Σ entries + diagonal. An entry stands for both triangles, and may be repeated."""

    def __init__(self, rows: Slots, columns: Slots, layout: Layout) -> None:
        unknown = np.concatenate([layout.condensed, layout.blocks.ravel()])
        singles, positions = len(layout.condensed), np.arange(len(unknown), dtype=np.uint32)
        used = unknown != EMPTY
        self._position = np.empty(np.count_nonzero(used), np.uint32)
        self._position[unknown[used]] = positions[used]

        a, b = self._position.take(rows), self._position.take(columns)
        high, low = np.maximum(a, b), np.minimum(a, b)
        touches_single = low < singles
        self._singles = factor_pattern(
            len(unknown), singles, high[touches_single], low[touches_single]
        )
        below = np.diff(self._singles.start).astype(np.int64) - 1
        update_high, update_low = np.empty((2, below @ (below + 1) // 2), np.uint32)
        _list_updates(*self._singles, update_high, update_low)

        # One list of all that is ever addressed: entries, updates, the diagonal, unused lanes.
        high = np.concatenate([high, update_high, self._position, positions[~used]])
        low = np.concatenate([low, update_low, self._position, positions[~used]])
        edge_high, edge_low = np.empty((2, len(high)), np.uint32)
        edges = _list_block_edges(high, low, singles, edge_high, edge_low)
        blocks = factor_pattern(
            len(layout.blocks), len(layout.blocks), edge_high[:edges], edge_low[:edges]
        )
        slots = np.empty(len(high), np.uint32)
        _find_slots(high, low, *self._singles, *blocks, slots)
        self._entry_slots, self._update_slots, self._diagonal_slots, self._unused_slots = np.split(
            slots, np.cumsum([len(rows), len(update_high), len(self._position)])
        )

        self._blocks = BlockLdl(blocks)
        self._values = aligned_zeros(16 * len(blocks.rows) + len(self._singles.rows))
        self._single_values = self._values[16 * len(blocks.rows) :]
        self._work = aligned_zeros(len(unknown) + 3)[-singles % 4 :][: len(unknown)]
        self._block_work = self._work[singles:]

    def factor(self, entries: Floats, diagonal: Floats) -> int:
        """The number of negative eigenvalues, or `SINGULAR`."""
        values = self._values
        values.fill(0.0)
        values[self._unused_slots] = 1.0
        _scatter(entries, self._entry_slots, values)
        _scatter(diagonal, self._diagonal_slots, values)
        first = _condense(self._singles.start, self._update_slots, self._single_values, values)
        second = SINGULAR if first == SINGULAR else self._blocks.factor(values)
        return SINGULAR if second == SINGULAR else first + second

    def solve(self, rhs: Floats, out: Floats) -> None:
        _forward(rhs, self._position, *self._singles, self._single_values, self._work)
        self._blocks.solve(self._values, self._block_work)
        _backward(self._work, self._position, *self._singles, self._single_values, out)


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
    count, last_i, last_j = 0, 0, 0
    for e in range(len(high)):
        i, j = (high[e] - singles) >> 2, (low[e] - singles) >> 2
        if i > j >= 0 and (i != last_i or j != last_j):
            above[count], below[count] = last_i, last_j = i, j
            count += 1
    return count


@kernel
def _search(rows: Slots, first: np.int64, end: np.int64, row: np.int64) -> np.int64:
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


@kernel
def _scatter(source: Floats, slots: Slots, values: Floats) -> None:
    for e in range(len(slots)):
        values[slots[e]] += source[e]


@kernel
def _condense(start: Slots, update_slots: Slots, columns: Floats, values: Floats) -> int:
    """Eliminate the single unknowns, leaving 1/pivot and the multipliers in `columns`."""
    negatives, one, update = 0, np.uint64(1), np.uint64(0)
    for j in range(len(start) - 1):
        first, end = np.uint64(start[j]), np.uint64(start[j + 1])
        if not 0.0 < abs(columns[first]) < np.inf:
            return SINGULAR
        inverse = columns[first] = 1.0 / columns[first]
        negatives += inverse < 0.0
        for a in range(first + one, end):
            multiplier = columns[a] * inverse
            for b in range(a, end):
                values[update_slots[update]] -= multiplier * columns[b]
                update += one
            columns[a] = multiplier
    return negatives


@kernel
def _forward(
    rhs: Floats, position: Slots, start: Slots, rows: Slots, columns: Floats, work: Floats
) -> None:
    for i in range(len(work)):
        work[i] = 0.0
    for i in range(len(rhs)):
        work[position[i]] = rhs[i]
    for j in range(len(start) - 1):
        value = work[j]
        for a in range(start[j] + np.uint64(1), np.uint64(start[j + 1])):
            work[rows[a]] -= columns[a] * value


@kernel
def _backward(
    work: Floats, position: Slots, start: Slots, rows: Slots, columns: Floats, out: Floats
) -> None:
    for j in range(len(start) - 2, -1, -1):
        value = work[j] * columns[start[j]]
        a, end = start[j] + np.uint64(1), np.uint64(start[j + 1])
        while a < end:
            value -= columns[a] * work[rows[a]]
            a += np.uint64(1)
        work[j] = value
    for i in range(len(out)):
        out[i] = work[position[i]]
