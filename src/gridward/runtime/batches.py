"""Contingencies as tasks, in batches. A batch that fails is split into single contingencies."""

import math
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Any, TypeVar

from gridward.arrays import Ints
from gridward.parallel.scheduler import chunks
from gridward.runtime.run import Run

Value = TypeVar("Value")

# Batches for each worker, and in all. Each costs the coordinator half a millisecond, so with more
# of them the coordinator would become the bottleneck.
_BATCHES_EACH, _MOST_BATCHES = 4, 300
# The last batches shrink, but not below this size.
_LEAST_TAPERED = 32


def in_batches(
    run: Run,
    labels: Sequence[str],
    function: Callable[..., Value],
    indices: Ints,
    size: int,
    *common: Any,
    **options: Any,
) -> Generator[tuple[Ints, Value], None, None]:
    """`Scheduler.map` over at most `size` of `indices` at a time."""

    def label(some: Ints) -> str:
        return labels[some[0]] + (f" and {len(some) - 1} more" if len(some) > 1 else "")

    workers = run.scheduler.size
    batches = _tapering(indices, batch_size(len(indices), size, workers), workers)
    return run.scheduler.map(function, batches, *common, label=label, split=_singly, **options)


def batch_size(count: int, most: int, workers: int) -> int:
    """A size that gives each worker several batches, but the coordinator not too many."""
    each = min(max(_MOST_BATCHES // workers, 1), _BATCHES_EACH)
    return min(most, math.ceil(count / min(each * workers, _MOST_BATCHES)) or 1)


def _tapering(indices: Ints, size: int, workers: int) -> Iterator[Ints]:
    """The last batches get smaller, so that no worker waits long for another."""
    while len(indices):
        count = min(size, max(len(indices) // (2 * workers - 1), _LEAST_TAPERED))
        yield indices[:count]
        indices = indices[count:]


def _singly(some: Ints) -> list[Ints]:
    return list(chunks(some, 1))
