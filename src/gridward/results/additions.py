"""The user's limits and controls as tables of a result, from which `verify` reads them back."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridward.arrays import Floats, Ints
from gridward.errors import Fault, InputError
from gridward.grid.controls import Controls, Ranges
from gridward.grid.network import Network
from gridward.grid.network_state import network_in_state
from gridward.grid.rows import positions
from gridward.grid.state import State
from gridward.grid.user_controls import KINDS, user_units
from gridward.grid.user_limits import LimitTerm
from gridward.results.point import read_point
from gridward.results.table import Column, Columns, Table

LIMITS, CONTROLS = "limit_terms", "control_settings"

# Types by NumPy's letters. `to_bus` is text, since it may be empty.
_LIMIT_COLUMNS = dict(zip(LimitTerm._fields, "OffOiOOf", strict=False))
_CONTROL_COLUMNS = {"control": "O", "bus": "i", "row": "i", "min": "f", "max": "f", "setting": "f"}


def limit_table(terms: Sequence[LimitTerm]) -> Table:
    """A row for each term of the user's limits."""
    columns = {name: [getattr(term, name) for term in terms] for name in _LIMIT_COLUMNS}
    columns["to_bus"] = ["" if bus is None else str(bus) for bus in columns["to_bus"]]
    return Table(("limit",), columns)


def stored_limits(tables: Mapping[str, Table]) -> list[LimitTerm]:
    """The terms that `limit_table` stored; none if the result has no such table."""
    if LIMITS not in tables:
        return []
    file, terms = f"{LIMITS}.csv", []
    rows = zip(*(c.tolist() for c in _columns(tables, LIMITS, _LIMIT_COLUMNS)), strict=True)
    for line, row in enumerate(rows, 2):
        term = LimitTerm._make([*row, file, line])
        try:
            terms.append(term._replace(to_bus=int(row[5]) if row[5] else None))
        except ValueError:
            raise InputError(term.fault("needs a whole number as its to_bus")) from None
    return terms


def control_table(network: Network, controls: Controls, state: State) -> Table:
    """Each control's range, and its setting in `state`: the taps, the shifts, then the shunts."""

    def columns() -> Columns:
        number, units = network.buses.number, user_units(network)
        branches = network_in_state(network, state).branches
        taps, shifts, shunts = every = controls.taps, controls.shifts, controls.shunts
        counts = [len(ranges.at) for ranges in every]
        moved, blanks = np.concatenate([taps.at, shifts.at]), [""] * len(shunts.at)
        unit = np.repeat([units[kind] for kind in KINDS], counts)
        settings = branches.tap[taps.at], branches.shift[shifts.at], state.switched_b[shunts.at]
        return {
            "control": np.repeat(KINDS, counts),
            "bus": number[np.concatenate([branches.from_bus[moved], shunts.at])],
            "to_bus": [*map(str, number[branches.to_bus[moved]]), *blanks],
            "circuit": [*branches.circuit[moved], *blanks],
            "row": np.pad(branches.row[moved], (0, len(shunts.at))),  # 0 for a shunt
            "min": unit * np.concatenate([ranges.lower for ranges in every]),
            "max": unit * np.concatenate([ranges.upper for ranges in every]),
            "setting": unit * np.concatenate(settings),
        }

    return Table(("control", "bus", "to_bus", "circuit"), columns)


def stored_controls(network: Network, tables: Mapping[str, Table], tolerance: float) -> Controls:
    """The ranges that `control_table` stored; none if the result has no such table.

    Raises `InputError` for a control that the case lacks, or one that is set beyond its range.
    """
    if CONTROLS not in tables:
        return Controls()
    rows = _control_rows(network, tables, tolerance)
    return Controls(rows.ranges("tap"), rows.ranges("shift"), rows.ranges("shunt"))


def stored_state(network: Network, tables: Mapping[str, Table], tolerance: float) -> State:
    """The operating point that the tables show, with its taps and shifts if the study moved any."""
    state = read_point(network, tables)
    if CONTROLS not in tables:
        return state
    rows = _control_rows(network, tables, tolerance)
    return replace(
        state,
        tap=rows.settings("tap", network.branches.tap),
        shift=rows.settings("shift", network.branches.shift),
    )


class _ControlRows(NamedTuple):
    """The table of controls, by position and in the network's units."""

    kind: Column
    at: Ints
    lower: Floats
    upper: Floats
    setting: Floats

    def ranges(self, kind: str) -> Ranges:
        own = self.kind == kind
        return Ranges(self.at[own], self.lower[own], self.upper[own])

    def settings(self, kind: str, others: Floats) -> Floats:
        """`others`, with the settings of this kind of control in their places."""
        own, values = self.kind == kind, others.copy()
        values[self.at[own]] = self.setting[own]
        return values


def _control_rows(network: Network, tables: Mapping[str, Table], tolerance: float) -> _ControlRows:
    kind, bus, row, *values = _columns(tables, CONTROLS, _CONTROL_COLUMNS)
    units, branches = user_units(network), network.branches
    lower, upper, setting = np.array(values) / [units.get(name, np.nan) for name in kind]
    transformers = np.where(branches.is_transformer, branches.row, -1)
    at = np.where(
        kind == "shunt", positions(network.buses.number, bus), positions(transformers, row)
    )
    fits = (lower - tolerance <= setting) & (setting <= upper + tolerance)
    for wrong, cause in (
        ((at < 0) | ~np.isin(kind, KINDS), "the case has no such control"),
        (~fits | ((kind == "tap") & (setting <= 0)), "the setting is outside its range"),
    ):
        if wrong.any():
            raise InputError(Fault(cause, f"{CONTROLS}.csv", int(wrong.argmax()) + 2))
    return _ControlRows(kind, at, lower, upper, setting)


def _columns(tables: Mapping[str, Table], name: str, wanted: Mapping[str, str]) -> list[Column]:
    columns = tables[name].columns
    for column, kind in wanted.items():
        if column not in columns or columns[column].dtype.kind.replace("U", "O") != kind:
            raise InputError(Fault(f"the column {column} is missing or mistyped", f"{name}.csv"))
    return [columns[column] for column in wanted]
