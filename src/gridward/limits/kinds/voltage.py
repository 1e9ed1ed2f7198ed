"""Limits on the magnitude of a bus's voltage: vm_min ≤ vm ≤ vm_max.

The normal band applies in the base case, and the emergency band after a contingency.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from gridward.arrays import Floats, Ints
from gridward.grid.network import Network
from gridward.grid.state import State
from gridward.limits.kind import (
    Level,
    LimitId,
    LimitKind,
    LinearisedViolation,
    PostContingencyPoint,
    ViolationRow,
    decimals_to_show,
    exceeded_bound,
)
from gridward.verify import BASE_CASE, Criteria, Kind, Violations

if TYPE_CHECKING:
    from gridward.ac.model.limit_rows import LimitContext, LimitRows
    from gridward.ac.model.state import AcState
    from gridward.ac.regulation import Regulation
    from gridward.ac.sensitivity import Adjoint

# A row that must not bind is moved out by this much, per unit.
_CLEARANCE = 1e-3


class VoltageLimit(LimitKind):
    """The voltage band of a bus."""

    kind = Kind.VOLTAGE
    element_type = "bus"
    unit = "pu"
    below = "is {} below its voltage limit"
    above = "is {} above its voltage limit"
    is_network_limit = True
    is_waived_together = True  # the voltages of a load pocket sag or swell together

    def bounds(self, network: Network, found: Violations) -> Floats:
        buses = network.buses
        normal = exceeded_bound(found, buses.vm_min, buses.vm_max)
        emergency = exceeded_bound(found, buses.emergency_vm_min, buses.emergency_vm_max)
        return np.where(found.contingency == BASE_CASE, normal, emergency)

    def describe_level(self, row: ViolationRow, is_power_flow: bool) -> str:
        digits, value = decimals_to_show(row.amount, 3), row.limit + row.amount
        return f"{row.element} is at {value:.{digits}f} pu, limit {row.limit:.{digits}f}"

    def linearise(
        self, point: PostContingencyPoint, regulation: Regulation, adjoint: Adjoint, limit: LimitId
    ) -> LinearisedViolation | None:
        scale = self.price_scale(point.network)
        gradient = adjoint.of_voltage(limit.element, scale * limit.side)
        return LinearisedViolation(limit, scale * self.excess(point, limit), gradient)

    def excess(self, point: PostContingencyPoint, limit: LimitId) -> float:
        """How far the voltage is beyond this side of its emergency band, per unit."""
        return float(limit.side * (point.state.vm[limit.element] - _bound(point.network, limit)))

    def level(self, point: PostContingencyPoint, limit: LimitId) -> Level:
        name = self.element_name(point.network, limit.element)
        return Level(name, _bound(point.network, limit), point.state.vm[limit.element])

    def set_point_range(self, network: Network, base: State) -> tuple[Floats, Floats]:
        return network.buses.emergency_vm_min, network.buses.emergency_vm_max

    def is_modelled(self, network: Network, criteria: Criteria) -> bool:
        return True

    def bound_voltages(
        self, context: LimitContext, lower: Floats, upper: Floats
    ) -> tuple[Floats, Floats]:
        """The band is hard unless it has prices. Then the bounds only prevent a collapse."""
        from gridward.ac.model.state import loosened_voltage_bounds

        low, high = _tightened_band(context)
        if context.prices is not None:
            low, high = loosened_voltage_bounds(low, high, np.isfinite(context.prices.above))
        return np.maximum(lower, low), np.minimum(upper, high)

    def add_rows(self, ac: AcState, context: LimitContext, elements: Ints) -> LimitRows:
        buses, is_held = context.network.buses, context.holds_voltage
        if context.prices is not None:
            # A held voltage is kept by the base case's band, where that is no wider. A second row
            # in the same place would take a part of its multiplier.
            lower, upper = _tightened_band(context)
            lower -= _CLEARANCE * (is_held & (buses.emergency_vm_min <= buses.vm_min))
            upper += _CLEARANCE * (is_held & (buses.emergency_vm_max >= buses.vm_max))
            at = np.flatnonzero(context.is_energised & np.isfinite(context.prices.below))
        else:
            # A held voltage is the base case's variable, and has only the base case's bounds.
            lower, upper = buses.emergency_vm_min, buses.emergency_vm_max
            is_narrower = (lower > buses.vm_min) | (upper < buses.vm_max)
            at = np.flatnonzero(is_held & is_narrower & (not context.ties.stands_alone))
        rows = ac.model.rows("voltage", at, lower[at], upper[at])
        ac.model.link(rows, ac.vm[at], 1.0)
        if context.prices is not None:
            vm = context.start.vm[at]
            context.soften("voltage", at, rows, below=lower[at] - vm, above=vm - upper[at])
        bounded = np.flatnonzero(context.is_energised & ~is_held)
        return context.limit_rows(at, rows, bounded, ac.vm[bounded])


def _tightened_band(context: LimitContext) -> tuple[Floats, Floats]:
    """The emergency band, less the margin at each end."""
    lower, upper = context.network.buses.emergency_vm_min, context.network.buses.emergency_vm_max
    inwards = np.minimum(context.margin, (upper - lower) / 2)
    return lower + inwards, upper - inwards


def _bound(network: Network, limit: LimitId) -> float:
    buses = network.buses
    return (buses.emergency_vm_max if limit.side > 0 else buses.emergency_vm_min)[limit.element]
