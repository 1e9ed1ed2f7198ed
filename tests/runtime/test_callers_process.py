"""A study leaves its caller's process as it found it."""

import gc
import signal
import sys
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest
import scipy.linalg  # noqa: F401  (loads the BLAS that the studies use)
from threadpoolctl import threadpool_info, threadpool_limits

import gridward
from gridward import interrupts
from gridward.runtime.blas import one_blas_thread


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def in_block(pause):
    with one_blas_thread():
        pause()


def in_study(pause):
    gridward.pf("example", progress=lambda _: pause())


@pytest.mark.parametrize("first_to_end", [0, 1])
@pytest.mark.parametrize("work", [in_block, in_study])
def test_overlapping_calls_give_blas_its_threads_back(work, first_to_end):
    inside, may_end = ([threading.Event() for _ in range(2)] for _ in range(2))

    def pause(k):
        inside[k].set()
        assert may_end[k].wait(600)

    with threadpool_limits(2, "blas"), ThreadPoolExecutor(2) as pool:
        before, calls, seen = blas_threads(), [], []
        for k in range(2):
            calls.append(pool.submit(work, partial(pause, k)))
            assert inside[k].wait(600)
        for k in (first_to_end, 1 - first_to_end):
            seen.append(blas_threads())
            may_end[k].set()
            calls[k].result()
        assert (seen, blas_threads()) == ([{1}, {1}], before)


def test_an_error_gives_blas_its_threads_back():
    with threadpool_limits(2, "blas"):
        before = blas_threads()
        with pytest.raises(ZeroDivisionError):
            in_block(lambda: 1 / 0)
        assert blas_threads() == before


@pytest.fixture
def heard():
    """The signals that reach the caller's own handlers. That of Ctrl-C raises, as usual."""
    numbers = []

    def handler(number, _):
        numbers.append(number)
        if number == signal.SIGINT:
            raise KeyboardInterrupt

    before = {number: signal.signal(number, handler) for number in interrupts.STOP_SIGNALS}
    yield numbers
    after = {signal.signal(number, earlier) for number, earlier in before.items()}
    assert after == {handler}


@pytest.mark.parametrize("order", [1, -1])
def test_every_signal_that_was_held_back_reaches_its_handler(heard, order):
    sent = list(interrupts.STOP_SIGNALS[::order])
    with pytest.raises(KeyboardInterrupt), interrupts.held():
        with interrupts.held():
            for number in sent:
                signal.raise_signal(number)
        assert interrupts.is_pending() and not heard
    assert (heard, interrupts.is_pending()) == (sent, False)


@pytest.mark.slow
@pytest.mark.parametrize("study", [gridward.n1, gridward.opf, partial(gridward.scopf, outages=[3])])
def test_repeated_studies_leave_no_memory_threads_or_handlers_behind(heard, study, tmp_path):
    def held_after(calls):
        for _ in range(calls):
            study("example", workers=2, out=tmp_path)
        gc.collect()
        # Python's cache of attribute lookups keeps up to 4,096 names that Numba has made.
        sys._clear_type_cache()
        return tracemalloc.get_traced_memory()[0]

    held_after(1)
    threads = set(threading.enumerate())
    tracemalloc.start()
    try:
        first, last = held_after(1), held_after(3)
    finally:
        tracemalloc.stop()
    assert last - first < 30_000
    assert set(threading.enumerate()) <= threads
