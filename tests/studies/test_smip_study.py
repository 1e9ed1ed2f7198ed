"""`smip` from files to a verified, stored result."""

import json
import math
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from pytest import approx

import gridward
from gridward.cli.main import run
from gridward.formats.smps import read_smps
from gridward.runtime.checkpoint import Checkpoint
from gridward.runtime.run import Run
from gridward.studies.smip.study import run_smip
from gridward.twostage.extensive import extensive
from gridward.twostage.mip_run import MipRun
from gridward.twostage.subproblems import ScenarioSolvers
from tests.formats.smps_samples import CORE, STOCH, write_smps

METHODS = ["auto", "extensive", "dual", "dual-sync"]
NO_RUSH = CORE.replace("BOUNDS\n", "BOUNDS\n UP BND RUSH 0\n")


@pytest.fixture
def crates(tmp_path):
    return write_smps(tmp_path)


@pytest.mark.parametrize("method", METHODS)
def test_each_method_prints_saves_and_verifies(crates, tmp_path, capsys, method):
    out = tmp_path / "out"
    assert run(["smip", str(crates), "--method", method, "--json", "--out", str(out)]) == 0
    figures = json.loads(capsys.readouterr().out)
    assert (figures["status"], figures["objective"]) == ("solved", approx(19))
    assert (figures["bound"], figures["gap"]) == approx((19, 0), abs=2e-3)
    stored = gridward.load_result(out)
    assert stored.to_dict() == figures
    assert stored.first_stage["value"].to_dict() == {"BUY": 7}
    assert stored.second_stage["value"]["LOW", "SELL"] == 5
    assert stored.scenario_costs["cost"].to_dict() == {"LOW": -5, "HIGH": 0}
    assert run(["verify", str(crates), str(out)]) == 0
    assert "$" not in capsys.readouterr().out


def test_resuming_a_finished_run_returns_its_result(crates, tmp_path):
    first = gridward.smip(crates, out=tmp_path / "out")
    again = gridward.smip(crates, out=tmp_path / "out", resume=True, time_limit=1e-9)
    assert (again.status, again.solve_s) == ("solved", first.solve_s)
    assert any("bound" in phrase for phrase in gridward.verify(crates, again).not_checked)


def test_it_says_so_when_the_workers_are_lost(crates):
    executor = ThreadPoolExecutor(1)
    executor.shutdown()
    result = gridward.smip(crates, method="dual", executor=executor)
    assert result.status == "failed"
    assert "Stopped early: the executor takes no more tasks" in result.warnings[0]


def test_benders_names_the_scenario_that_binds(tmp_path, capsys):
    path = write_smps(tmp_path, NO_RUSH, stoch=STOCH.replace("0.4", "1.0").replace("0.6", "0.0"))
    assert run(["smip", str(path), "--method", "benders"]) == 2
    assert "binary first stage" in capsys.readouterr().err
    binary = NO_RUSH.replace("20.0", " 1.0").replace(
        "DEMAND             1.0\n    M2", "DEMAND 7\n M2"
    )
    path.write_text(binary.replace("RUSH 0", "RUSH 2").replace(" 3.0", "21.5"))
    result = gridward.smip(path, method="benders")
    assert (result.objective, result.active) == (approx(16.5), ("HIGH",))


@pytest.mark.parametrize("method", ["extensive", "dual"])
def test_a_maximum_keeps_its_sign(tmp_path, capsys, method):
    core = CORE.replace("ROWS", "OBJSENSE\n MAX\nROWS").replace("COST              -", "COST +")
    path = write_smps(tmp_path, core.replace("COST               ", "COST -"))
    result = gridward.smip(path, method=method)
    assert (result.objective, result.first_stage_cost) == approx((-19, -21))
    assert result.maximise and result.bound >= result.objective
    assert gridward.verify(path, result).verified
    run(["smip", str(path), "--method", method])
    assert "Upper bound" in capsys.readouterr().out


@pytest.mark.parametrize("method", ["extensive", "dual"])
@pytest.mark.parametrize(
    ("core", "status", "warning"),
    [
        (NO_RUSH.replace("10.0", " 6.0"), "infeasible", "No first stage is feasible"),
        (CORE.replace("COST              -1.0", "COST -9"), "failed", "no finite optimum"),
    ],
    ids=["infeasible", "unbounded"],
)
def test_no_optimum_is_explained(tmp_path, capsys, method, core, status, warning):
    path, out = write_smps(tmp_path, core), tmp_path / "out"
    assert run(["smip", str(path), "--method", method, "--out", str(out)]) == 1
    assert warning in capsys.readouterr().err
    stored = gridward.load_result(out)
    assert stored.status == status and math.isnan(stored.objective)
    assert not gridward.verify(path, out).verified


def test_without_time_it_says_that_it_has_nothing(crates):
    result = gridward.smip(crates, time_limit=1e-9)
    assert result.status == "failed" and "Stopped before" in result.warnings[0]


@pytest.mark.parametrize(
    ("file", "old", "new", "problem"),
    [
        ("first_stage.csv", "7.0", "7.5", "BUY misses an integer"),
        ("first_stage.csv", "7.0", "11.0", "first stage, row BUDGET is violated by 1"),
        ("first_stage.csv", "7.0", "", "not a finite number"),
        ("second_stage.csv", "SELL,5.0", "SELL,5.001", "scenario LOW, row DEMAND is violated"),
        ("second_stage.csv", "HIGH,RUSH,0.0", "HIGH,RUSH,-1.0", "RUSH is outside its bounds"),
        ("second_stage.csv", "HIGH,RUSH", "HIGH,WALK", "is missing"),
        ("scenario_costs.csv", "0.4", "0.5", "probability"),
        ("result.json", '"converged"', '"time_limit"', "but the stop_reason is time_limit"),
        ("result.json", '"objective": 19', '"objective": 18', "objective is 18"),
        ("result.json", '"bound": 19', '"bound": 20', "better than the bound"),
        ("result.json", '"bound": 19', '"bound": 12', "the status is solved"),
    ],
)
def test_verify_finds_what_was_changed(crates, tmp_path, file, old, new, problem):
    out = tmp_path / "out"
    gridward.smip(crates, out=out)
    assert old in (out / file).read_text()
    (out / file).write_text((out / file).read_text().replace(old, new, 1))
    assert problem in "\n".join(gridward.verify(crates, out).problems)


def leave_checkpoint(path, out, *, rushed, bound):
    """The optimum, in which each scenario rushes `rushed` more crates than it needs."""
    named = read_smps(path)
    point = extensive(named.problem, MipRun()).point
    y = np.array(point.y) + np.array([0, rushed])
    arrays = {"digest": named.digest, "x": point.x, "y": y, "bound": bound}
    Checkpoint("smip", out).write(lambda: arrays)


def test_a_point_that_violates_a_row_is_repaired_not_reported(crates, tmp_path):
    leave_checkpoint(crates, tmp_path / "out", rushed=0.01, bound=19.0)
    result = gridward.smip(crates, method="dual", gap=0.01, out=tmp_path / "out", resume=True)
    assert (result.status, result.objective, result.max_violation) == ("solved", approx(19), 0)


def test_a_task_that_keeps_failing_leaves_a_valid_result(crates, monkeypatch):
    def fail(*_, **__):
        raise MemoryError("no room")

    monkeypatch.setattr(ScenarioSolvers, "solve_lagrangian", fail)
    write_smps(crates.parent, stoch=STOCH.replace("7.0", "6.5"))  # so that the LP leaves a gap
    result = gridward.smip(crates, method="dual", workers=1)
    assert result.status == "feasible" and -math.inf < result.bound <= 18.7 <= result.objective
    assert "no room" in result.table("failed_tasks")["message"][0]


def test_a_run_goes_on_from_its_checkpoint(crates, tmp_path):
    out = tmp_path / "out"
    leave_checkpoint(crates, out, rushed=0, bound=12.0)
    resumed = gridward.smip(crates, out=out, resume=True, time_limit=1e-9)
    assert (resumed.objective, resumed.bound) == approx((19, 12))
    write_smps(tmp_path, stoch=STOCH.replace("7.0", "8.0"))
    with pytest.raises(gridward.InputError, match="checkpoint of other files"):
        gridward.smip(crates, out=out, resume=True)


@pytest.mark.parametrize("gap", [-0.1, 1, math.nan, "1%"])
def test_a_gap_must_be_a_fraction(crates, gap):
    with pytest.raises(gridward.InputError, match="gap must be"):
        gridward.smip(crates, gap=gap)


@pytest.mark.parametrize("method", METHODS)
def test_the_farmers_published_optimum(shared, method):
    result = gridward.smip(shared / "data/siplib/farmer.cor", method=method, gap=1e-9)
    assert result.objective == approx(-108389.9994043, abs=1e-4)
    assert list(result.first_stage["value"]) == [170, 80, 250]


@pytest.mark.slow
def test_mpi_ranks_give_the_local_answer(crates, mpiexec):
    command = [sys.executable, "-m", "gridward", "smip", crates, "--method", "dual", "--mpi"]
    out = crates.with_name("out")
    subprocess.run([mpiexec, "-n", "3", *command, "--out", out], check=True, timeout=600)
    result = gridward.load_result(out)
    assert (result.status, result.objective) == ("solved", approx(19))
    assert {"rank 1", "rank 2"} & set(result.table("timeline")["worker"])


def test_auto_turns_to_the_dual_where_highs_is_slow(tmp_path):
    # Rushed crates are whole, and demand is 1.5, 2.0, … 7.0 with equal odds.
    core = CORE.replace("BOUNDS\n", "BOUNDS\n UI BND RUSH 9\n")
    demands = "".join(f" B DEMAND {1.5 + i / 2} {1 / 12}\n" for i in range(12))
    path = write_smps(tmp_path, core, stoch=f"STOCH\nINDEP DISCRETE\n{demands}ENDATA\n")
    whole, result = (
        run_smip(read_smps(path), Run(), "auto", 1e-4, Checkpoint(), probe_seconds=seconds)
        for seconds in (math.inf, 0.0)
    )
    assert (whole.method, result.method[:14]) == ("extensive", "extensive+dual")
    assert (result.status, result.objective) == ("solved", approx(whole.objective))


def tiny_need(folder, coefficient, variant):
    """1 or 2 must be covered by y, at 1,000 each, or where it can by x, at 1 but only up to 1/2."""
    unit, need = (1.0, coefficient) if variant == "row" else (1 / coefficient, 1.0)
    helps = " x limit 1\n" * (variant == "mixed")
    core = (
        f"NAME tiny\nROWS\n N cost\n L cap\n G limit\n L most\nCOLUMNS\n x cost 1 cap 2\n{helps}"
        f" y cost {1000 / unit} limit {coefficient}\n{' y most 1' * (variant == 'mixed')}\n"
        f"RHS\n RHS cap 1 most {5 * unit}\nBOUNDS\n UP BND y {5 * unit}\nENDATA\n"
    )
    needs = "".join(f" RHS limit {k * need} T2 0.5\n" for k in (1, 2))
    path = folder / "tiny.cor"
    path.write_text(core)
    path.with_suffix(".tim").write_text("TIME\nPERIODS\n x cap T1\n y limit T2\nENDATA\n")
    path.with_suffix(".sto").write_text(f"STOCH\nINDEP DISCRETE\n{needs}ENDATA\n")
    return path


@pytest.mark.parametrize("method", ["extensive", "dual"])
@pytest.mark.parametrize("coefficient", [1e-9, 1e-14])
@pytest.mark.parametrize(
    ("variant", "optimum"), [("column", 1500), ("row", 1500), ("mixed", 1000.5)]
)
def test_tiny_coefficients_count(tmp_path, method, coefficient, variant, optimum):
    path = tiny_need(tmp_path, coefficient, variant)
    result = gridward.smip(path, method=method, workers=1)
    assert (result.status, result.objective, result.warnings) == ("solved", approx(optimum), ())
    assert gridward.verify(path, result).verified


def test_a_coefficient_that_no_scaling_saves_is_named(tmp_path):
    path = tiny_need(tmp_path, 1e-14, "mixed")
    path.write_text(path.read_text().replace("BOUNDS\n UP", "BOUNDS\n UI"))
    assert "Coefficients of y are below 1e-12" in gridward.smip(path).warnings[0]
