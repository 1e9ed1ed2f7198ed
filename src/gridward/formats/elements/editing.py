"""A draft with the user's rows written into it.

A cell counts only where it differs from what the case has, so that a table which is handed back
as it came changes nothing, not even what the table cannot show.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from gridward.arrays import Bools, Complexes, Floats
from gridward.errors import InputError
from gridward.formats.elements.columns import COLUMNS, KEYS, user_costs
from gridward.formats.elements.matching import TableEdit
from gridward.formats.numerals import LARGEST, in_range
from gridward.grid.costs import no_costs, starts_of, with_curves
from gridward.grid.draft import Draft, participation_by_size
from gridward.grid.findings import Findings, Origin
from gridward.grid.injections import FixedInjections
from gridward.grid.network import CostCurves
from gridward.grid.redrafting import grown, participates_by_size
from gridward.grid.rows import positions
from gridward.grid.ties import with_ties

_DIRECTED = "tap", "shift_deg", "angle_min_deg", "angle_max_deg"


def edited(draft: Draft, given: dict[str, object], findings: Findings) -> Draft:
    """`draft` with the user's rows written in. `given` has the three tables by name."""
    buses, units, branches = (TableEdit(draft, name, given[name], findings) for name in KEYS)
    findings.raise_faults()
    by_size = participates_by_size(draft)
    draft = _with_new_rows(draft, buses, units, branches)
    draft = _with_buses(draft, buses)
    _set_generators(draft, units, by_size)
    _set_branches(draft, branches)
    draft = _with_costs(draft, units)
    linked = np.concatenate([draft.branches.from_bus, draft.branches.to_bus, draft.generators.bus])
    if buses.old_count:  # in an edit, a new bus with nothing at it is most likely a mistyped number
        buses.rows.refuse(
            (buses.at >= buses.old_count) & ~np.isin(draft.buses.number[buses.at], linked),
            "this bus is new, and no branch or generator is at it",
        )
    return with_ties(draft, findings)


def _with_new_rows(draft: Draft, buses: TableEdit, units: TableEdit, branches: TableEdit) -> Draft:
    """`draft` with a row of defaults for each new element, in arrays that may be written to."""
    nb, ng, nl = (len(table.new_keys) for table in (buses, units, branches))
    bus_table, unit_table, stored = draft.buses, draft.generators, draft.stored
    if bus_table.base_kv is None:
        bus_table = replace(bus_table, base_kv=np.zeros(len(bus_table)))
    if unit_table.ramp is None:
        unit_table = replace(unit_table, ramp=np.zeros(len(unit_table)))
    if unit_table.hourly_ramp is None:
        unit_table = replace(unit_table, hourly_ramp=np.zeros(len(unit_table)))
    bus_defaults = {
        "number": buses.new(0),
        "area": 1,
        "zone": 1,
        "owner": 1,
        "coordinates": np.nan,
        "vm_min": 0.9,
        "vm_max": 1.1,
        "emergency_vm_min": 0.9,
        "emergency_vm_max": 1.1,
    }
    unit_defaults = {
        "row": draft.is_unit.sum() + 1 + np.arange(ng),
        "bus": units.new(0),
        "held_bus": units.new(0),
        "id": units.new(-1),
        "q_min": -np.inf,
        "q_max": np.inf,
        "vm_set": 1.0,
        "reactive_share": 1.0,
    }
    branch_defaults = {
        "row": draft.branches.row.max(initial=0) + 1 + np.arange(nl),
        "from_bus": branches.new(0),
        "to_bus": branches.new(1),
        "circuit": branches.new(-1),
        "tap": 1.0,
        "rating": np.inf,
        "emergency_rating": np.inf,
        "angle_min": -np.inf,
        "angle_max": np.inf,
    }

    def longer(values: Any, count: int, default: object = 0) -> Any:
        return None if values is None else np.append(values, np.full(count, default, values.dtype))

    def origin(count: int) -> Origin:
        return Origin(draft.name, np.zeros(count, np.int64))

    return replace(
        draft,
        buses=grown(bus_table, nb, bus_defaults),
        generators=grown(unit_table, ng, unit_defaults),
        branches=grown(draft.branches, nl, branch_defaults),
        stored=replace(
            stored,
            vm=longer(stored.vm, nb, 1),
            va=longer(stored.va, nb),
            p=longer(stored.p, ng),
            q=longer(stored.q, ng),
            switched_b=longer(stored.switched_b, nb),
        ),
        bus_on=longer(draft.bus_on, nb, True),
        controls_voltage=longer(draft.controls_voltage, nb),
        generator_on=longer(draft.generator_on, ng, True),
        branch_on=longer(draft.branch_on, nl, True),
        is_tie=longer(draft.is_tie, nl),
        # After an edit a fault may be in the new values, so it must not point into the file.
        bus_origin=origin(buses.old_count + nb),
        generator_origin=origin(units.old_count + ng),
        branch_origin=origin(branches.old_count + nl),
        p_cost_origin=None,
        q_cost_origin=None,
    )


def _write(draft: Draft, table: TableEdit, changes: dict[str, Floats]) -> None:
    for name, column in COLUMNS[table.name].items():
        if not column.is_total:
            is_set = ~np.isnan(changes[name])
            column.stored(draft)[is_set] = changes[name][is_set] / column.scale(draft)


def _edited_injections(draft: Draft, changes: dict[str, Floats]) -> FixedInjections:
    """The loads, shunts and fixed generators, made to sum to what the bus table now says."""

    def total(name: str, old: Complexes) -> tuple[Complexes, Bools]:
        p, q = (changes[f"{name}_{unit}"] / draft.base_mva for unit in ("mw", "mvar"))
        new = np.where(np.isnan(p), old.real, p) + 1j * np.where(np.isnan(q), old.imag, q)
        return new, ~np.isnan(p) | ~np.isnan(q)

    (loads, shunts, fixed), totals = draft.injections, draft.totals
    return FixedInjections(
        loads.with_bus_totals(*total("load", totals.load())),
        shunts.with_bus_totals(*total("shunt", totals.fixed_shunt)),
        fixed.with_bus_totals(*total("fixed_generation", totals.fixed_generation)),
    )


def _with_buses(draft: Draft, table: TableEdit) -> Draft:
    changes, buses = table.changes(draft), draft.buses
    names = table.rows.texts("name")
    if any(names) or buses.name is not None:
        every = np.full(len(buses), "", object) if buses.name is None else buses.name.astype(object)
        every[table.at] = [
            every[i] if new is None else new for i, new in zip(table.at, names, strict=True)
        ]
        buses = replace(buses, name=every.astype(str))
    draft = replace(draft, buses=buses, injections=_edited_injections(draft, changes))
    low, high = buses.emergency_vm_min, buses.emergency_vm_max
    # An emergency limit moves with the normal one if they were equal, or if it would be tighter.
    follows = low == buses.vm_min, high == buses.vm_max
    _write(draft, table, changes)
    np.copyto(low, buses.vm_min, where=follows[0] | (changes["vm_min_pu"] < low))
    np.copyto(high, buses.vm_max, where=follows[1] | (changes["vm_max_pu"] > high))
    return draft


def _set_generators(draft: Draft, table: TableEdit, by_size: bool) -> None:
    changes, units = table.changes(draft), draft.generators
    is_new = np.arange(len(units)) >= table.old_count
    holds = changes["holds_voltage"]
    holds[is_new & np.isnan(holds)] = True
    assert units.ramp is not None and units.hourly_ramp is not None
    is_derived = np.isclose(units.hourly_ramp, 6 * units.ramp) & ~np.isnan(changes["ramp_10_mw"])
    _write(draft, table, changes)
    np.copyto(units.hourly_ramp, 6 * units.ramp, where=is_derived)
    at = positions(draft.buses.number, units.bus)
    starts = np.isin(at, at[holds == 1]) & (at >= 0) & ~np.append(draft.controls_voltage, False)[at]
    # Where an edit turns a PQ bus into a PV bus, its other units must not start to regulate.
    units.regulates[starts & (holds != 1)] = False
    draft.controls_voltage[at[starts]] = True
    # A new unit that gives no set point joins those at its bus.
    given = np.flatnonzero(units.regulates & ~(is_new & np.isnan(changes["vm_set_pu"])))[::-1]
    joins = np.flatnonzero(is_new & np.isnan(changes["vm_set_pu"]))
    peer = positions(units.bus[given], units.bus[joins])
    for column in units.vm_set, units.held_bus:
        if column is not None:
            column[joins[peer >= 0]] = column[given[peer[peer >= 0]]]
    if by_size:
        follows = ~np.isnan(changes["p_max_mw"]) & np.isnan(changes["participation"])
        units.participation[follows] = participation_by_size(units.p_max)[follows]
    for name in "participation", "ramp_10_mw":
        table.rows.refuse(changes[name][table.at] < 0, f"{name} must not be negative")


def _set_branches(draft: Draft, table: TableEdit) -> None:
    changes, branches = table.changes(draft), draft.branches
    is_set = {name: ~np.isnan(values) for name, values in changes.items()}
    table.rows.refuse(
        table.is_reversed & np.isfinite([table.values[name] for name in _DIRECTED]).any(axis=0),
        "taps, shifts and angle limits have a direction: give the ends as the case has them",
    )
    for name in "rating_mva", "emergency_rating_mva":
        table.rows.refuse(changes[name][table.at] == 0, f"{name} is 0; write inf for no limit")
    follows = branches.emergency_rating == branches.rating
    _write(draft, table, changes)
    follows |= is_set["rating_mva"] & (branches.rating > branches.emergency_rating)
    follows &= np.isnan(changes["emergency_rating_mva"])
    np.copyto(branches.emergency_rating, branches.rating, where=follows)
    branches.is_transformer[(branches.tap != 1) | (branches.shift != 0)] = True
    if draft.is_tie is not None:
        draft.is_tie[is_set["r_pu"] | is_set["x_pu"] | is_set["tap"]] = False


def _with_costs(draft: Draft, table: TableEdit) -> Draft:
    cells, now = table.rows.cells("cost"), user_costs(draft)
    given = {row: _cost(cell) for row, cell in enumerate(cells) if cell is not None}
    table.rows.refuse(
        [row in given and given[row] is None for row in range(len(cells))],
        "cost must list coefficients, constant first, or points of MW and $/h",
    )
    costs = {
        int(table.at[row]): cost
        for row, cost in given.items()
        if cost is not None and not np.array_equal(cost, now[table.at[row]] or ())
    }
    curves = draft.generators.p_cost
    if curves is not None or given:
        lacks = np.array([cell is None for cell in cells], bool)
        table.rows.refuse(lacks & (table.at >= table.old_count), "this new unit needs a cost too")
    if not costs:
        return draft
    if (
        curves is None
        and not np.isin(
            np.flatnonzero(draft.is_unit[: table.old_count]), table.at[list(given)]
        ).all()
    ):
        raise InputError(f"{draft.name} has no costs, so every unit must be given one")
    terms = max([3, *(len(cost) for cost in costs.values() if cost.ndim == 1)])
    polynomial = np.zeros((len(costs), terms))
    for row, cost in zip(polynomial, costs.values(), strict=True):
        if cost.ndim == 1:
            row[: len(cost)] = cost * draft.base_mva ** np.arange(len(cost))
    points = [cost if cost.ndim == 2 else np.empty((0, 2)) for cost in costs.values()]
    output, value = np.concatenate(points).T
    start = starts_of(np.array([len(each) for each in points]))
    new = CostCurves(polynomial, start, output / draft.base_mva, value)
    curves = with_curves(curves or no_costs(len(draft.generators)), np.array(list(costs)), new)
    return replace(draft, generators=replace(draft.generators, p_cost=curves))


def _cost(cell: object) -> Floats | None:
    try:
        cost = np.array(cell, np.float64)
    except (TypeError, ValueError, OverflowError):
        return None
    is_listed = (cost.ndim == 1 and len(cost) <= 20) or cost.shape[1:] == (2,)
    return in_range(cost) if is_listed and cost.size and (np.abs(cost) < LARGEST).all() else None
