"""What a result of `opf` says to people."""

from collections.abc import Iterator

from gridward.grid.wording import counted
from gridward.report.summary.base import Headline
from gridward.report.summary.operating_point import OperatingPointSummary
from gridward.report.summary.phrases import Line, amount
from gridward.runtime.budget import StopReason
from gridward.studies.opf.result import OpfResult


class OpfSummary(OperatingPointSummary[OpfResult]):
    """The summary of an optimal power flow, which opens on its cost."""

    title = "Optimal power flow"
    sought = "dispatch"

    def answer(self) -> Headline:
        result, cost = self.result, amount(self.result.objective)
        if result.least_redispatch:
            return Headline("good", f"Keeping every limit takes {cost} MW of redispatch")
        model = "DC dispatch" if result.dc else "dispatch"
        return Headline("good", f"The {model} costs {cost} $/h")

    def stop_reason(self) -> StopReason | None:
        return self.result.stop_reason

    def point_lines(self) -> Iterator[Line]:
        yield self.cost_label, self.cost_text(self.result.objective)
        yield from super().point_lines()

    def effort_lines(self) -> Iterator[Line]:
        yield "Work", counted(self.result.iterations, "iteration")
        yield from self.verified_lines()
