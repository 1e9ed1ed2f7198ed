"""Studies give the same on every engine, and in whatever order their tasks finish."""

import multiprocessing
import os
import random
import time
from collections import Counter
from concurrent.futures import Executor, Future, ThreadPoolExecutor

import numpy as np
import pytest

import gridward
from gridward.formats.contingencies import select_contingencies
from gridward.grid.penalty import ViolationPrices
from gridward.grid.rules import GO, OPERATOR
from gridward.parallel import serialized
from gridward.parallel.context import Shared, dumps
from gridward.parallel.scheduler import Scheduler
from gridward.parallel.simulated import Simulated
from gridward.runtime.budget import TimeBudget
from gridward.runtime.run import Run
from gridward.studies.scopf.study import run_scopf
from tests.parallel.faulty import time_lost_to_compiling
from tests.scopf.problems import with_ratings


def simulated_scopf(engine, method="surrogate", rules=GO, **terms):
    network = gridward.load("example")
    chosen = select_contingencies(network, "all", None)[0]
    run = Run(scheduler=Scheduler(engine), **terms)
    options = {"method": method, "rules": rules, "response": "droop", "tol": 1e-6}
    return run_scopf(
        network, chosen, run, prices=ViolationPrices(2e3, 100), **options
    ), run.scheduler


@pytest.mark.parametrize("size", [2, 5, 40])
def test_scopf_takes_the_same_path_in_any_order(reference, size):
    rng = random.Random(size)
    result, _ = simulated_scopf(Simulated(size, lambda _: rng.expovariate(1.0)))
    assert (result.objective, result.rounds) == (reference.objective, reference.rounds)


def test_an_operators_search_takes_the_same_path_on_any_workers():
    rng, alone = random.Random(0), gridward.scopf("example", workers=1)
    result, _ = simulated_scopf(Simulated(5, lambda _: rng.expovariate(1.0)), "auto", OPERATOR)
    assert (result.objective, result.rounds) == (alone.objective, alone.rounds)


@pytest.mark.slow
def test_worker_processes_give_an_operator_the_same_answer_and_remedies():
    network = with_ratings(gridward.load("example"), 0.55)
    alone, apart = gridward.scopf(network, workers=1), gridward.scopf(network, executor="processes")
    assert (apart.objective, apart.warnings) == (alone.objective, alone.warnings)
    assert len(alone.remedies) and apart.remedies.equals(alone.remedies)


@pytest.mark.slow
@pytest.mark.parametrize("executor", ["threads", "processes"])
def test_workers_that_compile_use_up_none_of_the_time_limit(executor):
    with Scheduler.on(executor, workers=2) as scheduler:
        assert time_lost_to_compiling(scheduler) == pytest.approx([0, 0, 0], abs=0.7)


@pytest.mark.slow
def test_worker_processes_are_refused_at_once_inside_a_pool():
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        with pytest.raises(gridward.InputError, match=r"multiprocessing\.Pool.*use threads"):
            pool.apply(Scheduler.on, ("processes",))
        assert pool.apply(abs, (-1,)) == 1


def test_contingencies_are_optimised_while_the_base_case_is_solved():
    _, scheduler = simulated_scopf(Simulated(4, lambda task: 3.0 if task.local else 1.0))
    solves = [s for s in scheduler.spans if s.kind == "base case" and s.worker != "coordinator"]
    recourses = [s for s in scheduler.spans if s.kind == "recourse"]
    assert any(solve.start < r.start < r.end < solve.end for solve in solves for r in recourses)


def test_an_executor_of_the_users_is_used_and_left_open(reference):
    with ThreadPoolExecutor(3) as pool:
        result = gridward.scopf("example", rules="go", method="surrogate", executor=pool)
        assert pool.submit(abs, -1).result() == 1
    assert result.objective == reference.objective
    assert {"slot 1", "slot 2", "slot 3"} <= set(result.table("timeline").worker)
    assert not serialized._stores


class Forgetful(Executor):
    """As if every task went to a process that is new."""

    def submit(self, function):
        serialized.forget()
        future = Future()
        future.set_result(function())
        return future


def test_a_worker_that_lacks_the_context_is_sent_it():
    with Scheduler.on(Forgetful(), workers=1) as scheduler:
        found = dict(scheduler.map(pow, range(3), Shared(sum, Shared.of([1, 2]))))
    assert (found, scheduler.failures) == ({0: 1, 1: 3, 2: 9}, [])


def test_workers_forget_a_context_that_was_dropped():
    with ThreadPoolExecutor(1) as pool, Scheduler.on(pool) as scheduler:
        kept = Shared.of(0)
        for k in range(5):
            assert dict(scheduler.map(max, [1], kept, Shared.of(k))) == {1: max(k, 1)}
        (store,) = serialized._stores.values()
        assert len(store._held) == 2


def test_what_cannot_be_pickled_is_refused_in_words():
    with Scheduler.on(Forgetful(), 1) as scheduler, pytest.raises(gridward.GridwardError) as error:
        list(scheduler.map(lambda k: k, [1], kind="scenario"))
    assert "a scenario task cannot be sent to another process" in str(error.value)


def test_a_time_budget_and_read_only_arrays_survive_the_journey():
    frozen = np.arange(3.0)
    frozen.flags.writeable = False
    sent = Run(4, budget=TimeBudget(1000), report=print)
    packed = dumps((sent, frozen))
    time.sleep(0.05)
    run, copy = serialized.unpack_reply(packed)
    assert (run.workers, copy.flags.writeable) == (1, False)
    assert 999.95 >= sent.budget.seconds_left >= run.budget.seconds_left > 900


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"executor": "dask"}, "must be threads or processes"),
        ({"executor": 3}, "must be threads or processes"),
        ({"executor": "processes", "mpi": True}, "one or the other"),
        ({"task_timeout": 0}, "task time-out must be a positive"),
        ({"resume": True}, "needs the output folder"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(gridward.InputError, match=message):
        gridward.scopf("example", **arguments)


@pytest.mark.slow
def test_a_local_dask_cluster(reference):
    distributed = pytest.importorskip("distributed")
    shape = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with (
        distributed.LocalCluster(host="127.0.0.1", **shape) as cluster,
        cluster.get_client() as client,
    ):
        result = gridward.scopf(
            "example", rules="go", method="surrogate", executor=client.get_executor()
        )
        outages = gridward.n1("example", executor=client.get_executor()).outages
        with Scheduler.on(client.get_executor()) as scheduler:
            pids = Counter(pid for _, pid in scheduler.map(max, [0] * 20, Shared(os.getpid)))
    assert (result.objective, result.warnings) == (reference.objective, ())
    assert outages.equals(gridward.n1("example").outages)
    assert scheduler.size == 2
    assert os.getpid() not in pids
