"""The scheduler. Tasks wait on each other, or on a simulated clock, and never on the real one."""

import gc
import itertools
import math
import random
import signal
import threading
import weakref
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridward import GridwardError, interrupts
from gridward.errors import WorkersLost
from gridward.parallel.context import Shared
from gridward.parallel.scheduler import PerThread, Scheduler, chunks
from gridward.parallel.simulated import Simulated

PATIENCE = 30  # seconds; only a broken scheduler waits that long


def test_one_worker_runs_in_the_callers_thread():
    results = list(Scheduler.on(workers=1).map(lambda _: threading.get_ident(), "abc"))
    assert results == [(task, threading.get_ident()) for task in "abc"]


def test_results_come_as_they_finish():
    release = threading.Event()
    results = Scheduler.on(workers=2).map(lambda task: task or release.wait(PATIENCE), [0, 1, 2])
    assert [next(results), next(results)] == [(1, 1), (2, 2)]
    release.set()
    assert list(results) == [(0, True)]


@pytest.mark.parametrize("workers", [1, 3])
@pytest.mark.parametrize("in_order", [False, True])
def test_tasks_are_drawn_only_as_results_are_taken(workers, in_order):
    tasks, before = itertools.count(), set(threading.enumerate())
    with Scheduler.on(workers=workers) as scheduler:
        assert len(list(itertools.islice(scheduler.map(abs, tasks, in_order=in_order), 5))) == 5
    assert next(tasks) <= 5 + 2 * workers
    assert set(threading.enumerate()) <= before


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
def test_an_error_reaches_the_caller_who_can_go_on(workers, error):
    def work(task):
        if task == 3:
            raise error

    with Scheduler.on(workers=workers) as scheduler:
        with pytest.raises(error):
            list(scheduler.map(work, itertools.count()))
        assert dict(scheduler.map(abs, [-1, -2])) == {-1: 1, -2: 2}


def test_what_is_shared_is_built_once_and_a_workspace_once_in_each_thread():
    both = threading.Barrier(2, timeout=PATIENCE)

    def work(spaces, _):
        both.wait()
        return spaces, spaces.get()

    found = dict(Scheduler.on(workers=2).map(work, range(6), Shared(PerThread, object)))
    assert [len(set(each)) for each in zip(*found.values(), strict=True)] == [1, 2]


def test_a_pass_keeps_nothing_alive():
    gc.disable()
    try:
        scheduler, context = Scheduler.on(workers=1), Shared.of(1)
        assert len(list(scheduler.map(max, range(3), context, fallback=abs))) == 3
        alive, context = weakref.ref(context), None
        assert alive() is None
    finally:
        gc.enable()


@pytest.mark.parametrize("size", [1, 3])
def test_the_most_urgent_task_goes_first(size):
    started = []
    tasks = Scheduler(Simulated(size, lambda _: 1.0)).stream()
    for priority in [2, 9, 4, 7, 1, 8]:
        tasks.submit(started.append, priority, priority=priority, key=priority)
    assert [task.key for task in tasks.cancel(lambda task: task.key == 4)] == [4]
    assert len(list(tasks)) == 5
    assert started == [9, 8, 7, 2, 1]


def test_the_solver_works_beside_the_workers():
    scheduler = Scheduler(Simulated(2, lambda task: 5.0 if task.local else 1.0))
    with scheduler.stream() as tasks:
        for k in range(8):
            tasks.submit(abs, k, kind="evaluation")
        tasks.submit(int, kind="master", local=True)
        assert [task.kind for task, _ in tasks] == ["evaluation"] * 8 + ["master"]
    assert scheduler.now() == pytest.approx(5.0)
    assert Counter(s.worker for s in scheduler.spans) == {
        "worker 1": 4,
        "worker 2": 4,
        "thread 1": 1,
    }


class Until:
    """A time budget on the simulated clock."""

    def __init__(self, scheduler, seconds):
        self._scheduler, self._seconds = scheduler, seconds

    @property
    def is_spent(self):
        return self._scheduler.now() >= self._seconds


def test_nothing_is_handed_out_once_the_budget_is_spent():
    scheduler = Scheduler(Simulated(2, lambda _: 1.0))
    assert sorted(dict(scheduler.map(abs, itertools.count(), budget=Until(scheduler, 2.5)))) == [
        *range(6)
    ]
    assert list(scheduler.map(abs, [1], budget=Until(scheduler, 2.5))) == []


def test_a_hung_task_does_not_outlast_the_budget_by_much():
    scheduler = Scheduler(Simulated(2, lambda task: 1.0 if task.arguments[0] else 1e9))
    assert dict(scheduler.map(abs, [0, 1], budget=Until(scheduler, 5.0))) == {1: 1}
    assert 5 < scheduler.now() < 20
    assert [(f.fault, f.then) for f in scheduler.failures] == [("hung", "dropped")]


def test_a_hang_is_noticed_unasked_only_where_there_is_a_fallback():
    def slow():
        return Scheduler(Simulated(1, lambda _: 400.0))

    assert dict(slow().map(abs, [-1], fallback=str)) == {-1: "-1"}
    assert dict(slow().map(abs, [-1])) == {-1: 1}
    with pytest.raises(GridwardError, match="the outage task line 7 hung: no answer after 2 s"):
        list(slow().map(abs, [7], timeout=2.0, kind="outage", label="line {}".format))


def test_it_gives_up_when_every_task_hangs():
    scheduler = Scheduler(Simulated(2, lambda _: math.inf), task_timeout=1.0)
    with pytest.raises(WorkersLost, match="in a row"):
        list(scheduler.map(abs, itertools.count(), fallback=abs))


@given(
    faults=st.lists(st.sampled_from(["", "", "", "once", "raised", "hung"]), max_size=24),
    size=st.integers(1, 5),
    batch=st.integers(1, 6),
    in_order=st.booleans(),
    seed=st.integers(0, 99),
)
def test_every_item_gets_one_result_whatever_fails_in_whatever_order(
    faults, size, batch, in_order, seed
):
    faults = [f if f != "hung" or "hung" not in faults[:k] else "" for k, f in enumerate(faults)]
    rng, tries = random.Random(seed), Counter()

    def work(some):
        tries.update(some.tolist())
        if any(faults[k] == "raised" or (faults[k] == "once" and tries[k] == 1) for k in some):
            raise ValueError
        return some.tolist()

    def seconds(task):
        return math.inf if any(faults[k] == "hung" for k in task.arguments[0]) else rng.random()

    scheduler = Scheduler(Simulated(size, seconds), task_timeout=2.0)
    results = scheduler.map(
        work,
        chunks(np.arange(len(faults)), batch),
        in_order=in_order,
        label=lambda some: str(some[0]),
        fallback=lambda _: [None],
        split=lambda some: chunks(some, 1),
    )
    found = [pair for some, values in results for pair in zip(some, values, strict=True)]
    lost = [k for k, fault in enumerate(faults) if fault in ("raised", "hung")]
    assert sorted(found) == [(k, None if k in lost else k) for k in range(len(faults))]
    assert sorted(int(f.label) for f in scheduler.failures if f.then == "fallback") == lost
    if in_order:
        assert (np.diff([k // batch for k, _ in found]) >= 0).all()
    for one, later in itertools.pairwise(
        sorted(scheduler.spans, key=lambda s: (s.worker, s.start))
    ):
        assert one.worker != later.worker or one.end <= later.start


@pytest.fixture
def stop_signals():
    before = [signal.signal(number, signal.SIG_DFL) for number in interrupts.STOP_SIGNALS]
    interrupts.stop_on_signals()
    yield
    for number, handler in zip(interrupts.STOP_SIGNALS, before, strict=True):
        signal.signal(number, handler)


@pytest.mark.parametrize("number", interrupts.STOP_SIGNALS)
def test_a_signal_waits_for_the_outermost_step_and_its_echo_is_ignored(stop_signals, number):
    steps = []
    with pytest.raises(KeyboardInterrupt), interrupts.held():
        with interrupts.held():
            signal.raise_signal(number)
        steps.append(interrupts.is_pending())
    signal.raise_signal(signal.SIGTERM)
    assert (steps, interrupts.is_pending()) == ([True], False)


def test_chunks_cover_everything_once():
    assert [part.tolist() for part in chunks(np.arange(5), 2)] == [[0, 1], [2, 3], [4]]
