"""`pf` where it is hard or impossible."""

from dataclasses import replace

import numpy as np
import pytest

import gridward
from gridward.ac.flow import FlowPattern, solve_base_case
from gridward.verify import Verifier
from tests.flow.grids import meshed_grid
from tests.formats.samples import branch, bus, dc_line, load_tables, unit


@pytest.mark.parametrize("name", ["case2.m", "case5_ext.m", "case5_dc.m", "case6.m", "case14_ps.m"])
def test_awkward_files_solve(shared, name):
    case = shared / "data/formats/matpower" / name
    result = gridward.pf(case)
    assert (result.status, gridward.verify(case, result).problems) == ("solved", ())


def test_a_flat_start_reaches_the_solution_past_stiff_phase_shifters():
    n1 = pytest.importorskip("benchmarks.n1")
    network = gridward.load(n1.case_path("case1951rte"))
    flat = replace(network.stored, vm=np.ones(len(network.buses)), va=0 * network.stored.va)
    warm, cold = gridward.pf(network), gridward.pf(replace(network, stored=flat))
    assert warm.status == cold.status == "solved"
    assert cold.buses.vm_pu.to_numpy() == pytest.approx(warm.buses.vm_pu.to_numpy(), abs=1e-6)


def test_a_unit_at_its_reactive_limit_lets_its_voltage_go(tmp_path):
    network = load_tables(tmp_path, gen=[unit(1), unit(2, qmax=5, vg=1.06)])
    limited, free = gridward.pf(network), gridward.pf(network, no_q_limits=True)
    assert limited.generators.q_mvar.iloc[1] == pytest.approx(5)
    assert limited.buses.vm_pu[2] < 1.03
    assert free.generators.q_mvar.iloc[1] > 50
    assert free.buses.vm_pu[2] == pytest.approx(1.06)


def test_the_reference_bus_exceeds_its_limits_only_where_nothing_else_will_do(tmp_path):
    shared = gridward.pf(load_tables(tmp_path, gen=[unit(1, qmax=1), unit(2)]))
    assert shared.generators.q_mvar.iloc[0] == pytest.approx(1)
    short = gridward.pf(load_tables(tmp_path, gen=[unit(1, qmax=1), unit(2, qmax=1)]))
    assert short.status == "solved"
    assert short.generators.q_mvar.iloc[1] == pytest.approx(1)
    assert short.generators.q_mvar.iloc[0] > 10
    assert any("some are exceeded" in warning for warning in short.warnings)


def test_each_island_has_its_own_slack(tmp_path):
    buses = [bus(1, 3), bus(2, pd=30), bus(3, 3), bus(4, pd=70)]
    network = load_tables(
        tmp_path, bus=buses, gen=[unit(1), unit(3)], branch=[branch(1, 2), branch(3, 4)]
    )
    result = gridward.pf(network)
    losses = (result.branches.p_from_mw + result.branches.p_to_mw).to_numpy()
    assert (result.generators.p_mw - losses).tolist() == pytest.approx([30, 70], abs=1e-5)


@pytest.mark.parametrize(
    ("links", "sent", "main_mw"),
    [
        ([(1, 5)], [(70 + 1) / 0.98], (70 + 1) / 0.98),
        ([(1, 5), (1, 5)], [(35 + 1) / 0.98] * 2, (70 + 2) / 0.98),
        ([(5, 1)], [-70], 70 * 0.98 + 1),
        ([(1, 8), (8, 5)], [(71 / 0.98 + 1) / 0.98, 71 / 0.98], (71 / 0.98 + 1) / 0.98),
    ],
)
def test_a_dc_line_carries_what_an_island_without_units_needs(tmp_path, links, sent, main_mw):
    """Each line is scheduled at 50 MW, and loses 1 MW and 2 % of what it sends."""
    buses = [bus(1, 3), bus(2), bus(5, 2, pd=70), bus(8, 2)]
    tables = {"bus": buses, "gen": [unit(1)], "branch": [branch(1, 2)]}
    network = load_tables(tmp_path, **tables, dcline=[dc_line(*ends, -100) for ends in links])
    result = gridward.pf(network)
    assert result.status == "solved"
    assert result.table("dc_lines").p_from_mw.tolist() == pytest.approx(sent)
    assert result.generators.p_mw.item() == pytest.approx(main_mw, abs=0.01)
    assert gridward.verify(network, result).verified


def test_the_verifier_refuses_power_that_a_dc_line_makes_from_nothing(tmp_path):
    buses = [bus(1, 3), bus(2, 2), bus(7, pd=90), bus(5, 2, pd=70)]
    network = load_tables(tmp_path, bus=buses, dcline=[dc_line(7, 5)])
    state = solve_base_case(FlowPattern(network)).state
    lossier = replace(network.dc_lines, fixed_loss=network.dc_lines.fixed_loss + 0.05)
    assert Verifier(network).power_flow(state).hard < 1e-8
    assert Verifier(replace(network, dc_lines=lossier)).power_flow(state).hard == pytest.approx(
        0.05
    )


def test_a_failure_names_stored_outputs_that_are_no_dispatch(tmp_path):
    result = gridward.pf(load_tables(tmp_path, bus=[bus(1, 3), bus(2, 2), bus(7, pd=9000)]))
    assert result.status == "failed"
    assert "leave 8,990 MW to reference bus 1, whose range is 0 to 200 MW" in result.warnings[-1]


def test_unserved_load_is_named_and_is_no_success(tmp_path):
    result = gridward.pf(load_tables(tmp_path, branch=[branch(1, 2), branch(2, 7, status=0)]))
    assert result.status == "infeasible"
    assert any("bus 7 (90 MW)" in warning for warning in result.warnings)


def test_a_load_beyond_the_nose_fails_with_finite_tables():
    result = gridward.pf(gridward.with_loads(meshed_grid(0), scale=100))
    assert result.status == "failed"
    assert result.max_violation > 1e-3
    assert np.isfinite(result.buses.vm_pu).all()
