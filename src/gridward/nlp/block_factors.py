"""The bordered factors of many blocks of one KKT system: stored, or computed anew for each use."""

import hashlib
import platform
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from gridward.arrays import Floats, Ints, Slots
from gridward.cores import usable_memory
from gridward.linalg.block_ldl import SINGULAR, aligned_zeros
from gridward.linalg.condensed import EMPTY, BorderedLdl, Layout, LdlFactors
from gridward.nlp.pattern import KktPattern
from gridward.parallel.communicator import Communicator

# The factors may take this share of the memory that is free once the models are built.
_MEMORY_SHARE = 0.4


class KktBlock(NamedTuple):
    """One diagonal block of a KKT system: its symbolic factorisation, and where its data lie."""

    ldl: BorderedLdl
    unknowns: Slots  # those that it eliminates, by their numbers in the whole system
    hessian: slice  # of the whole system's entries
    jacobian: slice


class SymbolicAnalyses:
    """A cache of symbolic factorisations, so that blocks with the same pattern share one."""

    def __init__(self) -> None:
        self._known: dict[bytes, BorderedLdl] = {}

    def of(self, pattern: KktPattern, layout: Layout, border: Ints, quads: int) -> BorderedLdl:
        """As for `BorderedLdl`, but `layout` may name unknowns of the border too."""
        digest = hashlib.sha256(np.int64(quads).tobytes())
        for array in (pattern.rows, pattern.columns, layout.condensed, layout.blocks, border):
            digest.update(np.int64(array.size).tobytes())
            digest.update(np.ascontiguousarray(array).data)
        if (key := digest.digest()) not in self._known:
            is_inner = np.append(border == EMPTY, False)  # the last is for `EMPTY` itself
            inner = Layout(
                layout.condensed[is_inner[layout.condensed]],
                np.where(is_inner[layout.blocks], layout.blocks, EMPTY),
            )
            self._known[key] = BorderedLdl(pattern.rows, pattern.columns, inner, border, quads)
        return self._known[key]


class BlockFactors:
    """The numerical factors of all blocks, as far as `memory` bytes hold them.

    Those beyond are computed anew for each half of a solve. The arrays given to `factor` must then
    stay as they are until the last solve.
    """

    def __init__(self, blocks: Iterable[KktBlock], memory: float) -> None:
        self.blocks = list(blocks)
        lengths = np.array([block.ldl.lengths for block in self.blocks], np.int64).reshape(-1, 2)
        self.stored = int(np.searchsorted(np.cumsum(8 * lengths.sum(axis=1)), memory, "right"))
        spare = lengths[self.stored :].max(axis=0, initial=0)
        self._factors = _allocate(np.vstack([lengths[: self.stored], spare]))
        self._factors += self._factors[-1:] * (len(self) - self.stored - 1)
        self._work = [block.ldl.workspace() for block in self.blocks]
        self._entries = self._diagonal = np.empty(0)

    def __len__(self) -> int:
        return len(self.blocks)

    def factor(
        self, entries: Floats, diagonal: Floats, add: Callable[[int, BorderedLdl, LdlFactors], None]
    ) -> int:
        """The negative eigenvalues of all the blocks, or `SINGULAR`. `add` sees each in turn."""
        self._entries, self._diagonal, negatives = entries, diagonal, 0
        for i, block in enumerate(self.blocks):
            if (found := self._factor(i)) == SINGULAR:
                return SINGULAR
            negatives += found
            add(i, block.ldl, self._factors[i])
        return negatives

    def forward(self, i: int, rhs: Floats, border: Floats) -> None:
        """Add block i's −B·A⁻¹·rhs to `border`."""
        ldl, unknowns, _, _ = self.blocks[i]
        ldl.forward(self._factors_of(i), rhs, unknowns, self._work[i], border)

    def backward(self, i: int, border: Floats, out: Floats) -> None:
        """Write block i's A⁻¹·(rhs − Bᵀ·border), for the `rhs` of its latest `forward`."""
        ldl, unknowns, _, _ = self.blocks[i]
        ldl.backward(self._factors_of(i), border, unknowns, self._work[i], out)

    def _factor(self, i: int) -> int:
        ldl, unknowns, hessian, jacobian = self.blocks[i]
        entries = self._entries[hessian], self._entries[jacobian]
        return ldl.factor(entries, self._diagonal, unknowns, self._factors[i])

    def _factors_of(self, i: int) -> LdlFactors:
        if i >= self.stored:
            self._factor(i)
        return self._factors[i]


def memory_for_factors(communicator: Communicator, still_needed: float = 0.0) -> float:
    """The bytes that each member may use for factors. Those on one machine share its memory.

    `still_needed` is what the member has yet to allocate besides, where that is known to be much.
    """
    machines = communicator.exchange(platform.node())
    free = usable_memory() / machines.count(machines[communicator.member])
    return max(min(_MEMORY_SHARE * free, 0.9 * free - still_needed), 0.0)


def _allocate(lengths: Ints) -> list[LdlFactors]:
    """Parts of one array, each on a cache line. NumPy asks for huge pages only for large arrays."""
    padded = -(-lengths.ravel() // 8) * 8
    whole = aligned_zeros(int(padded.sum()))
    parts = np.split(whole, np.cumsum(padded)[:-1])
    return [LdlFactors(*pair) for pair in zip(parts[::2], parts[1::2], strict=True)]
