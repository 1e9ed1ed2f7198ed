"""The syntax of PSS/E's `.raw`, `.rop` and `.inl` files: sections of records, made of fields."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gridward.arrays import Bools, Floats, Ints, Texts
from gridward.errors import Fault, InputError
from gridward.formats.text import excerpt, read_text
from gridward.grid.draft import Findings, Origin

# Nearly every line has no comment and nothing awkward between its quotes.
_PLAIN = re.compile(r"""[^'"/]*+(?:'[^',/]*+'[^'"/]*+)*+""")
_QUOTED = r"""'[^']*'|"[^"]*\""""
_CODE = re.compile(rf"""(?:[^'"/]++|{_QUOTED})*+""")
_WORD = re.compile(rf"""{_QUOTED}|[^\s'"]+""")
_FIELD = re.compile(rf"""((?:[^'",]++|{_QUOTED})*+),""")


@dataclass(frozen=True, eq=False)
class Records:
    """Lines of one kind. Fields are numbered from 1, as in the format's manual.

    A field that cannot be read is a fault in `findings`. With a `default` it may be left out.
    """

    kind: str
    rows: list[list[str]]
    origin: Origin
    findings: Findings

    def __len__(self) -> int:
        return len(self.rows)

    def refuse(self, wrong: Bools, cause: str | Callable[[int], str]) -> None:
        self.findings.refuse(self.origin, wrong, cause)

    def _cells(self, field: int) -> list[str]:
        return [row[field - 1] if len(row) >= field else "" for row in self.rows]

    def _refuse_cells(self, wrong: Bools, field: int, name: str, kind: str) -> None:
        def cause(i: int) -> str:
            cell = "".join(self.rows[i][field - 1 : field]).strip()
            found = f"is {excerpt(cell)}, not {kind}" if cell else "is missing"
            return f"{name} (field {field} of the {self.kind} record) {found}"

        self.refuse(wrong, cause)
        self.findings.is_unreadable |= bool(wrong.any())

    def texts(self, field: int, name: str) -> Texts:
        values = np.array([cell.strip() for cell in self._cells(field)], str)
        plain = np.array([bool(v) and v.isprintable() and "," not in v for v in values], bool)
        self._refuse_cells(~plain, field, name, "an identifier")
        return values

    def lenient(self, field: int, default: float) -> Floats:
        """A field that does not enter the model; NaN where it is not a number."""
        cells = self._cells(field)
        try:
            return np.array(list(map(float, cells)))
        except ValueError:
            return np.array([_number(cell) if cell.strip() else default for cell in cells])

    def numbers(self, field: int, name: str, default: float = np.nan) -> Floats:
        values = self.lenient(field, default)
        self._refuse_cells(~np.isfinite(values), field, name, "a finite number")
        return np.where(np.isfinite(values), values, 0.0)

    def whole(self, field: int, name: str, default: float = np.nan) -> Ints:
        values = self.numbers(field, name, default)
        wrong = (values != np.round(values)) | (np.abs(values) > 2**53)
        self._refuse_cells(wrong, field, name, "a whole number")
        return np.where(wrong, 0, values).astype(np.int64)

    def status(self, field: int) -> Bools:
        values = self.whole(field, "the status")
        self._refuse_cells((values < 0) | (values > 1), field, "the status", "0 or 1")
        return values == 1


def _number(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return np.nan


class RecordFile:
    """Reads a file from top to bottom. Sections are known by their order alone."""

    def __init__(self, path: Path, findings: Findings) -> None:
        self.file, self.findings = str(path), findings
        self._lines = read_text(path).rstrip().split("\n")
        while self._lines and self._lines[-1].lstrip()[:1] in ("", "/", "@"):
            self._lines.pop()
        self.line = 0  # the number of the line that was read last
        self._has_quit = False

    def fault(self, cause: str) -> InputError:
        """An error at the present line, after which the file cannot be followed."""
        return InputError([*self.findings.faults, Fault(cause, self.file, self.line or None)])

    @property
    def is_finished(self) -> bool:
        return self._has_quit or self.line >= len(self._lines)

    @property
    def last_text(self) -> str:
        return self._lines[self.line - 1]

    def skip(self, lines: int) -> None:
        self.line = min(self.line + lines, len(self._lines))

    def fields(self, section: str) -> list[str]:
        """The next line that holds anything."""
        while self.line < len(self._lines):
            text = self._lines[self.line]
            self.line += 1
            if not text.startswith("@!") and (fields := self._split(text)):
                return fields
        raise self.fault(f"the file is cut off in its {section} data")

    def _split(self, text: str) -> list[str]:
        if "," in text and _PLAIN.fullmatch(text):
            return text.replace("'", "").split(",")
        code = _CODE.match(text)
        end = code.end() if code else 0
        if text[end : end + 1] not in ("", "/"):
            raise self.fault("a quote is never closed")
        fields = _FIELD.findall(text[:end] + ",")
        if len(fields) == 1:
            fields = _WORD.findall(text[:end])
        return [field.strip().strip("'\"") for field in fields]

    def first_fields(self, section: str) -> list[str] | None:
        """The first line of the next record, or None where the section ends."""
        if self._has_quit:
            return None
        fields = self.fields(section)
        first = fields[0].strip()
        self._has_quit = first in ("Q", "q")
        return None if self._has_quit or first == "0" else fields

    def records(self, kind: str, rows: list[list[str]], lines: list[int]) -> Records:
        return Records(kind, rows, Origin(self.file, np.array(lines, np.int64)), self.findings)

    def section(self, kind: str) -> Records:
        """A section whose records take one line each."""
        rows, lines = [], []
        while fields := self.first_fields(kind):
            rows.append(fields)
            lines.append(self.line)
        return self.records(kind, rows, lines)
