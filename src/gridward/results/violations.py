"""Violations in the user's names and units."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gridward.arrays import Floats, Ints
from gridward.grid.network import Network, branch_name
from gridward.results.table import Column, Columns, Table
from gridward.verify import BASE_CASE, Kind, Violations


class _Wording(NamedTuple):
    element: str
    unit: str


_WORDING = {
    Kind.P_MISMATCH: _Wording("bus", "MW"),
    Kind.Q_MISMATCH: _Wording("bus", "Mvar"),
    Kind.OVERLOAD: _Wording("branch", "MVA"),
    Kind.VOLTAGE: _Wording("bus", "pu"),
    Kind.SHUNT: _Wording("bus", "Mvar"),
    Kind.P_LIMIT: _Wording("generator", "MW"),
    Kind.Q_LIMIT: _Wording("generator", "Mvar"),
    Kind.P_RESPONSE: _Wording("generator", "MW"),
    Kind.Q_RESPONSE: _Wording("generator", "Mvar"),
    Kind.VOLTAGE_CONTROL: _Wording("generator", "pu"),
    Kind.ANGLE: _Wording("branch", "deg"),
    Kind.LINEAR: _Wording("limit", "MW"),
    Kind.SHUNT_SETTING: _Wording("bus", "Mvar"),
    Kind.NOT_FINITE: _Wording("state", "pu"),
}

# What an amount below zero and one above zero mean, by the table's name for the kind.
_PHRASES = {
    "p_mismatch": ("lacks {}", "has a surplus of {}"),
    "q_mismatch": ("lacks {}", "has a surplus of {}"),
    "overload": ("", "is {} over its rating"),
    "voltage": ("is {} below its voltage limit", "is {} above its voltage limit"),
    "shunt": ("has its shunt {} below its range", "has its shunt {} above its range"),
    "p_limit": ("is {} below its minimum", "is {} above its maximum"),
    "q_limit": ("is {} below its minimum", "is {} above its maximum"),
    "p_response": ("is {} below its due output", "is {} above its due output"),
    "q_response": ("is {} below its due output", "is {} above its due output"),
    "voltage_control": ("lets its voltage fall by {}", "lets its voltage rise by {}"),
    "angle": ("is {} below its angle limit", "is {} above its angle limit"),
    "linear": ("is {} too low", "is {} too high"),
    "shunt_setting": ("has its shunt {} below its setting", "has its shunt {} above its setting"),
    "not_finite": ("", "holds a value that is not a finite number"),
}


def violation_table(network: Network, found: Violations, labels: Sequence[str] = ()) -> Table:
    """A row per violation: the base case first, with no label, and within a state worst first."""
    return Table(("contingency", "kind", "element"), lambda: _columns(network, found, labels))


def describe(table: Table, row: int) -> str:
    """One row of a table of violations, as a sentence."""
    kind, amount, limit = (table[name][row] for name in ("kind", "amount", "limit"))
    unit = table["unit"][row]
    phrase = _PHRASES.get(kind, ("is off by {}",) * 2)[int(amount > 0)]
    of_limit = (
        f" of {limit:.5g} {unit}" if np.isfinite(limit) and kind not in ("shunt", "linear") else ""
    )
    return f"{table['element'][row]} {phrase.format(f'{abs(amount):.4g} {unit}')}{of_limit}"


def describe_level(table: Table, row: int, is_power_flow: bool = True) -> str:
    """The same as an operator says it: the level that is reached, beside its limit.

    In a power flow the only real mismatch is what the responding units cannot make up.
    """
    kind, element, amount, limit = (table[n][row] for n in ("kind", "element", "amount", "limit"))
    if kind == "overload" and limit > 0:
        percent = (
            table["percent"][row] if "percent" in table.columns else 100 + 100 * amount / limit
        )
        shown = f"{percent:.{_decimals(percent - 100, 1)}f} % of {limit:.5g} MVA"
        return f"{element} is over its rating, at {shown}"
    if kind == "voltage":
        digits = _decimals(amount, 3)
        return f"{element} is at {limit + amount:.{digits}f} pu, limit {limit:.{digits}f}"
    if kind == "p_mismatch" and is_power_flow:
        size = f"{abs(amount):,.{_decimals(amount, 1)}f} MW"
        return f"{'downward ' * bool(amount > 0)}reserve is short by {size}"
    return describe(table, row)


def _decimals(difference: float, least: int) -> int:
    """Enough to show that there is a difference."""
    return int(np.clip(np.ceil(-np.log10(max(abs(difference), 1e-12))), least, least + 3))


def cause_texts(network: Network, causes: Violations, contingency_set: int) -> Column:
    """For each event, the limit behind its entry in `causes`; empty where it has none.

    A state that keeps a limit by balance slacks does not show which limit that was.
    """
    texts, table = (
        np.full(contingency_set, "", object),
        violation_table(network, causes, [""] * contingency_set),
    )
    for row, contingency in enumerate(np.sort(causes.contingency).tolist()):
        kind, amount = table["kind"][row], table["amount"][row]
        if kind == "q_mismatch":
            edge = "upper" if amount > 0 else "lower"
            need = f"by a slack of {abs(amount):.4g} Mvar"
            texts[contingency] = (
                f"{table['element'][row]} is held at its {edge} voltage limit {need}"
            )
        else:
            texts[contingency] = describe_level(table, row)
    return texts


def generator_name(network: Network, g: int) -> str:
    generators = network.generators
    what = f"unit {generators.id[g]}" if network.is_unit[g] else f"DC line {generators.row[g]}"
    return f"{what} at bus {network.buses.number[generators.bus[g]]}"


def element_name(network: Network, element: str, i: int) -> str:
    number, branches = network.buses.number, network.branches
    if element == "bus":
        whole = network.three_windings.get(number[i])
        return f"the star point of {whole}" if whole else f"bus {number[i]}"
    if element == "branch":
        ends = number[branches.from_bus[i]], number[branches.to_bus[i]]
        return branch_name(*ends, branches.circuit[i], network.three_windings)
    if element == "generator":
        return generator_name(network, i)
    return network.linear_limits[i].name if element == "limit" else "the state"


def _columns(network: Network, found: Violations, labels: Sequence[str]) -> Columns:
    found = found.take(np.lexsort((-np.abs(found.amount).round(8), found.contingency)))
    element, unit = np.empty((2, len(found)), object)
    scale, limit = np.empty((2, len(found)))
    for kind in map(Kind, np.unique(found.kind)):
        rows, wording = found.kind == kind, _WORDING[kind]
        distinct, which = np.unique(found.element[rows], return_inverse=True)
        names = [element_name(network, wording.element, i) for i in distinct]
        element[rows], unit[rows] = np.array(names, object)[which], wording.unit
        scale[rows] = {"pu": 1.0, "deg": 180 / np.pi}.get(wording.unit, network.base_mva)
        limit[rows] = _limits(network, kind, found.take(rows))
    with np.errstate(divide="ignore", invalid="ignore"):
        value = (limit + found.amount) * scale
        loading = np.where(np.isnan(found.loading), 1 + found.amount / limit, found.loading)
    percent = np.where(found.kind == Kind.OVERLOAD, 100 * loading, np.nan)
    percent[np.isinf(percent)] = np.nan
    return {
        "contingency": np.array([*labels, ""], object)[found.contingency],
        "kind": np.array([kind.name.lower() for kind in Kind], object)[found.kind],
        "element": element,
        "amount": found.amount * scale,
        "limit": limit * scale,
        "unit": unit,
        "penalty": found.price,
        "value": value,
        "percent": percent,
    }


def _limits(network: Network, kind: Kind, found: Violations) -> Floats:
    """The limit that each violation of one kind breaks; NaN for kinds that miss a target."""
    buses, branches, units = network.buses, network.branches, network.generators
    at: Ints = found.element

    def broken(low: Floats, high: Floats) -> Floats:
        return np.where(found.amount > 0, high[at], low[at])

    in_base = found.contingency == BASE_CASE
    if kind == Kind.OVERLOAD:
        return np.where(in_base, branches.rating[at], branches.emergency_rating[at])
    if kind == Kind.VOLTAGE:
        emergency = broken(buses.emergency_vm_min, buses.emergency_vm_max)
        return np.where(in_base, broken(buses.vm_min, buses.vm_max), emergency)
    if kind == Kind.LINEAR:
        return broken(*np.array([(x.lower, x.upper) for x in network.linear_limits]).T)
    ranges = {
        Kind.SHUNT: (buses.switched_b_min, buses.switched_b_max),
        Kind.P_LIMIT: (units.p_min, units.p_max),
        Kind.Q_LIMIT: (units.q_min, units.q_max),
        Kind.ANGLE: (branches.angle_min, branches.angle_max),
    }
    return broken(*ranges[kind]) if kind in ranges else np.full(len(at), np.nan)
