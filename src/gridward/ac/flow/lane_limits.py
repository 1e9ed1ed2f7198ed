"""Reactive limits in the predictor, with no change to the shared matrix.

In that matrix every regulated bus is PV. One whose units are at a limit stays PV, but at another
voltage. With u the relative moves of those voltages, the units' outputs are

    q(u) = q + S·u,

where S is the Jacobian reduced to the regulated buses (its Schur complement). Finding the u that
keeps each output within its limits, and leaves a voltage at its set point unless the output is at
a limit, is a linear complementarity problem. S is close to diagonally dominant and its entries
fade with distance, so a few sweeps of projected Gauss-Seidel on the large entries come close, and
the chord iteration takes care of the rest.
"""

from typing import NamedTuple

import numpy as np

from gridward.ac.flow.jacobian import mutual_term, off_diagonal_block
from gridward.ac.flow.layout import FlowIterate, OrderedTopology, WorkingGrid
from gridward.ac.flow.linking import entry, part
from gridward.arrays import Floats, Slots
from gridward.linalg import block_lu
from gridward.linalg.block_lu import LANES, STIFF, LuFactors, LuStructure
from gridward.linalg.quad import fill, load, multiply_add, store

# A column of S keeps at most so many entries.
LONGEST_COLUMN = 256
# Entries of S below this share of their column's diagonal are dropped.
_NEGLIGIBLE = 5e-4
# Sweeps end when the moves have shrunk to this share of the first sweep's.
_ACCURACY = 0.05
_MOST_SWEEPS = 20
# A move is skipped below this share of the first sweep's mean.
_SETTLED = 0.3


class ReducedJacobian(NamedTuple):
    """S by columns, numbered like `WorkingGrid.regulating`. Empty if limits are not enforced."""

    diagonal: Floats
    at_reference: Floats  # the change in the reference bus's real outflow for a unit of u
    start: Slots
    rows: Slots
    values: Floats


class LaneControls(NamedTuple):
    """The complementarity problem of each lane: a quad for each regulated bus."""

    low: Floats  # the limits and the output, all less the output in the base case
    high: Floats
    q: Floats
    rise: Floats  # v − set point, over v
    move: Floats  # u
    sums: Floats  # quads: a bus's move; all moves' sizes in this sweep and in the first


@entry
def reduce_jacobian(
    structure: LuStructure,
    topology: OrderedTopology,
    grid: WorkingGrid,
    x: FlowIterate,
    factors: LuFactors,
    reference: int,
    every_bus: Slots,
    wide: Floats,
    reduced: ReducedJacobian,
) -> None:
    """Compute S from the factored Jacobian at `x`, four columns to a solve."""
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
            diagonal = (
                factors.diagonal[4 * i + 2] * wide[8 * i + lane] + factors.diagonal[4 * i + 3]
            )
            for k in range(topology.neighbour_start[i], topology.neighbour_start[i + 1]):
                edge = grid.edges[topology.neighbour_edges[k]]
                j, y = (edge.high, edge.y_low) if edge.low == i else (edge.low, edge.y_high)
                _, _, by_angle, by_voltage = off_diagonal_block(
                    mutual_term(x.phasor[i], y, x.phasor[j])
                )
                diagonal += by_angle * wide[8 * j + lane] + by_voltage * wide[8 * j + 4 + lane]
            # That was this bus's own change in Q. At every other held unknown, the change in
            # outflow is −STIFF times the unknown's tiny move, and needs no such sum.
            reduced.diagonal[r] = diagonal
            reduced.at_reference[r] = -STIFF * wide[8 * reference + lane]
            least, length = _NEGLIGIBLE * diagonal, LONGEST_COLUMN + 1 if diagonal > 0 else 0
            while length > LONGEST_COLUMN:
                length = 0
                for s in range(len(regulating)):
                    value = diagonal if s == r else -STIFF * wide[8 * regulating[s] + 4 + lane]
                    if abs(value) > least:
                        at = filled + min(length, LONGEST_COLUMN - 1)
                        reduced.rows[at], reduced.values[at] = s, value
                        length += 1
                least *= 1.5
            filled += length
            reduced.start[r + 1] = filled


@part
def set_ranges(
    grid: WorkingGrid,
    topology: OrderedTopology,
    reduced: ReducedJacobian,
    controls: LaneControls,
    lane: int,
) -> None:
    """Set a lane's reactive limits, from the units that run.

    A bus whose output does not rise with its voltage gets none, and is left to `newton`.
    """
    for r in range(len(reduced.diagonal)):
        i, low, high = grid.regulating[r], 0.0, 0.0
        for k in range(topology.unit_start[i], topology.unit_start[i + 1]):
            unit = grid.units[topology.units_at[k]]
            if unit.regulates and unit.running:
                low, high = low + unit.q_min - unit.q, high + unit.q_max - unit.q
        is_limited = reduced.diagonal[r] > 0
        controls.low[4 * r + lane] = low if is_limited else -np.inf
        controls.high[4 * r + lane] = high if is_limited else np.inf


@part
def solve_voltage_moves(
    regulating: Slots,
    set_points: Floats,
    reduced: ReducedJacobian,
    controls: LaneControls,
    active: Floats,
    vm: Floats,
    step: Floats,
) -> None:
    """Find u in the `active` lanes, from the reactive residuals in `step`."""
    low, high, q, rise, move, sums = controls
    for r in range(len(reduced.diagonal)):
        i = regulating[r]
        for lane in range(LANES):
            at = 4 * r + lane
            q[at], move[at] = -step[8 * i + 4 + lane], 0.0
            rise[at] = 1 - set_points[i] / vm[4 * i + lane]
    share = _SETTLED / max(len(reduced.diagonal), 1)
    for sweep in range(_MOST_SWEEPS):
        # Over-relaxation, because plain sweeps are slow where many neighbours are at a limit.
        relaxation = 1.0 if sweep < 2 else 1.55 if sweep < 6 else 1.8
        store(sums, 4, fill(0.0))
        for r in range(len(reduced.diagonal)):
            diagonal, largest = reduced.diagonal[r], 0.0
            if not diagonal > 0:
                continue
            inverse = 1 / diagonal
            for lane in range(LANES):
                at = 4 * r + lane
                now = rise[at] + move[at]
                held = q[at] - diagonal * now  # the output that the set point would take
                change = (min(max(held, low[at]), high[at]) - held) * inverse - now
                if (now + relaxation * change) * (now + change) > 0:  # it stays at its limit
                    change *= relaxation
                least = sums[8 + lane] * share if sweep else 1e-15 * diagonal
                sums[lane] = change if active[lane] * diagonal * abs(change) > least else 0.0
                largest += abs(sums[lane])
            if largest == 0:
                continue
            for lane in range(LANES):
                move[4 * r + lane] += sums[lane]
                sums[4 + lane] += diagonal * abs(sums[lane])
            changes = load(sums, 0)
            for k in range(np.uint64(reduced.start[r]), np.uint64(reduced.start[r + 1])):
                to = 4 * reduced.rows[k]
                store(q, to, multiply_add(fill(reduced.values[k]), changes, load(q, to)))
        # Each lane stops by itself, so that its result does not depend on its neighbours.
        going = False
        for lane in range(LANES):
            sums[8 + lane] = sums[8 + lane] if sweep else sums[4 + lane]
            active[lane] *= sums[4 + lane] > _ACCURACY * sums[8 + lane]
            going |= active[lane] > 0
        if not going:
            break


@part
def add_voltage_moves(
    regulating: Slots, reduced: ReducedJacobian, move: Floats, step: Floats, sums: Floats
) -> None:
    """Put u into the right-hand side, and add its share to the sums of `lanes._measure`."""
    zero, squares, net = fill(0.0), load(sums, 0), load(sums, 4)
    for r in range(len(reduced.diagonal)):
        u = load(move, 4 * r)
        q = multiply_add(fill(reduced.diagonal[r]), u, zero)
        squares = multiply_add(q, q, squares)
        net = multiply_add(fill(-reduced.at_reference[r]), u, net)
        store(step, 8 * regulating[r] + 4, multiply_add(fill(STIFF), u, zero))
    store(sums, 0, squares)
    store(sums, 4, net)
