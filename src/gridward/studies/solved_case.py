"""A case as a result left it: with its point, its settings and, of a schedule, one period."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from numbers import Integral

import numpy as np

from gridward.arrays import Floats
from gridward.errors import InputError
from gridward.grid.network import Network
from gridward.grid.penalty import allowed_violation
from gridward.grid.rows import positions
from gridward.grid.state import State
from gridward.grid.wording import counted
from gridward.results import additions
from gridward.results.point import read_point
from gridward.results.table import Table
from gridward.results.types import OpfResult, StudyResult, tables_of
from gridward.verify import Verifier


@dataclass(frozen=True, eq=False)
class SolvedCase:
    network: Network
    point: State | None = None
    prices: Mapping[str, Floats] = field(default_factory=dict)  # by MATPOWER's names
    description: str = ""
    warnings: list[str] = field(default_factory=list)


def solved_case(network: Network, result: StudyResult | None, period: int | None) -> SolvedCase:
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
    network = additions.stored_controls(network, tables, allowed).applied(network)
    point, buses = read_point(network, tables), tables["buses"]
    rows = positions(buses["bus"], network.buses.number)
    if is_schedule:
        network = _with_loads_of_period(network, tables, warnings)
    if additions.LIMITS in tables:
        count = len(set(tables[additions.LIMITS]["limit"].tolist()))
        warnings.append(f"The result was held to {counted(count, 'limit')} that the file lacks.")
    if isinstance(result, OpfResult) and result.dc:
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
    """What arrives over a DC line is not written, but follows from what is sent."""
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
    """All of constant power, and less what storage gives."""
    load = np.zeros(len(network.buses), complex)
    for name, p, q, sign in (
        ("buses", "load_mw", "load_mvar", 1),
        ("storage_schedule", "p_mw", "q_mvar", -1),
    ):
        if name in tables:
            if not {"bus", p, q} <= set((table := tables[name]).columns):
                raise InputError(f"{name}.csv needs the columns bus, {p} and {q}")
            at = positions(network.buses.number, table["bus"])
            np.add.at(load, at, sign * (table[p] + 1j * table[q]) / network.base_mva)
    if count := len(tables.get("storage_schedule", ())):
        warnings.append(f"The power of {counted(count, 'storage unit')} is written as load.")
    buses = replace(network.buses.scaled(0.0), load_p=load.real.copy(), load_q=load.imag.copy())
    return replace(network, buses=buses)
