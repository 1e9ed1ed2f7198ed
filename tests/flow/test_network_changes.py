"""Contingencies that lose or scale loads, shunts and fixed generation, and states with taps."""

from dataclasses import replace

import numpy as np
import pytest

from gridward.ac.flow import FlowPattern, FlowStatus, OutageSolver
from gridward.ac.flow.pattern import grid_change
from gridward.grid.network_change import Contingency, Scaling
from gridward.grid.network_state import network_in_state
from gridward.grid.outages import resolve_contingencies
from tests.flow.grids import (
    changed_network,
    injection_contingencies,
    plain_response,
    zip_load_grid,
)


def phasors(state):
    return state.vm * np.exp(1j * state.va)


def solver_for(network, contingencies, response="droop", **options):
    contingency_set = resolve_contingencies(network, contingencies, response)
    solver = OutageSolver(FlowPattern(network), network.stored, contingency_set, **options)
    return solver, contingency_set


@pytest.mark.parametrize("is_predicted", [True, False])
@pytest.mark.parametrize(("seed", "response"), [(0, "droop"), (1, "slack")])
def test_the_response_is_a_dense_solvers_on_the_changed_network(seed, response, is_predicted):
    network = zip_load_grid(seed, 14)
    contingencies = injection_contingencies(network, 12, seed)
    solver, contingency_set = solver_for(network, contingencies, response, tol=1e-10)
    batch, compared = solver.respond(range(12), is_predicted), 0
    for k in np.flatnonzero(batch.shortfall == 0):
        changed = changed_network(network, contingencies[k])
        expected, delta = plain_response(changed, network.stored, contingency_set, k)
        assert phasors(batch.states)[k] == pytest.approx(expected, abs=1e-6)
        assert batch.delta[k] == pytest.approx(delta, abs=1e-6)
        compared += 1
    assert compared >= 9


def test_the_predictor_solves_them_without_newton():
    network = zip_load_grid(2, 40)
    contingencies = [replace(each, branches=()) for each in injection_contingencies(network, 30, 2)]
    batch = solver_for(network, contingencies)[0].respond(range(30))
    assert np.mean(batch.iterations == 0) > 0.8


def test_a_change_leaves_nothing_behind_for_the_next_contingency():
    network = zip_load_grid(3)
    plain = Contingency((2,), label="line")
    alone = solver_for(network, [plain])[0].respond([0]).states
    solver, _ = solver_for(network, [*injection_contingencies(network, 8, 3), plain])
    last = solver.respond(range(9)).states.at(8)
    assert phasors(last) == pytest.approx(phasors(alone)[0], abs=1e-13)


def test_one_of_two_current_loads_that_cancel_is_lost():
    network = zip_load_grid(4, 14)
    loads = network.loads
    pair = np.flatnonzero(loads.bus == loads.bus[-1])
    current = np.zeros(len(loads), complex)
    current[pair] = 0.05 + 0.02j, -0.05 - 0.02j
    network = replace(network, loads=replace(loads, current=current))
    lost = Contingency(loads=(Scaling(int(pair[0])),), label="load")
    solver, contingency_set = solver_for(network, [lost], tol=1e-10)
    expected, _ = plain_response(changed_network(network, lost), network.stored, contingency_set, 0)
    assert phasors(solver.respond([0]).states)[0] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("is_go", [False, True])
def test_repaired_and_compressed_states_are_those_of_the_changed_network(is_go):
    network = zip_load_grid(5, is_go=is_go, band=0.004)
    contingencies = injection_contingencies(network, 12, 5)
    solver, contingency_set = solver_for(network, contingencies)
    batch = solver.valid_states(range(12))
    assert (batch.status == FlowStatus.REPAIRED).any()
    again = solver.regenerate(range(12), batch.compressed_states)
    assert phasors(again.states) == pytest.approx(phasors(batch.states), abs=1e-6)
    for k, contingency in enumerate(contingencies):
        # The same outages, on a network from which the loads and shunts are gone already.
        summed = replace(contingency_set, bus_changes=None)
        pattern = FlowPattern(changed_network(network, contingency))
        state, compressed = batch.states.at(k), batch.compressed(k)
        mismatch = pattern.mismatch(state, grid_change(summed, k))
        mismatch[compressed.balance_slack] -= compressed.slack_p + 1j * compressed.slack_q
        mismatch.imag[compressed.pinned] = mismatch[contingency_set.de_energised[k]] = 0
        assert np.abs(mismatch).max() < 1e-7
        polished = solver.polish(k, state, batch.delta[k])
        assert phasors(polished[1]) == pytest.approx(phasors(state), abs=1e-6)


def test_continuation_applies_as_much_of_a_load_as_the_grid_can_carry():
    network = zip_load_grid(6)
    load = int(np.flatnonzero(network.loads.bus == len(network.buses) - 1)[0])
    contingencies = [Contingency(loads=(Scaling(load, f),), label=str(f)) for f in (1.5, 60.0)]
    solver, _ = solver_for(network, contingencies, saturation=False)
    mild, severe = (solver.continuation(k, 1 / 64) for k in range(2))
    assert mild.share == 1
    assert phasors(mild.state) == pytest.approx(phasors(solver.respond([0]).states)[0], abs=1e-7)
    assert solver.respond([1]).status[0] == FlowStatus.DIVERGED
    assert 0 < severe.share < 1
    loads, bus = network.loads, network.loads.bus[load]
    vm = network.stored.vm[bus]
    drawn = loads.power[load] + loads.current[load] * vm + loads.admittance[load] * vm**2
    assert severe.mismatch[bus] == pytest.approx(-59 * drawn)


@pytest.mark.parametrize("field", ["tap", "shift", "branch_status", "generator_status"])
def test_a_base_state_with_other_taps_or_statuses_needs_the_network_in_that_state(field):
    network = zip_load_grid(7, 14)
    branches, units = network.branches, network.generators
    values = {
        "tap": branches.tap * np.where(branches.is_transformer, 1.01, 1),
        "shift": branches.shift + 0.01 * branches.is_transformer,
        "branch_status": np.arange(len(branches)) != 3,
        "generator_status": np.arange(len(units)) != 4,
    }
    base = replace(network.stored, **{field: values[field]})
    if field == "generator_status":
        base = replace(base, p=base.p * values[field], q=base.q * values[field])
    contingencies = [Contingency((0,), label="line")]
    with pytest.raises(ValueError, match="network_in_state"):
        solver_for(replace(network, stored=base), contingencies)
    network = replace(network_in_state(network, base), stored=base)
    solver, contingency_set = solver_for(network, contingencies, tol=1e-10)
    expected, _ = plain_response(network, base, contingency_set, 0)
    assert phasors(solver.respond([0]).states)[0] == pytest.approx(expected, abs=1e-6)
