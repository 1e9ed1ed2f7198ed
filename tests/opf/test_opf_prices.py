"""LMPs and shadow prices against Ipopt's multipliers and against finite differences of the cost."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import gridward
from gridward import Limit
from gridward.ac.model.base_case import BaseCase
from gridward.ac.model.first_guess import first_guess
from gridward.ac.model.state import ModelNetwork, PenaltyTiers
from gridward.nlp.method import solve
from gridward.nlp.model import Model
from gridward.nlp.settings import SolverSettings
from gridward.studies.opf.prices import with_prices
from tests.formats.samples import dc_line
from tests.opf.cases import changed, line, pglib, priced, solved, two_buses
from tests.opf.cases import unit as generator
from tests.opf.oracle import ipopt_opf

# The network's limits by kind and side, and the size of a user's unit in them on 100 MVA.
LIMITS = {
    "rating": ("branches", "rating", 0.01),
    "angle": ("branches", "angle_{}", np.pi / 180),
    "voltage": ("buses", "vm_{}", 1.0),
    "p_limit": ("generators", "p_{}", 0.01),
    "q_limit": ("generators", "q_{}", 0.01),
}


def slope(vary, step, **options):
    more, less = (gridward.opf(vary(s), tol=1e-9, **options).objective for s in (step, -step))
    return (more - less) / (2 * step)


def names(network, table):
    number, branches, units = network.buses.number, network.branches, network.generators
    if table == "buses":
        return [f"bus {bus}" for bus in number]
    if table == "generators":
        return [
            f"unit {i} at bus {bus}" for i, bus in zip(units.id, number[units.bus], strict=True)
        ]
    ends = zip(number[branches.from_bus], number[branches.to_bus], branches.circuit, strict=True)
    return [f"branch {a}-{b} circuit {circuit}" for a, b, circuit in ends]


@pytest.mark.parametrize("name", ["5_pjm", "30_ieee__api", "118_ieee"])
def test_lmps_are_ipopts_multipliers(name):
    buses, ipopt = solved(pglib(name)).buses, ipopt_opf(pglib(name))
    assert buses["price"].to_numpy() == approx(ipopt.price, rel=1e-4, abs=1e-3)
    assert buses["price_q"].to_numpy() == approx(ipopt.price_q, rel=1e-4, abs=1e-3)


@pytest.mark.parametrize(
    ("column", "unit", "dc"),
    [("price", "mw", False), ("price_q", "mvar", False), ("price", "mw", True)],
)
def test_an_lmp_is_the_slope_of_the_cost(column, unit, dc):
    network = pglib("118_ieee")
    buses = solved(network, dc=dc).buses
    for bus in buses[column].idxmax(), buses[column].idxmin(), 53:

        def loaded(step, bus=bus):
            return gridward.with_loads(network, **{unit: {bus: buses[f"load_{unit}"][bus] + step}})

        assert buses[column][bus] == approx(slope(loaded, 0.02, dc=dc), abs=2e-3)


@pytest.mark.parametrize(
    ("name", "currents", "dc", "kinds"),
    [
        ("118_ieee", False, False, {"rating", "voltage", "p_limit", "q_limit"}),
        ("30_ieee", True, False, {"rating"}),
        ("14_ieee__sad", False, False, {"angle"}),
        ("118_ieee", False, True, {"rating", "p_limit"}),
    ],
)
def test_a_shadow_price_is_what_loosening_the_limit_saves(name, currents, dc, kinds):
    network = changed(pglib(name), "branches", "rates_current", slice(None), currents)
    shadow = solved(network, dc=dc).shadow_prices
    for kind in kinds:
        table, column, unit = LIMITS[kind]
        rows = shadow.loc[kind]
        # A limit of 0 MW may be a fixed output, which cannot move one way alone.
        element, row = next(rows[rows["limit"] != 0].iterrows())
        column, i = column.format(row["side"]), names(network, table).index(element)
        limit = getattr(getattr(network, table), column)[i]
        assert row["limit"] == approx(limit / unit)

        def moved(step, table=table, column=column, i=i, limit=limit):
            return changed(network, table, column, i, limit + step)

        saving = slope(moved, 1e-5, dc=dc) * unit * (-1 if row["side"] == "max" else 1)
        assert row["shadow_price"] == approx(saving, rel=2e-3)


@pytest.mark.parametrize("dc", [False, True])
def test_congestion_on_a_lossless_line(tmp_path, dc):
    result = solved(two_buses(tmp_path), dc=dc, limits=[Limit("tie", max=40, flow=[(7, 3)])])
    parts = ["price", "price_energy", "price_loss", "price_congestion"]
    assert result.buses.loc[3, parts].tolist() == approx([30, 10, 0, 20], abs=1e-4)
    assert result.shadow_prices.index.tolist() == [("linear", "limit tie")]
    assert result.shadow_prices.iloc[0].tolist() == ["max", approx(40), "MW", approx(20)]


@pytest.mark.parametrize("dc", [False, True])
def test_an_equation_of_an_element_is_no_limit_but_the_users_is(tmp_path, dc):
    units = [generator(7), generator(3), generator(3, p=(-20, 0), q=(-5, 0))]
    network = two_buses(tmp_path, gen=units, gencost=priced(10, 30, 50), dcline=[dc_line(7, 3)])
    assert len(network.linear_limits) == 2  # the line's losses, and the load's power factor
    result = solved(network, dc=dc, limits=[Limit("fixed", min=40, max=40, p=[7])])
    assert result.shadow_prices.loc["linear", "shadow_price"].to_dict() == approx(
        {"limit fixed": 30 - 10}, abs=1e-3
    )
    assert "losses of" not in str(result)


def test_without_binding_limits_an_lmp_is_energy_and_loss():
    network = changed(pglib("30_ieee"), "branches", "rating", slice(None), np.inf)
    # Only buses that hold their voltage may then be at a limit of it.
    loads = np.setdiff1d(np.arange(30), network.generators.bus)
    network = changed(network, "buses", "vm_max", loads, 1.5)
    wide = np.full(len(network.generators), 9.0)
    network = replace(network, generators=replace(network.generators, q_min=-wide, q_max=wide))
    buses = solved(network).buses
    assert buses["price_loss"].max() > 1 and buses["price_q_loss"].abs().max() > 0.1
    assert buses[["price_congestion", "price_q_congestion"]].abs().max().max() < 1e-4


def test_each_island_has_its_own_energy_price(tmp_path):
    buses = solved(two_buses(tmp_path, branch=[line(7, 3, status=0)])).buses
    assert buses["price_energy"].tolist() == buses["price"].tolist()
    assert buses["price"][3] == approx(30)


def test_the_parts_sum_to_the_lmp_and_only_what_binds_is_listed():
    result = solved(pglib("300_ieee"))
    buses, branches = result.buses, result.branches
    for name in ("price", "price_q"):
        parts = sum(buses[f"{name}_{part}"] for part in ("energy", "loss", "congestion"))
        assert parts.to_numpy() == approx(buses[name].to_numpy())
    is_full = branches["loading_percent"] > 99.999
    assert is_full.any() and ((branches["shadow_price"] > 0) == is_full).all()
    assert len(result.shadow_prices.loc["rating"]) == is_full.sum()


def test_a_soft_base_case_is_priced_like_a_hard_one():
    network, model = pglib("30_ieee"), Model()
    tiers = PenaltyTiers(np.array([np.inf]), np.array([1e6]))
    case = BaseCase(model, ModelNetwork.of(network), first_guess(network), tiers)
    case.close()
    hard = solved(network)
    soft = with_prices(
        hard, network, case, solve(model, model.kkt(), model.start(), SolverSettings())
    )
    assert soft.buses["price"].to_numpy() == approx(hard.buses["price"].to_numpy(), abs=1e-3)
    ratings = [each.shadow_prices.loc["rating", "shadow_price"].to_dict() for each in (soft, hard)]
    assert ratings[0] == approx(ratings[1], rel=1e-4)
