"""The state after one contingency as an optimisation model.

`PostContingencyModel` assembles it from the network's equations (`network`), the response of the
generators (`real_power`, `voltage_control`, or the `relaxation` of both) and the rows that each
kind of limit adds for itself.
"""

from gridward.contingency.model.options import LimitPrices, ModelOptions, StartPoint
from gridward.contingency.model.post_contingency import PostContingencyModel, SwitchingMultipliers

__all__ = [
    "LimitPrices",
    "ModelOptions",
    "PostContingencyModel",
    "StartPoint",
    "SwitchingMultipliers",
]
