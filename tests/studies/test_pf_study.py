"""`pf`, against PSS/E's solutions, and where it is hard or impossible."""

import csv
from dataclasses import replace

import numpy as np
import pytest

import gridward
from tests.flow.grids import meshed_grid
from tests.formats.samples import branch, bus, matpower, unit


def case(tmp_path, **tables):
    path = tmp_path / "case.m"
    path.write_text(matpower(**tables))
    return gridward.load(path)


@pytest.mark.parametrize("name", ["ieee14", "ieee30"])
def test_voltages_are_those_of_psse(shared, name):
    folder = shared / "data/formats/psse"
    result = gridward.pf(folder / f"{name}.raw", no_q_limits=True)
    with (folder / f"{name}.solved.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["quantity"] in ("vm_pu", "va_rad")]
    network, buses = gridward.load(folder / f"{name}.raw"), result.buses
    swing = network.buses.number[network.buses.is_reference][0]
    ours = {"vm_pu": buses.vm_pu, "va_rad": np.radians(buses.va_deg - buses.va_deg[swing])}
    assert result.status == "solved"
    assert len(rows) == 2 * len(buses)
    for row in rows:
        value = ours[row["quantity"]][int(row["element"])]
        assert value == pytest.approx(float(row["value"]), abs=2e-6)


@pytest.mark.parametrize("name", ["case2.m", "case5_ext.m", "case5_dc.m", "case6.m", "case14_ps.m"])
def test_awkward_files_solve(shared, name):
    assert gridward.pf(shared / "data/formats/matpower" / name).status == "solved"


def test_a_flat_start_reaches_the_solution_past_stiff_phase_shifters():
    n1 = pytest.importorskip("benchmarks.n1")
    network = gridward.load(n1.case_path("case1951rte"))
    flat = replace(network.stored, vm=np.ones(len(network.buses)), va=0 * network.stored.va)
    warm, cold = gridward.pf(network), gridward.pf(replace(network, stored=flat))
    assert warm.status == cold.status == "solved"
    assert cold.buses.vm_pu.to_numpy() == pytest.approx(warm.buses.vm_pu.to_numpy(), abs=1e-6)


def test_a_unit_at_its_reactive_limit_lets_its_voltage_go(tmp_path):
    network = case(tmp_path, gen=[unit(1), unit(2, qmax=5, vg=1.06)])
    limited, free = gridward.pf(network), gridward.pf(network, no_q_limits=True)
    assert limited.generators.q_mvar.iloc[1] == pytest.approx(5)
    assert limited.buses.vm_pu[2] < 1.03
    assert free.generators.q_mvar.iloc[1] > 50
    assert free.buses.vm_pu[2] == pytest.approx(1.06)


def test_the_reference_bus_exceeds_its_limits_only_where_nothing_else_will_do(tmp_path):
    shared = gridward.pf(case(tmp_path, gen=[unit(1, qmax=1), unit(2)]))
    assert shared.generators.q_mvar.iloc[0] == pytest.approx(1)
    short = gridward.pf(case(tmp_path, gen=[unit(1, qmax=1), unit(2, qmax=1)]))
    assert short.status == "solved"
    assert short.generators.q_mvar.iloc[1] == pytest.approx(1)
    assert short.generators.q_mvar.iloc[0] > 10
    assert any("some are exceeded" in warning for warning in short.warnings)


def test_each_island_has_its_own_slack(tmp_path):
    buses = [bus(1, 3), bus(2, pd=30), bus(3, 3), bus(4, pd=70)]
    network = case(tmp_path, bus=buses, gen=[unit(1), unit(3)], branch=[branch(1, 2), branch(3, 4)])
    assert gridward.pf(network).generators.p_mw.tolist() == pytest.approx([30, 70], abs=1)


def test_unserved_load_is_named_and_is_no_success(tmp_path):
    result = gridward.pf(case(tmp_path, branch=[branch(1, 2), branch(2, 7, status=0)]))
    assert result.status == "infeasible"
    assert any("bus 7 (90 MW)" in warning for warning in result.warnings)


def test_a_load_beyond_the_nose_fails_with_finite_tables():
    network = meshed_grid(0)
    heavy = replace(network.buses, load_p=100 * network.buses.load_p)
    result = gridward.pf(replace(network, buses=heavy))
    assert result.status == "failed"
    assert result.max_violation > 1e-3
    assert np.isfinite(result.buses.vm_pu).all()
