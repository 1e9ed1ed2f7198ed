"""The syntax of PSS/E's `.raw`, `.rop` and `.inl` files: sections of records, made of fields."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from operator import itemgetter
from pathlib import Path

import numpy as np

from gridward.arrays import Bools, Floats, Ints, Texts
from gridward.errors import Fault, InputError
from gridward.formats.numerals import as_number
from gridward.formats.text import excerpt, read_lines
from gridward.grid.findings import Findings, Origin

# Nearly every line has no comment and nothing awkward between its quotes.
_PLAIN = re.compile(r"""[^'"/]*+(?:'[^',/]*+'[^'"/]*+)*+""")
_PLAIN_RECORD = re.compile(r" *+[1-9][0-9]*+ *+," + _PLAIN.pattern)
_INNER_BLANK = re.compile(r"[^\s,]\s++[^\s,]")
_QUOTED = r"""'(?:[^']++|(?<=\w)'(?=[^\W\d]))*+'|"[^"]*\""""  # as in 'O'NEIL'
_CODE = re.compile(rf"""(?:[^'"/]++|{_QUOTED})*+""")
_WORD = re.compile(rf"""{_QUOTED}|[^\s'"]+""")
_FIELD = re.compile(rf"""((?:[^'",]++|{_QUOTED})*+),""")
_BARE_NAME = re.compile(r"""\s*[^\W\d][^'"]*""")
_LONGEST_ID = 40


@dataclass(frozen=True, eq=False)
class Records:
    """Lines of one kind, whose fields have names.

    A field that cannot be read is a fault in `findings`. With a `default` it may be left out.
    """

    kind: str
    layout: Mapping[str, int]  # where each field stands, from 0
    rows: list[list[str]]
    origin: Origin
    findings: Findings
    has_defaults: bool = True  # otherwise only a field that the layout lacks takes its default
    parent: Texts | None = None  # for the parts of a larger record: its name or number
    table_row: Ints | None = None  # where the file has rows instead of lines

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, kept: Bools) -> "Records":
        """The records that are `kept`."""
        if kept.all():
            return self
        return replace(
            self,
            rows=[self.rows[i] for i in np.flatnonzero(kept).tolist()],
            origin=Origin(self.origin.file, self.origin.line[kept]),
            parent=None if self.parent is None else self.parent[kept],
            table_row=None if self.table_row is None else self.table_row[kept],
        )

    def parts_of(self, parent: str) -> "Records":
        """The records that belong to the larger record with this name."""
        assert self.parent is not None
        return self.take(self.parent == parent)

    def refuse(self, wrong: Bools, cause: str | Callable[[int], str]) -> None:
        """Record a fault for each record that is `wrong`."""

        def placed(i: int) -> str:
            row = "" if self.table_row is None else f"{self.kind} row {self.table_row[i]}: "
            return row + (cause if isinstance(cause, str) else cause(i))

        self.findings.refuse(self.origin, wrong, placed)

    def refuse_field(self, wrong: Bools, name: str, wanted: str) -> None:
        """Record that this field is not what is `wanted`, as in "0 or 1"."""

        def cause(i: int) -> str:
            at = self.layout.get(name, len(self.rows[i]))
            cell = "".join(self.rows[i][at : at + 1]).strip()
            found = f"is {excerpt(cell)}, not {wanted}" if cell else "is missing"
            place = f" (field {at + 1} of the {self.kind} record)" * (self.table_row is None)
            return f"{name.upper()}{place} {found}"

        self.refuse(wrong, cause)

    def _unreadable(self, wrong: Bools, name: str, wanted: str) -> None:
        if wrong.any():
            self.refuse_field(wrong, name, wanted)
            self.findings.is_unreadable = True

    def cells(self, name: str) -> list[str]:
        """A field as it is written, and empty where a record stops short of it."""
        if (at := self.layout.get(name)) is None:
            return [""] * len(self)
        try:
            return list(map(itemgetter(at), self.rows))
        except IndexError:
            return [row[at] if len(row) > at else "" for row in self.rows]

    def labels(self, name: str) -> Texts:
        """Free text, cut to a length and to characters that any message can show."""
        cells = [cell.strip()[:_LONGEST_ID] for cell in self.cells(name)]
        return np.array(
            cells if "".join(cells).isprintable() else [repr(c)[1:-1] for c in cells], str
        )

    def ids(self, name: str) -> Texts:
        """A field that identifies an element; "1" where it is left out."""
        default = "1" if self.has_defaults or name not in self.layout else ""
        values = [cell.strip() or default for cell in self.cells(name)]
        wrong = {
            v
            for v in set(values)
            if not 0 < len(v) <= _LONGEST_ID or "," in v or not v.isprintable()
        }
        if wrong:
            self._unreadable(np.array([value in wrong for value in values]), name, "an identifier")
        return np.array(["1"] * len(self) if wrong else values, str)

    def lenient(self, name: str, default: Floats | float) -> Floats:
        """A field that is not checked: NaN where it is not a number."""
        if name not in self.layout:
            return np.full(len(self), default, float)
        cells = self.cells(name)
        try:
            return np.fromiter(map(float, cells), float, len(cells))
        except ValueError:
            is_blank = np.array([not cell.strip() for cell in cells])
            return np.where(is_blank, default, [as_number(cell) for cell in cells])

    def numbers(
        self, name: str, default: Floats | float = np.nan, *, limit: bool = False
    ) -> Floats:
        """A field that must be a finite number. A `limit` may also be infinite."""
        has_default = self.has_defaults or name not in self.layout
        values = self.lenient(name, default if has_default else np.nan)
        wrong = np.isnan(values) if limit and self.has_defaults else ~np.isfinite(values)
        self._unreadable(wrong, name, "a finite number")
        return np.where(wrong, 0.0, values)

    def whole(self, name: str, default: float = np.nan) -> Ints:
        """A field that must be a whole number."""
        values = self.numbers(name, default)
        wrong = (values != np.round(values)) | (np.abs(values) > 2**53)
        self._unreadable(wrong, name, "a whole number")
        return np.where(wrong, 0, values).astype(np.int64)

    def code(self, name: str, default: float, least: int, most: int) -> Ints:
        """A field that must be one of the whole numbers from `least` to `most`."""
        before = len(self.findings.faults)
        values = self.whole(name, default)
        if len(self.findings.faults) == before:
            wanted = f"{least} or {most}" if most == least + 1 else f"{least} to {most}"
            self._unreadable((values < least) | (values > most), name, wanted)
        return values.clip(least, most)

    def status(self, name: str = "stat") -> Bools:
        """Which records are in service."""
        return self.code(name, 1, 0, 1) == 1


def layout_of(names: str) -> dict[str, int]:
    """The position of each field, from their names in order."""
    return {name: at for at, name in enumerate(names.split())}


class RecordFile:
    """Reads a file from top to bottom. Sections are known by their order alone.

    A line with no comma is split at blanks. With `mixes_separators`, so is one with commas.
    """

    def __init__(self, path: Path, findings: Findings, *, mixes_separators: bool = False) -> None:
        self.file, self.findings, self.mixes_separators = str(path), findings, mixes_separators
        self._lines = read_lines(path)
        while self._lines and self._lines[-1].lstrip()[:1] in ("", "/", "@"):
            self._lines.pop()
        self.line = 0  # the number of the line that was read last
        self.has_quit = False

    def fault(self, cause: str) -> InputError:
        """An error at the present line, after which the file cannot be followed."""
        return InputError([*self.findings.faults, Fault(cause, self.file, self.line or None)])

    @property
    def is_finished(self) -> bool:
        return self.has_quit or self.line >= len(self._lines)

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

    def peek(self, section: str) -> list[str]:
        """As `fields`, but the line stays unread. Empty at the end of the file."""
        if self.is_finished:
            return []
        line, fields = self.line, self.fields(section)
        self.line = line
        return fields

    def _is_mixed(self, text: str) -> bool:
        return self.mixes_separators and bool(_INNER_BLANK.search("x".join(text.split("'")[::2])))

    def _split(self, text: str) -> list[str]:
        if "," in text and _PLAIN.fullmatch(text) and not self._is_mixed(text):
            return text.replace("'", "").split(",")
        if text.lstrip().startswith("@!"):
            return []
        code = _CODE.match(text)
        end = code.end() if code else 0
        if text[end : end + 1] not in ("", "/"):
            raise self.fault("a quote is never closed")
        fields = _FIELD.findall(text[:end] + ",")
        if len(fields) == 1:
            fields = _WORD.findall(text[:end])
        elif self.mixes_separators:
            words = [_WORD.findall(field) or [""] for field in fields]
            # Between commas, some writers leave a name with blanks in it unquoted.
            pairs = zip(fields, words, strict=True)
            if not all(len(parts) == 1 or _BARE_NAME.fullmatch(field) for field, parts in pairs):
                fields = [word for parts in words for word in parts]
        return [field.strip().strip("'\"") for field in fields]

    def first_fields(self, section: str) -> list[str] | None:
        """The first line of the next record, or None where the section ends."""
        if self.has_quit:
            return None
        fields = self.fields(section)
        first = fields[0].strip()
        if first not in ("0", "Q", "q") or self.last_text.lstrip()[0] in "'\"":
            return fields
        self.has_quit = first != "0"
        return None

    def records(self, kind: str, names: str, rows: list[list[str]], lines: list[int]) -> Records:
        origin = Origin(self.file, np.array(lines, np.int64))
        return Records(kind, layout_of(names), rows, origin, self.findings)

    def lines_of(self, kind: str) -> tuple[list[list[str]], list[int]]:
        """The fields and the number of each line up to the end of the section."""
        rows, lines = [], []
        while True:
            # Plain records that start with a bus number make up nearly all of a large file.
            for at in range(self.line, 0 if self.has_quit else len(self._lines)):
                text = self._lines[at]
                if not _PLAIN_RECORD.fullmatch(text) or self._is_mixed(text):
                    break
                rows.append(text.replace("'", "").split(","))
                lines.append(at + 1)
                self.line = at + 1
            if not (fields := self.first_fields(kind)):
                return rows, lines
            rows.append(fields)
            lines.append(self.line)

    def section(self, kind: str, names: str = "") -> Records:
        """A section whose records take one line each."""
        return self.records(kind, names, *self.lines_of(kind))
