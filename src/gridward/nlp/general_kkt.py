"""The KKT system of any sparse problem, on the pivoting LDLᵀ of the feral-solver library."""

import numpy as np

from gridward.arrays import Floats
from gridward.nlp.pattern import Inertia, KktPattern


class GeneralKkt:
    """A `KktSystem` that needs no structure. It is slower than the others, but pivots freely."""

    def __init__(self, pattern: KktPattern) -> None:
        import feral

        self.pattern, self._feral = pattern, feral
        size, diagonal = pattern.size, np.arange(pattern.size)
        high = np.concatenate([np.maximum(pattern.rows, pattern.columns), diagonal])
        low = np.concatenate([np.minimum(pattern.rows, pattern.columns), diagonal])
        keys, self._slots = np.unique(low * size + high, return_inverse=True)
        self._rows = keys % size
        self._start = np.searchsorted(keys, np.arange(size + 1) * size)
        self._solver = feral.Solver(parallel=False)

    def factor(self, entries: Floats, diagonal: Floats) -> Inertia:
        values = np.bincount(self._slots, np.concatenate([entries, diagonal]))
        if not np.isfinite(values).all():
            return Inertia.SINGULAR
        matrix = self._feral.CscMatrix(self.pattern.size, self._start, self._rows, values)
        try:
            status, inertia = self._solver.factor(matrix)
        except self._feral.FeralError:
            return Inertia.SINGULAR
        if status != self._feral.FactorStatus.SUCCESS or inertia.n_zero:
            return Inertia.SINGULAR
        return self.pattern.inertia_of(inertia.n_neg)

    def solve(self, rhs: Floats, out: Floats) -> None:
        out[:] = self._solver.solve(rhs)
