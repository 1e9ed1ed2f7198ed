"""Limits on weighted sums of outputs and real flows, in the base case; see `LinearLimit`."""

from __future__ import annotations

import numpy as np

from gridward.arrays import Floats
from gridward.grid.network import Network
from gridward.limits.kind import (
    LimitKind,
    exceeded_bound,
)
from gridward.verify import Kind, Violations


class WeightedSumLimit(LimitKind):
    """One of `Network.linear_limits`, such as an interface or a capability curve."""

    kind = Kind.LINEAR
    element_type = "limit"
    unit = "MW"
    below = "is {} too low"
    above = "is {} too high"
    quotes_limit = False
    is_network_limit = True

    def bounds(self, network: Network, found: Violations) -> Floats:
        lower = np.array([limit.lower for limit in network.linear_limits])
        upper = np.array([limit.upper for limit in network.linear_limits])
        return exceeded_bound(found, lower, upper)
