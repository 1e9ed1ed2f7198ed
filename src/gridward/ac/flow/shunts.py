"""In the repair, switched shunts take over the reactive slacks of pinned buses.

A shunt that changes by db injects v²·db. At a pinned bus, that removes as much of the bus's own
slack σ, and changes nothing else. For shunts elsewhere, one transposed solve with the Jacobian
gives the sensitivity ∂(Σ|σ|)/∂Q_j of the summed slacks to a reactive injection at every bus j.
"""

import numpy as np

from gridward.ac.flow.balance import nearest_buses
from gridward.ac.flow.layout import DE_ENERGISED, FlowIterate, Records, WorkingGrid
from gridward.ac.flow.linking import part, signed
from gridward.ac.flow.switching import reactive_slack
from gridward.arrays import Bools, Slots
from gridward.linalg.block_lu import STIFF

# How many buses around a pinned one are searched for shunts.
_REACH = 150
# Shunts are tried in passes, by the least share of their change that must reach the pinned bus.
_LEAST_SENSITIVITIES = (0.3, 0.05, 0.005)
# Shunts move a little too far, so that the voltage comes off its bound and the pin is released.
_OVERSHOOT = 1.05


@part
def best_local_shunt(buses: Records, i: int, vm: float, outflow: float) -> tuple[float, float]:
    """The best setting of a pinned bus's own shunt, and the slack that it leaves."""
    bus, slack = buses[i], reactive_slack(buses, i, vm, outflow)
    b = min(max(bus.b - slack / (vm * vm), bus.b_min), bus.b_max)
    return b, slack + (b - bus.b) * vm * vm


@part
def _remaining_slack(buses: Records, x: FlowIterate, i: int, negligible: float) -> float:
    """The slack that a pinned bus's own shunt cannot remove, or 0 if that is negligible."""
    slack = best_local_shunt(buses, i, x.vm[i], x.outflow[i].imag)[1]
    return slack if abs(slack) > negligible else 0.0


@part
def total_pinned_slack(buses: Records, x: FlowIterate, negligible: float) -> float:
    """Σ|σ|, of the slacks that the pinned buses' own shunts cannot remove."""
    total = 0.0
    for i in range(len(buses)):
        if buses[i].mode > DE_ENERGISED:
            total += abs(_remaining_slack(buses, x, i, negligible))
    return total


@part
def seed_sensitivities(buses: Records, x: FlowIterate, negligible: float) -> None:
    """Set `step` so that a transposed solve turns it into the sensitivities of Σ|σ|."""
    for i in range(len(buses)):
        x.step[2 * i] = x.step[2 * i + 1] = 0.0
        if buses[i].mode > DE_ENERGISED:
            x.step[2 * i + 1] = STIFF * np.sign(_remaining_slack(buses, x, i, negligible))


@part
def _set_shunt(buses: Records, x: FlowIterate, i: int, b: float) -> None:
    """Move a shunt. The Jacobian changes so little that it is left as it is."""
    change, square = b - buses[i].b, x.vm[i] * x.vm[i]
    buses[i].b = b
    x.y_self[i] += complex(0.0, change)
    x.outflow[i] -= complex(0.0, change * square)


@part
def move_shunts(
    grid: WorkingGrid, x: FlowIterate, held: Bools, start: Slots, incident: Slots
) -> bool:
    """Cover each slack from nearby shunts, by the sensitivities in `step`. True if any moved."""
    buses, moved = grid.buses, False
    for i in range(len(buses)):
        buses[i].previous_b = buses[i].b
    for i in range(len(buses)):
        if buses[i].mode <= DE_ENERGISED or abs(x.step[2 * i + 1]) < 0.5:
            continue
        slack = best_local_shunt(buses, i, x.vm[i], x.outflow[i].imag)[1]
        sign, wanted = np.sign(slack), _OVERSHOOT * abs(slack) + 1e-5
        found = nearest_buses(grid, start, incident, i, signed(_REACH))
        for least_sensitivity in _LEAST_SENSITIVITIES:
            for k in range(1, found):
                j = signed(grid.queue[k])
                bus, sensitivity = buses[j], sign * x.step[2 * j + 1] * x.vm[j] * x.vm[j]
                if wanted < 1e-9 or sensitivity < least_sensitivity or held[2 * j + 1]:
                    continue
                b = min(max(bus.b - sign * wanted / sensitivity, bus.b_min), bus.b_max)
                if b != bus.b:
                    wanted -= sensitivity * abs(b - bus.b)
                    _set_shunt(buses, x, j, b)
                    moved = True
    return moved


@part
def backtrack(buses: Records, x: FlowIterate, kept: float) -> None:
    """Keep only this share of the shunts' last moves."""
    for i in range(len(buses)):
        bus = buses[i]
        if bus.b != bus.previous_b:
            _set_shunt(buses, x, i, bus.previous_b + kept * (bus.b - bus.previous_b))
