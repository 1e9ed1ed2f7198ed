"""An operating point as tables in the user's names and units, and back."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gridward.arrays import Floats, Ints
from gridward.errors import Fault, InputError
from gridward.grid.network import Network
from gridward.grid.state import State
from gridward.results.table import Columns, Table
from gridward.verify import Verdict

_BUS_KEYS = ("bus",)
_GENERATOR_KEYS = ("bus", "id")
_BRANCH_KEYS = ("from_bus", "to_bus", "circuit")
_DC_LINE_KEYS = ("row",)
# Columns of `buses`, for a case that has fixed generation.
FIXED_GENERATION = ("fixed_generation_mw", "fixed_generation_mvar")


def point_tables(network: Network, state: State, verdict: Verdict) -> dict[str, Table]:
    """The tables of one state, in the network's order. `generators` leaves out ends of DC lines."""
    mva, buses, branches, units = network.base_mva, network.buses, network.branches, network.is_unit

    def transformer_of(numbers: Ints) -> Columns:
        """For star points, the buses of their three-winding transformers, as in `1-2-3`."""
        if not network.is_star.any():
            return {}
        names = {star: "-".join(map(str, t.buses)) for star, t in network.three_windings.items()}
        return {"transformer": np.array([names.get(n, "") for n in numbers.tolist()], object)}

    def fixed_generation() -> Columns:
        power, (real, reactive) = buses.fixed_generation * mva, FIXED_GENERATION
        return {real: power.real, reactive: power.imag} if power.any() else {}

    def bus_columns() -> Columns:
        load = buses.load(state.vm) * mva
        return {
            "bus": buses.number,
            "vm_pu": state.vm,
            "va_deg": np.degrees(state.va),
            "switched_mvar": state.switched_b * mva,
            "load_mw": load.real,
            "load_mvar": load.imag,
            **fixed_generation(),
            "area": buses.area,
            **({} if buses.name is None or not any(buses.name) else {"name": buses.name}),
            **transformer_of(buses.number),
        }

    def generator_columns() -> Columns:
        return {
            **_unit_names(network),
            "p_mw": state.p[units] * mva,
            "q_mvar": state.q[units] * mva,
        }

    def branch_columns() -> Columns:
        return {
            "from_bus": buses.number[branches.from_bus],
            "to_bus": buses.number[branches.to_bus],
            "circuit": branches.circuit,
            "row": branches.row,
            "p_from_mw": verdict.flow_from.real * mva,
            "q_from_mvar": verdict.flow_from.imag * mva,
            "p_to_mw": verdict.flow_to.real * mva,
            "q_to_mvar": verdict.flow_to.imag * mva,
            "loading_percent": np.where(
                np.isfinite(branches.rating), 100 * verdict.loading, np.nan
            ),
            **transformer_of(buses.number[branches.to_bus]),
        }

    def dc_line_columns() -> Columns:
        # As for branches, power counts into the line.
        generators = network.generators
        near, far = network.dc_lines.from_end, network.dc_lines.to_end
        return {
            "row": generators.row[near],
            "from_bus": buses.number[generators.bus[near]],
            "to_bus": buses.number[generators.bus[far]],
            "p_from_mw": -state.p[near] * mva,
            "q_from_mvar": -state.q[near] * mva,
            "p_to_mw": -state.p[far] * mva,
            "q_to_mvar": -state.q[far] * mva,
        }

    tables = {
        "buses": Table(_BUS_KEYS, bus_columns),
        "generators": Table(_GENERATOR_KEYS, generator_columns),
        "branches": Table(_BRANCH_KEYS, branch_columns),
    }
    if len(network.dc_lines):
        tables["dc_lines"] = Table(_DC_LINE_KEYS, dc_line_columns)
    return tables


def with_loads_as_in(stored: Table, buses: Table) -> Table:
    """The table `buses`, with its loads net of fixed generation if those of `stored` are.

    They are in a result from before fixed generation had columns of its own.
    """
    real, reactive = FIXED_GENERATION
    if real in stored.columns or real not in buses.columns:
        return buses
    return buses.with_columns(
        {
            "load_mw": buses["load_mw"] - buses[real],
            "load_mvar": buses["load_mvar"] - buses[reactive],
        }
    )


def fixed_generation_mw(buses: Table) -> Floats:
    """The real fixed generation in each row of a table of buses."""
    return buses.columns.get(FIXED_GENERATION[0], np.zeros(len(buses)))


def read_point(network: Network, tables: Mapping[str, Table]) -> State:
    """The point that the tables show. Raises `InputError` if they belong to another network."""
    mva, generators, lines = network.base_mva, network.generators, network.dc_lines

    def columns(name: str, noun: str, names: Columns, *wanted: str) -> list[Floats]:
        if name not in tables:
            raise InputError(f"the result has no table of {name}")
        table, keys = tables[name], tuple(names)
        if missing := [column for column in (*keys, *wanted) if column not in table.columns]:
            raise InputError(Fault(f"there is no column {missing[0]}", f"{name}.csv"))
        shown, own = Table(keys, table.columns).row_keys(), Table(keys, names).row_keys()
        rows = match_rows(f"{name}.csv", noun, shown, own)
        return [np.asarray(table[column][rows], float) for column in wanted]

    numbers = {"bus": network.buses.number}
    vm, va, b = columns("buses", "bus", numbers, "vm_pu", "va_deg", "switched_mvar")
    p, q = np.zeros((2, len(generators)))
    outputs = columns("generators", "generator", _unit_names(network), "p_mw", "q_mvar")
    p[network.is_unit], q[network.is_unit] = outputs
    if len(lines):
        rows = {"row": generators.row[lines.from_end]}
        for side, end in (("from", lines.from_end), ("to", lines.to_end)):
            into = columns("dc_lines", "DC line", rows, f"p_{side}_mw", f"q_{side}_mvar")
            p[end], q[end] = np.negative(into)
    return State(vm, np.radians(va), b / mva, p / mva, q / mva)


def match_rows(
    file: str, noun: str, shown: Sequence[tuple[Any, ...]], wanted: Sequence[tuple[Any, ...]]
) -> Ints:
    """For each wanted key, the row that shows it. Equal keys are paired in order."""
    if shown == wanted:
        return np.arange(len(wanted))
    have, need = Counter(shown), Counter(wanted)
    faults = [
        Fault(f"{noun} {key_text(next(iter(keys)))}{_and_others(keys.total())} {cause}", file)
        for keys, cause in (
            (need - have, "of the case is missing"),
            (have - need, "is not in the case, or is listed twice"),
        )
        if keys
    ]
    if faults:
        raise InputError(faults)
    rows = np.empty(len(wanted), np.int64)
    rows[sorted(range(len(wanted)), key=wanted.__getitem__)] = sorted(
        range(len(shown)), key=shown.__getitem__
    )
    return rows


def key_text(key: tuple[Any, ...]) -> str:
    """The key of a row, as a message names it."""
    return str(key[0]) if len(key) == 1 else f"({', '.join(map(str, key))})"


def _and_others(count: int) -> str:
    return f" (like {count - 1} more)" if count > 1 else ""


def _unit_names(network: Network) -> Columns:
    generators, units = network.generators, network.is_unit
    return {"bus": network.buses.number[generators.bus[units]], "id": generators.id[units]}
