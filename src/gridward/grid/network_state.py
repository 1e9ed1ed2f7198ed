"""A network as a state has it: its taps and shifts set, its open branches and idle units inert.

Models and power flows read these from the network, so they call `network_in_state` first. Every
element keeps its position, so that the state's arrays and all orderings still fit.
"""

import math
from dataclasses import replace

import numpy as np

from gridward.arrays import Bools, Floats
from gridward.grid.horizon import Horizon, Periods
from gridward.grid.network import Branches, CostCurves, Generators, LinearLimit, Network
from gridward.grid.state import State

# Its reciprocal is exactly zero, in the AC equations and in the DC model's 1/x.
_OPEN_IMPEDANCE = complex(0.0, math.inf)


def network_in_state(network: Network, state: State) -> Network:
    """`network` with the taps, shifts and statuses of one state; itself if the state has none.

    Applying the same state twice changes nothing more. See `with_statuses` for their meaning.
    """
    network = with_taps(network, state.tap, state.shift)
    return with_statuses(network, state.branch_status, state.generator_status)


def with_taps(network: Network, tap: Floats | None, shift: Floats | None) -> Network:
    """`network` with these turns ratios and phase shifts, by branch. None keeps its own."""
    branches = network.branches
    if tap is not None:
        # The magnetising current depends on the voltage per turn of the tapped winding.
        magnetising = branches.magnetising * (branches.tap / tap) ** 2
        branches = replace(branches, tap=tap, magnetising=magnetising)
    if shift is not None:
        branches = replace(branches, shift=shift)
    return network if branches is network.branches else replace(network, branches=branches)


def with_statuses(
    network: Network, branch_status: Bools | None, generator_status: Bools | None
) -> Network:
    """`network` with the branches open, and the generators off, whose status is false.

    An open branch has no admittance and no limits. A generator that is off is held at P = Q = 0,
    costs nothing, holds no voltage and takes no part in a response. Islands and their reference
    buses stay as they are, so the caller must see to it that open branches cut nothing off.
    """
    if branch_status is not None and not branch_status.all():
        network = replace(network, branches=_opened(network.branches, branch_status))
    if generator_status is not None and not generator_status.all():
        network = replace(
            network,
            generators=_switched_off(network.generators, generator_status),
            linear_limits=tuple(_lapsed(each, generator_status) for each in network.linear_limits),
        )
    return network


def _opened(branches: Branches, is_closed: Bools) -> Branches:
    return replace(
        branches,
        impedance=np.where(is_closed, branches.impedance, _OPEN_IMPEDANCE),
        charging=branches.charging * is_closed,
        magnetising=branches.magnetising * is_closed,
        to_shunt=None if branches.to_shunt is None else branches.to_shunt * is_closed,
        rating=np.where(is_closed, branches.rating, np.inf),
        emergency_rating=np.where(is_closed, branches.emergency_rating, np.inf),
        angle_min=np.where(is_closed, branches.angle_min, -np.inf),
        angle_max=np.where(is_closed, branches.angle_max, np.inf),
    )


def _switched_off(units: Generators, is_on: Bools) -> Generators:
    return replace(
        units,
        p_min=np.where(is_on, units.p_min, 0.0),
        p_max=np.where(is_on, units.p_max, 0.0),
        q_min=np.where(is_on, units.q_min, 0.0),
        q_max=np.where(is_on, units.q_max, 0.0),
        vm_set=np.where(is_on, units.vm_set, np.nan),
        regulates=units.regulates & is_on,
        participation=units.participation * is_on,
        p_cost=_free_when_off(units.p_cost, is_on),
        q_cost=_free_when_off(units.q_cost, is_on),
    )


def _free_when_off(curves: CostCurves | None, is_on: Bools) -> CostCurves | None:
    if curves is None:
        return None
    return replace(
        curves,
        polynomial=curves.polynomial * is_on[:, None],
        cost=curves.cost * is_on.repeat(np.diff(curves.start)),
    )


def _lapsed(limit: LinearLimit, is_on: Bools) -> LinearLimit:
    """A limit on nothing but units that are off, such as a capability curve, bounds nothing."""
    if limit.flow_from or limit.flow_to or is_on[[*limit.p, *limit.q]].any():
        return limit
    return replace(limit, lower=-math.inf, upper=math.inf)


def switched_side_by_side(
    horizon: Horizon, periods: Periods, *, all_units_on: bool = False
) -> Network:
    """`Horizon.side_by_side`, with the branches and units that are out in each period."""
    closed, on = horizon.branch_status, None if all_units_on else horizon.generator_status
    return with_statuses(
        horizon.side_by_side(periods),
        branch_status=None if closed is None else closed[periods].ravel(),
        generator_status=None if on is None else on[periods].ravel(),
    )
