"""A breadth-first spanning tree of each connected piece of a grid, for `islanding`."""

import numpy as np
from numpy.typing import NDArray

from gridward.arrays import Bools, Ints, Ragged
from gridward.jit import kernel
from gridward.verify.layout import NetworkLayout


class SpanningForest:
    """Each tree grows from the reference bus of its piece, or else from its first bus.

    Pieces are numbered in that order too. In preorder, the subtree of a bus is the `size[bus]`
    buses from `position[bus]` on. `islanding` describes the branches' signatures.
    """

    def __init__(self, layout: NetworkLayout, branches_at: Ragged, is_closed: Bools) -> None:
        self._layout = layout
        buses = len(layout.area)
        self.piece, self._branch_up = np.full(buses, -1, np.int64), np.full(buses, -1, np.int64)
        self.size, self.position = np.ones(buses, np.int64), np.empty(buses, np.int64)
        self.signature: NDArray[np.uint64] = np.random.PCG64(0).random_raw(len(is_closed))
        _grow(
            start=branches_at.start,
            branches_at=branches_at.items,
            sum_of_ends=np.add(layout.from_bus, layout.to_bus, dtype=np.int64),
            is_closed=is_closed,
            roots=(~layout.is_reference).argsort(kind="stable"),
            order=np.empty(buses, np.int64),
            crossing=np.zeros(buses, np.uint64),
            piece=self.piece,
            branch_up=self._branch_up,
            size=self.size,
            position=self.position,
            signature=self.signature,
        )

    @property
    def roots(self) -> Ints:
        return (self._branch_up < 0).nonzero()[0]

    def lower_end(self, branches: Ints) -> Ints:
        """The end of each of these branches of the forest that is further from the root."""
        from_bus, to_bus = self._layout.from_bus[branches], self._layout.to_bus[branches]
        return np.where(self._branch_up[from_bus] == branches, from_bus, to_bus)

    def count_below(self, tops: Ints, buses: Ints) -> Ints:
        """How many entries of `buses` lie in the subtree of each of `tops`."""
        positions, first = np.sort(self.position[buses]), self.position[tops]
        return positions.searchsorted(first + self.size[tops]) - positions.searchsorted(first)


@kernel
def _grow(
    start: Ints,
    branches_at: Ints,
    sum_of_ends: Ints,
    is_closed: Bools,
    roots: Ints,
    order: Ints,
    crossing: NDArray[np.uint64],
    piece: Ints,
    branch_up: Ints,
    size: Ints,
    position: Ints,
    signature: NDArray[np.uint64],
) -> None:
    """Fill the arrays from `order` on. `roots` has every bus, in the order of preference.

    `signature` comes with random values, and those of the forest's own branches are replaced.
    """
    done = found = pieces = 0
    for i in range(len(roots)):
        root = roots[i]
        if piece[root] >= 0:
            continue
        piece[root], position[root], order[found] = pieces, found, root
        found, pieces = found + 1, pieces + 1
        while done < found:
            bus = order[done]
            done += 1
            for j in range(start[bus], start[bus + 1]):
                branch = branches_at[j]
                far = sum_of_ends[branch] - bus
                if not is_closed[branch] or branch == branch_up[bus]:
                    continue
                if piece[far] < 0:
                    piece[far], branch_up[far], order[found] = piece[bus], branch, far
                    found += 1
                else:
                    crossing[bus] ^= signature[branch]

    # From the leaves up. A branch with both ends in a subtree cancels in `crossing`, which leaves
    # those that cross its border. `position` is counted from the parent for now.
    for i in range(found - 1, -1, -1):
        bus = order[i]
        if branch_up[bus] >= 0:
            parent = sum_of_ends[branch_up[bus]] - bus
            signature[branch_up[bus]] = crossing[bus]
            crossing[parent] ^= crossing[bus]
            position[bus] = size[parent]
            size[parent] += size[bus]
    for i in range(found):
        bus = order[i]
        if branch_up[bus] >= 0:
            position[bus] += position[sum_of_ends[branch_up[bus]] - bus]
