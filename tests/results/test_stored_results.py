"""Tables, their files, and the folder that holds a result."""

import csv
import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gridward
from gridward.grid.compressed_state import CompressedState, FullState
from gridward.grid.network_change import Contingency
from gridward.grid.outages import resolve_contingencies
from gridward.grid.rules import FORMAT_1
from gridward.results import types
from gridward.results.outages import read_contingencies
from gridward.results.point import read_point
from gridward.results.table import Table, read_csv, write_csv
from gridward.runtime.atomic import atomic_write
from gridward.studies.opf import result as opf
from gridward.studies.scopf import result as scopf
from gridward.studies.scopf.replay import recourse_findings
from gridward.verify import Verifier
from tests.verify.random_grids import random_network, random_state, stacked

NETWORK = random_network(0)
POINT = random_state(NETWORK, 0)
CONTINGENCIES = [
    Contingency(branches=(8,), label="=cmd|' /C calc'!A0"),
    Contingency(branches=(0, 7), generators=(1, 5), label='two, "both"'),
    Contingency(label="007"),
]


def compressed(unchanged):
    buses, values = np.array([4, 1]), np.array([0.1, 1 / 3])
    lists = buses[:0], buses[:1], buses, values, buses[1:], values[1:], buses, values, -values
    return CompressedState(-0.25, *lists, unchanged=unchanged)


ENTRIES = [compressed(False), FullState(random_state(NETWORK, 9), 0.5), compressed(True)]


def opf_result(point=POINT, status="infeasible"):
    verdict = Verifier(NETWORK).base(point, hard=True)
    return opf.opf_result(NETWORK, point, verdict, status=status, tol=1e-6, iterations=3)


def scopf_result():
    contingency_set, verifier = (
        resolve_contingencies(NETWORK, CONTINGENCIES, "droop", rules=FORMAT_1),
        Verifier(NETWORK),
    )
    verdicts = verifier.contingencies(
        POINT, contingency_set, [0, 1, 2], stacked([POINT] * 3), np.zeros(3)
    )
    found = recourse_findings(contingency_set, POINT, verdicts, dict(enumerate(ENTRIES)))
    result = scopf.scopf_result(
        NETWORK,
        POINT,
        verifier.base(POINT),
        CONTINGENCIES,
        contingency_set,
        found,
        ENTRIES,
        status="failed",
        tol=1e-6,
        method="auto",
    )
    return replace(result, history=((0.5, 7.0),))


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


cells = st.tuples(
    st.text(st.characters(codec="utf-8") | st.sampled_from("=+-@'\" ,\t\r\n")),
    st.floats(),
    st.integers(-(2**63), 2**63 - 1),
    st.booleans(),
)


@given(st.lists(cells, max_size=5))
def test_any_table_comes_back_exactly_and_no_text_is_a_formula(tmp_path_factory, rows):
    kinds = {"text": object, "float": float, "int": np.int64, "bool": bool}
    columns = {
        name: np.array([row[i] for row in rows], kinds[name]) for i, name in enumerate(kinds)
    }
    table, path = Table(("text",), columns), tmp_path_factory.mktemp("csv") / "table.csv"
    write_csv(table, path)
    np.testing.assert_equal(read_csv(path, table.keys, table.schema()["columns"]).columns, columns)
    with path.open(encoding="utf-8", newline="") as file:
        assert not any(row[0].lstrip().startswith(tuple("=+-@")) for row in csv.reader(file))


def test_tables_use_the_users_names_and_units():
    result, number = opf_result(), NETWORK.buses.number
    assert result.buses.loc[number[2], "va_deg"] == np.degrees(POINT.va[2])
    assert result.generators.loc[(number[3], "01"), "p_mw"] == 100 * POINT.p[3]
    assert len(result.generators) == 5
    assert result.table("dc_lines").loc[1, "p_from_mw"] == -100 * POINT.p[5]
    assert result.branches.loc[(number[1], number[0], "2"), "row"] == 8
    high = np.argmax(POINT.vm - NETWORK.buses.vm_max)
    row = result.violations.loc[("", "voltage", f"bus {number[high]}")]
    assert row["limit"] == NETWORK.buses.vm_max[high]
    assert row["limit"] + row["amount"] == pytest.approx(POINT.vm[high])


def test_a_point_that_the_verifier_refuses_is_never_solved():
    result = opf_result(status="solved")
    assert result.status == "failed"
    assert "verifier refused" in result.warnings[-1]


def test_an_outage_that_splits_the_grid_names_what_is_lost():
    row, spur = scopf_result().outages.loc[CONTINGENCIES[0].label], NETWORK.buses.number[-1]
    assert (row["separated_buses"], row["separated_units"]) == (str(spur), f"unit 1 at bus {spur}")
    assert row["lost_load_mw"] == pytest.approx(100 * NETWORK.buses.load_p[-1])
    assert row["lost_generation_mw"] == pytest.approx(100 * POINT.p[4])


def test_a_scopf_result_opens_as_it_was_saved(tmp_path):
    result = scopf_result()
    result.save(tmp_path)
    for copy in (gridward.load_result(tmp_path), pickle.loads(pickle.dumps(result))):
        assert copy.to_dict() == result.to_dict()
        assert copy.table_names == result.table_names
        for name in result.table_names:
            assert copy.table(name).equals(result.table(name)), name
        tables = types.tables_of(copy)
        assert read_contingencies(NETWORK, tables) == CONTINGENCIES
        for name, values in read_point(NETWORK, tables).arrays().items():
            np.testing.assert_allclose(values, getattr(POINT, name), rtol=1e-15)
        first, whole, last = scopf.states_of(copy).on(NETWORK)
        np.testing.assert_equal([vars(first), vars(last)], [vars(ENTRIES[0]), vars(ENTRIES[2])])
        np.testing.assert_equal([vars(whole.state), whole.delta], [vars(ENTRIES[1].state), 0.5])


def test_stored_states_follow_their_buses_into_another_order():
    order = np.array([1, 2, 0, 3, 5, 4])
    buses = replace(NETWORK.buses, number=NETWORK.buses.number[order])
    generators = replace(NETWORK.generators, bus=np.argsort(order)[NETWORK.generators.bus])
    other = replace(NETWORK, buses=buses, generators=generators)
    first, whole, _ = scopf.states_of(scopf_result()).on(other)
    assert buses.number[first.pinned].tolist() == NETWORK.buses.number[ENTRIES[0].pinned].tolist()
    assert whole.state.vm.tolist() == ENTRIES[1].state.vm[order].tolist()


def test_a_point_that_is_not_finite_is_stored_as_strict_json(tmp_path):
    opf_result(replace(POINT, vm=POINT.vm * np.nan)).save(tmp_path)
    index = json.loads((tmp_path / "result.json").read_text(), parse_constant=pytest.fail)
    assert index["objective"] is index["max_violation"] is None
    assert gridward.load_result(tmp_path).buses["vm_pu"].isna().all()


def test_a_study_can_add_columns_and_tables_which_are_built_only_on_use(tmp_path):
    built = []
    result = types.with_columns(opf_result(), "buses", lambda: built.append(1) or {"x": np.ones(6)})
    result = types.with_table(result, "taps", Table(("row",), {"row": [3], "tap": [1.01]}))
    assert not built
    result.save(tmp_path)
    copy = gridward.load_result(tmp_path)
    assert (copy.buses["x"].sum(), copy.table("taps").loc[3, "tap"], built) == (6, 1.01, [1])


def test_a_new_result_removes_the_old_ones_files_and_no_others(tmp_path):
    (tmp_path / "notes.csv").write_text("mine")
    types.save(scopf_result(), tmp_path, lambda draft: (draft / "solution1.txt").touch())
    result = opf_result()
    result.save(tmp_path)
    tables = {f"{name}.csv" for name in result.table_names}
    assert set(contents(tmp_path)) == {"notes.csv", "result.json", *tables}


@pytest.mark.parametrize("name", ["buses.csv", "result.json"])
def test_a_foreign_file_is_never_overwritten(tmp_path, name):
    (tmp_path / name).write_text("{}")
    with pytest.raises(gridward.InputError, match=f"{name}: is not part of"):
        types.check_output(gridward.OpfResult, tmp_path)
    with pytest.raises(gridward.InputError, match=f"{name}: is not part of"):
        opf_result().save(tmp_path)
    assert contents(tmp_path) == {name: b"{}"}


def test_a_save_that_fails_while_writing_leaves_the_old_result(tmp_path):
    opf_result().save(tmp_path)
    before = contents(tmp_path)

    def fill_the_disk(draft):
        with atomic_write(draft / "solution2.txt"):
            raise OSError(28, "No space left on device")

    with pytest.raises(gridward.InputError, match="No space left"):
        types.save(scopf_result(), tmp_path, fill_the_disk)
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("result.json", b'"gridward_format": 2', b'"gridward_format": 3', "later release"),
        ("result.json", b'"rounds": 0', b'"rounds": "0"', "`rounds` is missing or of the wrong"),
        ("result.json", b'"rounds": 0', b'"rounds" 0', r"result.json, line \d+: is not JSON"),
        ("result.json", b'"buses.csv"', b'"../buses.csv"', "names of files in this folder"),
        ("result.json", b'"vm_pu": "float"', b'"vm_pu": []', "does not describe"),
        ("buses.csv", b"vm_pu", b"vm", "buses.csv, line 1: there is no column vm_pu"),
        ("generators.csv", b",01,", b",01,x", "generators.csv, line 5: p_mw must be a number"),
        ("generators.csv", b",01,", b",", "generators.csv, line 5: 3 cells"),
        ("states.npz", b"PK", b"XX", "states.npz: is damaged"),
    ],
)
def test_a_damaged_result_is_refused_with_the_place(tmp_path, file, old, new, message):
    scopf_result().save(tmp_path)
    (tmp_path / file).write_bytes((tmp_path / file).read_bytes().replace(old, new))
    with pytest.raises(gridward.InputError, match=message):
        gridward.load_result(tmp_path)


def test_a_compressed_state_that_names_no_bus_is_refused(tmp_path):
    scopf_result().save(tmp_path)
    with np.load(tmp_path / "states.npz") as archive:
        arrays = dict(archive)
    np.savez(tmp_path / "states.npz", **arrays | {"pinned": arrays["pinned"] + 2})
    with pytest.raises(gridward.InputError, match="damaged"):
        gridward.load_result(tmp_path)
