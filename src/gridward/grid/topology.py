"""Islanding: which buses, branches and generators an outage cuts off from the grid."""

from collections import Counter
from collections.abc import Iterable

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components, depth_first_order

from gridward.arrays import Bools, Ints, Ragged
from gridward.grid.network import Network
from gridward.grid.network_change import NetworkChange


def _members(owners: Ints, count: int) -> Ragged:
    """For each of `count` owners, the positions in `owners` that name it."""
    order = np.argsort(owners, kind="stable")
    return Ragged(np.searchsorted(owners[order], np.arange(count + 1)), order)


def _graph(nodes: int, a: Ints, b: Ints) -> scipy.sparse.csr_array:
    return scipy.sparse.csr_array((np.ones(len(a)), (a, b)), shape=(nodes, nodes))


class Topology:
    """Finds what an outage separates from the rest of its island.

    The loss of a single branch is looked up in one depth-first tree, which knows the bridges. Any
    other outage takes a search for connected components.
    """

    def __init__(self, network: Network) -> None:
        buses, branches, units = network.buses, network.branches, network.generators
        self._network = network
        self._ends = list(zip(branches.from_bus.tolist(), branches.to_bus.tolist(), strict=True))
        self._unit_bus = units.bus.tolist()
        self._island = buses.island.tolist()
        self._units_at = _members(units.bus, len(buses))
        ends_at = _members(np.concatenate([branches.from_bus, branches.to_bus]), len(buses))
        self._branches_at = Ragged(ends_at.start, ends_at.items % max(len(branches), 1))
        dc_ends = network.dc_lines.from_end.tolist(), network.dc_lines.to_end.tolist()
        self._other_end = dict(zip(dc_ends[0] + dc_ends[1], dc_ends[1] + dc_ends[0], strict=True))

        # A condenser or a DC line keeps a piece alive only in an island that has nothing better.
        unit_island = buses.island[units.bus]
        producing = network.is_unit & (units.p_max > 0)
        self._is_source: Bools = producing | ~np.isin(unit_island, unit_island[producing])
        self._sources = Counter(unit_island[self._is_source].tolist())
        self._island_size = np.bincount(buses.island)
        self._find_bridges()

    def _find_bridges(self) -> None:
        """Find the bridges: each is the only branch out of a subtree of a depth-first tree."""
        buses, branches = self._network.buses, self._network.branches
        root = len(buses)  # an extra node that joins the islands
        tops = np.flatnonzero(buses.is_reference)
        a = np.concatenate([branches.from_bus, np.full(len(tops), root)])
        b = np.concatenate([branches.to_bus, tops])
        order, parent = depth_first_order(_graph(root + 1, a, b), root, directed=False)
        sizes, parents = [1] * (root + 1), parent.tolist()
        for bus in order[:0:-1].tolist():
            sizes[parents[bus]] += sizes[bus]
        first = np.argsort(order)
        last = first + np.array(sizes)

        def below(marks: Ints) -> Ints:
            running = np.cumsum(np.bincount(first[marks] + 1, minlength=root + 2))
            return running[last] - running[first]

        deeper = np.where(first[a] > first[b], a, b)
        leaving = below(deeper) - below(a + b - deeper)
        self._under_bridge = np.where(leaving[deeper] == 1, deeper, -1).tolist()
        self._sources_below = below(self._network.generators.bus[self._is_source])
        self._order, self._first, self._last = order, first, last

    def struck(self, branches: Iterable[int], generators: Iterable[int]) -> list[int]:
        """The buses at which these elements stand."""
        ends = [bus for branch in branches for bus in self._ends[branch]]
        return ends + [self._unit_bus[unit] for unit in generators]

    def injection_buses(self, change: NetworkChange) -> list[int]:
        """The buses of the loads, shunts and fixed generators that `change` scales."""
        scalings = change.loads, change.shunts, change.fixed_generators
        tables = zip(self._network.injections, scalings, strict=True)
        return [int(table.bus[i]) for table, scaled in tables for i, _ in scaled]

    def cascade(
        self, contingency: NetworkChange, keeps_separated: bool
    ) -> tuple[set[int], set[int], set[int]]:
        """The branches, generators and buses that are lost with a contingency.

        A DC line goes with either of its ends, which may cut off more. With `keeps_separated`, the
        branches and generators of separated buses are not counted as lost.
        """
        cut, removed = set(contingency.branches), set(contingency.generators)
        while True:
            removed |= {self._other_end[end] for end in removed if end in self._other_end}
            separated = self._separated(cut, removed)
            if keeps_separated or not separated:
                return cut, removed, set(separated)
            stranded = {unit for bus in separated for unit in self._units_at[bus].tolist()}
            far_ends = {self._other_end[end] for end in stranded if end in self._other_end}
            if far_ends <= removed | stranded:
                dead = {branch for bus in separated for branch in self._branches_at[bus].tolist()}
                return cut | dead, removed | stranded, set(separated)
            removed |= far_ends

    def _separated(self, cut: set[int], removed: set[int]) -> list[int]:
        """The buses outside the surviving piece of each island, by a short cut if there is one."""
        if not cut:
            lost = [self._island[self._unit_bus[unit]] for unit in removed if self._is_source[unit]]
            if all(lost.count(island) < self._sources[island] for island in lost):
                return []
        elif len(cut) == 1 and not removed:
            (branch,) = cut
            bus = self._under_bridge[branch]
            if bus < 0:
                return []
            # The subtree goes if it is the smaller side and a source is left above it.
            island, size = self._island[bus], self._last[bus] - self._first[bus]
            if self._sources_below[bus] < self._sources[island] and (
                2 * size <= self._island_size[island]
            ):
                return self._order[self._first[bus] : self._last[bus]].tolist()
        return self._separated_by_search(cut, removed)

    def _separated_by_search(self, cut: set[int], removed: set[int]) -> list[int]:
        buses, branches = self._network.buses, self._network.branches
        ends = (np.delete(end, list(cut)) for end in (branches.from_bus, branches.to_bus))
        count, piece = connected_components(_graph(len(buses), *ends), directed=False)
        running = self._is_source.copy()
        running[list(removed)] = False
        # Between pieces of one size, the one with the reference bus survives.
        merit = np.bincount(piece, 1 + 0.5 * buses.is_reference, count)
        merit *= np.bincount(piece[self._network.generators.bus[running]], minlength=count) > 0
        separated = np.zeros(len(buses), bool)
        for island in {self._island[bus] for bus in self.struck(cut, removed)}:
            inside = buses.island == island
            best = piece[np.argmax(np.where(inside, merit[piece], -1))]
            separated |= inside & ((piece != best) | (merit[best] == 0))
        return np.flatnonzero(separated).tolist()
