"""Transformer taps, phase shifters and shunts that an OPF may move."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gridward.arrays import Floats, Ints
from gridward.grid.network import Network
from gridward.grid.rows import positions


class Ranges(NamedTuple):
    """Some branches or buses, how far each may move, and where it stands."""

    at: Ints
    lower: Floats
    upper: Floats
    setting: Floats

    def near(self, other: "Ranges") -> "Ranges":
        found, setting = positions(other.at, self.at), self.setting.copy()
        setting[found >= 0] = other.setting[found[found >= 0]]
        return self._replace(setting=np.clip(setting, self.lower, self.upper))


NO_RANGES = Ranges(np.empty(0, np.int64), np.empty(0), np.empty(0), np.empty(0))


@dataclass(frozen=True, eq=False)
class Controls:
    taps: Ranges = NO_RANGES
    shifts: Ranges = NO_RANGES
    shunts: Ranges = NO_RANGES  # the setting that counts is `State.switched_b`

    def __len__(self) -> int:
        return len(self.taps.at) + len(self.shifts.at) + len(self.shunts.at)

    def near(self, other: "Controls") -> "Controls":
        """These controls, standing as near to the settings of `other` as their ranges allow."""
        return replace(self, taps=self.taps.near(other.taps), shifts=self.shifts.near(other.shifts))

    def with_shunt_ranges(self, network: Network) -> Network:
        """`network` with these ranges, in place of its own, for its switched shunts."""
        buses, shunts = network.buses, self.shunts
        if not len(shunts.at):
            return network
        lower = _with(buses.switched_b_min, shunts.at, shunts.lower)
        upper = _with(buses.switched_b_max, shunts.at, shunts.upper)
        return replace(network, buses=replace(buses, switched_b_min=lower, switched_b_max=upper))

    def applied(self, network: Network) -> Network:  # TEMPORARY
        """`network` with its transformers at these settings, and these ranges for its shunts."""
        if not len(self):
            return network
        buses, branches, shunts = network.buses, network.branches, self.shunts
        tap = _with(branches.tap, self.taps.at, self.taps.setting)
        return replace(
            network,
            buses=replace(
                buses,
                switched_b_min=_with(buses.switched_b_min, shunts.at, shunts.lower),
                switched_b_max=_with(buses.switched_b_max, shunts.at, shunts.upper),
            ),
            branches=replace(
                branches,
                tap=tap,
                shift=_with(branches.shift, self.shifts.at, self.shifts.setting),
                # The core is magnetised by the voltage per turn.
                magnetising=branches.magnetising * (branches.tap / tap) ** 2,
            ),
        )


NO_CONTROLS = Controls()


def _with(values: Floats, at: Ints, others: Floats) -> Floats:
    changed = values.copy()
    changed[at] = others
    return changed
