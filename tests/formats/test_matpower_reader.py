"""MATPOWER files: syntax, the meaning of each column, and refusals."""

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose

from gridward.formats.cases import load
from tests.formats.samples import (
    assert_same,
    branch,
    bus,
    cost,
    dc_line,
    edited,
    faults,
    load_tables,
    load_text,
    matpower,
    unit,
)

FREE = [2, 0, 0, 0]


def test_values_become_per_unit_and_positions(tmp_path):
    network = load_text(tmp_path, edited(matpower(), "baseMVA = 100", "baseMVA = 50"))
    assert network.buses.load_p.tolist() == [0, 0, 1.8]
    assert network.branches.to_bus.tolist() == [1, 2, 0]
    assert network.branches.rating.tolist() == [2, 2, 2]
    assert network.generators.participation.tolist() == [4, 6]
    assert network.generators.p_cost is None
    assert network.warnings == ()


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("function mpc = sample\n", ""),
        ("function mpc = sample", "function [mpc] = sample() % it's a ] case"),
        ("function mpc = sample", "function mpc = "),
        ("= sample", "= sample(scale)\nif nargin < 1, scale = 1; end"),
        ("mpc", "grid"),
        (";\n", "\n"),
        ("0.9;\n", "0.9; "),
        (" 230 ", ", 2.3e2,\t"),
        (" 230 ", " +.23D+3 "),
        (" 230 ", " 230. "),
        ("7 1 90", "7 1 180/2"),
        ("7 1 90", "7 1 95 - 5"),
        ("7 1 90", "7 1 max(90, 2)"),
        ("7 1 90", "[7 1] 90"),
        ("'2'", "2"),
        ("mpc.version = '2';", ""),
        ("function mpc = sample\n", "clear all; clc\n"),
        (" 230 ", " ... it goes on\n 230 "),
        ("0.9;\n", "0.9; % ]; it's 5\n"),
        ("mpc.gen = [", "%{\nmpc.baseMVA = 1;\nx = 2\n%}\nmpc.gen = ["),
        ("mpc.gen = [", "mpc.bus_name = {'50% }'; 'it''s'};\nmpc.gen = ["),
        ("360;\n];\n", "360];\nreturn;\nmpc.baseMVA = 1;"),
        ("360;\n];\n", "360];\nend\n"),
    ],
)
def test_spelling_changes_nothing(tmp_path, old, new):
    assert old in matpower()
    assert_same(load_text(tmp_path, matpower().replace(old, new)), load_text(tmp_path, matpower()))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "latin-1"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_encoding_changes_nothing(tmp_path, encoding, newline):
    text = "% Zürich\n" + matpower()
    (tmp_path / "other.m").write_bytes(text.replace("\n", newline).encode(encoding))
    assert_same(load(tmp_path / "other.m"), load_text(tmp_path, matpower()))


@pytest.mark.parametrize(
    ("old", "new", "line", "cause"),
    [
        ("mpc.gen = [", "system('ls');\nmpc.gen = [", 9, "'system' is no variable"),
        ("mpc.gen = [", "mpc.bus(3, 3) = 1 / 0;\nmpc.gen = [", 7, "PD in row 3"),
        (
            "mpc.gen = [",
            "mpc.bus = mpc.bus([3 1 2], :); mpc.bus(1, 2) = 5;\nmpc.gen = [",
            7,
            "type 5",
        ),
        ("mpc.gen = [", "mpc.bus(end + 1, [1 2 12]) = [8 5 1];\nmpc.gen = [", 9, "type 5"),
        ("mpc.gen = [", "mpc.bus = {1};\nmpc.gen = [", 9, "not a matrix"),
        ("baseMVA = 100", "baseMVA = 1e300", 3, "sane size"),
        ("baseMVA = 100", "baseMVA = 0", 3, "positive"),
        ("7 1 90", "7 1 90MW", 7, "not understood"),
        ("7 1 90", "7 1 95 -5", 7, "has 14 values"),
        ("7 1 90", "7 1 1e99", 7, "PD in row 3"),
        ("7 1 90", "7 1", 7, "has 12 values"),
        ("7 1 90", "7 1 NaN", 7, "PD in row 3"),
        ("7 1 90", "7.5 1 90", 7, "whole number"),
        ("7 1 90", "7 5 90", 7, "type 5"),
        ("'2'", "'3'", 2, "versions 1 and 2"),
        ("function mpc", "function grid", None, "never sets it"),
        ("mpc.gen = [", "mpc.A = [1 0 1];\nmpc.gen = [", 9, "at least 5 columns"),
        ("360;\n];\n", "360;\n", 13, "cut off"),
    ],
)
def test_refusals_name_line_and_cause(tmp_path, old, new, line, cause):
    (fault,) = faults(load_text, tmp_path, edited(matpower(), old, new))
    assert (fault.file, fault.line) == (str(tmp_path / "sample.m"), line)
    assert cause in fault.cause


def test_tables_that_matpower_ignores_are_named(tmp_path):
    network = load_text(tmp_path, matpower(storage=[[1, 2]], areas=[[1, 1]], **{"if.lims": [[1]]}))
    interfaces, others = network.warnings
    assert "with 1 interface limit, applies only" in interfaces
    assert others.endswith(": mpc.storage (1 row).")
    text = matpower(N=[[1], [2]], **{"reserves.qty": [[1], [2]], "reserves.req": [[5]]})
    costs, reserves = load_text(tmp_path, text).warnings
    assert "MATPOWER's OPF applies" in costs and costs.endswith("mpc.N (2 rows).")
    assert reserves.endswith(": mpc.reserves (2 rows).")


def test_version_1_has_results_where_version_2_has_limits(tmp_path):
    gen = [[*unit(at)[:10], 5, 6, 7, 8] for at in (1, 2)]
    lines = [[*branch(a, b)[:11], 10, 20, -10, -20] for a, b in ((1, 2), (2, 7), (7, 1))]
    costs = [[2, 0, 0, 2, 10, 0]] * 2
    text = matpower(gen=gen, branch=lines, areas=[[1, 1]], gencost=costs)
    expected = load_text(tmp_path, matpower(gen=[unit(1), unit(2)], gencost=costs))
    loose = text.replace("mpc.version = '2';", "").replace("mpc.", "")
    for spelling in (
        edited(text, "'2'", "'1'"),
        edited(text, "mpc.version = '2';", ""),
        edited(loose, "mpc =", "[baseMVA, bus, gen, branch, areas, gencost] ="),
        edited(loose, "mpc =", "[baseMVA, B, gen, branch, gencost] =").replace("bus", "B"),
        edited(loose, "function mpc = sample", ""),
    ):
        network = load_text(tmp_path, spelling)
        assert_same(network, expected)
        assert network.warnings == ()
    tables = {"bus": [bus(1, 3), bus(2, 2), bus(7, pd=90)], "gen": gen, "branch": lines}
    for level in "45":
        variables = {"baseMVA": 100, "gencost": costs, **tables}
        scipy.io.savemat(tmp_path / "old.mat", variables, format=level)
        assert_same(load(tmp_path / "old.mat"), expected)
    mislabelled = load_text(tmp_path, edited(matpower(), "'2'", "'1'"))
    assert "last 2 columns of mpc.branch" in mislabelled.warnings[1]


def test_bus_names(tmp_path):
    names = "mpc.bus_name = {\n'A % b'; % note\n 'it''s   '\n \"Zürich\"};"
    assert load_text(tmp_path, matpower() + names).buses.name.tolist() == [
        "A % b",
        "it's",
        "Zürich",
    ]
    for other in "{'a', 'b', 'c'}", "['a'; 'b'; 'c']":
        network = load_text(tmp_path, f"{matpower()}mpc.bus_name = {other}")
        assert network.buses.name.tolist() == ["a", "b", "c"]
    short = load_text(tmp_path, matpower() + "mpc.bus_name = {'a'};")
    assert short.buses.name is None and "not a list of 3 names" in short.warnings[0]


def test_user_constraints_on_outputs_are_limits_and_the_rest_are_counted(tmp_path):
    text = matpower(gen=[unit(1), unit(2, status=0), unit(2)]) + (
        "mpc.A = sparse([1 1 1 1 2 2 3], [7 8 9 12 1 7 13], [1 1 2 -1 1 1 1], 3, 13);"
        "mpc.u = [1.5; 0; 0];"
    )
    network = load_text(tmp_path, text)
    (limit,) = network.linear_limits
    assert (limit.lower, limit.upper, limit.p, limit.q) == (-np.inf, 1.5, {0: 1, 1: 2}, {1: -1})
    assert "2 rows of mpc.A" in network.warnings[0]
    (of_dc,) = load_text(tmp_path, matpower(A=[[0, 0, 0, 0, 1]], l=[[0.2]])).linear_limits
    assert (of_dc.lower, of_dc.p) == (0.2, {1: 1})


@pytest.mark.parametrize("x", [0, 1e-9])
def test_a_branch_without_impedance_is_a_closed_switch(tmp_path, x):
    network = load_text(tmp_path, matpower(branch=[branch(1, 2), branch(2, 7, x=x)]))
    assert network.branches.impedance[1] == 1e-5j
    assert network.warnings[0].startswith("1 branch: without impedance")
    assert network.warnings[0].endswith("row 2.")


def test_ratings_and_angle_limits(tmp_path):
    rows = [
        branch(1, 2, rates=(0, 0, 0), angles=(0, 0)),
        branch(2, 7, rates=(100, 110, 0), angles=(0, 30)),
        branch(7, 1, rates=(100, 110, 120), angles=(-20, 400)),
        branch(7, 1, rates=(100, 0, 0)),
    ]
    network = load_text(tmp_path, matpower(branch=rows))
    branches = network.branches
    assert_allclose(branches.rating, [np.inf, 1, 1, 1])
    assert_allclose(branches.emergency_rating, [np.inf, 1.1, 1.2, 1])
    assert_allclose(np.degrees(branches.angle_min), [-np.inf, 0, -20, -np.inf])
    assert_allclose(np.degrees(branches.angle_max), [np.inf, 30, np.inf, np.inf])
    assert "RATE_C on 1, RATE_B on 1, RATE_A on 1, unlimited on 1" in network.assumptions[1]


def test_identifiers_count_idle_rows_and_both_directions(tmp_path):
    network = load_text(
        tmp_path,
        matpower(
            gen=[unit(1, status=0), unit(2), unit(1)],
            branch=[branch(1, 2, status=0), branch(2, 7), branch(2, 1)],
        ),
    )
    assert network.generators.id.tolist() == ["1", "2"]
    assert network.branches.circuit.tolist() == ["1", "2"]
    assert network.branches.row.tolist() == [2, 3]
    assert network.idle.generators == ((1, "1"),)
    assert network.idle.branches == ((1, 1, 2, "1"),)


def test_apf_is_used_if_a_running_unit_has_one(tmp_path):
    network = load_text(tmp_path, matpower(gen=[unit(1, apf=0.7), unit(2, apf=-1)]))
    assert network.generators.participation.tolist() == [0.7, 0]
    assert "APF" in network.assumptions[0]
    rows = [unit(1, pmax="Inf"), unit(2), unit(2, apf=1, status=0)]
    assert load_text(tmp_path, matpower(gen=rows)).generators.participation.tolist() == [2, 2]


def test_costs_of_any_degree_and_reactive_rows(tmp_path):
    rows = [
        [2, 0, 0, 5, 0, 0.001, 0.1, 20, 7],
        [1, 0, 0, 3, 0, 5, 50, 505, 100, 1505],
        [2, 0, 0, 2, 3, 0, 99],
        FREE,
    ]
    generators = load_text(tmp_path, matpower(gencost=rows)).generators
    assert generators.p_cost.polynomial.shape == (2, 4)
    assert cost(generators.p_cost, 0, 0.1) == pytest.approx(1 + 10 + 200 + 7)
    assert cost(generators.p_cost, 1, 1.5) == pytest.approx(2505)
    assert cost(generators.q_cost, 0, 0.1) == pytest.approx(30)
    assert cost(generators.q_cost, 1, 0.1) == 0


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ([FREE], "needs 2 or 4"),
        ([FREE, [3, 0, 0, 0]], "cost model 3"),
        ([FREE, [2, 0, 0, 200, *[1] * 200]], "degree is too high"),
        ([FREE, [2, 0, 0, 3, 1, 2]], "NCOST 3 but 2"),
    ],
)
def test_bad_cost_tables(tmp_path, rows, cause):
    assert cause in faults(load_text, tmp_path, matpower(gencost=rows))[0].cause


@pytest.mark.parametrize("row", [[2, 0, 0, 3, 0.1, 4, 10], [1, 0, 0, 3, 0, 0, 20, 40, 60, 600]])
def test_dc_line_is_two_generators_and_a_loss_equation(tmp_path, row):
    tables = {"dcline": [dc_line(1, 2, status=0), dc_line(1, 7)], "dclinecost": [FREE, row]}
    network = load_text(tmp_path, matpower(gencost=[FREE, FREE], **tables))
    generators, (losses,) = network.generators, network.linear_limits
    assert network.is_unit.tolist() == [True, True, False, False]
    assert generators.bus[2:].tolist() == [0, 2]
    assert (generators.p_min[2], generators.p_max[2]) == (-1, -0.1)
    assert generators.participation[2:].tolist() == [0, 0]
    assert generators.vm_set[3] == 1.02
    assert_allclose(network.stored.p[2:], [-0.5, 0.48])
    total = sum(weight * network.stored.p[g] for g, weight in losses.p.items())
    assert total == pytest.approx(losses.lower) == losses.upper
    assert cost(generators.p_cost, 2, -0.5) == pytest.approx(460)
    assert network.idle.generators == ()


def test_dispatchable_load_keeps_its_power_factor(tmp_path):
    text = matpower(gen=[unit(1), unit(2, pmax=0, pmin=-40, qmax=0, qmin=-10)])
    network = load_text(tmp_path, text)
    (limit,) = network.linear_limits
    assert (limit.lower, limit.upper, limit.p, limit.q) == (0, 0, {1: -0.25}, {1: 1})
    assert network.generators.regulates.tolist() == [True, False]
    assert np.isnan(network.generators.vm_set[1]) and "(PQ) at 1 bus: 2" in network.warnings[0]

    pglib = load_text(tmp_path, edited(text, "= sample", "= pglib_opf_sample"))
    assert pglib.linear_limits == ()
    assert pglib.generators.regulates.all()


def test_capability_curve_counts_only_where_it_cuts_the_box(tmp_path):
    rows = [unit(1, curve=(0, 200, -150, 100, -120, 40)), unit(2, curve=(0, 200, -90, 0, -50, 0))]
    upper, lower = load_text(tmp_path, matpower(gen=rows)).linear_limits
    assert (upper.lower, upper.upper, upper.p, upper.q) == (-np.inf, 1, {0: 0.3}, {0: 1})
    assert (lower.lower, lower.upper, lower.p, lower.q) == (-0.9, np.inf, {1: -0.2}, {1: 1})


@pytest.mark.filterwarnings("error")
def test_extreme_numbers_overflow_nothing(tmp_path):
    steep = matpower(gen=[unit(1, curve=(-1e-320, 1e-320, -150, 100, -120, 40))])
    assert load_text(tmp_path, steep).linear_limits == ()
    jump = matpower(gencost=[FREE, [1, 0, 0, 2, 0, 0, 1e-320, 900]])
    assert "two different values" in faults(load_text, tmp_path, jump)[0].cause
    unlimited = edited(matpower(gen=[unit(1, pmax=1e308)]), "baseMVA = 100", "baseMVA = 0.5")
    assert load_text(tmp_path, unlimited).generators.p_max[0] == np.inf


def test_coordinates_follow_bus_numbers(tmp_path):
    rows = [[7, 70, 7], [1, 10, 1], [2, 20, 2]]
    network = load_text(tmp_path, matpower(bus_coordinates=rows))
    assert network.buses.coordinates.tolist() == [[10, 1], [20, 2], [70, 7]]
    partial = load_text(tmp_path, matpower(bus_coordinates=rows[1:]))
    np.testing.assert_equal(partial.buses.coordinates, [[10, 1], [20, 2], [np.nan, np.nan]])


def test_mat_file_equals_its_text(tmp_path):
    tables = {
        "bus": [bus(1, 3), bus(2, pd=50)],
        "gen": [unit(1)],
        "branch": [branch(1, 2, tap=0.98)],
        "gencost": [[2, 0, 0, 2, 10, 0]],
    }
    path = tmp_path / "binary.mat"
    scipy.io.savemat(path, {"mpc": {"version": "2", "baseMVA": 100, **tables}})
    assert_same(load(path), load_text(tmp_path, matpower(**tables)))
    path.write_bytes(path.read_bytes()[:400])
    assert "cut off" in faults(load, path)[0].cause


def test_half_of_the_angle_limits_is_not_read_as_a_limit_of_zero(tmp_path):
    rows = [branch(a, b)[:-1] for a, b in ((1, 2), (2, 7))]
    assert "not ANGMAX" in faults(load_text, tmp_path, matpower(branch=rows))[0].cause


def test_generator_columns_that_are_not_used_get_a_warning_where_they_matter(tmp_path):
    only_agc, with_ramp = unit(1), unit(2, apf=-1)
    only_agc[16] = with_ramp[16] = with_ramp[17] = 5
    negative, agc = load_tables(tmp_path, gen=[only_agc, with_ramp]).warnings
    assert negative == "1 unit: APF is negative, and read as 0: unit 1 at bus 2."
    assert "RAMP_AGC is not used" in agc and agc.endswith("unit 1 at bus 1.")


@pytest.mark.parametrize(("sent", "set_point"), [(0, 1.05), (50, 1.02)])
def test_only_a_dc_line_with_a_transfer_overrides_a_plant(tmp_path, sent, set_point):
    line = dc_line(1, 2, pmin=0)
    line[3] = sent
    network = load_tables(tmp_path, gen=[unit(1, vg=1.05), unit(2, vg=1.05)], dcline=[line])
    assert network.generators.vm_set.tolist() == [set_point] * 4
    assert [limit.is_physical for limit in network.linear_limits] == [True]
