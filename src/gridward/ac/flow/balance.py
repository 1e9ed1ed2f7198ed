"""Real power balance: the droop signal δ, and the shortfall once every responder is saturated.

Holding a reference angle drops that bus's P equation. It holds all the same if the residuals f
satisfy w·f = 0, where w is the left null vector of the Jacobian with 1 at the reference: the loss
factors. So before each step δ is chosen to make w·f vanish. That is one monotone, piecewise-linear
equation, which is solved exactly, saturation included, and never enters the matrix.
"""

import numpy as np

from gridward.ac.flow.layout import Grid, Iterate, Records
from gridward.ac.flow.linking import part
from gridward.arrays import Floats, Slots


@part
def gain_of(loss_factor: float) -> float:
    """Loss factors set only the pace of convergence, so wild ones can be cut back."""
    return min(max(loss_factor, 0.2), 5.0)


@part
def enlist(units: Records, participation: Floats, responders: Records) -> int:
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
    responder = responders[r]
    return min(max(responder.base + responder.alpha * delta, responder.p_min), responder.p_max)


@part
def find_delta(responders: Records, count: int, delta: float, need: float) -> tuple[float, float]:
    """The δ at which the weighted outputs have risen by `need`, and the need left unmet."""
    low, high, most, least = np.inf, -np.inf, 0.0, 0.0
    for r in range(count):
        unit = responders[r]
        if unit.gain > 0 and unit.alpha > 0 and unit.p_max > unit.p_min:
            low = min(low, (unit.p_min - unit.base) / unit.alpha)
            high = max(high, (unit.p_max - unit.base) / unit.alpha)
            most += unit.gain * (unit.p_max - unit.p)
            least += unit.gain * (unit.p_min - unit.p)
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
            left -= unit.gain * (p - unit.p)
            slope += unit.gain * unit.alpha * ((p > unit.p_min) & (p < unit.p_max))
        if not abs(left) > 1e-12 * (1 + abs(need)):
            break
        low, high = (max(low, delta), high) if left > 0 else (low, min(high, delta))
        delta += left / slope
        if not low < delta < high:
            delta = 0.5 * (low + high)
    return delta, 0.0


@part
def search(grid: Grid, start: Slots, incident: Slots, seed: int, most: int) -> int:
    """Fill the queue with the buses nearest to `seed`: all in reach, or at least `most`."""
    buses, edges, queue, tally = grid.buses, grid.edges, grid.queue, grid.tally[0]
    tally.visit += 1
    queue[0], buses[seed].visit = seed, tally.visit
    done, found = 0, 1
    while done < found < most:
        bus = queue[done]
        for k in range(start[bus], start[bus + 1]):
            edge = edges[incident[k]]
            other = edge.low + edge.high - bus
            if edge.y_low != 0 and buses[other].visit != tally.visit:
                queue[found], buses[other].visit = other, tally.visit
                found += 1
        done += 1
    return found


@part
def rebalance(grid: Grid, x: Iterate, start: Slots, incident: Slots, settings: Records) -> None:
    """Move δ and the shortfalls so that every piece balances, and update the residuals."""
    buses, pieces, responders, tally = grid.buses, grid.pieces, grid.responders, grid.tally[0]
    supply, step, weight = x.supply, x.step, x.weight
    if tally.pieces == 1:
        need = 0.0
        for i in range(len(step)):
            need -= weight[i] * step[i]
        pieces[0].need = need
    else:
        for k in range(tally.pieces):
            pieces[k].need = 0.0
        for i in range(len(buses)):
            pieces[buses[i].piece].need -= weight[2 * i] * step[2 * i]
            pieces[buses[i].piece].need -= weight[2 * i + 1] * step[2 * i + 1]

    # Shortfalls are taken back, and booked afresh below.
    balance_slack = False
    for k in range(tally.pieces):
        balance_slack |= pieces[k].shortfall != 0
        pieces[k].shortfall = 0.0
    for i in range(len(buses) if balance_slack else 0):
        bus = buses[i]
        pieces[bus.piece].need += gain_of(weight[2 * i]) * bus.shortfall
        supply[i] -= bus.shortfall
        step[2 * i] -= bus.shortfall
        bus.shortfall = 0.0

    if tally.primary >= 0:
        for r in range(tally.responders):
            at = responders[r].bus
            inside = tally.pieces == 1 or buses[at].piece == tally.primary
            responders[r].gain = gain_of(weight[2 * at]) if inside else 0.0
        primary = pieces[tally.primary]
        delta, primary.need = find_delta(responders, tally.responders, tally.delta, primary.need)
        tally.delta = delta
        for r in range(tally.responders):
            unit = responders[r]
            rise = output_at(responders, r, delta) - unit.p
            unit.p += rise
            supply[unit.bus] += rise
            step[2 * unit.bus] += rise
            if unit.gain == 0:
                pieces[buses[unit.bus].piece].need -= gain_of(weight[2 * unit.bus]) * rise

    # Each bus, nearest first, takes what fits the cheapest tier of the penalty; and so on.
    for k in range(tally.pieces):
        piece = pieces[k]
        left, sign = abs(piece.need), np.sign(piece.need)
        if not left > 0.01 * settings[0].tol:
            continue
        enough = min(left / (gain_of(0.0) * settings[0].first_tier), len(buses))
        found = search(grid, start, incident, piece.seed, int(enough) + 1)
        gains = 0.0
        for j in range(found):
            gains += gain_of(weight[2 * grid.queue[j]])
        for tier in range(3):
            width = settings[0].second_tier if tier else settings[0].first_tier
            width = left / gains if tier == 2 else width
            for j in range(found):
                at = grid.queue[j]
                gain = gain_of(weight[2 * at])
                share = min(width, left / gain)
                left = 0.0 if share < width else left - gain * share
                buses[at].shortfall += sign * share
                piece.shortfall += sign * share
                supply[at] += sign * share
                step[2 * at] += sign * share
