"""Operations on many lists of indices at once, with no loop in Python."""

from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple, Self

import numpy as np

from gridward.arrays import Bools, Ints, Ragged


class IndexPairs(NamedTuple):
    """Lists of indices as pairs, in any order: list `owner[i]` holds `item[i]`."""

    owner: Ints
    item: Ints

    @classmethod
    def of(cls, lists: Sequence[Sequence[int]]) -> Self:
        if not any(lists):
            return cls(np.empty(0, np.int64), np.empty(0, np.int64))
        sizes = np.fromiter(map(len, lists), np.int64, len(lists))
        items = np.fromiter(chain.from_iterable(lists), np.int64)
        return cls(np.arange(len(lists)).repeat(sizes), items)

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        owners, items = zip(*parts, strict=True)
        return cls(np.concatenate(owners), np.concatenate(items))

    @classmethod
    def of_slices(cls, owner: Ints, values: Ints, start: Ints, size: Ints) -> Self:
        """`owner[i]` holds the `size[i]` entries of `values` from `start[i]` on."""
        at = (start + size - size.cumsum()).repeat(size)
        return cls(owner.repeat(size), values[at + np.arange(len(at))])

    def take(self, which: Bools) -> Self:
        return type(self)(self.owner[which], self.item[which])

    def mapped(self, table: Ints) -> Self:
        """Each item replaced by its entry in `table`, such as a generator by its bus."""
        return type(self)(self.owner, table[self.item])

    def expanded(self, lists: Ragged) -> Self:
        """Each item replaced by all of `lists[item]`, such as a bus by its generators."""
        start = lists.start[self.item]
        return self.of_slices(self.owner, lists.items, start, lists.start[self.item + 1] - start)

    def as_lists(self, count: int) -> Ragged:
        """The lists of `count` owners. The items of each keep their order."""
        start = np.zeros(count + 1, np.int64)
        np.bincount(self.owner, minlength=count).cumsum(out=start[1:])
        return Ragged(start, self.item[self.owner.argsort(kind="stable")])
