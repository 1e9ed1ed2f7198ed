"""The reactive power of switched shunts."""

import numpy as np

from gridward.arrays import Floats, Ints


class SwitchedShunts:
    """A `Term` that takes b·vm² off each of some reactive balance rows."""

    def __init__(self, b: Ints, vm: Ints, q_row: Ints) -> None:
        self._b, self._vm, self._row = b, vm, q_row
        self.jacobian = np.tile(q_row, 2), np.concatenate([b, vm])
        self.hessian = np.concatenate([b, vm]), np.tile(vm, 2)

    def values(self, x: Floats, rows: Floats) -> float:
        rows[self._row] -= x[self._b] * x[self._vm] ** 2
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
        b, vm, twice, count = x[self._b], x[self._vm], -2 * y[self._row], len(self._b)
        jacobian[:count], jacobian[count:] = -vm * vm, -2 * b * vm
        hessian[:count], hessian[count:] = twice * vm, twice * b
