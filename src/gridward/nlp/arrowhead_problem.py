"""One problem made of a head and many parts, each of which shares some of the head's variables.

A *tied* variable of a part is only a name for one of the head's: it has no bounds, start or
column of its own, and the part's objective must not depend on it.

In a crew, each member has some of the parts. Only the leader has the head, and the others have
copies of the shared variables in its place.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridward.arrays import Floats, Ints
from gridward.linalg.condensed import EMPTY
from gridward.nlp.arrowhead import ArrowheadKkt, Border
from gridward.nlp.block_factors import Analyses, Block, BlockFactors
from gridward.nlp.model import Model, Stage, WarmStart
from gridward.nlp.pattern import KktPattern
from gridward.nlp.problem import Common, InitialIterate, NlpSolution, NlpStructure, Segments
from gridward.parallel.communicator import ALONE, Communicator


class ArrowheadBlock(NamedTuple):
    model: Model
    tied: Ints  # variables of `model`
    to: Ints  # the variables of the head that they stand for


class _Placed(NamedTuple):
    """Where a model lies in the whole problem."""

    model: Model
    variables: Ints
    own: Ints  # the model's variables that are not tied
    rows: slice
    segments: slice
    jacobian: slice
    hessian: slice
    local: slice  # where its variables stand, when each model has its own names for tied ones


class ArrowheadProblem:
    """A `Problem`. The head's variables and rows come first.

    `shared` lists the head's variables to which any member's parts are tied, in the order in which
    they are to stand in the border. Every member gives the same `head` and `shared`.
    """

    def __init__(
        self, head: Model, shared: Ints, parts: Sequence[ArrowheadBlock], crew: Communicator = ALONE
    ) -> None:
        self._crew, self._placed, slots = crew, [], np.arange(len(shared))
        slope, place = head.typical_slope, np.full(len(head.structure.lower), EMPTY)
        place[shared] = slots if crew.member else shared
        if crew.member:
            head = Model()
            head.variables("copies", shared, 0.0, 0.0, 0.0)
        is_copy = np.full(len(shared), crew.member > 0)
        self._common = Common(place[shared], slots, is_copy, len(shared))
        none, first_variable, ends = np.empty(0, np.int64), 0, [0] * 5
        for model, tied, to in (ArrowheadBlock(head, none, none), *parts):
            assert (place[to] != EMPTY).all()
            given = model.structure
            variables = np.full(len(given.lower), EMPTY)
            variables[tied] = place[to]
            own = np.flatnonzero(variables == EMPTY)
            variables[own] = first_variable + np.arange(len(own))
            first_variable += len(own)
            entries = given.jacobian[0], given.hessian[0]
            sizes = given.row_lower, given.segments.row, *entries, variables
            runs = [slice(end, end + len(size)) for end, size in zip(ends, sizes, strict=True)]
            ends = [run.stop for run in runs]
            self._placed.append(_Placed(model, variables, own, *runs))
        self.structure = self._structure(slope)
        self._sources = np.concatenate([each.variables for each in self._placed])
        self._own = np.concatenate([each.local.start + each.own for each in self._placed])
        self._x, self._slopes = np.empty((2, len(self._sources)))

    def _structure(self, typical_slope: float | None) -> NlpStructure:
        every = [(each, each.model.structure) for each in self._placed]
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
        return NlpStructure(
            lower=np.concatenate([given.lower[each.own] for each, given in every]),
            upper=np.concatenate([given.upper[each.own] for each, given in every]),
            row_lower=np.concatenate([given.row_lower for _, given in every]),
            row_upper=np.concatenate([given.row_upper for _, given in every]),
            jacobian=(jacobian[0], jacobian[1]),
            hessian=(hessian[0], hessian[1]),
            segments=Segments(*map(np.concatenate, zip(*segments, strict=True))),
            typical_slope=typical_slope,
            common=self._common,
        )

    def kkt(self, rows: Ints, memory: float) -> ArrowheadKkt:
        """The system whose border is the shared variables and these rows of the head.

        They must leave the head's blocks nonsingular. `memory` is for this member's factors.
        """
        pattern, head = KktPattern.of(self.structure), self._placed[0]
        unknowns = self._common.variables
        if self._crew.member == 0:
            # These are condensed only after the bounded variables, some of which now never are.
            late = np.flatnonzero(np.isin(head.model.stages(), (Stage.THIRD, Stage.FOURTH)))
            late[late >= len(head.own)] += pattern.variables - len(head.own)
            others = np.setdiff1d(np.concatenate([late, rows + pattern.variables]), unknowns)
            unknowns = np.concatenate([unknowns, others])
        border = Border(unknowns, self._crew.from_leader(max(-(-len(unknowns) // 4), 1)))
        place, analyses = np.full(pattern.size, EMPTY), Analyses()
        place[unknowns] = np.arange(len(unknowns))

        def block(each: _Placed) -> Block:
            first, model = pattern.hessian_entries, each.model
            own_rows = pattern.variables + np.arange(each.rows.start, each.rows.stop)
            own = np.concatenate([each.variables, own_rows])
            at = place[own]
            ldl = analyses.of(KktPattern.of(model.structure), model.layout(), at, border.quads)
            jacobian = slice(first + each.jacobian.start, first + each.jacobian.stop)
            return Block(ldl, own[at == EMPTY].astype(np.uint32), each.hessian, jacobian)

        blocks = map(block, self._placed[bool(self._crew.member) :])
        return ArrowheadKkt(pattern, BlockFactors(blocks, memory), border, self._crew)

    def start(
        self, memories: Sequence[WarmStart | None], mu: float | None = None
    ) -> InitialIterate:
        """The models' own starts, each overruled by its memory. The head's memory is the first."""
        starts = [
            each.model.start(known) for each, known in zip(self._placed, memories, strict=True)
        ]
        x = [start.x[each.own] for each, start in zip(self._placed, starts, strict=True)]
        y, segments = ([getattr(start, name) for start in starts] for name in ("y", "segments"))
        return InitialIterate(np.concatenate(x), np.concatenate(y), np.concatenate(segments), mu)

    def split(self, solution: NlpSolution) -> list[NlpSolution]:
        """The solution as the leader's head sees it, and then as each of these parts does."""
        x = self._true(solution.x)
        return [
            replace(
                solution,
                x=x[each.variables],
                z=solution.z[each.variables],
                y=solution.y[each.rows],
                rows=solution.rows[each.rows],
                segments=solution.segments[each.segments],
            )
            for each in self._placed
        ]

    def _true(self, x: Floats) -> Floats:
        """`x` with the leader's values in the copies."""
        if self._crew.size > 1:
            shared = self._common.from_owners(self._crew, x)
            if self._crew.member:
                x = np.concatenate([shared, x[len(shared) :]])
        return x

    def values(self, x: Floats, rows: Floats) -> float:
        local, total = self._true(x).take(self._sources, out=self._x, mode="clip"), 0.0
        for each in self._placed:
            total += each.model.values(local[each.local], rows[each.rows])
        return total

    def derivatives(
        self,
        x: Floats,
        weight: float,
        y: Floats,
        gradient: Floats,
        jacobian: Floats,
        hessian: Floats,
    ) -> None:
        for each in self._placed:
            out = self._slopes[each.local], jacobian[each.jacobian], hessian[each.hessian]
            each.model.derivatives(self._x[each.local], weight, y[each.rows], *out)
        self._slopes.take(self._own, out=gradient, mode="clip")
