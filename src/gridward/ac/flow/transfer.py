"""Between a row of a batch and a thread's workspace: apply an event, and write out its state."""

import numpy as np

from gridward.ac.flow.balance import enlist, output_at, search
from gridward.ac.flow.layout import (
    AT_Q_MAX,
    AT_Q_MIN,
    DARK,
    FREE,
    HOLDING,
    PINNED,
    Grid,
    Iterate,
    Outages,
    Records,
    Rows,
    Topology,
)
from gridward.ac.flow.linking import part, signed
from gridward.ac.flow.shunts import own_shunt
from gridward.ac.flow.switching import reactive_output, set_mode
from gridward.arrays import Bools, Floats, Slots

OPENED, REMOVED, SEPARATED = range(3)
# Stands in for an infinite reactive range when units share by their ranges.
_AMPLE = 1e9
_ROUNDING = 1e-13


@part
def apply_event(
    topology: Topology, outages: Outages, contingency: int, grid: Grid, x: Iterate
) -> None:
    """Set the grid up as the event leaves it, before anything has responded."""
    buses, units, starts, items = grid.buses, grid.units, outages.starts, outages.items
    for i in range(len(buses)):
        bus = buses[i]
        bus.b, bus.balance_slack, bus.shortfall, bus.free_vm = bus.base_b, 0j, 0.0, 0.0
        bus.q_min = bus.q_max = 0.0
        bus.fixed_q = -bus.load.imag
        bus.piece, bus.visit, bus.mode, bus.switches, bus.regulated = bus.island, 0, FREE, 0, False
        x.own[i], x.supply[i] = bus.admittance + complex(0.0, bus.b), -bus.load
    for k in range(starts[OPENED, contingency], starts[OPENED, contingency + 1]):
        branch = topology.branches[items[k]]
        edge = grid.edges[branch.edge]
        edge.y_low = edge.y_high = 0j
        x.own[edge.low] -= branch.own_low
        x.own[edge.high] -= branch.own_high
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
        x.supply[unit.bus] = complex(x.supply[unit.bus].real + unit.p, bus.fixed_q)


@part
def find_pieces(topology: Topology, outages: Outages, contingency: int, grid: Grid) -> None:
    """Label the connected pieces, and give each a reference bus and a seed."""
    buses, pieces, tally, place = grid.buses, grid.pieces, grid.tally[0], topology.place
    islands = len(topology.references)
    tally.visit, tally.stuck, tally.any_dark, tally.pieces = 0, False, False, islands
    for k in range(
        outages.starts[SEPARATED, contingency], outages.starts[SEPARATED, contingency + 1]
    ):
        i = signed(place[outages.items[k]])
        if outages.goes_dark:
            buses[i].mode, tally.any_dark = DARK, True
        elif buses[i].piece < islands:
            found = search(grid, topology.neighbour_start, topology.neighbour_edges, i, len(buses))
            for j in range(found):
                buses[grid.queue[j]].piece = tally.pieces
            pieces[tally.pieces].reference = i
            tally.pieces += 1
    for island in range(islands):
        # Its own reference if that is left, else its first bus that is; else none.
        reference, position = signed(topology.references[island]), 0
        while reference >= 0 and (
            buses[reference].piece != island or buses[reference].mode == DARK
        ):
            reference = signed(place[position]) if position < len(place) else -1
            position += 1
        pieces[island].reference = reference
    for k in range(tally.pieces):
        pieces[k].seed, pieces[k].shortfall, pieces[k].regulated = pieces[k].reference, 0.0, False
    tally.primary = -1
    if outages.origin[contingency] >= 0:
        origin = place[outages.origin[contingency]]
        tally.primary = buses[origin].piece
        pieces[tally.primary].seed = origin


@part
def load_start(
    place: Slots,
    participation: Floats,
    rows: Rows,
    row: int,
    notes: Records,
    grid: Grid,
    x: Iterate,
    held: Bools,
    dirty: Bools,
    predicted: bool,
) -> None:
    """Take the voltages, δ and modes to start from."""
    buses, pieces, tally = grid.buses, grid.pieces, grid.tally[0]
    vm, va = rows.vm[row], rows.va[row]
    for position in range(len(place)):
        i = place[position]
        x.vm[i], x.va[i] = vm[position], va[position]
    for i in range(len(held)):
        held[i] = False
    for i in range(len(buses) if tally.any_dark else 0):
        if buses[i].mode == DARK:
            held[2 * i] = held[2 * i + 1] = True
            x.vm[i] = x.target[i] = 1.0
            x.own[i] = x.supply[i] = 0j
    for k in range(len(x.current_loads)):
        load = x.current_loads[k]
        load.drawn = 0j if buses[load.bus].mode == DARK else load.rated
    for k in range(len(grid.regulating)):
        i = signed(grid.regulating[k])
        if buses[i].regulated:
            rise, mode = predicted * (x.vm[i] - buses[i].set_point), HOLDING
            if rise > _ROUNDING and buses[i].q_min > -np.inf:
                mode = AT_Q_MIN
            elif rise < -_ROUNDING and buses[i].q_max < np.inf:
                mode = AT_Q_MAX
            set_mode(buses, x, held, dirty, i, mode)
            pieces[buses[i].piece].regulated = True

    for k in range(len(notes)):
        note, i = notes[k], signed(place[notes[k].bus])
        bus, mode = buses[i], note.mode
        if bus.mode == DARK:
            continue
        x.own[i] += complex(0.0, note.b - bus.b)
        x.supply[i] -= note.balance_slack.real
        bus.b, bus.balance_slack = note.b, note.balance_slack
        bus.fixed_q -= note.balance_slack.imag
        limit = bus.q_min if mode == AT_Q_MIN else bus.q_max if mode == AT_Q_MAX else np.inf
        if mode > DARK:
            x.target[i], pieces[bus.piece].regulated = note.vm, True
        elif not (bus.regulated and abs(limit) < np.inf):
            mode = bus.mode
        set_mode(buses, x, held, dirty, i, mode)

    for k in range(tally.pieces):
        i = pieces[k].reference
        if i >= 0:
            held[2 * i] = True
            if not pieces[k].regulated:  # something has to set the level of its voltages
                x.target[i] = min(max(buses[i].set_point, buses[i].v_min), buses[i].v_max)
                set_mode(buses, x, held, dirty, i, PINNED)

    tally.delta = rows.outcomes[row].delta
    tally.responders = enlist(grid.units, participation, grid.responders)
    for r in range(tally.responders):
        unit = grid.responders[r]
        unit.p = output_at(grid.responders, r, tally.delta)
        x.supply[unit.bus] += unit.p - unit.base


@part
def _share(units: Records, members: Slots, total: float, q: Floats) -> None:
    """From their base outputs, regulating units move in proportion to the room that they have."""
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
                own = min(unit.q_max - q[g] if rise > 0 else q[g] - unit.q_min, _AMPLE)
                if sweep == 0:
                    room += own
                elif abs(rise) < room:
                    q[g] += rise * own / room
                else:  # beyond their limits, where those are not enforced, they share alike
                    q[g] += np.sign(rise) * (own + (abs(rise) - room) / count)


@part
def store_state(
    topology: Topology,
    grid: Grid,
    x: Iterate,
    rows: Rows,
    row: int,
    notes: Records,
    repairing: bool,
) -> int:
    """Write the state into its row, and its notes. Returns the number of notes."""
    buses, units, tally = grid.buses, grid.units, grid.tally[0]
    vm, va, b, p, q = rows.vm[row], rows.va[row], rows.switched_b[row], rows.p[row], rows.q[row]
    outcome = rows.outcomes[row]
    outcome.delta, outcome.stuck, outcome.shortfall = tally.delta, tally.stuck, 0.0
    for k in range(tally.pieces):
        outcome.shortfall += grid.pieces[k].shortfall
    for g in range(len(units)):
        p[g], q[g] = (units[g].p, units[g].q) if units[g].running else (0.0, 0.0)
    for r in range(tally.responders):
        p[grid.responders[r].unit] = output_at(grid.responders, r, tally.delta)
    for k in range(len(grid.regulating)):
        i = signed(grid.regulating[k])
        first, end = topology.unit_start[i], topology.unit_start[i + 1]
        total = reactive_output(buses, i, x.vm[i], x.outflow[i].imag)
        if end == first + 1:
            q[topology.units_at[first]] = total if buses[i].regulated else 0.0
        else:
            _share(units, topology.units_at[first:end], total, q)

    for position in range(len(vm)):
        vm[position], va[position] = x.vm[topology.place[position]], x.va[topology.place[position]]
        b[position] = grid.base_b[position]
    count = 0
    for i in range(len(buses)):
        bus = buses[i]
        balance_slack = bus.balance_slack - bus.shortfall
        departure = (
            abs(bus.b - bus.base_b)
            + abs(balance_slack.real)
            + abs(balance_slack.imag)
            + bus.free_vm
        )
        if departure == 0 and bus.mode <= HOLDING:
            continue
        at = bus.position
        if bus.mode == DARK:
            vm[at] = va[at] = 0.0
            continue
        if bus.mode > DARK and repairing:
            bus.b = own_shunt(buses, i, x.vm[i], x.outflow[i].imag)[0]
        note, b[at] = notes[count], bus.b
        note.bus, note.mode, note.vm, note.b = at, bus.mode, x.vm[i], bus.b
        note.balance_slack, note.free_vm = balance_slack, bus.free_vm
        count += 1
    return count


@part
def undo_event(branches: Records, outages: Outages, contingency: int, grid: Grid) -> None:
    """Restore what `apply_event` does not set afresh."""
    for k in range(outages.starts[OPENED, contingency], outages.starts[OPENED, contingency + 1]):
        branch = branches[outages.items[k]]
        grid.edges[branch.edge].y_low = branch.y_low
        grid.edges[branch.edge].y_high = branch.y_high
    for k in range(outages.starts[REMOVED, contingency], outages.starts[REMOVED, contingency + 1]):
        grid.units[outages.items[k]].running = True
