"""The check of prices: on multipliers from arithmetic and from Ipopt, and on altered results."""

import zipfile
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import gridward
from gridward.grid.network import CostCurves
from gridward.grid.objectives import priced as with_objective
from gridward.grid.state import State
from gridward.grid.user_limits import with_limits
from gridward.results import additions
from gridward.results.table import Table
from gridward.results.types import tables_of
from gridward.studies.price_audit import audit_prices
from gridward.verify import Kind
from gridward.verify.branch_derivatives import BranchPower
from gridward.verify.costs import marginal_costs
from gridward.verify.prices import ClaimedPrices, check_prices
from tests.opf.cases import bus, line, pglib, priced, two_buses, unit
from tests.opf.oracle import ipopt_opf
from tests.verify.random_grids import random_network, random_state, with_random_settings
from tests.verify.slow_physics import circuit_flows

TESTS = Path(__file__).parents[1]


@pytest.mark.parametrize("seed", range(3))
def test_branch_derivatives_are_finite_differences_of_the_circuit(seed):
    network, step = random_network(seed), 1e-6
    state = with_random_settings(network, random_state(network, seed), seed)
    branches, found = network.branches, BranchPower.of(network.branches, state, dc=False)
    size, slopes = found.rated(branches.rates_current)
    for e, ends in enumerate(zip(branches.from_bus, branches.to_bus, strict=True)):
        assert found.power[e] == approx(circuit_flows(network, state, e))
        for column, (name, at) in enumerate([("va", ends[0]), ("vm", ends[0]), ("vm", ends[1])]):
            moved = replace(state, **{name: getattr(state, name) + step * np.eye(6)[at]})
            flows = np.array(circuit_flows(network, moved, e))
            rated = np.abs(flows) / (moved.vm[list(ends)] if branches.rates_current[e] else 1)
            assert found.derivatives[e, :, column] == approx((flows - found.power[e]) / step, 1e-3)
            assert slopes[e, :, column] == approx((rated - size[e]) / step, rel=1e-3, abs=1e-3)


@pytest.mark.parametrize(
    ("output", "least", "most"), [(-1, 8, 8), (0.5, 11, 11), (1, 12, 22), (3, 26, 26)]
)
def test_the_marginal_cost_at_a_breakpoint_is_an_interval(output, least, most):
    """x² plus a curve with the slopes 10 and 20, which meet at 1."""
    points = np.array([0.0, 1, 2]), np.array([0.0, 10, 30])
    curves = CostCurves(np.array([[5.0, 0, 1]]), np.array([0, 3]), *points)
    assert np.ravel(marginal_costs(curves, np.array([output], float), 1e-12)) == approx(
        [least, most]
    )


def loop_flow_verdict(lmps, rating, **options):
    """The optimum of tests/cases/opf_loop_flow, whose prices that case derives."""
    network = gridward.load(TESTS / "cases/opf_loop_flow/case.m")
    state = State(
        np.ones(3), np.array([0, -0.01, -0.08]), np.zeros(3), np.r_[0.9, 0.6], np.zeros(2)
    )
    shadow = None if rating is None else {Kind.OVERLOAD: 100 * np.array(rating, float)}
    claimed = ClaimedPrices(100 * np.array(lmps, float), np.zeros(3), shadow)
    return check_prices(network, state, claimed, tol=1e-6, dc=True, **options)


def test_prices_from_arithmetic_are_accepted():
    assert loop_flow_verdict([10, 30, 50], [0, 60, 0])[:2] == ([], 0)


@pytest.mark.parametrize(
    ("lmps", "rating", "worst"),
    [
        ([10, 30, 50.05], [0, 60, 0], ("va", 1)),
        ([10, 30, 50], [0, 60.2, 0], ("va", 0)),
        ([10, 30, 50], [0, 0, 0], ("va", 0)),
        ([11, 33, 55], [0, 66, 0], ("p", 1)),  # the network alone would accept these
        ([10, 30, 50], [0, 60, 1], (Kind.OVERLOAD, 2)),
        ([10, 30, 51], None, ("va", 1)),
        ([10, 30, np.nan], [0, 60, 0], ("va", 0)),
    ],
)
def test_other_prices_are_refused(lmps, rating, worst):
    faults = loop_flow_verdict(lmps, rating).faults
    assert worst in [fault[:2] for fault in faults]


def test_without_shadow_prices_a_binding_rating_needs_only_the_right_sign():
    assert loop_flow_verdict([10, 30, 50], None).faults == []
    everyone = np.ones(2, bool)
    assert loop_flow_verdict([20, 30, 40], None, free_outputs=everyone).faults == []
    assert loop_flow_verdict([40, 30, 20], None, free_outputs=everyone).faults[0][0] == "va"


def audited(network, result, tables=None, **options):
    """The audit of a result's prices, on the case as it was solved."""
    tables = tables or tables_of(result)
    network = with_limits(with_objective(network), additions.stored_limits(tables))
    network = additions.stored_controls(network, tables, 1e-6).with_shunt_ranges(network)
    point = additions.stored_state(network, tables, 1e-6)
    dc = getattr(result, "dc", False)
    return audit_prices(network, point, tables, tol=result.tol, dc=dc, **options)


@cache
def optimum(name, dc=False):
    return gridward.opf(pglib(name), dc=dc)


@pytest.mark.parametrize("dc", [False, True])
@pytest.mark.parametrize("name", ["5_pjm", "30_ieee__api", "118_ieee", "240_pserc", "300_ieee"])
def test_honest_prices_are_accepted_even_at_a_hundredth_of_the_tolerance(name, dc):
    result = optimum(name, dc)
    assert audited(pglib(name), result).problems == []
    tables, network = tables_of(result), pglib(name)
    lmps = [100 * tables["buses"]["price" if dc else each] for each in ("price", "price_q")]
    point = additions.stored_state(network, tables, 1e-6)
    assert check_prices(network, point, ClaimedPrices(*lmps), tol=1e-6, dc=dc).worst_ratio < 0.01


@pytest.mark.parametrize(
    "name",
    [
        "formats/matpower/case5_pwlc.m",
        "formats/matpower/case5_dc.m",
        "formats/matpower/case7_tplgy.m",
        "formats/psse/ieee14.raw",
        "formats/psse/two-terminal-hvdc_test.raw",
        "go1/03R-s12",
    ],
)
def test_curves_dc_lines_islands_shunts_and_current_ratings_are_accepted(shared, name):
    network = gridward.load(shared / "data" / name)
    result = gridward.opf(network)
    assert "price" in result.buses
    assert audited(network, result).problems == []


def test_a_capability_curve_and_a_limit_of_the_users_are_accepted(tmp_path):
    gen = [unit(7, curve=(0, 200, -100, 100, -50, 0)), unit(7, q=(0, 0)), unit(3)]
    buses, lines = [bus(7, 3, 100, 70), bus(3, 2)], [line(7, 3, r=0.02, rating=25)]
    network = two_buses(tmp_path, bus=buses, gen=gen, branch=lines, gencost=priced(10, 30, 5))
    result = gridward.opf(network, limits=[gridward.Limit("tie", max=15, flow=[(3, 7)])])
    assert len(result.shadow_prices.loc["linear"]) == 2
    assert audited(network, result).problems == []


def test_the_lmps_at_the_ends_of_a_dc_line_must_differ_by_its_losses(tmp_path):
    link = [7, 3, 1, 0, 0, 0, 0, 1, 1, 0, 500, -50, 50, -50, 50, 0, 0.2]
    network = two_buses(tmp_path, branch=[line(7, 3, status=0)], dcline=[link])
    point = additions.stored_state(network, tables_of(gridward.opf(network, dc=True)), 1e-6)

    def faults(far_lmp):
        claimed = ClaimedPrices(100 * np.array([10, far_lmp]), np.zeros(2))
        return check_prices(network, point, claimed, tol=1e-6, dc=True).faults

    assert faults(10 / 0.8) == []
    assert faults(12.6) and faults(10)


def test_ipopts_lmps_are_accepted_at_our_point():
    network, peer = pglib("118_ieee"), ipopt_opf(pglib("118_ieee"))
    point = additions.stored_state(network, tables_of(optimum("118_ieee")), 1e-6)
    claimed = ClaimedPrices(100 * peer.price, 100 * peer.price_q)
    assert check_prices(network, point, claimed, tol=1e-6).faults == []


def altered(result, name, **columns):
    tables = dict(tables_of(result))
    tables[name] = Table(tables[name].keys, {**tables[name].columns, **columns})
    return tables


@pytest.mark.parametrize(("name", "dc"), [("price", False), ("price_q", False), ("price", True)])
def test_five_cents_on_any_lmp_are_found_even_with_parts_that_add_up(name, dc):
    network, result = pglib("30_ieee__api"), optimum("30_ieee__api", dc)
    buses = tables_of(result)["buses"]
    for change in 0.05 * np.eye(len(buses)):
        forged = {each: buses[each] + change for each in (name, f"{name}_congestion")}
        problems = audited(network, result, altered(result, "buses", **forged)).problems
        assert any("miss optimality" in problem for problem in problems)


def test_a_tenth_on_any_large_shadow_price_is_found():
    network, result = pglib("118_ieee"), optimum("118_ieee")
    table = tables_of(result)["shadow_prices"]
    prices = table["shadow_price"]
    large = np.flatnonzero(prices > np.where(table["unit"] == "pu", 1000, 1))
    assert set(table["kind"][large]) >= {"rating", "voltage", "p_limit"}
    for row in large:
        forged = prices * np.where(np.arange(len(prices)) == row, 1.1, 1)
        tables = altered(result, "shadow_prices", shadow_price=forged)
        assert any("miss optimality" in each for each in audited(network, result, tables).problems)


@pytest.mark.parametrize(
    ("name", "column", "change", "problem"),
    [
        ("buses", "price_loss", lambda x: x + 1, "price of bus 1 is not the sum of its parts"),
        ("buses", "price_q_energy", lambda x: x + 1, "is not the reference bus's price_q"),
        ("branches", "shadow_price", lambda x: 2 * x, "shadow_price of branch 4-5 circuit 1"),
        ("shadow_prices", "shadow_price", lambda x: -x, "has a negative shadow price"),
        ("shadow_prices", "limit", lambda x: x + 1, "is not as the case has it"),
        ("shadow_prices", "side", lambda x: np.full(len(x), "min"), "is not as the case has it"),
        ("shadow_prices", "element", lambda x: x + "9", "is not as the case has it"),
    ],
)
def test_a_table_that_contradicts_itself_or_the_case_is_named(name, column, change, problem):
    result = optimum("5_pjm")
    tables = altered(result, name, **{column: change(tables_of(result)[name][column])})
    assert problem in "\n".join(audited(pglib("5_pjm"), result, tables).problems)


def test_the_shadow_prices_of_taps_shifts_and_shunts_are_checked():
    network = pglib("30_ieee")
    controls = [
        gridward.Control("tap", 6, 9, min=0.97, max=0.98),
        gridward.Control("tap", 28, 27, min=0.8, max=1.2),
        gridward.Control("shift", 4, 12, min=-0.2, max=0.2),
        gridward.Control("shunt", 30, min=0, max=1),
    ]
    result = gridward.opf(network, controls=controls)
    assert audited(network, result).problems == []
    prices = tables_of(result)["control_settings"]["shadow_price"]
    assert (prices > 0).tolist() == [True, False, True, True]
    expected = [
        "the tap of branch 6-9",
        "inside its range",
        "phase shift of branch 4-12",
        "shunt's",
    ]
    for change, problem in zip(np.diag([100, 100, 1, 1]), expected, strict=True):
        tables = altered(result, "control_settings", shadow_price=prices + change)
        assert problem in "\n".join(audited(network, result, tables).problems)


def test_prices_that_are_missing_in_part_are_refused():
    result = optimum("5_pjm")
    without = {name: table for name, table in tables_of(result).items() if name != "shadow_prices"}
    for tables in (without, altered(result, "buses", price=np.full(5, np.nan))):
        with pytest.raises(gridward.InputError, match="must be a column of finite numbers"):
            audited(pglib("5_pjm"), result, tables)


def test_a_shadow_price_on_a_limit_that_does_not_bind_is_named():
    network, result = pglib("5_pjm"), optimum("5_pjm")
    row = {"kind": "voltage", "element": "bus 5", "side": "min", "unit": "pu"}
    row |= {"limit": network.buses.vm_min[4], "shadow_price": 1e3}
    tables = altered(result, "shadow_prices", **{key: np.array([x]) for key, x in row.items()})
    problems = audited(network, result, tables).problems
    assert any("the voltage of bus 5 has a shadow price, but is" in each for each in problems)


@pytest.mark.parametrize(
    "archive", sorted(TESTS.glob("released/*.zip")), ids=lambda path: path.stem
)
def test_the_prices_of_released_results_are_accepted(archive, tmp_path):
    with zipfile.ZipFile(archive) as opened:
        opened.extractall(tmp_path)
    network = gridward.load(tmp_path / "grid.m")
    for name in ("opf", "dc", "surrogate", "hard"):
        result = gridward.load_result(tmp_path / "results" / name)
        audit = audited(network, result, is_converged=result.study == "opf")
        assert (audit.problems, "price" in audit.compared["buses"]) == ([], True)
