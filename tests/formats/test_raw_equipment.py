"""What the equipment of a RAW file does in a power flow, after an outage and in an optimisation."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import gridward
from gridward.formats.contingencies import select_contingencies
from gridward.formats.psse.layouts import section_order
from tests.formats.raw_writer import PAIR, TRIPLE, Style, write

RING = ["1,2,,0.01,0.1", "2,3,,0.01,0.1", "1,3,,0.01,0.1"]


def load(folder, kinds="321", version=33, **sections):
    """Buses 1, 2, ... of these types in a ring of three, with 60 MW at bus 3."""
    sections = {
        "bus": [f"{i},'B{i}',138,{kind}" for i, kind in enumerate(kinds, 1)],
        "load": ["3,,,,,60,20"],
        "generator": ["1,,30,0,99,-99,1.02,,,,,,,,,,200,0", "2,,30,0,99,-99,1.01,,,,,,,,,,200,0"],
        "acline": RING,
        **sections,
    }
    lines = [f"0,100,{version}", "", ""] + ["0"] * (version >= 34)
    for name in section_order(version):
        lines += [*sections.get(name, ()), "0"]
    (folder / "grid.raw").write_text("\n".join([*lines, "Q"]))
    return gridward.load(folder / "grid.raw")


def solved(study, network, **options):
    result = study(network, **options)
    assert result.status == "solved", result.warnings
    assert gridward.verify(network, result).problems == ()
    return result


def said(result, *words):
    return any(all(word in warning for word in words) for warning in result.warnings)


def arriving(result, bus):
    flows = result.branches.reset_index()
    return -sum(
        (flows[f"p_{end}_mw"] + 1j * flows[f"q_{end}_mvar"])[flows[f"{end}_bus"] == bus].sum()
        for end in ("from", "to")
    )


ZIP = ["3,,,,,10,5,40,30,20,-10"]


def zip_load(vm):
    return 10 + 5j + (40 + 30j) * vm + (20 + 10j) * vm**2


@pytest.mark.parametrize("study", [gridward.pf, gridward.opf])
def test_loads_follow_their_voltage(tmp_path, study):
    network = load(tmp_path, load=ZIP)
    assert gridward.info(network).load_mw == approx(70)
    for scale in (1, 1.5):
        result = solved(study, gridward.with_loads(network, scale=scale))
        bus = result.buses.loc[3]
        assert abs(bus.vm_pu - 1) > 0.005
        assert arriving(result, 3) == approx(scale * zip_load(bus.vm_pu), abs=1e-4)
        assert bus.load_mw == approx(scale * zip_load(bus.vm_pu).real)
    set_by_user = solved(study, gridward.with_loads(network, mw={3: 50}))
    assert arriving(set_by_user, 3) == approx(50 + 45j, abs=1e-4)


def test_prices_and_the_dc_model_count_current_loads(tmp_path):
    network = load(tmp_path, load=ZIP)
    assert solved(gridward.opf, network, dc=True, uniform_price=1).objective == approx(70)
    heavy = load(tmp_path, load=["3,,,,,60,5,40,30"], acline=[f"{line},,,,,,0.05" for line in RING])
    prices = solved(gridward.opf, heavy, uniform_price=10).buses
    more = load(
        tmp_path, load=["3,,,,,60.1,5,40,30"], acline=[f"{line},,,,,,0.05" for line in RING]
    )
    rise = (
        gridward.opf(more, uniform_price=10).objective
        - gridward.opf(heavy, uniform_price=10).objective
    )
    assert prices.price[3] == approx(rise / 0.1, rel=1e-3)


def test_an_outage_takes_line_shunts_with_it_and_loads_follow(tmp_path):
    """The state after it is the power flow of the case without the line."""
    shunted = "2,3,,0.01,0.1,,,,,0.01,-0.2,0.02,-0.3"
    buses = ["1,,138,3", "2,,138,2", "3,,138,1,,,,,,1.1,0.9,1.1,0.999"]
    network = load(tmp_path, bus=buses, load=ZIP, acline=[RING[0], shunted, RING[2]])
    screened = solved(gridward.n1, network, outages=[2], response="slack")
    after = gridward.pf(load(tmp_path, bus=buses, load=ZIP, acline=[RING[0], RING[2]]))
    assert screened.outages.voltage_pu.item() == approx(0.999 - after.buses.vm_pu[3], abs=1e-7)


def test_a_current_load_that_is_cut_off_draws_nothing(tmp_path):
    spur = {"load": ["3,,,,,60,20", "4,,,,,0,0,15,5"], "acline": [*RING, "3,4,,0.01,0.1"]}
    row = solved(gridward.n1, load(tmp_path, "3211", **spur), outages=[4]).outages.iloc[0]
    assert (row.outcome, row.lost_load_mw) == ("secure", approx(15))


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "surrogate"}, {"method": "schur"}, {"hard": True, "response": "slack"}],
)
def test_every_method_secures_a_grid_with_current_loads(tmp_path, options):
    """Lower voltages save power, until an outage would take bus 3 below its limit."""
    network = load(tmp_path, load=ZIP)
    result = solved(gridward.scopf, network, uniform_price=1, contingencies="branches", **options)
    assert result.insecure == 0
    assert zip_load(0.9).real < result.opf_cost < result.cost - 1 < zip_load(0.95).real


@settings(max_examples=25)
@given(
    st.floats(0.97, 1.05),
    st.tuples(st.floats(10, 100), st.floats(10, 100)),
    st.tuples(st.floats(1, 60), st.floats(1, 60)),
    st.booleans(),
)
def test_plants_hold_a_remote_bus_together(tmp_path_factory, target, shares, limits, is_local):
    second = 3 if is_local else 4
    plants = zip((2, second), limits, shares, strict=True)
    units = [f"{bus},,10,0,{q},{-q},{target},3,,,,,,,,{share}" for bus, q, share in plants]
    network = load(
        tmp_path_factory.mktemp("remote"),
        "3221" if is_local else "3212",
        load=ZIP,
        generator=["1,,0,0,0,0,1.0", *units],
        acline=[*RING, "3,4,,0.005,0.08"],
    )
    result = solved(gridward.pf, network)
    q, error = result.generators.q_mvar.to_numpy()[1:], target - result.buses.vm_pu[3]
    level = (np.abs(q) / shares).max() * np.sign(q[0])
    assert q == approx(np.clip(level * np.array(shares), np.negative(limits), limits), abs=5e-3)
    assert abs(error) < 1e-7 or q == approx(np.sign(error) * np.array(limits))
    assert result.buses.vm_pu[1] == 1  # the swing bus, whatever its limits
    unlimited = solved(gridward.pf, network, no_q_limits=True)
    assert unlimited.buses.vm_pu[3] == approx(target)


def test_a_plant_whose_output_lowers_its_remote_bus_rests_at_a_limit(tmp_path):
    units = ["1,,0,0,999,-999,1.0", "2,,0,0,20,-20,0.9,3"]
    lines = ["1,3,,0,0.1", "1,2,,0,0.05", "2,3,,0,-0.4"]
    result = solved(gridward.pf, load(tmp_path, generator=units, acline=lines))
    assert result.buses.vm_pu[3] > 0.9
    assert result.generators.q_mvar[2].item() == approx(-20)


def test_the_verifier_refuses_a_point_that_holds_the_wrong_bus(tmp_path):
    network = load(tmp_path, generator=["1,,30,0,99,-99,1.02", "2,,30,0,99,-99,1.01,3"])
    local = replace(network, generators=replace(network.generators, held_bus=None))
    assert "lets its voltage" in gridward.verify(network, gridward.pf(local)).problems[0]
    assert "holds its own bus" in " ".join(solved(gridward.n1, network).assumptions)


def test_a_remote_bus_that_cannot_be_held(tmp_path):
    def holding(bus):
        units = ["1,,30,0,99,-99,1.02", f"2,,30,0,99,-99,1.04,{bus}"]
        return solved(gridward.pf, load(tmp_path, generator=units))

    assert holding(1).buses.vm_pu[2] == approx(1.04)  # the swing bus is not to be held from afar
    assert holding(9).buses.vm_pu[2] == approx(1.0)
    assert said(holding(9), "not in their island")


@pytest.mark.parametrize(
    ("version", "section", "record"),
    [
        (33, "acline", "3,4,,0,0"),
        (33, "acline", "3,4,,0,0.0001"),
        (34, "sysswd", "3,4,'@1',0.0001"),
    ],
)
def test_buses_joined_without_impedance_act_as_one(tmp_path, version, section, record):
    whole = gridward.pf(load(tmp_path))
    sections = {"acline": [RING[0], "2,4,,0.01,0.1", RING[2]]}
    sections[section] = [*sections.get(section, ()), record]
    network = load(tmp_path, "3211", version, **sections)
    result = solved(gridward.pf, network)
    assert result.buses.vm_pu[[3, 4]].tolist() == approx([whole.buses.vm_pu[3]] * 2, abs=2e-6)
    assert said(result, "1 branch: without impedance")
    assert solved(gridward.n1, network, contingencies="branches").converged == 4
    assert solved(gridward.opf, network).objective == approx(0, abs=0.5)


def test_plants_joined_without_impedance_do_not_fight(tmp_path):
    result = solved(gridward.pf, load(tmp_path, acline=["1,2,,0,0", *RING[1:]]), no_q_limits=True)
    assert result.generators.q_mvar.abs().max() < 20
    assert said(result, "set points disagree")


@pytest.mark.parametrize(
    ("status", "closed"), [(1, [2, 5, 4]), (2, [2, 4]), (3, [2, 5]), (4, [5, 4])]
)
def test_the_status_of_three_windings(tmp_path, status, closed):
    path = write(tmp_path, [PAIR, TRIPLE], Style(33))
    *before, after = path.read_text().split("'a / b', 1")
    path.write_text("'a / b', 1".join(before) + f"'', {status}" + after)
    network = gridward.load(path)
    legs = network.is_star[network.branches.to_bus]
    assert network.buses.number[network.branches.from_bus[legs]].tolist() == closed


def test_three_windings_keep_their_name(tmp_path):
    windings = ["1,2,3,'A'", "0,0.1,,0,0.1,,0,0.1", "1", "1", "1,,,5"]
    network = load(tmp_path, transformer=windings)
    assert gridward.info(network).buses == 3
    result = solved(gridward.n1, network, contingencies="branches")
    assert (result.contingencies, result.islanding) == (4, 0)
    assert result.outages.outcome["transformer_4_1-2-3"] == "secure"
    assert set(result.violations.index.get_level_values("element")) == {
        "transformer 1-2-3 circuit A at bus 3"
    }
    assert result.branches.transformer.tolist() == [""] * 3 + ["1-2-3"] * 3

    statements = "BRANCH FROM BUS 3 TO BUS 1 TO BUS 2 CKT A", "THREEWINDING AT 'B2 138' TO 3 TO 1"
    text = "".join(f"CONTINGENCY {i}\nOPEN {each}\nEND\n" for i, each in enumerate(statements))
    (tmp_path / "list.con").write_text(text)
    found, _ = select_contingencies(network, tmp_path / "list.con")
    assert [sorted(each.branches) for each in found] == [[3, 4, 5], [4]]


def test_the_sections_of_a_line_open_together(tmp_path):
    lines = [*RING[:2], "1,4,,0.01,0.05", "3,4,,0.01,0.05"]
    network = load(tmp_path, "3211", acline=lines, msline=["1,3,'&1',1,4"])
    (tmp_path / "list.con").write_text("CONTINGENCY A\nOPEN LINE FROM 3 TO 1 CKT &1\nEND\nEND")
    assert select_contingencies(network, tmp_path / "list.con")[0][0].branches == (2, 3)


@pytest.mark.parametrize(
    ("order", "sent", "received"),
    [("1,10,40.0", 40, 38.5165), ("1,10,-40.0", 41.6, 40), ("2,10,400", 41.6, 40)],
)
def test_a_two_terminal_line_keeps_its_schedule(tmp_path, order, sent, received):
    """100 kV at the inverter, behind 10 ohms. With no overlap, Q = P·tan(the angle of 15°)."""
    record = [f"'L',{order},100", *(f"{bus},1,15,15,0,0,138,0.7,,,,1e-9" for bus in (1, 3))]
    network = load(tmp_path, twotermdc=record)
    line = solved(gridward.pf, network).table("dc_lines").iloc[0]
    assert (line.p_from_mw, -line.p_to_mw) == approx((sent, received), abs=2e-3)
    tangent = np.tan(np.radians(15))
    assert (line.q_from_mvar, line.q_to_mvar) == approx(
        (sent * tangent, received * tangent), abs=1e-3
    )

    assert solved(gridward.opf, network, uniform_price=1).table("dc_lines").p_from_mw[1] < 1
    (tmp_path / "list.con").write_text("CONTINGENCY A\nBLOCK TWOTERMDC 'l'\nEND\nEND")
    blocked = solved(gridward.n1, network, contingencies=tmp_path / "list.con")
    assert blocked.table("outage_elements").id.tolist() == ["dc1f"]
    assert solved(gridward.scopf, network).insecure == 0


def test_a_voltage_source_line_feeds_an_island_of_its_own(tmp_path):
    """0.2 kA at 100 kV through 5 ohms; each converter loses 0.1 MW and 0.5 kW for each ampere."""
    record = ["'V',1,5", "4,2,1,19.6,1.03,100,0.5", "3,1,2,100,-0.8,100,0.5"]
    network = load(tmp_path, "3211", load=["3,,,,,60,20", "4,,,,,19.6,4"], vscdc=record)
    result = solved(gridward.pf, network)
    line = result.table("dc_lines").iloc[0]
    assert (line.from_bus, line.p_from_mw, line.q_from_mvar) == approx((3, 20.2, -20.2 * 0.75))
    assert (line.p_to_mw, line.q_to_mvar, result.buses.vm_pu[4]) == approx((-19.6, -4, 1.03))
    solved(gridward.opf, network)


def test_a_dc_grid_balances_at_the_converter_that_holds_its_voltage(tmp_path):
    converters = [
        f"{bus},1,30,5,0,0,138,0.6,,,,,{order}" for bus, order in ((1, 300), (2, -100), (3, 100))
    ]
    record = ["'M',3,3,2,2,3", *converters, "1,1", "2,2", "3,3", "1,3,,,10", "2,3,,,20"]
    lines = solved(gridward.pf, load(tmp_path, ntermdc=record)).table("dc_lines")
    assert lines.p_from_mw.tolist() == approx([0.3 * 103, 0.1 * 100])
    assert lines.p_to_mw.tolist() == approx([-0.3 * 100, -0.1 * 98])


def test_facts_devices(tmp_path):
    statcom = solved(gridward.pf, load(tmp_path, facts=["'S',3,0,1,,,1.03,80"]))
    assert statcom.buses.vm_pu[3] == approx(1.03)
    series = solved(gridward.pf, load(tmp_path, facts=["'U',1,3,1,25,5,,0"]))
    assert arriving(series, 3) == approx(35 + 15j)
    bypassed = solved(gridward.pf, load(tmp_path, facts=["'U',1,3,2,,,,0"]))
    assert bypassed.buses.vm_pu[3] == approx(1.02, abs=1e-5)
    assert said(gridward.info(load(tmp_path, facts=["'U',1,3,4"])), "1 FACTS device: left out")


def test_switched_shunts_of_version_35(tmp_path):
    shunts = [
        "3,'1',1,,,,,,,,,5,1,2,5,0,1,9,1,1,-4",
        "3,'2',0,,,,,,,,,7,1,1,7",
        "3,'3',1,,0,,,,,,,9,1,1,9",
    ]
    network = load(
        tmp_path, version=35, generator=["1"], acline=["1,3,,0,0.1", "1,2,,0,0.1"], swshunt=shunts
    )
    buses = network.buses
    assert (buses.switched_b_min[2], buses.switched_b_max[2]) == approx((-0.04, 0.1))
    assert (network.stored.switched_b[2], buses.shunt_b[2]) == approx((0.05, 0.07))


@pytest.mark.parametrize(("mode", "limits"), [("2,0.8", (-0.3, 0.3)), ("3,-0.8", (-0.3, -0.3))])
def test_wind_units_take_their_limits_from_a_power_factor(tmp_path, mode, limits):
    units = load(tmp_path, generator=["1", "2,,40" + "," * 24 + mode]).generators
    assert (units.q_min[1], units.q_max[1]) == approx(limits)


def test_distributed_generation_and_motors_are_net_load(tmp_path):
    loads = ["3,1,,,,60,20,,,,,,,,15,5,1", "3,2,,,,0,0,,,,,,,,99,99,0"]
    network = load(tmp_path, version=34, load=loads, indmach=["3,1,1,,,,,,,,5,,2,4"])
    assert network.buses.net_load()[2] == approx(0.49 + 0.17j)


SUBSTATION = [
    "1,'S',52.5,13.4",
    "1,,3",
    "2,,3",
    "0",
    "1,2,'1',,2,{}",
    "0",
    "3,1,'L','1'",
    "3,2,'B',1,'1'",
    "0",
]


@pytest.mark.parametrize(
    ("sections", "words"),
    [
        ({"kinds": "311"}, "1 unit: left out with 30 MW"),
        ({"generator": []}, "1 swing bus: given a unit"),
        ({"acline": [*RING, RING[0]]}, "1-2 circuit 1#2"),
        ({"gne": ["'G','M',1,3,0,0,0", "1,1,1"]}, "1 GNE device: left out"),
        ({"area": ["1,1,5", "2,2,-5"]}, "2 area interchange schedules"),
        ({"vscdc": ["'V',1,1", "1,1,1,1", "3,2,1,1"]}, "1 DC line: left out"),
        (
            {"transformer": ["1,3", "0,0.1", "0,,5,,,,1,,,,,,,7", "1"]},
            "lacks the impedance correction",
        ),
        ({"version": 34, "sub": [line.format(0) for line in SUBSTATION]}, "1 bus: kept whole"),
    ],
)
def test_what_is_left_out_is_counted_in_every_result(tmp_path, sections, words):
    network = load(tmp_path, **sections)
    assert said(gridward.info(network), words)
    assert said(solved(gridward.pf, network), words)


def test_a_whole_substation_only_places_its_buses(tmp_path):
    network = load(tmp_path, version=34, sub=[line.format(1) for line in SUBSTATION])
    assert network.warnings == ()
    np.testing.assert_equal(network.buses.coordinates[1:], [[np.nan, np.nan], [13.4, 52.5]])


@pytest.mark.parametrize(("header", "by_current"), [("", [True, False]), (",1,0", [False, True])])
def test_the_header_says_which_ratings_are_currents(tmp_path, header, by_current):
    load(tmp_path, "31", acline=RING[:1], load=[], transformer=["1,2,0,2", "0,0.1", "1", "1"])
    path = tmp_path / "grid.raw"
    path.write_text(path.read_text().replace("0,100,33", f"0,100,33{header}"))
    assert gridward.load(path).branches.rates_current.tolist() == by_current


def machine(bus, baslod):
    return f"{bus},,30,0,99,-99,1.02,,,,,,,,,,,200,0,{baslod}"


@pytest.mark.parametrize(("baslod", "share"), [(0, 2), (1, 0), (2, 0), (3, 2)])
def test_base_load_units_do_not_respond(tmp_path, baslod, share):
    network = load(tmp_path, "321", 35, generator=[machine(1, 0), machine(2, baslod)])
    assert network.generators.participation.tolist() == [2, share]
    assert said(network, f"BASLOD {baslod}", "unit 1 at bus 2") == (baslod > 0)


CONVERTER = "{},2,30,5,0,5,138,1.5,1,1.5,0.5,0.01,{}"


@pytest.mark.parametrize(
    ("section", "records", "warning"),
    [
        ("load", ["3,,,,,60,20,,,,,1,{}"], "SCALE 0"),
        ("acline", [*RING, "1,3,2,0,0.1,0,'',0,0,0,{}"], "only the first three ratings"),
        (
            "twotermdc",
            ["'D',1,5,20,400,{}", CONVERTER.format(1, 0), CONVERTER.format(2, 0)],
            "VCMOD",
        ),
        ("twotermdc", ["'D',1,5,20,400", CONVERTER.format(1, "{}"), CONVERTER.format(2, 0)], "ICR"),
        ("vscdc", ["'V',1,1", "1,1,2,300,1,0,0,0,0,{}", "2,2,2,200,1"], "IMAX"),
    ],
)
def test_a_field_that_is_not_used_gets_a_warning_where_its_value_matters(
    tmp_path, section, records, warning
):
    harmless, matters = (1, 0) if section == "load" else (0, 500)
    for value in harmless, matters:
        network = load(tmp_path, "321", 34, **{section: [each.format(value) for each in records]})
        assert said(network, warning) == (value == matters)
