"""`minimize`: the interior-point method for any smooth problem."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gridward.arrays import Floats
from gridward.errors import InputError
from gridward.nlp.callbacks import CallbackProblem, bounds, vector
from gridward.nlp.general_kkt import GeneralKkt
from gridward.nlp.method import solve
from gridward.nlp.options import check_choice, check_stopping, goes_on
from gridward.nlp.pattern import KktPattern
from gridward.nlp.problem import InitialIterate, IterationReport
from gridward.nlp.settings import BarrierRule, Convexification, SolverSettings
from gridward.runtime.budget import TimeBudget


@dataclass(frozen=True, eq=False)
class MinimizeResult:
    """The last iterate. At an optimum, ∇f + Jᵀ·multipliers − lower_… + upper_… = 0, as in Ipopt.

    `status` is "optimal", "infeasible" (both local verdicts), "unbounded", "iteration_limit",
    "time_limit", "interrupted" (by `intermediate`), "stalled" or "not_finite".
    """

    status: str
    x: Floats
    objective: float
    constraints: Floats
    violation: float  # the most by which a constraint lies outside `cl` and `cu`
    multipliers: Floats
    lower_multipliers: Floats
    upper_multipliers: Floats
    iterations: int


def minimize(
    problem: Any,
    x0: ArrayLike,
    lb: ArrayLike | None = None,
    ub: ArrayLike | None = None,
    cl: ArrayLike | None = None,
    cu: ArrayLike | None = None,
    *,
    tol: float = 1e-8,
    max_iterations: int = 3000,
    time_limit: float | None = None,
    barrier: BarrierRule = "quality",
    convexification: Convexification = "inertia",
) -> MinimizeResult:
    """Find a local minimum of f(x) subject to lb ≤ x ≤ ub and cl ≤ g(x) ≤ cu.

    `problem` has the methods that cyipopt calls: `objective(x)` and `gradient(x)`; with
    constraints, `constraints(x)` and `jacobian(x)`; and optionally `jacobianstructure()`,
    `hessian(x, lagrange, obj_factor)`, `hessianstructure()` and `intermediate(...)`. Without a
    structure a matrix is dense, row by row, and the Hessian is its lower triangle. Without
    `hessian`, it comes from finite differences. `time_limit` is in seconds.
    """
    check_stopping(tol, max_iterations)
    if not (time_limit is None or (isinstance(time_limit, Real) and float(time_limit) >= 0)):
        raise InputError(f"time_limit must be a number of seconds, not {time_limit!r}")
    check_choice("barrier", barrier, BarrierRule)
    check_choice("convexification", convexification, Convexification)
    x = vector("x0", x0)
    if not (len(x) and np.isfinite(x).all()):
        raise InputError("x0 must hold at least one number, and only finite ones")
    lower, upper = bounds(("lb", "ub"), lb, ub, len(x))
    row_bounds = bounds(("cl", "cu"), cl, cu, _count_rows(problem, x.clip(lower, upper), cl, cu))
    adapted = CallbackProblem(problem, (lower, upper), row_bounds)

    def may_continue(report: IterationReport) -> bool:
        return goes_on(problem.intermediate, *report)

    settings = SolverSettings(
        tol=tol,
        feasibility_tol=max(tol, 1e-6),
        max_iterations=max_iterations,
        budget=TimeBudget(math.inf if time_limit is None else time_limit),
        barrier=barrier,
        convexification=convexification,
        mu=0.1,
        row_relaxation=min(tol, 1e-8),
        may_continue=may_continue if callable(getattr(problem, "intermediate", None)) else None,
    )
    found = solve(
        adapted, GeneralKkt(KktPattern.of(adapted.structure)), InitialIterate(x), settings
    )
    with np.errstate(invalid="ignore"):
        outside = np.maximum(row_bounds[0] - found.rows, found.rows - row_bounds[1])
    return MinimizeResult(
        found.status.value,
        found.x,
        found.objective,
        found.rows,
        violation=float(outside.max(initial=0.0)),
        multipliers=found.y,
        lower_multipliers=np.where(np.isfinite(lower), np.maximum(-found.z, 0.0), 0.0),
        upper_multipliers=np.where(np.isfinite(upper), np.maximum(found.z, 0.0), 0.0),
        iterations=found.effort.iterations,
    )


def _count_rows(problem: Any, x: Floats, cl: ArrayLike | None, cu: ArrayLike | None) -> int:
    for name, given in (("cl", cl), ("cu", cu)):
        if given is not None and not np.isscalar(given):
            return len(vector(name, given))
    is_bounded = cl is not None or cu is not None
    if not callable(getattr(problem, "constraints", None)):
        return int(is_bounded)  # the missing method is then reported
    with np.errstate(all="ignore"):
        count = len(vector("the result of constraints()", problem.constraints(x)))
    if count and not is_bounded:
        raise InputError(f"the problem has {count} constraints, but neither cl nor cu is given")
    return count
