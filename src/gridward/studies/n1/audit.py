"""`verify` for a result of `n1`."""

import sys
from collections.abc import Iterator

from gridward.grid.penalty import PenaltySchedule
from gridward.grid.rules import rules_for
from gridward.grid.state import State
from gridward.results.outages import read_contingencies
from gridward.results.table import Table
from gridward.results.types import has_point
from gridward.studies.ac_audit import Recomputed, Refuted
from gridward.studies.n1.result import N1Result
from gridward.studies.n1.study import run_n1
from gridward.studies.post_contingency_tables import (
    stored_post_contingency_tables,
)
from gridward.studies.security_audit import SecurityAudit, count_of
from gridward.verify import Verdict, Verifier


class N1Audit(SecurityAudit[N1Result]):
    """No states are stored, so the power flows are run again and the verifier judges each."""

    def judge(self, point: State) -> Verdict:
        network, stored = self.network, self.stored
        verifier = Verifier(
            network, PenaltySchedule.of(network, 0, rules_for(network, stored.rules))
        )
        if stored.from_saved:
            return verifier.base(point)
        return verifier.power_flow(point, q_limits=stored.q_limits)

    def allowed_in_base_case(self) -> float:
        # `n1` takes a saved dispatch as it is, and only lists what is wrong with it.
        return sys.float_info.max if self.stored.from_saved else self.tolerance

    def status_differences(self, max_violation: float) -> Iterator[str]:
        yield from super().status_differences(max_violation)
        if self.stored.status == "feasible" and not self.stored.not_run:
            yield "result.json: the status is feasible, but every contingency was run"

    def recompute(self, point: State, verdict: Verdict) -> Recomputed[N1Result]:
        stored = self.stored
        fresh = run_n1(
            self.network,
            read_contingencies(self.network, self.tables),
            self.run,
            options=stored,
            base=point if stored.from_saved else None,
            tol=stored.tol,
            q_limits=stored.q_limits,
            like=stored_post_contingency_tables(stored),
        )
        if not has_point(fresh):
            raise Refuted(["the base case has no power flow"], fresh.max_violation)
        return Recomputed(fresh, {}, outage_columns={"penalty": self.penalty_noise()})

    def own_counts(self, outages: Table) -> dict[str, int]:
        return {
            "violated": count_of(outages, "violated"),
            "converged": count_of(outages, "secure", "violated"),
        }
