"""Overlaps, infeasible horizons, stops, and the command."""

import json
import signal
import subprocess
import sys

import pytest
from pytest import approx

import gridward
from gridward.cli.main import run
from tests.mpopf.horizons import battery, grid, horizon_of, loads, must_run, run_study, solved
from tests.opf.cases import line, pglib, priced, unit

LOSSY = {"charge_efficiency": 0.9, "discharge_efficiency": 0.9}


def test_a_full_battery_never_burns_a_surplus_quietly(tmp_path):
    network = must_run(tmp_path)
    result = solved(network, loads(1.0), battery(bus=1, power_mw=100, initial_soc=1, **LOSSY))
    assert result.overlap_mwh == approx(10, abs=1e-3)
    assert result.storage["overlap_mw"].tolist() == approx([10], abs=1e-3)
    (warning,) = (text for text in result.warnings if "overlap" in text)
    assert "storage 1 at bus 1 in period 1" in warning and "surplus of 10 MWh" in warning
    assert "burns 10 MWh" in gridward.verify(network, result).warnings[0]


def test_an_overlap_that_only_pays_is_removed(tmp_path):
    network = grid(tmp_path, gencost=priced(-20, 30))
    result = solved(network, loads(0.5, 0.5), battery(energy_mwh=9, **LOSSY))
    assert result.overlap_mwh == 0
    assert (result.storage[["charge_mw", "discharge_mw"]].min(axis=1) == 0).all()
    assert result.objective == approx(-20 * 110)
    assert "kept from charging and discharging at once" in result.warnings[-1]


@pytest.mark.parametrize("losses", [LOSSY, {}])
def test_an_overlap_that_costs_nothing_is_removed(tmp_path, losses):
    network = grid(tmp_path, gencost=priced(0, 30))
    result = solved(network, loads(0.3, 0.3, 0.3, 1.2), battery(**losses))
    assert (result.overlap_mwh, result.warnings) == (0, ())
    assert (result.storage[["charge_mw", "discharge_mw"]].min(axis=1) == 0).all()
    assert result.objective == approx(0, abs=1e-2)


@pytest.mark.parametrize("options", [{}, {"sample_from_buses": 0}])
def test_an_infeasible_horizon_names_periods_and_limits(tmp_path, options):
    network = grid(tmp_path, gen=[unit(7), unit(3, (0, 10))], branch=[line(7, 3, rating=100)])
    times = [f"2024-01-01 0{hour}:00" for hour in range(5)]
    result = run_study(horizon_of(network, loads(1, 1.3, 1.4, 1, 1.2, time=times)), **options)
    assert result.status == "infeasible"
    assert "in periods 2 to 3, 5;" in result.warnings[0]
    assert "over its rating of 100 MVA in period 3 (2024-01-01T02:00:00)" in result.warnings[0]
    amounts = result.violations.xs("overload", level="kind")["amount"].tolist()
    assert amounts == approx([30, 20, 10], abs=0.5)
    assert not gridward.verify(network, result).verified
    # Storage carries it through the periods that are infeasible alone.
    full = battery(initial_soc=1, final_soc="free")
    result = run_study(horizon_of(network, loads(1, 1.3, 1.4, 1, 1.2), full), **options)
    assert result.status == "solved" and gridward.verify(network, result).problems == ()


def test_a_ramp_is_named(tmp_path):
    result = gridward.mpopf(must_run(tmp_path), loads(1.2, 1.2, 1.9), ramp=0.1)
    assert result.status == "infeasible"
    assert "rises 25 MW beyond its ramp limit of 10 MW in period 3" in result.warnings[0]


def test_tight_ramps_are_named_where_losses_could_hide_them():
    factors = loads(0.62, 0.6, 0.7, 0.85, 1.0, 0.95, 0.8, 0.65)
    lossy = battery(bus=59, initial_soc=0.5, **LOSSY)
    result = gridward.mpopf(pglib("118_ieee"), factors, lossy, ramp=0.01)
    assert result.status == "infeasible"
    assert "ramp" in result.violations.index.get_level_values("kind")


def test_idle_storage_shows_no_overlap_in_a_least_violation(tmp_path):
    result = gridward.mpopf(grid(tmp_path), loads(1, 1, 1, 4), battery(**LOSSY))
    assert (result.status, len(result.warnings)) == ("infeasible", 1)
    assert result.overlap_mwh < 0.01


def test_a_final_level_out_of_reach_is_named(tmp_path):
    result = gridward.mpopf(grid(tmp_path), loads(1, 1), battery(final_soc=1))
    assert result.status == "infeasible"
    assert "storage 1 at bus 3 ends 20" in result.warnings[0]
    assert "below its final level of 100 MWh in period 2" in result.warnings[0]


@pytest.mark.parametrize("repeats", [1, 100])
def test_no_time_gives_no_verdict(tmp_path, repeats):
    """The longer horizon starts from sample periods."""
    out = tmp_path / "out"
    result = gridward.mpopf("example", loads(*[0.8, 1, 0.9] * repeats), time_limit=1e-9, out=out)
    assert result.status == gridward.load_result(out).status == "failed"
    assert "The time ran out" in result.warnings[-1]


def test_ctrl_c_gives_the_last_schedule_if_that_holds(tmp_path):
    network = grid(tmp_path)
    almost = solved(network, loads(0.5, 1.5), battery()).iterations - 1

    def press(progress):
        if progress.done == almost:
            signal.raise_signal(signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        result = gridward.mpopf(network, loads(0.5, 1.5), battery(), progress=press)
    finally:
        signal.signal(signal.SIGINT, before)
    assert (result.status, result.iterations) == ("feasible", almost)
    assert "interrupted" in result.warnings[-1]
    assert gridward.verify(network, result).verified


def test_ctrl_c_before_any_schedule_reaches_the_caller():
    def press(progress):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        gridward.mpopf("example", loads(*[0.8, 0.9] * 50), progress=press)


@pytest.mark.parametrize(
    "options",
    [{"periods": 0}, {"periods": 3}, {"ramp": -1}, {"time_zone": "../x"}, {"storage": [1]}],
)
def test_bad_arguments(options):
    with pytest.raises(gridward.InputError):
        gridward.mpopf("example", loads(1, 1), **options)


@pytest.fixture
def command(tmp_path):
    grid(tmp_path)
    loads(0.5, 1.5, 0.6, 1.4, 9).to_csv(tmp_path / "profile.csv", index=False)
    battery(final_soc="cyclic", initial_soc=None).to_csv(tmp_path / "storage.csv", index=False)
    files = [f"--{name}={tmp_path / name}.csv" for name in ("profile", "storage")]
    return ["mpopf", str(tmp_path / "case.m"), *files, "--ramp=0.9"]


def test_the_command_and_its_summary(command, tmp_path, capsys):
    assert run([*command, "--periods=4", f"--out={tmp_path}"]) == 0
    assert run(["verify", command[1], str(tmp_path)]) == 0
    text = " ".join(capsys.readouterr().out.split())
    assert "Cost 4,200.00 $ " in text and "Objective 4,200.00 $ " in text
    assert "storage 1 at bus 3 80.0 MWh in, 80.0 MWh out" in text
    assert run(command) == 1
    assert "period 5 unit 1 at bus" in " ".join(capsys.readouterr().out.split())


@pytest.mark.slow
@pytest.mark.parametrize(("periods", "cost"), [(4, 4200), (2, 2200)])
def test_ranks_share_the_periods(mpiexec, command, capsys, periods, cost):
    """Two periods are too few for three ranks."""
    command += [f"--periods={periods}", "--json"]
    run(command)  # the ranks then only load their kernels
    job = [mpiexec, "-n", "3", sys.executable, "-m", "gridward", *command, "--mpi"]
    done = subprocess.run(job, capture_output=True, stdin=subprocess.DEVNULL, timeout=600)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["objective"] == approx(cost)
