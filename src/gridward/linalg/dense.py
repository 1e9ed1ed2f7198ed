"""Dense symmetric matrices, in which `matrix[j, i]` holds the entry (i, j) for i ≥ j."""

import ctypes

import numpy as np
from numba.extending import get_cython_function_address
from scipy.linalg import blas, lapack

from gridward.arrays import Floats
from gridward.linalg.block_ldl import SINGULAR

# SciPy's wrapper would hold the GIL, and NumPy's product cannot add to a matrix.
_dsyrk = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 10)(
    get_cython_function_address("scipy.linalg.cython_blas", "dsyrk")
)
# SciPy has a wrapper for this one only from 1.15 on.
_dsytrs = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 9)(
    get_cython_function_address("scipy.linalg.cython_lapack", "dsytrs")
)


def add_outer_products(rows: Floats, factor: float, matrix: Floats) -> None:
    """Add factor·rowsᵀ·rows. Both arrays are contiguous."""
    if len(rows):
        size, count = (ctypes.byref(ctypes.c_int(length)) for length in rows.shape[::-1])
        weight, one = (ctypes.byref(ctypes.c_double(value)) for value in (factor, 1.0))
        source, target = rows.ctypes.data, matrix.ctypes.data
        _dsyrk(b"L", b"N", size, count, weight, source, size, one, target, size)


class DenseLdl:
    """Cholesky's factorisation of the leading unknowns, then Bunch and Kaufman's of the rest.

    The first is twice as fast. Where the leading block is not positive definite, the second takes
    the whole matrix.
    """

    def __init__(self, leading: int) -> None:
        self._leading = leading

    def factor(self, matrix: Floats) -> int:
        """Factor, and return the number of negative eigenvalues or `SINGULAR`.

        It may overwrite `matrix`.
        """
        rest, first, self._first = matrix.T, self._leading, 0
        if first:
            self._root, failed = lapack.dpotrf(rest[:first, :first], lower=True, clean=False)
            if not failed and np.isfinite(self._root.diagonal()).all():
                self._below = blas.dtrsm(1.0, self._root, rest[first:, :first].T, lower=True).T
                with np.errstate(all="ignore"):
                    rest, self._first = rest[first:, first:] - self._below @ self._below.T, first

        workspace = max(int(lapack.dsytrf_lwork(len(rest), lower=True)[0]), 1)
        self._factors, self._swaps, failed = lapack.dsytrf(
            rest, lower=True, lwork=workspace, overwrite_a=True
        )
        pivots, is_single = self._factors.diagonal(), self._swaps > 0
        if failed or not np.isfinite(pivots).all():
            return SINGULAR
        # A 2×2 pivot has one eigenvalue of each sign.
        return int(np.count_nonzero(pivots[is_single] < 0) + np.count_nonzero(~is_single) // 2)

    def solve(self, rhs: Floats) -> Floats:
        """Solve with the latest factors."""
        if not (first := self._first):
            return self._solve_rest(rhs)
        top = blas.dtrsv(self._root, rhs[:first], lower=True)
        rest = self._solve_rest(rhs[first:] - self._below @ top)
        top = blas.dtrsv(self._root, top - rest @ self._below, lower=True, trans=True)
        return np.concatenate([top, rest])

    def _solve_rest(self, rhs: Floats) -> Floats:
        solution = np.array(rhs, float)
        factors, swaps = np.asfortranarray(self._factors), np.asarray(self._swaps, np.intc)
        size, one, status = (ctypes.byref(ctypes.c_int(value)) for value in (len(rhs), 1, 0))
        _dsytrs(
            b"L",
            size,
            one,
            factors.ctypes.data,
            size,
            swaps.ctypes.data,
            solution.ctypes.data,
            size,
            status,
        )
        return solution
