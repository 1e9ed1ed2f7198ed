"""Contingencies resolved against a network and a response model."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from gridward.arrays import Complexes, Floats, Ints, Ragged
from gridward.grid.network_change import Contingency
from gridward.grid.rules import OPERATOR, Rules
from gridward.options import Response


@dataclass(frozen=True, eq=False)
class BusChanges:
    """What the contingencies do to loads, shunts and fixed generation, summed by bus.

    After contingency `k`, each bus of `buses[k]` draws power + current·vm + admittance·vm² more
    than before. The three arrays run parallel to `buses.items`. De-energised buses are left out.
    """

    buses: Ragged
    power: Complexes
    current: Complexes
    admittance: Complexes


@dataclass(frozen=True, eq=False)
class ContingencySet:
    """What each contingency takes away, and who makes up for it.

    In contingency `k`, a generator that is not removed produces
    `clip(p0 + participation[group[k]]·δ, p_min, p_max)`, for one free δ. With the `corrective`
    response, `participation` is instead how far each generator may move, to any output in reach.
    The same formula with |δ| ≤ 1 is then one redispatch among many.

    Of an island that a contingency splits, the largest piece with a running unit survives and the
    rest is `separated`. Separated buses are de-energised: their branches count as opened, their
    generators as removed, and their voltage is zero and is not checked. Under the rules of the GO
    Competition they stay in the state instead, and their mismatches are penalised.
    """

    contingencies: tuple[Contingency, ...]  # as they were given
    response: Response
    opened: Ragged  # branches
    removed: Ragged  # generators
    separated: Ragged  # buses
    de_energised: Ragged  # the separated buses, or none under the competition's rules
    group: Ints
    participation: Floats  # (groups, generators); zero for those that do not respond
    # For each contingency, a surviving bus next to what it loses, or −1 if there is none.
    # δ balances the part of the grid that holds this bus.
    origin: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    ramp: float = math.nan  # the corrective range as a share of Pmax, where the user gave one
    stars: Ints = field(default_factory=lambda: np.empty(0, np.int64))  # buses that are star points
    rules: Rules = OPERATOR
    bus_changes: BusChanges | None = None  # None where no contingency makes any
    # The response that chose the responders, where that is not `response`. See `as_droop`.
    responders_of: Response | None = None

    def __len__(self) -> int:
        return len(self.contingencies)

    def take(self, indices: Ints) -> "ContingencySet":
        """These contingencies, in this order."""
        changes = self.bus_changes
        if changes is not None:
            at = changes.buses.item_positions(indices)
            changes = BusChanges(
                changes.buses.take(indices),
                changes.power[at],
                changes.current[at],
                changes.admittance[at],
            )
        return replace(
            self,
            contingencies=tuple([self.contingencies[k] for k in indices.tolist()]),
            opened=self.opened.take(indices),
            removed=self.removed.take(indices),
            separated=self.separated.take(indices),
            de_energised=self.de_energised.take(indices),
            group=self.group[indices],
            origin=self.origin[indices],
            bus_changes=changes,
        )

    def as_droop(self) -> "ContingencySet":
        """The same responders, moving by their participation factors up to their limits."""
        return replace(self, response="droop", responders_of=self.responders_of or self.response)

    @cached_property
    def labels(self) -> tuple[str, ...]:
        return tuple(each.label for each in self.contingencies)

    @cached_property
    def cut_off(self) -> Ragged:
        """The user's buses among the separated ones. A contingency with any splits the grid."""
        is_own = ~np.isin(self.separated.items, self.stars)
        before = np.concatenate([[0], np.cumsum(is_own)]).astype(np.int64)
        return Ragged(before[self.separated.start], self.separated.items[is_own])
