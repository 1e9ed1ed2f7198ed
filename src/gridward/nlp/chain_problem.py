"""One problem made of consecutive periods; see `chain` for the links between them.

A *stretch* is a few periods in one model, so that a call of a kernel has enough to do. One model
serves any number of stretches, which differ only in their bounds. Each of its named groups has the
same elements for every period, one period after another. Here a `WarmStart` has the ids of one
period
and a line of values for each.
"""

from collections.abc import Hashable, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from gridward.arrays import Floats, Ints, Slots
from gridward.linalg.condensed import EMPTY, BorderedLdl
from gridward.nlp.block_factors import Analyses, Block, BlockFactors
from gridward.nlp.chain import ChainKkt, Links, border_width
from gridward.nlp.model import NO_ENTRIES, Model, SavedGroup, WarmStart
from gridward.nlp.pattern import KktPattern, Tile, TiledPattern
from gridward.nlp.problem import (
    Common,
    InitialIterate,
    NlpSolution,
    NlpStructure,
    Segments,
    SolverCounts,
    SolverStatus,
)
from gridward.parallel.communicator import ALONE, Communicator

LEVEL = "variable", "level"
# By the key of a `WarmStart`: lower and upper bounds, a line for each period.
# NaN keeps the model's.
Bounds = dict[Hashable, tuple[Floats, Floats]]


class PeriodBlock:
    def __init__(self, model: Model, links: Ints, outputs: Ints) -> None:
        """The model's rows for the links, and its variables for the outputs; a line a period."""
        self.model, self.links, self.outputs, self.periods = model, links, outputs, len(links)
        self.pattern, given = KktPattern.of(model.structure), model.structure
        hessian = self.pattern.hessian_entries
        self.sizes = (
            *map(len, (given.lower, given.row_lower, given.segments.row)),
            *(hessian, len(self.pattern.rows) - hessian),
        )
        self.spare_rows = np.empty(len(given.row_lower))

    @cached_property
    def groups(self) -> WarmStart:
        """The positions of each named group."""
        counts: list[Any] = [np.arange(size) for size in self.sizes[:3]]
        x, y, segments = counts
        numbered = NlpSolution(SolverStatus.OPTIMAL, x, segments, y, x, y, 0.0, 0.0, SolverCounts())
        return {
            key: SavedGroup(ids[: len(ids) // self.periods], at.reshape(self.periods, -1))
            for key, (ids, at) in self.model.remember(numbered).items()
        }


class _Runs(NamedTuple):
    variables: slice
    rows: slice
    segments: slice
    hessian: slice
    jacobian: slice


class ChainProblem:
    """A `Problem`, or one member's periods of it.

    The variables are those of the stretches, then the levels, and in a crew then copies of what
    the member before hands on. The first member's is the last; see `Links.retained`. The very
    first period has no outputs before it.
    """

    def __init__(
        self,
        stretches: Sequence[PeriodBlock],
        retained: Floats,
        bounds: Bounds,
        crew: Communicator = ALONE,
    ) -> None:
        self._stretches, self._retained, self._crew = stretches, retained, crew
        self._firsts = np.cumsum([(0,) * 5, *(each.sizes for each in stretches)], axis=0)
        edges = self._firsts.tolist()
        self._runs = [_Runs(*map(slice, a, b)) for a, b in pairwise(edges)]
        self._levels = edges[-1][0] + np.arange(retained.size).reshape(retained.shape)
        self._links = self._placed([each.links for each in stretches], 1)
        handed = np.hstack([self._levels, self._placed([each.outputs for each in stretches], 0)])

        lanes, variables = handed.shape[1], edges[-1][0] + retained.size
        copies = variables + np.arange(lanes if crew.size > 1 else 0)
        before = np.vstack([copies if crew.size > 1 else handed[-1], handed[:-1]])
        weights = -np.hstack([retained, np.ones((len(handed), lanes - retained.shape[1]))])
        if crew.member == 0:
            weights[0, retained.shape[1] :] = 0.0
        self._tied_rows = np.concatenate([self._links, self._links[:, : retained.shape[1]]], None)
        self._tied = np.concatenate([before, self._levels], None)
        self._weights = np.concatenate([weights, np.ones(retained.size)], None)

        owners = np.array([[(crew.member - 1) % crew.size], [crew.member]])
        common = Common(
            np.concatenate([copies, handed[-1, : len(copies)]]),
            (lanes * owners + np.arange(len(copies))).ravel(),
            np.arange(2 * len(copies)) < len(copies),
            crew.size * len(copies),
        )
        self._variables = variables + len(copies)
        self.structure = self._structure(bounds, common)

    def _placed(self, positions: Sequence[Any], kind: int) -> Ints:
        """Positions in each stretch's variables, rows or segments, as those in the whole."""
        periods = [each.periods for each in self._stretches]
        return np.concatenate(positions) + self._firsts[:-1, kind].repeat(periods)[:, None]

    def _group(self, key: Any) -> tuple[Ints, int, Ints]:
        """Its ids, whether it is of variables, rows or segments, and its positions among those."""
        if key == LEVEL:
            return np.arange(self._levels.shape[1]), 0, self._levels
        kind = ("variable", "row", "segment").index(key[0])
        at = self._placed([each.groups[key].values for each in self._stretches], kind)
        return self._stretches[0].groups[key].ids, kind, at

    def _variables_of(self, parts: Sequence[Floats]) -> Floats:
        return np.concatenate([*parts, np.zeros(self._variables - self._firsts[-1, 0])])

    def _structure(self, bounds: Bounds, common: Common) -> NlpStructure:
        every = [each.model.structure for each in self._stretches]
        lower, upper = (
            [
                self._variables_of([getattr(given, side) for given in every]),
                np.concatenate([getattr(given, f"row_{side}") for given in every]),
            ]
            for side in ("lower", "upper")
        )
        for key, given in bounds.items():
            _, kind, at = self._group(key)
            for whole, values in zip((lower[kind], upper[kind]), given, strict=True):
                whole[at] = np.where(np.isnan(values), whole[at], values)
        parts = zip(*(given.segments for given in every), strict=True)
        segments = Segments(*map(np.concatenate, parts))
        segments.row[:] += self._firsts[:-1, 1].repeat(np.diff(self._firsts[:, 2]))
        # The entries are known to the KKT system alone, tile by tile.
        patterns, slope = (NO_ENTRIES, NO_ENTRIES), every[0].typical_slope
        return NlpStructure(
            lower[0], upper[0], lower[1], upper[1], *patterns, segments, slope, common
        )

    @property
    def working_bytes(self) -> int:
        """About what the method's own vectors will take."""
        variables, rows, segments, hessian, jacobian = self._firsts[-1].tolist()
        return 8 * (40 * (variables + segments) + 16 * rows + hessian + jacobian)

    def kkt(self, place: Ints, memory: float) -> ChainKkt:
        """`place` orders the links along the elimination tree. See `BlockFactors` for `memory`."""
        variables, (_, rows, _, hessian, jacobian) = self._variables, self._firsts[-1].tolist()
        analysed = {each: _analysed(each, place) for each in set(self._stretches)}
        tiles, blocks = [], []
        for each, run in zip(self._stretches, self._runs, strict=True):
            entries = run.hessian, slice(hessian + run.jacobian.start, hessian + run.jacobian.stop)
            tiles.append(Tile(each.pattern, run.variables.start, run.rows.start, *entries))
            ldl, own_variables, own_rows = analysed[each]
            own = own_variables + run.variables.start, own_rows + (variables + run.rows.start)
            blocks.append(Block(ldl, np.concatenate(own), *entries))
        tied = (self._tied_rows + variables).astype(np.uint32), self._tied.astype(np.uint32)
        ties = KktPattern(variables, rows, 0, *tied)
        tiles.append(Tile(ties, 0, 0, slice(0), slice(hessian + jacobian, None)))
        return ChainKkt(
            TiledPattern(variables, rows, hessian, tiles),
            BlockFactors(blocks, memory),
            [each.periods for each in self._stretches],
            Links(np.hstack([self._links + variables, self._levels]), self._retained, place),
            self.structure.common,
            self._crew,
        )

    def start(self, memory: WarmStart) -> InitialIterate:
        """The models' own starts, overruled by all that `memory` knows."""
        starts = {each: each.model.start() for each in set(self._stretches)}
        x, y, segments = (
            [getattr(starts[each], name) for each in self._stretches]
            for name in ("x", "y", "segments")
        )
        vectors = self._variables_of(x), np.concatenate(y), np.concatenate(segments)
        for key in memory.keys() & {LEVEL, *self._stretches[0].groups}:
            ids, kind, at = self._group(key)
            _, here, there = np.intersect1d(ids, memory[key].ids, return_indices=True)
            vectors[kind][at[:, here]] = memory[key].values[:, there]
        return InitialIterate(*vectors)

    def remember(self, solution: NlpSolution) -> WarmStart:
        memory, vectors = WarmStart(), (solution.x, solution.y, solution.segments)
        for key in (LEVEL, *self._stretches[0].groups):
            ids, kind, at = self._group(key)
            memory[key] = SavedGroup(ids, vectors[kind][at])
        return memory

    def values(self, x: Floats, rows: Floats) -> float:
        total = 0.0
        for each, run in zip(self._stretches, self._runs, strict=True):
            total += each.model.values(x[run.variables], rows[run.rows])
        tied, common = x[self._tied], self.structure.common
        if common.size:
            tied[: self._links.shape[1]] = common.from_owners(self._crew, x)[common.is_copy]
        np.add.at(rows, self._tied_rows, self._weights * tied)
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
        for each, run in zip(self._stretches, self._runs, strict=True):
            own, matrices = x[run.variables], (jacobian[run.jacobian], hessian[run.hessian])
            each.model.values(own, each.spare_rows)  # the model has since served other stretches
            each.model.derivatives(own, weight, y[run.rows], gradient[run.variables], *matrices)
        gradient[self._firsts[-1, 0] :] = 0.0
        jacobian[self._firsts[-1, 4] :] = self._weights


def _analysed(stretch: PeriodBlock, place: Ints) -> tuple[BorderedLdl, Slots, Slots]:
    """Its symbolic work, and the variables and rows that that eliminates."""
    pattern, width = stretch.pattern, border_width(len(place))
    border = np.full(pattern.size, EMPTY)
    border[pattern.variables + stretch.links] = width * np.arange(stretch.periods)[:, None] + place
    ldl = Analyses().of(pattern, stretch.model.layout(), border, stretch.periods * width // 4)
    rows = np.flatnonzero(border[pattern.variables :] == EMPTY)
    return ldl, np.arange(pattern.variables, dtype=np.uint32), rows.astype(np.uint32)
