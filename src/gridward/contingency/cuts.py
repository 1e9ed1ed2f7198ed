"""A limit after a contingency as a linear constraint on the base case: a cut.

With x the base case's variables (`BaseVariables`), h(x) the violation after the contingency, and x₀
the point at which the cut is made, it is

    h(x₀) + ∇h·(x − x₀) ≤ 0.

`ac.sensitivity` gives a sparse ∇h. For an outage with no power flow, h is the power that would have
to be shed, which continuation estimates.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gridward.ac.regulation import Regulation
from gridward.ac.sensitivity import BaseVariables, TermSelection
from gridward.arrays import Floats, Ints
from gridward.contingency.problem import ScopfProblem
from gridward.contingency.screen import PowerFlowScreen
from gridward.contingency.sensitivity import Linearisation
from gridward.grid.state import State
from gridward.limits import LimitId
from gridward.limits.excesses import NO_POWER_FLOW, RESERVE
from gridward.limits.kind import LinearisedViolation

# An outage with no power flow is applied by degrees, down to steps of this share of it.
_RESOLUTION = 1 / 128
# Its cut aims this share of the outage beyond the edge, where Newton's method converges again.
_BEYOND_THE_EDGE = 0.05


@dataclass(frozen=True, eq=False)
class Cut:
    """The violation of a limit is weights·(the base case's columns) − bound.

    What exceeds `spared` is paid for in steps of `widths`, at rising `prices` before weighting.
    The columns are those of `BaseVariables`. Column g after those is
    the total output of the responders of participation group g.
    """

    limit: LimitId
    columns: Ints
    weights: Floats
    bound: float
    spared: float = 0.0
    widths: Floats = field(default_factory=lambda: np.array([np.inf]))
    prices: Floats = field(default_factory=lambda: np.zeros(1))

    def violation(self, point: Floats) -> float:
        return float(self.weights.dot(point.take(self.columns))) - self.bound

    def steps(self, violation: float) -> Floats:
        """How much of each step this violation takes."""
        if len(self.widths) == 1:  # the usual case, and many times as quick
            return np.array([min(max(violation - self.spared, 0.0), self.widths[0])])
        begins = self.spared + np.append(0.0, np.cumsum(self.widths[:-1]))
        return np.clip(violation - begins, 0.0, self.widths)


def point_of(problem: ScopfProblem, base: State) -> Floats:
    """The values of all the columns that a cut may have."""
    return np.concatenate(
        [BaseVariables.of(base), (problem.contingency_set.participation != 0) @ base.p]
    )


def cut_of(at: Linearisation, violation: LinearisedViolation, point: Floats, size: float) -> Cut:
    """The cut of a linearised violation, with no price yet. Its violation at `point` is `size`."""
    columns, weights = violation.gradient.terms()
    if violation.limit.kind == RESERVE:
        total = len(BaseVariables(at.problem.network)) + at.problem.contingency_set.group[at.k]
        columns, weights = np.append(columns, total), np.append(weights, -violation.limit.side)
    columns, where = np.unique(columns, return_inverse=True)
    weights = np.bincount(where, weights, len(columns)).astype(float)
    return Cut(violation.limit, columns, weights, float(weights @ point[columns]) - size)


class ContingencyLimits(NamedTuple):
    """The limits to linearise after one contingency."""

    contingency: int
    limits: list[LimitId]


def power_flow_cuts(
    problem: ScopfProblem,
    screen: PowerFlowScreen,
    selection: TermSelection,
    wanted: list[ContingencyLimits],
) -> list[Cut]:
    """The cuts of these limits, after contingencies that have a power flow."""
    base, found = screen.base, []
    point, indices = (
        point_of(problem, base),
        np.array([each.contingency for each in wanted]),
    )
    for (k, some), (state, delta, verdict) in zip(wanted, screen.states(indices), strict=True):
        regulation = Regulation.of(problem.network, base, problem.contingency_set, k)
        at = Linearisation(problem, regulation, k, state, delta, verdict, selection)
        found += [cut_of(at, each, point, each.excess) for each in at.of(some)]
    return [cut for cut in found if np.isfinite(cut.bound)]


class Collapse(NamedTuple):
    """How far an outage is from having a power flow."""

    size: float  # the power, per unit, that would have to be shed where the outage strikes
    cut: Cut | None


def continuation_of(
    problem: ScopfProblem, screen: PowerFlowScreen, k: int
) -> tuple[float, Linearisation | None, LinearisedViolation | None]:
    """The size of a collapse and, where any part of the outage has a power flow, its derivative."""
    share, mismatch, state, delta = screen.solver.continuation(k, _RESOLUTION)
    whole = max(float(np.abs(mismatch).max()), problem.allowed)
    size = (1 - share + _BEYOND_THE_EDGE) * whole
    if share == 0:
        return size, None, None
    regulation = Regulation.of(problem.network, screen.base, problem.contingency_set, k)
    at = Linearisation(problem, regulation, k, state, delta, screen.judge(k, state, delta))
    return size, at, at.of_collapse(LimitId(k, NO_POWER_FLOW, 0, 1), mismatch / whole, size)


def collapse_of(problem: ScopfProblem, screen: PowerFlowScreen, k: int) -> Collapse:
    """How far contingency `k` is from having a power flow, and the cut that would restore one."""
    size, at, found = continuation_of(problem, screen, k)
    if at is None or found is None:
        return Collapse(size, None)
    return Collapse(size, cut_of(at, found, point_of(problem, screen.base), size))
