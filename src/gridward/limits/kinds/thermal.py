"""Branch ratings.

At each end of a branch, with S the complex power that flows in and vm the voltage there,

    |S| ≤ rating,   or   |S| ≤ rating·vm   where the rating is one of current.

The normal rating applies in the base case, and the emergency rating after a contingency.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from gridward.arrays import Bools, Floats, Ints
from gridward.grid.network import Network
from gridward.limits.kind import (
    Level,
    LimitId,
    LimitKind,
    LinearisedViolation,
    PostContingencyPoint,
    ViolationRow,
    decimals_to_show,
)
from gridward.verify import BASE_CASE, Criteria, Kind, Violations

if TYPE_CHECKING:
    from gridward.ac.model.limit_rows import LimitContext, LimitRows
    from gridward.ac.model.state import AcState
    from gridward.ac.regulation import Regulation
    from gridward.ac.sensitivity import Adjoint

# The model rounds off |S| at zero by this share of the rating (ε in `ac.model.flows`), which
# misprices an overload by at most 0.005 %.
_ROUNDING = 0.01


class ThermalLimit(LimitKind):
    """The rating of a branch, at its more heavily loaded end."""

    kind = Kind.OVERLOAD
    element_type = "branch"
    unit = "MVA"
    above = "is {} over its rating"
    is_network_limit = True

    @property
    def constraint_name(self) -> str:
        return "rating"

    def bounds(self, network: Network, found: Violations) -> Floats:
        branches, at = network.branches, found.element
        in_base = found.contingency == BASE_CASE
        return np.where(in_base, branches.rating[at], branches.emergency_rating[at])

    def percent(self, found: Violations, bounds: Floats) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            loading = np.where(np.isnan(found.loading), 1 + found.amount / bounds, found.loading)
        return np.where(np.isinf(loading), np.nan, 100 * loading)

    def describe_level(self, row: ViolationRow, is_power_flow: bool) -> str:
        if not row.limit > 0:
            return self.describe_excess(row)
        # Results of format 1 have no column of per cents.
        percent = 100 + 100 * row.amount / row.limit if np.isnan(row.percent) else row.percent
        shown = f"{percent:.{decimals_to_show(percent - 100, 1)}f} % of {row.limit:.5g} MVA"
        return f"{row.element} is over its rating, at {shown}"

    def linearise(
        self, point: PostContingencyPoint, regulation: Regulation, adjoint: Adjoint, limit: LimitId
    ) -> LinearisedViolation | None:
        branches, verdict, e = point.network.branches, point.verdict, limit.element
        flows = np.array([verdict.flow_from[e], verdict.flow_to[e]])
        rating, is_current = branches.emergency_rating[e], branches.rates_current[e]
        vm = point.state.vm[[branches.from_bus[e], branches.to_bus[e]]]
        excess = np.abs(flows) - rating * (vm if is_current else 1.0)
        end = int(excess.argmax())
        if flows[end] == 0:  # |S| has no derivative at zero
            return None
        gradient = adjoint.of_flow(2 * e + end, complex(flows[end]), rating * is_current)
        return LinearisedViolation(limit, float(excess[end]), gradient)

    def level(self, point: PostContingencyPoint, limit: LimitId) -> Level:
        network, e = point.network, limit.element
        rating = network.base_mva * network.branches.emergency_rating[e]
        return Level(self.element_name(network, e), rating, rating * point.verdict.loading[e])

    def waived_level(self, row: ViolationRow) -> Level:
        return Level(row.element, row.limit, row.limit * row.percent / 100)

    def is_modelled(self, network: Network, criteria: Criteria) -> bool:
        return True

    def to_monitor(self, point: PostContingencyPoint, share: float) -> Bools:
        return point.verdict.loading > share

    def add_rows(self, ac: AcState, context: LimitContext, elements: Ints) -> LimitRows:
        # An open branch keeps its rows, so that blocks share a sparsity pattern, unless some buses
        # are de-energised: the row of a current has no derivative at a voltage of zero.
        at = elements[context.is_closed[elements] | context.is_energised.all()]
        if context.prices is not None:
            at = at[context.prices.above[at] > 0]
        rating = context.network.branches.emergency_rating[at] - context.margin
        rows = ac.limit_flows(at, rating, _ROUNDING * rating + 1e-6)
        if context.prices is not None:
            ac.price_overloads(at, rows, context.prices.above[at], context.start_violation[at])
        elif context.tiers is not None:
            ac.soften_flow_limits(at, rows, context.tiers, context.start_violation[at])
        return context.limit_rows(at, rows)
