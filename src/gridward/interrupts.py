"""Ctrl-C and SIGTERM: who acts on them, and holding them back through a step that must end."""

import signal
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
# A Ctrl-C within this many seconds of the first signal is taken for a duplicate of it.
_DUPLICATE_S = 1.0

# The signals that are being held back, each with the frame that it interrupted.
_caught: dict[int, Any] = {}


@contextmanager
def held() -> Iterator[None]:
    """Hold Ctrl-C and SIGTERM back through the block. Their Python handlers run when it ends."""
    is_main = threading.current_thread() is threading.main_thread()
    found = {number: signal.getsignal(number) for number in STOP_SIGNALS if is_main}
    handlers = {number: handler for number, handler in found.items() if callable(handler)}
    if not handlers:
        yield
        return
    # The stack restores every handler, even if one that is back already raises meanwhile.
    with ExitStack() as stack:
        stack.callback(_deliver, handlers)
        for number, handler in handlers.items():
            stack.callback(signal.signal, number, handler)
            signal.signal(number, _caught.__setitem__)
        yield


def _deliver(handlers: Mapping[signal.Signals, Callable[..., Any]]) -> None:
    """Call the handler of each signal that was held back, in the order in which they came."""
    with ExitStack() as stack:
        while _caught:
            number, frame = _caught.popitem()
            stack.callback(handlers[signal.Signals(number)], number, frame)


def is_pending() -> bool:
    """Whether a signal is being held back."""
    return bool(_caught)


@contextmanager
def blocked() -> Iterator[None]:
    """Block both signals in this thread.

    A process started here inherits that, so that no signal finds it half started.
    """
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def stop_on_signals() -> None:
    """Make SIGTERM raise `KeyboardInterrupt` too, and ignore a signal's duplicates.

    A batch system signals every process of a job, and a launcher passes its own signal on. The
    second must not cut short the saving that the first began. Only a later Ctrl-C does that.
    """
    first: list[float] = []

    def stop(number: int, _: object) -> None:
        if not first or (number == signal.SIGINT and time.monotonic() > first[0] + _DUPLICATE_S):
            first[:] = [time.monotonic()]
            raise KeyboardInterrupt

    for number in STOP_SIGNALS:
        if signal.getsignal(number) is not signal.SIG_IGN:
            signal.signal(number, stop)


def ignore() -> None:
    """Ignore both signals, as a worker must: the coordinator acts on them for the whole job."""
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
