"""Lists that lose loads, shunts and fixed generators, and `n1` on them against pandapower."""

import copy
from dataclasses import replace

import numpy as np
import pytest

import gridward
from gridward.ac.flow import FlowPattern, OutageSolver, solve_base_case
from gridward.formats.contingencies import select_contingencies
from gridward.grid.injections import FixedGenerators, Loads, Shunts
from gridward.grid.network_change import Contingency, Scaling
from gridward.grid.outages import resolve_contingencies
from tests.formats.samples import faults, load_text, matpower

IDS = {"loads": ["1", "A", "im1"], "shunts": ["1", "sw1"], "fixed_generators": ["A", "pv"]}


@pytest.fixture
def network(tmp_path):
    """Bus 7 has the elements of `IDS`, and a load that is out of service."""
    plain = load_text(tmp_path, matpower())
    at = np.full(3, plain.buses.number.tolist().index(7))
    some, none = np.full(3, 0.1 + 0.02j), np.zeros(3, complex)
    return replace(
        plain,
        loads=Loads(at, np.array(IDS["loads"]), some, none, none),
        shunts=Shunts(at[:2], np.array(IDS["shunts"]), np.full(2, 0.05j)),
        fixed_generators=FixedGenerators(at[:2], np.array(IDS["fixed_generators"]), some[:2]),
        idle=replace(plain.idle, loads=((7, "9"),)),
    )


def listed(tmp_path, statements):
    (tmp_path / "list.con").write_text(f"CONTINGENCY X\n{statements}\nEND\nEND\n")
    return tmp_path / "list.con"


def lost(**ids):
    scalings = {
        kind: tuple(Scaling(IDS[kind].index(x)) for x in each) for kind, each in ids.items()
    }
    return Contingency(**scalings, label="X")


@pytest.mark.parametrize(
    ("statement", "row", "expected"),
    [
        ("REMOVE LOAD 1 FROM BUS 7", "load,7,1", lost(loads=["1"])),
        ("trip load 'a ' at 7", "Load,7,a", lost(loads=["A"], fixed_generators=["A"])),
        ("REMOVE LOAD FROM BUS 7", "load,7,", lost(loads=["1", "A"], fixed_generators=["A"])),
        ("REMOVE LOAD im1 FROM BUS 7", "load,7,im1", lost(loads=["im1"])),
        ("REMOVE SHUNT 01 FROM BUS 7", "shunt,7,1.0", lost(shunts=["1"])),
        ("DISCONNECT SHUNT FROM BUS 7", "shunt,7,", lost(shunts=["1"])),
        ("REMOVE DGEN A FROM BUS 7", "fixed generator,7,A", lost(fixed_generators=["A"])),
        ("REMOVE SGEN FROM BUS 7", "sgen,7,", lost(fixed_generators=["A", "pv"])),
        ("REMOVE UNIT pv FROM BUS 7", "unit,7,pv", lost(fixed_generators=["pv"])),
    ],
)
def test_statements_and_rows(network, tmp_path, statement, row, expected):
    (tmp_path / "list.csv").write_text(f"label,kind,bus,id\nX,{row}\n")
    for path in (listed(tmp_path, statement), tmp_path / "list.csv"):
        assert select_contingencies(network, path) == ((expected,), ())


@pytest.mark.parametrize(
    ("statement", "cause"),
    [
        ("REMOVE LOAD 2 FROM BUS 7", "load 2 at bus 7, which is not in the case"),
        ("REMOVE SHUNT FROM BUS 1", "shunt at bus 1, which is not in the case"),
        ("REMOVE UNIT A FROM BUS 7", "unit A at bus 7, which is not in the case"),
        ("ADD LOAD 9 TO BUS 7", "restores load 9 at bus 7"),
        ("REMOVE SWSHUNT FROM BUS 7", "only outages are modelled"),
        ("MOVE 5 MW LOAD FROM BUS 7 TO BUS 2", "only outages are modelled"),
    ],
)
def test_what_cannot_be_applied_is_refused(network, tmp_path, statement, cause):
    (fault,) = faults(select_contingencies, network, listed(tmp_path, statement))
    assert (fault.line, cause in fault.cause) == (2, True)


def test_an_idle_load_and_one_that_is_put_back_change_nothing(network, tmp_path):
    statements = "REMOVE LOAD 9 FROM BUS 7\nREMOVE LOAD A FROM BUS 7\nADD LOAD A TO BUS 7"
    found, (warning,) = select_contingencies(network, listed(tmp_path, statements))
    assert found == (lost(),)
    assert "out of service already" in warning and "load 9 at bus 7" in warning


def test_a_factor_scales_an_injection_and_nothing_else(network, tmp_path):
    path = tmp_path / "list.csv"
    path.write_text("label,kind,bus,id,factor\nX,load,7,A,1.5\nX,shunt,7,1,\n")
    expected = Contingency(loads=(Scaling(1, 1.5),), shunts=(Scaling(0),), label="X")
    assert select_contingencies(network, path) == ((expected,), ())
    path.write_text("label,kind,bus,id,factor\nX,unit,1,1,0.5\nX,load,7,1,-1\n")
    assert sorted(fault.line for fault in faults(select_contingencies, network, path)) == [2, 3]
    path.write_text("label,kind,bus,id,factor\nX,unit,1,1,high\n")
    assert "not used: 'factor'" in select_contingencies(network, path)[1][0]


def test_generators_include_fixed_ones_but_no_negative_load(network):
    network = replace(network, loads=network.loads.scaled(-1.0))
    found, _ = select_contingencies(network, "generators")
    assert [each.label for each in found if each.changes_injections] == [
        "fixed_generator_7_A",
        "fixed_generator_7_pv",
    ]
    assert found[-1].fixed_generators == (Scaling(1),)
    assert select_contingencies(network, "all")[0][-len(found) :] == found


@pytest.mark.filterwarnings("ignore")
def test_the_voltages_are_pandapowers_with_each_element_out_of_service(tmp_path):
    pp = pytest.importorskip("pandapower")
    net, rng = pp.create_empty_network(sn_mva=100), np.random.default_rng(0)
    pp.create_buses(net, 6, 110)
    for a, b in [(0, 1), (1, 2), (2, 3), (3, 4), (4, 5), (5, 0), (1, 4)]:
        pp.create_line_from_parameters(net, a, b, rng.uniform(10, 40), 0.1, 0.4, 10, 1)
    pp.create_ext_grid(net, 0, 1.02)
    pp.create_gen(net, 3, 30, 1.01)
    for bus in (1, 2, 2, 3, 5):
        pp.create_load(net, bus, rng.uniform(10, 30), rng.uniform(2, 8))
    # pandapower averages the ZIP shares of a bus's injections, so this one stands alone.
    shares = {f"const_{part}_{power}_percent": 30 for part in "zi" for power in "pq"}
    pp.create_load(net, 4, 25, 8, **shares)
    pp.create_sgens(net, [2, 5], [20, 12], [3, 0])
    pp.create_shunts(net, [1, 5], [-15, 8], [0.1, 0])
    elements = [(table, i) for table in ("load", "sgen", "shunt") for i in net[table].index]
    network = gridward.from_pandapower(net)
    rows = [f"{t}{i},{t},{network.buses.number[net[t].bus[i]]},{t}{i}" for t, i in elements]
    (tmp_path / "list.csv").write_text("\n".join(["label,kind,bus,id", *rows]))
    result = gridward.n1(network, contingencies=tmp_path / "list.csv", response="slack")
    assert (result.status, result.converged) == ("solved", len(elements))
    contingencies, _ = select_contingencies(network, tmp_path / "list.csv")
    pattern = FlowPattern(network)
    contingency_set = resolve_contingencies(network, contingencies, "slack")
    solver = OutageSolver(
        pattern, solve_base_case(pattern).state, contingency_set, saturation=False
    )
    states = solver.respond(range(len(elements))).states
    for k, (table, i) in enumerate(elements):
        changed = copy.deepcopy(net)
        changed[table].loc[i, "in_service"] = False
        pp.runpp(changed, numba=False, tolerance_mva=1e-9, max_iteration=50)
        vm, va = changed.res_bus[["vm_pu", "va_degree"]].to_numpy().T
        assert states.vm[k] == pytest.approx(vm, abs=1e-7)
        assert np.degrees(states.va[k]) == pytest.approx(va, abs=1e-5)
