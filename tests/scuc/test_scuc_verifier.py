"""The verifier finds each broken rule, in a schedule and in its stored tables."""

from dataclasses import replace

import numpy as np
import pytest

import gridward
from gridward.formats.commitment.loading import load_instance
from gridward.grid.commitment import Choices, CommitmentSchedule, Dispatch
from gridward.verify.commitment import check_schedule
from gridward.verify.commitment_lmps import lmp_problems
from tests.scuc.instances import one_bus, unit, wecc_folder, written

ON = {"Initial status (h)": 1, "Initial power (MW)": 50}
MOVING = {
    "Production cost curve (MW)": [[10, 45, 10], 100],
    "Production cost curve ($)": [[10, 45, 10], 100],
}


@pytest.mark.parametrize(
    ("rules", "output", "problem"),
    [
        ({}, [5, 50, 50], "is below its minimum by 5 MW in period 1"),
        ({}, [50, 101, 50], "is above its maximum by 1 MW in period 2"),
        ({"Must run?": True}, [50, 0, 50], "must run but is off in period 2"),
        ({"Commitment status": [None, False, None]}, [50] * 3, "must be off but runs in period 2"),
        (
            {"Minimum uptime (h)": 2},
            [0, 50, 0],
            "stops before its minimum up time is over in period 3",
        ),
        (ON | {"Minimum uptime (h)": 3}, [50, 0, 0], "stops before its minimum up time"),
        ({"Minimum downtime (h)": 9}, [50, 0, 50], "starts before its minimum down time"),
        ({"Ramp up limit (MW)": 30}, [40, 72, 72], "ramps up too fast by 2 MW in period 2"),
        (ON | {"Ramp down limit (MW)": 30}, [0, 0, 0], "ramps down too fast by 10 MW in period 1"),
        (
            MOVING | {"Ramp up limit (MW)": 30},
            [10, 45, 45],
            "ramps up too fast by 5 MW in period 2",
        ),
        (MOVING | {"Ramp down limit (MW)": 30}, [10, 45, 10], "ramps down too fast by 5 MW"),
        ({"Startup limit (MW)": 30}, [0, 31, 90], "starts above its limit by 1 MW in period 2"),
        (ON | {"Shutdown limit (MW)": 30}, [0, 0, 0], "stops from above its limit by 20 MW"),
    ],
)
def test_each_rule_of_a_unit(tmp_path, rules, output, problem):
    path = written(tmp_path / "case.json", one_bus(output, {"A": unit(10, 100, 1, **rules)}))
    mw, nothing = np.array([output], float), np.zeros((0, 3))
    dispatch = Dispatch(mw > 0, mw, np.zeros((0, 1, 3)), nothing, 0 * mw)
    (found,) = check_schedule(
        load_instance([path], Choices()), CommitmentSchedule((dispatch,)), ()
    ).problems
    assert f"unit A {problem}" in found


@pytest.fixture(scope="module")
def twin_lines(tmp_path_factory):
    """Two lines of 40 MW carry A's cheap power to 60 MW at B. With one, B's fast unit starts."""
    lines = [("A", "B", 10, 40), ("A", "B", 10, 40)]
    units = [("A", "n", 10, 100, 100, 1, 0, 0, 1), ("B", "y", 20, 20, 100, 1, 0, 0, 4)]
    folder = wecc_folder(tmp_path_factory.mktemp("twins"), lines, units, {"B": [60]}, {})
    return folder, gridward.scuc(folder, workers=1)


@pytest.mark.parametrize(
    ("file", "old", "new", "problem"),
    [
        (
            "outages.csv",
            "L1,redispatched,1",
            "L1,same dispatch,0",
            "line L2 is overloaded by 20 MW",
        ),
        ("outages.csv", "L1,redispatched,1", "L1,unsurvivable,0", "unsurvivable does not list"),
        ("outages.csv", "wind 1,L2,", "wind 1,L7,", "there is no row for wind 1, L2"),
        ("recourse.csv", "G1,1,True,40.0", "G1,1,True,39.0", "power does not balance"),
        ("recourse.csv", "G1,1,True", "G1,1,False", "slow unit G1 is not committed as"),
        ("generators.csv", "slow,60.0", "slow,", "p_mw has a cell with no number"),
        ("branches.csv", "L1,1,A,B,30.0", "L1,1,A,B,31.0", "branches.csv: p_from_mw"),
        ("buses.csv", ",60.0,0.0,", ",60.0,1.0,", "1 MWh more is shed than the allowance"),
        ("buses.csv", ",1.0\nwind 1,B", ",2.0\nwind 1,B", "the LMP of 2 $/MWh at bus A"),
        ("result.json", '"converged"', '"time_limit"', "but the stop_reason is time_limit"),
        ("result.json", '"objective": 60.0', '"objective": 59.0', "recomputes to 60"),
        ("result.json", '"bound": 60.0', '"bound": 30.0', "the gap is above its target"),
    ],
)
def test_a_changed_result_is_rejected(twin_lines, tmp_path, file, old, new, problem):
    folder, result = twin_lines
    replace(result, bound=60.0, gap=0.0).save(tmp_path)
    assert gridward.verify(folder, tmp_path).verified
    text = (tmp_path / file).read_text()
    assert old in text
    (tmp_path / file).write_text(text.replace(old, new))
    assert any(problem in found for found in gridward.verify(folder, tmp_path).problems)


@pytest.mark.parametrize(
    ("lmps", "problem"),
    [
        ([10, 30, 1000], None),
        ([11, 30, 1000], "period 1 is above the cost of one more MWh there, 10"),
        ([10, 29, 1000], "period 2 is below the cost of the last MWh there, 30"),
        ([10, 30, 999], "period 3 is below the cost of the last MWh there, 1000"),
    ],
)
def test_lmps_must_be_those_of_the_marginal_source(tmp_path, lmps, problem):
    units = {"A": unit(0, 100, 10), "B": unit(0, 100, 30)}
    instance = load_instance(
        [written(tmp_path / "a.json", one_bus([50, 150, 250], units))], Choices()
    )
    output, shed = np.array([[50.0, 100, 100], [0, 50, 100]]), np.array([[0.0, 0, 50]])
    dispatch = Dispatch(output >= 0, output, np.zeros((0, 2, 3)), np.zeros((0, 3)), shed)
    found = list(lmp_problems(instance, instance.scenarios[0], dispatch, np.array([lmps], float)))
    assert [problem in text for text in found] == ([True] if problem else [])
