"""The user's limits and controls: their optima, their files, and what `verify` makes of them."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import gridward
from gridward import Control, InputError, Limit
from gridward.grid.network_state import network_in_state
from gridward.grid.user_controls import choose_controls
from gridward.grid.user_limits import terms_of_limits, with_limits
from gridward.results.additions import stored_state
from gridward.results.types import tables_of
from gridward.verify import Verifier
from tests.opf.cases import changed, line, pglib, solved, two_buses
from tests.opf.oracle import ipopt_opf

HEADER = "limit,min,max,term,bus,to_bus,id,weight\n"
LIMITS = [
    Limit("corridor", max=150, flow=[(38, 65), (69, 49, "1"), (69, 47)]),
    Limit("import", min=-250, max=250, flow={(30, 26): 1, (23, 25): 0.5}),
    Limit("north", max=900, p=[10, 12, 25, 26, (31, "1"), 46]),
    Limit("tied", min=0, max=0, p={49: 1, 59: -1}),
    Limit("vars", min=40, q={80: 1}, p={80: -0.1}),
]


def edit(path, row, column, value):
    table = pd.read_csv(path, dtype=str, keep_default_na=False)
    table.loc[row, column] = str(value)
    table.to_csv(path, index=False)


def test_limits_agree_with_ipopt():
    network = pglib("118_ieee")
    result = solved(network, limits=LIMITS)
    assert len(result.shadow_prices.loc["linear"]) >= 4
    ipopt = ipopt_opf(with_limits(network, terms_of_limits(LIMITS)))
    assert result.objective == approx(ipopt.objective, rel=1e-6)
    assert result.buses["price"].to_numpy() == approx(ipopt.price, abs=1e-3)


def test_a_flow_is_measured_where_it_leaves_over_all_its_circuits(tmp_path):
    branch = [line(7, 3, r=0.05), line(3, 7, r=0.05), line(7, 3, status=0)]
    network = two_buses(tmp_path, branch=branch)
    sent = solved(network, limits=[Limit("x", max=40, flow=[(7, 3)])]).generators["p_mw"]
    assert sent[7].item() == approx(40) and sent[3].item() > 60.1
    received = solved(network, limits=[Limit("x", min=-40, flow=[(3, 7)])]).generators["p_mw"]
    assert received[3].item() == approx(60) and received[7].item() > 40.1
    one = solved(network, limits=[Limit("x", max=10, flow=[(7, 3, "2"), (7, 3, "3")])])
    assert one.generators["p_mw"][7].item() == approx(20)
    assert one.warnings == ("In limit x, what is out of service counts as zero.",)


@pytest.mark.parametrize("study", [gridward.opf, partial(gridward.scopf, outages=[1, 2])])
def test_a_file_of_limits_is_stored_and_verified(tmp_path, study):
    network = gridward.load("example")
    free = study(network)
    (a, b, circuit), flow = next(iter(free.branches["p_from_mw"].nlargest(1).items()))
    most, file, out = round(0.9 * flow), tmp_path / "limits.csv", tmp_path / "run"
    file.write_text(
        f"Limit, Term, Bus, To_bus, Id, Max\n\n=tie, flow, {a}, {b}, {circuit}, {most}\n"
    )
    result = study(network, limits=file, out=out)
    assert result.branches["p_from_mw"][a, b, circuit] <= most + 1e-4
    if study is gridward.opf:
        assert result.branches["p_from_mw"][a, b, circuit] == approx(most, abs=1e-4)
    assert gridward.verify(network, out).verified
    edit(out / "limit_terms.csv", 0, "max", most / 2)
    assert "limit =tie is" in gridward.verify(network, out).problems[0]


def test_matpowers_interface_tables(tmp_path):
    two_buses(
        tmp_path, branch=[line(7, 3), line(3, 7)], if__map=[[4, 1], [4, -2]], if__lims=[[4, -5, 25]]
    )
    case = tmp_path / "case.m"
    assert solved(case).objective == approx(1000)
    assert solved(case, limits=case, dc=True).objective == approx(250 + 75 * 30)


@pytest.mark.parametrize("unlimited", [[], [[2, "-Inf", "Inf"]]])
def test_an_interface_with_no_limits_bounds_nothing(tmp_path, unlimited):
    two_buses(tmp_path, load=50, if__map=[[1, 1], [2, -1]], if__lims=[[1, -30, 30], *unlimited])
    case = tmp_path / "case.m"
    assert solved(case, limits=case, dc=True).objective == approx(30 * 10 + 20 * 30)


@pytest.mark.parametrize(
    ("text", "place", "cause"),
    [
        (HEADER + "a,,5,flow,7,9,,\n", 2, "lacks: branch 7-9"),
        (HEADER + "a,,5,p,7,,,\na,,,p,3,,2,\n", 3, "lacks: unit 2 at bus 3"),
        (HEADER + "a,,5,p,7,,,\na,,6,p,3,,,\n", 3, "both 5 and 6"),
        (HEADER + "a,6,5,p,7,,,\n", 2, "no room"),
        (HEADER + "a,,,p,7,,,\n", 2, "neither"),
        (HEADER + "a,,5,flow,7,,,\n", 2, "needs a flow with a to_bus"),
        (HEADER + "a,,5,s,7,,,\n", 2, "or a p or q"),
        (HEADER + "a,,nan,p,7,,,\n", 2, "max must be a number"),
        (HEADER + "a,,5,p,7.5,,,\n", 2, "bus must be a whole number"),
        (HEADER + "a,,5,p,7,,,inf\n", 2, "must be finite"),
        (HEADER + "a,,5,p,7,,,0\n", 2, "no term"),
        (HEADER + ",,5,p,7,,,\n", 2, "limit is empty"),
        (HEADER + "a,,5,p\n", 2, "4 cells"),
        (HEADER + 'a,,5,p,"7', 2, "never closed"),
        (HEADER, 1, "nothing under"),
        ("limit,maximum,term,bus\na,5,p,7\n", 1, "'maximum' is not one of"),
        ("limit,max,bus\na,5,7\n", 1, "no column term"),
    ],
)
def test_faults_in_a_file_of_limits(tmp_path, text, place, cause):
    (tmp_path / "limits.csv").write_text(text)
    with pytest.raises(InputError, match=rf"limits\.csv, line {place}: .*{cause}"):
        gridward.opf(two_buses(tmp_path), limits=tmp_path / "limits.csv")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"limits": [("a", 1)]}, "list of gridward.Limit"),
        ({"limits": [Limit("a", max=1)]}, "no flow, p or q"),
        ({"limits": [Limit("a", max=1, flow=(1, 2))]}, r"write \(bus, to_bus\)"),
        ({"limits": [Limit("a", max="1", p=[1])]}, "a number for max"),
        ({"limits": [Limit("a", max=1, p=[1])] * 2}, "two limits"),
        ({"limits": [Limit("a", max=1, q=[1])], "dc": True}, "DC model lacks"),
        ({"taps": (0.9, 1.1), "dc": True}, "no controls"),
        ({"taps": (0, 1.1)}, "positive"),
        ({"shifts": (5, -5)}, "min below max"),
        ({"taps": 1.1}, "two finite numbers"),
        ({"controls": [Control("tap", 1, 2, min=0.9, max=1.1)]}, "not a transformer"),
        ({"controls": [Control("tap", 4, min=0.9, max=1.1)]}, "to_bus"),
        ({"controls": [Control("shunt", 99, min=0, max=1)]}, "no bus 99"),
        ({"controls": [Control("shunt", 9, min=0, max=1)] * 2}, "listed twice"),
        ({"controls": [Control("valve", 9, min=0, max=1)]}, "not 'valve'"),
    ],
)
def test_bad_arguments(options, cause):
    with pytest.raises(InputError, match=cause):
        gridward.opf(pglib("14_ieee"), **options)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("118_ieee", {"taps": (0.9, 1.1)}),
        ("89_pegase", {"taps": (0.95, 1.05), "shifts": (-10, 10)}),
        (
            "30_ieee",
            {
                "controls": [
                    Control("shift", 9, 6, min=-3, max=3),
                    Control("shunt", 30, min=-5, max=2),
                ]
            },
        ),
    ],
)
def test_controls_agree_with_ipopt(name, options):
    network = pglib(name)
    network = changed(
        network, "branches", "magnetising", network.branches.is_transformer, 1e-3 - 5e-3j
    )
    result = solved(network, **options)
    listed = [(control, None, None) for control in options.get("controls", ())]
    controls, _ = choose_controls(network, listed, options.get("taps"), options.get("shifts"))
    assert result.objective == approx(ipopt_opf(network, controls).objective, rel=1e-6)
    assert result.objective < solved(network).objective - 0.1


def test_a_limit_on_the_flow_through_a_controlled_transformer():
    network, limits = pglib("14_ieee"), [Limit("x", max=15, flow=[(4, 7)])]
    listed = [Control("shift", 4, 7, min=-20, max=20), Control("tap", 4, 7, min=0.9, max=1.1)]
    result = solved(network, limits=limits, controls=listed)
    controls, _ = choose_controls(network, [(control, None, None) for control in listed])
    ipopt = ipopt_opf(with_limits(network, terms_of_limits(limits)), controls)
    assert result.branches["p_from_mw"][4, 7, "1"] == approx(15, abs=1e-3)
    assert result.objective == approx(ipopt.objective, rel=1e-6)


def test_parallel_transformers_do_not_stall_the_method():
    assert solved(pglib("588_sdet"), taps=(0.9, 1.1)).iterations < 92  # it takes about 60


@pytest.mark.parametrize(
    ("kind", "place", "low", "high"),
    [("tap", (6, 9), 1.08, 1.1), ("shift", (4, 12), 1, 2), ("shunt", (30,), -1, 1)],
)
def test_the_shadow_price_of_a_range(kind, place, low, high):
    def solve(wider):
        control = Control(kind, *place, min=low - wider, max=high + wider)
        return solved(pglib("30_ieee"), controls=[control], tol=1e-9)

    price = solve(0).table("control_settings")["shadow_price"].item()
    assert price == approx((solve(-1e-3).objective - solve(1e-3).objective) / 2e-3, rel=2e-3)
    assert price > 0


def test_settings_are_stored_verified_and_carried_into_n1(tmp_path):
    network, file, out = pglib("14_ieee"), tmp_path / "controls.csv", tmp_path / "run"
    file.write_text("control,bus,to_bus,min,max\ntap,5,6,0.95,0.96\nshunt,14,,0,10\n")
    settings = solved(network, controls=file, taps=(0.9, 1.1), out=out).table("control_settings")
    assert settings["min"].tolist() == [0.9, 0.9, 0.95, 0]
    assert gridward.verify(network, out).verified

    after = gridward.n1(network, from_=out, outages=[3], out=tmp_path / "n1")
    assert after.status == "solved" and gridward.verify(network, tmp_path / "n1").verified

    edit(out / "control_settings.csv", 2, "setting", 0.955)
    assert "in the base case, bus" in gridward.verify(network, out).problems[0]
    edit(out / "control_settings.csv", 2, "setting", 0.97)
    assert "line 4: the setting is outside its range" in gridward.verify(network, out).problems[0]


def test_a_fault_in_a_file_of_controls(tmp_path):
    (tmp_path / "c.csv").write_text(
        "control,bus,to_bus,min,max\ntap,4,7,0.9,1.1\ntap,4,8,0.9,1.1\n"
    )
    with pytest.raises(InputError, match=r"c\.csv, line 3: the case has no branch 4-8"):
        gridward.opf(pglib("14_ieee"), controls=tmp_path / "c.csv")


@pytest.mark.parametrize(
    ("file", "column", "value"),
    [("buses", "va_deg", -3), ("buses", "vm_pu", 1.01), ("generators", "p_mw", 7)],
)
def test_verify_rejects_an_altered_dc_result(tmp_path, file, column, value):
    solved(pglib("14_ieee"), dc=True, out=tmp_path)
    assert gridward.verify(pglib("14_ieee"), tmp_path).verified
    with pytest.raises(InputError, match="DC OPF"):
        gridward.n1(pglib("14_ieee"), from_=tmp_path)
    edit(tmp_path / f"{file}.csv", 1, column, value)
    assert not gridward.verify(pglib("14_ieee"), tmp_path).verified


def test_the_taps_of_an_optimum_are_in_its_state():
    network = pglib("14_ieee")
    result = solved(network, taps=(0.9, 1.1))
    settings = result.table("control_settings")["setting"].to_numpy()
    state = stored_state(network, tables_of(result), 1e-6)
    is_transformer = network.branches.is_transformer
    assert state.tap[is_transformer] == approx(settings)
    assert np.abs(settings - network.branches.tap[is_transformer]).max() > 0.01
    assert Verifier(network_in_state(network, state)).base(state, hard=True).hard < 1e-6
    assert Verifier(network).base(replace(state, tap=None), hard=True).hard > 0.01
