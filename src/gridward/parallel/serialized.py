"""Tasks and replies between processes: packing at the coordinator, unpacking at a worker."""

import itertools
import pickle
import threading
import uuid
from collections.abc import Callable
from concurrent.futures import wait
from typing import Any, NamedTuple

from gridward import clock
from gridward.errors import GridwardError
from gridward.parallel.context import Reference, Shared, dumps, living_keys, needed_by, referred
from gridward.parallel.tasks import Reply, Task, hung, perform, raised
from gridward.parallel.threads import DaemonThread

_SENDER = uuid.uuid4().hex
# A worker of the user's executor may serve many coordinators. It keeps the context of so many.
_SENDERS_KEPT = 4
_POLL_S = 0.1

_serials = itertools.count()
_stores: dict[str, "_ContextStore"] = {}
_storing = threading.Lock()
_runner = threading.local()


class SerializedTask(NamedTuple):
    """A task as it is sent to another process."""

    call: bytes  # the function and its arguments, pickled
    contexts: dict[int, bytes]  # each pickled `Shared` that the worker is thought to lack
    living: frozenset[int]  # the keys that may still be used; the worker drops the others
    timeout: float
    sender: str
    serial: int
    reading: clock.ClockReading  # which keeps the time budgets in the context up to date


class MissingContext(GridwardError):
    """A task has come to a process that lacks a `Shared` which the task needs."""


class _ContextStore:
    """A worker's copy of one coordinator's context."""

    def __init__(self) -> None:
        self._held: dict[int, Shared[Any] | bytes] = {}
        self._serial = -1

    def update(self, message: SerializedTask) -> None:
        # A message that arrives out of order does not list the newer keys, and must not drop them.
        if message.serial > self._serial:
            self._serial = message.serial
            self._held = {key: held for key, held in self._held.items() if key in message.living}
        self._held = {**message.contexts, **self._held}

    def found(self, arguments: list[Any]) -> tuple[Any, ...]:
        return tuple(self._get(a.key) if isinstance(a, Reference) else a for a in arguments)

    def _get(self, key: int) -> Shared[Any]:
        if (held := self._held.get(key)) is None:
            raise MissingContext
        if isinstance(held, bytes):
            build, arguments = pickle.loads(held)
            held = self._held[key] = Shared(build, *self.found(arguments))
        return held


def pack(task: Task, known: set[int], timeout: float) -> SerializedTask:
    """Serialize `task` for a worker that holds the contexts `known`, and update that set."""
    needs = needed_by(task.arguments)
    try:
        call = dumps((task.function, referred(task.arguments)))
        contexts = {key: shared.pickled for key, shared in needs.items() if key not in known}
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise GridwardError(
            f"a {task.kind} task cannot be sent to another process: {error}"
        ) from error
    living, reading = living_keys(), clock.reading_of(clock.this_process())
    known.update(contexts)
    known &= living
    return SerializedTask(call, contexts, living, timeout, _SENDER, next(_serials), reading)


def unpack(message: SerializedTask) -> tuple[Callable[..., Any], tuple[Any, ...]]:
    """At a worker, store the contexts that came along, and return the function and arguments."""
    clock.synchronise(message.reading)
    with _storing:
        store = _stores.pop(message.sender, _ContextStore())
        _stores[message.sender] = store  # as the most recent
        if len(_stores) > _SENDERS_KEPT:
            del _stores[next(iter(_stores))]
        store.update(message)
        function, arguments = pickle.loads(message.call)
        return function, store.found(arguments)


def forget() -> None:
    """Free what this process has sent to itself."""
    _stores.pop(_SENDER, None)


def execute(
    message: SerializedTask,
    is_wanted: Callable[[], bool] = lambda: True,
    on_compiling: Callable[[float], None] = lambda _: None,
) -> bytes:
    """Run a task at a worker, and return the pickled reply.

    The task runs in a thread of its own, which is left behind if it hangs. While it compiles,
    `on_compiling` is told again and again for how long this process has done so in all.
    """
    try:
        function, arguments = unpack(message)
    except Exception as error:
        return _packed(raised(error))
    if not hasattr(_runner, "thread"):
        _runner.thread = DaemonThread()
    reported = clock.seconds_compiling()
    start, future = clock.now(), _runner.thread.submit(perform, function, arguments, BaseException)
    while True:
        is_done = bool(wait([future], _POLL_S).done)
        if (compiled := clock.seconds_compiling()) > reported + _POLL_S / 2:
            on_compiling(reported := compiled)
        if is_done:
            return _packed(future.result())
        if clock.now() - start > message.timeout or not is_wanted():
            del _runner.thread
            return _packed(hung(message.timeout))


def unpack_reply(packed: bytes) -> Reply:
    """The reply that `execute` pickled."""
    reply: Reply = pickle.loads(packed)
    return reply


def _packed(reply: Reply) -> bytes:
    try:
        packed = dumps(reply)
        if reply.outcome == "raised":
            pickle.loads(packed)  # many exceptions can be pickled but not unpickled
    except Exception as error:
        return dumps((reply if reply.outcome == "raised" else raised(error))._replace(value=None))
    return packed
