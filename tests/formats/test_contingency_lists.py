"""Contingency files, and the lists that `--contingencies` and `--outages` select."""

import re

import pytest

from gridward.formats.contingencies import read_contingencies, select_contingencies
from gridward.grid.network import Contingency
from tests.formats.samples import branch, dc_line, faults, load_set, load_text, matpower, unit


@pytest.fixture
def network(tmp_path):
    text = matpower(
        gen=[unit(1), unit(2, status=0), unit(2), unit(7, pmax=0, pmin=-5, qmax=0)],
        branch=[branch(1, 2), branch(1, 7, status=0), branch(2, 7), branch(7, 1)],
        dcline=[dc_line(1, 2)],
    )
    return load_text(tmp_path, text)


@pytest.fixture
def con(tmp_path):
    def write(text):
        (tmp_path / "list.con").write_text(text)
        return tmp_path / "list.con"

    return write


@pytest.mark.parametrize(
    ("statements", "branches", "generators"),
    [
        ("OPEN BRANCH FROM BUS 2 TO BUS 7 CIRCUIT 1", (1,), ()),
        ("trip line from bus 7 to bus 2 ckt '1 ' / reversed", (1,), ()),
        ("\tDISCONNECT BRANCH FROM BUS 2 TO 7", (1,), ()),
        ("OPEN LINE FROM BUS 1 TO BUS 7 CKT 2", (2,), ()),
        ("COM a remark\n\nREMOVE MACHINE '2' FROM BUS 2", (), (1,)),
        ("REMOVE UNIT 1 FROM BUS 1\nOPEN LINE FROM 2 TO 1\nOPEN LINE FROM 1 TO 2", (0,), (0,)),
    ],
)
def test_spellings(network, con, statements, branches, generators):
    path = con(f"CONTINGENCY 'O'Neil 1'\n{statements}\nEND\nEND\n")
    assert read_contingencies(path, network) == (Contingency("O'Neil 1", branches, generators),)


def test_every_fault_is_reported_with_its_line(network, con):
    lines = [
        ("CONTINGENCY A", None),
        ("OPEN BRANCH FROM BUS 1 TO BUS 2 CIRCUIT 9", "not in the case"),
        ("REMOVE UNIT 1 FROM BUS 99", "not in the case"),
        ("REMOVE UNIT dc1f FROM BUS 1", "not in the case"),
        ("OPEN BRANCH FROM BUS 1 TO BUS 2 TO BUS 7", "known form"),
        ("END", None),
        ("CONTINGENCY A", "line 1 too"),
        ("SET BUS 7 LOAD TO 0 MW", "known form"),
        ("END", None),
        ("CONTINGENCY B", "names nothing"),
        ("END", None),
        ("REMOVE UNIT 1 FROM BUS 1", "outside"),
        ("CONTINGENCY \x1b[2J", "control character"),
        ("CONTINGENCY C", "cut off"),
    ]
    found = faults(read_contingencies, con("\n".join(text for text, _ in lines)), network)
    expected = [(number, cause) for number, (_, cause) in enumerate(lines, 1) if cause]
    assert [fault.line for fault in found] == [number for number, _ in expected]
    assert all(cause in fault.cause for fault, (_, cause) in zip(found, expected, strict=True))


def test_idle_elements_and_a_missing_last_end_are_reported(network, con):
    path = con("CONTINGENCY A\nOPEN LINE FROM 7 TO 1\nREMOVE UNIT 1 FROM BUS 2\nEND\n")
    found, (unclosed, idle) = select_contingencies(network, path, None)
    assert found == (Contingency("A"),)
    assert "no closing END" in unclosed
    assert "branch 7-1 circuit 1 (A), unit 1 at bus 2 (A)" in idle


def test_generated_lists_leave_out_loads_and_dc_lines(network):
    everything, warnings = select_contingencies(network, None, None)
    labels = ["branch_1_1-2", "branch_3_2-7", "branch_4_7-1", "unit_1_1", "unit_2_2"]
    assert ([each.label for each in everything], warnings) == (labels, ())
    assert select_contingencies(network, "branches", None)[0] == everything[:3]
    assert select_contingencies(network, "generators", None)[0] == everything[3:]


def test_a_case_with_a_list_uses_it_by_default(tmp_path):
    network = load_set(tmp_path)
    assert select_contingencies(network, None, None)[0] == network.contingencies
    everything, _ = select_contingencies(network, "all", None)
    assert len(everything) == 5
    assert all(re.fullmatch(r"[\w-]{1,50}", each.label) for each in everything)


def test_outages_are_rows_of_the_file(network):
    found, (warning,) = select_contingencies(network, None, [4, 2, 1, 4])
    assert [each.branches for each in found] == [(2,), (0,)]
    assert "row 2" in warning


@pytest.mark.parametrize(
    ("contingencies", "outages", "cause"),
    [
        (None, [0, 5], "rows 1 to 4 of the branch table, not 0, 5"),
        ("all", [1], "not both"),
        ("brunches", None, "no such file"),
    ],
)
def test_bad_selections(network, contingencies, outages, cause):
    assert cause in faults(select_contingencies, network, contingencies, outages)[0].cause
