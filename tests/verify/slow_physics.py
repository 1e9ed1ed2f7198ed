"""The verifier's physics written slowly and plainly, one element at a time.

Each `slow_` function gives the amount of every (kind, element), violated or not.
"""

import numpy as np

from gridward.grid.network_change import NetworkChange
from gridward.verify import Kind


def outside(value, low, high):
    return value - high if value > high else value - low if value < low else 0.0


def price(per_unit):
    """The penalty of GO Challenge 1, on 100 MVA."""
    mw = 100 * abs(per_unit)
    return 1e3 * min(mw, 2) + 5e3 * min(max(mw - 2, 0), 50) + 1e6 * max(mw - 52, 0)


def is_open(state, e):
    return state.branch_status is not None and not state.branch_status[e]


def is_off(state, g):
    return state.generator_status is not None and not state.generator_status[g]


def circuit_flows(network, state, e):
    """Through the ideal transformer and then the π section, with no admittance matrix."""
    if is_open(state, e):
        return 0j, 0j
    branches, voltage = network.branches, state.vm * np.exp(1j * state.va)
    near, far = voltage[branches.from_bus[e]], voltage[branches.to_bus[e]]
    tap = (branches.tap if state.tap is None else state.tap)[e]
    shift = (branches.shift if state.shift is None else state.shift)[e]
    inner = near / (tap * np.exp(1j * shift))
    series, half = (inner - far) / branches.impedance[e], 0.5j * branches.charging[e]
    magnetising = np.conj(branches.magnetising[e]) * abs(inner * branches.tap[e]) ** 2
    return inner * np.conj(series + half * inner) + magnetising, far * np.conj(half * far - series)


def fixed_injections(network, state, change):
    """What the loads, shunts and fixed generators of each bus inject after `change`."""
    loads, shunts, fixed = network.loads, network.shunts, network.fixed_generators
    vm, injected = state.vm, 1j * state.switched_b * state.vm**2
    for j, i in enumerate(loads.bus):
        drawn = loads.power[j] + loads.current[j] * vm[i] + loads.admittance[j] * vm[i] ** 2
        injected[i] -= dict(change.loads).get(j, 1) * drawn
    for j, i in enumerate(shunts.bus):
        injected[i] -= dict(change.shunts).get(j, 1) * np.conj(shunts.admittance[j]) * vm[i] ** 2
    for j, i in enumerate(fixed.bus):
        injected[i] += dict(change.fixed_generators).get(j, 1) * fixed.power[j]
    return injected


def slow_network(network, state, p, q, emergency, change, opened=(), de_energised=()):
    buses, branches, found = network.buses, network.branches, {}
    mismatch = fixed_injections(network, state, change)
    np.add.at(mismatch, network.generators.bus, p + 1j * q)
    for e in set(range(len(branches))) - set(opened):
        rating = (branches.emergency_rating if emergency else branches.rating)[e]
        ends = branches.from_bus[e], branches.to_bus[e]
        for bus, power in zip(ends, circuit_flows(network, state, e), strict=True):
            mismatch[bus] -= power
            over = abs(power) - rating * (state.vm[bus] if branches.rates_current[e] else 1)
            found[Kind.OVERLOAD, e] = max(over, found.get((Kind.OVERLOAD, e), 0))
    low = buses.emergency_vm_min if emergency else buses.vm_min
    high = buses.emergency_vm_max if emergency else buses.vm_max
    for i in set(range(len(buses))) - set(de_energised):
        found[Kind.P_MISMATCH, i], found[Kind.Q_MISMATCH, i] = mismatch[i].real, mismatch[i].imag
        found[Kind.VOLTAGE, i] = outside(state.vm[i], low[i], high[i])
        shunt_range = buses.switched_b_min[i], buses.switched_b_max[i]
        found[Kind.SHUNT, i] = outside(state.switched_b[i], *shunt_range)
    return found


def slow_base(network, state):
    units, branches = network.generators, network.branches
    is_on = np.array([not is_off(state, g) for g in range(len(units))])
    found = slow_network(network, state, state.p * is_on, state.q * is_on, False, NetworkChange())
    for g in range(len(units)):
        if is_off(state, g):
            found[Kind.P_RESPONSE, g], found[Kind.Q_RESPONSE, g] = state.p[g], state.q[g]
            continue
        found[Kind.P_LIMIT, g] = outside(state.p[g], units.p_min[g], units.p_max[g])
        found[Kind.Q_LIMIT, g] = outside(state.q[g], units.q_min[g], units.q_max[g])
    for e in (e for e in range(len(branches)) if not is_open(state, e)):
        spread = state.va[branches.from_bus[e]] - state.va[branches.to_bus[e]]
        found[Kind.ANGLE, e] = outside(spread, branches.angle_min[e], branches.angle_max[e])
    found[Kind.LINEAR, 0] = (0.98 * state.p[5] + state.p[6] + 0.01) * is_on[5:].any()
    flows = circuit_flows(network, state, 1)[0] - 2 * circuit_flows(network, state, 2)[1]
    found[Kind.LINEAR, 1] = outside(0.5 * state.q[0] + flows.real, -0.1, 0.1)
    return found


def slow_contingency(network, base, contingency_set, k, state, delta, criteria):
    units, found = network.generators, {}
    p, q = np.zeros((2, len(units)))
    for g in range(len(units)):
        if g in contingency_set.removed[k] or is_off(state, g):
            found[Kind.P_RESPONSE, g], found[Kind.Q_RESPONSE, g] = state.p[g], state.q[g]
            continue
        share = contingency_set.participation[contingency_set.group[k], g]
        p[g], q[g] = base.p[g] + share * delta, state.q[g]
        if share and criteria.saturation:
            p[g] = np.clip(p[g], units.p_min[g], units.p_max[g])
        low, high = (units.q_min[g], units.q_max[g]) if criteria.q_limits else (-np.inf, np.inf)
        found[Kind.P_RESPONSE, g] = state.p[g] - p[g]
        found[Kind.P_LIMIT, g] = outside(p[g], units.p_min[g], units.p_max[g])
        found[Kind.Q_LIMIT, g] = outside(q[g], low, high)
        if units.regulates[g]:
            rise = (state.vm - base.vm)[units.bus[g]]
            sags = min(max(0, -rise), max(0, high - q[g]))
            found[Kind.VOLTAGE_CONTROL, g] = min(max(0, rise), max(0, q[g] - low)) - sags
        else:
            found[Kind.Q_RESPONSE, g] = q[g] - base.q[g]
    change, opened = contingency_set.contingencies[k], contingency_set.opened[k]
    de_energised = contingency_set.de_energised[k]
    return found | slow_network(network, state, p, q, True, change, opened, de_energised)


def slow_cost(curves, state, output):
    total = 0.0
    for g, x in enumerate(output):
        if is_off(state, g):
            continue
        total += np.polyval(curves.polynomial[g, ::-1], x)
        points = slice(curves.start[g], curves.start[g + 1])
        xs, ys = curves.output[points], curves.cost[points]
        if len(xs):  # a convex curve is the upper envelope of its segments
            total += max(ys[:-1] + np.diff(ys) / np.diff(xs) * (x - xs[:-1]))
    return total
