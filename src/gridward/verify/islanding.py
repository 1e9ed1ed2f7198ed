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
few that remain get a search for connected components each.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, connected_components

from gridward.arrays import Bools, Ints, Ragged
from gridward.verify.index_lists import IndexPairs
from gridward.verify.layout import NetworkLayout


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
        self.island = self._components(layout.is_closed)  # by bus
        self._island_size = np.bincount(self.island)

        generator_island = self.island[generator_bus]
        is_producer = layout.is_running_unit & (layout.p_max > 0)
        producers = np.bincount(generator_island[is_producer], minlength=len(self._island_size))
        self._is_source = is_producer | (layout.is_on & (producers[generator_island] == 0))
        self._sources = np.bincount(generator_island[self._is_source], minlength=len(producers))

        self._tree = _SpanningTree(layout, self.island, self._branches_at)
        self._signature = self._tree.signatures()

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
        layout, tree = self._layout, self._tree
        top = tree.lower_end(bridges.item)
        island, size = self.island[top], tree.size[top]
        is_spur = (
            (2 * size <= self._island_size[island])
            & (tree.count_below(top, layout.generator_bus[self._is_source]) < self._sources[island])
            & (tree.count_below(top, layout.generator_bus[layout.other_end >= 0]) == 0)
        )
        return IndexPairs.of_slices(
            bridges.owner[is_spur], tree.preorder, tree.position[top[is_spur]], size[is_spur]
        )

    def _search(self, opened: Ints, tripped: Ints, keeps_separated: bool) -> tuple[Ints, Ints]:
        """The separated buses of one contingency, and the generators that it trips in the end."""
        layout = self._layout
        is_closed, is_tripped = layout.is_closed.copy(), np.zeros(len(layout.is_on), bool)
        is_closed[opened], is_tripped[tripped] = False, True
        piece = self._components(is_closed)
        was_split = np.bincount(self.island[np.unique(piece, return_index=True)[1]]) > 1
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
        layout = self._layout
        size, references = np.bincount(piece), np.bincount(piece, layout.is_reference)
        _, first_bus = np.unique(piece, return_index=True)
        fed = np.unique(piece[layout.generator_bus[self._is_source & ~is_tripped]])
        ranked = fed[np.lexsort((first_bus[fed], references[fed] == 0, -size[fed]))]
        _, best = np.unique(self.island[first_bus[ranked]], return_index=True)
        survives = np.zeros(len(size), bool)
        survives[ranked[best]] = True
        return survives[piece]

    def _components(self, is_closed: Bools) -> Ints:
        """For each bus, the number of the piece that these branches join it to."""
        layout = self._layout
        ends = IndexPairs(layout.from_bus, layout.to_bus).take(is_closed)
        _, piece = connected_components(_graph(ends.as_lists(len(layout.area))), directed=False)
        return np.asarray(piece, np.int64)


class _SpanningTree:
    """A breadth-first tree of each island, from its reference bus or else its first bus.

    The subtree of a bus is the `size[bus]` entries of `preorder` from `position[bus]` on.
    """

    def __init__(self, layout: NetworkLayout, island: Ints, branches_at: Ragged) -> None:
        self._layout = layout
        buses = top = len(island)  # `top` is an extra node, the parent of every island's root
        by_rank = (~layout.is_reference).argsort(kind="stable")
        roots = by_rank[np.unique(island[by_rank], return_index=True)[1]]
        neighbours = (layout.from_bus + layout.to_bus)[branches_at.items] - branches_at.owners
        links = Ragged(
            np.append(branches_at.start, len(neighbours) + len(roots)),
            np.concatenate([neighbours, roots]),
        )
        order, self._parent = breadth_first_order(_graph(links), top)
        self._parent[top] = top

        # Sums along the tree by pointer jumping: step j links each bus to its 2ʲ-th ancestor.
        size, ancestors = np.ones(buses + 1), [self._parent]
        while ancestors[-1].min() < top:
            size += np.bincount(ancestors[-1], size)
            ancestors.append(ancestors[-1][ancestors[-1]])
        self.size: Ints = size[:buses].astype(np.int64)

        # In preorder, a bus follows its parent and the subtrees of its earlier siblings.
        # Siblings are next to each other in the breadth-first order.
        order = order[1:]
        parent, before = self._parent[order], self.size[order].cumsum() - self.size[order]
        before_first_child = np.full(buses + 1, before[-1])
        np.minimum.at(before_first_child, parent, before)
        offset = np.zeros(buses + 1, np.int64)
        offset[order] = 1 + before - before_first_child[parent]
        for ancestor in ancestors[:-1]:
            offset += offset[ancestor]
        self.position: Ints = offset[:buses] - 1
        self.preorder: Ints = np.empty(buses, np.int64)
        self.preorder[self.position] = np.arange(buses)

    def lower_end(self, branches: Ints) -> Ints:
        """The end of each of these branches of the tree that is further from the root."""
        from_bus, to_bus = self._layout.from_bus[branches], self._layout.to_bus[branches]
        return np.where(self._parent[from_bus] == to_bus, from_bus, to_bus)

    def count_below(self, tops: Ints, buses: Ints) -> Ints:
        """How many entries of `buses` lie in the subtree of each of `tops`."""
        positions, first = np.sort(self.position[buses]), self.position[tops]
        return positions.searchsorted(first + self.size[tops]) - positions.searchsorted(first)

    def signatures(self) -> NDArray[np.uint64]:
        """The signature of each closed branch; see the module's description."""
        layout, parent = self._layout, self._parent
        from_bus, to_bus = layout.from_bus, layout.to_bus
        joins_parent = (parent[from_bus] == to_bus) | (parent[to_bus] == from_bus)
        candidates = (joins_parent & layout.is_closed).nonzero()[0]
        # Of parallel circuits to a bus's parent, only one belongs to the tree.
        child, first = np.unique(self.lower_end(candidates), return_index=True)
        in_tree = candidates[first]

        signature = np.random.PCG64(0).random_raw(len(from_bus))
        signature[in_tree] = signature[~layout.is_closed] = 0
        # A branch with both ends in a subtree cancels, which leaves those that cross its border.
        at_position = np.zeros(len(self.position) + 1, np.uint64)
        np.bitwise_xor.at(at_position, self.position[from_bus] + 1, signature)
        np.bitwise_xor.at(at_position, self.position[to_bus] + 1, signature)
        running, begin = np.bitwise_xor.accumulate(at_position), self.position[child]
        signature[in_tree] = running[begin + self.size[child]] ^ running[begin]
        return signature


def _graph(neighbours: Ragged) -> csr_array:
    items, start = neighbours.items.astype(np.int32), neighbours.start.astype(np.int32)
    return csr_array((np.ones(len(items)), items, start), shape=(len(neighbours),) * 2)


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
