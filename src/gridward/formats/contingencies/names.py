"""The names by which a contingency list calls elements, and their positions in a network."""

import re
from collections import defaultdict
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from gridward.formats.bus_names import BusNames
from gridward.formats.numerals import plain_id
from gridward.grid.injections import BusElements
from gridward.grid.network import Network
from gridward.grid.network_change import NetworkChange, Scaling

Bus = int | str  # its number, or its extended name
InjectionKind = Literal["load", "shunt", "fixed generator"]
_ById = dict[str, tuple[int, ...]]  # positions by id or circuit; none if it is out of service
# The ids that the RAW reader gives to induction machines and locked switched shunts. PSS/E does
# not count those among a bus's loads and fixed shunts.
_OTHER_EQUIPMENT = re.compile(r"(?:im|sw).{1,2}")


class BranchName(NamedTuple):
    """A line, a switch or a two-winding transformer."""

    from_bus: Bus
    to_bus: Bus
    circuit: str  # empty for circuit 1, or else the only one

    def __str__(self) -> str:
        return f"branch {self.from_bus}-{self.to_bus} circuit {self.circuit or 1}"


class UnitName(NamedTuple):
    """A generator."""

    bus: Bus
    id: str

    def __str__(self) -> str:
        return f"unit {self.id or 1} at bus {self.bus}"


class InjectionName(NamedTuple):
    """A load, a fixed shunt or a fixed generator."""

    kind: InjectionKind
    bus: Bus
    id: str  # empty for all of that kind at the bus
    factor: float = 0.0  # the share of its power that remains

    def __str__(self) -> str:
        return (
            f"{self.kind} {self.id} at bus {self.bus}"
            if self.id
            else f"{self.kind} at bus {self.bus}"
        )


class TransformerName(NamedTuple):
    """A three-winding transformer, or one of its windings."""

    buses: tuple[Bus, Bus, Bus]  # in any order
    circuit: str
    first_winding_only: bool = False

    def __str__(self) -> str:
        return f"transformer {'-'.join(map(str, self.buses))} circuit {self.circuit or 1}"


class BusName(NamedTuple):
    """A bus, with all that is attached to it."""

    bus: Bus

    def __str__(self) -> str:
        return f"bus {self.bus}"


class DcLineName(NamedTuple):
    """A DC line."""

    name: str

    def __str__(self) -> str:
        return f"DC line {self.name}"


class BranchRow(NamedTuple):
    """A branch, by its row in the case's branch table."""

    row: int
    ends: tuple[int, int] | None = None  # if given, the row only chooses among branches there

    def __str__(self) -> str:
        between = "" if self.ends is None else "{}-{} ".format(*self.ends)
        return f"branch {between}row {self.row}"


Name = BranchName | UnitName | InjectionName | TransformerName | BusName | DcLineName | BranchRow


class Restoration(NamedTuple):
    """A statement that puts an element into service."""

    name: Name


class Unapplied(NamedTuple):
    """A statement that is not modelled, such as a change of load in MW, or is not known at all."""

    text: str
    is_known: bool


Action = Name | Restoration | Unapplied  # a name alone is an outage


class ListedContingency(NamedTuple):
    """A contingency as its file has it."""

    label: str
    line: int
    actions: list[tuple[int, Action]]  # each with its line


class Catalogue:
    """Looks up the elements of a network by the names that lists give them."""

    def __init__(self, network: Network) -> None:
        self._network = network
        number, branches, units = network.buses.number, network.branches, network.generators
        # By buses and circuit or id, as written. In a GO case, two branches may share a name.
        self._known: dict[tuple[Bus, ...], tuple[int, ...]] = {
            **{idle[1:]: () for idle in network.idle.branches},
            **dict.fromkeys(network.idle.generators, ()),
        }
        columns = number[branches.from_bus], number[branches.to_bus], branches.circuit
        for i, key in enumerate(zip(*(column.tolist() for column in columns), strict=True)):
            self._known[key] = (*self._known.get(key, ()), i)
        keys = list(zip(number[units.bus].tolist(), units.id.tolist(), strict=True))
        self._known |= {keys[i]: (i,) for i in np.flatnonzero(network.is_unit).tolist()}
        for key, rows in network.sectioned_lines.items():
            self._known[key] = tuple(self._rows[row] for row in rows if row in self._rows)

    def find(self, name: Name) -> NetworkChange | None:
        """The loss of this element: empty if it is out of service, None if the case lacks it."""
        branches = generators = None
        if isinstance(name, InjectionName):
            return self._injection(name)
        if isinstance(name, BranchName):
            # As written comes first: a RAW file may use one circuit id in both directions.
            if (branches := self._known.get(name)) is None:
                ends = self._number(name.from_bus), self._number(name.to_bus)
                branches = _chosen(name.circuit, self._at[ends], self._at[ends[::-1]])
        elif isinstance(name, UnitName):
            if (generators := self._known.get(name)) is None:
                generators = _chosen(name.id, self._at[self._number(name.bus),])
            if generators is None:
                return self._fixed_generator_as_unit(name)
        elif isinstance(name, TransformerName):
            branches = self._windings(name)
        elif isinstance(name, BusName):
            attached = self._attached.get(self._number(name.bus))
            return attached and NetworkChange(tuple(attached[0]), tuple(attached[1]))
        elif isinstance(name, DcLineName):
            generators = self._dc_line(name.name.upper())
        elif name.ends is not None:
            fits = self._ends_of_rows.get(name.row) in (name.ends, name.ends[::-1])
            return self.find(BranchRow(name.row) if fits else BranchName(*name.ends, ""))
        elif 0 < name.row <= len(self._rows) + len(self._network.idle.branches):
            branches = (self._rows[name.row],) if name.row in self._rows else ()
        if branches is None and generators is None:
            return None
        return NetworkChange(branches or (), generators or ())

    def _injection(self, name: InjectionName) -> NetworkChange | None:
        """A load that is lost takes its distributed generation, which has its id, with it."""
        bus = self._number(name.bus)
        here = self._injections[name.kind].get(bus, {})
        if name.id:
            ids = [key for key in here if key == name.id] or _alike(name.id, here)
            ids = ids if len(ids) == 1 else []
        else:
            ids = [key for key in here if not _OTHER_EQUIPMENT.fullmatch(key)]
        if not ids:
            return None
        scalings = tuple(Scaling(i, name.factor) for key in ids for i in here[key])
        if name.kind == "shunt":
            return NetworkChange(shunts=scalings)
        if name.kind == "fixed generator":
            return NetworkChange(fixed_generators=scalings)
        generation = self._injections["fixed generator"].get(bus, {}) if name.factor == 0 else {}
        lost = tuple(Scaling(i) for key in ids for i in generation.get(key, ()))
        return NetworkChange(loads=scalings, fixed_generators=lost)

    def _fixed_generator_as_unit(self, name: UnitName) -> NetworkChange | None:
        """A list may call a fixed generator a unit, by its id, unless it is part of a load."""
        if not name.id or self._injection(InjectionName("load", name.bus, name.id)) is not None:
            return None
        return self._injection(InjectionName("fixed generator", name.bus, name.id))

    @cached_property
    def _injections(self) -> dict[InjectionKind, dict[Bus, _ById]]:
        network = self._network

        def by_bus(live: BusElements, idle: tuple[tuple[int, str], ...]) -> dict[Bus, _ById]:
            found: dict[Bus, _ById] = defaultdict(dict)
            for bus, key in idle:
                found[bus][key] = ()
            keys = zip(network.buses.number[live.bus].tolist(), live.id.tolist(), strict=True)
            for i, (bus, key) in enumerate(keys):
                found[bus][key] = (i,)
            return found

        return {
            "load": by_bus(network.loads, network.idle.loads),
            "shunt": by_bus(network.shunts, network.idle.shunts),
            "fixed generator": by_bus(network.fixed_generators, network.idle.fixed_generators),
        }

    @cached_property
    def _at(self) -> dict[tuple[Bus, ...], _ById]:
        """The units at each bus, and the branches between each pair of buses."""
        at: dict[tuple[Bus, ...], _ById] = defaultdict(dict)
        for key, positions in self._known.items():
            at[key[:-1]][str(key[-1])] = positions
        return at

    def _number(self, bus: Bus) -> Bus:
        """The number of a bus that is given by name, if the case has that name."""
        if isinstance(bus, int) or self._bus_names is None:
            return bus
        number = self._bus_names.number(bus)
        return bus if number is None else number

    @cached_property
    def _bus_names(self) -> BusNames | None:
        buses = self._network.buses
        if buses.name is None or buses.base_kv is None:
            return None
        return BusNames(buses.name, buses.base_kv, buses.number)

    @cached_property
    def _rows(self) -> dict[int, int]:
        return {row: i for i, row in enumerate(self._network.branches.row.tolist())}

    @cached_property
    def _ends_of_rows(self) -> dict[int, tuple[int, int]]:
        number, branches = self._network.buses.number, self._network.branches
        columns = branches.row, number[branches.from_bus], number[branches.to_bus]
        live = zip(*(column.tolist() for column in columns), strict=True)
        return {row: (a, b) for row, a, b, *_ in (*live, *self._network.idle.branches)}

    @cached_property
    def _stars(self) -> dict[frozenset[Bus], _ById]:
        stars: dict[frozenset[Bus], _ById] = defaultdict(dict)
        for star, whole in self._network.three_windings.items():
            known = stars[frozenset(whole.buses)]
            known[whole.circuit] = (*known.get(whole.circuit, ()), star)
        return stars

    def _windings(self, name: TransformerName) -> tuple[int, ...] | None:
        buses = [self._number(bus) for bus in name.buses]
        stars = _chosen(name.circuit, self._stars[frozenset(buses)])
        if stars is None:
            return None
        opened = buses[:1] if name.first_winding_only else buses
        ends = [(bus, star) for star in stars for bus in opened]
        legs = (self._at[either] for pair in ends for either in (pair, pair[::-1]))
        return tuple(i for leg in legs for found in leg.values() for i in found)

    @cached_property
    def _attached(self) -> dict[Bus, tuple[list[int], list[int]]]:
        """The branches and the generators at each bus."""
        network, number = self._network, self._network.buses.number
        every = (*network.idle.buses, *number.tolist())
        attached: dict[Bus, tuple[list[int], list[int]]] = {bus: ([], []) for bus in every}
        branches, units = network.branches, network.generators
        for kind, at in ((0, branches.from_bus), (0, branches.to_bus), (1, units.bus)):
            for i, bus in enumerate(number[at].tolist()):
                attached[bus][kind].append(i)
        return attached

    def _dc_line(self, name: str) -> tuple[int, ...] | None:
        """The from end of the DC line with this name or, where the case has no names, this row."""
        lines, idle = self._network.dc_lines, self._network.idle.dc_lines
        names = self._network.generators.row[lines.from_end] if lines.name is None else lines.name
        ends = tuple(lines.from_end[np.char.upper(names.astype(str)) == name].tolist())
        return ends if ends or name in map(str.upper, idle) else None


def _chosen(wanted: str, *candidates: _ById) -> tuple[int, ...] | None:
    """The element with this id as written, else the only one spelt alike; or None.

    An empty id stands for 1, or else for the only element there.
    """
    for known in candidates:
        if (found := known.get(wanted or "1")) is not None:
            return found
    alike = [
        known[key] for known in candidates for key in (_alike(wanted, known) if wanted else known)
    ]
    return alike[0] if len(alike) == 1 else None


def _alike(wanted: str, known: _ById) -> list[str]:
    """The ids that differ from `wanted` only in letter case, leading zeros or a trailing `.0`."""
    spellings = {wanted.upper(), re.sub(r"^0+(\d+)$", r"\1", plain_id(wanted))}
    return [key for key in known if key.upper() in spellings]
