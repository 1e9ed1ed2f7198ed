"""A table of named columns that is built on first use, and its CSV file."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gridward.errors import Fault, InputError
from gridward.runtime.atomic import atomic_write

if TYPE_CHECKING:
    import pandas as pd

Column = NDArray[Any]
Columns = Mapping[str, ArrayLike]

_TYPE_OF_KIND = {"i": "int", "u": "int", "f": "float", "b": "bool", "U": "text", "O": "text"}
# A spreadsheet would take text that starts with one of these for a formula. It is written behind
# an apostrophe, and so is text that starts with an apostrophe or a blank.
_UNSAFE_STARTS = ("=", "+", "-", "@", "'")
_ROWS_AT_ONCE, _LARGE_BYTES = 2**15, 2**22


class Table:
    """Named columns of equal length.

    `keys` name the columns that identify a row. `columns` may be a function, which is called
    once, when the table is first used.
    """

    def __init__(self, keys: tuple[str, ...], columns: Columns | Callable[[], Columns]) -> None:
        self.keys = keys
        self._source = columns

    @cached_property
    def columns(self) -> dict[str, Column]:
        source = self._source() if callable(self._source) else self._source
        return {name: np.asarray(values) for name, values in source.items()}

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def __getitem__(self, name: str) -> Column:
        return self.columns[name]

    def __reduce__(self) -> tuple[Any, ...]:
        return Table, (self.keys, self.columns)

    def with_columns(self, extra: Columns | Callable[[], Columns]) -> "Table":
        """This table with more columns, each in the order of its rows."""
        return Table(self.keys, lambda: self.columns | Table((), extra).columns)

    def row_keys(self) -> list[tuple[Any, ...]]:
        """The key of each row."""
        return list(zip(*(self[key].tolist() for key in self.keys), strict=True))

    def frame(self) -> "pd.DataFrame":
        """A new pandas frame, indexed by the keys."""
        import pandas as pd

        frame = pd.DataFrame(self.columns, copy=True)
        return frame.set_index(list(self.keys)) if self.keys else frame

    def schema(self) -> dict[str, Any]:
        """The keys and the types of the columns, as `result.json` records them."""
        types = {name: _TYPE_OF_KIND[column.dtype.kind] for name, column in self.columns.items()}
        return {"keys": list(self.keys), "columns": types}


def write_csv(table: Table, path: Path) -> None:
    """Write `table` whole or not at all. Floats get all the digits that reading back takes."""
    with atomic_write(path) as file:
        file.write(_lines([_quoted(name)] for name in table.columns))
        for first in range(0, len(table), _ROWS_AT_ONCE):
            file.write(_lines(_cells(c[first:][:_ROWS_AT_ONCE]) for c in table.columns.values()))


def _lines(columns: Iterable[list[str]]) -> bytes:
    # An empty line would be no row at all.
    lines = (line or '""' for line in map(",".join, zip(*columns, strict=True)))
    return ("\r\n".join(lines) + "\r\n").encode("utf-8", "backslashreplace")


def _cells(column: Column) -> list[str]:
    if _TYPE_OF_KIND[column.dtype.kind] == "text":
        texts = column.tolist()
        return list(map({text: _quoted(_guarded(text)) for text in set(texts)}.__getitem__, texts))
    # Spelling out a number is most of the work, and many repeat.
    distinct, which = np.unique(column + column.dtype.type(0), return_inverse=True)
    cells = np.array(list(map(repr, distinct.tolist())), object)
    cells[distinct != distinct] = ""
    return cells[which].tolist()


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"' if re.search('[,"\r\n]', text) else text


def read_csv(path: Path, keys: tuple[str, ...], types: Mapping[str, str]) -> Table:
    """The columns named in `types`, in whatever order the file has its rows and columns."""
    if (table := _read_if_large(path, keys, types)) is not None:
        return table
    try:
        content = path.read_bytes().decode("utf-8-sig")
        # One cell may list thousands of buses.
        csv.field_size_limit(max(csv.field_size_limit(), len(content)))
        reader = csv.reader(io.StringIO(content, newline=""), strict=True)
        header = next(reader, [])
        rows = [(reader.line_num, row) for row in reader if row]
    except OSError as error:
        raise InputError(Fault(f"cannot be read: {error.strerror}", str(path))) from None
    except (UnicodeDecodeError, csv.Error) as error:
        raise InputError(Fault(f"is not a CSV file in UTF-8: {error}", str(path))) from None
    if missing := [name for name in (*keys, *types) if name not in header or name not in types]:
        raise InputError(Fault(f"there is no column {missing[0]}", str(path), 1))
    for line, row in rows:
        if len(row) != len(header):
            cause = f"{len(row)} cells stand under {len(header)} column names"
            raise InputError(Fault(cause, str(path), line))

    columns: dict[str, Column] = {}
    for name, type_ in types.items():
        (parse, dtype, wanted), at, values = _PARSERS[type_], header.index(name), []
        for line, row in rows:
            try:
                values.append(parse(row[at]))
            except (ValueError, KeyError, OverflowError):
                cause = f"{name} must be {wanted}, not {row[at]!r}"
                raise InputError(Fault(cause, str(path), line)) from None
        columns[name] = np.array(values, dtype)
    return Table(keys, columns)


def _read_if_large(path: Path, keys: tuple[str, ...], types: Mapping[str, str]) -> Table | None:
    """The table as pandas' faster parser reads it, or None to leave it to `read_csv`.

    That is so for a small file, and for any that pandas may have misread, since only our own
    parser can name the line of a fault.
    """
    try:
        if path.stat().st_size < _LARGE_BYTES or not set(keys) <= set(types):
            return None
        import pandas as pd

        dtypes: Any = {name: _PARSERS[type_][1] for name, type_ in types.items()}
        empty = {name: [""] for name, type_ in types.items() if type_ == "float"}
        # From 3.1 on, pandas reads floats exactly unasked, and warns if it is asked.
        is_old = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
        exactly: Any = {"float_precision": "round_trip"} if is_old else {}
        frame = pd.read_csv(path, dtype=dtypes, keep_default_na=False, na_values=empty, **exactly)
        columns = {name: frame[name].to_numpy(copy=True) for name in types}
        with path.open("rb") as file:
            commas = sum(chunk.count(b",") for chunk in iter(lambda: file.read(2**22), b""))
    except (OSError, ValueError, KeyError, OverflowError, TypeError):
        return None
    # pandas fills up a short row, and takes a long one's first cell for an index.
    if commas != (len(frame) + 1) * (frame.shape[1] - 1):
        return None
    for name in (name for name, type_ in types.items() if type_ == "text"):
        which, texts = pd.factorize(columns[name])
        columns[name] = np.array([_PARSERS["text"][0](text) for text in texts], object)[which]
    return Table(keys, columns)


def _guarded(text: str) -> str:
    return "'" + text if text.startswith(_UNSAFE_STARTS) or text[:1].isspace() else text


_PARSERS: dict[str, tuple[Callable[[str], Any], type, str]] = {
    "int": (lambda cell: np.int64(int(cell)), np.int64, "a whole number"),
    "float": (lambda cell: float(cell or "nan"), np.float64, "a number"),
    "bool": (lambda cell: {"true": True, "false": False}[cell.lower()], bool, "True or False"),
    "text": (lambda cell: cell.removeprefix("'"), object, "text"),
}
COLUMN_TYPES = frozenset(_PARSERS)
