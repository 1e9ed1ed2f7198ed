"""The arrowhead KKT system: blocks that meet only in a border (§4.2 of Kardoš et al.).

    ⎡ A₀        B₀ᵀ ⎤        S = C − Σ Bᵢ·Aᵢ⁻¹·Bᵢᵀ                  (68)
    ⎢     ⋱     ⋮   ⎥        S·u = b − Σ Bᵢ·Aᵢ⁻¹·bᵢ                 (69)
    ⎢        Aₙ Bₙᵀ ⎥        Aᵢ·uᵢ = bᵢ − Bᵢᵀ·u                     (70)
    ⎣ B₀  …  Bₙ C   ⎦

By Haynsworth's theorem the inertia is that of S plus those of all the Aᵢ.
"""

import hashlib
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from gridward.arrays import Floats, Ints, Slots
from gridward.linalg.block_ldl import SINGULAR, aligned_zeros
from gridward.linalg.condensed import EMPTY, BorderedLdl, Factors, Layout
from gridward.linalg.schur_sum import DenseLdl, SchurSum
from gridward.nlp.kkt import Inertia, KktPattern
from gridward.parallel.team import Team


class Block(NamedTuple):
    """One Aᵢ with its Bᵢ and its part of C, in a numbering of its own."""

    pattern: KktPattern
    layout: Layout  # may name unknowns of the border too; it does not eliminate those
    unknowns: Ints  # the number of each in the whole system
    hessian: slice  # of the whole system's entries
    jacobian: slice


class _Part(NamedTuple):
    ldl: BorderedLdl
    unknowns: Slots
    hessian: slice
    jacobian: slice
    work: Floats


class ArrowheadKkt:
    """Factors that would take more than `memory` bytes are computed anew for each solve.

    The arrays given to `factor` must then stay as they are until the last solve.
    """

    def __init__(
        self, pattern: KktPattern, blocks: Iterable[Block], border: Ints, team: Team, memory: float
    ) -> None:
        self.pattern, self._border, self._team = pattern, border, team
        quads = max(-(-len(border) // 4), 1)
        place = np.full(pattern.size, EMPTY)
        place[border] = np.arange(len(border))
        analysed: dict[bytes, BorderedLdl] = {}
        self._parts = [_part(block, place, quads, analysed) for block in blocks]
        self.patterns = len(analysed)

        lengths = np.array([part.ldl.lengths for part in self._parts])
        self.stored = int(np.searchsorted(np.cumsum(8 * lengths.sum(axis=1)), memory, "right"))
        # Spread the blocks that are stored over the team, since the others take much longer.
        self._shares = [range(member, len(lengths), team.size) for member in range(team.size)]
        self._factors = [_allocate(size) for size in lengths[: self.stored]]
        spare = [_allocate(lengths[self.stored :].max(axis=0, initial=0)) for _ in self._shares]
        self._factors += [spare[i % team.size] for i in range(self.stored, len(lengths))]

        self._sums = [SchurSum(quads) for _ in self._shares]
        self._border_rhs = np.empty((team.size, 4 * quads))
        self._dense = DenseLdl(4 * quads)
        self._entries = self._diagonal = np.empty(0)

    def factor(self, entries: Floats, diagonal: Floats) -> Inertia:
        self._entries, self._diagonal = entries, diagonal
        negatives = self._team.each(self._factor_share)
        if SINGULAR in negatives:
            return Inertia.SINGULAR
        schur = self._sums[0].matrix
        for other in self._sums[1:]:
            schur += other.matrix
        on_diagonal, size = schur.reshape(-1)[:: len(schur) + 1], len(self._border)
        on_diagonal[:size] += diagonal[self._border]
        on_diagonal[size:] = 1.0
        last = self._dense.factor(schur)
        return Inertia.SINGULAR if last == SINGULAR else self.pattern.judge(sum(negatives) + last)

    def solve(self, rhs: Floats, out: Floats) -> None:
        def forward(member: int) -> None:
            total = self._border_rhs[member]
            for i in self._shares[member]:
                part = self._parts[i]
                part.ldl.forward(self._factors_of(i), rhs, part.unknowns, part.work, total)

        def backward(member: int) -> None:
            # The blocks that came last are still in the cache.
            for i in reversed(self._shares[member]):
                part = self._parts[i]
                part.ldl.backward(self._factors_of(i), shared, part.unknowns, part.work, out)

        size = len(self._border)
        self._border_rhs.fill(0.0)
        self._border_rhs[0, :size] = rhs[self._border]
        self._team.each(forward)
        shared = self._dense.solve(self._border_rhs.sum(axis=0))
        self._team.each(backward)
        out[self._border] = shared[:size]

    def _factor_share(self, member: int) -> int:
        total, negatives = self._sums[member], 0
        total.clear()
        for i in self._shares[member]:
            found = self._factor_block(i)
            if found == SINGULAR:
                return SINGULAR
            negatives += found
            total.add(self._parts[i].ldl.border_pattern, self._factors[i])
        with np.errstate(all="ignore"):  # the dense factorisation reports what is not finite
            total.flush()
        return negatives

    def _factor_block(self, i: int) -> int:
        part = self._parts[i]
        entries = self._entries[part.hessian], self._entries[part.jacobian]
        return part.ldl.factor(entries, self._diagonal, part.unknowns, self._factors[i])

    def _factors_of(self, i: int) -> Factors:
        if i >= self.stored:
            self._factor_block(i)
        return self._factors[i]


def _allocate(lengths: Ints) -> Factors:
    return Factors(*(aligned_zeros(int(length)) for length in lengths))


def _part(block: Block, place: Ints, quads: int, analysed: dict[bytes, BorderedLdl]) -> _Part:
    pattern, layout, border = block.pattern, block.layout, place[block.unknowns]
    digest = hashlib.sha256()
    for array in (pattern.rows, pattern.columns, layout.condensed, layout.blocks, border):
        digest.update(np.int64(array.size).tobytes())
        digest.update(np.ascontiguousarray(array).data)
    if (key := digest.digest()) not in analysed:
        is_inner = np.append(border == EMPTY, False)  # the last is for `EMPTY` itself
        inner = Layout(
            layout.condensed[is_inner[layout.condensed]],
            np.where(is_inner[layout.blocks], layout.blocks, EMPTY),
        )
        analysed[key] = BorderedLdl(pattern.rows, pattern.columns, inner, border, quads)
    ldl, unknowns = analysed[key], block.unknowns[border == EMPTY].astype(np.uint32)
    return _Part(ldl, unknowns, block.hessian, block.jacobian, ldl.workspace())
