"""The violations of a schedule, period by period, in the user's names and units."""

from dataclasses import replace

import numpy as np

from gridward.arrays import Ints
from gridward.grid.element_names import generator_name
from gridward.grid.horizon import Horizon, Schedule
from gridward.results import violations
from gridward.results.table import Columns, Table
from gridward.verify import BASE_CASE, Kind, Violations
from gridward.verify.schedules import ScheduleKind, ScheduleVerdict, schedule_limits

# The table stops here: a solve that was cut short has a mismatch at every bus in every period.
MOST_LISTED = 100_000
_SPANS_NAMED = 6
# The unit, and what an amount below zero and one above zero mean.
_WORDING = {
    ScheduleKind.RAMP: ("MW", "falls {} beyond its ramp limit", "rises {} beyond its ramp limit"),
    ScheduleKind.CHARGE: ("MW", "charges {} below its minimum", "charges {} above its maximum"),
    ScheduleKind.DISCHARGE: (
        "MW",
        "discharges {} below its minimum",
        "discharges {} above its maximum",
    ),
    ScheduleKind.STORAGE_Q: ("Mvar", "is {} below its minimum", "is {} above its maximum"),
    ScheduleKind.CONVERTER: ("MVA", "", "is {} over its converter's rating"),
    ScheduleKind.LEVEL: ("MWh", "holds {} less than its minimum", "holds {} more than its maximum"),
    ScheduleKind.FINAL_LEVEL: (
        "MWh",
        "ends {} below its final level",
        "ends {} above its final level",
    ),
    ScheduleKind.ENERGY_BALANCE: ("MWh", "loses {} with no cause", "gains {} with no cause"),
}


def schedule_violation_table(
    horizon: Horizon, schedule: Schedule, verdict: ScheduleVerdict
) -> Table:
    """A row for each violation, worst first."""
    return Table(("period", "kind", "element"), lambda: _columns(horizon, schedule, verdict))


def describe(table: Table, row: int) -> str:
    """One row of that table as a sentence, without its period."""
    kind, amount, limit, unit = (table[name][row] for name in ("kind", "amount", "limit", "unit"))
    if kind.upper() not in ScheduleKind.__members__:
        return violations.describe(table, row)
    phrase = _WORDING[ScheduleKind[kind.upper()]][1 + int(amount > 0)].format(
        f"{abs(amount):.4g} {unit}"
    )
    of_limit = f" of {abs(limit):.5g} {unit}" if np.isfinite(limit) else ""
    return f"{table['element'][row]} {phrase}{of_limit}"


def periods_text(periods: Ints) -> str:
    """As in `periods 3 to 7, 12`, for these numbers."""
    periods = np.unique(periods)
    spans = np.split(periods, np.flatnonzero(np.diff(periods) > 1) + 1)
    named = [f"{s[0]}" + (f" to {s[-1]}" if len(s) > 1 else "") for s in spans[:_SPANS_NAMED]]
    rest = sum(map(len, spans[_SPANS_NAMED:]))
    more = f" and {rest:,} more" if rest else ""
    return f"period{'s' if len(periods) > 1 else ''} {', '.join(named)}{more}"


def storage_name(horizon: Horizon, unit: int) -> str:
    """What messages call the storage unit at this position."""
    bus = horizon.network.buses.number[horizon.storage.bus[unit]]
    return f"storage {horizon.storage.id[unit]} at bus {bus}"


def _columns(horizon: Horizon, schedule: Schedule, verdict: ScheduleVerdict) -> Columns:
    network, found = horizon.curtailable, verdict.violations
    found = found.take(np.argsort(-np.abs(found.amount), kind="stable")[:MOST_LISTED])
    kind, element, unit = np.empty((3, len(found)), object)
    amount, limit = found.amount * network.base_mva, np.empty(len(found))

    rows = found.kind < len(Kind)
    own: Violations = replace(found.take(rows), contingency=np.full(rows.sum(), BASE_CASE))
    table = violations.violation_table(network, own)  # it keeps their order
    kind[rows], element[rows], unit[rows] = table["kind"], table["element"], table["unit"]
    amount[rows], limit[rows] = table["amount"], table["limit"]
    rows = (found.kind == Kind.P_LIMIT) & (found.amount > 0)
    p_max = horizon.p_max(found.contingency[rows])[np.arange(rows.sum()), found.element[rows]]
    limit[rows] = network.base_mva * p_max

    has_own_kinds = (found.kind >= len(Kind)).any()
    for own_kind, value, *bounds in schedule_limits(horizon, schedule) if has_own_kinds else ():
        rows = found.kind == own_kind
        at = found.contingency[rows], found.element[rows]
        lower, upper = (np.broadcast_to(bound, value.shape)[at] for bound in bounds)
        limit[rows] = network.base_mva * np.where(amount[rows] > 0, upper, lower)
        kind[rows], unit[rows] = own_kind.name.lower(), _WORDING[own_kind][0]
        element[rows] = [
            generator_name(network, i)
            if own_kind is ScheduleKind.RAMP
            else storage_name(horizon, i)
            for i in at[1]
        ]
    limit[found.kind == ScheduleKind.ENERGY_BALANCE] = np.nan
    named = {"period": found.contingency + 1, "kind": kind, "element": element}
    return {**named, "amount": amount, "limit": limit, "unit": unit}
