"""`verify` for a schedule: it is judged as its tables show it, and the result is built again."""

import math
from collections.abc import Callable, Iterator
from itertools import chain

import numpy as np

from gridward.arrays import Floats
from gridward.errors import InputError
from gridward.grid.horizon import Horizon, Schedule
from gridward.grid.network import Network
from gridward.grid.penalty import TOLERANCE, allowed_violation
from gridward.grid.wording import counted
from gridward.results import compare
from gridward.results.additions import LIMITS
from gridward.results.schedule_violations import describe, storage_name
from gridward.results.table import Table
from gridward.results.types import tables_of
from gridward.studies import claims
from gridward.studies.mpopf.result import PROFILE, MpopfResult
from gridward.studies.mpopf.tables import mpopf_result, read_schedule
from gridward.studies.price_audit import describe_fault
from gridward.studies.verification import VerifyResult
from gridward.verify.schedule_prices import check_schedule_prices
from gridward.verify.schedules import judge_schedule

# In the tables' units. A flow amplifies the last digit of a voltage by the branch's admittance.
_PRECISION = 1e-6
_FAULTS_NAMED = 3
_FIGURES = (
    *("objective", "periods", "hours", "load_mwh", "losses_mwh", "curtailed_mwh", "storage_units"),
    *("discharged_mwh", "storage_revenue", "overlap_mwh", "unserved_mw"),
)


def audit_mpopf(
    network: Network, stored: MpopfResult, horizon_of: Callable[[Network, MpopfResult], Horizon]
) -> VerifyResult:
    """Check `stored` against its case. `horizon_of` reads the input that the result holds."""
    fresh, warnings = None, list(claims.own_terms(stored))
    not_checked = claims.uncompared(tables_of(stored), {})
    try:
        horizon = horizon_of(network, stored)
        schedule, lmps = read_schedule(horizon, tables_of(stored))
        fresh, problems = _recompute(horizon, schedule, lmps, stored)
        if (worst := fresh.max_violation) <= allowed_violation(stored.tol):
            problems += claims.contradicted_status(network, stored, worst, stored.stop_reason)
            false_prices, unchecked = _audit_lmps(horizon, schedule, lmps, stored)
            problems += false_prices
            compared = _compared_columns(stored, fresh)
            not_checked = chain(unchecked, claims.uncompared(tables_of(stored), compared))
    except InputError as error:  # the tables do not fit the case
        problems = list(map(str, error.faults))
    if fresh is not None and fresh.overlap_mwh > 0:
        warnings.append(f"charging and discharging at once burns {fresh.overlap_mwh:.5g} MWh")
    return claims.verification(
        network.name,
        stored,
        [*problems, *claims.false_status(network, stored)],
        warnings,
        tolerance=allowed_violation(stored.tol),
        objective=math.nan if fresh is None else fresh.objective,
        max_violation=math.nan if fresh is None else fresh.max_violation,
        not_checked=not_checked,
    )


def _recompute(
    horizon: Horizon, schedule: Schedule, lmps: Floats, stored: MpopfResult
) -> tuple[MpopfResult, list[str]]:
    """The result afresh, and what is wrong with the stored one."""
    with np.errstate(all="ignore"):
        verdict = judge_schedule(horizon, schedule)
        fresh = mpopf_result(horizon, schedule, verdict, lmps, status=stored.status, tol=stored.tol)
        if verdict.hard <= allowed_violation(stored.tol):
            return fresh, list(_differences(stored, fresh))
        table = tables_of(fresh)["violations"]
        return fresh, [f"in period {table['period'][0]}, {describe(table, 0)}"]


def _differences(stored: MpopfResult, fresh: MpopfResult) -> Iterator[str]:
    allowed = allowed_violation(stored.tol)
    for name in _FIGURES:
        value = getattr(fresh, name)
        limit = _PRECISION + compare.ROUNDING * (0.0 if math.isnan(value) else abs(value))
        yield from compare.figure_difference(name, getattr(stored, name), value, limit)
    worst = stored.max_violation, fresh.max_violation
    yield from compare.figure_difference("max_violation", *worst, allowed)

    shown = tables_of(stored)
    for name, table in _compared_tables(stored, fresh).items():
        yield from compare.table_differences(name, shown.get(name), table, {}, _PRECISION)


def _compared_tables(stored: MpopfResult, fresh: MpopfResult) -> dict[str, Table]:
    """The recomputed tables that the stored ones must equal. The profile is input."""
    # Under a loose tolerance, listed violations come and go with the last digit.
    skipped = {PROFILE} if allowed_violation(stored.tol) == TOLERANCE else {PROFILE, "violations"}
    return {name: table for name, table in tables_of(fresh).items() if name not in skipped}


def _compared_columns(stored: MpopfResult, fresh: MpopfResult) -> dict[str, list[str]]:
    """By table, the columns that were recomputed, or that the schedule was held to as input."""
    shown = tables_of(stored)
    inputs = {name: shown[name] for name in (PROFILE, LIMITS) if name in shown}
    tables = {**_compared_tables(stored, fresh), **inputs}
    return {name: list(table.columns) for name, table in tables.items()}


def _audit_lmps(
    horizon: Horizon, schedule: Schedule, lmps: Floats, stored: MpopfResult
) -> tuple[list[str], list[str]]:
    """What is wrong with the LMPs of a feasible schedule, and what could not be checked of them."""
    if np.isnan(lmps).all() and stored.status != "solved":
        return [], []
    if not np.isfinite(lmps).all():
        return ["buses.csv: an optimum has a finite price and price_q at every bus"], []
    verdict = check_schedule_prices(horizon, schedule, lmps, stored.tol)
    problems = [
        f"in period {period + 1}, {describe_fault(horizon.network, fault)}"
        for period, fault in verdict.in_periods[:_FAULTS_NAMED]
    ]
    problems += [
        f"at these LMPs, {storage_name(horizon, unit)} would earn more by another schedule from "
        f"period {period + 1} on"
        for period, unit in verdict.of_storage[:_FAULTS_NAMED]
    ]
    unchecked = []
    if verdict.unchecked:
        conditions = counted(verdict.unchecked, "optimality condition")
        unchecked.append(f"{conditions} that a wide range of LMPs, or a ramp limit, would meet")
    if len(horizon.storage):
        unchecked.append("that storage is rightly idle, and the optimality of its reactive power")
    return problems, unchecked
