"""A sparse symmetric indefinite factorisation in 4×4 blocks, on a fixed pattern.

Blocks are eliminated in their given order, left-looking. Pivoting happens only inside a diagonal
block A, by Bunch and Parlett's rule, which gives a well-conditioned M with Mᵀ·A·M = D, where D
has 1×1 and 2×2 pivots. The blocks below become L = A·M·D⁻¹. Keeping M and D apart, rather than
forming A⁻¹, is what keeps the solution accurate when A mixes very large and very small entries.
The signs of D are the inertia.

A block is 16 doubles, column by column. Only the lower triangle of a diagonal block is read.
"""

import numpy as np

from gridward.arrays import Floats, Slots
from gridward.jit import kernel
from gridward.linalg.quad import combine, fill, load, multiply_add, store

SINGULAR = -1
_GROWTH_BOUND = (1 + 17**0.5) / 8


def aligned_zeros(size: int) -> Floats:
    """Zeros that begin on a cache line, so that no column of a block straddles two."""
    buffer = np.zeros(size + 8)
    skip = -buffer.ctypes.data % 64 // 8
    return buffer[skip : skip + size]


@kernel
def _pivot(a: Floats, values: Floats, m: int, pivots: Floats, d: int) -> int:
    """Reduce the symmetric block `a[:16]`; write M at `values[m:]`, −D and D⁻¹ at `pivots[d:]`."""
    zero = fill(0.0)
    for c in range(4):
        store(values, m + 4 * c, zero)
        store(pivots, d + 4 * c, zero)
        store(pivots, d + 16 + 4 * c, zero)
        values[m + 5 * c] = 1.0
    negatives, left = 0, 15  # `left` has a bit for each lane not yet eliminated
    while left:
        p, r, s, diagonal, off_diagonal = 0, 0, 0, 0.0, 0.0
        for c in range(4):
            size = abs(a[5 * c]) if left >> c & 1 else 0.0
            if size > diagonal:
                p, diagonal = c, size
            for k in range(c + 1, 4):
                size = abs(a[4 * c + k]) if left >> c & left >> k & 1 else 0.0
                if size > off_diagonal:
                    r, s, off_diagonal = c, k, size
        if not 0.0 < diagonal + off_diagonal < np.inf:
            return SINGULAR
        if diagonal >= _GROWTH_BOUND * off_diagonal:
            r = s = p
            rr, rs, ss = 1.0 / a[5 * p], 0.0, 0.0
            pivots[d + 5 * p], pivots[d + 16 + 5 * p] = -a[5 * p], rr
            negatives += rr < 0.0
        else:
            # The off-diagonal dominates, so the determinant is negative: one pivot of each sign.
            scale = 1.0 / (a[5 * r] * a[5 * s] - a[4 * r + s] * a[4 * r + s])
            rr, rs, ss = a[5 * s] * scale, -a[4 * r + s] * scale, a[5 * r] * scale
            pivots[d + 5 * r], pivots[d + 5 * s] = -a[5 * r], -a[5 * s]
            pivots[d + 4 * r + s] = pivots[d + 4 * s + r] = -a[4 * r + s]
            pivots[d + 16 + 5 * r], pivots[d + 16 + 5 * s] = rr, ss
            pivots[d + 16 + 4 * r + s] = pivots[d + 16 + 4 * s + r] = rs
            negatives += 1
        left &= ~(1 << r | 1 << s)
        a_r, a_s = load(a, 4 * r), load(a, 4 * s)
        m_r, m_s = load(values, m + 4 * r), load(values, m + 4 * s)
        for c in range(4):
            keep = -1.0 * (left >> c & 1)
            u = fill(keep * (rr * a[4 * c + r] + rs * a[4 * c + s]))
            v = fill(keep * (rs * a[4 * c + r] + ss * a[4 * c + s]))
            store(a, 4 * c, multiply_add(a_s, v, multiply_add(a_r, u, load(a, 4 * c))))
            column = load(values, m + 4 * c)
            store(values, m + 4 * c, multiply_add(m_s, v, multiply_add(m_r, u, column)))
    return negatives


@kernel
def factor_blocks(
    start: Slots,
    rows: Slots,
    row_start: Slots,
    row_slots: Slots,
    row_columns: Slots,
    values: Floats,
    pivots: Floats,
    columns: Slots,
    first_source: int,
    end_source: int,
) -> int:
    """Factor in place. Return the number of negative eigenvalues, or `SINGULAR`.

    The factors replace the matrix in `values`, with M on the diagonal; `pivots` gets −D and then
    D⁻¹ for each column. There may be more rows than columns, and those are not eliminated.

    Only `columns` are worked on, with the updates from columns `first_source` to `end_source`. They
    are finished only if that range runs to the end.
    """
    size = len(start) - 1
    slot_of_row = np.empty(len(row_start), np.uint32)
    scratch = np.empty(16)
    zero = fill(0.0)
    negatives = 0
    for j in columns:
        for p in range(start[j], start[j + 1]):
            slot_of_row[rows[p]] = p
        for e in range(row_start[j], row_start[j + 1] - 1):
            k, first = row_columns[e], row_slots[e]
            if not first_source <= k < end_source:
                continue
            # scratch = −D·Lⱼₖᵀ; then every block i ≥ j of column k adds Lᵢₖ·scratch to column j.
            d, at = 32 * k, 16 * first
            d0, d1 = load(pivots, d), load(pivots, d + 4)
            d2, d3 = load(pivots, d + 8), load(pivots, d + 12)
            for c in range(4):
                w = multiply_add(d0, fill(values[np.uint64(at + c)]), zero)
                w = multiply_add(d1, fill(values[np.uint64(at + 4 + c)]), w)
                w = multiply_add(d2, fill(values[np.uint64(at + 8 + c)]), w)
                store(scratch, 4 * c, multiply_add(d3, fill(values[np.uint64(at + 12 + c)]), w))
            for p in range(first, start[k + 1]):
                at, to = 16 * p, 16 * slot_of_row[rows[p]]
                l0, l1 = load(values, at), load(values, at + 4)
                l2, l3 = load(values, at + 8), load(values, at + 12)
                for c in range(4):
                    total = combine(load(values, to + 4 * c), l0, l1, l2, l3, scratch, 4 * c)
                    store(values, to + 4 * c, total)
        if end_source < size:
            continue

        m = 16 * start[j]
        for c in range(4):
            for r in range(c, 4):
                scratch[4 * c + r] = scratch[4 * r + c] = values[np.uint64(m + 4 * c + r)]
        found = _pivot(scratch, values, m, pivots, 32 * j)
        if found == SINGULAR:
            return SINGULAR
        negatives += found

        for p in range(start[j] + 1, start[j + 1]):
            at = 16 * p
            a0, a1 = load(values, at), load(values, at + 4)
            a2, a3 = load(values, at + 8), load(values, at + 12)
            u0 = combine(zero, a0, a1, a2, a3, values, m)
            u1 = combine(zero, a0, a1, a2, a3, values, m + 4)
            u2 = combine(zero, a0, a1, a2, a3, values, m + 8)
            u3 = combine(zero, a0, a1, a2, a3, values, m + 12)
            for c in range(4):
                column = combine(zero, u0, u1, u2, u3, pivots, 32 * j + 16 + 4 * c)
                store(values, at + 4 * c, column)
    return negatives
