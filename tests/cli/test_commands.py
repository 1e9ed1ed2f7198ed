"""The commands as a user or a script meets them."""

import json
import os
import runpy
import subprocess
import sys
from importlib.resources import files

import pytest

import gridward
from gridward.api import cases
from gridward.cli.main import run


@pytest.fixture
def command(capsys):
    def status_and_output(*arguments):
        status = run([*map(str, arguments)])
        return status, *capsys.readouterr()

    return status_and_output


def test_verify_exits_1_and_says_what_is_wrong(command, tmp_path):
    command("opf", "example", "--out", tmp_path)
    table = tmp_path / "buses.csv"
    header, first, *rest = table.read_text().splitlines()
    assert header.startswith("bus,vm_pu,va_deg")
    bus, vm, others = first.split(",", 2)
    table.write_text("\n".join([header, f"{bus},{float(vm) - 1e-5},{others}", *rest]))
    status, out, _ = command("verify", "example", tmp_path)
    assert status == 1
    assert "What is wrong" in out


def test_info_gives_the_totals_of_the_file(command):
    figures = json.loads(command("info", "example", "--json")[1])
    text = (files("gridward.formats") / "example.m").read_text()
    rows = text.split("mpc.bus = [")[1].split("]")[0].strip().splitlines()
    assert figures["buses"] == len(rows) == 24
    assert figures["load_mw"] == pytest.approx(sum(float(row.split()[2]) for row in rows))
    assert f"{figures['load_mw']:,.1f} MW" in command("info", "example")[1]


def test_the_summary_says_what_security_costs(command):
    status, out, _ = command("scopf", "example")
    assert status == 0
    assert f"{gridward.opf('example').objective:,.0f}"[:-1] in out.split("Security adds")[1]
    assert "Assumed in security studies" in out


def test_the_summary_names_outages_that_split_the_grid(command, shared):
    out = command("n1", shared / "data/formats/matpower/case9mod.m", "--contingencies", "branches")[
        1
    ]
    assert out.split("Outages that split the grid")[1].count("cuts off bus") == 3


def test_a_go_solution_satisfies_the_judge_and_leaves_with_its_run(command, shared, tmp_path):
    case = shared / "data/go1/tiny"
    status, out, _ = command("scopf", case, "--go-solution", "--out", tmp_path, "--json")
    score = runpy.run_path(shared / "go1_score.py")["score"](case, tmp_path)
    assert (status, score["feasible"]) == (0, True)
    assert score["objective"] == pytest.approx(json.loads(out)["objective"], rel=1e-6)
    assert command("verify", case, tmp_path)[0] == 0
    command("scopf", case, "--out", tmp_path)
    assert not list(tmp_path.glob("solution*"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("opf missing.m", "missing.m"),
        ("opf", "CASE"),
        ("solve example", "No such command"),
        ("opf example --fast", "--fast. See `gridward opf --help`"),
        ("info farmer.cor", "smip and verify read those"),
        ("opf example --workers 0", "at least 1"),
        ("opf example --tol nan", "between 0 and 1"),
        ("opf example --time-limit -1", "positive"),
        ("n1 example --outages 3,x", "row numbers"),
        ("n1 example --outages 999", "999"),
        ("n1 example --response magic", "'droop', 'area', 'slack'"),
        ("n1 example --from nowhere", "nowhere"),
        ("scopf example --method magic", "auto"),
        ("scopf example --go-solution", "--out"),
        ("verify example nowhere", "result.json"),
    ],
)
def test_bad_input_exits_2_with_its_cause(command, arguments, message):
    status, out, err = command(*arguments.split())
    assert (status, out) == (2, "")
    assert message in err
    assert "Traceback" not in err
    status, out, _ = command(*arguments.split(), "--json")
    assert status == 2
    assert message in json.loads(out)["error"]


def test_the_output_folder_is_checked_before_the_case_is_read(command, tmp_path):
    (tmp_path / "file").touch()
    status, _, err = command("scopf", "missing.m", "--out", tmp_path / "file/run")
    assert status == 2
    assert "file: is not a folder" in err


def test_running_out_of_time_with_no_point_exits_1(command, tmp_path):
    status, out, _ = command("opf", "example", "--time-limit", 1e-6, "--out", tmp_path)
    assert status == 1
    assert "failed" in out
    assert command("verify", "example", tmp_path)[0] == 1
    assert command("n1", "example", "--from", tmp_path)[0] == 2


def test_ctrl_c_ends_quietly(command, monkeypatch):
    def interrupt(case):
        raise KeyboardInterrupt

    monkeypatch.setattr(cases, "load", interrupt)
    status, out, err = command("pf", "example", "--json")
    assert (status, json.loads(out)["error"], err) == (130, "interrupted", "error: interrupted\n")


def test_names_reach_the_terminal_as_text(command, tmp_path):
    case = tmp_path / "[red]:smile:\x1b[2J.m"
    case.write_bytes((files("gridward.formats") / "example.m").read_bytes())
    for arguments in (["info", case], ["pf", case], ["pf", f"{case}x"]):
        _, out, err = command(*arguments)
        assert r"[red]:smile:\x1b[2J" in out + err
        assert "\x1b" not in out + err


@pytest.mark.slow
def test_a_closed_pipe_ends_quietly():
    reader, writer = os.pipe()
    os.close(reader)
    arguments = [sys.executable, "-m", "gridward", "info", "example"]
    done = subprocess.run(arguments, stdout=writer, stderr=subprocess.PIPE, check=False)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")
