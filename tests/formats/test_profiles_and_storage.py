import numpy as np
import pandas as pd
import pytest
from pytest import approx

from gridward import InputError
from gridward.formats.cases import load
from gridward.formats.profiles import read_profile
from gridward.formats.storage import read_storage
from gridward.formats.times import time_zone
from tests.formats.samples import bus, matpower, unit

BERLIN = time_zone("Europe/Berlin")
STORAGE = "bus,energy_mwh,power_mw,charge_efficiency,discharge_efficiency,initial_soc"


@pytest.fixture(scope="module")
def network(tmp_path_factory):
    buses = [bus(1, 3), bus(2, 2, pd=10), bus(7, pd=90)]
    buses[2][6] = 2  # its area
    path = tmp_path_factory.mktemp("case") / "case.m"
    path.write_text(matpower(bus=buses, gen=[unit(1), unit(2, 300), unit(2, 50)]))
    return load(path)


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "table.csv").write_text(text, "utf-8")
        return tmp_path / "table.csv"

    return save


def timed(times):
    return "time;load\n" + "".join(f"{time};1\n" for time in times.split("|"))


@pytest.mark.parametrize(
    ("times", "hours", "first"),
    [
        ("2024-03-31T01:00+01:00|2024-03-31T03:00+0200|2024-03-31 02:00Z", [1] * 3, "T01:00:00+01"),
        ("2024-11-03 01:00 EDT|2024-11-03 01:00 EST", [1, 1], "2024-11-03T01:00:00-04:00"),
        ("2024-07-01 01:00 Europe/Paris|2024-06-30 23:30:00.0 UTC", [0.5] * 2, "01:00:00+02:00"),
        ("01.02.2024 23:45|01.02.2024 24:00", [0.25, 0.25], "2024-02-01T23:45"),
        ("12/03/2024 23:00|13/03/2024 0:00", [1, 1], "2024-03-12"),
        ("3/12/24 11:00 PM|3/13/24 12:00 AM", [1, 1], "2024-03-12T23"),
        ("2 Mar 2024|03-Mar-24|March 4, 2024|2024/3/5", [24] * 4, "2024-03-02T00"),
        ("23:00|00:00|01:00", [1] * 3, None),
        ("0|0,25|0,5|1,5|2,5", [0.25, 0.25, 1, 1, 1], None),
        ("2024-01-01", [1], "2024-01-01"),
    ],
)
def test_time_stamps(network, saved, times, hours, first):
    profile, _ = read_profile(saved(timed(times)), network)
    assert profile.hours.tolist() == hours
    assert profile.times is None if first is None else first in profile.times[0]


@pytest.mark.parametrize(
    ("times", "hours", "line"),
    [
        ("2024-03-31 00:00|2024-03-31 01:00|2024-03-31 03:00|2024-03-31 04:00", [1] * 4, 4),
        ("2024-10-27 01:00|2024-10-27 02:00|2024-10-27 02:00|2024-10-27 03:00", [1] * 4, 4),
        ("2024-10-27 02:00|2024-10-27 02:30|2024-10-27 02:00|2024-10-27 02:30", [0.5] * 4, 4),
        ("2024-03-30|2024-03-31|2024-04-01|2024-04-02", [24, 23, 24, 24], None),
    ],
)
def test_local_times_need_their_zone_where_the_clocks_change(network, saved, times, hours, line):
    path = saved(timed(times))
    assert read_profile(path, network, zone=BERLIN)[0].hours.tolist() == hours
    if line:
        with pytest.raises(InputError, match=f"line {line}: .*give the time zone"):
            read_profile(path, network)


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        (timed("0|1|2|4|5"), 5, "there is a gap"),
        (timed("0|1|2|4"), 5, "there is a gap"),
        (timed("0|2|3|4"), 3, "there is a gap"),
        (timed("0|1|1|2"), 4, "duplicate"),
        (timed("01/01/2024 23:00|02/01/2024 00:00"), 3, "ambiguous"),
        (timed("13/01/2024|01/14/2024"), 3, "not a time"),
        (timed("2024-01-01 00:00Z|2024-01-01 01:00"), 3, "every time has a zone"),
        (timed("2024-03-31 02:30 Europe/Berlin"), 2, "the clocks skip it"),
        (timed("2024-01-01 00:00 Mars"), 2, "no time zone"),
        (timed("45381,5|45381,6"), 2, "write a date"),
        (timed("2024-01-01|Total"), 3, "not 'Total'"),
        ("time,hours,load\n0,1,1\n1,1,1\n3,1,1\n", 4, "there is a gap"),
        ("hours,load\n0,1\n", 2, "must last"),
        ("load\n1\n-0.5\n", 3, "negative"),
        ("load\n4200\n", 2, "call the column load_mw"),
        ("load,Load zone 2\n1,1\n", 1, "'Load zone 2' is not one of"),
        ("load_bus_9\n1\n", 1, "bus 9"),
        ("load_bus_1\n1\n", 1, "scales a load that the case does not have"),
        ("load_area_5\n1\n", 1, "area 5"),
        ("availability_7\n1\n", 1, "unit at bus 7"),
        ("availability_1\n85\n", 2, "between 0 and 1"),
        ("availability_1_mw\n201\n", 2, "Pmax of 200 MW"),
        ("availability_2_mw\n1\n", 1, "needs the id"),
        ("availability_2,availability_2_1\n1,1\n", 1, "another column"),
        ("demand\n1\n", None, "there is no column load"),
    ],
)
def test_faults_of_a_profile(network, saved, text, line, cause):
    with pytest.raises(InputError) as caught:
        read_profile(saved(text), network)
    assert [(fault.line, cause in fault.cause) for fault in caught.value.faults] == [(line, True)]


def test_loads_by_system_area_and_bus_and_availability(network, saved):
    header = "Load bus 1 (MW),Load area 2,LOAD,load_bus_2_mw,Availability 2 2 (MW),availability_1"
    profile, warnings = read_profile(
        saved(f"{header}\n5,0.5,80%,20,10,25%\n0,1,1,0,0,1"), network, 1
    )
    assert profile.load_scale == approx(np.array([[0.8, 2, 0.4]]))
    assert profile.added_load.tolist() == [[0.05, 0, 0]]
    assert (profile.variable.tolist(), profile.available.tolist()) == ([0, 2], [[0.5, 0.1]])
    assert warnings == []
    assert read_profile(saved("load_mw\n150\n"), network)[0].load_scale.tolist() == [[1.5] * 3]


def test_an_empty_line_may_be_a_lost_hour(network, saved):
    _, (warning,) = read_profile(saved("load\n1\n\n1\n"), network)
    assert "line 4" in warning


def test_a_frame_has_its_times_in_its_index(network):
    index = pd.date_range("2024-10-27 01:00", periods=4, freq="30min", tz="Europe/Berlin")
    profile, _ = read_profile(pd.Series([1, 0.5, 0.7, 1], index, name="load"), network)
    assert (profile.hours.tolist(), profile.times[0]) == ([0.5] * 4, "2024-10-27T01:00:00+02:00")
    since_start = pd.DataFrame({"load": 1.0}, index - index[0])
    assert read_profile(since_start, network)[0].hours.tolist() == [0.5] * 4
    with pytest.raises(InputError, match="the profile, row 3: there is a gap"):
        read_profile(pd.DataFrame({"load": 1.0}, index.delete(2)), network)


def test_storage_units(network, saved):
    rows = "7;200;50;95 %;0,9;0,5;\n7;100;20;1;1;;CYCLIC\n2;0;5;1;1;0;\n1;10;5;1;1;0;80%"
    units, (warning,) = read_storage(
        saved(f"{STORAGE.replace(',', ';')};final_soc\n{rows}"), network
    )
    assert (units.bus.tolist(), units.id.tolist()) == ([2, 2, 0], ["1", "2", "1"])
    assert units.charge_efficiency.tolist() == [0.95, 1, 1]
    assert units.is_cyclic.tolist() == [False, True, False]
    assert units.final_min.tolist() == approx([1, 0, 0.08])
    assert units.final_max.tolist() == approx([2, 1, 0.08])
    assert "line 4: the unit is left out" in warning


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("more", "row", "cause"),
    [
        ("", "9,1,1,1,1,0", "no bus 9"),
        ("", "7,-1,1,1,1,0", "energy_mwh must be between"),
        ("", "7,1,1e308,1,1,0", "power_mw must be between"),
        ("", "7,1,1,95,1,0", "per cent sign"),
        ("", "7,1,1,1,0,0", "discharge_efficiency must be between"),
        ("", "7,1,1,1,1,", "initial_soc is empty"),
        (",min_soc", "7,1,1,1,1,0,0.1", "between min_soc and max_soc"),
        (",final_soc", "7,1,1,1,1,0,full", "a number or free or cyclic"),
        (",id", "7,1,1,1,1,0,\n7,1,1,1,1,0,1", "another unit at bus 7"),
    ],
)
def test_faults_of_storage(network, saved, more, row, cause):
    with pytest.raises(InputError, match=f"line {2 + row.count(chr(10))}: .*{cause}"):
        read_storage(saved(f"{STORAGE}{more}\n{row}\n"), network)


@pytest.mark.parametrize(
    ("columns", "unused"),
    [
        ({"load": 2, "load_mw": 50}, ["load"]),
        ({"load_area_2": 2, "load_area_1_mw": 5, "load_bus_7_mw": 50}, ["load_area_2"]),
        ({"load_bus_7_mw": 20, "load_bus7_mw": 50}, ["load_bus_7_mw"]),
        ({"load": 2, "load_bus_7_mw": 50, "load_bus_1_mw": 5}, []),
    ],
)
def test_a_column_that_others_overrule_everywhere_is_named(network, columns, unused):
    _, warnings = read_profile(pd.DataFrame([columns]), network)
    assert warnings == [f"{name} is not used: columns in MW overrule it." for name in unused]
