"""Hands out tasks one at a time, in the caller's order, and yields results as they come."""

import math
import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from itertools import islice, takewhile
from typing import Generic, TypeVar

from gridward.arrays import Ints

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")
Workspace = TypeVar("Workspace")


def schedule(
    work: Callable[[Task], Outcome],
    tasks: Iterable[Task],
    *,
    workers: int,
    deadline: float = math.inf,
    in_order: bool = False,
    executor: Callable[[int], Executor] = ThreadPoolExecutor,
) -> Generator[tuple[Task, Outcome], None, None]:
    """Yield `(task, work(task))` as each finishes, or `in_order` of the tasks.

    `tasks` is read lazily, in the caller's thread, so it may depend on earlier results. No task
    is handed out after `deadline` (on `time.monotonic`); those under way are still yielded. An
    exception, Ctrl-C or closing the generator waits for the running tasks and drops the rest.
    One worker means no thread at all.
    """
    due = takewhile(lambda _: time.monotonic() < deadline, tasks)
    if workers <= 1:
        yield from ((task, work(task)) for task in due)
        return
    # Spare tasks keep the workers busy while the caller handles a result or awaits a slow one.
    window = 2 * workers if in_order else workers + 1
    flying: dict[Future[Outcome], Task] = {}
    pool = executor(workers)
    try:
        while True:
            for task in islice(due, window - len(flying)):
                flying[pool.submit(work, task)] = task
            if not flying:
                return
            awaited = list(flying)[:1] if in_order else list(flying)
            finished = wait(awaited, return_when=FIRST_COMPLETED).done
            future = next(future for future in awaited if future in finished)
            yield flying.pop(future), future.result()
    finally:
        pool.shutdown(cancel_futures=True)


def chunks(indices: Ints, size: int) -> Iterator[Ints]:
    """`indices` in consecutive pieces of at most `size`."""
    return (indices[start : start + size] for start in range(0, len(indices), size))


class PerThread(Generic[Workspace]):
    """A workspace for each thread that asks, made on first use."""

    def __init__(self, make: Callable[[], Workspace]) -> None:
        self._make = make
        self._local = threading.local()

    def get(self) -> Workspace:
        if not hasattr(self._local, "workspace"):
            self._local.workspace = self._make()
        return self._local.workspace
