"""The seam between the method and its linear algebra.

With the slacks eliminated, a Newton step solves (22) of Kardoš, Kourounis and Schenk:

    ⎡ H + Dx   Jᵀ ⎤ ⎡dx⎤
    ⎣   J     −Dy ⎦ ⎣dy⎦ = rhs

H is the Hessian of the Lagrangian and J the Jacobian of the rows. Dx is the barrier's curvature
z/gap in each variable, and Dy the sum of the inverse curvatures of each row's slacks. A KKT system
is built once for a pattern, and then factors and solves; the method refines and regularises.

When the members of a communicator share a problem, each one's system holds its part, and all reach
the same verdict on the inertia. A system ignores the diagonal and right-hand side of a copied
variable (see `CommonVariables`), and writes the owner's solution there.
"""

from typing import Protocol

from gridward.arrays import Floats
from gridward.linalg.condensed import CondensedLdl, Layout
from gridward.nlp.pattern import Inertia, KktPattern, SparsityPattern
from gridward.parallel.team import Team


class KktSystem(Protocol):
    """What the method needs of a linear solver for its Newton equations."""

    @property
    def pattern(self) -> SparsityPattern: ...

    def factor(self, entries: Floats, diagonal: Floats) -> Inertia:
        """Factor the matrix with these entries, plus `diagonal` = (Dx, −Dy)."""
        ...

    def solve(self, rhs: Floats, out: Floats) -> None:
        """Solve with the latest factors, which were not `SINGULAR`."""
        ...


class BlockKkt:
    """The KKT system of a problem that knows how its unknowns fall into 4×4 blocks."""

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
        return self.pattern.inertia_of(self._factors.factor(entries, diagonal))

    def solve(self, rhs: Floats, out: Floats) -> None:
        self._factors.solve(rhs, out)
