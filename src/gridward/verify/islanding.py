"""Which buses each contingency separates from the grid, and which elements go with them.

The rule. A *source* is a running unit with Pmax > 0; in an island that has none, any generator
that is on. Of an island that a contingency splits, or whose last source it trips, the largest
piece with a source survives. A tie goes to the piece with the reference bus, and then to the one
with the first bus. The other pieces are *separated*. A DC line goes out with either of its ends.

The method differs from the solvers' depth-first search on purpose. It samples the cycle space:
take a spanning tree, give every other branch a random 64-bit *signature*, and give each branch of
the tree the XOR of the signatures of the cycles that those branches close through it. A cycle
crosses any cut an even number of times, so the signatures of a cut XOR to zero. Hence

- a bridge has the signature zero, and any other branch has it with probability 2⁻⁶⁴;
- branches whose signatures are linearly independent over GF(2) are sure to split nothing.

That settles nearly every contingency in time that is linear in the grid and in the answer. The
few that remain get a breadth-first search each.
"""

from typing import NamedTuple

import numpy as np

from gridward.arrays import Bools, Ints
from gridward.verify.index_lists import IndexPairs
from gridward.verify.layout import NetworkLayout
from gridward.verify.spanning_forest import SpanningForest


class LostElements(NamedTuple):
    """What each contingency takes away. An element may be listed more than once."""

    branches: IndexPairs
    generators: IndexPairs
    separated_buses: IndexPairs


class Islanding:
    """The islands of a base case, and what contingencies do to them."""

    def __init__(self, layout: NetworkLayout) -> None:
        self._layout = layout
        buses, generator_bus = len(layout.area), layout.generator_bus
        closed = layout.is_closed.nonzero()[0]
        self._branches_at = IndexPairs(
            np.concatenate([layout.from_bus[closed], layout.to_bus[closed]]),
            np.concatenate([closed, closed]),
        ).as_lists(buses)
        self._generators_at = IndexPairs(generator_bus, np.arange(len(generator_bus))).as_lists(
            buses
        )
        self._forest = SpanningForest(layout, self._branches_at, layout.is_closed)
        self._signature = self._forest.signature
        self.island = self._forest.piece  # by bus
        self._island_size = np.bincount(self.island)

        generator_island = self.island[generator_bus]
        is_producer = layout.is_running_unit & (layout.p_max > 0)
        producers = np.bincount(generator_island[is_producer], minlength=len(self._island_size))
        self._is_source = is_producer | (layout.is_on & (producers[generator_island] == 0))
        self._sources = np.bincount(generator_island[self._is_source], minlength=len(producers))

    def lost_elements(
        self, opened: IndexPairs, tripped: IndexPairs, count: int, keeps_separated: bool
    ) -> LostElements:
        """The consequences of `count` contingencies, which open and trip these elements.

        With `keeps_separated`, the branches and generators of separated buses stay in service.
        """
        layout = self._layout
        opened = opened.take(layout.is_closed[opened.item])
        far_ends = tripped.mapped(layout.other_end)
        tripped = IndexPairs.join([tripped, far_ends.take(far_ends.item >= 0)])

        may_split = self._may_split(opened, count)
        is_lone_branch = np.bincount(opened.owner, minlength=count) == 1
        is_lone_branch[tripped.owner] = False
        spurs = self._spurs(opened.take((may_split & is_lone_branch)[opened.owner]))
        needs_search = may_split | self._may_lose_last_source(tripped, count)
        needs_search[spurs.owner] = False

        separated, generators = [spurs], [tripped]
        if needs_search.any():
            opened_by, tripped_by = opened.as_lists(count), tripped.as_lists(count)
            for k in needs_search.nonzero()[0].tolist():
                buses, units = self._search(opened_by[k], tripped_by[k], keeps_separated)
                separated.append(IndexPairs(np.full(len(buses), k), buses))
                generators.append(IndexPairs(np.full(len(units), k), units))
        lost_buses = IndexPairs.join(separated)
        if not keeps_separated:
            opened = IndexPairs.join([opened, lost_buses.expanded(self._branches_at)])
            generators.append(lost_buses.expanded(self._generators_at))
        return LostElements(opened, IndexPairs.join(generators), lost_buses)

    def _may_split(self, opened: IndexPairs, count: int) -> Bools:
        """False for each contingency whose branches are sure to leave every island in one piece."""
        may_split = np.zeros(count, bool)
        may_split[opened.owner[self._signature[opened.item] == 0]] = True
        with_several = (np.bincount(opened.owner, minlength=count) > 1).nonzero()[0]
        if len(with_several):
            opened_by = opened.as_lists(count)
            for k in with_several.tolist():
                may_split[k] = _are_dependent(self._signature[opened_by[k]].tolist())
        return may_split

    def _may_lose_last_source(self, tripped: IndexPairs, count: int) -> Bools:
        """True for each contingency that trips as many sources as one of their islands has."""
        sources = tripped.take(self._is_source[tripped.item]).mapped(self._layout.generator_bus)
        lost = np.bincount(sources.owner, minlength=count)[sources.owner]
        may_lose = np.zeros(count, bool)
        may_lose[sources.owner[lost >= self._sources[self.island[sources.item]]]] = True
        return may_lose

    def _spurs(self, bridges: IndexPairs) -> IndexPairs:
        """The buses beyond each bridge, for those bridges where just these buses are lost.

        That needs the root's side to be no smaller and to keep a source, and no DC line to end
        beyond the bridge. The root is the bus that would win a tie.
        """
        layout, tree = self._layout, self._forest
        top = tree.lower_end(bridges.item)
        island, size = self.island[top], tree.size[top]
        is_spur = (
            (2 * size <= self._island_size[island])
            & (tree.count_below(top, layout.generator_bus[self._is_source]) < self._sources[island])
            & (tree.count_below(top, layout.generator_bus[layout.other_end >= 0]) == 0)
        )
        return IndexPairs.of_slices(
            bridges.owner[is_spur],
            tree.position.argsort(),
            tree.position[top[is_spur]],
            size[is_spur],
        )

    def _search(self, opened: Ints, tripped: Ints, keeps_separated: bool) -> tuple[Ints, Ints]:
        """The separated buses of one contingency, and the generators that it trips in the end."""
        layout = self._layout
        is_closed, is_tripped = layout.is_closed.copy(), np.zeros(len(layout.is_on), bool)
        is_closed[opened], is_tripped[tripped] = False, True
        forest = SpanningForest(layout, self._branches_at, is_closed)
        piece, was_split = forest.piece, np.bincount(self.island[forest.roots]) > 1
        while True:
            is_affected = was_split.copy()
            is_affected[self.island[layout.generator_bus[is_tripped & self._is_source]]] = True
            is_separated = is_affected[self.island] & ~self._survivors(piece, is_tripped)
            is_stranded = is_separated[layout.generator_bus]
            dc_ends = (is_stranded & (layout.other_end >= 0)).nonzero()[0]
            far_ends = layout.other_end[dc_ends]
            if keeps_separated or (is_tripped | is_stranded)[far_ends].all():
                return is_separated.nonzero()[0], is_tripped.nonzero()[0]
            # A far end may have been the last source of its own island, so look again.
            is_tripped[dc_ends] = is_tripped[far_ends] = True

    def _survivors(self, piece: Ints, is_tripped: Bools) -> Bools:
        """Which buses lie in the best piece of their island, among the pieces with a source."""
        source_bus = self._layout.generator_bus[self._is_source & ~is_tripped]
        size, fed = np.bincount(piece), piece[source_bus]
        # Pieces are numbered in the order of their roots, so the lower number wins a tie.
        ranked = np.lexsort((fed, -size[fed]))
        _, best = np.unique(self.island[source_bus[ranked]], return_index=True)
        survives = np.zeros(len(size), bool)
        survives[fed[ranked[best]]] = True
        return survives[piece]


def _are_dependent(signatures: list[int]) -> bool:
    """Whether some of these XOR to zero, by Gaussian elimination over GF(2)."""
    basis: list[int] = []
    for signature in signatures:
        reduced = signature
        for vector in basis:
            reduced = min(reduced, reduced ^ vector)
        if reduced == 0:
            return True
        basis.append(reduced)
    return False
