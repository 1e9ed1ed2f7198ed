"""Real power: the limits of single units, and the reserve of those that respond to an outage.

The responding units must make up for what a contingency loses, and for the change of the losses.
With p their outputs afterwards, the reserve holds while

    Σ (p_max − p) ≥ 0   and   Σ (p − p_min) ≥ 0.

Under droop, a lack of reserve shows in a power flow as a real mismatch. Under the slack response
it shows as a unit beyond its limit. Both count towards this one limit of the whole grid.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from gridward.arrays import Floats, Ints
from gridward.grid.network import Network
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
from gridward.verify import Kind, Violations

if TYPE_CHECKING:
    from gridward.ac.regulation import Regulation
    from gridward.ac.sensitivity import Adjoint

_RESPONDERS = "the responding units"


class ReserveLimit(LimitKind):
    """The real balance of a bus, which after an outage stands for the responders' reserve."""

    kind = Kind.P_MISMATCH
    element_type = "bus"
    unit = "MW"
    below = "lacks {}"
    above = "has a surplus of {}"

    @property
    def constraint_name(self) -> str:
        return "reserve"

    def describe_level(self, row: ViolationRow, is_power_flow: bool) -> str:
        if not is_power_flow:  # a balance slack that an optimiser chose
            return self.describe_excess(row)
        size = f"{abs(row.amount):,.{decimals_to_show(row.amount, 1)}f} MW"
        return f"{'downward reserve' if row.amount > 0 else 'reserve'} is short by {size}"

    def counts_towards(self, network: Network, found: Violations) -> tuple[Kind, Ints, Ints]:
        return self.kind, np.zeros_like(found.element), np.where(found.amount > 0, 1, -1)

    def linearise(
        self, point: PostContingencyPoint, regulation: Regulation, adjoint: Adjoint, limit: LimitId
    ) -> LinearisedViolation | None:
        units, p = point.network.generators, point.state.p
        headroom = p - units.p_min if limit.side > 0 else units.p_max - p
        excess = -float(headroom[regulation.participation != 0].sum())
        if not point.contingency_set.rules.has_recourse:
            real_mismatch = point.verdict.mismatches(len(point.state.vm))[:, 0]
            excess += limit.side * float(real_mismatch.sum())
        gradient = adjoint.of_real_surplus(limit.side, point.participates)
        return LinearisedViolation(limit, excess, gradient)

    def level(self, point: PostContingencyPoint, limit: LimitId) -> Level:
        units, mva = point.network.generators, point.network.base_mva
        responds = point.is_running & point.participates
        bound = (units.p_min if limit.side > 0 else units.p_max)[responds].sum()
        return Level(_RESPONDERS, mva * bound, mva * point.state.p[responds].sum())

    def waived_level(self, row: ViolationRow) -> Level:
        return Level(_RESPONDERS, 0.0, row.amount)


class RealOutputLimit(LimitKind):
    """The range of a generator's real output."""

    kind = Kind.P_LIMIT
    element_type = "generator"
    unit = "MW"

    def bounds(self, network: Network, found: Violations) -> Floats:
        return exceeded_bound(found, network.generators.p_min, network.generators.p_max)

    def counts_towards(self, network: Network, found: Violations) -> tuple[Kind, Ints, Ints]:
        # A slack unit above its maximum means a shortfall, which is a negative mismatch.
        return ReserveLimit.kind, np.zeros_like(found.element), np.where(found.amount > 0, -1, 1)
