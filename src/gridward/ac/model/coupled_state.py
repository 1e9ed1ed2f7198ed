"""TEMPORARY: `contingency.model.LimitPrices` takes its place."""

from typing import NamedTuple

from gridward.arrays import Floats


class LimitPrices(NamedTuple):
    """The earlier form."""

    overload: Floats
    undervoltage: Floats
    overvoltage: Floats
    slack: float
