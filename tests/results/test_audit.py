"""`verify` accepts what the studies save, and rejects it once anything is altered."""

import csv
import json
import re
import runpy
import shutil
from dataclasses import replace

import numpy as np
import pytest

import gridward
from gridward.ac.flow import FlowPattern, OutageSolver
from gridward.formats.contingencies import select_contingencies
from gridward.formats.go_solution import write_go_solution
from gridward.grid.compressed_state import FullState
from gridward.grid.injections import FixedGenerators, Shunts
from gridward.grid.network_change import Contingency, Scaling
from gridward.grid.outages import resolve_contingencies
from gridward.grid.penalty import PenaltySchedule
from gridward.grid.rules import GO
from gridward.results.outages import read_contingencies
from gridward.results.point import read_point
from gridward.results.table import Table
from gridward.results.types import tables_of, with_columns, with_table
from gridward.runtime.run import Run
from gridward.studies.scopf.replay import Replay, recourse_findings
from gridward.studies.scopf.result import scopf_result
from gridward.verify import Verifier

STUDIES = ["pf", "n1", "opf", "scopf"]


@pytest.fixture(scope="module")
def example():
    return gridward.load("example")


@pytest.fixture(scope="module")
def saved(example, tmp_path_factory):
    root = tmp_path_factory.mktemp("saved")

    def copy_of(study, folder):
        if not (root / study).exists():
            getattr(gridward, study)(example, out=root / study)
        return shutil.copytree(root / study, folder / "run")

    return copy_of


def edit_rows(path, change):
    with path.open(newline="") as file:
        header, *rows = csv.reader(file)
    rows = [dict(zip(header, row, strict=True)) for row in rows]
    change(rows)
    with path.open("w", newline="") as file:
        csv.writer(file).writerows([header, *(row.values() for row in rows)])


def add(path, column, amount, row=2):
    edit_rows(path, lambda rows: rows[row].update({column: float(rows[row][column]) + amount}))


def problems(network, folder):
    outcome = gridward.verify(network, folder)
    assert outcome.verified == (not outcome.problems)
    return "\n".join(outcome.problems)


@pytest.mark.parametrize("study", STUDIES)
def test_a_saved_result_verifies_in_any_order_of_rows(example, saved, tmp_path, study):
    folder = saved(study, tmp_path)
    assert problems(example, folder) == ""
    for path in folder.glob("*.csv"):
        edit_rows(path, list.reverse)
    assert problems(example, folder) == ""


@pytest.mark.parametrize("study", STUDIES)
@pytest.mark.parametrize(
    ("file", "column", "amount"),
    [
        ("buses.csv", "vm_pu", -1e-6),
        ("buses.csv", "vm_pu", np.nan),
        ("buses.csv", "va_deg", 1e-4),
        ("buses.csv", "switched_mvar", 0.01),
        ("generators.csv", "p_mw", -1e-3),
        ("generators.csv", "q_mvar", 1e-3),
        ("branches.csv", "p_to_mw", 1e-3),
        ("branches.csv", "loading_percent", -1e-3),
    ],
)
def test_one_altered_cell_is_found(example, saved, tmp_path, study, file, column, amount):
    folder = saved(study, tmp_path)
    add(folder / file, column, amount)
    found = problems(example, folder)
    if file == "branches.csv":
        assert found.startswith(f"branches.csv: {column} of (1, 4, 1)")
    elif np.isnan(amount):
        assert found.endswith("holds a value that is not a finite number")
    else:
        # Bus 3 is in the altered row of `buses`, and bus 2 in that of `generators`.
        assert re.match(rf"in the base case, .*bus {3 if file == 'buses.csv' else 2} ", found)


@pytest.mark.parametrize(
    ("study", "key", "amount"),
    [
        ("opf", "objective", -0.01),
        ("pf", "losses_mw", 0.01),
        ("n1", "violated", -1),
        ("n1", "converged", -1),
        ("scopf", "objective", -0.5),
        ("scopf", "cost", -0.01),
        ("scopf", "penalty", 0.5),
        ("scopf", "insecure", 1),
        ("scopf", "contingencies", 1),
    ],
)
def test_one_altered_figure_is_named(example, saved, tmp_path, study, key, amount):
    path = saved(study, tmp_path) / "result.json"
    index = json.loads(path.read_text())
    path.write_text(json.dumps(index | {key: index[key] + amount}))
    assert problems(example, path.parent).startswith(f"result.json: {key} is")


def test_a_violation_cannot_be_hidden(example, saved, tmp_path):
    folder = saved("n1", tmp_path)
    edit_rows(folder / "violations.csv", lambda rows: rows.pop(0))
    assert "violations.csv omits that branch" in problems(example, folder)


def test_a_missing_row_is_named(example, saved, tmp_path):
    folder = saved("opf", tmp_path)
    edit_rows(folder / "buses.csv", lambda rows: rows.pop(4))
    assert problems(example, folder) == "buses.csv: bus 5 of the case is missing"


@pytest.mark.parametrize("study", STUDIES)
def test_a_result_does_not_verify_against_a_changed_case(example, saved, tmp_path, study):
    heavier = gridward.with_loads(example, scale=1.001)
    assert re.match(r"in the base case, bus \d+ lacks", problems(heavier, saved(study, tmp_path)))


def test_n1_from_a_saved_dispatch_verifies_and_notices_an_altered_output(example, saved, tmp_path):
    result = gridward.n1(example, from_=saved("opf", tmp_path), out=tmp_path / "n1")
    assert result.generators["p_mw"].tolist() == pytest.approx(
        gridward.load_result(tmp_path / "run").generators["p_mw"].tolist()
    )
    assert problems(example, tmp_path / "n1") == ""
    add(tmp_path / "n1/generators.csv", "p_mw", -0.01)
    assert "bus 2 lacks 0.01 MW" in problems(example, tmp_path / "n1")


def secured_by_penalties(network, contingencies, alter=lambda entries: None):
    """A scopf result at the plain OPF's point, with every third state kept whole."""
    base = read_point(network, tables_of(gridward.opf(network)))
    contingency_set = resolve_contingencies(network, contingencies, "droop", rules=GO)
    batch = OutageSolver(FlowPattern(network), base, contingency_set).valid_states(
        np.arange(len(contingency_set))
    )
    verifier = Verifier(network, PenaltySchedule.of(network, len(contingency_set), GO))
    verdicts = verifier.contingencies(
        base, contingency_set, batch.indices, batch.states, batch.delta
    )
    entries = [
        batch.compressed(k) if k % 3 else FullState(batch.states.at(k), batch.delta[k])
        for k in range(len(contingency_set))
    ]
    alter(entries)
    found = recourse_findings(contingency_set, base, verdicts, dict(enumerate(entries)))
    return scopf_result(
        network,
        base,
        verifier.base(base),
        contingencies,
        contingency_set,
        found,
        entries,
        status="feasible",
        tol=1e-6,
        method="auto",
    )


def test_an_altered_contingency_state_is_named(example):
    def raise_an_output(entries):
        entries[3].state.p[0] += 1e-4

    contingencies = select_contingencies(example)[0]
    assert gridward.verify(example, secured_by_penalties(example, contingencies)).verified
    altered = secured_by_penalties(example, contingencies, raise_an_output)
    (problem,) = gridward.verify(example, altered).problems
    assert problem == (
        f"after {contingencies[3].label}, unit 1 at bus 1 is 0.01 MW above its due output"
    )


def test_replayed_states_get_our_objective_from_the_independent_judge(shared, tmp_path):
    folder = shared / "data/go1/03R-s12"
    network = gridward.load(folder)
    secured_by_penalties(network, network.contingencies).save(tmp_path)
    result = gridward.load_result(tmp_path)
    assert problems(network, tmp_path) == ""

    replay = Replay(network, result)
    write_go_solution(tmp_path, network, replay.base, replay.states(Run(workers=2)))
    score = runpy.run_path(shared / "go1_score.py")["score"](folder, tmp_path)
    assert score["feasible"]
    assert score["objective"] == pytest.approx(result.objective, rel=1e-6)
    assert score["cost"] == pytest.approx(result.cost, rel=1e-10)


@pytest.fixture(scope="module")
def with_solar(example):
    """The example with 30 MW of fixed generation and a capacitor at its first load."""
    bus, name = example.loads.bus[:1], np.array(["pv"])
    return replace(
        example,
        fixed_generators=FixedGenerators(bus, name, np.array([0.3 + 0.05j])),
        shunts=Shunts(bus, name, np.array([0.1j])),
    )


def test_loads_are_shown_apart_from_fixed_generation_and_older_results_verify(example, with_solar):
    result = gridward.pf(with_solar)
    assert result.buses["load_mw"].tolist() == gridward.pf(example).buses["load_mw"].tolist()
    assert result.buses["fixed_generation_mw"].sum() == pytest.approx(30)
    assert gridward.verify(with_solar, result).problems == ()

    columns = dict(tables_of(result)["buses"].columns)
    fixed = {unit: columns.pop(f"fixed_generation_{unit}") for unit in ("mw", "mvar")}
    stripped = with_table(result, "buses", Table(("bus",), columns))
    assert "load_mw" in gridward.verify(with_solar, stripped).problems[0]
    net = {f"load_{unit}": columns[f"load_{unit}"] - power for unit, power in fixed.items()}
    assert gridward.verify(with_solar, with_columns(stripped, "buses", net)).problems == ()


def test_stored_contingencies_keep_the_loads_shunts_and_fixed_generators(with_solar, tmp_path):
    listed = [
        Contingency(loads=(Scaling(1), Scaling(2, 1.25)), label="loads"),
        Contingency((3,), shunts=(Scaling(0),), label="line and capacitor"),
        Contingency(fixed_generators=(Scaling(0, 0.5),), label="cloud"),
    ]
    case = replace(with_solar, contingencies=tuple(listed))
    gridward.n1(case, out=tmp_path)
    assert read_contingencies(case, tables_of(gridward.load_result(tmp_path))) == listed
    assert problems(case, tmp_path) == ""
    add(tmp_path / "outage_elements.csv", "factor", 0.1, row=1)
    assert "of loads is" in problems(case, tmp_path)


@pytest.mark.parametrize(
    ("study", "changes"),
    [
        *((study, {"status": status}) for study in STUDIES for status in ("infeasible", "failed")),
        *((study, {"status": "feasible"}) for study in ("pf", "n1")),
        *((study, {"stop_reason": "time_limit"}) for study in ("opf", "scopf")),
    ],
)
def test_a_status_that_the_rest_contradicts_is_named(example, saved, tmp_path, study, changes):
    path = saved(study, tmp_path) / "result.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))
    assert re.match("result.json: the status is|the base case", problems(example, path.parent))


@pytest.mark.parametrize("study", ["n1", "scopf"])
@pytest.mark.parametrize("table", ["outage_buses", "outage_branches"])
@pytest.mark.parametrize("whole_outage", [False, True])
def test_rows_of_a_state_cannot_be_left_out(example, saved, tmp_path, study, table, whole_outage):
    def drop(rows):
        first = rows.pop(0)["contingency"]
        rows[:] = [row for row in rows if not (whole_outage and row["contingency"] == first)]

    folder = saved(study, tmp_path)
    edit_rows(folder / f"{table}.csv", drop)
    assert problems(example, folder).startswith(f"{table}.csv")


def test_verify_lists_what_it_did_not_check(example, saved, tmp_path):
    of_pf, of_scopf = (
        gridward.verify(example, saved(study, tmp_path / study)).not_checked
        for study in ("pf", "scopf")
    )
    assert [claim for claim in of_pf if ".csv" in claim] == ["bus_coordinates.csv"]
    assert {
        "that no other point is cheaper",
        "generators.csv: opf_p_mw",
        "outages.csv: cause, binds",
        "outage_branches.csv: opf_p_from_mw, opf_loading_percent",
        "constraints.csv",
    } <= set(of_scopf)


@pytest.mark.parametrize("study", ["opf", "scopf"])
def test_an_altered_lmp_is_found(example, saved, tmp_path, study):
    folder = saved(study, tmp_path)
    add(folder / "buses.csv", "price", 0.5)
    assert "price of bus 3 is not the sum of its parts" in problems(example, folder)
    add(folder / "buses.csv", "price_congestion", 0.5)
    outcome = gridward.verify(example, folder)
    if study == "opf":
        assert "miss optimality" in outcome.problems[0]
    else:  # its binding contingencies have multipliers that are not stored
        assert any("the values of the LMPs" in claim for claim in outcome.not_checked)
