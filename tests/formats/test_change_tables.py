"""MATPOWER's change tables as contingency lists."""

import pytest
import scipy.io

from gridward.formats.matpower.changes import read_change_table
from gridward.grid.network_change import Contingency
from tests.formats.samples import branch, bus, faults, load_text, matpower, unit


@pytest.fixture
def network(tmp_path):
    buses = [bus(1, 3), bus(2, 2), [*bus(7, pd=90)[:6], 2, *bus(7)[7:]]]
    branches = [branch(1, 2, status=0), branch(1, 2), branch(2, 7), branch(7, 1)]
    units = [unit(1, status=0), unit(1), unit(2)]
    return load_text(tmp_path, matpower(bus=buses, branch=branches, gen=units))


def read(folder, network, *rows):
    text = "function t = contab\ndefine_constants;\nt = [\n" + "\n".join(rows) + "\n];"
    (folder / "contab.m").write_text(text)
    return read_change_table(folder / "contab.m", network)


def test_rows_with_one_label_are_one_event(tmp_path, network):
    contingencies, warnings = read(
        tmp_path,
        network,
        "5 0 CT_TBRCH 3 BR_STATUS CT_REP 0",
        "2 0 CT_TAREABRCH 2 BR_STATUS CT_REL 0",
        "5 0 CT_TGEN 3 GEN_STATUS CT_ADD -1",
        "3 0 CT_TGEN 0 GEN_STATUS CT_REP -1",
    )
    assert warnings == ()
    assert contingencies == (
        Contingency((1,), (1,), label="change_5"),
        Contingency((1, 2), label="change_2"),
        Contingency((), (0, 1), label="change_3"),
    )
    scipy.io.savemat(tmp_path / "t.mat", {"chgtab": [[5, 0, 3, 3, 11, 1, 0]]})
    assert read_change_table(tmp_path / "t.mat", network)[0] == (
        Contingency((1,), label="change_5"),
    )


def test_what_is_left_out_is_counted(tmp_path, network):
    contingencies, (other, idle, weighted) = read(
        tmp_path,
        network,
        "1 0.1 CT_TBRCH 1 BR_STATUS CT_REP 0",
        "2 0 CT_TBRCH 2 BR_STATUS CT_REP 0",
        "2 0 CT_TLOAD 0 CT_LOAD_ALL_P CT_REL 1.1",
        "3 0 CT_TBRCH 1 BR_STATUS CT_REP 1",
    )
    assert contingencies == (Contingency(label="change_1"),)
    assert (
        "2 contingencies (2, 3)" in other
        and "1 element, in contingency 1" in idle
        and "1 contingency" in weighted
    )


@pytest.mark.parametrize(
    ("row", "line", "cause"),
    [
        ("1 0 CT_TBRCH 5 BR_STATUS CT_REP 0", 4, "row 5 of 4 branches"),
        ("1 0 CT_TAREAGEN 9 GEN_STATUS CT_REP 0", 4, "area 9"),
        ("1 0 11 1 1 1 0", 4, "from 1 to 10"),
        ("1 0 CT_TLOAD 0 CT_LOAD_ALL_P CT_REL 1.1", None, "change the data of loads"),
        ("1 2 3", None, "not a change table"),
        ("1 2 3; 1 2; 1 2", None, "not a change table"),
    ],
)
def test_refusals(tmp_path, network, row, line, cause):
    (fault,) = faults(read, tmp_path, network, row)
    assert fault.line == line and cause in fault.cause
