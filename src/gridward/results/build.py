"""Makes each study's result from its point and the verifier's verdicts.

Every figure that can be recomputed is taken from the verdicts here, for the studies and for
`verify` alike. Tables are built on first use, from the arrays given: do not change those later.
A point that the verifier does not accept is never called solved or feasible.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from gridward.grid.compressed_state import CompressedState, FullState
from gridward.grid.contingency_set import ContingencySet
from gridward.grid.network import Network
from gridward.grid.network_change import Contingency
from gridward.grid.outages import DEFAULT_RAMP, lost_power
from gridward.grid.penalty import Pricing, ViolationPrices, allowed_violation
from gridward.grid.state import State
from gridward.results.coordinates import coordinate_tables
from gridward.results.findings import OutageFindings, action_table
from gridward.results.outages import element_table, outage_table
from gridward.results.point import point_tables
from gridward.results.states import ContingencyStates
from gridward.results.table import Columns, Table
from gridward.results.types import N1Result, OpfResult, PfResult, ScopfResult, Status, StudyResult
from gridward.results.violations import cause_texts, violation_table
from gridward.verify import Verdict, Violations
from gridward.verify.excesses import Excesses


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
    """`verdict` is that of `Verifier.power_flow`."""
    return PfResult(
        **common_fields(network, status, tol, verdict.hard, timings, warnings),
        iterations=int(iterations),
        q_limits=q_limits,
        losses_mw=_losses_mw(network, verdict),
        _tables=_base_tables(network, state, verdict),
    )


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
    """`verdict` is that of `Verifier.base` with `hard=True`. Add prices by `with_columns`."""
    return OpfResult(
        **common_fields(network, status, tol, verdict.hard, timings, warnings),
        **_costs(network),
        objective=verdict.cost,
        iterations=int(iterations),
        losses_mw=_losses_mw(network, verdict),
        _tables=_base_tables(network, state, verdict),
    )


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
    hard = max(base_verdict.mismatch, found.verdicts.hard.max(initial=0.0))
    has_point = status != "failed" and hard <= allowed_violation(tol)
    return N1Result(
        **common_fields(network, status, tol, hard, timings, warnings),
        **_security(network, base, base_verdict, contingencies, contingency_set, found, has_point),
        converged=len(found.verdicts),
        violated=int((found.insecure & ~found.diverged).sum()),
        q_limits=q_limits,
    )


def scopf_result(
    network: Network,
    base: State,
    base_verdict: Verdict,
    contingencies: Sequence[Contingency],
    contingency_set: ContingencySet,
    found: OutageFindings,
    states: Sequence[CompressedState | FullState] = (),
    *,
    status: Status,
    tol: float,
    method: str,
    prices: ViolationPrices | None = None,
    hard: bool = False,
    causes: Violations | None = None,
    binding: Sequence[int] = (),
    timings: Mapping[str, float] | None = None,
    warnings: Iterable[str] = (),
) -> ScopfResult:
    """With no record of the search. A `failed` study has no objective.

    The competition's rules need a verdict and one of `states` for every event, and the operator's
    need `prices`. `causes` has at most one violation for each event, from before its recourse.
    """
    verdicts, count, rules = found.verdicts, len(contingency_set), contingency_set.rules
    worst = max(base_verdict.hard, verdicts.hard.max(initial=0.0))
    if rules.has_recourse:
        is_known = len(verdicts) == len(states) == count
        pricing = Pricing.of(network, count, rules)
        base_penalty = pricing.base_weight * base_verdict.penalty
        after = pricing.contingency_weight * float(verdicts.penalty.sum())
    else:
        assert prices is not None
        is_known = not found.not_run.any() if hard else status != "failed"
        is_known &= status != "infeasible" or not (count and found.not_run.all())
        base_penalty, after = (
            prices.relief * network.base_mva * Excesses.of(network, each).total_of_worst()
            for each in (base_verdict.violations, verdicts.violations)
        )
        if hard:
            worst = np.abs(verdicts.violations.amount).max(initial=worst)
            worst = math.inf if found.diverged.any() else worst
    worst, after = (worst, after) if is_known else (math.nan, math.nan)
    binds = np.isin(np.arange(count), binding)

    def columns() -> Columns:
        if causes is None:
            return {"binds": binds}
        texts = cause_texts(network, causes, count)
        return {"cause": np.where(found.diverged, "no power flow", texts), "binds": binds}

    has_point = worst <= allowed_violation(tol)
    return ScopfResult(
        **common_fields(network, status, tol, worst, timings, warnings),
        **_security(
            network, base, base_verdict, contingencies, contingency_set, found, has_point, columns
        ),
        **_costs(network),
        objective=base_verdict.cost + base_penalty + after,
        cost=base_verdict.cost,
        penalty=base_penalty + after,
        base_penalty=base_penalty,
        contingency_penalty=after,
        opf_cost=math.nan,
        insecure=int(found.insecure.sum()),
        binding=int(binds.sum()),
        method=method,
        hard=hard,
        violation_price=math.nan if prices is None else prices.violation,
        relief_price=math.nan if prices is None else prices.relief,
        iterations=0,
        rounds=0,
        recourse_solves=0,
        recourse_failures=0,
        history=(),
        _states=ContingencyStates.of(network, states),
    )


def has_point(result: StudyResult) -> bool:
    """Whether its hard constraints hold. They may in a result that leaves load unserved."""
    return result.max_violation <= allowed_violation(result.tol)


def unserved_mw(network: Network) -> float:
    return network.base_mva * sum(load for _, load in network.idle.unserved)


def common_fields(
    network: Network,
    status: Status,
    tol: float,
    hard: float,
    timings: Mapping[str, float] | None,
    warnings: Iterable[str],
) -> dict[str, Any]:
    notes = [*network.warnings, *warnings]
    if status in ("solved", "feasible") and not hard <= allowed_violation(tol):
        status = "failed"
        notes.append(f"the verifier refused the point: a hard constraint is off by {hard:.3g} pu")
    return {
        "case": network.name,
        "warnings": tuple(dict.fromkeys(notes)),
        "status": status,
        "tol": float(tol),
        "max_violation": float(hard),
        "unserved_mw": unserved_mw(network),
        "timings": dict(timings or {}),
    }


def _costs(network: Network) -> dict[str, Any]:
    return {"uniform_price": network.uniform_price, "least_redispatch": network.least_redispatch}


def _security(
    network: Network,
    base: State,
    base_verdict: Verdict,
    contingencies: Sequence[Contingency],
    contingency_set: ContingencySet,
    found: OutageFindings,
    has_point: bool,
    more_columns: Callable[[], Columns] | None = None,
) -> dict[str, Any]:
    violations = Violations.join([base_verdict.violations, found.verdicts.violations])
    lost_load, _ = lost_power(network, contingency_set, base.p)
    return {
        "assumptions": (*network.assumptions, *_ramp_assumption(network, contingency_set)),
        "rules": contingency_set.rules.name,
        "response": contingency_set.response,
        "ramp": contingency_set.ramp,
        "contingencies": len(contingency_set),
        "islanding": int(np.count_nonzero(contingency_set.cut_off.sizes)),
        "secure": bool(has_point and not (found.insecure | found.not_run).any()),
        "diverged": int(found.diverged.sum()),
        "not_run": int(found.not_run.sum()),
        "losing_load": int(np.count_nonzero(lost_load > 0)),
        "_tables": {
            **point_tables(network, base, base_verdict),
            "violations": violation_table(network, violations, contingency_set.labels),
            "outages": outage_table(network, contingency_set, base, found, more_columns),
            "outage_elements": element_table(network, contingencies),
            "actions": action_table(network, contingency_set.labels, found.moves),
            **coordinate_tables(network),
        },
    }


def _ramp_assumption(network: Network, contingency_set: ContingencySet) -> list[str]:
    if contingency_set.response != "corrective" or not math.isnan(contingency_set.ramp):
        return []
    stated = network.generators.ramp
    default = f"{DEFAULT_RAMP:.0%} of its Pmax"
    if stated is not None and (stated > 0).any():
        default = f"its RAMP_10, or where it has none by {default}"
    return [f"After an outage each generator may be redispatched by {default}."]


def _base_tables(network: Network, state: State, verdict: Verdict) -> dict[str, Table]:
    violations = violation_table(network, verdict.violations)
    point = point_tables(network, state, verdict)
    return {**point, "violations": violations, **coordinate_tables(network)}


def _losses_mw(network: Network, verdict: Verdict) -> float:
    return network.base_mva * float((verdict.flow_from.real + verdict.flow_to.real).sum())
