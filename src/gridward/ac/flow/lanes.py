"""A first solution for many outages on one shared factorisation, four to a SIMD sweep.

Each lane iterates with the base Jacobian, corrected for its branch by `low_rank`. It finds δ as in
`balance` and meets reactive limits by `lane_limits`, and takes the next outage as soon as it is
done. The results are only starting points: `newton` checks each one, and finishes it if need be.
"""

from typing import NamedTuple

import numpy as np

from gridward.ac.flow import equations, lane_limits
from gridward.ac.flow.balance import enlist, find_delta, gain_of, output_at
from gridward.ac.flow.lane_limits import Controls, Stiffness
from gridward.ac.flow.layout import Grid, Iterate, Outages, Records, Rows, Topology, record
from gridward.ac.flow.linking import entry, part
from gridward.ac.flow.low_rank import Corrections, Factored, classify, correct, prepare
from gridward.ac.flow.transfer import REMOVED, SEPARATED
from gridward.arrays import Complexes, Floats, Slots
from gridward.linalg import block_lu
from gridward.linalg.block_lu import LANES, Structure
from gridward.linalg.quad import fill, load, multiply_add, store

# A lane hands over to Newton's method when a step leaves more of the residual than this.
_STALLED = 0.7
_MOST_STEPS = 24
# Enough terms for steps of half a radian. After a longer one, Newton's method mends the rest.
_COSINE, _SINE = equations.COSINE[-6:], equations.SINE[-6:]

LANE = record(
    row="i8",  # −1 while idle
    branch="i8",  # or −1
    responders="i8",
    steps="i8",
    delta="f8",
    first_norm="f8",
    earlier_norm="f8",
    norm="f8",
)


class Shared(NamedTuple):
    """The base point and its factored Jacobian. Only the largest island is served."""

    island: int
    base: Factored
    stiffness: Stiffness
    phasor: Complexes
    own: Complexes
    supply: Complexes
    counted: Floats  # two per bus: 1 where the equation is to hold, else 0
    weight: Floats
    every_bus: Slots
    current_loads: Records


class Lanes(NamedTuple):
    """One thread's workspace. Arrays by bus hold a quad for each."""

    lanes: Records
    vm: Floats
    va: Floats
    real: Floats
    imaginary: Floats
    step: Floats  # wide
    corrections: Corrections
    controls: Controls
    sums: Floats
    responders: Records  # (lanes, units)


@entry
def linearise_base(edges: Records, x: Iterate, diagonal: Floats, couplings: Floats) -> None:
    equations.evaluate(edges, x)
    equations.linearise(edges, x, diagonal, couplings)


@part
def _begin(
    topology: Topology,
    outages: Outages,
    contingency: int,
    shared: Shared,
    grid: Grid,
    work: Lanes,
    lane: int,
) -> None:
    """Put a lane at the base point, with the event's responders and reactive ranges."""
    state, starts, items = work.lanes[lane], outages.starts, outages.items
    state.steps, state.delta, state.norm = 0, 0.0, np.inf
    for i in range(len(shared.base.vm)):
        work.vm[4 * i + lane], work.va[4 * i + lane] = shared.base.vm[i], shared.base.va[i]
        work.real[4 * i + lane] = shared.phasor[i].real
        work.imaginary[4 * i + lane] = shared.phasor[i].imag
    for k in range(starts[REMOVED, contingency], starts[REMOVED, contingency + 1]):
        grid.units[items[k]].running = False
    alpha = outages.participation[outages.group[contingency]]
    state.responders = enlist(grid.units, alpha, work.responders[lane])
    lane_limits.set_ranges(grid, topology, shared.stiffness, work.controls, lane)
    for k in range(starts[REMOVED, contingency], starts[REMOVED, contingency + 1]):
        grid.units[items[k]].running = True
    for r in range(state.responders):
        responder = work.responders[lane, r]
        loss_factor = shared.weight[2 * responder.bus]
        responder.gain = gain_of(loss_factor) if loss_factor else 0.0


@part
def _intact_residuals(own: Complexes, supply: Complexes, edges: Records, work: Lanes) -> None:
    """Every lane's residuals, as if nothing were lost and nobody responded."""
    real, imaginary, step = work.real, work.imaginary, work.step
    # First the currents, in `step`.
    zero, minus = fill(0.0), fill(-1.0)
    for i in range(len(own)):
        g, b, e, f = own[i].real, own[i].imag, load(real, 4 * i), load(imaginary, 4 * i)
        store(step, 8 * i, multiply_add(fill(g), e, multiply_add(fill(-b), f, zero)))
        store(step, 8 * i + 4, multiply_add(fill(g), f, multiply_add(fill(b), e, zero)))
    for k in range(len(edges)):
        edge = edges[k]
        for at, far, y in ((edge.low, edge.high, edge.y_low), (edge.high, edge.low, edge.y_high)):
            g, b, e, f = y.real, y.imag, load(real, 4 * far), load(imaginary, 4 * far)
            active, reactive = load(step, 8 * at), load(step, 8 * at + 4)
            store(step, 8 * at, multiply_add(fill(g), e, multiply_add(fill(-b), f, active)))
            store(step, 8 * at + 4, multiply_add(fill(g), f, multiply_add(fill(b), e, reactive)))
    for i in range(len(own)):
        e, f, reactive = load(real, 4 * i), load(imaginary, 4 * i), load(step, 8 * i + 4)
        minus_active = multiply_add(minus, load(step, 8 * i), zero)
        p = multiply_add(e, minus_active, fill(supply[i].real))
        q = multiply_add(f, minus_active, fill(supply[i].imag))
        store(step, 8 * i, multiply_add(multiply_add(minus, f, zero), reactive, p))
        store(step, 8 * i + 4, multiply_add(e, reactive, q))


@part
def _draw_currents(loads: Records, vm: Floats, step: Floats) -> None:
    for k in range(len(loads)):
        i, p, q = loads[k].bus, fill(-loads[k].rated.real), fill(-loads[k].rated.imag)
        store(step, 8 * i, multiply_add(p, load(vm, 4 * i), load(step, 8 * i)))
        store(step, 8 * i + 4, multiply_add(q, load(vm, 4 * i), load(step, 8 * i + 4)))


@part
def _add_event(
    topology: Topology, outages: Outages, contingency: int, grid: Grid, work: Lanes, lane: int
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
    for k in range(starts[REMOVED, contingency], starts[REMOVED, contingency + 1]):
        unit = grid.units[items[k]]
        step[8 * unit.bus + lane] -= unit.p
        step[8 * unit.bus + 4 + lane] -= unit.q
    for r in range(state.responders):
        responder = work.responders[lane, r]
        step[8 * responder.bus + lane] += responder.p - responder.base
    for k in range(starts[SEPARATED, contingency], starts[SEPARATED, contingency + 1]):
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
def _advance(vm: Floats, va: Floats, real: Floats, imaginary: Floats, step: Floats) -> None:
    """Take the step. Turning the phasors by it is cheaper than working them out again."""
    zero, one, minus = fill(0.0), fill(1.0), fill(-1.0)
    for i in range(len(vm) // 4):
        turn, stretch = load(step, 8 * i), multiply_add(one, one, load(step, 8 * i + 4))
        store(va, 4 * i, multiply_add(one, turn, load(va, 4 * i)))
        store(vm, 4 * i, multiply_add(stretch, load(vm, 4 * i), zero))
        square, cosine, sine = multiply_add(turn, turn, zero), fill(_COSINE[0]), fill(_SINE[0])
        for k in range(1, len(_COSINE)):
            cosine = multiply_add(cosine, square, fill(_COSINE[k]))
            sine = multiply_add(sine, square, fill(_SINE[k]))
        sine = multiply_add(sine, turn, zero)
        e = multiply_add(stretch, load(real, 4 * i), zero)
        f = multiply_add(stretch, load(imaginary, 4 * i), zero)
        minus_f = multiply_add(minus, f, zero)
        store(real, 4 * i, multiply_add(e, cosine, multiply_add(minus_f, sine, zero)))
        store(imaginary, 4 * i, multiply_add(f, cosine, multiply_add(e, sine, zero)))


@part
def _step(structure: Structure, shared: Shared, work: Lanes) -> None:
    step = work.step
    block_lu.forward_wide(
        structure.start, structure.rows, shared.base.lower, shared.every_bus, step
    )
    for lane in range(LANES):
        if work.lanes[lane].row >= 0 and work.lanes[lane].branch >= 0:
            correct(work.corrections, lane, step)
    block_lu.backward_wide(structure.start, structure.rows, shared.base.upper, step)
    _advance(work.vm, work.va, work.real, work.imaginary, step)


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
    lanes, place, next_row = work.lanes, topology.place, 0
    stiffness, controls = shared.stiffness, work.controls
    for lane in range(LANES):
        lanes[lane].row = -1
    while True:
        busy = False
        for lane in range(LANES):
            state = lanes[lane]
            while state.row < 0 and next_row < len(rows.outcomes):
                contingency, next_row = rows.outcomes[next_row].contingency, next_row + 1
                origin = outages.origin[contingency]
                if origin < 0 or grid.buses[place[origin]].island != shared.island:
                    continue
                state.branch, dark_end = classify(topology, outages, contingency, grid)
                if state.branch < -1:
                    continue
                if state.branch >= 0:
                    prepare(
                        structure,
                        shared.base,
                        work.corrections,
                        lane,
                        topology.branches,
                        state.branch,
                        grid.edges,
                        dark_end,
                    )
                state.row = next_row - 1
                _begin(topology, outages, contingency, shared, grid, work, lane)
            busy |= state.row >= 0
        if not busy:
            return

        _intact_residuals(shared.own, shared.supply, grid.edges, work)
        _draw_currents(shared.current_loads, work.vm, work.step)
        for lane in range(LANES):
            if lanes[lane].row >= 0:
                contingency = rows.outcomes[lanes[lane].row].contingency
                _add_event(topology, outages, contingency, grid, work, lane)
            # Before the first step, reactive outputs say nothing of where they will end.
            work.sums[lane] = lanes[lane].row >= 0 and lanes[lane].steps > 0
        lane_limits.steer(
            grid.regulating, shared.base.vm, stiffness, controls, work.sums, work.vm, work.step
        )
        _measure(shared.counted, shared.weight, work.step, work.sums)
        lane_limits.aim(grid.regulating, stiffness, controls.move, work.step, work.sums)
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
            # Switching sets it back now and then, so it is judged over two steps.
            stalled = state.steps > 2 and norm > _STALLED * _STALLED * state.earlier_norm
            state.earlier_norm, state.norm, state.steps = state.norm, norm, state.steps + 1
            if unmet != 0 or not norm < np.inf or (stalled and norm > state.first_norm):
                state.row = -1
            elif norm * pace < tol or stalled or state.steps >= _MOST_STEPS:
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
