"""One problem made of consecutive periods; see `chain` for the links between them.

A `PeriodBlock` is a few periods in one model, so that a call of a kernel has enough to do. One
model serves any number of blocks, which differ only in their bounds. Each of its named groups has
the same elements for every period, one period after another. Here a `WarmStart` has the ids of one
period, and a line of values for each period.
"""

from collections.abc import Hashable, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from gridward.arrays import Floats, Ints, Slots
from gridward.linalg.condensed import EMPTY, BorderedLdl
from gridward.nlp.block_factors import BlockFactors, KktBlock, SymbolicAnalyses
from gridward.nlp.chain import ChainKkt, ChainLinks, border_width
from gridward.nlp.model import NO_ENTRIES, Model, SavedGroup, WarmStart
from gridward.nlp.pattern import KktPattern, PatternTile, TiledPattern
from gridward.nlp.problem import (
    CommonVariables,
    InitialIterate,
    NlpSolution,
    NlpStructure,
    Segments,
    SolverCounts,
    SolverStatus,
)
from gridward.parallel.communicator import ALONE, Communicator

LEVEL = "variable", "level"
# Lower and upper bounds by the key of a `WarmStart`, with a line for each period. Where a bound is
# NaN, the model's own stays.
Bounds = dict[Hashable, tuple[Floats, Floats]]


class PeriodBlock:
    """A model of a few consecutive periods, and where its links to the others are."""

    def __init__(self, model: Model, links: Ints, outputs: Ints) -> None:
        """`links` are the model's linking rows and `outputs` its variables, a line a period."""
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
            for key, (ids, at) in self.model.warm_start_from(numbered).items()
        }


class _BlockSlices(NamedTuple):
    """Where one block's variables, rows, segments and entries lie in the whole problem."""

    variables: slice
    rows: slice
    segments: slice
    hessian: slice
    jacobian: slice


class ChainProblem:
    """An `NlpProblem` of many periods, or one member's periods of it.

    The variables are those of the period blocks, then the levels, and with several members then
    copies of the last levels and outputs of the member before. For the first member that is the
    last one, which closes the ring of a cyclic store; see `ChainLinks.retained`. The very first
    period has no outputs before it.
    """

    def __init__(
        self,
        period_blocks: Sequence[PeriodBlock],
        retained: Floats,
        bounds: Bounds,
        communicator: Communicator = ALONE,
    ) -> None:
        self._period_blocks, self._retained, self._communicator = (
            period_blocks,
            retained,
            communicator,
        )
        self._firsts = np.cumsum([(0,) * 5, *(each.sizes for each in period_blocks)], axis=0)
        edges = self._firsts.tolist()
        self._runs = [_BlockSlices(*map(slice, a, b)) for a, b in pairwise(edges)]
        self._levels = edges[-1][0] + np.arange(retained.size).reshape(retained.shape)
        self._links = self._placed([each.links for each in period_blocks], 1)
        handed = np.hstack(
            [self._levels, self._placed([each.outputs for each in period_blocks], 0)]
        )

        lanes, variables = handed.shape[1], edges[-1][0] + retained.size
        copies = variables + np.arange(lanes if communicator.size > 1 else 0)
        before = np.vstack([copies if communicator.size > 1 else handed[-1], handed[:-1]])
        weights = -np.hstack([retained, np.ones((len(handed), lanes - retained.shape[1]))])
        if communicator.member == 0:
            weights[0, retained.shape[1] :] = 0.0
        self._tied_rows = np.concatenate([self._links, self._links[:, : retained.shape[1]]], None)
        self._tied = np.concatenate([before, self._levels], None)
        self._weights = np.concatenate([weights, np.ones(retained.size)], None)

        owners = np.array([[(communicator.member - 1) % communicator.size], [communicator.member]])
        common = CommonVariables(
            np.concatenate([copies, handed[-1, : len(copies)]]),
            (lanes * owners + np.arange(len(copies))).ravel(),
            np.arange(2 * len(copies)) < len(copies),
            communicator.size * len(copies),
        )
        self._variables = variables + len(copies)
        self.structure = self._structure(bounds, common)

    def _placed(self, positions: Sequence[Any], kind: int) -> Ints:
        """Positions in each block's variables, rows or segments, as positions in the whole."""
        periods = [each.periods for each in self._period_blocks]
        return np.concatenate(positions) + self._firsts[:-1, kind].repeat(periods)[:, None]

    def _group(self, key: Any) -> tuple[Ints, int, Ints]:
        """Its ids, whether it is of variables, rows or segments, and its positions among those."""
        if key == LEVEL:
            return np.arange(self._levels.shape[1]), 0, self._levels
        kind = ("variable", "row", "segment").index(key[0])
        at = self._placed([each.groups[key].values for each in self._period_blocks], kind)
        return self._period_blocks[0].groups[key].ids, kind, at

    def _variables_of(self, parts: Sequence[Floats]) -> Floats:
        return np.concatenate([*parts, np.zeros(self._variables - self._firsts[-1, 0])])

    def _structure(self, bounds: Bounds, common: CommonVariables) -> NlpStructure:
        every = [each.model.structure for each in self._period_blocks]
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
        # The patterns are left empty: they would be large, and `kkt` describes them by tiles.
        return NlpStructure(
            lower=lower[0],
            upper=upper[0],
            row_lower=lower[1],
            row_upper=upper[1],
            jacobian=NO_ENTRIES,
            hessian=NO_ENTRIES,
            segments=segments,
            typical_slope=every[0].typical_slope,
            typical_size=every[0].typical_size,
            common=common,
        )

    @property
    def working_bytes(self) -> int:
        """About what the method's own vectors will take."""
        variables, rows, segments, hessian, jacobian = self._firsts[-1].tolist()
        return 8 * (40 * (variables + segments) + 16 * rows + hessian + jacobian)

    def kkt(self, place: Ints, memory: float) -> ChainKkt:
        """The KKT system, with `memory` bytes for factors.

        `place` orders the links along the elimination tree.
        """
        variables, (_, rows, _, hessian, jacobian) = self._variables, self._firsts[-1].tolist()
        analysed = {each: _analysed(each, place) for each in set(self._period_blocks)}
        tiles, blocks = [], []
        for each, run in zip(self._period_blocks, self._runs, strict=True):
            in_jacobian = slice(hessian + run.jacobian.start, hessian + run.jacobian.stop)
            tiles.append(
                PatternTile(
                    each.pattern, run.variables.start, run.rows.start, run.hessian, in_jacobian
                )
            )
            ldl, own_variables, own_rows = analysed[each]
            own = own_variables + run.variables.start, own_rows + (variables + run.rows.start)
            blocks.append(KktBlock(ldl, np.concatenate(own), run.hessian, in_jacobian))
        tied_rows = (self._tied_rows + variables).astype(np.uint32)
        ties = KktPattern(variables, rows, 0, tied_rows, self._tied.astype(np.uint32))
        tiles.append(PatternTile(ties, 0, 0, slice(0), slice(hessian + jacobian, None)))
        return ChainKkt(
            TiledPattern(variables, rows, hessian, tiles),
            BlockFactors(blocks, memory),
            [each.periods for each in self._period_blocks],
            ChainLinks(np.hstack([self._links + variables, self._levels]), self._retained, place),
            self.structure.common,
            self._communicator,
        )

    def start(self, warm_start: WarmStart) -> InitialIterate:
        """The models' own starts, overruled by all that `warm_start` holds."""
        starts = {each: each.model.start() for each in set(self._period_blocks)}
        x, y, segments = (
            [getattr(starts[each], name) for each in self._period_blocks]
            for name in ("x", "y", "segments")
        )
        vectors = self._variables_of(x), np.concatenate(y), np.concatenate(segments)
        for key in warm_start.keys() & {LEVEL, *self._period_blocks[0].groups}:
            ids, kind, at = self._group(key)
            _, here, there = np.intersect1d(ids, warm_start[key].ids, return_indices=True)
            vectors[kind][at[:, here]] = warm_start[key].values[:, there]
        return InitialIterate(*vectors)

    def warm_start_from(self, solution: NlpSolution) -> WarmStart:
        """The values of `solution` by name and id, with a line for each period."""
        warm_start, vectors = WarmStart(), (solution.x, solution.y, solution.segments)
        for key in (LEVEL, *self._period_blocks[0].groups):
            ids, kind, at = self._group(key)
            warm_start[key] = SavedGroup(ids, vectors[kind][at])
        return warm_start

    def values(self, x: Floats, rows: Floats) -> float:
        total = 0.0
        for each, run in zip(self._period_blocks, self._runs, strict=True):
            total += each.model.values(x[run.variables], rows[run.rows])
        tied, common = x[self._tied], self.structure.common
        if common.size:
            tied[: self._links.shape[1]] = common.from_owners(self._communicator, x)[common.is_copy]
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
        for each, run in zip(self._period_blocks, self._runs, strict=True):
            own = x[run.variables]
            # `derivatives` reuses the work of `values`, whose last call was for another block.
            each.model.values(own, each.spare_rows)
            each.model.derivatives(
                own,
                weight,
                y[run.rows],
                gradient[run.variables],
                jacobian[run.jacobian],
                hessian[run.hessian],
            )
        gradient[self._firsts[-1, 0] :] = 0.0
        jacobian[self._firsts[-1, 4] :] = self._weights


def _analysed(period_block: PeriodBlock, place: Ints) -> tuple[BorderedLdl, Slots, Slots]:
    """Its symbolic work, and the variables and rows that that eliminates."""
    pattern, width = period_block.pattern, border_width(len(place))
    border = np.full(pattern.size, EMPTY)
    border[pattern.variables + period_block.links] = (
        width * np.arange(period_block.periods)[:, None] + place
    )
    ldl = SymbolicAnalyses().of(
        pattern, period_block.model.layout(), border, period_block.periods * width // 4
    )
    rows = np.flatnonzero(border[pattern.variables :] == EMPTY)
    return ldl, np.arange(pattern.variables, dtype=np.uint32), rows.astype(np.uint32)
