"""The recourse problems, and crushing a relaxed state onto one active set of the response."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

import gridward
from gridward.ac.flow import OutageSolver
from gridward.ac.regulation import Regulation
from gridward.contingency.linear_steps import LinearSteps
from gridward.contingency.recourse import RecourseProblem
from gridward.limits import LimitId, limit_kind
from gridward.limits.kind import PostContingencyPoint
from gridward.nlp.method import solve
from gridward.nlp.products import Products
from gridward.nlp.settings import SolverSettings
from gridward.runtime.budget import TimeBudget
from gridward.runtime.run import Progress
from gridward.verify import Kind
from tests.model.test_terms import assert_derivatives
from tests.scopf.problems import begun, problem_of


@pytest.fixture(scope="module")
def screened():
    _, candidate = begun(problem_of(gridward.load("example"), "all"))
    candidate.screen(candidate.unscreened, TimeBudget(), Progress(""))
    return candidate


def searches(candidate, count):
    problem, base = candidate.problem, candidate.base
    solver = OutageSolver(problem.flow_pattern, base, problem.contingency_set)
    worst = np.argsort(-candidate.penalty)[:count]
    known_states = candidate.evaluator.get().regenerate(
        {k: candidate.entries[k] for k in worst.tolist()}
    )
    for k, known in zip(worst.tolist(), known_states, strict=True):
        yield k, RecourseProblem(problem, solver, base, k, known)


def test_both_routes_give_valid_states_of_about_the_same_penalty(screened):
    before, by_sets, by_relaxation = np.sort(screened.penalty)[::-1][:8], [], []
    for (_, one), (_, other) in zip(searches(screened, 8), searches(screened, 8), strict=True):
        one.by_active_sets()
        other.by_relaxation()
        assert one.converged
        assert other.converged
        assert max(one.best.verdict.hard, other.best.verdict.hard) <= 1e-7
        by_sets.append(one.best.verdict.penalty)
        by_relaxation.append(other.best.verdict.penalty)
    assert (by_sets <= before).all()
    assert sum(by_sets) < 0.9 * before.sum()
    assert sum(by_relaxation) == approx(sum(by_sets), rel=0.05)


def test_linear_steps_come_near_the_optimum_and_a_warm_start_leads_back_there(screened):
    problem, base, found = screened.problem, screened.base, []
    solver = OutageSolver(problem.flow_pattern, base, problem.contingency_set)
    for k, exact in searches(screened, 8):
        known = exact.best
        cold, warm = (LinearSteps(problem, solver, base, k, known) for _ in range(2))
        assert cold.run(screened.base_verdict, None, 0.1)
        assert warm.run(screened.base_verdict, cold.warm_start, 0.1)
        exact.by_active_sets()
        assert cold.best.verdict.hard <= 1e-7
        found.append([each.best.verdict.penalty for each in (exact, cold, warm)])
    exact, cold, warm = np.sum(found, axis=0)
    assert cold == approx(exact, rel=0.03)
    assert warm <= 1.001 * cold


def test_the_verifier_prices_a_restricted_solution_as_its_model_does(screened):
    problem, base = screened.problem, screened.base
    for _, search in searches(screened, 4):
        block, regulation = search.block, search.regulation
        block.monitored_share, block.options = 0.0, replace(block.options, free_delta=False)
        block.monitor(problem, base, search.best.state, search.best.verdict)
        block.allow_slacks(np.arange(len(base.vm)))

        def solved(relaxed, block=block, regulation=regulation):
            model = block.model(problem, regulation, relaxed=relaxed)
            nlp = model.model
            nlp.typical_slope = problem.pricing.prices[0]
            solution = solve(nlp, nlp.kkt(), nlp.start(), SolverSettings())
            return block.verify(problem, model, solution, base)

        loose = solved(relaxed=True)
        block.active_set = regulation.crush(loose.state)
        exact = solved(relaxed=False)

        assert loose.is_optimal and exact.is_optimal
        assert exact.verdict.hard <= 1e-9
        assert exact.verdict.penalty == approx(exact.objective, rel=1e-3)
        assert loose.objective <= exact.objective * (1 + 1e-6)


@given(st.integers(0, 10_000))
def test_crushing_keeps_the_total_output_and_makes_only_saturated_buses_pq(screened, seed):
    rng, problem, base = np.random.default_rng(seed), screened.problem, screened.base
    units = problem.network.generators
    regulation = Regulation.of(
        problem.network, base, problem.contingency_set, rng.integers(len(problem.contingency_set))
    )
    p = regulation.running * rng.uniform(units.p_min, units.p_max)
    side = rng.integers(-1, 2, len(base.vm))
    q = np.choose(side[units.bus] + 1, [units.q_max, (units.q_min + units.q_max) / 2, units.q_min])
    rise = rng.normal(0, 0.01, len(base.vm))
    active_set = regulation.crush(replace(base, vm=base.vm + rise, p=p, q=q))

    outputs = regulation.outputs(regulation.delta_for(p.sum()))
    assert outputs.sum() == approx(p.sum())
    inside = regulation.running & (units.p_min < outputs) & (outputs < units.p_max)
    assert regulation.followers(active_set).tolist() == inside.tolist()
    assert (
        active_set.pv_pq[regulation.buses].tolist()
        == np.where(side * rise > 0, side, 0)[regulation.buses].tolist()
    )


@given(st.integers(0, 10_000))
def test_products_against_finite_differences(seed):
    rng = np.random.default_rng(seed)
    term = Products(rng.integers(0, 3, 8), *rng.integers(0, 4, (2, 8)), rng.normal(size=8))
    assert_derivatives(term, term, rng.normal(size=4), 3, rng)


def test_a_voltage_that_a_reactive_slack_holds_is_a_constraint_priced_by_the_mvar():
    network = gridward.load("example")
    buses = network.buses
    buses = replace(buses, emergency_vm_min=np.full(len(buses), 1.0))
    problem = problem_of(replace(network, buses=buses), "branches")
    search, start = begun(problem)
    search.complete(start)
    pinned = start.violations.take(start.violations.kind == Kind.Q_MISMATCH)
    k, at = int(pinned.contingency[0]), int(pinned.element[0])
    (known,) = start.evaluator.get().regenerate({k: start.entries[k]})
    point = PostContingencyPoint(
        problem.network, problem.contingency_set, k, start.base, known.state, known.verdict
    )
    kind = limit_kind(Kind.Q_MISMATCH)
    level = kind.level(point, LimitId(k, Kind.Q_MISMATCH, at, -1))
    assert (kind.constraint_name, kind.constraint_unit, kind.price_unit) == (
        "voltage",
        "pu",
        "Mvar",
    )
    assert level == (f"bus {buses.number[at]}", 1.0, known.state.vm[at])
