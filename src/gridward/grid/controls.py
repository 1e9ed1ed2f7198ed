"""The ranges within which an OPF may move transformer taps, phase shifters and shunts.

Where each of them stands is part of the `State`: its `tap`, `shift` and `switched_b`.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gridward.arrays import Floats, Ints
from gridward.grid.network import Network
from gridward.grid.state import State


class Ranges(NamedTuple):
    """Some branches or buses, by position, and the least and the greatest setting of each."""

    at: Ints
    lower: Floats
    upper: Floats

    def clipped(self, own: Floats, wanted: Floats | None) -> Floats:
        """`own`, but with these elements as near to `wanted` as their ranges allow."""
        settings = (own if wanted is None else wanted)[self.at]
        return _with(own, self.at, np.clip(settings, self.lower, self.upper))


NO_RANGES = Ranges(np.empty(0, np.int64), np.empty(0), np.empty(0))


@dataclass(frozen=True, eq=False)
class Controls:
    """The taps and phase shifts, by branch, and the shunts, by bus, that are free to move."""

    taps: Ranges = NO_RANGES
    shifts: Ranges = NO_RANGES
    shunts: Ranges = NO_RANGES

    def __len__(self) -> int:
        return len(self.taps.at) + len(self.shifts.at) + len(self.shunts.at)

    def within_ranges(self, network: Network, state: State) -> State:
        """`state` with the free taps and shifts moved into range, and the others the network's."""
        if not len(self.taps.at) and not len(self.shifts.at):
            return replace(state, tap=None, shift=None)
        return replace(
            state,
            tap=self.taps.clipped(network.branches.tap, state.tap),
            shift=self.shifts.clipped(network.branches.shift, state.shift),
        )

    def with_shunt_ranges(self, network: Network) -> Network:
        """`network` with these ranges, in place of its own, for its switched shunts."""
        buses, shunts = network.buses, self.shunts
        if not len(shunts.at):
            return network
        lower = _with(buses.switched_b_min, shunts.at, shunts.lower)
        upper = _with(buses.switched_b_max, shunts.at, shunts.upper)
        return replace(network, buses=replace(buses, switched_b_min=lower, switched_b_max=upper))


NO_CONTROLS = Controls()


def _with(values: Floats, at: Ints, others: Floats) -> Floats:
    changed = values.copy()
    changed[at] = others
    return changed
