"""The verifier against the same physics written slowly, one element at a time."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridward.grid.network_change import Contingency
from gridward.grid.outages import resolve_contingencies
from gridward.grid.penalty import TOLERANCE, Pricing
from gridward.grid.state import State
from gridward.verify import BASE_CASE, Criteria, Kind, Verdicts, Verifier
from tests.verify.random_grids import random_network, random_state, stacked

seeds = st.integers(0, 10**6)
PRICED = (Kind.P_MISMATCH, Kind.Q_MISMATCH, Kind.OVERLOAD)
CONTINGENCIES = [
    Contingency(branches=(1,), label="line"),
    Contingency(branches=(8,), label="spur"),
    Contingency(generators=(0,), label="unit"),
    Contingency(branches=(0, 5), generators=(2, 5), label="several"),
    Contingency(label="nothing"),
]


def outside(value, low, high):
    return value - high if value > high else value - low if value < low else 0.0


def price(per_unit):
    mw = 100 * abs(per_unit)
    return 1e3 * min(mw, 2) + 5e3 * min(max(mw - 2, 0), 50) + 1e6 * max(mw - 52, 0)


def circuit_flows(network, state, e):
    """Through the ideal transformer and then the π section, with no admittance matrix."""
    branches, voltage = network.branches, state.vm * np.exp(1j * state.va)
    near, far = voltage[branches.from_bus[e]], voltage[branches.to_bus[e]]
    inner = near / (branches.tap[e] * np.exp(1j * branches.shift[e]))
    series, half = (inner - far) / branches.impedance[e], 0.5j * branches.charging[e]
    magnetising = near * np.conj(branches.magnetising[e] * near)
    return inner * np.conj(series + half * inner) + magnetising, far * np.conj(half * far - series)


def slow_network(network, state, p, q, emergency, opened=(), de_energised=()):
    buses, branches, found = network.buses, network.branches, {}
    shunt = buses.shunt_g - 1j * (buses.shunt_b + state.switched_b)
    mismatch = -buses.load_p - 1j * buses.load_q - shunt * state.vm**2
    np.add.at(mismatch, network.generators.bus, p + 1j * q)
    for e in set(range(len(branches))) - set(opened):
        rating = (branches.emergency_rating if emergency else branches.rating)[e]
        ends = branches.from_bus[e], branches.to_bus[e]
        for bus, power in zip(ends, circuit_flows(network, state, e), strict=True):
            mismatch[bus] -= power
            over = abs(power) - rating * (state.vm[bus] if branches.rates_current[e] else 1)
            found[Kind.OVERLOAD, e] = max(over, found.get((Kind.OVERLOAD, e), 0))
    low = buses.emergency_vm_min if emergency else buses.vm_min
    high = buses.emergency_vm_max if emergency else buses.vm_max
    for i in set(range(len(buses))) - set(de_energised):
        found[Kind.P_MISMATCH, i], found[Kind.Q_MISMATCH, i] = mismatch[i].real, mismatch[i].imag
        found[Kind.VOLTAGE, i] = outside(state.vm[i], low[i], high[i])
        shunt_range = buses.switched_b_min[i], buses.switched_b_max[i]
        found[Kind.SHUNT, i] = outside(state.switched_b[i], *shunt_range)
    return found


def slow_base(network, state):
    units, branches = network.generators, network.branches
    found = slow_network(network, state, state.p, state.q, emergency=False)
    for g in range(len(units)):
        found[Kind.P_LIMIT, g] = outside(state.p[g], units.p_min[g], units.p_max[g])
        found[Kind.Q_LIMIT, g] = outside(state.q[g], units.q_min[g], units.q_max[g])
    for e in range(len(branches)):
        spread = state.va[branches.from_bus[e]] - state.va[branches.to_bus[e]]
        found[Kind.ANGLE, e] = outside(spread, branches.angle_min[e], branches.angle_max[e])
    found[Kind.LINEAR, 0] = 0.98 * state.p[5] + state.p[6] + 0.01
    flows = circuit_flows(network, state, 1)[0] - 2 * circuit_flows(network, state, 2)[1]
    found[Kind.LINEAR, 1] = outside(0.5 * state.q[0] + flows.real, -0.1, 0.1)
    return found


def slow_contingency(network, base, contingency_set, k, state, delta, rules):
    units, found = network.generators, {}
    p, q = np.zeros((2, len(units)))
    for g in range(len(units)):
        if g in contingency_set.removed[k]:
            found[Kind.P_RESPONSE, g], found[Kind.Q_RESPONSE, g] = state.p[g], state.q[g]
            continue
        share = contingency_set.participation[contingency_set.group[k], g]
        p[g], q[g] = base.p[g] + share * delta, state.q[g]
        if share and rules.saturation:
            p[g] = np.clip(p[g], units.p_min[g], units.p_max[g])
        low, high = (units.q_min[g], units.q_max[g]) if rules.q_limits else (-np.inf, np.inf)
        found[Kind.P_RESPONSE, g] = state.p[g] - p[g]
        found[Kind.P_LIMIT, g] = outside(p[g], units.p_min[g], units.p_max[g])
        found[Kind.Q_LIMIT, g] = outside(q[g], low, high)
        if units.regulates[g]:
            rise = (state.vm - base.vm)[units.bus[g]]
            sags = min(max(0, -rise), max(0, high - q[g]))
            found[Kind.VOLTAGE_CONTROL, g] = min(max(0, rise), max(0, q[g] - low)) - sags
        else:
            found[Kind.Q_RESPONSE, g] = q[g] - base.q[g]
    return found | slow_network(
        network, state, p, q, True, contingency_set.opened[k], contingency_set.de_energised[k]
    )


def slow_cost(curves, output):
    total = 0.0
    for g, x in enumerate(output):
        total += np.polyval(curves.polynomial[g, ::-1], x)
        points = slice(curves.start[g], curves.start[g + 1])
        xs, ys = curves.output[points], curves.cost[points]
        if len(xs):  # a convex curve is the upper envelope of its segments
            total += max(ys[:-1] + np.diff(ys) / np.diff(xs) * (x - xs[:-1]))
    return total


def assert_lists(violations, expected):
    keys = list(zip(violations.kind.tolist(), violations.element.tolist(), strict=True))
    large = {key: amount for key, amount in expected.items() if abs(amount) > TOLERANCE}
    assert len(keys) == len(large)
    assert dict(zip(keys, violations.amount, strict=True)) == pytest.approx(large, abs=1e-12)
    prices = [price(large[key]) if key[0] in PRICED else 0 for key in keys]
    assert violations.price == pytest.approx(prices, rel=1e-9)


def largest(expected, kinds):
    return max(abs(amount) for (kind, _), amount in expected.items() if kind in kinds)


def penalty(expected):
    return sum(price(amount) for (kind, _), amount in expected.items() if kind in PRICED)


@given(seeds)
def test_a_base_case_is_judged_as_the_slow_version_judges_it(seed):
    network = random_network(seed)
    state, units = random_state(network, seed), network.generators
    expected, verdict = slow_base(network, state), Verifier(network).base(state)

    assert_lists(verdict.violations, expected)
    assert (verdict.violations.contingency == BASE_CASE).all()
    assert verdict.penalty == pytest.approx(penalty(expected), rel=1e-11)
    cost = slow_cost(units.p_cost, state.p) + slow_cost(units.q_cost, state.q)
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
def test_a_batch_is_judged_as_the_slow_version_judges_each_state(seed, rules, is_go):
    network = random_network(seed, is_go=is_go)
    base, contingency_set = (
        random_state(network, seed),
        resolve_contingencies(network, CONTINGENCIES, "droop"),
    )
    order = np.random.default_rng(seed).permutation(len(contingency_set))
    states = [random_state(network, seed + 1 + k) for k in order]
    deltas = np.linspace(-0.6, 0.6, len(order))
    verdicts = Verifier(network).contingencies(
        base, contingency_set, order, stacked(states), deltas, rules
    )

    limits = {Kind.OVERLOAD, Kind.VOLTAGE, Kind.SHUNT, Kind.P_LIMIT, Kind.Q_LIMIT}
    hard_kinds = set(Kind) - (set(PRICED) if rules.hard_limits else limits)
    for i, k in enumerate(order):
        expected = slow_contingency(network, base, contingency_set, k, states[i], deltas[i], rules)
        assert_lists(verdicts.violations.take(verdicts.violations.contingency == k), expected)
        assert verdicts.penalty[i] == pytest.approx(penalty(expected), rel=1e-11)
        assert verdicts.hard[i] == pytest.approx(largest(expected, hard_kinds))
        assert verdicts.mismatch[i] == pytest.approx(largest(expected, PRICED[:2]))
        assert verdicts.overload[i] == pytest.approx(largest(expected, [Kind.OVERLOAD]))


def balanced(network, state, surplus=0.0):
    """The network with no ratings, and loads that leave `surplus` at the first bus only."""
    found, n = slow_base(network, state), len(network.buses)
    load_p = network.buses.load_p + [found[Kind.P_MISMATCH, i] for i in range(n)]
    load_q = network.buses.load_q + [found[Kind.Q_MISMATCH, i] for i in range(n)]
    load_p[0] -= surplus
    branches = replace(network.branches, rating=np.full(len(network.branches), np.inf))
    buses = replace(network.buses, load_p=load_p, load_q=load_q)
    return replace(network, buses=buses, branches=branches)


@pytest.mark.parametrize(
    ("is_go", "surplus", "expected"),
    [(False, 9e-7, 0.0), (False, 2e-6, 0.2), (True, 9e-7, 0.09), (False, -0.53, 1_252_000)],
)
def test_a_violation_is_free_or_priced_whole(is_go, surplus, expected):
    network = random_network(1, is_go=is_go)
    state = random_state(network, 1)
    network = balanced(network, state, surplus)
    verdict = Verifier(network, Pricing.of(network, 1)).base(state)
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
    network = random_network(3)
    good, contingency_set = (
        random_state(network, 3),
        resolve_contingencies(network, CONTINGENCIES, "droop"),
    )
    verifier = Verifier(network)
    for at in range(len(getattr(good, name))):  # the dark bus and its unit too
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
    network = random_network(4)
    state, contingency_set = (
        random_state(network, 4),
        resolve_contingencies(network, CONTINGENCIES, "droop"),
    )
    verifier = Verifier(network)
    with pytest.raises(ValueError, match="shape"):
        verifier.base(State(state.vm[:-1], state.va, state.switched_b, state.p, state.q))
    with pytest.raises(ValueError, match="shape"):
        verifier.contingencies(state, contingency_set, [0, 1], state.as_batch(), [0.0, 0.0])
    with pytest.raises(IndexError):
        verifier.contingency(state, contingency_set, len(contingency_set), state, 0.0)


def test_joining_keeps_the_later_verdict_on_each_event():
    network = random_network(5)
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
