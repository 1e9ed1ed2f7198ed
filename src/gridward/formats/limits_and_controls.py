"""The user's limits and controls, from a file or from a list."""

import math
from pathlib import Path

from gridward.errors import Fault, InputError
from gridward.formats.matpower.fields import read_fields
from gridward.formats.numerals import plain_id
from gridward.formats.sheets import Sheet, read_sheet
from gridward.formats.text import MATLAB_SUFFIXES, suffix_of
from gridward.grid.findings import Findings
from gridward.grid.network import Network
from gridward.grid.user_controls import Control, Placed
from gridward.grid.user_limits import Limit, LimitTerm, terms_of_limits

_REMARKS = "comment", "description", "note", "remark"
_LIMIT_COLUMNS = ("limit", "term", "bus"), ("min", "max", "to_bus", "id", "weight")
_CONTROL_COLUMNS = ("control", "bus", "min", "max"), ("to_bus", "circuit")


def read_limits(given: Path | list[Limit], network: Network) -> list[LimitTerm]:
    """The terms of the limits in a table, in a MATPOWER file's interfaces, or in a list."""
    if isinstance(given, list):
        return terms_of_limits(given)
    if suffix_of(given) in MATLAB_SUFFIXES:
        return _interfaces(given, network)
    sheet = _sheet(given, *_LIMIT_COLUMNS)
    columns = (
        sheet.texts("limit"),
        *(sheet.numbers(side, math.nan, infinite=True).tolist() for side in ("min", "max")),
        [term.lower() for term in sheet.texts("term")],
        *_ends(sheet),
        _labels(sheet, "id"),
        sheet.numbers("weight", 1.0).tolist(),
        [str(given)] * len(sheet),
        sheet.origin.line.tolist(),
    )
    sheet.finish()
    return list(map(LimitTerm, *columns))


def read_controls(given: Path | list[Control]) -> list[Placed]:
    """The controls in a table or a list, each with its file and line if it has them."""
    if isinstance(given, list):
        return [(control, None, None) for control in given]
    sheet = _sheet(given, *_CONTROL_COLUMNS)
    columns = (
        [control.lower() for control in sheet.texts("control")],
        *_ends(sheet),
        _labels(sheet, "circuit"),
        *(sheet.numbers(side, infinite=True).tolist() for side in ("min", "max")),
        sheet.origin.line.tolist(),
    )
    sheet.finish()
    return [
        (Control(kind, bus, to_bus, circuit, min=low, max=high), str(given), line)
        for kind, bus, to_bus, circuit, low, high, line in zip(*columns, strict=True)
    ]


def _sheet(path: Path, required: tuple[str, ...], optional: tuple[str, ...]) -> Sheet:
    """Read the table, and refuse any unknown column: it may be a misspelt bound or weight."""
    sheet, known = read_sheet(path, required, optional), (*required, *optional)
    for name in sheet.headings:
        if name not in known and name.rstrip("s") not in _REMARKS and any(sheet.texts(name, "")):
            sheet.refuse_column(name, f"is not one of {', '.join(known)}")
    return sheet


def _labels(sheet: Sheet, name: str) -> list[str]:
    return list(map(plain_id, sheet.texts(name, "")))


def _ends(sheet: Sheet) -> tuple[list[int], list[int | None]]:
    far = zip(sheet.texts("to_bus", ""), sheet.whole("to_bus", 0).tolist(), strict=True)
    return sheet.whole("bus").tolist(), [number if cell else None for cell, number in far]


def _interfaces(path: Path, network: Network) -> list[LimitTerm]:
    """MATPOWER's `mpc.if.lims` (interface, min, max) and `mpc.if.map` (interface, ±branch row).

    An interface that has no limits bounds nothing, and has no terms.
    """
    fields = read_fields(path)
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
        if abs(row) not in by_row:
            cause = f"interface {interface:g} has the branch {abs(row):g}, which the case lacks"
            findings.faults.append(members.origin.fault(i, cause))
            continue
        lower, upper = bounds.get(interface, (-math.inf, math.inf))
        if (lower, upper) == (-math.inf, math.inf):
            continue
        a, b, circuit = by_row[abs(row)]
        a, b = (a, b) if row > 0 else (b, a)
        line = int(members.origin.line[i]) or None
        name = f"interface {interface:g}"
        terms.append(LimitTerm(name, lower, upper, "flow", a, b, circuit, 1.0, str(path), line))
    findings.raise_faults()
    return terms
