"""The user's limits and controls as tables of a result, from which `verify` reads them back."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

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


def control_table(network: Network, controls: Controls, state: State | None = None) -> Table:
    """The taps, then the shifts, then the shunts. `row` is 0 for a shunt."""

    def columns() -> Columns:
        number, branches, units = network.buses.number, network.branches, user_units(network)
        every = controls.taps, controls.shifts, controls.shunts
        counts = [len(ranges.at) for ranges in every]
        moved, blanks = np.concatenate([controls.taps.at, controls.shifts.at]), [""] * counts[2]
        unit = np.repeat([units[kind] for kind in KINDS], counts)
        _, lower, upper, setting = map(np.concatenate, zip(*every, strict=True))
        if state is not None:
            now = network_in_state(network, state).branches
            settings = now.tap, now.shift, state.switched_b
            setting = np.concatenate([v[r.at] for v, r in zip(settings, every, strict=True)])
        return {
            "control": np.repeat(KINDS, counts),
            "bus": number[np.concatenate([branches.from_bus[moved], controls.shunts.at])],
            "to_bus": [*map(str, number[branches.to_bus[moved]]), *blanks],
            "circuit": [*branches.circuit[moved], *blanks],
            "row": np.pad(branches.row[moved], (0, counts[2])),
            "min": lower * unit,
            "max": upper * unit,
            "setting": setting * unit,
        }

    return Table(("control", "bus", "to_bus", "circuit"), columns)


def stored_controls(network: Network, tables: Mapping[str, Table], tolerance: float) -> Controls:
    """Raises `InputError` for a control that the case lacks, or one beyond its range."""
    if CONTROLS not in tables:
        return Controls()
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
    return Controls(*(Ranges(*(a[kind == k] for a in (at, lower, upper, setting))) for k in KINDS))


def stored_state(network: Network, tables: Mapping[str, Table], tolerance: float) -> State:
    """The operating point that the tables show, with its taps and shifts if the study moved any."""
    state, controls = read_point(network, tables), stored_controls(network, tables, tolerance)
    if not len(controls.taps.at) and not len(controls.shifts.at):
        return state
    tap, shift = network.branches.tap.copy(), network.branches.shift.copy()
    tap[controls.taps.at], shift[controls.shifts.at] = (
        controls.taps.setting,
        controls.shifts.setting,
    )
    return replace(state, tap=tap, shift=shift)


def _columns(tables: Mapping[str, Table], name: str, wanted: Mapping[str, str]) -> list[Column]:
    columns = tables[name].columns
    for column, kind in wanted.items():
        if column not in columns or columns[column].dtype.kind.replace("U", "O") != kind:
            raise InputError(Fault(f"the column {column} is missing or mistyped", f"{name}.csv"))
    return [columns[column] for column in wanted]
