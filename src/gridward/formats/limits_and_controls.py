"""The user's limits and controls, from a file or from a list."""

import csv
import io
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from gridward.errors import Fault, InputError
from gridward.formats.matlab import read_binary, read_script
from gridward.formats.text import excerpt, read_text
from gridward.grid.draft import Findings
from gridward.grid.network import Network
from gridward.grid.user_controls import Control, Placed
from gridward.grid.user_limits import Limit, LimitTerm, terms_of_limits

_REQUIRED = object()


def _number(cell: str) -> float:
    if math.isnan(value := float(cell)):
        raise ValueError(cell)
    return value


# How each column is read, and what an empty cell means.
_Layout = dict[str, tuple[Callable[[str], Any], object]]
_LIMITS: _Layout = {
    "limit": (str, _REQUIRED),
    "min": (_number, math.nan),
    "max": (_number, math.nan),
    "term": (str.lower, _REQUIRED),
    "bus": (int, _REQUIRED),
    "to_bus": (int, None),
    "id": (str, ""),
    "weight": (_number, 1.0),
}
_CONTROLS: _Layout = {
    "control": (str.lower, _REQUIRED),
    "bus": (int, _REQUIRED),
    "to_bus": (int, None),
    "circuit": (str, ""),
    "min": (_number, _REQUIRED),
    "max": (_number, _REQUIRED),
}


def read_limits(given: Path | list[Limit], network: Network) -> list[LimitTerm]:
    if isinstance(given, list):
        return terms_of_limits(given)
    if given.suffix.lower() in (".m", ".mat"):
        return _interfaces(given, network)
    return [LimitTerm(**row, file=str(given), line=line) for line, row in _rows(given, _LIMITS)]


def read_controls(given: Path | list[Control]) -> list[Placed]:
    if isinstance(given, list):
        return [(control, None, None) for control in given]
    return [(Control(**row), str(given), line) for line, row in _rows(given, _CONTROLS)]


def _rows(path: Path, layout: _Layout) -> list[tuple[int, dict[str, Any]]]:
    file, lines = str(path), _lines(path)
    first, header = next(lines, (1, []))
    header = [name.lower() for name in header]
    faults = [
        Fault(f"the column {excerpt(name)} is not one of {', '.join(layout)}", file, first)
        for name in header
        if name not in layout
    ]
    for name, (_, default) in layout.items():
        if header.count(name) > 1 or (default is _REQUIRED and name not in header):
            faults.append(Fault(f"there must be one column {name}", file, first))
    if faults:
        raise InputError(faults)

    rows = []
    for line, cells in lines:
        if len(cells) != len(header):
            cause = f"{len(cells)} cells stand under {len(header)} column names"
            faults.append(Fault(cause, file, line))
            continue
        given, row = dict(zip(header, cells, strict=True)), {}
        for name, (parse, default) in layout.items():
            try:
                row[name] = parse(given[name]) if given.get(name) else default
            except ValueError:
                wanted = "a whole number" if parse is int else "a number"
                cause = f"{name} must be {wanted}, not {excerpt(given[name])}"
                faults.append(Fault(cause, file, line))
            if row.get(name) is _REQUIRED:
                faults.append(Fault(f"{name} is empty", file, line))
        rows.append((line, row))
    if faults or not rows:
        raise InputError(faults or Fault("there is nothing under the column names", file, first))
    return rows


def _lines(path: Path) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(read_text(path)), skipinitialspace=True, strict=True)
    try:
        for cells in reader:
            if any(stripped := [cell.strip() for cell in cells]):
                yield reader.line_num, stripped
    except csv.Error as error:
        raise InputError(Fault(f"is not a CSV file: {error}", str(path), reader.line_num)) from None


def _interfaces(path: Path, network: Network) -> list[LimitTerm]:
    """MATPOWER's `mpc.if.lims` (interface, min, max) and `mpc.if.map` (interface, ±branch row)."""
    fields = read_binary(path) if path.suffix.lower() == ".mat" else read_script(path)[1]
    findings, tables = Findings(), []
    for name, width in (("if.lims", 3), ("if.map", 2)):
        if name not in fields:
            raise InputError(Fault(f"there is no table mpc.{name}", str(path)))
        tables.append(fields[name].matrix(findings))
        findings.raise_faults()
        if tables[-1].values.shape[1] != width:
            raise InputError(fields[name].fault(f"mpc.{name} needs {width} columns"))
    lims, members = tables

    number, branches = network.buses.number, network.branches
    columns = branches.row, number[branches.from_bus], number[branches.to_bus], branches.circuit
    live = zip(*(column.tolist() for column in columns), strict=True)
    by_row = {row: name for row, *name in (*live, *network.idle.branches)}
    bounds: dict[float, tuple[float, float]] = {}
    for i, (interface, low, high) in enumerate(lims.values.tolist()):
        if interface in bounds or interface not in members.values[:, 0]:
            cause = f"interface {interface:g} must be here once, and have branches in mpc.if.map"
            findings.faults.append(lims.origin.fault(i, cause))
        bounds[interface] = low, high
    terms = []
    for i, (interface, row) in enumerate(members.values.tolist()):
        if abs(row) not in by_row or interface not in bounds:
            cause = f"interface {interface:g} needs a row in mpc.if.lims and a branch {abs(row):g}"
            findings.faults.append(members.origin.fault(i, cause))
            continue
        a, b, circuit = by_row[abs(row)]
        a, b = (a, b) if row > 0 else (b, a)
        place = str(path), int(members.origin.line[i]) or None
        name = f"interface {interface:g}"
        terms.append(LimitTerm(name, *bounds[interface], "flow", a, b, circuit, 1.0, *place))
    findings.raise_faults()
    return terms
