"""Names for the limits that contingencies break, and a ranking of them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridward.arrays import Floats
from gridward.verify import Kind, Violations


class Limit(NamedTuple):
    event: int
    kind: Kind  # OVERLOAD, VOLTAGE, or P_MISMATCH for the responders' reserve
    element: int
    side: int  # +1 for an upper limit or a surplus, −1 for a lower one or a shortfall


def dearest(found: Violations) -> Violations:
    """The violation with the highest price in each event; real mismatches count as one sum."""
    is_real = found.kind == Kind.P_MISMATCH
    total = np.bincount(found.event, found.amount * is_real)[found.event]
    found = replace(found, amount=np.where(is_real, total, found.amount))
    found = found.take(np.lexsort((-found.price, found.event)))
    return found.take(np.unique(found.event, return_index=True)[1])


def ranked_limits(found: Violations, penalty: Floats) -> list[Limit]:
    """The limit behind each of these violations of a power flow, by falling urgency.

    Curing the worst outage for an element often cures the others, so those count for less.
    """
    element = np.where(found.kind == Kind.P_MISMATCH, 0, found.element)
    cause, penalty = element * len(Kind) + found.kind, penalty[found.event]
    order = np.lexsort((-penalty, cause))
    rank = np.arange(len(order)) - np.searchsorted(cause[order], cause[order])
    order = order[np.argsort(-penalty[order] / (1 + rank) ** 2, kind="stable")]
    kind = np.where(found.kind == Kind.Q_MISMATCH, Kind.VOLTAGE, found.kind)
    columns = found.event, kind, element, np.sign(found.amount).astype(np.int64)
    rows = zip(*(column[order].tolist() for column in columns), strict=True)
    return [Limit(event, Kind(kind), at, side) for event, kind, at, side in rows]
