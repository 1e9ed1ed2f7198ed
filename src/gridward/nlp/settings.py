"""The choices that the interior-point method offers."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

from gridward.nlp.problem import IterationReport
from gridward.parallel.communicator import ALONE, Communicator
from gridward.runtime.budget import TimeBudget

BarrierRule = Literal["monotone", "mehrotra", "quality"]
Convexification = Literal["inertia", "curvature"]


@dataclass(frozen=True)
class SolverSettings:
    """The settings of one solve. The defaults are those of an OPF."""

    tol: float = 1e-6  # on the optimality error
    feasibility_tol: float = 1e-6  # on the unscaled rows
    max_iterations: int = 500
    budget: TimeBudget = field(default_factory=TimeBudget, compare=False)
    barrier: BarrierRule = "mehrotra"
    patience: int = 6  # steps without progress before an adaptive rule yields to the monotone
    convexification: Convexification = "inertia"
    # After so many steps in a row with a shifted Hessian at nearly feasible points, the curvature
    # test takes over from inertia correction.
    most_shifted_steps: int = 20
    restoration: bool = True
    longest_crawl: float = math.inf  # so many steps of next to no length, in a row, are a stall
    second_order_correction: bool = True
    scaling: bool = True  # of the objective and rows, by their gradients at the start
    scaled_stopping: bool = True  # allow for large multipliers in the optimality error
    # Factor a nearly active inequality as if it were this far from active; see `NewtonSystem`.
    slack_floor: float = 1e-10
    fallback: bool = True  # to the general KKT system, where a step is inaccurate
    mu: float = 10.0  # the first barrier parameter of a cold start
    row_relaxation: float = 0.0  # widens inequalities, for problems that have no interior
    # Each member solves with its part of the problem. If one of them has to stop, all do.
    communicator: Communicator = ALONE
    # Called with the iteration, the objective and the violation of the rows.
    observe: Callable[[int, float, float], None] | None = None
    # Called at every iterate, those of restoration included. False ends the solve.
    may_continue: Callable[[IterationReport], bool] | None = None

    @property
    def row_tol(self) -> float:
        """A violation within this passes both tolerances."""
        return min(self.tol, self.feasibility_tol)
