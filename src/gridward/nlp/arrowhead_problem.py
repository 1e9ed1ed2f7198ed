"""One problem made of a head and many parts, each of which shares some of the head's variables.

    minimise  f₀(x₀) + Σ fᵢ(xᵢ)   subject to   the rows of g₀(x₀) and of each gᵢ(x₀, xᵢ)

In a security-constrained OPF the head is the base case, and each part is a contingency. A *tied*
variable of a part is only a name for one of the head's: it has no bounds, start or column of its
own, and the part's objective must not depend on it.

Each member of a communicator has some of the parts. Only the leader has the head, and the others
have copies of the shared variables in its place.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridward.arrays import Floats, Ints
from gridward.linalg.condensed import EMPTY
from gridward.nlp.arrowhead import ArrowheadKkt, Border
from gridward.nlp.block_factors import BlockFactors, KktBlock, SymbolicAnalyses
from gridward.nlp.model import Model, Stage, WarmStart
from gridward.nlp.pattern import KktPattern
from gridward.nlp.problem import (
    CommonVariables,
    InitialIterate,
    NlpSolution,
    NlpStructure,
    Segments,
)
from gridward.parallel.communicator import ALONE, Communicator


class ArrowheadBlock(NamedTuple):
    """One part: a model, and which of its variables are the head's."""

    model: Model
    tied: Ints  # variables of `model`
    to: Ints  # the variables of the head that they stand for


class _PlacedModel(NamedTuple):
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
    """A `NlpProblem`. The head's variables and rows come first.

    `shared` lists the head's variables to which any member's parts are tied, in the order in which
    they are to stand in the border. Every member gives the same `head` and `shared`.
    """

    def __init__(
        self,
        head: Model,
        shared: Ints,
        parts: Sequence[ArrowheadBlock],
        communicator: Communicator = ALONE,
    ) -> None:
        self._communicator, self._placed, slots = communicator, [], np.arange(len(shared))
        size = head.typical_size
        slope, place = head.typical_slope, np.full(len(head.structure.lower), EMPTY)
        place[shared] = slots if communicator.member else shared
        if communicator.member:
            head = Model()
            head.variables("copies", shared, 0.0, 0.0, 0.0)
        is_copy = np.full(len(shared), communicator.member > 0)
        self._common = CommonVariables(place[shared], slots, is_copy, len(shared))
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
            rows, segments, jacobian, hessian, local = runs
            self._placed.append(
                _PlacedModel(model, variables, own, rows, segments, jacobian, hessian, local)
            )
        self.structure = self._structure(slope, size)
        self._sources = np.concatenate([each.variables for each in self._placed])
        self._own = np.concatenate([each.local.start + each.own for each in self._placed])
        self._x, self._slopes = np.empty((2, len(self._sources)))

    def _structure(self, typical_slope: float | None, typical_size: float) -> NlpStructure:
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
            typical_size=typical_size,
            common=self._common,
        )

    def kkt(self, rows: Ints, memory: float) -> ArrowheadKkt:
        """The system whose border is the shared variables and these rows of the head.

        They must leave the head's blocks nonsingular. `memory` is for this member's factors.
        """
        pattern, head = KktPattern.of(self.structure), self._placed[0]
        unknowns = self._common.variables
        if self._communicator.member == 0:
            # Unknowns of these stages get their pivots from condensing the bounded variables. Some
            # of those are shared and so are not condensed here, which sends these to the border.
            late = np.flatnonzero(np.isin(head.model.stages(), (Stage.THIRD, Stage.FOURTH)))
            late[late >= len(head.own)] += pattern.variables - len(head.own)
            others = np.setdiff1d(np.concatenate([late, rows + pattern.variables]), unknowns)
            unknowns = np.concatenate([unknowns, others])
        border = Border(unknowns, self._communicator.from_leader(max(-(-len(unknowns) // 4), 1)))
        place, analyses = np.full(pattern.size, EMPTY), SymbolicAnalyses()
        place[unknowns] = np.arange(len(unknowns))

        def block(each: _PlacedModel) -> KktBlock:
            first, model = pattern.hessian_entries, each.model
            own_rows = pattern.variables + np.arange(each.rows.start, each.rows.stop)
            own = np.concatenate([each.variables, own_rows])
            at = place[own]
            ldl = analyses.of(KktPattern.of(model.structure), model.layout(), at, border.quads)
            jacobian = slice(first + each.jacobian.start, first + each.jacobian.stop)
            return KktBlock(ldl, own[at == EMPTY].astype(np.uint32), each.hessian, jacobian)

        blocks = map(block, self._placed[bool(self._communicator.member) :])
        return ArrowheadKkt(pattern, BlockFactors(blocks, memory), border, self._communicator)

    def start(
        self, warm_starts: Sequence[WarmStart | None], mu: float | None = None
    ) -> InitialIterate:
        """The models' own starts, each overruled by its warm start. The head's is the first."""
        starts = [
            each.model.start(known) for each, known in zip(self._placed, warm_starts, strict=True)
        ]
        x = [start.x[each.own] for each, start in zip(self._placed, starts, strict=True)]
        y, segments = ([getattr(start, name) for start in starts] for name in ("y", "segments"))
        return InitialIterate(np.concatenate(x), np.concatenate(y), np.concatenate(segments), mu)

    def split(self, solution: NlpSolution) -> list[NlpSolution]:
        """The solution as the leader's head sees it, and then as each of these parts does."""
        x = self._with_owners_values(solution.x)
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

    def _with_owners_values(self, x: Floats) -> Floats:
        """`x` with the leader's values in the copies."""
        if self._communicator.size > 1:
            shared = self._common.from_owners(self._communicator, x)
            if self._communicator.member:
                x = np.concatenate([shared, x[len(shared) :]])
        return x

    def values(self, x: Floats, rows: Floats) -> float:
        local, total = (
            self._with_owners_values(x).take(self._sources, out=self._x, mode="clip"),
            0.0,
        )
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
            each.model.derivatives(
                self._x[each.local],
                weight,
                y[each.rows],
                self._slopes[each.local],
                jacobian[each.jacobian],
                hessian[each.hessian],
            )
        self._slopes.take(self._own, out=gradient, mode="clip")
