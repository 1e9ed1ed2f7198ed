"""A problem in the standard form that the interior-point method works on.

    minimise  weight·f(x) + priceᵀ·w   subject to   g(x) − Σ sign·s = target,   lower ≤ w ≤ upper

Here w = (x, s), and s holds the problem's segments followed by one slack for each inequality. This
is (3) of Kardoš, Kourounis and Schenk, with the two-sided bounds of their (12) and (13). `weight`
and `row_scale` are the scaling factors (41) to (43). Row scales enter only the norms: a Newton step
does not depend on them.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np

from gridward.arrays import Floats, Ints, Slots
from gridward.nlp.problem import NlpProblem
from gridward.parallel.communicator import Communicator

# Ipopt's default: a bound this large is none.
INFINITE = 1e19


@dataclass(frozen=True, eq=False)
class StandardForm:
    """The bounds, slacks and scaling of a problem whose rows have all been made equations."""

    problem: NlpProblem
    communicator: (
        Communicator  # the arrays hold this member's part; norms and sums are over the whole
    )
    variables: int  # the length of x
    inequalities: slice  # their slacks in w
    inequality_rows: Ints
    lower: Floats
    upper: Floats
    price: Floats
    slack_row: Slots
    slack_sign: Floats
    target: Floats
    row_scale: Floats
    weight: float = 1.0
    # Restoration adds ½·Σ proximal_weight·(x − proximal_centre)² to the objective.
    proximal_weight: Floats | None = None
    proximal_centre: Floats | float = 0.0
    # The numbers of bounds and of rows in the whole problem, over all members.
    bounds: int = field(init=False)
    rows: int = field(init=False)

    def __post_init__(self) -> None:
        bounds, rows = self.communicator.pool([self.bounded.sum(), len(self.target)])
        object.__setattr__(self, "bounds", int(bounds))
        object.__setattr__(self, "rows", int(rows))

    @classmethod
    def of(cls, problem: NlpProblem, relaxation: float, communicator: Communicator) -> Self:
        """The unscaled form of `problem`, with each inequality widened by `relaxation`."""
        given = problem.structure
        segments, variables = given.segments, len(given.lower)
        is_equation = given.row_lower == given.row_upper
        open_rows = np.flatnonzero(~is_equation)
        lower = np.concatenate(
            [given.lower, np.zeros(len(segments.row)), given.row_lower[open_rows]]
        )
        upper = np.concatenate([given.upper, segments.width, given.row_upper[open_rows]])
        slacks = slice(len(lower) - len(open_rows), len(lower))
        lower[slacks] -= relaxation
        upper[slacks] += relaxation
        lower[lower <= -INFINITE], upper[upper >= INFINITE] = -np.inf, np.inf
        return cls(
            problem,
            communicator,
            variables,
            slacks,
            open_rows,
            lower,
            upper,
            price=np.concatenate([np.zeros(variables), segments.price, np.zeros(len(open_rows))]),
            slack_row=np.concatenate([segments.row, open_rows]).astype(np.uint32),
            slack_sign=np.concatenate([segments.sign, np.ones(len(open_rows))]),
            target=np.where(is_equation, given.row_lower, 0.0),
            row_scale=np.ones(len(is_equation)),
        )

    @cached_property
    def movable(self) -> Floats:
        """1, or 0 where w is fixed."""
        return (self.lower < self.upper).astype(float)

    @cached_property
    def bounded(self) -> Floats:
        """1 where a bound has a barrier, else 0: the lower bounds of w, then the upper."""
        return (np.isfinite([self.lower, self.upper]) * self.movable).ravel()

    def add_up(self, vector: Floats) -> None:
        """Sum the entries of the common variables over all members, in place."""
        self.problem.structure.common.add_up(self.communicator, vector)

    @property
    def bound_scale(self) -> Floats:
        """The size against which a distance from a bound is judged."""
        bounds = np.array([self.lower, self.upper])
        magnitude = np.where(np.isfinite(bounds), np.abs(bounds), 0.0).max(axis=0)
        return np.minimum(np.maximum(magnitude, 1.0), self.upper - self.lower)

    @cached_property
    def damping(self) -> Floats:
        """A slope, times μ, that keeps the barrier from driving a one-sided variable away."""
        below, above = self.bounded.reshape(2, -1)
        return 1e-5 * (below - above)
