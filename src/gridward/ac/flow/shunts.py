"""Switched shunts take over the reactive mismatches of pinned buses.

A bus's own shunt does so exactly, and changes nothing else. For the others, one transposed solve
gives the derivative of the summed mismatches with respect to reactive injection at every bus.
"""

import numpy as np

from gridward.ac.flow.balance import search
from gridward.ac.flow.layout import DARK, Grid, Iterate, Records
from gridward.ac.flow.linking import part, signed
from gridward.ac.flow.switching import surplus
from gridward.arrays import Bools, Slots
from gridward.linalg.block_lu import STIFF

# How many buses around a pinned one are searched for shunts.
_REACH = 150
# Shunts are tried in passes, by the least share of their change that must reach the pinned bus.
_GAINS = (0.3, 0.05, 0.005)
# Moving a little too far frees the bus, and so ends the matter.
_OVERSHOOT = 1.05


@part
def own_shunt(buses: Records, i: int, vm: float, outflow: float) -> tuple[float, float]:
    """The best setting of a pinned bus's own shunt, and the mismatch that it leaves."""
    bus, mismatch = buses[i], surplus(buses, i, vm, outflow)
    b = min(max(bus.b - mismatch / (vm * vm), bus.b_min), bus.b_max)
    return b, mismatch + (b - bus.b) * vm * vm


@part
def _left_over(buses: Records, x: Iterate, i: int, negligible: float) -> float:
    mismatch = own_shunt(buses, i, x.vm[i], x.outflow[i].imag)[1]
    return mismatch if abs(mismatch) > negligible else 0.0


@part
def pinned_mismatch(buses: Records, x: Iterate, negligible: float) -> float:
    """The sum of what their own shunts leave at the pinned buses."""
    total = 0.0
    for i in range(len(buses)):
        if buses[i].mode > DARK:
            total += abs(_left_over(buses, x, i, negligible))
    return total


@part
def seed_derivative(buses: Records, x: Iterate, negligible: float) -> None:
    """Set `step` so that a transposed solve turns it into the derivative of that sum."""
    for i in range(len(buses)):
        x.step[2 * i] = x.step[2 * i + 1] = 0.0
        if buses[i].mode > DARK:
            x.step[2 * i + 1] = STIFF * np.sign(_left_over(buses, x, i, negligible))


@part
def _set_shunt(buses: Records, x: Iterate, i: int, b: float) -> None:
    # The Jacobian hardly notices, and is left as it is.
    change, square = b - buses[i].b, x.vm[i] * x.vm[i]
    buses[i].b = b
    x.own[i] += complex(0.0, change)
    x.outflow[i] -= complex(0.0, change * square)


@part
def move_shunts(grid: Grid, x: Iterate, held: Bools, start: Slots, incident: Slots) -> bool:
    """Cover each mismatch from nearby shunts, given the derivative in `step`."""
    buses, moved = grid.buses, False
    for i in range(len(buses)):
        buses[i].previous_b = buses[i].b
    for i in range(len(buses)):
        if buses[i].mode <= DARK or abs(x.step[2 * i + 1]) < 0.5:
            continue
        mismatch = own_shunt(buses, i, x.vm[i], x.outflow[i].imag)[1]
        sign, wanted = np.sign(mismatch), _OVERSHOOT * abs(mismatch) + 1e-5
        found = search(grid, start, incident, i, signed(_REACH))
        for least_gain in _GAINS:
            for k in range(1, found):
                j = signed(grid.queue[k])
                bus, gain = buses[j], sign * x.step[2 * j + 1] * x.vm[j] * x.vm[j]
                if wanted < 1e-9 or gain < least_gain or held[2 * j + 1]:
                    continue
                b = min(max(bus.b - sign * wanted / gain, bus.b_min), bus.b_max)
                if b != bus.b:
                    wanted -= gain * abs(b - bus.b)
                    _set_shunt(buses, x, j, b)
                    moved = True
    return moved


@part
def retreat(buses: Records, x: Iterate, kept: float) -> None:
    """Keep only this share of the last moves."""
    for i in range(len(buses)):
        bus = buses[i]
        if bus.b != bus.previous_b:
            _set_shunt(buses, x, i, bus.previous_b + kept * (bus.b - bus.previous_b))
