"""The extensive form, Benders and dual decomposition, in any order of completion."""

import math
import signal
from dataclasses import dataclass, replace

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy import sparse

from gridward.errors import InputError
from gridward.parallel.scheduler import Scheduler
from gridward.parallel.simulated import Simulated
from gridward.runtime.budget import TimeBudget
from gridward.twostage.dual import dual
from gridward.twostage.extensive import extensive
from gridward.twostage.feasibility_benders import benders
from gridward.twostage.mip_run import MipRun
from gridward.twostage.multipliers import initial_multipliers
from gridward.twostage.problem import MipAnswer, TwoStage
from gridward.twostage.program import LinearRows
from gridward.twostage.scaling import ProblemScaling
from gridward.twostage.subproblems import ScenarioSolvers, SolveLimits
from tests.twostage.instances import (
    Listed,
    assert_brackets,
    lagrangian_bound,
    lazily,
    optimum,
    program,
    random_problem,
    shuffled,
)

seeds, workers = st.integers(0, 10**6), st.integers(1, 8)
METHODS = [extensive, benders, dual]


def parity(weight=0.5):
    """One scenario pays for an even sum of x, the other for an odd one. Halves satisfy both."""
    first = program([0, 0], 1, True, [[1, 1]], 0, 2)
    seconds = [program([0, 1], 1, True, [[1, 1, -2, 1 - 2 * b]], -b, -b) for b in (0, 1)]
    return TwoStage(first, [Listed(str(b), weight, second) for b, second in enumerate(seconds)])


@settings(max_examples=20)
@given(seeds, st.integers(1, 4), st.integers(0, 2), workers, st.booleans())
def test_both_dual_methods_reach_the_lagrangian_bound(seed, costed, weightless, size, is_lazy):
    problem = random_problem(seed, costed, weightless)
    best, bound = optimum(problem), lagrangian_bound(problem)
    problem = lazily(problem) if is_lazy else problem
    for synchronous in (False, True):
        answer = dual(problem, shuffled(seed, size), synchronous=synchronous)
        assert_brackets(problem, answer, best)
        assert answer.bound == approx(bound, abs=1e-3)
        assert (answer.point is None) == (best == math.inf)


@settings(max_examples=10)
@given(seeds, st.integers(1, 3), st.integers(0, 1), workers, st.integers(1, 4))
def test_a_mixed_first_stage_is_bracketed(seed, costed, weightless, size, wait_for):
    problem = random_problem(seed, costed, weightless, binary=False)
    best, lazy = optimum(problem), lazily(problem)
    whole = extensive(lazy, MipRun(gap=0.0))
    assert_brackets(lazy, whole, best)
    assert (whole.objective, whole.bound) == approx((best, best), abs=1e-4)
    answer = dual(lazy, shuffled(seed, size, 1e-3), wait_for=wait_for, queue=1 + seed % 3)
    assert_brackets(lazy, answer, best)


@settings(max_examples=20)
@given(seeds, st.integers(0, 4), workers, st.sampled_from(["strong", "no-good"]), st.booleans())
@example(1, 3, 2, "strong", False)
def test_benders_reaches_the_optimum(seed, weightless, size, cuts, is_lazy):
    problem = random_problem(seed, 1, weightless)
    best = optimum(problem)
    answer = benders(lazily(problem) if is_lazy else problem, shuffled(seed, size), cuts=cuts)
    assert_brackets(problem, answer, best)
    assert (answer.objective, answer.bound) == approx((best, best), abs=1e-4)
    assert bool(answer.active) == any(answer.figures.values())


@pytest.mark.parametrize(("costed", "weightless", "binary"), [(1, 2, True), (2, 1, False)])
def test_most_random_problems_have_an_optimum_to_compare(costed, weightless, binary):
    optima = [optimum(random_problem(seed, costed, weightless, binary)) for seed in range(12)]
    assert np.isfinite(optima).mean() > 0.5


def test_a_duality_gap_stays_open():
    answer = dual(parity(), MipRun(gap=0.0))
    assert (answer.bound, answer.objective) == approx((0.0, 0.5), abs=1e-5)
    assert answer.figures["converged"] == 1


def test_a_ray_removes_at_once_what_no_good_cuts_remove_one_by_one():
    first = program([1, 2, 3, 4], 1, True, [np.ones(4)], 0, 4)
    needs_three = program([0], 0.5, False, [np.ones(5)], 3, np.inf)
    content = program([0], 1, False, [np.ones(5)], 0, np.inf)
    problem = TwoStage(first, [Listed("a", 0.0, content), Listed("b", 0.0, needs_three)])
    strong, weak = (benders(problem, MipRun(0.0), cuts=cuts) for cuts in ("strong", "no-good"))
    assert strong.objective == weak.objective == 6
    assert strong.active == weak.active == (1,)
    assert strong.figures == {"ray_cuts": 1, "absorbed_scenarios": 0, "no_good_cuts": 0}
    assert weak.figures["no_good_cuts"] >= 9  # the schedules that cost less than 6


def test_a_scenario_whose_lp_accepts_joins_the_master():
    first = program([1, 2], 1, True, [[1, 1]], 0, 2)
    odd = program([0], 1, True, [[1, 1, 2]], 1, 1)
    answer = benders(TwoStage(first, [Listed("odd", 0.0, odd)]), MipRun(0.0))
    assert (answer.objective, answer.figures["absorbed_scenarios"]) == (1, 1)


def test_a_shortcut_spares_the_model():
    @dataclass(frozen=True, eq=False)
    class Easy(Listed):
        def program(self):
            raise AssertionError("the shortcut was enough")

        def shortcut(self, x, costed):
            return costed[0]

    problem = random_problem(0, 1)
    both = replace(problem, scenarios=[*problem.scenarios, Easy("easy", 0.0, None)])
    for method in (benders, dual):
        answer = method(both, MipRun(1e-6))
        assert answer.objective == approx(optimum(problem))
        assert answer.point.y[1] == approx(answer.point.y[0])


def test_benders_says_where_it_does_not_apply():
    with pytest.raises(InputError, match="2 scenarios have a cost"):
        benders(random_problem(0, 2), MipRun())
    with pytest.raises(InputError, match="binary first stage, and 2 of"):
        benders(random_problem(0, 1, binary=False), MipRun())


@pytest.mark.parametrize("seed", range(3))
def test_the_first_multipliers_give_at_least_the_bound_of_the_lp(seed):
    problem = lazily(random_problem(seed, 4, binary=False))
    first = initial_multipliers(problem, range(4), TimeBudget())
    assert first.multipliers.sum(0) == approx(problem.first.cost)
    continuous = replace(
        problem,
        first=replace(problem.first, integer=np.zeros(4, bool)),
        scenarios=[
            replace(s, second=replace(s.second, integer=np.zeros(5, bool)))
            for s in problem.scenarios
        ],
    )
    solve_lagrangian = ScenarioSolvers(continuous).solve_lagrangian
    bound = sum(
        solve_lagrangian(s, first.multipliers[s], SolveLimits(TimeBudget())).bound for s in range(4)
    )
    assert bound + problem.first.offset == approx(first.relaxation.bound)


def test_multipliers_that_leave_a_subproblem_unbounded_are_cut_off():
    # Buy whole units at 1 now, or pay 3 for each started unit that is missing later.
    first = program([1], np.inf, False, [[1]], 0, np.inf)
    needs = [0.5, 2.5, 7.25]
    seconds = [program([3], np.inf, True, [[1, 1]], need, np.inf) for need in needs]
    problem = TwoStage(first, [Listed("", 1 / 3, second) for second in seconds])
    answer = dual(problem, MipRun(1e-6))
    assert (answer.bound, answer.objective) == approx((7.25, 7.25), abs=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_no_finite_optimum_is_reported(method):
    first = program([1], 1, True, [[1]], 0, 1)
    second = program([-1], np.inf, True, [[1, 1]], 0, np.inf)
    answer = method(TwoStage(first, [Listed("", 1.0, second)]), MipRun())
    assert (answer.unbounded, answer.bound) == (True, -math.inf)


@pytest.mark.parametrize("seed", range(6))
def test_the_search_that_tells_unbounded_from_infeasible_gives_no_bound(seed):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(1, 60, (2, 12))
    sides = sizes @ rng.integers(0, 2, 12)
    first = program([-1] * 12, 1, True, sizes, sides, sides)
    second = program([-1], np.inf, True, [[0] * 12 + [1]], 0, np.inf)
    answer = extensive(TwoStage(first, [Listed("", 1.0, second)]), MipRun())
    assert (answer.unbounded, answer.bound) == (True, -math.inf)


@pytest.mark.parametrize("method", METHODS)
def test_a_run_without_time_returns_what_it_started_from(method):
    problem = random_problem(0, 1, 1)
    start = MipAnswer(extensive(problem, MipRun()).point, bound=-7.0)
    answer = method(problem, MipRun(budget=TimeBudget(0.0)), start)
    assert (answer.point, answer.bound) == (start.point, -7.0)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("size", [1, 2])
def test_ctrl_c_leaves_a_valid_answer(method, size):
    problem, heard = random_problem(0, 1 if method is benders else 4, 1), []

    def press_once(answer):
        if answer.point is not None and not heard:
            heard.append(answer)
            signal.raise_signal(signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with Scheduler.on("threads", size) as scheduler:
            run = MipRun(0.0, scheduler=scheduler, report=press_once)
            answer = method(problem, run)
    finally:
        signal.signal(signal.SIGINT, before)
    assert run.budget.is_spent
    assert answer.objective <= heard[0].objective
    assert_brackets(problem, answer, optimum(problem))


def test_only_the_asynchronous_method_goes_on_beside_a_slow_subproblem():
    def masters_beside_subproblems(synchronous):
        scheduler = Scheduler(Simulated(4, lambda task: 9.0 if task.label == "s0" else 1.0))
        dual(random_problem(3, 4), MipRun(0.0, scheduler=scheduler), synchronous=synchronous)
        masters = [span.start for span in scheduler.spans if span.kind == "master"]
        solves = [span for span in scheduler.spans if span.kind == "subproblem"]
        return sum(any(span.start < at < span.end for span in solves) for at in masters)

    assert masters_beside_subproblems(True) == 0 < masters_beside_subproblems(False)


@settings(max_examples=10)
@given(seeds)
def test_the_units_of_rows_and_columns_do_not_change_the_optimum(seed):
    problem, rng = random_problem(seed, 3), np.random.default_rng(seed)
    unit = np.r_[np.ones(7), 10.0 ** -rng.integers(8, 14, 2)]  # of the two shortfalls

    def restated(second):
        rows, row_unit = second.rows, 10.0 ** -rng.choice([0, 10], 2)
        matrix = sparse.csr_array(row_unit[:, None] * rows.matrix.toarray() * unit)
        rows = LinearRows(matrix, row_unit * rows.lower, row_unit * rows.upper)
        return replace(
            second, cost=second.cost * unit[4:], upper=second.upper / unit[4:], rows=rows
        )

    stages = [replace(each, second=restated(each.second)) for each in problem.scenarios]
    scaling = ProblemScaling(replace(problem, scenarios=stages))
    answer = scaling.solve(extensive, MipRun(0.0), MipAnswer(), {})
    assert (answer.objective, scaling.lost_columns) == (approx(optimum(problem), abs=1e-4), [])
