"""Every term of the AC model against finite differences, and flows against complex arithmetic."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from gridward.ac.model.base_case import BaseCase
from gridward.ac.model.first_guess import InitialGuess
from gridward.ac.model.flows import EndLimits, Flows, Terminals
from gridward.ac.model.linear_limits import FlowSums
from gridward.ac.model.shunts import SwitchedShunts
from gridward.ac.model.state import ModelNetwork, PenaltyTiers
from gridward.grid.controls import Controls, Ranges
from gridward.nlp.model import Model
from gridward.nlp.polynomial import Polynomial
from tests.verify.random_grids import random_network

seeds = st.integers(0, 10_000)
STEP = 1e-6


def evaluate(term, x, count):
    rows = np.zeros(count)
    return term.values(x, rows), rows


def assert_derivatives(term, patterns, x, count, rng):
    weight, y = rng.uniform(0.5, 2), rng.normal(size=count)

    def exact(at):
        evaluate(term, at, count)
        gradient, jacobian = np.zeros(len(x)), np.zeros((count, len(x)))
        entries = [np.full(len(each[0]), np.nan) for each in (patterns.jacobian, patterns.hessian)]
        term.derivatives(at, weight, y, gradient, *entries)
        np.add.at(jacobian, patterns.jacobian, entries[0])
        half = np.zeros((len(x), len(x)))
        np.add.at(half, patterns.hessian, entries[1])
        return gradient, jacobian, half + half.T - np.diag(half.diagonal())

    def differences(function):
        steps = STEP * np.eye(len(x))
        return np.array([function(x + s) - function(x - s) for s in steps]).T / (2 * STEP)

    def lagrangian_gradient(at):
        gradient, jacobian, _ = exact(at)
        return gradient + y @ jacobian

    close = {"rel": 1e-5, "abs": 1e-5}
    gradient, jacobian, hessian = exact(x)
    assert gradient == approx(
        weight * differences(lambda at: evaluate(term, at, count)[0]), **close
    )
    assert jacobian == approx(differences(lambda at: evaluate(term, at, count)[1]), **close)
    assert hessian == approx(differences(lagrangian_gradient), **close)


def voltages(network):
    """Variables for the angles and magnitudes, and values for them."""
    va, vm = np.arange(2 * len(network.buses)).reshape(2, -1)
    return va, vm, np.concatenate([network.stored.va, network.stored.vm])


def end_flows(network):
    branches, v = network.branches, network.stored.vm * np.exp(1j * network.stored.va)
    near, far, y = v[branches.from_bus], v[branches.to_bus], branches.admittances
    return np.column_stack(
        [near * (y.ff * near + y.ft * far).conj(), far * (y.tf * near + y.tt * far).conj()]
    )


@given(seeds)
def test_flows_with_every_kind_of_limit(seed):
    network, rng = random_network(seed), np.random.default_rng(seed)
    buses, branches = network.buses, network.branches
    va, vm, x = voltages(network)
    # Some ends have several limits, and some have none.
    end = rng.integers(2 * len(branches), size=14)
    epsilon, is_current = rng.uniform(0.01, 0.3, 14), rng.random(14) < 0.5
    limits = EndLimits(
        end, len(x) + np.arange(14), epsilon, is_current, is_current * rng.random(14)
    )
    shunt = buses.shunt_g + 1j * buses.shunt_b
    ends = branches.from_bus, branches.to_bus
    term = Flows(Terminals(va, vm, va, vm, shunt), *ends, branches.admittances, limits)
    assert_derivatives(term, term, x, len(x) + 14, rng)

    flow, near = end_flows(network).ravel(), np.column_stack(ends).ravel()
    outflow, n = shunt.conj() * x[vm] ** 2, x[vm][near[end]]
    np.add.at(outflow, near, flow)
    norm = np.hypot(np.abs(flow[end]), epsilon * np.where(is_current, n, 1)) - limits.slope * n
    expected = np.concatenate([outflow.real, outflow.imag, norm])
    assert evaluate(term, x, len(expected))[1] == approx(expected)


@given(seeds)
def test_sums_of_flows(seed):
    network = random_network(seed)
    branches, (va, vm, x) = network.branches, voltages(network)
    ends = np.column_stack([branches.from_bus, branches.to_bus])
    limits, rows = network.linear_limits, np.array([2, 0])
    term = FlowSums(limits, rows, branches.admittances, va[ends], vm[ends])
    assert_derivatives(term, term, x, 3, np.random.default_rng(seed))
    flow = end_flows(network).real
    assert evaluate(term, x, 3)[1] == approx([flow[1, 0] - 2 * flow[2, 1], 0, 0])


@given(seeds)
def test_switched_shunts(seed):
    rng = np.random.default_rng(seed)
    b, vm = rng.permutation(8).reshape(2, 4)
    term, x = SwitchedShunts(b, vm, np.array([4, 0, 1, 3])), rng.normal(size=8)
    assert_derivatives(term, term, x, 5, rng)
    assert evaluate(term, x, 5)[1][4] == approx(-x[b[0]] * x[vm[0]] ** 2)


@given(seeds, st.integers(1, 6))
def test_polynomials(seed, terms):
    rng = np.random.default_rng(seed)
    at, coefficients, x = rng.permutation(7)[:5], rng.normal(size=(5, terms)), rng.normal(size=7)
    term = Polynomial(at, coefficients)
    assert_derivatives(term, term, x, 0, rng)
    assert evaluate(term, x, 0)[0] == approx((coefficients * x[at, None] ** range(terms)).sum())


@settings(max_examples=8)
@given(seeds, st.booleans())
def test_a_whole_base_case_with_controls(seed, is_soft):
    network, rng = random_network(seed), np.random.default_rng(seed)
    tap, shift, at = network.branches.tap, network.branches.shift, np.array([[0, 1], [1, 2]])
    controls = Controls(
        Ranges(at[0], tap[at[0]] - 0.1, tap[at[0]] + 0.1),
        Ranges(at[1], shift[at[1]] - 0.1, shift[at[1]] + 0.1),
    )
    model, tiers = Model(), PenaltyTiers(np.array([0.1, np.inf]), np.array([1.0, 5.0]))
    guess = InitialGuess(network.stored, 1.0)
    BaseCase(model, ModelNetwork.of(network), guess, tiers if is_soft else None, controls).close()
    x = model.start().x + rng.normal(0, 0.02, len(model.structure.lower))
    assert_derivatives(model, model.structure, x, len(model.structure.row_lower), rng)
