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
from gridward.arrays import Floats, Singles, Slots
from gridward.linalg import block_lu
from gridward.linalg.block_lu import STIFF, WIDTH, LuFactors, LuStructure
from gridward.linalg.simd import LANES, any_positive, clip, if_less, load, magnitude, singles, store

# A column of S keeps at most so many entries.
LONGEST_COLUMN = 256
# Entries of S below this share of their column's diagonal are dropped.
_NEGLIGIBLE = 5e-4
# Sweeps end when the moves have shrunk to this share of the first sweep's.
_ACCURACY = 0.05
_MOST_SWEEPS = 20
# A move is skipped below this share of the first sweep's mean.
_SETTLED = 0.3
# A relative move of a voltage below this is rounding.
_ROUNDING = 1e-15


class ReducedJacobian(NamedTuple):
    """S by columns, numbered like `WorkingGrid.regulating`. Empty if limits are not enforced."""

    diagonal: Floats
    at_reference: Floats  # the change in the reference bus's real outflow for a unit of u
    start: Slots
    rows: Slots
    values: Singles


class LaneControls(NamedTuple):
    """The complementarity problem of each lane, with a set of lanes for each regulated bus.

    The sweeps see only differences from the present iterate, for which singles are exact enough.
    """

    low: Floats  # the reactive limits, less the output in the base case
    high: Floats
    room_below: Singles  # the same limits, less the present output
    room_above: Singles
    added_q: Singles  # S·u
    rise: Singles  # v − set point, over v
    move: Singles  # u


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
    for first in range(0, len(regulating), WIDTH):
        for k in range(len(wide)):
            wide[k] = 0.0
        for r in range(first, min(first + WIDTH, len(regulating))):
            wide[8 * regulating[r] + 4 + r - first] = STIFF
        block_lu.forward_wide(structure.start, structure.rows, factors.lower, every_bus, wide)
        block_lu.backward_wide(structure.start, structure.rows, factors.upper, wide)
        for r in range(first, min(first + WIDTH, len(regulating))):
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
        controls.low[LANES * r + lane] = low if is_limited else -np.inf
        controls.high[LANES * r + lane] = high if is_limited else np.inf


@part
def solve_voltage_moves(
    regulating: Slots,
    set_points: Floats,
    reduced: ReducedJacobian,
    controls: LaneControls,
    is_active: Floats,
    vm: Floats,
    residuals: Floats,
) -> None:
    """Find u in the lanes where `is_active` is 1, from the reactive `residuals`."""
    low, high, room_below, room_above, added_q, rise, move = controls
    for r in range(len(reduced.diagonal)):
        i = regulating[r]
        residual = load(residuals, 2 * i + 1)  # minus the output that the bus now needs
        store(room_below, r, load(low, r) + residual)
        store(room_above, r, load(high, r) + residual)
        store(rise, r, 1.0 - set_points[i] / load(vm, i))
        store(added_q, r, 0.0)
        store(move, r, 0.0)
    active, first_total = singles(load(is_active, 0)), singles(0.0)
    for sweep in range(_MOST_SWEEPS):
        if not any_positive(active):
            break
        # Over-relaxation, because plain sweeps are slow where many neighbours are at a limit.
        relaxation = 1.0 if sweep < 2 else 1.55 if sweep < 6 else 1.8
        settled = first_total * (_SETTLED / max(len(reduced.diagonal), 1))
        total = singles(0.0)
        for r in range(len(reduced.diagonal)):
            diagonal = reduced.diagonal[r]
            if not diagonal > 0:
                continue
            # Go back to the set point, as far as the reactive limits allow.
            inverse, now, q = 1 / diagonal, load(rise, r) + load(move, r), load(added_q, r)
            least, most = (load(room_below, r) - q) * inverse, (load(room_above, r) - q) * inverse
            change = clip(0.0 - now, least, most)
            further = relaxation * change  # which is taken only if the bus stays at its limit
            change = if_less(0.0, (now + further) * (now + change), further, change)
            size = active * diagonal * magnitude(change)
            size = if_less(settled + _ROUNDING * diagonal, size, size, 0.0)
            if not any_positive(size):
                continue
            change, total = if_less(0.0, size, change, 0.0), total + size
            store(move, r, load(move, r) + change)
            for k in range(np.uint64(reduced.start[r]), np.uint64(reduced.start[r + 1])):
                to = reduced.rows[k]
                store(added_q, to, load(added_q, to) + reduced.values[k] * change)
        # Each lane stops by itself, so that its result does not depend on its neighbours.
        first_total = first_total if sweep else total
        active = if_less(_ACCURACY * first_total, total, active, 0.0)


@part
def add_voltage_moves(
    regulating: Slots,
    reduced: ReducedJacobian,
    move: Singles,
    rhs: Singles,
    squares: Floats,
    need: Floats,
) -> None:
    """Put u into the right-hand side, and add its share to each lane's ‖f‖² and −w·f."""
    more_squares = more_need = singles(0.0)
    for r in range(len(reduced.diagonal)):
        u = load(move, r)
        q = reduced.diagonal[r] * u
        more_squares, more_need = more_squares + q * q, more_need + reduced.at_reference[r] * u
        store(rhs, 2 * regulating[r] + 1, u)
    store(squares, 0, singles(load(squares, 0)) + more_squares)
    store(need, 0, singles(load(need, 0)) + more_need)
