"""`pridec`: primal decomposition for any two-stage stochastic NLP, and its helper."""

import math
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from numbers import Real
from types import SimpleNamespace
from typing import Any, Literal, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from gridward.arrays import Floats, Ints
from gridward.errors import GridwardError, InputError
from gridward.nlp.callbacks import bounds, vector
from gridward.nlp.minimization import MinimizeResult, minimize
from gridward.nlp.options import check_choice, check_stopping, goes_on
from gridward.parallel.scheduler import Scheduler
from gridward.runtime.budget import TimeBudget
from gridward.twostage.expectation import Expectation
from gridward.twostage.primal import (
    PridecIterate,
    PridecLoop,
    PridecOptions,
    PridecStep,
    Rule,
    Test,
)

Sample = TypeVar("Sample")


@dataclass(frozen=True, eq=False)
class PridecResult:
    """The best point at which every scenario was evaluated.

    `status` is "optimal" (the stopping test holds), "iteration_limit", "time_limit",
    "interrupted", "stalled", "not_finite" (the recourse at the first point), or that of
    `minimize` where the first stage alone has no solution.
    """

    status: str
    x: Floats
    objective: float  # first_stage + recourse; NaN if no point was evaluated
    first_stage: float
    recourse: float
    history: tuple[PridecStep, ...] = ()

    @property
    def iterations(self) -> int:
        return len(self.history)


def pridec(
    problem: Any,
    recourse: Callable[[Floats, Sample], tuple[float, ArrayLike]],
    scenarios: Iterable[Sample],
    x0: ArrayLike,
    lb: ArrayLike | None = None,
    ub: ArrayLike | None = None,
    cl: ArrayLike | None = None,
    cu: ArrayLike | None = None,
    *,
    weights: ArrayLike | None = None,
    coupled: ArrayLike | None = None,
    rule: Rule = "barzilai-borwein",
    test: Test = "gradient",
    tol: float = 1e-6,
    alpha: tuple[float, float] = (PridecOptions.alpha_min, PridecOptions.alpha_max),
    max_iterations: int = 1000,
    time_limit: float | None = None,
    workers: int | None = None,
    executor: Executor | Literal["threads", "processes"] | None = None,
    mpi: bool = False,
    callback: Callable[[PridecStep], bool | None] | None = None,
) -> PridecResult:
    """Find a local minimum of f(x) + Σ weight · recourse(x, scenario).

    `problem`, `x0` and the bounds are the first stage, as for `gridward.nlp.minimize`.
    `recourse(x, scenario)` returns a value and its gradient; with `coupled`, it gets and
    differentiates only those elements of x. Weights are equal shares unless given. `alpha` is the
    range of the model's curvature. `callback` sees each iteration, and may return False to stop.
    With `mpi`, only rank 0 returns.
    """
    options = _checked_options(rule, test, tol, max_iterations, alpha)
    if not (time_limit is None or (isinstance(time_limit, Real) and time_limit > 0)):
        raise InputError(f"time_limit must be a positive number of seconds, not {time_limit!r}")
    budget = TimeBudget(time_limit or math.inf)
    if not callable(recourse):
        raise InputError("recourse must be a function of x and a scenario")
    samples, start = list(scenarios), vector("x0", x0)
    shares, at = _checked_weights(weights, len(samples)), _checked_positions(coupled, len(start))
    with Scheduler.on(executor, workers, mpi=mpi) as scheduler:
        expectation = Expectation(recourse, samples, shares, scheduler)
        stages = _UserDecomposition(
            problem, (lb, ub, cl, cu), at, expectation, budget, min(tol / 100, 1e-8)
        )
        return _solve(stages, start, options, budget, callback)


def recourse_value(
    problem: Any,
    x: ArrayLike,
    y0: ArrayLike,
    lb: ArrayLike | None = None,
    ub: ArrayLike | None = None,
    cl: ArrayLike | None = None,
    cu: ArrayLike | None = None,
    **options: Any,
) -> tuple[float, Floats]:
    """The optimal value of a second stage at this x, and its gradient by x.

    `problem` is as for `minimize`, over the variables [x, y]; `y0`, `lb` and `ub` are for y. The
    gradient is that of the Lagrangian: the multipliers of the bounds that hold x in place. The
    value is infinite where the problem is infeasible. `options` go to `minimize`.
    """
    held, start = vector("x", x), vector("y0", y0)
    lower, upper = bounds(("lb", "ub"), lb, ub, len(start))
    found = minimize(
        problem, np.r_[held, start], np.r_[held, lower], np.r_[held, upper], cl, cu, **options
    )
    if found.status == "infeasible":
        return math.inf, np.zeros(len(held))
    if found.status != "optimal":
        raise GridwardError(f"a recourse problem was not solved: {found.status}")
    # An interior-point method ends just off its active rows. Over thousands of them that adds up.
    least, most = bounds(("cl", "cu"), cl, cu, len(found.constraints))
    off = found.constraints - np.where(found.multipliers > 0, most, least)
    is_active = abs(off) < abs(found.multipliers)
    value = found.objective + float(found.multipliers[is_active] @ off[is_active])
    return value, (found.lower_multipliers - found.upper_multipliers)[: len(held)]


class _UserDecomposition:
    """The user's problem as a `Decomposition`."""

    def __init__(
        self,
        problem: Any,
        limits: Sequence[ArrayLike | None],
        coupled: Ints,
        expectation: Expectation,
        budget: TimeBudget,
        tol: float,
    ) -> None:
        self._problem, self._limits, self._coupled = problem, limits, coupled
        self._expectation, self._budget, self._tol = expectation, budget, tol

    @property
    def has_time(self) -> bool:
        return not self._budget.is_spent

    def _first_cost(self, x: Floats) -> float:
        return float(vector("the result of objective()", self._problem.objective(x.copy()), 1)[0])

    def without_recourse(self, x0: Floats) -> MinimizeResult:
        found = self._minimum(self._problem, x0)
        if found.status in ("optimal", "infeasible", "time_limit"):
            return found
        # It may be that only the recourse bounds the objective. Then begin near x0.
        near = PridecIterate(x0, x0, 0.0, 0.0, np.zeros(len(x0)))
        return self._minimum(_with_model(self._problem, np.arange(len(x0)), near, 1.0), x0)

    def _minimum(self, problem: Any, start: Floats) -> MinimizeResult:
        lb, ub, cl, cu = self._limits
        return minimize(
            problem, start, lb, ub, cl, cu, tol=self._tol, time_limit=self._budget.seconds_left
        )

    def evaluate(self, first_stage: Floats) -> PridecIterate[Floats] | None:
        x = first_stage[self._coupled]
        found = self._expectation.at(x, self._budget)
        if found is None:
            return None
        value, gradient = found
        return PridecIterate(first_stage, x, self._first_cost(first_stage), value, gradient)

    def step(self, centre: PridecIterate[Floats], alpha: float) -> tuple[Floats, float] | None:
        found = self._minimum(
            _with_model(self._problem, self._coupled, centre, alpha), centre.first_stage
        )
        return (found.x, found.objective + centre.recourse) if found.status == "optimal" else None


def _with_model(
    problem: Any, at: Ints, centre: PridecIterate[Floats], alpha: float
) -> SimpleNamespace:
    """`problem` plus (5) without its constant. The diagonal joins the Hessian's entries."""
    size = len(centre.first_stage)

    def objective(x: Floats) -> float:
        step = x[at] - centre.x
        return problem.objective(x) + (centre.gradient + alpha / 2 * step) @ step

    def gradient(x: Floats) -> Floats:
        slope = centre.gradient + alpha * (x[at] - centre.x)
        return np.ravel(problem.gradient(x)) + np.bincount(at, slope, size)

    def hessian(x: Floats, lagrange: Floats, factor: float) -> Floats:
        return np.r_[
            np.ravel(problem.hessian(x, lagrange, factor)), np.full(len(at), factor * alpha)
        ]

    def hessianstructure() -> tuple[Ints, Ints]:
        own = getattr(problem, "hessianstructure", lambda: np.tril_indices(size))()
        return np.r_[own[0], at], np.r_[own[1], at]

    kept = ("constraints", "jacobian", "jacobianstructure")
    methods = {name: getattr(problem, name) for name in kept if hasattr(problem, name)}
    if hasattr(problem, "hessian"):
        methods["hessian"] = hessian
    if hasattr(problem, "hessian") or hasattr(problem, "hessianstructure"):
        methods["hessianstructure"] = hessianstructure
    return SimpleNamespace(objective=objective, gradient=gradient, **methods)


def _solve(
    stages: _UserDecomposition,
    x0: Floats,
    options: PridecOptions,
    budget: TimeBudget,
    callback: Callable[[PridecStep], bool | None] | None,
) -> PridecResult:
    status, x, descent = "interrupted", x0, None
    with budget.catch_interrupts():
        alone = stages.without_recourse(x0)
        x = alone.x
        start = stages.evaluate(x) if alone.status == "optimal" else None
        if start is None:
            status = "time_limit" if alone.status == "optimal" else alone.status
        elif not math.isfinite(start.objective):
            status = "not_finite"
        else:
            descent = PridecLoop(stages, start, options)
            status = descent.run(partial(goes_on, callback))
    if descent is None:
        return PridecResult(status, x, math.nan, math.nan, math.nan)
    best = descent.best
    return PridecResult(
        status, best.first_stage, best.objective, best.first, best.recourse, tuple(descent.steps)
    )


def _checked_options(
    rule: Rule, test: Test, tol: float, most: int, alpha: ArrayLike
) -> PridecOptions:
    check_choice("rule", rule, Rule)
    check_choice("test", test, Test)
    check_stopping(tol, most)
    least, largest = vector("alpha", alpha, 2).tolist()
    if not 0 < least <= largest < math.inf:
        raise InputError(f"alpha must be a positive least and largest value, not {alpha!r}")
    return PridecOptions(rule, test, tol, most, None, least, largest)


def _checked_weights(weights: ArrayLike | None, count: int) -> Floats:
    if count == 0:
        raise InputError("there must be at least one scenario")
    shares = np.full(count, 1 / count) if weights is None else vector("weights", weights, count)
    if not np.all(np.isfinite(shares) & (shares >= 0)):
        raise InputError("weights must be finite and not negative")
    return shares


def _checked_positions(coupled: ArrayLike | None, size: int) -> Ints:
    places = np.arange(size) if coupled is None else np.ravel(coupled)
    is_index = places.dtype.kind in "iu" and np.all((places >= 0) & (places < size))
    if not is_index or len(np.unique(places)) < len(places):
        raise InputError(f"coupled must list different positions in x, from 0 to {size - 1}")
    return places.astype(np.int64)
