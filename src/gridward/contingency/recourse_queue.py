"""The recourse problems of one base point, handed out ahead of need.

A result waits here until the search asks for that very problem. So the search takes the same path
on any number of workers, in whatever order they finish.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, TypeVar

from gridward.contingency.evaluator import ContingencyEvaluator, RecourseRequest, RecourseResult
from gridward.contingency.problem import ScopfProblem
from gridward.errors import WorkersLost
from gridward.parallel.context import Shared
from gridward.parallel.tasks import Task

Value = TypeVar("Value")


class RecourseQueue:
    """Requests to the workers, at most one for each contingency, and the results so far."""

    def __init__(self, problem: ScopfProblem, evaluator: Shared[ContingencyEvaluator]) -> None:
        self._labels, self._evaluator = problem.contingency_set.labels, evaluator
        self._tasks = problem.run.scheduler.stream(budget=problem.run.budget)
        self._asked: dict[int, Task] = {}
        self._answers: dict[int, RecourseResult | None] = {}  # None where the task failed

    def __contains__(self, k: int) -> bool:
        return k in self._asked

    def __len__(self) -> int:
        return len(self._asked)

    def ask(self, request: RecourseRequest) -> None:
        """Hand out a request. It replaces a different one for the same contingency."""
        k = request.contingency
        if k in self._asked:
            known: RecourseRequest = self._asked[k].key
            is_same = known.entry is request.entry and known.warm_start is request.warm_start
            if is_same and known.effort == request.effort:
                return
            self._answers.pop(k, None)
        self._asked[k] = self._tasks.submit(
            ContingencyEvaluator.optimised,
            self._evaluator,
            request,
            kind="recourse",
            label=self._labels[k],
            key=request,
            priority=request.priority,
            fallback=lambda: None,
        )

    def wait_for(self, k: int) -> bool:
        """Wait for the result of contingency `k`. False if time ran out first."""
        while k not in self._answers and (finished := next(self._tasks, None)):
            task, value = finished
            self._keep(task, value)
        return k in self._answers

    def take(self, k: int) -> RecourseResult | None:
        """Remove and return a result that has come; None if its task failed."""
        del self._asked[k]
        return self._answers.pop(k)

    def answered(self) -> list[int]:
        """The contingencies whose results can be taken without waiting."""
        with suppress(WorkersLost):
            for task, value in self._tasks.ready():
                self._keep(task, value)
        return list(self._answers)

    def pause(self) -> None:
        """Withdraw the requests that no worker has started on."""
        for task in self._tasks.cancel():
            if (
                isinstance(task.key, RecourseRequest)
                and self._asked.get(task.key.contingency) is task
            ):
                del self._asked[task.key.contingency]

    def beside(
        self,
        solve: Callable[[], Value],
        requests: Iterator[RecourseRequest],
        at_once: int,
    ) -> Value | None:
        """Return `solve()`, run in this process, and hand out `requests` until it is done.

        None if it failed, or if time ran out.
        """
        tasks = self._tasks
        solver = tasks.submit(
            solve, kind="base case", local=True, timeout=math.inf, fallback=lambda: None
        )
        try:
            while True:
                while len(tasks) <= at_once and (wanted := next(requests, None)):
                    self.ask(wanted)
                task, value = next(tasks, (solver, None))
                if task is solver:
                    return value
                self._keep(task, value)
        finally:
            self.pause()

    def _keep(self, task: Task, value: Any) -> None:
        if isinstance(task.key, RecourseRequest) and self._asked.get(task.key.contingency) is task:
            self._answers[task.key.contingency] = value
