"""Loads, fixed shunts and fixed generation: the elements whose power no study chooses.

Each is a row with the position of its bus, and an id that is unique among its kind at that bus.
All is per unit. The equations of the grid read only their sums by bus, which `BusTotals` derives.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from gridward.arrays import Bools, Complexes, Floats, Ints, Texts
from gridward.grid.rows import joined, rows_of


def _no_complexes() -> Complexes:
    return np.empty(0, np.complex128)


def _no_floats() -> Floats:
    return np.empty(0)


@dataclass(frozen=True, eq=False)
class BusElements:
    """A table of elements that each stand at one bus."""

    bus: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    id: Texts = field(default_factory=lambda: np.empty(0, np.str_))

    def __len__(self) -> int:
        return len(self.bus)

    def amounts(self) -> dict[str, Complexes]:
        """The columns of power or admittance, by name."""
        return {name: values for name, values in vars(self).items() if values.dtype.kind == "c"}

    def scaled(self, factor: Floats | float) -> Self:
        """These elements with their power multiplied by one factor, or by one for each."""
        return replace(self, **{name: factor * each for name, each in self.amounts().items()})  # type: ignore[arg-type]

    def renumbered(self, position: Ints) -> Self:
        """These elements with bus `i` at `position[i]`, and without those for which that is −1."""
        bus = position[self.bus]
        return rows_of(replace(self, bus=bus), bus >= 0)

    def sum_by_bus(self, values: Complexes, bus_count: int) -> Complexes:
        """The sum at each bus of `values`, which has one for each element."""
        total = np.empty(bus_count, np.complex128)
        total.real = np.bincount(self.bus, values.real, bus_count)
        total.imag = np.bincount(self.bus, values.imag, bus_count)
        return total

    @classmethod
    def at_buses(cls, amount: Complexes | Floats, element_id: str = "1") -> Self:
        """One element at each bus whose `amount` is not zero. A load is of constant power."""
        bus = np.flatnonzero(amount)
        columns = {name: np.zeros(len(bus), np.complex128) for name in cls().amounts()}
        next(iter(columns.values()))[:] = amount[bus]
        return cls(bus, np.full(len(bus), element_id), **columns)

    def with_bus_totals(self, total: Complexes, is_set: Bools) -> Self:
        """These elements, changed so that they sum to `total` at each bus that `is_set`.

        The elements at such a bus keep their ids and their shares, of the real and of the
        imaginary part. A bus with none gets one. Loads that are set become of constant power.
        """
        columns = {name: values.copy() for name, values in self.amounts().items()}
        rows = np.flatnonzero(is_set[self.bus])
        bus, old = self.bus[rows], np.sum(list(columns.values()), axis=0)[rows]
        for values in columns.values():
            values[rows] = 0
        real, imag = _shares(bus, old.real), _shares(bus, old.imag)
        next(iter(columns.values()))[rows] = real * total.real[bus] + 1j * imag * total.imag[bus]
        lacking = np.where(is_set, total, 0)
        lacking[bus] = 0
        return joined([replace(self, **columns), self.at_buses(lacking)])  # type: ignore[arg-type]


def _shares(bus: Ints, values: Floats) -> Floats:
    """Each element's share of its bus's total. Shares go by size, so that none is negative."""
    size = np.abs(values)
    size[np.bincount(bus, size)[bus] == 0] = 1.0
    return size / np.bincount(bus, size)[bus]


@dataclass(frozen=True, eq=False)
class Loads(BusElements):
    """ZIP loads. Each draws P + jQ = power + current·vm + admittance·vm²."""

    power: Complexes = field(default_factory=_no_complexes)
    current: Complexes = field(default_factory=_no_complexes)
    admittance: Complexes = field(default_factory=_no_complexes)

    @property
    def nominal(self) -> Complexes:
        """What each draws at 1 pu."""
        return self.power + self.current + self.admittance


@dataclass(frozen=True, eq=False)
class Shunts(BusElements):
    """Fixed shunts. One of admittance g + jb consumes g·vm² and injects b·vm²."""

    admittance: Complexes = field(default_factory=_no_complexes)


@dataclass(frozen=True, eq=False)
class FixedGenerators(BusElements):
    """Generation that is not dispatched and holds no voltage, such as rooftop solar.

    One that has the bus and id of a load is that load's distributed generation.
    """

    power: Complexes = field(default_factory=_no_complexes)  # P + jQ, injected


@dataclass(frozen=True, eq=False)
class StorageUnits(BusElements):
    """The energy limits of the case's own controllable storage.

    Each is also the generator with the same bus and id, whose limits are those on its power.
    A study of one period sees only that generator. Energy is in per-unit hours.
    """

    energy_min: Floats = field(default_factory=_no_floats)
    energy_max: Floats = field(default_factory=_no_floats)
    initial_energy: Floats = field(default_factory=_no_floats)  # NaN where the case is silent


class FixedInjections(NamedTuple):
    """The three tables together, under the names that `Network` and `NetworkChange` give them."""

    loads: Loads = Loads()
    shunts: Shunts = Shunts()
    fixed_generators: FixedGenerators = FixedGenerators()

    def renumbered(self, position: Ints) -> "FixedInjections":
        """See `BusElements.renumbered`."""
        return FixedInjections._make(table.renumbered(position) for table in self)

    @staticmethod
    def joined(parts: Iterable["FixedInjections"]) -> "FixedInjections":
        """The elements of all `parts`, one after the other."""
        return FixedInjections._make(joined(tables) for tables in zip(*parts, strict=True))


class BusTotals:
    """The sums by bus of some loads, shunts and fixed generation.

    With all of them, a bus draws
    load_p + j·load_q + current_load·vm + (shunt_g − j·shunt_b)·vm².
    """

    def __init__(self, elements: FixedInjections, bus_count: int) -> None:
        loads, shunts, fixed = self.elements = elements
        self.power_load = loads.sum_by_bus(loads.power, bus_count)
        self.fixed_generation = fixed.sum_by_bus(fixed.power, bus_count)
        self.fixed_shunt = shunts.sum_by_bus(shunts.admittance, bus_count)
        current = loads.sum_by_bus(loads.current, bus_count)
        admittance = loads.sum_by_bus(loads.admittance, bus_count)
        # None lets the kernels skip a term that most cases lack.
        self.current_load = current if current.any() else None
        self.admittance_load = admittance if admittance.any() else None
        self.load_p: Floats = self.power_load.real - self.fixed_generation.real
        self.load_q: Floats = self.power_load.imag - self.fixed_generation.imag
        self.shunt_g: Floats = self.fixed_shunt.real + admittance.real
        self.shunt_b: Floats = self.fixed_shunt.imag - admittance.imag

    def are_of(self, elements: FixedInjections, bus_count: int) -> bool:
        """Whether these are the totals of those very tables."""
        is_same = all(own is other for own, other in zip(self.elements, elements, strict=True))
        return is_same and len(self.load_p) == bus_count

    def load(self, vm: Floats | float = 1.0) -> Complexes:
        """What the loads of each bus draw at these voltages."""
        total = self.power_load.copy()
        if self.current_load is not None:
            total += self.current_load * vm
        if self.admittance_load is not None:
            total += self.admittance_load * vm**2
        return total

    def net_load(self, vm: Floats | float = 1.0) -> Complexes:
        """The load of each bus, less its fixed generation."""
        return self.load(vm) - self.fixed_generation
