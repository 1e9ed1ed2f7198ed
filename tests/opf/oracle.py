"""The AC OPF written out plainly for Ipopt, with taps and shifts as variables of their own."""

from types import SimpleNamespace

import numpy as np
import pytest

from gridward.grid.controls import NO_CONTROLS

ca = pytest.importorskip("casadi")
if hasattr(ca.GlobalOptions, "setNumpyMode"):
    ca.GlobalOptions.setNumpyMode(-1)  # arrays times symbols, as in every earlier release


def ipopt_opf(network, controls=NO_CONTROLS):
    buses, branches, units = network.buses, network.branches, network.generators
    variables, rows = [], []

    def unknowns(lower, upper, start):
        variables.append((ca.SX.sym("x", len(start)), lower, upper, np.clip(start, lower, upper)))
        return variables[-1][0]

    def movable(fixed, ranges):
        lower, upper = fixed.copy(), fixed.copy()
        lower[ranges.at], upper[ranges.at] = ranges.lower, ranges.upper
        return unknowns(lower, upper, fixed)

    zeros, free = np.zeros(len(buses)), np.where(buses.is_reference, 0, np.inf)
    va = unknowns(network.stored.va - free, network.stored.va + free, zeros)
    vm = unknowns(buses.vm_min, buses.vm_max, zeros + 1)
    ranged = controls.with_shunt_ranges(network).buses
    b = unknowns(ranged.switched_b_min, ranged.switched_b_max, zeros)
    p = unknowns(units.p_min, units.p_max, network.stored.p)
    q = unknowns(units.q_min, units.q_max, 0 * network.stored.q)
    tap, shift = movable(branches.tap, controls.taps), movable(branches.shift, controls.shifts)

    # The π section sees the from bus through an ideal transformer.
    f, t = branches.from_bus.tolist(), branches.to_bus.tolist()
    series, angle = 1 / branches.impedance, va[f] - va[t] - shift
    g, s, own = series.real, series.imag, series.imag + branches.charging / 2
    near, far, core = vm[f] / tap, vm[t], branches.magnetising * branches.tap**2
    cos, sin = near * far * ca.cos(angle), near * far * ca.sin(angle)
    p_from = (g + core.real) * near**2 - g * cos - s * sin
    q_from = -(own + core.imag) * near**2 - g * sin + s * cos
    p_to, q_to = g * far**2 - g * cos + s * sin, -own * far**2 + g * sin + s * cos

    def at_buses(bus, values):
        return ca.sparsify(ca.DM(np.eye(len(buses))[:, bus])) @ values

    p_out = at_buses(f, p_from) + at_buses(t, p_to) + buses.shunt_g * vm**2
    q_out = at_buses(f, q_from) + at_buses(t, q_to) - (buses.shunt_b + b) * vm**2
    rows.append((p_out - at_buses(units.bus, p), -buses.load_p, -buses.load_p))
    rows.append((q_out - at_buses(units.bus, q), -buses.load_q, -buses.load_q))
    for real, reactive, bus in (p_from, q_from, f), (p_to, q_to, t):
        per_volt = ca.if_else(ca.DM(branches.rates_current * 1.0), vm[bus], 1)
        rows.append(((real**2 + reactive**2) / per_volt**2, -np.inf, branches.rating**2))
    rows.append((va[f] - va[t], branches.angle_min, branches.angle_max))
    for limit in network.linear_limits:
        terms = (limit.p, p), (limit.q, q), (limit.flow_from, p_from), (limit.flow_to, p_to)
        total = sum(w * values[i] for weights, values in terms for i, w in weights.items())
        rows.append((total, limit.lower, limit.upper))

    cost = 0
    for curves, output in (units.p_cost, p), (units.q_cost, q):
        for i in range(len(units) if curves else 0):
            cost += sum(c * output[i] ** k for k, c in enumerate(curves.polynomial[i].tolist()))
            x, y = (a[curves.start[i] : curves.start[i + 1]] for a in (curves.output, curves.cost))
            if len(x):
                above = unknowns([-np.inf], [np.inf], [y.max() / 1e3])
                lines = y[:-1] + np.diff(y) / np.diff(x) * (output[i] - ca.DM(x[:-1]))
                rows.append((above - lines / 1e3, 0, np.inf))
                cost += 1e3 * above

    def stacked(parts, column):
        return np.concatenate([np.broadcast_to(each[column], each[0].numel()) for each in parts])

    x, constraints = (ca.vertcat(*(each[0] for each in parts)) for parts in (variables, rows))
    options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-9}}
    solver = ca.nlpsol("opf", "ipopt", {"x": x, "f": cost, "g": constraints}, options)
    lbx, ubx, x0 = (stacked(variables, column) for column in (1, 2, 3))
    found = solver(x0=x0, lbx=lbx, ubx=ubx, lbg=stacked(rows, 1), ubg=stacked(rows, 2))
    assert solver.stats()["success"]
    prices = np.ravel(found["lam_g"])[: 2 * len(buses)].reshape(2, -1) / network.base_mva
    return SimpleNamespace(objective=float(found["f"]), price=prices[0], price_q=prices[1])
