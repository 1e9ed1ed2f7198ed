"""Valid states for every contingency, their compressed forms, and polishing."""

import runpy
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import gridward
from gridward.ac.flow import FlowPattern, FlowStatus, OutageSolver, solve_base_case
from gridward.grid.network_change import Contingency
from gridward.grid.outages import resolve_contingencies
from gridward.grid.state import State
from gridward.verify import Kind, Verifier
from tests.flow.grids import meshed_grid, outages
from tests.verify.random_grids import random_network, within_limits


class Study:
    def __init__(self, network, contingencies, response="droop", **options):
        self.network, self.base = network, within_limits(network)
        self.contingency_set = resolve_contingencies(network, contingencies, response)
        self.solver = OutageSolver(FlowPattern(network), self.base, self.contingency_set, **options)
        self.every = np.arange(len(contingencies))

    def judge(self, batch):
        return Verifier(self.network).contingencies(
            self.base, self.contingency_set, batch.indices, batch.states, batch.delta
        )

    def checked_states(self):
        """Valid states, which their compressed forms regenerate."""
        batch = self.solver.valid_states(self.every)
        first, again = map(
            self.judge, (batch, self.solver.regenerate(self.every, batch.compressed_states))
        )
        assert max(first.hard.max(), again.hard.max()) <= 1e-7
        # Twice the solver's tolerance on the sum of residuals; in the last tier, on one of them.
        largest = np.maximum(first.mismatch, first.overload)
        allowed = np.select([largest > 0.52, largest > 0.02], [2e-8 * 1e8, 2e-7 * 5e5], 2e-7 * 1e5)
        assert (np.abs(again.penalty - first.penalty) <= allowed).all()
        return batch, first


def with_buses(network, **changes):
    return replace(network, buses=replace(network.buses, **changes))


@settings(max_examples=25)
@given(
    st.integers(0, 10**6),
    st.booleans(),
    st.sampled_from([0.0, 0.003, 0.05]),
    st.sampled_from(["droop", "slack"]),
)
def test_every_contingency_gets_a_valid_state_that_can_be_compressed(seed, is_go, band, response):
    network = meshed_grid(seed, is_go=is_go, band=band)
    batch, _ = Study(network, outages(network, 10, seed), response).checked_states()
    assert np.mean(batch.status <= FlowStatus.REPAIRED) > 0.9


@example(16, False)  # every unit ends at a limit, and there is a second solution
@example(40, False)  # neighbours keep undoing each other's switches
@example(164, False)  # a unit with no lower limit passes the upper bound on its way
@given(st.integers(0, 10**6), st.booleans())
def test_states_are_valid_from_a_base_point_far_from_balance(seed, is_go):
    network = random_network(seed, is_go=is_go)
    Study(network, outages(network, 5, seed)).checked_states()


def test_harmless_outages_cost_next_to_nothing_where_every_residual_is_priced():
    network = meshed_grid(1, 200, is_go=True, band=0.5)
    study = Study(network, outages(network))
    batch, verdicts = study.checked_states()
    harmless = (batch.status == FlowStatus.RESPONDED) & (batch.shortfall == 0)
    harmless &= study.contingency_set.separated.sizes == 0
    assert harmless.mean() > 0.9
    assert verdicts.penalty[harmless].max() < 1e-2


def one_low_voltage(shunt_at):
    """An outage that takes one bus 0.002 below its bound, and a shunt where `shunt_at` says."""
    network = meshed_grid(2)
    size, branches = len(network.buses), network.branches
    network = with_buses(
        network, emergency_vm_min=np.full(size, 0.5), emergency_vm_max=np.full(size, 1.5)
    )
    study = Study(network, outages(network)[:20])
    change = study.solver.respond(study.every).states.vm - study.base.vm
    change[:, network.generators.bus] = 0
    contingency, bus = np.unravel_index(change.argmin(), change.shape)
    unrepaired_vm, low = study.base.vm[bus] + change.min(), network.buses.emergency_vm_min.copy()
    low[bus] = unrepaired_vm + 0.002
    ends = np.delete([branches.from_bus, branches.to_bus], contingency, axis=1)
    neighbour = min(ends[::-1][ends == bus], key=lambda i: change[contingency, i])
    shunts = np.arange(size) == {"own": bus, "neighbour": neighbour, "none": -1}[shunt_at]
    network = with_buses(
        network, emergency_vm_min=low, switched_b_min=-1.0 * shunts, switched_b_max=1.0 * shunts
    )
    return (
        Study(network, [outages(network)[contingency]]),
        bus,
        unrepaired_vm,
        np.flatnonzero(shunts),
    )


@pytest.mark.parametrize("shunt_at", ["own", "neighbour"])
def test_a_shunt_mends_a_voltage_for_nothing(shunt_at):
    study, bus, unrepaired_vm, shunts = one_low_voltage(shunt_at)
    batch, verdicts = study.checked_states()
    assert verdicts.penalty[0] == 0
    assert batch.compressed(0).moved_shunts.tolist() == shunts.tolist()
    assert batch.excursions.bus.tolist() == [bus]
    assert batch.excursions.vm == pytest.approx([unrepaired_vm], abs=1e-5)


def test_without_a_shunt_the_voltage_is_pinned_and_gets_a_reactive_slack():
    study, bus, unrepaired_vm, _ = one_low_voltage("none")
    batch, verdicts = study.checked_states()
    found = verdicts.violations
    assert (found.kind.tolist(), found.element.tolist()) == ([Kind.Q_MISMATCH], [bus])
    assert found.amount[0] < 0
    assert batch.states.vm[0, bus] == pytest.approx(unrepaired_vm + 0.002, abs=1e-12)
    assert batch.excursions.bus.tolist() == batch.compressed(0).pinned.tolist() == [bus]


def test_a_shortfall_is_spread_over_the_cheapest_tier():
    network = meshed_grid(5, 60, band=0.5)
    units = replace(network.generators, p_max=network.stored.p)
    study = Study(replace(network, generators=units), [Contingency(generators=(4,), label="unit")])
    batch, verdicts = study.checked_states()
    assert batch.shortfall[0] > 0.4
    assert verdicts.mismatch[0] == pytest.approx(0.02)
    assert verdicts.penalty[0] == pytest.approx(1e5 * batch.shortfall[0], rel=1e-6)


def test_an_outage_with_no_power_flow_is_reported_and_still_gets_a_valid_state():
    network = meshed_grid(6, band=0.1)
    branches, load = network.branches, network.buses.load_p.copy()
    impedance, spur = branches.impedance.copy(), len(network.buses) - 1
    # The spur's bus gets a second feeder, far too weak to carry its load alone.
    from_bus, to_bus = branches.from_bus.copy(), branches.to_bus.copy()
    from_bus[21], to_bus[21], impedance[21] = 9, spur, 40j / (10 * load[spur])
    weak = replace(branches, from_bus=from_bus, to_bus=to_bus, impedance=impedance)
    study = Study(
        replace(network, branches=weak), [Contingency((len(branches) - 1,), label="feeder")]
    )
    plain = study.solver.respond([0])
    assert plain.status[0] == FlowStatus.DIVERGED
    assert np.isnan(plain.states.vm).all()
    batch, verdicts = study.checked_states()
    assert batch.status[0] == FlowStatus.PARTIAL
    assert verdicts.penalty[0] < study.judge(study.solver.unchanged([0])).penalty[0]


@pytest.mark.parametrize("is_go", [False, True])
def test_unchanged_states_are_valid_and_can_be_compressed(is_go):
    network = meshed_grid(7, is_go=is_go)
    high = network.buses.emergency_vm_max.copy()
    high[3] = network.stored.vm[3] - 1e-4  # its units have to leave their set point
    study = Study(with_buses(network, emergency_vm_max=high), outages(network, 10))
    batch = study.solver.unchanged(study.every)
    assert study.judge(batch).hard.max() < 1e-12
    again = study.solver.regenerate(study.every, batch.compressed_states)
    assert np.array_equal(again.states.vm, batch.states.vm)
    assert np.array_equal(again.states.q, batch.states.q)
    study.checked_states()


def test_a_compressed_state_that_fits_no_state_or_bus_is_refused():
    network = meshed_grid(0)
    study = Study(network, outages(network)[:1])
    compressed, one = study.solver.valid_states([0]).compressed(0), np.ones(1)
    absurd = replace(compressed, balance_slack=np.array([9]), slack_p=500 * one, slack_q=500 * one)
    assert study.solver.regenerate([0], [absurd]).status[0] == FlowStatus.DIVERGED
    with pytest.raises(IndexError):
        study.solver.regenerate([0], [replace(absurd, balance_slack=np.array([999]))])


@settings(max_examples=15)
@given(st.integers(0, 10**6))
def test_polishing_keeps_shunts_and_mismatches_and_drops_the_noise(seed):
    network, rng = meshed_grid(seed, is_go=True, band=0.01), np.random.default_rng(seed)
    study = Study(network, outages(network)[::4])
    batch, verdicts = study.checked_states()
    for k in study.every:
        state = batch.states.at(k)
        noisy = State(*(x + 1e-9 * rng.standard_normal(len(x)) for x in state.arrays().values()))
        compressed, polished, delta = study.solver.polish(k, noisy, batch.delta[k])
        again = study.solver.regenerate([k], [compressed])
        verdict = study.judge(again)
        assert np.array_equal(again.states.vm[0], polished.vm)
        assert again.delta[0] == delta
        assert verdict.hard[0] <= 1e-7
        assert verdict.penalty[0] <= verdicts.penalty[k] * (1 + 1e-5) + 0.015
    assert study.solver.polish(0, replace(state, vm=state.vm * np.nan), 0.0) is None


@pytest.mark.parametrize("name", ["tiny", "02R-s131", "03R-s195"])
def test_the_go_judge_accepts_every_state_at_our_price(shared, name):
    folder = shared / "data/go1" / name
    network, judge = gridward.load(folder), runpy.run_path(shared / "go1_score.py")["Case"](folder)
    study = Study(network, network.contingencies)
    batch, verdicts = study.checked_states()
    numbers, units = network.buses.number, network.generators
    order = np.argsort([judge.bus_at[number] for number in numbers])
    unit_at = [judge.gen_at[numbers[b], id_] for b, id_ in zip(units.bus, units.id, strict=True)]
    for k, label in enumerate(study.contingency_set.labels):
        state, (p0, q) = batch.states.at(k), np.zeros((2, len(judge.gen_at)))
        p0[unit_at], q[unit_at] = study.base.p, state.q
        theirs = state.vm[order], state.va[order], state.switched_b[order], None, q
        penalty, hard = judge.judge_contingency(
            label, theirs, batch.delta[k], study.base.vm[order], p0
        )
        assert hard <= 1e-7
        assert penalty == pytest.approx(verdicts.penalty[k], abs=1e-2, rel=1e-9)


def test_a_bus_that_cycles_between_pv_and_pq_is_found_once_and_then_pinned():
    # Behind a series capacitor, more reactive power lowers the voltage.
    network = meshed_grid(4)
    units, branches = network.generators, network.branches
    alone = np.bincount(units.bus)[units.bus] == 1
    unit = np.flatnonzero(alone & units.regulates & (units.q_min < units.q_max))[-1]
    bus = units.bus[unit]
    at_bus = (branches.from_bus == bus) | (branches.to_bus == bus)
    impedance = np.where(at_bus, 0.2 * branches.impedance.conj(), branches.impedance)
    network = replace(network, branches=replace(branches, impedance=impedance))
    stored = solve_base_case(FlowPattern(network), q_limits=False).state
    q_max = np.where(np.arange(len(units)) == unit, stored.q, np.inf)
    units = replace(units, q_min=np.full(len(units), -np.inf), q_max=q_max)
    network = replace(network, stored=stored, generators=units)

    slow, before = Study(network, 5 * outages(network)).checked_states()
    quick, after = Study(network, 5 * outages(network), sample_from_buses=0).checked_states()
    cycling = slow.status == FlowStatus.CYCLING
    assert cycling.mean() > 0.2
    assert quick.iterations[cycling].sum() < 0.2 * slow.iterations[cycling].sum()
    assert np.abs(after.penalty - before.penalty)[cycling].max() < 0.02
    assert after.penalty.sum() <= 1.01 * before.penalty.sum()
