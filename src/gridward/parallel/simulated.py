"""Any number of workers on a simulated clock, for replays and for tests of every order."""

import heapq
import itertools
from collections.abc import Callable

from gridward.parallel.tasks import Reply, Task, hung, perform
from gridward.parallel.threads import Engine


class Simulated(Engine):
    """An engine that runs each task at once, and holds back its reply on a simulated clock.

    A task lasts `seconds(task)`, or else as long as it really took. The coordinator spends
    `handling` seconds on each task that it hands out, and a message takes `latency`. Local tasks go
    to a solver that is not one of the `size` workers. The clock starts at zero.
    """

    def __init__(
        self,
        size: int,
        seconds: Callable[[Task], float] | None = None,
        *,
        handling: float = 0.0,
        latency: float = 0.0,
    ) -> None:
        super().__init__(1, size)
        self._seconds, self._handling, self._latency = seconds, handling, latency
        self._time, self._serials = 0.0, itertools.count()
        self._due: list[tuple[float, int, int, Reply]] = []

    def now(self) -> float:
        return self._time

    def advance(self, seconds: float) -> None:
        """Move the clock on, for work that the coordinator does itself."""
        self._time += seconds

    def start(self, worker: int, task: Task, timeout: float) -> None:
        reply = perform(task.function, task.arguments)
        seconds = (reply.seconds or 0.0) if self._seconds is None else self._seconds(task)
        reply = hung(timeout) if seconds > timeout else reply._replace(seconds=seconds)
        self._time += self._handling
        end = self._time + min(seconds, timeout) + 2 * self._latency
        heapq.heappush(self._due, (end, next(self._serials), worker, reply))

    def wait(self, seconds: float) -> list[tuple[int, Reply]]:
        first = self._due[0][0] if self._due else self._time
        self._time = max(self._time, min(first, self._time + seconds))
        replies = []
        while self._due and self._due[0][0] <= self._time:
            replies.append(heapq.heappop(self._due)[2:])
        return replies

    def give_up(self, worker: int) -> bool:
        self._due = sorted(entry for entry in self._due if entry[2] != worker)
        return True

    def close(self) -> None:
        self._due.clear()
