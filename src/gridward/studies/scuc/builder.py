"""Builds a MIP from arrays of variables and constraints, with no loop over elements."""

import math
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from gridward.arrays import Bools, Floats, Ints
from gridward.twostage.program import LinearRows, Program

ABSENT = -1  # in place of a column that would be zero, or of a row that is not needed
Term = tuple[ArrayLike, Ints]  # coefficients, and their columns


class ProgramBuilder:
    """Collects columns and rows. Each call gives their positions in the shape of its mask, with
    `ABSENT` where the mask is false, and terms on absent columns are dropped.
    """

    def __init__(self) -> None:
        self.width = 0
        self.height = 0
        self._columns = [np.empty((4, 0))]
        self._sides = [np.empty((2, 0))]
        self._entries: list[tuple[Ints, Ints, Floats]] = []

    def columns(
        self,
        where: ArrayLike,
        lower: ArrayLike = 0.0,
        upper: ArrayLike = math.inf,
        cost: ArrayLike = 0.0,
        *,
        integer: bool = False,
    ) -> Ints:
        """A column wherever `where` holds. Gives their positions, in its shape."""
        where = np.asarray(where)
        self._columns.append(_picked(where, cost, lower, upper, integer))
        positions = _numbered(where, self.width)
        self.width += int(where.sum())
        return positions

    def rows(
        self,
        where: ArrayLike,
        terms: Iterable[Term],
        lower: ArrayLike = -math.inf,
        upper: ArrayLike = 0.0,
    ) -> Ints:
        """lower ≤ Σ terms ≤ upper wherever `where` holds. A term's extra first axes are summed."""
        where = np.asarray(where)
        self._sides.append(_picked(where, lower, upper))
        positions = _numbered(where, self.height)
        self.height += int(where.sum())
        self.add(positions, terms)
        return positions

    def add(self, rows: Ints, terms: Iterable[Term]) -> None:
        """Add terms to rows that exist already."""
        for coefficients, columns in terms:
            row, column, value = np.broadcast_arrays(rows, columns, np.asarray(coefficients, float))
            kept = (row != ABSENT) & (column != ABSENT) & (value != 0)
            self._entries.append((row[kept], column[kept], value[kept]))

    def matrix(self) -> sparse.csr_array:
        nothing = np.empty(0, np.int64)
        row, column, value = map(np.concatenate, zip([nothing] * 3, *self._entries, strict=True))
        matrix = sparse.csr_array((value, (row, column)), (self.height, self.width), float)
        matrix.eliminate_zeros()
        return matrix

    def program(self) -> Program:
        cost, lower, upper, integer = np.hstack(self._columns)
        return Program(
            cost, lower, upper, integer > 0, LinearRows(self.matrix(), *np.hstack(self._sides))
        )


def earlier(columns: Ints, steps: int = 1) -> Ints:
    """For each step, the column of so many steps before it; negative `steps` look ahead."""
    source = np.arange(columns.shape[-1]) - steps
    inside = (source >= 0) & (source < len(source))
    return np.where(inside, columns[..., np.where(inside, source, 0)], ABSENT)


def values_of(columns: Ints, z: Floats) -> Floats:
    """The values in z of these columns, with 0 for those that are `ABSENT`."""
    return np.append(z, 0.0)[columns]


def _picked(where: Bools, *arrays: ArrayLike) -> Floats:
    return np.array([np.broadcast_to(array, where.shape)[where] for array in arrays], float)


def _numbered(where: Bools, first: int) -> Ints:
    positions = np.full(where.shape, ABSENT, np.int64)
    positions[where] = first + np.arange(where.sum())
    return positions
