"""The arrowhead KKT system: blocks that meet only in a border (§4.2 of Kardoš et al.).

    ⎡ A₀        B₀ᵀ ⎤        S = C − Σ Bᵢ·Aᵢ⁻¹·Bᵢᵀ                  (68)
    ⎢     ⋱     ⋮   ⎥        S·u = b − Σ Bᵢ·Aᵢ⁻¹·bᵢ                 (69)
    ⎢        Aₙ Bₙᵀ ⎥        Aᵢ·uᵢ = bᵢ − Bᵢᵀ·u                     (70)
    ⎣ B₀  …  Bₙ C   ⎦

By Haynsworth's theorem the inertia is that of S plus those of all the Aᵢ. This is their
Algorithm 1: each member of a crew keeps its own blocks, and the leader sums and factors S.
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
    """The leader owns all the unknowns of the border. The others have copies of the first few."""

    unknowns: Ints
    quads: int  # its size in fours, rounded up


class ArrowheadKkt:
    def __init__(
        self, pattern: KktPattern, factors: BlockFactors, border: Border, crew: Communicator = ALONE
    ) -> None:
        self.pattern, self.factors, self._crew = pattern, factors, crew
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
            self._crew.add_to_leader(total.matrix)
        if self._crew.member == 0 and negatives != SINGULAR:
            on_diagonal, used = total.matrix.reshape(-1)[:: self._size + 1], len(self._border)
            on_diagonal[:used] += diagonal[self._border]
            on_diagonal[used:] = 1.0
            last = self._dense.factor(total.matrix)
            negatives = SINGULAR if last == SINGULAR else negatives + last
        return self.pattern.judge(negatives, self._crew)

    def solve(self, rhs: Floats, out: Floats) -> None:
        crew, factors, used = self._crew, self.factors, len(self._border)
        total = np.zeros(self._size)
        if crew.member == 0:
            total[:used] = rhs[self._border]
        for i in range(len(factors)):
            factors.forward(i, rhs, total)
        crew.add_up(total)
        shared = crew.from_leader(None if crew.member else self._dense.solve(total))
        # The blocks that came last are still in the cache.
        for i in reversed(range(len(factors))):
            factors.backward(i, shared, out)
        out[self._border] = shared[:used]
