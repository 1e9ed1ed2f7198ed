"""The coordinator's loop: hands the most urgent task to each idle worker, and deals with faults."""

import heapq
import itertools
import math
from collections import defaultdict, deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from gridward import interrupts
from gridward.errors import GridwardError, WorkersLost
from gridward.parallel.remote_compiling import RemoteCompiling
from gridward.parallel.tasks import Failure, Recovery, Reply, Span, Task, hung, perform
from gridward.parallel.threads import Engine

COORDINATOR = "coordinator"
ATTEMPTS = 2
# A task with a fallback has hung after this long, or this many times the longest of its kind.
_LEAST_TIMEOUT_S, _TIMEOUT_FACTOR = 300.0, 20.0
# Once its budget is spent, it gets this long, or this many times the longest of its kind.
_LEAST_GRACE_S, _GRACE_FACTOR = 10.0, 3.0
# The workers count as lost after this many tasks in a row, plus one for each, hang or crash.
_MOST_LOSSES = 12
# The longest wait for a reply before time-outs and Ctrl-C are checked.
_POLL_S = 0.1


class TaskError(GridwardError):
    """A task without a fallback has hung or crashed, or raised what cannot be pickled."""


class Expiring(Protocol):
    """What the scheduler needs of a time budget, such as a `runtime.budget.TimeBudget`."""

    @property
    def is_spent(self) -> bool:
        """Whether it is too late to start a task."""


@dataclass(eq=False)
class StreamState:
    """What the dispatcher knows of the tasks of one `Stream`."""

    budget: Expiring
    open: int = 0  # queued or running
    # What was last heard of each finished task. Unless that is "done", its fallback is due.
    finished: deque[tuple[Task, Reply]] = field(default_factory=deque)
    is_closed: bool = False


class _QueuedTask(NamedTuple):
    urgency: float
    serial: int
    task: Task
    stream: StreamState
    attempt: int


@dataclass(eq=False)
class _RunningTask:
    entry: _QueuedTask
    start: float
    limit: float  # on the engine's clock


class Dispatcher:
    """Queues tasks, starts them on an engine, and retries those that fail.

    It has no thread of its own: it acts while a caller waits for a result.
    """

    def __init__(self, engine: Engine, timeout: float | None) -> None:
        self.engine, self._timeout = engine, timeout
        self.spans: list[Span] = []
        self.failures: list[Failure] = []
        self.origin = self._last_poll = engine.now()
        self._serials, self._losses = itertools.count(), 0
        self._longest: dict[str, float] = defaultdict(float)
        # Queues and idle workers by whether they are local: True for threads, False for remote.
        self._queues: dict[bool, list[_QueuedTask]] = {False: [], True: []}
        self._idle: dict[bool, deque[int]] = {}
        self._running: dict[int, _RunningTask] = {}
        self._unresponsive: set[int] = set()  # given up on, but they may yet reply
        self._remote_compiling = RemoteCompiling(engine.seconds_compiling())
        self.reset()

    @property
    def is_inline(self) -> bool:
        """Whether tasks run in the caller's thread: with one worker, and no time-out to watch."""
        return self.engine.is_serial and self._timeout is None

    @property
    def busy(self) -> int:
        return len(self._running)

    def reset(self) -> None:
        """Count every worker as idle again, as after the engine has been closed."""
        remote, threads = self.engine.remote, self.engine.threads
        self._idle = {False: deque(range(remote)), True: deque(range(remote, remote + threads))}
        self._running.clear()
        self._unresponsive.clear()

    def add(self, task: Task, stream: StreamState, attempt: int = 1) -> None:
        urgency = -task.priority if attempt == 1 else -math.inf
        entry = _QueuedTask(urgency, next(self._serials), task, stream, attempt)
        heapq.heappush(self._queues[task.local or not self.engine.remote], entry)
        stream.open += 1

    def withdraw(self, stream: StreamState, is_unwanted: Callable[[Task], bool]) -> list[Task]:
        """Remove and return the queued tasks of `stream` for which `is_unwanted(task)`."""
        gone: list[Task] = []
        for queue in self._queues.values():
            mine = {e.serial: e.task for e in queue if e.stream is stream and is_unwanted(e.task)}
            queue[:] = sorted(entry for entry in queue if entry.serial not in mine)
            gone += mine.values()
        stream.open -= len(gone)
        return gone

    def step(self, wait: bool = True) -> None:
        """Start what can start, and take in replies. With `wait`, wait a moment for one."""
        if self.is_inline:
            if wait:
                self._run_inline()
            return
        # Ctrl-C in the middle could lose a reply, or the record of which worker is busy.
        with interrupts.held():
            self._hand_out()
            seconds = _POLL_S if wait and (self._running or self._unresponsive) else 0.0
            replies = deque(self.engine.wait(seconds))
            self._remote_compiling.update(self.engine.seconds_compiling())
            while replies:
                self._receive(*replies.popleft())
            if self.engine.now() - self._last_poll >= _POLL_S:
                self._give_up_overdue()
            self._hand_out()

    def _run_inline(self) -> None:
        if (entry := self._next(True)) is not None:
            start = self.engine.now()
            try:
                reply = perform(entry.task.function, entry.task.arguments)
            except BaseException:
                entry.stream.open -= 1
                raise
            self._conclude(COORDINATOR, entry, start, reply)

    def _next(self, is_local: bool) -> _QueuedTask | None:
        queue = self._queues[is_local]
        while queue:
            entry = heapq.heappop(queue)
            if entry.attempt > 1 or not entry.stream.budget.is_spent:
                return entry
            entry.stream.open -= 1
        return None

    def _hand_out(self) -> None:
        engine = self.engine
        if self._queues[False] and len(self._unresponsive) == engine.remote:
            raise WorkersLost("no worker answers any more")
        if self._queues[False] and self._losses > _MOST_LOSSES + engine.remote:
            raise WorkersLost(f"{self._losses} tasks in a row have hung or crashed")
        for is_local in (True, False):
            idle = self._idle[is_local]
            while idle and len(self._running) < engine.at_once and (entry := self._next(is_local)):
                timeout, start = self._timeout_of(entry.task), engine.now()
                try:
                    engine.start(idle[0], entry.task, timeout)
                except BaseException:
                    entry.stream.open -= 1
                    raise
                limit = start + timeout + (0.0 if is_local else engine.allowance)
                self._running[idle.popleft()] = _RunningTask(entry, start, limit)

    def _timeout_of(self, task: Task) -> float:
        # The user's limit is meant for the workers' tasks, and a solver may well take longer.
        for given in (task.timeout if task.local else None, self._timeout, task.timeout):
            if given is not None:
                return given
        if task.fallback is None:
            return math.inf
        return max(_LEAST_TIMEOUT_S, _TIMEOUT_FACTOR * self._longest[task.kind])

    def _receive(self, worker: int, reply: Reply) -> None:
        self._unresponsive.discard(worker)
        idle = self._idle[worker >= self.engine.remote]
        # A worker that succeeded gets the next task, since its caches are warm. One that failed
        # goes to the back, so that the retry runs elsewhere.
        (idle.appendleft if reply.outcome == "done" else idle.append)(worker)
        if (running := self._running.pop(worker, None)) is not None:
            self._conclude(self.engine.name(worker), running.entry, running.start, reply)

    def _give_up_overdue(self) -> None:
        engine = self.engine
        now = self._last_poll = engine.now()
        for worker, running in list(self._running.items()):
            task, stream = running.entry.task, running.entry.stream
            if stream.budget.is_spent:
                grace = max(_LEAST_GRACE_S, _GRACE_FACTOR * self._longest[task.kind])
                running.limit = min(running.limit, now + grace)
            if now > running.limit:
                del self._running[worker]
                if engine.give_up(worker):
                    self._idle[worker >= engine.remote].append(worker)
                else:
                    self._unresponsive.add(worker)
                reply = hung(now - running.start)
                self._conclude(engine.name(worker), running.entry, running.start, reply)

    def _conclude(self, worker: str, entry: _QueuedTask, start: float, reply: Reply) -> None:
        """Record a finished attempt. A failed task is split, retried, dropped or handed back."""
        task, stream, end = entry.task, entry.stream, reply.ended or self.engine.now()
        if reply.seconds is not None and reply.ended is not None:
            start = max(start, end - reply.seconds)
        elif reply.seconds is not None:
            end = min(end, start + reply.seconds)
        self.spans.append(
            Span(
                worker, task.kind, task.label, start - self.origin, end - self.origin, reply.outcome
            )
        )
        stream.open -= 1
        self._losses = self._losses + 1 if reply.outcome in ("hung", "crashed") else 0
        if reply.outcome == "done":
            self._longest[task.kind] = max(self._longest[task.kind], end - start)
        if stream.is_closed:
            return
        if reply.outcome == "done" or not isinstance(reply.value, Exception | None):
            stream.finished.append((task, reply))
            return

        then: Recovery = "fallback"
        is_late = stream.budget.is_spent
        if not is_late and task.parts is not None and (parts := task.parts()):
            then = "split"
            for part in parts:
                self.add(part, stream)
        elif not is_late and entry.attempt < ATTEMPTS:
            then = "retried"
            self.add(task, stream, entry.attempt + 1)
        elif is_late and reply.outcome == "hung":
            then = "dropped"
        else:
            stream.finished.append((task, reply))
        if then != "fallback" or task.fallback is not None:
            self.failures.append(
                Failure(task.kind, task.label, worker, reply.outcome, reply.message, then)
            )


def value_of(task: Task, reply: Reply) -> Any:
    """What the caller gets for a finished task."""
    if reply.outcome == "done":
        return reply.value
    if task.fallback is not None and isinstance(reply.value, Exception | None):
        return task.fallback()
    if reply.value is not None:
        raise reply.value
    name = f"{task.kind} task {task.label}".strip()
    raise TaskError(f"the {name} {reply.outcome}: {reply.message}")
