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
from gridward.parallel.threads import LoneThread

_SENDER = uuid.uuid4().hex
# A worker of someone else's executor may serve many coordinators, and keeps the context of these.
_SENDERS_KEPT = 4
_GLANCE_S = 0.1

_serials = itertools.count()
_stores: dict[str, "_Store"] = {}
_storing = threading.Lock()
_runner = threading.local()


class SerializedTask(NamedTuple):
    call: bytes
    compressed_states: dict[int, bytes]  # of the context that the worker is thought to lack
    living: frozenset[int]
    timeout: float
    sender: str
    serial: int


class MissingContext(GridwardError):
    """The parcel has come to another process than the context that it needs."""


class _Store:
    """A worker's copy of one coordinator's context."""

    def __init__(self) -> None:
        self._held: dict[int, Shared[Any] | bytes] = {}
        self._serial = -1

    def update(self, parcel: SerializedTask) -> None:
        if parcel.serial > self._serial:  # one that was overtaken knows nothing of newer keys
            self._serial = parcel.serial
            self._held = {key: held for key, held in self._held.items() if key in parcel.living}
        self._held = {**parcel.compressed_states, **self._held}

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
    """`known` has the keys of the context that the worker holds, and is brought up to date."""
    needs = needed_by(task.arguments)
    try:
        call = dumps((task.function, referred(task.arguments)))
        compressed_states = {
            key: shared.compressed for key, shared in needs.items() if key not in known
        }
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise GridwardError(
            f"a {task.kind} task cannot be sent to another process: {error}"
        ) from error
    living = living_keys()
    known.update(compressed_states)
    known &= living
    return SerializedTask(call, compressed_states, living, timeout, _SENDER, next(_serials))


def unpack(parcel: SerializedTask) -> tuple[Callable[..., Any], tuple[Any, ...]]:
    """The function and its arguments."""
    with _storing:
        store = _stores.pop(parcel.sender, _Store())
        _stores[parcel.sender] = store  # as the most recent
        if len(_stores) > _SENDERS_KEPT:
            del _stores[next(iter(_stores))]
        store.update(parcel)
        function, arguments = pickle.loads(parcel.call)
        return function, store.found(arguments)


def forget() -> None:
    """Free what this process has sent to itself."""
    _stores.pop(_SENDER, None)


def answer(parcel: SerializedTask, is_wanted: Callable[[], bool] = lambda: True) -> bytes:
    """The packed reply. The task runs in a thread of its own, which is left behind if it hangs."""
    try:
        function, arguments = unpack(parcel)
    except Exception as error:
        return _packed(raised(error))
    if not hasattr(_runner, "thread"):
        _runner.thread = LoneThread()
    start, future = clock.now(), _runner.thread.submit(perform, function, arguments, BaseException)
    while not wait([future], _GLANCE_S).done:
        if clock.now() - start > parcel.timeout or not is_wanted():
            del _runner.thread
            return _packed(hung(parcel.timeout))
    return _packed(future.result())


def opened(packed: bytes) -> Reply:
    reply: Reply = pickle.loads(packed)
    return reply


def _packed(reply: Reply) -> bytes:
    try:
        packed = dumps(reply)
        if reply.outcome == "raised":
            pickle.loads(packed)  # many an exception can be packed but not unpacked
    except Exception as error:
        return dumps((reply if reply.outcome == "raised" else raised(error))._replace(value=None))
    return packed
