"""What a result of `smip` says to people."""

import math
from collections.abc import Iterator

from gridward.report import charts, listings
from gridward.report.parts import Part
from gridward.report.summary.base import Headline
from gridward.report.summary.mip import MipSummary
from gridward.report.summary.phrases import ROWS_SHOWN, Line, Section, cut_short
from gridward.report.summary.study import KeyFigure
from gridward.studies.smip.result import SmipResult


class SmipSummary(MipSummary[SmipResult]):
    """The summary of a two-stage stochastic MIP, whose figures have no units."""

    title = "Two-stage stochastic MIP"
    sought = "solution"

    def answer(self) -> Headline:
        objective = self.result.objective
        return Headline("good", f"The best solution found has the objective {objective:,.8g}")

    def own_sections(self) -> Iterator[Section]:
        yield "", list(self._figure_lines())
        if (table := self.tables.get("first_stage")) is not None:
            pairs = zip(table["variable"], table["value"], strict=True)
            chosen = [(name, f"{value:.8g}") for name, value in pairs if value]
            lines = cut_short(chosen[:ROWS_SHOWN], len(chosen), "first_stage")
            yield "First stage, where not zero", lines

    def tiles(self) -> Iterator[KeyFigure]:
        result = self.result
        if math.isfinite(result.bound):
            yield KeyFigure(
                self._bound_label(), f"{result.bound:,.8g}", "", "no solution is better"
            )
        yield from self.gap_tiles()
        if math.isfinite(result.first_stage_cost):
            yield KeyFigure(
                "First stage", f"{result.first_stage_cost:,.8g}", "", "of the objective"
            )
        yield KeyFigure("Scenarios", f"{result.scenarios:,}")

    def parts(self) -> Iterator[Part]:
        """There is no grid to draw, so the page opens on the progress of the search."""
        yield from self.progress()
        yield from self.tables_part(
            listings.stored(
                self.tables,
                first_stage="First stage",
                scenario_costs="Scenarios",
                second_stage="Second stage",
            )
        )
        yield from charts.timeline_parts(self.tables)

    def _figure_lines(self) -> Iterator[Line]:
        result = self.result
        if math.isfinite(result.objective):
            first = f"{result.first_stage_cost:,.10g}"
            yield "Objective", f"{result.objective:,.10g}, of which the first stage {first}"
        if math.isfinite(result.bound):
            yield self._bound_label(), f"{result.bound:,.10g}"
        yield from self.gap_lines()
        yield "Scenarios", f"{result.scenarios:,}"
        yield from self.method_lines()
        yield from self.verified_lines()

    def _bound_label(self) -> str:
        return "Upper bound" if self.result.maximise else "Lower bound"
