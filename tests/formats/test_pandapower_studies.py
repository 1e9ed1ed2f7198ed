"""Studies of pandapower nets, against pandapower's own contingency analysis and OPF."""

import copy

import numpy as np
import pytest
from pytest import approx

import gridward

pp = pytest.importorskip("pandapower")
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")

from pandapower import contingency  # noqa: E402

from tests.formats.random_nets import random_net  # noqa: E402

RATED = "line", "trafo", "trafo3w"


def label_of(result, table, index):
    """The contingency that takes out this element, from the stored lists of elements."""
    elements = result.table("outage_elements").reset_index()
    sides = ("hv", "mv", "lv") if table == "trafo3w" else ("",)
    own = elements[elements["id"].isin([f"{table}{index}{side}" for side in sides])]
    [label] = set(own["contingency"])
    return label


def injection_list(net, path):
    """A contingency list for the elements that `all` leaves out, with labels such as `ward0`."""
    rows = ["contingency,kind,bus,id", "dcline0,dc_line,,dcline0"]
    for table, kinds in ("load", ["load"]), ("shunt", ["shunt"]), ("ward", ["load", "shunt"]):
        rows += [f"{table}0,{kind},{net[table].bus[0]},{table}0" for kind in kinds]
    path.write_text("\n".join(rows))
    return path


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1])
def test_n1_agrees_with_run_contingency_on_the_loss_of_each_element(seed, tmp_path):
    net = random_net(seed)
    network = gridward.from_pandapower(net)
    singles, listed = (
        gridward.n1(net, contingencies=each, response="slack", no_q_limits=True, workers=1)
        for each in ("all", injection_list(net, tmp_path / "list.csv"))
    )
    others = [(table, 0) for table in ("dcline", "load", "shunt", "ward")]
    circuit_of = dict(zip(network.branches.row, network.branches.circuit, strict=True))
    lost = [(table, i) for table in (*RATED, "impedance", "gen", "sgen") for i in net[table].index]
    verdicts = set()
    for table, i in [*lost, ("storage", 0), ("storage", 1), *others]:
        if not net[table].in_service[i]:
            continue
        result = listed if (table, i) in others else singles
        label = f"{table}{i}" if result is listed else label_of(result, table, i)
        peer = copy.deepcopy(net)
        found = contingency.run_contingency(
            peer, {table: {"index": [i]}}, raise_errors=True, numba=False, tolerance_mva=1e-7
        )
        vm = result.table("outage_buses").loc[label, "vm_pu"]
        theirs = peer.res_bus["min_vm_pu"].reindex(vm.index).dropna()
        assert vm[theirs.index].tolist() == approx(theirs.tolist(), abs=1e-5), label

        loading = result.table("outage_branches").loc[label, "loading_percent"].rename(circuit_of)
        limits = contingency.get_element_limits(peer)
        for kind in RATED:
            for j, percent, limit in zip(
                net[kind].index,
                found[kind]["max_loading_percent"],
                limits[kind]["max_limit_nminus1"],
                strict=True,
            ):
                own = loading[loading.index.str.fullmatch(f"{kind}{j}(.v)?")].dropna()
                if len(own) and np.isfinite(percent):
                    # The magnetising current of 0.05 % is counted at one end only.
                    assert own.max() * limit / 100 == approx(percent, abs=0.06), (label, kind, j)
        is_secure = not any(
            (found[kind]["max_loading_percent"] > limits[kind]["max_limit_nminus1"]).any()
            for kind in RATED
        ) and not (
            (found["bus"]["min_vm_pu"] < limits["bus"]["min_limit_nminus1"]).any()
            or (found["bus"]["max_vm_pu"] > limits["bus"]["max_limit_nminus1"]).any()
        )
        assert (result.outages.loc[label, "outcome"] != "violated") == is_secure, label
        verdicts.add(is_secure)
    assert verdicts == {True, False}


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_opf_agrees_with_runopp(seed):
    net = random_net(seed, for_opf=True)
    result = gridward.opf(net, workers=1)
    pp.runopp(net, numba=False, init="pf")
    assert result.status == "solved" and result.objective == approx(net.res_cost, rel=1e-5)
    output = result.generators["p_mw"].droplevel(0)
    assert output["gen0"] == approx(net.res_gen.p_mw[0], abs=0.05)
    assert -output[f"load{net.load.index[-1]}"] == approx(net.res_load.p_mw.iloc[-1], abs=0.05)


def two_buses(kv=110, lines=1, km=5, ka=1.0, percent=100):
    net = pp.create_empty_network(sn_mva=100)
    pp.create_buses(net, 2, [110, kv], min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0, min_p_mw=-500, max_p_mw=500, min_q_mvar=-500, max_q_mvar=500)
    pp.create_poly_cost(net, 0, "ext_grid", 10)
    for _ in range(lines):
        pp.create_line_from_parameters(net, 0, 1, km, 0.05, 0.3, 0, ka, max_loading_percent=percent)
    return net


def test_a_transformer_is_loaded_by_the_rated_voltages_of_its_windings():
    net = two_buses(20, lines=0)
    pp.create_transformer_from_parameters(
        net, 0, 1, 40, 115, 21, 0.3, 8, 0, 0, max_loading_percent=100
    )
    pp.create_load(net, 1, 39)
    assert gridward.pf(net).branches.loading_percent.item() == approx(102.6, abs=0.05)
    pp.set_user_pf_options(net, trafo_loading="power")
    pp.runpp(net, numba=False)
    assert gridward.pf(net).branches.loading_percent.item() == approx(
        net.res_trafo.loading_percent[0]
    )


@pytest.mark.parametrize("name", ["max_loading_percent_nminus1", "max_loading_nminus1_percent"])
def test_the_limits_after_an_outage_are_those_of_the_nminus1_columns(name):
    net = two_buses(lines=2, km=30, ka=0.5, percent=50)
    pp.create_load(net, 1, 80, 10)
    net.line[name] = 100.0
    assert (
        gridward.n1(net, contingencies="branches", workers=1).outages.outcome.tolist()
        == ["secure"] * 2
    )
    cheapest = gridward.scopf(net, contingencies="branches", workers=1)
    assert (cheapest.status, cheapest.objective) == ("solved", approx(804, abs=0.5))
    net.bus["min_vm_nminus1_pu"] = 0.99
    result = gridward.n1(net, contingencies="branches", workers=1)
    assert result.outages.outcome.tolist() == ["violated"] * 2
    assert result.table("outage_buses").vm_pu.min() == approx(0.981, abs=5e-4)


def test_a_fixed_sgen_is_neither_scaled_nor_netted_with_the_load():
    net = two_buses()
    pp.create_load(net, 1, 40)
    pp.create_sgen(net, 1, 30)
    assert gridward.pf(gridward.with_loads(net, scale=1.5)).generators.p_mw.item() == approx(
        30, abs=0.05
    )
    [lost] = gridward.n1(net, contingencies="branches", workers=1).outages.itertuples()
    assert (lost.lost_load_mw, lost.lost_generation_mw) == approx((40, 30))


def test_every_kind_of_function_takes_a_net(tmp_path):
    net = two_buses(lines=2)
    pp.create_load(net, 1, 40)
    result = gridward.pf(net, out=tmp_path / "run")
    assert gridward.verify(net, tmp_path / "run").verified
    assert gridward.info(net).load_mw == gridward.to_tables(net)["buses"].load_mw.sum() == 40
    assert gridward.export(net, tmp_path / "net.m", from_=result).load_mw == 40
    assert gridward.load(net).warnings == ()


@pytest.mark.parametrize(
    ("table", "columns", "warning"),
    [
        ("line", {"max_loading_percent": np.nan}, "For lack of max_loading_percent"),
        ("line", {"max_temperature_degree_celsius": 80.0}, "celsius is not applied: line 0"),
        (
            "line",
            {"max_loading_percent_nminus1": 90.0, "max_loading_nminus1_percent": 95.0},
            "disagree",
        ),
        ("load", {"const_z_p_percent": 50.0}, "unlike in runopp: load 0"),
        ("load", {"const_i_q_percent": 50.0}, "runpp applies their mean"),
        ("load", {"const_i_p_percent": 50.0, "controllable": True}, "unlike in runpp: load 0"),
        ("sgen", {"max_p_mw": 1.0}, "runopp would cut it: sgen 0"),
        ("gen", {"controllable": False, "scaling": 0.5}, "leaves out the scaling: gen 0"),
        ("dcline", {"loss_percent": 1.0}, "runopp counts them otherwise: dcline 0"),
        ("dcline", {"p_mw": 0.0}, "only send power from to_bus to from_bus"),
        ("poly_cost", {"et": "dcline", "cp0_eur": 1.0}, "opposite sign: poly_cost 0"),
        ("user_pf_options", {"distributed_slack": True}, "not applied: distributed_slack"),
    ],
)
def test_data_that_pandapower_uses_otherwise_gets_a_warning(plain_net, table, columns, warning):
    net = copy.deepcopy(plain_net)
    for name, value in columns.items():
        net[table][name] = value
    assert any(warning in text for text in gridward.load(net).warnings)


@pytest.fixture(scope="module")
def plain_net():
    net = two_buses()
    pp.create_load(net, 1, 40, 5)
    pp.create_sgen(net, 1, 10)
    pp.create_gen(net, 1, 10, controllable=True)
    pp.create_dcline(net, 0, 1, 5, 0, 0, 1, 1)
    assert gridward.load(net).warnings == ()
    return net
