"""The predictor: the chord method for many contingencies at once, on one shared factorisation.

With J₀ the base-case Jacobian and f_k the residuals after contingency k, it iterates

    x ← x + (J₀ + C_k)⁻¹·f_k(x),

where C_k takes the opened branch out of the matrix (`low_rank`). Lost units, loads and shunts
change only f_k. δ is found by `lane_response`, and reactive limits are met by `lane_limits`.

Several contingencies share each sweep through the grid, one in each *lane* of a SIMD value, and a
lane takes the next contingency as soon as it is done. A large grid does not fit into a core's own
cache, so the time goes with the bytes that each sweep reads. Hence the solve is in single precision
(`lane_factors`), and a lane is emptied and refilled within a sweep that runs anyway.

The results are only starting points: `newton` checks each one, and finishes it if need be.
"""

from typing import NamedTuple

import numpy as np

from gridward.ac.flow import equations, lane_factors, lane_limits
from gridward.ac.flow.lane_factors import SingleFactors
from gridward.ac.flow.lane_limits import LaneControls, ReducedJacobian
from gridward.ac.flow.lane_response import LaneResponse, respond, start_response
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
from gridward.ac.flow.linking import entry, part, signed
from gridward.ac.flow.low_rank import (
    UNSUITABLE,
    FactoredBase,
    LowRankCorrections,
    apply_correction,
    prepare_correction,
    single_opened_branch,
)
from gridward.arrays import Bools, Complexes, Floats, Ints, Singles, Slots
from gridward.linalg.block_lu import LuStructure
from gridward.linalg.simd import LANES, doubles, load, singles, store

# A lane hands over to Newton's method when a step leaves more of the residual than this.
_STALLED = 0.7
_MOST_STEPS = 24
# Enough terms for a step of half a radian. Newton's method removes the error of a longer one.
_COSINE, _SINE = equations.COSINE[-6:], equations.SINE[-6:]
# The voltages of so many buses, in all lanes, fit into a core's first cache.
_BUSES_IN_CACHE = 64

# The progress of one lane.
LANE = record(
    row="i8",  # of the batch; −1 while the lane is idle
    branch="i8",  # the one that is opened, or NO_BRANCH
    steps="i8",
    first_norm="f8",  # of the residuals: before the first step, the last but one, and the last
    earlier_norm="f8",
    norm="f8",
)


class AdmittanceRows(NamedTuple):
    """The admittance matrix of the intact grid, by rows."""

    diagonal: Complexes
    start: Slots
    columns: Slots
    values: Complexes


class SharedBase(NamedTuple):
    """The base point and its factored Jacobian. The predictor serves only the largest island."""

    island: int
    base: FactoredBase
    factors: SingleFactors
    reduced: ReducedJacobian
    admittance: AdmittanceRows
    injection: Complexes
    is_equation: Singles  # two per bus: 1 where the equation is to hold, else 0
    loss_factors: Singles  # two per bus
    unit_loss_factors: Floats  # by generator; zero in other islands
    position: Slots  # of each bus in the network
    current_loads: Records


class LaneVoltages(NamedTuple):
    """A set of lanes for each bus."""

    vm: Floats
    va: Floats
    real: Floats  # the two parts of the phasors
    imaginary: Floats


class LaneResiduals(NamedTuple):
    """Two sets of lanes for each bus: real and reactive power."""

    # Only at buses that `has_extra` marks. It holds what is injected there beyond the base case,
    # until `_residuals` replaces that with the residuals themselves, in double precision.
    extra: Floats
    has_extra: Bools
    rhs: Singles  # the residuals at every bus, and then the step


class LaneWorkspace(NamedTuple):
    """One thread's workspace."""

    lanes: Records
    voltages: LaneVoltages
    residuals: LaneResiduals
    corrections: LowRankCorrections
    controls: LaneControls
    response: LaneResponse
    # By lane.
    has_limits: Floats
    squares: Floats
    need: Floats
    leaving: Ints


@part
def _begin(
    topology: OrderedTopology,
    contingencies: ContingencyArrays,
    contingency: int,
    reduced: ReducedJacobian,
    grid: WorkingGrid,
    work: LaneWorkspace,
    lane: int,
) -> None:
    """Give a lane, which is at the base point, the contingency's responders and reactive limits."""
    state, starts, items = work.lanes[lane], contingencies.starts, contingencies.items
    state.steps, state.norm = 0, np.inf
    for k in range(starts[REMOVED, contingency], starts[REMOVED, contingency + 1]):
        grid.units[items[k]].running = False
    alpha = contingencies.participation[contingencies.group[contingency]]
    start_response(grid.units, alpha, work.response, lane)
    lane_limits.set_ranges(grid, topology, reduced, work.controls, lane)
    for k in range(starts[REMOVED, contingency], starts[REMOVED, contingency + 1]):
        grid.units[items[k]].running = True


@part
def _mark(residuals: LaneResiduals, bus: int) -> None:
    """Let this bus have extra injections, which start from zero."""
    if not residuals.has_extra[bus]:
        residuals.has_extra[bus] = True
        store(residuals.extra, 2 * bus, 0.0)
        store(residuals.extra, 2 * bus + 1, 0.0)


@part
def _inject(residuals: LaneResiduals, bus: int, lane: int, power: complex) -> None:
    _mark(residuals, bus)
    residuals.extra[LANES * 2 * bus + lane] += power.real
    residuals.extra[LANES * (2 * bus + 1) + lane] += power.imag


@part
def _add_outputs_and_current_loads(
    units: Records, p: Floats, loads: Records, vm: Floats, residuals: LaneResiduals
) -> None:
    """In every lane, the changes of real outputs, and what constant-current loads draw."""
    extra = residuals.extra
    for g in range(len(units)):
        i = signed(units[g].bus)
        _mark(residuals, i)
        store(extra, 2 * i, load(extra, 2 * i) + (load(p, g) - units[g].p))
    for k in range(len(loads)):
        i = signed(loads[k].bus)
        _mark(residuals, i)
        store(extra, 2 * i, load(extra, 2 * i) - loads[k].rated.real * load(vm, i))
        store(extra, 2 * i + 1, load(extra, 2 * i + 1) - loads[k].rated.imag * load(vm, i))


@part
def _add_contingency(
    branches: Records,
    contingencies: ContingencyArrays,
    contingency: int,
    grid: WorkingGrid,
    opened: int,
    voltages: LaneVoltages,
    residuals: LaneResiduals,
    lane: int,
) -> None:
    """In one lane, the injections that stand for its contingency in the intact grid."""
    starts, items = contingencies.starts, contingencies.items
    if opened >= 0:
        branch, real, imaginary = branches[opened], voltages.real, voltages.imaginary
        low, high = signed(grid.edges[branch.edge].low), signed(grid.edges[branch.edge].high)
        at_low = complex(real[LANES * low + lane], imaginary[LANES * low + lane])
        at_high = complex(real[LANES * high + lane], imaginary[LANES * high + lane])
        from_low = at_low * (branch.y_self_low * at_low + branch.y_low * at_high).conjugate()
        from_high = at_high * (branch.y_self_high * at_high + branch.y_high * at_low).conjugate()
        _inject(residuals, low, lane, from_low)
        _inject(residuals, high, lane, from_high)
    for k in range(starts[REMOVED, contingency], starts[REMOVED, contingency + 1]):
        unit = grid.units[items[k]]  # its real output is already zero
        _inject(residuals, signed(unit.bus), lane, complex(0.0, -unit.q))
    for k in range(starts[CHANGED, contingency], starts[CHANGED, contingency + 1]):
        change = contingencies.bus_changes[k]
        vm = voltages.vm[LANES * change.bus + lane]
        drawn = change.power + vm * (change.current + vm * change.admittance)
        _inject(residuals, signed(change.bus), lane, -drawn)


@part
def _residuals(
    y: AdmittanceRows, injection: Complexes, voltages: LaneVoltages, residuals: LaneResiduals
) -> None:
    """Every lane's injection less its outflow, at every bus."""
    real, imaginary, extra = voltages.real, voltages.imaginary, residuals.extra
    for i in range(len(injection)):
        e, f, g, b = load(real, i), load(imaginary, i), y.diagonal[i].real, y.diagonal[i].imag
        active, reactive = g * e - b * f, g * f + b * e  # the two parts of the current
        for k in range(np.uint64(y.start[i]), np.uint64(y.start[i + 1])):
            far_e, far_f = load(real, y.columns[k]), load(imaginary, y.columns[k])
            g, b = y.values[k].real, y.values[k].imag
            active, reactive = active + g * far_e - b * far_f, reactive + g * far_f + b * far_e
        p = injection[i].real - e * active - f * reactive
        q = injection[i].imag - f * active + e * reactive
        if residuals.has_extra[i]:
            residuals.has_extra[i] = False
            p, q = p + load(extra, 2 * i), q + load(extra, 2 * i + 1)
            store(extra, 2 * i + 1, q)
        store(residuals.rhs, 2 * i, p)
        store(residuals.rhs, 2 * i + 1, q)


@part
def _measure(
    is_equation: Singles, loss_factors: Singles, rhs: Singles, squares: Floats, need: Floats
) -> None:
    """Drop the equations of held voltages, and find each lane's ‖f‖² and −w·f."""
    squares_p = squares_q = net_p = net_q = singles(0.0)
    for i in range(len(is_equation) // 2):
        p, q = is_equation[2 * i] * load(rhs, 2 * i), is_equation[2 * i + 1] * load(rhs, 2 * i + 1)
        store(rhs, 2 * i + 1, q)
        squares_p, squares_q = squares_p + p * p, squares_q + q * q
        net_p, net_q = net_p + loss_factors[2 * i] * p, net_q + loss_factors[2 * i + 1] * q
    store(squares, 0, squares_p + squares_q)
    store(need, 0, 0.0 - (net_p + net_q))


@part
def _take_step(step: Singles, voltages: LaneVoltages, first: int, end: int) -> None:
    """Take the step at these buses. To turn the phasors is cheaper than to work them out again."""
    vm, va, real, imaginary = voltages
    for i in range(first, end):
        turn, stretch = doubles(load(step, 2 * i)), 1.0 + doubles(load(step, 2 * i + 1))
        store(va, i, load(va, i) + turn)
        store(vm, i, load(vm, i) * stretch)
        square, cosine, sine = turn * turn, doubles(_COSINE[0]), doubles(_SINE[0])
        for k in range(1, len(_COSINE)):
            cosine, sine = cosine * square + _COSINE[k], sine * square + _SINE[k]
        cosine, sine = cosine * stretch, sine * (turn * stretch)
        e, f = load(real, i), load(imaginary, i)
        store(real, i, e * cosine - f * sine)
        store(imaginary, i, f * cosine + e * sine)


@part
def _step_and_empty(
    base: FactoredBase,
    position: Slots,
    step: Singles,
    voltages: LaneVoltages,
    lanes: Records,
    leaving: Ints,
    rows: BatchRows,
) -> None:
    """Take the step. Write the `leaving` lanes into their rows, and put them at the base point."""
    vm, va, real, imaginary = voltages
    for first in range(0, len(position), _BUSES_IN_CACHE):
        end = min(first + _BUSES_IN_CACHE, len(position))
        _take_step(step, voltages, first, end)
        for lane in leaving:
            row_vm, row_va, lowest = rows.vm[lanes[lane].row], rows.va[lanes[lane].row], np.inf
            for i in range(np.uint64(first), np.uint64(end)):
                at = np.uint64(LANES) * i + np.uint64(lane)
                row_vm[position[i]], row_va[position[i]] = vm[at], va[at]
                lowest = min(lowest, vm[at])
                vm[at], va[at] = base.vm[i], base.va[i]
                real[at], imaginary[at] = base.phasor[i].real, base.phasor[i].imag
            rows.selected[lanes[lane].row] &= lowest > 0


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
    base, reduced, controls, response = shared.base, shared.reduced, work.controls, work.response
    voltages, residuals, rhs = work.voltages, work.residuals, work.residuals.rhs
    for i in range(len(place)):
        store(voltages.vm, i, base.vm[i])
        store(voltages.va, i, base.va[i])
        store(voltages.real, i, base.phasor[i].real)
        store(voltages.imaginary, i, base.phasor[i].imag)
    for lane in range(LANES):
        lanes[lane].row = -1
    while True:
        # Give each idle lane the next contingency that the predictor can handle. One that gets
        # none stays idle to the end, so what becomes of its voltages does not matter.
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
                        base,
                        work.corrections,
                        lane,
                        topology.branches,
                        state.branch,
                        grid.edges,
                        separated_end,
                    )
                state.row = next_row - 1
                _begin(topology, contingencies, contingency, reduced, grid, work, lane)
            busy |= state.row >= 0
        if not busy:
            return

        # Form the right-hand sides.
        _add_outputs_and_current_loads(
            grid.units, response.p, shared.current_loads, voltages.vm, residuals
        )
        for lane in range(LANES):
            if lanes[lane].row >= 0:
                contingency, opened = rows.outcomes[lanes[lane].row].contingency, lanes[lane].branch
                _add_contingency(
                    topology.branches,
                    contingencies,
                    contingency,
                    grid,
                    opened,
                    voltages,
                    residuals,
                    lane,
                )
        _residuals(shared.admittance, shared.injection, voltages, residuals)
        for lane in range(LANES):
            # Reactive limits apply from the second step on. Before the first, the residual at a
            # PV bus is a poor guide to its output.
            work.has_limits[lane] = lanes[lane].row >= 0 and lanes[lane].steps > 0
            if lanes[lane].row >= 0:
                contingency, starts = (
                    rows.outcomes[lanes[lane].row].contingency,
                    contingencies.starts,
                )
                for k in range(starts[SEPARATED, contingency], starts[SEPARATED, contingency + 1]):
                    at = LANES * 2 * place[contingencies.items[k]] + lane
                    rhs[at] = rhs[at + LANES] = residuals.extra[at + LANES] = 0.0
        lane_limits.solve_voltage_moves(
            grid.regulating,
            base.vm,
            reduced,
            controls,
            work.has_limits,
            voltages.vm,
            residuals.extra,
        )
        _measure(shared.is_equation, shared.loss_factors, rhs, work.squares, work.need)
        lane_limits.add_voltage_moves(
            grid.regulating, reduced, controls.move, rhs, work.squares, work.need
        )
        for lane in range(LANES):
            work.need[lane] = work.need[lane] if lanes[lane].row >= 0 else 0.0
        respond(grid.units, shared.unit_loss_factors, response, work.need, rhs)

        # Decide for each lane whether to go on, to finish after this step, or to give up.
        leaving = 0
        for lane in range(LANES):
            state, norm = lanes[lane], np.sqrt(work.squares[lane])
            if state.row < 0:
                continue
            state.first_norm = state.first_norm if state.steps else norm
            # The first step may well raise the norm: its error is of second order in the flows.
            rate = norm / state.norm if state.steps > 1 else _STALLED
            # A bus that meets a reactive limit can raise the norm too, so a stall takes two steps.
            stalled = state.steps > 2 and norm > _STALLED * _STALLED * state.earlier_norm
            state.earlier_norm, state.norm = state.norm, norm
            state.steps += 1
            has_failed = (
                response.unmet[lane] > 0
                or not norm < np.inf
                or (stalled and norm > state.first_norm)
            )
            if has_failed or norm * rate < tol or stalled or state.steps >= _MOST_STEPS:
                rows.selected[state.row] = not has_failed
                rows.outcomes[state.row].delta = response.delta[lane]
                work.leaving[leaving] = lane
                leaving += 1

        lane_factors.forward(structure.start, structure.rows, shared.factors.lower, rhs)
        for lane in range(LANES):
            if lanes[lane].row >= 0 and lanes[lane].branch >= 0:
                apply_correction(work.corrections, lane, rhs)
        lane_factors.backward(structure.start, structure.rows, shared.factors.upper, rhs)
        _step_and_empty(base, shared.position, rhs, voltages, lanes, work.leaving[:leaving], rows)
        for lane in work.leaving[:leaving]:
            lanes[lane].row = -1
