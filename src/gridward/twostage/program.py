"""A mixed-integer linear program as sparse arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from gridward.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class LinearRows:
    """Linear constraints: lower ≤ matrix · z ≤ upper. A side that does not apply is infinite."""

    matrix: sparse.csr_array
    lower: Floats
    upper: Floats

    def __len__(self) -> int:
        return len(self.lower)

    @classmethod
    def at_least(cls, coefficients: Floats, least: float) -> Self:
        """The one row `coefficients · z ≥ least`."""
        return cls(sparse.csr_array(coefficients[None, :]), np.array([least]), np.array([np.inf]))

    @classmethod
    def stacked(cls, parts: Sequence["LinearRows"]) -> Self:
        """The rows of all the parts, which must be equally wide."""
        return cls(
            sparse.vstack([part.matrix for part in parts], format="csr"),
            np.concatenate([part.lower for part in parts]),
            np.concatenate([part.upper for part in parts]),
        )

    def smallest_coefficient(self) -> float:
        """The least magnitude of an entry that is not zero; infinite if there is none."""
        entries = self.matrix.data
        return float(np.abs(entries[entries != 0]).min(initial=np.inf))

    def distinct(self) -> Self:
        """Without the rows that repeat an earlier one exactly."""
        matrix, seen = self.matrix, {}
        for row in range(len(self)):
            entries = slice(*matrix.indptr[row : row + 2])
            pattern, values = matrix.indices[entries].tobytes(), matrix.data[entries].tobytes()
            seen[pattern, values, self.lower[row], self.upper[row]] = row
        kept = sorted(seen.values())
        return type(self)(matrix[kept], self.lower[kept], self.upper[kept])

    def placed(self, columns: Ints, width: int) -> Self:
        """The same rows in a program of `width` columns, where column j is `columns[j]`."""
        matrix = self.matrix
        moved = (matrix.data, columns[matrix.indices], matrix.indptr)
        return replace(self, matrix=sparse.csr_array(moved, shape=(len(self), width)))


@dataclass(frozen=True, eq=False)
class Program:
    """A MIP: minimise cost · z + offset over lower ≤ z ≤ upper and `rows`, with z[integer]
    integer.
    """

    cost: Floats
    lower: Floats
    upper: Floats
    integer: Bools
    rows: LinearRows
    offset: float = 0.0

    def __len__(self) -> int:
        return len(self.cost)

    def value(self, z: Floats) -> float:
        """The objective at z."""
        return float(self.cost @ z) + self.offset

    def rounded(self, z: Floats) -> Floats:
        """`z` moved exactly onto its integer values and into its bounds, and without −0."""
        inside = np.clip(z, self.lower, self.upper)
        return np.where(self.integer, np.round(inside), inside) + 0.0

    def is_integral(self, z: Floats) -> bool:
        """Whether z needs no rounding."""
        whole = z[self.integer]
        return bool(np.all(abs(whole - np.round(whole)) <= 1e-9))

    def admits(self, z: Floats) -> bool:
        """Whether the rows hold, as closely as HiGHS asks of an LP."""
        activity = self.rows.matrix @ z
        return bool(
            np.all(np.maximum(self.rows.lower - activity, activity - self.rows.upper) < 1e-7)
        )

    @property
    def binary(self) -> Bools:
        """Which variables can only be 0 or 1."""
        return self.integer & (self.lower >= 0) & (self.upper <= 1)
