"""The tables that say why a dispatch is what it is: `constraints` and `set_points`."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from gridward.contingency.problem import ScopfProblem
from gridward.grid.contingency_set import ContingencySet
from gridward.grid.network import Network
from gridward.grid.state import State
from gridward.limits import LimitId, LimitKind, every_kind, limit_kind
from gridward.limits.excesses import NO_POWER_FLOW
from gridward.limits.kind import VOLTAGE_STEP, Level, PostContingencyPoint
from gridward.limits.kinds.collapse import WHOLE_GRID
from gridward.results.findings import OutageFindings
from gridward.results.table import Columns, Table
from gridward.results.violations import violation_row, violation_table
from gridward.studies.opf.prices import SHADOW_PRICES
from gridward.studies.post_contingency_tables import PostContingencyStates
from gridward.verify import Kind, Violations


class _ConstraintRow(NamedTuple):
    contingency: str
    kind: str
    element: str
    limit: float
    value: float
    unit: str
    shadow_price: float
    per: str  # the shadow price is in $/h for one of these
    waived: bool


def constraint_table(
    problem: ScopfProblem,
    contingency_set: ContingencySet,
    tables: Mapping[str, Table],
    shadow_prices: Mapping[LimitId, float],
    outcomes: PostContingencyStates,
    violations: Violations,
    found: OutageFindings,
) -> Table:
    """The limits that bind, highest price first, and then those that are waived."""
    network, labels = problem.network, contingency_set.labels
    if problem.rules.has_recourse:  # its balance slacks are no limits, and `violations` has them
        violations = violations.take(violations.kind == Kind.OVERLOAD)

    def columns() -> Columns:
        binding = [
            *_binding_in_base(tables),
            *_binding_after(network, contingency_set, shadow_prices, outcomes),
        ]
        # By contingency, kind and element. A waived limit may have a shadow price too.
        rows = {row[:3]: row for row in sorted(binding, key=lambda row: -row.shadow_price)}
        collapses = (
            _row_of(labels[k], limit_kind(NO_POWER_FLOW), WHOLE_GRID, waived=True)._replace(unit="")
            for k in np.flatnonzero(found.diverged).tolist()
        )
        for row in (*collapses, *_waived(violation_table(network, violations, labels))):
            priced = rows.pop(row[:3], row)
            rows[row[:3]] = row._replace(shadow_price=priced.shadow_price)
        types = object, object, object, float, float, object, float, object, bool
        return {
            name: np.array([row[i] for row in rows.values()], types[i])
            for i, name in enumerate(_ConstraintRow._fields)
        }

    return Table(("contingency", "kind", "element"), columns)


def _row_of(
    contingency: str, kind: LimitKind, level: Level, shadow_price: float = 0.0, waived: bool = False
) -> _ConstraintRow:
    return _ConstraintRow(
        contingency=contingency,
        kind=kind.constraint_name,
        element=level.element,
        limit=level.limit,
        value=level.value,
        unit=kind.constraint_unit,
        shadow_price=shadow_price,
        per=kind.price_unit,
        waived=waived,
    )


def _binding_in_base(tables: Mapping[str, Table]) -> Iterator[_ConstraintRow]:
    """The limits of the grid, from the table of the base case's shadow prices."""
    if (table := tables.get(SHADOW_PRICES)) is None:
        return
    kinds = {kind.constraint_name: kind for kind in every_kind() if kind.is_network_limit}
    names = "kind", "element", "limit", "shadow_price"
    for name, element, limit, price in zip(*(table[n].tolist() for n in names), strict=True):
        if kind := kinds.get(name):
            step = VOLTAGE_STEP if kind.unit == "pu" else 1.0
            yield _row_of("", kind, Level(element, limit, limit), step * price)


def _binding_after(
    network: Network,
    contingency_set: ContingencySet,
    shadow_prices: Mapping[LimitId, float],
    outcomes: PostContingencyStates,
) -> Iterator[_ConstraintRow]:
    by_contingency = defaultdict(list)
    for limit in shadow_prices:
        by_contingency[limit.contingency].append(limit)
    for k, limits in by_contingency.items():
        state, verdict = outcomes.after(k)
        point = PostContingencyPoint(network, contingency_set, k, outcomes.base, state, verdict)
        for limit in limits:
            kind, price = limit_kind(limit.kind), shadow_prices[limit] / network.base_mva
            yield _row_of(contingency_set.labels[k], kind, kind.level(point, limit), price)


def _waived(violations: Table) -> Iterator[_ConstraintRow]:
    kinds = {kind.name: kind for kind in every_kind()}
    for row, name in enumerate(violations["kind"].tolist()):
        level = kinds[name].waived_level(violation_row(violations, row))
        yield _row_of(violations["contingency"][row], kinds[name], level, waived=True)


def set_point_table(network: Network, chosen: State, plain: State) -> Table:
    """Each control as the case has it, as the study set it, and as the plain OPF would."""

    def columns() -> Columns:
        buses, units, stored, mva = (
            network.buses,
            network.generators,
            network.stored,
            network.base_mva,
        )
        held = np.unique(units.bus[units.regulates & (units.q_min < units.q_max)])
        set_points = stored.vm.copy()
        is_own = np.isfinite(units.vm_set) & (
            units.bus == (units.bus if units.held_bus is None else units.held_bus)
        )
        set_points[units.bus[is_own]] = units.vm_set[is_own]
        states = State(set_points, stored.va, stored.switched_b, stored.p, stored.q), chosen, plain
        moves_p = np.flatnonzero(~np.isin(np.arange(len(units)), network.dc_lines.to_end))
        holds_q = np.flatnonzero(~units.regulates & (units.q_min < units.q_max))
        shunts = np.flatnonzero(buses.switched_b_min < buses.switched_b_max)
        parts = []
        for control, field, at, unit in (
            ("output", "p", moves_p, "MW"),
            ("reactive_output", "q", holds_q, "Mvar"),
            ("voltage", "vm", held, "pu"),
            ("shunt", "switched_b", shunts, "Mvar"),
        ):
            of_units, scale = field in ("p", "q"), 1.0 if unit == "pu" else mva
            before, after, opf = (scale * getattr(state, field)[at] for state in states)
            parts.append(
                {
                    "control": np.full(len(at), control, object),
                    "bus": buses.number[units.bus[at] if of_units else at],
                    "id": units.id[at].astype(object) if of_units else np.full(len(at), "", object),
                    "before": before,
                    "after": after,
                    "change": after - before,
                    "plain_opf": opf,
                    "unit": np.full(len(at), unit, object),
                }
            )
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    return Table(("control", "bus", "id"), columns)
