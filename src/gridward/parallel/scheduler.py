"""The one scheduler of all studies, with the three roles of Petra and Aravena's §5.2.

The caller's thread is the coordinator. Each worker gets one task at a time, the most urgent first.
A `local` task, such as a base problem, runs in a thread beside the coordinator: that is the solver.
"""

import threading
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from itertools import islice
from numbers import Integral, Real
from typing import Any, Generic, Self, TypeVar

from gridward.arrays import Ints
from gridward.cores import usable_cores
from gridward.errors import InputError
from gridward.parallel.dispatch import COORDINATOR, Dispatcher, Expiring, StreamState, value_of
from gridward.parallel.map_progress import MapProgress
from gridward.parallel.tasks import Failure, Span, Task
from gridward.parallel.threads import Engine

Item = TypeVar("Item")
Value = TypeVar("Value")


class _NoTimeLimit:
    is_spent = False


_UNLIMITED = _NoTimeLimit()


class Stream:
    """Tasks, and their results as they come. Iterating yields `(task, value)` until none is left.

    No task is handed out once the budget is spent, and those that were not are never yielded.
    """

    def __init__(self, dispatcher: Dispatcher, budget: Expiring) -> None:
        self._dispatcher, self._state = dispatcher, StreamState(budget)

    def submit(self, function: Callable[..., Any], *arguments: Any, **options: Any) -> Task:
        """Queue `function(*arguments)`; it starts when results are next asked for.

        `kind` and `label` name it in the record, and `key` is the caller's own. The highest
        `priority` goes first. A `local` task stays in this process, and is not pickled.

        A task that raises, crashes, or takes more than `timeout` seconds is tried once more, or
        replaced by its `parts()`. Then `fallback()` gives its value, or else its error is raised.
        """
        task = Task(function, arguments, **options)
        self.add(task)
        return task

    def add(self, task: Task) -> None:
        """Queue a task that is already made."""
        self._dispatcher.add(task, self._state)

    def cancel(self, is_unwanted: Callable[[Task], bool] = lambda _: True) -> list[Task]:
        """Take back tasks that have not started."""
        return self._dispatcher.withdraw(self._state, is_unwanted)

    def ready(self) -> list[tuple[Task, Any]]:
        """Start what can start, and take the results that are there, without waiting."""
        self._dispatcher.step(wait=False)
        return [next(self) for _ in range(len(self._state.finished))]

    def __len__(self) -> int:
        return self._state.open + len(self._state.finished)

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> tuple[Task, Any]:
        state = self._state
        if state.finished:
            self._dispatcher.step(wait=False)
        while state.open and not state.finished:
            self._dispatcher.step()
        if not state.finished:
            raise StopIteration
        task, reply = state.finished.popleft()
        return task, value_of(task, reply)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        """What still runs is left to finish, and its result is ignored."""
        self._state.is_closed = True
        self.cancel()


class Scheduler:
    """Runs a study's tasks on an engine. Use it from one thread, and never from within a task."""

    def __init__(self, engine: Engine, task_timeout: float | None = None) -> None:
        self.engine, self._dispatcher = engine, Dispatcher(engine, task_timeout)

    @classmethod
    def on(
        cls,
        executor: Executor | str | None = None,
        workers: int | None = None,
        task_timeout: float | None = None,
        mpi: bool = False,
    ) -> Self:
        """`executor` is "threads" (the default), "processes", "mpi" or any `Executor`.

        Under MPI only rank 0 returns, and `workers` counts its own threads.
        """
        if workers is not None and (
            isinstance(workers, bool) or not isinstance(workers, Integral) or workers < 1
        ):
            raise InputError(f"workers must be a whole number of at least 1, not {workers!r}")
        if task_timeout is not None and not (isinstance(task_timeout, Real) and task_timeout > 0):
            raise InputError(
                f"the task time-out must be a positive number of seconds, not {task_timeout!r}"
            )
        if mpi and executor is not None:
            raise InputError("MPI is an executor itself; give one or the other")
        return cls(_engine("mpi" if mpi else executor, workers and int(workers)), task_timeout)

    @property
    def size(self) -> int:
        """How many tasks run at once."""
        return self.engine.remote or self.engine.threads

    @property
    def is_remote(self) -> bool:
        """Whether tasks run in other processes, and so take nothing from a solver in this one."""
        return self.engine.remote > 0

    @property
    def ranks(self) -> int:
        """How many MPI ranks take part in `run_collective`. It is 1 without MPI."""
        return self.engine.remote + 1 if hasattr(self.engine, "run_collective") else 1

    @property
    def spans(self) -> list[Span]:
        return self._dispatcher.spans

    @property
    def failures(self) -> list[Failure]:
        return self._dispatcher.failures

    def spare_threads(self, beside: int = 0) -> int:
        """How many a solver may use now, if up to `beside` tasks are to run meanwhile."""
        self._dispatcher.step(wait=False)
        engine = self.engine
        shares_cores = engine.at_once <= engine.threads
        return max(engine.threads - shares_cores * max(self._dispatcher.busy, beside), 1)

    def now(self) -> float:
        """Seconds since the start, on the engine's clock."""
        return self.engine.now() - self._dispatcher.origin

    def stream(self, budget: Expiring = _UNLIMITED) -> Stream:
        """Open a stream of tasks. Several may be open at once; they share the workers."""
        return Stream(self._dispatcher, budget)

    def map(
        self,
        function: Callable[..., Value],
        items: Iterable[Item],
        *common: Any,
        budget: Expiring = _UNLIMITED,
        in_order: bool = False,
        label: Callable[[Item], str] = lambda _: "",
        fallback: Callable[[Item], Value] | None = None,
        split: Callable[[Item], Iterable[Item]] = lambda _: (),
        **options: Any,
    ) -> Generator[tuple[Item, Value], None, None]:
        """Yield `(item, function(*common, item))` as each finishes, or `in_order` of the items.

        `items` is read lazily, so it may depend on earlier results. An item that fails is
        replaced by those of `split(item)`, if there are several. See `submit` for `options`.
        """
        # Spare tasks keep the workers busy while the caller handles a result or awaits a slow one.
        size = self.engine.threads if options.get("local") else self.size
        window = 1 if self._dispatcher.is_inline else 2 * size
        source, drawn = iter(items), MapProgress(function, common, label, fallback, split, options)
        with self.stream(budget) as tasks:
            while True:
                if not budget.is_spent:
                    for item in islice(source, window - len(drawn)):
                        tasks.add(drawn.draw(item))
                while not (in_order and (due := drawn.release())):
                    if (finished := next(tasks, None)) is None:
                        yield from drawn.rest()
                        return
                    number = drawn.receive(*finished)
                    if not in_order and (due := drawn.release(number)):
                        break
                yield from due

    def run_collective(
        self, job: Callable[..., Value], shares: Sequence[Any], *common: Any
    ) -> Value:
        """`job(communicator, *common, shares[rank])` on every MPI rank. Returns rank 0's value.

        Ctrl-C is held back meanwhile, so a long job asks `interrupts.is_pending` on rank 0.
        """
        while self._dispatcher.busy:
            self._dispatcher.step()
        start = self.now()
        try:
            return self.engine.run_collective(job, shares, common)  # type: ignore[attr-defined]
        finally:
            names = (COORDINATOR, *map(self.engine.name, range(self.engine.remote)))
            self.spans.extend(Span(name, "blocks", "", start, self.now(), "done") for name in names)
            self._dispatcher.reset()

    @contextmanager
    def busy(self, kind: str, label: str = "") -> Iterator[None]:
        """Record work that the caller does itself, because nothing could go on beside it."""
        start = self.now()
        try:
            yield
        finally:
            self.spans.append(Span(COORDINATOR, kind, label, start, self.now(), "done"))

    def __enter__(self) -> Self:
        if not self.spans:
            self._dispatcher.origin = self.engine.now()
        self.engine.open()
        return self

    def __exit__(self, *_: object) -> None:
        self.engine.close()
        self._dispatcher.reset()


def _engine(executor: Executor | str | None, workers: int | None) -> Engine:
    if isinstance(executor, Executor):
        from gridward.parallel.executors import ExecutorEngine, size_of

        size = workers or size_of(executor) or usable_cores()
        return ExecutorEngine(executor, size, min(size, usable_cores()))
    if executor == "mpi":
        from gridward.parallel import mpi

        if (job := mpi.join()).size > 1:
            return mpi.MpiEngine(job, workers or 1)
    elif executor == "processes":
        from gridward.parallel.processes import ProcessEngine

        return ProcessEngine(workers or usable_cores())
    elif executor not in (None, "threads"):
        raise InputError(
            "the executor must be threads or processes, or in Python a "
            f"concurrent.futures.Executor, not {executor!r}"
        )
    return Engine(workers or usable_cores())


def chunks(indices: Ints, size: int) -> Iterator[Ints]:
    """`indices` in consecutive pieces of at most `size`."""
    return (indices[start : start + size] for start in range(0, len(indices), size))


class PerThread(Generic[Value]):
    """A workspace for each thread that asks, made on first use."""

    def __init__(self, make: Callable[[], Value]) -> None:
        self._make = make
        self._local = threading.local()

    def get(self) -> Value:
        if not hasattr(self._local, "workspace"):
            self._local.workspace = self._make()
        return self._local.workspace
