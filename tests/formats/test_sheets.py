import gzip

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridward import InputError
from gridward.formats.numerals import readings
from gridward.formats.sheets import read_columns, read_sheet

PLAIN = "bus,energy_mwh,share\n7,1200.5,0.625\n9,1100,1\n"


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


def read(source):
    sheet = read_sheet(source, ("bus", "energy_mwh"), ("share",))
    columns = sheet.whole("bus"), sheet.numbers("energy_mwh"), sheet.numbers("share", percent=True)
    return [column.tolist() for column in columns], sheet.finish()


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        PLAIN.encode("utf-16"),
        PLAIN.encode("utf-8-sig"),
        gzip.compress(PLAIN.encode(), mtime=0),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace(",", "\t"),
        PLAIN.replace(",", "   "),
        PLAIN.replace(",", " | "),
        PLAIN.replace("\n", ",\n") + ",,,\n  \n",
        PLAIN.replace("share\n", "share,\n"),
        f"```csv\n{PLAIN}```\n",
        f'sep=,\nStorage by bus,,\n# exported "today\n,,\n{PLAIN}# the "end\n',
        'Share, "BUS" ,Energy (MWh)\n"0.625", 7.0 ,"1,200.5"\n\n1e0,\uff19,"1,100"',
        "bus;energy mwh;share\n7;1.200,5;0,625\n9;1.100;1\n",
        "bus;energy_mwh;share\n7;1\xa0200,5;62,5 %\n9;1'100;100%\n",
        'bus,energy_mwh,share\n7,"1200,5","0,625"\n9,1100,1\n',
    ],
)
def test_ways_of_saving_a_table_read_alike(saved, content):
    assert read(saved(content)) == ([[7, 9], [1200.5, 1100], [0.625, 1]], [])


def test_what_is_passed_over_is_said(saved):
    content = ',bus,energy_mwh,share,Note\n,-,[MWh],p.u.,\n0,7,5,1,"two\nlines"\n1,9,6,0,\n'
    columns, warnings = read(saved(content))
    assert columns == [[7, 9], [5, 6], [1, 0]]
    assert "line 2: taken for a row of units" in warnings[0]
    assert warnings[1].endswith("not used: one with no name, 'Note'")


@pytest.mark.parametrize(
    ("content", "line", "cause"),
    [
        ("bus;energy_mwh;share\n7;1.200;1\n", 2, "may be 1.2 or 1200"),
        ('bus,energy_mwh,share\n7,"1,200",1\n', 2, "may be 1.2 or 1200"),
        ("bus;energy_mwh;share\n7;2,5;0.5\n8;1,200;1\n", 3, "may be 1.2 or 1200"),
        ("bus,energy_mwh,share\n7,1200,5,0,5\n", 2, "5 cells stand under 3"),
        ("bus,energy_mwh,share\n7,1200\n", 2, "2 cells stand under 3"),
        ("Title\n\nbus,energy_mwh,share\n7,1,1\n#N/A,1,1\n", 5, "not '#N/A'"),
        ("bus,energy_mwh,share\n-,kWh,-\n7,1,1\n", 2, "not 'kWh'"),
        (PLAIN + "Total,2300.5,1.625\n", 4, "not 'Total'"),
        (PLAIN + "7.5,1,1\n", 4, "whole number"),
        (PLAIN + "7,nan,1\n", 4, "not 'nan'"),
        (PLAIN + "7,1e999,1\n", 4, "must be finite"),
        (PLAIN + "7,1_0,1\n", 4, "not '1_0'"),
        (PLAIN + "7,5%,1\n", 4, "not '5%'"),
        (PLAIN + "7,,1\n", 4, "energy_mwh is empty"),
        (PLAIN + '7,1,"1\n8,1,1\n', 4, "never closed"),
        ("bus,energy_kwh,share\n7,1,1\n", 1, "no column energy_mwh among 'bus', 'energy_kwh'"),
        ("bus,BUS,energy_mwh\n7,1,1\n", 1, "'bus' is there 2 times"),
        ("bus,energy_mwh,share\n", 1, "nothing under"),
    ],
)
def test_faults_name_their_line(saved, content, line, cause):
    with pytest.raises(InputError) as caught:
        read(saved(content))
    assert any(fault.line == line and cause in fault.cause for fault in caught.value.faults)


def test_one_column_keeps_its_decimal_commas_and_its_missing_values(saved):
    assert read_sheet(saved("Load\n0,5\n1,025\n")).numbers("load").tolist() == [0.5, 1.025]
    for text in ("load\n5.000E-01\n1.025\n", "load,\n0.5,\n1.025,\n"):
        assert read_sheet(saved(text)).numbers("load").tolist() == [0.5, 1.025]
    assert read_sheet(saved("load\n1.025\n")).numbers("load").tolist() == [1.025]
    sheet = read_sheet(saved('load\n0.5\n""\n1\n'))
    sheet.numbers("load")
    with pytest.raises(InputError, match="line 3: load is empty"):
        sheet.finish()


def test_aliases_defaults_and_short_rows(saved):
    path = saved("From,to,ckt\n1,2\n3,4,B\n")
    sheet = read_sheet(path, ["bus"], ["to", "ckt"], aliases={"from": "bus"}, ragged=True)
    assert sheet.whole("bus").tolist() == [1, 3]
    assert sheet.texts("ckt", "1") == ["1", "B"]
    assert sheet.numbers("absent", 2.5).tolist() == [2.5, 2.5]


@pytest.mark.parametrize("content", ["A_1 \t 5\nB  -2.5 ", "A_1;5\nB;−2,5\n", "A_1,5\n\nB,-2.5"])
def test_a_table_with_no_names(saved, content):
    sheet = read_columns(saved(content), ("unit", "value"))
    assert (sheet.texts("unit"), sheet.numbers("value").tolist()) == (["A_1", "B"], [5, -2.5])


def test_frames_are_read_with_their_index_and_every_digit():
    frame = pd.DataFrame({"Bus": [7, 9], "energy_mwh": [1 / 3, 1.234], "share": ["0,5", "1"]})
    assert read(frame.set_index("Bus")) == ([[7, 9], [1 / 3, 1.234], [0.5, 1]], [])
    frame.loc[1, "energy_mwh"] = np.nan
    with pytest.raises(InputError, match="the table, row 2: energy_mwh is empty"):
        read(frame)


@given(st.floats(-1e9, 1e9), st.integers(0, 6), st.sampled_from([",.", ".,", " ,", "'."]))
def test_a_number_reads_back_under_its_own_decimal_mark(value, digits, marks):
    written = f"{value:,.{digits}f}".translate(str.maketrans(",.", marks))
    assert readings(written)[marks[1]] == float(f"{value:.{digits}f}")
