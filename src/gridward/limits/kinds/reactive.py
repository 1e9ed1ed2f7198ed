"""Limits on reactive power: the range of generators, and that of switched shunts.

A power flow keeps units within their range by switching their bus from PV to PQ. The range is
exceeded only at a bus that cycles between the two, and is therefore left holding its voltage.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from gridward.arrays import Floats, Ints
from gridward.grid.element_names import element_name
from gridward.grid.network import Network
from gridward.limits.kind import (
    Level,
    LimitId,
    LimitKind,
    LinearisedViolation,
    PostContingencyPoint,
    exceeded_bound,
)
from gridward.verify import Kind, Violations

if TYPE_CHECKING:
    from gridward.ac.regulation import Regulation
    from gridward.ac.sensitivity import Adjoint


class ReactiveOutputLimit(LimitKind):
    """The range of a generator's reactive output. `scopf` holds it for a bus's units together."""

    kind = Kind.Q_LIMIT
    element_type = "generator"
    unit = "Mvar"

    def bounds(self, network: Network, found: Violations) -> Floats:
        return exceeded_bound(found, network.generators.q_min, network.generators.q_max)

    def counts_towards(self, network: Network, found: Violations) -> tuple[Kind, Ints, Ints]:
        return self.kind, network.generators.bus[found.element], np.where(found.amount > 0, 1, -1)

    def linearise(
        self, point: PostContingencyPoint, regulation: Regulation, adjoint: Adjoint, limit: LimitId
    ) -> LinearisedViolation | None:
        bus, side = limit.element, limit.side
        at = np.flatnonzero(regulation.buses == bus)
        if not (len(at) and adjoint.holds_voltage(bus)):
            return None
        bound = regulation.q_max if side > 0 else regulation.q_min
        excess = side * float((regulation.regulated_q(point.state.q) - bound)[at[0]])
        return LinearisedViolation(limit, excess, adjoint.of_reactive_surplus(bus, -side))

    def level(self, point: PostContingencyPoint, limit: LimitId) -> Level:
        network, units = point.network, point.network.generators
        at_bus = point.is_running & (units.bus == limit.element)
        bound = (units.q_max if limit.side > 0 else units.q_min)[at_bus].sum()
        name = f"the units at {element_name(network, 'bus', limit.element)}"
        return Level(name, network.base_mva * bound, network.base_mva * point.state.q[at_bus].sum())


class ShuntLimit(LimitKind):
    """The range of a bus's switched shunt."""

    kind = Kind.SHUNT
    element_type = "bus"
    unit = "Mvar"
    below = "has its shunt {} below its range"
    above = "has its shunt {} above its range"
    quotes_limit = False

    def bounds(self, network: Network, found: Violations) -> Floats:
        return exceeded_bound(found, network.buses.switched_b_min, network.buses.switched_b_max)
