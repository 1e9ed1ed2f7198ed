"""Finds elements by the names that the user knows them by."""

from collections import defaultdict
from functools import cached_property

from gridward.grid.network import Network

IDLE = -1  # the position of an element that the case has, but not in service


class UnknownNameError(LookupError):
    """The case has no such element. The message names it."""


class Names:
    """An empty id or circuit stands for all at that place. Capitals make no difference."""

    def __init__(self, network: Network) -> None:
        self._network = network

    def bus(self, number: int) -> int:
        if number not in self._buses:
            raise UnknownNameError(f"bus {number}")
        return self._buses[number]

    def units(self, bus: int, unit_id: str) -> list[int]:
        name = f"unit {unit_id} at bus {bus}" if unit_id else f"unit at bus {bus}"
        return _chosen(self._units.get(bus, []), unit_id, name)

    def branches(self, a: int, b: int, circuit: str) -> list[int]:
        """Those between two buses, whichever way round the case lists them."""
        name = f"branch {a}-{b}" + (f" circuit {circuit}" if circuit else "")
        return _chosen(self._branches.get((min(a, b), max(a, b)), []), circuit, name)

    @cached_property
    def _buses(self) -> dict[int, int]:
        live = {number: i for i, number in enumerate(self._network.buses.number.tolist())}
        return dict.fromkeys(self._network.idle.buses, IDLE) | live

    @cached_property
    def _units(self) -> dict[int, list[tuple[str, int]]]:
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


def _chosen(candidates: list[tuple[str, int]], wanted: str, name: str) -> list[int]:
    found = [i for label, i in candidates if not wanted or label.upper() == wanted.upper()]
    if not found:
        raise UnknownNameError(name)
    return found
