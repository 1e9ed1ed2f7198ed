"""A table of named columns that is built on first use, and its CSV file."""

import csv
import io
from collections.abc import Callable, Mapping
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gridward.errors import Fault, InputError
from gridward.results.atomic import atomic_write

if TYPE_CHECKING:
    import pandas as pd

Column = NDArray[Any]
Columns = Mapping[str, ArrayLike]

_TYPE_OF_KIND = {"i": "int", "u": "int", "f": "float", "b": "bool", "U": "text", "O": "text"}
# A spreadsheet would take text that starts with one of these for a formula. It is written behind
# an apostrophe, and so is text that starts with an apostrophe or a blank.
_UNSAFE_STARTS = ("=", "+", "-", "@", "'")


class Table:
    """`keys` name the columns that identify a row. `columns` may be a function, called once."""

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
        return list(zip(*(self[key].tolist() for key in self.keys), strict=True))

    def frame(self) -> "pd.DataFrame":
        """A new pandas frame, indexed by the keys."""
        import pandas as pd

        frame = pd.DataFrame(self.columns, copy=True)
        return frame.set_index(list(self.keys)) if self.keys else frame

    def schema(self) -> dict[str, Any]:
        types = {name: _TYPE_OF_KIND[column.dtype.kind] for name, column in self.columns.items()}
        return {"keys": list(self.keys), "columns": types}


def write_csv(table: Table, path: Path) -> None:
    """Floats are written with as many digits as it takes to read back the same number."""
    cells = []
    for column in table.columns.values():
        values = column.tolist()
        if _TYPE_OF_KIND[column.dtype.kind] == "text":
            values = [_guarded(text) for text in values]
        elif column.dtype.kind == "f" and np.isnan(column).any():
            values = ["" if value != value else value for value in values]
        cells.append(values)
    with atomic_write(path) as file:
        text = io.TextIOWrapper(file, "utf-8", "backslashreplace", newline="")
        writer = csv.writer(text)
        writer.writerow(table.columns)
        writer.writerows(zip(*cells, strict=True))
        text.detach()


def read_csv(path: Path, keys: tuple[str, ...], types: Mapping[str, str]) -> Table:
    """The columns named in `types`, in whatever order the file has its rows and columns."""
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


def _guarded(text: str) -> str:
    return "'" + text if text.startswith(_UNSAFE_STARTS) or text[:1].isspace() else text


_PARSERS: dict[str, tuple[Callable[[str], Any], type, str]] = {
    "int": (lambda cell: np.int64(int(cell)), np.int64, "a whole number"),
    "float": (lambda cell: float(cell or "nan"), np.float64, "a number"),
    "bool": (lambda cell: {"true": True, "false": False}[cell.lower()], bool, "True or False"),
    "text": (lambda cell: cell.removeprefix("'"), object, "text"),
}
COLUMN_TYPES = frozenset(_PARSERS)
