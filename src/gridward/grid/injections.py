"""Loads, fixed shunts and fixed generation: the elements whose power no study chooses.

Each is a row with its bus and an id that is unique among its kind at that bus. All is per unit.
"""

from dataclasses import dataclass, field

import numpy as np

from gridward.arrays import Complexes, Ints, Texts


def _no_complexes() -> Complexes:
    return np.empty(0, np.complex128)


@dataclass(frozen=True, eq=False)
class _AtBuses:
    bus: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    id: Texts = field(default_factory=lambda: np.empty(0, np.str_))

    def __len__(self) -> int:
        return len(self.bus)


@dataclass(frozen=True, eq=False)
class Loads(_AtBuses):
    """ZIP loads. Each draws P + jQ = power + current·vm + admittance·vm²."""

    power: Complexes = field(default_factory=_no_complexes)
    current: Complexes = field(default_factory=_no_complexes)
    admittance: Complexes = field(default_factory=_no_complexes)


@dataclass(frozen=True, eq=False)
class Shunts(_AtBuses):
    """Fixed shunts. One of admittance g + jb consumes g·vm² and injects b·vm²."""

    admittance: Complexes = field(default_factory=_no_complexes)


@dataclass(frozen=True, eq=False)
class FixedGenerators(_AtBuses):
    """Generation that is not dispatched and holds no voltage, such as rooftop solar."""

    power: Complexes = field(default_factory=_no_complexes)  # P + jQ, injected
