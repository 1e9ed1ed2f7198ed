"""The stored states after outages."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import gridward
from gridward.grid.network_change import Contingency
from gridward.results.table import Table
from gridward.results.types import tables_of, with_columns
from gridward.studies import post_contingency_tables
from tests.report.samples import NAMES, network, sample


def test_a_stored_state_is_pandapowers_power_flow_without_the_branch():
    pandapower = pytest.importorskip("pandapower")
    net = pytest.importorskip("pandapower.networks").case9()
    case = gridward.from_pandapower(net)
    result = gridward.n1(case, outages=[3], response="slack", no_q_limits=True)
    net.line.loc[2, "in_service"] = False
    pandapower.runpp(net, numba=False)
    assert result.table("outage_buses")["vm_pu"].tolist() == approx(net.res_bus["vm_pu"], abs=1e-5)
    branches = result.table("outage_branches")
    assert branches["p_from_mw"].tolist() == approx(net.res_line["p_from_mw"], abs=0.01)
    assert branches["loading_percent"].tolist() == approx(net.res_line["loading_percent"], abs=0.01)


def test_scopf_stores_what_the_outage_would_do_to_the_plain_opf():
    after = sample("scopf").table("outage_branches").loc[NAMES[0]]
    plain = gridward.n1(network(), from_=sample("opf")).table("outage_branches").loc[NAMES[0]]
    assert after["opf_loading_percent"].tolist() == approx(plain["loading_percent"], abs=0.05)
    assert after["opf_loading_percent"].max() > 110
    assert after["loading_percent"].max() == approx(100, abs=0.05)


@pytest.mark.parametrize("study", ["n1", "scopf"])
@pytest.mark.parametrize(
    ("table", "column", "error"),
    [("outage_buses", "vm_pu", 1e-4), ("outage_branches", "loading_percent", 0.1)],
)
def test_verify_recomputes_the_stored_states(study, table, column, error):
    result = sample(study)
    assert gridward.verify(network(), result).verified
    values = tables_of(result)[table][column]
    forged = with_columns(result, table, {column: values + error * (np.arange(len(values)) == 9)})
    (problem,) = gridward.verify(network(), forged).problems
    assert problem.startswith(f"{table}.csv: {column}")


def test_an_outage_that_binds_but_has_no_power_flow_gets_no_state():
    columns = {"outcome": ["diverged", "secure"], "binds": [True, True], "number": [1, 2]}
    outages = Table((), {name: np.array(values) for name, values in columns.items()})
    assert post_contingency_tables.contingencies_shown(outages, 10, None).tolist() == [1]


def test_a_large_grid_keeps_what_an_outage_changes_most_and_what_is_loaded_most():
    # Each of 450 loads hangs on two lines, and those of the last but one are nearly full.
    loads = range(2, 452)
    case = gridward.from_tables(
        buses=[{"bus": 1, "is_reference": True}, *({"bus": i, "load_mw": 10} for i in loads)],
        generators={"bus": 1, "p_max_mw": 9000},
        branches=[
            {"from_bus": 1, "to_bus": i, "x_pu": 0.1, "rating_mva": 5.2 if i == 450 else 50}
            for i in loads
            for _ in range(2)
        ],
    )
    case = replace(case, contingencies=(Contingency((899,), label="last"),))
    result = gridward.n1(case)
    buses, branches = (result.table(x).loc["last"] for x in ("outage_buses", "outage_branches"))
    assert (len(buses), len(branches)) == (400, 400)
    assert 451 in buses.index
    assert branches.loc[897:900, "p_from_mw"].tolist() == [5, 5, 10, 0]
    assert gridward.verify(case, result).problems == ()


def test_binding_outages_get_a_state_before_all_but_half_of_the_worst():
    number = np.arange(1, 201)
    outcome = np.where(number <= 100, "violated", "secure")
    outages = Table((), {"outcome": outcome, "binds": number > 160, "number": number})
    shown = post_contingency_tables.contingencies_shown(outages, 10, None)
    assert shown.tolist() == [*range(25), *range(160, 185)]
