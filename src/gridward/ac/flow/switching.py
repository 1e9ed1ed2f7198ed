"""Which buses hold a voltage: switching between PV and PQ, and pinning at the bounds.

Each bus has a reactive supply that falls in steps as its voltage rises: a booked deficit at the
lower bound, Qmax below the set point, anything in range at it, Qmin above it, and a booked surplus
at the upper bound. A bus's mode says which step it is on; switching moves it to the next.
"""

import numpy as np

from gridward.ac.flow.layout import (
    AT_Q_MAX,
    AT_Q_MIN,
    AT_V_MAX,
    AT_V_MIN,
    DARK,
    FREE,
    HOLDING,
    PINNED,
    VOLTAGE_SLACK,
    Grid,
    Iterate,
    Records,
)
from gridward.ac.flow.linking import part, signed
from gridward.arrays import Bools, Slots

# A bus that has switched this often is going round in circles.
_MOST_SWITCHES = 12


@part
def set_mode(buses: Records, x: Iterate, held: Bools, dirty: Bools, i: int, mode: np.int8) -> None:
    """`PINNED` keeps the target that the bus has."""
    bus = buses[i]
    bus.mode = mode
    limit = bus.q_min if mode == AT_Q_MIN else bus.q_max if mode == AT_Q_MAX else 0.0
    x.supply[i] = complex(x.supply[i].real, bus.fixed_q + limit)
    if mode == HOLDING:
        x.target[i] = bus.set_point
    elif mode == AT_V_MAX:
        x.target[i] = bus.v_max
    elif mode == AT_V_MIN:
        x.target[i] = bus.v_min
    holds = mode == HOLDING or mode >= DARK
    dirty[i] |= holds != held[2 * i + 1]
    held[2 * i + 1] = holds


@part
def reactive_output(buses: Records, i: int, vm: float, outflow: float) -> float:
    """What the bus's regulating units give: what it needs, as far as its voltage lets them."""
    bus = buses[i]
    pinned = bus.mode > DARK
    above = bus.mode == AT_Q_MIN or (pinned and vm > bus.set_point + 2 * VOLTAGE_SLACK)
    below = bus.mode == AT_Q_MAX or (pinned and vm < bus.set_point - 2 * VOLTAGE_SLACK)
    if above and bus.q_min > -np.inf:
        return bus.q_min
    if below and bus.q_max < np.inf:
        return bus.q_max
    return min(max(outflow - bus.fixed_q, bus.q_min), bus.q_max)


@part
def surplus(buses: Records, i: int, vm: float, outflow: float) -> float:
    """The reactive mismatch that pinning leaves at a bus."""
    return buses[i].fixed_q + reactive_output(buses, i, vm, outflow) - outflow


@part
def switch_units(grid: Grid, x: Iterate, held: Bools, dirty: Bools, settings: Records) -> int:
    """Move regulated buses on to or off their reactive limits. Returns how many moved."""
    buses, moved, slack = grid.buses, 0, 0.01 * settings[0].tol
    for k in range(len(grid.regulating)):
        i = signed(grid.regulating[k])
        bus = buses[i]
        mode, rise = bus.mode, x.vm[i] - bus.set_point
        if mode == HOLDING:
            needed = x.outflow[i].imag - bus.fixed_q
            if needed > bus.q_max + slack:
                mode = AT_Q_MAX
            elif needed < bus.q_min - slack:
                mode = AT_Q_MIN
        elif (mode == AT_Q_MAX and rise > VOLTAGE_SLACK) or (
            mode == AT_Q_MIN and rise < -VOLTAGE_SLACK
        ):
            mode = HOLDING
        if mode == bus.mode:
            continue
        if bus.switches >= _MOST_SWITCHES:
            # It keeps its voltage, by a booked mismatch or else by exceeding its limits.
            grid.tally[0].stuck = True
            if settings[0].repairing:
                x.target[i], mode = min(max(bus.set_point, bus.v_min), bus.v_max), PINNED
            else:
                bus.q_min, bus.q_max, mode = -np.inf, np.inf, HOLDING
        bus.switches += 1
        set_mode(buses, x, held, dirty, i, mode)
        moved += 1
        # Buses that chase each other settle when they move one at a time.
        if settings[0].careful and bus.switches > _MOST_SWITCHES // 2:
            break
    return moved


@part
def _excess(buses: Records, i: int, vm: float) -> float:
    bus = buses[i]
    vm = bus.set_point if bus.mode == HOLDING else vm  # it may still be on its way there
    return 0.0 if bus.mode >= DARK else max(vm - bus.v_max, bus.v_min - vm)


@part
def note_free_voltages(buses: Records, x: Iterate) -> None:
    for i in range(len(buses)):
        if _excess(buses, i, x.vm[i]) > VOLTAGE_SLACK:
            buses[i].free_vm = x.vm[i]


@part
def switch_pins(
    grid: Grid,
    x: Iterate,
    held: Bools,
    dirty: Bools,
    start: Slots,
    incident: Slots,
    release_above: float,
) -> int:
    """Pin the worst voltage of each neighbourhood, and release pins that pull the wrong way."""
    buses, chosen = grid.buses, 0
    for i in range(len(buses)):
        bus = buses[i]
        excess = _excess(buses, i, x.vm[i])
        moves = excess > VOLTAGE_SLACK
        if moves:
            for k in range(start[i], start[i + 1]):
                edge = grid.edges[incident[k]]
                other = signed(edge.low + edge.high - i)
                moves &= edge.y_low == 0 or _excess(buses, other, x.vm[other]) <= excess
        elif AT_V_MAX <= bus.mode <= AT_V_MIN and x.vm[i] == x.target[i]:
            mismatch = surplus(buses, i, x.vm[i], x.outflow[i].imag)
            moves = (-mismatch if bus.mode == AT_V_MAX else mismatch) > release_above
            # A reversed bus always pulls the wrong way. One that has come back must be such.
            moves &= not (bus.may_reverse and bus.switches >= 2)
        if moves:
            grid.queue[chosen] = i
            chosen += 1

    for k in range(chosen):
        i = signed(grid.queue[k])
        bus = buses[i]
        vm = bus.set_point if bus.mode == HOLDING else x.vm[i]
        if bus.mode == (AT_Q_MAX if vm > bus.set_point else AT_Q_MIN):
            mode = HOLDING  # it has leapt past its set point
        elif bus.switches >= _MOST_SWITCHES:
            x.target[i], mode = min(max(vm, bus.v_min), bus.v_max), PINNED
            grid.tally[0].stuck = True
        elif bus.mode < DARK:
            mode = AT_V_MAX if vm > bus.v_max else AT_V_MIN
        elif not bus.regulated:
            mode = FREE
        elif vm > bus.set_point + 2 * VOLTAGE_SLACK and bus.q_min > -np.inf:
            mode = AT_Q_MIN
        elif vm < bus.set_point - 2 * VOLTAGE_SLACK and bus.q_max < np.inf:
            mode = AT_Q_MAX
        else:
            mode = HOLDING
        bus.switches += 1
        set_mode(buses, x, held, dirty, i, mode)
    return chosen
