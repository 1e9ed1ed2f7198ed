"""The gradient of a Lagrangian whose multipliers are known only to lie in intervals.

`prices` builds one for each sort of variable, and asks whether every interval holds zero.
"""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from gridward.arrays import Bools, Floats, Ints


class IntervalGradient:
    """∂L/∂x for one sort of variable. Each lies between `value − below` and `value + above`."""

    def __init__(self, count: int) -> None:
        self.value, self.below, self.above = np.zeros((3, count))
        self.allowed = np.zeros(count)  # by how much the interval may miss zero
        # Σ|∂balance/∂x|, by which ∂L/∂x is divided to give a price. 0 where there is no variable.
        self.reach = np.zeros(count)

    def add(self, at: Ints, term: Floats) -> None:
        """Add terms that are known exactly."""
        np.add.at(self.value, at, term)

    def widen(
        self, at: Ints, slope: Floats | float, low: Floats | float, high: Floats | float
    ) -> None:
        """Add the terms slope·m, where all that is known of m is −low ≤ m ≤ high."""
        size, rises = np.abs(slope), np.greater(slope, 0)
        np.add.at(self.above, at, np.where(size > 0, size * np.where(rises, high, low), 0.0))
        np.add.at(self.below, at, np.where(size > 0, size * np.where(rises, low, high), 0.0))

    def release(self, is_free: Bools) -> None:
        """Let these variables have any gradient."""
        self.below[is_free] = self.above[is_free] = np.inf

    def count_wider_than(self, price: float) -> int:
        """How many intervals reach further than this price, on both sides."""
        is_wide = np.minimum(self.below, self.above) > price * self.reach
        return int((is_wide & (self.reach > 0)).sum())

    def worst_miss(self) -> list[tuple[int, float, float]]:
        """The variable that misses zero most, by what price, and that over what is allowed.

        The list is empty if every interval holds zero.
        """
        miss = (np.abs(self.value) - np.where(self.value > 0, self.below, self.above)).clip(0)
        ratio = np.where(self.reach > 0, np.nan_to_num(miss / self.allowed, nan=np.inf), 0.0)
        if not ratio.any():
            return []
        i = int(ratio.argmax())
        return [(i, float(miss[i] / self.reach[i]), float(ratio[i]))]


# Some variables of one sort, and the derivatives of a constraint by them.
GradientTerm = tuple[IntervalGradient, Ints, Floats]


def add_terms(terms: Sequence[GradientTerm], multiplier: float, low: float, high: float) -> None:
    """Add a constraint whose multiplier lies between `multiplier − low` and `multiplier + high`."""
    for gradient, at, slope in terms:
        gradient.add(at, slope * multiplier)
        gradient.widen(at, slope, low, high)


def add_equations(equations: Sequence[Sequence[GradientTerm]]) -> None:
    """Add equations whose multipliers are not given, with those that fit the gradients best.

    Equations that share a variable, as a DC line's losses and its power factors do, are fitted
    together.
    """
    rows: dict[tuple[IntervalGradient, int], int] = {}
    entries = [
        (rows.setdefault((gradient, j), len(rows)), k, each)
        for k, terms in enumerate(equations)
        for gradient, at, slope in terms
        for j, each in zip(at.tolist(), slope.tolist(), strict=True)
    ]
    if not entries:
        return
    row, column, slope = map(np.array, zip(*entries, strict=True))
    matrix = coo_array((slope, (row, column)), (len(rows), len(equations))).tocsc()
    value = np.array([gradient.value[j] for gradient, j in rows])
    width = np.array(
        [
            max(each.below[j], each.above[j]) + each.allowed[j] if each.reach[j] else np.inf
            for each, j in rows
        ]
    )
    count, group = connected_components(abs(matrix).T @ abs(matrix), directed=False)
    for members in np.split(group.argsort(), np.bincount(group, minlength=count).cumsum()[:-1]):
        part = matrix[:, members]
        used = np.unique(part.indices)
        used = used[np.isfinite(width[used])]
        # Weighted least squares. In the scaled system, each residual is uncertain by one.
        scaled = part[used].toarray() / width[used, None]
        inverse = np.linalg.pinv(scaled, 1e-10)
        multipliers = -inverse @ (value[used] / width[used])
        is_determined = np.abs(np.diag(inverse @ scaled) - 1) < 1e-6
        errors = np.where(is_determined, np.abs(inverse).sum(axis=1), np.inf)
        for k, multiplier, error in zip(members, multipliers, errors, strict=True):
            add_terms(equations[k], multiplier, error, error)
