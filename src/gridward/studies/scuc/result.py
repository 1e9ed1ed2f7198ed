"""The result of `scuc`."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

from gridward.report.presented import ReportedResult
from gridward.results.types import TASK_TABLES, MipResult, ResultUnits
from gridward.studies.info import InfoResult

if TYPE_CHECKING:
    import pandas as pd

    from gridward.studies.scuc.summary import InstanceSummary, ScucSummary


@dataclass(frozen=True, eq=False, kw_only=True)
class InstanceInfo(InfoResult):
    """What `info` tells of a unit commitment instance. Load and capacity are their peaks."""

    periods: int
    period_hours: float
    scenarios: int
    slow_units: int
    fast_units: int
    reserves: int
    limited_lines: int

    def _summary(self) -> "InstanceSummary":
        from gridward.studies.scuc.summary import InstanceSummary

        return InstanceSummary(self)


@dataclass(frozen=True, eq=False, kw_only=True)
class ScucResult(MipResult, ReportedResult):
    """A unit commitment. Money is in $ over the whole horizon, and expected over the scenarios."""

    study: ClassVar[str] = "scuc"
    possible_tables: ClassVar[tuple[str, ...]] = (
        "commitment",
        "generators",
        "buses",
        "branches",
        "reserves",
        "scenario_costs",
        "outages",
        "recourse",
        "recourse_shed",
        *TASK_TABLES,
    )
    _units: ClassVar[ResultUnits] = ResultUnits(objective="$")

    periods: int
    period_hours: float
    contingencies: int  # those asked for, with the excluded ones
    active: tuple[str, ...] = ()  # contingencies that ruled out a commitment, or added a flow limit
    unsurvivable: tuple[str, ...] = ()  # contingencies that no commitment survives: excluded
    allowance: float = math.nan  # ε: the share of demand that may be shed
    shed_mwh: float = math.nan
    reserve_shortfall_mwh: float = math.nan
    overload_mwh: float = math.nan
    # What was picked from the instance's files, so that `verify` can pick it again.
    day: str = ""
    wind: tuple[int, ...] = ()
    selection: tuple[str, ...] = ()
    shedding: bool = True

    @property
    def commitment(self) -> "pd.DataFrame":
        """Whether each thermal unit is on, by scenario and period."""
        return self.table("commitment")

    @property
    def buses(self) -> "pd.DataFrame":
        return self.table("buses")

    @property
    def generators(self) -> "pd.DataFrame":
        return self.table("generators")

    @property
    def branches(self) -> "pd.DataFrame":
        return self.table("branches")

    @property
    def outages(self) -> "pd.DataFrame":
        return self.table("outages")

    def _summary(self) -> "ScucSummary":
        from gridward.studies.scuc.summary import ScucSummary

        return ScucSummary(self)
