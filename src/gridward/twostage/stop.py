"""When solves must end: at a deadline, or on Ctrl-C."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from gridward import interrupts
from gridward.parallel.tasks import WorkersLost
from gridward.runtime.run import StopReason


class Stop:
    """Shared by the threads of a run. Another process gets a copy with the time that is left."""

    def __init__(self, deadline: float = math.inf, parent: "Stop | None" = None) -> None:
        self.deadline = deadline  # on the clock of `time.monotonic`
        self._parent = parent
        self._requested = False
        self.warnings: list[str] = []  # the first stop of a run has those of all

    def within(self, seconds: float = math.inf) -> "Stop":
        """A stop for part of the work: due after `seconds`, on its own request, or with this."""
        return Stop(min(self.deadline, time.monotonic() + seconds), self)

    def request(self) -> None:
        self._requested = True

    @property
    def requested(self) -> bool:
        inherited = interrupts.is_pending() if self._parent is None else self._parent.requested
        return self._requested or inherited

    @property
    def seconds_left(self) -> float:
        return 0.0 if self.requested else max(self.deadline - time.monotonic(), 0.0)

    @property
    def due(self) -> bool:
        return self.seconds_left == 0.0

    def reason(self, has_converged: bool) -> StopReason:
        """Why a search ended. A method that gives up with time to spare has failed."""
        if has_converged:
            return "converged"
        if self.requested:
            return "solver_failure" if self.warnings else "interrupted"
        return "time_limit" if self.due else "solver_failure"

    def __reduce__(self) -> tuple[Callable[[float], "Stop"], tuple[float]]:
        return _after, (self.seconds_left,)

    @property
    def _root(self) -> "Stop":
        return self if self._parent is None else self._parent._root

    @contextmanager
    def on_interrupt(self) -> Iterator[None]:
        """Ctrl-C, or the loss of all workers, leaves the block and ends the whole run."""
        try:
            yield
        except KeyboardInterrupt:
            self._root.request()
        except WorkersLost as error:
            self._root.request()
            self._root.warnings[:] = [f"stopped early: {error}"]

    @contextmanager
    def on_signals(self) -> Iterator[None]:
        """Ctrl-C makes every stop due, but the block runs to its end.

        An exception in one of HiGHS's callbacks would lose its incumbent.
        """
        with self.on_interrupt(), interrupts.held():
            yield


def _after(seconds: float) -> Stop:
    return Stop(time.monotonic() + seconds)
