"""The clock behind `solve_s` and `timings`: wall time that stands still for Numba.

Numba holds one lock while it compiles a kernel or loads one from its cache, and announces each
attempt to take it. The clock stops while any thread holds or awaits that lock.
"""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from numba.core import event


class _Pauses(event.Listener):  # type: ignore[misc]
    def __init__(self) -> None:
        self._guard = threading.RLock()  # a signal handler or a profiler may read the clock
        self._holders = 0
        self._since = 0.0
        self._total = 0.0

    def on_start(self, _: object) -> None:
        with self._guard:
            if self._holders == 0:
                self._since = time.perf_counter()
            self._holders += 1

    def on_end(self, _: object) -> None:
        with self._guard:
            if self._holders == 1:
                self._total += time.perf_counter() - self._since
            # A hold that began before this listener was registered ends without a start.
            self._holders = max(self._holders - 1, 0)

    def now(self) -> float:
        with self._guard:
            return (self._since if self._holders else time.perf_counter()) - self._total


_pauses = _Pauses()
event.register("numba:compiler_lock", _pauses)


def now() -> float:
    """Seconds since an arbitrary start, without those spent compiling or loading kernels."""
    return _pauses.now()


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


class _Outermost(event.Listener):  # type: ignore[misc]
    def __init__(self, notify: Callable[[], None]) -> None:
        self._notify = notify
        self._depth = 0  # threads that race on it can only miss a notice

    def on_start(self, _: object) -> None:
        self._depth += 1
        if self._depth == 1:
            self._notify()

    def on_end(self, _: object) -> None:
        self._depth -= 1


@contextmanager
def on_compile(notify: Callable[[], None]) -> Iterator[None]:
    """Call `notify` before each kernel that has to be compiled, rather than loaded."""
    with event.install_listener("numba:compile", _Outermost(notify)):
        yield


@contextmanager
def on_first_use(notify: Callable[[], None]) -> Iterator[None]:
    """Call `notify` before each kernel is loaded or compiled."""
    with event.install_listener("numba:compiler_lock", _Outermost(notify)):
        yield
