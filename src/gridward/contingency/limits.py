"""One limit after one contingency."""

from typing import NamedTuple

import numpy as np

from gridward.arrays import Ints
from gridward.verify import Kind
from gridward.verify.excesses import Excesses, limit_keys


class LimitId(NamedTuple):
    """The kind, element and side are as in `Excesses`."""

    contingency: int
    kind: Kind
    element: int
    side: int


def keys_of(limits: list[LimitId]) -> Ints:
    return limit_keys(*np.array(limits, np.int64).reshape(-1, 4).T)


def limits_of(excesses: Excesses) -> list[LimitId]:
    columns = excesses.contingency, excesses.kind, excesses.element, excesses.side
    rows = zip(*(column.tolist() for column in columns), strict=True)
    return [
        LimitId(contingency, Kind(kind), element, side) for contingency, kind, element, side in rows
    ]
