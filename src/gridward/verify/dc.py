"""Judges a dispatch and its angles by MATPOWER's DC approximation."""

from dataclasses import replace

import numpy as np

from gridward.arrays import Floats
from gridward.grid.network import Network
from gridward.grid.penalty import TOLERANCE
from gridward.grid.state import State
from gridward.verify.costs import dispatch_cost
from gridward.verify.verdicts import BASE_CASE, Kind, Verdict, Violations


def dc_verdict(network: Network, state: State) -> Verdict:
    """Every limit is hard. Voltages must be 1 and reactive powers 0; their limits are ignored."""
    buses, branches, units = network.buses, network.branches, network.generators
    with np.errstate(all="ignore"):
        spread = state.va[branches.from_bus] - state.va[branches.to_bus]
        flow = (spread - branches.shift) / branches.impedance.imag / branches.tap
        surplus = -buses.load_p - buses.shunt_g
        if buses.current_load is not None:
            surplus -= buses.current_load.real
        np.add.at(surplus, units.bus, state.p)
        np.subtract.at(surplus, branches.from_bus, flow)
        np.add.at(surplus, branches.to_bus, flow)
        excess = {
            Kind.P_MISMATCH: surplus,
            Kind.OVERLOAD: np.maximum(np.abs(flow) - branches.rating, 0.0),
            Kind.VOLTAGE: state.vm - 1.0,
            Kind.SHUNT_SETTING: state.switched_b,
            Kind.P_LIMIT: _beyond(state.p, units.p_min, units.p_max),
            Kind.Q_RESPONSE: state.q,
            Kind.ANGLE: _beyond(spread, branches.angle_min, branches.angle_max),
            Kind.LINEAR: _linear_excess(network, state.p, flow),
        }
        cost = dispatch_cost(replace(units, q_cost=None), state.p, state.q)
        loading = np.abs(flow) / branches.rating
    if not all(np.isfinite(amounts).all() for amounts in excess.values()):
        excess, cost = {Kind.NOT_FINITE: np.array([np.inf])}, np.nan

    worst, parts = np.zeros(len(Kind)), []
    for kind, amounts in excess.items():
        worst[kind] = np.abs(amounts).max(initial=0.0)
        at = np.flatnonzero(np.abs(amounts) > TOLERANCE)
        labels = np.full(len(at), BASE_CASE), np.full(len(at), kind)
        parts.append(Violations(*labels, at, amounts[at], np.zeros(len(at))))
    hard, kind = float(worst.max()), Kind(int(worst.argmax()))
    into = flow.astype(complex)
    return Verdict(cost, 0.0, worst, hard, kind, Violations.join(parts), into, 0 - into, loading)


def _beyond(values: Floats, lower: Floats, upper: Floats) -> Floats:
    return values - np.clip(values, lower, upper)


def _linear_excess(network: Network, p: Floats, flow: Floats) -> Floats:
    excess = np.zeros(len(network.linear_limits))
    for i, limit in enumerate(network.linear_limits):
        if not limit.q:
            terms = (limit.p, p), (limit.flow_from, flow), (limit.flow_to, -flow)
            total = sum(w * values[j] for weights, values in terms for j, w in weights.items())
            excess[i] = total - min(max(total, limit.lower), limit.upper)
    return excess
