"""A task, a worker's reply to it, and the record that is kept of both."""

import traceback
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from gridward import clock
from gridward.parallel.context import resolved

Outcome = Literal["done", "raised", "hung", "crashed"]
Recovery = Literal["retried", "split", "fallback", "dropped"]


@dataclass(frozen=True, eq=False)
class Task:
    """One call of `function(*arguments)` for a worker.

    `Stream.submit` explains the other fields.
    """

    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    kind: str = "task"
    label: str = ""
    key: Any = None
    priority: float = 0.0
    local: bool = False
    timeout: float | None = None
    fallback: Callable[[], Any] | None = None
    parts: Callable[[], list["Task"]] | None = None


class Reply(NamedTuple):
    """How one attempt at a task ended, with its value if it is done."""

    outcome: Outcome
    value: Any = None  # of a task that raised, the exception, if it could be pickled
    message: str = ""
    seconds: float | None = None  # of work, where the worker could tell
    ended: float | None = None  # on the engine's clock, where the engine could tell


class Span(NamedTuple):
    """Who was busy when, in seconds from the scheduler's start."""

    worker: str
    kind: str
    label: str
    start: float
    end: float
    outcome: Outcome


class Failure(NamedTuple):
    """One attempt that went wrong, and what was then done."""

    kind: str
    label: str
    worker: str
    fault: Outcome
    message: str
    then: Recovery


def perform(
    function: Callable[..., Any],
    arguments: tuple[Any, ...],
    caught: type[BaseException] = Exception,
) -> Reply:
    """Call the function and time it. An exception of the kind `caught` becomes the reply."""
    start = clock.now()
    try:
        value = function(*resolved(arguments))
    except caught as error:
        return raised(error, clock.now() - start)
    return Reply("done", value, "", clock.now() - start)


def raised(error: BaseException, seconds: float | None = None) -> Reply:
    """The reply for a task that raised `error`."""
    frames = traceback.extract_tb(error.__traceback__)
    place = f" (in {frames[-1].name}, line {frames[-1].lineno})" if frames else ""
    return Reply("raised", error, f"{type(error).__name__}: {error}{place}", seconds)


def hung(seconds: float) -> Reply:
    """The reply for a task that was given up after `seconds`."""
    return Reply("hung", None, f"no answer after {seconds:.3g} s")
