"""`n1`: splits, lost references, shortfalls, divergence and early stops."""

import pytest

import gridward
from gridward.options import SecurityOptions
from gridward.runtime.budget import TimeBudget
from gridward.runtime.run import Run
from gridward.studies.n1.study import run_n1
from tests.flow.grids import meshed_grid, outages
from tests.formats.samples import branch, bus, load_tables, unit

OPTIONS = {"base": None, "tol": 1e-8, "q_limits": True, "options": SecurityOptions()}


def by_number(result):
    return result.outages.set_index("number").sort_index()


def test_step_up_branches_are_reported_as_splitting_the_grid(shared):
    path = shared / "data/formats/matpower/case9mod.m"
    result = gridward.n1(path, contingencies="branches")
    split = result.outages[result.outages.islanding]
    assert (result.status, result.contingencies, result.islanding) == ("solved", 9, 3)
    assert sorted(split.separated_buses) == ["1", "2", "3"]
    assert (split.outcome != "diverged").all()


def test_a_double_outage_names_the_stranded_bus_by_its_number(shared, tmp_path):
    listing = tmp_path / "both.con"
    opened = "".join(f"OPEN BRANCH FROM BUS {a} TO BUS 10 CIRCUIT 1\n" for a in (1, 4))
    listing.write_text(f"CONTINGENCY both\n{opened}END\nEND\n")
    result = gridward.n1(shared / "data/formats/matpower/case5.m", contingencies=listing)
    row = result.outages.loc["both"]
    assert row.separated_buses == "10"
    assert row.separated_units == "unit 1 at bus 10"
    assert row.lost_generation_mw == pytest.approx(470.694)  # its PG in the file
    assert result.converged == 1


@pytest.mark.parametrize("response", ["droop", "slack"])
def test_the_reference_unit_can_be_lost(tmp_path, response):
    result = gridward.n1(load_tables(tmp_path), contingencies="generators", response=response)
    assert result.converged == 2
    assert by_number(result).lost_generation_mw.tolist() == pytest.approx([80.5, 10], abs=0.5)
    assert (result.outages.shortfall_mw == 0).all()


def test_losing_the_only_unit_loses_all_the_load(tmp_path):
    result = gridward.n1(load_tables(tmp_path, gen=[unit(1)]), contingencies="generators")
    assert (result.status, result.converged) == ("solved", 1)
    assert result.outages.lost_load_mw.tolist() == pytest.approx([90])


def test_droop_reports_a_shortfall_where_a_slack_exceeds_its_limit(tmp_path):
    network = load_tables(tmp_path, gen=[unit(1), unit(2, pmax=50)])
    droop, slack = (
        gridward.n1(network, contingencies="generators", response=r) for r in ("droop", "slack")
    )
    assert droop.status == slack.status == "solved"
    assert droop.violated == slack.violated == 1
    assert droop.outages.shortfall_mw.tolist() == pytest.approx([40.5, 0], abs=0.5)
    assert slack.outages.shortfall_mw.tolist() == [0, 0]
    assert gridward.verify(network, droop).verified


def test_an_outage_with_no_power_flow_comes_first_and_says_so(tmp_path):
    lines = [branch(1, 2), branch(2, 7, x=3.0), branch(7, 1)]
    result = gridward.n1(load_tables(tmp_path, branch=lines), contingencies="branches")
    assert (result.status, result.contingencies, result.converged) == ("solved", 3, 2)
    assert result.outages.iloc[0][["number", "outcome"]].tolist() == [3, "diverged"]


def test_an_outage_in_one_island_leaves_the_other_alone(tmp_path):
    buses = [bus(1, 3), bus(2, pd=30), bus(3, 3), bus(4, pd=70), bus(5, pd=5)]
    lines = [branch(1, 2), branch(1, 2), branch(3, 4), branch(3, 4), branch(4, 5)]
    network = load_tables(tmp_path, bus=buses, gen=[unit(1), unit(3)], branch=lines)
    result = gridward.n1(network)
    assert (result.converged, result.violated) == (7, 0)
    assert by_number(result).lost_load_mw.tolist() == pytest.approx([0, 0, 0, 0, 5, 30, 75])


def test_without_a_base_case_nothing_is_run(tmp_path):
    result = gridward.n1(load_tables(tmp_path, bus=[bus(1, 3), bus(2, 2), bus(7, pd=9000)]))
    assert (result.status, result.converged) == ("failed", 0)
    assert set(result.outages.outcome) == {"not run"}


def test_workers_do_not_change_the_result():
    network = meshed_grid(0, 200)
    one, two = (run_n1(network, outages(network), Run(workers=n), **OPTIONS) for n in (1, 2))
    assert one.violated > 0
    assert one.outages.equals(two.outages)
    assert one.violations.equals(two.violations)


def test_a_time_limit_or_an_interrupt_keeps_what_was_found():
    def interrupt(_):
        raise KeyboardInterrupt

    network = meshed_grid(0, 200)
    late = run_n1(network, outages(network), Run(budget=TimeBudget(0.0)), **OPTIONS)
    stopped = run_n1(network, outages(network), Run(report=interrupt), **OPTIONS)
    assert late.status == stopped.status == "feasible"
    assert late.converged == 0 < stopped.converged < stopped.contingencies
    assert "not run" in set(stopped.outages.outcome)
