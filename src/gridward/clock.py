"""Two clocks of wall time that stand still for Numba, and the timing of a study's phases.

`now` is behind `solve_s` and `timings`. It stands still while any thread loads a kernel from the
cache or compiles one. `without_compiling` is behind time limits. It stands still only for
compiling, which happens once on a machine, and counts the loading that every run has to do.

`jit` reports when each of those begins and ends, so this module does not import Numba.
"""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager


class _PausableClock:
    """Wall time without its pauses. The caller holds `_guard`."""

    def __init__(self) -> None:
        self.observers: list[Callable[[], None]] = []  # each is called when a pause begins
        self._paused_at: float | None = None
        self._skipped = 0.0

    def read(self) -> float:
        paused_at = self._paused_at
        return (time.perf_counter() if paused_at is None else paused_at) - self._skipped

    def pause(self) -> list[Callable[[], None]]:
        """Returns the observers that are to be told: none if it was standing still already."""
        if self._paused_at is not None:
            return []
        self._paused_at = time.perf_counter()
        return list(self.observers)

    def resume(self) -> None:
        if self._paused_at is not None:
            skipped = self._skipped + time.perf_counter() - self._paused_at
            self._skipped, self._paused_at = skipped, None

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
