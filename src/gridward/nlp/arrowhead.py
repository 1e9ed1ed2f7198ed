"""The arrowhead KKT system: blocks that meet only in a border (§4.2 of Kardoš et al.).

    ⎡ A₀        B₀ᵀ ⎤        S = C − Σ Bᵢ·Aᵢ⁻¹·Bᵢᵀ                  (68)
    ⎢     ⋱     ⋮   ⎥        S·u = b − Σ Bᵢ·Aᵢ⁻¹·bᵢ                 (69)
    ⎢        Aₙ Bₙᵀ ⎥        Aᵢ·uᵢ = bᵢ − Bᵢᵀ·u                     (70)
    ⎣ B₀  …  Bₙ C   ⎦

S is the Schur complement, u the unknowns of the border, and uᵢ those of block i. By Haynsworth's
theorem the inertia is that of S plus those of all the Aᵢ. This is their Algorithm 1: each member
of a communicator keeps its own blocks, and the leader sums and factors S.
"""

from typing import NamedTuple

import numpy as np

from gridward.arrays import Floats, Ints
from gridward.linalg.block_ldl import SINGULAR
from gridward.linalg.dense import DenseLdl
from gridward.linalg.schur_sum import SchurSum
from gridward.nlp.block_factors import BlockFactors
from gridward.nlp.pattern import Inertia, KktPattern
from gridward.parallel.communicator import ALONE, Communicator


class Border(NamedTuple):
    """The unknowns that couple the blocks. The leader owns all; the others copy the first few."""

    unknowns: Ints
    quads: int  # its size in fours, rounded up


class ArrowheadKkt:
    """A `KktSystem` that factors each block on its own, and their dense Schur complement."""

    def __init__(
        self,
        pattern: KktPattern,
        factors: BlockFactors,
        border: Border,
        communicator: Communicator = ALONE,
    ) -> None:
        self.pattern, self.factors, self._communicator = pattern, factors, communicator
        self._border, self._size = border.unknowns, 4 * border.quads
        # The variables come first. Their part of S is usually positive definite.
        variables = int(np.count_nonzero(self._border < pattern.variables))
        self._sum, self._dense = SchurSum(border.quads), DenseLdl(min(variables, self._size - 1))

    def factor(self, entries: Floats, diagonal: Floats) -> Inertia:
        total = self._sum
        total.clear()
        negatives = self.factors.factor(
            entries, diagonal, lambda _, ldl, factors: total.add(ldl.border_pattern, factors)
        )
        total.flush()
        with np.errstate(all="ignore"):  # the dense factorisation reports what is not finite
            self._communicator.add_to_leader(total.matrix)
        if self._communicator.member == 0 and negatives != SINGULAR:
            on_diagonal, used = total.matrix.reshape(-1)[:: self._size + 1], len(self._border)
            on_diagonal[:used] += diagonal[self._border]
            on_diagonal[used:] = 1.0
            last = self._dense.factor(total.matrix)
            negatives = SINGULAR if last == SINGULAR else negatives + last
        return self.pattern.inertia_of(negatives, self._communicator)

    def solve(self, rhs: Floats, out: Floats) -> None:
        communicator, factors, used = self._communicator, self.factors, len(self._border)
        total = np.zeros(self._size)
        if communicator.member == 0:
            total[:used] = rhs[self._border]
        for i in range(len(factors)):
            factors.forward(i, rhs, total)
        communicator.add_up(total)
        shared = communicator.from_leader(None if communicator.member else self._dense.solve(total))
        # The blocks that came last are still in the cache.
        for i in reversed(range(len(factors))):
            factors.backward(i, shared, out)
        out[self._border] = shared[:used]
