"""The lists, maps and tables of a WECC folder: words between blanks, matched by name."""

import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from gridward.arrays import Floats, Ints
from gridward.errors import Fault, InputError
from gridward.formats.commitment.sizes import LARGEST_NUMBER
from gridward.formats.text import check_count, excerpt, read_text
from gridward.grid.commitment import Names

Row = tuple[int, list[str]]  # a line's number and its words


class WeccFile:
    """One file of a WECC folder. Blank lines and comments, which begin with #, are skipped."""

    def __init__(self, path: Path) -> None:
        self.path = path
        lines = enumerate(read_text(path).split("\n"), 1)
        self._lines = [(number, line) for number, line in lines if line.strip()[:1] not in "#"]
        check_count(len(self._lines), "rows", str(path), None)
        if not self._lines:
            raise self.fault("the file is empty")

    def fault(self, cause: str, line: int | None = None) -> InputError:
        return InputError(Fault(cause, str(self.path), line))

    def names(self) -> Names:
        """The names of a list, which has one in each row."""
        return tuple(self._by_name(1))

    def numbers(self, names: Names, least: float = -math.inf, *, integer: bool = False) -> Floats:
        """The number that a map gives for each name."""
        values = []
        for name, (line, words) in zip(names, self._of(names), strict=True):
            values.append(self._number(words[1], name, line, least))
            if integer and not values[-1].is_integer():
                raise self.fault(f"{excerpt(name)} needs whole hours, not {words[1]}", line)
        return np.array(values, float)

    def choices(self, names: Names, allowed: Mapping[str, int], wanted: str) -> Ints:
        """The word that a map gives for each name, translated by `allowed`."""
        rows = list(self._of(names))
        for line, words in rows:
            if words[1] not in allowed:
                raise self.fault(f"{excerpt(words[1])} is not {wanted}", line)
        return np.array([allowed[words[1]] for _, words in rows], np.int64)

    @property
    def hours(self) -> int:
        return len(self._lines) - 1

    def table(self, names: Names, hours: int, first: int = 0, least: float = -math.inf) -> Floats:
        """(names, hours), from the rows under the header that begin at `first`."""
        line, header = self._lines[0][0], _split(self._lines[0][1])
        if not {*header[1:]} <= {*names}:
            spelling = {name.casefold(): name for name in names}
            header = [spelling.get(word.casefold(), word) for word in header]
        self._match(header[1:], names, [line] * len(header), line)
        values = np.empty((hours, len(names)))
        for hour, (line, text) in enumerate(self._lines[1 + first : 1 + first + hours]):
            words = self._words(line, text, len(header))
            # The wind files count either each sample's hours or all their rows.
            if self._number(words[0], "the hour", line) not in (hour + 1, first + hour + 1):
                raise self.fault(f"hour {hour + 1} should stand here, not {words[0]}", line)
            cells = zip(words[1:], header[1:], strict=True)
            values[hour] = [self._number(word, name, line, least) for word, name in cells]
        column = {name: at for at, name in enumerate(header[1:])}
        return values.T[[column[name] for name in names]]

    def _words(self, line: int, text: str, count: int) -> list[str]:
        words = _split(text)
        if len(words) != count:
            raise self.fault(
                f"{len(words)} words stand where {count} should: {excerpt(text)}", line
            )
        return words

    def _by_name(self, count: int) -> dict[str, Row]:
        rows: dict[str, Row] = {}
        for line, text in self._lines:
            words = self._words(line, text, count)
            if words[0] in rows:
                raise self.fault(f"{excerpt(words[0])} is given twice", line)
            rows[words[0]] = line, words
        return rows

    def _of(self, names: Names) -> Iterator[Row]:
        rows = self._by_name(2)
        self._match(list(rows), names, [line for line, _ in rows.values()], None)
        return (rows[name] for name in names)

    def _match(
        self, given: Sequence[str], names: Names, lines: Sequence[int], header: int | None
    ) -> None:
        known, seen = set(names), set()
        for name, line in zip(given, lines, strict=False):
            if name not in known or name in seen:
                cause = "is given twice" if name in seen else "is not in the folder's list of them"
                raise self.fault(f"{excerpt(name)} {cause}", line)
            seen.add(name)
        if missing := [name for name in names if name not in seen]:
            raise self.fault(f"there is no value for {excerpt(missing[0])}", header)

    def _number(self, word: str, name: str, line: int, least: float = -math.inf) -> float:
        try:
            value = float(word.replace("−", "-")) if "_" not in word else math.nan
        except ValueError:
            value = math.nan
        if not abs(value) <= LARGEST_NUMBER:
            wanted = f"a number of at most {LARGEST_NUMBER:g}, with a point for decimals"
            raise self.fault(f"{excerpt(name)} needs {wanted}, not {excerpt(word)}", line)
        if value < least:
            raise self.fault(f"{excerpt(name)} needs {least:g} or more, not {word}", line)
        return value


def _split(line: str) -> list[str]:
    """At blanks; or, as a spreadsheet may have saved it, at semicolons or commas."""
    words = line.split()
    if ";" in line:
        words = line.replace(";", " ").split()
    elif len(words) == 1:
        words = line.replace(",", " ").split()
    return [word.strip('"') for word in words]
