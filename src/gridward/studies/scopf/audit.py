"""`verify` for a result of `scopf`."""

import math

import numpy as np

from gridward.contingency.screen import PowerFlowScreen, findings_of, screen_all
from gridward.errors import InputError
from gridward.grid.network import Network
from gridward.grid.penalty import PenaltySchedule, ViolationPrices
from gridward.grid.rules import OPERATOR, rules_for
from gridward.grid.sorting import Sorting
from gridward.grid.state import State
from gridward.limits.kind import VOLTAGE_STEP
from gridward.parallel.context import Shared
from gridward.results.outages import read_contingencies
from gridward.results.table import Table
from gridward.results.types import (
    has_point,
    tables_of,
)
from gridward.results.violations import describe
from gridward.runtime.budget import StopReason, TimeBudget
from gridward.studies.ac_audit import Recomputed, Refuted, worst_sentence
from gridward.studies.post_contingency_tables import (
    PostContingencyStates,
    stored_post_contingency_tables,
    with_post_contingency_tables,
)
from gridward.studies.price_audit import PriceAudit, audit_prices
from gridward.studies.scopf.replay import Replay, recourse_findings
from gridward.studies.scopf.result import ScopfResult, scopf_result
from gridward.studies.security import contingency_set_under
from gridward.studies.security_audit import SecurityAudit, count_of
from gridward.verify import Verdict, Verifier

# A regenerated state is as exact as a power flow, and so its penalty only to this share.
_PENALTY_PRECISION = 1e-6
# How far the last digit of a stored voltage can move the mismatch of a bus, per unit.
_MISMATCH_ROUNDING = 1e-11
# The master problem has penalties among its multipliers, and its tolerance is relative to those.
# So its prices meet the optimality conditions less exactly than an OPF's.
_PRICE_TOLERANCE = 1e-4
# The share by which two solves of one OPF may differ in cost.
_SAME_COST = 1e-6


class ScopfAudit(SecurityAudit[ScopfResult]):
    """The state after each outage is found again, by the result's rules, and judged."""

    def as_solved(self, network: Network) -> Network:
        return super().as_solved(self.with_stored_costs(network))

    def judge(self, point: State) -> Verdict:
        rules = rules_for(self.network, self.stored.rules)
        verifier = Verifier(self.network, PenaltySchedule.of(self.network, 0, rules))
        return verifier.base(point, hard=self.stored.hard, rules=rules)

    def recompute(self, point: State, verdict: Verdict) -> Recomputed[ScopfResult]:
        if rules_for(self.network, self.stored.rules).has_recourse:
            return self._from_stored_states(verdict)
        return self._from_power_flows(point)

    def stop_reason(self) -> StopReason | None:
        return self.stored.stop_reason

    def unchecked_figures(self) -> tuple[str, ...]:
        return "opf_cost", "holding_cost", "relief_cost", "unsurvivable", "history"

    def prices(self, point: State) -> PriceAudit:
        stored = self.stored
        # Only where security adds nothing are the prices those of a plain OPF. Otherwise they
        # also rest on the multipliers of the contingencies' cuts, which are not stored. They may
        # even come from a solve that ended at another point, where other limits bind.
        costs_no_more = stored.cost <= stored.opf_cost + _SAME_COST * abs(stored.opf_cost)
        is_plain = costs_no_more and not stored.binding and not len(self.tables["violations"])
        found = audit_prices(
            self.network,
            point,
            self.tables,
            tol=max(stored.tol, _PRICE_TOLERANCE),
            is_converged=stored.status == "solved" and is_plain,
        )
        if is_plain or not found.compared:
            return found
        claim = "the values of the LMPs and shadow prices, which rest on multipliers not stored"
        return found._replace(not_checked=[claim])

    def own_counts(self, outages: Table) -> dict[str, int]:
        counts = {"insecure": count_of(outages, "violated", "diverged")}
        if "binds" in outages.columns:
            counts["binding"] = int(np.count_nonzero(outages["binds"]))
        return counts

    def _from_stored_states(self, verdict: Verdict) -> Recomputed[ScopfResult]:
        """Under the competition's rules, the result stores what each state is made again from."""
        network, stored = self.network, self.stored
        replay = Replay(network, stored)
        contingency_set, verdicts = replay.contingency_set, replay.verdicts(self.run)
        if len(verdicts) and not verdicts.hard.max() <= self.tolerance:
            k = int(verdicts.hard.argmax())
            found = verdicts.take(np.array([k])).violations
            worst = worst_sentence(network, found.take(np.abs(found.amount) == verdicts.hard[k]))
            raise Refuted([f"after {contingency_set.labels[k]}, {worst}"], float(verdicts.hard[k]))
        entries = dict(enumerate(replay.entries))
        fresh = scopf_result(
            network,
            replay.base,
            verdict,
            replay.contingencies,
            contingency_set,
            recourse_findings(contingency_set, replay.base, verdicts, entries),
            replay.entries,
            status=stored.status,
            tol=stored.tol,
            method=stored.method,
        )
        if like := stored_post_contingency_tables(stored):
            fresh = with_post_contingency_tables(
                fresh, network, contingency_set, replay.post_contingency, like=like
            )
        money = _PENALTY_PRECISION * max(abs(fresh.cost) + fresh.penalty, 1.0)
        in_base = _MISMATCH_ROUNDING * PenaltySchedule.of(network, 0).prices[0] * len(network.buses)
        return Recomputed(fresh, _figures(money, in_base), fresh.objective, {"penalty": money})

    def _from_power_flows(self, point: State) -> Recomputed[ScopfResult]:
        """Under the operator's rules the states are those of `n1`, of the outages that were run."""
        stored, outages = self.stored, self.tables.get("outages")
        prices = ViolationPrices(stored.violation_price, stored.relief_price)
        # The study sorted its network, and the same order gives the same last digits.
        sorting = Sorting.of(self.network)
        network, base = sorting.network(self.network), sorting.state(point)
        contingencies = sorting.contingencies(read_contingencies(self.network, self.tables))
        contingency_set = contingency_set_under(network, contingencies, stored)
        if outages is None or "outcome" not in outages.columns:
            raise InputError("outages.csv is missing, or lacks columns")
        screen = PowerFlowScreen(network, base, contingency_set, self.run, angle_limits=stored.hard)
        reached = np.sort(outages["number"][outages["outcome"] != "not run"]) - 1
        batches = screen_all(Shared.of(screen), contingency_set, self.run, reached, TimeBudget())
        fresh = scopf_result(
            network,
            base,
            Verifier(network).base(base, hard=stored.hard, rules=OPERATOR),
            contingencies,
            contingency_set,
            findings_of(len(contingency_set), [found for _, found in batches if found]),
            status=stored.status,
            tol=stored.tol,
            method=stored.method,
            prices=prices,
            hard=stored.hard,
        )
        violations = tables_of(fresh)["violations"]
        if not has_point(fresh):
            why = "an outage has no power flow, or was not run"
            if stored.status == "failed":
                why = "result.json: the status is failed, so it claims no secure dispatch to check"
            elif len(violations):
                why = f"after {violations['contingency'][0]}, {describe(violations, 0)}"
            raise Refuted([why], fresh.max_violation)
        if like := stored_post_contingency_tables(stored):
            states = PostContingencyStates(base, screen.after)
            fresh = with_post_contingency_tables(fresh, network, contingency_set, states, like=like)
        # Each violation is as exact as a power flow, and one at the tolerance may come or go.
        money = prices.relief / VOLTAGE_STEP * self.tolerance * math.sqrt(len(violations) + 1)
        columns = {"penalty": self.penalty_noise()}
        return Recomputed(fresh, _figures(money, money), fresh.objective, columns)


def _figures(penalty: float, base_penalty: float) -> dict[str, float]:
    """The figures to compare, given how exactly the penalties can be found again, in $/h."""
    return {
        "objective": penalty,
        "cost": 0.0,
        "penalty": penalty,
        "base_penalty": base_penalty,
        "contingency_penalty": penalty,
        "least_redispatch": 0.0,
    }
