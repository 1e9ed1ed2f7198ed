"""Each part of the interior-point method, on a problem that needs it."""

from dataclasses import replace

import numpy as np
import pytest

from gridward.nlp import barrier, newton
from gridward.nlp.general_kkt import GeneralKkt
from gridward.nlp.iterate import PrimalPoint
from gridward.nlp.kkt import BlockKkt
from gridward.nlp.method import solve
from gridward.nlp.model import Model, Stage
from gridward.nlp.pattern import Inertia
from gridward.nlp.polynomial import Polynomial
from gridward.nlp.problem import InitialIterate, SolverStatus
from gridward.nlp.settings import SolverSettings
from tests.nlp.nlp_problems import HOCK_SCHITTKOWSKI, Symbolic, exp, inf

OPTIMAL = SolverStatus.OPTIMAL
TRAP = Symbolic(
    lambda a, b, c: a, [-3, 1, 1], lambda a, b, c: [a * a - b + 1, a - c - 1], lb=[-inf, 0, 0]
)


@pytest.mark.parametrize("rule", ["monotone", "mehrotra", "quality"])
def test_restoration_escapes_the_trap_of_waechter_and_biegler(rule):
    assert TRAP.solve(barrier=rule, restoration=False).status is not OPTIMAL
    found = TRAP.solve(barrier=rule)
    assert found.status is OPTIMAL and found.effort.restorations
    np.testing.assert_allclose(found.x, [1, 2, 0], atol=1e-5)


def test_one_refusal_ends_the_solve_at_any_iterate_of_restoration():
    def solve(refused):
        seen = []
        found = TRAP.solve(may_continue=lambda report: seen.append(report) or len(seen) != refused)
        return found.status, seen

    restoring = [count for count, report in enumerate(solve(None)[1], 1) if report.phase]
    assert restoring
    for count in restoring:
        status, seen = solve(count)
        assert (status, len(seen)) == (SolverStatus.INTERRUPTED, count)


def test_a_step_that_overflows_ends_the_line_search(monkeypatch):
    direction, move, trials = newton.NewtonSystem.direction, PrimalPoint.move, iter(range(1000))

    def overflowing(self, step, *given):
        direction(self, step, *given)
        step.dw[0] = step.primal_use = inf

    def counted(*given):
        assert next(trials, None) is not None, "it never ends"
        move(*given)

    monkeypatch.setattr(newton.NewtonSystem, "direction", overflowing)
    monkeypatch.setattr(PrimalPoint, "move", counted)
    assert HOCK_SCHITTKOWSKI[1].solve().status is SolverStatus.STALLED


def test_second_order_correction_cures_the_maratos_effect():
    problem = Symbolic(
        lambda a, b: 2 * (a * a + b * b - 1) - a,
        [np.cos(0.1), np.sin(0.1)],
        lambda a, b: [a * a + b * b - 1],
    )
    start = InitialIterate(problem.x0, np.array([-1.5]), mu=0.1)

    def lengths(**settings):
        seen = []
        found = problem.solve(start=start, may_continue=lambda r: not seen.append(r), **settings)
        assert found.status is OPTIMAL
        return [report.primal_length for report in seen[1:]]

    assert min(lengths()) == 1
    assert min(lengths(second_order_correction=False)) < 1


class Unconcerned(GeneralKkt):
    """Cannot count inertia."""

    def factor(self, entries, diagonal):
        found = super().factor(entries, diagonal)
        return Inertia.CORRECT if found is Inertia.NONCONVEX else found


def test_either_convexification_leaves_a_maximum():
    problem = Symbolic(lambda a, b: (a * a - 1) ** 2, [0.1, 0.1], lambda a, b: [a - b])
    assert problem.solve(Unconcerned).objective > 0.9
    for found in problem.solve(), problem.solve(Unconcerned, convexification="curvature"):
        assert found.status is OPTIMAL and found.effort.regularised_steps
        assert found.objective < 1e-10


def test_the_curvature_test_ends_a_crawl_beside_a_saddle():
    """Symmetry keeps a on its ridge, and the shift that this asks for holds b back."""
    problem = Symbolic(lambda a, b: (a * a - 1) ** 2 + 1e-3 * b * b, [0, 1])
    assert problem.solve(max_iterations=100).status is OPTIMAL
    only_inertia = problem.solve(max_iterations=100, most_shifted_steps=1000)
    assert only_inertia.status is SolverStatus.ITERATION_LIMIT


@pytest.mark.parametrize("rule", ["mehrotra", "quality"])
def test_adaptive_rules_need_fewer_iterations_than_the_monotone(rule):
    problem = HOCK_SCHITTKOWSKI[18]
    adaptive, monotone = (problem.solve(barrier=name, mu=0.1) for name in (rule, "monotone"))
    assert adaptive.status is monotone.status is OPTIMAL
    assert adaptive.effort.iterations < monotone.effort.iterations


def test_the_safeguard_relieves_a_rule_that_makes_no_progress(monkeypatch):
    monkeypatch.setattr(barrier.BarrierStrategy, "_mehrotra", lambda self: 1.0)
    problem = HOCK_SCHITTKOWSKI[35]
    assert problem.solve(patience=1000, max_iterations=300).status is SolverStatus.ITERATION_LIMIT
    found = problem.solve(max_iterations=300)
    assert found.status is OPTIMAL and found.effort.monotone_fallbacks


# With only a few variables, rounding can hit a gradient of exactly zero.
WEIGHTS = np.linspace(0.3, 0.7, 24)
STEEP = Symbolic(
    lambda *x: 1e14 * sum(map(exp, x)),
    [1] * len(WEIGHTS),
    lambda *x: [sum(w * each for w, each in zip(WEIGHTS.tolist(), x, strict=True)) - 1],
)


@pytest.mark.parametrize("part", ["scaling", "scaled_stopping"])
def test_rounding_in_a_steep_objective_needs_one_kind_of_scaling(part):
    neither = {"scaling": False, "scaled_stopping": False, "max_iterations": 50}
    assert STEEP.solve(**neither).status is not OPTIMAL
    found = STEEP.solve(**neither | {part: True})
    assert found.status is OPTIMAL
    slopes = np.exp(found.x) / WEIGHTS
    assert slopes == pytest.approx(slopes.mean(), rel=1e-5)


def nearest_on_a_face(pressure):
    """Minimise ½·|x|² − pressure·(x₀ + x₁) + x₀, with x₀ + x₁ ≤ 0: x = (−½, ½)."""
    model, both = Model(), np.arange(2)
    x = model.variables("x", both, -inf, inf, -1.0, Stage.BLOCK)
    model.link(model.rows("face", both[:1], -inf, 0.0), x, 1.0)
    model.add(Polynomial(x, np.array([[0, 1 - pressure, 0.5], [0, -pressure, 0.5]])))
    return model


def test_a_nearly_active_inequality_is_eliminated_without_swamping_the_rest():
    model = nearest_on_a_face(1e6)
    settings = SolverSettings(1e-8, barrier="monotone", scaling=False, scaled_stopping=False)
    found, swamped = (
        solve(model, model.kkt(), model.start(), chosen)
        for chosen in (settings, replace(settings, slack_floor=0.0))
    )
    assert found.status is OPTIMAL
    np.testing.assert_allclose(found.x, [-0.5, 0.5], atol=1e-7)
    assert found.effort.factorisations == found.effort.iterations
    assert swamped.effort.factorisations > swamped.effort.iterations


def test_the_general_system_takes_over_from_inaccurate_factors(monkeypatch):
    exact = BlockKkt.solve

    def inaccurate(self, rhs, out):
        exact(self, rhs, out)
        out *= 3.0

    monkeypatch.setattr(BlockKkt, "solve", inaccurate)
    model = nearest_on_a_face(10.0)
    assert (
        solve(model, model.kkt(), model.start(), SolverSettings(fallback=False)).status
        is not OPTIMAL
    )
    found = solve(model, model.kkt(), model.start(), SolverSettings())
    assert found.status is OPTIMAL and found.effort.fallback_steps
    np.testing.assert_allclose(found.x, [-0.5, 0.5], atol=1e-5)


def test_a_warm_start_saves_iterations():
    problem = HOCK_SCHITTKOWSKI[106]
    cold = problem.solve()
    warm = problem.solve(start=InitialIterate(cold.x, cold.y, cold.segments, 1e-5))
    assert warm.status is OPTIMAL and warm.objective == pytest.approx(problem.optimum, rel=1e-6)
    assert warm.effort.iterations <= min(5, cold.effort.iterations / 3)


@pytest.mark.parametrize(
    ("demand", "filled", "price"),
    [(0.5, [0, 0, 0], 1), (1.5, [0.5, 0, 0], 3), (2.5, [1, 0.5, 0], 1e3), (4, [1, 1, 1], 1e6)],
)
def test_segments_fill_in_the_order_of_their_prices(demand, filled, price):
    model, one = Model(), np.arange(1)
    model.typical_slope = 1.0
    x = model.variables("x", one, 0.0, 1.0, 0.5)
    row = model.rows("demand", one, demand, demand)
    model.link(row, x, 1.0)
    model.add(Polynomial(x, np.array([[0.0, 1.0]])))
    model.segments("tiers", np.arange(3), row.repeat(3), -1.0, [3, 1e3, 1e6], [1, 1, inf])
    cold = solve(model, model.kkt(), model.start(), SolverSettings())
    warm = solve(
        model, model.kkt(), model.start(model.warm_start_from(cold), 1e-4), SolverSettings()
    )
    for found in cold, warm:
        assert found.status is OPTIMAL
        np.testing.assert_allclose(found.segments, filled, atol=1e-4)
        assert -found.y[0] == pytest.approx(price, rel=1e-3)
