"""Assesses base points within the time limit, and keeps the best verified one."""

import math
import time

import numpy as np

from gridward import clock
from gridward.arrays import Floats
from gridward.studies.run import Progress
from gridward.studies.scopf.assessment import Assessment
from gridward.studies.scopf.master import Dispatch, Master
from gridward.studies.scopf.setting import Setting

import os

# Recourse problems in a round may take this many times as long as its power flows did.
_OPTIMISING_SHARE = 1.0
_LEAST_OPTIMISING_S = 0.5
# Judging a state that takes no solve costs about this many seconds for each bus.
_SETTLING_S = 1e-7


class Search:
    def __init__(self, setting: Setting) -> None:
        self.setting, self.master = setting, Master(setting)
        self.best: Assessment | None = None
        self.best_dispatch: Dispatch | None = None
        self.history: list[tuple[float, float]] = []
        self.rounds = self.recourse_solves = 0
        self.pass_s = 0.0  # how long it takes to screen every contingency
        self._began = clock.now()
        self._under_way: tuple[Assessment, Dispatch] | None = None

    @property
    def objective(self) -> float:
        return math.inf if self.best is None else self.best.objective

    @property
    def has_time(self) -> bool:
        """For another round."""
        return self.setting.run.seconds_left > 1.2 * self.pass_s

    @property
    def negligible(self) -> float:
        """A change of the objective that is not worth any work."""
        return 0.0 if self.best is None else self.setting.tol * abs(self.best.base_verdict.cost)

    def progress(self, stage: str) -> Progress:
        return Progress(
            f"round {self.rounds}: {stage}", objective=None if self.best is None else self.objective
        )

    def begin(self, dispatch: Dispatch) -> Assessment:
        self.rounds += 1
        assessment = Assessment(self.setting, dispatch.state)
        self._under_way = assessment, dispatch
        return assessment

    def complete(self, assessment: Assessment, priority: Floats) -> bool:
        """Screen what is left, highest priority first, and optimise the worst. False if time ran out."""
        setting, waiting = self.setting, assessment.unscreened
        deadline = setting.run.deadline
        if self.best is None:
            deadline -= (
                _SETTLING_S * len(waiting) * len(setting.network.buses) / setting.run.workers
            )
        began = clock.now()
        with setting.phases("power flows"):
            order = waiting[np.argsort(-priority[waiting], kind="stable")]
            assessment.screen(order, deadline, self.progress("power flows"))
        if len(assessment.unscreened):
            self.pass_s = math.inf
            return False
        if len(waiting):
            self.pass_s = (clock.now() - began) * len(priority) / len(waiting)
        self._offer()
        self.optimise(assessment, max(_OPTIMISING_SHARE * self.pass_s, _LEAST_OPTIMISING_S))
        self._offer()
        if os.environ.get("V"):
            print(
                f"r{self.rounds} t={clock.now() - self._began:.1f} obj {assessment.objective:.2f} cost {assessment.base_verdict.cost:.2f} basepen {assessment.base_objective - assessment.base_verdict.cost:.2f} pen {assessment.objective - assessment.base_objective:.2f} harmful {(assessment.penalty > 0.1).sum()} opt {assessment.is_optimised.sum()} fail {assessment.recourse_failures} kinds {np.round(np.bincount(assessment.verdicts.violations.kind, assessment.verdicts.violations.price, 3) * setting.pricing.contingency_weight, 1)} st {np.bincount(assessment.status)} pass {self.pass_s:.1f}",
                flush=True,
            )
        return True

    def optimise(self, assessment: Assessment, seconds: float) -> None:
        """Spend about this long on recourse problems."""
        before = assessment.recourse_solves
        with self.setting.phases("recourse"):
            assessment.optimise(
                self.negligible, time.monotonic() + seconds, self.progress("recourse")
            )
        self.recourse_solves += assessment.recourse_solves - before

    def finish(self) -> None:
        """Use the time that is left on the best point's recourse problems, while they pay."""
        if self.best is not None:
            self.optimise(self.best, math.inf)
            self._note()

    def settle(self) -> None:
        """After an early stop with no whole assessment, make one of what there is."""
        if self.best is None and self._under_way is not None:
            assessment, _ = self._under_way
            with self.setting.phases("power flows"):
                assessment.settle(assessment.unscreened)
            self._offer()

    def _offer(self) -> None:
        assert self._under_way is not None
        if self.best is None or self._under_way[0].objective < self.objective:
            self.best, self.best_dispatch = self._under_way
        self._note()

    def _note(self) -> None:
        if not self.history or self.objective < self.history[-1][1]:
            self.history.append((clock.now() - self._began, self.objective))
