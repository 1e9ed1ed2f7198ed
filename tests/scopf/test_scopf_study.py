"""`scopf` from end to end, judged by `n1`, `verify`, the GO judge and published objectives."""

import itertools
import json
import math
import subprocess
import sys
import time
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import gridward
from gridward.ac import flow
from gridward.ac.flow import FlowPattern, OutageSolver
from gridward.contingency.problem import ScopfProblem
from gridward.grid.network import Contingency
from gridward.nlp.problem import Status
from gridward.runtime.run import Run
from gridward.studies.scopf import bundle, linearised, recourse, rehearsal, search, study
from gridward.studies.scopf.loop import Linearised
from gridward.studies.scopf.master import Master
from gridward.studies.scopf.schur.blocks import Blocks
from gridward.studies.scopf.search import Search
from tests.opf.cases import bus, line, priced, two_buses, unit, written


@pytest.fixture(scope="module")
def example():
    return gridward.scopf("example", workers=1)


def with_ratings(network, factor):
    branches = network.branches
    ratings = {name: factor * getattr(branches, name) for name in ("rating", "emergency_rating")}
    return replace(network, branches=replace(branches, **ratings))


def judged(shared, case, folder):
    command = [sys.executable, shared / "go1_score.py", case, folder]
    return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)


def test_security_changes_the_example_and_then_no_outage_breaks_a_limit(example):
    plain = gridward.opf("example")
    assert gridward.n1("example", from_=plain).violated > 0
    assert (example.status, example.insecure, example.penalty) == ("solved", 0, 0)
    assert example.opf_cost == approx(plain.objective)
    assert example.cost > 1.02 * plain.objective
    assert gridward.n1("example", from_=example).violated == 0
    assert gridward.verify("example", example).verified


def test_auto_reaches_the_optimum_of_the_whole_problem(example):
    assert example.objective == approx(
        gridward.scopf("example", method="schur").objective, rel=1e-4
    )


def test_auto_is_no_worse_than_the_surrogates_which_beat_a_plain_opf(example):
    surrogate = gridward.scopf("example", method="surrogate", workers=1)
    objectives = [objective for _, objective in surrogate.history]
    assert objectives == sorted(objectives, reverse=True)
    assert example.objective <= surrogate.objective == approx(objectives[-1])
    assert surrogate.objective < 0.1 * objectives[0]


@pytest.mark.slow
def test_prices_include_the_cost_of_security(example):
    network, step = gridward.load("example"), 0.05
    plain = gridward.opf(network).buses["price"].to_numpy()
    secure = example.buses["price"].to_numpy()
    bus = np.abs(secure - plain).argmax()
    costs = []
    for change in (-step, step):
        load = network.buses.load_p + change * (np.arange(len(secure)) == bus)
        costs.append(
            gridward.scopf(replace(network, buses=replace(network.buses, load_p=load))).cost
        )
    slope = (costs[1] - costs[0]) / (2 * step * network.base_mva)
    assert abs(secure[bus] - slope) < 0.2 * abs(plain[bus] - slope)


def test_the_slack_response_is_secured_too():
    result = gridward.scopf("example", response="slack", contingencies="branches")
    assert (result.status, result.insecure) == ("solved", 0)
    assert (
        gridward.n1("example", from_=result, response="slack", contingencies="branches").violated
        == 0
    )


def test_outages_that_cannot_be_secured_are_named_with_their_limit():
    network = with_ratings(gridward.load("example"), 0.55)
    result = gridward.scopf(network)
    broken = result.outages[result.outages["outcome"] == "violated"]
    assert result.status == "solved"
    assert result.base_penalty == 0
    assert 0 < result.insecure == len(broken) < result.contingencies
    assert "over its rating" in broken["cause"].iloc[0]
    assert gridward.verify(network, result).verified


def test_a_base_case_that_breaks_a_limit_is_priced():
    network = with_ratings(gridward.load("example"), 0.2)
    assert gridward.opf(network).status == "infeasible"
    result = gridward.scopf(network, outages=[1, 2], method="surrogate")
    assert result.base_penalty > 0
    assert any("base case" in warning for warning in result.warnings)
    assert gridward.verify(network, result).verified


def test_a_failed_recourse_solve_keeps_the_power_flows_state_and_is_counted(monkeypatch):
    solve = recourse.solve

    def broken(*arguments):
        solution = solve(*arguments)
        return replace(solution, status=Status.NOT_FINITE, x=solution.x * np.nan, violation=np.nan)

    monkeypatch.setattr(recourse, "solve", broken)
    monkeypatch.setattr(OutageSolver, "rebook", lambda *_: None)
    network = with_ratings(gridward.load("example"), 0.55)
    result = gridward.scopf(network, method="surrogate")
    assert 0 < result.recourse_failures <= result.recourse_solves
    assert gridward.verify(network, result).verified


@pytest.mark.parametrize("reports", [2, 6, 40])
def test_an_interrupt_returns_the_best_verified_point(example, reports):
    count = iter(range(10**6))

    def interrupt(_):
        if next(count) == reports:
            raise KeyboardInterrupt

    result = gridward.scopf("example", progress=interrupt, workers=2)
    assert result.status == "feasible"
    assert example.objective < result.objective < np.inf
    assert gridward.verify("example", result).verified


def test_an_interrupt_before_any_dispatch_is_a_failure():
    def interrupt(_):
        raise KeyboardInterrupt

    result = gridward.scopf("example", progress=interrupt)
    assert result.status == "failed"
    assert np.isnan(result.objective)


def test_a_deadline_that_has_passed_still_gives_a_verified_point(example):
    result = gridward.scopf("example", time_limit=1e-6)
    assert (result.status, result.rounds, result.recourse_solves) == ("feasible", 1, 0)
    assert result.cost == approx(example.opf_cost)
    assert any("No power flow was reached or found for 47 outages" in w for w in result.warnings)
    assert set(result.outages["cause"]) == {""}
    assert gridward.verify("example", result).verified


def test_no_round_begins_after_the_deadline(example, monkeypatch):
    monotonic, late = time.monotonic, []
    monkeypatch.setattr(time, "monotonic", lambda: monotonic() + 1e4 * bool(late))

    def watch(progress):
        if progress.stage.startswith("round 3"):
            late.append(progress)

    result = gridward.scopf("example", time_limit=1000, progress=watch)
    assert (result.status, result.rounds) == ("feasible", 3)
    assert gridward.verify("example", result).verified


def test_outages_that_split_the_grid_are_reported(shared):
    case = shared / "data/formats/matpower/case9mod.m"
    result = gridward.scopf(case, contingencies="branches")
    split = result.outages[result.outages["islanding"]]
    assert sorted(label.split("_")[-1] for label in split.index) == ["1-4", "2-7", "3-9"]
    assert (split["lost_generation_mw"] > 0).all()
    assert result.status == "solved"
    assert gridward.verify(case, result).verified


@pytest.mark.parametrize(
    "name", ["case6.m", "case5_dc.m", "case5_pwlc.m", "case7_tplgy.m", "case3.m"]
)
def test_islands_dc_lines_and_curves_are_ordinary(shared, name):
    case = shared / "data/formats/matpower" / name
    result = gridward.scopf(case)
    assert result.opf_cost == approx(gridward.opf(case).objective, rel=1e-6)
    assert result.objective <= result.history[0][1]
    assert gridward.verify(case, result).verified


@pytest.mark.slow
@pytest.mark.parametrize("method", ["surrogate", "auto"])
@pytest.mark.parametrize(
    ("name", "published"),
    [("tiny", 87_932_692.7), ("02R-s1", 280_109.889), ("03R-s195", 201_790.246)],
)
def test_go_scenarios_beat_the_published_objective(shared, tmp_path, name, published, method):
    case = shared / "data/go1" / name
    result = gridward.scopf(case, method=method, out=tmp_path, go_solution=True)
    verdict = judged(shared, case, tmp_path)
    assert verdict["feasible"]
    assert verdict["worst_hard_violation"] <= 1e-6
    assert verdict["objective"] == approx(result.objective, rel=1e-6)
    assert result.objective < published


@pytest.mark.parametrize("hard", [False, True])
def test_blocks_that_had_no_time_to_enter_solve_nothing(monkeypatch, hard):
    monotonic, enter, late = time.monotonic, Blocks.enter_afar, []
    monkeypatch.setattr(time, "monotonic", lambda: monotonic() + 1e4 * bool(late))
    monkeypatch.setattr(Blocks, "enter_afar", lambda *given: late.append(1) or enter(*given))
    result = gridward.scopf("example", method="schur", hard=hard, time_limit=1000, workers=1)
    assert result.status == ("failed" if hard else "feasible")


@pytest.mark.parametrize("hard", [False, True])
def test_a_cost_that_falls_without_end_is_not_solved(tmp_path, hard):
    free = ("-Inf", "Inf")
    network = two_buses(tmp_path, gen=[unit(7, p=free)] * 2, branch=[line(7, 3)] * 2)
    result = gridward.scopf(network, outages=[1], hard=hard, workers=1)
    assert result.status == "feasible" and "falls without end" in result.warnings[-1]


def failing_after(monkeypatch, solves, failures):
    """The base case has no solution so many times, after so many solves."""
    solve, count = Master.solve, itertools.count()

    def unreliable(*given):
        return None if solves <= next(count) < solves + failures else solve(*given)

    monkeypatch.setattr(Master, "solve", unreliable)
    monkeypatch.setattr(study, "_BLOCK_WORK", 0)


@pytest.mark.parametrize("method", ["surrogate", "auto"])
def test_a_search_whose_base_case_keeps_failing_is_not_solved(monkeypatch, method):
    failing_after(monkeypatch, 2, math.inf)
    result = gridward.scopf("example", method=method)
    assert result.status == "feasible"
    assert result.warnings == ("Stopped early: the base case could not be solved again.",)
    assert gridward.verify("example", result).verified


def test_a_solve_with_cuts_that_fails_is_tried_again_nearer_the_centre(example, monkeypatch):
    failing_after(monkeypatch, 1, 2)  # the first with surrogates, and the first with cuts
    result = gridward.scopf("example")
    assert (result.status, result.warnings) == ("solved", ())
    assert result.objective == approx(example.objective, rel=1e-2)


@pytest.mark.parametrize(("suspects", "work"), [(1, 0), (2, 0), (2, 6)])
def test_a_stall_on_a_few_suspects_does_not_end_the_search(example, monkeypatch, suspects, work):
    """As on a large grid, where most outages are not screened between whole assessments."""
    monkeypatch.setattr(bundle, "_NEW_EVENTS", suspects)
    monkeypatch.setattr(search, "_TROUBLES", 0)
    monkeypatch.setattr(linearised, "_EVENTS_PER_SUSPECT", 0)
    monkeypatch.setattr(linearised, "_EVENTS_PER_ROUND", work)
    for name in ("_SURROGATE_SHARE", "_BLOCK_WORK"):
        monkeypatch.setattr(study, name, 0)
    result = gridward.scopf("example", workers=1, time_limit=1000)
    assert (result.status, result.insecure) == ("solved", 0)
    assert result.objective == approx(example.objective, rel=1e-2)


@pytest.fixture
def rehearsing(monkeypatch):
    monkeypatch.setattr(rehearsal, "_WORTHWHILE", 0)
    monkeypatch.setattr(rehearsal, "_SAMPLE", 4)


def test_a_rehearsal_on_a_sample_leads_to_the_same_optimum(example, rehearsing):
    reports = []
    result = gridward.scopf("example", progress=reports.append)
    rehearsed = [each for each in reports if each.stage.startswith("rehearsal")]
    assert rehearsed
    assert all(each.objective is None for each in rehearsed)
    assert (result.status, result.insecure, result.contingencies) == ("solved", 0, 47)
    assert result.objective == approx(example.objective, rel=1e-4)
    assert gridward.verify("example", result).verified


def test_an_interrupt_in_the_rehearsal_still_gives_a_verified_point(rehearsing):
    def interrupt(progress):
        if progress.stage.startswith("rehearsal"):
            raise KeyboardInterrupt

    result = gridward.scopf("example", progress=interrupt)
    assert (result.status, result.contingencies) == ("feasible", 47)
    assert gridward.verify("example", result).verified


def test_a_star_point_whose_voltage_falls_with_more_reactive_power_is_kept_in_bounds(tmp_path):
    buses = [bus(1, 3), bus(2, 1, 80, 40), bus(3), bus(4, 2)]
    buses[0][-2], buses[2][-2] = 1.0, 1.03
    feeder = line(1, 2, r=0.05, x=0.2)
    case = written(
        tmp_path,
        bus=buses,
        gen=[unit(1), unit(4)],
        branch=[feeder, feeder, line(2, 3, r=0.01, x=0.3), line(3, 4, x=-0.1)],
        gencost=priced(10, 30),
    )
    plain = gridward.opf(case)
    assert plain.buses.vm_pu[3] == approx(1.03)
    assert gridward.n1(case, from_=plain, outages=[1]).violated == 1

    network = gridward.load(case)
    problem = ScopfProblem.of(network, [Contingency("feeder", (0,), ())], "droop", Run(), 1e-6)
    base = Master(problem).solve_plain(np.inf).state
    batch = OutageSolver(FlowPattern(network), base, problem.events).valid_states([0])
    assert (batch.status[0], batch.states.vm[0, 2]) == (flow.Status.REPAIRED, approx(1.03))

    search = Search(problem)
    search.complete(search.begin(search.master.solve_plain(np.inf)), np.zeros(1))
    assert search.best.penalty[0] > 100
    assert Linearised(search).run()
    assert search.best.penalty[0] == 0


def test_a_slow_base_case_leaves_time_to_assess_the_point_before_it(monkeypatch):
    network, run = gridward.load("example"), Run(deadline=time.monotonic() + 1000)
    outages = [Contingency(str(e), (e,), ()) for e in range(len(network.branches))]
    search = Search(ScopfProblem.of(network, outages, "droop", run, 1e-6))
    search.complete(search.begin(search.master.solve_plain(np.inf)), np.zeros(len(outages)))
    search._pass_s, deadlines = 100.0, []
    monkeypatch.setattr(search.master, "solve", lambda _, deadline, __: deadlines.append(deadline))
    Linearised(search).run()
    assert deadlines[0] == approx(run.deadline - 150)


def test_the_time_kept_for_outages_not_reached_shrinks_with_their_number(monkeypatch):
    network, run = gridward.load("example"), Run(deadline=time.monotonic() + 1000)
    outages = [Contingency(str(e), (e,), ()) for e in range(4)]
    search, kept = Search(ScopfProblem.of(network, outages, "droop", run, 1e-6)), []
    screen = search._screen

    def one_at_a_time(candidate, order, deadline):
        kept.append(run.deadline - deadline)
        screen(candidate, order[:1], deadline)

    monkeypatch.setattr(search, "_screen", one_at_a_time)
    assert search.complete(search.begin(search.master.solve_plain(np.inf)), np.zeros(4))
    assert np.array(kept) / kept[-1] == approx([4, 3, 2, 1], rel=1e-3)
