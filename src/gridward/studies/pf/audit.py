"""`verify` for a result of `pf`."""

from gridward.grid.state import State
from gridward.studies.ac_audit import PRECISION, AcAudit, Recomputed
from gridward.studies.pf.result import PfResult, pf_result
from gridward.verify import Verdict, Verifier


class PfAudit(AcAudit[PfResult]):
    """The point must be a power flow at the case's set points. It may break limits."""

    def judge(self, point: State) -> Verdict:
        return Verifier(self.network).power_flow(point, q_limits=self.stored.q_limits)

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
