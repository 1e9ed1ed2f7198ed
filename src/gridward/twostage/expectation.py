"""The weighted sum of a user's recourse function over the scenarios, evaluated asynchronously."""

import math
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gridward.arrays import Floats
from gridward.errors import InputError
from gridward.nlp.callbacks import vector
from gridward.parallel.context import Shared
from gridward.parallel.scheduler import Scheduler
from gridward.runtime.budget import TimeBudget

Recourse = Callable[[Floats, Any], tuple[float, ArrayLike]]

# Scenarios are handed out singly, or in runs where there are more than this many for each worker.
_TASKS_PER_WORKER = 32


class Expectation:
    """Σ_s weight_s · recourse(x, s). Sums are taken in the scenarios' order, so the order of
    completion changes no digit.
    """

    def __init__(
        self, recourse: Recourse, scenarios: Sequence[Any], weights: Floats, scheduler: Scheduler
    ) -> None:
        self._scheduler = scheduler
        self._shared = Shared.of((recourse, scenarios, weights))
        size = math.ceil(len(scenarios) / (_TASKS_PER_WORKER * scheduler.size))
        every = range(len(scenarios))
        self._runs = [every[start : start + size] for start in every[::size]]
        self._seconds = dict.fromkeys(self._runs, 0.0)

    def at(self, x: Floats, budget: TimeBudget) -> tuple[float, Floats] | None:
        """The value and the gradient. None if time ran out. The slowest runs go first."""
        order, found = sorted(self._runs, key=lambda run: -self._seconds[run]), {}
        for run, (value, gradient, seconds) in self._scheduler.map(
            _weighted, order, self._shared, x, budget=budget, kind="recourse"
        ):
            found[run], self._seconds[run] = (value, gradient), seconds
        self._scheduler.spans.clear()  # nobody reads them, and there can be millions
        if len(found) < len(self._runs):
            return None
        values, gradients = zip(*(found[run] for run in self._runs), strict=True)
        return sum(values), np.sum(gradients, axis=0)


def _weighted(
    shared: tuple[Recourse, Sequence[Any], Floats], x: Floats, run: range
) -> tuple[float, Floats, float]:
    (recourse, scenarios, weights), started = shared, time.perf_counter()
    total, slope = 0.0, np.zeros(len(x))
    for s in run:
        answer = recourse(x.copy(), scenarios[s])
        if not (isinstance(answer, tuple | list) and len(answer) == 2):
            raise InputError(f"recourse() must return a value and a gradient (scenario {s})")
        value = float(vector(f"the value of scenario {s}", answer[0], 1)[0])
        if math.isfinite(value):
            gradient = vector(f"the gradient of scenario {s}", answer[1], len(x))
        if not (math.isfinite(value) and np.isfinite(gradient).all()):
            return math.inf, slope, time.perf_counter() - started
        total += weights[s] * value
        slope += weights[s] * gradient
    return float(total), slope, time.perf_counter() - started
