"""The correction that turns the base case's factors into those of a branch outage.

Opening a branch adds a 4×4 block C to the base Jacobian A = L·R, at the unknowns E of its ends.
By the Woodbury identity (the compensation method of contingency analysis),

    (A + E·C·Eᵀ)⁻¹·f = R⁻¹·(y − F·K·Hᵀ·y),    y = L⁻¹·f,
    F = L⁻¹·E,    H = R⁻ᵀ·E,    K = (I + C·Hᵀ·F)⁻¹·C.

F and H are zero off one path of the elimination tree, so the correction fits between the two
shared sweeps at almost no cost. Where the branch is a bridge, C also gets a diagonal term at the
end that is cut off. That keeps the matrix regular, and the separated buses then have no effect.
"""

from typing import NamedTuple

import numpy as np

from gridward.ac.flow.jacobian import diagonal_block, mutual_terms, off_diagonal_block, self_term
from gridward.ac.flow.layout import (
    OPENED,
    SEPARATED,
    ContingencyArrays,
    OrderedTopology,
    Records,
    WorkingGrid,
)
from gridward.ac.flow.linking import part, signed
from gridward.arrays import Complexes, Floats, Ints, Singles, Slots
from gridward.linalg import block_lu
from gridward.linalg.block_lu import LuStructure
from gridward.linalg.quad import fill, load, multiply_add, store
from gridward.linalg.simd import LANES

# What `single_opened_branch` gives in place of a branch.
NO_BRANCH, UNSUITABLE = -1, -2


class FactoredBase(NamedTuple):
    """The base point, and the factors of its Jacobian."""

    vm: Floats
    va: Floats
    phasor: Complexes
    lower: Floats
    upper: Floats
    row_scale: Floats  # see `lane_factors`


class LowRankCorrections(NamedTuple):
    """The correction of each lane, and scratch space."""

    lengths: Ints
    paths: Slots  # (lanes, longest path)
    columns: Floats  # (lanes, 2, 8·longest path): F and H, with a quad across the columns of E
    small: Floats  # (lanes, 4, 12): C in columns 0 to 3, K in 4 to 7, and scratch
    scratch: Floats  # wide, and zero between uses
    sums: Floats


@part
def single_opened_branch(
    topology: OrderedTopology, contingencies: ContingencyArrays, contingency: int, grid: WorkingGrid
) -> tuple[int, int]:
    """The branch that a contingency opens, and which end it cuts off: 0 low, 1 high, −1 neither.

    Branches among separated buses do not count. A contingency is `UNSUITABLE` for this correction
    if it opens several others, cuts off the reference bus, or leaves separated buses energised.
    """
    starts, items = contingencies.starts, contingencies.items
    first, end = starts[SEPARATED, contingency], starts[SEPARATED, contingency + 1]
    is_suitable = contingencies.de_energises or first == end
    reference = topology.references[
        grid.buses[topology.place[contingencies.origin[contingency]]].island
    ]
    for k in range(first, end):
        is_suitable &= topology.place[items[k]] != reference
    opened, separated_end = NO_BRANCH, -1
    for k in range(starts[OPENED, contingency], starts[OPENED, contingency + 1]):
        edge = grid.edges[topology.branches[items[k]].edge]
        low_is_separated = _contains(items, first, end, signed(grid.buses[edge.low].position))
        high_is_separated = _contains(items, first, end, signed(grid.buses[edge.high].position))
        if not (low_is_separated and high_is_separated):
            is_suitable &= opened == NO_BRANCH
            opened = items[k]
            separated_end = 0 if low_is_separated else 1 if high_is_separated else -1
    return opened if is_suitable else UNSUITABLE, separated_end


@part
def _contains(items: Ints, first: int, end: int, item: int) -> bool:
    """Whether the sorted `items[first:end]` include `item`."""
    while first < end:
        middle = (first + end) // 2
        if items[middle] == item:
            return True
        first, end = (middle + 1, end) if items[middle] < item else (first, middle)
    return False


@part
def prepare_correction(
    structure: LuStructure,
    base: FactoredBase,
    work: LowRankCorrections,
    lane: int,
    branches: Records,
    opened: int,
    edges: Records,
    separated_end: int,
) -> None:
    """Find the lane's path, F, H and K."""
    start, rows, scratch, small = structure.start, structure.rows, work.scratch, work.small[lane]
    branch = branches[opened]
    low, high = edges[branch.edge].low, edges[branch.edge].high
    length, node = 1, low
    work.paths[lane, 0] = node
    while start[node] + 1 < start[node + 1]:
        node = work.paths[lane, length] = rows[start[node] + 1]
        length += 1
    work.lengths[lane] = length
    path = work.paths[lane, :length]
    for side in range(2):
        scratch[8 * low] = scratch[8 * low + 5] = scratch[8 * high + 2] = scratch[8 * high + 7] = 1
        if side == 0:
            block_lu.forward_wide(start, rows, base.lower, path, scratch)
        else:
            block_lu.forward_transposed_wide(start, rows, base.upper, path, scratch)
        for k in range(8 * length):
            # F and H meet the scaled rows of `lane_factors`. Their product stays as it is.
            scale = base.row_scale[path[k // 8]] if k % 8 >= 4 else 1.0
            entry = scratch[8 * path[k // 8] + k % 8]
            work.columns[lane, side, k] = entry * scale if side else entry / scale
            scratch[8 * path[k // 8] + k % 8] = 0.0

    # C is minus the branch's share of the Jacobian.
    t_low, t_high = mutual_terms(base.phasor[low], base.phasor[high], branch.y_low, branch.y_high)
    o_low = self_term(branch.y_self_low, base.vm[low])
    o_high = self_term(branch.y_self_high, base.vm[high])
    for end in range(2):
        t, here, there = t_high if end else t_low, 2 * end, 2 - 2 * end
        near, far = diagonal_block(t, o_high if end else o_low, 0j), off_diagonal_block(t)
        for k in range(4):
            small[here + k // 2, here + k % 2] = -near[k]
            small[here + k // 2, there + k % 2] = -far[k]
        if end == separated_end:
            small[here, here] += abs(t.real) + abs(t.imag)
            small[here + 1, here + 1] += abs(t.real) + abs(t.imag)

    # Gauss-Jordan on [C | I + C·Hᵀ·F], in columns 4 to 11.
    f, h = work.columns[lane, 0], work.columns[lane, 1]
    for i in range(4):
        total = fill(0.0)
        for k in range(2 * length):
            mix = 0.0
            for j in range(4):
                mix += small[i, j] * h[4 * k + j]
            total = multiply_add(fill(mix), load(f, 4 * k), total)
        store(small[i], 4, load(small[i], 0))
        store(small[i], 8, total)
        small[i, 8 + i] += 1
    for i in range(4):
        best = i
        for j in range(i + 1, 4):
            best = j if abs(small[j, 8 + i]) > abs(small[best, 8 + i]) else best
        scale = 1 / small[best, 8 + i]
        for k in range(4, 12):
            small[best, k], small[i, k] = small[i, k], small[best, k] * scale
        for j in range(4):
            multiple = small[j, 8 + i] if j != i else 0.0
            for k in range(4, 12):
                small[j, k] -= multiple * small[i, k]


@part
def apply_correction(work: LowRankCorrections, lane: int, y: Singles) -> None:
    """y ← y − F·K·Hᵀ·y in one lane."""
    path, f, h, sums = work.paths[lane], work.columns[lane, 0], work.columns[lane, 1], work.sums
    total = fill(0.0)
    for k in range(2 * work.lengths[lane]):
        value = y[LANES * (2 * path[k // 2] + k % 2) + lane]
        total = multiply_add(fill(np.float64(value)), load(h, 4 * k), total)
    store(sums, 0, total)
    for i in range(4):
        sums[4 + i] = 0.0
        for j in range(4):
            sums[4 + i] += work.small[lane, i, 4 + j] * sums[j]
    for k in range(2 * work.lengths[lane]):
        correction = 0.0
        for j in range(4):
            correction += f[4 * k + j] * sums[4 + j]
        y[LANES * (2 * path[k // 2] + k % 2) + lane] -= correction
