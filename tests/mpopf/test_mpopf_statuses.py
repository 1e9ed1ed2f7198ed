"""Periods in which a generator is off or a branch is open."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import gridward
from gridward.grid.network_change import NetworkChange, Scaling
from gridward.grid.network_state import network_in_state
from gridward.runtime.run import Run
from gridward.studies.mpopf.options import MpopfOptions
from gridward.studies.mpopf.search import MpopfSearch
from gridward.verify import Kind
from gridward.verify.schedules import judge_schedule
from tests.mpopf.horizons import grid, horizon_of, loads, run_study
from tests.opf.cases import bus, line, solved, unit, written

OPTIONS = [{}, {"buses_per_block": 1}, {"sample_from_buses": 0}]


def meshed(folder, line_status=1, unit_status=1):
    """Three buses with losses, an angle limit, a capability curve and costs at no load."""
    folder.mkdir()
    sloped = unit(2, (20, 150), curve=(20, 150, 5, 60, 5, 30))
    sloped[7] = unit_status
    tables = {
        "bus": [bus(1, 3), bus(2, 2, 20), bus(3, 2, 120, 30)],
        "gen": [unit(1), sloped, unit(3)],
        "branch": [
            line(1, 2, r=0.01),
            line(2, 3, r=0.01, rating=70),
            line(1, 3, r=0.01, rating=90, angle=(-2, 2), status=line_status),
        ],
        "gencost": [
            [2, 0, 0, 3, 0.02, 10, 40, 0, 0, 0],
            [1, 0, 0, 3, 20, 400, 60, 900, 150, 2700],
            [2, 0, 0, 3, 0.05, 30, 90, 0, 0, 0],
        ],
    }
    return gridward.load(written(folder, **tables))


@pytest.mark.parametrize("options", OPTIONS)
def test_each_period_costs_what_a_case_without_its_elements_does(tmp_path, options):
    statuses = [(1, 1), (0, 1), (1, 0), (0, 0)]
    cases = [meshed(tmp_path / str(i), *each) for i, each in enumerate(statuses)]
    horizon = horizon_of(cases[0], loads(1, 1, 1, 1))
    horizon = horizon.switched(np.array([1, 3]), NetworkChange(branches=(2,)))
    horizon = horizon.switched(slice(2, None), NetworkChange(generators=(1,)))
    result = run_study(horizon, **options)
    assert result.status == "solved"
    expected = [solved(case).objective for case in cases]
    assert len({round(cost) for cost in expected}) == 4
    assert result.by_period["cost"].tolist() == approx(expected, rel=1e-6)
    assert not result.branches.loc[(2, 1, 3, "1"), ["p_from_mw", "q_to_mvar"]].any()
    assert not result.generators.loc[(3, 2, "1"), ["p_mw", "q_mvar", "cost"]].any()


def test_the_state_says_what_is_off_and_is_held_to_it(tmp_path):
    network = grid(tmp_path, gen=[unit(7, (50, 100)), unit(3, (0, 2000))])
    always_on = horizon_of(network, loads(1, 1, 1), ramp=0.1)
    horizon = always_on.switched(slice(1, 2), NetworkChange(generators=(0,)))
    search = MpopfSearch(horizon, Run(), 1e-6, MpopfOptions())
    search.run()
    schedule = search.incumbent.best.schedule
    assert schedule.state.generator_status[:, 0].tolist() == [True, False, True]
    # Stopping and starting are no ramps, or the unit could move by 10 MW only.
    assert schedule.state.p[:, 0].tolist() == approx([1, 0, 1], abs=1e-5)
    assert network_in_state(network, schedule.state.at(1)).generators.p_max.tolist() == [0, 20]

    as_if_on = replace(schedule, state=replace(schedule.state, generator_status=None))
    found = judge_schedule(always_on, as_if_on).violations
    assert found.amount[found.kind == Kind.P_LIMIT].tolist() == approx([-0.5])


def test_an_open_branch_can_make_a_period_infeasible(tmp_path):
    lines = [line(7, 3, rating=60, angle=(-30, 30))] * 2
    network = grid(tmp_path, gen=[unit(7), unit(3, (0, 10))], branch=lines)
    horizon = horizon_of(network, loads(1, 1)).switched(slice(1, 2), NetworkChange(branches=(0,)))
    result = run_study(horizon)
    assert result.status == "infeasible"
    broken = {(2, "overload", "branch 7-3 circuit 2"): 30}
    assert result.violations["amount"].to_dict() == approx(broken, abs=0.1)


@pytest.mark.parametrize(
    ("change", "cause"),
    [(NetworkChange(branches=(0,)), "split"), (NetworkChange(loads=(Scaling(0),)), "only open")],
)
def test_a_change_that_a_period_cannot_have(tmp_path, change, cause):
    with pytest.raises(ValueError, match=cause):
        horizon_of(grid(tmp_path), loads(1, 1)).switched(slice(1), change)
