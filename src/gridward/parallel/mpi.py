"""MPI: rank 0 coordinates, and every other rank serves it for the rest of its life.

MPI's blocking calls spin, and cannot be interrupted, so both sides poll and sleep. Only the main
thread calls MPI.
"""

import atexit
import ctypes
import functools
import os
import sys
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NoReturn

from gridward import interrupts
from gridward.cores import THREAD_VARIABLES
from gridward.errors import GridwardError, InputError, WorkersLost
from gridward.parallel.context import dumps, resolved
from gridward.parallel.serialized import SerializedTask, execute, pack, unpack, unpack_reply
from gridward.parallel.tasks import Reply, Task
from gridward.parallel.threads import CLOSING_S, Engine

# The tags of messages.
_TASK, _COLLECTIVE, _STOP, _REPLY, _COMPILING = range(5)
_SHORTEST_SLEEP_S, _LONGEST_SLEEP_S = 2e-5, 1e-3
# Where launchers say how many ranks they have started.
_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
# A rank gets this many seconds to exit. It is long because the rank may still be importing.
LEAVING_S = 30.0


class MpiJob:
    """This process's part in the MPI job. On rank 0, it outlives the studies."""

    def __init__(self) -> None:
        try:
            from mpi4py import MPI
            from mpi4py.util import pkl5
        except (ImportError, RuntimeError) as error:
            cause = str(error).splitlines()[0]
            raise InputError(
                f"MPI is an extra ({cause}). In Gridward's folder, run: pip install '.[mpi]'. "
                "Where the machine has no MPI library, also: pip install mpich"
            ) from None
        self._mpi, world = MPI, MPI.COMM_WORLD
        self.rank, self.size = world.rank, world.size
        if self.size == 1 and any(os.environ.get(name, "1") != "1" for name in _SIZE_VARIABLES):
            raise InputError("mpi4py uses another MPI library than the launcher does")
        self._messages, self.collectives = pkl5.Intracomm(world.Dup()), world.Dup()
        self.exit_status = 1  # should rank 0 have to end the job by force
        self.known: list[set[int]] = [set() for _ in range(self.size)]
        self.owing: dict[int, Any] = {}  # the ranks that owe a reply, and what was sent to them
        self.stranded: set[int] = set()  # in a collective call that rank 0 has left
        self.seconds_compiling: dict[int, float] = {}  # as each rank last reported

    def send(self, rank: int, tag: int, message: SerializedTask) -> None:
        self.owing[rank] = self._messages.isend(message, rank, tag)

    def replies(self) -> Iterator[tuple[int, Reply]]:
        while (found := self._receive(self._mpi.ANY_SOURCE)) is not None:
            rank, tag, packed = found
            if tag == _COMPILING:
                self.seconds_compiling[rank] = packed
                continue
            self.owing.pop(rank).wait()
            self.stranded.discard(rank)
            yield rank, unpack_reply(packed)

    def drain(self, seconds: float) -> bool:
        """Discard replies until none is owed. False if that takes longer than `seconds`."""
        for _ in _polls(seconds):
            with interrupts.held():
                list(self.replies())
            if not self.owing:
                return True
        return False

    def dismiss(self) -> None:
        """At rank 0's exit, stop the other ranks. Abort if one is stuck, or MPI would never end."""
        interrupts.ignore()
        if not self.stranded:
            stops = [self._messages.isend(None, rank, _STOP) for rank in range(1, self.size)]
            leaving = self.collectives.Ibarrier()
            for _ in _polls(LEAVING_S):
                list(self.replies())
                if leaving.Test():
                    for stop in stops:
                        stop.wait()
                    return
        self._abort("a rank does not answer; ending the MPI job by force", self.exit_status)

    def serve(self) -> NoReturn:
        """Run rank 0's tasks until it says stop, and then end this process."""
        interrupts.ignore()
        try:
            self._serve()
            leaving = self.collectives.Ibarrier()
            next(None for _ in _polls() if leaving.Test())
        except BaseException as error:
            if not isinstance(error, GridwardError):
                traceback.print_exc()
            self._abort(f"error: rank {self.rank}: {type(error).__name__}: {error}", 1)
        _flush()
        self._mpi.Finalize()
        # None of the caller's code may run on a worker rank, not even a `finally`, which rules out
        # `sys.exit`. But MPICH signs off from its launcher in a handler that only C's `exit` calls.
        if os.name == "posix":
            ctypes.PyDLL(None).exit(0)
        os._exit(0)

    def _serve(self) -> None:
        from threadpoolctl import threadpool_limits

        os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))
        threadpool_limits(1)
        while True:
            _, tag, message = next(found for _ in _polls() if (found := self._receive(0)))
            if tag == _STOP:
                return
            if tag == _TASK:
                packed = execute(
                    message,
                    is_wanted=lambda: not self._messages.iprobe(0, _STOP),
                    on_compiling=lambda seconds: self._messages.send(seconds, 0, _COMPILING),
                )
            else:
                function, arguments = unpack(message)
                function(self.collectives, *resolved(arguments))
                packed = dumps(Reply("done"))
            sending = self._messages.isend(packed, 0, _REPLY)
            next(None for _ in _polls() if sending.test()[0])

    def _receive(self, source: int) -> tuple[int, int, Any] | None:
        status = self._mpi.Status()
        message = self._messages.improbe(source, self._mpi.ANY_TAG, status)
        return None if message is None else (status.source, status.tag, message.recv())

    def _abort(self, message: str, status: int) -> NoReturn:
        with suppress(OSError):
            print(message, file=sys.stderr)
        _flush()
        time.sleep(0.2)  # for the launcher to pass the message on
        self._mpi.COMM_WORLD.Abort(status)
        os._exit(status)


@functools.cache
def join() -> MpiJob:
    """Join the MPI job. It returns on rank 0 only; every other rank becomes a worker."""
    job = MpiJob()
    if job.rank > 0:
        job.serve()
    atexit.register(job.dismiss)
    return job


class MpiEngine(Engine):
    """Runs tasks on the other ranks of an MPI job. Worker w is rank w + 1."""

    remote_name = "rank"

    def __init__(self, job: MpiJob, threads: int) -> None:
        super().__init__(threads, job.size - 1)
        self._job = job
        self._started: set[int] = set()
        # Tasks for ranks that are still at one from an earlier study.
        self._deferred: dict[int, tuple[Task, float]] = {}

    def seconds_compiling(self) -> dict[int, float]:
        return dict(self._job.seconds_compiling)

    def wait(self, seconds: float) -> list[tuple[int, Reply]]:
        for _ in _polls(seconds):
            replies = super().wait(0.0)
            for rank, reply in self._job.replies():
                if rank - 1 in self._deferred:
                    self._start_remote(rank - 1, *self._deferred.pop(rank - 1))
                elif rank - 1 in self._started:
                    self._started.remove(rank - 1)
                    replies.append((rank - 1, reply))
            if replies:
                break
        return replies

    def close(self) -> None:
        self._started.clear()
        self._deferred.clear()
        super().close()

    def run_collective(
        self, function: Callable[..., Any], shares: Sequence[Any], arguments: tuple[Any, ...]
    ) -> Any:
        job, common = self._job, Task(function, (), "collective")
        if job.stranded or not job.drain(self.allowance):
            raise WorkersLost(f"rank {min(job.owing)} does not answer")
        known = [set(keys) for keys in job.known]
        tasks = (replace(common, arguments=(*arguments, share)) for share in shares[1:])
        messages = [pack(task, keys, 0.0) for task, keys in zip(tasks, known[1:], strict=True)]
        try:
            with interrupts.held():
                job.known = known
                for rank, message in enumerate(messages, 1):
                    job.send(rank, _COLLECTIVE, message)
                    job.stranded.add(rank)
                value = function(job.collectives, *resolved((*arguments, shares[0])))
        except BaseException:
            job.drain(CLOSING_S)
            raise
        job.drain(self.allowance)
        return value

    def _start_remote(self, worker: int, task: Task, timeout: float) -> None:
        job, rank = self._job, worker + 1
        if rank in job.stranded:
            raise WorkersLost(f"rank {rank} does not answer")
        if rank in job.owing:
            self._deferred[worker] = task, timeout
        else:
            job.send(rank, _TASK, pack(task, job.known[rank], timeout))
            self._started.add(worker)


def _polls(seconds: float = float("inf")) -> Iterator[None]:
    """Yields at once, and then after ever longer sleeps, until `seconds` have passed."""
    end, pause = time.monotonic() + seconds, _SHORTEST_SLEEP_S
    yield
    while time.monotonic() < end:
        time.sleep(pause)
        pause = min(1.2 * pause, _LONGEST_SLEEP_S)
        yield


def _flush() -> None:
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, ValueError, AttributeError):
            stream.flush()
