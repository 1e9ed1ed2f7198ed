"""A limit on how far a contingency may move a bus's voltage (`--max-dv`).

With vm₀ the magnitude in the base case, and vm that after the contingency,

    −max_dv ≤ vm − vm₀ ≤ max_dv

at every bus that stays energised. Star points of three-winding transformers have no such limit.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from gridward.arrays import Bools, Floats, Ints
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
)
from gridward.verify import Criteria, Kind, Violations

if TYPE_CHECKING:
    from gridward.ac.model.limit_rows import LimitContext, LimitRows
    from gridward.ac.model.state import AcState
    from gridward.ac.regulation import Regulation
    from gridward.ac.sensitivity import Adjoint


class VoltageChangeLimit(LimitKind):
    """The largest change of a bus's voltage. Its value and its limit are negative for a fall."""

    kind = Kind.VOLTAGE_CHANGE
    element_type = "bus"
    unit = "pu"
    below = "falls {} further than its limit allows"
    above = "rises {} further than its limit allows"
    quotes_limit = False
    is_waived_together = True  # the voltages of a load pocket move together

    def bounds(self, network: Network, found: Violations) -> Floats:
        return np.sign(found.amount) * self._max_dv(network)

    def describe_level(self, row: ViolationRow, is_power_flow: bool) -> str:
        digits, change = decimals_to_show(row.amount, 3), abs(row.limit + row.amount)
        moves = "rises" if row.amount > 0 else "falls"
        return f"{row.element} {moves} by {change:.{digits}f} pu, limit {abs(row.limit):.{digits}f}"

    def linearise(
        self, point: PostContingencyPoint, regulation: Regulation, adjoint: Adjoint, limit: LimitId
    ) -> LinearisedViolation | None:
        bus, scale = limit.element, self.price_scale(point.network)
        excess = limit.side * _change(point)[bus] - self._max_dv(point.network)
        after = adjoint.of_voltage(bus, scale * limit.side)

        def terms() -> tuple[Ints, Floats]:
            """Those of vm, and one for −vm₀, which is itself a variable of the base case."""
            from gridward.ac.sensitivity import BaseVariables

            columns, weights = after.terms()
            column = BaseVariables(point.network).vm + bus
            return np.append(columns, column), np.append(weights, -scale * limit.side)

        return LinearisedViolation(limit, scale * float(excess), after._replace(terms=terms))

    def level(self, point: PostContingencyPoint, limit: LimitId) -> Level:
        name = self.element_name(point.network, limit.element)
        return Level(name, limit.side * self._max_dv(point.network), _change(point)[limit.element])

    def set_point_range(self, network: Network, base: State) -> tuple[Floats, Floats]:
        return base.vm - self._max_dv(network), base.vm + self._max_dv(network)

    def is_modelled(self, network: Network, criteria: Criteria) -> bool:
        return self.name in network.limit_settings

    def to_monitor(self, point: PostContingencyPoint, share: float) -> Bools:
        is_near = np.abs(_change(point)) > share * self._max_dv(point.network)
        return is_near & ~point.network.is_star

    def add_rows(self, ac: AcState, context: LimitContext, elements: Ints) -> LimitRows:
        buses = elements[context.is_energised[elements] & ~context.holds_voltage[elements]]
        most = max(self._max_dv(context.network) - context.margin, 0.0)
        rows = ac.model.rows(self.name, buses, -most, most)
        ac.model.link(rows, ac.vm[buses], 1.0)
        ac.model.link(rows, context.base_vm(self.name, buses), -1.0)
        change = (context.start.vm - context.ties.point.vm)[buses]
        context.soften(self.name, buses, rows, below=-most - change, above=change - most)
        return context.limit_rows(buses, rows)

    def _max_dv(self, network: Network) -> float:
        return network.limit_settings.get(self.name, np.inf)


def _change(point: PostContingencyPoint) -> Floats:
    return point.state.vm - point.base.vm
