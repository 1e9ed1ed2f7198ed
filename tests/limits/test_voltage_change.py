"""The limit on the change of a voltage, on a meshed grid. `cases/voltage_change` has arithmetic."""

from dataclasses import replace

import numpy as np
import pytest

import gridward
from gridward.ac.sensitivity import TermSelection
from gridward.grid.rules import OPERATOR
from gridward.limits.excesses import limits_of
from gridward.verify import Kind
from tests.scopf.test_sensitivity import cuts_at, nudged, screened


def test_its_cuts_agree_with_finite_differences():
    network = replace(gridward.load("example"), limit_settings={"voltage_change": 0.015})
    here = screened(network, "all", OPERATOR)
    there = screened(network, "all", OPERATOR, at=nudged(network, 1e-4))
    limits = [x for x in limits_of(here.excesses) if x.kind == Kind.VOLTAGE_CHANGE]
    limits += [x._replace(side=-x.side) for x in limits]
    before, old_point = cuts_at(here, limits, TermSelection(10**6))
    after, new_point = cuts_at(there, limits, TermSelection(10**6))

    assert {limit.side for limit in after} == {-1, 1}
    actual = np.array(
        [after[x].violation(new_point) - before[x].violation(old_point) for x in after]
    )
    error = np.array(
        [before[x].violation(new_point) - after[x].violation(new_point) for x in after]
    )
    assert np.linalg.norm(error) < 0.01 * np.linalg.norm(actual)


def test_scopf_holds_it_at_the_cost_of_the_explicit_model_and_n1_agrees():
    cuts = gridward.scopf("example", max_dv=0.035, workers=1)
    explicit = gridward.scopf("example", max_dv=0.035, hard=True, workers=1)
    without = gridward.scopf("example", hard=True, workers=1)
    assert cuts.secure and explicit.secure
    assert cuts.cost == pytest.approx(explicit.cost, rel=5e-4)
    assert not gridward.n1("example", from_=without, max_dv=0.035).secure
    assert gridward.n1("example", from_=cuts, max_dv=0.035).secure


def test_verify_holds_a_result_to_the_limit_that_it_names():
    result = gridward.n1("example", max_dv=0.04)
    assert gridward.verify("example", result).verified
    assert not gridward.verify("example", replace(result, max_dv=0.02)).verified
