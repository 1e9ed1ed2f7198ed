"""Limits on the angle across a branch: angle_min ≤ va[from] − va[to] ≤ angle_max.

They apply in the base case and, with `--hard`, after a contingency too.
"""

from __future__ import annotations

from gridward.arrays import Floats
from gridward.grid.network import Network
from gridward.limits.kind import (
    LimitKind,
    exceeded_bound,
)
from gridward.verify import Kind, Violations


class AngleLimit(LimitKind):
    """The range of the angle difference between a branch's ends."""

    kind = Kind.ANGLE
    element_type = "branch"
    unit = "deg"
    below = "is {} below its angle limit"
    above = "is {} above its angle limit"
    is_network_limit = True

    def bounds(self, network: Network, found: Violations) -> Floats:
        return exceeded_bound(found, network.branches.angle_min, network.branches.angle_max)
