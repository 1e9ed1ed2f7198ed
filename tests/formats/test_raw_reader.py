"""RAW files, alone and as GO Challenge 1 sets."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gridward.formats.cases import load
from gridward.grid.network_change import Contingency
from tests.formats.samples import GO_SET, RAW, ROP, assert_same, cost, edited, faults, load_set


def load_alone(folder, raw):
    return load_set(folder, raw=raw, rop=None, inl=None, con=None)


def test_go_set(tmp_path):
    network = load_set(tmp_path)
    buses, branches, units = network.buses, network.branches, network.generators
    assert network.is_go
    assert network.warnings == network.assumptions == ()
    assert_allclose(buses.load_p + 1j * buses.load_q, [0, 0, 0.9 + 0.15j])
    assert_allclose(buses.shunt_g + 1j * buses.shunt_b, [0, 0, 0.01 + 0.08j])
    assert (buses.switched_b_min[2], buses.switched_b_max[2]) == (-0.07, 0.1)
    assert (buses.emergency_vm_min[0], buses.emergency_vm_max[0]) == (0.85, 1.15)
    assert branches.row.tolist() == [1, 3, 4]
    assert branches.rates_current.tolist() == [True, True, False]
    assert branches.emergency_rating.tolist() == [1.2, 0, 0.8]
    assert (branches.tap[2], branches.impedance[2]) == (0.98 / 0.96, 0.08j)
    assert branches.magnetising[2] == 0.001 - 0.002j
    assert units.id.tolist() == ["1", "EE"]
    assert units.participation.tolist() == [2.5, 7.5]
    assert units.vm_set.tolist() == [1.02, 1.01]
    assert [cost(units.p_cost, g, 1.5) for g in (0, 1)] == pytest.approx([1990, 4500])
    assert network.contingencies == (
        Contingency((0,), label="LINE"),
        Contingency((), (1,), label="UNIT"),
    )
    assert network.idle.generators == ((2, "2"),)
    assert_same(network, load(tmp_path / "case.raw"))


def test_raw_alone_is_read_as_psse_would(tmp_path):
    network = load_alone(tmp_path, edited(RAW, "30,1,0,1,1.05", "30,0,0,1,1.05"))
    assert not network.is_go
    assert network.generators.vm_set.tolist() == [1.03, 1.04]
    assert network.branches.emergency_rating.tolist() == [1.2, 0.9, 0.8]
    assert network.branches.impedance[2] == pytest.approx(0.08j * 0.96**2)
    assert (network.buses.shunt_b[2], network.buses.switched_b_max[2]) == (0.12, 0)


def test_an_incomplete_set_says_so(tmp_path):
    network = load_set(tmp_path, inl=None, rop=edited(ROP, "995.0", "990.0"))
    assert not network.is_go
    assert "Without case.inl" in network.warnings[0]
    assert network.generators.participation.tolist() == [2, 1.5]
    assert len(network.contingencies) == 2


@pytest.mark.parametrize(
    ("old", "new", "what"),
    [
        ("60.0,20.0,0,0", "60.0,20.0,5,0", "constant-current"),
        ("90,0,0,0,0,0,0", "90,0,0,0,0.1,0,0", "line-end shunts"),
        ("0,'1',1,1,1,0.001", "0,'1',1,2,1,0.001", "CW, CZ or CM"),
        ("33,0,0,0,0", "33,1,0,0,0", "impedance correction"),
        ("0 / two-terminal", "'D',1,5\n1,2,3\n2,2,3\n0 / two-terminal", "two-terminal DC"),
        ("0 / FACTS", "'F',30,0,1\n0 / FACTS", "FACTS"),
    ],
)
def test_physics_beyond_go_is_ignored_in_a_set_with_a_warning(tmp_path, old, new, what):
    network = load_set(tmp_path, raw=edited(RAW, old, new))
    assert what in network.warnings[0]
    assert_same(network, load_set(tmp_path))


def test_blocked_dc_line_is_no_obstacle(tmp_path):
    raw = edited(RAW, "0 / two-terminal", "'D',0,5\n1,2,3\n2,2,3\n0 / two-terminal")
    blocked, plain = load_alone(tmp_path, raw), load_alone(tmp_path, RAW)
    assert blocked.idle.dc_lines == ("D",)
    assert_same(replace(blocked, idle=plain.idle), plain)


@pytest.mark.parametrize(
    ("suffix", "old", "new", "place", "cause"),
    [
        ("raw", "100.0, 33", "100.0, 36", "raw, line 1", "is version 36"),
        ("raw", "0, 100.0, 33, 0, 0, 60.0 /", "0 100 / PSS®E 26", "raw, line 1", "version 26;"),
        ("raw", "'C'", "'C", "raw, line 6", "quote"),
        ("raw", "60.0,20.0", ",20.0", "raw, line 8", "PL (field 6 of the load record) is missing"),
        ("raw", "60.0,20.0", "6o,20.0", "raw, line 8", "'6o'"),
        ("raw", "30,'2',1", "31,'2',1", "raw, line 9", "bus 31"),
        ("raw", "100,200,10", "100,200,210", "raw, line 14", "Pmin 210 above Pmax 200"),
        ("raw", "2,'2',40", "2,'EE',40", "raw, line 16", "twice"),
        ("raw", "0.96,0\n", "0.0,0\n", "raw, line 22", "tap ratio"),
        ("rop", "1,1,1.0,8\n", "", "raw, line 14", "no record in case.rop"),
        ("rop", "1.0,8", "1.0,6", "rop, line 6", "no dispatch table 6"),
        ("rop", "2,1,5", "2,1,3", "rop, line 10", "no cost curve 3"),
        ("rop", "2990.0", "1000.0", "rop, line 18", "unit 1 at bus 1 is not convex"),
        ("inl", "1,1,4,200,10,2.5,0\n", "", "raw, line 14", "no record in case.inl"),
        ("inl", "\n0\n", "\n1,1,4,0,0,1,0\n0\n", "inl, line 3", "repeats line 2"),
        ("con", "UNIT EE", "UNIT EF", "con, line 5", "not in the case"),
        ("con", "END\nEND", "END", "con, line 6", "cut off"),
    ],
)
def test_faults_name_file_line_and_cause(tmp_path, suffix, old, new, place, cause):
    (fault,) = faults(load_set, tmp_path, **{suffix: edited(GO_SET[suffix], old, new)})
    assert f"case.{place}:" in str(fault)
    assert cause in fault.cause


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("Q\n", ""),
        ("33,0,0,0,0", "33.0,0.0,0,0,0"),
        ("\n", "\r\n"),
        ("'EE'", '"EE "'),
        (",1,", " , 1 , "),
    ],
)
def test_spelling_changes_nothing(tmp_path, old, new):
    assert_same(load_set(tmp_path, raw=RAW.replace(old, new)), load_set(tmp_path))


def test_go_case_keeps_buses_whatever_their_type_or_supply(tmp_path):
    lonely = "9,'',115,4,1,1,1,1,0,1.1,0.9,1.1,0.9\n0 / end of buses"
    network = load_set(tmp_path, raw=edited(RAW, "0 / end of buses", lonely))
    assert network.buses.island.tolist() == [0, 0, 0, 1]
    assert np.flatnonzero(network.buses.is_reference).tolist() == [0, 3]
    assert network.warnings == ()


def test_a_name_shared_by_a_line_and_a_transformer_opens_both(tmp_path):
    network = load_set(tmp_path, raw=edited(RAW, "2,30,0,'1'", "1,2,0,'BL'"))
    assert network.contingencies[0].branches == (0, 2)


def test_other_rop_records_are_not_dropped_silently(tmp_path):
    assert "line 24" in load_set(tmp_path, rop=ROP + "1,'Q',1,2,3\n0\n").warnings[0]


@pytest.mark.parametrize(
    ("old", "new", "told"),
    [
        ("9,150,0,", "9,120,0,", "1 unit: limited by the RAW file"),
        ("8,200,10,", "8,200,50,", "1 unit: limited by the RAW file"),
        ("1.0,2,1,4", "1.0,2,0,4", "1 unit: dispatched, though"),
        ("1,1,1.0,8", "1,1,0.5,9", "2 units: each given the whole curve"),
    ],
)
def test_what_a_dispatch_table_says_besides_its_curve_is_listed(tmp_path, old, new, told):
    rop = edited(ROP, "100.0,995.0", "100.0,990.0")
    plain = load_set(tmp_path, rop=rop, con=None)
    assert "field 6 of case.inl" in plain.assumptions[0]
    changed = load_set(tmp_path, rop=edited(rop, old, new), con=None)
    (warning,) = set(changed.warnings) - set(plain.warnings)
    assert warning.startswith(told)
