"""What all seven solvers have in common."""

import ast
import inspect
import json
import re
import shutil
import subprocess
import sys
from dataclasses import fields
from importlib.resources import files
from pathlib import Path

import numpy as np
import pytest
import typer

import gridward
from gridward import InputError
from gridward.cli.commands import app
from gridward.cli.main import run
from gridward.runtime.checkpoint import CHECKPOINT_FILE
from tests.formats.smps_samples import CORE, STOCH, write_smps
from tests.scuc.instances import one_bus, unit, written

STUDIES = ["pf", "n1", "opf", "scopf", "mpopf", "scuc", "smip"]
COMMANDS = typer.main.get_command(app).commands
KEYS = {
    "pf": "iterations max_violation",
    "n1": "contingencies converged islanding violated",
    "opf": "objective iterations max_violation",
    "scopf": "objective iterations max_violation cost penalty contingencies insecure history",
    "mpopf": "objective iterations max_violation",
    "scuc": "objective bound gap history",
    "smip": "objective bound gap history",
}


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    """Each study's case and options."""
    folder = tmp_path_factory.mktemp("inputs")
    (folder / "load.csv").write_text("load\n0.6\n1.0\n")
    instance = one_bus([50, 150, 40], {"a": unit(10, 100, 10), "b": unit(10, 100, 30)})
    return {
        "pf": ("example", {}),
        "n1": ("example", {"outages": "3,5"}),
        "opf": ("example", {}),
        "scopf": ("example", {"outages": "3,5"}),
        "mpopf": ("example", {"profile": folder / "load.csv"}),
        "scuc": (written(folder / "day.json", instance), {}),
        "smip": (write_smps(folder, CORE, stoch=STOCH), {}),
    }


@pytest.fixture
def solved(inputs, tmp_path):
    def result(study, **more):
        case, options = inputs[study]
        return getattr(gridward, study)(case, workers=1, out=tmp_path, **options, **more)

    return result


def alter(folder, **changes):
    index = folder / "result.json"
    index.write_text(json.dumps(json.loads(index.read_text()) | changes))


def replace_in(file, old, new):
    text = file.read_text()
    assert old in text
    file.write_text(text.replace(old, new, 1))


@pytest.mark.parametrize("name", COMMANDS)
def test_each_flag_is_a_keyword_with_the_same_default(name):
    keywords = dict(inspect.signature(getattr(gridward, name)).parameters)
    for flag in COMMANDS[name].params:
        if flag.opts[0].startswith("--") and flag.name != "json":
            assert flag.opts[0] == "--" + flag.name.strip("_").replace("_", "-")
            keyword = keywords.pop(flag.name)
            assert flag.required or keyword.default == flag.default
    assert keywords.keys() <= {"case", "result", "progress"}


@pytest.mark.parametrize("name", COMMANDS)
def test_each_flag_reaches_the_keyword_of_its_name(name):
    """mypy finds a wrong keyword or type, but not a flag that is dropped or swapped."""
    command = ast.parse(inspect.getsource(inspect.unwrap(COMMANDS[name].callback)))
    call = next(
        node
        for node in ast.walk(command)
        if isinstance(node, ast.Call) and ast.unparse(node.func).split(".")[-1].startswith(name)
    )
    passed = {each.arg: ast.unparse(each.value) for each in call.keywords}
    for flag in COMMANDS[name].params:
        if flag.opts[0].startswith("--") and flag.name != "json":
            assert re.search(rf"\b{flag.name}\)?$", passed[flag.name])


def test_the_manual_names_every_flag_key_and_table():
    pages = {
        page.stem: page.read_text() for page in (Path(__file__).parents[2] / "docs").glob("*.md")
    }
    kinds = [getattr(gridward, name) for name in gridward.__all__ if name.endswith("Result")]
    flags = {p.opts[0] for c in COMMANDS.values() for p in c.params if p.opts[0].startswith("--")}
    keys = {field.name for kind in kinds for field in fields(kind) if field.repr}
    tables = {name for kind in kinds for name in getattr(kind, "possible_tables", ())}
    for names, text in (
        (flags | keys, pages["cli"]),
        (tables, pages["results"] + pages["mpopf"]),
        (gridward.__all__, pages["python"]),
    ):
        assert {*names} <= {*re.findall(r"`([\w-]+)", text)}


@pytest.mark.parametrize("study", STUDIES)
def test_a_study_prints_one_object_saves_it_and_verifies(inputs, tmp_path, capfd, study):
    case, options = inputs[study]
    flags = [f"--{name}={value}" for name, value in options.items()]
    status = run([study, str(case), *flags, "--json", "--report", f"--out={tmp_path}"])
    figures = json.loads(capfd.readouterr().out, parse_constant=pytest.fail)
    assert (status, figures["status"]) == (0, "solved")
    assert figures.keys() >= {"solve_s", *KEYS[study].split()}
    assert figures.pop("report") == str(tmp_path / "report.html")
    assert not (tmp_path / CHECKPOINT_FILE).exists()

    stored = gridward.load_result(tmp_path)
    assert stored.to_dict() == figures
    assert {*stored.table_names} <= {*stored.possible_tables}
    assert hasattr(stored, "buses") == (study != "smip")
    assert hasattr(stored, "shadow_prices") == (study in ("opf", "scopf"))
    assert not hasattr(stored, "storage")
    if study in ("scopf", "scuc", "smip"):
        assert stored.history[-1][1] == pytest.approx(stored.objective)
    assert run(["verify", str(case), str(tmp_path)]) == 0


@pytest.mark.parametrize(
    ("study", "key", "value"),
    [
        *((study, "max_violation", 0.5) for study in STUDIES),
        *((study, "objective", 1.0) for study in STUDIES[2:]),
        *((study, "bound", 1e9) for study in ("scuc", "smip")),
        ("opf", "least_redispatch", True),
        ("scopf", "binding", 7),
        ("scuc", "period_hours", 2.0),
        ("smip", "maximise", True),
    ],
)
def test_verify_names_an_altered_figure(inputs, solved, tmp_path, study, key, value):
    solved(study)
    alter(tmp_path, **{key: value})
    assert key in " ".join(gridward.verify(inputs[study][0], tmp_path).problems)


@pytest.mark.parametrize(
    ("study", "file", "old", "new", "problem"),
    [
        ("n1", "outages.csv", ",secure,", ",not run,", "was not run"),
        ("n1", "outages.csv", ",secure,", ",diverged,", "outcome"),
        ("scopf", "outages.csv", ",secure,", ",not run,", "was not run"),
        ("scopf", "outages.csv", ",secure,", ",diverged,", "outcome"),
        ("n1", "violations.csv", ",MVA,", ",MW,", "limit, level or unit"),
        ("mpopf", "profile_used.csv", "\n1,", "\n2,", "not numbered"),
    ],
)
def test_verify_names_an_altered_word(solved, tmp_path, study, file, old, new, problem):
    solved(study)
    replace_in(tmp_path / file, old, new)
    assert problem in " ".join(gridward.verify("example", tmp_path).problems)


def test_unserved_load_cannot_be_called_solved(tmp_path):
    open_line = {"from_bus": 1, "to_bus": 99, "x_pu": 0.1, "in_service": False}
    case = gridward.with_elements("example", buses={"bus": 99, "load_mw": 5}, branches=open_line)
    assert gridward.opf(case, out=tmp_path).status == "infeasible"
    assert gridward.verify(case, tmp_path).verified
    alter(tmp_path, status="solved")
    assert "load is unserved" in gridward.verify(case, tmp_path).problems[0]


@pytest.mark.parametrize("study", STUDIES)
def test_a_later_format_is_neither_opened_nor_replaced(solved, tmp_path, study):
    solved(study)
    assert json.loads((tmp_path / "result.json").read_text())["gridward_format"] == 2
    (tmp_path / "result.json").write_text('{"gridward_format": 3}')
    for attempt in (lambda: gridward.load_result(tmp_path), lambda: solved(study)):
        with pytest.raises(InputError, match="has format 3; it needs a later release"):
            attempt()


@pytest.mark.parametrize("study", ["scopf", "scuc", "smip"])
def test_a_later_checkpoint_is_refused_and_left(solved, tmp_path, study):
    np.savez(tmp_path / CHECKPOINT_FILE, gridward_format=3)
    solved("pf")
    with pytest.raises(InputError, match="has format 3; it needs a later release"):
        solved(study, resume=True)
    assert (tmp_path / CHECKPOINT_FILE).exists()


@pytest.mark.parametrize("study", ["mpopf", "scuc", "smip"])
def test_only_one_operating_point_can_be_started_from(solved, study):
    earlier = solved(study)
    for function in (gridward.n1, gridward.opf):
        with pytest.raises(InputError, match=f"opf or scopf, not of {study}"):
            function("example", from_=earlier)


def test_a_result_may_be_saved_in_the_folder_of_its_input(inputs, tmp_path):
    grid, units = tmp_path / "grid", tmp_path / "units"
    for study, folder, file in (
        (gridward.pf, grid, files("gridward.formats") / "example.m"),
        (gridward.scuc, units, inputs["scuc"][0]),
    ):
        folder.mkdir()
        shutil.copy(file, folder)
        study(folder, out=folder, workers=1)
        assert gridward.verify(folder, folder).verified
    (grid / "notes.json").write_text("{}")
    assert gridward.info(grid).buses == 24


def test_the_report_may_name_an_output_folder_that_is_yet_to_be_made(tmp_path):
    gridward.pf("example", out=tmp_path / "run", report=tmp_path / "run")
    assert (tmp_path / "run/report.html").is_file()


@pytest.mark.slow
def test_opening_and_showing_a_result_loads_no_solver(inputs, tmp_path):
    for study, (case, options) in inputs.items():
        getattr(gridward, study)(case, workers=1, out=tmp_path / study, **options)
    code = f"""
import pathlib, sys, gridward
for folder in pathlib.Path({str(tmp_path)!r}).iterdir():
    gridward.load_result(folder)._repr_html_(), gridward.report(folder)
solvers = ("gridward.ac", "gridward.nlp", "gridward.contingency", "gridward.twostage", "highspy")
print([name for name in solvers if name in sys.modules])
"""
    done = subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, text=True)
    assert done.stdout.strip() == "[]"


@pytest.mark.slow
def test_the_public_subpackages_need_no_import_of_their_own():
    code = "import gridward; gridward.twostage.pridec, gridward.nlp.minimize"
    subprocess.run([sys.executable, "-c", code], check=True)
