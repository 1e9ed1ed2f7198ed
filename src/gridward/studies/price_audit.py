"""The part of `verify` that checks a result's LMPs and shadow prices.

It reads them from the tables, and has `verify.prices` hold them to the optimality conditions.
"""

from collections.abc import Iterator, Mapping
from itertools import product
from typing import Literal, NamedTuple

import numpy as np

from gridward.arrays import Floats
from gridward.errors import Fault, InputError
from gridward.grid.element_names import element_name
from gridward.grid.network import Network
from gridward.grid.penalty import allowed_violation
from gridward.grid.state import State
from gridward.grid.user_controls import user_units
from gridward.grid.wording import counted
from gridward.limits import limit_kind
from gridward.results.additions import CONTROLS, stored_controls
from gridward.results.compare import ROUNDING, matching_rows
from gridward.results.table import Columns, Table
from gridward.verify import BASE_CASE, Kind, Violations
from gridward.verify.prices import (
    ClaimedPrices,
    PricedRanges,
    PriceFault,
    UnmetComplementarity,
    check_prices,
)

_SHADOW_PRICES = "shadow_prices"
_PRICED_LIMITS = (
    Kind.OVERLOAD,
    Kind.VOLTAGE,
    Kind.SHUNT,
    Kind.P_LIMIT,
    Kind.Q_LIMIT,
    Kind.ANGLE,
    Kind.LINEAR,
)
# By variable: what fails to agree where the Lagrangian is not stationary in it, and the unit.
_DISAGREEMENTS = {
    "p": ("the LMP, the marginal cost and the shadow prices at {}", "$/MWh"),
    "q": ("the reactive LMP, the marginal cost and the shadow prices at {}", "$/Mvarh"),
    "switched_b": ("the reactive LMP and the shadow price of the shunt at {}", "$/Mvarh"),
    "va": ("the LMPs and the shadow prices around {}", "$/MWh"),
    "vm": ("the reactive LMPs and the shadow prices around {}", "$/Mvarh"),
    "tap": ("the reactive LMPs and the shadow price of the tap of {}", "$/Mvarh"),
    "shift": ("the LMPs and the shadow price of the phase shift of {}", "$/MWh"),
}


class PriceAudit(NamedTuple):
    """What the check of a result's prices found."""

    problems: list[str]
    compared: dict[str, set[str]]  # by table, the columns that were checked
    not_checked: list[str]


def audit_prices(
    network: Network,
    point: State,
    tables: Mapping[str, Table],
    *,
    tol: float,
    dc: bool = False,
    is_converged: bool = True,
) -> PriceAudit:
    """Check the prices in `tables`, if there are any, at a point that is known to be feasible.

    `is_converged` says that they are the multipliers of a plain OPF that converged at this point.
    Otherwise only their tables are checked. Raises `InputError` where those do not fit the case.
    """
    if "price" not in tables["buses"].columns and _SHADOW_PRICES not in tables:
        return PriceAudit([], {}, [])
    names = ["price"] if dc else ["price", "price_q"]
    parts = [name + part for name in names for part in ("", "_energy", "_loss", "_congestion")]
    by_bus = _in_case_order(tables, "buses", {"bus": network.buses.number}, parts)
    shadow, problems = _read_shadow_prices(network, tables)
    problems += _part_differences(network, by_bus, names)
    problems += _branch_differences(network, tables, shadow[Kind.OVERLOAD])

    compared = {
        "buses": set(parts),
        "branches": {"shadow_price"},
        _SHADOW_PRICES: set(tables[_SHADOW_PRICES].columns),
    }
    controls = None
    if CONTROLS in tables:
        controls, differences = _read_control_prices(network, tables, tol, shadow[Kind.SHUNT])
        problems += differences
        compared[CONTROLS] = {"shadow_price"}
    not_checked = ["how each LMP divides into its loss and congestion parts; only their sum"]
    if not is_converged:
        not_checked.append(
            "the values of the LMPs and shadow prices, as the solve did not converge"
        )
        return PriceAudit(problems, compared, not_checked)

    lmp, lmp_q = (network.base_mva * by_bus[name] for name in (names[0], names[-1]))
    claimed = ClaimedPrices(lmp, lmp_q, shadow, controls)
    verdict = check_prices(network, point, claimed, tol=tol, dc=dc)
    problems += [describe_fault(network, fault) for fault in verdict.faults]
    if verdict.unchecked:
        conditions = counted(verdict.unchecked, "optimality condition")
        not_checked.append(f"{conditions} that a wide range of prices would meet")
    return PriceAudit(problems, compared, not_checked)


def describe_fault(network: Network, fault: PriceFault) -> str:
    """An optimality condition that the prices fail, as a sentence."""
    if isinstance(fault, UnmetComplementarity):
        if not isinstance(fault.kind, Kind):
            branch = element_name(network, "branch", fault.element)
            return f"the {fault.kind} of {branch} has a shadow price, but is inside its range"
        limit = limit_kind(fault.kind)
        what = f"the {limit.constraint_name} of {limit.element_name(network, fault.element)}"
        gap = fault.gap * limit.unit_scale(network)
        return f"{what} has a shadow price, but is {gap:.4g} {limit.unit} from binding"
    what, unit = _DISAGREEMENTS[fault.variable]
    what = what.format(element_name(network, fault.element_type, fault.element))
    return f"{what} miss optimality by {abs(fault.amount) / network.base_mva:.4g} {unit}"


def _numbers(tables: Mapping[str, Table], name: str, column: str) -> Floats:
    values = tables[name].columns.get(column) if name in tables else None
    if values is None or values.dtype.kind != "f" or not np.isfinite(values).all():
        cause = f"the result has prices, so {column} must be a column of finite numbers"
        raise InputError(Fault(cause, f"{name}.csv"))
    return values


def _in_case_order(
    tables: Mapping[str, Table], name: str, keys: Columns, columns: list[str]
) -> dict[str, Floats]:
    shown = Table(tuple(keys), tables[name].columns)
    rows = matching_rows(name, shown, Table(tuple(keys), keys))
    return {column: _numbers(tables, name, column)[rows] for column in columns}


def _read_shadow_prices(
    network: Network, tables: Mapping[str, Table]
) -> tuple[dict[Kind, Floats], list[str]]:
    """The signed multipliers by kind and element, per unit, and what is wrong with their rows."""
    prices, table = _numbers(tables, _SHADOW_PRICES, "shadow_price"), tables[_SHADOW_PRICES]
    shown_limits = _numbers(tables, _SHADOW_PRICES, "limit")
    if not {"kind", "element", "side", "unit"} <= table.columns.keys():
        raise InputError(f"{_SHADOW_PRICES}.csv lacks columns")
    counts = {
        "bus": len(network.buses),
        "branch": len(network.branches),
        "generator": len(network.generators),
        "linear limit": len(network.linear_limits),
    }
    shadow = {kind: np.zeros(counts[kind.element]) for kind in _PRICED_LIMITS}
    is_known = np.zeros(len(table), bool)
    for kind, (side, sign) in product(_PRICED_LIMITS, (("max", 1.0), ("min", -1.0))):
        limit = limit_kind(kind)
        rows = np.flatnonzero((table["kind"] == limit.constraint_name) & (table["side"] == side))
        if not len(rows) or (kind, side) == (Kind.OVERLOAD, "min"):
            continue
        every, scale = np.arange(counts[kind.element]), limit.unit_scale(network)
        sides = Violations.unpriced(0 * every + BASE_CASE, kind, every, np.full(len(every), sign))
        bounds = scale * limit.bounds(network, sides)
        # The upper and the lower edge of a capability curve are two limits with one name.
        named = {limit.element_name(network, i): i for i in every[np.isfinite(bounds)].tolist()}
        element = np.array([named.get(name, -1) for name in table["element"][rows]], np.int64)
        rows, element = rows[element >= 0], element[element >= 0]
        is_same = np.isclose(shown_limits[rows], bounds[element], ROUNDING, ROUNDING)
        is_known[rows] = is_same & (table["unit"][rows] == limit.unit)
        np.add.at(shadow[kind], element, sign * scale * prices[rows])
    problems = [
        f"{_SHADOW_PRICES}.csv: the {table['kind'][i]} of {table['element'][i]} {what}"
        for is_wrong, what in (
            (~is_known, "is not as the case has it"),
            (prices < 0, "has a negative shadow price"),
        )
        for i in np.flatnonzero(is_wrong)[:1]
    ]
    return shadow, problems


def _read_control_prices(
    network: Network, tables: Mapping[str, Table], tol: float, by_shunt: Floats
) -> tuple[dict[Literal["tap", "shift"], PricedRanges], list[str]]:
    """The priced ranges of taps and shifts, and what is wrong with the column of their prices.

    That of a shunt must repeat its multiplier in `by_shunt`.
    """
    controls, units = stored_controls(network, tables, allowed_violation(tol)), user_units(network)
    shown = _numbers(tables, CONTROLS, "shadow_price")
    prices = {name: units[name] * shown[tables[CONTROLS]["control"] == name] for name in units}
    problems = [f"{CONTROLS}.csv: a shadow price is negative"] if (shown < 0).any() else []
    if not np.allclose(prices["shunt"], np.abs(by_shunt[controls.shunts.at]), ROUNDING, ROUNDING):
        problems.append(
            f"{CONTROLS}.csv: a shunt's shadow_price is not that of {_SHADOW_PRICES}.csv"
        )
    taps = PricedRanges(controls.taps, prices["tap"])
    return {"tap": taps, "shift": PricedRanges(controls.shifts, prices["shift"])}, problems


def _part_differences(
    network: Network, by_bus: Mapping[str, Floats], names: list[str]
) -> Iterator[str]:
    """Where an LMP is not the sum of its parts, or its energy part not the reference bus's LMP."""
    buses = network.buses
    reference = np.empty(buses.island.max() + 1, np.int64)
    reference[buses.island[buses.is_reference]] = np.flatnonzero(buses.is_reference)
    for name in names:
        lmp, energy = by_bus[name], by_bus[f"{name}_energy"]
        parts = np.array([energy, by_bus[f"{name}_loss"], by_bus[f"{name}_congestion"]])
        allowed = ROUNDING * (1 + np.abs(parts).sum(axis=0))
        for number in buses.number[np.abs(parts.sum(axis=0) - lmp) > allowed][:1]:
            yield f"buses.csv: {name} of bus {number} is not the sum of its parts"
        for number in buses.number[np.abs(energy - lmp[reference[buses.island]]) > allowed][:1]:
            yield f"buses.csv: {name}_energy of bus {number} is not the reference bus's {name}"


def _branch_differences(
    network: Network, tables: Mapping[str, Table], ratings: Floats
) -> Iterator[str]:
    """Where `branches` does not repeat the shadow prices of the ratings."""
    branches, number = network.branches, network.buses.number
    keys = {
        "from_bus": number[branches.from_bus],
        "to_bus": number[branches.to_bus],
        "circuit": branches.circuit,
    }
    shown = _in_case_order(tables, "branches", keys, ["shadow_price"])["shadow_price"]
    for i in np.flatnonzero(~np.isclose(shown, ratings / network.base_mva, ROUNDING, ROUNDING))[:1]:
        branch = element_name(network, "branch", int(i))
        yield f"branches.csv: shadow_price of {branch} is not that of {_SHADOW_PRICES}.csv"
