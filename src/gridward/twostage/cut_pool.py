"""The cuts of Benders decomposition, and the pool in which a master finds them.

A subproblem with optimal value Q(x), solved at x̂ with reduced costs g on the fixed x, gives

    optimality cut:    θ ≥ Q(x̂) + g · (x − x̂)    where Q is a cost, and θ the master's estimate
    feasibility cut:   0 ≥ Q(x̂) + g · (x − x̂)    where Q measures infeasibility

Both are kept as `offset + slope · x`.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import numpy as np
from scipy import sparse

from gridward.arrays import Floats, Ints
from gridward.twostage.program import LinearRows

Key = TypeVar("Key", bound=Hashable)  # names a subproblem

_LARGEST_COEFFICIENT = 1e3  # a feasibility cut with a larger one is scaled down to this


@dataclass(frozen=True, eq=False)
class BendersCut(Generic[Key]):
    """`offset + slope · x` is at most the subproblem's cost (optimality) or 0 (feasibility)."""

    subproblem: Key
    slope: Floats
    offset: float
    is_optimality: bool = False

    def at(self, x: Floats) -> float:
        """The cut's left side at x."""
        return self.offset + float(self.slope @ x)


@dataclass
class BendersCutPool(Generic[Key]):
    """All that the subproblems have told a master. It only grows, so its length shows progress."""

    cuts: list[BendersCut[Key]] = field(default_factory=list)
    # Subproblems that reject a candidate only for their integer variables, which no cut from an
    # LP can express. The master takes these variables in as its own.
    absorbed: set[Key] = field(default_factory=set)
    # By subproblem: the lazy constraints that were violated, under the problem's own keys.
    lazy_rows: dict[Key, set[Any]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.cuts) + len(self.absorbed) + sum(map(len, self.lazy_rows.values()))

    def add(self, other: "BendersCutPool[Key]") -> None:
        """Take in everything that `other` holds."""
        self.cuts += other.cuts
        self.absorbed |= other.absorbed
        for subproblem, keys in other.lazy_rows.items():
            self.lazy_rows.setdefault(subproblem, set()).update(keys)

    @property
    def active(self) -> set[Key]:
        """The subproblems that have been infeasible at some candidate."""
        return {cut.subproblem for cut in self.cuts if not cut.is_optimality} | self.absorbed


def cut_rows(
    cuts: Sequence[BendersCut[Key]],
    columns_of: Callable[[Key], Ints],
    width: int,
    cost_unit: float = 1.0,
) -> LinearRows:
    """The cuts as rows of a master with `width` columns.

    `columns_of(subproblem)` gives the master's columns for its x, and then for its θ if it has
    one. θ counts in multiples of `cost_unit`. A slope must be zero beyond the columns given.
    """
    matrix, upper = sparse.lil_array((len(cuts), width)), np.empty(len(cuts))
    for row, cut in enumerate(cuts):
        columns = columns_of(cut.subproblem)
        slope = cut.slope[: len(columns)]
        if cut.is_optimality:
            slope, scale = np.append(slope, -cost_unit), cost_unit
        else:
            scale = max(float(np.abs(slope).max(initial=0)) / _LARGEST_COEFFICIENT, 1)
        used = np.flatnonzero(slope)
        matrix.rows[row], matrix.data[row] = list(columns[used]), list(slope[used] / scale)
        upper[row] = -cut.offset / scale
    return LinearRows(sparse.csr_array(matrix), np.full(len(cuts), -np.inf), upper)
