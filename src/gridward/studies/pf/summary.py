"""What a result of `pf` says to people."""

from collections.abc import Iterator

from gridward.grid.wording import counted
from gridward.report.summary.base import Headline
from gridward.report.summary.operating_point import OperatingPointSummary
from gridward.report.summary.phrases import Line
from gridward.studies.pf.result import PfResult


class PfSummary(OperatingPointSummary[PfResult]):
    """The summary of a power flow, which opens on whether it keeps its limits."""

    title = "AC power flow"
    sought = "power flow"

    def answer(self) -> Headline:
        if broken := self.broken_in_base():
            return Headline("bad", f"The power flow breaks {counted(broken, 'limit')}")
        return Headline("good", "The power flow keeps every limit")

    def effort_lines(self) -> Iterator[Line]:
        yield "Work", counted(self.result.iterations, "iteration")
        yield from self.verified_lines()
