"""A primal-dual interior-point method with a filter line search.

It follows Wächter and Biegler, "On the implementation of an interior-point filter line-search
algorithm for large-scale nonlinear programming", as §2 of Kardoš, Kourounis and Schenk,
"Structure-Exploiting Interior Point Methods", presents it. Equation numbers in this package are
theirs. The method solves barrier problems (6) for a falling μ,

    minimise  objective(w) − μ·Σ log(gap)   subject to   residual(w) = 0

in the notation of `iterate`. Each iteration chooses μ (`barrier`), finds a Newton direction
(`newton`) and a length for it (`line_search`). Where no length will do, `restoration` looks for a
less infeasible point. The method ends when the scaled optimality error is within `tol`, (46).
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gridward import interrupts
from gridward.nlp import vectors
from gridward.nlp.barrier import BarrierStrategy
from gridward.nlp.iterate import PrimalDualIterate
from gridward.nlp.kkt import KktSystem
from gridward.nlp.line_search import LineSearch
from gridward.nlp.newton import NewtonSystem, NoDirectionError
from gridward.nlp.problem import (
    InitialIterate,
    IterationReport,
    NlpProblem,
    NlpSolution,
    SolverCounts,
    SolverStatus,
)
from gridward.nlp.restoration import (
    copy_back,
    elastic_iterate,
    is_least_violation,
    is_limited_by_proximal_term,
)
from gridward.nlp.settings import SolverSettings
from gridward.nlp.start import first_iterate

_DIVERGED = 1e20
# The method is jammed against its bounds if the lengths of `_JAM_STEPS` steps at infeasible points
# add up to less than `_TINY_PROGRESS`; or to less than `_SLOW_PROGRESS`, while the mean
# complementarity grows by the factor `_GROWTH`.
_JAM_STEPS = 8
_TINY_PROGRESS, _SLOW_PROGRESS = 0.005, 0.5
_GROWTH = 3.0
# The share of the violation that the first restoration may leave, the second, and all later ones.
# An infeasible problem would otherwise alternate between restoration and normal steps for long.
_GOALS = 0.5, 0.05, 1e-3
_RESTORATION_ATTEMPTS = 5


def solve(
    problem: NlpProblem, kkt: KktSystem, start: InitialIterate, settings: SolverSettings
) -> NlpSolution:
    """Minimise `problem`, whose pattern `kkt` was built for."""
    mu = settings.mu if start.mu is None else start.mu
    with np.errstate(all="ignore"):
        iterate = first_iterate(problem, kkt.pattern, start, mu, settings)
        effort = SolverCounts()
        status = _InteriorPointLoop(iterate, kkt, mu, settings, effort).run()
    form, point = iterate.form, iterate.point
    return NlpSolution(
        status,
        x=np.clip(point.x, form.lower[: form.variables], form.upper[: form.variables]),
        segments=point.slacks[: len(problem.structure.segments.row)].copy(),
        y=iterate.y / form.weight,
        z=-iterate.reduced[: form.variables] / form.weight,
        rows=point.rows,
        objective=point.objective / form.weight,
        violation=point.violation,
        effort=effort,
    )


class _InteriorPointLoop:
    """Iterations on one problem: the caller's, or that of a restoration."""

    def __init__(
        self,
        iterate: PrimalDualIterate,
        kkt: KktSystem,
        mu: float,
        settings: SolverSettings,
        effort: SolverCounts,
    ) -> None:
        self._iterate, self._kkt, self._settings, self._effort = iterate, kkt, settings, effort
        self._newton = newton = NewtonSystem(iterate, kkt, settings, effort)
        self._search = LineSearch(iterate, newton, settings, effort)
        self._barrier = BarrierStrategy(iterate, newton, self._search, mu, settings, effort)
        self._recent: deque[tuple[float, float]] = deque(maxlen=_JAM_STEPS)
        self._restorations = self._tiny_steps = 0

    def run(self, is_done: Callable[[], bool] = lambda: False) -> SolverStatus:
        while True:
            self._iterate.differentiate()
            self._iterate.measure()
            if status := self._reason_to_stop():
                return status
            if is_done():
                return SolverStatus.OPTIMAL
            self._effort.iterations += 1
            if not self._take_step() and (status := self._restore()):
                return status

    def _reason_to_stop(self) -> SolverStatus | None:
        iterate, settings = self._iterate, self._settings
        point = iterate.point
        if settings.observe is not None:
            objective = point.objective / iterate.form.weight
            settings.observe(self._effort.iterations, objective, point.violation)
        if not (point.is_finite and math.isfinite(iterate.errors.dual)):
            return SolverStatus.NOT_FINITE
        goes_on = settings.may_continue is None or settings.may_continue(self._report())
        is_spent = settings.budget.is_spent
        must_end = not goes_on or interrupts.is_pending()
        is_interrupted, is_late, largest_x = settings.communicator.pool(
            maxima=(must_end, is_spent, vectors.largest(point.x))
        )
        if is_interrupted:
            return SolverStatus.INTERRUPTED
        if self._is_feasible() and iterate.meets(settings.tol):
            return SolverStatus.OPTIMAL
        if largest_x > _DIVERGED:
            return SolverStatus.UNBOUNDED
        if self._effort.iterations >= settings.max_iterations:
            return SolverStatus.ITERATION_LIMIT
        return SolverStatus.TIME_LIMIT if is_late else None

    def _report(self) -> IterationReport:
        iterate, search, weight = self._iterate, self._search, self._iterate.form.weight
        return IterationReport(
            phase=int(weight == 0),
            iteration=self._effort.iterations,
            objective=iterate.point.objective / (weight or 1.0),
            violation=iterate.point.violation,
            dual_error=iterate.errors.dual,
            mu=self._barrier.mu,
            step_norm=vectors.largest(search.step.dw),
            shift=self._newton.shift,
            dual_length=search.dual_length,
            primal_length=search.length,
            trials=search.trials,
        )

    def _take_step(self) -> bool:
        try:
            moved = self._barrier.take_step()
        except NoDirectionError:
            return False
        self._tiny_steps = (
            self._tiny_steps + 1 if self._search.length < _TINY_PROGRESS / _JAM_STEPS else 0
        )
        if self._tiny_steps >= self._settings.longest_crawl:
            return False
        return moved and not (self._settings.restoration and self._is_jammed())

    def _is_jammed(self) -> bool:
        """Whether bounds block the way to feasibility: steps are tiny, or the multipliers grow."""
        recent = self._recent
        if self._is_feasible():
            recent.clear()
        recent.append((self._search.length, self._iterate.mean_product))
        if len(recent) < _JAM_STEPS:
            return False
        gain = sum(length for length, _ in recent)
        return gain < _TINY_PROGRESS or (
            gain < _SLOW_PROGRESS and recent[-1][1] > _GROWTH * recent[0][1]
        )

    def _is_feasible(self) -> bool:
        return self._iterate.point.violation <= self._settings.feasibility_tol

    def _restore(self) -> SolverStatus | None:
        """Move to a less infeasible point that the filter admits, or say why not."""
        iterate, search, settings = self._iterate, self._search, self._settings
        if not settings.restoration or iterate.point.violation <= settings.row_tol:
            return SolverStatus.STALLED
        goal = _GOALS[min(self._restorations, len(_GOALS) - 1)] * iterate.point.theta
        self._restorations += 1
        self._effort.restorations += 1
        self._recent.clear()
        search.add_current_to_filter()
        inner = replace(settings, restoration=False, observe=None)

        def is_restored() -> bool:
            copy_back(elastic, iterate)
            return iterate.trial.theta <= goal and search.admits(iterate.trial)

        def is_done() -> bool:
            return is_restored() or is_least_violation(elastic, iterate.trial.theta)

        for _ in range(_RESTORATION_ATTEMPTS):
            before = iterate.point.theta
            elastic, mu = elastic_iterate(iterate, self._kkt.pattern)
            status = _InteriorPointLoop(elastic, self._kkt, mu, inner, self._effort).run(is_done)
            restored = is_restored()
            iterate.point, iterate.trial = iterate.trial, iterate.point
            iterate.y[:] = 0.0
            self._barrier.resume(min(mu, settings.mu))
            if status is SolverStatus.INTERRUPTED:
                return status
            if restored or self._is_feasible():
                if not restored:
                    search.clear()
                return None
            if status is SolverStatus.OPTIMAL and not is_limited_by_proximal_term(
                elastic, iterate.point.theta
            ):
                return SolverStatus.INFEASIBLE
            has_gained = iterate.point.theta < 0.999 * before
            if status is not SolverStatus.OPTIMAL and not (
                status is SolverStatus.STALLED and has_gained
            ):
                return status
        return None
