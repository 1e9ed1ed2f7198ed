"""What an optimisation minimises in the place of a case's own costs."""

import math
from dataclasses import replace
from numbers import Real

import numpy as np

from gridward.errors import InputError
from gridward.grid.costs import no_costs, starts_of
from gridward.grid.network import CostCurves, Network


def priced(network: Network, uniform_price: float | None = None) -> Network:
    """`network` with the costs that an optimisation minimises.

    These are `uniform_price` for all units if it is given, else the case's own costs, and for a
    case with none the distance from its stored dispatch.
    """
    if uniform_price is not None:
        return _at_one_price(network, uniform_price)
    return network if network.generators.p_cost is not None else _for_least_redispatch(network)


def _at_one_price(network: Network, price: float) -> Network:
    if isinstance(price, bool) or not isinstance(price, Real) or not 0 < price < math.inf:
        raise InputError(f"the uniform price must be a positive number of $/MWh, not {price!r}")
    units = network.generators
    curves = no_costs(len(units))
    curves.polynomial[network.is_unit, 1] = price * network.base_mva
    instead = "" if units.p_cost is None else ", in place of the case's own costs"
    note = f"Every unit costs {price:g} $/MWh{instead}."
    return replace(_costing(network, curves, note), uniform_price=float(price))


def _for_least_redispatch(network: Network) -> Network:
    """A V-shaped cost around each stored output. A DC line counts once, at its from end."""
    counts = np.ones(len(network.generators), bool)
    counts[network.dc_lines.to_end] = False
    steps = np.array([-1.0, 0.0, 1.0])
    output = (network.stored.p[counts, None] + steps).ravel()
    cost = np.tile(np.abs(steps) * network.base_mva, counts.sum())
    curves = CostCurves(np.zeros((len(counts), 3)), starts_of(3 * counts), output, cost)
    note = (
        "The case has no costs, so this is the least redispatch from its own set points: each MW "
        "that a unit moves, up or down, counts as 1 $/h. A uniform price (--uniform-price) "
        "minimises total generation instead."
    )
    return replace(_costing(network, curves, note), least_redispatch=True)


def _costing(network: Network, curves: CostCurves, note: str) -> Network:
    units = replace(network.generators, p_cost=curves, q_cost=None)
    return replace(network, generators=units, warnings=(*network.warnings, note))
