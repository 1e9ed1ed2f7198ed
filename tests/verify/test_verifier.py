"""The verifier against the same physics written slowly, one element at a time."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridward.grid.load_changes import add_load
from gridward.grid.network_change import Contingency, Scaling
from gridward.grid.network_state import network_in_state
from gridward.grid.outages import resolve_contingencies
from gridward.grid.penalty import TOLERANCE, PenaltySchedule
from gridward.grid.state import State
from gridward.verify import BASE_CASE, Criteria, Kind, Verdicts, Verifier
from gridward.verify.dc import dc_verdict
from tests.verify.random_grids import (
    random_network,
    random_state,
    stacked,
    with_every_injection,
    with_random_settings,
)
from tests.verify.slow_physics import (
    circuit_flows,
    outside,
    price,
    slow_base,
    slow_contingency,
    slow_cost,
)

seeds = st.integers(0, 10**6)
PRICED = (Kind.P_MISMATCH, Kind.Q_MISMATCH, Kind.OVERLOAD)
CONTINGENCIES = [
    Contingency(branches=(1,), label="line"),
    Contingency(branches=(8,), label="spur"),
    Contingency(generators=(0,), label="unit"),
    Contingency(branches=(0, 5), generators=(2, 5), label="several"),
    Contingency(label="nothing"),
    Contingency(loads=(Scaling(1), Scaling(2, 1.5)), label="two loads of one bus"),
    Contingency(shunts=(Scaling(3),), fixed_generators=(Scaling(0, 0.25),), label="shunt, solar"),
    Contingency(branches=(8,), loads=(Scaling(4, 2.0),), label="a load on the lost spur"),
]


def assert_lists(violations, expected):
    keys = list(zip(violations.kind.tolist(), violations.element.tolist(), strict=True))
    large = {key: amount for key, amount in expected.items() if abs(amount) > TOLERANCE}
    assert len(keys) == len(large)
    assert dict(zip(keys, violations.amount, strict=True)) == pytest.approx(large, abs=1e-12)
    prices = [price(amount) for amount in violations.amount] * np.isin(violations.kind, PRICED)
    assert violations.price == pytest.approx(prices, rel=1e-12)


def largest(expected, kinds):
    return max(abs(amount) for (kind, _), amount in expected.items() if kind in kinds)


def penalty(expected):
    return sum(price(amount) for (kind, _), amount in expected.items() if kind in PRICED)


@given(seeds, st.booleans())
def test_a_base_case_is_judged_as_the_slow_version_judges_it(seed, has_settings):
    network = with_every_injection(random_network(seed), seed)
    state, units = random_state(network, seed), network.generators
    if has_settings:
        state = with_random_settings(network, state, seed)
    expected, verdict = slow_base(network, state), Verifier(network).base(state)

    assert_lists(verdict.violations, expected)
    assert (verdict.violations.contingency == BASE_CASE).all()
    assert verdict.penalty == pytest.approx(penalty(expected), rel=1e-11)
    cost = slow_cost(units.p_cost, state, state.p) + slow_cost(units.q_cost, state, state.q)
    assert verdict.cost == pytest.approx(cost, rel=1e-9)
    assert verdict.hard == pytest.approx(largest(expected, set(Kind) - set(PRICED)))
    assert verdict.hard == pytest.approx(largest(expected, [verdict.hard_kind]))
    assert Verifier(network).base(state, hard=True).hard == pytest.approx(
        largest(expected, set(Kind))
    )
    flows = np.array([circuit_flows(network, state, e) for e in range(len(network.branches))])
    np.testing.assert_allclose(np.c_[verdict.flow_from, verdict.flow_to], flows, atol=1e-13)
    overloaded = [expected[Kind.OVERLOAD, e] > 0 for e in range(len(flows))]
    assert (verdict.loading > 1).tolist() == overloaded


@given(seeds, st.builds(Criteria, st.booleans(), st.booleans(), st.booleans()), st.booleans())
def test_a_batch_is_judged_as_the_slow_version_judges_each_state(seed, criteria, is_go):
    network = with_every_injection(random_network(seed, is_go=is_go), seed)
    base, contingency_set = (
        random_state(network, seed),
        resolve_contingencies(network, CONTINGENCIES, "droop"),
    )
    order = np.random.default_rng(seed).permutation(len(contingency_set))
    states = [random_state(network, seed + 1 + k) for k in order]
    deltas = np.linspace(-0.6, 0.6, len(order))
    verdicts = Verifier(network).contingencies(
        base, contingency_set, order, stacked(states), deltas, criteria
    )

    limits = {Kind.OVERLOAD, Kind.VOLTAGE, Kind.SHUNT, Kind.P_LIMIT, Kind.Q_LIMIT}
    hard_kinds = set(Kind) - (set(PRICED) if criteria.hard_limits else limits)
    for i, k in enumerate(order):
        expected = slow_contingency(
            network, base, contingency_set, k, states[i], deltas[i], criteria
        )
        assert_lists(verdicts.violations.take(verdicts.violations.contingency == k), expected)
        assert verdicts.penalty[i] == pytest.approx(penalty(expected), rel=1e-11)
        assert verdicts.hard[i] == pytest.approx(largest(expected, hard_kinds))
        assert verdicts.mismatch[i] == pytest.approx(largest(expected, PRICED[:2]))
        assert verdicts.overload[i] == pytest.approx(largest(expected, [Kind.OVERLOAD]))


def angle_excesses(network, state, opened):
    branches = network.branches
    difference = state.va[branches.from_bus] - state.va[branches.to_bus]
    return {
        (Kind.ANGLE, e): outside(difference[e], branches.angle_min[e], branches.angle_max[e])
        for e in range(len(branches))
        if e not in opened and state.branch_status[e]
    }


@given(seeds)
def test_each_state_of_a_batch_is_judged_with_its_own_taps_and_statuses(seed):
    network = with_every_injection(random_network(seed), seed)
    base = random_state(network, seed)
    contingency_set = resolve_contingencies(network, CONTINGENCIES, "droop")
    indices, criteria = range(len(contingency_set)), Criteria(all_hard=True)
    states = [with_random_settings(network, random_state(network, k), seed + k) for k in indices]
    verdicts = Verifier(network).contingencies(
        base, contingency_set, indices, stacked(states), [0.3] * len(states), criteria
    )
    for k, state in enumerate(states):
        expected = slow_contingency(network, base, contingency_set, k, state, 0.3, criteria)
        expected |= angle_excesses(network, state, contingency_set.opened[k])
        assert_lists(verdicts.violations.take(verdicts.violations.contingency == k), expected)
        assert verdicts.hard[k] == pytest.approx(largest(expected, set(Kind)))


def test_a_state_without_settings_keeps_those_of_its_base_case():
    network = with_every_injection(random_network(7), 7)
    base = with_random_settings(network, random_state(network, 7), 7)
    contingency_set = resolve_contingencies(network, CONTINGENCIES, "droop")
    bare, criteria = random_state(network, 8), Criteria(all_hard=True)
    inherited, explicit, without = (
        Verifier(network).contingency(before, contingency_set, 0, state, 0.1, criteria)
        for before, state in (
            (base, bare),
            (base, replace(base, **bare.arrays())),
            (random_state(network, 7), bare),
        )
    )
    np.testing.assert_equal(vars(inherited.violations), vars(explicit.violations))
    assert inherited.penalty == explicit.penalty != without.penalty


@given(seeds)
def test_the_solvers_network_in_a_state_is_judged_as_that_state_is(seed):
    network = with_every_injection(random_network(seed), seed)
    state = with_random_settings(network, random_state(network, seed), seed)
    is_on = state.generator_status
    state = replace(state, p=state.p * is_on, q=state.q * is_on)
    bare = State(state.vm, state.va, state.switched_b, state.p, state.q)
    for judge in (dc_verdict, lambda grid, point: Verifier(grid).base(point)):
        own, theirs = judge(network, state), judge(network_in_state(network, state), bare)
        np.testing.assert_allclose(own.worst, theirs.worst, atol=1e-12)
        np.testing.assert_allclose(own.flow_from, theirs.flow_from, atol=1e-12)
        assert own.cost == pytest.approx(theirs.cost)


def test_the_dc_flow_follows_the_states_tap_shift_and_status():
    network = random_network(9)
    branches, g = network.branches, len(network.generators)
    state = replace(
        network.stored,
        va=np.array([0.3, 0, 0, 0, 0, 0]),
        p=np.full(g, 0.5),
        tap=np.full(len(branches), 1.25),
        shift=np.full(len(branches), 0.05),
        branch_status=np.arange(len(branches)) != 1,
        generator_status=np.arange(g) != 2,
    )
    verdict = dc_verdict(network, state)
    assert verdict.flow_from[0] == pytest.approx(0.2 / branches.impedance[0].imag)
    assert verdict.flow_from[1] == 0
    assert verdict.amounts(Kind.P_RESPONSE, g).tolist() == [0, 0, 0.5, 0, 0, 0, 0]


def balanced(network, state, surplus=0.0):
    """The network with no ratings, and loads that leave `surplus` at the first bus only."""
    found, n = slow_base(network, state), len(network.buses)
    load = np.array([found[Kind.P_MISMATCH, i] + 1j * found[Kind.Q_MISMATCH, i] for i in range(n)])
    load[0] -= surplus
    branches = replace(network.branches, rating=np.full(len(network.branches), np.inf))
    return replace(add_load(network, load), branches=branches)


@pytest.mark.parametrize(
    ("is_go", "surplus", "expected"),
    [(False, 9e-7, 0.0), (False, 2e-6, 0.2), (True, 9e-7, 0.09), (False, -0.53, 1_252_000)],
)
def test_a_violation_is_free_or_priced_whole(is_go, surplus, expected):
    network = random_network(1, is_go=is_go)
    state = random_state(network, 1)
    network = balanced(network, state, surplus)
    verdict = Verifier(network, PenaltySchedule.of(network, 1)).base(state)
    assert verdict.penalty == pytest.approx(expected, abs=1e-6)
    assert verdict.mismatch == pytest.approx(abs(surplus))


def test_a_power_flow_is_held_to_balance_and_set_points_but_not_to_limits():
    network = random_network(2)
    units, stored = network.generators, network.stored
    vm = stored.vm.copy()
    holds = np.isfinite(units.vm_set)
    vm[units.bus[holds]] = units.vm_set[holds]
    state = replace(stored, vm=vm, p=stored.p + 5 * (units.bus == 0), q=stored.q * ~holds)

    def judged(state, **options):
        return Verifier(balanced(network, state)).power_flow(state, **options)

    assert judged(state).hard < 1e-12
    assert Kind.P_LIMIT in judged(state).violations.kind
    for name, at, kind in [
        ("p", 3, Kind.P_RESPONSE),
        ("q", 2, Kind.Q_RESPONSE),
        ("vm", 3, Kind.VOLTAGE_CONTROL),
        ("switched_b", 4, Kind.SHUNT_SETTING),
    ]:
        values = getattr(state, name).copy()
        values[at] -= 1e-4
        verdict = judged(replace(state, **{name: values}))
        assert (verdict.hard_kind, verdict.hard) == (kind, pytest.approx(1e-4))

    sagging = replace(state, vm=vm - 0.01 * (np.arange(len(vm)) == 3), q=state.q.copy())
    sagging.q[3] = units.q_max[3]
    assert judged(sagging).hard < 1e-12
    assert judged(sagging, q_limits=False).hard == pytest.approx(0.01)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("name", ["vm", "va", "switched_b", "p", "q"])
def test_a_value_that_is_not_finite_fails_wherever_it_is(name, bad):
    network = with_every_injection(random_network(3), 3)
    good, contingency_set = (
        random_state(network, 3),
        resolve_contingencies(network, CONTINGENCIES, "droop"),
    )
    verifier = Verifier(network)
    for at in range(len(getattr(good, name))):  # the de-energised bus and its unit too
        values = getattr(good, name).copy()
        values[at] = bad
        state = replace(good, **{name: values})
        verdict = verifier.base(state)
        assert (verdict.hard, verdict.hard_kind) == (np.inf, Kind.NOT_FINITE)
        after = verifier.contingencies(
            good, contingency_set, [1, 0], stacked([state, good]), [0.0, 0.0]
        )
        assert after.hard[0] == after.penalty[0] == np.inf
        assert np.isfinite(after.hard[1])
        assert after.violations.kind[after.violations.contingency == 1].tolist() == [
            Kind.NOT_FINITE
        ]
    assert verifier.contingency(good, contingency_set, 0, good, bad).hard == np.inf


def test_states_that_do_not_fit_never_reach_the_kernel():
    network = with_every_injection(random_network(4), 4)
    state, contingency_set = (
        random_state(network, 4),
        resolve_contingencies(network, CONTINGENCIES, "droop"),
    )
    verifier = Verifier(network)
    with pytest.raises(ValueError, match="shape"):
        verifier.base(State(state.vm[:-1], state.va, state.switched_b, state.p, state.q))
    with pytest.raises(ValueError, match="shape"):
        verifier.contingencies(state, contingency_set, [0, 1], state.as_batch(), [0.0, 0.0])
    with pytest.raises(ValueError, match="`branch_status` does not have the shape"):
        verifier.base(replace(state, branch_status=np.ones(2, bool)))
    with pytest.raises(IndexError):
        verifier.contingency(state, contingency_set, len(contingency_set), state, 0.0)


def test_joining_keeps_the_later_verdict_on_each_contingency():
    network = with_every_injection(random_network(5), 5)
    base, contingency_set = (
        random_state(network, 5),
        resolve_contingencies(network, CONTINGENCIES, "droop"),
    )
    verifier = Verifier(network)

    def judged(indices, seeds):
        states = stacked([random_state(network, seed) for seed in seeds])
        return verifier.contingencies(
            base, contingency_set, indices, states, np.zeros(len(indices))
        )

    joined = Verdicts.join([judged([3, 0], [1, 2]), judged([1, 3], [3, 4])])
    expected = judged([0, 1, 3], [2, 3, 4])
    for name in ("contingency", "penalty", "worst", "hard"):
        np.testing.assert_array_equal(getattr(joined, name), getattr(expected, name))
    np.testing.assert_equal(vars(joined.violations), vars(expected.violations))
    assert len(Verdicts.join([])) == 0


def test_threads_share_one_verifier():
    network = random_network(6, buses=2000)
    verifier, states = Verifier(network), [random_state(network, seed) for seed in range(40)]
    with ThreadPoolExecutor(4) as pool:
        together = [verdict.penalty for verdict in pool.map(verifier.base, states)]
    assert together == [verifier.base(state).penalty for state in states]
