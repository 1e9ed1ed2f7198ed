"""Building and editing a network from Python."""

import numpy as np
import pandas as pd
import pytest

import gridward
from gridward.grid.network_change import Contingency
from tests.formats.samples import (
    assert_same,
    branch,
    bus,
    cost,
    dc_line,
    faults,
    load_set,
    load_text,
    matpower,
    unit,
)

COSTS = [[2, 0, 0, 3, 0.1, 10, 5], [1, 0, 0, 2, 0, 0, 100, 900], [2, 0, 0, 2, 7, 0]]
TABLES = {
    "gen": [unit(1), unit(2, pmax=300), unit(2, status=0, curve=(0, 200, -90, 100, -90, 40))],
    "branch": [branch(1, 2), branch(2, 7), branch(7, 1), branch(2, 1, status=0)],
    "gencost": COSTS,
    "dcline": [dc_line(1, 7)],
}


@pytest.fixture
def case(tmp_path):
    return load_text(tmp_path, matpower(**TABLES))


def test_a_built_network_has_the_textbook_solution():
    network = gridward.from_tables(
        buses=[{"bus": 1, "is_reference": True}, {"bus": 5, "load_mw": 50, "name": "Town"}],
        generators=[{"bus": 1, "p_max_mw": 80, "cost": (0, price)} for price in (30, 20)],
        branches=[{"from_bus": 1, "to_bus": 5, "x_pu": 0.5, "shift_deg": 150}] * 2,
    )
    assert network.warnings == ()
    angle = np.arcsin(2 * 0.5 * 0.25) / 2  # with no reactive load, P = sin(2δ) / 2X and V = cos δ
    town = gridward.pf(network).buses.loc[5]
    assert (town["vm_pu"], town["name"]) == (pytest.approx(np.cos(angle)), "Town")
    assert town["va_deg"] == pytest.approx(-150 - np.degrees(angle))
    assert gridward.opf(network).generators.loc[(1, "2"), "p_mw"] == pytest.approx(50, abs=1e-3)


def test_tables_that_come_back_unchanged_change_nothing(case, tmp_path):
    for network in case, load_set(tmp_path), gridward.with_loads(case, scale=0.7):
        edited = gridward.with_elements(network, **gridward.to_tables(network))
        for table, frame in gridward.to_tables(edited).items():
            pd.testing.assert_frame_equal(frame, gridward.to_tables(network)[table])
        np.testing.assert_array_equal(edited.branches.admittances, network.branches.admittances)
        np.testing.assert_array_equal(edited.buses.load_p, network.buses.load_p)
        assert (edited.warnings, edited.contingencies) == (network.warnings, network.contingencies)


def test_the_tables_of_a_case_build_it_again():
    rebuilt = gridward.from_tables(**gridward.to_tables("example"))
    assert gridward.opf(rebuilt).objective == pytest.approx(gridward.opf("example").objective)


def test_an_edit_equals_the_same_edit_of_the_file(case, tmp_path):
    before = gridward.to_tables(case)
    edited = gridward.with_elements(
        case,
        buses=[
            {"bus": 7, "vm_min_pu": 0.95},
            {"bus": 8, "load_mw": 50, "load_mvar": 10, "base_kv": 230},
        ],
        generators=[{"bus": 2, "id": 2, "in_service": True}, {"bus": 1, "p_max_mw": 400}],
        branches=[
            {"from_bus": 1, "to_bus": 2, "circuit": "2", "in_service": True, "rating_mva": 200},
            {"from_bus": 7, "to_bus": 2, "in_service": False},
            {"from_bus": 7, "to_bus": 8, "r_pu": 0.01, "x_pu": 0.1, "b_pu": 0.02, "tap": 0.98},
        ],
    )
    text = matpower(
        **TABLES
        | {
            "bus": [bus(1, 3), bus(2, 2), bus(7, pd=90, vmin=0.95), bus(8, pd=50)],
            "gen": [
                unit(1, pmax=400),
                TABLES["gen"][1],
                unit(2, curve=(0, 200, -90, 100, -90, 40)),
            ],
            "branch": [
                *(branch(1, 2), branch(2, 7, status=0), branch(7, 1)),
                *(branch(2, 1, rates=(200, 0, 0)), branch(7, 8, rates=(0, 0, 0), tap=0.98)),
            ],
        }
    )
    expected = load_text(tmp_path, text)
    assert_same(edited, expected)
    assert [vars(each) for each in edited.linear_limits] == [
        vars(each) for each in expected.linear_limits
    ]
    for table, frame in gridward.to_tables(case).items():
        pd.testing.assert_frame_equal(frame, before[table])


def test_earlier_changes_and_the_cases_own_events_are_kept(case, tmp_path):
    changed = gridward.with_costs(gridward.with_loads(case, mw={7: 40}), {2: (1, 2)})
    new = {"bus": 1, "id": "G", "p_max_mw": 50, "cost": [(0, 0), (20, 100), (50, 400)]}
    edited = gridward.with_elements(changed, generators=new)
    assert edited.buses.load_p[2] == 0.4 and edited.generators.vm_set[-1] == 1.02
    costs = [cost(edited.generators.p_cost, g, 0.3) for g in (0, 1, 4)]
    assert costs == pytest.approx([395, 61, 200])

    opened = {"from_bus": 1, "to_bus": 2, "circuit": "bl", "in_service": False}
    edited = gridward.with_elements(
        load_set(tmp_path), branches=opened, generators={"bus": 1, "in_service": False}
    )
    assert edited.contingencies == (Contingency(label="LINE"), Contingency((), (0,), label="UNIT"))


def test_a_new_bus_has_no_place_and_the_others_keep_theirs(tmp_path):
    spur = {"from_bus": 1, "to_bus": 99, "x_pu": 0.1}
    gridward.export(
        gridward.with_elements("example", buses={"bus": 99}, branches=spur), tmp_path / "a.m"
    )
    expected = [*gridward.load("example").buses.coordinates, [np.nan, np.nan]]
    np.testing.assert_array_equal(gridward.load(tmp_path / "a.m").buses.coordinates, expected)


def test_a_series_changes_one_column(case):
    ratings = gridward.to_tables(case)["branches"]["rating_mva"]
    branches = gridward.with_elements(case, branches=ratings / 2).branches
    assert branches.rating.tolist() == branches.emergency_rating.tolist() == [0.5] * 3


@pytest.mark.parametrize(
    ("table", "rows", "cause"),
    [
        ("buses", {"bus": 7, "load_MW": 1}, "did you mean load_mw?"),
        ("buses", {"bus": 77, "load_mw": 1}, "no branch or generator is at it"),
        ("buses", {"load_mw": 1}, "bus must be a whole number"),
        ("buses", {"bus": 7, "load_mw": "1"}, "finite number"),
        ("buses", {"bus": 7, "in_service": "no"}, "True or False"),
        ("buses", [{"bus": 7}, {"bus": 7}], "row 2: an earlier row"),
        ("buses", {"bus": 7, "vm_min_pu": 2}, "Vmin 2 above"),
        ("buses", "bus", "pandas frame"),
        ("generators", {"bus": 2, "p_mw": 1}, "give the id: 1, 2"),
        ("generators", {"bus": 7, "p_mw": 1}, "needs p_max_mw"),
        ("generators", {"bus": 7, "p_max_mw": 1}, "needs a cost"),
        ("generators", {"bus": 9, "p_max_mw": 1, "cost": [0]}, "names bus 9"),
        ("generators", {"bus": 1, "cost": "cheap"}, "must list coefficients"),
        ("generators", {"bus": 1, "cost": [(0, 0), (1, 9), (2, 10)]}, "not convex"),
        ("branches", {"from_bus": 7, "to_bus": 2, "tap": 1.1}, "have a direction"),
        ("branches", {"from_bus": 2, "to_bus": 7, "rating_mva": 0}, "inf for no limit"),
    ],
)
def test_faults(case, table, rows, cause):
    assert cause in str(faults(gridward.with_elements, case, **{table: rows})[0])
