"""MATLAB's values, and the budget within which a file may compute them.

A matrix is a two-dimensional array of floats or booleans, a cell array one of objects, a string
a `str` and a struct a `dict`.
"""

from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gridward.arrays import Floats, Ints
from gridward.formats.text import MOST_NESTING

Array: TypeAlias = NDArray[Any]

# What any file may use. A longer one gets more, so that these never refuse plain data.
MOST_STEPS, STEPS_PER_CHARACTER = 500_000, 1
MOST_NUMBERS, NUMBERS_PER_CHARACTER = 50_000_000, 4


class EvaluationError(Exception):
    """A statement cannot be evaluated. The first caller that knows its line fills that in."""

    def __init__(self, cause: str, line: int | None = None) -> None:
        self.cause, self.line = cause, line


class NotEvaluatedError(EvaluationError):
    """A statement may be valid MATLAB, but is beyond what is evaluated here."""


class LocatedMatrix(np.ndarray):
    """A matrix that knows the line of each row. What is computed from it does not."""

    lines: Ints | None = None


@dataclass(frozen=True, eq=False)
class RaggedMatrix:
    """A table whose rows differ in length, as other tools write costs. It cannot be computed on."""

    values: Floats  # padded with NaN
    widths: Ints
    lines: Ints

    def odd_rows(self) -> tuple[NDArray[np.bool_], int]:
        """Those that differ from the usual length, and that length."""
        usual = int(np.bincount(self.widths).argmax())
        return self.widths != usual, usual


@dataclass(frozen=True, eq=False)
class Sparse:
    """A sparse matrix in coordinate form. Entries at the same place add up."""

    shape: tuple[int, int]
    rows: Ints
    columns: Ints
    values: Floats


@dataclass(frozen=True)
class Opaque:
    """A value that is not read, such as a function handle."""

    kind: str


Value: TypeAlias = Array | str | dict[str, Any] | RaggedMatrix | Sparse | Opaque


class EvaluationBudget:
    """Bounds the time and memory that a file may take. An array is counted before it is made."""

    def __init__(self, steps: int, numbers: int) -> None:
        self._steps = self._all_steps = steps
        self._all_numbers = numbers
        self._numbers = float(numbers)

    @classmethod
    def for_file(cls, characters: int) -> Self:
        """The budget of a file of this length."""
        return cls(
            MOST_STEPS + STEPS_PER_CHARACTER * characters,
            MOST_NUMBERS + NUMBERS_PER_CHARACTER * characters,
        )

    def step(self, count: int = 1) -> None:
        """Count so many steps of evaluation, and refuse the file if it has taken too many."""
        self._steps -= count
        if self._steps < 0:
            raise NotEvaluatedError(
                f"the file takes more than its limit of {self._all_steps:,} steps"
            )

    def numbers(self, rows: float, columns: float = 1) -> None:
        """Count a matrix of this size, and refuse the file if it has made too many numbers."""
        self._numbers -= max(rows * columns, rows, columns)  # an empty matrix may still be long
        if not self._numbers >= 0:
            limit = self._all_numbers
            raise NotEvaluatedError(f"the file computes more than its limit of {limit:,} numbers")


def scalar(number: float) -> Floats:
    """A number as MATLAB holds it: a 1×1 matrix."""
    return np.array([[number]], np.float64)


def with_lines(values: Array, lines: Ints | None) -> Array:
    """`values` as a matrix that knows the line of the file on which each row stands."""
    if lines is None:
        return values
    view = values.view(LocatedMatrix)
    view.lines = lines
    return view


def lines_of(value: Value) -> Ints | None:
    """The line of the file of each row of a matrix, where that is known."""
    return value.lines if isinstance(value, LocatedMatrix | RaggedMatrix) else None


def is_cell(value: Value) -> bool:
    """Whether `value` is a cell array."""
    return isinstance(value, np.ndarray) and value.dtype == object


def cell_of(value: Value) -> Array:
    """A 1×1 cell array that holds `value`, unless that is a cell array or a struct.

    No case needs those nested, and NumPy crashes as it frees a deep nest, so they become `Opaque`.
    """
    cell = np.empty((1, 1), object)
    cell[0, 0] = Opaque("nested") if is_cell(value) or isinstance(value, dict) else value
    return cell


def blank(shape: tuple[int, int], dtype: np.dtype[Any]) -> Array:
    """Zeros, or cells that are empty."""
    array = np.zeros(shape, dtype)
    if dtype == np.dtype(object):
        array[...] = cell_of(np.empty((0, 0)))
    return array


def as_array(value: Value) -> Array:
    """`value`, which must be a matrix or a cell array."""
    if isinstance(value, np.ndarray):
        return value
    if isinstance(value, RaggedMatrix):
        odd, usual = value.odd_rows()
        i = odd.argmax()
        cause = f"this row has {value.widths[i]} values; others have {usual}"
        raise EvaluationError(cause, int(value.lines[i]))
    kind = {str: "text", dict: "a struct", Sparse: "a sparse matrix"}.get(type(value), "an object")
    raise NotEvaluatedError(f"{kind} stands where numbers should")


def as_numbers(value: Value) -> Floats:
    """`value`, which must be a matrix, as floats."""
    if is_cell(value):
        raise EvaluationError("a cell array stands where numbers should")
    return np.asarray(as_array(value), np.float64)


def as_truths(value: Value) -> NDArray[np.bool_]:
    """`value`, which must be a matrix without NaN, as booleans."""
    numbers = as_numbers(value)
    if np.isnan(numbers).any():
        raise EvaluationError("NaN is neither true nor false")
    return numbers != 0


def as_number(value: Value) -> float:
    """`value`, which must be a single number."""
    numbers = as_numbers(value)
    if numbers.size != 1:
        raise NotEvaluatedError(f"{numbers.size} numbers stand where one should")
    return float(numbers.item())


def as_whole(value: Value, least: int) -> Ints:
    """`value`, which must hold whole numbers of at least `least`."""
    numbers = as_numbers(value)
    wrong = ~((numbers >= least) & (numbers < 2**53) & (numbers == np.floor(numbers)))
    if wrong.any():
        raise EvaluationError(f"{numbers[wrong][0]:g} must be a whole number of at least {least}")
    return numbers.astype(np.int64)


def copied(value: Value, budget: EvaluationBudget, depth: int = 0) -> Value:
    """A copy of `value` for a variable, which assignments may then change in place.

    The contents of cells are shared, since no statement changes them in place.
    """
    if isinstance(value, np.ndarray):
        budget.numbers(value.size)
        return with_lines(np.array(value), lines_of(value))
    if not isinstance(value, dict):
        return value
    if depth >= MOST_NESTING:
        raise EvaluationError(
            f"structs are nested more than {MOST_NESTING} deep, which is the limit"
        )
    budget.step(len(value))
    return {name: copied(member, budget, depth + 1) for name, member in value.items()}
