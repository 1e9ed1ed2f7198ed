"""Cost curves: tidied from the points that a file lists, checked, and put together."""

import numpy as np

from gridward.arrays import Bools, Floats, Ints
from gridward.grid.draft import Draft
from gridward.grid.findings import Findings, Origin
from gridward.grid.network import CostCurves

# Files round their points, so a point may lie this far above the convex hull of its curve.
_ROUNDING_RELATIVE = 1e-4
_ROUNDING_DOLLARS = 0.01


def _owners(curves: CostCurves) -> Ints:
    return np.repeat(np.arange(len(curves.start) - 1), np.diff(curves.start))


def starts_of(counts: Ints) -> Ints:
    """The offsets of lists of these lengths in one array, with the end of the last."""
    return np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)


def no_costs(count: int) -> CostCurves:
    """Cost curves of zero for that many generators."""
    return CostCurves(np.zeros((count, 3)), np.zeros(count + 1, np.int64), np.empty(0), np.empty(0))


def with_curves(curves: CostCurves, rows: Ints, new: CostCurves) -> CostCurves:
    """`curves` with `new` in these rows. Rows beyond its last are added."""
    count, terms = len(curves.polynomial), max(curves.polynomial.shape[1], new.polynomial.shape[1])
    chosen = np.arange(max(count, int(rows.max(initial=-1)) + 1))
    chosen[rows] = count + np.arange(len(rows))
    both = [
        np.pad(c.polynomial, ((0, 0), (0, terms - c.polynomial.shape[1]))) for c in (curves, new)
    ]
    first = np.concatenate([curves.start[:-1], curves.start[-1] + new.start])
    points = np.diff(first)[chosen]
    start = starts_of(points)
    at = np.repeat(first[chosen] - start[:-1], points) + np.arange(start[-1])
    output, cost = np.append(curves.output, new.output), np.append(curves.cost, new.cost)
    return CostCurves(np.concatenate(both)[chosen], start, output[at], cost[at])


def has_cost(curves: CostCurves) -> Bools:
    """Which generators have a cost that is not zero everywhere."""
    return np.asarray(curves.polynomial.any(axis=1) | (np.diff(curves.start) > 0))


def _repeats(curves: CostCurves) -> Bools:
    """Which points have the same output as the point before them."""
    return (np.diff(_owners(curves), prepend=-1) == 0) & (np.diff(curves.output, prepend=0) == 0)


def tidy_curves(curves: CostCurves, kept: Bools) -> CostCurves:
    """The curves of the kept generators, without repeated points; a lone point is a constant."""
    owner = _owners(curves)
    used = kept[owner] & ~_repeats(curves)
    lone = used & (np.bincount(owner[used], minlength=len(kept))[owner] == 1)
    used &= ~lone
    polynomial = curves.polynomial.copy()
    polynomial[owner[lone], 0] += curves.cost[lone]
    polynomial = polynomial[kept]
    terms = np.flatnonzero(polynomial.any(axis=0)).max(initial=2) + 1
    start = starts_of(np.bincount(owner[used], minlength=len(kept))[kept])
    return CostCurves(polynomial[:, :terms].copy(), start, curves.output[used], curves.cost[used])


def check_curves(
    draft: Draft, curves: CostCurves, origin: Origin, running: Bools, findings: Findings
) -> None:
    """Refuse curves of running generators that fall back, jump or are not convex."""

    def refuse(generators: Ints, cause: str) -> None:
        wrong = running & np.isin(np.arange(len(running)), generators)
        findings.refuse(origin, wrong, lambda i: f"the cost of {draft.generator_name(i)} {cause}")

    owner = _owners(curves)
    follows = np.diff(owner, prepend=-1) == 0
    backwards = owner[follows & (np.diff(curves.output, prepend=0) < 0)]
    refuse(backwards, "has points that are not in order of rising output")
    if not draft.is_go:  # the competition drops a repeated output whatever its cost
        step = np.abs(np.diff(curves.cost, prepend=0))
        jumps = _repeats(curves) & (step > _rounding(np.abs(curves.cost)))
        refuse(owner[jumps], "has two different values at one output")

    tidy = tidy_curves(curves, np.ones(len(running), bool))
    owner = _owners(tidy)
    inside = owner[1:] == owner[:-1]
    slope = np.diff(tidy.cost) / np.where(inside, np.diff(tidy.output), 1.0)
    falls = inside[1:] & inside[:-1] & (np.diff(slope) < -1e-6 * np.abs(slope[1:]))
    falling = np.setdiff1d(owner[1:-1][falls], backwards)
    bent = [g for g in falling if running[g] and not _is_nearly_convex(tidy, g)]
    refuse(np.array(bent, np.int64), "is not convex: its slope falls as its output rises")


def _rounding(size: Floats) -> Floats:
    return _ROUNDING_DOLLARS + _ROUNDING_RELATIVE * size


def _is_nearly_convex(curves: CostCurves, generator: int) -> bool:
    """Whether every point of a curve is on its lower convex hull, to within rounding."""
    points = slice(curves.start[generator], curves.start[generator + 1])
    x, y = curves.output[points], curves.cost[points]
    hull = [0]
    while (last := hull[-1]) < len(x) - 1:
        slopes = (y[last + 1 :] - y[last]) / (x[last + 1 :] - x[last])
        hull.append(last + 1 + int(slopes.argmin()))
    # An error in the output moves the cost too, by the slope.
    size = np.maximum(np.abs(y), np.abs(np.gradient(y, x) * x))
    return bool((y - np.interp(x, x[hull], y[hull]) <= _rounding(size)).all())
