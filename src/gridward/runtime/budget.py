"""When work must stop: at the time limit, on Ctrl-C, or when every worker is lost.

Pass the budget itself to whatever has to stop, and ask it each time. A time worked out from it
beforehand would miss a later Ctrl-C, and would count the compiling of kernels, which a budget
leaves out.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal

from gridward import clock, interrupts
from gridward.errors import WorkersLost

StopReason = Literal["converged", "time_limit", "interrupted", "iteration_limit", "solver_failure"]


class TimeBudget:
    """The time that a run, or a part of one, may still take. Threads may share it.

    `TimeBudget()` has no limit and belongs to no run, so it suits work that has to be finished
    after the run has stopped. A copy sent to another process ends at the same moment as the
    original, but does not hear of a later `cancel` or Ctrl-C.
    """

    def __init__(self, seconds: float = math.inf) -> None:
        self._process = clock.this_process()  # by whose clock it ends
        self._end = clock.without_compiling() + seconds
        self._parent: TimeBudget | None = None
        self._is_cancelled = False
        self._was_interrupted = False  # kept on the outermost budget, like `_loss`
        self._loss: WorkersLost | None = None

    def within(self, seconds: float = math.inf) -> "TimeBudget":
        """A budget for part of the work: it ends after `seconds`, or when this one does."""
        part = TimeBudget()
        part._parent, part._process = self, self._process
        part._end = min(clock.time_in(self._process) + seconds, self._end)
        return part

    def share(self, fraction: float) -> "TimeBudget":
        """A part that gets this fraction of the time left. A share of no limit is no limit."""
        left = self.seconds_left
        return self.within(fraction * left if left < math.inf else left)

    def reserving(self, seconds: float) -> "TimeBudget":
        """A part that ends `seconds` before this one, to leave time for what follows it."""
        left = self.seconds_left
        return self.within(left - seconds if left < math.inf else left)

    @property
    def seconds_left(self) -> float:
        """Never negative, and zero once the work is cancelled."""
        return 0.0 if self.is_cancelled else max(self._end - clock.time_in(self._process), 0.0)

    @property
    def is_spent(self) -> bool:
        """Whether the work must stop now, for any reason."""
        return self.seconds_left == 0.0

    def cancel(self) -> None:
        """End this budget and its parts now. The budget that it is a part of goes on."""
        self._is_cancelled = True

    @property
    def is_cancelled(self) -> bool:
        """Whether it was ended early: by `cancel`, by Ctrl-C or by the loss of the workers."""
        inherited = interrupts.is_pending() if self._parent is None else self._parent.is_cancelled
        return self._is_cancelled or inherited

    @property
    def was_interrupted(self) -> bool:
        """Whether Ctrl-C or SIGTERM has ended the run."""
        return self._outermost._was_interrupted or interrupts.is_pending()

    @property
    def warnings(self) -> list[str]:
        """What the result must say about a run that lost its workers."""
        loss = self._outermost._loss
        return [] if loss is None else [f"stopped early: {loss}"]

    def stop_reason(self, has_converged: bool, hit_iteration_limit: bool = False) -> StopReason:
        """Why a search ended. A method that gives up with time to spare has failed."""
        if has_converged:
            return "converged"
        if self._outermost._loss is not None:
            return "solver_failure"
        if self.is_cancelled:
            return "interrupted"
        if self.is_spent:
            return "time_limit"
        return "iteration_limit" if hit_iteration_limit else "solver_failure"

    def raise_if_stopped(self) -> None:
        """Raise again what `catch_interrupts` has caught, for a study that has nothing to show."""
        outermost = self._outermost
        if outermost._loss is not None:
            raise outermost._loss
        if outermost._was_interrupted:
            raise KeyboardInterrupt

    @contextmanager
    def catch_interrupts(self) -> Iterator[None]:
        """Ctrl-C, or the loss of all workers, leaves the block and spends the whole run's budget.

        The study then goes on after the block, and reports the best that it has.
        """
        outermost = self._outermost
        try:
            yield
        except KeyboardInterrupt:
            outermost._was_interrupted = outermost._is_cancelled = True
        except WorkersLost as error:
            outermost._loss, outermost._is_cancelled = WorkersLost(str(error)), True

    @contextmanager
    def defer_interrupts(self) -> Iterator[None]:
        """Like `catch_interrupts`, but Ctrl-C raises nothing: the block must watch `is_spent`.

        It is for code that an exception must not cut short, such as a callback from HiGHS.
        """
        with self.catch_interrupts(), interrupts.held():
            yield

    @property
    def _outermost(self) -> "TimeBudget":
        return self if self._parent is None else self._parent._outermost

    def __getstate__(self) -> tuple[float, clock.ClockReading]:
        return -math.inf if self.is_cancelled else self._end, clock.reading_of(self._process)

    def __setstate__(self, state: tuple[float, clock.ClockReading]) -> None:
        end, reading = state
        clock.synchronise(reading)
        TimeBudget.__init__(self)
        self._process, self._end = reading.process, end
