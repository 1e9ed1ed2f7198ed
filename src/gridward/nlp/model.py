"""Builds a problem from named groups of variables and rows, linear links and nonlinear terms.

A model also records how its unknowns are to be eliminated, so it can lay out a `BlockKkt`. Names
and element ids let a solution warm-start another model, even one with other rows.
"""

import enum
from collections.abc import Hashable
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gridward.arrays import Floats, Ints, Slots
from gridward.jit import kernel
from gridward.linalg.condensed import EMPTY, Layout
from gridward.nlp.kkt import BlockKkt
from gridward.nlp.pattern import KktPattern
from gridward.nlp.problem import InitialIterate, NlpSolution, NlpStructure, Segments

NO_ENTRIES = np.empty(0, np.int64), np.empty(0, np.int64)


class Term(Protocol):
    """A nonlinear part of the objective or of some rows. See `NlpProblem` for the two methods.

    A term adds to `rows` and `gradient`, and overwrites its own entries of the two matrices.
    """

    @property
    def jacobian(self) -> tuple[Ints, Ints]: ...

    @property
    def hessian(self) -> tuple[Ints, Ints]: ...

    def values(self, x: Floats, rows: Floats) -> float: ...

    def derivatives(
        self,
        x: Floats,
        weight: float,
        y: Floats,
        gradient: Floats,
        jacobian: Floats,
        hessian: Floats,
    ) -> None: ...


class Stage(enum.IntEnum):
    """When an unknown is eliminated. One that is condensed needs a nonzero diagonal by then."""

    FIRST = 0  # rows that have a slack or segments
    SECOND = 1  # bounded variables
    THIRD = 2  # equations among those variables
    FOURTH = 3  # variables that only those equations hold
    BLOCK = 4  # placed by `add_blocks`, or else in the border after all the blocks


class SavedGroup(NamedTuple):
    """The values that one named group had in a solution, and the ids of its elements."""

    ids: Ints
    values: Floats


# The values of a solution, by kind ("variable", "row" or "segment") and name of each group.
WarmStart = dict[Hashable, SavedGroup]


def only_multipliers(warm_start: WarmStart) -> WarmStart:
    """The multipliers of a warm start, for a start that takes its variables from elsewhere."""
    return {
        key: saved
        for key, saved in warm_start.items()
        if isinstance(key, tuple) and key[0] == "row"
    }


class _Groups:
    """Named runs of variables, rows or segments, with a few numbers for each element."""

    def __init__(self, kind: str, fields: int) -> None:
        self._kind, self.size = kind, 0
        self._parts = [np.empty((fields, 0))]
        self._named: dict[Hashable, tuple[Ints, slice]] = {}

    def add(self, name: Hashable, ids: Ints, *fields: ArrayLike) -> Ints:
        part = np.empty((len(fields), len(ids)))
        for line, field in zip(part, fields, strict=True):
            line[:] = field
        self._parts.append(part)
        first, self.size = self.size, self.size + len(ids)
        assert (self._kind, name) not in self._named, name
        self._named[self._kind, name] = ids, slice(first, self.size)
        return np.arange(first, self.size)

    @cached_property
    def table(self) -> Floats:
        return np.concatenate(self._parts, axis=1)

    def warm_start_from(self, values: Floats) -> WarmStart:
        return {name: SavedGroup(ids, values[run]) for name, (ids, run) in self._named.items()}

    def overruled(self, default: Floats, warm_start: WarmStart) -> Floats:
        values = default.copy()
        for name, (ids, run) in self._named.items():
            if (known := warm_start.get(name)) is None:
                continue
            if np.array_equal(ids, known.ids):
                values[run] = known.values
            else:
                _, here, there = np.intersect1d(ids, known.ids, return_indices=True)
                values[run][here] = known.values[there]
        return values


class Model:
    """An `NlpProblem` that is put together piece by piece. Add everything before using it."""

    def __init__(self) -> None:
        self.typical_slope: float | None = None
        self.typical_size = 1.0
        self._variables = _Groups("variable", 4)
        self._rows = _Groups("row", 4)
        self._segments = _Groups("segment", 5)
        self._links: list[tuple[Ints, Ints, Floats]] = [(*NO_ENTRIES, np.empty(0))]
        self._terms: list[Term] = []
        self._blocks: list[tuple[Ints, Ints]] = []
        self._block_order: Ints | None = None

    def variables(
        self,
        name: Hashable,
        ids: Ints,
        lower: ArrayLike,
        upper: ArrayLike,
        start: ArrayLike,
        stage: Stage = Stage.SECOND,
    ) -> Ints:
        """Add a variable for each of `ids`, and return their positions in x."""
        return self._variables.add(name, ids, lower, upper, start, stage)

    def rows(
        self,
        name: Hashable,
        ids: Ints,
        lower: ArrayLike,
        upper: ArrayLike,
        multiplier: ArrayLike = 0.0,
        stage: Stage | list[Stage] = Stage.FIRST,
    ) -> Ints:
        """Add a constraint for each of `ids`, and return their positions. Equal bounds equate."""
        return self._rows.add(name, ids, lower, upper, multiplier, stage)

    def segments(
        self,
        name: Hashable,
        ids: Ints,
        rows: Ints,
        sign: ArrayLike,
        price: ArrayLike,
        width: ArrayLike,
        start: ArrayLike = 0.0,
    ) -> Ints:
        """Add a segment to each of `rows` (see `problem`), and return their positions."""
        return self._segments.add(name, ids, rows, sign, price, width, start)

    def link(self, rows: ArrayLike, variables: ArrayLike, weights: ArrayLike) -> None:
        """Add weight·variable to each row."""
        a, b, c = np.broadcast_arrays(rows, variables, weights)
        self._links.append(
            (a.ravel().astype(np.int64), b.ravel().astype(np.int64), c.ravel() * 1.0)
        )

    def add(self, term: Term) -> None:
        """Add a nonlinear term to the objective or to some rows."""
        self._terms.append(term)

    def add_blocks(self, variables: Ints, rows: Ints) -> None:
        """The next blocks to eliminate: four lanes in each, of variables and rows or `EMPTY`."""
        self._blocks.append((variables, rows))

    def order_blocks(self, order: Ints) -> None:
        """Eliminate the blocks in this order, rather than that in which they were added."""
        self._block_order = order

    @cached_property
    def structure(self) -> NlpStructure:
        rows, variables, _ = self._linear
        jacobians: list[tuple[Ints, Ints]] = [
            (rows.astype(np.int64), variables.astype(np.int64)),
            *(term.jacobian for term in self._terms),
        ]
        hessians = [NO_ENTRIES, *(term.hessian for term in self._terms)]
        row, sign, price, width, _ = self._segments.table
        return NlpStructure(
            lower=self._variables.table[0],
            upper=self._variables.table[1],
            row_lower=self._rows.table[0],
            row_upper=self._rows.table[1],
            jacobian=_joined(jacobians),
            hessian=_joined(hessians),
            segments=Segments(row.astype(np.int64), sign, price, width),
            typical_slope=self.typical_slope,
            typical_size=self.typical_size,
        )

    def kkt(self, earlier: BlockKkt | None = None) -> BlockKkt:
        """The model's KKT system; `earlier` itself where that has the same pattern."""
        pattern = KktPattern.of(self.structure)
        if earlier is not None and pattern.matches(earlier.pattern):
            return earlier
        return BlockKkt(pattern, self.layout())

    def stages(self) -> NDArray[np.int8]:
        """The `Stage` of each variable, and then of each row."""
        return np.concatenate([self._variables.table[3], self._rows.table[3]]).astype(np.int8)

    def layout(self) -> Layout:
        """The order in which the KKT system eliminates the unknowns."""
        stage = self.stages()
        condensed = np.argsort(stage, kind="stable")[: np.count_nonzero(stage < Stage.BLOCK)]
        blocks = [
            np.hstack([variables, np.where(rows == EMPTY, EMPTY, rows + self._variables.size)])
            for variables, rows in self._blocks
        ]
        if self._block_order is not None:
            blocks = [np.concatenate(blocks)[self._block_order]]
        is_left = stage == Stage.BLOCK
        for block in blocks:
            is_left[block[block != EMPTY]] = False
        border = in_lanes(np.flatnonzero(is_left), 4)
        return Layout(condensed, np.concatenate([*blocks, border]))

    def start(self, warm_start: WarmStart | None = None, mu: float | None = None) -> InitialIterate:
        """The given starting values, overruled by all that `warm_start` holds."""
        warm_start = warm_start or {}
        return InitialIterate(
            self._variables.overruled(self._variables.table[2], warm_start),
            self._rows.overruled(self._rows.table[2], warm_start),
            self._segments.overruled(self._segments.table[4], warm_start),
            mu,
        )

    def warm_start_from(self, solution: NlpSolution) -> WarmStart:
        """The values of `solution` by name and id, from which a similar model can start."""
        return (
            self._variables.warm_start_from(solution.x)
            | self._rows.warm_start_from(solution.y)
            | self._segments.warm_start_from(solution.segments)
        )

    def values(self, x: Floats, rows: Floats) -> float:
        row, variable, weight = self._linear
        _linear_values(row, variable, weight, x, rows)
        return sum(term.values(x, rows) for term in self._terms)

    def derivatives(
        self,
        x: Floats,
        weight: float,
        y: Floats,
        gradient: Floats,
        jacobian: Floats,
        hessian: Floats,
    ) -> None:
        weights = self._linear[2]
        gradient.fill(0.0)
        jacobian[: len(weights)] = weights
        for term, in_jacobian, in_hessian in self._placed_terms:
            term.derivatives(x, weight, y, gradient, jacobian[in_jacobian], hessian[in_hessian])

    @cached_property
    def _linear(self) -> tuple[Slots, Slots, Floats]:
        rows, variables, weights = map(np.concatenate, zip(*self._links, strict=True))
        return rows.astype(np.uint32), variables.astype(np.uint32), weights

    @cached_property
    def _placed_terms(self) -> list[tuple[Term, slice, slice]]:
        placed, j, h = [], len(self._linear[2]), 0
        for term in self._terms:
            j_end, h_end = j + len(term.jacobian[0]), h + len(term.hessian[0])
            placed.append((term, slice(j, j_end), slice(h, h_end)))
            j, h = j_end, h_end
        return placed


def in_lanes(items: Ints, lanes: int) -> Ints:
    """`items` in lines of `lanes`, the last filled up with `EMPTY`."""
    return np.append(items, np.full(-len(items) % lanes, EMPTY)).reshape(-1, lanes)


def _joined(parts: list[tuple[Ints, Ints]]) -> tuple[Ints, Ints]:
    first, second = map(np.concatenate, zip(*parts, strict=True))
    return first, second


@kernel
def _linear_values(row: Slots, variable: Slots, weight: Floats, x: Floats, rows: Floats) -> None:
    for r in range(len(rows)):
        rows[r] = 0.0
    for e in range(len(weight)):
        rows[row[e]] += weight[e] * x[variable[e]]
