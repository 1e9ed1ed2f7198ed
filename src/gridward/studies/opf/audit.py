"""`verify` for a result of `opf`."""

from collections.abc import Iterator

from gridward.grid.network import Network
from gridward.grid.state import State
from gridward.runtime.budget import StopReason
from gridward.studies.ac_audit import PRECISION, AcAudit, Recomputed
from gridward.studies.opf.result import OpfResult, opf_result
from gridward.studies.price_audit import PriceAudit, audit_prices
from gridward.verify import Verdict, Verifier
from gridward.verify.dc import dc_verdict


class OpfAudit(AcAudit[OpfResult]):
    """The point must keep every limit, in the AC model or in the DC one that it names."""

    def as_solved(self, network: Network) -> Network:
        return super().as_solved(self.with_stored_costs(network))

    def judge(self, point: State) -> Verdict:
        if self.stored.dc:
            return dc_verdict(self.network, point)
        return Verifier(self.network).base(point, hard=True)

    def recompute(self, point: State, verdict: Verdict) -> Recomputed[OpfResult]:
        stored = self.stored
        fresh = opf_result(
            self.network,
            point,
            verdict,
            status=stored.status,
            tol=stored.tol,
            iterations=stored.iterations,
        )
        figures = {"objective": 0.0, "least_redispatch": 0.0, "losses_mw": PRECISION}
        return Recomputed(fresh, figures, fresh.objective)

    def stop_reason(self) -> StopReason | None:
        return self.stored.stop_reason

    def prices(self, point: State) -> PriceAudit:
        stored = self.stored
        return audit_prices(
            self.network,
            point,
            self.tables,
            tol=stored.tol,
            dc=stored.dc,
            is_converged=stored.status == "solved",
        )

    def notes(self) -> Iterator[str]:
        yield from super().notes()
        if self.stored.dc:
            yield "the result is a DC OPF, and is held only to the DC model"
