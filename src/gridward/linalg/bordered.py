"""The condensed block factorisation, with a border that it does not eliminate.

    ⎡ A  Bᵀ ⎤ = ⎡ L    ⎤ ⎡ D    ⎤ ⎡ Lᵀ  Kᵀ ⎤        S = C − B·A⁻¹·Bᵀ = C − K·D·Kᵀ
    ⎣ B  C  ⎦   ⎣ K  I ⎦ ⎣    S ⎦ ⎣     I  ⎦

This is the augmented factorisation, (71) of Kardoš, Kourounis and Schenk. The border's rows are
taken four at a time, as further block rows of the factor. A column of K is filled only for the
border rows that its subtree touches, so those blocks are full when the border is in `tree_order`.
"""

from typing import NamedTuple

import numpy as np

from gridward.arrays import Floats, Ints, Slots
from gridward.jit import kernel
from gridward.linalg.block_ldl import SINGULAR, _factor, aligned_zeros
from gridward.linalg.condensed import (
    EMPTY,
    Layout,
    _condense,
    _find_slots,
    _list_block_edges,
    _list_updates,
)
from gridward.linalg.quad import combine, fill, lane_sum, load, multiply_add, store
from gridward.linalg.schur_sum import SchurSum
from gridward.linalg.symbolic import Columns, factor_pattern, row_lists


def tree_order(order: Ints, a: Ints, b: Ints) -> Ints:
    """Ranks for the nodes of the graph (a, b), consecutive in each subtree of its elimination."""
    nodes, place = len(order), np.argsort(order).astype(np.uint32)
    start, rows = factor_pattern(
        nodes, nodes, np.maximum(place[a], place[b]), np.minimum(place[a], place[b])
    )
    parent = np.where(np.diff(start) > 1, np.append(rows, 0)[start[:-1] + 1], nodes).tolist()
    size = [1] * (nodes + 1)
    for node, above in enumerate(parent):
        size[above] += size[node]
    rank, unused = [0] * nodes, [nodes] * (nodes + 1)  # a subtree's ranks below `unused` are free
    for node in reversed(range(nodes)):
        rank[node] = unused[node] = unused[parent[node]] - 1
        unused[parent[node]] -= size[node]
    return np.array(rank, np.int64)[place]


class Factors(NamedTuple):
    values: Floats
    pivots: Floats


class BorderedLdl:
    """The symbolic work, which matrices of one pattern share. Each has `Factors` of its own.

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
        _list_updates(*self._singles, update_high, update_low)

        # One list of all that is ever addressed: entries, updates, the diagonal, unused lanes.
        unused = np.flatnonzero(~used).astype(np.uint32)
        high = np.concatenate([high, update_high, self._position, unused])
        low = np.concatenate([low, update_low, self._position, unused])
        # The entries of C wait at the end of the values until they are added to the sum.
        in_corner = np.flatnonzero(low >= inner)
        places = (low[in_corner] - inner).astype(np.int64) * 4 * quads + (high[in_corner] - inner)
        self._corner, corner_slots = np.unique(places, return_inverse=True)
        high[in_corner] = low[in_corner] = 0
        edge_high, edge_low = np.empty((2, len(high)), np.uint32)
        edges = _list_block_edges(high, low, singles, edge_high, edge_low)
        start, block_rows = factor_pattern(
            nodes + quads, nodes, edge_high[:edges], edge_low[:edges]
        )
        self._first_border = start[:-1] + np.add.reduceat(
            block_rows < nodes, start[:-1], dtype=np.uint32
        )

        # The block factorisation sees the border as an identity that nothing updates.
        extra = np.arange(quads, dtype=np.uint32)
        self._blocks = Columns(
            np.append(start, start[-1] + 1 + extra), np.append(block_rows, nodes + extra)
        )
        self._rows = row_lists(self._blocks)
        self._rows.start[nodes:] = self._rows.start[nodes]
        identity = (16 * (start[-1] + extra[:, None]) + [0, 5, 10, 15]).ravel()

        slots = np.empty(len(high), np.uint32)
        _find_slots(high, low, *self._singles, *self._blocks, slots)
        self._singles_at = 16 * len(self._blocks.rows)
        self._corner_at = self._singles_at + len(self._singles.rows)
        slots[in_corner] = self._corner_at + corner_slots
        self._entry_slots, self._update_slots, self._diagonal_slots, ones = np.split(
            slots, np.cumsum([len(rows), len(update_high), len(self._position)])
        )
        self._ones = np.concatenate([ones, identity], dtype=np.uint32, casting="unsafe")
        self._lengths = self._corner_at + len(self._corner), 32 * (nodes + quads)
        self._walk = self._position, *self._singles, *self._blocks, nodes, self._singles_at

    @property
    def lengths(self) -> tuple[int, int]:
        """Of the two arrays of `Factors`."""
        return self._lengths

    def workspace(self) -> Floats:
        """Where one matrix keeps a solution between `forward` and `backward`."""
        return aligned_zeros(self._size + 3)[-(len(self._singles.start) - 1) % 4 :][: self._size]

    def factor(
        self, entries: tuple[Floats, Floats], diagonal: Floats, unknowns: Slots, into: Factors
    ) -> int:
        """The number of negative eigenvalues of A, or `SINGULAR`. The entries come in two runs."""
        values = into.values[: self._lengths[0]]
        slots = self._entry_slots, self._diagonal_slots, self._ones
        _assemble(*entries, diagonal, unknowns, *slots, values)
        first = _condense(
            self._singles.start, self._update_slots, values[self._singles_at :], values
        )
        if first == SINGULAR:
            return SINGULAR
        second = _factor(*self._blocks, *self._rows, *into)
        return SINGULAR if second == SINGULAR else first + second

    def add_schur(self, factors: Factors, total: SchurSum) -> None:
        total.flat[self._corner] += factors.values[self._corner_at : self._lengths[0]]
        total.add(*self._blocks, self._first_border, *factors)

    def forward(
        self, factors: Factors, rhs: Floats, unknowns: Slots, work: Floats, border: Floats
    ) -> None:
        """Add −B·A⁻¹·rhs to `border`."""
        _forward(*self._walk, *factors, rhs, unknowns, work, border)

    def backward(
        self, factors: Factors, border: Floats, unknowns: Slots, work: Floats, out: Floats
    ) -> None:
        """Write A⁻¹·(rhs − Bᵀ·border), for the `rhs` of the latest `forward`."""
        _backward(*self._walk, factors.values, border, unknowns, work, out)


@kernel
def _assemble(
    first: Floats,
    second: Floats,
    diagonal: Floats,
    unknowns: Slots,
    entry_slots: Slots,
    diagonal_slots: Slots,
    ones: Slots,
    values: Floats,
) -> None:
    for i in range(len(values)):
        values[i] = 0.0
    for slot in ones:
        values[slot] = 1.0
    for e in range(len(first)):
        values[entry_slots[e]] += first[e]
    later_slots = entry_slots[len(first) :]
    for e in range(len(second)):
        values[later_slots[e]] += second[e]
    for i in range(len(unknowns)):
        values[diagonal_slots[i]] += diagonal[unknowns[i]]


@kernel
def _forward(
    position: Slots,
    single_start: Slots,
    single_rows: Slots,
    start: Slots,
    rows: Slots,
    nodes: int,
    singles_at: int,
    values: Floats,
    pivots: Floats,
    rhs: Floats,
    unknowns: Slots,
    work: Floats,
    border: Floats,
) -> None:
    for i in range(len(work)):
        work[i] = 0.0
    for i in range(len(unknowns)):
        work[position[i]] = rhs[unknowns[i]]
    singles, columns = len(single_start) - 1, values[singles_at:]
    for j in range(singles):
        value = work[j]
        for a in range(single_start[j] + np.uint64(1), np.uint64(single_start[j + 1])):
            work[single_rows[a]] -= columns[a] * value

    x, scratch, zero = work[singles:], np.empty(4), fill(0.0)
    for j in range(nodes):
        b, m = load(x, 4 * j), 16 * start[j]
        for c in range(4):
            scratch[c] = -lane_sum(multiply_add(load(values, m + 4 * c), b, zero))
        for p in range(start[j] + 1, start[j + 1]):
            at, to = 16 * p, 4 * rows[p]
            l0, l1 = load(values, at), load(values, at + 4)
            l2, l3 = load(values, at + 8), load(values, at + 12)
            store(x, to, combine(load(x, to), l0, l1, l2, l3, scratch, 0))
        d = 32 * j + 16
        d0, d1 = load(pivots, d), load(pivots, d + 4)
        d2, d3 = load(pivots, d + 8), load(pivots, d + 12)
        store(x, 4 * j, combine(zero, d0, d1, d2, d3, scratch, 0))  # −D⁻¹·Mᵀ·b
    rest = x[4 * nodes :]
    for i in range(len(border)):
        border[i] += rest[i]


@kernel
def _backward(
    position: Slots,
    single_start: Slots,
    single_rows: Slots,
    start: Slots,
    rows: Slots,
    nodes: int,
    singles_at: int,
    values: Floats,
    border: Floats,
    unknowns: Slots,
    work: Floats,
    out: Floats,
) -> None:
    singles, columns = len(single_start) - 1, values[singles_at:]
    x, zero = work[singles:], fill(0.0)
    rest = x[4 * nodes :]
    for i in range(len(border)):
        rest[i] = border[i]
    for j in range(nodes - 1, -1, -1):
        s0 = s1 = s2 = s3 = zero
        for p in range(start[j] + 1, start[j + 1]):
            at, known = 16 * p, load(x, 4 * rows[p])
            s0 = multiply_add(load(values, at), known, s0)
            s1 = multiply_add(load(values, at + 4), known, s1)
            s2 = multiply_add(load(values, at + 8), known, s2)
            s3 = multiply_add(load(values, at + 12), known, s3)
        at, m = 4 * j, 16 * start[j]
        total = multiply_add(load(values, m), fill(-x[at] - lane_sum(s0)), zero)
        total = multiply_add(load(values, m + 4), fill(-x[at + 1] - lane_sum(s1)), total)
        total = multiply_add(load(values, m + 8), fill(-x[at + 2] - lane_sum(s2)), total)
        store(x, at, multiply_add(load(values, m + 12), fill(-x[at + 3] - lane_sum(s3)), total))

    for j in range(singles - 1, -1, -1):
        value = work[j] * columns[single_start[j]]
        a, end = single_start[j] + np.uint64(1), np.uint64(single_start[j + 1])
        while a < end:
            value -= columns[a] * work[single_rows[a]]
            a += np.uint64(1)
        work[j] = value
    for i in range(len(unknowns)):
        out[unknowns[i]] = work[position[i]]
