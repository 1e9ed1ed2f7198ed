"""The array types that cross module boundaries, and a ragged array."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Complexes = NDArray[np.complex128]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Texts = NDArray[np.str_]
# Kernels index with unsigned integers, which spares Numba its test for negative indices.
Slots = NDArray[np.uint32]


@dataclass(frozen=True, eq=False)
class Ragged:
    """A list of index lists; list `i` is `items[start[i]:start[i + 1]]`."""

    start: Ints
    items: Ints

    @classmethod
    def of(cls, lists: Iterable[Sequence[int] | Ints]) -> Self:
        parts = [np.asarray(part, np.int64) for part in lists]
        start = np.cumsum([0, *map(len, parts)], dtype=np.int64)
        return cls(start, np.concatenate([np.empty(0, np.int64), *parts]))

    def __len__(self) -> int:
        return len(self.start) - 1

    def __getitem__(self, i: int) -> Ints:
        return self.items[self.start[i] : self.start[i + 1]]

    def item_positions(self, lists: Ints) -> Ints:
        """The positions in `items` of these lists, one after the other."""
        sizes = self.sizes[lists]
        ends = np.cumsum(sizes)
        return np.repeat(self.start[lists] - (ends - sizes), sizes) + np.arange(sizes.sum())

    def take(self, lists: Ints) -> Self:
        """These lists, in this order."""
        start = np.concatenate([[0], np.cumsum(self.sizes[lists])]).astype(np.int64)
        return type(self)(start, self.items[self.item_positions(lists)])

    @property
    def sizes(self) -> Ints:
        return np.diff(self.start)

    @property
    def owners(self) -> Ints:
        """For each item, the list that holds it."""
        return np.repeat(np.arange(len(self)), self.sizes)
