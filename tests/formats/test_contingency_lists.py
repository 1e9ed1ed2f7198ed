"""Contingency files, and the lists that `--contingencies` and `--outages` select."""

import re

import pytest

import gridward
from gridward.formats.contingencies import select_contingencies
from gridward.grid.network_change import Contingency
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
        ("! a remark\nOPEN TRANSFORMER FROM 2 TO 7 TO 0 ID 1 /* another */", (1,), ()),
        ("DISCONNECT BUS 7", (2, 1), (2,)),
        ("BLOCK TWOTERMDC 1", (), (3,)),
        ("COM a remark\n\nREMOVE MACHINE '2' FROM BUS 2", (), (1,)),
        ("REMOVE UNIT 1 FROM BUS 1\nOPEN LINE FROM 2 TO 1\nOPEN LINE FROM 1 TO 2", (0,), (0,)),
    ],
)
def test_spellings(network, con, statements, branches, generators):
    path = con(f"CONTINGENCY 'O'Neil 1'\n{statements}\nEND\nEND\n")
    assert select_contingencies(network, path)[0] == (
        Contingency(branches, generators, label="O'Neil 1"),
    )


def test_every_fault_is_reported_with_its_line(network, con):
    lines = [
        ("CONTINGENCY A", None),
        ("OPEN BRANCH FROM BUS 1 TO BUS 2 CIRCUIT 9", "not in the case"),
        ("REMOVE UNIT 1 FROM BUS 99", "not in the case"),
        ("REMOVE UNIT dc1f FROM BUS 1", "not in the case"),
        ("OPEN BRANCH FROM BUS 1 TO BUS 2 TO BUS 7", "not in the case"),
        ("OPEN SESAME", "no known form"),
        ("END", None),
        ("CONTINGENCY B", None),
        ("SET BUS 7 LOAD TO 0 MW", "only outages"),
        ("END", None),
        ("REMOVE UNIT 1 FROM BUS 1", "outside"),
        ("SINGLE BRANCH IN SUBSYSTEM X", "no .sub file"),
        ("CONTINGENCY \x1b[2J", "control character"),
        ("SKIP", "cut off"),
    ]
    found = faults(select_contingencies, network, con("\n".join(text for text, _ in lines)))
    expected = [(number, cause) for number, (_, cause) in enumerate(lines, 1) if cause]
    assert [fault.line for fault in found] == [number for number, _ in expected]
    assert all(cause in fault.cause for fault, (_, cause) in zip(found, expected, strict=True))


def test_what_cannot_be_applied_is_named_and_the_rest_is_studied(network, con):
    listed = {
        "GOOD": "OPEN LINE FROM 1 TO 2",
        "STALE": "OPEN LINE FROM 2 TO 7\nREMOVE UNIT 9 FROM BUS 1",
        "PARTLY": "OPEN LINE FROM 2 TO 7\nINCREASE BUS 7 LOAD BY 5 MW",
        "CLOSES": "CLOSE LINE FROM 1 TO 7 CKT 1",
        "RUNNING": "ADD MACHINE 1 TO BUS 1",
        "GOOD ": "REMOVE UNIT 1 FROM BUS 1 DISPATCH\nBUS 2 100\nEND",
    }
    text = "".join(f"CONTINGENCY {label}\n{body}\nEND\n" for label, body in listed.items())
    found, (left_out, doubts) = select_contingencies(network, con(text + "END"))
    assert found == (
        Contingency((0,), label="GOOD"),
        Contingency((1,), label="PARTLY"),
        Contingency(label="RUNNING"),
        Contingency((), (0,), label="GOOD#2"),
    )
    assert re.match(
        "2 of .* NOT STUDIED: line 6: .*STALE names unit 9.*line 13: .*CLOSES", left_out
    )
    assert re.match("3 statements .*line 10: .*INCREASE BUS.*GOOD#2.*DISPATCH", doubts)


SUB = """\
SUBSYSTEM 'All' AREA 1 END
SUBSYSTEM Two
  JOIN 'both'
    BUSES 1 2 / a range
    KVRANGE 200 300
  END
END
SUBSYSTEM Odd
  EXCEPT BUS 1
END
END
"""


@pytest.mark.parametrize(
    ("rules", "labels"),
    [
        ("SINGLE BRANCH IN SUBSYSTEM 'all'", "branch_1_1-2 branch_3_2-7 branch_4_7-1"),
        ("SINGLE LINE IN SUBSYSTEM All\nSKIP\n7 TO 2 CKT 1\nEND", "branch_1_1-2 branch_4_7-1"),
        ("SINGLE BRANCH IN SUBSYSTEM Two\nSINGLE BRANCH IN SYSTEM Two", "branch_1_1-2"),
        ("SINGLE TIE FROM SUBSYSTEM Two", "branch_3_2-7 branch_4_7-1"),
        ("DOUBLE UNIT IN SUBSYSTEM All", "unit_1_1+unit_2_2"),
        ("SINGLE BUS IN SUBSYSTEM Two", "bus_1 bus_2"),
    ],
)
def test_rules_expand_over_subsystems(network, con, tmp_path, rules, labels):
    (tmp_path / "other name.SUB").write_text(SUB)
    found, warnings = select_contingencies(network, con(f"{rules}\nEND\n"))
    assert ([each.label for each in found], warnings) == (labels.split(), ())


@pytest.mark.parametrize(("name", "cause"), [("Odd", "'EXCEPT' .*line 9"), ("No", "no subsystem")])
def test_a_subsystem_that_cannot_be_read_is_not_guessed(network, con, tmp_path, name, cause):
    (tmp_path / "list.sub").write_text(SUB)
    (fault,) = faults(select_contingencies, network, con(f"SINGLE UNIT IN SUBSYSTEM {name}\nEND"))
    assert re.search(cause, fault.cause)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.csv", "contingency,bus,to_bus,id\nA,7,2,\nB,1,2,1\nA,2,,2\n"),
        ("a.txt", "Name;Type;From;To;Circuit\nA;Line;7;2;1,0\nA;Gen;2;;2\nB;;2;1\n"),
        ("a.csv", "label,kind,bus,id,row\nA,,,,3\nA,unit,2,'2 ',\nB,branch,,,1\n"),
        ("a.cont", "A,2,0,7,2,'1 ',0,0.01\nA,1,2,0,0,'2 ',0,0.01\nB,2,0,1,2,'1 ',0,0.01\n"),
    ],
)
def test_tables(network, tmp_path, name, text):
    labels = "12" if name.endswith("cont") else "AB"
    (tmp_path / name).write_text(text.replace("A", labels[0]).replace("B", labels[1]))
    expected = Contingency((1,), (1,), label=labels[0]), Contingency((0,), label=labels[1])
    assert select_contingencies(network, tmp_path / name) == (expected, ())


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("A,line,1,", "needs bus and to_bus"),
        ("A,kettle,1,", "kind 'kettle'"),
        ("A,,1,x", "a number"),
    ],
)
def test_faults_of_a_table(network, tmp_path, rows, cause):
    (tmp_path / "a.csv").write_text(f"contingency,kind,bus,to_bus\n{rows}\n")
    (fault,) = faults(select_contingencies, network, tmp_path / "a.csv")
    assert (fault.line, cause in fault.cause) == (2, True)


def test_a_branch_is_not_taken_for_a_unit(network, tmp_path):
    (tmp_path / "a.csv").write_text("bus,far end,id\n1,2,1\n")
    assert "to_bus" in faults(select_contingencies, network, tmp_path / "a.csv")[0].cause


def test_the_list_of_a_result_can_be_used_again(network, tmp_path):
    gridward.n1(network, out=tmp_path / "run")
    again = select_contingencies(network, tmp_path / "run/outage_elements.csv")
    assert again == select_contingencies(network, "all")


def test_a_useless_list_beside_a_plain_raw_file_does_not_stop_it(tmp_path):
    network = load_set(tmp_path, rop=None, inl=None, con="SINGLE UNIT IN SUBSYSTEM X\nEND")
    assert network.contingencies is None
    assert "case.con is NOT USED" in network.warnings[-1]


def test_idle_elements_and_a_missing_last_end_are_reported(network, con):
    path = con("CONTINGENCY A\nOPEN LINE FROM 7 TO 1\nREMOVE UNIT 1 FROM BUS 2\nEND\n")
    found, (unclosed, idle) = select_contingencies(network, path, None)
    assert found == (Contingency(label="A"),)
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


def test_a_row_chooses_among_parallel_circuits(tmp_path):
    rows = [branch(1, 2), branch(2, 7), branch(2, 1)]
    network, path = load_text(tmp_path, matpower(branch=rows)), tmp_path / "list.csv"
    path.write_text("branch,from_bus,to_bus\n1,1,2\n3,1,2\n40,7,2\n")
    found, warnings = select_contingencies(network, path)
    assert ([each.branches for each in found], warnings) == ([(0,), (2,), (1,)], ())
    path.write_text("from_bus,to_bus\n1,2\n2,7\n1,2\n")
    found, (warning,) = select_contingencies(network, path)
    assert len(found) == 2 and "parallel circuits and units need an id: line 4" in warning


def test_only_a_remark_is_cut_from_a_long_line(network, con, tmp_path):
    path = con(f"SINGLE BRANCH IN SUBSYSTEM A / {'x' * 2000}\nEND\n")
    (tmp_path / "list.sub").write_text("SUBSYSTEM A\nBUS 1 BUS 2 BUS 7\nEND\n")
    assert len(select_contingencies(network, path)[0]) == 3
    (tmp_path / "list.sub").write_text(f"SUBSYSTEM A\n{'BUS 1 BUS 2 ' * 83}    BUS 7\nEND\n")
    (fault,) = faults(select_contingencies, network, path)
    assert (fault.line, "1,000 characters" in fault.cause) == (2, True)


@pytest.mark.parametrize("spelling", ["CORRIDOR  a", "Corridor A"])
def test_labels_that_differ_only_in_capitals_or_spaces_are_one(network, tmp_path, spelling):
    (tmp_path / "a.csv").write_text(
        f"number,label,bus,to_bus\n1,corridor a,1,2\n2,b,7,2\n3,{spelling},2,7\n"
    )
    found, (warning,) = select_contingencies(network, tmp_path / "a.csv")
    assert found == (Contingency((0, 1), label="corridor a"), Contingency((1,), label="b"))
    assert re.search("a.csv.*4.*of line 2 only in capitals or spaces", warning)


def test_a_results_labels_are_exact(network, con, tmp_path):
    path = con(
        "CONTINGENCY a\nOPEN LINE FROM 1 TO 2\nEND\nCONTINGENCY A\nOPEN LINE FROM 2 TO 7\nEND\nEND"
    )
    gridward.n1(network, contingencies=path, out=tmp_path / "run")
    again = select_contingencies(network, tmp_path / "run/outage_elements.csv")
    assert again == select_contingencies(network, path)


@pytest.mark.parametrize(
    "last",
    [
        "Total,,1,7",
        "TOTAL:,,,",
        "Grand Total,,2,7",
        "A Total,,1,2",
        "Sum (2),,2,",
        ",,3,9",
        "all,,3,9",
    ],
)
def test_a_row_of_totals_is_named_and_not_studied(network, tmp_path, last):
    (tmp_path / "a.csv").write_text(f"label,kind,bus,to_bus\nA,line,1,2\nB,line,2,7\n{last}\n")
    found, (warning,) = select_contingencies(network, tmp_path / "a.csv")
    assert [each.label for each in found] == ["A", "B"]
    assert re.search("a.csv.*4.*NOT STUDIED.*total", warning)


@pytest.mark.parametrize("last", ["Total,line,2,7", "TotalEnergies,,2,7", "Total refinery,,2,7"])
def test_a_contingency_may_be_called_total(network, tmp_path, last):
    (tmp_path / "a.csv").write_text(f"label,kind,bus,to_bus\nA,line,1,2\n{last}\n")
    found, warnings = select_contingencies(network, tmp_path / "a.csv")
    assert (found[1].branches, warnings) == ((1,), ())
