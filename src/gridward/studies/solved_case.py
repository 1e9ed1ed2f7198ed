"""A case as a result left it: with its point, its settings and, of a schedule, one period."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Integral

import numpy as np

from gridward.arrays import Complexes, Floats
from gridward.errors import InputError
from gridward.grid.load_changes import add_load, set_load
from gridward.grid.network import Network
from gridward.grid.network_state import network_in_state
from gridward.grid.penalty import allowed_violation
from gridward.grid.rows import positions
from gridward.grid.state import State
from gridward.grid.wording import counted
from gridward.results import additions
from gridward.results.point import FIXED_GENERATION
from gridward.results.table import Table
from gridward.results.types import StudyResult, tables_of, terms_of
from gridward.verify import Verifier


@dataclass(frozen=True, eq=False)
class SolvedCase:
    """What `export` writes: a network, and the point and LMPs of a result if there is one."""

    network: Network
    point: State | None = None
    prices: Mapping[str, Floats] = field(default_factory=dict)  # by MATPOWER's names
    description: str = ""
    warnings: list[str] = field(default_factory=list)


def solved_case(network: Network, result: StudyResult | None, period: int | None) -> SolvedCase:
    """The case at the point of `result`. A result with several periods needs `period`."""
    tables = {} if result is None else tables_of(result)
    is_schedule = "buses" in tables and "period" in tables["buses"].columns
    if period is not None and not is_schedule:
        raise InputError("a period can be taken only from a result of mpopf")
    if result is None:
        return SolvedCase(network)
    warnings: list[str] = []
    allowed = allowed_violation(result.tol)
    if is_schedule:
        tables = _one_period(tables, period)
    network = additions.stored_controls(network, tables, allowed).with_shunt_ranges(network)
    point, buses = additions.stored_state(network, tables, allowed), tables["buses"]
    network = network_in_state(network, point)
    rows = positions(buses["bus"], network.buses.number)
    if is_schedule:
        network = _with_loads_of_period(network, tables, warnings)
    if additions.LIMITS in tables:
        count = len(set(tables[additions.LIMITS]["limit"].tolist()))
        warnings.append(f"The result was held to {counted(count, 'limit')} that the file lacks.")
    if terms_of(result).dc:
        warnings.append("The point is that of a DC OPF, so an AC power flow will move it.")
    elif not (mismatch := _mismatch(network, point)) <= allowed:
        warnings.append(
            f"The point leaves {mismatch * network.base_mva:.3g} MW or Mvar unbalanced at a bus "
            "of this case, so a power flow will move it."
        )
    prices = {
        name: np.asarray(buses[column][rows], float)
        for name, column in (("LAM_P", "price"), ("LAM_Q", "price_q"))
        if column in buses.columns
    }
    description = f" as {result.study} left it" + (f" in period {period}" if is_schedule else "")
    return SolvedCase(network, point, prices, description, warnings)


def _mismatch(network: Network, point: State) -> float:
    """The largest imbalance that a power flow of the written case would start from, per unit.

    The file has only what a DC line is sent, so what arrives must match that less the losses.
    """
    lines = network.dc_lines
    arriving = -point.p[lines.from_end] * (1 - lines.relative_loss) - lines.fixed_loss
    off = np.abs(point.p[lines.to_end] - arriving).max(initial=0.0)
    return max(Verifier(network).base(point).mismatch, float(off))


def _one_period(tables: Mapping[str, Table], period: object) -> dict[str, Table]:
    periods = tables["buses"]["period"]
    if not isinstance(period, Integral) or period not in periods:
        raise InputError(f"this result needs a period, from 1 to {periods.max(initial=0)}")

    def part(table: Table) -> Table:
        rows = table["period"] == period
        return Table(table.keys, {name: values[rows] for name, values in table.columns.items()})

    return {name: part(t) if "period" in t.columns else t for name, t in tables.items()}


def _with_loads_of_period(
    network: Network, tables: Mapping[str, Table], warnings: list[str]
) -> Network:
    """`network` with the period's loads, all of constant power, and storage as negative load."""

    def by_bus(name: str, p: str, q: str) -> Complexes:
        table = tables[name]
        if not {"bus", p, q} <= set(table.columns):
            raise InputError(f"{name}.csv needs the columns bus, {p} and {q}")
        power = np.zeros(len(network.buses), np.complex128)
        np.add.at(power, positions(network.buses.number, table["bus"]), table[p] + 1j * table[q])
        power /= network.base_mva
        return power

    load = by_bus("buses", "load_mw", "load_mvar")
    if FIXED_GENERATION[0] not in tables["buses"].columns:  # such loads are net of it
        load += network.buses.fixed_generation
    network = set_load(network, load)
    if count := len(tables.get("storage_schedule", ())):
        warnings.append(f"The power of {counted(count, 'storage unit')} is written as load.")
        network = add_load(network, -by_bus("storage_schedule", "p_mw", "q_mvar"))
    return network
