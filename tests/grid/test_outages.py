"""What a contingency separates, and who responds to it."""

from dataclasses import asdict, replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gridward
from gridward.grid.network import DcLines
from gridward.grid.network_change import Contingency, Scaling
from gridward.grid.outages import lost_power, resolve_contingencies
from gridward.grid.rules import FORMAT_1
from tests.flow.grids import meshed_grid, outages


def slow_separation(network, contingency):
    """Flood from every running unit, and keep the largest piece."""
    branches, units, size = network.branches, network.generators, len(network.buses)
    ends = np.delete([branches.from_bus, branches.to_bus], list(contingency.branches), axis=1)
    pairs, best = [set(pair) for pair in ends.T.tolist()], set()
    for bus in sorted(np.delete(units.bus, list(contingency.generators)).tolist()):
        piece, grown = set(), {bus}
        while grown != piece:
            piece, grown = grown, grown.union(*(pair for pair in pairs if pair & grown))
        best = max(best, piece, key=len)
    return sorted(set(range(size)) - best)


def thinned(network, seed):
    """With the chords doubling other branches instead, and a ring branch too: many bridges."""
    branches, ring = network.branches, len(network.buses) - 4
    source = np.arange(len(branches))
    source[ring - 1 : -5] = np.random.default_rng(seed).integers(0, 4, len(branches) - 4 - ring)
    moved = replace(branches, from_bus=branches.from_bus[source], to_bus=branches.to_bus[source])
    return replace(network, branches=moved)


def responders(contingency_set, k):
    return np.flatnonzero(contingency_set.participation[contingency_set.group[k]]).tolist()


@given(st.integers(0, 10**6), st.booleans())
def test_separated_buses_are_those_of_a_flood_fill(seed, thin):
    network = meshed_grid(seed, 13)  # an odd size, so that one cut never gives equal halves
    network = thinned(network, seed) if thin else network
    contingencies = outages(network, 0 if thin else 8, seed)
    contingency_set, branches = (
        resolve_contingencies(network, contingencies, "droop"),
        network.branches,
    )
    for k, contingency in enumerate(contingencies):
        de_energised = slow_separation(network, contingency)
        touching = np.isin(branches.from_bus, de_energised) | np.isin(branches.to_bus, de_energised)
        stranded = np.isin(network.generators.bus, de_energised)
        assert (
            contingency_set.separated[k].tolist()
            == contingency_set.de_energised[k].tolist()
            == de_energised
        )
        assert set(contingency_set.opened[k]) == {*contingency.branches, *np.flatnonzero(touching)}
        assert set(contingency_set.removed[k]) == {
            *contingency.generators,
            *np.flatnonzero(stranded),
        }
        assert contingency_set.origin[k] not in de_energised
        assert contingency_set.origin[k] >= 0 or len(de_energised) == len(network.buses)


def test_a_small_piece_with_the_only_unit_outlives_a_large_one():
    network = meshed_grid(0)
    others = tuple(np.flatnonzero(network.generators.bus != 22).tolist())
    every = tuple(range(len(network.generators)))
    lost = (
        Contingency((len(network.branches) - 2,), others, label="spur"),
        Contingency((), every, label="all"),
    )
    contingency_set = resolve_contingencies(network, lost, "droop")
    assert set(range(24)) - set(contingency_set.separated[0]) == {22}
    assert contingency_set.separated.sizes[1] == 24
    assert contingency_set.origin.tolist() == [22, -1]


@pytest.mark.parametrize("is_go", [False, True])
def test_lost_power_counts_what_is_cut_off_once(is_go):
    network = meshed_grid(0, is_go=is_go)
    lost = Contingency((len(network.branches) - 4,), (2, 4), label="spur and its unit")
    contingency_set = resolve_contingencies(network, [lost], "droop")
    assert contingency_set.separated[0].tolist() == [20, 21]
    assert len(contingency_set.de_energised[0]) == (0 if is_go else 2)
    load, generation = lost_power(network, contingency_set, network.stored.p)
    assert load == pytest.approx([network.buses.load_p[[20, 21]].sum()])
    assert generation == pytest.approx([network.stored.p[[2, 4]].sum()])


def test_the_responders_are_those_of_the_island_or_of_the_contingent_areas():
    network = meshed_grid(0)
    units = network.generators
    area, willing = network.buses.area[units.bus], units.participation > 0
    second = tuple(np.flatnonzero(area == 2).tolist())
    lost = [
        Contingency((0,), label="inside"),
        Contingency((9,), label="tie"),
        Contingency((), second, label="area"),
    ]
    assert (
        responders(resolve_contingencies(network, lost, "droop"), 0)
        == np.flatnonzero(willing).tolist()
    )
    shares = resolve_contingencies(network, lost, "area").participation[
        0
    ] / units.participation.clip(1e-9)
    assert shares[willing & (area == 1)] == pytest.approx(1)
    assert shares[willing & (area == 2)] == pytest.approx(1e-7, rel=1e-6, abs=0)
    contingency_set = resolve_contingencies(network, lost, "droop", rules=FORMAT_1)
    assert responders(contingency_set, 0) == np.flatnonzero(willing & (area == 1)).tolist()
    assert (
        responders(contingency_set, 1)
        == responders(contingency_set, 2)
        == np.flatnonzero(willing).tolist()
    )
    assert responders(
        resolve_contingencies(replace(network, is_go=True), lost, "droop"), 2
    ) == list(second)


def test_the_slack_moves_to_the_largest_unit_when_the_reference_units_are_gone():
    network = meshed_grid(0)
    p_max = np.where(np.arange(len(network.generators)) == 3, 9.0, 1.0)
    network = replace(network, generators=replace(network.generators, p_max=p_max))
    at_reference = np.flatnonzero(network.generators.bus == 0).tolist()
    lost = [Contingency((), (0,), label="one"), Contingency((), tuple(at_reference), label="all")]
    contingency_set = resolve_contingencies(network, lost, "slack")
    assert [responders(contingency_set, k) for k in range(2)] == [at_reference, [3]]


def test_a_dc_line_goes_with_either_end():
    line = DcLines(np.array([3]), np.array([6]), np.zeros(1), np.zeros(1))
    network = replace(meshed_grid(0), dc_lines=line)
    lost = [
        Contingency((), (6,), label="end"),
        Contingency((len(network.branches) - 2,), label="spur"),
    ]
    contingency_set = resolve_contingencies(network, lost, "droop")
    assert contingency_set.removed[0].tolist() == contingency_set.removed[1].tolist() == [3, 6]
    assert not {3, 6} & {*responders(contingency_set, 0), *responders(contingency_set, 1)}


def test_a_set_in_another_order_is_that_of_the_list_in_that_order():
    network = gridward.load("example")
    listed = [Contingency((e,), label=str(e)) for e in range(len(network.branches))]
    listed += [Contingency(loads=(Scaling(i), Scaling(i + 1, 0.5)), label="") for i in range(3)]
    order = np.random.default_rng(1).permutation(len(listed))
    taken = resolve_contingencies(network, listed, "droop").take(order)
    fresh = resolve_contingencies(network, [listed[k] for k in order], "droop")
    assert taken.contingencies == fresh.contingencies
    np.testing.assert_equal(asdict(taken), asdict(fresh))
