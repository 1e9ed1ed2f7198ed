"""A term that adds weighted products of two variables to rows."""

import numpy as np

from gridward.arrays import Floats, Ints


class Products:
    """Adds weights[k]·x[a[k]]·x[b[k]] to row rows[k], for each k."""

    def __init__(self, rows: Ints, a: Ints, b: Ints, weights: Floats) -> None:
        self._rows, self._a, self._b, self._weights = rows, a, b, weights
        self._curvature = np.where(a == b, 2.0, 1.0) * weights
        self.jacobian = np.tile(rows, 2), np.concatenate([a, b])
        self.hessian = a, b

    def values(self, x: Floats, rows: Floats) -> float:
        np.add.at(rows, self._rows, self._weights * x[self._a] * x[self._b])
        return 0.0

    def derivatives(
        self,
        x: Floats,
        weight: float,
        y: Floats,
        gradient: Floats,
        jacobian: Floats,
        hessian: Floats,
    ) -> None:
        count = len(self._rows)
        jacobian[:count], jacobian[count:] = self._weights * x[self._b], self._weights * x[self._a]
        hessian[:] = self._curvature * y[self._rows]
