"""An engine on any `concurrent.futures.Executor` of the user's, which it never shuts down."""

import uuid
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from typing import Any

from gridward.errors import WorkersLost
from gridward.parallel.serialized import (
    MissingContext,
    SerializedTask,
    execute,
    forget,
    pack,
    unpack_reply,
)
from gridward.parallel.tasks import Reply, Task
from gridward.parallel.threads import Engine


class ExecutorEngine(Engine):
    """Runs tasks on a user's executor. A "worker" here is a slot for one task in flight.

    An executor does not say which process gets a task, so the context goes along with the first
    task of each slot. A process that lacks it all the same says so, and the task is sent again with
    it.
    """

    remote_name = "slot"

    def __init__(self, executor: Executor, size: int, threads: int) -> None:
        super().__init__(threads, size)
        self._executor = executor
        self._known: list[set[int]] = [set() for _ in range(size)]
        self._sent: dict[int, tuple[Task, float]] = {}

    def close(self) -> None:
        for worker, future in self._futures.items():
            if worker < self.remote:
                future.cancel()
        self._sent.clear()
        forget()
        super().close()

    def _start_remote(self, worker: int, task: Task, timeout: float) -> None:
        message, self._sent[worker] = pack(task, self._known[worker], timeout), (task, timeout)
        try:
            future = self._executor.submit(_OpaqueCall(message))
        except (BrokenExecutor, RuntimeError, OSError) as error:
            raise WorkersLost(f"the executor takes no more tasks: {error}") from error
        self._watch(worker, future)

    def _remote_reply(self, worker: int, future: Future[Any]) -> Reply | None:
        task, timeout = self._sent.pop(worker)
        try:
            reply = unpack_reply(future.result())
        except (Exception, CancelledError) as error:
            return Reply("crashed", None, f"{type(error).__name__}: {error}")
        if not isinstance(reply.value, MissingContext):
            return reply
        self._known[worker].clear()
        self._start_remote(worker, task, timeout)
        return None


class _OpaqueCall:
    """A task as a callable without arguments, since Dask would search those for its own keys.

    Its name is unique, since Dask would answer a retry from its cache.
    """

    def __init__(self, message: SerializedTask) -> None:
        self._message, self.__name__ = message, f"gridward-{uuid.uuid4().hex}"

    def __call__(self) -> bytes:
        return execute(self._message)


def size_of(executor: Any) -> int | None:
    """How many tasks it runs at once, for the executors that let that be known."""
    if hasattr(client := getattr(executor, "_client", None), "nthreads"):
        return sum(client.nthreads().values()) or None  # type: ignore[union-attr]
    return getattr(executor, "_max_workers", None) or getattr(executor, "num_workers", None)
