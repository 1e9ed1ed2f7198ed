"""Tables as people save them, and pandas frames, as named columns of cells.

The separator is whichever makes the best line of column names near the top, and lines above that
one are titles. Names are matched in any case and spelling: `Energy (MWh)` is `energy_mwh`.
"""

import csv
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from gridward.arrays import Bools, Floats, Ints
from gridward.errors import Fault, InputError
from gridward.formats.numerals import decimal_marks, readings
from gridward.formats.text import check_count, excerpt, read_text
from gridward.grid.findings import Findings, Origin, RowOrigin
from gridward.grid.wording import listing

if TYPE_CHECKING:
    import pandas as pd

Source: TypeAlias = "Path | pd.DataFrame | pd.Series[Any]"
Known: TypeAlias = Collection[str] | Callable[[str], bool] | None

_BLANKS = " "  # as a separator: any run of white space
# In order of preference. All fit a table of one column, and the first does not split a number at
# its decimal comma.
_SEPARATORS = ";", "\t", ",", "|", _BLANKS
_TITLE_LINES = 100
# Lines to skip: empty ones, code fences, and comments. A comment has a blank after its `#`, since
# `#N/A` is a spreadsheet's missing value.
_NO_DATA = re.compile(r"\s*(?:#\s|#$|```|$)")
_PLAIN = re.compile(r"[0-9eE+\-.\n]*")
_NO_UNIT = "", "pu", "p_u"


def column_name(heading: str) -> str:
    """A heading as a name: its words in lower case, joined by underscores."""
    text = unicodedata.normalize("NFKC", heading).casefold().replace("%", " percent ")
    return "_".join(re.findall(r"[^\W_]+", text))


class Sheet:
    """A table's cells as text, by column name, with methods that read them as numbers.

    A cell that cannot be read is a fault in `findings`, and `finish` raises them all. A column that
    is read with a `default` may be absent, and its cells may be empty.
    """

    def __init__(
        self,
        headings: dict[str, str],
        cells: dict[str, Sequence[str]],
        origin: Origin,
        separator: str = "",
        header_line: int | None = None,
    ) -> None:
        self.headings = headings  # as they were written, by name
        self.origin, self.findings = origin, Findings()
        self._cells, self._separator, self._header_line = cells, separator, header_line
        self._read: set[str] = set()

    def __len__(self) -> int:
        return len(self.origin.line)

    def __contains__(self, name: str) -> bool:
        return name in self._cells

    def refuse(self, wrong: Bools, cause: str | Callable[[int], str]) -> None:
        """Note a fault for the rows that are `wrong`."""
        self.findings.refuse(self.origin, wrong, cause)

    def refuse_column(self, name: str, cause: str) -> None:
        """Note a fault of a whole column, at the line of column names."""
        self._read.add(name)
        text = f"the column {excerpt(self.headings.get(name, name))} {cause}"
        self.findings.faults.append(Fault(text, self.origin.file, self._header_line))

    def warn(self, row: int, text: str) -> None:
        """Note a warning that names this row's line."""
        self.findings.warnings.append(str(self.origin.fault(row, text)))

    def finish(self) -> list[str]:
        """Raise what was found wrong; or return the warnings, with one for any columns not read."""
        self.findings.raise_faults()
        unread = [
            excerpt(self.headings[name]) if self.headings[name] else "one with no name"
            for name, cells in self._cells.items()
            if name not in self._read and any(cells)
        ]
        left = f"{self.origin.file}: columns that are not used: {listing(unread, 10)}"
        return [*self.findings.warnings, *([left] if unread else [])]

    def texts(self, name: str, default: str | None = None) -> list[str]:
        """The cells of a column, stripped."""
        self._read.add(name)
        cells = self._cells.get(name, [""] * len(self))
        if default is None:
            self._unreadable(np.array([not cell for cell in cells], bool), f"{name} is empty")
        return [cell or default or "" for cell in cells]

    def numbers(
        self,
        name: str,
        default: float | None = None,
        *,
        percent: bool = False,
        infinite: bool = False,
        words: Collection[str] = (),
    ) -> Floats:
        """The numbers of a column. With `percent`, 95% is 0.95. One of `words` gives NaN."""
        cells = self.texts(name, "")
        if self._marks_are_plain and _PLAIN.fullmatch("\n".join(cells)):
            with suppress(ValueError):
                if np.isfinite(values := np.array(list(map(float, cells)))).all():
                    return values
        known: dict[str, float | str] = {"": "is empty" if default is None else default}
        for cell in set(cells) - {""}:
            is_word = cell.casefold() in words
            known[cell] = math.nan if is_word else self._number(cell, percent, infinite, words)
        found = [known[cell] for cell in cells]
        is_wrong = np.array([isinstance(value, str) for value in found], bool)
        self._unreadable(is_wrong, lambda row: f"{name} {found[row]}")
        return np.array([math.nan if isinstance(value, str) else value for value in found], float)

    def whole(self, name: str, default: int | None = None) -> Ints:
        """The integers of a column."""
        values = self.numbers(name, default)
        wrong = np.isfinite(values) & ((values != np.round(values)) | (np.abs(values) > 2**53))
        self._unreadable(
            wrong, lambda i: f"{name} must be a whole number, not {excerpt(self._cells[name][i])}"
        )
        return np.where(wrong | np.isnan(values), 0, values).astype(np.int64)

    def _unreadable(self, wrong: Bools, cause: str | Callable[[int], str]) -> None:
        self.refuse(wrong, cause)
        self.findings.is_unreadable |= bool(wrong.any())

    def _number(
        self, cell: str, percent: bool, infinite: bool, words: Collection[str]
    ) -> float | str:
        """The value, or what is wrong with it."""
        found = readings(cell, percent=percent)
        if not found:
            return f"must be {' or '.join(['a number', *words])}, not {excerpt(cell)}"
        value, *others = set(found.values())
        if others:
            if (mark := self._mark_of(cell)) is None:
                either = " or ".join(f"{each:.10g}" for each in sorted(found.values()))
                return f"is {excerpt(cell)}, which may be {either}; add a digit or drop the mark"
            value = found[mark]
        return value if infinite or math.isfinite(value) else f"must be finite, not {excerpt(cell)}"

    def _mark_of(self, cell: str) -> str | None:
        """The decimal mark of a cell like 1.234, as far as the rest of the table shows it."""
        if "," not in cell and self._marks_are_plain:
            return "."
        marks = self._decimal_marks
        # A point groups thousands only beside semicolons; elsewhere 3,17 may be a list.
        is_sure = len(marks) == 1 and (self._separator == ";" or "," in cell or "." in marks)
        return min(marks) if is_sure else None

    @cached_property
    def _marks_are_plain(self) -> bool:
        has_commas = any("," in "".join(cells) for cells in self._cells.values())
        return not self._separator or (self._separator != ";" and not has_commas)

    @cached_property
    def _decimal_marks(self) -> set[str]:
        return decimal_marks(set(chain.from_iterable(self._cells.values())))


def read_sheet(
    source: Source,
    required: Sequence[str] = (),
    known: Known = None,
    *,
    aliases: Mapping[str, str] | None = None,
    label: str = "the table",
    ragged: bool = False,
) -> Sheet:
    """A table with column names, from a file or from a frame that messages call `label`.

    `known` tells the optional names from the words of a title; by default any word is a name.
    `aliases` maps other names to the caller's. With `ragged`, a row may stop short.
    """

    def name_of(heading: str) -> str:
        return (aliases or {}).get(name := column_name(heading), name)

    def is_known(name: str) -> bool:
        if known is None:
            return any(character.isalpha() for character in name)
        return name in required or (known(name) if callable(known) else name in known)

    if isinstance(source, Path):
        file, lines = str(source), _lines(source)
        separator, first = _find_header(file, lines, lambda cell: is_known(name_of(cell)))
        (line, headings), *rows = _split(file, lines, separator, first)
        while len(headings) > 1 and not headings[-1]:
            if any("".join(row[len(headings) - 1 :]) for _, row in rows):
                break
            headings.pop()
        if separator not in lines[first]:
            separator = ","  # one column, so a semicolon is no sign of decimal commas
        skipped = _units_row(list(map(name_of, headings)), rows)
        origin, columns = _columns(file, rows[len(skipped) :], len(headings), ragged)
    else:
        file, line, separator, skipped = label, None, "", []
        headings, columns = _frame_columns(source)
        origin = RowOrigin(file, np.arange(1, len(source) + 1))

    names = [name_of(heading) or f"column {i}" for i, heading in enumerate(headings, 1)]
    listed = ", ".join(excerpt(heading) for heading in headings[:10])
    causes = [f"there is no column {name} among {listed}" for name in required if name not in names]
    for name, count in Counter(names).items():
        if count > 1 and is_known(name):
            causes.append(f"the column {excerpt(name)} is there {count} times")
    if not causes and not len(origin.line):
        causes.append("there is nothing under the column names")
    if causes:
        raise InputError(Fault(cause, file, line) for cause in causes)
    cells = dict(zip(names, columns, strict=True))
    sheet = Sheet(dict(zip(names, headings, strict=True)), cells, origin, separator, line)
    sheet.findings.warnings += [f"{file}, line {at}: taken for a row of units" for at in skipped]
    return sheet


def read_columns(path: Path, names: Sequence[str], *, ragged: bool = False) -> Sheet:
    """A table with no line of names. Its first row shows the separator."""
    file, lines = str(path), _lines(path)
    first = next((line for line in lines if not _NO_DATA.match(line)), "")
    tabs_last = sorted(_SEPARATORS, key=lambda each: each == "\t")  # they may only be padding
    fitting = (each for each in tabs_last if len(_cells_of(first, each)) == len(names))
    separator = next(fitting, _BLANKS)
    origin, columns = _columns(file, list(_split(file, lines, separator, 0)), len(names), ragged)
    cells = dict(zip(names, columns, strict=True))
    return Sheet({name: name for name in names}, cells, origin, separator)


def _lines(path: Path) -> list[str]:
    text = unicodedata.normalize("NFC", read_text(path))
    check_count(text.count("\n"), "lines", str(path))
    csv.field_size_limit(max(csv.field_size_limit(), len(text)))
    return text.split("\n")


def _cells_of(line: str, separator: str) -> list[str]:
    if separator == _BLANKS:
        return line.split()
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    return [cell for cell in cells if cell.strip()]


def _find_header(file: str, lines: list[str], is_name: Callable[[str], bool]) -> tuple[str, int]:
    """The separator and the line that give the most names, and then the fewest other cells."""
    best, choice = None, None
    for i, line in enumerate(lines[:_TITLE_LINES]):
        for separator in () if _NO_DATA.match(line) else _SEPARATORS:
            cells = _cells_of(line, separator)
            count = len({cell for cell in cells if is_name(cell)})
            if separator == _BLANKS and (count < len(cells) - 1 or re.search("[;,|]", line)):
                continue  # a sentence, or names that hold blanks
            is_there = separator in line.strip(" ") and (separator != _BLANKS or len(cells) > 1)
            score = (count, count - len(cells), is_there) if count else (0, -math.inf, False)
            if cells and (best is None or score > best):
                best, choice = score, (separator, i)
    if choice is None:
        raise InputError(Fault("there is no line of column names", file))
    return choice


def _split(
    file: str, lines: list[str], separator: str, first: int
) -> Iterator[tuple[int, list[str]]]:
    """The rows that hold anything, each with the number of its first line."""
    if separator == _BLANKS:
        numbered = enumerate(lines[first:], first + 1)
        yield from ((at, line.split()) for at, line in numbered if not _NO_DATA.match(line))
        return
    at, rest = first, (line + "\n" for line in lines[first:])
    while at < len(lines):
        line = lines[at]
        if '"' in line and not _NO_DATA.match(line):
            reader = csv.reader(rest, delimiter=separator, skipinitialspace=True)
            cells, taken = next(reader), reader.line_num
            if "".join(lines[at : at + taken]).count('"') % 2 and cells[-1].endswith("\n"):
                raise InputError(Fault("a quote is never closed", file, at + 1))
        else:
            cells, taken = next(rest).split(separator), 1
        cells = [cell.strip() for cell in cells]
        # In a table of one column, "" is how a missing value is written.
        if (any(cells) or line.strip() == '""') and not _NO_DATA.match(line):
            yield at + 1, cells
        at += taken


def _units_row(names: list[str], rows: list[tuple[int, list[str]]]) -> list[int]:
    """The first row's line, if it only repeats the units that the names have or imply."""
    if len(rows) < 2 or not any(rows[0][1]):
        return []
    line, units = rows[0][0], [column_name(cell) for cell in rows[0][1]]
    fits = (
        unit in _NO_UNIT or (unit.isalpha() and name.endswith(f"_{unit}"))
        for name, unit in zip(names, units, strict=False)
    )
    return [line] if all(fits) and not any(units[len(names) :]) else []


def _columns(
    file: str, rows: list[tuple[int, list[str]]], width: int, ragged: bool
) -> tuple[Origin, list[Sequence[str]]]:
    origin, findings = Origin(file, np.array([line for line, _ in rows], np.int64)), Findings()
    cells = [row for _, row in rows]
    wrong = [any(row[width:]) or (len(row) < width and not ragged) for row in cells]

    def cause(i: int) -> str:
        hint = "; decimal commas need quotes or another separator" if len(cells[i]) > width else ""
        return f"{len(cells[i])} cells stand under {width} column names{hint}"

    findings.refuse(origin, np.array(wrong, bool), cause)
    findings.raise_faults()
    if ragged:
        check_count(width * len(rows), "cells", file)
    padded = (row if len(row) == width else (row + [""] * width)[:width] for row in cells)
    return origin, list(zip(*padded, strict=True)) or [()] * width


def _frame_columns(source: Any) -> tuple[list[str], list[Sequence[str]]]:
    """A frame's headings and cells. Its index counts as columns if it has names or holds times."""
    import pandas as pd

    frame = source.to_frame() if isinstance(source, pd.Series) else source
    index, named = frame.index, []
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    for level, name in enumerate(index.names):
        name = "time" if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex) else name
        if name is not None and column_name(str(name)) not in map(column_name, map(str, frame)):
            named.append((name, index.get_level_values(level)))
    headings, columns = [], list[Sequence[str]]()
    for name, given in (*named, *frame.items()):
        values = pd.Series(given)
        if values.dtype.kind == "m":
            values = pd.Series(values.to_numpy() / np.timedelta64(1, "h"))
        pairs = zip(values.tolist(), values.isna().tolist(), strict=True)
        headings.append(" ".join(map(str, name)) if isinstance(name, tuple) else str(name))
        columns.append(["" if is_missing else str(value).strip() for value, is_missing in pairs])
    return headings, columns
