"""The result of `opf`, and how it is made from a point and the verifier's verdicts."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, ClassVar

from gridward.grid.network import Network
from gridward.grid.state import State
from gridward.report.presented import ReportedResult
from gridward.results.build import base_tables, common_fields, losses_mw
from gridward.results.types import AcResult, ModelTerms, Status
from gridward.runtime.budget import StopReason
from gridward.verify import Verdict

if TYPE_CHECKING:
    import pandas as pd

    from gridward.studies.opf.summary import OpfSummary


@dataclass(frozen=True, eq=False, kw_only=True)
class OpfResult(AcResult, ReportedResult):
    """An optimal power flow."""

    study: ClassVar[str] = "opf"
    possible_tables: ClassVar[tuple[str, ...]] = (
        *AcResult.possible_tables,
        "shadow_prices",
        "limit_terms",
        "control_settings",
    )

    objective: float
    iterations: int
    losses_mw: float
    dc: bool = False  # by the DC approximation: voltages are 1 and reactive powers 0
    uniform_price: float = math.nan  # what every unit was taken to cost, in $/MWh
    least_redispatch: bool = False  # the case has no costs, and the cost counts the MW moved
    stop_reason: StopReason | None = None  # results of format 1 have none
    _solved: object = field(default=None, repr=False)  # what a re-solve takes over

    @property
    def shadow_prices(self) -> "pd.DataFrame":
        """What each binding limit costs, in $/h for one more of its unit."""
        return self.table("shadow_prices")

    def _summary(self) -> "OpfSummary":
        from gridward.studies.opf.summary import OpfSummary

        return OpfSummary(self)

    def _unprovable_claims(self) -> tuple[str, ...]:
        return *super()._unprovable_claims(), "that no other point is cheaper"

    def _terms(self) -> ModelTerms:
        return ModelTerms(self.dc, self.uniform_price, self.least_redispatch)

    def _warm_start(self) -> object:
        return self._solved


def opf_result(
    network: Network,
    state: State,
    verdict: Verdict,
    *,
    status: Status,
    tol: float,
    iterations: int,
    timings: Mapping[str, float] | None = None,
    warnings: Iterable[str] = (),
) -> OpfResult:
    """The result at `state`, without prices. `verdict` is that of `Verifier.base(hard=True)`."""
    return OpfResult(
        **common_fields(network, status, tol, verdict.hard, timings, warnings),
        uniform_price=network.uniform_price,
        least_redispatch=network.least_redispatch,
        objective=verdict.cost,
        iterations=int(iterations),
        losses_mw=losses_mw(network, verdict),
        _tables=base_tables(network, state, verdict),
    )
