"""Violations as the operator's rules count them: by limit, and all in one unit.

The verifier lists violations by element, in each one's own unit. `scopf` prices them, so here they
are summed into the limits that it holds or waives, and scaled to per-unit power.
"""

from collections.abc import Iterable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Self

import numpy as np

from gridward.arrays import Bools, Floats, Ints
from gridward.grid.network import Network
from gridward.limits.kind import LimitId
from gridward.limits.registry import limit_kind
from gridward.verify import Kind, Violations

# The limit that the responding units exceed together, by a shortfall or beyond their own limits.
RESERVE = Kind.P_MISMATCH
# The limit that an outage with no power flow exceeds.
NO_POWER_FLOW = Kind.NOT_FINITE
# A key packs a contingency, a kind, an element and a side into one integer, so that sets of limits
# can be sorted and searched as arrays. The last three take the lowest `_LIMIT_BITS` bits.
_ELEMENT_BITS, _LIMIT_BITS = 28, 35


def limit_keys(contingency: Ints, kind: Ints, element: Ints, side: Ints) -> Ints:
    """One integer for each limit of each state. The base case's are negative."""
    return (contingency << _LIMIT_BITS) + (((kind << _ELEMENT_BITS) + element) << 1) + (side > 0)


@dataclass(frozen=True, eq=False)
class Excesses:
    """By how much each of some limits is exceeded. A key stands for a `LimitId`."""

    key: Ints
    size: Floats  # positive; per unit, times the kind's `price_scale`

    @classmethod
    def of(cls, network: Network, found: Violations) -> Self:
        """The verifier's violations, summed by the limit that each counts towards."""
        keys, size = np.empty(len(found), np.int64), np.abs(found.amount)
        for kind in np.flatnonzero(np.bincount(found.kind)).tolist():
            rows, component = found.kind == kind, limit_kind(kind)
            own = found.take(rows)
            towards, element, side = component.counts_towards(network, own)
            keys[rows] = limit_keys(own.contingency, np.full(len(own), towards), element, side)
            size[rows] *= component.price_scale(network)
        keys, which = np.unique(keys, return_inverse=True)
        return cls(keys, np.bincount(which, size, len(keys)).astype(float))

    @classmethod
    def named(cls, keys: Ints) -> Self:
        """These limits, with no sizes."""
        return cls(keys, np.zeros(len(keys)))

    @classmethod
    def join(cls, parts: Iterable[Self]) -> Self:
        every = [cls(np.empty(0, np.int64), np.empty(0)), *parts]
        return cls(*(np.concatenate([getattr(p, f.name) for p in every]) for f in fields(cls)))

    def __len__(self) -> int:
        return len(self.key)

    def take(self, which: Bools | Ints) -> Self:
        return type(self)(self.key[which], self.size[which])

    @cached_property
    def contingency(self) -> Ints:
        return self.key >> _LIMIT_BITS

    @cached_property
    def limit(self) -> Ints:
        """The same number for one limit of one element, whatever the contingency."""
        return self.key & ((1 << _LIMIT_BITS) - 1)

    @property
    def kind(self) -> Ints:
        return self.limit >> (_ELEMENT_BITS + 1)

    @property
    def element(self) -> Ints:
        return (self.limit >> 1) & ((1 << _ELEMENT_BITS) - 1)

    @property
    def side(self) -> Ints:
        return 2 * (self.key & 1) - 1

    def ranks(self, groups: Ints | None = None) -> Ints:
        """0 for the largest of each group, 1 for the next, and so on. By default, of each limit."""
        groups = self.limit if groups is None else groups
        order = np.lexsort((self.key, -self.size, groups))
        rank = np.empty(len(order), np.int64)
        rank[order] = np.arange(len(order)) - np.searchsorted(groups[order], groups[order])
        return rank

    def total_of_worst(self) -> float:
        """Each element counts once, at its worst."""
        return float(self.size[self.ranks() == 0].sum())


def keys_of(limits: list[LimitId]) -> Ints:
    """The key of each of these limits."""
    contingency, kind, element, side = np.array(limits, np.int64).reshape(-1, 4).T
    return limit_keys(contingency, kind, element, side)


def limits_of(excesses: Excesses) -> list[LimitId]:
    """The limit that each key stands for."""
    columns = excesses.contingency, excesses.kind, excesses.element, excesses.side
    rows = zip(*(column.tolist() for column in columns), strict=True)
    return [LimitId(k, Kind(kind), element, side) for k, kind, element, side in rows]
