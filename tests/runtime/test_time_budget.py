import math
import pickle
import signal
import time

import pytest

from gridward import clock, jit
from gridward.errors import WorkersLost
from gridward.runtime.budget import TimeBudget
from gridward.runtime.run import Run


def test_a_part_never_outlasts_the_whole():
    whole = TimeBudget(1000)
    assert whole.within(5000).seconds_left <= 1000
    assert whole.within(100).seconds_left == pytest.approx(100, abs=5)
    assert whole.share(0.25).seconds_left == pytest.approx(250, abs=5)
    assert whole.reserving(300).seconds_left == pytest.approx(700, abs=5)
    assert whole.reserving(2000).seconds_left == 0
    assert TimeBudget().share(0).seconds_left == math.inf
    assert TimeBudget().reserving(math.inf).seconds_left == math.inf


def test_cancelling_reaches_the_parts_but_not_the_whole():
    whole = TimeBudget()
    part = whole.within()
    inner = part.within(1000)
    part.cancel()
    assert (whole.is_spent, part.is_spent, inner.is_spent) == (False, True, True)
    assert not inner.was_interrupted


@pytest.mark.parametrize(
    ("error", "reason", "warnings"),
    [
        (KeyboardInterrupt(), "interrupted", []),
        (WorkersLost("nobody answers"), "solver_failure", ["stopped early: nobody answers"]),
    ],
)
def test_an_interruption_in_a_part_ends_the_whole_run(error, reason, warnings):
    whole = TimeBudget()
    sibling = whole.within(1000)
    with whole.within().catch_interrupts():
        raise error
    assert sibling.is_spent
    assert (whole.stop_reason(False), whole.warnings) == (reason, warnings)
    assert whole.was_interrupted == (reason == "interrupted")
    assert whole.stop_reason(True) == "converged"
    assert not TimeBudget().is_spent
    TimeBudget(0).raise_if_stopped()
    with pytest.raises(type(error)):
        sibling.raise_if_stopped()


def test_the_reason_for_a_stop_that_nobody_asked_for():
    assert TimeBudget(0).stop_reason(False, hit_iteration_limit=True) == "time_limit"
    assert TimeBudget().stop_reason(False, hit_iteration_limit=True) == "iteration_limit"
    assert TimeBudget().stop_reason(False) == "solver_failure"


def test_a_deferred_signal_spends_the_budget_and_lets_the_block_finish():
    budget, seen = TimeBudget(), []
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with budget.defer_interrupts():
            signal.raise_signal(signal.SIGINT)
            seen.append(budget.is_spent)
    finally:
        signal.signal(signal.SIGINT, before)
    assert seen == [True]
    assert budget.stop_reason(False) == "interrupted"


def test_time_spent_in_transit_counts_against_a_copy():
    late = pickle.dumps(TimeBudget(0.02))
    time.sleep(0.05)
    assert pickle.loads(late).is_spent
    copy = pickle.loads(pickle.dumps(Run(workers=4, budget=TimeBudget(1000))))
    assert (copy.workers, copy.budget.seconds_left) == (1, pytest.approx(1000, abs=5))
    assert pickle.loads(pickle.dumps(TimeBudget())).seconds_left == math.inf


def test_compiling_a_kernel_takes_nothing_from_a_budget():
    def double(x):
        return 2 * x

    budget = TimeBudget(1000)
    left = []
    with clock.on_compile(lambda: (left.append(budget.seconds_left), time.sleep(0.3))):
        jit.linked_part(double).compile("int64(int64)")
    assert budget.seconds_left == pytest.approx(left[0], abs=0.2)
