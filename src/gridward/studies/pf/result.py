"""The result of `pf`, and how it is made from a point and the verifier's verdicts."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

from gridward.grid.network import Network
from gridward.grid.state import State
from gridward.report.presented import ReportedResult
from gridward.results.build import base_tables, common_fields, losses_mw
from gridward.results.types import AcResult, Status
from gridward.verify import Verdict

if TYPE_CHECKING:
    from gridward.studies.pf.summary import PfSummary


@dataclass(frozen=True, eq=False, kw_only=True)
class PfResult(AcResult, ReportedResult):
    """An AC power flow. Limits are reported in `violations`, and are not hard."""

    study: ClassVar[str] = "pf"

    iterations: int
    q_limits: bool
    losses_mw: float

    def _summary(self) -> "PfSummary":
        from gridward.studies.pf.summary import PfSummary

        return PfSummary(self)


def pf_result(
    network: Network,
    state: State,
    verdict: Verdict,
    *,
    status: Status,
    tol: float,
    q_limits: bool,
    iterations: int,
    timings: Mapping[str, float] | None = None,
    warnings: Iterable[str] = (),
) -> PfResult:
    """The result at `state`. `verdict` is that of `Verifier.power_flow`."""
    return PfResult(
        **common_fields(network, status, tol, verdict.hard, timings, warnings),
        iterations=int(iterations),
        q_limits=q_limits,
        losses_mw=losses_mw(network, verdict),
        _tables=base_tables(network, state, verdict),
    )
