"""What the summaries of mixed-integer studies share: the bound, the gap and their history."""

import math
from collections.abc import Iterable, Iterator
from typing import TypeVar

import numpy as np

from gridward.grid.wording import counted
from gridward.report import charts
from gridward.report.parts import Part
from gridward.report.summary.phrases import Line
from gridward.report.summary.study import KeyFigure, StudySummary
from gridward.results.types import MipResult, units_of
from gridward.runtime.budget import StopReason

AnyMip = TypeVar("AnyMip", bound=MipResult)


class MipSummary(StudySummary[AnyMip]):
    """The summary of a study that brackets its optimum between a point and a bound."""

    def stop_reason(self) -> StopReason | None:
        return self.result.stop_reason

    def progress(self) -> Iterable[Part]:
        result = self.result
        seconds, objective, bound = np.reshape(result.history, (-1, 3)).T
        return charts.progress_parts(
            "Objective and bound against time",
            seconds,
            result.solve_s,
            units_of(result).objective,
            objective,
            charts.series("Bound", "dashed", bound, 6),
        )

    def gap_lines(self) -> Iterator[Line]:
        for tile in self.gap_tiles():
            yield tile.label, f"{tile.value} {tile.unit}; {tile.note}"

    def gap_tiles(self) -> Iterator[KeyFigure]:
        if math.isfinite(gap := self.result.gap):
            aim = f"the aim was {100 * self.result.target_gap:g} %"
            yield KeyFigure("Gap", f"{100 * gap:.3f}", "%", aim)

    def method_lines(self) -> Iterator[Line]:
        result = self.result
        yield "Method", f"{result.method}, {counted(result.iterations, 'iteration')}"
        if (imbalance := result.statistics.get("imbalance_mean")) is not None:
            yield "Imbalance", f"the slowest subproblem takes {imbalance:.0%} over the mean"
