"""The kernels of `condensed` around the block factorisation: assembly and the two substitutions.

In the notation of `condensed`, with a right-hand side b and a solution u on the border:

    forward     w = D⁻¹·L⁻¹·b,   and the border gets −K·L⁻¹·b = −B·A⁻¹·b
    backward    x = L⁻ᵀ·(w − Kᵀ·u) = A⁻¹·(b − Bᵀ·u)
"""

import numpy as np

from gridward.arrays import Floats, Slots
from gridward.jit import kernel
from gridward.linalg.block_ldl import SINGULAR
from gridward.linalg.quad import combine, fill, lane_sum, load, multiply_add, store


@kernel
def assemble(
    first: Floats,
    second: Floats,
    diagonal: Floats,
    unknowns: Slots,
    entry_slots: Slots,
    diagonal_slots: Slots,
    ones: Slots,
    single_start: Slots,
    update_slots: Slots,
    singles_at: int,
    values: Floats,
) -> int:
    """Scatter the matrix and condense it. Returns the negative pivots so far, or `SINGULAR`."""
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
    return _condense(single_start, update_slots, values[singles_at:], values)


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
def forward(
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
    """Forward substitution of `rhs` into `work`, adding the border's part to `border`."""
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
def backward(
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
    """Backward substitution of `work` into `out`, given the solution on the border."""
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
