"""The incumbent of a minimisation: the best point so far, the best bound, and their history."""

import math
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

from gridward import clock

Point = TypeVar("Point")


class HistoryEntry(NamedTuple):
    """The objective and the lower bound, from this many seconds into the search."""

    seconds: float
    objective: float
    bound: float


class Incumbent(Generic[Point]):
    """Keeps the best of the points that it is offered. It is consistent whenever Ctrl-C comes.

    The lowest `rank(point)` is the best; by default that is the lowest `objective(point)`. A rank
    may be a tuple, such as `(is_infeasible, cost)`. `on_change` is called after each new point,
    objective or bound, to report progress or to write a checkpoint.
    """

    def __init__(
        self,
        objective: Callable[[Point], float],
        rank: Callable[[Point], Any] | None = None,
        on_change: Callable[[], None] = lambda: None,
    ) -> None:
        self._objective, self._rank, self.on_change = objective, rank, on_change
        self.best: Point | None = None
        self.history: list[HistoryEntry] = []
        self._bound = -math.inf
        self._began = clock.now()

    @property
    def objective(self) -> float:
        """That of the best point; infinite while there is none."""
        return math.inf if self.best is None else self._objective(self.best)

    @property
    def bound(self) -> float:
        """The highest lower bound, at most `objective`. An infinite one proves infeasibility."""
        return min(self._bound, self.objective)

    def offer(self, point: Point) -> bool:
        """Keep `point` if it is strictly better than the best, and say whether it was.

        Offer the best point again after improving it in place, so that the history shows that.
        """
        if self._rank is None:
            is_better = self._objective(point) < self.objective
        else:
            is_better = self.best is None or self._rank(point) < self._rank(self.best)
        if is_better:
            self.replace(point)
        elif point is self.best and self._record():
            self.on_change()
        return is_better

    def replace(self, point: Point | None) -> None:
        """Make `point` the best whatever its rank. None drops a point that proved to be invalid."""
        self.best = point
        self._record()
        self.on_change()

    def raise_bound(self, bound: float) -> bool:
        """Keep `bound` if it is higher than the one known, and say whether it was."""
        bound = min(bound, self.objective)
        if not bound > self.bound:
            return False
        self._bound = bound
        self._record()
        self.on_change()
        return True

    def _record(self) -> bool:
        """Add the present values to the history. False if they are already its last entry."""
        history = self.history
        entry = HistoryEntry(clock.now() - self._began, self.objective, self.bound)
        if history and history[-1][1:] == entry[1:]:
            return False
        # Branch and bound raises its bound thousands of times. Of entries that differ only in the
        # bound, keep one for each 1 % of the elapsed time.
        if (
            len(history) > 1
            and history[-2].objective == history[-1].objective
            and entry.seconds < 1.01 * history[-2].seconds + 0.01
        ):
            history[-1] = entry
        else:
            history.append(entry)
        return True
