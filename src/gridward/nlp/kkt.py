"""The seam between the method and its linear algebra.

With the slacks eliminated, a Newton step solves

    ⎡ H + Dx   Jᵀ ⎤ ⎡dx⎤
    ⎣   J     −Dy ⎦ ⎣dy⎦ = rhs

(equation (22) of Kardoš, Kourounis and Schenk). Its unknowns are numbered x first, then y. A KKT
system is built once for a pattern, and then factors and solves; the method refines and
regularises.
"""

import enum
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from gridward.arrays import Floats, Slots
from gridward.linalg.block_ldl import SINGULAR
from gridward.linalg.condensed import CondensedLdl, Layout
from gridward.nlp.problem import Structure
from gridward.parallel.team import Team


@dataclass(frozen=True, eq=False)
class KktPattern:
    """The entries of the Hessian and then of the Jacobian, as pairs of unknowns."""

    variables: int
    constraints: int
    hessian_entries: int
    rows: Slots
    columns: Slots

    @classmethod
    def of(cls, structure: Structure) -> Self:
        variables, hessian, jacobian = len(structure.lower), structure.hessian, structure.jacobian
        rows, columns = (
            np.concatenate(parts, dtype=np.uint32, casting="unsafe")
            for parts in ((hessian[0], jacobian[0] + variables), (hessian[1], jacobian[1]))
        )
        return cls(variables, len(structure.row_lower), len(hessian[0]), rows, columns)

    @property
    def size(self) -> int:
        return self.variables + self.constraints

    def matches(self, other: "KktPattern") -> bool:
        return (
            (self.variables, self.constraints) == (other.variables, other.constraints)
            and np.array_equal(self.rows, other.rows)
            and np.array_equal(self.columns, other.columns)
        )

    def judge(self, negatives: int) -> "Inertia":
        """What this many negative eigenvalues of the whole matrix mean."""
        if negatives == self.constraints:
            return Inertia.CORRECT
        return Inertia.NONCONVEX if negatives > self.constraints else Inertia.SINGULAR


class Inertia(enum.Enum):
    CORRECT = enum.auto()
    NONCONVEX = enum.auto()  # H is not positive definite where J·dx = 0
    SINGULAR = enum.auto()  # or too few negative eigenvalues: J has dependent rows


class KktSystem(Protocol):
    @property
    def pattern(self) -> KktPattern: ...

    def factor(self, entries: Floats, diagonal: Floats) -> Inertia:
        """Factor the matrix with these entries, plus `diagonal` = (Dx, −Dy)."""
        ...

    def solve(self, rhs: Floats, out: Floats) -> None:
        """Solve with the latest factors, which were not `SINGULAR`."""
        ...


class BlockKkt:
    """For a problem that knows how its unknowns fall into 4×4 blocks."""

    def __init__(self, pattern: KktPattern, layout: Layout) -> None:
        self.pattern = pattern
        self._factors = CondensedLdl(pattern.rows, pattern.columns, layout)
        self._workers = 1

    def use_workers(self, workers: int) -> None:
        """Share large factorisations among so many threads. The results do not change."""
        if workers != self._workers:
            self._workers = workers
            self._factors.share_among(Team(workers))

    def factor(self, entries: Floats, diagonal: Floats) -> Inertia:
        negatives = self._factors.factor(entries, diagonal)
        return Inertia.SINGULAR if negatives == SINGULAR else self.pattern.judge(negatives)

    def solve(self, rhs: Floats, out: Floats) -> None:
        self._factors.solve(rhs, out)
