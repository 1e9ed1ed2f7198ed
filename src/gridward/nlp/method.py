"""A primal-dual interior-point method with a filter line search.

It follows Wächter and Biegler, "On the implementation of an interior-point filter line-search
algorithm for large-scale nonlinear programming", as §2 of Kardoš, Kourounis and Schenk,
"Structure-Exploiting Interior Point Methods", presents it.
"""

import math
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gridward.nlp import vectors
from gridward.nlp.barrier import Barrier
from gridward.nlp.iterate import Iterate
from gridward.nlp.kkt import KktSystem
from gridward.nlp.line_search import LineSearch
from gridward.nlp.newton import NewtonSystem, NoDirectionError
from gridward.nlp.problem import Effort, Problem, Solution, Start, Status
from gridward.nlp.restoration import copy_back, elastic_iterate
from gridward.nlp.settings import Settings
from gridward.nlp.start import first_iterate

_DIVERGED = 1e20
# Restoration is tried after this many steps in a row shorter than this, at an infeasible point.
_CRAWL_STEPS, _CRAWL_LENGTH = 10, 1e-3
_RESTORATION_ATTEMPTS = 5


def solve(problem: Problem, kkt: KktSystem, start: Start, settings: Settings) -> Solution:
    """Minimise `problem`, whose pattern `kkt` was built for."""
    mu = settings.mu if start.mu is None else start.mu
    with np.errstate(all="ignore"):
        iterate = first_iterate(problem, kkt.pattern, start, mu, settings)
        effort = Effort()
        status = _Phase(iterate, kkt, mu, settings, effort).run()
    form, point = iterate.form, iterate.point
    return Solution(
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


class _Phase:
    """Iterations on one problem: the caller's, or that of a restoration."""

    def __init__(
        self, iterate: Iterate, kkt: KktSystem, mu: float, settings: Settings, effort: Effort
    ) -> None:
        self._iterate, self._kkt, self._settings, self._effort = iterate, kkt, settings, effort
        self._newton = newton = NewtonSystem(iterate, kkt, settings, effort)
        self._search = LineSearch(iterate, newton, settings, effort)
        self._barrier = Barrier(iterate, newton, self._search, mu, settings, effort)
        self._short_steps = 0

    def run(self, is_done: Callable[[], bool] = lambda: False) -> Status:
        while True:
            self._iterate.differentiate()
            self._iterate.measure()
            if status := self._reason_to_stop():
                return status
            self._effort.iterations += 1
            if not self._take_step() and (status := self._restore()):
                return status
            if is_done():
                return Status.OPTIMAL

    def _reason_to_stop(self) -> Status | None:
        iterate, settings = self._iterate, self._settings
        point = iterate.point
        if settings.observe is not None:
            objective = point.objective / iterate.form.weight
            settings.observe(self._effort.iterations, objective, point.violation)
        if not (point.is_finite and math.isfinite(iterate.errors.dual)):
            return Status.NOT_FINITE
        if max(iterate.errors) <= settings.tol and point.violation <= settings.feasibility_tol:
            return Status.OPTIMAL
        if vectors.largest(point.x) > _DIVERGED:
            return Status.UNBOUNDED
        if self._effort.iterations >= settings.max_iterations:
            return Status.ITERATION_LIMIT
        return Status.TIME_LIMIT if time.monotonic() > settings.deadline else None

    def _take_step(self) -> bool:
        try:
            moved = self._barrier.take_step()
        except NoDirectionError:
            return False
        is_short = self._search.length < _CRAWL_LENGTH and not self._is_feasible()
        self._short_steps = self._short_steps + 1 if is_short else 0
        return moved and not (self._settings.restoration and self._short_steps >= _CRAWL_STEPS)

    def _is_feasible(self) -> bool:
        return self._iterate.point.violation <= self._settings.feasibility_tol

    def _restore(self) -> Status | None:
        """Move to a less infeasible point that the filter admits, or say why not."""
        iterate, search = self._iterate, self._search
        if not self._settings.restoration or iterate.point.violation <= 1e-2 * self._settings.tol:
            iterate.point.evaluate()
            return Status.STALLED
        self._effort.restorations += 1
        self._short_steps = 0
        search.forbid_current()
        goal = 0.9 * iterate.point.theta
        inner = replace(self._settings, restoration=False, barrier="monotone", observe=None)

        def is_restored() -> bool:
            copy_back(elastic, iterate)
            return iterate.trial.theta <= goal and search.admits(iterate.trial)

        for _ in range(_RESTORATION_ATTEMPTS):
            before = iterate.point.theta
            mu = max(self._barrier.mu, iterate.point.scaled_violation)
            elastic = elastic_iterate(iterate, self._kkt.pattern, mu)
            status = _Phase(elastic, self._kkt, mu, inner, self._effort).run(is_restored)
            restored = is_restored()
            iterate.point, iterate.trial = iterate.trial, iterate.point
            iterate.y[:] = 0.0
            iterate.centre_multipliers(self._barrier.mu)
            if restored or self._is_feasible():
                if not restored:
                    search.clear()
                return None
            if status not in (Status.OPTIMAL, Status.STALLED):
                return status
            # The pull towards the old point may have held it back: centre it anew while it gains.
            if status is Status.OPTIMAL and iterate.point.theta > 0.999 * before:
                return Status.INFEASIBLE
        return Status.INFEASIBLE if status is Status.OPTIMAL else status
