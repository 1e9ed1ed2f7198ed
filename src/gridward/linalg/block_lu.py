"""A sparse LU factorisation in 2×2 blocks, on a fixed symmetric pattern.

The matrix is that of a graph: each *node* has two unknowns and a diagonal block, and each *edge*
a block on either side of the diagonal. It is factored as

    A = (I − M)·(D + U),

with M strictly lower, D block diagonal and U strictly upper. There is no pivoting between blocks.
Column k of M and row k of U depend only on the subtree below k in the elimination tree, so a
change at a few nodes is refactored along their paths to the root alone.

An unknown can be *held*, by the penalty method: `STIFF` is added to its diagonal entry, which
drops its equation and gives it the value rhs / `STIFF`. The pattern stays the same.

A block is four doubles, row by row, and is handled as one SIMD *quad*; blocks of U are stored
transposed. A vector has two doubles per node. A *wide* vector is `WIDTH` vectors side by side, and
so has two quads per node.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from gridward.arrays import Bools, Floats, Ints, Slots
from gridward.jit import kernel
from gridward.linalg.block_ldl import aligned_zeros
from gridward.linalg.ordering import minimum_degree
from gridward.linalg.quad import fill, load, multiply_add, store
from gridward.linalg.symbolic import FactorPattern, factor_pattern, row_lists

STIFF = 1e30
WIDTH = 4


class LuStructure(NamedTuple):
    """The pattern, with nodes in elimination order and edges sorted by their lower node."""

    start: Slots  # column k is start[k]:start[k + 1], and begins with its diagonal
    rows: Slots  # of each entry, followed by one zero that ends the last column
    row_start: Slots  # the same entries by row, each row ending with its diagonal
    row_slots: Slots
    edge_start: Slots  # the edges whose lower node is k
    edge_slots: Slots
    longest_path: int  # in the elimination tree, in nodes


class LuFactors(NamedTuple):
    """A matrix and its factors. The caller fills the first four fields, and `factor` the rest."""

    diagonal: Floats  # a block per node
    couplings: Floats  # two blocks per edge: A[high, low], then A[low, high] transposed
    held: Bools  # per unknown
    dirty: Bools  # per node: its entries, or what it holds, changed since it was factored
    lower: Floats  # M
    upper: Floats  # U, with D⁻¹ in the diagonal's place
    slot_of: Slots  # scratch


def analyse(nodes: int, a: Ints, b: Ints) -> tuple[Ints, Ints, LuStructure]:
    """For the graph with edges (a, b): the order of its nodes, of its edges, and the pattern."""
    order = minimum_degree(nodes, a, b)
    place = np.argsort(order)
    low, high = np.minimum(place[a], place[b]), np.maximum(place[a], place[b])
    columns = factor_pattern(nodes, nodes, high.astype(np.uint32), low.astype(np.uint32))
    by_row = row_lists(columns)
    edge_order = np.lexsort((high, low))
    keys = np.repeat(np.arange(nodes), np.diff(columns.start)) * nodes + columns.rows
    edge_slots = np.searchsorted(keys, (low * nodes + high)[edge_order])
    edge_start = np.searchsorted(low[edge_order], np.arange(nodes + 1))
    rows = np.append(columns.rows, 0)
    structure = LuStructure(
        start=columns.start.astype(np.uint32),
        rows=rows.astype(np.uint32),
        row_start=by_row.start.astype(np.uint32),
        row_slots=by_row.slots.astype(np.uint32),
        edge_start=edge_start.astype(np.uint32),
        edge_slots=edge_slots.astype(np.uint32),
        longest_path=_longest_path(columns),
    )
    return order, edge_order, structure


def _longest_path(columns: FactorPattern) -> int:
    children = np.flatnonzero(np.diff(columns.start) > 1)
    parents = columns.rows[columns.start[children] + 1]
    height = [0] * (len(columns.start) - 1)
    for child, parent in zip(children.tolist(), parents.tolist(), strict=True):
        height[parent] = max(height[parent], height[child] + 1)
    return max(height) + 1


def allocate(structure: LuStructure) -> LuFactors:
    """Room for a matrix with this pattern: all zero, with nothing held and every node dirty."""
    nodes, entries = len(structure.start) - 1, len(structure.rows)
    return LuFactors(
        diagonal=aligned_zeros(4 * nodes),
        couplings=aligned_zeros(8 * len(structure.edge_slots)),
        held=np.zeros(2 * nodes, bool),
        dirty=np.ones(nodes, bool),
        lower=aligned_zeros(4 * entries),
        upper=aligned_zeros(4 * entries),
        slot_of=np.zeros(nodes, np.uint32),
    )


def _permutation(*lanes: int) -> Any:
    """An intrinsic that rearranges a quad into these of its lanes."""

    def permute(_: Any, quad: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            mask = ir.Constant(ir.VectorType(ir.IntType(32), 4), list(lanes))
            return builder.shuffle_vector(arguments[0], arguments[0], mask)

        return quad(quad), generate

    return intrinsic(permute)


# For blocks, X·B = left(X)·top(B) + right(X)·bottom(B), lane by lane.
_left, _right = _permutation(0, 0, 2, 2), _permutation(1, 1, 3, 3)
_top, _bottom = _permutation(0, 1, 0, 1), _permutation(2, 3, 2, 3)
_top_of_transpose, _bottom_of_transpose = _permutation(0, 2, 0, 2), _permutation(1, 3, 1, 3)


@kernel
def factor(structure: LuStructure, factors: LuFactors) -> None:
    """Factor the dirty nodes and their ancestors, by the left-looking method."""
    start, rows, row_start, row_slots, edge_start, edge_slots, _ = structure
    diagonal, couplings, held, dirty, lower, upper, slot_of = factors
    zero, one = fill(0.0), fill(1.0)
    for k in range(len(dirty)):
        if not dirty[k]:
            continue
        dirty[k] = False
        first, end = np.uint64(start[k]), np.uint64(start[k + 1])
        for e in range(first, end):
            slot_of[rows[e]] = 4 * e
            store(lower, 4 * e, zero)
            store(upper, 4 * e, zero)
        pivot = 4 * start[k]
        store(lower, pivot, load(diagonal, 4 * k))
        for edge in range(edge_start[k], edge_start[k + 1]):
            at = 4 * edge_slots[edge]
            store(lower, at, multiply_add(load(couplings, 8 * edge), one, load(lower, at)))
            store(upper, at, multiply_add(load(couplings, 8 * edge + 4), one, load(upper, at)))

        for entry in range(row_start[k], row_start[k + 1] - 1):
            slot, row, previous = np.uint64(row_slots[entry]), np.int64(k), np.int64(-1)
            u, m = load(upper, 4 * slot), load(lower, 4 * slot)
            u_top, u_bottom = _top_of_transpose(u), _bottom_of_transpose(u)
            m_top, m_bottom = _top_of_transpose(m), _bottom_of_transpose(m)
            # The column ends where its rows stop rising. LLVM would unroll a counted loop, and
            # on columns this short that only adds branches to mispredict.
            while row > previous:
                to = slot_of[np.uint32(row)]
                x, y = load(lower, 4 * slot), load(upper, 4 * slot)
                below = multiply_add(_left(x), u_top, load(lower, to))
                beside = multiply_add(_left(y), m_top, load(upper, to))
                store(lower, to, multiply_add(_right(x), u_bottom, below))
                store(upper, to, multiply_add(_right(y), m_bottom, beside))
                slot += np.uint64(1)
                row, previous = np.int64(rows[slot]), row

        a = lower[pivot] + STIFF * held[2 * k]
        b, c = lower[pivot + 1], lower[pivot + 2]
        d = lower[pivot + 3] + STIFF * held[2 * k + 1]
        if a * d == b * c:  # singular: perturb it, so that a solve is large and not NaN
            a, d = a + 1e-9 * (1 + abs(a)), d + 1e-9 * (1 + abs(d))
        scale = 1 / (a * d - b * c)
        upper[pivot], upper[pivot + 1] = d * scale, -b * scale
        upper[pivot + 2], upper[pivot + 3] = -c * scale, a * scale
        minus_inverse = multiply_add(load(upper, pivot), fill(-1.0), zero)
        top, bottom = _top(minus_inverse), _bottom(minus_inverse)
        for at in range(pivot + 4, 4 * start[k + 1], 4):
            x = load(lower, at)
            store(lower, at, multiply_add(_left(x), top, multiply_add(_right(x), bottom, zero)))
        if start[k] + 1 < start[k + 1]:
            dirty[rows[start[k] + 1]] = True


@kernel
def solve(start: Slots, rows: Slots, lower: Floats, upper: Floats, x: Floats) -> None:
    """x ← A⁻¹·x."""
    nodes = len(start) - 1
    for k in range(nodes):
        x0, x1 = x[2 * k], x[2 * k + 1]
        for e in range(start[k] + 1, start[k + 1]):
            i, at = 2 * rows[np.uint32(e)], 4 * np.uint32(e)
            y0 = x[i] + lower[at] * x0 + lower[at + 1] * x1
            y1 = x[i + 1] + lower[at + 2] * x0 + lower[at + 3] * x1
            x[i], x[i + 1] = y0, y1
    for k in range(nodes - 1, -1, -1):
        x0, x1 = x[2 * k], x[2 * k + 1]
        for e in range(start[k + 1] - 1, start[k], -1):
            i, at = 2 * rows[np.uint32(e)], 4 * np.uint32(e)
            x0 -= upper[at] * x[i] + upper[at + 2] * x[i + 1]
            x1 -= upper[at + 1] * x[i] + upper[at + 3] * x[i + 1]
        at = 4 * start[k]
        x[2 * k] = upper[at] * x0 + upper[at + 1] * x1
        x[2 * k + 1] = upper[at + 2] * x0 + upper[at + 3] * x1


@kernel
def solve_transposed(start: Slots, rows: Slots, lower: Floats, upper: Floats, x: Floats) -> None:
    """x ← A⁻ᵀ·x."""
    nodes = len(start) - 1
    for k in range(nodes):
        if x[2 * k] == 0 and x[2 * k + 1] == 0:
            continue
        at = 4 * start[k]
        x0 = upper[at] * x[2 * k] + upper[at + 2] * x[2 * k + 1]
        x1 = upper[at + 1] * x[2 * k] + upper[at + 3] * x[2 * k + 1]
        x[2 * k], x[2 * k + 1] = x0, x1
        for e in range(start[k] + 1, start[k + 1]):
            i, at = 2 * rows[np.uint32(e)], 4 * np.uint32(e)
            x[i] -= upper[at] * x0 + upper[at + 1] * x1
            x[i + 1] -= upper[at + 2] * x0 + upper[at + 3] * x1
    for k in range(nodes - 1, -1, -1):
        x0, x1 = x[2 * k], x[2 * k + 1]
        for e in range(start[k + 1] - 1, start[k], -1):
            i, at = 2 * rows[np.uint32(e)], 4 * np.uint32(e)
            x0 += lower[at] * x[i] + lower[at + 2] * x[i + 1]
            x1 += lower[at + 1] * x[i] + lower[at + 3] * x[i + 1]
        x[2 * k], x[2 * k + 1] = x0, x1


@kernel
def forward_wide(start: Slots, rows: Slots, lower: Floats, nodes: Slots, x: Floats) -> None:
    """x ← (I − M)⁻¹·x. `nodes` is all of them, or a path to the root off which x is zero."""
    for k in nodes:
        x0, x1 = load(x, 8 * k), load(x, 8 * k + 4)
        for e in range(start[k] + 1, start[k + 1]):
            i, at = 8 * rows[np.uint32(e)], 4 * np.uint32(e)
            y0 = multiply_add(fill(lower[at]), x0, load(x, i))
            y1 = multiply_add(fill(lower[at + 2]), x0, load(x, i + 4))
            y0 = multiply_add(fill(lower[at + 1]), x1, y0)
            y1 = multiply_add(fill(lower[at + 3]), x1, y1)
            store(x, i, y0)
            store(x, i + 4, y1)


@kernel
def backward_wide(start: Slots, rows: Slots, upper: Floats, x: Floats) -> None:
    """x ← (D + U)⁻¹·x."""
    zero, one, minus = fill(0.0), fill(1.0), fill(-1.0)
    for k in range(len(start) - 2, -1, -1):
        s00 = s01 = s10 = s11 = zero
        for e in range(start[k + 1] - 1, start[k], -1):
            i, at = 8 * rows[np.uint32(e)], 4 * np.uint32(e)
            x0, x1 = load(x, i), load(x, i + 4)
            s00 = multiply_add(fill(upper[at]), x0, s00)
            s10 = multiply_add(fill(upper[at + 1]), x0, s10)
            s01 = multiply_add(fill(upper[at + 2]), x1, s01)
            s11 = multiply_add(fill(upper[at + 3]), x1, s11)
        x0 = multiply_add(multiply_add(s00, one, s01), minus, load(x, 8 * k))
        x1 = multiply_add(multiply_add(s10, one, s11), minus, load(x, 8 * k + 4))
        at = 4 * start[k]
        y0 = multiply_add(fill(upper[at]), x0, zero)
        y1 = multiply_add(fill(upper[at + 2]), x0, zero)
        store(x, 8 * k, multiply_add(fill(upper[at + 1]), x1, y0))
        store(x, 8 * k + 4, multiply_add(fill(upper[at + 3]), x1, y1))


@kernel
def forward_transposed_wide(
    start: Slots, rows: Slots, upper: Floats, nodes: Slots, x: Floats
) -> None:
    """x ← (D + U)⁻ᵀ·x, with `nodes` as in `forward_wide`."""
    zero = fill(0.0)
    for k in nodes:
        at, y0, y1 = 4 * start[k], load(x, 8 * k), load(x, 8 * k + 4)
        x0 = multiply_add(fill(upper[at]), y0, multiply_add(fill(upper[at + 2]), y1, zero))
        x1 = multiply_add(fill(upper[at + 1]), y0, multiply_add(fill(upper[at + 3]), y1, zero))
        store(x, 8 * k, x0)
        store(x, 8 * k + 4, x1)
        for e in range(start[k] + 1, start[k + 1]):
            i, at = 8 * rows[np.uint32(e)], 4 * np.uint32(e)
            y0 = multiply_add(fill(-upper[at]), x0, load(x, i))
            y1 = multiply_add(fill(-upper[at + 2]), x0, load(x, i + 4))
            store(x, i, multiply_add(fill(-upper[at + 1]), x1, y0))
            store(x, i + 4, multiply_add(fill(-upper[at + 3]), x1, y1))
