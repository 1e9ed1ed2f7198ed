"""The power-flow Jacobian and the adjoint method, against finite differences."""

from dataclasses import replace

import numpy as np
import pytest

from gridward.ac.flow import FlowPattern, OutageSolver, solve_base_case
from gridward.ac.flow.pattern import grid_change
from gridward.ac.flow.state_jacobian import StateJacobian
from gridward.ac.regulation import Regulation
from gridward.ac.sensitivity import Adjoint, BaseVariables, TermSelection
from gridward.grid.outages import resolve_contingencies
from tests.flow.grids import injection_contingencies, zip_load_grid


@pytest.mark.parametrize("seed", range(3))
def test_the_jacobian_is_the_derivative_of_the_mismatches(seed):
    network = zip_load_grid(seed, 12)
    contingency_set = resolve_contingencies(
        network, injection_contingencies(network, 4, seed), "droop"
    )
    pattern, n = FlowPattern(network), len(network.buses)
    state = replace(network.stored, switched_b=np.random.default_rng(seed).uniform(-0.1, 0.1, n))
    jacobian = StateJacobian(pattern)
    for k in range(4):
        change, columns = grid_change(contingency_set, k), []
        for step in 1e-6 * np.eye(2 * n):
            below, above = (
                pattern.mismatch(replace(state, va=state.va + s[:n], vm=state.vm + s[n:]), change)
                for s in (-step, step)
            )
            columns.append(np.r_[(below - above).real, (below - above).imag] / 2e-6)
        jacobian.evaluate(state, change)
        assert jacobian.as_sparse().toarray() == pytest.approx(np.transpose(columns), abs=1e-6)


def base_point(network, direction, length):
    """The power flow after the outputs, set points and switched shunts have moved a little."""
    units, stored = network.generators, network.stored
    p, vm, b = (length * part for part in direction)
    moved = replace(
        network,
        generators=replace(units, vm_set=units.vm_set + vm[units.bus]),
        stored=replace(stored, p=stored.p + p, switched_b=stored.switched_b + b),
    )
    return solve_base_case(FlowPattern(moved), tol=1e-12, q_limits=False).state


def flow_into(network, state, e):
    y, phasor = network.branches.admittances, state.vm * np.exp(1j * state.va)
    near, far = phasor[network.branches.from_bus[e]], phasor[network.branches.to_bus[e]]
    return complex(near * np.conj(y.ff[e] * near + y.ft[e] * far))


@pytest.mark.parametrize("moves_shunts", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_the_adjoint_predicts_how_flows_and_voltages_follow_the_base_case(seed, moves_shunts):
    network, rng = zip_load_grid(seed), np.random.default_rng(seed)
    units, n = network.generators, len(network.buses)
    # No unit sits exactly at a reactive limit, where the derivative would have a kink.
    units = replace(units, q_min=units.q_min - 0.01, q_max=units.q_max + 0.01)
    network = replace(network, generators=units)
    contingency_set = resolve_contingencies(
        network, injection_contingencies(network, 8, seed), "droop"
    )
    has_shunt = moves_shunts * (network.buses.switched_b_max > 0)
    direction = (
        rng.normal(size=len(units)),
        0.1 * rng.normal(size=n),
        has_shunt * rng.normal(size=n),
    )
    pattern = FlowPattern(network)
    bases = [base_point(network, direction, length) for length in (-1e-5, 0, 1e-5)]
    below, at, above = (
        OutageSolver(pattern, base, contingency_set, tol=1e-12).respond(range(8)) for base in bases
    )
    moved = BaseVariables.of(bases[2]) - BaseVariables.of(bases[0])
    adjoint, solved = Adjoint(pattern), np.flatnonzero(at.shortfall == 0)
    assert len(solved) >= 6
    for k in solved:
        state, regulation = at.states.at(k), Regulation.of(network, bases[1], contingency_set, k)
        active_set, every_term = regulation.active_set_of(state, at.delta[k]), TermSelection(10**6)
        pinned = np.empty(0, np.int64)
        assert adjoint.linearise(
            contingency_set, k, regulation, state, at.delta[k], active_set, pinned, every_term
        )
        bus = rng.choice([i for i in range(n) if not adjoint.holds_voltage(i)])
        e = rng.choice(np.delete(np.arange(len(network.branches)), contingency_set.opened[k]))
        flows = [abs(flow_into(network, batch.states.at(k), e)) for batch in (below, above)]
        for gradient, difference in (
            (adjoint.of_voltage(bus, 1.0), above.states.vm[k, bus] - below.states.vm[k, bus]),
            (adjoint.of_flow(2 * e, flow_into(network, state, e), 0.0), flows[1] - flows[0]),
        ):
            columns, weights = gradient.terms()
            assert weights @ moved[columns] / 2e-5 == pytest.approx(difference / 2e-5, abs=2e-6)
