"""Violations as the operator's rules count them: by limit, in one unit, and by element."""

from collections.abc import Iterable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Self

import numpy as np

from gridward.arrays import Bools, Floats, Ints
from gridward.grid.network import Network
from gridward.verify.verdicts import Kind, Violations

# The limit that the responding units exceed together, by a shortfall or beyond their own limits.
RESERVE = Kind.P_MISMATCH
# The limit that an outage with no power flow exceeds.
NO_POWER_FLOW = Kind.NOT_FINITE
# A voltage violation of this size, per unit, is priced as one of 1 MVA.
VOLTAGE_STEP = 0.001
# Keys pack an event, a kind, an element and a side into one integer.
_ELEMENT_BITS, _LIMIT_BITS = 28, 33


def voltage_scale(network: Network) -> float:
    """The per-unit power that is priced as one per unit of voltage."""
    return 1 / (VOLTAGE_STEP * network.base_mva)


def limit_keys(contingency: Ints, kind: Ints, element: Ints, side: Ints) -> Ints:
    """One integer for each limit of each state. The base case's are negative."""
    return (contingency << _LIMIT_BITS) + (((kind << _ELEMENT_BITS) + element) << 1) + (side > 0)


@dataclass(frozen=True, eq=False)
class Excesses:
    """By how much each of some limits is exceeded. Voltages are scaled by `voltage_scale`.

    The element is a branch for a rating, a bus for a voltage or for the reactive limits of its
    units, and 0 for the reserve. The side is +1 for an upper limit or a surplus, else −1.
    """

    key: Ints
    size: Floats  # per unit of power; positive

    @classmethod
    def of(cls, network: Network, found: Violations) -> Self:
        is_real = np.isin(found.kind, (Kind.P_MISMATCH, Kind.P_LIMIT))
        element, at_units = np.where(is_real, 0, found.element), found.kind == Kind.Q_LIMIT
        element[at_units] = network.generators.bus[element[at_units]]
        # A slack above its maximum is a shortfall, which is a negative mismatch.
        side = np.where((found.amount > 0) != (found.kind == Kind.P_LIMIT), 1, -1)
        size = np.abs(found.amount) * np.where(
            found.kind == Kind.VOLTAGE, voltage_scale(network), 1
        )
        keys = limit_keys(found.contingency, np.where(is_real, RESERVE, found.kind), element, side)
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
        """The same number for one limit of one element, whatever the event."""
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
