"""Worker processes. Each has a pool to itself, so that its death takes no other task along."""

import multiprocessing
import os
import signal
import threading
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor
from contextlib import suppress
from typing import Any

from threadpoolctl import threadpool_limits

from gridward import interrupts
from gridward.cores import THREAD_VARIABLES
from gridward.errors import GridwardError, InputError
from gridward.parallel.serialized import SerializedTask, execute, pack, unpack_reply
from gridward.parallel.tasks import Reply, Task
from gridward.parallel.threads import Engine

# The engine gives up when so many processes in a row die before their first task.
_FAILED_STARTS = 2

_seconds_compiling: Any = None  # in a worker, its end of `_WorkerProcess.seconds_compiling`


class _WorkerProcess:
    def __init__(self) -> None:
        # Forking a process that has threads is not safe.
        context = multiprocessing.get_context("spawn")
        self.seconds_compiling = context.RawValue("d")  # in shared memory; the worker writes it
        self.pool = ProcessPoolExecutor(1, context, _begin, (self.seconds_compiling,))
        with interrupts.blocked():
            self.start_check = self.pool.submit(os.getpid)
        (self._process,) = self.pool._processes.values()
        self.pid = self._process.pid or 0
        self.known: set[int] = set()

    def end(self) -> str:
        """Kill the process, and say how it ended, which matters if it had already died."""
        self._process.kill()
        self.pool.shutdown(cancel_futures=True)
        code = self._process.exitcode or 0
        with suppress(ValueError):
            return f"was killed by {signal.Signals(-code).name}"
        return f"ended with status {code}"


class ProcessEngine(Engine):
    """Runs tasks in processes of this machine, and replaces any that hangs or dies."""

    remote_name = "process"

    def __init__(self, size: int) -> None:
        if multiprocessing.current_process().daemon:
            raise InputError(
                'executor="processes" cannot be used in a daemonic process, such as a worker of '
                "multiprocessing.Pool, which may not start processes. Leave the executor out to "
                "use threads, or use concurrent.futures.ProcessPoolExecutor in place of the Pool"
            )
        super().__init__(size, size, at_once=size)
        self._processes: dict[int, _WorkerProcess] = {}
        self._failed_starts = 0

    def open(self) -> None:
        for worker in range(self.remote):
            self._process(worker)

    def seconds_compiling(self) -> dict[int, float]:
        return {each.pid: each.seconds_compiling.value for each in self._processes.values()}

    def give_up(self, worker: int) -> bool:
        if worker >= self.remote:
            return super().give_up(worker)
        del self._futures[worker]
        self._processes.pop(worker).end()
        return True

    def close(self) -> None:
        while self._processes:
            self._processes.popitem()[1].end()
        super().close()

    def _process(self, worker: int) -> _WorkerProcess:
        if worker not in self._processes:
            self._processes[worker] = _WorkerProcess()
        return self._processes[worker]

    def _start_remote(self, worker: int, task: Task, timeout: float) -> None:
        process = self._process(worker)
        try:
            future = process.pool.submit(_execute, pack(task, process.known, timeout))
        except BrokenExecutor as error:
            future = Future()
            future.set_exception(error)
        self._watch(worker, future)

    def _remote_reply(self, worker: int, future: Future[Any]) -> Reply:
        if future.exception() is None:
            self._failed_starts, reply = 0, unpack_reply(future.result())
            if reply.outcome == "hung":
                self._processes.pop(worker).end()
            return reply
        process = self._processes.pop(worker)
        message = f"the worker process {process.end()}"
        self._failed_starts += process.start_check.exception() is not None
        if self._failed_starts >= _FAILED_STARTS:
            raise GridwardError(
                f"{message} as it started. A script that uses worker processes must do its work "
                'under `if __name__ == "__main__":`'
            )
        return Reply("crashed", None, message)


def _execute(message: SerializedTask) -> bytes:
    def publish(seconds: float) -> None:
        _seconds_compiling.value = seconds

    return execute(message, on_compiling=publish)


def _begin(seconds_compiling: Any) -> None:
    global _seconds_compiling
    _seconds_compiling = seconds_compiling
    interrupts.ignore()
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))
    threadpool_limits(1)
    threading.Thread(target=_follow_parent, daemon=True).start()


def _follow_parent() -> None:
    """End this worker when the coordinator ends, since one that is killed cannot do so."""
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)
