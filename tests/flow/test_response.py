"""The plain response to an outage, against a dense solver and against lightsim2grid."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gridward.ac.flow import FlowPattern, OutageSolver, equations
from gridward.ac.flow.batch_solver import BatchSolver, NewtonSettings
from gridward.grid.network_change import Contingency
from gridward.grid.outages import resolve_contingencies
from gridward.parallel.scheduler import Scheduler, chunks
from gridward.verify import Criteria, Verifier
from tests.flow.grids import meshed_grid, outages, plain_response


def solver_for(network, contingencies, response="droop", **options):
    contingency_set = resolve_contingencies(network, contingencies, response)
    solver = OutageSolver(FlowPattern(network), network.stored, contingency_set, **options)
    return solver, contingency_set


def phasors(states):
    return states.vm * np.exp(1j * states.va)


@pytest.mark.parametrize(("seed", "response"), [(0, "droop"), (1, "droop"), (2, "slack")])
def test_every_contingency_has_the_state_of_a_dense_solver(seed, response):
    network = meshed_grid(seed, 16)
    solver, contingency_set = solver_for(network, outages(network, pairs=10), response, tol=1e-10)
    batch, compared = solver.respond(range(len(contingency_set))), 0
    for k in np.flatnonzero(batch.shortfall == 0):
        expected = plain_response(network, network.stored, contingency_set, k)
        if expected is not None:
            assert phasors(batch.states)[k] == pytest.approx(expected[0], abs=1e-6)
            assert batch.delta[k] == pytest.approx(expected[1], abs=1e-6)
            compared += 1
    assert compared > 0.6 * len(contingency_set)
    assert any(len(r.at_q_min) for r in batch.compressed_states)
    assert any(len(r.at_q_max) for r in batch.compressed_states)


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.booleans(), st.sampled_from(["droop", "slack"]))
def test_the_shared_factorisation_gives_what_newton_gives_alone(seed, q_limits, response):
    network = meshed_grid(seed, 40)
    solver, contingency_set = solver_for(network, outages(network, 5), response, q_limits=q_limits)
    every = np.arange(len(contingency_set))
    newton = BatchSolver(
        FlowPattern(network),
        network.stored,
        contingency_set,
        set_points=network.stored.vm,
        regulates=network.generators.regulates,
        q_limited=np.full(len(network.generators), q_limits),
        saturation=True,
    )
    batch, unpredicted = solver.respond(every), newton.new_batch(every)
    newton.start_at_base(unpredicted, every)
    newton.solve(unpredicted, every, NewtonSettings(1e-10, switching=q_limits, damped=True))
    alone = unpredicted.converged & ~unpredicted.rows.outcomes["cycling"]
    assert alone.mean() > 0.9
    assert phasors(batch.states)[alone] == pytest.approx(
        phasors(unpredicted.states)[alone], abs=1e-6
    )
    assert batch.states.p[alone] == pytest.approx(unpredicted.states.p[alone], abs=1e-6)


@pytest.mark.parametrize("q_limits", [False, True])
def test_most_outages_need_no_factorisation_of_their_own(q_limits):
    network = meshed_grid(3, 60)
    branches = outages(network)[: len(network.branches)]
    solver, contingency_set = solver_for(network, branches, q_limits=q_limits)
    batch = solver.respond(range(len(contingency_set)))
    assert np.mean(batch.iterations == 0) > 0.9
    assert (batch.iterations[contingency_set.de_energised.sizes > 0] == 0).any()


def test_a_state_does_not_depend_on_its_batch_or_thread():
    network = meshed_grid(4, 40, band=0.02)
    solver, contingency_set = solver_for(network, outages(network, 10))
    together = solver.valid_states(range(len(contingency_set))).states
    shuffled = np.random.default_rng(0).permutation(len(contingency_set))
    for indices, batch in Scheduler.on(workers=2).map(solver.valid_states, chunks(shuffled, 3)):
        for name, values in batch.states.arrays().items():
            assert np.array_equal(values, getattr(together, name)[indices])


def losses(network, state):
    """In the branches and the shunts."""
    branches, y, phasor = network.branches, network.branches.admittances, phasors(state)
    a, b = phasor[branches.from_bus], phasor[branches.to_bus]
    in_branches = a * (y.ff * a + y.ft * b).conj() + b * (y.tf * a + y.tt * b).conj()
    return in_branches.real.sum() + network.buses.shunt_g @ state.vm**2


def test_saturated_responders_leave_a_shortfall_at_the_outage():
    network = meshed_grid(5)
    base, units = network.stored, network.generators
    network = replace(network, generators=replace(units, p_max=base.p + 0.001))
    solver, contingency_set = solver_for(network, [Contingency(generators=(4,), label="unit")])
    batch = solver.respond([0])
    responds = contingency_set.participation[contingency_set.group[0]] > 0
    assert batch.states.p[0, responds] == pytest.approx(base.p[responds] + 0.001)
    more_losses = losses(network, batch.states.at(0)) - losses(network, base)
    lacking = base.p[4] + more_losses - 0.001 * responds.sum()
    assert batch.shortfall[0] == pytest.approx(lacking, abs=1e-7)
    found = (
        Verifier(network)
        .contingencies(base, contingency_set, [0], batch.states, batch.delta)
        .violations
    )
    assert found.element.tolist() == [units.bus[4]]
    assert found.amount == pytest.approx(-batch.shortfall)


def test_an_unsaturated_slack_runs_past_its_limit():
    network = meshed_grid(5)
    base, units = network.stored, network.generators
    network = replace(network, generators=replace(units, p_max=base.p + 0.001))
    lost = [Contingency(generators=(4,), label="unit")]
    solver, contingency_set = solver_for(network, lost, "slack", saturation=False)
    batch, rules = solver.respond([0]), Criteria(saturation=False, hard_limits=False)
    assert (batch.states.p[0, :2] > base.p[:2] + 0.1).all()
    found = Verifier(network).contingencies(
        base, contingency_set, [0], batch.states, batch.delta, rules
    )
    assert found.hard[0] < 1e-7


def test_a_contingency_that_is_not_there_is_refused():
    network = meshed_grid(0)
    solver, _ = solver_for(network, outages(network)[:2])
    assert len(solver.respond([])) == 0
    for index in (-1, 2):
        with pytest.raises(IndexError):
            solver.respond([index])


@pytest.mark.filterwarnings("ignore:::matpowercaseframes", "ignore:::lightsim2grid")
def test_voltages_equal_lightsim2grids():
    pytest.importorskip("lightsim2grid")
    n1 = pytest.importorskip("benchmarks.n1")
    comparison = n1.compare_voltages(n1.case_path("case1354pegase"), every=10)
    assert comparison["compared"] > 100
    assert comparison["only_peer"] == 0
    assert comparison["largest_gap"] < 1e-6


def test_the_polynomial_cosine_and_sine_are_exact_to_rounding():
    angles = np.linspace(-20, 20, 2001)
    cosine, sine = np.transpose([equations.cos_sin.py_func(angle) for angle in angles])
    assert cosine + 1j * sine == pytest.approx(np.exp(1j * angles), abs=5e-15)
