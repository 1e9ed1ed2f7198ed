"""The fields and tables that results of AC studies share, from a point and its verdicts.

Every figure that can be recomputed is taken from the verdicts here, for the studies and for
`verify` alike. Tables are built on first use, from the arrays given: do not change those later.
A point that the verifier does not accept is never called solved or feasible.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from gridward.grid.contingency_set import ContingencySet
from gridward.grid.network import Network
from gridward.grid.network_change import Contingency
from gridward.grid.outages import DEFAULT_RAMP, lost_power
from gridward.grid.penalty import allowed_violation
from gridward.grid.state import State
from gridward.results.coordinates import coordinate_tables
from gridward.results.findings import OutageFindings, action_table
from gridward.results.outages import element_table, outage_table
from gridward.results.point import point_tables
from gridward.results.table import Columns, Table
from gridward.results.types import Status
from gridward.results.violations import violation_table
from gridward.verify import Verdict, Violations


def unserved_mw(network: Network) -> float:
    """The load that no generator can reach even with no outage."""
    return network.base_mva * sum(load for _, load in network.idle.unserved)


def common_fields(
    network: Network,
    status: Status,
    tol: float,
    hard: float,
    timings: Mapping[str, float] | None,
    warnings: Iterable[str],
) -> dict[str, Any]:
    """The fields of an `AcResult`. `hard` is the worst violation of a hard constraint, per unit."""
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


def security_fields(
    network: Network,
    base: State,
    base_verdict: Verdict,
    contingencies: Sequence[Contingency],
    contingency_set: ContingencySet,
    found: OutageFindings,
    has_point: bool,
    more_columns: Callable[[], Columns] | None = None,
) -> dict[str, Any]:
    """The fields and tables of a `SecurityResult`. `more_columns` go into `outages`."""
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


def base_tables(network: Network, state: State, verdict: Verdict) -> dict[str, Table]:
    """The tables of a study with one state and no contingencies."""
    violations = violation_table(network, verdict.violations)
    point = point_tables(network, state, verdict)
    return {**point, "violations": violations, **coordinate_tables(network)}


def losses_mw(network: Network, verdict: Verdict) -> float:
    """The real power that all branches together take in."""
    return network.base_mva * float((verdict.flow_from.real + verdict.flow_to.real).sum())
