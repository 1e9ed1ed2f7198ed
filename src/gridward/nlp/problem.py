"""What the interior-point method solves, where it starts, and what it returns.

    minimise    f(x) + Σ price·s
    subject to  row_lower ≤ g(x) − Σ sign·s ≤ row_upper,   lower ≤ x ≤ upper,   0 ≤ s ≤ width

Each *segment* s belongs to one row. Segments express piecewise-linear costs and soft limits
exactly, and never reach the KKT system: like the slacks of inequalities, they only add to the
diagonal of their row. The Lagrangian is f + yᵀ·g.
"""

import enum
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from gridward.arrays import Bools, Floats, Ints
from gridward.parallel.communicator import Communicator


class Segments(NamedTuple):
    """Bounded, priced variables that each occur in one row only; see the module's equations."""

    row: Ints
    sign: Floats
    price: Floats
    width: Floats


def _no_segments() -> Segments:
    return Segments(np.empty(0, np.int64), np.empty(0), np.empty(0), np.empty(0))


class CommonVariables(NamedTuple):
    """The variables that several members of a communicator hold, each with a part of a problem.

    One member owns each. For the others it is a *copy*: fixed by its bounds, and absent from their
    objective. Their `NlpProblem.values` must use the owner's value for it, not that in x.
    """

    variables: Ints  # of this member: its own and its copies
    slots: Ints  # the number of each, the same on all members
    is_copy: Bools
    size: int  # of that numbering

    @property
    def copies(self) -> int:
        return int(self.is_copy.sum())

    def add_up(self, communicator: Communicator, vector: Floats) -> None:
        """Give each of these entries the sum over all the members that hold it."""
        if communicator.size > 1:
            vector[self.variables] = self._totals(communicator, vector[self.variables])

    def from_owners(self, communicator: Communicator, x: Floats) -> Floats:
        """The true values of `variables`."""
        return self._totals(communicator, np.where(self.is_copy, 0.0, x[self.variables]))

    def _totals(self, communicator: Communicator, values: Floats) -> Floats:
        totals = np.zeros(self.size)
        totals[self.slots] = values
        communicator.add_up(totals)
        return totals[self.slots]


def _nothing_common() -> CommonVariables:
    return CommonVariables(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0, bool), 0)


@dataclass(frozen=True, eq=False)
class NlpStructure:
    """Bounds and patterns. Equal bounds fix a variable or make a row an equation.

    Entries may be repeated, and then add up. The Hessian lists each off-diagonal pair once.
    """

    lower: Floats
    upper: Floats
    row_lower: Floats
    row_upper: Floats
    jacobian: tuple[Ints, Ints]  # rows and variables
    hessian: tuple[Ints, Ints]
    segments: Segments = field(default_factory=_no_segments)
    # The slope by which to scale the objective, where its steepest at the start would mislead.
    typical_slope: float | None = None
    # How many times larger its variables and rows are than the defaults of the method assume. The
    # objective is scaled down by this too, so that the barrier keeps its weight against it.
    typical_size: float = 1.0
    common: CommonVariables = field(default_factory=_nothing_common)


class NlpProblem(Protocol):
    """A smooth problem. Both methods write into the caller's arrays."""

    @property
    def structure(self) -> NlpStructure: ...

    def values(self, x: Floats, rows: Floats) -> float:
        """Write g(x) and return f(x), or this member's term of it. A NaN means: step back."""
        ...

    def derivatives(
        self,
        x: Floats,
        weight: float,
        y: Floats,
        gradient: Floats,
        jacobian: Floats,
        hessian: Floats,
    ) -> None:
        """Write weight·∇f, ∇g and ∇²(weight·f + yᵀ·g).

        `x` is always that of the latest call of `values`, so work may carry over from it.
        """
        ...


@dataclass(frozen=True, eq=False)
class InitialIterate:
    """A first guess. From an earlier solution, give `y` and `segments` too, and a small `mu`."""

    x: Floats
    y: Floats | None = None
    segments: Floats | None = None
    mu: float | None = None  # for the scaled objective; default `SolverSettings.mu`


class SolverStatus(enum.Enum):
    """Why the method stopped. Optimality and infeasibility are both local verdicts."""

    OPTIMAL = "optimal"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    ITERATION_LIMIT = "iteration_limit"
    TIME_LIMIT = "time_limit"
    INTERRUPTED = "interrupted"  # by `SolverSettings.may_continue`, or by a deferred Ctrl-C
    STALLED = "stalled"  # no acceptable step could be found
    NOT_FINITE = "not_finite"  # a function or derivative gave NaN or infinity


class IterationReport(NamedTuple):
    """An iterate and the step that led to it, in the order of Ipopt's intermediate callback."""

    phase: int  # 1 in restoration, else 0
    iteration: int
    objective: float
    violation: float
    dual_error: float
    mu: float
    step_norm: float
    shift: float  # added to the Hessian's diagonal
    dual_length: float
    primal_length: float
    trials: int


@dataclass
class SolverCounts:
    """What a solve took."""

    iterations: int = 0
    factorisations: int = 0
    solves: int = 0
    regularised_steps: int = 0
    second_order_corrections: int = 0
    restorations: int = 0
    fallback_steps: int = 0  # taken from the general KKT system
    monotone_fallbacks: int = 0  # times that the safeguard overruled an adaptive barrier


@dataclass(frozen=True, eq=False)
class NlpSolution:
    """The last iterate, with multipliers for the unscaled objective.

    Where members share a problem, the arrays are those of one member's part, and the rest is about
    the whole.
    """

    status: SolverStatus
    x: Floats
    segments: Floats
    y: Floats  # −∂objective/∂bound: positive where a row's upper bound binds
    z: Floats  # the same for the bounds of x, fixed variables included
    rows: Floats  # g(x)
    objective: float
    violation: float  # of the rows, unscaled
    effort: SolverCounts
