"""The files beside a RAW file that describe its generators: costs (`.rop`) and droop (`.inl`)."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from gridward.arrays import Bools, Floats, Ints
from gridward.formats.psse.records import RecordFile, Records
from gridward.grid.costs import starts_of
from gridward.grid.findings import Findings, Origin
from gridward.grid.network import CostCurves
from gridward.grid.wording import counted, listing

_PIECEWISE_LINEAR = 2
_ROUNDING_MW = 0.01
_RESPONSE = "bus id h pmax pmin r"
_DISPATCH = "bus genid disp dsptbl"
_TABLE = "tbl pmax pmin fuelcost ctyp status ctbl"


@dataclass(frozen=True, eq=False)
class RawUnits:
    """The generators of the RAW file, which the other files name by bus and id."""

    keys: list[tuple[int, str]]
    on: Bools
    p_min: Floats
    p_max: Floats
    origin: Origin

    def name(self, i: int) -> str:
        return f"unit {self.keys[i][1]} at bus {self.keys[i][0]}"

    def rows_in(self, records: Records, id_field: str) -> Ints:
        """The record of each unit in `records`, or −1, which is a fault for a unit in service."""
        bus, ids = records.whole("bus").tolist(), records.ids(id_field).tolist()
        records.findings.raise_if_unreadable()
        rows = _lookup(records, list(zip(bus, ids, strict=True)), self.keys)
        name = Path(records.origin.file).name
        records.findings.refuse(
            self.origin, self.on & (rows < 0), lambda i: f"{self.name(i)} has no record in {name}"
        )
        return rows


def _lookup(records: Records, keys: Sequence[Hashable], wanted: Sequence[Hashable]) -> Ints:
    row_of = {key: row for row, key in reversed(list(enumerate(keys)))}
    repeated = np.array([row_of[key] != row for row, key in enumerate(keys)], bool)
    lines = records.origin.line
    records.refuse(
        repeated, lambda i: f"this {records.kind} record repeats line {lines[row_of[keys[i]]]}"
    )
    return np.array([row_of.get(key, -1) for key in wanted], np.int64)


def _follow(source: Records, rows: Ints, needed: Bools, field: str, target: Records) -> Ints:
    """The records of `target` whose numbers stand in a field of the given rows of `source`."""
    number = source.whole(field)
    found = _lookup(target, target.whole("tbl").tolist(), number.tolist())
    source.refuse(
        (found < 0) & np.isin(np.arange(len(source)), rows[needed]),
        lambda i: f"there is no {target.kind} {number[i]}",
    )
    return np.append(found, -1)[rows]


def read_participation(path: Path, units: RawUnits, findings: Findings) -> Floats:
    """Each unit's participation factor, from an `.inl` file."""
    records = replace(RecordFile(path, findings).section("response", _RESPONSE), has_defaults=False)
    factor = records.numbers("r")
    records.refuse(factor < 0, "the participation factor is negative")
    return np.append(factor, 0.0)[units.rows_in(records, "id")]


def read_costs(
    path: Path, units: RawUnits, base_mva: float, is_go: bool, findings: Findings
) -> tuple[CostCurves, Origin]:
    """The units' cost curves from a `.rop` file, and their lines.

    Each unit names a dispatch table, which names a curve. An idle unit may have none.
    """
    file = RecordFile(path, findings)
    others = [file.section("leading") for _ in range(5)][1:]  # the first is a code, not data
    dispatch = replace(file.section("generator dispatch", _DISPATCH), has_defaults=False)
    tables = file.section("dispatch table", _TABLE)
    others += [file.section("reserve, capability and reactance") for _ in range(3)]
    curves, points, sizes = _curves(file)
    while not file.is_finished:
        others.append(file.section("trailing"))

    table_rows = _follow(dispatch, units.rows_in(dispatch, "genid"), units.on, "dsptbl", tables)
    curve_rows = _follow(tables, table_rows, units.on, "ctbl", curves)
    if not is_go:
        used = np.isin(np.arange(len(tables)), table_rows[units.on])
        is_other = tables.lenient("ctyp", _PIECEWISE_LINEAR) != _PIECEWISE_LINEAR
        tables.refuse(used & is_other, "only piecewise-linear cost curves (type 2) are supported")
        is_scaled = tables.lenient("fuelcost", 1.0) != 1
        tables.refuse(used & is_scaled, "a fuel cost scale other than 1 is not supported")
        curve_rows[np.append(is_other | is_scaled, False)[table_rows]] = -1
        _note_dispatch_rules(tables, np.where(units.on, table_rows, -1), units, base_mva)
    if lines := [records.origin.line[0] for records in others if len(records)]:
        findings.warnings.append(
            f"Only dispatch tables and piecewise-linear costs are read from {path.name}; its "
            f"other records, the first on line {lines[0]}, are left out."
        )

    count = np.append(sizes, 0)[curve_rows]
    start = starts_of(count)
    point = np.arange(start[-1]) + np.repeat(starts_of(sizes)[curve_rows] - start[:-1], count)
    output, cost = points.numbers("mw") / base_mva, points.numbers("cost")
    origin = Origin(file.file, np.append(curves.origin.line, 0)[curve_rows])
    return CostCurves(np.zeros((len(count), 3)), start, output[point], cost[point]), origin


def _note_dispatch_rules(tables: Records, rows: Ints, units: RawUnits, base_mva: float) -> None:
    """Warn of what PSS/E's OPF takes from a dispatch table besides its curve."""

    def of_units(field: str, default: float) -> Floats:
        return np.append(tables.lenient(field, default), default)[rows]

    is_shared = (rows >= 0) & (np.bincount(rows + 1)[rows + 1] > 1)
    is_narrower = of_units("pmax", np.inf) < units.p_max * base_mva - _ROUNDING_MW
    is_narrower |= of_units("pmin", -np.inf) > units.p_min * base_mva + _ROUNDING_MW
    for is_meant, text in (
        (is_shared, "each given the whole curve of a dispatch table that several share"),
        (is_narrower & ~is_shared, "limited by the RAW file, not by the narrower dispatch table"),
        (of_units("status", 1) == 0, "dispatched, though the dispatch table has status 0"),
    ):
        if names := [units.name(i) for i in np.flatnonzero(is_meant).tolist()]:
            tables.findings.warnings.append(
                f"{counted(len(names), 'unit')}: {text}: {listing(names)}."
            )


def _curves(file: RecordFile) -> tuple[Records, Records, Ints]:
    kind = "cost curve"
    heads, head_lines, points, point_lines, sizes = [], [], [], [], []
    while head := file.first_fields(kind):
        heads.append(head)
        head_lines.append(file.line)
        size = head[2].strip() if len(head) > 2 else ""
        if not (size.isdecimal() and len(size) < 10 and int(size) > 0):
            raise file.fault("a cost curve must start with its number, label and count of points")
        sizes.append(int(size))
        for _ in range(sizes[-1]):
            points.append(file.fields(kind))
            point_lines.append(file.line)
    return (
        file.records(kind, "tbl", heads, head_lines),
        file.records("cost point", "mw cost", points, point_lines),
        np.array(sizes, np.int64),
    )
