"""The cost of a dispatch: for each generator, a polynomial plus a piecewise-linear curve."""

import math

import numpy as np

from gridward.arrays import Bools, Floats
from gridward.grid.network import CostCurves, Generators


def dispatch_cost(
    generators: Generators, p: Floats, q: Floats, is_on: Bools | None = None
) -> float:
    """The total of `unit_costs`, in $/h; NaN where the case has no costs."""
    if generators.p_cost is None:
        return math.nan
    return float(unit_costs(generators, p, q, is_on).sum())


def unit_costs(generators: Generators, p: Floats, q: Floats, is_on: Bools | None = None) -> Floats:
    """What each generator's real and reactive power cost, in $/h, in a case that has costs.

    A generator that is off costs nothing, not even its no-load cost.
    """
    assert generators.p_cost is not None
    reactive = 0.0 if generators.q_cost is None else _curve_values(generators.q_cost, q)
    costs = _curve_values(generators.p_cost, p) + reactive
    return costs if is_on is None else np.where(is_on, costs, 0.0)


def _curve_values(curves: CostCurves, output: Floats) -> Floats:
    """Each generator's curve at its output. The end segments extend beyond the breakpoints."""
    costs = np.zeros(len(output))
    for coefficient in curves.polynomial.T[::-1]:
        costs = costs * output + coefficient
    if len(curves.output) == 0:
        return costs

    points = np.diff(curves.start)
    owner = np.repeat(np.arange(len(output)), points)
    points_below = np.bincount(owner[curves.output < output[owner]], minlength=len(output))
    has_curve = points > 0
    # The breakpoint at the right end of the segment that holds the output.
    right = curves.start[:-1][has_curve] + np.clip(points_below, 1, points - 1)[has_curve]
    x, y = curves.output, curves.cost
    slope = (y[right] - y[right - 1]) / (x[right] - x[right - 1])
    costs[has_curve] += y[right - 1] + slope * (output[has_curve] - x[right - 1])
    return costs


def marginal_costs(
    curves: CostCurves | None, output: Floats, complementarity: float
) -> tuple[Floats, Floats]:
    """The least and the greatest price at which each output is optimal, limits apart.

    They differ at a breakpoint. An interior-point method stops short of one, so at the distance d
    from a breakpoint, the price may be up to `complementarity`/d into the step of the slope there.
    """
    slope = np.zeros(len(output))
    if curves is None:
        return slope, slope
    for power in range(curves.polynomial.shape[1] - 1, 0, -1):
        slope = slope * output + power * curves.polynomial[:, power]
    owner = np.repeat(np.arange(len(output)), np.diff(curves.start))
    left = np.flatnonzero(owner[1:] == owner[:-1])  # the point at the left end of each segment
    x, y, owner = curves.output, curves.cost, owner[left]
    slopes = (y[left + 1] - y[left]) / (x[left + 1] - x[left])
    is_first = left == curves.start[owner]
    step = np.where(is_first, slopes, np.diff(slopes, prepend=0.0))
    is_passed = is_first | (x[left] < output[owner])
    slope = slope + np.bincount(owner, step * is_passed, len(output))
    with np.errstate(divide="ignore"):
        reach = np.minimum(np.abs(step), complementarity / np.abs(x[left] - output[owner]))
    below = np.bincount(owner, reach * (is_passed & ~is_first), len(output))
    return slope - below, slope + np.bincount(owner, reach * ~is_passed, len(output))
