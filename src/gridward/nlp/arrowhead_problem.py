"""One problem made of a head and many parts, each of which shares some of the head's variables.

A *tied* variable of a part is only a name for one of the head's: it has no bounds, start or
column of its own, and the part's objective must not depend on it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridward.arrays import Floats, Ints
from gridward.linalg.condensed import EMPTY
from gridward.nlp.arrowhead import ArrowheadKkt, Block
from gridward.nlp.kkt import KktPattern
from gridward.nlp.model import Memory, Model, Stage
from gridward.nlp.problem import Segments, Solution, Start, Structure
from gridward.parallel.team import Team


class Part(NamedTuple):
    model: Model
    tied: Ints  # variables of `model`
    to: Ints  # the variables of the head that they stand for


class _Placed(NamedTuple):
    """Where a model lies in the whole problem."""

    model: Model
    variables: Ints
    own: Ints  # the model's variables that are not tied
    columns: slice  # where those are
    rows: slice
    segments: slice
    jacobian: slice
    hessian: slice
    x: Floats


class ArrowheadProblem:
    """A `Problem`, evaluated by the whole team. The head's variables and rows come first."""

    def __init__(self, head: Model, parts: Sequence[Part], team: Team) -> None:
        self._team, self._placed = team, []
        none, first_variable, ends = np.empty(0, np.int64), 0, [0, 0, 0, 0]
        for model, tied, to in (Part(head, none, none), *parts):
            given = model.structure
            variables = np.full(len(given.lower), EMPTY)
            variables[tied] = to
            own = np.flatnonzero(variables == EMPTY)
            variables[own] = first_variable + np.arange(len(own))
            columns = slice(first_variable, first_variable := first_variable + len(own))
            sizes = given.row_lower, given.segments.row, given.jacobian[0], given.hessian[0]
            runs = [slice(end, end + len(size)) for end, size in zip(ends, sizes, strict=True)]
            ends = [run.stop for run in runs]
            rows, segments, jacobian, hessian = runs
            where = own, columns, rows, segments, jacobian, hessian
            self._placed.append(_Placed(model, variables, *where, np.empty(len(variables))))
        self.shared = np.unique(np.concatenate([none, *(part.to for part in parts)]))
        self.structure = self._structure()
        self._slopes = np.empty((team.size, max(len(each.x) for each in self._placed)))

    def _structure(self) -> Structure:
        every = [(each, each.model.structure) for each in self._placed]
        head = every[0][1]
        last = self._placed[-1]
        jacobian, hessian = (
            np.empty((2, run.stop), np.int32) for run in (last.jacobian, last.hessian)
        )
        for each, given in every:
            np.add(
                given.jacobian[0], each.rows.start, out=jacobian[0, each.jacobian], casting="unsafe"
            )
            jacobian[1, each.jacobian] = each.variables[given.jacobian[1]]
            for side in range(2):
                hessian[side, each.hessian] = each.variables[given.hessian[side]]
        segments = [
            given.segments._replace(row=given.segments.row + each.rows.start)
            for each, given in every
        ]
        return replace(
            head,
            lower=np.concatenate([given.lower[each.own] for each, given in every]),
            upper=np.concatenate([given.upper[each.own] for each, given in every]),
            row_lower=np.concatenate([given.row_lower for _, given in every]),
            row_upper=np.concatenate([given.row_upper for _, given in every]),
            jacobian=(jacobian[0], jacobian[1]),
            hessian=(hessian[0], hessian[1]),
            segments=Segments(*map(np.concatenate, zip(*segments, strict=True))),
        )

    def kkt(self, variables: Ints, rows: Ints, memory: float) -> ArrowheadKkt:
        """The system whose border is these variables and rows of the head, in this order.

        They must include all that are shared, and leave the head's blocks nonsingular.
        """
        assert np.isin(self.shared, variables).all()
        pattern = KktPattern.of(self.structure)
        border = np.concatenate([variables, rows + pattern.variables])
        # These are condensed only after the bounded variables, some of which now never are.
        head = self._placed[0]
        late = np.flatnonzero(np.isin(head.model.stages(), (Stage.THIRD, Stage.FOURTH)))
        late[late >= len(head.x)] += pattern.variables - len(head.x)
        border = np.concatenate([border, np.setdiff1d(late, border)])
        return ArrowheadKkt(pattern, self._blocks(pattern), border, self._team, memory)

    def _blocks(self, whole: KktPattern) -> Iterator[Block]:
        for each in self._placed:
            pattern, first = KktPattern.of(each.model.structure), whole.hessian_entries
            rows = whole.variables + np.arange(each.rows.start, each.rows.stop)
            jacobian = slice(first + each.jacobian.start, first + each.jacobian.stop)
            unknowns = np.concatenate([each.variables, rows])
            yield Block(pattern, each.model.layout(), unknowns, each.hessian, jacobian)

    def start(self, memories: Sequence[Memory | None], mu: float | None = None) -> Start:
        """The models' own starts, each overruled by its memory. The head's memory is the first."""
        starts = [
            each.model.start(known) for each, known in zip(self._placed, memories, strict=True)
        ]
        x = [start.x[each.own] for each, start in zip(self._placed, starts, strict=True)]
        y, segments = ([getattr(start, name) for start in starts] for name in ("y", "segments"))
        return Start(np.concatenate(x), np.concatenate(y), np.concatenate(segments), mu)

    def split(self, solution: Solution) -> list[Solution]:
        """The solution as the head sees it, and then as each part does."""
        return [
            replace(
                solution,
                x=solution.x[each.variables],
                z=solution.z[each.variables],
                y=solution.y[each.rows],
                rows=solution.rows[each.rows],
                segments=solution.segments[each.segments],
            )
            for each in self._placed
        ]

    def values(self, x: Floats, rows: Floats) -> float:
        def evaluate(member: int) -> float:
            total = 0.0
            for each in self._placed[member :: self._team.size]:
                x.take(each.variables, out=each.x, mode="clip")
                total += each.model.values(each.x, rows[each.rows])
            return total

        return sum(self._team.each(evaluate))

    def derivatives(
        self,
        x: Floats,
        weight: float,
        y: Floats,
        gradient: Floats,
        jacobian: Floats,
        hessian: Floats,
    ) -> None:
        def differentiate(member: int) -> None:
            for each in self._placed[member :: self._team.size]:
                slopes = self._slopes[member, : len(each.x)]
                matrices = jacobian[each.jacobian], hessian[each.hessian]
                each.model.derivatives(each.x, weight, y[each.rows], slopes, *matrices)
                slopes.take(each.own, out=gradient[each.columns], mode="clip")

        self._team.each(differentiate)
