"""The predictor: the chord method for many contingencies at once, on one shared factorisation.

With J₀ the base-case Jacobian and f_k the residuals after contingency k, it iterates

    x ← x + (J₀ + C_k)⁻¹·f_k(x),

where C_k takes the opened branch out of the matrix (`low_rank`). Lost units, loads and shunts
change only f_k. δ is found as in `balance`, and reactive limits are met by `lane_limits`.

Four contingencies share each sweep through the factors, one in each *lane* of a SIMD register, and
a lane takes the next contingency as soon as it is done. The results are only starting points:
`newton` checks each one, and finishes it if need be.
"""

from typing import NamedTuple

import numpy as np

from gridward.ac.flow import equations, lane_limits
from gridward.ac.flow.balance import clip_loss_factor, find_delta, list_responders, output_at
from gridward.ac.flow.lane_limits import LaneControls, ReducedJacobian
from gridward.ac.flow.layout import (
    CHANGED,
    REMOVED,
    SEPARATED,
    BatchRows,
    ContingencyArrays,
    OrderedTopology,
    Records,
    WorkingGrid,
    record,
)
from gridward.ac.flow.linking import entry, part
from gridward.ac.flow.low_rank import (
    UNSUITABLE,
    FactoredBase,
    LowRankCorrections,
    apply_correction,
    prepare_correction,
    single_opened_branch,
)
from gridward.arrays import Complexes, Floats, Slots
from gridward.linalg import block_lu
from gridward.linalg.block_lu import LANES, LuStructure
from gridward.linalg.quad import fill, load, multiply_add, store

# A lane hands over to Newton's method when a step leaves more of the residual than this.
_STALLED = 0.7
_MOST_STEPS = 24
# Enough terms for a step of half a radian. Newton's method removes the error of a longer one.
_COSINE, _SINE = equations.COSINE[-6:], equations.SINE[-6:]

# The progress of one lane.
LANE = record(
    row="i8",  # of the batch; −1 while the lane is idle
    branch="i8",  # the one that is opened, or NO_BRANCH
    responder_count="i8",
    steps="i8",  # −1 when the next is to be the last
    delta="f8",
    first_norm="f8",  # of the residuals: before the first step, the last but one, and the last
    earlier_norm="f8",
    norm="f8",
)


class SharedBase(NamedTuple):
    """The base point and its factored Jacobian. The predictor serves only the largest island."""

    island: int
    base: FactoredBase
    reduced: ReducedJacobian
    y_self: Complexes
    injection: Complexes
    is_equation: Floats  # two per bus: 1 where the equation is to hold, else 0
    loss_factors: Floats
    every_bus: Slots
    current_loads: Records


class LaneWorkspace(NamedTuple):
    """One thread's workspace. Arrays by bus hold a quad for each."""

    lanes: Records
    vm: Floats
    va: Floats
    real: Floats  # the two parts of the phasors
    imaginary: Floats
    step: Floats  # a wide vector, in the sense of `block_lu`
    corrections: LowRankCorrections
    controls: LaneControls
    sums: Floats
    responders: Records  # (lanes, units)


@part
def _begin(
    topology: OrderedTopology,
    contingencies: ContingencyArrays,
    contingency: int,
    shared: SharedBase,
    grid: WorkingGrid,
    work: LaneWorkspace,
    lane: int,
) -> None:
    """Put a lane at the base point, with the contingency's responders and reactive limits."""
    state, starts, items = work.lanes[lane], contingencies.starts, contingencies.items
    state.steps, state.delta, state.norm = 0, 0.0, np.inf
    for i in range(len(shared.base.vm)):
        work.vm[4 * i + lane], work.va[4 * i + lane] = shared.base.vm[i], shared.base.va[i]
        work.real[4 * i + lane] = shared.base.phasor[i].real
        work.imaginary[4 * i + lane] = shared.base.phasor[i].imag
    for k in range(starts[REMOVED, contingency], starts[REMOVED, contingency + 1]):
        grid.units[items[k]].running = False
    alpha = contingencies.participation[contingencies.group[contingency]]
    state.responder_count = list_responders(grid.units, alpha, work.responders[lane])
    lane_limits.set_ranges(grid, topology, shared.reduced, work.controls, lane)
    for k in range(starts[REMOVED, contingency], starts[REMOVED, contingency + 1]):
        grid.units[items[k]].running = True
    for r in range(state.responder_count):
        responder = work.responders[lane, r]
        loss_factor = shared.loss_factors[2 * responder.bus]
        responder.loss_factor = clip_loss_factor(loss_factor) if loss_factor else 0.0


@part
def _intact_residuals(
    y_self: Complexes, injection: Complexes, edges: Records, work: LaneWorkspace
) -> None:
    """Every lane's residuals, as if nothing were lost and nobody responded."""
    real, imaginary, step = work.real, work.imaginary, work.step
    # First the currents, in `step`.
    zero, minus = fill(0.0), fill(-1.0)
    for i in range(len(y_self)):
        g, b, e, f = y_self[i].real, y_self[i].imag, load(real, 4 * i), load(imaginary, 4 * i)
        store(step, 8 * i, multiply_add(fill(g), e, multiply_add(fill(-b), f, zero)))
        store(step, 8 * i + 4, multiply_add(fill(g), f, multiply_add(fill(b), e, zero)))
    for k in range(len(edges)):
        edge = edges[k]
        for at, far, y in ((edge.low, edge.high, edge.y_low), (edge.high, edge.low, edge.y_high)):
            g, b, e, f = y.real, y.imag, load(real, 4 * far), load(imaginary, 4 * far)
            active, reactive = load(step, 8 * at), load(step, 8 * at + 4)
            store(step, 8 * at, multiply_add(fill(g), e, multiply_add(fill(-b), f, active)))
            store(step, 8 * at + 4, multiply_add(fill(g), f, multiply_add(fill(b), e, reactive)))
    for i in range(len(y_self)):
        e, f, reactive = load(real, 4 * i), load(imaginary, 4 * i), load(step, 8 * i + 4)
        minus_active = multiply_add(minus, load(step, 8 * i), zero)
        p = multiply_add(e, minus_active, fill(injection[i].real))
        q = multiply_add(f, minus_active, fill(injection[i].imag))
        store(step, 8 * i, multiply_add(multiply_add(minus, f, zero), reactive, p))
        store(step, 8 * i + 4, multiply_add(e, reactive, q))


@part
def _subtract_current_loads(loads: Records, vm: Floats, step: Floats) -> None:
    """Take the constant-current loads of the intact grid off every lane's residuals."""
    for k in range(len(loads)):
        i, p, q = loads[k].bus, fill(-loads[k].rated.real), fill(-loads[k].rated.imag)
        store(step, 8 * i, multiply_add(p, load(vm, 4 * i), load(step, 8 * i)))
        store(step, 8 * i + 4, multiply_add(q, load(vm, 4 * i), load(step, 8 * i + 4)))


@part
def _add_contingency(
    topology: OrderedTopology,
    contingencies: ContingencyArrays,
    contingency: int,
    grid: WorkingGrid,
    work: LaneWorkspace,
    lane: int,
) -> None:
    """Turn one lane's residuals for the intact grid into those after its contingency."""
    step = work.step
    state = work.lanes[lane]
    starts = contingencies.starts
    items = contingencies.items
    if state.branch >= 0:
        branch = topology.branches[state.branch]
        low, high = grid.edges[branch.edge].low, grid.edges[branch.edge].high
        at_low = complex(work.real[4 * low + lane], work.imaginary[4 * low + lane])
        at_high = complex(work.real[4 * high + lane], work.imaginary[4 * high + lane])
        from_low = at_low * (branch.y_self_low * at_low + branch.y_low * at_high).conjugate()
        from_high = at_high * (branch.y_self_high * at_high + branch.y_high * at_low).conjugate()
        step[8 * low + lane] += from_low.real
        step[8 * low + 4 + lane] += from_low.imag
        step[8 * high + lane] += from_high.real
        step[8 * high + 4 + lane] += from_high.imag
    for k in range(starts[REMOVED, contingency], starts[REMOVED, contingency + 1]):
        unit = grid.units[items[k]]
        step[8 * unit.bus + lane] -= unit.p
        step[8 * unit.bus + 4 + lane] -= unit.q
    for k in range(starts[CHANGED, contingency], starts[CHANGED, contingency + 1]):
        change = contingencies.bus_changes[k]
        vm = work.vm[4 * change.bus + lane]
        drawn = change.power + vm * (change.current + vm * change.admittance)
        step[8 * change.bus + lane] -= drawn.real
        step[8 * change.bus + 4 + lane] -= drawn.imag
    for r in range(state.responder_count):
        responder = work.responders[lane, r]
        step[8 * responder.bus + lane] += responder.p - responder.base
    for k in range(starts[SEPARATED, contingency], starts[SEPARATED, contingency + 1]):
        i = topology.place[items[k]]
        step[8 * i + lane] = step[8 * i + 4 + lane] = 0.0


@part
def _measure(is_equation: Floats, loss_factors: Floats, step: Floats, sums: Floats) -> None:
    """Drop the equations of held voltages. `sums` gets each lane's ‖f‖², and then its w·f."""
    zero = squares_p = squares_q = net_p = net_q = fill(0.0)
    for i in range(len(is_equation) // 2):
        p = multiply_add(fill(is_equation[2 * i]), load(step, 8 * i), zero)
        q = multiply_add(fill(is_equation[2 * i + 1]), load(step, 8 * i + 4), zero)
        store(step, 8 * i + 4, q)
        squares_p, squares_q = multiply_add(p, p, squares_p), multiply_add(q, q, squares_q)
        net_p = multiply_add(fill(loss_factors[2 * i]), p, net_p)
        net_q = multiply_add(fill(loss_factors[2 * i + 1]), q, net_q)
    store(sums, 0, multiply_add(fill(1.0), squares_p, squares_q))
    store(sums, 4, multiply_add(fill(1.0), net_p, net_q))


@part
def _take_step(vm: Floats, va: Floats, real: Floats, imaginary: Floats, step: Floats) -> None:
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
def _solve_and_step(structure: LuStructure, shared: SharedBase, work: LaneWorkspace) -> None:
    """One chord step in every lane, from the right-hand side in `work.step`."""
    step = work.step
    block_lu.forward_wide(
        structure.start, structure.rows, shared.base.lower, shared.every_bus, step
    )
    for lane in range(LANES):
        if work.lanes[lane].row >= 0 and work.lanes[lane].branch >= 0:
            apply_correction(work.corrections, lane, step)
    block_lu.backward_wide(structure.start, structure.rows, shared.base.upper, step)
    _take_step(work.vm, work.va, work.real, work.imaginary, step)


@entry
def predict(
    structure: LuStructure,
    topology: OrderedTopology,
    contingencies: ContingencyArrays,
    shared: SharedBase,
    grid: WorkingGrid,
    work: LaneWorkspace,
    rows: BatchRows,
    tol: float,
) -> None:
    """Write the voltages and δ of each row whose iteration made progress, and select that row."""
    lanes, place, next_row = work.lanes, topology.place, 0
    reduced, controls = shared.reduced, work.controls
    for lane in range(LANES):
        lanes[lane].row = -1
    while True:
        # Give each idle lane the next contingency that the predictor can handle.
        busy = False
        for lane in range(LANES):
            state = lanes[lane]
            while state.row < 0 and next_row < len(rows.outcomes):
                contingency, next_row = rows.outcomes[next_row].contingency, next_row + 1
                origin = contingencies.origin[contingency]
                if origin < 0 or grid.buses[place[origin]].island != shared.island:
                    continue
                state.branch, separated_end = single_opened_branch(
                    topology, contingencies, contingency, grid
                )
                if state.branch == UNSUITABLE:
                    continue
                if state.branch >= 0:
                    prepare_correction(
                        structure,
                        shared.base,
                        work.corrections,
                        lane,
                        topology.branches,
                        state.branch,
                        grid.edges,
                        separated_end,
                    )
                state.row = next_row - 1
                _begin(topology, contingencies, contingency, shared, grid, work, lane)
            busy |= state.row >= 0
        if not busy:
            return

        # Form the right-hand sides.
        _intact_residuals(shared.y_self, shared.injection, grid.edges, work)
        _subtract_current_loads(shared.current_loads, work.vm, work.step)
        for lane in range(LANES):
            if lanes[lane].row >= 0:
                contingency = rows.outcomes[lanes[lane].row].contingency
                _add_contingency(topology, contingencies, contingency, grid, work, lane)
            # Reactive limits apply from the second step on. Before the first, the residual at a
            # PV bus is a poor guide to its output.
            work.sums[lane] = lanes[lane].row >= 0 and lanes[lane].steps > 0
        lane_limits.solve_voltage_moves(
            grid.regulating, shared.base.vm, reduced, controls, work.sums, work.vm, work.step
        )
        _measure(shared.is_equation, shared.loss_factors, work.step, work.sums)
        lane_limits.add_voltage_moves(grid.regulating, reduced, controls.move, work.step, work.sums)

        # Move δ, and decide for each lane whether to go on, to finish or to give up.
        for lane in range(LANES):
            state, responders = lanes[lane], work.responders[lane]
            if state.row < 0:
                continue
            norm, need = np.sqrt(work.sums[lane]), -work.sums[4 + lane]
            state.delta, unmet = find_delta(responders, state.responder_count, state.delta, need)
            for r in range(state.responder_count):
                rise = output_at(responders, r, state.delta) - responders[r].p
                responders[r].p += rise
                work.step[8 * responders[r].bus + lane] += rise
            state.first_norm = state.first_norm if state.steps else norm
            # The first step may well raise the norm: its error is of second order in the flows.
            rate = norm / state.norm if state.steps > 1 else _STALLED
            # A bus that meets a reactive limit can raise the norm too, so a stall takes two steps.
            stalled = state.steps > 2 and norm > _STALLED * _STALLED * state.earlier_norm
            state.earlier_norm, state.norm = state.norm, norm
            state.steps += 1
            if unmet != 0 or not norm < np.inf or (stalled and norm > state.first_norm):
                state.row = -1
            elif norm * rate < tol or stalled or state.steps >= _MOST_STEPS:
                state.steps = -1  # one more step, and done
        _solve_and_step(structure, shared, work)

        # Write out the lanes that have finished.
        for lane in range(LANES):
            state = lanes[lane]
            if state.row >= 0 and state.steps < 0:
                vm, va, lowest = rows.vm[state.row], rows.va[state.row], np.inf
                for position in range(len(place)):
                    at = 4 * place[position] + lane
                    vm[position], va[position] = work.vm[at], work.va[at]
                    lowest = min(lowest, work.vm[at])
                rows.outcomes[state.row].delta = state.delta
                rows.selected[state.row] = lowest > 0
                state.row = -1
