"""A batch of post-contingency states, and the translation between notes and recipes."""

from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gridward.ac.flow.layout import AT_Q_MAX, AT_Q_MIN, DARK, NOTE, PINNED, Records
from gridward.arrays import Floats, Ints
from gridward.grid.compressed_state import CompressedState
from gridward.grid.state import State

NO_NOTES: Records = np.zeros(0, NOTE)


class FlowStatus(IntEnum):
    """How a state came about. A shortfall is not a status; see `StateBatch.shortfall`."""

    RESPONDED = 0  # the plain response to the event
    REPAIRED = 1  # shunts were moved or voltages pinned
    STUCK = 2  # some bus has no mode that suits it, and holds its voltage regardless
    COLLAPSED = 3  # there is no plain response, but there is a state with pinned voltages
    PARTIAL = 4  # not even that: part of the outage's own flow stays booked at its ends
    UNCHANGED = 5  # the base state, with all mismatches booked
    DIVERGED = 6  # no state: its row is NaN. `valid_states` never gives this


class Excursions(NamedTuple):
    """The voltages that the plain response, with no shunt moved, leaves out of bounds."""

    contingency: Ints
    bus: Ints
    vm: Floats


@dataclass(frozen=True, eq=False)
class StateBatch:
    """Row i of everything answers the event `indices[i]`."""

    indices: Ints
    states: State
    delta: Floats
    status: Ints  # of `FlowStatus`
    shortfall: Floats  # real power that nobody could supply (or, if negative, shed); it is booked
    iterations: Ints  # Newton steps after the shared factorisation's first solution
    _notes: list[Records]
    _base_b: Floats

    def __len__(self) -> int:
        return len(self.indices)

    def compressed(self, row: int) -> CompressedState:
        """What regenerates this row. It keeps no reference to the batch."""
        compressed = compressed_of(self._notes[row], float(self.delta[row]), self._base_b)
        return (
            replace(compressed, unchanged=True)
            if self.status[row] == FlowStatus.UNCHANGED
            else compressed
        )

    @cached_property
    def compressed_states(self) -> list[CompressedState]:
        return [self.compressed(row) for row in range(len(self))]

    @property
    def excursions(self) -> Excursions:
        """Known for the statuses `REPAIRED` and `STUCK` only."""
        contingency = np.repeat(self.indices, [len(notes) for notes in self._notes])
        notes = join_notes(self._notes)
        is_out = notes["free_vm"] > 0
        bus = notes["bus"][is_out].astype(np.int64)
        return Excursions(contingency[is_out], bus, notes["free_vm"][is_out])


def join_notes(parts: list[Records]) -> Records:
    # As bytes, because NumPy is slow to compare the fields of each part, and drops their padding.
    raw = [notes.view(np.uint8) for notes in (NO_NOTES, *parts)]
    return np.concatenate(raw).view(NOTE)


def blank_notes(buses: Ints, base_b: Floats) -> Records:
    """Notes that ask for nothing."""
    notes = np.zeros(len(buses), NOTE)
    notes["bus"], notes["b"] = buses, base_b[buses]
    return notes


def compressed_of(notes: Records, delta: float, base_b: Floats) -> CompressedState:
    bus, mode, balance_slack = notes["bus"], notes["mode"], notes["balance_slack"]
    pinned, moved, has_slack = mode > DARK, notes["b"] != base_b[bus], balance_slack != 0
    return CompressedState(
        delta=delta,
        at_q_min=bus[mode == AT_Q_MIN],
        at_q_max=bus[mode == AT_Q_MAX],
        pinned=bus[pinned],
        pinned_vm=notes["vm"][pinned],
        moved_shunts=bus[moved],
        moved_b=notes["b"][moved],
        balance_slack=bus[has_slack],
        slack_p=balance_slack.real[has_slack],
        slack_q=balance_slack.imag[has_slack],
    )


def notes_of(compressed: CompressedState, base_b: Floats) -> Records:
    lists = (
        compressed.at_q_min,
        compressed.at_q_max,
        compressed.pinned,
        compressed.moved_shunts,
        compressed.balance_slack,
    )
    buses, where = np.unique(np.concatenate(lists).astype(np.int64), return_inverse=True)
    if len(buses) and not 0 <= buses[0] <= buses[-1] < len(base_b):
        raise IndexError("the recipe names a bus that the network does not have")
    low, high, pinned, moved, balance_slack = np.split(where, np.cumsum([*map(len, lists[:-1])]))
    notes = blank_notes(buses, base_b)
    notes["mode"][low], notes["mode"][high], notes["mode"][pinned] = AT_Q_MIN, AT_Q_MAX, PINNED
    notes["vm"][pinned], notes["b"][moved] = compressed.pinned_vm, compressed.moved_b
    notes["balance_slack"][balance_slack] = compressed.slack_p + 1j * compressed.slack_q
    return notes
