"""Contingencies resolved against a network and a response model."""

import math
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from gridward.arrays import Floats, Ints, Ragged

Response = Literal["droop", "slack", "corrective"]


@dataclass(frozen=True, eq=False)
class Events:
    """What each contingency takes away, and who makes up for it.

    In event `k`, a generator that is not removed produces
    `clip(p0 + participation[group[k]]·δ, p_min, p_max)`, for one free δ. With the `corrective`
    response, `participation` is instead how far each generator may move, to any output in reach.
    The same formula with |δ| ≤ 1 is then one redispatch among many.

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
    ramp: float = math.nan  # the corrective range as a share of Pmax, where the user gave one

    def __len__(self) -> int:
        return len(self.labels)
