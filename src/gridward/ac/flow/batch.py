"""A batch of post-contingency states, and bus overrides to and from compressed states."""

from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gridward.ac.flow.layout import AT_Q_MAX, AT_Q_MIN, DE_ENERGISED, OVERRIDE, PINNED, Records
from gridward.arrays import Floats, Ints
from gridward.grid.compressed_state import CompressedState
from gridward.grid.state import State

NO_OVERRIDES: Records = np.zeros(0, OVERRIDE)


class FlowStatus(IntEnum):
    """How a state came about. A shortfall is not a status; see `StateBatch.shortfall`."""

    RESPONDED = 0  # the plain response, as `solver` defines it
    REPAIRED = 1  # shunts were moved or voltages pinned
    CYCLING = 2  # some bus cycles between PV and PQ, and was made to hold its voltage
    COLLAPSED = 3  # there is no plain response, but there is a state with pinned voltages
    PARTIAL = 4  # continuation got only part of the way, and the rest is balance slacks
    UNCHANGED = 5  # the base state, with a balance slack for everything that is lost
    DIVERGED = 6  # no state: its row is NaN. `valid_states` never gives this


class Excursions(NamedTuple):
    """The voltages that the plain response, with no shunt moved, leaves out of bounds."""

    contingency: Ints
    bus: Ints
    vm: Floats


@dataclass(frozen=True, eq=False)
class StateBatch:
    """The states after some contingencies. Row i of every field is for contingency `indices[i]`."""

    indices: Ints
    states: State
    delta: Floats
    status: Ints  # of `FlowStatus`
    shortfall: Floats  # real power that the responders could not add or, if negative, take off
    iterations: Ints  # Newton steps, after those of the predictor
    _overrides: list[Records]
    _base_b: Floats

    def __len__(self) -> int:
        return len(self.indices)

    def compressed(self, row: int) -> CompressedState:
        """The compressed form of one row. It keeps no reference to the batch."""
        compressed = compressed_of(self._overrides[row], float(self.delta[row]), self._base_b)
        return replace(compressed, unchanged=bool(self.status[row] == FlowStatus.UNCHANGED))

    @cached_property
    def compressed_states(self) -> list[CompressedState]:
        return [self.compressed(row) for row in range(len(self))]

    @property
    def excursions(self) -> Excursions:
        """The voltages that needed repair, in the rows that are `REPAIRED` or `CYCLING`."""
        contingency = np.repeat(self.indices, [len(overrides) for overrides in self._overrides])
        overrides = join_overrides(self._overrides)
        is_out = overrides["unrepaired_vm"] > 0
        bus = overrides["bus"][is_out].astype(np.int64)
        return Excursions(contingency[is_out], bus, overrides["unrepaired_vm"][is_out])


def join_overrides(parts: list[Records]) -> Records:
    """These arrays of bus overrides, end to end in a new one."""
    # As bytes, because NumPy is slow to compare the fields of each part, and drops their padding.
    raw = [overrides.view(np.uint8) for overrides in (NO_OVERRIDES, *parts)]
    return np.concatenate(raw).view(OVERRIDE)


def neutral_overrides(buses: Ints, base_b: Floats) -> Records:
    """Overrides for these buses that change nothing, for the caller to fill in."""
    overrides = np.zeros(len(buses), OVERRIDE)
    overrides["bus"], overrides["b"] = buses, base_b[buses]
    return overrides


def compressed_of(overrides: Records, delta: float, base_b: Floats) -> CompressedState:
    """The compressed state that has these bus overrides and this δ."""
    bus, mode, balance_slack = overrides["bus"], overrides["mode"], overrides["balance_slack"]
    pinned = mode > DE_ENERGISED
    moved = overrides["b"] != base_b[bus]
    has_slack = balance_slack != 0
    return CompressedState(
        delta=delta,
        at_q_min=bus[mode == AT_Q_MIN],
        at_q_max=bus[mode == AT_Q_MAX],
        pinned=bus[pinned],
        pinned_vm=overrides["vm"][pinned],
        moved_shunts=bus[moved],
        moved_b=overrides["b"][moved],
        balance_slack=bus[has_slack],
        slack_p=balance_slack.real[has_slack],
        slack_q=balance_slack.imag[has_slack],
    )


def overrides_of(compressed: CompressedState, base_b: Floats) -> Records:
    """The bus overrides that regenerate a compressed state."""
    lists = (
        compressed.at_q_min,
        compressed.at_q_max,
        compressed.pinned,
        compressed.moved_shunts,
        compressed.balance_slack,
    )
    buses, where = np.unique(np.concatenate(lists).astype(np.int64), return_inverse=True)
    if len(buses) and not 0 <= buses[0] <= buses[-1] < len(base_b):
        raise IndexError("the compressed state names a bus that the network does not have")
    low, high, pinned, moved, balance_slack = np.split(where, np.cumsum([*map(len, lists[:-1])]))
    overrides = neutral_overrides(buses, base_b)
    overrides["mode"][low] = AT_Q_MIN
    overrides["mode"][high] = AT_Q_MAX
    overrides["mode"][pinned] = PINNED
    overrides["vm"][pinned], overrides["b"][moved] = compressed.pinned_vm, compressed.moved_b
    overrides["balance_slack"][balance_slack] = compressed.slack_p + 1j * compressed.slack_q
    return overrides
