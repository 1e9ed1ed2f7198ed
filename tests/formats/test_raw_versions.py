"""One grid in every version, transformer code and separator is one network."""

import gzip
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import gridward
from tests.formats.raw_writer import BASE, KV, PAIR, TRIPLE, Style, raw_text, rawx_text, write
from tests.formats.samples import arrays, edited, faults

GRID = PAIR, TRIPLE
styles = st.builds(
    Style,
    st.sampled_from([30, 31, 32, 33, 34, 35, "x"]),
    st.tuples(st.integers(1, 3), st.integers(1, 3), st.integers(1, 2)),
    st.sampled_from([",", " ", "\t", " , "]),
    st.sampled_from("'\""),
)


@st.composite
def varied(draw, transformer):
    def scaled(values, spread):
        return tuple(value * draw(st.floats(1 - spread, 1 + spread)) for value in values)

    changes = {
        name: scaled(getattr(transformer, name), 0.1) for name in ("kv", "rated_kv", "shifts")
    }
    changes |= {name: scaled(getattr(transformer, name), 0.5) for name in ("impedances", "mva")}
    return replace(transformer, **changes)


def assert_alike(first, second):
    ours, theirs = arrays(first), arrays(second)
    assert ours.keys() == theirs.keys()
    for name, values in ours.items():
        if values.dtype.kind in "fc":
            assert_allclose(values, theirs[name], rtol=1e-9, atol=1e-12, err_msg=name)
        else:
            assert_array_equal(values, theirs[name], err_msg=name)
    assert first.three_windings == second.three_windings
    # One spelling adds an induction motor that is out of service.
    assert replace(first.idle, loads=()) == replace(second.idle, loads=())


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("raw")


@settings(max_examples=80)
@given(varied(PAIR), varied(TRIPLE), styles)
def test_the_way_of_writing_changes_nothing(folder, pair, triple, style):
    plain = gridward.load(write(folder, (pair, triple), Style(33)))
    assert_alike(gridward.load(write(folder, (pair, triple), style)), plain)


@given(varied(PAIR), styles)
def test_two_windings_against_ohms_and_kilovolts(folder, pair, style):
    network = gridward.load(write(folder, (pair, TRIPLE), style))
    at = network.branches.circuit.tolist().index("T")
    y = np.reshape([part[at] for part in network.branches.admittances], (2, 2))
    base_kv = np.array([KV[bus] for bus in pair.buses])

    factor = 1.2 - 0.4 * (pair.kv[0] / base_kv[0] - 0.5)  # the writer's correction table
    ohms = factor * pair.impedances[0] * pair.kv[1] ** 2 / pair.mva[0]  # on the second winding
    turns = pair.kv[0] / pair.kv[1] * np.exp(1j * np.radians(pair.shifts[0]))
    g = pair.no_load_w / (1e3 * pair.rated_kv[0]) ** 2
    core = g - 1j * np.sqrt((pair.exciting * pair.mva[0] / pair.rated_kv[0] ** 2) ** 2 - g**2)
    voltage = np.array([1.03, 0.98 * np.exp(-0.1j)])
    kv = voltage * base_kv
    current = (kv[0] / turns - kv[1]) / ohms
    mva = kv * np.conj([current / turns.conj() + core * kv[0], -current])
    assert_allclose(BASE * voltage * (y @ voltage).conj(), mva, rtol=1e-9)


@pytest.mark.parametrize("zcod", [0, 1])
def test_a_star_has_the_impedances_that_were_measured_between_its_windings(tmp_path, zcod):
    text = raw_text([TRIPLE], Style(34)).replace("1, 1, 1.0\n", f"1, 1, 1.0,,,,,,,,{zcod}\n")
    (tmp_path / "grid.raw").write_text(edited(text, "1.0, 330.0", "1.25, 330.0"))
    network = gridward.load(tmp_path / "grid.raw")
    legs = network.branches.impedance[network.branches.is_transformer]
    measured = np.array(TRIPLE.impedances) * BASE / TRIPLE.mva
    factor = [0.9, 1, 1]  # at the ratio 1.25: on the first winding, or on the first pair
    legs, measured = (legs, measured * factor) if zcod else (legs / factor, measured)
    assert_allclose(legs + np.roll(legs, -1), measured)


@pytest.mark.parametrize(
    ("version", "old", "new"),
    [
        (30, "0, 100.0, 30, 0, 1, 60", "0 100 / PSS®E 30"),
        (30, "0, 100.0, 30, 0, 1, 60", "0, 100"),
        (33, "0, 100.0, 33, 0, 1, 60", "0 100 / PSS®E 30"),
        (35, "0, 100.0, 35, 0, 1, 60", "@!IC,SBASE\n0, 100 / PSS(R)E-35.3"),
        (33, ", 0.08, 0.02, ", " 8.0D-2\t0.02,"),
        (33, "'B 3'", "B 3"),
        (33, "\n1, 2, '1'", "\n'B 1 345.0', '-b 2         345.00', '1'"),
        (33, "5, '1', 1, 7, 8", "5,,,,"),
        (33, "'B 4', 13.8, 2", "'B 4', 13.8, -2"),
        (33, "9, 1.01, -2.0\n0", "9, 1.01, -2.0, 0, 0, 0, 0\n0"),
        (34, "'L', 250.0", "'O'NEIL', 250.0"),
        (34, "1, 1, 1, 2, 'breaker'", "2, 1, 1, 2, 'breaker'"),
        (33, "0\nQ\n", "Q\n"),
        (33, "Q\n", ""),
        (33, "Q\n", "'G','M',1,3,1,1,0\n0,1,1\n0\n0\n0\n3,'1',0\n0\nQ\nanything"),
        (34, "GENERAL, THRSHZ=0.0001\n0 / end of the settings\n", ""),
    ],
)
def test_other_spellings(tmp_path, version, old, new):
    text = edited(raw_text(GRID, Style(version)), old, new)
    (tmp_path / "Other grid.RAW.gz").write_bytes(gzip.compress(text.encode("latin-1")))
    other = gridward.load(tmp_path)
    assert_alike(other, gridward.load(write(tmp_path, GRID, Style(version))))


@pytest.mark.parametrize(
    ("old", "new", "line", "cause"),
    [
        ("'T', 1, 1, 1", "'T', 4, 1, 1", 20, "CW (field 5 of the transformer record) is '4'"),
        ("0.08, 0.02", ", 0.02", 17, "XPU (field 5 of the line record) is missing"),
        ("\n1, 2, '1'", "\n'B 9', 2, '1'", 17, "'B 9'"),
        ("1, 0.5, 1.2", "1, 0.7, 1.2", 34, "not in rising order"),
        ("3, 2, 2, 10.0", "3, 1, 2, 10.0", 30, "TYPE 1"),
        ("Q\n", "0\n0\n0\n1, 2, 3\n", 47, "no section for this record"),
        ("0.08, 0.02", "1e200, 0.02", 17, "too large"),
        ("-2.0\n2, 'B 2'", "1e308\n2, 'B 2'", 4, "too large"),
        (str(350 / 345), "1e-320", 20, "too small"),
        ("-80.0, 1.02", "-80.0, 1e308", 14, "too large"),
    ],
)
def test_faults(tmp_path, old, new, line, cause):
    (tmp_path / "grid.raw").write_text(edited(raw_text([PAIR], Style(33)), old, new))
    fault = faults(gridward.load, tmp_path / "grid.raw")[0]
    assert (fault.line, cause in fault.cause) == (line, True), fault


@pytest.mark.parametrize("before", ["", "0\n0\n"])
def test_a_section_too_few_or_too_many_is_noticed(tmp_path, before):
    text = edited(raw_text(GRID, Style(33)), "0\n3, 1, 0, 1", f"{before}3, 1, 0, 1")
    text = edited(text, "1.05, 0.95, 0, 100, ' '", "1.05, 0.95, 0, 100, 0")
    (tmp_path / "grid.raw").write_text(edited(text, "0\nQ", "0 / END OF SWITCHED SHUNT DATA\nQ"))
    assert "its comment calls it switched shunt data" in gridward.load(tmp_path).warnings[0]


def test_a_line_beyond_the_limit_is_refused(tmp_path):
    (tmp_path / "grid.raw").write_text(edited(raw_text(GRID, Style(33)), "a title", "x" * 100_001))
    assert "line 2: the line has more than 100,000" in str(faults(gridward.load, tmp_path)[0])


def test_a_file_cut_off_anywhere_is_refused_or_warned_of(tmp_path):
    lines = raw_text(GRID, Style(35)).splitlines(keepends=True)
    for count in range(1, len(lines) - 1):
        (tmp_path / "grid.raw").write_text("".join(lines[:count]))
        try:
            said = gridward.load(tmp_path / "grid.raw").warnings[0]
        except gridward.InputError as error:
            said = str(error)
        assert "cut off" in said


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"network"', '"grid"', 'has a "network"'),
        ('"qg"', '"pg"', "names a field twice"),
        ('"loadid",', "", "row 1 does not fit"),
        ("30.0,\n     9.0", '"3o",\n     9.0', "load row 1: PL is '3o', not a finite number"),
        ('"xpu",\n    "bpu"', '"x",\n    "bpu"', "line row 1: XPU is missing"),
    ],
)
def test_faults_of_rawx(tmp_path, old, new, cause):
    (tmp_path / "grid.rawx").write_text(edited(rawx_text(GRID, Style("x")), old, new))
    assert cause in faults(gridward.load, tmp_path / "grid.rawx")[0].cause
