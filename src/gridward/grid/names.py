"""Finds elements by the names that the user knows them by."""

from collections import defaultdict
from functools import cached_property

from gridward.grid.injections import BusElements
from gridward.grid.network import Network

IDLE = -1  # the position of an element that the case has, but not in service
_ByBus = dict[int, list[tuple[str, int]]]  # bus number → the id and position of each element there


class UnknownNameError(LookupError):
    """The case has no such element. The message names it."""


class Names:
    """Finds the positions of a network's elements from their bus numbers and ids.

    An empty id or circuit stands for all the elements at that place, and capitals make no
    difference. An element that is out of service has the position `IDLE`, and one that the case
    lacks raises `UnknownNameError`.
    """

    def __init__(self, network: Network) -> None:
        self._network = network

    def bus(self, number: int) -> int:
        """The position in `Network.buses`."""
        if number not in self._buses:
            raise UnknownNameError(f"bus {number}")
        return self._buses[number]

    def units(self, bus: int, unit_id: str) -> list[int]:
        """Positions in `Network.generators`. Ends of DC lines are not among them."""
        return _at_bus(self._units, "unit", bus, unit_id)

    def branches(self, a: int, b: int, circuit: str) -> list[int]:
        """Positions of the branches between two buses, whichever way round the case lists them."""
        name = f"branch {a}-{b}" + (f" circuit {circuit}" if circuit else "")
        return _chosen(self._branches.get((min(a, b), max(a, b)), []), circuit, name)

    def loads(self, bus: int, load_id: str) -> list[int]:
        """Positions in `Network.loads`."""
        return _at_bus(self._loads, "load", bus, load_id)

    def shunts(self, bus: int, shunt_id: str) -> list[int]:
        """Positions in `Network.shunts`."""
        return _at_bus(self._shunts, "shunt", bus, shunt_id)

    def fixed_generators(self, bus: int, generator_id: str) -> list[int]:
        """Positions in `Network.fixed_generators`."""
        return _at_bus(self._fixed_generators, "fixed generator", bus, generator_id)

    @cached_property
    def _loads(self) -> _ByBus:
        return self._by_bus(self._network.loads, self._network.idle.loads)

    @cached_property
    def _shunts(self) -> _ByBus:
        return self._by_bus(self._network.shunts, self._network.idle.shunts)

    @cached_property
    def _fixed_generators(self) -> _ByBus:
        return self._by_bus(self._network.fixed_generators, self._network.idle.fixed_generators)

    def _by_bus(self, live: BusElements, idle: tuple[tuple[int, str], ...]) -> _ByBus:
        found = defaultdict(list)
        numbers = self._network.buses.number[live.bus].tolist()
        for i, (bus, element_id) in enumerate(zip(numbers, live.id.tolist(), strict=True)):
            found[bus].append((element_id, i))
        for bus, element_id in idle:
            found[bus].append((element_id, IDLE))
        return found

    @cached_property
    def _buses(self) -> dict[int, int]:
        live = {number: i for i, number in enumerate(self._network.buses.number.tolist())}
        return dict.fromkeys(self._network.idle.buses, IDLE) | live

    @cached_property
    def _units(self) -> _ByBus:
        network, found = self._network, defaultdict(list)
        units = network.generators
        for i, bus in enumerate(network.buses.number[units.bus].tolist()):
            if network.is_unit[i]:
                found[bus].append((str(units.id[i]), i))
        for bus, unit_id in network.idle.generators:
            found[bus].append((unit_id, IDLE))
        return found

    @cached_property
    def _branches(self) -> dict[tuple[int, int], list[tuple[str, int]]]:
        number, branches = self._network.buses.number, self._network.branches
        columns = number[branches.from_bus], number[branches.to_bus], branches.circuit
        found = defaultdict(list)
        for i, (a, b, circuit) in enumerate(zip(*(c.tolist() for c in columns), strict=True)):
            found[min(a, b), max(a, b)].append((circuit, i))
        for _, a, b, circuit in self._network.idle.branches:
            found[min(a, b), max(a, b)].append((circuit, IDLE))
        return found


def _at_bus(elements: _ByBus, noun: str, bus: int, wanted: str) -> list[int]:
    name = f"{noun} {wanted} at bus {bus}" if wanted else f"{noun} at bus {bus}"
    return _chosen(elements.get(bus, []), wanted, name)


def _chosen(candidates: list[tuple[str, int]], wanted: str, name: str) -> list[int]:
    found = [i for label, i in candidates if not wanted or label.upper() == wanted.upper()]
    if not found:
        raise UnknownNameError(name)
    return found
