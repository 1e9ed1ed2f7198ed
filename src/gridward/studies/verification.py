"""The result of the `verify` command, whatever the study that it checked."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import ClassVar

from gridward.report.presented import PresentedResult
from gridward.report.summary.base import CommandOutcome, Summary
from gridward.report.summary.phrases import Section
from gridward.results.types import ResultUnits


@dataclass(frozen=True, eq=False, kw_only=True)
class VerifyResult(PresentedResult):
    """A stored result, recomputed from the physics."""

    study: ClassVar[str] = "verify"

    verified: bool
    problems: tuple[str, ...]
    checked: str  # the study that made the result
    tolerance: float
    objective: float = math.nan
    max_violation: float = math.nan
    contingencies: int = 0
    not_checked: tuple[str, ...] = ()  # what the result says that `verify` does not vouch for
    _units: ResultUnits = field(
        default_factory=ResultUnits, repr=False
    )  # of the result that was checked

    def _summary(self) -> "VerifySummary":
        return VerifySummary(self, self._units)


class VerifySummary(Summary[VerifyResult]):
    """What `verify` prints: the figures that it recomputed, and what is wrong."""

    def __init__(self, result: VerifyResult, units: ResultUnits) -> None:
        super().__init__(result)
        self.title = "verified" if result.verified else "rejected"
        self._units = units

    def outcome(self) -> CommandOutcome:
        return CommandOutcome(self.title, "good" if self.result.verified else "bad")

    def own_sections(self) -> Iterator[Section]:
        result, units = self.result, self._units
        what = f"a result of {result.checked}"
        if result.contingencies:
            what += f" with {result.contingencies:,} contingencies"
        lines = [("Checked", what)]
        if math.isfinite(value := result.objective):
            figure = f"{value:,.2f} {units.objective}" if units.objective else f"{value:,.10g}"
            lines.append(("Objective", figure))
        if math.isfinite(result.max_violation):
            worst = f"{result.max_violation:.1e} {units.violation}".rstrip()
            lines.append(("Worst hard violation", f"{worst}; {result.tolerance:g} is allowed"))
        yield "", lines
        yield "What is wrong", [("-", problem) for problem in result.problems]
        yield "Not checked", [("-", claim) for claim in result.not_checked]
