"""The bookkeeping of `Scheduler.map`: which items still owe a result, and whose turn it is."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from gridward.parallel.tasks import Task

Results = list[tuple[Any, Any]]


@dataclass(eq=False)
class MapProgress:
    """The state of one call of `Scheduler.map`.

    Items are numbered as they are drawn from the input. One that was split owes a result for each
    piece.
    """

    function: Callable[..., Any]
    common: tuple[Any, ...]
    label: Callable[[Any], str]
    fallback: Callable[[Any], Any] | None
    split: Callable[[Any], Iterable[Any]]
    options: dict[str, Any]
    _owed: dict[int, int] = field(default_factory=dict)
    _results: dict[int, Results] = field(default_factory=dict)  # oldest first
    _drawn: int = 0

    def __len__(self) -> int:
        """How many items are drawn but not yet handed back."""
        return len(self._results)

    def draw(self, item: Any) -> Task:
        """Number the next item, and return its task."""
        number = self._drawn = self._drawn + 1
        self._owed[number], self._results[number] = 1, []
        return self._task(number, item)

    def receive(self, task: Task, value: Any) -> int:
        """Store a task's value, and return the number of its item."""
        number, item = task.key
        self._results[number].append((item, value))
        self._owed[number] -= 1
        return number

    def release(self, number: int | None = None) -> Results:
        """The results of this item, or of the oldest, once they are all there."""
        number = next(iter(self._results), None) if number is None else number
        if number is None or self._owed[number]:
            return []
        del self._owed[number]
        return self._results.pop(number)

    def rest(self) -> Results:
        """The results that are still held, when no more will come."""
        return [result for results in self._results.values() for result in results]

    def _task(self, number: int, item: Any) -> Task:
        return Task(
            self.function,
            (*self.common, item),
            label=self.label(item),
            key=(number, item),
            fallback=self.fallback and partial(self.fallback, item),
            parts=partial(self._parts, number, item),
            **self.options,
        )

    def _parts(self, number: int, item: Any) -> list[Task]:
        pieces = list(self.split(item))
        if len(pieces) < 2:
            return []
        self._owed[number] += len(pieces) - 1
        return [self._task(number, piece) for piece in pieces]
