"""Contingencies resolved against a network and a response model."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from gridward.arrays import Floats, Ints, Ragged

Response = Literal["droop", "slack"]


@dataclass(frozen=True, eq=False)
class Events:
    """What each contingency takes away, and who makes up for it.

    In event `k`, a generator that is not removed produces
    `clip(p0 + participation[group[k]]·δ, p_min, p_max)`, for one free δ.

    Of an island that an event splits, the largest piece with a running unit survives and the
    rest is `separated`. Separated buses go dark: their branches count as opened, their
    generators as removed, and their voltage is zero and is not judged. The competition's rules
    know no darkness, so in a GO case they stay in the state and their mismatches are priced.
    """

    labels: tuple[str, ...]
    response: Response
    opened: Ragged  # branches
    removed: Ragged  # generators
    separated: Ragged  # buses
    dark: Ragged  # the separated buses, or none in a GO case
    group: Ints
    participation: Floats  # (groups, generators); zero for those that do not respond
    # A surviving bus where each event strikes, or −1. δ balances the piece that holds it.
    origin: Ints = field(default_factory=lambda: np.empty(0, np.int64))

    def __len__(self) -> int:
        return len(self.labels)
