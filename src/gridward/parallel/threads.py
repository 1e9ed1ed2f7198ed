"""The default engine, threads, and what every other engine builds on."""

import threading
import weakref
from collections.abc import Callable
from concurrent.futures import Executor, Future, wait
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any

from gridward import clock
from gridward.parallel.tasks import Reply, Task, perform

THREAD_NAME = "gridward worker"
# Work that nobody wants any more gets this many seconds to end, when an engine closes.
CLOSING_S = 5.0


class DaemonThread(Executor):
    """One thread. Unlike those of `ThreadPoolExecutor`, it can be left behind if it hangs."""

    def __init__(self) -> None:
        self._jobs: SimpleQueue[Any] = SimpleQueue()
        self._thread = threading.Thread(None, _work, THREAD_NAME, (self._jobs,), daemon=True)
        self._thread.start()
        self._end = weakref.finalize(self, self._jobs.put, None)

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        future: Future[Any] = Future()
        self._jobs.put((future, lambda: fn(*args, **kwargs)))
        return future

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._end()
        if wait:
            self._thread.join()


def _work(jobs: SimpleQueue[Any]) -> None:
    while job := jobs.get():
        try:
            job[0].set_result(job[1]())
        except BaseException as error:
            job[0].set_exception(error)
        del job


class Engine:
    """Numbered workers, each with one task at most. The first `remote` are outside this process.

    The others are threads. They take the local tasks, or all where no worker is remote.
    """

    remote_name = "worker"
    # A remote worker times its own tasks, since it alone knows how long it spent compiling. The
    # coordinator allows it this many seconds more.
    allowance = 120.0

    def __init__(self, threads: int, remote: int = 0, at_once: int | None = None) -> None:
        self.threads, self.remote = threads, remote
        self.at_once = at_once or threads + remote
        self._threads: dict[int, DaemonThread] = {}
        self._futures: dict[int, Future[Any]] = {}
        self._finished: SimpleQueue[tuple[int, Future[Any], float]] = SimpleQueue()

    @property
    def is_serial(self) -> bool:
        return self.threads == 1 and not self.remote

    def name(self, worker: int) -> str:
        if worker < self.remote:
            return f"{self.remote_name} {worker + 1}"
        return f"thread {worker - self.remote + 1}"

    def now(self) -> float:
        return clock.now()

    def open(self) -> None:
        """Get workers ready ahead of their first tasks."""

    def start(self, worker: int, task: Task, timeout: float) -> None:
        """Give `task` to an idle worker."""
        if worker < self.remote:
            self._start_remote(worker, task, timeout)
            return
        if worker not in self._threads:
            self._threads[worker] = DaemonThread()
        thread = self._threads[worker]
        self._watch(worker, thread.submit(perform, task.function, task.arguments, BaseException))

    def seconds_compiling(self) -> dict[int, float]:
        """How long each worker process has compiled, for the engines whose workers report it."""
        return {}

    def wait(self, seconds: float) -> list[tuple[int, Reply]]:
        """The replies that are there, or else any that comes within `seconds`."""
        replies = []
        with suppress(Empty):
            while True:
                worker, future, ended = self._finished.get(timeout=seconds)
                seconds = 0.0
                if self._futures.get(worker) is future:
                    del self._futures[worker]
                    is_remote = worker < self.remote
                    reply = self._remote_reply(worker, future) if is_remote else future.result()
                    if reply is not None:
                        replies.append((worker, reply._replace(ended=ended)))
        return replies

    def give_up(self, worker: int) -> bool:
        """Stop waiting for a worker. True if it can take another task; if not, it may yet reply."""
        if worker < self.remote:
            return False
        del self._futures[worker]
        self._threads.pop(worker).shutdown(wait=False)
        return True

    def close(self) -> None:
        """End the workers. The engine can be used again afterwards."""
        running = {w: future for w, future in self._futures.items() if w >= self.remote}
        wait(running.values(), CLOSING_S)
        for worker, thread in self._threads.items():
            thread.shutdown(wait=worker not in running or running[worker].done())
        self._threads.clear()
        self._futures.clear()

    def _watch(self, worker: int, future: Future[Any]) -> None:
        self._futures[worker], finished = future, self._finished
        future.add_done_callback(lambda done: finished.put((worker, done, clock.now())))

    def _start_remote(self, worker: int, task: Task, timeout: float) -> None:
        raise NotImplementedError

    def _remote_reply(self, worker: int, future: Future[Any]) -> Reply | None:
        """None if the task has been sent again."""
        raise NotImplementedError
