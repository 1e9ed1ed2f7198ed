"""Rows from a pandas frame or from mappings, as checked columns."""

import math
from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from gridward.errors import Fault, InputError
from gridward.formats.numerals import LARGEST, in_range
from gridward.formats.text import check_count
from gridward.grid.findings import Findings, RowOrigin


class UserRows:
    """A table that the user gave. A cell that is absent, None or NaN counts as not given."""

    def __init__(self, label: str, given: object, known: Sequence[str], findings: Findings) -> None:
        self._cells, self._findings = _records(label, given), findings
        self._origin = RowOrigin(label, np.arange(1, len(self) + 1))
        check_count(len(self), "rows", label)
        for name in dict.fromkeys(name for row in self._cells for name in row):
            if name not in known:
                near = get_close_matches(str(name), known, 1)
                hint = f"did you mean {near[0]}?" if near else f"there are {', '.join(known)}"
                findings.faults.append(Fault(f"there is no column {name!r}; {hint}", label))

    def __len__(self) -> int:
        return len(self._cells)

    def refuse(self, wrong: Any, cause: Any) -> None:
        """Record a fault for each row that is `wrong`."""
        self._findings.refuse(self._origin, np.asarray(wrong, bool), cause)

    def cells(self, name: str) -> list[Any]:
        """A column as it was given, with None for the empty cells."""
        cells = (row.get(name) for row in self._cells)
        return [None if c is pd.NA or (isinstance(c, Real) and c != c) else c for c in cells]

    def texts(self, name: str) -> list[str | None]:
        """A column as text. The id 1.0 reads as "1", since pandas makes floats beside a NaN."""
        return [
            None if cell is None else f"{cell:.15g}" if isinstance(cell, float) else str(cell)
            for cell in self.cells(name)
        ]

    def numbers(self, name: str, kind: str, *, required: bool = False) -> Any:
        """A column as floats, with NaN for the empty cells.

        `kind` says what is accepted: a `number`, a `limit` (which may be infinite), a `whole`
        number or a `flag`.
        """
        cells = self.cells(name)
        values = np.array([as_float(cell) for cell in cells])
        is_finite = np.abs(values) < LARGEST
        fits, wanted = {
            "limit": (is_finite | np.isinf(values), "a number"),
            "number": (is_finite, "a finite number"),
            "whole": ((np.abs(values) < 2**53) & (values == np.round(values)), "a whole number"),
            "flag": (np.isin(values, (0, 1)), "True or False"),
        }[kind]
        is_given = np.array([cell is not None or required for cell in cells], bool)
        self.refuse(is_given & ~fits, lambda i: f"{name} must be {wanted}, not {cells[i]!r:.60}")
        return np.where(fits, in_range(values), math.nan)


def as_float(cell: Any) -> float:
    """A cell as a float, or NaN if it is no real number."""
    try:
        return float(cell) if isinstance(cell, Real | np.bool_) else math.nan
    except OverflowError:
        return math.nan


def _records(label: str, given: Any) -> list[Mapping[Any, Any]]:
    if isinstance(given, pd.Series):
        given = given.to_frame()
    if isinstance(given, pd.DataFrame):
        if not given.columns.is_unique:
            raise InputError(Fault("two columns have the same name", label))
        levels = [name for name in given.index.names if name is not None and name not in given]
        return list((given.reset_index(levels) if levels else given).to_dict("records"))
    rows = [given] if isinstance(given, Mapping) else given
    if rows is None or isinstance(rows, Iterable):
        rows = [] if rows is None else list(rows)
        if all(isinstance(row, Mapping) for row in rows):
            return rows
    raise InputError(f"{label} must be a pandas frame, or a list with a dict for each row")
