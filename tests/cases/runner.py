"""Reads the `case.toml` of a small case, runs its commands, and compares. See README.md.

A wrong answer raises `AssertionError`. A case that is written wrongly raises another error, so
that it cannot pass for a known fault.
"""

import csv
import json
import shlex
import tomllib
from dataclasses import dataclass, field
from pathlib import Path

from gridward.cli.main import run as run_command_line

CASES = Path(__file__).parent


@dataclass(frozen=True)
class ExpectedRows:
    """One `[[run.table]]`."""

    name: str
    where: dict = field(default_factory=dict)
    rows: int = 1
    cells: dict = field(default_factory=dict)


@dataclass(frozen=True)
class ExpectedRun:
    """One `[[run]]`."""

    command: str
    exit_status: int = 0
    tolerance: float = 1e-6
    json: dict = field(default_factory=dict)
    warnings: list = field(default_factory=list)
    errors: list = field(default_factory=list)
    never_says: list = field(default_factory=list)
    summary: list = field(default_factory=list)
    table: list = field(default_factory=list)

    def __post_init__(self):
        texts = self.warnings, self.errors, self.never_says, self.summary
        if not all(isinstance(each, list) for each in texts):
            raise ValueError("`warnings`, `errors`, `never_says` and `summary` are lists of texts")
        if self.json and self.summary:
            raise ValueError("a run prints either `json` or a `summary`")


@dataclass(frozen=True)
class SmallCase:
    """One `case.toml`."""

    about: str
    source: str
    run: list
    known_fault: str = ""
    needs: list = field(default_factory=list)

    @classmethod
    def read(cls, folder):
        content = tomllib.loads((folder / "case.toml").read_text(encoding="utf-8"))
        runs = [
            ExpectedRun(**run | {"table": [ExpectedRows(**rows) for rows in run.get("table", [])]})
            for run in content.get("run", [])
        ]
        case = cls(**content | {"run": runs})
        if not (case.about.strip() and case.source.strip()):
            raise ValueError("a case says what it is `about`, and the `source` of its values")
        if all(run == ExpectedRun(run.command, tolerance=run.tolerance) for run in runs):
            raise ValueError("the case expects nothing")
        return case

    @property
    def needs_shared(self):
        return any("{shared}" in run.command for run in self.run)


def check_run(expected, capsys, shared=None):
    """Run one command in the current folder, and assert that it gives what is expected."""
    arguments = [
        word.replace("{cases}", str(CASES)).replace("{shared}", str(shared))
        for word in shlex.split(expected.command)
    ]
    if not expected.summary:
        arguments.append("--json")
    if expected.table and "--out" not in arguments:
        arguments += ["--out", f"result-{len(list(Path().glob('result-*')))}"]
    status = run_command_line(arguments)
    out, err = capsys.readouterr()

    faults = list(_text_faults(expected, out, err))
    if status != expected.exit_status:
        faults.insert(0, f"the exit status is {status}, not {expected.exit_status}")
    figures = json.loads(out) if expected.json else {}
    for key, wanted in expected.json.items():
        if key not in figures:
            faults.append(f"the JSON object has no `{key}`")
        elif not matches(figures[key], wanted, expected.tolerance):
            faults.append(f"`{key}` is {figures[key]!r}, not {wanted!r}")
    for rows in expected.table:
        folder = Path(arguments[arguments.index("--out") + 1])
        faults += _table_faults(folder / f"{rows.name}.csv", rows, expected.tolerance)
    assert not faults, "\n".join([f"gridward {expected.command}", *faults, err])


def matches(found, wanted, tolerance):
    """Whether a JSON value, or the text of a cell, is as wanted."""
    match wanted:
        case bool():
            return found is wanted or found == str(wanted)
        case int() | float():
            return _is_within(found, wanted - tolerance, wanted + tolerance)
        case str():
            return found == wanted
        case list():
            is_as_long = isinstance(found, list) and len(found) == len(wanted)
            return is_as_long and all(map(matches, found, wanted, [tolerance] * len(found)))
        case {"value": value} if wanted.keys() in ({"value", "abs"}, {"value", "rel"}):
            reach = wanted.get("abs", 0) + wanted.get("rel", 0) * abs(value)
            return _is_within(found, value - reach, value + reach)
        case dict() if wanted and wanted.keys() <= {"min", "max"}:
            return _is_within(found, wanted.get("min", -1e308), wanted.get("max", 1e308))
        case {"contains": part} if len(wanted) == 1:
            texts = found if isinstance(found, list) else [found]
            return any(isinstance(text, str) and part in text for text in texts)
        case {"missing": is_missing} if len(wanted) == 1:
            return (found in (None, "")) == is_missing
    raise ValueError(f"{wanted!r} is not a value that a case can expect")


def _is_within(found, low, high):
    try:
        return not isinstance(found, bool) and low <= float(found) <= high
    except (TypeError, ValueError):
        return False


def _text_faults(expected, out, err):
    for label, texts in (("warning", expected.warnings), ("error", expected.errors)):
        lines = [line for line in err.splitlines() if line.startswith(f"{label}: ")]
        for text in texts:
            if not any(text in line for line in lines):
                yield f"no {label} says {text!r}"
    for text in expected.never_says:
        if text in err:
            yield f"standard error says {text!r}"
    for text in expected.summary:
        if text not in " ".join(out.split()):
            yield f"the summary does not say {text!r}:\n{out}"


def _table_faults(path, expected, tolerance):
    if not path.exists():
        yield f"there is no table `{expected.name}`"
        return
    with path.open(encoding="utf-8", newline="") as file:
        reader = csv.DictReader(file)
        table = list(reader)
    if absent := sorted({*expected.where, *expected.cells} - set(reader.fieldnames)):
        yield f"`{expected.name}` has no column {absent}"
        return
    chosen = [
        row
        for row in table
        if all(matches(row[column], wanted, 0) for column, wanted in expected.where.items())
    ]
    place = f"`{expected.name}` where {expected.where}"
    if len(chosen) != expected.rows:
        yield f"{place} has {len(chosen)} rows, not {expected.rows}; the table begins {table[:8]}"
    for row in chosen:
        for column, wanted in expected.cells.items():
            if not matches(row[column], wanted, tolerance):
                yield f"{place}: `{column}` is {row[column]!r}, not {wanted!r}"
