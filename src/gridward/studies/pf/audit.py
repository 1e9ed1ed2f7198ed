"""`verify` for a result of `pf`."""

from collections.abc import Iterator

from gridward.grid.state import State
from gridward.studies.ac_audit import PRECISION, AcAudit, Recomputed
from gridward.studies.pf.result import PfResult, pf_result
from gridward.verify import Verdict, Verifier


class PfAudit(AcAudit[PfResult]):
    """The point must be a power flow at the case's set points. It may break limits."""

    def judge(self, point: State) -> Verdict:
        return Verifier(self.network).power_flow(point, q_limits=self.stored.q_limits)

    def status_differences(self, max_violation: float) -> Iterator[str]:
        yield from super().status_differences(max_violation)
        if self.stored.status == "feasible":
            yield "result.json: the status is feasible, but a power flow is solved or not"

    def recompute(self, point: State, verdict: Verdict) -> Recomputed[PfResult]:
        stored = self.stored
        fresh = pf_result(
            self.network,
            point,
            verdict,
            status=stored.status,
            tol=stored.tol,
            q_limits=stored.q_limits,
            iterations=stored.iterations,
        )
        return Recomputed(fresh, {"losses_mw": PRECISION})
