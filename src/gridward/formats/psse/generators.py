"""The machines and converters of a RAW file as generators."""

from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from gridward.arrays import Bools, Floats, Ints
from gridward.formats.psse.buses import ISOLATED, LOAD, PLANT, SWING, BusTable
from gridward.formats.psse.dc import Converter, DcLink
from gridward.formats.psse.records import Records
from gridward.grid.draft import participation_by_size
from gridward.grid.findings import Caveat, Findings
from gridward.grid.network import DcLines, Generators, LinearLimit
from gridward.grid.rows import joined
from gridward.grid.wording import listing

_UNLIMITED = 9999.0  # the format's default for a limit
_BY_POWER_FACTOR, _AT_POWER_FACTOR, _INFEED = 2, 3, 4  # WMOD
_ONLY_DOWN, _NEITHER_WAY, _ONLY_UP = 1, 2, 3  # BASLOD


class GeneratorRows(NamedTuple):
    """Some generators of a file, with their stored outputs, statuses and lines."""

    generators: Generators
    p: Floats
    q: Floats
    on: Bools
    line: Ints  # in the file


def read_machines(records: Records, table: BusTable) -> GeneratorRows:
    """The generator records as generators."""

    def per_unit(name: str, default: float) -> Floats:
        return records.numbers(name, default, limit=default != 0) / table.base_mva

    bus, on = table.named(records, "ibus"), records.status()
    p, q, p_max = per_unit("pg", 0.0), per_unit("qg", 0.0), per_unit("pt", _UNLIMITED)
    q_min, q_max = per_unit("qb", -_UNLIMITED), per_unit("qt", _UNLIMITED)
    mode, factor = records.whole("wmod", 0), records.numbers("wpf", 1.0)
    by_factor = np.isin(mode, (_BY_POWER_FACTOR, _AT_POWER_FACTOR))
    records.refuse_field(on & by_factor & (factor == 0), "wpf", "a power factor")
    tied = np.where(factor != 0, p * np.sqrt(np.maximum(1 - factor**2, 0.0)) / factor, 0.0)
    modes = [mode == _BY_POWER_FACTOR, mode == _AT_POWER_FACTOR, mode == _INFEED]
    q_min = np.select(modes, [-np.abs(tied), tied, q], q_min)
    q_max = np.select(modes, [np.abs(tied), tied, q], q_max)
    text = "reactive limits fixed at what the power factor (WPF) gives at the stored output"
    rows = np.flatnonzero(by_factor)
    table.caveat(Caveat("generators", rows, f"{{count}}: {text}.", ("q_min", "q_max")))
    kind = table.at(table.kind.astype(float), bus, PLANT)
    if (table.kind != LOAD).any():
        at_loads = on & (kind == LOAD)
        text = "{count}: left out with {mw} MW, since PSS/E runs none at a bus of type 1: {names}."
        table.caveat(Caveat("generators", np.flatnonzero(at_loads), text, in_service=False))
        on &= ~at_loads
    held = np.where(kind == SWING, bus, _held_bus(bus, table.named(records, "ireg", 0), table))
    generators = Generators(
        row=np.arange(1, len(records) + 1),
        id=records.ids("machid"),
        bus=bus,
        p_min=per_unit("pb", -_UNLIMITED),
        p_max=p_max,
        q_min=q_min,
        q_max=q_max,
        # The competition gives VS no meaning.
        vm_set=table.at(table.vm, bus, 1.0) if table.is_go else records.numbers("vs", 1.0),
        regulates=np.ones(len(records), bool),
        participation=participation_by_size(p_max),
        p_cost=None,
        held_bus=held,
        reactive_share=_share(records.numbers("rmpct", 100.0)),
    )
    return GeneratorRows(generators, p, q, on, records.origin.line)


def without_base_load_units(participation: Floats, records: Records, findings: Findings) -> Floats:
    """`participation`, but 0 for the machines whose BASLOD forbids them to raise their output.

    A participation factor acts both ways, so a unit that may move one way only is approximated.
    """
    flag = records.code("baslod", 0, 0, _ONLY_UP)
    for value, text in (
        (_NEITHER_WAY, "base-load (BASLOD 2), and so no part of the response to an outage"),
        (_ONLY_DOWN, "may only lower the output (BASLOD 1), and respond neither way here"),
        (_ONLY_UP, "may only raise the output (BASLOD 3), and respond both ways here"),
    ):
        rows = np.flatnonzero(flag == value)
        warning = f"{{count}}: {text}; an optimisation may still move them: {{names}}."
        findings.caveats.append(Caveat("generators", rows, warning, ("participation",)))
    participation = participation.copy()
    participation[np.flatnonzero(np.isin(flag, (_ONLY_DOWN, _NEITHER_WAY)))] = 0.0
    return participation


def _held_bus(bus: Ints, remote: Ints, table: BusTable) -> Ints:
    """The bus that each unit regulates: as in PSS/E, its own if the remote one is type 3 or 4."""
    kind = table.at(table.kind.astype(float), remote, LOAD)
    return np.where((remote == 0) | (kind == SWING) | (kind == ISOLATED), bus, remote)


def _share(percent: Floats) -> Floats:
    return np.where(percent > 0, percent / 100, 1.0).clip(1e-3, 1e3)


def swing_sources(table: BusTable, first_row: int) -> GeneratorRows:
    """A unit without limits at each swing bus, for a file that has none in service."""
    at = np.flatnonzero(table.kind == SWING)
    table.note(len(at), "swing bus", "given a unit without limits, since the file has none running")
    most = _UNLIMITED * 10
    sources = [Converter(table.number[i], 0.0, 0.0, table.vm[i], -most, most) for i in at]
    rows = _rows(sources, ["swing"] * len(at), table.records.origin.line[at].tolist(), table)
    p_max = np.full(len(at), most / table.base_mva)
    units = replace(rows.generators, p_min=-p_max, p_max=p_max, participation=p_max)
    return rows._replace(generators=replace(units, row=units.row + first_row))


def _rows(
    sources: list[Converter], ids: list[str], lines: list[int], table: BusTable
) -> GeneratorRows:
    """Generators that keep their real power, and their reactive power unless they regulate."""
    columns = np.array(sources, float).reshape(-1, len(Converter._fields)).T
    bus, held, vm_set = columns[0].astype(np.int64), columns[6].astype(np.int64), columns[3]
    p, q, q_min, q_max = columns[[1, 2, 4, 5]] / table.base_mva
    regulates = np.isfinite(vm_set)
    generators = Generators(
        row=np.arange(1, len(bus) + 1),
        id=np.array(ids, str),
        bus=bus,
        p_min=p,
        p_max=p,
        q_min=np.where(regulates, q_min, q),
        q_max=np.where(regulates, q_max, q),
        vm_set=vm_set,
        regulates=regulates,
        participation=np.zeros(len(bus)),
        p_cost=None,
        held_bus=_held_bus(bus, held, table),
        reactive_share=_share(columns[7]),
    )
    return GeneratorRows(generators, p, q, np.ones(len(bus), bool), np.array(lines, np.int64))


def with_links(
    parts: list[GeneratorRows], links: list[DcLink], table: BusTable
) -> tuple[GeneratorRows, DcLines, tuple[LinearLimit, ...]]:
    """All the generators, the DC lines between them, and the equations of those lines.

    The order is: units, lone converters, the from ends of the links, their to ends.
    """
    is_solved = [np.isfinite([(end.p, end.q) for end in link.ends]).all() for link in links]
    lost = [link.name for link, solved in zip(links, is_solved, strict=True) if not solved]
    table.note(
        len(lost), "DC line", f"left out, since the schedule has no solution: {listing(lost)}"
    )
    links = list(compress(links, is_solved))
    lone, pairs = ([link for link in links if len(link.ends) == n] for n in (1, 2))

    def ends(links: list[DcLink], side: int, label: str) -> GeneratorRows:
        ids = [label.format(row) for row in range(1, len(links) + 1)]
        return _rows([link.ends[side] for link in links], ids, [link.line for link in links], table)

    units, shunts = sum(len(part.on) for part in parts), ends(lone, 0, "var{}")
    shunts.generators.row[:] += units
    parts = [*parts, shunts, ends(pairs, 0, "dc{}f"), ends(pairs, 1, "dc{}t")]
    generators, *others = zip(*parts, strict=True)
    rows = GeneratorRows(joined(generators), *map(np.concatenate, others))

    start = units + len(lone) + np.arange(len(pairs))
    sent, received = -rows.p[start], rows.p[start + len(pairs)]
    idle_loss = np.array([link.idle_loss for link in pairs]) / table.base_mva
    moves = np.array([link.can_move for link in pairs], bool) & (received > 0)
    fixed_loss = np.where(moves, idle_loss, sent - received)
    relative_loss = np.where(moves, (sent - received - fixed_loss) / sent, 0.0)
    name = np.array([link.name for link in pairs], str)
    lines = DcLines(start, start + len(pairs), fixed_loss, relative_loss, name)
    limits = [limit for i in np.flatnonzero(moves).tolist() for limit in _freed(rows, lines, i)]
    return rows, lines, tuple(limits)


def _freed(rows: GeneratorRows, lines: DcLines, i: int) -> list[LinearLimit]:
    """Let line `i` send anything up to its schedule, and return the equations that it keeps."""
    units, near, far = rows.generators, int(lines.from_end[i]), int(lines.to_end[i])
    units.p_max[near], units.p_min[far], units.p_max[far] = 0.0, -np.inf, np.inf
    loss, weights = lines.fixed_loss[i], {near: 1 - lines.relative_loss[i], far: 1.0}
    limits = [LinearLimit(f"losses of DC line {i + 1}", -loss, -loss, p=weights, is_physical=True)]
    for end in (near, far):
        if not units.regulates[end] and rows.q[end] != 0:
            # These bounds never bind: the equation alone sets the reactive power.
            units.q_max[end] = 1 + 2 * abs(rows.q[end])
            units.q_min[end] = -units.q_max[end]
            name = f"power factor of DC line {i + 1} at bus {units.bus[end]}"
            ratio = -rows.q[end] / rows.p[end]
            limits.append(LinearLimit(name, 0.0, 0.0, {end: ratio}, {end: 1.0}, is_physical=True))
    return limits
