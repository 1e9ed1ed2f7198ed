"""The public `minimize`, against published optima and Ipopt's multipliers."""

import copy
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest

from gridward import InputError
from gridward.nlp import minimize
from tests.nlp.nlp_problems import HOCK_SCHITTKOWSKI, Symbolic, ca, log

every_problem = pytest.mark.parametrize("number", HOCK_SCHITTKOWSKI)


def assert_optimum(result, optimum):
    assert result.status == "optimal"
    assert result.objective == pytest.approx(optimum, rel=1e-6, abs=1e-6)
    assert result.violation < 1e-6


@every_problem
@pytest.mark.parametrize(
    "options", [{}, {"barrier": "monotone"}, {"convexification": "curvature"}], ids=str
)
def test_published_optima(number, options):
    problem = HOCK_SCHITTKOWSKI[number]
    assert_optimum(problem.minimize(**options), problem.optimum)


@every_problem
def test_multipliers_are_ipopts(number):
    problem = HOCK_SCHITTKOWSKI[number]
    result = problem.minimize()
    peer = problem.ipopt(result.x)
    of_bounds = result.upper_multipliers - result.lower_multipliers
    np.testing.assert_allclose(result.multipliers, peer["lam_g"], rtol=1e-4, atol=1e-5)
    np.testing.assert_allclose(of_bounds, peer["lam_x"], rtol=1e-4, atol=1e-5)


@every_problem
@pytest.mark.parametrize("absent", [["hessian"], ["hessian", "hessianstructure"]], ids=str)
def test_a_missing_hessian_comes_from_differences(number, absent):
    problem = copy.copy(HOCK_SCHITTKOWSKI[number])
    for name in absent:
        delattr(problem, name)
    assert_optimum(problem.minimize(), problem.optimum)


def test_a_sparse_hessian_takes_few_differences():
    size, calls = 500, []

    def gradient(x):
        calls.append(x)
        return 4 * x**3 - 4 - 2 * np.diff(np.diff(x), prepend=0, append=0)

    i = np.arange(size)
    problem = SimpleNamespace(
        objective=lambda x: np.sum(x**4 - 4 * x) + np.sum(np.diff(x) ** 2),
        gradient=gradient,
        hessianstructure=lambda: (np.r_[i, i[1:]], np.r_[i, i[:-1]]),
    )
    assert_optimum(minimize(problem, np.linspace(2, 3, size)), -3 * size)
    assert len(calls) < 60


def nearest(**changes):
    """The point of x₀ + 2·x₁ ≥ 5 nearest the origin, (1, 2), with dense matrices."""
    methods = {
        "objective": lambda x: x @ x,
        "gradient": lambda x: 2 * x,
        "constraints": lambda x: [x[0] + 2 * x[1]],
        "jacobian": lambda x: [[1, 2]],
        "hessian": lambda x, lagrange, obj_factor: obj_factor * np.array([2, 0, 2]),
    }
    return SimpleNamespace(**methods | changes)


def test_dense_defaults_and_scalar_bounds():
    result = minimize(nearest(), [9, 9], lb=0, ub=2e19, cl=5)
    np.testing.assert_allclose([*result.x, *result.multipliers], [1, 2, -2], atol=1e-6)


def test_intermediate_sees_each_iteration_and_can_stop():
    seen = []

    def intermediate(mode, count, objective, primal, dual, mu, norm, shift, a_du, a_pr, trials):
        seen.append((count, objective))
        return None if count < 2 else False

    result = minimize(nearest(intermediate=intermediate), [9, 9], cl=[5])
    assert (result.status, result.iterations) == ("interrupted", 2)
    assert seen[0] == (0, 162) and seen[2:] == [(2, result.objective)]


def test_limits():
    assert HOCK_SCHITTKOWSKI[1].minimize(max_iterations=3).status == "iteration_limit"
    assert HOCK_SCHITTKOWSKI[1].minimize(time_limit=0).status == "time_limit"


def total(a, b):
    return a + b


def norm(a, b):
    return a * a + b * b


@pytest.mark.parametrize(
    ("status", "problem"),
    [
        ("infeasible", Symbolic(total, [1, 1], above=lambda a, b: [1 - norm(a, b), a + b - 3])),
        ("infeasible", Symbolic(total, [1, 1], lambda a, b: [norm(a, b) + 1])),
        ("infeasible", Symbolic(total, [1, 1], lambda a, b: [a + b - 1, a + b - 2])),
        ("infeasible", Symbolic(total, [1, 1], lambda a, b: [a + b - 3], lb=0, ub=1)),
        ("infeasible", Symbolic(total, [1, 1], lambda a, b: [a + b - 3], lb=1, ub=1)),
        ("unbounded", Symbolic(total, [-1, -1], lambda a, b: [a - b], ub=0)),
        ("unbounded", Symbolic(total, [1, 1])),
        ("unbounded", Symbolic(lambda a, b: b * b - a * a, [1, 1])),
        ("not_finite", Symbolic(lambda a: a - log(a), [-1])),
        ("not_finite", Symbolic(ca.sqrt, [0])),
    ],
)
def test_problems_without_an_answer(status, problem):
    assert problem.minimize().status == status


AWKWARD = {
    "dependent rows": (Symbolic(norm, [3, 1], lambda a, b: [a + b - 2, 2 * a + 2 * b - 4]), 2),
    "too many rows": (Symbolic(norm, [3, 1], lambda a, b: [a + b - 2, a - b, a * b - 1]), 2),
    "pinched by rows": (Symbolic(norm, [3, 1], above=lambda a, b: [a - 1, 1 - a]), 1),
    "pinched by bounds": (
        Symbolic(lambda a, b: norm(a - 2, b), [3, 1], lambda *x: [sum(x)], lb=0),
        4,
    ),
    "all fixed": (Symbolic(norm, [3, 1], lb=2, ub=2), 8),
    "no objective": (Symbolic(lambda a, b: 0, [3, 1], lambda a, b: [norm(a, b) - 1]), 0),
    "NaN objective": (Symbolic(lambda a: a - log(a), [10]), 1),
    "NaN row": (Symbolic(total, [50, 5], above=lambda a, b: [log(a) + log(b)]), 2),
    "far away": (Symbolic(total, [1, 1], above=lambda a, b: [a + 2 * b - 2e8], lb=0), 1e8),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_problems(name):
    problem, optimum = AWKWARD[name]
    assert_optimum(problem.minimize(), optimum)


@pytest.mark.parametrize(
    ("methods", "arguments", "message"),
    [
        ({}, {"x0": [1, np.nan]}, "x0 must hold"),
        ({}, {"x0": ["a", "b"]}, "x0 must be an array"),
        ({}, {"lb": [0]}, "lb has 1 values, but 2"),
        ({}, {"lb": [0, 3], "ub": 2}, r"lb\[1\] = 3.0 is above ub\[1\] = 2.0"),
        ({}, {"ub": [1, np.nan]}, r"ub\[1\] is nan"),
        ({}, {"cu": [4]}, r"cl\[0\] = 5.0 is above"),
        ({}, {"cl": None}, "neither cl nor cu"),
        ({}, {"cl": [5, 5]}, r"constraints\(\) has 1 values, but 2"),
        ({}, {"tol": 0}, "tol must be"),
        ({}, {"barrier": "fast"}, "barrier must be one of"),
        ({"jacobian": None}, {}, "no method jacobian"),
        ({"gradient": lambda x: None}, {}, r"gradient\(\) must be an array"),
        ({"hessian": lambda *_: np.eye(2)}, {}, r"hessian\(\) has 4 values, but 3"),
        ({"jacobianstructure": lambda: ([0, 0], [1, 2])}, {}, "names column 2"),
        ({"hessianstructure": lambda: ([0, 1], [1, 0])}, {}, "give one triangle"),
    ],
)
def test_bad_input(methods, arguments, message):
    with pytest.raises(InputError, match=message):
        minimize(nearest(**methods), **{"x0": [9, 9], "cl": [5]} | arguments)


def test_importing_the_package_loads_no_compiler():
    script = "import sys, gridward.nlp; sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
