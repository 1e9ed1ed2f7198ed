"""Contingency lists with a row for each element: a CSV file, and ExaGO's `.cont`."""

import re
from pathlib import Path
from typing import get_args

import numpy as np

from gridward.arrays import Bools
from gridward.formats.contingencies.con_syntax import unquoted
from gridward.formats.contingencies.names import (
    BranchName,
    BranchRow,
    BusName,
    DcLineName,
    InjectionKind,
    InjectionName,
    ListedContingency,
    Name,
    Restoration,
    TransformerName,
    Unapplied,
    UnitName,
)
from gridward.formats.sheets import Sheet, column_name, read_columns, read_sheet
from gridward.formats.text import excerpt
from gridward.grid.wording import counted, listing

_COLUMNS = {
    "contingency": "label name event outage contingency_name contingency_id",
    "kind": "type element element_type",
    "bus": "from from_bus frombus fbus bus_from",
    "to_bus": "to tobus tbus bus_to",
    "third_bus": "",
    "id": "circuit ckt circuit_id unit unit_id gen_id",
    "row": "branch branch_row",
    "factor": "",
    "number": "",  # as in a result's outage_elements.csv
}
_RESULT_HEADINGS = "contingency", "number", "kind", "bus", "to_bus", "id", "row"
_KINDS = {
    **dict.fromkeys(("branch", "line", "transformer", "switch"), "branch"),
    **dict.fromkeys(("unit", "generator", "gen", "machine"), "unit"),
    **dict.fromkeys(("dc_line", "dcline", "hvdc"), "dc_line"),
    **dict.fromkeys(("fixed_generator", "sgen", "dgen"), "fixed generator"),
    "load": "load",
    "shunt": "shunt",
    "bus": "bus",
    "": "",
}
_INJECTION_KINDS: dict[str, InjectionKind] = {kind: kind for kind in get_args(InjectionKind)}
_NONE = -1
# What spreadsheets and their users call a row that sums up those above it.
_TOTAL = re.compile(
    r"(?:.*[ _])?(?:(?:sub|grand)-?)?(?:total[es]?|sum|summe|gesamt|count|average)\W*(?:\d+\W*)?",
    re.IGNORECASE,
)


def read_list(path: Path) -> tuple[list[ListedContingency], list[str]]:
    """The contingencies of a CSV list, and warnings about it.

    Rows with one label are lost together, and a row with none is a contingency of its own.
    """
    aliases = {alias: name for name, others in _COLUMNS.items() for alias in others.split()}
    sheet = read_sheet(path, known=_COLUMNS, aliases=aliases, ragged=True)
    labels = _printable(sheet, "contingency")
    names = _element_names(sheet, labels)
    sheet.texts("number", "")
    # The labels of a result's outage_elements.csv were not typed, and so are exact.
    is_from_result = tuple(sheet.headings.values())[: len(_RESULT_HEADINGS)] == _RESULT_HEADINGS
    contingencies = dict[str, ListedContingency]()
    seen, repeats = set[tuple[str, Name]](), []
    for row, (label, name) in enumerate(zip(labels, names, strict=True)):
        if name is None:
            continue
        line, label = int(sheet.origin.line[row]), label or str(name).replace(" ", "_")
        key = label if is_from_result or not labels[row] else " ".join(label.casefold().split())
        listed = contingencies.setdefault(key, ListedContingency(label, line, []))
        listed.actions.append((line, name))
        if listed.label != label:
            sheet.warn(
                row,
                f"{excerpt(label)} differs from {excerpt(listed.label)} of line {listed.line} only "
                "in capitals or spaces, so the two are studied as one contingency",
            )
        if (key, name) in seen:
            repeats.append(str(line))
        seen.add((key, name))
    warnings = sheet.finish()
    if repeats:
        warnings.append(
            f"{counted(len(repeats), 'row')} of {path.name}: the same as an earlier one, so "
            f"nothing more is lost; parallel circuits and units need an id: "
            f"line {listing(repeats)}."
        )
    return list(contingencies.values()), warnings


def _element_names(sheet: Sheet, labels: list[str]) -> list[Name | None]:
    """The element of each row. None goes with a fault, or a warning that the row is left out."""
    names_units = column_name(sheet.headings.get("id", "")).startswith(("unit", "gen"))
    if "bus" in sheet and not ("kind" in sheet or "to_bus" in sheet or names_units):
        sheet.refuse_column("bus", "needs a column to_bus, kind or unit beside it")
    written = sheet.texts("kind", "")
    kinds = [_KINDS.get(column_name(kind)) for kind in written]
    is_known = np.array([kind is not None for kind in kinds], bool)
    sheet.refuse(
        ~is_known,
        lambda i: (
            f"the kind {excerpt(written[i])} is not branch, unit, load, shunt, fixed_generator, "
            "bus or dc_line"
        ),
    )
    bus, to_bus, third_bus, row = (
        sheet.whole(name, _NONE).tolist() for name in ("bus", "to_bus", "third_bus", "row")
    )
    ids = _printable(sheet, "id")
    is_injection = np.array([kind in _INJECTION_KINDS for kind in kinds], bool)
    # In a list of branches and units alone, a column of this name means something else.
    factors = sheet.numbers("factor", 0.0) if is_injection.any() else np.zeros(len(sheet))
    sheet.findings.raise_if_unreadable()
    sheet.refuse(factors < 0, "a factor must not be negative")
    sheet.refuse(
        (factors > 0) & ~is_injection, "only a load, a shunt or a fixed generator can have a factor"
    )
    is_total = _totals(labels, written, bus, to_bus)
    for i in np.flatnonzero(is_total).tolist():
        sheet.warn(
            i,
            "this row is NOT STUDIED, as it looks like a total of the rows above; "
            "if it is a contingency, give its kind",
        )
    names = [
        None
        if is_total[i]
        else _name(kind, unquoted(ids[i]), bus[i], to_bus[i], third_bus[i], row[i], factors[i])
        for i, kind in enumerate(kinds)
    ]
    sheet.refuse(
        np.array([name is None for name in names], bool) & is_known & ~is_total,
        "a branch needs bus and to_bus, or row; a DC line needs id; any other kind needs bus",
    )
    return names


def _totals(labels: list[str], kinds: list[str], bus: list[int], to_bus: list[int]) -> Bools:
    """The rows with no kind that are labelled as totals, or that plainly are one.

    The last row plainly is if its buses are the sums of the others, and it alone lacks a kind or a
    label. A sum alone proves nothing: 1-2, 2-3 and 3-5 are all branches of many grids.
    """
    is_total = np.array([bool(_TOTAL.fullmatch(label)) for label in labels], bool)
    if len(labels) > 2:
        stands_out = all(kinds[:-1]) or (all(labels[:-1]) and not labels[-1])
        ends = np.maximum([bus, to_bus], 0)
        is_sum = ends[0, -1] > 0 and np.array_equal(ends[:, :-1].sum(axis=1), ends[:, -1])
        is_total[-1] |= stands_out and is_sum
    return is_total & np.array([not kind for kind in kinds], bool)


def _printable(sheet: Sheet, column: str) -> list[str]:
    """The cells of a column, with a fault for any that holds a control character."""
    cells = sheet.texts(column, "")
    wrong = np.array([not cell.isprintable() for cell in cells], bool)
    sheet.refuse(wrong, lambda i: f"{excerpt(cells[i])} holds a control character")
    return cells


def _name(
    kind: str | None, name: str, bus: int, to_bus: int, third: int, row: int, factor: float
) -> Name | None:
    """The element that one row names, or None if a cell that its kind needs is empty."""
    kind = kind or ("unit" if bus != _NONE and to_bus <= 0 else "branch")
    if kind == "dc_line":
        return DcLineName(name) if name else None
    if bus == _NONE:
        return BranchRow(row) if kind == "branch" and row != _NONE else None
    if kind in _INJECTION_KINDS:
        return InjectionName(_INJECTION_KINDS[kind], bus, name, float(factor))
    if kind != "branch":
        return UnitName(bus, name) if kind == "unit" else BusName(bus)
    if to_bus == _NONE:
        return None
    if third > 0:
        return TransformerName((bus, to_bus, third), name)
    return BranchRow(row, (bus, to_bus)) if row > 0 and not name else BranchName(bus, to_bus, name)


def read_exago_list(path: Path) -> tuple[list[ListedContingency], list[str]]:
    """The contingencies of a `.cont` file, and warnings about it.

    Type 1 is a unit, 2 a line and 3 a transformer; status 0 takes it out.
    """
    sheet = read_columns(
        path, ("number", "type", "bus", "from", "to", "id", "status", "probability")
    )
    numbers = [sheet.whole(c).tolist() for c in ("number", "type", "bus", "from", "to", "status")]
    rows = zip(sheet.origin.line.tolist(), _printable(sheet, "id"), *numbers, strict=True)
    sheet.texts("probability", "")
    warnings, contingencies = sheet.finish(), dict[int, ListedContingency]()
    for line, name, number, kind, bus, a, b, status in rows:
        listed = contingencies.setdefault(number, ListedContingency(str(number), line, []))
        element = UnitName(bus, unquoted(name)) if kind == 1 else BranchName(a, b, unquoted(name))
        if kind in (1, 2, 3):
            listed.actions.append((line, Restoration(element) if status else element))
        else:
            listed.actions.append((line, Unapplied(f"type {kind}", is_known=False)))
    return list(contingencies.values()), warnings
