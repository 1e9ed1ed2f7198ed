"""A cold start for an optimisation that does not trust the case's stored point."""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from gridward.ac.model.costs import marginal_costs
from gridward.arrays import Floats
from gridward.grid.network import Network
from gridward.grid.state import State
from gridward.linalg.ordering import factor_dominant


class InitialGuess(NamedTuple):
    """A point to start from, and the price of power by which the objective is scaled."""

    state: State
    price: float  # a typical marginal cost, per unit


def _between(lower: Floats, upper: Floats, share: Floats | float) -> Floats:
    """This share of the way from `lower` to `upper`; nearest to zero if one is infinite."""
    is_finite = np.isfinite(lower) & np.isfinite(upper)
    low, high = np.where(is_finite, lower, 0.0), np.where(is_finite, upper, 0.0)
    return np.clip(low + share * (high - low), lower, upper)


def first_guess(network: Network) -> InitialGuess:
    """Every output at the same share of its range, and the price of a merit-order dispatch."""
    buses, units = network.buses, network.generators
    low, high = _between(units.p_min, units.p_max, 0.0), _between(units.p_min, units.p_max, 1.0)
    load = buses.net_load().real
    share = (load.sum() - low.sum()) / max((high - low).sum(), 1e-9)
    p = _between(units.p_min, units.p_max, float(np.clip(share, 0.1, 0.9)))
    surplus = np.bincount(units.bus, p, len(buses)) - load
    vm, va = _low_flow_voltages(network, surplus - surplus.mean())
    reference = np.flatnonzero(buses.is_reference)
    offset = np.empty(len(reference))
    offset[buses.island[reference]] = network.stored.va[reference] - va[reference]
    b = _between(buses.switched_b_min, buses.switched_b_max, 0.5)
    state = State(vm, va + offset[buses.island], b, p, _between(units.q_min, units.q_max, 0.5))

    assert units.p_cost is not None
    marginal = marginal_costs(units.p_cost, p)
    by_merit = np.argsort(marginal)
    supplied = low.sum() + np.cumsum((high - low)[by_merit])
    last = min(int(np.searchsorted(supplied, load.sum())), len(p) - 1)
    mean = np.abs(marginal) @ (high - low + 1e-9) / (high - low + 1e-9).sum()
    return InitialGuess(state, float(max(abs(marginal[by_merit[last]]), mean)) or 1.0)


def _low_flow_voltages(network: Network, injection: Floats) -> tuple[Floats, Floats]:
    """Voltages near the middle of their ranges that drive little more than `injection`.

    A flat start drives hundreds of per unit through a stiff transformer with a tap or a shift.
    This is a DC power flow in which every bus leaks to ground, so power travels only so far.
    """
    buses, branches = network.buses, network.branches
    each = np.arange(len(branches))
    ends = np.tile(each, 2), np.concatenate([branches.from_bus, branches.to_bus])
    signs = np.repeat([1.0, -1.0], len(each))
    incidence = scipy.sparse.csr_array((signs, ends), shape=(len(each), len(buses)))
    weighted = incidence.T * (1 / np.abs(branches.impedance))
    factors = factor_dominant((weighted @ incidence + scipy.sparse.eye_array(len(buses))).tocsc())
    middle = np.log(_between(buses.vm_min, buses.vm_max, 0.5))
    vm = np.exp(factors.solve(weighted @ np.log(branches.tap) + middle))
    low, high = (_between(buses.vm_min, buses.vm_max, share) for share in (0.1, 0.9))
    return np.clip(vm, low, high), factors.solve(weighted @ branches.shift + injection)
