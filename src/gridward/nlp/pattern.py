"""Where the entries of a KKT matrix stand, and the products that the method takes with them.

Unknowns are numbered x first, then y. The entries are those of the Hessian, then the Jacobian's.
"""

import enum
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from gridward.arrays import Floats, Slots
from gridward.jit import kernel
from gridward.linalg.block_ldl import SINGULAR
from gridward.nlp.problem import NlpStructure
from gridward.parallel.communicator import ALONE, Communicator


class Inertia(enum.Enum):
    """What the signs of a KKT matrix's eigenvalues say about the step that it would give."""

    CORRECT = enum.auto()
    NONCONVEX = enum.auto()  # H is not positive definite where J·dx = 0
    SINGULAR = enum.auto()  # or too few negative eigenvalues: J has dependent rows


class PatternTile(NamedTuple):
    """A smaller matrix, laid on a run of the variables and a run of the rows. Tiles may overlap."""

    pattern: "KktPattern"
    first_variable: int
    first_row: int
    hessian: slice  # of the whole matrix's entries
    jacobian: slice


@dataclass(frozen=True, eq=False)
class SparsityPattern:
    """The sizes of a KKT matrix, and products with it. Subclasses say where the entries are."""

    variables: int
    constraints: int
    hessian_entries: int

    @property
    def tiles(self) -> Sequence[PatternTile]:
        raise NotImplementedError

    @property
    def size(self) -> int:
        return self.variables + self.constraints

    @property
    def entries(self) -> int:
        return sum(len(tile.pattern.rows) for tile in self.tiles)

    def inertia_of(self, negatives: int, communicator: Communicator = ALONE) -> Inertia:
        """The inertia, from each member's count of negative pivots or `SINGULAR`."""
        excess, is_singular = communicator.pool(
            [negatives - self.constraints], [negatives == SINGULAR]
        )
        if is_singular or excess < 0:
            return Inertia.SINGULAR
        return Inertia.NONCONVEX if excess else Inertia.CORRECT

    def add_transposed(self, entries: Floats, y: Floats, out: Floats, sizes: bool = False) -> None:
        """Add Jᵀ·y or, for `sizes`, |Jᵀ|·|y|."""
        for own, variable, row, _, jacobian in self.tiles:
            rows, columns, first = own.jacobian
            _add_transposed(rows, columns, first, entries[jacobian], y[row:], sizes, out[variable:])

    def steepest(self, entries: Floats) -> Floats:
        """The largest entry, in size, of each row of the Jacobian."""
        out = np.zeros(self.constraints)
        for own, _, row, _, jacobian in self.tiles:
            rows, _, first = own.jacobian
            _raise_to_entries(rows, first, entries[jacobian], out[row:])
        return out

    def subtract_product(self, entries: Floats, vector: Floats, out: Floats) -> None:
        """Subtract from `out` the product of the symmetric matrix of `entries` with `vector`."""
        for own, variable, row, hessian, jacobian in self.tiles:
            x, y = slice(variable, None), slice(self.variables + row, None)
            _subtract_product(
                own.rows,
                own.columns,
                own.variables,
                entries[hessian],
                entries[jacobian],
                vector[x],
                vector[y],
                out[x],
                out[y],
            )


@dataclass(frozen=True, eq=False)
class KktPattern(SparsityPattern):
    """A pattern that lists every entry, as a pair of unknowns."""

    rows: Slots
    columns: Slots

    @classmethod
    def of(cls, structure: NlpStructure) -> Self:
        variables, hessian, jacobian = len(structure.lower), structure.hessian, structure.jacobian
        rows, columns = (
            np.concatenate(parts, dtype=np.uint32, casting="unsafe")
            for parts in ((hessian[0], jacobian[0] + variables), (hessian[1], jacobian[1]))
        )
        return cls(variables, len(structure.row_lower), len(hessian[0]), rows, columns)

    @property
    def tiles(self) -> Sequence[PatternTile]:
        return [
            PatternTile(self, 0, 0, slice(self.hessian_entries), slice(self.hessian_entries, None))
        ]

    @property
    def jacobian(self) -> tuple[Slots, Slots, int]:
        """The unknowns of its entries, and that of the first row."""
        first = self.hessian_entries
        return self.rows[first:], self.columns[first:], self.variables

    def matches(self, other: "KktPattern") -> bool:
        return (
            (self.variables, self.constraints) == (other.variables, other.constraints)
            and np.array_equal(self.rows, other.rows)
            and np.array_equal(self.columns, other.columns)
        )


@dataclass(frozen=True, eq=False)
class TiledPattern(SparsityPattern):
    """The pattern of a large problem that repeats a few small ones. `GeneralKkt` cannot use it."""

    tile_list: Sequence[PatternTile]

    @property
    def tiles(self) -> Sequence[PatternTile]:
        return self.tile_list


@kernel
def _add_transposed(
    rows: Slots, columns: Slots, first: int, jacobian: Floats, y: Floats, sizes: bool, out: Floats
) -> None:
    for e in range(len(jacobian)):
        term = jacobian[e] * y[np.uint64(rows[e] - first)]
        out[columns[e]] += abs(term) if sizes else term


@kernel
def _raise_to_entries(rows: Slots, first: int, jacobian: Floats, out: Floats) -> None:
    for e in range(len(jacobian)):
        row = np.uint64(rows[e] - first)
        out[row] = max(out[row], abs(jacobian[e]))


@kernel
def _subtract_product(
    rows: Slots,
    columns: Slots,
    first: int,
    hessian: Floats,
    jacobian: Floats,
    x: Floats,
    y: Floats,
    out_x: Floats,
    out_y: Floats,
) -> None:
    for e in range(len(hessian)):
        i, j = rows[e], columns[e]
        out_x[i] -= hessian[e] * x[j]
        if i != j:
            out_x[j] -= hessian[e] * x[i]
    rows, columns = rows[len(hessian) :], columns[len(hessian) :]
    for e in range(len(jacobian)):
        row, j = np.uint64(rows[e] - first), columns[e]
        out_y[row] -= jacobian[e] * x[j]
        out_x[j] -= jacobian[e] * y[row]
