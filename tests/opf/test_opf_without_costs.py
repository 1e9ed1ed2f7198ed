"""Least redispatch where a case has no costs, and one price for all units."""

import json

import pytest

import gridward
from gridward.report.presented import summary_of
from tests.formats.samples import branch, load_text, matpower, unit


def lossless(a, b, rating):
    return [a, b, 0, 0.001, 0, *branch(a, b, rates=(rating, 0, 0))[5:]]


@pytest.fixture
def network(tmp_path):
    """Unit 1 stands at 90 MW, behind two circuits of 30 MVA; unit 7 at the load stands at 0."""
    units = [unit(1), unit(7)]
    units[0][1], units[1][1] = 90, 0
    branches = [lossless(1, 2, 30), lossless(1, 2, 30), lossless(2, 7, 0), lossless(2, 7, 0)]
    return load_text(tmp_path, matpower(gen=units, branch=branches))


@pytest.mark.parametrize(("study", "moved"), [(gridward.opf, 2 * 30), (gridward.scopf, 2 * 60)])
def test_least_redispatch(network, tmp_path, study, moved):
    options = {"contingencies": "branches"} if study is gridward.scopf else {}
    result = study(network, out=tmp_path / "run", **options)
    assert (result.status, result.least_redispatch) == ("solved", True)
    assert result.objective == pytest.approx(moved, abs=0.1)
    assert "least redispatch" in " ".join(result.warnings)
    assert dict(summary_of(result).sections()[0][1])["Redispatch"] == f"{result.objective:.2f} MW"
    checked = gridward.verify(network, tmp_path / "run")
    assert (checked.verified, checked.objective) == (True, pytest.approx(result.objective))


@pytest.mark.parametrize("study", [gridward.opf, gridward.scopf])
def test_a_uniform_price_replaces_costs_and_is_stored(network, tmp_path, study):
    costly = gridward.with_costs(network, {1: (5, 7), 7: (0, 9)})
    options = {"contingencies": "branches"} if study is gridward.scopf else {}
    result = study(costly, uniform_price=20, out=tmp_path / "run", **options)
    assert result.objective == pytest.approx(20 * 90, abs=0.01)
    assert "in place of the case's own costs" in " ".join(result.warnings)
    assert gridward.verify(costly, tmp_path / "run").verified

    index = tmp_path / "run/result.json"
    index.write_text(json.dumps({**json.loads(index.read_text()), "uniform_price": 21}))
    assert "objective" in gridward.verify(costly, tmp_path / "run").problems[0]


@pytest.mark.parametrize("price", [0, -1, float("nan"), float("inf"), "1", True])
def test_a_price_must_be_a_positive_number(network, price):
    with pytest.raises(gridward.InputError, match="positive number"):
        gridward.opf(network, uniform_price=price)
