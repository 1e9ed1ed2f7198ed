"""The result of `n1`, and how it is made from a point and the verifier's verdicts."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

from gridward.grid.contingency_set import ContingencySet
from gridward.grid.network import Network
from gridward.grid.network_change import Contingency
from gridward.grid.penalty import allowed_violation
from gridward.grid.state import State
from gridward.report.presented import ReportedResult
from gridward.results.build import common_fields, security_fields
from gridward.results.findings import OutageFindings
from gridward.results.types import SecurityResult, Status
from gridward.verify import Verdict

if TYPE_CHECKING:
    from gridward.studies.n1.summary import N1Summary


@dataclass(frozen=True, eq=False, kw_only=True)
class N1Result(SecurityResult, ReportedResult):
    """A power flow after each contingency."""

    study: ClassVar[str] = "n1"
    possible_tables: ClassVar[tuple[str, ...]] = (
        *SecurityResult.possible_tables,
        "control_settings",
    )

    converged: int
    violated: int  # converged, and breaking a limit
    q_limits: bool
    from_saved: bool = False  # the base case is an earlier result's, not the case's power flow

    def _summary(self) -> "N1Summary":
        from gridward.studies.n1.summary import N1Summary

        return N1Summary(self)


def n1_result(
    network: Network,
    base: State,
    base_verdict: Verdict,
    contingencies: Sequence[Contingency],
    contingency_set: ContingencySet,
    found: OutageFindings,
    *,
    status: Status,
    tol: float,
    q_limits: bool,
    timings: Mapping[str, float] | None = None,
    warnings: Iterable[str] = (),
) -> N1Result:
    """The result for the base case `base` and what was `found` after each contingency."""
    hard = max(base_verdict.mismatch, found.verdicts.hard.max(initial=0.0))
    has_point = status != "failed" and hard <= allowed_violation(tol)
    return N1Result(
        **common_fields(network, status, tol, hard, timings, warnings),
        **security_fields(
            network, base, base_verdict, contingencies, contingency_set, found, has_point
        ),
        converged=len(found.verdicts),
        violated=int((found.insecure & ~found.diverged).sum()),
        q_limits=q_limits,
    )
