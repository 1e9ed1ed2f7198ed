"""The Schur complement Σ (Cᵢ − Kᵢ·Dᵢ·Kᵢᵀ) of many bordered factorisations.

K, D and C are as in `condensed`; the sum is (68) of Kardoš, Kourounis and Schenk. A block column
of K that reaches few border rows is multiplied out in 4×4 blocks. The columns at the top of the
elimination tree reach nearly all, and are most of the work. Those are scaled by √|D| and collected,
from several matrices, in a panel that BLAS multiplies by its own transpose.
"""

import math

import numpy as np

from gridward.arrays import Floats, Ints, Slots
from gridward.jit import kernel
from gridward.linalg.condensed import BorderPattern, LdlFactors
from gridward.linalg.dense import add_outer_products
from gridward.linalg.quad import combine, fill, load, multiply_add, store

# A column goes to the panel when it reaches this share of the border.
_DENSE = 0.6


class SchurSum:
    """The running sum, for a border of 4·`quads` unknowns. Call `flush` before reading it.

    `matrix[j, i]` holds the entry (i, j) for i ≥ j; the other triangle means nothing.
    """

    def __init__(self, quads: int, panel_rows: int = 1024) -> None:
        self.matrix = np.zeros((4 * quads, 4 * quads))
        self._flat = self.matrix.reshape(-1)
        self._panel = np.empty((panel_rows, 4 * quads))
        # Rows that add fill the panel from the top, and rows that subtract from the bottom.
        self._free = np.array([0, panel_rows])
        self._dense_from = max(int(_DENSE * quads), 8)

    def clear(self) -> None:
        self.matrix.fill(0.0)
        self._free[:] = 0, len(self._panel)

    def add(self, pattern: BorderPattern, factors: LdlFactors) -> None:
        """Add the contribution of one factored matrix."""
        done = 0
        while True:
            done = _add_columns(
                done,
                pattern.start,
                pattern.rows,
                pattern.first,
                pattern.corner,
                pattern.corner_at,
                factors.values,
                factors.pivots,
                self._dense_from,
                self._flat,
                self._panel,
                self._free,
            )
            if done == len(pattern.first):
                return
            self.flush()

    def flush(self) -> None:
        """Bring `matrix` up to date."""
        top, bottom = self._free
        add_outer_products(self._panel[:top], 1.0, self.matrix)
        add_outer_products(self._panel[bottom:], -1.0, self.matrix)
        self._free[:] = 0, len(self._panel)


@kernel
def _is_zero(values: Floats, low: np.int64, high: np.int64, lane: int) -> bool:
    total = 0.0
    for a in range(low, high):
        for r in range(4):
            total += abs(values[16 * a + 4 * lane + r])
    return total == 0.0


@kernel
def _add_columns(
    begin: int,
    start: Slots,
    rows: Slots,
    first: Slots,
    corner: Ints,
    corner_at: int,
    values: Floats,
    pivots: Floats,
    dense_from: int,
    total: Floats,
    panel: Floats,
    free: Ints,
) -> int:
    """Add columns from `begin` on until the panel is full, and return the next. C comes last."""
    nodes, size = len(first), panel.shape[1]
    flat, scratch, zero = panel.reshape(-1), np.empty(16), fill(0.0)
    for j in range(begin, nodes):
        low, high, d = np.int64(first[j]), np.int64(start[j + 1]), 32 * j
        if high - low < dense_from:
            d0, d1 = load(pivots, d), load(pivots, d + 4)
            d2, d3 = load(pivots, d + 8), load(pivots, d + 12)
            for b in range(low, high):
                for c in range(4):
                    at = np.uint64(16 * b + c)
                    w = multiply_add(d0, fill(values[at]), zero)
                    w = multiply_add(d1, fill(values[at + np.uint64(4)]), w)
                    w = multiply_add(d2, fill(values[at + np.uint64(8)]), w)
                    store(scratch, 4 * c, multiply_add(d3, fill(values[at + np.uint64(12)]), w))
                column = 4 * (rows[np.uint64(b)] - nodes) * size - 4 * nodes
                for a in range(b, high):
                    to = column + 4 * rows[np.uint64(a)]
                    l0, l1 = load(values, 16 * a), load(values, 16 * a + 4)
                    l2, l3 = load(values, 16 * a + 8), load(values, 16 * a + 12)
                    for c in range(4):
                        before = load(total, to + c * size)
                        store(total, to + c * size, combine(before, l0, l1, l2, l3, scratch, 4 * c))
            continue

        if free[1] - free[0] < 4:
            return j
        for c in range(4):
            # A 2×2 pivot has no square root, so a Jacobi rotation first makes it diagonal.
            other, cos, sin = c, 1.0, 0.0
            for r in range(4):
                if r != c and pivots[d + 4 * c + r] != 0.0:
                    other = r
            pivot = pivots[d + 5 * c]
            if other == c and pivot == -1.0 and _is_zero(values, low, high, c):
                continue  # an unused lane
            if other != c:
                off, partner = pivots[d + 4 * c + other], pivots[d + 5 * other]
                ratio = (pivot - partner) / (2.0 * off)
                sign = 1.0 if ratio > 0.0 or (ratio == 0.0 and c < other) else -1.0
                tan = sign / (abs(ratio) + math.sqrt(1.0 + ratio * ratio))
                cos = 1.0 / math.sqrt(1.0 + tan * tan)
                sin, pivot = tan * cos, pivot + tan * off
            if pivot > 0.0:
                line, free[0] = free[0], free[0] + 1
            else:
                line = free[1] = free[1] - 1
            for i in range(0, size, 4):
                store(flat, line * size + i, zero)
            own, others = fill(cos * math.sqrt(abs(pivot))), fill(sin * math.sqrt(abs(pivot)))
            for a in range(low, high):
                w = multiply_add(load(values, 16 * a + 4 * c), own, zero)
                w = multiply_add(load(values, 16 * a + 4 * other), others, w)
                store(flat, line * size + 4 * (rows[np.uint64(a)] - nodes), w)
    for e in range(len(corner)):
        total[corner[e]] += values[corner_at + e]
    return nodes
