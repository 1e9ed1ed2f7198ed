"""The result of `smip`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

from gridward.report.presented import ReportedResult
from gridward.results.types import TASK_TABLES, MipResult, ResultUnits

if TYPE_CHECKING:
    import pandas as pd

    from gridward.studies.smip.summary import SmipSummary


@dataclass(frozen=True, eq=False, kw_only=True)
class SmipResult(MipResult, ReportedResult):
    """A two-stage stochastic MIP. Figures are in the unit and sense of its own objective."""

    study: ClassVar[str] = "smip"
    possible_tables: ClassVar[tuple[str, ...]] = (
        "first_stage",
        "second_stage",
        "scenario_costs",
        *TASK_TABLES,
    )
    _units: ClassVar[ResultUnits] = ResultUnits(objective="", violation="")

    first_stage_cost: float
    maximise: bool  # the bound is then an upper bound
    active: tuple[str, ...] = ()  # scenarios that refused a first stage

    @property
    def first_stage(self) -> "pd.DataFrame":
        return self.table("first_stage")

    @property
    def second_stage(self) -> "pd.DataFrame":
        return self.table("second_stage")

    def _summary(self) -> "SmipSummary":
        from gridward.studies.smip.summary import SmipSummary

        return SmipSummary(self)
