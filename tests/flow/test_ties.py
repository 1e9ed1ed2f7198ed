"""Tiny impedances give the answers of the closed switches that they are, on any base."""

import numpy as np
import pytest

import gridward
from tests.formats.samples import load_text

# A ring in ohms at 4.16 kV. None is a switch, and buses 2, 4 and 6 are behind one.
RING = [(1, 2, None), (2, 3, 0.04), (3, 4, None), (4, 5, 0.05), (5, 6, None), (6, 1, 0.09)]
MERGED = [(1, 3, 0.04), (3, 5, 0.05), (5, 1, 0.09)]
LOAD_MW = {3: 0.2, 4: 0.1, 5: 0.15, 6: 0.3}


def ring(tmp_path, base_mva, switch_ohms):
    """With `switch_ohms` None, the ends of each switch are one bus."""
    node = {i: i - (switch_ohms is None and i % 2 == 0) for i in range(1, 7)}
    buses, branches = [], []
    for bus in sorted(set(node.values())):
        p = sum(mw for at, mw in LOAD_MW.items() if node[at] == bus)
        buses.append(f"{bus} {3 if bus == 1 else 1} {p} {p / 2} 0 0 1 1 0 4.16 1 1.05 0.9")
    for a, b, ohms in MERGED if switch_ohms is None else RING:
        x = (switch_ohms if ohms is None else ohms) * base_mva / 4.16**2
        branches.append(f"{a} {b} {x / 2} {x} 0 0 0 0 0 0 1 -360 360")
    tables = {
        "bus": buses,
        "gen": ["1 0 0 2 -2 1 1 1 2 0", f"{node[4]} 0.1 0 0 0 1 1 1 0.3 0"],
        "branch": branches,
        "gencost": ["2 0 0 2 20 0", "2 0 0 2 10 0"],
    }
    return case(tmp_path, base_mva, tables)


def case(tmp_path, base_mva, tables):
    text = f"function mpc = ring\nmpc.version = '2';\nmpc.baseMVA = {base_mva};\n"
    for name, rows in tables.items():
        text += f"mpc.{name} = [\n" + ";\n".join(rows) + "\n];\n"
    return load_text(tmp_path, text)


@pytest.mark.parametrize("switch_ohms", [0, 1e-12, 1e-7, 9e-7, 3e-6])
@pytest.mark.parametrize("base_mva", [0.01, 1, 100])
def test_every_study_gives_what_it_gives_with_the_buses_merged(tmp_path, base_mva, switch_ohms):
    merged, tied = ring(tmp_path, 1, None), ring(tmp_path, base_mva, switch_ohms)
    expected = gridward.pf(merged).buses["vm_pu"].to_numpy().repeat(2)
    assert gridward.pf(tied).buses["vm_pu"].to_numpy() == pytest.approx(expected, abs=1e-6)
    screened = gridward.n1(tied, contingencies="branches")
    assert (screened.converged, screened.secure) == (6, True)
    cost = gridward.opf(merged).objective
    for result in (gridward.opf(tied), gridward.scopf(tied, contingencies="branches")):
        assert result.status == "solved"
        assert result.objective == pytest.approx(cost, rel=1e-5)


@pytest.mark.parametrize("base_mva", [0.1, 1, 100, 1000])
def test_a_tie_has_the_same_ohms_on_any_base_and_a_short_line_is_none(tmp_path, base_mva):
    def switch_ohms(given):
        impedance = ring(tmp_path, base_mva, given).branches.impedance[0]
        return impedance * 4.16**2 / base_mva

    assert switch_ohms(0) == switch_ohms(1e-7) == pytest.approx(1e-5j * 4.16**2 / 100)
    assert switch_ohms(1e-5) == pytest.approx(np.complex128(0.5e-5 + 1e-5j))


@pytest.mark.parametrize("base_mva", [1, 10])
def test_a_rated_tie_in_a_transmission_grid_on_a_small_base(tmp_path, base_mva):
    def grid(base):
        lines = [(1, 2, 0.028, 400), (1, 4, 0.03, 426), (1, 5, 0.0064, 426), (3, 4, 0.03, 426)]
        rows = [
            (a, b, x * base / 100, mva) for a, b, x, mva in [*lines, (2, 3, 0, 426), (4, 5, 0, 240)]
        ]
        loads = enumerate([0, 300, 300, 400, 0], 1)
        units = [(1, 210), (3, 520), (4, 200), (5, 600)]
        tables = {
            "bus": [f"{i} {2 + (i == 4)} {mw} {mw / 3} 0 0 1 1 0 230 1 1.1 0.9" for i, mw in loads],
            "gen": [f"{i} {mw / 2} 0 {mw} {-mw} 1 100 1 {mw} 0" for i, mw in units],
            "branch": [f"{a} {b} {x / 10} {x} 0 {s} {s} {s} 0 0 1 -360 360" for a, b, x, s in rows],
            "gencost": [f"2 0 0 2 {price} 0" for price in (15, 30, 40, 10)],
        }
        return case(tmp_path, base, tables)

    usual, small = gridward.opf(grid(100)), gridward.opf(grid(base_mva))
    assert small.status == "solved"
    assert small.objective == pytest.approx(usual.objective, rel=1e-6)
    assert small.iterations < 3 * usual.iterations
    assert gridward.scopf(grid(base_mva)).status == "solved"


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("sn_mva", [1, 100])
def test_a_line_of_no_length_is_pandapowers_closed_switch(sn_mva):
    pp = pytest.importorskip("pandapower")

    def net_with(join):
        net = pp.create_empty_network(sn_mva=sn_mva)
        pp.create_buses(net, 4, 380)
        pp.create_ext_grid(net, 0)
        pp.create_loads(net, [1, 2, 3], [200, 300, 100], [40, 60, 10])
        for a, b, km in [(0, 1, 60), (2, 3, 0.5), (3, 0, 90)]:
            pp.create_line_from_parameters(net, a, b, km, 0.03, 0.25, 0, 3)
        join(net)
        return net

    switched = net_with(lambda net: pp.create_switch(net, 1, 2, "b"))
    pp.runpp(switched, numba=False, tolerance_mva=1e-7)
    tied = net_with(lambda net: pp.create_line_from_parameters(net, 1, 2, 1e-9, 0.03, 0.25, 0, 3))
    network = gridward.from_pandapower(tied)
    vm = gridward.pf(network).buses["vm_pu"].to_numpy()
    assert vm == pytest.approx(switched.res_bus.vm_pu.to_numpy(), abs=1e-5)
    assert gridward.n1(network, contingencies="branches").converged == 4
