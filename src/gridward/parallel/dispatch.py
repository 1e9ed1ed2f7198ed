"""The coordinator's loop: hands the most urgent task to each idle worker, and deals with faults."""

import heapq
import itertools
import math
from collections import defaultdict, deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from gridward import interrupts
from gridward.errors import GridwardError
from gridward.parallel.tasks import Failure, Reply, Sequel, Span, Task, WorkersLost, hung, perform
from gridward.parallel.threads import Engine

COORDINATOR = "coordinator"
ATTEMPTS = 2
# A task with a fallback has hung after this long, or this many times the longest of its kind.
_LEAST_TIMEOUT_S, _TIMEOUT_FACTOR = 300.0, 20.0
# Past the deadline, it is awaited for this long, or this many times the longest of its kind.
_LEAST_GRACE_S, _GRACE_FACTOR = 10.0, 3.0
# So many tasks in a row, and as many more as there are workers, may hang or crash.
_LOSSES = 12
# How often the clock, and Ctrl-C, are looked at.
_GLANCE_S = 0.1


class TaskError(GridwardError):
    """A task without a fallback has hung or crashed, or raised what could not be brought along."""


class Expiring(Protocol):
    """What the scheduler needs of a time budget, such as a `runtime.budget.TimeBudget`."""

    @property
    def is_spent(self) -> bool:
        """Whether it is too late to start a task."""


@dataclass(eq=False)
class Account:
    """Of one caller's tasks."""

    budget: Expiring
    open: int = 0  # queued or running
    # What was last heard of each finished task. Unless that is "done", its fallback is due.
    finished: deque[tuple[Task, Reply]] = field(default_factory=deque)
    is_closed: bool = False


class _Queued(NamedTuple):
    urgency: float
    serial: int
    task: Task
    account: Account
    attempt: int


@dataclass(eq=False)
class _Running:
    entry: _Queued
    start: float
    limit: float  # on the engine's clock


class Dispatcher:
    """It has no thread of its own: it acts while a caller waits for a result."""

    def __init__(self, engine: Engine, timeout: float | None) -> None:
        self.engine, self._timeout = engine, timeout
        self.spans: list[Span] = []
        self.failures: list[Failure] = []
        self.origin = self._last_glance = engine.now()
        self._serials, self._losses = itertools.count(), 0
        self._longest: dict[str, float] = defaultdict(float)
        # By lane: False for remote workers, True for threads.
        self._queues: dict[bool, list[_Queued]] = {False: [], True: []}
        self._idle: dict[bool, deque[int]] = {}
        self._running: dict[int, _Running] = {}
        self._silent: set[int] = set()  # given up on, but they may yet reply
        self.reset()

    @property
    def is_inline(self) -> bool:
        """One worker needs no thread, unless its tasks are to be timed."""
        return self.engine.is_serial and self._timeout is None

    @property
    def busy(self) -> int:
        return len(self._running)

    def reset(self) -> None:
        """For an engine that has been closed."""
        remote, threads = self.engine.remote, self.engine.threads
        self._idle = {False: deque(range(remote)), True: deque(range(remote, remote + threads))}
        self._running.clear()
        self._silent.clear()

    def add(self, task: Task, account: Account, attempt: int = 1) -> None:
        urgency = -task.priority if attempt == 1 else -math.inf
        entry = _Queued(urgency, next(self._serials), task, account, attempt)
        heapq.heappush(self._queues[task.local or not self.engine.remote], entry)
        account.open += 1

    def withdraw(self, account: Account, is_unwanted: Callable[[Task], bool]) -> list[Task]:
        """The queued tasks of `account` for which `is_unwanted(task)`."""
        gone: list[Task] = []
        for queue in self._queues.values():
            mine = {e.serial: e.task for e in queue if e.account is account and is_unwanted(e.task)}
            queue[:] = sorted(entry for entry in queue if entry.serial not in mine)
            gone += mine.values()
        account.open -= len(gone)
        return gone

    def step(self, wait: bool = True) -> None:
        if self.is_inline:
            if wait:
                self._run_inline()
            return
        # An interrupt halfway through would lose a message, or track of a worker.
        with interrupts.held():
            self._hand_out()
            seconds = _GLANCE_S if wait and (self._running or self._silent) else 0.0
            replies = deque(self.engine.wait(seconds))
            while replies:
                self._receive(*replies.popleft())
            if self.engine.now() - self._last_glance >= _GLANCE_S:
                self._give_up_overdue()
            self._hand_out()

    def _run_inline(self) -> None:
        if (entry := self._next(True)) is not None:
            start = self.engine.now()
            try:
                reply = perform(entry.task.function, entry.task.arguments)
            except BaseException:
                entry.account.open -= 1
                raise
            self._conclude(COORDINATOR, entry, start, reply)

    def _next(self, is_local: bool) -> _Queued | None:
        queue = self._queues[is_local]
        while queue:
            entry = heapq.heappop(queue)
            if entry.attempt > 1 or not entry.account.budget.is_spent:
                return entry
            entry.account.open -= 1
        return None

    def _hand_out(self) -> None:
        engine = self.engine
        if self._queues[False] and len(self._silent) == engine.remote:
            raise WorkersLost("no worker answers any more")
        if self._queues[False] and self._losses > _LOSSES + engine.remote:
            raise WorkersLost(f"{self._losses} tasks in a row have hung or crashed")
        for is_local in (True, False):
            idle = self._idle[is_local]
            while idle and len(self._running) < engine.at_once and (entry := self._next(is_local)):
                timeout, start = self._timeout_of(entry.task), engine.now()
                try:
                    engine.start(idle[0], entry.task, timeout)
                except BaseException:
                    entry.account.open -= 1
                    raise
                limit = start + timeout + (0.0 if is_local else engine.allowance)
                self._running[idle.popleft()] = _Running(entry, start, limit)

    def _timeout_of(self, task: Task) -> float:
        # The user's limit is meant for the workers' tasks, and a solver may well take longer.
        for given in (task.timeout if task.local else None, self._timeout, task.timeout):
            if given is not None:
                return given
        if task.fallback is None:
            return math.inf
        return max(_LEAST_TIMEOUT_S, _TIMEOUT_FACTOR * self._longest[task.kind])

    def _receive(self, worker: int, reply: Reply) -> None:
        self._silent.discard(worker)
        idle = self._idle[worker >= self.engine.remote]
        # Whoever has just worked has warm caches; whoever has just failed should not get the retry.
        (idle.appendleft if reply.outcome == "done" else idle.append)(worker)
        if (running := self._running.pop(worker, None)) is not None:
            self._conclude(self.engine.name(worker), running.entry, running.start, reply)

    def _give_up_overdue(self) -> None:
        engine = self.engine
        now = self._last_glance = engine.now()
        for worker, running in list(self._running.items()):
            task, account = running.entry.task, running.entry.account
            if account.budget.is_spent:
                grace = max(_LEAST_GRACE_S, _GRACE_FACTOR * self._longest[task.kind])
                running.limit = min(running.limit, now + grace)
            if now > running.limit:
                del self._running[worker]
                if engine.give_up(worker):
                    self._idle[worker >= engine.remote].append(worker)
                else:
                    self._silent.add(worker)
                reply = hung(now - running.start)
                self._conclude(engine.name(worker), running.entry, running.start, reply)

    def _conclude(self, worker: str, entry: _Queued, start: float, reply: Reply) -> None:
        task, account, end = entry.task, entry.account, reply.ended or self.engine.now()
        if reply.seconds is not None and reply.ended is not None:
            start = max(start, end - reply.seconds)
        elif reply.seconds is not None:
            end = min(end, start + reply.seconds)
        times = start - self.origin, end - self.origin
        self.spans.append(Span(worker, task.kind, task.label, *times, reply.outcome))
        account.open -= 1
        self._losses = self._losses + 1 if reply.outcome in ("hung", "crashed") else 0
        if reply.outcome == "done":
            self._longest[task.kind] = max(self._longest[task.kind], end - start)
        if account.is_closed:
            return
        if reply.outcome == "done" or not isinstance(reply.value, Exception | None):
            account.finished.append((task, reply))
            return

        then: Sequel = "fallback"
        is_late = account.budget.is_spent
        if not is_late and task.parts is not None and (parts := task.parts()):
            then = "split"
            for part in parts:
                self.add(part, account)
        elif not is_late and entry.attempt < ATTEMPTS:
            then = "retried"
            self.add(task, account, entry.attempt + 1)
        elif is_late and reply.outcome == "hung":
            then = "dropped"
        else:
            account.finished.append((task, reply))
        if then != "fallback" or task.fallback is not None:
            fault = reply.outcome, reply.message
            self.failures.append(Failure(task.kind, task.label, worker, *fault, then))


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
