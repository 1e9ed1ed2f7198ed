"""An objective term: a polynomial in each of some variables."""

import numpy as np

from gridward.arrays import Floats, Ints, Slots
from gridward.jit import kernel
from gridward.nlp.model import NO_ENTRIES


class Polynomial:
    """The objective term Σᵢ Σₖ coefficients[i, k]·(xᵢ − originᵢ)ᵏ, as for generation costs."""

    jacobian = NO_ENTRIES

    def __init__(self, variables: Ints, coefficients: Floats, origin: Floats | None = None) -> None:
        """`coefficients` has a line for each variable: of the powers of x − `origin`, from 0."""
        self._origin = np.zeros(len(variables)) if origin is None else origin
        self.hessian = variables, variables
        self._variables = variables.astype(np.uint32)
        self._coefficients = np.ascontiguousarray(coefficients, float)
        self._slope, self._curvature = np.empty((2, len(variables)))

    def values(self, x: Floats, rows: Floats) -> float:
        return _horner(
            self._variables, self._origin, self._coefficients, x, self._slope, self._curvature
        )

    def derivatives(
        self,
        x: Floats,
        weight: float,
        y: Floats,
        gradient: Floats,
        jacobian: Floats,
        hessian: Floats,
    ) -> None:
        _scatter(self._variables, weight, self._slope, self._curvature, gradient, hessian)


@kernel
def _horner(
    variables: Slots,
    origin: Floats,
    coefficients: Floats,
    x: Floats,
    slope: Floats,
    curvature: Floats,
) -> float:
    total = 0.0
    for i in range(len(variables)):
        at, value, first, second = x[variables[i]] - origin[i], 0.0, 0.0, 0.0
        for k in range(coefficients.shape[1] - 1, -1, -1):
            second = second * at + 2.0 * first
            first = first * at + value
            value = value * at + coefficients[i, k]
        total += value
        slope[i], curvature[i] = first, second
    return total


@kernel
def _scatter(
    variables: Slots,
    weight: float,
    slope: Floats,
    curvature: Floats,
    gradient: Floats,
    hessian: Floats,
) -> None:
    for i in range(len(variables)):
        gradient[variables[i]] += weight * slope[i]
        hessian[i] = weight * curvature[i]
