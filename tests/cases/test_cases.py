"""Runs every folder of `tests/cases`, and tests that the runner can fail. See README.md."""

import shutil

import pytest

from tests.cases.runner import CASES, ExpectedRows, ExpectedRun, SmallCase, check_run, matches

FOLDERS = sorted(path for path in CASES.iterdir() if path.is_dir() and path.name[0] not in "._")


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_case(folder, request, tmp_path, monkeypatch, capsys):
    case = SmallCase.read(folder)
    shared = request.getfixturevalue("shared").resolve() if case.needs_shared else None
    for package in case.needs:
        pytest.importorskip(package)
    if case.known_fault:
        must_fail = pytest.mark.xfail(reason=case.known_fault, raises=AssertionError, strict=True)
        request.applymarker(must_fail)
    monkeypatch.chdir(shutil.copytree(folder, tmp_path / folder.name))
    for run in case.run:
        check_run(run, capsys, shared)


@pytest.mark.parametrize(
    ("wanted", "right", "wrong"),
    [
        (1, "1.05", 1.2),
        (1, 1, True),
        (0, 0.0, "nan"),
        (True, "True", 1),
        ("solved", "solved", "unsolved"),
        ([1, "a"], [1.05, "a"], [1]),
        ({"value": 100, "abs": 2}, 98.5, 97),
        ({"value": -100, "rel": 0.01}, -100.5, -102),
        ({"min": 1, "max": 2}, 2, 2.05),
        ({"min": 1}, 1e9, None),
        ({"contains": "1-2"}, ["branch 1-2"], "branch 1-3"),
        ({"missing": True}, "", 0),
    ],
)
def test_each_form_of_value_accepts_and_refuses(wanted, right, wrong):
    assert matches(right, wanted, 0.1)
    assert not matches(wrong, wanted, 0.1)


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"exit_status": 1}, "exit status is 0"),
        ({"json": {"objective": 1801}}, "`objective` is"),
        ({"json": {"cots": 1}}, "has no `cots`"),
        ({"warnings": ["anything"]}, "no warning says"),
        ({"errors": ["anything"]}, "no error says"),
        ({"summary": ["anything"]}, "summary does not say"),
        ({"table": [ExpectedRows("busses")]}, "no table"),
        ({"table": [ExpectedRows("buses", {"buss": 1}, rows=0)]}, "no column"),
        ({"table": [ExpectedRows("buses", {"bus": 9}, cells={"price": 1})]}, "has 0 rows"),
        ({"table": [ExpectedRows("buses", {"bus": 2}, cells={"price": 10})]}, "`price` is"),
    ],
)
def test_a_wrong_expectation_fails(wrong, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(AssertionError, match=message):
        check_run(ExpectedRun("opf {cases}/congested_line/case.m --dc", **wrong), capsys)


@pytest.mark.parametrize(
    ("run", "message"),
    [("", "expects nothing"), ("warning = ['x']", "warning"), ("warnings = 'x'", "lists of texts")],
)
def test_a_case_that_is_written_wrongly_is_an_error(run, message, tmp_path):
    (tmp_path / "case.toml").write_text(f"about='a'\nsource='b'\n[[run]]\ncommand='pf x'\n{run}")
    with pytest.raises((TypeError, ValueError), match=message):
        SmallCase.read(tmp_path)
