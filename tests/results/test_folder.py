"""A folder holds one whole result under any kill and any writers, and keeps the better one."""

import errno
import json
import os
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache

import pytest

import gridward
from gridward import locking
from gridward.cli.main import run
from gridward.results.types import save

OUTAGES = "3,34,35"


@cache
def solved(study, scale=1.0):
    options = {"outages": OUTAGES} if study in ("n1", "scopf") else {}
    return getattr(gridward, study)(gridward.with_loads("example", scale=scale), **options)


def stopped(objective, **more):
    return replace(solved("opf"), status="feasible", objective=objective, **more)


def is_same(loaded, result):
    return loaded.to_dict() == result.to_dict() and all(
        loaded.table(name).equals(result.table(name)) for name in result.table_names
    )


def strays(folder):
    """The files that are no part of the result there."""
    listed = json.loads((folder / "result.json").read_text())["files"]
    return {path.name for path in folder.iterdir()} - {"result.json", *listed}


class Snapshots:
    """Copies a folder before every change to it: each copy is what SIGKILL could leave."""

    def __init__(self, folder, store, monkeypatch):
        self.folder, self.store, self.taken, self.is_copying = folder, store, [], False
        self.last = None
        for name in ("replace", "unlink", "rmdir", "mkdir", "link"):
            monkeypatch.setattr(os, name, self.before(getattr(os, name)))

    def before(self, change):
        def copy_and_change(*arguments, **keywords):
            if not self.is_copying and not str(arguments[0]).endswith(".tmp"):
                self.is_copying = True
                if (files := sorted(self.folder.rglob("*"))) != self.last:
                    self.last, copy = files, self.store / str(len(self.taken))
                    self.taken.append(shutil.copytree(self.folder, copy))
                self.is_copying = False
            return change(*arguments, **keywords)

        return copy_and_change


def test_a_kill_at_any_step_leaves_one_whole_result_and_keeps_the_solved_one(tmp_path, monkeypatch):
    folder, old, new = tmp_path / "run", solved("opf"), replace(solved("pf", 0.9), status="failed")
    monkeypatch.setattr(os, "fsync", lambda _: None)  # slow, and only a power cut needs it
    old.save(folder)
    with monkeypatch.context() as patch:
        snapshots = Snapshots(folder, tmp_path, patch)
        new.save(folder)
    outcomes = []
    for left in snapshots.taken:
        (left / ".gridward-checkpoint.npz.0123abcd.tmp").touch()
        solved_again = shutil.copytree(left, left.with_suffix(".again"))
        old.save(solved_again)
        assert not any(solved_again.rglob(".*"))
        loaded = gridward.load_result(left)
        outcomes.append(loaded.study)
        assert is_same(loaded, old) or is_same(loaded, new)
        assert loaded.study == "opf" or is_same(gridward.load_result(left / "previous"), old)
        new.save(left)
        assert strays(left) == {"previous"}
        assert strays(left / "previous") == set()
        assert is_same(gridward.load_result(left / "previous"), old)
    assert outcomes == sorted(outcomes)
    assert min(outcomes.count("opf"), outcomes.count("pf")) > 5


def test_simultaneous_writers_and_readers_see_only_whole_results(tmp_path):
    results = solved("opf"), solved("opf", 0.9), solved("pf")
    results[0].save(tmp_path)

    def save_and_load(result):
        for _ in range(5):
            result.save(tmp_path)
            loaded = gridward.load_result(tmp_path)
            assert any(is_same(loaded, each) for each in results)

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(save_and_load, results))
    assert strays(tmp_path) == set()


def test_a_draft_is_left_while_its_writer_lives_and_deleted_once_it_is_killed(tmp_path):
    draft = tmp_path / ".gridward-0123abcd"
    draft.mkdir()
    code = "import fcntl, sys; f = open(sys.argv[1], 'w'); fcntl.flock(f, 2); print(); input()"
    command = [sys.executable, "-uc", code, draft / ".owner"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        writer.stdout.readline()
        solved("pf").save(tmp_path)
        assert strays(tmp_path) == {draft.name}
        writer.kill()
    solved("pf").save(tmp_path)
    assert strays(tmp_path) == set()


def test_a_file_system_without_locks_or_hard_links_still_saves(tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr("fcntl.flock", unsupported)
    monkeypatch.setattr(os, "link", unsupported)
    solved("opf").save(tmp_path)
    stopped(3e4).save(tmp_path)
    assert is_same(gridward.load_result(tmp_path / "previous"), solved("opf"))


@pytest.mark.parametrize("patience_s", [5.0, 0.0])
def test_a_file_that_windows_holds_open_only_delays_a_save(tmp_path, monkeypatch, patience_s):
    solved("opf").save(tmp_path)
    move, refusals = os.replace, iter(range(3))

    def move_unless_open(source, target):
        if target == tmp_path / "buses.csv" and next(refusals, None) is not None:
            raise PermissionError(errno.EACCES, "in use by another process")
        move(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", move_unless_open)
        patch.setattr(locking, "PATIENCE_S", patience_s)
        if patience_s:
            solved("pf").save(tmp_path)
        else:
            with pytest.raises(gridward.InputError, match="in use"):
                solved("pf").save(tmp_path)
            with pytest.raises(gridward.InputError, match="cannot be completed: in use"):
                gridward.load_result(tmp_path)
    assert is_same(gridward.load_result(tmp_path), solved("pf"))


def test_a_stopped_run_keeps_the_solved_result_however_often_it_is_stopped(tmp_path):
    good = gridward.scopf("example", outages=OUTAGES, out=tmp_path)
    for _ in range(2):
        cut = gridward.scopf("example", outages=OUTAGES, out=tmp_path, time_limit=1e-9)
        assert cut.status == gridward.load_result(tmp_path).status != "solved"
        assert is_same(gridward.load_result(tmp_path / "previous"), good)
    assert gridward.verify("example", tmp_path / "previous").verified


def test_the_user_is_told_where_the_earlier_result_is(tmp_path):
    gridward.opf("example", out=tmp_path)
    failed = gridward.pf(gridward.with_loads("example", scale=20), out=tmp_path)
    assert failed.warnings[-1].endswith(f"kept in {tmp_path / 'previous'}.")


@pytest.mark.parametrize(
    ("objectives", "kept"), [((9, 8), None), ((8, 9), 8), ((7, 8, 9), 7), ((8, 9, 7, 10), 7)]
)
def test_of_results_that_were_stopped_the_best_is_kept(tmp_path, objectives, kept):
    for objective in objectives:
        stopped(objective).save(tmp_path)
    assert gridward.load_result(tmp_path).objective == objectives[-1]
    assert strays(tmp_path) == ({"previous"} if kept else set())
    assert kept is None or gridward.load_result(tmp_path / "previous").objective == kept


def test_previous_is_not_taken_from_the_user_or_from_another_case(tmp_path):
    (tmp_path / "previous").write_text("mine")
    for result in solved("opf"), stopped(8, case="other"), stopped(9, case="other"):
        result.save(tmp_path)
    assert (tmp_path / "previous").read_text() == "mine"
    assert gridward.load_result(tmp_path / "previous-2").status == "solved"
    assert gridward.load_result(tmp_path / "previous-3").objective == 8


@pytest.mark.parametrize("length", [0, 9, 60, 900, -3])
def test_a_cut_off_index_is_called_that_and_a_rerun_works(tmp_path, length):
    solved("opf").save(tmp_path)
    index, buses = tmp_path / "result.json", (tmp_path / "buses.csv").read_bytes()
    index.write_bytes(index.read_bytes()[:length])
    with pytest.raises(gridward.InputError, match="cut off or damaged"):
        gridward.load_result(tmp_path)
    result = gridward.opf("example", out=tmp_path)
    assert gridward.load_result(tmp_path).solve_s == result.solve_s
    assert strays(tmp_path) == {"damaged"}
    assert (tmp_path / "damaged/buses.csv").read_bytes() == buses


def test_a_signal_while_saving_is_not_called_an_interruption(tmp_path, monkeypatch, capsys):
    def signal_and_sync(descriptor, sync=os.fsync):
        signal.raise_signal(signal.SIGINT)
        sync(descriptor)

    monkeypatch.setattr(os, "fsync", signal_and_sync)
    assert run(["pf", "example", "--out", str(tmp_path), "--report", "--json"]) == 0
    figures = json.loads(capsys.readouterr().out)
    assert figures["warnings"] == ["Interrupted before writing the report."]
    assert "report" not in figures
    assert gridward.load_result(tmp_path).status == "solved"


def test_a_page_is_not_put_beside_the_result_of_a_later_run(tmp_path, monkeypatch):
    def save_and_be_overtaken(result, folder):
        save(result, folder)
        save(solved("opf"), folder)

    monkeypatch.setattr("gridward.results.types.save", save_and_be_overtaken)
    gridward.pf("example", out=tmp_path, report=True)
    assert strays(tmp_path) == set()


def test_resuming_a_finished_run_returns_its_result_but_not_that_of_another_problem(tmp_path):
    limit = gridward.Limit("first", p=[1], max=300)
    asked = {"outages": OUTAGES, "limits": [limit], "out": tmp_path, "resume": True}
    first = gridward.scopf("example", **asked)
    again = gridward.scopf("example", **asked, time_limit=1e-9, report=True)
    assert (again.status, again.objective, again.solve_s) == (
        "solved",
        first.objective,
        first.solve_s,
    )
    assert "finished already" in again.warnings[-1]
    assert strays(tmp_path) == {"report.html"}
    for case, other, cause in (
        (gridward.with_loads("example", scale=1.01), {}, "base case"),
        ("example", {"outages": "3,34"}, "other contingencies"),
        ("example", {"limits": None}, "other limits"),
        ("example", {"limits": [replace(limit, max=301)]}, "other limits"),
        ("example", {"rating": "A"}, "its rating is None, not A"),
        ("example", {"hard": True}, "its hard"),
    ):
        with pytest.raises(gridward.InputError, match=f"another problem .*{cause}"):
            gridward.scopf(case, **asked | other)
    assert is_same(gridward.load_result(tmp_path), first)
