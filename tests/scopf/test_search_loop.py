"""How the search ends, under both sets of rules: by itself, out of time, or by a failure."""

import itertools
import math

import numpy as np
import pytest
from pytest import approx

import gridward
from gridward import clock
from gridward.runtime.budget import TimeBudget
from gridward.runtime.run import Run
from gridward.studies.scopf.loop import RecourseModel
from gridward.studies.scopf.master import MasterProblem
from gridward.studies.scopf.schur.blocks import Blocks
from tests.opf.cases import line, two_buses, unit
from tests.scopf.problems import begun, problem_of, with_options

# With these, `auto` has only its cuts under the competition's rules too.
ONLY_CUTS = {"surrogate_size": 0, "block_work": 0, "first_block_work": 0}
# The example's local optima in $/h, recorded from this search: under each set of rules, the first
# is also what `--method schur` finds. A disturbed search must end at one of them.
LOCAL_OPTIMA = {"operator": [27_534.5], "go": [27_515.9, 28_092.0]}
# The cuts stop when they promise little more, which leaves up to 5e-4 of the objective.
NEAR = {"operator": 1e-3, "go": 3e-4}


@pytest.fixture(scope="module", params=["operator", "go"])
def rules(request):
    return request.param


@pytest.fixture(scope="module")
def optimum(rules):
    return gridward.scopf("example", rules=rules, workers=1)


def ending(result):
    """The status and the reason to stop, of a result that must verify however it ends."""
    assert gridward.verify("example", result).problems == ()
    return result.status, result.stop_reason


def assert_is_at_a_local_optimum(result):
    nearest = min(LOCAL_OPTIMA[result.rules], key=lambda each: abs(each - result.objective))
    assert result.objective == approx(nearest, rel=NEAR[result.rules])
    assert result.secure if result.rules == "operator" else result.penalty < 3e-3 * nearest


def test_a_search_that_converges_says_so_and_is_at_the_best_optimum(rules, optimum):
    assert ending(optimum) == ("solved", "converged")
    whole = gridward.scopf("example", rules=rules, method="schur", workers=1)
    assert whole.objective == approx(LOCAL_OPTIMA[rules][0], rel=1e-5)
    assert optimum.objective == approx(whole.objective, rel=2e-4)


def test_a_cap_on_rounds_is_not_solved(rules, monkeypatch):
    with_options(monkeypatch, most_rounds=2)
    result = gridward.scopf("example", rules=rules)
    assert ending(result) == ("feasible", "iteration_limit")
    assert "did not converge" in result.warnings[0]


@pytest.mark.parametrize("reports", [2, 6, 16])
def test_an_interrupt_returns_the_best_verified_point(rules, optimum, reports):
    count = itertools.count()

    def interrupt(_):
        if next(count) == reports:
            raise KeyboardInterrupt

    result = gridward.scopf("example", rules=rules, progress=interrupt, workers=2)
    assert ending(result) == ("feasible", "interrupted")
    assert result.opf_cost * (1 - 1e-6) <= result.objective < np.inf
    if result.secure or rules == "go":  # otherwise it may be cheaper, by breaking a limit
        assert result.objective > optimum.objective


def test_an_interrupt_before_any_dispatch_is_a_failure():
    def interrupt(_):
        raise KeyboardInterrupt

    result = gridward.scopf("example", progress=interrupt)
    assert result.status == "failed"
    assert np.isnan(result.objective)


def test_outages_that_there_was_no_time_for_are_not_called_secure():
    result = gridward.scopf("example", time_limit=1e-6)
    assert ending(result) == ("feasible", "time_limit")
    assert (result.secure, result.not_run) == (False, 47)
    assert result.cost == approx(result.opf_cost)


def test_no_round_begins_after_the_deadline(rules, monkeypatch):
    now, late = clock.without_compiling, []
    monkeypatch.setattr(clock, "without_compiling", lambda: now() + 1e4 * bool(late))

    def watch(progress):
        if progress.stage.startswith("round 3"):
            late.append(progress)

    result = gridward.scopf("example", rules=rules, time_limit=1000, progress=watch)
    assert (*ending(result), result.rounds) == ("feasible", "time_limit", 3)


def test_a_slow_base_case_leaves_time_to_screen_the_point_before_it(monkeypatch):
    run, budgets = Run(budget=TimeBudget(1000)), []
    search, _ = begun(problem_of(gridward.load("example"), run=run))
    search.pass_s = 100.0
    monkeypatch.setattr(search.master, "solve", lambda _, budget, __: budgets.append(budget))
    search.solve_master([], 0.0)
    assert [run.budget.seconds_left - x.seconds_left for x in budgets] == [approx(150, abs=1)]


@pytest.mark.parametrize("hard", [False, True])
def test_blocks_that_had_no_time_to_enter_solve_nothing(monkeypatch, rules, hard):
    now, enter, late = clock.without_compiling, Blocks.add_cold, []
    monkeypatch.setattr(clock, "without_compiling", lambda: now() + 1e4 * bool(late))
    monkeypatch.setattr(Blocks, "add_cold", lambda *arguments: late.append(1) or enter(*arguments))
    result = gridward.scopf(
        "example", rules=rules, method="schur", hard=hard, time_limit=1000, workers=1
    )
    assert result.status == ("failed" if hard else "feasible")


@pytest.mark.parametrize("hard", [False, True])
def test_a_cost_that_falls_without_end_is_not_solved(tmp_path, rules, hard):
    free = ("-Inf", "Inf")
    network = two_buses(tmp_path, gen=[unit(7, p=free)] * 2, branch=[line(7, 3)] * 2)
    result = gridward.scopf(network, outages=[1], rules=rules, hard=hard, workers=1)
    assert result.status == "feasible" and "falls without end" in result.warnings[-1]


def failing_after(monkeypatch, solves, failures):
    """The base case has no solution so many times, after so many solves."""
    solve, count = MasterProblem.solve, itertools.count()

    def unreliable(*arguments):
        return None if solves <= next(count) < solves + failures else solve(*arguments)

    monkeypatch.setattr(MasterProblem, "solve", unreliable)
    with_options(monkeypatch, **ONLY_CUTS)


@pytest.mark.parametrize("method", ["surrogate", "auto"])
def test_a_search_whose_base_case_keeps_failing_is_not_solved(monkeypatch, rules, method):
    failing_after(monkeypatch, 2, math.inf)
    result = gridward.scopf("example", rules=rules, method=method)
    assert ending(result) == ("feasible", "solver_failure")
    assert result.warnings[0] == "Stopped early: the base case could not be solved again."


def test_a_solve_that_fails_is_tried_again_nearer_the_centre(rules, monkeypatch):
    failing_after(monkeypatch, 1, 1)
    result = gridward.scopf("example", rules=rules)
    assert (result.status, result.warnings) == ("solved", ())
    assert_is_at_a_local_optimum(result)


@pytest.mark.parametrize(("intake", "work"), [(1, 0), (2, 0), (2, 6)])
def test_a_stall_on_a_small_working_set_does_not_end_the_search(rules, monkeypatch, intake, work):
    """As on a large grid, where most outages are not screened between passes."""
    with_options(monkeypatch, intake=intake, intake_share=0, **ONLY_CUTS)
    monkeypatch.setattr(RecourseModel, "is_pass_due", lambda _, rounds, __: work * rounds >= 47)
    result = gridward.scopf("example", rules=rules, workers=1)
    assert result.status == "solved"
    assert_is_at_a_local_optimum(result)


def test_a_first_working_set_that_is_a_sample_leads_to_an_optimum(rules, optimum, monkeypatch):
    with_options(monkeypatch, sample=4, surrogate_size=0)
    reports = []
    result = gridward.scopf("example", rules=rules, progress=reports.append)
    assert next(each.done for each in reports if "power flows" in each.stage) <= 4
    assert (*ending(result), result.insecure) == ("solved", "converged", optimum.insecure)
    assert_is_at_a_local_optimum(result)


def test_an_interrupt_before_the_first_pass_still_gives_a_verified_point(rules, monkeypatch):
    def interrupt(progress):
        if progress.stage == "round 1: base case":
            raise KeyboardInterrupt

    with_options(monkeypatch, sample=4, surrogate_size=0)
    result = gridward.scopf("example", rules=rules, progress=interrupt)
    assert (*ending(result), result.contingencies) == ("feasible", "interrupted", 47)
    assert not result.secure
