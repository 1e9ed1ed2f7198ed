"""A first solution for many outages on one shared factorisation, four to a SIMD sweep.

Opening a branch adds a 4×4 block C to the base Jacobian A = L·R, at the unknowns E of its ends:

    (A + E·C·Eᵀ)⁻¹·f = R⁻¹·(y − F·K·Hᵀ·y),    y = L⁻¹·f,
    F = L⁻¹·E,    H = R⁻ᵀ·E,    K = (I + C·Hᵀ·F)⁻¹·C.

F and H are zero off one path of the elimination tree, so the correction fits between the two
shared sweeps at almost no cost. Each lane iterates with its fixed matrix, with δ found as in
`balance`, and takes the next outage as soon as it is done. Every bus keeps its base-case mode.
Where the branch is a bridge, C also ties down the dark end, whose side then drops out.

The results are only starting points: `newton` checks each one, and finishes it if need be.
"""

from typing import NamedTuple

import numpy as np

from gridward.ac.flow import equations
from gridward.ac.flow.balance import enlist, find_delta, gain_of, output_at
from gridward.ac.flow.layout import Grid, Iterate, Outages, Records, Rows, Topology, record
from gridward.ac.flow.linking import entry, part
from gridward.ac.flow.transfer import OPENED, REMOVED, SEPARATED
from gridward.arrays import Complexes, Floats, Slots
from gridward.linalg import block_lu
from gridward.linalg.block_lu import LANES, Structure
from gridward.linalg.quad import fill, load, multiply_add, store

# A lane hands over to Newton's method when a step leaves more of the residual than this.
_STALLED = 0.6
_MOST_STEPS = 16

LANE = record(
    row="i8",  # −1 while idle
    branch="i8",  # or −1
    path="i8",  # its length
    responders="i8",
    steps="i8",
    delta="f8",
    first_norm="f8",
    norm="f8",
)


class Shared(NamedTuple):
    """The base point and its factored Jacobian. Only the largest island is served."""

    island: int
    vm: Floats
    va: Floats
    own: Complexes
    supply: Complexes
    neighbours: Slots  # beside `Topology.neighbour_edges`
    couplings: Complexes  # Y[bus, neighbour]
    counted: Floats  # two per bus: 1 where the equation is to hold, else 0
    weight: Floats
    lower: Floats
    upper: Floats
    every_bus: Slots


class Lanes(NamedTuple):
    """One thread's workspace. Arrays by bus hold a quad for each."""

    lanes: Records
    vm: Floats
    va: Floats
    real: Floats
    imaginary: Floats
    step: Floats  # wide
    scratch: Floats  # wide, and zero between uses
    paths: Slots  # (lanes, longest path)
    columns: Floats  # (lanes, 2, 8·longest path): F and H, with a column of E in each lane
    small: Floats  # (lanes, 4, 12): C, and room to find K, which ends in the middle
    sums: Floats
    responders: Records  # (lanes, units)


@entry
def linearise_base(edges: Records, x: Iterate, diagonal: Floats, couplings: Floats) -> None:
    equations.evaluate(edges, x)
    equations.linearise(edges, x, diagonal, couplings)


@part
def _classify(topology: Topology, outages: Outages, event: int, grid: Grid) -> tuple[int, int]:
    """The one opened branch with a live end (−1 for none, −2 if unfit), and its dark end."""
    starts, items = outages.starts, outages.items
    first, end = starts[SEPARATED, event], starts[SEPARATED, event + 1]
    fit = outages.goes_dark or first == end
    reference = topology.references[grid.buses[topology.place[outages.origin[event]]].island]
    for k in range(first, end):
        fit &= topology.place[items[k]] != reference
    chosen = dark_end = -1
    for k in range(starts[OPENED, event], starts[OPENED, event + 1]):
        edge = grid.edges[topology.branches[items[k]].edge]
        low_dark = _holds(items, first, end, np.int64(grid.buses[edge.low].position))
        high_dark = _holds(items, first, end, np.int64(grid.buses[edge.high].position))
        if not (low_dark and high_dark):
            fit &= chosen < 0
            chosen, dark_end = items[k], 0 if low_dark else 1 if high_dark else -1
    return chosen if fit else -2, dark_end


@part
def _holds(items: Slots, first: int, end: int, item: int) -> bool:
    """Whether the sorted `items[first:end]` include `item`."""
    while first < end:
        middle = (first + end) // 2
        if items[middle] == item:
            return True
        first, end = (middle + 1, end) if items[middle] < item else (first, middle)
    return False


@part
def _correct_for_branch(
    structure: Structure,
    shared: Shared,
    work: Lanes,
    lane: int,
    branches: Records,
    edges: Records,
    dark_end: int,
) -> None:
    """Find the lane's path, F, H and K."""
    start, rows, scratch, small = structure.start, structure.rows, work.scratch, work.small[lane]
    branch = branches[work.lanes[lane].branch]
    low, high = edges[branch.edge].low, edges[branch.edge].high
    length, node = 1, low
    work.paths[lane, 0] = node
    while start[node] + 1 < start[node + 1]:
        node = work.paths[lane, length] = rows[start[node] + 1]
        length += 1
    work.lanes[lane].path = length
    path = work.paths[lane, :length]
    for side in range(2):
        scratch[8 * low] = scratch[8 * low + 5] = scratch[8 * high + 2] = scratch[8 * high + 7] = 1
        if side == 0:
            block_lu.forward_wide(start, rows, shared.lower, path, scratch)
        else:
            block_lu.forward_transposed_wide(start, rows, shared.upper, path, scratch)
        for k in range(8 * length):
            work.columns[lane, side, k] = scratch[8 * path[k // 8] + k % 8]
            scratch[8 * path[k // 8] + k % 8] = 0.0

    # C is minus the branch's share of the Jacobian.
    cosine, sine = equations.cos_sin(shared.va[low] - shared.va[high])
    w = shared.vm[low] * shared.vm[high] * complex(cosine, sine)
    for end in range(2):
        vm, here, there = shared.vm[high if end else low], 2 * end, 2 - 2 * end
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
def _intact_residuals(shared: Shared, start: Slots, work: Lanes) -> None:
    """Every lane's residuals, as if nothing were lost and nobody responded."""
    vm, va, real, imaginary, step = work.vm, work.va, work.real, work.imaginary, work.step
    own, supply, couplings = shared.own, shared.supply, shared.couplings
    for i in range(len(vm)):
        cosine, sine = equations.cos_sin(va[i])
        real[i], imaginary[i] = vm[i] * cosine, vm[i] * sine
    zero, minus = fill(0.0), fill(-1.0)
    for i in range(len(own)):
        e, f = load(real, 4 * i), load(imaginary, 4 * i)
        g, b = fill(own[i].real), fill(own[i].imag)
        ge, bf = multiply_add(g, e, zero), multiply_add(b, f, zero)
        current_imaginary = multiply_add(g, f, multiply_add(b, e, zero))
        for k in range(np.uint64(start[i]), np.uint64(start[i + 1])):
            at = 4 * shared.neighbours[k]
            g, b = fill(couplings[k].real), fill(couplings[k].imag)
            far_e, far_f = load(real, at), load(imaginary, at)
            ge, bf = multiply_add(g, far_e, ge), multiply_add(b, far_f, bf)
            current_imaginary = multiply_add(g, far_f, multiply_add(b, far_e, current_imaginary))
        minus_current_real = multiply_add(minus, ge, bf)
        p = multiply_add(e, minus_current_real, fill(supply[i].real))
        q = multiply_add(f, minus_current_real, fill(supply[i].imag))
        store(step, 8 * i, multiply_add(multiply_add(minus, f, zero), current_imaginary, p))
        store(step, 8 * i + 4, multiply_add(e, current_imaginary, q))


@part
def _add_event(
    topology: Topology, outages: Outages, event: int, grid: Grid, work: Lanes, lane: int
) -> None:
    step, state, starts, items = work.step, work.lanes[lane], outages.starts, outages.items
    if state.branch >= 0:
        branch = topology.branches[state.branch]
        low, high = grid.edges[branch.edge].low, grid.edges[branch.edge].high
        at_low = complex(work.real[4 * low + lane], work.imaginary[4 * low + lane])
        at_high = complex(work.real[4 * high + lane], work.imaginary[4 * high + lane])
        from_low = at_low * (branch.own_low * at_low + branch.y_low * at_high).conjugate()
        from_high = at_high * (branch.own_high * at_high + branch.y_high * at_low).conjugate()
        step[8 * low + lane] += from_low.real
        step[8 * low + 4 + lane] += from_low.imag
        step[8 * high + lane] += from_high.real
        step[8 * high + 4 + lane] += from_high.imag
    for k in range(starts[REMOVED, event], starts[REMOVED, event + 1]):
        unit = grid.units[items[k]]
        step[8 * unit.bus + lane] -= unit.p
        step[8 * unit.bus + 4 + lane] -= unit.q
    for r in range(state.responders):
        responder = work.responders[lane, r]
        step[8 * responder.bus + lane] += responder.p - responder.base
    for k in range(starts[SEPARATED, event], starts[SEPARATED, event + 1]):
        i = topology.place[items[k]]
        step[8 * i + lane] = step[8 * i + 4 + lane] = 0.0


@part
def _measure(counted: Floats, weight: Floats, step: Floats, sums: Floats) -> None:
    """Drop the held equations. `sums` gets each lane's squared norm, and then its w·f."""
    zero = squares_p = squares_q = net_p = net_q = fill(0.0)
    for i in range(len(counted) // 2):
        p = multiply_add(fill(counted[2 * i]), load(step, 8 * i), zero)
        q = multiply_add(fill(counted[2 * i + 1]), load(step, 8 * i + 4), zero)
        store(step, 8 * i + 4, q)
        squares_p, squares_q = multiply_add(p, p, squares_p), multiply_add(q, q, squares_q)
        net_p = multiply_add(fill(weight[2 * i]), p, net_p)
        net_q = multiply_add(fill(weight[2 * i + 1]), q, net_q)
    store(sums, 0, multiply_add(fill(1.0), squares_p, squares_q))
    store(sums, 4, multiply_add(fill(1.0), net_p, net_q))


@part
def _step(structure: Structure, shared: Shared, work: Lanes) -> None:
    step, vm, va = work.step, work.vm, work.va
    block_lu.forward_wide(structure.start, structure.rows, shared.lower, shared.every_bus, step)
    for lane in range(LANES):
        if work.lanes[lane].row < 0 or work.lanes[lane].branch < 0:
            continue
        path, f, h = work.paths[lane], work.columns[lane, 0], work.columns[lane, 1]
        total = fill(0.0)
        for k in range(2 * work.lanes[lane].path):
            y = step[8 * path[k // 2] + 4 * (k % 2) + lane]
            total = multiply_add(fill(y), load(h, 4 * k), total)
        store(work.sums, 0, total)
        for i in range(4):
            work.sums[4 + i] = 0.0
            for j in range(4):
                work.sums[4 + i] += work.small[lane, i, 4 + j] * work.sums[j]
        for k in range(2 * work.lanes[lane].path):
            correction = 0.0
            for j in range(4):
                correction += f[4 * k + j] * work.sums[4 + j]
            step[8 * path[k // 2] + 4 * (k % 2) + lane] -= correction
    block_lu.backward_wide(structure.start, structure.rows, shared.upper, step)
    for i in range(len(shared.vm)):
        store(va, 4 * i, multiply_add(fill(1.0), load(step, 8 * i), load(va, 4 * i)))
        store(vm, 4 * i, multiply_add(load(vm, 4 * i), load(step, 8 * i + 4), load(vm, 4 * i)))


@entry
def predict(
    structure: Structure,
    topology: Topology,
    outages: Outages,
    shared: Shared,
    grid: Grid,
    work: Lanes,
    rows: Rows,
    tol: float,
) -> None:
    """Write the voltages and δ of each row that gets anywhere, and mark that row as wanted."""
    lanes, place, starts, next_row = work.lanes, topology.place, outages.starts, 0
    for lane in range(LANES):
        lanes[lane].row = -1
    while True:
        busy = False
        for lane in range(LANES):
            state = lanes[lane]
            while state.row < 0 and next_row < len(rows.outcomes):
                event, next_row = rows.outcomes[next_row].event, next_row + 1
                origin = outages.origin[event]
                if origin < 0 or grid.buses[place[origin]].island != shared.island:
                    continue
                state.branch, dark_end = _classify(topology, outages, event, grid)
                if state.branch < -1:
                    continue
                if state.branch >= 0:
                    _correct_for_branch(
                        structure, shared, work, lane, topology.branches, grid.edges, dark_end
                    )
                state.row, state.steps, state.delta, state.norm = next_row - 1, 0, 0.0, np.inf
                for i in range(len(place)):
                    work.vm[4 * i + lane], work.va[4 * i + lane] = shared.vm[i], shared.va[i]
                for k in range(starts[REMOVED, event], starts[REMOVED, event + 1]):
                    grid.units[outages.items[k]].running = False
                alpha = outages.participation[outages.group[event]]
                state.responders = enlist(grid.units, alpha, work.responders[lane])
                for k in range(starts[REMOVED, event], starts[REMOVED, event + 1]):
                    grid.units[outages.items[k]].running = True
                for r in range(state.responders):
                    responder = work.responders[lane, r]
                    loss_factor = shared.weight[2 * responder.bus]
                    responder.gain = gain_of(loss_factor) if loss_factor else 0.0
            busy |= state.row >= 0
        if not busy:
            return

        _intact_residuals(shared, topology.neighbour_start, work)
        for lane in range(LANES):
            if lanes[lane].row >= 0:
                event = rows.outcomes[lanes[lane].row].event
                _add_event(topology, outages, event, grid, work, lane)
        _measure(shared.counted, shared.weight, work.step, work.sums)
        for lane in range(LANES):
            state, responders = lanes[lane], work.responders[lane]
            if state.row < 0:
                continue
            norm, need = np.sqrt(work.sums[lane]), -work.sums[4 + lane]
            state.delta, unmet = find_delta(responders, state.responders, state.delta, need)
            for r in range(state.responders):
                rise = output_at(responders, r, state.delta) - responders[r].p
                responders[r].p += rise
                work.step[8 * responders[r].bus + lane] += rise
            state.first_norm = state.first_norm if state.steps else norm
            # The first step may well raise the norm: its error is of second order in the flows.
            pace = norm / state.norm if state.steps > 1 else _STALLED
            state.norm, state.steps = norm, state.steps + 1
            if unmet != 0 or not norm < np.inf or (pace > _STALLED and norm > state.first_norm):
                state.row = -1
            elif norm * pace < tol or pace > _STALLED or state.steps >= _MOST_STEPS:
                state.steps = -1  # one more step, and done
        _step(structure, shared, work)

        for lane in range(LANES):
            state = lanes[lane]
            if state.row >= 0 and state.steps < 0:
                vm, va, lowest = rows.vm[state.row], rows.va[state.row], np.inf
                for position in range(len(place)):
                    at = 4 * place[position] + lane
                    vm[position], va[position] = work.vm[at], work.va[at]
                    lowest = min(lowest, work.vm[at])
                rows.outcomes[state.row].delta = state.delta
                rows.wanted[state.row], state.row = lowest > 0, -1
