"""From the text of a PSS/E RAW file to its records."""

import math
import re
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import numpy as np

from gridward.errors import Fault
from gridward.formats.numerals import as_number
from gridward.formats.psse.layouts import (
    KINDS,
    NEWEST,
    OLDEST,
    PARENTS,
    ZERO_IMPEDANCE,
    RawCase,
    layouts,
    section_order,
)
from gridward.formats.psse.records import RecordFile, Records
from gridward.grid.findings import Findings

GO_VERSION = 33
_SETTING = re.compile(r"\s*(GENERAL|GAUSS|NEWTON|ADJUST|TYSL|SOLVER|RATING)\b", re.IGNORECASE)
_POINTS_ON_A_LINE = 6
# What the comments of PSS/E call the sections that bear on the network.
_COMMENTED = {
    "LOAD": "load",
    "FIXED SHUNT": "fixshunt",
    "GENERATOR": "generator",
    "BRANCH": "acline",
    "TRANSFORMER": "transformer",
    "TWO-TERMINAL DC": "twotermdc",
    "VSC DC LINE": "vscdc",
    "IMPEDANCE CORRECTION": "impcor",
    "MULTI-TERMINAL DC": "ntermdc",
    "FACTS DEVICE": "facts",
    "SWITCHED SHUNT": "swshunt",
}
_CLOSING = re.compile(rf"END OF ({'|'.join(_COMMENTED)}) DATA", re.IGNORECASE | re.ASCII)


def read_sections(path: Path, findings: Findings, *, may_be_go: bool = False) -> RawCase:
    """The records of a RAW file. One that `may_be_go` is read strictly if it has that version."""
    return _RawReader(RecordFile(path, findings, mixes_separators=True), may_be_go).read()


class _RawReader:
    def __init__(self, file: RecordFile, may_be_go: bool) -> None:
        self._file = file
        # By table and line of the record.
        self._rows: dict[tuple[str, int], list[list[str]]] = defaultdict(list)
        self._lines: dict[tuple[str, int], list[int]] = defaultdict(list)
        self._parents: dict[str, list[str]] = defaultdict(list)
        self._version = self._header()
        self._is_strict = may_be_go and self._version == GO_VERSION
        file.mixes_separators = not self._is_strict

    def read(self) -> RawCase:
        file, order = self._file, section_order(self._version)
        threshold = self._settings()
        readers = {
            "bus": self._buses,
            "sysswd": self._switches,
            "transformer": self._transformers,
            "twotermdc": self._dc_lines,
            "vscdc": self._dc_lines,
            "impcor": self._corrections,
            "ntermdc": self._dc_grids,
            "gne": self._user_models,
            "sub": self._substations,
        }
        last_needed = order.index("swshunt" if self._is_strict else "transformer")
        for i, table in enumerate(order):
            if i > last_needed and file.is_finished:
                if not file.has_quit and i <= max(map(order.index, ("swshunt", "facts"))):
                    file.findings.warnings.append(
                        f"The file ends before its {KINDS[table]} data, with no Q: is it cut off?"
                    )
                break
            readers.get(table, self._plain)(table)
            self._check_comment(table)
        while not (file.is_finished or self._is_strict):
            if file.first_fields("trailing"):
                raise file.fault(f"version {self._version} has no section for this record")
        tables = {
            table: tuple(self._records(table, *line) for line in enumerate(lines))
            for table, lines in layouts(self._version).items()
        }
        return RawCase(file.file, self._version, tables, threshold)

    def _check_comment(self, table: str) -> None:
        """Warn if a section's closing comment names another table.

        A section that the file lacks shifts all later ones, and only the comments show that.
        """
        file, found = self._file, _CLOSING.search(self._file.last_text)
        if found and self._rows[table, 0] and not self._is_strict:
            named = _COMMENTED[found[1].upper()]
            if named != table:
                file.findings.warnings.append(
                    f"By its place, the section that ends on line {file.line} is read as "
                    f"{KINDS[table]} data, but its comment calls it {KINDS[named]} data."
                )

    def _records(self, table: str, part: int, names: str) -> Records:
        key = table, part
        records = self._file.records(KINDS[table], names, self._rows[key], self._lines[key])
        if table not in PARENTS:
            return records
        return replace(records, parent=np.array(self._parents[table], str))

    def _add(self, table: str, fields: list[str], line: int = 0, *, part: int = 0) -> None:
        self._rows[table, part].append(fields)
        self._lines[table, part].append(line or self._file.line)

    def _add_part(self, table: str, parent: str, fields: list[str], line: int = 0) -> None:
        self._add(table, fields, line)
        self._parents[table].append(parent.strip()[:40])

    def _header(self) -> int:
        file = self._file
        fields = file.fields("header")
        self._add("caseid", fields)
        *others, version = (as_number(cell.strip() or "0") for cell in [*fields, "", ""][:3])
        if not np.isfinite([*others, version]).all():
            raise file.fault("this is not the header of a PSS/E RAW file")
        named = re.search(r"(?:PSS|RAWD)\D{0,12}(\d\d)\b", file.last_text, re.IGNORECASE)
        found = version or (int(named[1]) if named else 0)
        if found and not OLDEST <= math.floor(found) <= NEWEST and (version or found < OLDEST):
            verb = "is" if version else "seems to be"
            raise file.fault(
                f"this RAW file {verb} version {found:g}; save it as one from 30 to {NEWEST}"
            )
        file.skip(2)
        if version:
            return math.floor(version)
        version = self._likely_version(int(found))
        file.findings.warnings.append(f"The header states no version; it is read as {version}.")
        return version

    def _likely_version(self, named: int) -> int:
        """Guess the version from the first bus record. Up to 30, its ninth field is the voltage."""
        first = self._file.peek("bus")
        if first and (first[0].strip() == "0" or _SETTING.match(first[0])):
            if named not in (34, 35):
                raise self._file.fault("the header states no version; give it as its third field")
            return named
        if len(first) >= 9:
            zone, vm = as_number(first[7]), as_number(first[8])
            is_old = len(first) <= 11 and (len(first) > 9 or (zone % 1 == 0 and 0.5 < vm < 1.5))
        else:
            is_old = 0 < named <= 30
        if is_old:
            return OLDEST if named == OLDEST else 30
        return named if 30 < named <= NEWEST else GO_VERSION

    def _settings(self) -> float:
        """Skips the system-wide data, and returns its threshold for zero impedance."""
        file, threshold = self._file, ZERO_IMPEDANCE
        if self._version < 34:
            return threshold
        while (fields := file.peek("system-wide")) and fields[0].strip()[:2].isalpha():
            if not file.first_fields("system-wide"):
                break
            if given := re.search(r"THRSHZ\s*=\s*([^\s,/]+)", file.last_text, re.IGNORECASE):
                threshold = as_number(given[1])
                if not 0 <= threshold < 1:
                    raise file.fault("THRSHZ must be a small number that is not negative")
        if fields and fields[0].strip() == "0":
            file.fields("system-wide")
        return threshold

    def _plain(self, table: str) -> None:
        rows, lines = self._file.lines_of(KINDS[table])
        self._rows[table, 0] += rows
        self._lines[table, 0] += lines

    def _buses(self, table: str) -> None:
        file = self._file
        self._plain(table)
        while not self._is_strict and re.match(r"\s*+0\s*+,?\s*+['\"].*\d", file.last_text):
            file.findings.faults.append(Fault("a bus cannot be number 0", file.file, file.line))
            self._plain(table)

    def _switches(self, table: str) -> None:
        """Read the switching devices, unless the comment before shows that the file lacks them."""
        if not re.search(r"BEGIN\s+TRANSFORMER", self._file.last_text, re.IGNORECASE):
            self._plain(table)

    def _transformers(self, table: str) -> None:
        file = self._file
        while first := file.first_fields(table):
            self._add(table, first)
            has_third = len(first) > 2 and first[2].strip() != "" and as_number(first[2]) != 0
            for part in range(1, 5):
                self._add(table, file.fields(table) if part < 4 or has_third else [], part=part)

    def _dc_lines(self, table: str) -> None:
        """Read records of three lines. The section ends at a 0, even after one that is short."""
        rows, lines = self._file.lines_of(KINDS[table])
        for i in range(3 * math.ceil(len(rows) / 3)):
            fields, line = (rows[i], lines[i]) if i < len(rows) else ([], 0)
            self._add(table, fields, line, part=i % 3)

    def _dc_grids(self, table: str) -> None:
        lines = zip(*self._file.lines_of(KINDS[table]), strict=True)
        for head, line in lines:
            self._add(table, head, line)
            for part, count in zip(("conv", "bus", "link"), head[1:4], strict=False):
                for _, each in zip(range(_count(count)), lines, strict=False):
                    self._add_part(table + part, head[0], *each)

    def _corrections(self, table: str) -> None:
        """Read impedance correction tables.

        From version 34 the factors are complex, and a table runs on until a point of zeros.
        """
        file, kind, width = self._file, KINDS[table], 3 if self._version >= 34 else 2
        while first := file.first_fields(kind):
            fields = first[1:]
            while True:
                points = [fields[i : i + width] for i in range(0, len(fields), width)]
                is_end = [not any(as_number(c.strip() or "0") for c in point) for point in points]
                for point in points[: [*is_end, True].index(True)]:
                    self._add_part(table, first[0], point)
                runs_on = width == 3 and len(points) >= _POINTS_ON_A_LINE and not any(is_end)
                if not runs_on or len(file.peek(kind)) % width or file.is_finished:
                    break
                fields = file.fields(kind)

    def _user_models(self, table: str) -> None:
        """Skip GNE records by the counts in their heads, since their lines may start with 0."""
        file, kind = self._file, KINDS[table]
        while not file.is_finished and (fields := file.first_fields(kind)):
            if len(fields) < 6 or not math.isnan(as_number(fields[1])):
                if not self._rows[table, 0]:  # else the record before has more than it announced
                    self._add(table, fields[:1])
                continue
            line, start = file.line, 3 + _count(fields[2])
            size = start + 6 + sum(map(_count, fields[start : start + 3]))
            while len(fields) < size and not file.is_finished:
                fields += file.fields(kind)
            self._add(table, [fields[0], *fields[start + 3 : start + 4]], line)

    def _substations(self, table: str) -> None:
        file = self._file
        while first := file.first_fields(KINDS[table]):
            self._add(table, first)
            for part in ("subnode", "subswd", "subterm"):
                for each in zip(*file.lines_of(KINDS[part]), strict=True):
                    self._add_part(part, first[0], *each)


def _count(cell: str) -> int:
    value = as_number(cell)
    return int(value) if 0 < value < 1e7 else 0
