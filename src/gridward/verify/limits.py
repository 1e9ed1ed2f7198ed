"""The limits that are judged with NumPy, outside the kernel. A new kind of limit goes here.

To add one, give it a `Kind` in `verdicts.py`, and its excess in `base_case_excesses`, in
`post_contingency_excesses`, or in both. The verifier does the rest: it passes over elements that
are out of service, lists the violations, and counts the limit as hard wherever limits are hard.

An *excess* is signed: positive above the upper limit, negative below the lower, and else zero.
"""

from dataclasses import dataclass

import numpy as np

from gridward.arrays import Floats
from gridward.grid.network import LinearLimit, Network
from gridward.grid.state import State
from gridward.verify.verdicts import Kind


@dataclass(frozen=True)
class Criteria:
    """How post-contingency states are judged. The defaults are those of GO Challenge 1."""

    # If false, units have no reactive limits, so a regulating one must always hold its voltage.
    q_limits: bool = True
    # If false, a responding unit runs past its real limits, as a slack does.
    saturation: bool = True
    # If false, the state is a power flow: its balance and response are hard, and every limit,
    # voltage limits included, is only reported.
    hard_limits: bool = True
    # Angle limits apply as in the base case. With `hard_limits`, nothing at all is soft.
    all_hard: bool = False


def base_case_excesses(
    network: Network, state: State, p_from: Floats, p_to: Floats, *, dc: bool = False
) -> dict[Kind, Floats]:
    """By element. `p_from` and `p_to` are the real power into each branch at its two ends."""
    linear = [
        0.0 if dc and limit.q else _linear_excess(limit, state, p_from, p_to)
        for limit in network.linear_limits
    ]
    return {Kind.ANGLE: _angle_excess(network, state), Kind.LINEAR: np.array(linear, float)}


def post_contingency_excesses(
    network: Network, base: State, states: State, criteria: Criteria
) -> dict[Kind, Floats]:
    """By state and element, for a batch of states that follow the base case `base`."""
    excesses = {}
    if criteria.all_hard:
        excesses[Kind.ANGLE] = _angle_excess(network, states)
    if (max_dv := network.limit_settings.get("voltage_change")) is not None:
        change = np.where(network.is_star, 0.0, states.vm - base.vm)
        excesses[Kind.VOLTAGE_CHANGE] = excess_over(change, -max_dv, max_dv)
    return excesses


def excess_over(values: Floats, lower: Floats | float, upper: Floats | float) -> Floats:
    """How far each value lies outside its limits."""
    return values - np.minimum(np.maximum(values, lower), upper)


def linear_value(limit: LinearLimit, state: State, p_from: Floats, p_to: Floats) -> float:
    """The weighted sum that `limit` bounds."""
    terms = (limit.p, state.p), (limit.q, state.q), (limit.flow_from, p_from), (limit.flow_to, p_to)
    return float(sum(w * values[j] for weights, values in terms for j, w in weights.items()))


def _angle_excess(network: Network, states: State) -> Floats:
    branches = network.branches
    difference = states.va[..., branches.from_bus] - states.va[..., branches.to_bus]
    return excess_over(difference, branches.angle_min, branches.angle_max)


def _linear_excess(limit: LinearLimit, state: State, p_from: Floats, p_to: Floats) -> float:
    """A limit on nothing but generators that are off, such as a capability curve, has lapsed."""
    is_on, has_flows = state.generator_status, limit.flow_from or limit.flow_to
    if is_on is not None and not has_flows and not is_on[[*limit.p, *limit.q]].any():
        return 0.0
    total = linear_value(limit, state, p_from, p_to)
    return total - min(max(total, limit.lower), limit.upper)
