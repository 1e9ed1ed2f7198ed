"""The droop response in the predictor: the equation of `balance`, in all lanes at once.

It need not be solved exactly here. What is left of it stays in the residuals, and the next chord
step takes it up.
"""

from typing import NamedTuple

from gridward.ac.flow.layout import Records
from gridward.ac.flow.linking import part
from gridward.arrays import Floats, Singles
from gridward.linalg.simd import (
    LANES,
    any_positive,
    clip,
    doubles,
    if_less,
    load,
    magnitude,
    store,
)

# Newton's method on δ ends when this share of the need is left, or so much per unit, or after so
# many steps. It takes more than one only where units reach their limits on the way.
_SHARE_LEFT, _ROUNDING, _MOST_STEPS = 1e-3, 1e-13, 12


class LaneResponse(NamedTuple):
    """Each generator's participation and real output, in each lane."""

    alpha: Floats  # zero for a unit that is lost, or does not respond
    p: Floats
    delta: Floats  # by lane
    unmet: Floats  # by lane: positive if no unit can move the way that is needed


@part
def start_response(
    units: Records, participation: Floats, response: LaneResponse, lane: int
) -> None:
    """Put a lane's running units at their base outputs, and the others at zero."""
    for g in range(len(units)):
        response.alpha[LANES * g + lane] = participation[g] if units[g].running else 0.0
        response.p[LANES * g + lane] = units[g].p if units[g].running else 0.0
    response.delta[lane] = 0.0


@part
def respond(
    units: Records, loss_factors: Floats, response: LaneResponse, need: Floats, rhs: Singles
) -> None:
    """Move δ so that the outputs times `loss_factors` rise by `need`, and add the rise to `rhs`."""
    left, delta, unmet = load(need, 0), load(response.delta, 0), doubles(0.0)
    enough = _SHARE_LEFT * magnitude(left) + _ROUNDING
    for step in range(_MOST_STEPS):
        is_open = if_less(enough, magnitude(left), 1.0, 0.0) - unmet
        # The first round always runs, since it brings a base output within its limits.
        if step and not any_positive(is_open):
            break
        # The slope in the direction of the need: a unit at a limit can move one way only.
        slope = doubles(0.0)
        for g in range(len(units)):
            unit, alpha = units[g], load(response.alpha, g)
            due = unit.p + alpha * delta
            can_rise = if_less(due, unit.p_max, if_less(due, unit.p_min, 0.0, alpha), 0.0)
            can_fall = if_less(unit.p_min, due, if_less(unit.p_max, due, 0.0, alpha), 0.0)
            slope = slope + loss_factors[g] * if_less(0.0, left, can_rise, can_fall)
        unmet = unmet + if_less(0.0, slope, 0.0, is_open)
        delta = delta + if_less(0.0, is_open * slope, left / slope, 0.0)
        for g in range(len(units)):
            unit, alpha, p = units[g], load(response.alpha, g), load(response.p, g)
            output = clip(unit.p + alpha * delta, unit.p_min, unit.p_max)
            output = if_less(0.0, magnitude(alpha), output, p)
            store(response.p, g, output)
            store(rhs, 2 * unit.bus, doubles(load(rhs, 2 * unit.bus)) + (output - p))
            left = left - loss_factors[g] * (output - p)
    store(response.delta, 0, delta)
    store(response.unmet, 0, unmet)
