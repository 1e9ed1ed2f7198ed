"""Scaling of a two-stage MIP whose coefficients are so small that HiGHS would drop them.

HiGHS treats an entry of at most 1e-9 as zero, and holds rows to an absolute tolerance. A problem
in awkward units is therefore restated, with diagonal matrices R and C of powers of two, as

    minimise (C c) · z'    subject to    R l ≤ R A C z' ≤ R u        where z = C z'

which rounds nothing. Integer columns keep their unit. A problem with no tiny entry is left alone.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from gridward.arrays import Floats
from gridward.twostage.mip_run import MipRun
from gridward.twostage.problem import MipAnswer, SecondStage, TwoStage, TwoStagePoint
from gridward.twostage.program import LinearRows, Program

MipSolver = Callable[[TwoStage, MipRun, MipAnswer], MipAnswer]

_TINY = 1e-7  # HiGHS's feasibility tolerance: a smaller entry needs a large value to count at all
_SPREAD = 1e5  # a row or column is scaled if its size is further than this factor from 1
_SMALLEST_KEPT = 1e-12  # the least `small_matrix_value` that HiGHS takes


@dataclass(frozen=True, eq=False)
class _ScaledStage(SecondStage):
    """A second stage that is scaled when it is built."""

    name: str
    weight: float
    original: SecondStage
    column_scale: Floats  # over [x, y]

    def program(self) -> Program:
        return _scaled(self.original.program(), self.column_scale)


class ProblemScaling:
    """A problem as HiGHS is to see it, and the way between its points and the original's.

    The second stages must be equally wide, and have no lazy rows.
    """

    def __init__(self, problem: TwoStage) -> None:
        self.problem = problem
        # Positions in [x, y] of the columns with an entry that could matter, and is lost even so.
        self.lost_columns: list[int] = []
        self._size, self._scale = len(problem.first), np.empty(0)
        smallest = [scenario.smallest_coefficient() for scenario in problem.scenarios]
        if min(problem.first.rows.smallest_coefficient(), *smallest) >= _TINY:
            return
        self._scale = scale = _column_scale(problem)
        self.problem = scaled = TwoStage(
            _scaled(problem.first, scale[: self._size]),
            [_ScaledStage(each.name, each.weight, each, scale) for each in problem.scenarios],
            {**problem.options, "small_matrix_value": _SMALLEST_KEPT},
        )
        lost = _lost_columns(scaled.first, scaled.first)
        for scenario in scaled.scenarios:
            lost |= _lost_columns(scaled.first, scenario.program())
        self.lost_columns = sorted(lost)

    def to_scaled(self, point: TwoStagePoint) -> TwoStagePoint:
        """The original's point as one of `problem`."""
        return self._times(point, 1 / self._scale)

    def to_original(self, point: TwoStagePoint) -> TwoStagePoint:
        """A point of `problem` as one of the original."""
        return self._times(point, self._scale)

    def solve(
        self, method: MipSolver, run: MipRun, start: MipAnswer, options: dict[str, float]
    ) -> MipAnswer:
        """Run the method, with these options of HiGHS. The caller sees only original points."""

        def original(answer: MipAnswer) -> MipAnswer:
            return replace(answer, point=answer.point and self.to_original(answer.point))

        return original(
            method(
                replace(self.problem, options={**self.problem.options, **options}),
                replace(run, report=lambda answer: run.report(original(answer))),
                replace(start, point=start.point and self.to_scaled(start.point)),
            )
        )

    def _times(self, point: TwoStagePoint, factors: Floats) -> TwoStagePoint:
        if not len(factors):
            return point
        of_x, of_y = np.split(factors, [self._size])
        return TwoStagePoint(of_x * point.x, [of_y * y for y in point.y], point.objective)


def _column_scale(problem: TwoStage) -> Floats:
    """C over [x, y]. It enlarges the unit of a continuous column that has a tiny entry, and that
    in every row is negligible beside the row's other entries or its sides.
    """
    first, sample = problem.first, problem.scenarios[0].program()
    weight = np.zeros(len(first) + len(sample))
    has_tiny = np.zeros(len(weight), bool)

    def take(rows: LinearRows) -> None:
        entries = sparse.coo_array(abs(rows.matrix))
        sides = np.abs([rows.lower, rows.upper])
        size = np.maximum(_row_maxima(rows.matrix), np.where(sides < np.inf, sides, 0).max(axis=0))
        np.maximum.at(weight, entries.col, entries.data / size[entries.row])
        has_tiny[entries.col[entries.data < _TINY]] = True

    take(first.rows)
    for scenario in problem.scenarios:
        take(scenario.program().rows)
    is_scaled = has_tiny & (weight < 1 / _SPREAD) & ~np.r_[first.integer, sample.integer]
    return _reciprocal(np.where(is_scaled, weight, 1.0))


def _scaled(stage: Program, column_scale: Floats) -> Program:
    """The stage with C applied, and with R where a row's entries are then far from 1."""
    rows, own = stage.rows, column_scale[len(column_scale) - len(stage) :]
    matrix = sparse.csr_array(rows.matrix @ sparse.diags_array(column_scale))
    largest = _row_maxima(matrix)
    has_grown = largest > np.maximum(_row_maxima(rows.matrix), _SPREAD)
    is_small = (largest > 0) & (largest < 1 / _SPREAD)
    row_scale = _reciprocal(np.where(is_small | has_grown, largest, 1.0))
    matrix = sparse.csr_array(sparse.diags_array(row_scale) @ matrix)
    return replace(
        stage,
        cost=stage.cost * own,
        lower=stage.lower / own,
        upper=stage.upper / own,
        rows=LinearRows(matrix, rows.lower * row_scale, rows.upper * row_scale),
    )


def _lost_columns(first: Program, stage: Program) -> set[int]:
    """The columns with an entry that HiGHS drops, though their bounds let it move its row."""
    parts = [first] if stage is first else [first, stage]
    reach = np.concatenate([np.maximum(abs(part.lower), abs(part.upper)) for part in parts])
    entries = sparse.coo_array(abs(stage.rows.matrix))
    is_lost = (entries.data <= _SMALLEST_KEPT) & (entries.data * reach[entries.col] > _TINY)
    return set(entries.col[is_lost].tolist())


def _row_maxima(matrix: sparse.csr_array) -> Floats:
    entries, largest = sparse.coo_array(matrix), np.zeros(matrix.shape[0])
    np.maximum.at(largest, entries.row, np.abs(entries.data))
    return largest


def _reciprocal(sizes: Floats) -> Floats:
    """The powers of two nearest to 1 / sizes. They stay far from overflow."""
    return np.exp2(-np.round(np.log2(sizes)).clip(-200, 200))
