"""`verify` on stored schedules, sound and altered."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import gridward
from gridward.api.mpopf import stored_horizon
from gridward.results.types import tables_of
from gridward.studies.mpopf.tables import mpopf_result, read_schedule
from gridward.verify.schedules import judge_schedule
from tests.mpopf.horizons import battery, grid, loads, solved


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")
    network = grid(folder)
    network = replace(network, buses=replace(network.buses, name=np.array(["North", "South"])))
    profile = loads(0.5, 1.5, 0.7, time=["01:00", "01:30", "02:00"], availability_7=[1, 0.9, 1])
    profile["date"] = "2024-05-01"
    units = battery(id="=A", charge_efficiency=0.9, reactive_mvar=5, converter_mva=45)
    return network, solved(network, profile, units, ramp=0.5, out=folder / "out"), folder / "out"


@pytest.fixture
def stored(original, tmp_path):
    return shutil.copytree(original[2], tmp_path / "out")


def make_large(path):
    """Empty lines at its end bring a file to the size from which pandas' parser reads it."""
    path.write_text(path.read_text() + "\n" * 2**22)


@pytest.mark.parametrize("large", [(), ("buses", "storage_schedule")])
def test_a_result_opens_whole_and_verifies_in_any_order(original, stored, large):
    network, result, _ = original
    for name in large:
        make_large(stored / f"{name}.csv")
    again = gridward.load_result(stored)
    assert again.to_dict() == result.to_dict()
    for name in set(result.table_names) - {"violations"}:
        pd.testing.assert_frame_equal(again.table(name), result.table(name), check_exact=True)
    for path in stored.glob("*.csv"):
        header, *rows = path.read_text().rstrip().splitlines()
        path.write_text("\n".join([header, *reversed(rows)]))
    for name in large:
        make_large(stored / f"{name}.csv")
    checked = gridward.verify(network, stored)
    assert checked.problems == ()
    assert checked.objective == pytest.approx(result.objective, rel=1e-12)


@pytest.mark.parametrize(
    ("file", "column", "row", "change", "problem"),
    [
        ("buses", "va_deg", 3, 0.01, "in period 2, bus"),
        ("buses", "load_mw", 1, 1, "load_mw of (1, 3)"),
        ("buses", "price", 3, 1, "storage_revenue"),
        ("buses", "period", 0, 1, "is missing"),
        ("generators", "p_mw", 5, 1, "in period 3, bus 3 has a surplus of 1 MW"),
        ("generators", "revenue", 0, 1, "revenue of (1, 7, 1)"),
        ("branches", "p_to_mw", 1, 1, "p_to_mw of (2, 7, 3, 1)"),
        ("periods", "cost", 1, 1, "cost of 2"),
        ("revenues", "profit", 2, 1, "profit of (storage, 3, =A)"),
        ("storage_schedule", "energy_mwh", 2, 1, "gains 1 MWh with no cause"),
        ("storage_schedule", "soc", 0, 0.1, "soc of (1, 3, =A)"),
        ("storage_schedule", "energy_mwh", 0, float("nan"), "in period 1, storage"),
        ("storage_units", "charge_mw", 0, -10, "charges 10 MW above its maximum of 30 MW"),
        ("storage_units", "power_mw", 0, -30, "above its maximum of 10 MW"),
        ("storage_units", "max_soc", 0, -0.9, "more than its maximum of 10 MWh"),
        ("storage_units", "converter_mva", 0, -20, "over its converter's rating of 25 MVA"),
        ("storage_units", "reactive_mvar", 0, -6, "must be between"),
        ("storage_units", "self_discharge", 0, 0.1, "with no cause"),
        ("profile_used", "load", 1, 0.1, "in period 2, bus 3 lacks 10 MW"),
        ("profile_used", "availability_7", 1, -0.1, "10 MW above its maximum of 80 MW"),
    ],
)
def test_an_altered_table_is_refuted(original, stored, file, column, row, change, problem):
    frame = pd.read_csv(stored / f"{file}.csv", float_precision="round_trip")
    frame.loc[row, column] += change
    frame.to_csv(stored / f"{file}.csv", index=False)
    checked = gridward.verify(original[0], stored)
    assert not checked.verified
    assert problem in " ".join(checked.problems)


@pytest.mark.parametrize(
    ("key", "value", "problem"),
    [
        ("objective", 1.0, "objective is 1"),
        ("ramp", 0.01, "ramp limit"),
        ("periods", 9, "periods"),
        ("status", "infeasible", "yet the point meets"),
        ("status", "failed", "yet the point meets"),
        ("stop_reason", "time_limit", "the stop_reason is time_limit"),
    ],
)
def test_an_altered_figure_is_refuted(original, stored, key, value, problem):
    index = json.loads((stored / "result.json").read_text())
    (stored / "result.json").write_text(json.dumps({**index, key: value}))
    assert problem in " ".join(gridward.verify(original[0], stored).problems)


def test_a_missing_table_or_another_case_is_refuted(original, stored):
    assert not gridward.verify("example", stored).verified
    index = json.loads((stored / "result.json").read_text())
    for name in index["tables"]:
        rest = {other: schema for other, schema in index["tables"].items() if other != name}
        (stored / "result.json").write_text(json.dumps({**index, "tables": rest}))
        assert name in " ".join(gridward.verify(original[0], stored).problems)


def test_a_large_file_with_a_short_row_names_its_line(stored):
    path = stored / "buses.csv"
    path.write_text(path.read_text().rpartition(",")[0])
    make_large(path)
    with pytest.raises(gridward.InputError, match="line 7"):
        gridward.load_result(stored)


def with_lmps(network, result, change):
    """`result` with other LMPs, and with every table and figure that follows from them."""
    horizon = stored_horizon(network, result)
    schedule, lmps = read_schedule(horizon, tables_of(result))
    verdict = judge_schedule(horizon, schedule)
    return mpopf_result(horizon, schedule, verdict, change(lmps), status="solved", tol=result.tol)


@pytest.mark.parametrize(
    ("factors", "problem"),
    [
        ([[1.01], [1]], "in period 1, the LMP, the marginal cost and the shadow prices at unit 1"),
        ([[1, 1], [1, 1.01]], "in period 2, the LMPs and the shadow prices around bus"),
        # In the second period the battery sets the LMP, and any from 10 to 30 suits the generators.
        ([[1], [1.05]], "storage 1 at bus 3 would earn more by another schedule from period 1 on"),
        ([[1], [0.95]], "storage 1 at bus 3 would earn more"),
        (np.nan, "a finite price and price_q"),
    ],
)
def test_false_lmps_are_refuted_although_the_tables_agree(tmp_path, factors, problem):
    network = grid(tmp_path)
    result = solved(network, loads(0.5, 1.2), battery(charge_efficiency=0.8))
    assert result.by_period["price"].tolist() == pytest.approx([10, 10 / 0.8])
    assert gridward.verify(network, with_lmps(network, result, np.copy)).problems == ()
    altered = with_lmps(network, result, lambda lmps: lmps * np.array(factors))
    assert problem in " ".join(gridward.verify(network, altered).problems)


def test_what_is_not_checked_is_listed(original):
    network, result, _ = original
    listed = gridward.verify(network, result).not_checked
    assert any("rightly idle" in text for text in listed)
    assert not any(".csv" in text for text in listed)
