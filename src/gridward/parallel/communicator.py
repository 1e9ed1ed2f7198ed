"""Threads or MPI ranks that run one function, each on its own part, and combine their numbers.

The threads or ranks are the *members* of a `Communicator`, and member 0 is the *leader*. Its
methods are collective calls, as in MPI: every member must make the same ones in the same order, so
decisions may rest only on combined numbers.
"""

import math
import threading
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from queue import SimpleQueue
from typing import TYPE_CHECKING, Any, TypeVar

from gridward.arrays import Floats
from gridward.parallel.context import resolved

if TYPE_CHECKING:
    from gridward.parallel.scheduler import Scheduler

Value = TypeVar("Value")
Share = TypeVar("Share")


class _PeerFailed(BaseException):
    """Another member has failed. The caller of `run_on_threads` gets that member's error."""


class Communicator:
    """The collective calls, here for a single member. Subclasses override `exchange`."""

    member, size = 0, 1

    def exchange(self, value: Value) -> list[Value]:
        """The values of all the members (MPI's allgather).

        They may be shared: do not change one.
        """
        return [value]

    def from_leader(self, value: Value | None) -> Value:
        """The leader's value, for every member (MPI's broadcast)."""
        given = self.exchange(value if self.member == 0 else None)[0]
        assert given is not None
        return given

    def sum(self, value: float) -> float:
        return sum(self.exchange(value))

    def max(self, value: float) -> float:
        return _largest(self.exchange(value))

    def pool(self, sums: Sequence[float] = (), maxima: Sequence[float] = ()) -> Sequence[float]:
        """The totals of `sums` and then the largest of each of `maxima`, in one collective call."""
        if self.size == 1:
            return (*sums, *maxima)
        columns = list(zip(*self.exchange((*sums, *maxima)), strict=True))
        return (*map(sum, columns[: len(sums)]), *map(_largest, columns[len(sums) :]))

    def add_up(self, array: Floats) -> None:
        """Replace each member's `array` by the sum of all."""
        if self.size > 1:
            array[...] = sum(self.exchange(array.copy()))

    def add_to_leader(self, array: Floats) -> None:
        """Add the other members' arrays to the leader's."""
        others = self.exchange(array)[1:]
        if self.member == 0:
            for other in others:
                array += other
        self.exchange(None)  # nobody may change an array until the leader has read it

    def in_turn(self) -> AbstractContextManager[object]:
        """A block that threads run one at a time. It must hold no collective call.

        It is for work that is mostly Python, at which threads would only fight over the GIL.
        """
        return nullcontext()


ALONE = Communicator()


def run_on_members(
    scheduler: "Scheduler", work: Callable[..., Value], shares: Sequence[Any], *common: Any
) -> list[Value]:
    """Run `work(communicator, *common, share)` for each share, and return all the values.

    Each share gets a thread or, under MPI, a rank. The caller is the leader. An argument in
    `common` may be a `Shared`.
    """
    if scheduler.ranks > 1:
        return scheduler.run_collective(_on_rank, shares, work, *common)
    arguments = resolved(common)
    with scheduler.busy("blocks"):
        return run_on_threads(
            lambda communicator, share: work(communicator, *arguments, share), shares
        )


def _on_rank(comm: Any, work: Callable[..., Value], *arguments: Any) -> list[Value]:
    outcome = work(_MpiCommunicator(comm), *arguments)
    others = comm.gather(outcome if comm.rank else None)
    return [] if comm.rank else [outcome, *others[1:]]


def run_on_threads(
    work: Callable[[Communicator, Share], Value], shares: Sequence[Share]
) -> list[Value]:
    """Run `work(communicator, share)` for each share on a thread, the first on the caller's.

    When one member raises an exception, the others end at their next collective call.
    """
    if len(shares) == 1:
        return [work(ALONE, shares[0])]
    queues: list[list[SimpleQueue[Any]]] = [[SimpleQueue() for _ in shares] for _ in shares]
    outcomes: dict[int, Value] = {}
    errors: dict[int, BaseException] = {}
    turn = threading.Lock()

    def serve(member: int) -> None:
        try:
            outcomes[member] = work(_ThreadCommunicator(member, queues, turn), shares[member])
        except _PeerFailed:
            pass
        except BaseException as error:
            errors[member] = error
        finally:
            hang_up(member)

    def hang_up(member: int) -> None:
        for queue in queues[member]:
            queue.put(_PeerFailed)

    threads = []
    try:
        for member in range(1, len(shares)):
            thread = threading.Thread(target=serve, args=(member,))
            thread.start()
            threads.append(thread)
        serve(0)
    finally:
        for member in (0, *range(len(threads) + 1, len(shares))):
            hang_up(member)
        for thread in threads:
            thread.join()
    if errors:
        raise errors[min(errors)]
    assert len(outcomes) == len(shares), "a member left while the others awaited it"
    return [outcomes[member] for member in range(len(shares))]


class _MpiCommunicator(Communicator):
    """The ranks of an mpi4py communicator."""

    def __init__(self, comm: Any) -> None:
        from mpi4py import MPI

        self.member, self.size = comm.rank, comm.size
        self._comm, self._in_place = comm, MPI.IN_PLACE

    def exchange(self, value: Value) -> list[Value]:
        return self._comm.allgather(value)

    def add_up(self, array: Floats) -> None:
        self._comm.Allreduce(self._in_place, array)

    def add_to_leader(self, array: Floats) -> None:
        if self.member:
            self._comm.Reduce(array, None)
        else:
            self._comm.Reduce(self._in_place, array)


class _ThreadCommunicator(Communicator):
    def __init__(
        self, member: int, queues: "list[list[SimpleQueue[Any]]]", turn: threading.Lock
    ) -> None:
        """`queues[a][b]` carries values from a to b."""
        self.member, self.size, self._turn = member, len(queues), turn
        self._outgoing, self._incoming = queues[member], [queue[member] for queue in queues]

    def exchange(self, value: Value) -> list[Value]:
        for queue in self._outgoing:
            queue.put(value)
        values = []
        for queue in self._incoming:
            if (given := queue.get()) is _PeerFailed:
                raise _PeerFailed
            values.append(given)
        return values

    def in_turn(self) -> AbstractContextManager[object]:
        return self._turn


def _largest(values: Sequence[float]) -> float:
    return math.nan if any(map(math.isnan, values)) else max(values)
