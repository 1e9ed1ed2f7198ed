"""Ctrl-C and SIGTERM: who acts on them, and holding them back through a step that must end."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_ECHO_S = 1.0

_caught: list[Any] = []


@contextmanager
def held() -> Iterator[None]:
    """Hold Ctrl-C and SIGTERM back through the block. Their Python handlers run when it ends."""
    is_main = threading.current_thread() is threading.main_thread()
    found = {number: signal.getsignal(number) for number in STOP_SIGNALS if is_main}
    handlers = {number: handler for number, handler in found.items() if callable(handler)}
    try:
        for number in handlers:
            signal.signal(number, lambda *arguments: _caught.append(arguments))
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if _caught and (number := _caught[0][0]) in handlers:
            arguments, _caught[:] = _caught[0], []
            handlers[number](*arguments)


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
        if not first or (number == signal.SIGINT and time.monotonic() > first[0] + _ECHO_S):
            first[:] = [time.monotonic()]
            raise KeyboardInterrupt

    for number in STOP_SIGNALS:
        if signal.getsignal(number) is not signal.SIG_IGN:
            signal.signal(number, stop)


def ignore() -> None:
    """Ignore both signals, as a worker must: the coordinator acts on them for the whole job."""
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
