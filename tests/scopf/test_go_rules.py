"""`scopf` under the competition's rules, judged by `verify`, its judge and published objectives."""

import json
import runpy
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import gridward
from gridward.ac import flow
from gridward.ac.flow import FlowPattern, OutageSolver
from gridward.contingency import active_set
from gridward.grid.network_change import Contingency
from gridward.nlp.problem import SolverStatus
from gridward.runtime.budget import TimeBudget
from gridward.runtime.run import Run
from gridward.studies.scopf.loop import SearchLoop
from gridward.studies.scopf.models.go_cuts import GoCuts
from tests.opf.cases import bus, line, priced, unit, written
from tests.scopf.problems import begun, problem_of, with_ratings


@pytest.fixture(scope="module")
def example():
    return gridward.scopf("example", rules="go", workers=1)


def judged(shared, case, folder):
    command = [sys.executable, shared / "go1_score.py", case, folder]
    return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)


def test_auto_reaches_the_optimum_of_the_whole_problem(example):
    assert example.objective == approx(
        gridward.scopf("example", rules="go", method="schur").objective, rel=1e-4
    )


def test_auto_is_no_worse_than_the_surrogates_which_beat_a_plain_opf(example):
    surrogate = gridward.scopf("example", rules="go", method="surrogate", workers=1)
    objectives = [objective for _, objective in surrogate.history]
    assert objectives == sorted(objectives, reverse=True)
    assert surrogate.objective == approx(objectives[-1])
    # The plain OPF pays four times the optimum, and the surrogates end 3.1 % above it.
    assert objectives[0] > 4 * example.objective
    assert example.objective <= surrogate.objective < 1.035 * example.objective


def test_outages_that_cannot_be_secured_are_named_with_their_limit():
    network = with_ratings(gridward.load("example"), 0.55)
    result = gridward.scopf(network, rules="go")
    broken = result.outages[result.outages["outcome"] == "violated"]
    assert result.status == "solved"
    assert result.base_penalty < 1e-3
    assert 0 < result.insecure == len(broken) < result.contingencies / 2
    assert "over its rating" in broken["cause"].iloc[0]
    assert gridward.verify(network, result).verified


def test_a_base_case_that_breaks_a_limit_is_priced():
    network = with_ratings(gridward.load("example"), 0.2)
    assert gridward.opf(network).status == "infeasible"
    result = gridward.scopf(network, rules="go", outages=[1, 2], method="surrogate")
    assert result.base_penalty > 0
    assert "" in result.violations.index
    assert gridward.verify(network, result).verified


def test_a_failed_recourse_solve_keeps_the_power_flows_state_and_is_counted(monkeypatch):
    solve = active_set.solve

    def broken(*arguments):
        solution = solve(*arguments)
        return replace(
            solution, status=SolverStatus.NOT_FINITE, x=solution.x * np.nan, violation=np.nan
        )

    monkeypatch.setattr(active_set, "solve", broken)
    monkeypatch.setattr(OutageSolver, "solve_with_slacks", lambda *_: None)
    network = with_ratings(gridward.load("example"), 0.55)
    result = gridward.scopf(network, rules="go", method="surrogate")
    assert 0 < result.recourse_failures <= result.recourse_solves
    assert gridward.verify(network, result).verified


def test_a_deadline_that_has_passed_still_gives_a_verified_point(example):
    result = gridward.scopf("example", rules="go", time_limit=1e-6)
    assert (result.status, result.rounds, result.recourse_solves) == ("feasible", 1, 0)
    assert result.cost == approx(example.opf_cost)
    assert any("No power flow was reached or found for 47 outages" in w for w in result.warnings)
    assert set(result.outages["cause"]) == {""}
    assert gridward.verify("example", result).verified


@pytest.mark.slow
@pytest.mark.parametrize("method", ["surrogate", "auto"])
@pytest.mark.parametrize(
    ("name", "published"), [("02R-s1", 280_109.889), ("03R-s195", 201_790.246)]
)
def test_go_scenarios_beat_the_competitions_best(shared, tmp_path, name, published, method):
    case = shared / "data/go1" / name
    result = gridward.scopf(case, method=method, out=tmp_path, go_solution=True)
    verdict = judged(shared, case, tmp_path)
    assert verdict["feasible"]
    assert verdict["worst_hard_violation"] <= 1e-6
    assert verdict["objective"] == approx(result.objective, rel=1e-6)
    assert (1 - 5e-4) * published < result.objective < published


@pytest.mark.parametrize("method", ["surrogate", "auto", "schur"])
def test_the_tiny_go_scenario_reaches_its_optimum(shared, tmp_path, method):
    """No good objective is published. This is the judge's score of the best point known."""
    case = shared / "data/go1/tiny"
    result = gridward.scopf(case, method=method, out=tmp_path, go_solution=True)
    verdict = runpy.run_path(shared / "go1_score.py")["score"](case, tmp_path)
    assert verdict["feasible"]
    assert [verdict["objective"], result.objective] == approx([66_575.89] * 2, rel=1e-6)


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
    problem = problem_of(network, [Contingency((0,), (), label="feeder")])
    search, start = begun(problem)
    batch = OutageSolver(FlowPattern(network), start.base, problem.contingency_set).valid_states(
        [0]
    )
    assert (batch.status[0], batch.states.vm[0, 2]) == (flow.FlowStatus.REPAIRED, approx(1.03))

    search.complete(start)
    assert search.best.penalty[0] > 10
    assert SearchLoop(search, GoCuts(search), start).run().reason == "converged"
    assert search.best.penalty[0] < 1e-2
    secure = gridward.scopf(case, outages=[1])
    assert secure.secure and gridward.n1(case, from_=secure, outages=[1]).violated == 0


def test_the_time_kept_for_outages_not_reached_shrinks_with_their_number(monkeypatch):
    network, run = gridward.load("example"), Run(budget=TimeBudget(1000))
    outages, kept = [Contingency((e,), (), label=str(e)) for e in range(4)], []
    search, start = begun(problem_of(network, outages, run=run))
    screen = search.screen

    def one_at_a_time(candidate, order, budget):
        kept.append(run.budget.seconds_left - budget.seconds_left)
        screen(candidate, order[:1], budget)

    monkeypatch.setattr(search, "screen", one_at_a_time)
    assert search.complete(start)
    assert np.array(kept) / kept[-1] == approx([4, 3, 2, 1], rel=1e-3)
