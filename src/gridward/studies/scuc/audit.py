"""`verify` and `info` for unit commitment."""

import math
from collections.abc import Iterator

import numpy as np

from gridward.errors import InputError
from gridward.grid.commitment import Instance, line_of
from gridward.grid.wording import listing
from gridward.results.commitment import (
    figures_of,
    lmps_of,
    outage_tables,
    schedule_of,
    state_tables,
)
from gridward.results.compare import figure_difference, table_differences
from gridward.results.types import tables_of
from gridward.studies import claims
from gridward.studies.scuc.result import InstanceInfo, ScucResult
from gridward.studies.scuc.study import CLOSED
from gridward.studies.verification import VerifyResult
from gridward.verify.commitment import BASE_MW, TOLERANCE, check_schedule
from gridward.verify.commitment_lmps import lmp_problems


def audit_scuc(instance: Instance, stored: ScucResult) -> VerifyResult:
    """Check a stored result's schedule, figures and tables against the instance."""
    problems: list[str] = []
    not_checked: list[str] = []
    figures, warnings, checked = {"objective": math.nan, "max_violation": math.nan}, [], 0
    try:
        if stored.status not in ("solved", "feasible"):
            raise InputError(f"the result is {stored.status}, and has no schedule to check")
        schedule, excluded = schedule_of(instance, tables_of(stored), stored.allowance)
        lmps = lmps_of(instance, tables_of(stored))
    except InputError as error:
        problems += map(str, error.faults)
    else:
        kept = [outage for outage in instance.contingencies if line_of(outage) not in excluded]
        verdict, checked = check_schedule(instance, schedule, kept), len(kept)
        figures = {"objective": verdict.objective, "max_violation": verdict.max_violation}
        problems += verdict.problems
        for s, scenario in enumerate(instance.scenarios):
            problems += lmp_problems(instance, scenario, schedule.dispatches[s], lmps[s])
        problems += figure_difference(
            "max_violation", stored.max_violation, verdict.max_violation, TOLERANCE
        )
        for name, value in figures_of(instance, schedule, verdict).items():
            allowed = 1e-9 * abs(value) + 1e-6
            problems += figure_difference(name, getattr(stored, name), value, allowed)
        tables = state_tables(instance, schedule, verdict, None)
        tables["outages"] = outage_tables(instance, schedule, excluded)["outages"]
        for name, table in tables.items():
            shown = tables_of(stored).get(name)
            problems += table_differences(name, shown, table, {}, TOLERANCE * BASE_MW)
        not_checked.append("buses.csv: price, beyond the offers at each bus that are free to move")
        not_checked.append("result.json: which contingencies were active")
        names = tuple(
            outage.label for outage in instance.contingencies if line_of(outage) in excluded
        )
        problems += _false_claims(instance, stored, names)
        if names:
            warnings.append(f"the result excludes {listing(names)}; that is not checked")
            not_checked.append("that no schedule survives the excluded contingencies")
    return claims.verification(
        instance.name,
        stored,
        problems,
        warnings,
        tolerance=TOLERANCE,
        objective=figures["objective"],
        max_violation=figures["max_violation"],
        contingencies=checked,
        not_checked=not_checked,
    )


def _false_claims(
    instance: Instance, stored: ScucResult, excluded: tuple[str, ...]
) -> Iterator[str]:
    if stored.unsurvivable != excluded:
        yield "result.json: unsurvivable does not list what outages.csv excludes"
    if stored.status == "solved" and stored.stop_reason not in (None, "converged"):
        yield f"result.json: the status is solved, but the stop_reason is {stored.stop_reason}"
    for name, count in (
        ("contingencies", len(instance.contingencies)),
        ("scenarios", len(instance.scenarios)),
        ("periods", instance.steps),
    ):
        yield from figure_difference(name, getattr(stored, name), count, 0)
    yield from figure_difference("period_hours", stored.period_hours, instance.step_hours, 0)
    yield from claims.false_bracket(stored, stored.objective, max(stored.target_gap, CLOSED))


def describe_instance(instance: Instance) -> InstanceInfo:
    """What `info` says of an instance."""
    lines, scenarios = instance.network.branches, instance.scenarios

    capacity = [s.offers.p_max.sum(axis=0) + s.supplies.high.sum(axis=0) for s in scenarios]
    first = scenarios[0]
    limited = np.isfinite(first.limit) | np.isfinite(first.emergency_limit)
    return InstanceInfo(
        case=instance.name,
        warnings=instance.warnings,
        assumptions=instance.assumptions,
        buses=len(instance.bus_names),
        generators=len(instance.units) + sum("load" not in kind for kind in first.supplies.kinds),
        branches=len(lines),
        load_mw=max(float(scenario.load.sum(axis=0).max()) for scenario in scenarios),
        load_mvar=0.0,
        capacity_mw=float(np.max(capacity)),
        base_mva=BASE_MW,
        transformers=0,
        dc_lines=0,
        areas=1,
        islands=int(instance.balance_area.max()) + 1,
        contingencies=len(instance.contingencies),
        has_costs=True,
        is_go=False,
        idle_buses=0,
        idle_generators=0,
        idle_branches=0,
        unserved_mw=0.0,
        periods=instance.steps,
        period_hours=instance.step_hours,
        scenarios=len(scenarios),
        slow_units=int((~instance.units.fast).sum()),
        fast_units=int(instance.units.fast.sum()),
        reserves=len(first.reserves),
        limited_lines=int(limited.any(axis=1).sum()),
    )
