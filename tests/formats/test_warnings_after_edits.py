"""What a network says of itself stays true when it is edited."""

import pickle

import pytest

import gridward
from tests.formats.samples import (
    RAW,
    ROP,
    branch,
    bus,
    cost,
    edited,
    load_set,
    load_text,
    matpower,
    unit,
)

START_IDLE_UNIT = {"bus": 2, "id": "2", "in_service": True}


def saying(network, words):
    return [warning for warning in network.warnings if words in warning]


def test_a_tie_is_listed_while_it_is_in_service_and_has_no_impedance(tmp_path):
    rows = [branch(1, 2, x=0), branch(2, 7, x=0), branch(7, 1, x=0, status=0)]
    network = pickle.loads(pickle.dumps(load_text(tmp_path, matpower(branch=rows))))
    told = "without impedance, and given a reactance of 1e-05 pu"
    assert saying(network, told) == [f"2 branches: {told}: row 1, 2."]
    for change, expected in (
        ({"from_bus": 1, "to_bus": 2, "x_pu": 0.1}, [f"1 branch: {told}: row 2."]),
        ({"from_bus": 7, "to_bus": 1, "in_service": True}, [f"2 branches: {told}: row 2, 3."]),
        ({"from_bus": 2, "to_bus": 7, "in_service": False}, [f"1 branch: {told}: row 3."]),
        ({"from_bus": 7, "to_bus": 1, "x_pu": 0.1}, []),
    ):
        network = gridward.with_elements(network, branches=change)
        assert saying(network, told) == expected


def test_a_new_tie_leaves_the_old_ones_ties(tmp_path):
    rows = [branch(1, 2, x=0), branch(2, 7), branch(7, 1)]
    network = load_text(tmp_path, matpower(gen=[unit(1, vg=1.0), unit(2, vg=1.03)], branch=rows))
    tied = gridward.with_elements(
        network, buses={"bus": 9}, branches={"from_bus": 7, "to_bus": 9, "x_pu": 0}
    )
    assert tied.generators.vm_set.tolist() == [1.03, 1.03]


def test_a_unit_cures_a_pv_bus_that_had_only_a_load(tmp_path):
    network = load_text(tmp_path, matpower(gen=[unit(1), unit(2, pmax=0, pmin=-5, qmax=0)]))
    assert saying(network, "holds no voltage")
    unit_added = gridward.with_elements(network, generators={"bus": 2, "id": "G", "p_max_mw": 9})
    assert unit_added.warnings == ()


def test_the_repairs_of_a_raw_file_lapse_one_by_one(tmp_path):
    raw = edited(RAW, "2,'',230,2,1,1,1,1.01,-1.0,1.1,0.9", "2,'',230,1,1,1,1,1.01,-1.0,0,0")
    network = load_set(tmp_path, raw=raw, rop=None, inl=None, con=None)
    assert saying(network, "1 unit: left out with 40 MW") and saying(network, "1 bus: NVLO")
    network = gridward.with_elements(network, buses={"bus": 2, "vm_max_pu": 1.05})
    assert saying(network, "type 1") and not saying(network, "NVLO")
    network = gridward.with_elements(network, generators={"bus": 2, "id": "EE", "in_service": True})
    assert not saying(network, "type 1")


def test_the_load_that_is_not_served_follows_a_scale(tmp_path):
    text = matpower(bus=[bus(1, 3), bus(2, 2), bus(7, pd=90), bus(8, pd=10)])
    (warning,) = gridward.with_loads(load_text(tmp_path, text), scale=1.5).warnings
    assert "bus 8, with 15 MW" in warning


@pytest.mark.parametrize("companions", [{}, {"inl": None}])
def test_an_idle_unit_keeps_the_cost_that_its_file_gives(tmp_path, companions):
    rop = edited(ROP, "100.0,995.0", "100.0,990.0")
    rop = edited(rop, "2,'EE',1.0,9\n", "2,'EE',1.0,9\n2,2,1.0,9\n")
    network = load_set(tmp_path, rop=rop, **companions)
    started = gridward.with_elements(network, generators=START_IDLE_UNIT)
    assert cost(started.generators.p_cost, 2, 1.0) == pytest.approx(3000)
    assert not saying(started, "free to run")
    assert saying(started, "1 element: put into service by an edit, and so in no contingency")


def test_an_idle_unit_without_a_cost_is_not_started_for_free_in_silence(tmp_path):
    bare = load_set(tmp_path, rop=None, inl=None, con=None)
    for network in load_set(tmp_path), gridward.with_costs(bare, {1: (0, 10), 2: (0, 0)}):
        assert not saying(network, "free to run")
        started = gridward.with_elements(network, generators=START_IDLE_UNIT)
        assert saying(started, "1 unit: put into service without a cost")
        priced = gridward.with_elements(started, generators={"bus": 2, "id": "2", "cost": (0, 9)})
        assert not saying(priced, "free to run")


def test_an_edited_ramp_counts_between_periods_too(tmp_path):
    rows = [unit(1), unit(2)]
    rows[1][17:19] = 5, 10  # RAMP_10 and RAMP_30
    network = gridward.with_elements(
        load_text(tmp_path, matpower(gen=rows)),
        generators=[{"bus": number, "ramp_10_mw": 2} for number in (1, 2)],
    )
    assert 100 * network.generators.hourly_ramp == pytest.approx([12, 20])
