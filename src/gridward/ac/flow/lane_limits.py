"""Reactive limits in the SIMD lanes, with no change to the shared matrix.

There every regulated bus is held, and one at a limit is held at another voltage. With u the
relative moves of those voltages, the units' outputs change by S·u, where S is the Jacobian reduced
to the regulated buses. Finding the u that keeps each output within its limits, and is zero unless
the output is at a limit, is a linear complementarity problem. S is close to diagonally dominant
and its entries fade with distance, so a few sweeps of projected Gauss-Seidel on the large entries
come close, and the outer iteration takes care of the rest.
"""

from typing import NamedTuple

import numpy as np

from gridward.ac.flow.layout import Grid, Iterate, Topology
from gridward.ac.flow.linking import entry, part
from gridward.arrays import Floats, Slots
from gridward.linalg import block_lu
from gridward.linalg.block_lu import LANES, STIFF, Factors, Structure
from gridward.linalg.quad import fill, load, multiply_add, store

LONGEST_COLUMN = 256
# Entries of S below this share of their column's diagonal are dropped.
_NEGLIGIBLE = 5e-4
# Sweeps end when the moves have shrunk to this share of the first sweep's.
_ACCURACY = 0.05
_MOST_SWEEPS = 20
# A move is skipped below this share of the first sweep's mean.
_SETTLED = 0.3


class Stiffness(NamedTuple):
    """S by columns, numbered like `Grid.regulating`. Empty where limits are not enforced."""

    diagonal: Floats
    slack: Floats  # what the reference bus takes up for a unit of u
    start: Slots
    rows: Slots
    values: Floats


class Controls(NamedTuple):
    """A quad for each regulated bus. Outputs are measured from the base case."""

    low: Floats
    high: Floats
    q: Floats
    rise: Floats  # v − set point, over v
    move: Floats
    sums: Floats  # quads: a bus's move; all moves' sizes in this sweep and in the first


@entry
def reduce_jacobian(
    structure: Structure,
    topology: Topology,
    grid: Grid,
    x: Iterate,
    factors: Factors,
    reference: int,
    every_bus: Slots,
    wide: Floats,
    stiffness: Stiffness,
) -> None:
    """Fill `stiffness` from the factored Jacobian at `x`."""
    regulating, filled = grid.regulating, 0
    for first in range(0, len(regulating), LANES):
        for k in range(len(wide)):
            wide[k] = 0.0
        for r in range(first, min(first + LANES, len(regulating))):
            wide[8 * regulating[r] + 4 + r - first] = STIFF
        block_lu.forward_wide(structure.start, structure.rows, factors.lower, every_bus, wide)
        block_lu.backward_wide(structure.start, structure.rows, factors.upper, wide)
        for r in range(first, min(first + LANES, len(regulating))):
            i, lane = regulating[r], r - first
            own = factors.diagonal[4 * i + 2] * wide[8 * i + lane] + factors.diagonal[4 * i + 3]
            for k in range(topology.neighbour_start[i], topology.neighbour_start[i + 1]):
                edge = grid.edges[topology.neighbour_edges[k]]
                j, y = (edge.high, edge.y_low) if edge.low == i else (edge.low, edge.y_high)
                t = x.phasor[i] * (y * x.phasor[j]).conjugate()
                own += t.imag * wide[8 * j + 4 + lane] - t.real * wide[8 * j + lane]
            # At the other held unknowns, the stiff spring's force is the change in outflow.
            stiffness.diagonal[r], stiffness.slack[r] = own, -STIFF * wide[8 * reference + lane]
            least, length = _NEGLIGIBLE * own, LONGEST_COLUMN + 1 if own > 0 else 0
            while length > LONGEST_COLUMN:
                length = 0
                for s in range(len(regulating)):
                    value = own if s == r else -STIFF * wide[8 * regulating[s] + 4 + lane]
                    if abs(value) > least:
                        at = filled + min(length, LONGEST_COLUMN - 1)
                        stiffness.rows[at], stiffness.values[at] = s, value
                        length += 1
                least *= 1.5
            filled += length
            stiffness.start[r + 1] = filled


@part
def set_ranges(
    grid: Grid, topology: Topology, stiffness: Stiffness, controls: Controls, lane: int
) -> None:
    """The room of each bus's running units. A bus that cannot be steered is left to Newton."""
    for r in range(len(stiffness.diagonal)):
        i, low, high = grid.regulating[r], 0.0, 0.0
        for k in range(topology.unit_start[i], topology.unit_start[i + 1]):
            unit = grid.units[topology.units_at[k]]
            if unit.regulates and unit.running:
                low, high = low + unit.q_min - unit.q, high + unit.q_max - unit.q
        steers = stiffness.diagonal[r] > 0
        controls.low[4 * r + lane] = low if steers else -np.inf
        controls.high[4 * r + lane] = high if steers else np.inf


@part
def steer(
    regulating: Slots,
    set_points: Floats,
    stiffness: Stiffness,
    controls: Controls,
    active: Floats,
    vm: Floats,
    step: Floats,
) -> None:
    """Find the moves of the active lanes from the reactive residuals in `step`."""
    low, high, q, rise, move, sums = controls
    for r in range(len(stiffness.diagonal)):
        i = regulating[r]
        for lane in range(LANES):
            at = 4 * r + lane
            q[at], move[at] = -step[8 * i + 4 + lane], 0.0
            rise[at] = 1 - set_points[i] / vm[4 * i + lane]
    share = _SETTLED / max(len(stiffness.diagonal), 1)
    for sweep in range(_MOST_SWEEPS):
        # Where many neighbours are at a limit together, plain sweeps crawl.
        relaxation = 1.0 if sweep < 2 else 1.55 if sweep < 6 else 1.8
        store(sums, 4, fill(0.0))
        for r in range(len(stiffness.diagonal)):
            own, largest = stiffness.diagonal[r], 0.0
            if not own > 0:
                continue
            give = 1 / own
            for lane in range(LANES):
                at = 4 * r + lane
                now = rise[at] + move[at]
                held = q[at] - own * now  # the output that the set point would take
                change = (min(max(held, low[at]), high[at]) - held) * give - now
                if (now + relaxation * change) * (now + change) > 0:  # it stays at its limit
                    change *= relaxation
                least = sums[8 + lane] * share if sweep else 1e-15 * own
                sums[lane] = change if active[lane] * own * abs(change) > least else 0.0
                largest += abs(sums[lane])
            if largest == 0:
                continue
            for lane in range(LANES):
                move[4 * r + lane] += sums[lane]
                sums[4 + lane] += own * abs(sums[lane])
            changes = load(sums, 0)
            for k in range(np.uint64(stiffness.start[r]), np.uint64(stiffness.start[r + 1])):
                to = 4 * stiffness.rows[k]
                store(q, to, multiply_add(fill(stiffness.values[k]), changes, load(q, to)))
        # Each lane stops by itself, so that its result does not depend on its neighbours.
        going = False
        for lane in range(LANES):
            sums[8 + lane] = sums[8 + lane] if sweep else sums[4 + lane]
            active[lane] *= sums[4 + lane] > _ACCURACY * sums[8 + lane]
            going |= active[lane] > 0
        if not going:
            break


@part
def aim(regulating: Slots, stiffness: Stiffness, move: Floats, step: Floats, sums: Floats) -> None:
    """Put the moves into the right-hand side, and add them to `sums` as `_measure` has them."""
    zero, squares, net = fill(0.0), load(sums, 0), load(sums, 4)
    for r in range(len(stiffness.diagonal)):
        u = load(move, 4 * r)
        q = multiply_add(fill(stiffness.diagonal[r]), u, zero)
        squares, net = multiply_add(q, q, squares), multiply_add(fill(-stiffness.slack[r]), u, net)
        store(step, 8 * regulating[r] + 4, multiply_add(fill(STIFF), u, zero))
    store(sums, 0, squares)
    store(sums, 4, net)
