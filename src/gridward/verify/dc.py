"""Judges a dispatch and its angles by MATPOWER's DC approximation.

Every voltage is 1 pu, and there are no losses and no reactive power. A branch with reactance x,
turns ratio τ and phase shift φ carries

    p_from = −p_to = (va_from − va_to − φ) / (x·τ),

and the mismatch at a bus is generation − load − shunt conductance − Σ power into its branches.
"""

from dataclasses import replace

import numpy as np

from gridward.grid.network import Network
from gridward.grid.penalty import TOLERANCE
from gridward.grid.state import State
from gridward.verify.costs import dispatch_cost
from gridward.verify.kernel_inputs import check_shape
from gridward.verify.limits import base_case_excesses, excess_over
from gridward.verify.verdicts import BASE_CASE, Kind, Verdict, Violations


def dc_verdict(network: Network, state: State) -> Verdict:
    """Judge a base case, with its own taps, shifts and statuses where it has them.

    Every limit is hard. Voltages must be 1 and reactive powers 0; their limits are ignored.
    """
    check_shape(network, state)
    buses, branches, units = network.buses, network.branches, network.generators
    tap = branches.tap if state.tap is None else state.tap
    shift = branches.shift if state.shift is None else state.shift
    is_closed = True if state.branch_status is None else state.branch_status
    is_on = True if state.generator_status is None else state.generator_status
    with np.errstate(all="ignore"):
        difference = state.va[branches.from_bus] - state.va[branches.to_bus]
        flow = np.where(is_closed, (difference - shift) / branches.impedance.imag / tap, 0.0)
        mismatch = -buses.load_p - buses.shunt_g
        if buses.current_load is not None:
            mismatch -= buses.current_load.real
        np.add.at(mismatch, units.bus, state.p * is_on)
        np.subtract.at(mismatch, branches.from_bus, flow)
        np.add.at(mismatch, branches.to_bus, flow)
        excesses = {
            Kind.P_MISMATCH: mismatch,
            Kind.OVERLOAD: np.maximum(np.abs(flow) - branches.rating, 0.0),
            Kind.VOLTAGE: state.vm - 1.0,
            Kind.SHUNT_SETTING: state.switched_b,
            Kind.P_LIMIT: excess_over(state.p, units.p_min, units.p_max) * is_on,
            Kind.P_RESPONSE: np.where(is_on, 0.0, state.p),
            Kind.Q_RESPONSE: state.q,
        }
        for kind, excess in base_case_excesses(network, state, flow, -flow, dc=True).items():
            excesses[kind] = excess * is_closed if kind.element == "branch" else excess
        cost = dispatch_cost(replace(units, q_cost=None), state.p, state.q, state.generator_status)
        loading = np.abs(flow) / branches.rating
    if not all(np.isfinite(excess).all() for excess in excesses.values()):
        excesses, cost = {Kind.NOT_FINITE: np.array([np.inf])}, np.nan

    worst, parts = np.zeros(len(Kind)), []
    for kind, excess in excesses.items():
        worst[kind] = np.abs(excess).max(initial=0.0)
        at = np.flatnonzero(np.abs(excess) > TOLERANCE)
        parts.append(Violations.unpriced(np.full(len(at), BASE_CASE), kind, at, excess[at]))
    flow_from = flow.astype(complex)
    return Verdict(
        cost=cost,
        penalty=0.0,
        worst=worst,
        hard=float(worst.max()),
        hard_kind=Kind(int(worst.argmax())),
        violations=Violations.join(parts),
        flow_from=flow_from,
        flow_to=0 - flow_from,  # unlike −flow_from, this gives no negative zeros
        loading=loading,
    )
