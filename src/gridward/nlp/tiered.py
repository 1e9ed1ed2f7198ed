"""Many variables with tiered prices, tied by a few dense equations.

    minimise Σ fⱼ(xⱼ) + ½·ρⱼ·(xⱼ − startⱼ)²   subject to   A·(x − start) = 0

Each fⱼ is convex and piecewise linear. For given multipliers y the variables part, and each has a
closed form. So the dual is concave, smooth and piecewise quadratic in as many unknowns as there
are equations, and Newton's method with an exact line search maximises it.
"""

from typing import NamedTuple

import numpy as np

from gridward.arrays import Floats
from gridward.jit import kernel

_MOST_STEPS = 200
# Keeps Newton's matrix regular, as a share of what it would be with every variable free.
_DAMPING = 1e-9


class TieredVariables(NamedTuple):
    """fⱼ(x) is `above`ⱼ or `below`ⱼ, by the sign of x, times the tiers' price of |x|."""

    start: Floats
    stiffness: Floats  # ρ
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
    """x and y, from a guess of y. The Lagrangian adds yᵀ·A·x; `tol` is on the equations."""
    x, give = np.empty((2, len(variables.start)))
    damping = np.diag(_DAMPING * (matrix**2 @ (1 / variables.stiffness)))
    slope = y @ matrix
    _respond(variables, slope, x, give)
    for _ in range(_MOST_STEPS):
        residual = matrix @ (x - variables.start)
        if not np.abs(residual).max() > tol:
            break
        free = np.flatnonzero(give)
        part = matrix[:, free]
        step = np.linalg.solve((part * give[free]) @ part.T + damping, residual)
        y = y + _search(variables, slope, step @ matrix, x, give) * step
    return x, y


@kernel
def _respond(variables: TieredVariables, slope: Floats, x: Floats, give: Floats) -> None:
    """The best x where each variable costs `slope` more, and how fast it falls as that rises."""
    start, stiffness, above, below, lower, upper, widths, prices = variables
    for j in range(len(x)):
        softness = 1 / stiffness[j]
        wish = start[j] - slope[j] * softness
        drag = softness * (above[j] if wish > 0 else below[j])
        size, is_free = 0.0, False
        for tier in range(len(widths)):
            part = abs(wish) - drag * prices[tier] - size
            if part < 0:
                break
            size += min(part, widths[tier])
            if part < widths[tier]:
                is_free = True
                break
        value = size if wish > 0 else -size
        x[j] = min(max(value, lower[j]), upper[j])
        give[j] = softness if is_free and x[j] == value else 0.0


@kernel
def _search(
    variables: TieredVariables, slope: Floats, change: Floats, x: Floats, give: Floats
) -> float:
    """Move `slope` along `change` to where the dual stops rising. Returns how far."""
    low, high, length, first = 0.0, np.inf, 0.0, 0.0
    for attempt in range(60):
        rise = bend = 0.0
        for j in range(len(x)):
            rise += change[j] * (x[j] - variables.start[j])
            bend += change[j] * change[j] * give[j]
        first = first if attempt else rise
        if attempt and abs(rise) <= 0.01 * first:
            break
        low, high = (length, high) if rise > 0 else (low, length)
        aim = length + rise / bend if attempt else 1.0
        if not low < aim < high:
            # A step along a flat direction can be too long by many orders of magnitude.
            aim = 4 * low if high == np.inf else np.sqrt(low * high) if low else high / 16
        for j in range(len(x)):
            slope[j] += (aim - length) * change[j]
        length = aim
        _respond(variables, slope, x, give)
    return length
