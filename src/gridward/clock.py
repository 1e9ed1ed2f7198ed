"""Two clocks of wall time that stand still for Numba, and the timing of a study's phases.

`now` is behind `solve_s` and `timings`. It stands still while any thread loads a kernel from the
cache or compiles one. `without_compiling` is behind time limits. It stands still only for
compiling, which happens once on a machine, and counts the loading that every run has to do.

`jit` reports when each of those begins and ends, so this module does not import Numba.

A time limit holds in worker processes too. The coordinator sends a `ClockReading` with each task,
so a worker can tell the coordinator's time; and it leaves out the time that its workers compile.
"""

import os
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import NamedTuple


class _PausableClock:
    """Wall time without its pauses. The caller holds `_guard`."""

    def __init__(self) -> None:
        self.observers: list[Callable[[], None]] = []  # each is called when a pause begins
        self._paused_at: float | None = None
        self.skipped = 0.0

    def read(self) -> float:
        paused_at = self._paused_at
        return (time.perf_counter() if paused_at is None else paused_at) - self.skipped

    def pause(self) -> list[Callable[[], None]]:
        """Returns the observers that are to be told: none if it was standing still already."""
        if self._paused_at is not None:
            return []
        self._paused_at = time.perf_counter()
        return list(self.observers)

    def resume(self) -> None:
        if self._paused_at is not None:
            skipped = self.skipped + time.perf_counter() - self._paused_at
            self.skipped, self._paused_at = skipped, None

    @contextmanager
    def observed_by(self, notify: Callable[[], None]) -> Iterator[None]:
        self.observers.append(notify)
        try:
            yield
        finally:
            self.observers.remove(notify)


_guard = threading.RLock()  # re-entrant, since a signal handler or a profiler may read a clock
_solve_clock, _limit_clock = _PausableClock(), _PausableClock()
_open_pauses = 0  # they nest, and those of several threads overlap


def now() -> float:
    """Seconds since an arbitrary start, without those spent compiling or loading kernels."""
    with _guard:
        return _solve_clock.read()


def without_compiling() -> float:
    """Seconds since an arbitrary start, without those spent compiling kernels."""
    with _guard:
        return _limit_clock.read()


def seconds_compiling() -> float:
    """How long this process has spent compiling, a kernel that is under way included."""
    with _guard:
        return time.perf_counter() - _limit_clock.read()


def leave_out(seconds: float) -> None:
    """Set `without_compiling` back, for time in which a worker process was compiling."""
    with _guard:
        _limit_clock.skipped += seconds


class ClockReading(NamedTuple):
    """What `without_compiling` showed in one process, at one moment by the calendar."""

    process: str
    seconds: float
    calendar: float  # `time.time`, the only clock that means the same on another machine


_INSTANCE = uuid.uuid4().hex
# For each other process: when its clock was last read, and how far it was ahead of ours then.
_other_clocks: dict[str, tuple[float, float]] = {}


def this_process() -> str:
    """A name that no other process has, on any machine."""
    return f"{_INSTANCE}-{os.getpid()}"


def time_in(process: str) -> float:
    """`without_compiling` in this process, or in one that `synchronise` has had a reading of."""
    return without_compiling() + _other_clocks.get(process, (0.0, 0.0))[1]


def reading_of(process: str) -> ClockReading:
    """The present `time_in` that process, to be sent to another."""
    return ClockReading(process, time_in(process), time.time())


def synchronise(reading: ClockReading) -> None:
    """Learn the time in another process. A reading older than the last changes nothing."""
    with _guard:
        latest, _ = _other_clocks.get(reading.process, (0.0, 0.0))
        if reading.process != this_process() and reading.calendar > latest:
            in_transit = time.time() - reading.calendar
            lead = reading.seconds + in_transit - without_compiling()
            _other_clocks[reading.process] = reading.calendar, lead


def begin_loading() -> None:
    """Stop `now` until the matching `end_pause`."""
    _begin_pause(_solve_clock)


def begin_compiling() -> None:
    """Stop both clocks until the last open pause ends, so that storing the code is left out too."""
    _begin_pause(_solve_clock, _limit_clock)


def end_pause() -> None:
    """End what `begin_loading` or `begin_compiling` began."""
    global _open_pauses
    with _guard:
        # Another thread may have been compiling when `jit` began to report: an end with no start.
        _open_pauses = max(_open_pauses - 1, 0)
        if not _open_pauses:
            _solve_clock.resume()
            _limit_clock.resume()


def _begin_pause(*clocks: _PausableClock) -> None:
    global _open_pauses
    with _guard:
        _open_pauses += 1
        observers = [notify for each in clocks for notify in each.pause()]
    for notify in observers:
        notify()


def on_compile(notify: Callable[[], None]) -> AbstractContextManager[None]:
    """Within the block, call `notify` before each kernel that is compiled, rather than loaded."""
    return _limit_clock.observed_by(notify)


def on_first_use(notify: Callable[[], None]) -> AbstractContextManager[None]:
    """Within the block, call `notify` before each kernel is loaded or compiled."""
    return _solve_clock.observed_by(notify)


class Phases:
    """Seconds by phase, for a result's `timings`: `with phases("ordering"): ...`."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}

    @contextmanager
    def __call__(self, name: str) -> Iterator[None]:
        start = now()
        try:
            yield
        finally:
            self.seconds[name] = self.seconds.get(name, 0.0) + now() - start
