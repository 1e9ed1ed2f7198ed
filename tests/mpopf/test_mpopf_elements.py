"""What a profile does to each kind of element, and the storage that a case itself holds."""

import pandas as pd
import pytest
from pytest import approx

import gridward
from gridward import InputError, Limit
from tests.mpopf.horizons import battery, grid, loads, solved
from tests.opf.cases import priced, unit


@pytest.fixture
def pp():
    return pytest.importorskip("pandapower")


@pytest.fixture
def net(pp):
    """An external grid at 50 $/MWh, a lossless line, and 40 MW of load at bus 1."""
    net = pp.create_empty_network(sn_mva=100)
    near, far = (pp.create_bus(net, 110, min_vm_pu=0.9, max_vm_pu=1.1) for _ in range(2))
    limits = {"min_p_mw": -500, "max_p_mw": 500, "min_q_mvar": -500, "max_q_mvar": 500}
    pp.create_poly_cost(net, pp.create_ext_grid(net, near, **limits), "ext_grid", 50)
    pp.create_line_from_parameters(net, near, far, 5, 0, 0.3, 0, 1, max_loading_percent=100)
    pp.create_load(net, far, 40, 10)
    return net


def with_battery(pp, net, **columns):
    """The net with 10 MWh of storage that is half full."""
    usual = {"max_e_mwh": 10, "soc_percent": 50, "min_p_mw": -20, "max_p_mw": 20}
    usual |= {"min_q_mvar": 0, "max_q_mvar": 0, "controllable": True}
    pp.create_storage(net, 1, 0, **(usual | columns))
    return gridward.from_pandapower(net)


@pytest.mark.parametrize("profile", [{"load": [1, 1.5]}, {"load_bus_1_mw": [40, 60]}])
def test_a_profile_scales_loads_and_not_fixed_generation(pp, net, profile):
    pp.create_sgen(net, 1, 30, 5)
    result = solved(gridward.from_pandapower(net), pd.DataFrame(profile))
    assert result.by_period["load_mw"].tolist() == approx([40, 60])
    assert result.generators["p_mw"].tolist() == approx([10, 30])
    net.load["scaling"] = 1.5
    pp.runpp(net, numba=False)
    theirs = net.res_ext_grid.iloc[0]
    assert result.generators.iloc[1]["p_mw"] == approx(theirs["p_mw"])
    assert result.generators.iloc[1]["q_mvar"] == approx(theirs["q_mvar"], abs=0.05)


def test_a_dispatchable_load_is_said_not_to_be_scaled(tmp_path):
    network = grid(tmp_path, gen=[unit(7), unit(3, (-20, 0), (0, 0))], gencost=priced(10, 30))
    result = solved(network, loads(1.5))
    assert result.objective == approx(10 * 170 - 30 * 20)
    assert result.warnings[-1] == "The profile does not scale the case's 1 dispatchable load."


@pytest.mark.parametrize(
    ("columns", "supplied", "warning"),
    [
        ({}, 5, None),
        ({"min_e_mwh": 2}, 3, None),
        ({"min_p_mw": -1}, 4, None),
        ({"min_e_mwh": 6}, 0, "begins at the nearest level"),
        ({"soc_percent": float("nan")}, 0, "has no state of charge"),
        ({"min_q_mvar": -1, "max_q_mvar": 3}, 5, "reactive range"),
        ({"max_e_mwh": 0}, 0, "is left out"),
        ({"max_e_mwh": float("nan")}, 80, "runs as a generator"),
    ],
)
def test_the_storage_of_a_case_gives_only_what_it_holds(pp, net, columns, supplied, warning):
    result = solved(with_battery(pp, net, **columns), loads(1, 1, 1, 1))
    assert result.objective == approx(50 * (160 - supplied), abs=0.01)
    notes = [text for text in result.warnings if text.startswith("Storage of the case")]
    assert len(notes) == (warning is not None)
    assert all(warning in text and "storage0 at bus 1" in text for text in notes)


def test_the_storage_of_a_case_beside_and_under_the_users(pp, net, tmp_path):
    network = with_battery(pp, net)
    own = {"bus": 1, "energy_mwh": 8, "initial_soc": 1, "final_soc": "free"}
    beside = solved(network, loads(1, 1), battery(**own), out=tmp_path)
    assert (beside.storage_units, beside.objective) == (2, approx(50 * (80 - 5 - 8)))
    assert gridward.verify(network, tmp_path).problems == ()
    instead = solved(network, loads(1, 1), battery(**own, id="storage0", discharge_efficiency=0.5))
    assert (instead.storage_units, instead.objective) == (1, approx(50 * (80 - 4)))


def test_the_storage_of_a_case_is_not_taken_for_a_generator(pp, net):
    network = with_battery(pp, net)
    with pytest.raises(InputError, match="limit x has a term for storage0 at bus 1"):
        gridward.mpopf(network, loads(1), limits=[Limit("x", max=1, p=[1])])
    with pytest.raises(InputError, match="an availability for storage0 at bus 1"):
        gridward.mpopf(network, loads(1, availability_1=[0.5]))
    pp.create_poly_cost(net, 0, "storage", -5)
    assert "runs at no cost" in solved(gridward.from_pandapower(net), loads(1)).warnings[-1]


def test_a_horizon_that_cannot_fit_in_memory_is_refused_unread(tmp_path, monkeypatch):
    monkeypatch.setattr("gridward.studies.mpopf.study.usable_memory", lambda: 2**28)
    (path := tmp_path / "long.csv").write_text("load\n" + "0.8\n" * 50_000 + "not a number\n")
    with pytest.raises(InputError, match="50,001 periods of 24 buses need more memory"):
        gridward.mpopf("example", path)
    path.write_text("load\n" + "0.8\n" * 50_000)
    assert gridward.mpopf("example", path, periods=2).status == "solved"
