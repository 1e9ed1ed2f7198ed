"""The correction that turns the base case's factors into those of a branch outage.

Opening a branch adds a 4×4 block C to the base Jacobian A = L·R, at the unknowns E of its ends:

    (A + E·C·Eᵀ)⁻¹·f = R⁻¹·(y − F·K·Hᵀ·y),    y = L⁻¹·f,
    F = L⁻¹·E,    H = R⁻ᵀ·E,    K = (I + C·Hᵀ·F)⁻¹·C.

F and H are zero off one path of the elimination tree, so the correction fits between the two
shared sweeps at almost no cost. Where the branch is a bridge, C also ties down the dark end, whose
side then drops out.
"""

from typing import NamedTuple

from gridward.ac.flow import equations
from gridward.ac.flow.layout import Grid, Outages, Records, Topology
from gridward.ac.flow.linking import part, signed
from gridward.ac.flow.transfer import OPENED, SEPARATED
from gridward.arrays import Floats, Ints, Slots
from gridward.linalg import block_lu
from gridward.linalg.block_lu import Structure
from gridward.linalg.quad import fill, load, multiply_add, store


class Factored(NamedTuple):
    """The base point, and the factors of its Jacobian."""

    vm: Floats
    va: Floats
    lower: Floats
    upper: Floats


class Corrections(NamedTuple):
    """One for each lane."""

    lengths: Ints
    paths: Slots  # (lanes, longest path)
    columns: Floats  # (lanes, 2, 8·longest path): F and H, with a quad across the columns of E
    small: Floats  # (lanes, 4, 12): C, and room to find K, which ends in the middle
    scratch: Floats  # wide, and zero between uses
    sums: Floats


@part
def classify(topology: Topology, outages: Outages, contingency: int, grid: Grid) -> tuple[int, int]:
    """The one opened branch with a live end (−1 for none, −2 if unfit), and its dark end."""
    starts, items = outages.starts, outages.items
    first, end = starts[SEPARATED, contingency], starts[SEPARATED, contingency + 1]
    fit = outages.goes_dark or first == end
    reference = topology.references[grid.buses[topology.place[outages.origin[contingency]]].island]
    for k in range(first, end):
        fit &= topology.place[items[k]] != reference
    chosen = dark_end = -1
    for k in range(starts[OPENED, contingency], starts[OPENED, contingency + 1]):
        edge = grid.edges[topology.branches[items[k]].edge]
        low_dark = _holds(items, first, end, signed(grid.buses[edge.low].position))
        high_dark = _holds(items, first, end, signed(grid.buses[edge.high].position))
        if not (low_dark and high_dark):
            fit &= chosen < 0
            chosen, dark_end = items[k], 0 if low_dark else 1 if high_dark else -1
    return chosen if fit else -2, dark_end


@part
def _holds(items: Ints, first: int, end: int, item: int) -> bool:
    """Whether the sorted `items[first:end]` include `item`."""
    while first < end:
        middle = (first + end) // 2
        if items[middle] == item:
            return True
        first, end = (middle + 1, end) if items[middle] < item else (first, middle)
    return False


@part
def prepare(
    structure: Structure,
    base: Factored,
    work: Corrections,
    lane: int,
    branches: Records,
    opened: int,
    edges: Records,
    dark_end: int,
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
            work.columns[lane, side, k] = scratch[8 * path[k // 8] + k % 8]
            scratch[8 * path[k // 8] + k % 8] = 0.0

    # C is minus the branch's share of the Jacobian.
    cosine, sine = equations.cos_sin(base.va[low] - base.va[high])
    w = base.vm[low] * base.vm[high] * complex(cosine, sine)
    for end in range(2):
        vm, here, there = base.vm[high if end else low], 2 * end, 2 - 2 * end
        t = (w * branch.y_high).conjugate() if end else w * branch.y_low.conjugate()
        own = t + 2 * vm * vm * (branch.own_high if end else branch.own_low).conjugate()
        tie = abs(t.real) + abs(t.imag) if end == dark_end else 0.0
        p_row, q_row = small[here], small[here + 1]
        p_row[here], p_row[here + 1] = t.imag + tie, -own.real
        q_row[here], q_row[here + 1] = -t.real, tie - own.imag
        p_row[there], p_row[there + 1] = -t.imag, -t.real
        q_row[there], q_row[there + 1] = t.real, -t.imag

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
def correct(work: Corrections, lane: int, y: Floats) -> None:
    """y ← y − F·K·Hᵀ·y in one lane of a wide vector."""
    path, f, h, sums = work.paths[lane], work.columns[lane, 0], work.columns[lane, 1], work.sums
    total = fill(0.0)
    for k in range(2 * work.lengths[lane]):
        value = y[8 * path[k // 2] + 4 * (k % 2) + lane]
        total = multiply_add(fill(value), load(h, 4 * k), total)
    store(sums, 0, total)
    for i in range(4):
        sums[4 + i] = 0.0
        for j in range(4):
            sums[4 + i] += work.small[lane, i, 4 + j] * sums[j]
    for k in range(2 * work.lengths[lane]):
        correction = 0.0
        for j in range(4):
            correction += f[4 * k + j] * sums[4 + j]
        y[8 * path[k // 2] + 4 * (k % 2) + lane] -= correction
