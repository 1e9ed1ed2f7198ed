"""The result of `mpopf`."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Literal

from gridward.report.presented import ReportedResult
from gridward.results.types import AcResult, ModelTerms, ResultUnits
from gridward.runtime.budget import StopReason

if TYPE_CHECKING:
    import pandas as pd

    from gridward.studies.mpopf.summary import MpopfSummary

# The input, as it was understood. The names keep clear of those that users give their own files.
PROFILE, STORAGE_UNITS = "profile_used", "storage_units"


@dataclass(frozen=True, eq=False, kw_only=True)
class MpopfResult(AcResult, ReportedResult):
    """A schedule. Tables over time have a key `period`, from 1. Money is in $, over all periods."""

    study: ClassVar[str] = "mpopf"
    possible_tables: ClassVar[tuple[str, ...]] = (
        *AcResult.possible_tables,
        *("periods", "storage_schedule", "revenues", PROFILE, STORAGE_UNITS, "limit_terms"),
    )
    _points: ClassVar[Literal["none", "one", "one per period"]] = "one per period"
    _units: ClassVar[ResultUnits] = ResultUnits(objective="$")

    objective: float
    periods: int
    hours: float
    load_mwh: float
    losses_mwh: float  # in the branches
    curtailed_mwh: float
    storage_units: int
    discharged_mwh: float
    storage_revenue: float
    overlap_mwh: float  # lost by units that charge and discharge at once
    ramp: float = math.nan  # the share of Pmax in an hour, where one was given
    uniform_price: float = math.nan
    iterations: int = 0
    stop_reason: StopReason | None = None  # results of format 1 have none
    rounds: int = 0  # solves of the whole horizon
    low_memory: bool = False  # some periods were factored anew for each step, and not stored

    @property
    def by_period(self) -> "pd.DataFrame":
        """Each period's totals and prices."""
        return self.table("periods")

    @property
    def storage(self) -> "pd.DataFrame":
        """Each storage unit's power, state of charge and revenue in each period."""
        return self.table("storage_schedule")

    @property
    def revenues(self) -> "pd.DataFrame":
        """What each generator and storage unit earns at its bus's prices."""
        return self.table("revenues")

    def _summary(self) -> "MpopfSummary":
        from gridward.studies.mpopf.summary import MpopfSummary

        return MpopfSummary(self)

    def _unprovable_claims(self) -> tuple[str, ...]:
        return *super()._unprovable_claims(), "that no other point is cheaper"

    def _terms(self) -> ModelTerms:
        return ModelTerms(uniform_price=self.uniform_price)
