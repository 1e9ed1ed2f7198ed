"""Threads or ranks that run one function, each on its own part, and meet to pool their numbers.

Every member must make the same calls of its `Communicator` in the same order, so decisions may
rest only on pooled numbers.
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


class _Disbanded(BaseException):
    """Another member has failed. Whoever started the crew raises that member's error."""


class Communicator:
    """A crew of one. Larger ones override `exchange`. Member 0 is the leader."""

    member, size = 0, 1

    def exchange(self, value: Value) -> list[Value]:
        """The values of all the members. They may be shared, so nobody may change one."""
        return [value]

    def from_leader(self, value: Value | None) -> Value:
        given = self.exchange(value if self.member == 0 else None)[0]
        assert given is not None
        return given

    def sum(self, value: float) -> float:
        return sum(self.exchange(value))

    def max(self, value: float) -> float:
        return _largest(self.exchange(value))

    def pool(self, sums: Sequence[float] = (), maxima: Sequence[float] = ()) -> Sequence[float]:
        """The totals of `sums` and then the largest of each of `maxima`, in one meeting."""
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
        self.exchange(None)  # until here, the leader was reading them

    def in_turn(self) -> AbstractContextManager[object]:
        """Around work that is mostly Python, at which threads only hinder each other.

        There must be no meeting inside.
        """
        return nullcontext()

    def share(self, count: int) -> slice:
        """This member's run of `count` things."""
        return slice(self.member * count // self.size, (self.member + 1) * count // self.size)


ALONE = Communicator()


def run_on_members(
    scheduler: "Scheduler", work: Callable[..., Value], shares: Sequence[Any], *common: Any
) -> list[Value]:
    """`work(crew, *common, share)` for each share: on threads or, under MPI, one on each rank.

    The caller is the leader. An argument in `common` may be a `Shared`.
    """
    if scheduler.ranks > 1:
        return scheduler.together(_on_rank, shares, work, *common)
    given = resolved(common)
    with scheduler.busy("blocks"):
        return together(lambda crew, share: work(crew, *given, share), shares)


def _on_rank(comm: Any, work: Callable[..., Value], *arguments: Any) -> list[Value]:
    outcome = work(_Ranks(comm), *arguments)
    others = comm.gather(outcome if comm.rank else None)
    return [] if comm.rank else [outcome, *others[1:]]


def together(work: Callable[[Communicator, Share], Value], shares: Sequence[Share]) -> list[Value]:
    """`work(crew, share)` for each share, on a thread of its own. The caller's is the leader.

    A member that raises an exception takes the others out at their next meeting.
    """
    if len(shares) == 1:
        return [work(ALONE, shares[0])]
    lines: list[list[SimpleQueue[Any]]] = [[SimpleQueue() for _ in shares] for _ in shares]
    outcomes: dict[int, Value] = {}
    errors: dict[int, BaseException] = {}
    turn = threading.Lock()

    def serve(member: int) -> None:
        try:
            outcomes[member] = work(_Threads(member, lines, turn), shares[member])
        except _Disbanded:
            pass
        except BaseException as error:
            errors[member] = error
        finally:
            hang_up(member)

    def hang_up(member: int) -> None:
        for line in lines[member]:
            line.put(_Disbanded)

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


class _Ranks(Communicator):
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
        self._comm.Reduce(*((array, None) if self.member else (self._in_place, array)))


class _Threads(Communicator):
    def __init__(
        self, member: int, lines: "list[list[SimpleQueue[Any]]]", turn: threading.Lock
    ) -> None:
        """`lines[a][b]` carries values from a to b."""
        self.member, self.size, self._turn = member, len(lines), turn
        self._outgoing, self._incoming = lines[member], [line[member] for line in lines]

    def exchange(self, value: Value) -> list[Value]:
        for line in self._outgoing:
            line.put(value)
        values = []
        for line in self._incoming:
            if (given := line.get()) is _Disbanded:
                raise _Disbanded
            values.append(given)
        return values

    def in_turn(self) -> AbstractContextManager[object]:
        return self._turn


def _largest(values: Sequence[float]) -> float:
    return math.nan if any(map(math.isnan, values)) else max(values)
