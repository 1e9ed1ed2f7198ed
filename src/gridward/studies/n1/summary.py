"""What a result of `n1` says to people."""

from collections.abc import Iterator

from gridward.report.summary.security import SecuritySummary
from gridward.report.summary.study import KeyFigure
from gridward.studies.n1.result import N1Result


class N1Summary(SecuritySummary[N1Result]):
    """The summary of a contingency analysis, which opens on how many outages break a limit."""

    title = "Contingency analysis"
    sought = "power flow of the base case"
    base_case_suffix = " with no outage"

    def tiles(self) -> Iterator[KeyFigure]:
        result = self.result
        if self.has_point:
            of_all = f"of {result.contingencies:,}"
            note = f"{result.islanding:,} split the grid" if result.islanding else ""
            yield KeyFigure("Break a limit", f"{result.violated:,}", of_all, note)
            yield from super().tiles()
