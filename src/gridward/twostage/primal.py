"""Primal decomposition (PriDec).

Algorithm 1 of Wang, Chiang and Petra, "An Asynchronous Distributed-Memory Optimization Solver
for Two-Stage Stochastic Programming Problems".
The master minimises f(x) + R_k + g_k · (x − x_k) + α/2 · |x − x_k|², where R_k and g_k are the
value and gradient of the recourse at x_k. There is no line search: α alone controls the step.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, Literal, NamedTuple, Protocol, TypeVar

import numpy as np

from gridward.arrays import Floats

FirstStage = TypeVar("FirstStage")
Rule = Literal["barzilai-borwein", "trust-region"]
Test = Literal["gradient", "value"]
Status = Literal["optimal", "iteration_limit", "time_limit", "interrupted", "stalled"]

# By ρ, the share of the predicted decrease that came about.
_ACCEPTED, _POOR, _GOOD = 1 / 8, 1 / 4, 3 / 4
# A step of Barzilai and Borwein may go uphill, but not above the worst of so many before it.
_MEMORY = 10


@dataclass(frozen=True, eq=False)
class PridecIterate(Generic[FirstStage]):
    """A first stage at which the recourse has been evaluated."""

    first_stage: FirstStage  # the whole first stage
    x: Floats  # the part of it that the recourse depends on
    first: float  # f
    recourse: float  # R; infinite where a scenario has no solution
    gradient: Floats

    @property
    def objective(self) -> float:
        return self.first + self.recourse


class Decomposition(Protocol[FirstStage]):
    """What PriDec asks of a problem: the recourse at a point, and a step of the master."""

    @property
    def has_time(self) -> bool: ...

    def evaluate(self, first_stage: FirstStage) -> PridecIterate[FirstStage] | None:
        """The first stage with its recourse and gradient. None if time ran out."""
        ...

    def step(
        self, centre: PridecIterate[FirstStage], alpha: float
    ) -> tuple[FirstStage, float] | None:
        """The master's solution and objective. None if it could not be solved."""
        ...


@dataclass(frozen=True)
class PridecOptions:
    """How α is updated, and when the method stops."""

    rule: Rule
    test: Test
    tol: float
    max_iterations: int
    alpha: float | None = None  # of the first step; None chooses it from the start
    alpha_min: float = 1e-8
    alpha_max: float = 1e12
    growth: float = 10.0  # the most by which one rejected step multiplies α


class PridecStep(NamedTuple):
    """One iteration: a master problem, and the recourse at its solution."""

    objective: float
    error: float  # what the stopping test saw
    alpha: float
    is_accepted: bool


class PridecLoop(Generic[FirstStage]):
    """The iteration. `best` and `steps` are valid whenever `run` is left, also by an exception."""

    def __init__(
        self,
        problem: Decomposition[FirstStage],
        start: PridecIterate[FirstStage],
        options: PridecOptions,
    ) -> None:
        self._problem, self._options = problem, options
        self.best = start
        self.steps: list[PridecStep] = []

    def run(self, may_continue: Callable[[PridecStep], bool] = lambda _: True) -> Status:
        problem, options, centre = self._problem, self._options, self.best
        alpha = options.alpha or _first_alpha(centre)
        recent = deque([centre.objective], _MEMORY if options.rule == "barzilai-borwein" else 1)
        for _ in range(options.max_iterations):
            alpha = min(max(alpha, options.alpha_min), options.alpha_max)
            proposed = problem.step(centre, alpha) if problem.has_time else None
            trial = None if proposed is None else problem.evaluate(proposed[0])
            if proposed is None or trial is None:
                if not problem.has_time:
                    return "time_limit"
                if alpha == options.alpha_max:
                    return "stalled"
                alpha *= 10.0  # a shorter step is an easier master problem
                continue
            predicted = centre.objective - proposed[1]
            step, change = trial.x - centre.x, trial.gradient - centre.gradient
            # The error in the master's optimality conditions, were it given the true gradient.
            residual = float(np.linalg.norm(change - alpha * step))
            error = residual if options.test == "gradient" else abs(predicted)
            is_finite = math.isfinite(trial.objective)
            is_done = error <= options.tol and is_finite
            # Near the optimum, values differ by less than their rounding, so allow for that.
            noise = 1e-10 * max(abs(centre.objective), 1.0)
            share = _ACCEPTED if options.rule == "trust-region" else 1e-4
            is_accepted = max(recent) - trial.objective >= share * predicted - noise
            if trial.objective <= self.best.objective + noise * is_accepted:
                self.best = trial
            self.steps.append(PridecStep(trial.objective, error, alpha, is_accepted))
            if not may_continue(self.steps[-1]):
                return "interrupted"
            if is_done:
                return "optimal"
            if not is_accepted and alpha == options.alpha_max:
                return "stalled"
            alpha = self._next_alpha(alpha, centre, trial, predicted - noise, is_accepted)
            if is_accepted:
                centre = trial
                recent.append(centre.objective)
        return "iteration_limit"

    def _next_alpha(
        self,
        alpha: float,
        centre: PridecIterate[FirstStage],
        trial: PridecIterate[FirstStage],
        predicted: float,
        is_accepted: bool,
    ) -> float:
        step = trial.x - centre.x
        length = max(float(step @ step), 1e-300)
        if not is_accepted:
            # The α with which the model would have been right, within bounds.
            exact = 2 * (trial.recourse - centre.recourse - float(centre.gradient @ step)) / length
            growth = self._options.growth
            return min(max(exact, min(2.0, growth) * alpha), growth * alpha)
        if self._options.rule == "barzilai-borwein" or predicted <= 0:
            # The paper's (6) is a step length, the inverse of this curvature.
            curvature = float(step @ (trial.gradient - centre.gradient)) / length
            return curvature if curvature > 0 else alpha / 4
        ratio = (centre.objective - trial.objective) / predicted
        return alpha / 2 if ratio > _GOOD else 2 * alpha if ratio < _POOR else alpha


def _first_alpha(start: PridecIterate[FirstStage]) -> float:
    """The α for a first step as long as x, or on to where a positive recourse would vanish.

    One that is too small costs a rejected step. One too large could pass for convergence.
    """
    slope = float(np.linalg.norm(start.gradient)) or 1.0
    return slope / max(float(np.linalg.norm(start.x)), 2 * start.recourse / slope, 1.0)
