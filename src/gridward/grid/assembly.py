"""From the rows of a file to a `Network`: check, prune, find islands and choose references."""

from dataclasses import replace
from typing import Any

import numpy as np

from gridward.arrays import Bools, Ints
from gridward.errors import Fault, InputError
from gridward.grid.caveats import worded
from gridward.grid.costs import tidy_curves
from gridward.grid.draft import CaseSource, Draft
from gridward.grid.findings import Findings
from gridward.grid.injections import BusElements, FixedInjections, Shunts, StorageUnits
from gridward.grid.islands import best_of_each, components, reachable
from gridward.grid.network import CostCurves, DcLines, Generators, Idle, LinearLimit, Network
from gridward.grid.rows import TableT, joined, positions, rows_of, state_rows
from gridward.grid.set_points import with_set_points
from gridward.grid.validation import validate
from gridward.grid.wording import listing

# The id of a shunt that stands for a branch from a bus to itself is this and the branch's row.
LOOP_PREFIX = "loop"


class _LiveRows:
    """Which rows of a draft are live. Bus positions here are those of the draft."""

    def __init__(self, draft: Draft) -> None:
        self._draft = draft
        self.from_bus = positions(draft.buses.number, draft.branches.from_bus)
        self.to_bus = positions(draft.buses.number, draft.branches.to_bus)
        self.generator_bus = positions(draft.buses.number, draft.generators.bus)
        self.keep_buses(draft.bus_on)

    def keep_buses(self, buses: Bools) -> None:
        draft, dc = self._draft, self._draft.dc_lines
        self.buses = buses
        closed = draft.branch_on & buses[self.from_bus] & buses[self.to_bus]
        self.loops = closed & (self.from_bus == self.to_bus)
        self.branches = closed & ~self.loops
        self.generators = draft.generator_on & buses[self.generator_bus]
        self.dc_lines = self.generators[dc.from_end] & self.generators[dc.to_end]
        self.generators[dc.from_end] = self.generators[dc.to_end] = self.dc_lines


def assemble(draft: Draft, findings: Findings) -> Network:
    """The network that is in service in `draft`.

    Raises `InputError` with all the faults at once: the reader's, and those found here.
    """
    validate(draft, findings)
    findings.raise_faults()
    warnings = [*findings.warnings, *worded(findings.caveats, draft)]
    live = _LiveRows(draft)
    if not (live.generators & draft.is_unit).any():
        raise InputError(Fault("the case has no generator in service", draft.bus_origin.file))
    if not draft.is_go:
        live.keep_buses(_powered(draft, live))
    warnings += _pruning_warnings(draft, live)

    position = np.where(live.buses, np.cumsum(live.buses, dtype=np.int64) - 1, -1)
    branches = replace(
        _take(draft.branches, live.branches),
        from_bus=position[live.from_bus[live.branches]],
        to_bus=position[live.to_bus[live.branches]],
    )
    generators = replace(
        _take(draft.generators, live.generators),
        bus=position[live.generator_bus[live.generators]],
    )
    injections = _with_loops_as_shunts(draft, live, warnings).renumbered(position)
    buses = _take(draft.buses, live.buses)
    buses = replace(buses, island=components(len(buses), branches.from_bus, branches.to_bus))
    dc_lines, linear_limits = _side_constraints(draft, live)
    network = Network(
        name=draft.name,
        base_mva=draft.base_mva,
        buses=buses,
        branches=branches,
        generators=generators,
        stored=state_rows(draft.stored, live.buses, live.branches, live.generators),
        dc_lines=dc_lines,
        linear_limits=linear_limits,
        loads=injections.loads,
        shunts=injections.shunts,
        fixed_generators=injections.fixed_generators,
        storage=_running_storage(draft.storage.renumbered(position), generators),
        is_go=draft.is_go,
        idle=_idle(draft, live),
        assumptions=draft.assumptions,
        three_windings=draft.three_windings,
        sectioned_lines=draft.sectioned_lines,
        unlimited_reference=draft.unlimited_reference,
    )
    controls_voltage = draft.controls_voltage[live.buses]
    notes: list[str] = []
    is_reference = _references(network, controls_voltage, notes)
    ties = np.empty(0, np.int64) if draft.is_tie is None else draft.is_tie[live.branches]
    generators = with_set_points(network, controls_voltage | is_reference, ties, notes)
    # Bus types and set points play no part in the competition's model.
    warnings += [] if draft.is_go else notes
    network = replace(
        network,
        buses=replace(network.buses, is_reference=is_reference),
        generators=generators,
        warnings=tuple(warnings),
    )
    return replace(network, source=CaseSource(draft, findings, network))


def _take(table: TableT, kept: Bools) -> TableT:
    """The kept rows of a table, with their cost curves."""
    curves = {name: c for name, c in vars(table).items() if isinstance(c, CostCurves)}
    return replace(rows_of(table, kept), **{n: tidy_curves(c, kept) for n, c in curves.items()})


def _running_storage(storage: StorageUnits, generators: Generators) -> StorageUnits:
    """The storage units whose generator is in service."""
    return rows_of(storage, np.isin(storage.id, generators.id))


def _powered(draft: Draft, live: _LiveRows) -> Bools:
    """The buses that branches and DC lines join to a source of real power."""
    bus, dc = live.generator_bus, draft.dc_lines
    a = np.concatenate([live.from_bus[live.branches], bus[dc.from_end[live.dc_lines]]])
    b = np.concatenate([live.to_bus[live.branches], bus[dc.to_end[live.dc_lines]]])
    units = live.generators & draft.is_unit
    # A case made for power flow alone may leave Pmax at zero, so a stored output counts too,
    # as does a reference unit or a negative load.
    produces = (draft.generators.p_max > 0) | (draft.stored.p > 0) | draft.buses.is_reference[bus]
    load = draft.totals.net_load().real
    sources = np.concatenate([bus[units & produces], np.flatnonzero(load < 0)])
    size = len(draft.buses)
    with_unit = reachable(size, a, b, bus[units])
    powered = with_unit & reachable(size, a, b, sources)
    return powered if powered.any() else with_unit


def _pruning_warnings(draft: Draft, live: _LiveRows) -> list[str]:
    buses, warnings, fixed = draft.buses, [], draft.totals.fixed_generation
    demand, is_own = draft.totals.load(), ~np.isin(buses.number, list(draft.three_windings))
    for dropped, reason in (
        (~draft.bus_on & ((demand != 0) | (fixed != 0)), "Isolated (type 4) and left out"),
        (draft.bus_on & ~live.buses & is_own, "Cut off from every source of power and left out"),
    ):
        if dropped.any():
            load = demand.real[dropped].sum() * draft.base_mva
            lost = fixed.real[dropped].sum() * draft.base_mva
            generation = f"{lost:.6g} MW of fixed generation and " if lost else ""
            noun = "bus" if dropped.sum() == 1 else "buses"
            warnings.append(
                f"{reason}: {noun} {listing(buses.number[dropped])}, "
                f"with {generation}{load:.6g} MW of load that is not served."
            )
    stranded = np.flatnonzero(draft.generator_on & ~live.generators).tolist()
    if stranded:
        names = listing([draft.generator_name(i) for i in stranded])
        warnings.append(f"In service, but left out with a bus that is not: {names}.")
    return warnings


def _with_loops_as_shunts(draft: Draft, live: _LiveRows, warnings: list[str]) -> FixedInjections:
    """The draft's injections, and a shunt for each branch that joins a bus to itself."""
    if not live.loops.any():
        return draft.injections
    loops = _take(draft.branches, live.loops)
    ids = np.array([f"{LOOP_PREFIX}{row}" for row in loops.row.tolist()])
    shunts = Shunts(live.from_bus[live.loops], ids, np.sum(loops.admittances, axis=0))
    names = listing([draft.branch_name(i) for i in np.flatnonzero(live.loops).tolist()])
    warnings.append(f"Joins a bus to itself, and became a fixed shunt with no rating: {names}.")
    return draft.injections._replace(shunts=joined([draft.injections.shunts, shunts]))


def _side_constraints(draft: Draft, live: _LiveRows) -> tuple[DcLines, tuple[LinearLimit, ...]]:
    """The DC lines and the linear limits, with the generators' positions in the network."""
    position = np.cumsum(live.generators, dtype=np.int64) - 1
    dc = _take(draft.dc_lines, live.dc_lines)
    dc = replace(dc, from_end=position[dc.from_end], to_end=position[dc.to_end])

    def moved(weights: dict[int, float]) -> dict[int, float]:
        return {int(position[g]): float(w) for g, w in weights.items() if live.generators[g]}

    return dc, tuple(
        replace(limit, p=moved(limit.p), q=moved(limit.q))
        for limit in draft.linear_limits
        if any(live.generators[g] for g in (*limit.p, *limit.q))
    )


def _idle(draft: Draft, live: _LiveRows) -> Idle:
    def rows(mask: Bools, *columns: np.ndarray) -> tuple[Any, ...]:
        return tuple(zip(*(column[mask].tolist() for column in columns), strict=True))

    buses, branches, generators = draft.buses, draft.branches, draft.generators
    load, is_own = draft.totals.load().real, ~np.isin(buses.number, list(draft.three_windings))
    names = draft.dc_lines.name

    def not_live(on: BusElements, off: BusElements) -> tuple[tuple[int, str], ...]:
        at_dead_buses = rows(~live.buses[on.bus], buses.number[on.bus], on.id)
        return at_dead_buses + rows(np.ones(len(off), bool), buses.number[off.bus], off.id)

    on, off = draft.injections, draft.idle_injections
    return Idle(
        tuple(buses.number[~live.buses & is_own].tolist()),
        rows(~live.generators & draft.is_unit, generators.bus, generators.id),
        rows(~live.branches, branches.row, branches.from_bus, branches.to_bus, branches.circuit),
        rows(draft.bus_on & ~live.buses & (load != 0), buses.number, load),
        (*draft.blocked_dc_lines, *(() if names is None else names[~live.dc_lines].tolist())),
        loads=not_live(on.loads, off.loads),
        shunts=not_live(on.shunts, off.shunts),
        fixed_generators=not_live(on.fixed_generators, off.fixed_generators),
    )


def _references(network: Network, controls_voltage: Bools, warnings: list[str]) -> Bools:
    """Choose one reference bus in each island.

    It is the file's if a unit runs there, and else the bus of the largest unit.
    """
    buses, generators = network.buses, network.generators
    bus = generators.bus
    best = best_of_each(
        buses.island[bus],
        generators.regulates,
        network.is_unit,
        buses.is_reference[bus],
        controls_voltage[bus],
        generators.p_max,
        -buses.number[bus],
    )
    # Only a GO case keeps islands with no generator; any of their buses will do.
    reference: Ints = best_of_each(buses.island, buses.is_reference, -buses.number)
    reference[buses.island[bus[best]]] = bus[best]
    is_reference = np.zeros(len(buses), bool)
    is_reference[reference] = True
    is_new = ~buses.is_reference[reference]
    unused = buses.is_reference & ~is_reference
    if is_new.any():
        replaced = buses.number[unused & is_new[buses.island]]
        instead = f" in place of {listing(replaced)}" if len(replaced) else ""
        warnings.append(
            "An island needs a reference bus with a running unit, so that of its largest unit "
            f"was chosen: bus {listing(buses.number[reference[is_new]])}{instead}."
        )
    if len(surplus := buses.number[unused & ~is_new[buses.island]]):
        warnings.append(f"An island has one reference only, so bus {listing(surplus)} is not one.")
    return is_reference
