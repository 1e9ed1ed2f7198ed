"""`gridward.twostage.pridec` and its helper, against Ipopt and exact optima."""

import math
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from benchmarks.pridec import exact_optimum, ipopt_optimum, isotonic, papers_centres
from examples import two_stage
from gridward import InputError
from gridward.parallel.scheduler import Scheduler
from gridward.parallel.simulated import Simulated
from gridward.runtime.budget import TimeBudget
from gridward.twostage import pridec, recourse_value
from gridward.twostage.expectation import Expectation

RULES = ["barzilai-borwein", "trust-region"]
BOWL = SimpleNamespace(objective=lambda x: np.sum((x - 1) ** 2) / 2, gradient=lambda x: x - 1)


def distance(x, centre):
    return np.sum((x - centre) ** 2) / 2, x - centre


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize(("test", "tol"), [("gradient", 1e-5), ("value", 1e-8)])
def test_the_papers_problem_reaches_its_exact_optimum(rule, test, tol):
    result = two_stage.solve(papers_centres(1000, 3), isotonic, rule=rule, test=test, tol=tol)
    assert (result.status, result.objective) == ("optimal", approx(0.5026368261, abs=1e-6))
    assert result.iterations <= 120 and result.history[-1].error <= tol
    assert exact_optimum(1000) == approx(0.5026368261, abs=1e-10)


def test_the_same_with_recourse_problems_solved_as_nlps():
    result = two_stage.solve(papers_centres(20, 1))
    assert result.objective == approx(0.2633377673, abs=2e-8)
    assert result.x == approx([1.75, 1.5, 1.5, *[1.334289] * 17], abs=1e-4)


# The balls make it non-convex, so on some draws two solvers may find different local optima.
@pytest.mark.parametrize(("seed", "rule"), list(enumerate(RULES * 2)))
def test_random_samples_and_weights_give_ipopts_optimum(seed, rule):
    pytest.importorskip("casadi")
    rng = np.random.default_rng(seed)
    centres, weights = rng.uniform(1.0, 1.5, (4, 6)), rng.dirichlet(np.ones(4))
    result = two_stage.solve(centres, weights=weights, rule=rule, workers=2)
    assert result.status == "optimal"
    assert result.objective == approx(ipopt_optimum(centres, weights), abs=1e-6)
    assert result.objective > exact_optimum(6) + 0.01  # the balls are in the way


def test_the_helpers_gradient_is_the_derivative_of_its_value():
    # min y² + x₁·y over y ≥ x₀², so the row binds and both objective and row depend on x.
    problem = SimpleNamespace(
        objective=lambda z: z[2] ** 2 + z[1] * z[2],
        gradient=lambda z: [0, z[2], 2 * z[2] + z[1]],
        constraints=lambda z: [z[2] - z[0] ** 2],
        jacobian=lambda z: [-2 * z[0], 0, 1],
    )
    value, gradient = recourse_value(problem, [2.0, 3.0], [0.0], cl=0)
    assert (value, *gradient) == approx((16 + 12, 4 * 8 + 2 * 2 * 3, 4), abs=1e-5)
    assert recourse_value(problem, [2.0, 3.0], [0.0], ub=1, cl=0)[0] == math.inf


@pytest.mark.parametrize("rule", RULES)
def test_hiops_first_example(rule):
    centres = [-100 * np.eye(20)[i] if i < 20 else np.zeros(20) for i in range(100)]
    result = pridec(BOWL, distance, centres, np.zeros(20), lb=0, rule=rule)
    assert result.objective == approx(1010, abs=1e-5)


@pytest.mark.parametrize("rule", RULES)
def test_a_step_to_where_a_scenario_has_no_solution_is_rejected(rule):
    def barrier(x, _):
        return (
            (-40 * x[0] - np.log(1.5 - x[0]), [1 / (1.5 - x[0]) - 40])
            if x[0] < 1.5
            else (np.inf, None)
        )

    result = pridec(BOWL, barrier, [0], [0.0], rule=rule)
    assert (result.status, result.x[0]) == ("optimal", approx((42.5 - np.sqrt(42.5**2 - 242)) / 2))
    assert any(step.objective == math.inf for step in result.history)
    assert not any(step.is_accepted and step.objective == math.inf for step in result.history)


def test_barzilai_and_borweins_alpha_is_the_curvature_within_its_range():
    def steep(x, centre):
        return 7 * distance(x, centre)[0] + 3, 7 * (x - centre)

    result = pridec(BOWL, steep, [-1.0], np.zeros(3))
    assert result.history[-1].alpha == approx(7) and result.x == approx(-6 / 8)
    held = pridec(BOWL, steep, [-1.0], np.zeros(3), alpha=(20, 30))
    assert {step.alpha for step in held.history} == {20} and held.x == approx(-6 / 8, abs=1e-5)


def test_the_recourse_may_see_a_part_of_x_and_be_all_that_bounds_it():
    slope = SimpleNamespace(
        objective=lambda x: x[0] ** 2 - x[1],
        gradient=lambda x: [2 * x[0], -1],
        hessian=lambda x, _, factor: [2 * factor, 0, 0],
    )
    result = pridec(slope, distance, [2.0, 4.0], [5.0, 5.0], coupled=[1], weights=[1, 3])
    assert (result.status, *result.x) == ("optimal", approx(0, abs=1e-6), approx(3.75))
    assert result.first_stage == approx(-3.75)


@settings(max_examples=5)
@given(st.integers(0, 10**6))
def test_the_order_of_completion_changes_no_digit(seed):
    rng = np.random.default_rng(seed)
    centres, weights = rng.normal(size=(150, 3)), rng.random(150)
    found = []
    for _ in range(2):
        scheduler = Scheduler(Simulated(2, lambda _: rng.random()))
        value, gradient = Expectation(distance, centres, weights, scheduler).at(
            np.zeros(3), TimeBudget()
        )
        found.append((value, *gradient))
    assert found[0] == found[1]
    assert found[0][1:] == approx(-weights @ centres)


def test_it_stops_when_it_is_told_to_and_keeps_its_best_point():
    def solve(recourse=isotonic, **options):
        return two_stage.solve(
            papers_centres(20, 1), recourse, rule="trust-region", workers=1, **options
        )

    def interrupted(x, sample):
        calls.append(x)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return isotonic(x, sample)

    calls, two = [], solve(max_iterations=2)
    assert (two.status, two.iterations) == ("iteration_limit", 2)
    by_key = solve(interrupted)
    assert (by_key.status, by_key.objective) == ("interrupted", two.objective)
    assert solve(callback=lambda step: False).iterations == 1
    assert solve(time_limit=1e-9).status == "time_limit"
    assert solve(lambda x, _: (np.nan, x)).status == "not_finite"


def test_any_executor_serves():
    with ThreadPoolExecutor(3) as pool:
        result = pridec(BOWL, distance, [0.0, 1.0, 8.0], [0.0], executor=pool)
    assert result.x == approx(2)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"scenarios": []}, "at least one scenario"),
        ({"weights": [1, 2]}, "weights has 2 values"),
        ({"weights": [-1]}, "not negative"),
        ({"rule": "newton"}, "rule must be"),
        ({"alpha": (2, 1)}, "alpha must be"),
        ({"coupled": [0, 0]}, "different positions"),
        ({"workers": 0}, "workers must be"),
        ({"recourse": lambda x, _: 1.0}, "a value and a gradient"),
        ({"recourse": lambda x, _: (1.0, [1.0])}, "gradient of scenario 0 has 1 values"),
    ],
)
def test_bad_arguments_are_named(change, cause):
    given = {"recourse": distance, "scenarios": [0.0], "x0": np.zeros(2), **change}
    with pytest.raises(InputError, match=cause):
        pridec(BOWL, **given)


@pytest.mark.slow
def test_the_example_gives_the_same_under_mpi(mpiexec):
    command = [mpiexec, "-n", "3", sys.executable, Path(two_stage.__file__), "--mpi"]
    printed = subprocess.run(
        command, check=True, timeout=900, capture_output=True, text=True
    ).stdout
    assert printed.count("optimal after") == 1
    centres = np.random.default_rng(0).uniform(1.0, 1.5, (8, 10))
    assert f": {two_stage.solve(centres, workers=1).objective:.7f}\n" in printed
