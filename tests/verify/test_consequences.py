"""The verifier's own islanding and responders: against the solvers', and against arithmetic."""

import math
from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

import gridward
from gridward.ac.flow import FlowPattern, OutageSolver, solve_base_case
from gridward.arrays import Ragged
from gridward.grid.injections import FixedGenerators, Loads, Shunts
from gridward.grid.load_changes import scale_load
from gridward.grid.network import Branches, Buses, DcLines, Generators, Network
from gridward.grid.network_change import Contingency, Scaling
from gridward.grid.outages import resolve_contingencies
from gridward.grid.rules import FORMAT_1, GO, OPERATOR
from gridward.grid.state import State
from gridward.verify import Criteria, Kind, Verifier, islanding
from gridward.verify.consequences import consequences_of
from gridward.verify.spanning_forest import SpanningForest

RESPONSES = [
    ("droop", math.nan),
    ("area", math.nan),
    ("slack", math.nan),
    ("corrective", math.nan),
    ("corrective", 0.3),
]


def grid(ends, unit_buses, p_max, *, references=None, dc_lines=0):
    """A lossless network with 10 MW of load at each bus. The last generators end DC lines."""
    from_bus, to_bus = np.array(ends).T
    n, m, g = 1 + max(np.max(ends), *unit_buses), len(ends), len(unit_buses)
    _, island = connected_components(coo_array((np.ones(m), (from_bus, to_bus)), (n, n)))
    is_reference = np.zeros(n, bool)
    is_reference[references(island) if references else np.unique(island, return_index=True)[1]] = 1
    low, high, zero, free = np.full(n, 0.9), np.full(n, 1.1), np.zeros(n), np.full(m, np.inf)
    first_end, p_max = g - 2 * dc_lines + 2 * np.arange(dc_lines), np.array(p_max, float)
    return Network(
        name="grid",
        base_mva=100.0,
        buses=Buses(
            number=np.arange(n) + 1,
            area=np.arange(n) % 3,
            island=island.astype(np.int64),
            is_reference=is_reference,
            vm_min=low,
            vm_max=high,
            emergency_vm_min=low,
            emergency_vm_max=high,
            switched_b_min=zero,
            switched_b_max=zero,
        ),
        branches=Branches(
            row=np.arange(m) + 1,
            circuit=np.arange(m).astype(str),
            from_bus=from_bus,
            to_bus=to_bus,
            is_transformer=np.zeros(m, bool),
            impedance=np.full(m, 0.05j),
            charging=np.zeros(m),
            magnetising=np.zeros(m, complex),
            tap=np.ones(m),
            shift=np.zeros(m),
            rating=free,
            emergency_rating=free,
            rates_current=np.zeros(m, bool),
            angle_min=-free,
            angle_max=free,
        ),
        generators=Generators(
            row=np.arange(g) + 1,
            id=np.arange(g).astype(str),
            bus=np.array(unit_buses),
            p_min=np.zeros(g),
            p_max=p_max,
            q_min=np.full(g, -9.0),
            q_max=np.full(g, 9.0),
            vm_set=np.ones(g),
            regulates=np.ones(g, bool),
            participation=p_max.clip(0, 5),
            p_cost=None,
        ),
        stored=State(np.ones(n), zero, zero, np.full(g, 0.1), np.zeros(g)),
        loads=Loads.at_buses(np.full(n, 0.1)),
        shunts=Shunts.at_buses(np.full(n, 0.01j)),
        fixed_generators=FixedGenerators.at_buses(np.full(n, 0.02)),
        dc_lines=DcLines(first_end, first_end + 1, np.zeros(dc_lines), np.zeros(dc_lines)),
    )


def sparse_grid(rng):
    """A forest with a few chords, so rich in islands, spurs, ties, condensers and DC lines."""
    n = int(rng.integers(3, 14))
    name = rng.permutation(n)
    ends = [(name[i], name[rng.integers(max(i - 3, 0), i)]) for i in range(1, n)]
    ends = [pair for i, pair in enumerate(ends) if i == 0 or rng.random() < 0.85]
    ends += [rng.choice(n, 2, replace=False) for _ in range(rng.integers(0, 4))]
    ends = [rng.permutation(pair) for pair in ends]
    _, island = connected_components(coo_array((np.ones(len(ends)), np.array(ends).T), (n, n)))

    def one_bus_of_each(island):
        return [rng.choice(np.flatnonzero(island == i)) for i in range(island.max() + 1)]

    dc_lines = int(rng.integers(0, 3))
    buses = rng.permutation([*one_bus_of_each(island), *rng.integers(0, n, 2 + 2 * dc_lines)])
    p_max = rng.choice([0, 1, 1, 2, 3, np.inf], len(buses))
    network = grid(ends, buses, p_max, references=one_bus_of_each, dc_lines=dc_lines)
    units = replace(
        network.generators,
        p_min=np.where(rng.random(len(buses)) < 0.2, p_max.clip(0, 3), 0.0),
        ramp=rng.choice([0, 0.5, 9], len(buses)) if rng.random() < 0.7 else None,
    )
    return replace(network, generators=units)


def contingencies_of(network, rng):
    """Every single branch and generator, and some that change several elements of any kind."""
    m, g, n = len(network.branches), len(network.generators), len(network.buses)

    def some(count, most):
        return tuple(rng.permutation(count)[: rng.integers(0, most + 1)].tolist())

    def scaled():
        return tuple(Scaling(i, 0.5) for i in some(n, 1))

    return [
        *(Contingency(branches=(e,), label=f"branch {e}") for e in range(m)),
        *(Contingency(generators=(j,), label=f"generator {j}") for j in range(g)),
        *(Contingency(some(m, 3), some(g, 2), label=f"several {i}") for i in range(6)),
        *(
            Contingency(some(m, 1), (), scaled(), scaled(), scaled(), label=f"loads {i}")
            for i in range(3)
        ),
    ]


def as_sets(lists):
    return [set(lists[k].tolist()) for k in range(len(lists))]


def assert_agree(network, contingency_set):
    own = consequences_of(network, contingency_set, network.stored)
    assert as_sets(own.de_energised) == as_sets(contingency_set.de_energised)
    assert as_sets(own.opened) == as_sets(contingency_set.opened)
    assert as_sets(own.removed) == as_sets(contingency_set.removed)
    np.testing.assert_array_equal(
        own.participation[own.group], contingency_set.participation[contingency_set.group]
    )


@pytest.mark.parametrize("rules", [OPERATOR, GO, FORMAT_1], ids=lambda rules: rules.name)
@pytest.mark.parametrize(("response", "ramp"), RESPONSES)
def test_the_verifier_and_the_solvers_agree_on_random_grids(rules, response, ramp):
    rng = np.random.default_rng(list((rules.name + response + str(ramp)).encode()))
    for _ in range(10):
        network = sparse_grid(rng)
        listed = contingencies_of(network, rng)
        contingency_set = resolve_contingencies(network, listed, response, ramp, rules)
        assert_agree(network, contingency_set)
        assert_agree(network, contingency_set.as_droop())


def test_they_agree_on_every_double_outage_of_the_example():
    network = gridward.load("example")
    pairs = combinations(range(len(network.branches)), 2)
    listed = [Contingency(branches=pair, label=str(pair)) for pair in pairs]
    contingency_set = resolve_contingencies(network, listed, "droop")
    assert (contingency_set.separated.sizes > 0).sum() > 1
    assert_agree(network, contingency_set)


def after(network, base=None, **change):
    """The de-energised buses and the participation factors after one contingency."""
    contingency_set = resolve_contingencies(network, [Contingency(label="", **change)], "droop")
    found = consequences_of(network, contingency_set, base or network.stored)
    return set(found.de_energised[0].tolist()), found.participation[found.group[0]].tolist()


def test_the_largest_piece_with_a_source_survives():
    chain = [(0, 1), (1, 2), (2, 3), (3, 4)]
    assert after(grid(chain, [0, 4], [1, 1]), branches=(0,))[0] == {0}
    assert after(grid(chain, [0, 4], [1, 0]), branches=(0,))[0] == {1, 2, 3, 4}  # a condenser
    assert after(grid(chain, [0, 4], [1, 0]), generators=(0,))[0] == {0, 1, 2, 3, 4}
    assert after(grid(chain[:3], [0, 3], [1, 1]), branches=(1,))[0] == {2, 3}  # a tie


def test_an_island_fed_by_a_dc_line_goes_with_the_bus_of_its_far_end():
    network = grid([(0, 1), (1, 2), (3, 4)], [0, 2, 3], [1, 1, 1], dc_lines=1)
    assert after(network, branches=(1,)) == ({2, 3, 4}, [1, 0, 0])


def test_the_statuses_of_the_base_case_decide_what_is_cut_off_and_who_responds():
    ring = grid([(0, 1), (1, 2), (2, 3), (3, 0)], [0, 1, 2], [1, 2, 3])
    assert after(ring, branches=(2,)) == (set(), [1, 2, 3])
    switched = replace(
        ring.stored,
        branch_status=np.array([True, True, True, False]),
        generator_status=np.array([True, False, True]),
    )
    assert after(ring, switched, branches=(2,)) == ({3}, [1, 0, 3])
    assert after(ring, switched, branches=(3,)) == (set(), [1, 0, 3])


def test_single_outages_of_a_large_grid_need_no_search_and_are_worked_out_once(monkeypatch):
    """On a ring, which is the worst case for a local search, with a spur at every tenth bus."""
    n, searches = 10_000, []
    spurs = [(i, n + i // 10) for i in range(0, n, 10)]
    network = grid([(i, (i + 1) % n) for i in range(n)] + spurs, [0, 5], [1, 1])
    listed = [Contingency(branches=(e,), label=str(e)) for e in range(len(network.branches))]
    contingency_set = replace(resolve_contingencies(network, [], "droop"), contingencies=listed)

    def counted(layout, branches_at, is_closed):
        searches.append(1)
        return SpanningForest(layout, branches_at, is_closed)

    monkeypatch.setattr(islanding, "SpanningForest", counted)
    found = consequences_of(network, contingency_set, network.stored)
    assert as_sets(found.de_energised) == [set()] * n + [{end} for _, end in spurs]
    another_base = replace(network.stored, p=2 * network.stored.p)
    assert consequences_of(scale_load(network, 0.5), contingency_set, another_base) is found
    assert len(searches) == 1  # for the islands of the base case


TRIANGLE_AND_SPUR = grid([(0, 1), (1, 2), (2, 0), (2, 3)], [0, 1, 2, 3], [1, 2, 3, 4])
UNIT, SPUR = Contingency(generators=(1,), label="unit"), Contingency(branches=(3,), label="spur")
LOAD = Contingency(loads=(Scaling(2),), label="load")


def verdict_on_solvers_state(contingency, corrupt):
    """The solvers follow the set that `corrupt` makes, and the verifier is handed that set too."""
    network = TRIANGLE_AND_SPUR
    pattern = FlowPattern(network)
    base = solve_base_case(pattern).state
    contingency_set = corrupt(resolve_contingencies(network, [contingency], "droop"))
    batch = OutageSolver(pattern, base, contingency_set).respond([0])
    return Verifier(network).contingency(
        base, contingency_set, 0, batch.states.at(0), batch.delta[0], Criteria(hard_limits=False)
    )


def derived_for(contingency):
    """A corruption: all that the solvers derived is really of another contingency."""
    other = resolve_contingencies(TRIANGLE_AND_SPUR, [contingency], "droop")
    return lambda right: replace(other, contingencies=right.contingencies)


def with_equal_shares(right):
    return replace(right, participation=np.ones_like(right.participation))


@pytest.mark.parametrize("contingency", [UNIT, SPUR], ids=lambda each: each.label)
def test_a_state_that_rests_on_the_right_set_is_accepted(contingency):
    assert verdict_on_solvers_state(contingency, lambda right: right).hard < 1e-8


@pytest.mark.parametrize(
    ("contingency", "corrupt", "kind"),
    [
        pytest.param(UNIT, with_equal_shares, Kind.P_RESPONSE, id="wrong responders"),
        pytest.param(SPUR, derived_for(Contingency(label="")), Kind.P_RESPONSE, id="missed island"),
        pytest.param(
            Contingency(branches=(0,), label="ring"),
            derived_for(Contingency(branches=(0, 3), label="")),
            Kind.Q_MISMATCH,
            id="invented island",
        ),
        pytest.param(LOAD, derived_for(Contingency(label="")), Kind.P_MISMATCH, id="missed load"),
    ],
)
def test_a_state_that_rests_on_a_corrupted_set_is_refused(contingency, corrupt, kind):
    verdict = verdict_on_solvers_state(contingency, corrupt)
    assert verdict.hard >= verdict.worst[kind] > 0.01


def test_nothing_that_the_solvers_derived_is_read():
    def blanked(right):
        none = Ragged.of([[]])
        derived = dict.fromkeys(["opened", "removed", "separated", "de_energised"], none)
        return replace(right, **derived, group=None, participation=None, origin=None)

    network, state = TRIANGLE_AND_SPUR, TRIANGLE_AND_SPUR.stored
    right = resolve_contingencies(network, [SPUR], "droop")
    verdicts = [
        Verifier(network).contingency(state, each, 0, state, 0.1, Criteria(all_hard=True))
        for each in (right, blanked(right))
    ]
    np.testing.assert_equal(vars(verdicts[0].violations), vars(verdicts[1].violations))
    assert verdicts[1].amounts(Kind.P_RESPONSE, 4) == pytest.approx([-0.1, -0.2, -0.3, 0.1])
