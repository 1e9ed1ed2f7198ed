"""Setting up a thread's workspace for one contingency, and writing its state into a batch.

`newton.solve_rows` calls the public functions here in the order in which they stand.
"""

import numpy as np

from gridward.ac.flow.balance import list_responders, nearest_buses, output_at
from gridward.ac.flow.layout import (
    AT_Q_MAX,
    AT_Q_MIN,
    CHANGED,
    DE_ENERGISED,
    OPENED,
    PINNED,
    PQ,
    PV,
    REMOVED,
    SEPARATED,
    BatchRows,
    ContingencyArrays,
    FlowIterate,
    OrderedTopology,
    Records,
    WorkingGrid,
)
from gridward.ac.flow.linking import part, signed
from gridward.ac.flow.shunts import best_local_shunt
from gridward.ac.flow.switching import reactive_output, set_mode
from gridward.arrays import Bools, Floats, Ints, Slots

# Stands in for an infinite reactive range when units share by their ranges.
_AMPLE = 1e9
# A predicted voltage that is off its set point by no more than this is at it.
_ROUNDING = 1e-13


@part
def _reset_bus(buses: Records, i: int) -> None:
    """Undo all that a contingency may have done to the record of a bus."""
    bus = buses[i]
    bus.b = bus.base_b
    bus.balance_slack = 0j
    bus.q_min = bus.q_max = bus.shortfall = bus.unrepaired_vm = 0.0
    bus.fixed_q = -bus.load.imag
    bus.component = bus.island
    bus.mode = PQ
    bus.visit = bus.switches = 0
    bus.regulated = False


@part
def apply_contingency(
    topology: OrderedTopology,
    contingencies: ContingencyArrays,
    contingency: int,
    grid: WorkingGrid,
    x: FlowIterate,
) -> None:
    """Set the grid up as the contingency leaves it, before anything has responded."""
    buses, units, starts, items = grid.buses, grid.units, contingencies.starts, contingencies.items
    scalars = grid.scalars[0]
    for k in range(len(units) if scalars.is_local else len(buses)):
        _reset_bus(buses, signed(units[k].bus) if scalars.is_local else k)
    scalars.is_local = True
    for i in range(len(buses)):
        x.y_self[i], x.injection[i] = grid.base_y_self[i], -grid.load[i]
    for k in range(starts[CHANGED, contingency], starts[CHANGED, contingency + 1]):
        change = contingencies.bus_changes[k]
        buses[change.bus].fixed_q -= change.power.imag
        x.injection[change.bus] -= change.power
        x.y_self[change.bus] += change.admittance.conjugate()
    for k in range(starts[OPENED, contingency], starts[OPENED, contingency + 1]):
        branch = topology.branches[items[k]]
        edge = grid.edges[branch.edge]
        edge.y_low = edge.y_high = 0j
        x.y_self[edge.low] -= branch.y_self_low
        x.y_self[edge.high] -= branch.y_self_high
    for k in range(starts[REMOVED, contingency], starts[REMOVED, contingency + 1]):
        units[items[k]].running = False
    for g in range(len(units)):
        unit = units[g]
        if not unit.running:
            continue
        bus = buses[unit.bus]
        if unit.regulates:
            bus.regulated = True
            bus.q_min += unit.q_min if unit.q_limited else -np.inf
            bus.q_max += unit.q_max if unit.q_limited else np.inf
        else:
            bus.fixed_q += unit.q
        x.injection[unit.bus] = complex(x.injection[unit.bus].real + unit.p, bus.fixed_q)


@part
def find_components(
    topology: OrderedTopology, contingencies: ContingencyArrays, contingency: int, grid: WorkingGrid
) -> None:
    """Label the connected components, and give each a reference bus and an origin."""
    buses, components, scalars, place = grid.buses, grid.components, grid.scalars[0], topology.place
    islands = len(topology.references)
    scalars.visit = 0
    scalars.cycling = False
    scalars.component_count = islands
    starts = contingencies.starts
    for k in range(starts[SEPARATED, contingency], starts[SEPARATED, contingency + 1]):
        i = signed(place[contingencies.items[k]])
        if contingencies.de_energises:
            buses[i].mode = DE_ENERGISED
        elif buses[i].component < islands:
            found = nearest_buses(
                grid, topology.neighbour_start, topology.neighbour_edges, i, len(buses)
            )
            for j in range(found):
                buses[grid.queue[j]].component = scalars.component_count
            components[scalars.component_count].reference = i
            scalars.component_count += 1
    for island in range(islands):
        # The island's own reference if that survives, else its first bus that does; else none.
        reference, position = signed(topology.references[island]), 0
        while reference >= 0 and (
            buses[reference].component != island or buses[reference].mode == DE_ENERGISED
        ):
            reference = signed(place[position]) if position < len(place) else -1
            position += 1
        components[island].reference = reference
    for k in range(scalars.component_count):
        components[k].origin = components[k].reference
        components[k].shortfall = 0.0
        components[k].regulated = False
    scalars.balanced_component = -1
    if contingencies.origin[contingency] >= 0:
        origin = place[contingencies.origin[contingency]]
        scalars.balanced_component = buses[origin].component
        components[scalars.balanced_component].origin = origin


@part
def set_current_loads(
    contingencies: ContingencyArrays, contingency: int, buses: Records, loads: Records
) -> None:
    """Set what each constant-current load draws after the contingency."""
    for k in range(len(loads)):
        load = loads[k]
        load.drawn = 0j if buses[load.bus].mode == DE_ENERGISED else load.rated
    starts = contingencies.starts
    for k in range(starts[CHANGED, contingency], starts[CHANGED, contingency + 1]):
        change = contingencies.bus_changes[k]
        if change.current != 0:
            loads[change.current_load].drawn += change.current


@part
def load_start(
    place: Slots,
    participation: Floats,
    de_energised: Ints,
    rows: BatchRows,
    row: int,
    overrides: Records,
    grid: WorkingGrid,
    x: FlowIterate,
    held: Bools,
    dirty: Bools,
    predicted: bool,
) -> None:
    """Take the starting voltages and δ from a row, and set each bus's first mode."""
    buses, components, scalars = grid.buses, grid.components, grid.scalars[0]
    vm, va = rows.vm[row], rows.va[row]
    for position in range(len(place)):
        i = place[position]
        x.vm[i], x.va[i] = vm[position], va[position]
    for i in range(len(held)):
        held[i] = False
    for position in de_energised:
        i = signed(place[position])
        held[2 * i] = held[2 * i + 1] = True
        x.vm[i] = x.target[i] = 1.0
        x.y_self[i] = x.injection[i] = 0j
    for k in range(len(grid.regulating)):
        i = signed(grid.regulating[k])
        if buses[i].regulated:
            rise, mode = predicted * (x.vm[i] - buses[i].set_point), PV
            if rise > _ROUNDING and buses[i].q_min > -np.inf:
                mode = AT_Q_MIN
            elif rise < -_ROUNDING and buses[i].q_max < np.inf:
                mode = AT_Q_MAX
            set_mode(buses, x, held, dirty, i, mode)
            components[buses[i].component].regulated = True

    scalars.is_local &= len(overrides) == 0
    for k in range(len(overrides)):
        override, i = overrides[k], signed(place[overrides[k].bus])
        bus, mode = buses[i], override.mode
        if bus.mode == DE_ENERGISED:
            continue
        x.y_self[i] += complex(0.0, override.b - bus.b)
        x.injection[i] -= override.balance_slack.real
        bus.b, bus.balance_slack = override.b, override.balance_slack
        bus.fixed_q -= override.balance_slack.imag
        limit = bus.q_min if mode == AT_Q_MIN else bus.q_max if mode == AT_Q_MAX else np.inf
        if mode > DE_ENERGISED:
            x.target[i], components[bus.component].regulated = override.vm, True
        elif not (bus.regulated and abs(limit) < np.inf):
            mode = bus.mode
        set_mode(buses, x, held, dirty, i, mode)

    for k in range(scalars.component_count):
        i = components[k].reference
        if i >= 0:
            held[2 * i] = True
            if not components[k].regulated:  # with no voltage held, the Jacobian is singular
                x.target[i] = min(max(buses[i].set_point, buses[i].v_min), buses[i].v_max)
                set_mode(buses, x, held, dirty, i, PINNED)
                scalars.is_local = False

    scalars.delta = rows.outcomes[row].delta
    scalars.responder_count = list_responders(grid.units, participation, grid.responders)
    for r in range(scalars.responder_count):
        unit = grid.responders[r]
        unit.p = output_at(grid.responders, r, scalars.delta)
        x.injection[unit.bus] += unit.p - unit.base


@part
def _share_reactive_output(units: Records, members: Slots, total: float, q: Floats) -> None:
    """Divide a bus's `total` among its regulating units, and write their outputs into `q`.

    From their base outputs they move in proportion to the room that each has left.
    """
    count, rise, room = 0, total, 0.0
    for k in range(len(members)):
        unit = units[members[k]]
        if unit.regulates and unit.running:
            q[members[k]] = min(max(unit.q, unit.q_min), unit.q_max)
            rise -= q[members[k]]
            count += 1
    for sweep in range(2):
        for k in range(len(members)):
            g, unit = members[k], units[members[k]]
            if unit.regulates and unit.running:
                unit_room = min(unit.q_max - q[g] if rise > 0 else q[g] - unit.q_min, _AMPLE)
                if sweep == 0:
                    room += unit_room
                elif abs(rise) < room:
                    q[g] += rise * unit_room / room
                else:  # beyond their limits, where those are not enforced, they share alike
                    q[g] += np.sign(rise) * (unit_room + (abs(rise) - room) / count)


@part
def store_state(
    topology: OrderedTopology,
    de_energised: Ints,
    grid: WorkingGrid,
    x: FlowIterate,
    rows: BatchRows,
    row: int,
    overrides: Records,
    repairing: bool,
) -> int:
    """Write the state into its row, and its bus overrides. Returns the number of those."""
    buses, units, scalars = grid.buses, grid.units, grid.scalars[0]
    vm, va, b, p, q = rows.vm[row], rows.va[row], rows.switched_b[row], rows.p[row], rows.q[row]
    outcome = rows.outcomes[row]
    outcome.delta, outcome.cycling = scalars.delta, scalars.cycling
    outcome.shortfall = 0.0
    for k in range(scalars.component_count):
        outcome.shortfall += grid.components[k].shortfall
    for g in range(len(units)):
        p[g], q[g] = (units[g].p, units[g].q) if units[g].running else (0.0, 0.0)
    for r in range(scalars.responder_count):
        p[grid.responders[r].unit] = output_at(grid.responders, r, scalars.delta)
    for k in range(len(grid.regulating)):
        i = signed(grid.regulating[k])
        first, end = topology.unit_start[i], topology.unit_start[i + 1]
        total = reactive_output(buses, i, x.vm[i], x.outflow[i].imag)
        if end == first + 1:
            q[topology.units_at[first]] = total if buses[i].regulated else 0.0
        else:
            _share_reactive_output(units, topology.units_at[first:end], total, q)

    for position in range(len(vm)):
        vm[position], va[position] = x.vm[topology.place[position]], x.va[topology.place[position]]
        b[position] = grid.base_b[position]
    for position in de_energised:
        vm[position] = va[position] = 0.0
    count = 0
    for k in range(len(grid.regulating) if scalars.is_local else len(buses)):
        i = signed(grid.regulating[k]) if scalars.is_local else k
        bus = buses[i]
        balance_slack = bus.balance_slack - bus.shortfall
        departure = (
            abs(bus.b - bus.base_b)
            + abs(balance_slack.real)
            + abs(balance_slack.imag)
            + bus.unrepaired_vm
        )
        if (departure == 0 and bus.mode <= PV) or bus.mode == DE_ENERGISED:
            continue
        at = bus.position
        if bus.mode > DE_ENERGISED and repairing:
            bus.b = best_local_shunt(buses, i, x.vm[i], x.outflow[i].imag)[0]
        override, b[at] = overrides[count], bus.b
        override.bus, override.mode, override.vm, override.b = at, bus.mode, x.vm[i], bus.b
        override.balance_slack, override.unrepaired_vm = balance_slack, bus.unrepaired_vm
        count += 1
    return count


@part
def undo_contingency(
    topology: OrderedTopology, contingencies: ContingencyArrays, contingency: int, grid: WorkingGrid
) -> None:
    """Restore what `apply_contingency` does not set afresh."""
    starts, items = contingencies.starts, contingencies.items
    for k in range(starts[OPENED, contingency], starts[OPENED, contingency + 1]):
        branch = topology.branches[items[k]]
        grid.edges[branch.edge].y_low = branch.y_low
        grid.edges[branch.edge].y_high = branch.y_high
    for k in range(starts[REMOVED, contingency], starts[REMOVED, contingency + 1]):
        grid.units[items[k]].running = True
    for k in range(starts[SEPARATED, contingency], starts[SEPARATED, contingency + 1]):
        _reset_bus(grid.buses, signed(topology.place[items[k]]))
    for k in range(starts[CHANGED, contingency], starts[CHANGED, contingency + 1]):
        _reset_bus(grid.buses, signed(contingencies.bus_changes[k].bus))
