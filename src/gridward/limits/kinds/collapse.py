"""The limit that an outage exceeds when it has no power flow: the edge of voltage collapse.

It has no state at which it could be linearised. `contingency.cuts` finds one by continuation.
"""

from __future__ import annotations

import numpy as np

from gridward.limits.kind import (
    Level,
    LimitId,
    LimitKind,
    PostContingencyPoint,
)
from gridward.verify import Kind

# No single element or value stands for a collapse.
WHOLE_GRID = Level("the grid", np.nan, np.nan)


class CollapseLimit(LimitKind):
    """That a power flow exists. The verifier sees a state that is not finite where none does."""

    kind = Kind.NOT_FINITE
    element_type = "state"
    unit = "pu"
    above = "holds a value that is not a finite number"

    @property
    def constraint_name(self) -> str:
        return "no_power_flow"

    @property
    def constraint_unit(self) -> str:
        return "MW"  # the distance to a collapse is the power that would have to be shed

    def level(self, point: PostContingencyPoint, limit: LimitId) -> Level:
        return WHOLE_GRID
