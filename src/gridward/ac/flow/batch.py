"""A batch of post-contingency states, and the translation between notes and recipes."""

from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gridward.ac.flow.layout import AT_Q_MAX, AT_Q_MIN, DARK, NOTE, PINNED, Records
from gridward.arrays import Floats, Ints
from gridward.grid.network import State
from gridward.grid.recipe import Recipe

NO_NOTES: Records = np.zeros(0, NOTE)


class Status(IntEnum):
    """How a state came about. A shortfall is not a status; see `Batch.shortfall`."""

    RESPONDED = 0  # the plain response to the event
    REPAIRED = 1  # shunts were moved or voltages pinned
    STUCK = 2  # some bus has no mode that suits it, and holds its voltage regardless
    COLLAPSED = 3  # there is no plain response, but there is a state with pinned voltages
    PARTIAL = 4  # not even that: part of the outage's own flow stays booked at its ends
    UNCHANGED = 5  # the base state, with all mismatches booked
    DIVERGED = 6  # no state: its row is NaN. `valid_states` never gives this


class Excursions(NamedTuple):
    """The voltages that the plain response, with no shunt moved, leaves out of bounds."""

    event: Ints
    bus: Ints
    vm: Floats


@dataclass(frozen=True, eq=False)
class Batch:
    """Row i of everything answers the event `indices[i]`."""

    indices: Ints
    states: State
    delta: Floats
    status: Ints  # of `Status`
    shortfall: Floats  # real power that nobody could supply (or, if negative, shed); it is booked
    iterations: Ints  # Newton steps after the shared factorisation's first solution
    _notes: list[Records]
    _base_b: Floats

    def __len__(self) -> int:
        return len(self.indices)

    def recipe(self, row: int) -> Recipe:
        """What regenerates this row. It keeps no reference to the batch."""
        recipe = recipe_of(self._notes[row], float(self.delta[row]), self._base_b)
        return replace(recipe, unchanged=True) if self.status[row] == Status.UNCHANGED else recipe

    @cached_property
    def recipes(self) -> list[Recipe]:
        return [self.recipe(row) for row in range(len(self))]

    @property
    def excursions(self) -> Excursions:
        """Known for the statuses `REPAIRED` and `STUCK` only."""
        event = np.repeat(self.indices, [len(notes) for notes in self._notes])
        notes = join_notes(self._notes)
        is_out = notes["free_vm"] > 0
        bus = notes["bus"][is_out].astype(np.int64)
        return Excursions(event[is_out], bus, notes["free_vm"][is_out])


def join_notes(parts: list[Records]) -> Records:
    # As bytes, because NumPy is slow to compare the fields of each part, and drops their padding.
    raw = [notes.view(np.uint8) for notes in (NO_NOTES, *parts)]
    return np.concatenate(raw).view(NOTE)


def blank_notes(buses: Ints, base_b: Floats) -> Records:
    """Notes that ask for nothing."""
    notes = np.zeros(len(buses), NOTE)
    notes["bus"], notes["b"] = buses, base_b[buses]
    return notes


def recipe_of(notes: Records, delta: float, base_b: Floats) -> Recipe:
    bus, mode, booked = notes["bus"], notes["mode"], notes["booked"]
    pinned, moved, is_booked = mode > DARK, notes["b"] != base_b[bus], booked != 0
    return Recipe(
        delta=delta,
        at_q_min=bus[mode == AT_Q_MIN],
        at_q_max=bus[mode == AT_Q_MAX],
        pinned=bus[pinned],
        pinned_vm=notes["vm"][pinned],
        moved_shunts=bus[moved],
        moved_b=notes["b"][moved],
        booked=bus[is_booked],
        booked_p=booked.real[is_booked],
        booked_q=booked.imag[is_booked],
    )


def notes_of(recipe: Recipe, base_b: Floats) -> Records:
    lists = recipe.at_q_min, recipe.at_q_max, recipe.pinned, recipe.moved_shunts, recipe.booked
    buses, where = np.unique(np.concatenate(lists).astype(np.int64), return_inverse=True)
    if len(buses) and not 0 <= buses[0] <= buses[-1] < len(base_b):
        raise IndexError("the recipe names a bus that the network does not have")
    low, high, pinned, moved, booked = np.split(where, np.cumsum([*map(len, lists[:-1])]))
    notes = blank_notes(buses, base_b)
    notes["mode"][low], notes["mode"][high], notes["mode"][pinned] = AT_Q_MIN, AT_Q_MAX, PINNED
    notes["vm"][pinned], notes["b"][moved] = recipe.pinned_vm, recipe.moved_b
    notes["booked"][booked] = recipe.booked_p + 1j * recipe.booked_q
    return notes
