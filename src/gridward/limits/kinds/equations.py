"""Equations that a valid state satisfies. They have no bounds, so mostly their wording is here."""

from __future__ import annotations

from gridward.limits.kind import Level, LimitId, LimitKind, PostContingencyPoint
from gridward.limits.kinds.voltage import VoltageLimit
from gridward.verify import Kind


class ReactiveBalance(LimitKind):
    """The reactive balance of a bus.

    Under the competition's rules a reactive slack is what holds a voltage at its limit. So the
    table `constraints` shows that voltage limit, with the slack's shadow price.
    """

    kind = Kind.Q_MISMATCH
    element_type = "bus"
    unit = "Mvar"
    below = "lacks {}"
    above = "has a surplus of {}"

    @property
    def constraint_name(self) -> str:
        return VoltageLimit().constraint_name

    @property
    def constraint_unit(self) -> str:
        return VoltageLimit.unit

    @property
    def price_unit(self) -> str:
        return self.unit

    def level(self, point: PostContingencyPoint, limit: LimitId) -> Level:
        return VoltageLimit().level(point, limit)


class RealResponse(LimitKind):
    """A generator's real output is what the response to the contingency gives it."""

    kind = Kind.P_RESPONSE
    element_type = "generator"
    unit = "MW"
    below = "is {} below its due output"
    above = "is {} above its due output"


class ReactiveResponse(LimitKind):
    """A generator that regulates no voltage keeps its reactive output."""

    kind = Kind.Q_RESPONSE
    element_type = "generator"
    unit = "Mvar"
    below = "is {} below its due output"
    above = "is {} above its due output"


class VoltageSetPoint(LimitKind):
    """A regulating generator holds its voltage for as long as it has reactive power to spare."""

    kind = Kind.VOLTAGE_CONTROL
    element_type = "generator"
    unit = "pu"
    below = "lets its voltage fall by {}"
    above = "lets its voltage rise by {}"


class ShuntSetPoint(LimitKind):
    """A power flow leaves each switched shunt at its setting."""

    kind = Kind.SHUNT_SETTING
    element_type = "bus"
    unit = "Mvar"
    below = "has its shunt {} below its setting"
    above = "has its shunt {} above its setting"
