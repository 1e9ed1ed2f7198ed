"""Limits on the angle across a branch: angle_min ≤ va[from] − va[to] ≤ angle_max.

They apply in the base case and, with `--hard`, after a contingency too.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from gridward.arrays import Bools, Floats, Ints
from gridward.grid.network import Network
from gridward.limits.kind import LimitKind, PostContingencyPoint, exceeded_bound
from gridward.verify import Criteria, Kind, Violations

if TYPE_CHECKING:
    from gridward.ac.model.limit_rows import LimitContext
    from gridward.ac.model.state import AcState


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

    def is_modelled(self, network: Network, criteria: Criteria) -> bool:
        return criteria.all_hard

    def to_monitor(self, point: PostContingencyPoint, share: float) -> Bools:
        branches, va = point.network.branches, point.state.va
        across = va[branches.from_bus] - va[branches.to_bus]
        room = (1 - share) * np.minimum(branches.angle_max - branches.angle_min, np.pi) / 2
        return (across < branches.angle_min + room) | (across > branches.angle_max - room)

    def add_rows(self, ac: AcState, context: LimitContext, elements: Ints) -> None:
        """They are always hard, and the tables list no shadow prices of theirs."""
        from gridward.ac.model.linear_limits import add_angle_rows

        if len(at := elements[context.is_closed[elements]]):
            add_angle_rows(ac.model, context.network.branches, ac.va, at)
