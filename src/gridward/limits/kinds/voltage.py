"""Limits on the magnitude of a bus's voltage: vm_min ≤ vm ≤ vm_max.

The normal band applies in the base case, and the emergency band after a contingency.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from gridward.arrays import Floats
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
from gridward.verify import BASE_CASE, Kind, Violations

if TYPE_CHECKING:
    from gridward.ac.regulation import Regulation
    from gridward.ac.sensitivity import Adjoint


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


def _bound(network: Network, limit: LimitId) -> float:
    buses = network.buses
    return (buses.emergency_vm_max if limit.side > 0 else buses.emergency_vm_min)[limit.element]
