"""A problem as a file gives it: with names, and with scenarios that change a few of its numbers."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from gridward.arrays import Bools, Floats, Ints
from gridward.twostage.problem import SecondStage, TwoStage
from gridward.twostage.program import LinearRows, Program

Changes = tuple[Ints, Floats]  # places in a template's numbers, and their new values


@dataclass(frozen=True, eq=False)
class Template:
    """A stage with all its numbers in one array.

    Their order: the constant; by column the cost, lower and upper bound; by row the right-hand
    side and the range (NaN for none); the entries of the matrix.
    """

    numbers: Floats
    integer: Bools
    senses: NDArray[np.str_]  # L, G or E
    entries: tuple[Ints, Ints]  # rows and columns
    width: int
    sign: float  # −1 turns a maximisation round

    @property
    def first_entry(self) -> int:
        """Where in `numbers` the matrix begins."""
        return len(self.numbers) - len(self.entries[0])

    @cached_property
    def smallest_coefficient(self) -> float:
        return _smallest(self.numbers[self.first_entry :])

    def program(self, changes: Sequence[Changes] = ()) -> Program:
        numbers = self.numbers.copy()
        for places, values in changes:
            numbers[places] = values
        columns, rows = len(self.integer), len(self.senses)
        ends = np.cumsum([1, columns, columns, columns, rows, rows])
        offset, cost, lower, upper, side, span, entries = np.split(numbers, ends)
        is_equation = self.senses == "E"
        reach = np.where(np.isnan(span), np.where(is_equation, 0.0, np.inf), abs(span))
        goes_down = (self.senses == "L") | (is_equation & (span < 0))
        far = np.where(goes_down, -reach, reach)
        far[np.isfinite(far)] += side[np.isfinite(far)]
        matrix = sparse.csr_array((entries, self.entries), shape=(rows, self.width))
        matrix.eliminate_zeros()
        return Program(
            self.sign * cost,
            np.where(self.integer, np.ceil(lower - 1e-9), lower),
            np.where(self.integer, np.floor(upper + 1e-9), upper),
            self.integer,
            LinearRows(matrix, np.where(goes_down, far, side), np.where(goes_down, side, far)),
            self.sign * float(offset[0]),
        )


@dataclass(frozen=True, eq=False)
class Varied(SecondStage):
    """A scenario's second stage: the core file's template with some numbers changed."""

    name: str
    weight: float
    template: Template
    changes: Sequence[Changes]

    def program(self) -> Program:
        return self.template.program(self.changes)

    def smallest_coefficient(self) -> float:
        """Found without building the program, as there may be 100,000 of them."""
        first = self.template.first_entry
        changed = (_smallest(values[places >= first]) for places, values in self.changes)
        return min([self.template.smallest_coefficient, *changed])


@dataclass(frozen=True)
class StageNames:
    """What the file calls a stage's variables and constraints."""

    columns: Sequence[str]
    rows: Sequence[str]


@dataclass(frozen=True, eq=False)
class NamedProblem:
    """A two-stage MIP with the names and the sense of its files."""

    name: str
    problem: TwoStage  # a minimisation
    sign: float  # the file's objective is this times the problem's
    first: StageNames
    second: StageNames
    digest: str  # of its files
    warnings: tuple[str, ...] = ()


def _smallest(entries: Floats) -> float:
    return float(np.abs(entries[entries != 0]).min(initial=np.inf))
