"""Real power balance: the droop signal δ, and the shortfall once every responder is saturated.

Responder g produces p_g(δ) = clip(p⁰_g + α_g·δ, Pmin_g, Pmax_g), as in (10)–(12) of Petra and
Aravena, "Solving realistic security-constrained optimal power flow problems".

Holding a reference angle drops that bus's P equation from the Newton step. It holds all the same
if the residuals f satisfy w·f = 0, where w is the left null vector of the Jacobian with 1 at the
reference: the *loss factors*. So before each step, δ is chosen such that

    Σ_g w_g·(p_g(δ) − p_g) = −w·f.

That is one monotone, piecewise-linear equation. It is solved exactly, saturation included, and δ
never enters the matrix. What it cannot meet is the *shortfall*, which becomes a balance slack at
the buses nearest to the contingency.
"""

import numpy as np

from gridward.ac.flow.layout import FlowIterate, Records, WorkingGrid
from gridward.ac.flow.linking import part
from gridward.arrays import Floats, Slots

# Loss factors are kept within this range. They set the rate of convergence, not the solution.
LOSS_FACTOR_RANGE = 0.2, 5.0


@part
def clip_loss_factor(loss_factor: float) -> float:
    """The loss factor, within `LOSS_FACTOR_RANGE`."""
    return min(max(loss_factor, LOSS_FACTOR_RANGE[0]), LOSS_FACTOR_RANGE[1])


@part
def list_responders(units: Records, participation: Floats, responders: Records) -> int:
    """List the running units that take part, at their base outputs. Returns their number."""
    count = 0
    for g in range(len(units)):
        if participation[g] != 0 and units[g].running:
            unit, responder = units[g], responders[count]
            responder.unit, responder.bus, responder.alpha = g, unit.bus, participation[g]
            responder.base = responder.p = unit.p
            responder.p_min, responder.p_max = unit.p_min, unit.p_max
            count += 1
    return count


@part
def output_at(responders: Records, r: int, delta: float) -> float:
    """The real output of responder `r` at this δ."""
    responder = responders[r]
    return min(max(responder.base + responder.alpha * delta, responder.p_min), responder.p_max)


@part
def find_delta(responders: Records, count: int, delta: float, need: float) -> tuple[float, float]:
    """The δ at which the outputs times their loss factors rise by `need`, and what is unmet.

    `delta` is the first guess. A responder whose loss factor is zero does not count.
    """
    low, high, most, least = np.inf, -np.inf, 0.0, 0.0
    for r in range(count):
        unit = responders[r]
        if unit.loss_factor > 0 and unit.alpha > 0 and unit.p_max > unit.p_min:
            low = min(low, (unit.p_min - unit.base) / unit.alpha)
            high = max(high, (unit.p_max - unit.base) / unit.alpha)
            most += unit.loss_factor * (unit.p_max - unit.p)
            least += unit.loss_factor * (unit.p_min - unit.p)
    if low > high:
        return 0.0, need
    if need >= most:
        return high, need - most
    if need <= least:
        return low, need - least

    # Newton's method, kept within a bracket.
    low, high = max(low, -1e12), min(high, 1e12)
    for _ in range(200):
        left, slope = need, 0.0
        for r in range(count):
            unit, p = responders[r], output_at(responders, r, delta)
            left -= unit.loss_factor * (p - unit.p)
            slope += unit.loss_factor * unit.alpha * ((p > unit.p_min) & (p < unit.p_max))
        if not abs(left) > 1e-12 * (1 + abs(need)):
            break
        low, high = (max(low, delta), high) if left > 0 else (low, min(high, delta))
        delta += left / slope
        if not low < delta < high:
            delta = 0.5 * (low + high)
    return delta, 0.0


@part
def nearest_buses(grid: WorkingGrid, start: Slots, incident: Slots, origin: int, most: int) -> int:
    """Fill the queue by a breadth-first search from `origin`, and return how many buses it found.

    It follows closed branches, and stops once it has `most` buses or more.
    """
    buses, edges, queue, scalars = grid.buses, grid.edges, grid.queue, grid.scalars[0]
    scalars.visit, scalars.is_local = scalars.visit + 1, False
    queue[0], buses[origin].visit = origin, scalars.visit
    done, found = 0, 1
    while done < found < most:
        bus = queue[done]
        for k in range(start[bus], start[bus + 1]):
            edge = edges[incident[k]]
            other = edge.low + edge.high - bus
            if edge.y_low != 0 and buses[other].visit != scalars.visit:
                queue[found], buses[other].visit = other, scalars.visit
                found += 1
        done += 1
    return found


@part
def rebalance(
    grid: WorkingGrid, x: FlowIterate, start: Slots, incident: Slots, settings: Records
) -> None:
    """Move δ and the shortfalls so that every component balances, and update the residuals."""
    buses, components = grid.buses, grid.components
    responders, scalars = grid.responders, grid.scalars[0]
    injection, step, loss_factors = x.injection, x.step, x.loss_factors
    if scalars.component_count == 1:
        need = 0.0
        for i in range(len(step)):
            need -= loss_factors[i] * step[i]
        components[0].need = need
    else:
        for k in range(scalars.component_count):
            components[k].need = 0.0
        for i in range(len(buses)):
            components[buses[i].component].need -= loss_factors[2 * i] * step[2 * i]
            components[buses[i].component].need -= loss_factors[2 * i + 1] * step[2 * i + 1]

    # The shortfalls of the last step are taken back, and placed anew below.
    had_shortfall = False
    for k in range(scalars.component_count):
        had_shortfall |= components[k].shortfall != 0
        components[k].shortfall = 0.0
    for i in range(len(buses) if had_shortfall else 0):
        bus = buses[i]
        components[bus.component].need += clip_loss_factor(loss_factors[2 * i]) * bus.shortfall
        injection[i] -= bus.shortfall
        step[2 * i] -= bus.shortfall
        bus.shortfall = 0.0

    if scalars.balanced_component >= 0:
        for r in range(scalars.responder_count):
            at = responders[r].bus
            inside = (
                scalars.component_count == 1 or buses[at].component == scalars.balanced_component
            )
            responders[r].loss_factor = clip_loss_factor(loss_factors[2 * at]) if inside else 0.0
        balanced = components[scalars.balanced_component]
        delta, balanced.need = find_delta(
            responders, scalars.responder_count, scalars.delta, balanced.need
        )
        scalars.delta = delta
        for r in range(scalars.responder_count):
            unit = responders[r]
            rise = output_at(responders, r, delta) - unit.p
            unit.p += rise
            injection[unit.bus] += rise
            step[2 * unit.bus] += rise
            if unit.loss_factor == 0:
                elsewhere = components[buses[unit.bus].component]
                elsewhere.need -= clip_loss_factor(loss_factors[2 * unit.bus]) * rise

    # Place what is still needed as shortfalls. Each bus, nearest first, takes as much as the first
    # tier of the penalty allows, then the second. The last tier is shared equally.
    for k in range(scalars.component_count):
        component = components[k]
        left, sign = abs(component.need), np.sign(component.need)
        if not left > 0.01 * settings[0].tol:
            continue
        enough = min(left / (clip_loss_factor(0.0) * settings[0].first_tier), len(buses))
        found = nearest_buses(grid, start, incident, component.origin, int(enough) + 1)
        total_loss_factor = 0.0
        for j in range(found):
            total_loss_factor += clip_loss_factor(loss_factors[2 * grid.queue[j]])
        for tier in range(3):
            width = settings[0].second_tier if tier else settings[0].first_tier
            width = left / total_loss_factor if tier == 2 else width
            for j in range(found):
                at = grid.queue[j]
                loss_factor = clip_loss_factor(loss_factors[2 * at])
                share = min(width, left / loss_factor)
                left = 0.0 if share < width else left - loss_factor * share
                buses[at].shortfall += sign * share
                component.shortfall += sign * share
                injection[at] += sign * share
                step[2 * at] += sign * share
