"""Instances whose answers follow from arithmetic, and what a user meets around a solve."""

import gc
import json
import operator
import os
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

import gridward
from gridward.cli.main import run
from gridward.formats.commitment.loading import load_instance
from gridward.grid.commitment import Choices
from gridward.runtime.budget import TimeBudget
from gridward.runtime.checkpoint import Checkpoint
from gridward.runtime.run import Run
from gridward.studies.scuc.study import run_scuc
from gridward.twostage.highs import Solver
from tests.scuc.instances import (
    line,
    one_bus,
    pglib_uc,
    random_ucjl,
    random_wecc,
    unit,
    wecc_folder,
    written,
)

METHODS = ["auto", "extensive", "benders", "dual", "dual-sync"]


@pytest.fixture
def solved(tmp_path):
    def solve(content, status="solved", **options):
        path = written(tmp_path / "case.json", content)
        result = gridward.scuc(path, gap=0, workers=1, **options)
        assert result.status == status
        if status == "solved":
            assert gridward.verify(path, result).problems == ()
        return result

    return solve


@pytest.fixture
def spurs(tmp_path):
    """B has 50 MW of load. A cheap slow unit stands alone at A, and 5 MW of load at C."""
    lines = [("A", "B", 10, 100), ("B", "C", 10, 100)]
    units = [("A", "n", 10, 100, 100, 1, 0, 0, 1), ("B", "y", 10, 100, 100, 1, 0, 0, 4)]
    return wecc_folder(tmp_path / "spurs", lines, units, {"B": [50, 50], "C": [5, 5]}, {})


@pytest.mark.parametrize("method", METHODS)
def test_minimum_down_time_holds_past_the_end_of_the_horizon(solved, method):
    first = {"Minimum downtime (h)": 5, "Initial status (h)": 24, "Initial power (MW)": 100}
    units = {"A": unit(10, 100, 10, **first), "B": unit(0, 100, 30)}
    result = solved(one_bus([100, 0, 100], units), method=method)
    assert (result.status, result.objective) == ("solved", pytest.approx(4000))


@pytest.mark.parametrize("minutes", [60, 30])
def test_the_start_up_limit_binds_and_prices_are_per_mwh(solved, minutes):
    hours = minutes / 60  # the format's costs are for one step
    units = {"A": unit(10, 100, 10 * hours, **{"Startup limit (MW)": 20})}
    result = solved(one_bus([100, 90], units | {"B": unit(0, 100, 30 * hours)}, minutes))
    assert result.objective == pytest.approx(3500 * hours)
    assert list(result.buses["price"]) == pytest.approx([30, 10])
    assert result.warnings == ()


def test_a_start_up_limit_below_the_minimum_is_raised_to_it(solved):
    units = {"A": unit(30, 100, 10, **{"Startup limit (MW)": 20}), "B": unit(0, 100, 30)}
    result = solved(one_bus([100, 90], units))
    assert result.objective == pytest.approx(30 * 10 + 70 * 30 + 90 * 10)
    assert "start-up limit is raised" in result.warnings[0] and "'A'" in result.warnings[0]


def test_in_pglib_such_a_unit_cannot_start(solved):
    content = pglib_uc()
    content["thermal_generators"]["B"] |= {"ramp_startup_limit": 5, "power_output_t0": 3}
    result = solved(content, "infeasible")
    assert "initial power is read as 0: 'B'" in result.warnings[0]
    assert result.warnings[1].startswith("1 unit cannot start")


@pytest.mark.parametrize(
    ("limits", "warning"),
    [
        ({}, "No line has an emergency limit"),
        ({"Emergency flow limit (MW)": 60}, "1 line: a normal limit but no emergency limit"),
    ],
)
def test_lines_with_no_emergency_limit_are_named(solved, limits, warning):
    content = one_bus([0], {"A": unit(0, 100, 10)})
    content["Buses"]["b2"] = {"Load (MW)": 50}
    rated = line("b1", "b2", **{"Normal flow limit (MW)": 40})
    content["Transmission lines"] = {"x": rated, "y": rated | limits}
    assert solved(content, contingencies="all").warnings[0].startswith(warning)
    assert solved(content).warnings == ()


def test_a_run_leaves_no_solver_behind(spurs):
    def solvers():
        gc.collect()
        return sum(type(each) is Solver for each in gc.get_objects())

    before = solvers()
    gridward.scuc(spurs, workers=2)
    assert solvers() <= before


def test_load_is_curtailed_at_its_penalty_unless_that_is_forbidden(solved):
    content = one_bus([80, 130], {"A": unit(0, 100, 10)})
    result = solved(content)
    assert (result.objective, result.shed_mwh) == pytest.approx((1800 + 30_000, 30))
    assert list(result.buses["price"]) == pytest.approx([10, 1000])
    result = solved(content, "infeasible", no_shedding=True)
    assert "exceed all that can run by 30 MW in period 2" in result.warnings[0]


def test_an_outage_limits_the_one_dispatch_and_a_split_is_excluded(solved):
    content = one_bus([0], {"A": unit(0, 100, 10), "B": unit(0, 100, 30, Bus="b2")})
    content["Buses"] |= {"b2": {"Load (MW)": 90}, "b3": {"Load (MW)": 10}}
    twin = line("b1", "b2", **{"Emergency flow limit (MW)": 60})
    content["Transmission lines"] = {"x": twin, "y": twin, "spur": line("b2", "b3")}
    content["Contingencies"] = {c: {"Affected lines": [k]} for c, k in (("c", "x"), ("d", "spur"))}
    result = solved(content)
    assert result.objective == pytest.approx(60 * 10 + 40 * 30)
    assert list(result.buses["price"]) == pytest.approx([10, 30, 30])
    assert (result.active, result.unsurvivable) == (("c",), ("d",))
    assert solved(content, contingencies="none").objective == pytest.approx(1000)


def test_buses_with_no_lines_are_one_and_islands_balance_alone(solved):
    content = one_bus([10], {"A": unit(0, 100, 10), "B": unit(0, 100, 30, Bus="b3")})
    content["Buses"] |= {"b2": {"Load (MW)": 20}, "b3": {"Load (MW)": 40}}
    assert solved(content).objective == pytest.approx(700)
    content["Transmission lines"] = {"x": line("b1", "b2")}
    assert solved(content).objective == pytest.approx(300 + 1200)


def test_pglib_counts_reserve_against_the_shut_down_limit(solved):
    # A must stop after the first hour, so it holds only 10 of the 30 MW of reserve beside its 50.
    # B starts cold at once, and runs at 10 MW, which leaves A at its minimum.
    assert solved(pglib_uc()).objective == pytest.approx(400 + 70 + 300 + 600)


@pytest.mark.parametrize("method", METHODS)
def test_a_stranded_slow_unit_stays_off_and_stranded_load_is_excluded(spurs, method):
    result = gridward.scuc(spurs, no_shedding=True, method=method, gap=0, workers=1)
    assert result.objective == pytest.approx(2 * 55 * 4)
    assert (result.active, result.unsurvivable) == (("L1",), ("L2",))
    assert result.warnings == (
        "Excluded from the study: no schedule survives L2.",
        "Slow units that L1 cuts off from all load must stay off: G1.",
    )


def test_the_allowance_buys_the_survival_of_stranded_load(spurs):
    result = gridward.scuc(spurs, contingencies="L2", gap=0, workers=1)
    assert result.allowance == pytest.approx(10 / 110)
    assert result.objective == pytest.approx(10 * 1000 + 100)  # what is paid for is shed anyway
    assert result.unsurvivable == ()


def test_outages_that_fail_only_together_are_taken_in_order(tmp_path):
    lines = [("A", "B", 10, 100), ("B", "C", 10, 100)]
    units = [(bus, "n", 10, 100, 100, 1, 0, 0, price) for bus, price in (("A", 1), ("C", 2))]
    folder = wecc_folder(tmp_path, lines, units, {"B": [50]}, {})
    for order, cost in (("L1,L2", 100), ("L2,L1", 50)):
        result = gridward.scuc(folder, contingencies=order, no_shedding=True, workers=1)
        assert (result.objective, result.unsurvivable) == (pytest.approx(cost), (order[3:],))
        assert result.outages["outcome"].iloc[1] == "unsurvivable with others"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "benders"}, "binary first stage.*--no-shedding"),
        ({"contingencies": "L1,L9"}, "no line or contingency 'L9'"),
        ({"day": "FallWE"}, "no day 'FallWE'; the folder has SpringWD"),
        ({"wind": 2}, "no wind sample 2; it has 1 to 1"),
        ({"wind": "1,1"}, "different samples"),
        ({"wind": "3-1"}, "different samples"),
        ({"wind": [0]}, "from 1"),
        ({"gap": 1}, "a fraction"),
    ],
)
def test_choices_that_cannot_be_met_are_explained(spurs, options, message):
    with pytest.raises(gridward.InputError, match=message):
        gridward.scuc(spurs, **options)


def test_benders_refuses_several_costed_scenarios(tmp_path):
    with pytest.raises(gridward.InputError, match="2 scenarios have a cost"):
        gridward.scuc(random_wecc(tmp_path, 1, 3, False), wind="1-2", method="benders")


def test_ctrl_c_gives_a_verified_schedule_and_resume_goes_on_from_it(tmp_path):
    folder, out = random_wecc(tmp_path / "case", 2, 6, True), tmp_path / "out"
    options = {"wind": "1,2", "gap": 0, "workers": 1, "out": out}
    pressed = []

    def press(progress):
        if progress.objective is not None and not pressed:
            pressed.append(os.kill(os.getpid(), signal.SIGINT))

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        stopped = gridward.scuc(folder, progress=press, **options)
    finally:
        signal.signal(signal.SIGINT, before)
    assert stopped.status == "feasible"
    assert gridward.verify(folder, out).verified
    with pytest.raises(gridward.InputError, match="another instance"):
        gridward.scuc(folder, resume=True, no_shedding=True, **options)
    resumed = gridward.scuc(folder, resume=True, **options)
    assert (resumed.status, resumed.warnings) == ("solved", stopped.warnings)
    assert resumed.objective < stopped.objective


def test_resuming_with_no_time_keeps_the_schedule_and_what_was_excluded(spurs, monkeypatch):
    options = {"out": spurs / "out", "no_shedding": True, "workers": 1}
    monkeypatch.setattr(Checkpoint, "discard", lambda _: None)
    first = gridward.scuc(spurs, **options)
    resumed = gridward.scuc(spurs, resume=True, time_limit=1e-9, **options)
    assert first.unsurvivable and resumed.unsurvivable == first.unsurvivable
    assert resumed.objective == pytest.approx(first.objective)
    assert gridward.verify(spurs, resumed).verified


def test_resuming_a_finished_run_returns_its_result_but_not_for_other_choices(spurs):
    options = {"out": spurs / "out", "wind": 1, "contingencies": "L1", "workers": 1}
    first = gridward.scuc(spurs, **options)
    again = gridward.scuc(spurs, resume=True, time_limit=1e-9, **options)
    assert (again.status, again.solve_s) == ("solved", first.solve_s)
    with pytest.raises(gridward.InputError, match="finished result of another problem"):
        gridward.scuc(spurs, resume=True, no_shedding=True, **options)


def test_verify_lists_what_it_cannot_check(spurs):
    listed = gridward.verify(spurs, gridward.scuc(spurs, no_shedding=True, workers=1)).not_checked
    for claim in ("bound", "price", "active", "excluded contingencies"):
        assert any(claim in phrase for phrase in listed)


def test_it_says_so_when_the_workers_are_lost(spurs):
    executor = ThreadPoolExecutor(1)
    executor.shutdown()
    result = gridward.scuc(spurs, executor=executor)
    assert result.status == "failed"
    assert "Stopped early: the executor takes no more tasks" in result.warnings[-1]


def test_the_best_schedule_is_kept_when_a_task_keeps_failing(tmp_path):
    class Failing(ThreadPoolExecutor):
        """Its tasks fail from the first schedule on."""

        is_broken = False

        def submit(self, function, *arguments):
            if self.is_broken:
                return super().submit(operator.truediv, 1, 0)
            return super().submit(function, *arguments)

    def note(progress):
        executor.is_broken |= progress.objective is not None

    folder = random_wecc(tmp_path, 2, 6, True)
    with Failing(1) as executor:
        result = gridward.scuc(folder, wind="1,2", gap=0, executor=executor, progress=note)
    assert (result.status, result.stop_reason) == ("feasible", "solver_failure")
    assert result.table("failed_tasks")["then"].tolist()[-1] == "fallback"
    assert "Stopped early" in " ".join(result.warnings)
    assert gridward.verify(folder, result).verified


def test_with_no_time_it_says_that_it_has_no_schedule(spurs):
    result = gridward.scuc(spurs, time_limit=1e-9)
    assert result.status == "failed"
    assert "No schedule had been found" in result.warnings[-1]
    assert not gridward.verify(spurs, result).verified


def test_the_commands_take_a_file_for_each_scenario(tmp_path, capsys):
    files = [str(written(tmp_path / f"{i}.json", file)) for i, file in enumerate(random_ucjl(3))]
    out = str(tmp_path / "out")
    assert run(["scuc", *files, "--out", out]) == 0
    assert "5 periods of 1 h, 2 scenarios" in capsys.readouterr().out
    assert run(["verify", *files, out, "--json"]) == 0
    checked = json.loads(capsys.readouterr().out)
    assert checked["objective"] == pytest.approx(gridward.load_result(out).objective)
    assert run(["verify", files[0], out]) == 1
    assert run(["info", str(tmp_path)]) == 0
    assert "4 slow and 0 fast thermal units" in capsys.readouterr().out
    assert run(["opf", files[0]]) == 2
    assert "unit commitment instance" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "dual"])
def test_worker_processes_give_the_same_optimum(spurs, method):
    options = {"method": method, "executor": "processes", "workers": 1}
    assert gridward.scuc(spurs, no_shedding=True, **options).objective == pytest.approx(440)


@pytest.mark.parametrize(
    ("names", "optimum"),
    [
        (["case14"], 27090.704956),
        (["case14-low"], 1473.169669),
        (["case14", "case14-low"], 16312.442803),
        pytest.param(["case118-2017-02-01"], 5765774.994, marks=pytest.mark.slow),
    ],
)
def test_published_optima_of_unitcommitment_jl(shared, names, optimum):
    result = gridward.scuc([shared / f"data/ucjl/{name}.json" for name in names], gap=1e-4)
    assert result.status == "solved"
    assert result.bound - 1e-3 <= optimum <= result.objective + 1e-3


@pytest.mark.slow
def test_the_published_optimum_of_a_wecc_day(shared):
    options = {"day": "SpringWD", "contingencies": "none", "no_shedding": True}
    result = gridward.scuc(shared / "data/wecc225", **options)
    assert result.status == "solved"
    assert result.bound <= 1423795.053 <= result.objective + 1e-2


@pytest.mark.slow
def test_a_run_that_is_stopped_at_its_first_schedule_brackets_the_optimum(shared):
    path, budget = shared / "data/ucjl/case118-2017-02-01.json", TimeBudget()

    def stop_at_a_schedule(progress):
        if progress.objective is not None:
            budget.cancel()

    instance = load_instance([path], Choices())
    result = run_scuc(instance, Run(budget=budget, report=stop_at_a_schedule), gap=0)
    assert result.status == "feasible"
    assert 0.99 * 5765774.994 < result.bound - 1e-2 <= 5765774.994 <= result.objective + 1e-2
    assert gridward.verify(path, result).verified
