"""Loads, shunts and fixed generation as elements, and the network that a change leaves."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import gridward
from gridward.formats.matpower.writer import write_matpower
from gridward.grid.changed_network import changed_network
from gridward.grid.injections import Loads
from gridward.grid.load_changes import add_load, scale_load
from gridward.grid.names import IDLE, Names, UnknownNameError
from gridward.grid.network_change import Contingency, NetworkChange, Scaling
from gridward.grid.outages import lost_power, resolve_contingencies
from gridward.grid.sorting import Sorting
from gridward.grid.tiling import tiled

# Bus 7 hangs on one line, and bus 9 is isolated. Load A at bus 7 has distributed generation.
RAW = """\
0, 100.0, 34
title
subtitle
0
7,'',230,1
1,'',230,3
2,'',230,1
9,'',230,4
0
7,'A',1,1,1,40,8,0,0,0,0,1,1,0,30,3,1
2,'B',1,1,1,20,4,10,2,5,-1
2,'A',1,1,1,15,0
2,'C',0,1,1,99,0,0,0,0,0,1,1,0,7,0,1
9,'1',1,1,1,6,0
0
2,'S',1,1,12
2,'T',0,0,50
0
1,'1',60,0,200,-200,1.0,0,100,0,1,0,0,1,1,100,300,0
0
1,2,'1',0,0.05
1,2,'2',0,0.05
2,7,'1',0,0.05
0
0
0
Q
"""


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    path = tmp_path_factory.mktemp("case") / "elements.raw"
    path.write_text(RAW)
    return gridward.load(path)


def named(network, table):
    return list(zip(network.buses.number[table.bus].tolist(), table.id.tolist(), strict=True))


def test_elements_keep_their_ids_and_the_buses_have_their_sums(network):
    buses, names = network.buses, Names(network)
    assert named(network, network.loads) == [(7, "A"), (2, "B"), (2, "A")]
    assert named(network, network.fixed_generators) == [(7, "A")]
    assert_allclose(buses.load_p + 1j * buses.load_q, [0.1 + 0.05j, 0, 0.35 + 0.04j])
    assert_allclose(buses.shunt_g + 1j * buses.shunt_b, [0, 0, 0.06 + 0.11j])
    assert_allclose(buses.load(2.0), [0.4 + 0.08j, 0, 0.75 + 0.12j])
    assert (names.loads(2, ""), names.loads(2, "a"), names.loads(9, "1")) == (
        [1, 2, IDLE],
        [2],
        [IDLE],
    )
    assert (names.shunts(2, "T"), names.fixed_generators(2, "C")) == ([IDLE], [IDLE])
    with pytest.raises(UnknownNameError, match="shunt at bus 7"):
        names.shunts(7, "")


def test_the_sums_follow_any_change_of_the_elements(network):
    assert_allclose(replace(network, loads=Loads()).buses.load_p, [-0.3, 0, 0])
    assert_allclose(add_load(network, np.array([0, 1.0, 0])).buses.load_p, [0.1, 1, 0.35])
    assert replace(network, name="other").buses is network.buses
    copies = scale_load(tiled(network, np.ones(2)), np.repeat([1.0, 2.0], 3))
    assert_allclose(copies.buses.load_p, [0.1, 0, 0.35, 0.5, 0, 0.7])


def test_other_loads_leave_fixed_generation_and_shunts_alone(network):
    heavier = gridward.with_loads(network, scale=1.5, mw={2: 100})
    assert_allclose(heavier.loads.power.real, [0.6, 0.7, 0.3])
    assert_allclose(heavier.buses.net_load().real, [0.3, 0, 1.0])
    assert_allclose(heavier.buses.shunt_b, [0, 0, 0.12])
    assert gridward.pf(heavier).generators.p_mw.sum() == pytest.approx(131, abs=0.05)


def test_the_tables_show_fixed_generation_only_where_there_is_any(network):
    tables = gridward.to_tables(network)
    assert tables["buses"].loc[7, ["load_mw", "fixed_generation_mw"]].tolist() == [40, 30]
    assert_allclose(gridward.from_tables(**tables).buses.net_load(), network.buses.net_load())
    assert "fixed_generation_mw" not in gridward.to_tables("example")["buses"]


def test_an_edit_keeps_the_elements_and_the_contingencies_that_name_them(network):
    lost = Contingency(loads=(Scaling(2),), fixed_generators=(Scaling(0),), label="both")
    spur = {"from_bus": 2, "to_bus": 7, "in_service": False}
    cut = gridward.with_elements(replace(network, contingencies=(lost,)), branches=spur)
    assert cut.contingencies == (Contingency(loads=(Scaling(1),), label="both"),)
    assert (7, "A") in cut.idle.loads and (7, "A") in cut.idle.fixed_generators
    assert any("30 MW of fixed generation and 40 MW of load" in text for text in cut.warnings)
    back = gridward.with_elements(cut, branches={**spur, "in_service": True})
    assert_allclose(back.buses.net_load(), network.buses.net_load())
    assert sorted(back.idle.loads) == sorted(network.idle.loads)


def test_lost_load_and_lost_fixed_generation_are_counted_apart(network):
    lost = [
        Contingency((2,), loads=(Scaling(0),), label="spur, and a load that goes with it"),
        Contingency(loads=(Scaling(1, 0.2),), label="load"),
        Contingency(fixed_generators=(Scaling(0),), label="generation"),
    ]
    resolved = resolve_contingencies(network, lost, "droop")
    assert_allclose(
        lost_power(network, resolved, network.stored.p), [[0.4, 0.28, 0], [0.3, 0, 0.3]]
    )
    assert network.buses.number[resolved.origin].tolist() == [2, 2, 7]
    assert resolved.participation[resolved.group].all()


def test_sorting_moves_elements_contingencies_and_settings_alike(network):
    sorting = Sorting.of(network)
    ordered = sorting.network(network)
    assert named(ordered, ordered.loads) == [(2, "A"), (2, "B"), (7, "A")]
    assert_allclose(ordered.buses.load_p, network.buses.load_p[sorting.buses])
    [moved] = sorting.contingencies([Contingency(loads=(Scaling(0, 0.5),), label="half")])
    assert moved.loads == (Scaling(2, 0.5),)
    backwards = replace(sorting, branches=np.array([2, 1, 0]))
    state = replace(network.stored, tap=np.arange(3.0), branch_status=np.arange(3) > 0)
    assert backwards.state(state).tap.tolist() == [2, 1, 0]
    assert backwards.state(state).branch_status.tolist() == [True, True, False]


def test_a_written_point_has_its_own_taps_and_statuses(network, tmp_path):
    point = replace(network.stored, tap=np.array([1, 1, 1.05]), branch_status=np.arange(3) > 0)
    warnings = write_matpower(tmp_path / "out.m", network, point, {}, [])
    written = gridward.load(tmp_path / "out.m")
    assert written.branches.row.tolist() == [2, 3] and written.branches.tap[1] == 1.05
    assert written.buses.load_p[0] == pytest.approx(0.1)
    assert "The fixed generation of 1 bus is written as negative load." in warnings


def test_a_changed_network_lacks_what_was_lost_and_what_that_cuts_off(network):
    change = NetworkChange((0, 2), loads=(Scaling(2, 2.0),), shunts=(Scaling(0),))
    after = changed_network(network, change)
    assert after.buses.number.tolist() == [1, 2] and after.branches.circuit.tolist() == ["2"]
    assert_allclose(after.buses.load_p, [0, 0.5])
    assert_allclose(after.buses.shunt_g, [0, 0.05])
    assert after.idle.unserved == ((7, 0.4),)


@pytest.mark.parametrize("branch", [0, 7, 30])
def test_a_changed_network_is_that_of_the_same_edit_by_name(branch):
    example = gridward.load("example")
    after = changed_network(example, NetworkChange((branch,), (3,)))
    tables = gridward.to_tables(example)
    edited = gridward.with_elements(
        example,
        branches=tables["branches"].iloc[[branch]].assign(in_service=False),
        generators=tables["generators"].iloc[[3]].assign(in_service=False),
    )
    assert after.idle == edited.idle
    assert_array_equal(after.branches.impedance, edited.branches.impedance)
    assert_array_equal(after.generators.p_max, edited.generators.p_max)


@given(st.integers(0, 10**6))
def test_loads_that_are_set_sum_to_what_was_asked(seed):
    rng = np.random.default_rng(seed)
    parts = rng.integers(-1, 2, (3, 8)) + 1j * rng.integers(-1, 2, (3, 8))
    loads = Loads(rng.integers(0, 6, 8), np.arange(8).astype(str), *parts)
    wanted, is_set = rng.normal(size=6) + 1j * rng.normal(size=6), rng.random(6) < 0.5
    after = loads.with_bus_totals(wanted, is_set)
    expected = np.where(is_set, wanted, loads.sum_by_bus(loads.nominal, 6))
    assert_allclose(after.sum_by_bus(after.nominal, 6), expected)
    assert_array_equal(after.id[:8], loads.id)
