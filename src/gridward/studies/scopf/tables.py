"""The tables that say why a dispatch is what it is: `constraints` and `set_points`."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from gridward.contingency.limits import LimitId
from gridward.contingency.problem import ScopfProblem
from gridward.grid.contingency_set import ContingencySet
from gridward.grid.network import Network
from gridward.grid.state import State
from gridward.results.findings import OutageFindings
from gridward.results.table import Columns, Table
from gridward.results.violations import element_name, violation_table
from gridward.studies.opf.prices import SHADOW_PRICES
from gridward.studies.post_contingency_tables import PostContingencyStates
from gridward.verify import Kind, Verdict, Violations
from gridward.verify.excesses import NO_POWER_FLOW, RESERVE, VOLTAGE_STEP

# The kinds of the table of violations that have another name here.
_KINDS = {"overload": "rating", "p_mismatch": "reserve"}
_PER_VOLTAGE = f"{VOLTAGE_STEP:g} pu"


class _Row(NamedTuple):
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

    def columns() -> Columns:
        network = problem.network
        binding = [
            *_binding_in_base(tables),
            *_binding_after(problem, contingency_set, shadow_prices, outcomes),
        ]
        rows = {row[:3]: row for row in sorted(binding, key=lambda row: -row.shadow_price)}
        collapses = (
            _Row(
                contingency_set.labels[k],
                "no_power_flow",
                "the grid",
                np.nan,
                np.nan,
                "",
                0.0,
                "MW",
                True,
            )
            for k in np.flatnonzero(found.diverged).tolist()
        )
        if problem.rules.has_recourse:  # its slacks are no limits, and `violations` has them
            violations_ = violations.take(violations.kind == Kind.OVERLOAD)
        else:
            violations_ = violations
        for row in (
            *collapses,
            *_waived(violation_table(network, violations_, contingency_set.labels)),
        ):
            priced = rows.pop(row[:3], row)
            rows[row[:3]] = row._replace(shadow_price=priced.shadow_price)
        types = object, object, object, float, float, object, float, object, bool
        return {
            name: np.array([row[i] for row in rows.values()], types[i])
            for i, name in enumerate(_Row._fields)
        }

    return Table(("contingency", "kind", "element"), columns)


def _binding_in_base(tables: Mapping[str, Table]) -> Iterator[_Row]:
    """The limits of the grid. Those of units and shunts bind at any optimum."""
    if (table := tables.get(SHADOW_PRICES)) is None:
        return
    names = "kind", "element", "limit", "unit", "shadow_price"
    for kind, element, limit, unit, price in zip(*(table[n].tolist() for n in names), strict=True):
        if kind in ("rating", "voltage", "angle", "linear"):
            step, per = (VOLTAGE_STEP, _PER_VOLTAGE) if unit == "pu" else (1.0, unit)
            yield _Row("", kind, element, limit, limit, unit, step * price, per, False)


def _binding_after(
    problem: ScopfProblem,
    contingency_set: ContingencySet,
    shadow_prices: Mapping[LimitId, float],
    outcomes: PostContingencyStates,
) -> Iterator[_Row]:
    by_contingency = defaultdict(list)
    for limit in shadow_prices:
        by_contingency[limit.contingency].append(limit)
    for k, limits in by_contingency.items():
        state, verdict = outcomes.after(k)
        for limit in limits:
            kind, element, bound, value, unit = _level(
                problem.network, contingency_set, limit, state, verdict
            )
            price = shadow_prices[limit] / problem.network.base_mva
            per = _PER_VOLTAGE if limit.kind == Kind.VOLTAGE else "Mvar" if unit == "pu" else unit
            yield _Row(
                contingency_set.labels[k], kind, element, bound, value, unit, price, per, False
            )


def _level(
    network: Network,
    contingency_set: ContingencySet,
    limit: LimitId,
    state: State,
    verdict: Verdict,
) -> tuple[str, str, float, float, str]:
    """Its kind, element, limit, value and unit."""
    at, is_upper, mva, units = limit.element, limit.side > 0, network.base_mva, network.generators
    is_running = np.isin(
        np.arange(len(units)), contingency_set.removed[limit.contingency], invert=True
    )
    if limit.kind == Kind.OVERLOAD:
        rating = mva * network.branches.emergency_rating[at]
        return (
            "rating",
            element_name(network, "branch", at),
            rating,
            rating * verdict.loading[at],
            "MVA",
        )
    if limit.kind == RESERVE:
        on = is_running & (
            contingency_set.participation[contingency_set.group[limit.contingency]] != 0
        )
        bound = (units.p_min if is_upper else units.p_max)[on].sum()
        return "reserve", "the responding units", mva * bound, mva * state.p[on].sum(), "MW"
    if limit.kind == NO_POWER_FLOW:
        return "no_power_flow", "the grid", np.nan, np.nan, "MW"
    bus = element_name(network, "bus", at)
    if limit.kind == Kind.Q_LIMIT:
        on = is_running & (units.bus == at)
        bound = (units.q_max if is_upper else units.q_min)[on].sum()
        return "q_limit", f"the units at {bus}", mva * bound, mva * state.q[on].sum(), "Mvar"
    bounds = network.buses.emergency_vm_max if is_upper else network.buses.emergency_vm_min
    return "voltage", bus, bounds[at], state.vm[at], "pu"


def _waived(violations: Table) -> Iterator[_Row]:
    names = "contingency", "kind", "element", "limit", "value", "percent", "amount", "unit"
    for label, kind, element, limit, value, percent, amount, unit in zip(
        *(violations[name].tolist() for name in names), strict=True
    ):
        if kind == "p_mismatch":
            element, limit, value = "the responding units", 0.0, amount
        elif kind == "overload":
            value = limit * percent / 100
        per = _PER_VOLTAGE if unit == "pu" else unit
        yield _Row(label, _KINDS.get(kind, kind), element, limit, value, unit, 0.0, per, True)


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
