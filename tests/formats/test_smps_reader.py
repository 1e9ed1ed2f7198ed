"""The SMPS reader, against HiGHS's own reader of MPS files and against arithmetic."""

import gzip

import highspy
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy import sparse

from gridward.errors import InputError
from gridward.formats.smps import read_smps
from gridward.runtime.budget import TimeBudget
from gridward.twostage.extensive import ExtensiveForm
from tests.formats.smps_samples import CORE, EXPLICIT_TIME, INDEPENDENT, STOCH, TIME, write_smps

ONE_SCENARIO = "STOCH\nSCENARIOS\n SC ONLY ROOT 1 LATER\nENDATA\n"


def whole(path):
    problem = read_smps(path).problem
    return ExtensiveForm(problem, range(len(problem.scenarios))).solver


def seconds(folder, **files):
    named = read_smps(write_smps(folder, **files))
    return named, [scenario.program() for scenario in named.problem.scenarios]


def random_core(rng):
    """Every type of row, range and bound. Column C0 and row R0 are the first stage."""
    lines = ["NAME X", *["OBJSENSE", " MAX"] * rng.integers(2), "ROWS", " N OBJ"]
    lines += [f" {sense} R{i}" for i, sense in enumerate(rng.choice(list("LGE"), 6))]
    lines.append("COLUMNS")
    for j in range(9):
        rows = ["OBJ", *(f"R{i}" for i in range(j > 0, 6) if rng.random() < 0.6)]
        entries = [f" C{j} {row} {rng.integers(1, 9) * rng.choice([-1, 0.5])}" for row in rows]
        is_marked = j in (0, 4, 5)
        lines += (
            [" M 'MARKER' 'INTORG'"] * is_marked + entries + [" M 'MARKER' 'INTEND'"] * is_marked
        )
    for section, rows in (("RHS", ["OBJ"]), ("RANGES", [])):
        rows = rows + [f"R{i}" for i in range(6) if rng.random() < 0.7]
        lines += [section, *(f" V {row} {rng.integers(-5, 6)}" for row in rows)]
    lines.append("BOUNDS")
    kinds = ["UP 4", "LO -2", "FX 3", "FR", "MI", "PL", "BV", "UI 7", "LI 1", "UP 1e30", ""]
    for j, bound in enumerate(rng.choice(kinds, 9)):
        lines += [f" {bound[:2]} BND C{j}{bound[2:]}"] * bool(bound)
    return "\n".join([*lines, "ENDATA", ""])


@settings(max_examples=25)
@given(st.integers(0, 10**6))
def test_a_core_reads_as_highs_reads_it(tmp_path_factory, seed):
    folder, core = tmp_path_factory.mktemp("smps"), random_core(np.random.default_rng(seed))
    time = "TIME\nPERIODS\n C0 R0 A\n C1 R1 B\nENDATA\n"
    ours = whole(write_smps(folder, core, time, ONE_SCENARIO)).program
    (folder / "theirs.mps").write_text(core)
    highs = highspy.Highs()
    highs.silent()
    highs.readModel(str(folder / "theirs.mps"))
    lp = highs.getLp()
    sign, matrix = int(lp.sense_), lp.a_matrix_
    theirs = sparse.csc_array((matrix.value_, matrix.index_, matrix.start_), shape=(6, 9))
    assert np.array_equal(ours.rows.matrix.toarray(), theirs.toarray())
    assert (list(sign * ours.cost), sign * ours.offset) == (list(lp.col_cost_), lp.offset_)
    assert (list(ours.lower), list(ours.upper)) == (lp.col_lower_, lp.col_upper_)
    assert (list(ours.rows.lower), list(ours.rows.upper)) == (lp.row_lower_, lp.row_upper_)
    assert list(ours.integer) == [bool(int(kind)) for kind in lp.integrality_]


@pytest.mark.parametrize(
    ("name", "scenarios", "relaxation"),
    [("farmer", 3, -108527.4994), ("sslp_15_45_5", 5, -280.4903), ("dcap233_200", 200, 877.6523)],
)
def test_siplib_has_its_published_relaxations(shared, name, scenarios, relaxation):
    path = shared / f"data/siplib/{name}.cor"
    named = read_smps(path)
    assert (len(named.problem.scenarios), named.warnings) == (scenarios, ())
    assert whole(path).relax(TimeBudget()).objective == approx(relaxation, abs=1e-4)


def spaced(text):
    return text.replace("RUSH", "R SH").replace("DEMAND", "DE AND").replace(" B  ", " B 1")


def flush_left(text):
    return "\n".join("\t".join(line.split()) for line in text.split("\n"))


@pytest.mark.parametrize(
    "change",
    [
        spaced,
        flush_left,
        str.lower,
        lambda text: text.replace("\n", "  \r\n\r\n* a remark\r\n"),
        lambda text: text.replace("7.0", ".7D+1").replace("ROOT", "'ROOT'"),
        lambda text: text.replace("    B         BUDGET", " BUDGET").replace(" B   ", " rhs "),
        lambda text: text.replace("20.0", "20.0 $ a remark").replace(" BND", ""),
        lambda text: EXPLICIT_TIME if text is TIME else text,
    ],
)
def test_other_layouts_mean_the_same(tmp_path, change):
    path = write_smps(tmp_path, *map(change, (CORE, TIME, STOCH)))
    assert whole(path).solve(TimeBudget()).objective == approx(19)


def test_the_files_are_found_from_any_of_them_or_from_a_list(tmp_path):
    write_smps(tmp_path).rename(tmp_path / "crates.MPS")
    (tmp_path / "crates.tim").unlink()
    with pytest.raises(InputError, match=r"time file crates\.tim is not beside it"):
        read_smps(tmp_path / "crates.sto")
    (tmp_path / "crates.time.gz").write_bytes(gzip.compress(TIME.encode()))
    (tmp_path / "set.smps").write_text("crates.MPS\ncrates.time.gz\ncrates.sto\n")
    assert read_smps(tmp_path / "set.smps").digest == read_smps(tmp_path / "crates.sto").digest


def test_independent_values_and_blocks_combine(tmp_path):
    named, programs = seconds(tmp_path, stoch=INDEPENDENT)
    scenarios = named.problem.scenarios
    assert [s.name for s in scenarios] == ["1-1", "1-2", "2-1", "2-2"]
    assert [s.weight for s in scenarios] == approx([0.3, 0.1, 0.45, 0.15])
    assert [p.rows.lower[0] for p in programs] == [2, 2, 7, 7]
    # A block's later outcomes keep the values of its first.
    assert [list(p.cost) for p in programs] == [[9, -2], [9, 0]] * 2
    assert all(p.rows.matrix.toarray().tolist() == [[1, 2, -1]] for p in programs)
    assert all(list(p.upper) == [np.inf, 3] for p in programs)


def test_a_scenario_inherits_from_its_parent_and_may_change_any_number(tmp_path):
    stoch = """STOCH
SCENARIOS
 SC A ROOT 0.5 NOW
  B BUDGET 10
  B DEMAND 2 COST -6
  SELL DEMAND -3
  BUY COST 5
 SC B A 0.25 LATER
  RANGES DEMAND -1
  FX BND RUSH 4
 SC C ROOT 0.25 LATER
ENDATA"""
    core = CORE.replace("   DEMAND            -1.0", "").replace("RHS\n", "RHS\n B COST -1\n")
    named, (a, b, c) = seconds(tmp_path, core=core, stoch=stoch)
    assert [p.rows.matrix.toarray()[0, 2] for p in (a, b, c)] == [-3, -3, 0]
    assert [(p.rows.lower[0], p.rows.upper[0]) for p in (a, b, c)] == [(2, 2), (1, 2), (4, 4)]
    assert [(p.lower[0], p.upper[0]) for p in (a, b)] == [(0, np.inf), (4, 4)]
    assert [named.problem.first.offset + p.offset for p in (a, b, c)] == [6, 6, 1]
    assert named.problem.first.cost == approx([0.75 * 5 + 0.25 * 3])


@pytest.mark.parametrize(("modifier", "demands"), [("ADD", [6, 11]), ("MULTIPLY", [8, 28])])
def test_values_may_change_the_cores(tmp_path, modifier, demands):
    _, programs = seconds(tmp_path, stoch=STOCH.replace("DISCRETE", f"DISCRETE {modifier}"))
    assert [p.rows.lower[0] for p in programs] == demands


@pytest.mark.parametrize(
    ("old", "new", "warning"),
    [
        ("0.6 ", "0.599 ", "add up to 0.999, and are used as written"),
        (" UP BND       BUY               20.0\n", "", "without bounds, and so binary: BUY"),
        ("BOUNDS\n", "BOUNDS\n UP BND SELL -1\n", "removes the lower bound 0: SELL"),
        ("BOUNDS\n", "BOUNDS\n UP OTHER SELL 1\n", "vectors BND, OTHER are read as one"),
        ("BOUNDS\n", "BOUNDS\n MI BND SELL 7\n", "type MI takes no value, so 7 is not used"),
        (" L  BUDGET", " N  BUDGET", "1 free row: left out, as the objective is"),
    ],
)
def test_a_doubtful_reading_is_announced(tmp_path, old, new, warning):
    (found,) = read_smps(
        write_smps(tmp_path, CORE.replace(old, new), TIME, STOCH.replace(old, new))
    ).warnings
    assert warning in found


MANY = "INDEP DISCRETE\n" + "".join(
    f" {name} {value} 0.02\n"
    for name in ("RUSH COST", "SELL COST", "BUY DEMAND")
    for value in range(50)
)


@pytest.mark.parametrize(
    ("file", "old", "new", "line", "cause"),
    [
        ("cor", "ENDATA\n", "", None, "may be cut off"),
        ("cor", "ENDATA\n", "ENDATA\nROWS\n", 18, "after ENDATA"),
        ("cor", "ENDATA", "QUADOBJ\n BUY BUY 1\nENDATA", 17, "QUADOBJ .*quadratic.* not modelled"),
        ("cor", " UP BND", " SC BND", 16, "semi-continuous"),
        ("cor", "'INTORG'", "'SOSORG'", 7, "marker 'SOSORG' is not modelled"),
        ("cor", " 8.0", " nan", 11, "'nan' is not a number"),
        ("cor", " 8.0", " 8,5", 11, "'8,5' is not a number"),
        ("cor", " 8.0", "1e18", 11, "must be below 1e"),
        ("cor", " 4.0", "1e30", 14, "type E cannot have"),
        ("cor", "BUY       DEMAND", "BUY       COST  ", 9, "stands twice"),
        ("cor", "BUY       DEMAND", "BUY       NEEDED", 9, "no row 'NEEDED'"),
        ("cor", " N  COST", " L  COST", 1, "no objective"),
        ("tim", "ENDATA", " SELL DEMAND LAST\nENDATA", 5, "3 stages; only two-stage"),
        ("tim", "RUSH ", "HURRY", 4, "no column 'HURRY'"),
        ("tim", "RUSH ", "BUY  ", 4, "each stage needs a column"),
        ("sto", "SCENARIOS     DISCRETE", "INDEP NORMAL", 2, "'NORMAL' is not modelled"),
        ("sto", "SCENARIOS     DISCRETE", "CHANCE", 2, "chance constraints"),
        ("sto", "0.6", "0.5", 3, "add up to 0.9, not 1"),
        ("sto", " 0.6", "-0.6", 5, "between 0 and 1"),
        ("sto", "HIGH      ROOT", "HIGH      NEXT", 5, "no earlier scenario 'NEXT'"),
        ("sto", "HIGH", "LOW ", 5, "stands twice"),
        ("sto", "DEMAND             7", "BUDGET             7", 6, "first stage, which cannot"),
        ("sto", "B         DEMAND", "C         DEMAND", 4, "no column or right-hand side 'C'"),
        ("sto", "ENDATA", "INDEP\n B DEMAND 1 1\nENDATA", 8, "already random, from line 3"),
        ("sto", "ENDATA", MANY + "ENDATA", 108, "more than 100,000 scenarios"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_fault_is_named_with_its_file_and_line(tmp_path, file, old, new, line, cause):
    path = write_smps(tmp_path).with_suffix(f".{file}")
    path.write_text(path.read_text().replace(old, new, 1))
    with pytest.raises(InputError, match=cause) as caught:
        read_smps(path)
    assert (caught.value.faults[0].file, caught.value.faults[0].line) == (str(path), line)


def test_a_first_stage_row_may_not_hold_a_second_stage_column(tmp_path):
    with pytest.raises(InputError, match="row 'BUDGET' holds the second-stage column 'SELL'"):
        read_smps(write_smps(tmp_path, CORE.replace("RHS", " SELL BUDGET 1\nRHS")))
