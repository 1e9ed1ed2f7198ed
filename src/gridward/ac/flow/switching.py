"""Which buses hold a voltage: switching between PV and PQ, and pinning at the voltage bounds.

The reactive power q that a bus is given falls in steps as its voltage v rises:

    AT_V_MIN    v = Vmin                q > Qmax, and the excess is a balance slack
    AT_Q_MAX    v < set point           q = Qmax
    PV          v = set point           Qmin ≤ q ≤ Qmax
    AT_Q_MIN    v > set point           q = Qmin
    AT_V_MAX    v = Vmax                q < Qmin, and the excess is a balance slack

The middle three are the complementarity conditions (13)–(15) of Petra and Aravena, "Solving
realistic security-constrained optimal power flow problems". The outer two are used only in the
repair. A bus's mode says which step it is on, and switching moves it to the next one.
"""

import numpy as np

from gridward.ac.flow.layout import (
    AT_Q_MAX,
    AT_Q_MIN,
    AT_V_MAX,
    AT_V_MIN,
    DE_ENERGISED,
    PINNED,
    PQ,
    PV,
    VOLTAGE_DEADBAND,
    FlowIterate,
    Records,
    WorkingGrid,
)
from gridward.ac.flow.linking import part, signed
from gridward.arrays import Bools, Slots

# A bus that has switched this often is taken to be cycling, with no mode in which it can stay.
_MOST_SWITCHES = 12


@part
def set_mode(
    buses: Records, x: FlowIterate, held: Bools, dirty: Bools, i: int, mode: np.int8
) -> None:
    """Put bus `i` into a mode: set its reactive injection, and whether and where it holds `vm`.

    With `PINNED`, the caller sets the target voltage.
    """
    bus = buses[i]
    bus.mode = mode
    limit = bus.q_min if mode == AT_Q_MIN else bus.q_max if mode == AT_Q_MAX else 0.0
    x.injection[i] = complex(x.injection[i].real, bus.fixed_q + limit)
    if mode == PV:
        x.target[i] = bus.set_point
    elif mode == AT_V_MAX:
        x.target[i] = bus.v_max
    elif mode == AT_V_MIN:
        x.target[i] = bus.v_min
    holds = mode == PV or mode >= DE_ENERGISED
    dirty[i] |= holds != held[2 * i + 1]
    held[2 * i + 1] = holds


@part
def reactive_output(buses: Records, i: int, vm: float, outflow: float) -> float:
    """The output of a bus's units: a limit if `vm` is off the set point, else what it needs."""
    bus = buses[i]
    pinned = bus.mode > DE_ENERGISED
    above = bus.mode == AT_Q_MIN or (pinned and vm > bus.set_point + 2 * VOLTAGE_DEADBAND)
    below = bus.mode == AT_Q_MAX or (pinned and vm < bus.set_point - 2 * VOLTAGE_DEADBAND)
    if above and bus.q_min > -np.inf:
        return bus.q_min
    if below and bus.q_max < np.inf:
        return bus.q_max
    return min(max(outflow - bus.fixed_q, bus.q_min), bus.q_max)


@part
def reactive_slack(buses: Records, i: int, vm: float, outflow: float) -> float:
    """The reactive injection less the outflow at a pinned bus."""
    return buses[i].fixed_q + reactive_output(buses, i, vm, outflow) - outflow


@part
def switch_pv_pq(
    grid: WorkingGrid, x: FlowIterate, held: Bools, dirty: Bools, settings: Records
) -> int:
    """Move regulated buses on to or off their reactive limits. Returns how many moved."""
    buses, moved, margin = grid.buses, 0, 0.01 * settings[0].tol
    for k in range(len(grid.regulating)):
        i = signed(grid.regulating[k])
        bus = buses[i]
        mode, rise = bus.mode, x.vm[i] - bus.set_point
        if mode == PV:
            needed = x.outflow[i].imag - bus.fixed_q
            if needed > bus.q_max + margin:
                mode = AT_Q_MAX
            elif needed < bus.q_min - margin:
                mode = AT_Q_MIN
        elif (mode == AT_Q_MAX and rise > VOLTAGE_DEADBAND) or (
            mode == AT_Q_MIN and rise < -VOLTAGE_DEADBAND
        ):
            mode = PV
        if mode == bus.mode:
            continue
        if bus.switches >= _MOST_SWITCHES:
            # It is made to hold its voltage: by a balance slack in the repair, and otherwise by
            # exceeding its reactive limits.
            grid.scalars[0].cycling = True
            if settings[0].repairing:
                x.target[i], mode = min(max(bus.set_point, bus.v_min), bus.v_max), PINNED
            else:
                bus.q_min, bus.q_max, mode = -np.inf, np.inf, PV
        bus.switches += 1
        set_mode(buses, x, held, dirty, i, mode)
        moved += 1
        # Neighbours that keep undoing each other's switches settle if they move one at a time.
        if settings[0].damped and bus.switches > _MOST_SWITCHES // 2:
            break
    return moved


@part
def _excess(buses: Records, i: int, vm: float) -> float:
    """How far a voltage is out of its bounds; not positive if it is within them, or pinned."""
    bus = buses[i]
    vm = bus.set_point if bus.mode == PV else vm  # the steps may not have reached it yet
    return 0.0 if bus.mode >= DE_ENERGISED else max(vm - bus.v_max, bus.v_min - vm)


@part
def record_unrepaired_voltages(buses: Records, x: FlowIterate) -> None:
    """Keep the voltages that are out of bounds, before the repair changes them."""
    for i in range(len(buses)):
        if _excess(buses, i, x.vm[i]) > VOLTAGE_DEADBAND:
            buses[i].unrepaired_vm = x.vm[i]


@part
def switch_pins(
    grid: WorkingGrid,
    x: FlowIterate,
    held: Bools,
    dirty: Bools,
    start: Slots,
    incident: Slots,
    release_above: float,
) -> int:
    """Pin the voltages that are further out of bounds than their neighbours', and release pins.

    A pin is released when its slack has the wrong sign by more than `release_above`, since the
    voltage would then move back within its bounds. Returns how many buses changed their mode.
    """
    buses, chosen = grid.buses, 0
    for i in range(len(buses)):
        bus = buses[i]
        excess = _excess(buses, i, x.vm[i])
        moves = excess > VOLTAGE_DEADBAND
        if moves:
            for k in range(start[i], start[i + 1]):
                edge = grid.edges[incident[k]]
                other = signed(edge.low + edge.high - i)
                moves &= edge.y_low == 0 or _excess(buses, other, x.vm[other]) <= excess
        elif AT_V_MAX <= bus.mode <= AT_V_MIN and x.vm[i] == x.target[i]:
            mismatch = reactive_slack(buses, i, x.vm[i], x.outflow[i].imag)
            moves = (-mismatch if bus.mode == AT_V_MAX else mismatch) > release_above
            # Where more reactive power lowers the voltage, a needed pin has a slack of the wrong
            # sign. So a bus that may be such, and was released once in vain, stays pinned.
            moves &= not (bus.may_reverse and bus.switches >= 2)
        if moves:
            grid.queue[chosen] = i
            chosen += 1

    for k in range(chosen):
        i = signed(grid.queue[k])
        bus = buses[i]
        vm = bus.set_point if bus.mode == PV else x.vm[i]
        if bus.mode == (AT_Q_MAX if vm > bus.set_point else AT_Q_MIN):
            mode = PV  # its voltage has crossed the set point, so its units leave their limit
        elif bus.switches >= _MOST_SWITCHES:
            x.target[i], mode = min(max(vm, bus.v_min), bus.v_max), PINNED
            grid.scalars[0].cycling = True
        elif bus.mode < DE_ENERGISED:
            mode = AT_V_MAX if vm > bus.v_max else AT_V_MIN
        elif not bus.regulated:
            mode = PQ
        elif vm > bus.set_point + 2 * VOLTAGE_DEADBAND and bus.q_min > -np.inf:
            mode = AT_Q_MIN
        elif vm < bus.set_point - 2 * VOLTAGE_DEADBAND and bus.q_max < np.inf:
            mode = AT_Q_MAX
        else:
            mode = PV
        bus.switches += 1
        set_mode(buses, x, held, dirty, i, mode)
    return chosen
