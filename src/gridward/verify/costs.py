"""The cost of a dispatch."""

import math

import numpy as np

from gridward.arrays import Floats
from gridward.grid.network import CostCurves, Generators


def dispatch_cost(generators: Generators, p: Floats, q: Floats) -> float:
    """$/h for real and reactive power; NaN where the case has no costs."""
    if generators.p_cost is None:
        return math.nan
    reactive = 0.0 if generators.q_cost is None else _total(generators.q_cost, q)
    return _total(generators.p_cost, p) + reactive


def _total(curves: CostCurves, output: Floats) -> float:
    each = np.zeros(len(output))
    for coefficient in curves.polynomial.T[::-1]:
        each = each * output + coefficient
    if len(curves.output) == 0:
        return float(each.sum())

    points = np.diff(curves.start)
    owner = np.repeat(np.arange(len(output)), points)
    passed = np.bincount(owner[curves.output < output[owner]], minlength=len(output))
    priced = points > 0
    right = curves.start[:-1][priced] + np.clip(passed[priced], 1, points[priced] - 1)
    x, y = curves.output, curves.cost
    slope = (y[right] - y[right - 1]) / (x[right] - x[right - 1])
    return float(each.sum() + (y[right - 1] + slope * (output[priced] - x[right - 1])).sum())
