"""A separable problem with piecewise-linear penalties, tied by a few dense equations.

    minimise Σ fⱼ(xⱼ) + ½·ρⱼ·(xⱼ − startⱼ)²   subject to   A·(x − start) = 0

Each fⱼ is convex and piecewise linear, with a price for each *tier* of |xⱼ|, and ρⱼ is a proximal
weight. For given multipliers y the problem separates, and each xⱼ has a closed form. So the dual
is concave, smooth and piecewise quadratic in as many unknowns as there are equations, and Newton's
method with an exact line search maximises it.
"""

from typing import NamedTuple

import numpy as np

from gridward.arrays import Floats
from gridward.jit import kernel

_MOST_STEPS = 200
# Added to the diagonal of Newton's matrix to keep it nonsingular, as a share of the diagonal that
# it would have with every variable free.
_DAMPING = 1e-9


class TieredVariables(NamedTuple):
    """The variables' data. fⱼ(x) is the tiers' price of |x|, times `above`ⱼ or `below`ⱼ by sign."""

    start: Floats
    proximal_weight: Floats  # ρ
    above: Floats
    below: Floats
    lower: Floats
    upper: Floats
    widths: Floats  # of the tiers
    prices: Floats

    def cost(self, x: Floats) -> Floats:
        edges = np.append(0.0, np.cumsum(self.widths[:-1]))
        tiers = zip(edges, self.widths, self.prices, strict=True)
        full = sum(price * (np.abs(x) - edge).clip(0.0, width) for edge, width, price in tiers)
        return np.where(x > 0, self.above, self.below) * full


def minimise(
    variables: TieredVariables, matrix: Floats, y: Floats, tol: float
) -> tuple[Floats, Floats]:
    """Solve for x and y, from a guess of y. The Lagrangian adds yᵀ·A·x; `tol` is on the rows."""
    x, sensitivity = np.empty((2, len(variables.start)))
    damping = np.diag(_DAMPING * (matrix**2 @ (1 / variables.proximal_weight)))
    slope = y @ matrix
    _minimise_separately(variables, slope, x, sensitivity)
    for _ in range(_MOST_STEPS):
        residual = matrix @ (x - variables.start)
        if not np.abs(residual).max() > tol:
            break
        free = np.flatnonzero(sensitivity)
        part = matrix[:, free]
        step = np.linalg.solve((part * sensitivity[free]) @ part.T + damping, residual)
        y = y + _line_search(variables, slope, step @ matrix, x, sensitivity) * step
    return x, y


@kernel
def _minimise_separately(
    variables: TieredVariables, slope: Floats, x: Floats, sensitivity: Floats
) -> None:
    """Write the best x when each variable costs `slope` more, and its −dx/dslope."""
    start, proximal_weight, above, below, lower, upper, widths, prices = variables
    for j in range(len(x)):
        inverse_weight = 1 / proximal_weight[j]
        unpriced = start[j] - slope[j] * inverse_weight
        shrinkage = inverse_weight * (above[j] if unpriced > 0 else below[j])
        size, is_free = 0.0, False
        for tier in range(len(widths)):
            part = abs(unpriced) - shrinkage * prices[tier] - size
            if part < 0:
                break
            size += min(part, widths[tier])
            if part < widths[tier]:
                is_free = True
                break
        value = size if unpriced > 0 else -size
        x[j] = min(max(value, lower[j]), upper[j])
        sensitivity[j] = inverse_weight if is_free and x[j] == value else 0.0


@kernel
def _line_search(
    variables: TieredVariables, slope: Floats, change: Floats, x: Floats, sensitivity: Floats
) -> float:
    """Move `slope` along `change` to where the dual stops rising. Returns how far."""
    low, high, length, first = 0.0, np.inf, 0.0, 0.0
    for attempt in range(60):
        derivative = curvature = 0.0
        for j in range(len(x)):
            derivative += change[j] * (x[j] - variables.start[j])
            curvature += change[j] * change[j] * sensitivity[j]
        first = first if attempt else derivative
        if attempt and abs(derivative) <= 0.01 * first:
            break
        low, high = (length, high) if derivative > 0 else (low, length)
        trial = length + derivative / curvature if attempt else 1.0
        if not low < trial < high:
            # A step along a flat direction can be too long by many orders of magnitude.
            trial = 4 * low if high == np.inf else np.sqrt(low * high) if low else high / 16
        for j in range(len(x)):
            slope[j] += (trial - length) * change[j]
        length = trial
        _minimise_separately(variables, slope, x, sensitivity)
    return length
