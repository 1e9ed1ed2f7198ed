"""Generation costs, polynomial or piecewise linear, as parts of a model."""

import numpy as np

from gridward.arrays import Floats, Ints
from gridward.grid.network import CostCurves
from gridward.nlp.model import Model
from gridward.nlp.polynomial import Polynomial


def add_costs(
    model: Model,
    name: str,
    curves: CostCurves,
    output: Ints,
    lower: Floats,
    upper: Floats,
    start: Floats,
) -> None:
    """Charge `curves` for the variables `output`, which lie between `lower` and `upper`.

    A piecewise-linear curve becomes the line of its first piece in range, plus segments that
    price what later pieces add to the slope: output ≤ first corner + Σ segments.
    """
    polynomial = curves.polynomial.copy()
    owner, left, right, slope, intercept = _pieces(curves)
    in_range = np.flatnonzero(
        (right > lower[owner]) & (left < upper[owner])
        | (right == lower[owner]) & (right == upper[owner])
    )
    owner = owner[in_range]
    left, right, slope, intercept = (a[in_range] for a in (left, right, slope, intercept))
    is_first = np.diff(owner, prepend=-1) != 0
    polynomial[owner[is_first], 0] += intercept[is_first]
    polynomial[owner[is_first], 1] += slope[is_first]
    model.add(Polynomial(output, polynomial))
    if is_first.all():
        return

    first = np.flatnonzero(is_first)[np.cumsum(is_first) - 1]
    later = np.flatnonzero(~is_first)
    cornered, row_of_piece = np.unique(first[later], return_inverse=True)
    units = owner[cornered]
    rows = model.rows((name, "pieces"), units, -np.inf, right[cornered])
    model.link(rows, output[units], 1.0)
    # The last piece is wider than the range needs, so that the variable's own bound binds alone.
    top, begin = upper[owner[later]], left[later]
    width = np.where(right[later] < top, right[later] - begin, 2 * (top - begin) + 0.01)
    price = np.maximum(slope - slope[first], 0.0)[later]
    filled = np.clip(start[owner[later]] - begin, 0.0, width)
    model.segments((name, "pieces"), in_range[later], rows[row_of_piece], 1.0, price, width, filled)


def marginal_costs(curves: CostCurves, output: Floats) -> Floats:
    """Each curve's slope at `output`."""
    powers = np.arange(1, curves.polynomial.shape[1])
    total = (curves.polynomial[:, 1:] * powers * output[:, None] ** (powers - 1)).sum(axis=1)
    owner, left, right, slope, _ = _pieces(curves)
    holds = (left < output[owner]) & (output[owner] <= right)
    total[owner[holds]] += slope[holds]
    return total


def _pieces(curves: CostCurves) -> tuple[Ints, Floats, Floats, Floats, Floats]:
    """The straight pieces: generator, left and right end, slope and cost at zero output."""
    owner = np.repeat(np.arange(len(curves.polynomial)), np.diff(curves.start))
    at = np.flatnonzero(owner[:-1] == owner[1:])
    owner, x, y = owner[at], curves.output, curves.cost
    slope = (y[at + 1] - y[at]) / (x[at + 1] - x[at])
    left = np.where(at == curves.start[owner], -np.inf, x[at])
    right = np.where(at + 2 == curves.start[owner + 1], np.inf, x[at + 1])
    return owner, left, right, slope, y[at] - slope * x[at]
