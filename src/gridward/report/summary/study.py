"""The summary of a solver's result, which also says what its page shows."""

import math
from abc import abstractmethod
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

from gridward.report import charts, listings
from gridward.report.network import Drawing
from gridward.report.parts import Part, View
from gridward.report.summary.base import CommandOutcome, Headline, Summary, Tone
from gridward.report.summary.phrases import Line
from gridward.results.types import AnyStudy, Status, has_point, tables_of, units_of
from gridward.runtime.budget import StopReason

_TONES: dict[Status, Tone] = {"solved": "good", "feasible": "mixed"}
_STOPS: dict[StopReason | None, str] = {
    "time_limit": " (stopped at the time limit)",
    "interrupted": " (interrupted)",
    "iteration_limit": " (stopped at the iteration limit)",
}


class KeyFigure(NamedTuple):
    """One of the few figures that a page shows in large type."""

    label: str
    value: str
    unit: str = ""
    note: str = ""


class StudySummary(Summary[AnyStudy]):
    """What a solver's result says in text and in figures. Each study has a subclass."""

    sought: str  # what the study looks for, as in "No dispatch was found"

    def __init__(self, result: AnyStudy) -> None:
        super().__init__(result)
        self.tables = tables_of(result)
        self.has_point = has_point(result)

    @abstractmethod
    def answer(self) -> Headline:
        """The answer of a result that has a point, without caveats."""

    @abstractmethod
    def tiles(self) -> Iterable[KeyFigure]:
        """The figures behind the answer."""

    def caveats(self) -> Iterator[str]:
        """Sentences that qualify the answer."""
        if self.result.status == "feasible":
            yield "The run stopped early; this is the best that it had verified."

    def stop_reason(self) -> StopReason | None:
        """Why the search ended, for a study that has one."""
        return None

    def figures(self) -> Iterable[Part]:
        """The maps and charts of the point."""
        return ()

    def table_views(self) -> Iterable[View]:
        """The tables of the point, as the page lists them."""
        return ()

    def progress(self) -> Iterable[Part]:
        """The chart of the objective against time, for a study that records it."""
        return ()

    @cached_property
    def drawing(self) -> Drawing:
        """The grid that its maps are drawn on."""
        return Drawing(self.tables)

    def outcome(self) -> CommandOutcome:
        status = self.result.status
        why = "" if status == "solved" else _STOPS.get(self.stop_reason(), "")
        return CommandOutcome(
            status, _TONES.get(status, "bad"), f"{why} in {self.result.solve_s:.3g} s"
        )

    def headline(self) -> Headline:
        """What the page opens on. Its tone is good only if nothing at all is amiss."""
        status = self.result.status
        if not self.has_point:
            verb = "meets the limits" if status == "infeasible" else "was found"
            return Headline("bad", f"No {self.sought} {verb}")
        answer, caveats = self.answer(), tuple(self.caveats())
        tone = "bad" if status in ("infeasible", "failed") else answer.tone
        return Headline("mixed" if caveats and tone == "good" else tone, answer.text, caveats)

    def parts(self) -> Iterator[Part]:
        """The parts of the page in their order. Each is made only when it is asked for."""
        # The point of an infeasible result shows which limits are at fault; a failed one, nothing.
        is_telling = self.has_point or self.result.status == "infeasible"
        has_state = is_telling and "buses" in self.tables
        if has_state:
            yield from self.figures()
        yield from self.tables_part(self.table_views() if has_state else ())
        yield from self.progress()
        yield from charts.timeline_parts(self.tables)

    def tables_part(self, views: Iterable[View]) -> Iterator[Part]:
        """The part that has these tables and that of failed tasks, unless there are none."""
        if every := [*views, *listings.stored(self.tables, failed_tasks="Failed tasks")]:
            yield Part("tables", "Tables", "", every)

    def verified_lines(self, constraint: str = "hard constraint") -> Iterator[Line]:
        """The line that says how exactly the verifier found the hard constraints to hold."""
        result = self.result
        if math.isfinite(result.max_violation):
            worst = f"{result.max_violation:.1e} {units_of(result).violation}".rstrip()
            label = "Verified" if self.has_point else "Last point"
            yield label, f"no {constraint} is off by more than {worst}"
