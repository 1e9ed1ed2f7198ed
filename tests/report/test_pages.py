"""What a page holds and where it goes. No browser is needed."""

import csv
import json
import random
from dataclasses import fields, replace
from html.parser import HTMLParser

import numpy as np
import pytest
from pytest import approx

import gridward
from gridward.cli.main import run
from gridward.cli.printing import print_summary
from gridward.grid.network_change import Contingency
from gridward.report import charts, listings, schedules
from gridward.report.page import report_page
from gridward.report.presented import summary_of
from gridward.results import types
from gridward.results.table import Table
from tests.report.samples import (
    CASE,
    ESCAPE,
    LOADS,
    NAMES,
    STUDIES,
    UNSOLVED,
    network,
    page_data,
    sample,
)


class Parsed(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data

    def count(self, *names):
        return sum(tag in names for tag, _ in self.tags)


def data_of(result):
    return page_data(report_page(summary_of(result)))


@pytest.mark.parametrize("name", STUDIES + UNSOLVED)
def test_a_loaded_result_is_the_one_that_was_saved(name, tmp_path):
    result = sample(name)
    result.save(tmp_path)
    loaded = gridward.load_result(tmp_path)
    assert type(loaded) is type(result)
    for field in (field.name for field in fields(result) if field.repr):
        np.testing.assert_equal(getattr(loaded, field), getattr(result, field), field)
    assert loaded.table_names == result.table_names
    for table in result.table_names:
        assert loaded.table(table).equals(result.table(table)), table
    assert report_page(summary_of(loaded)) == report_page(summary_of(result))


@pytest.mark.parametrize("name", STUDIES + UNSOLVED)
def test_names_stay_text_in_pages_notebooks_files_and_the_terminal(name, tmp_path, capsys):
    result = sample(name)
    page, summary = Parsed(report_page(summary_of(result))), Parsed(result._repr_html_())
    assert (page.count("script"), page.count("img"), page.count("title")) == (2, 0, 1)
    assert summary.count("script", "img", "title") == 0
    assert result.case in summary.text
    links = [
        value for _, known in page.tags for key, value in known.items() if key in ("src", "href")
    ]
    assert all(link.startswith(("#", "data:")) for link in links)

    result.save(tmp_path)
    for path in tmp_path.glob("*.csv"):
        with path.open(newline="", encoding="utf-8") as file:
            assert not any(cell.startswith("=") for row in csv.reader(file) for cell in row)
    print_summary(summary_of(result), None, None)
    assert "\x1b" not in capsys.readouterr().out


def test_the_terminal_spells_out_a_harmful_label(capsys):
    print_summary(
        summary_of(
            gridward.n1(replace(network(), contingencies=(Contingency((2,), label=ESCAPE),)))
        ),
        None,
        None,
    )
    out = capsys.readouterr().out
    assert CASE in out
    assert r"\x1b[2J[red]" in out


def test_the_headline_gives_the_verdict():
    expected = {
        "scopf": ("good", "SECURE against all 5 contingencies"),
        "n1": ("bad", f"NOT SECURE: {sample('n1').violated} of 5 contingencies violate"),
        "pf": ("good", "The power flow keeps every limit"),
        "opf": ("good", "The dispatch costs 26,310 $/h"),
        "scuc": ("good", "The commitment costs 2,400 $"),
        "failed pf": ("bad", "No power flow was found"),
        "infeasible opf": ("bad", "No dispatch meets the limits"),
        "infeasible scuc": ("bad", "No commitment meets the limits"),
    }
    for name, (tone, text) in expected.items():
        headline = summary_of(sample(name)).headline()
        assert (headline.tone, headline.text[: len(text)]) == (tone, text)
    tiles = {tile.label: tile.value for tile in summary_of(sample("scopf")).tiles()}
    assert tiles["Security adds"] == f"{sample('scopf').cost - sample('opf').objective:,.0f}"


def test_a_page_is_not_green_if_load_is_cut_off_or_outages_were_not_run():
    # Bus 29 hangs on two branches.
    case = replace(network(), contingencies=(Contingency((20, 21), label="both"),))
    result = gridward.n1(case, from_=gridward.scopf(case))
    assert result.violated == 0
    assert summary_of(result).headline()[::2] == ("mixed", ("1 outage cuts off load, 40.0 MW.",))
    outages = types.with_columns(result, "outages", {"outcome": ["not run"]})
    text = "NOT SHOWN TO BE SECURE: of 1 contingency, 1 was not run"
    assert summary_of(outages).headline()[:2] == ("mixed", text)


def test_a_lack_of_reserve_is_called_that():
    case = gridward.from_tables(
        buses=[{"bus": 1, "is_reference": True}, {"bus": 2, "load_mw": 50}],
        generators=[{"bus": 1, "p_max_mw": 80}, {"bus": 2, "p_max_mw": 20}],
        branches={"from_bus": 1, "to_bus": 2, "x_pu": 0.01},
    )
    sections = dict(summary_of(gridward.n1(case, contingencies="generators")).sections())
    assert sections["Outages that violate a limit, worst first"] == [
        ("unit_1_1", "reserve is short by 30.0 MW")
    ]


def test_a_small_violation_is_listed_and_mapped_before_a_large_loss_of_load():
    spurs = range(3, 53)  # as many as there is room for on the map
    twin = {"from_bus": 1, "to_bus": 2, "x_pu": 0.01, "rating_mva": 45}
    case = gridward.from_tables(
        buses=[{"bus": 1, "is_reference": True}, *({"bus": i, "load_mw": 50} for i in (2, *spurs))],
        generators={"bus": 1, "p_max_mw": 5000},
        branches=[twin, twin, *({"from_bus": 1, "to_bus": i, "x_pu": 0.01} for i in spurs)],
    )
    lost_spurs = [Contingency((i - 1,), label=f"spur {i}") for i in spurs]
    contingencies = *lost_spurs, Contingency((0,), label="overload")
    result = gridward.n1(replace(case, contingencies=contingencies))
    assert result.outages["outcome"].tolist() == ["secure"] * 50 + ["violated"]
    label, outcome, *_ = data_of(result)["contingencies"][0]["columns"]
    assert label["values"][:2] == ["overload", "spur 3"]
    assert outcome["values"] == ["violated"] + ["cuts off load"] * 50
    mapped = set(result.table("outage_buses").reset_index()["contingency"])
    assert (len(mapped), "overload" in mapped) == (50, True)


def test_the_map_of_scopf_has_the_change_from_the_plain_opf():
    (frame,) = data_of(sample("scopf"))["map"][0]["frames"]
    change = (sample("scopf").generators["p_mw"] - sample("opf").generators["p_mw"]).groupby("bus")
    expected = change.sum().reindex(sample("opf").buses.index, fill_value=0.0)
    assert np.abs(expected).max() > 50
    assert frame["change"] == approx(expected.tolist(), abs=0.06)


def test_charts_of_a_schedule_add_up():
    result, data = sample("mpopf"), data_of(sample("mpopf"))
    areas = [s["values"] for s in data["dispatch"][0]["series"] if s["style"] == "area"]
    periods = result.by_period
    assert np.sum(areas, axis=0) == approx(periods["load_mw"] + periods["losses_mw"], abs=0.5)
    assert data["storage"][0]["series"][0]["values"] == approx(100 * result.storage["soc"], abs=0.1)
    assert data["map"][0]["start"] == np.argmax(LOADS)

    (commitment,) = data_of(sample("scuc"))["commitment"]
    cells = zip(commitment["lane"], commitment["start"], commitment["text"], strict=True)
    assert [(commitment["lanes"][lane], *rest) for lane, *rest in cells] == [
        (NAMES[2], 1, "30.0 MW"),
        *((NAMES[0], t, f"{mw}.0 MW") for t, mw in enumerate((50, 60, 40))),
    ]


@pytest.mark.parametrize("name", ["mpopf", "scuc"])
def test_rows_may_be_in_any_order(name, tmp_path):
    sample(name).save(tmp_path)
    for table in ("buses", "branches", "generators"):
        header, *rows = (tmp_path / f"{table}.csv").read_text().splitlines()
        random.Random(0).shuffle(rows)
        (tmp_path / f"{table}.csv").write_text("\n".join([header, *rows]))
    shuffled = page_data(gridward.report(tmp_path).read_text("utf-8"))
    assert shuffled["map"] == data_of(sample(name))["map"]


def test_a_long_table_is_cut_to_size_and_says_so():
    view = listings.listing("Buses", Table((), {"bus": np.arange(50_003)}), "buses")
    assert view["columns"][0]["values"] == list(range(50_000))
    assert "50,000 of the 50,003 rows of buses.csv" in view["note"]


def test_the_map_of_a_long_horizon_keeps_the_extremes_of_load_and_price():
    count, summary = 400, summary_of(sample("mpopf"))
    first, tables = schedules.period_tables(summary.tables, 1), {}
    for name in ("buses", "branches", "generators"):
        columns = {key: np.tile(column, count) for key, column in first[name].columns.items()}
        columns["period"] = np.repeat(np.arange(1, count + 1), len(first[name]))
        tables[name] = Table(first[name].keys, columns)
    buses = tables["buses"]
    for column, period, factor in (("load_mw", 7, 2.0), ("load_mw", 8, 0.5), ("price", 9, 3.0)):
        buses[column][buses["period"] == period] *= factor
    part = schedules.period_map(summary.drawing, tables, [str(t + 1) for t in range(count)])
    labels = [frame["label"] for frame in part.views[0]["frames"]]
    assert {"7", "8", "9"} <= set(labels)
    assert 160 <= len(labels) <= 168
    assert labels[part.views[0]["start"]] == "7"


def test_a_long_timeline_joins_tasks_but_keeps_a_failed_one():
    start = np.arange(60_000) / 100
    texts = {name: np.full(len(start), "done", object) for name in ("kind", "task", "outcome")}
    texts["outcome"][7] = "hung"
    workers = np.array([f"rank {i % 12}" for i in range(len(start))], object)
    spans = Table((), {"worker": workers, **texts, "start_s": start, "end_s": start + 0.06})
    ((view,),) = (part.views for part in charts.timeline_parts({"timeline": spans}))
    assert len(view["lane"]) <= 20_100
    assert view["of"].count(view["kinds"].index("failed")) == 1
    assert (view["lanes"][-1], view["remarks"][0]) == ("rank 11", "50% busy")


def test_a_notebook_gets_a_summary_of_any_result_and_a_figure_by_name(tmp_path):
    assert "24 in 1 area" in Parsed(gridward.info(network())._repr_html_()).text
    assert "verified" in Parsed(gridward.verify(network(), sample("pf"))._repr_html_()).text
    firsts = [sample(name).plot().name for name in ("pf", "scopf", "mpopf", "scuc", "smip")]
    assert firsts == ["map", "outage", "dispatch", "commitment", "progress"]
    plot = sample("scopf").plot("map")
    ((tag, attributes),) = Parsed(plot._repr_html_()).tags
    assert (tag, attributes["srcdoc"]) == ("iframe", plot.html)
    plot.save(tmp_path / "map.html")
    assert page_data((tmp_path / "map.html").read_text("utf-8")).keys() == {"map", "grid"}
    with pytest.raises(gridward.InputError, match="this result has map, tables"):
        sample("pf").plot("outage")
    with pytest.raises(gridward.InputError, match="nothing to plot"):
        sample("failed pf").plot()


def test_the_page_goes_into_the_result_or_else_the_current_folder(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert run(["pf", "example", "--report"]) == 0
    assert f"Report in {tmp_path / 'report.html'}" in capsys.readouterr().out
    assert [path.name for path in tmp_path.iterdir()] == ["report.html"]
    assert run(["opf", "example", "--report", "--out", "out", "--json"]) == 0
    page = tmp_path / json.loads(capsys.readouterr().out)["report"]
    assert page == tmp_path / "out/report.html"
    written = page.read_bytes()
    assert run(["report", "out", "--out", "pages/opf.html"]) == 0
    assert (tmp_path / "pages/opf.html").read_bytes() == written
    gridward.pf("example", out="out", report="pages")
    assert (tmp_path / "pages/report.html").exists()
    assert not page.exists(), "it showed the result that was replaced"
    assert run(["report", "out"]) == 0
    assert page.exists()


@pytest.mark.parametrize("study", ["pf", "n1", "opf", "scopf", "mpopf", "scuc", "smip"])
def test_no_solver_starts_if_the_page_would_overwrite_a_users_file(study, tmp_path, capsys):
    (tmp_path / "report.html").write_text("mine")
    profile = ["--profile", "missing.csv"] * (study == "mpopf")
    assert run([study, "missing", *profile, "--report", "--out", str(tmp_path)]) == 2
    assert "report.html: is not a report of Gridward" in capsys.readouterr().err
    sample("pf").save(tmp_path)
    assert (tmp_path / "report.html").read_text() == "mine"


def test_a_folder_that_was_tampered_with_gets_an_error_and_no_traceback(tmp_path, capsys):
    assert run(["report", str(tmp_path)]) == 2
    assert "result.json" in capsys.readouterr().err
    sample("scopf").save(tmp_path)
    header, _, *rows = (tmp_path / "buses.csv").read_text().split("\n")
    (tmp_path / "buses.csv").write_text("\n".join([header, *rows]))
    assert run(["report", str(tmp_path)]) == 2
    assert "not as scopf saved them" in capsys.readouterr().err
    assert not (tmp_path / "report.html").exists()
