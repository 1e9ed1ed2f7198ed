"""The DC lines of a RAW file, solved at their schedules: what each converter gives its AC bus.

Inside, voltages are in kV, currents in kA and powers in MW. A line-commutated converter of N
bridges, with valve-side AC voltage E, firing (or extinction) angle α, overlap μ, and current I into
the DC line, obeys

    Vdc = N·(3√2/π·E·cos α − 3/π·Xc·|I| − 2·Rc·I)
    cos(α + μ) = cos α − √2·|I|·Xc/E
    tan φ = (2μ + sin 2α − sin 2(α + μ)) / (cos 2α − cos 2(α + μ))

and draws the reactive power |P|·tan φ. A voltage-source converter loses max(ALOSS + BLOSS·|I|,
MINLOSS).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gridward.arrays import Bools, Floats, Ints
from gridward.errors import Fault, InputError
from gridward.formats.psse.buses import BusTable
from gridward.formats.psse.layouts import RawCase
from gridward.formats.psse.records import Records
from gridward.grid.islands import components
from gridward.grid.rows import positions

_CURRENT_CONTROL = 2  # MDC
_HOLDS_DC_VOLTAGE, _HOLDS_POWER = 1, 2  # a VSC's TYPE
_HOLDS_AC_VOLTAGE = 1  # its MODE
_BRIDGE = 3 * np.sqrt(2) / np.pi  # DC voltage of a six-pulse bridge over its AC line voltage
_ROUNDS = 200
_MOST_DC_GRIDS, _MOST_DC_BUSES = 1000, 100  # PSS/E allows 20 of each
_CONVERTER = "ip# nb# anmx# anmn# rc# xc# ebas# tr# tap# tmx# stp# xcap#"
_GRID_CONVERTER = "ib nbrdg angmx angmn rc xc ebas tr tap tpmx tstp xcap"


class Converter(NamedTuple):
    """A converter, as its AC bus sees it. Powers count into the bus, in MW and Mvar."""

    bus: int
    p: float
    q: float
    vm_set: float = np.nan  # with one, q is free within its limits
    q_min: float = 0.0
    q_max: float = 0.0
    held_bus: int = 0
    share: float = 100.0


class DcLink(NamedTuple):
    """A transfer from the first converter to the second. One alone only holds a voltage."""

    name: str
    line: int
    ends: tuple[Converter, ...]
    can_move: bool = False  # an optimisation may lower the transfer
    idle_loss: float = 0.0


class _Bridges:
    """Line-commutated converters. `names` are their fields, in the order of a two-terminal line."""

    def __init__(self, records: Records, names: str, table: BusTable) -> None:
        bus, count, most, least, r, x, kv, ratio, tap, top_tap, step, capacitor = names.split()
        self.bus, self._count = table.named(records, bus), records.numbers(count)
        self.capacitor = records.numbers(capacitor, 0.0)
        self._resistance = records.numbers(r)
        self._reactance = np.maximum(records.numbers(x) - self.capacitor, 0.0)
        # Behind a capacitor the angles are others than those that the limits apply to.
        self._least = np.radians(records.numbers(least)) * (self.capacitor == 0)
        self._most = np.radians(np.where(self.capacitor == 0, records.numbers(most), 90.0))
        untapped = np.abs(table.voltage(self.bus)) * records.numbers(kv) * records.numbers(ratio, 1)
        setting = records.numbers(tap, 1.0)
        # On the valve side: at the stored tap, one step on, and at the last tap.
        self._stored = untapped / setting
        self._next = untapped / (setting + records.numbers(step, 0.00625))
        self._lowest = untapped / np.maximum(records.numbers(top_tap, 1.5), setting)

    def sources(self, dc_voltage: Floats, current: Floats) -> list[Converter]:
        """The converters at these DC voltages, with `current` flowing into the DC line.

        A tap moves only where the firing angle would otherwise be out of range.
        """
        size = np.abs(current)
        drop = 3 / np.pi * self._reactance * size + 2 * self._resistance * current
        needed = (dc_voltage / self._count + drop) / _BRIDGE
        at_most = needed / np.cos(self._most)
        voltage = np.where(self._next > at_most, np.maximum(at_most, self._lowest), self._stored)
        cosine = np.minimum(needed / voltage, np.cos(self._least))
        start = np.arccos(cosine)
        end = np.arccos(cosine * (1 - np.sqrt(2) * size * self._reactance / needed))
        overlap = end - start
        swept = 2 * overlap + np.sin(2 * start) - np.sin(2 * end)
        tangent = np.where(
            overlap > 1e-6, swept / (np.cos(2 * start) - np.cos(2 * end)), np.tan(start)
        )
        p = -(dc_voltage * current + 2 * self._count * self._resistance * size**2)
        columns = self.bus, p, -np.abs(p) * tangent
        return list(map(Converter, *(column.tolist() for column in columns)))


def read_dc_links(raw: RawCase, table: BusTable) -> tuple[list[DcLink], list[str]]:
    """The links in service, and the names of those that are blocked."""
    links: list[DcLink] = []
    blocked: list[str] = []
    for kind, default, read in (
        ("twotermdc", 0, _two_terminal),
        ("vscdc", 1, _voltage_source),
        ("ntermdc", 0, _multi_terminal),
    ):
        on = raw[kind].code("mdc", default, 0, 2) != 0
        blocked += raw[kind].labels("name")[~on].tolist()
        links += read([records.take(on) for records in raw.tables[kind]], raw, table)
    return links, blocked


def _heads(records: Records) -> Iterator[tuple[str, int]]:
    return zip(records.labels("name").tolist(), records.origin.line.tolist(), strict=True)


def _two_terminal(lines: list[Records], raw: RawCase, table: BusTable) -> list[DcLink]:
    head, order, scheduled = lines[0], lines[0].numbers("setvl"), lines[0].numbers("vschd")
    resistance, compounding = head.numbers("rdc"), head.numbers("rcomp", 0.0)
    # VSCHD holds at `compounding` ohms from the inverter. A negative order is for the inverter.
    rise = np.where(order > 0, resistance, 0.0) - compounding
    current = 2 * np.abs(order) / (scheduled + np.sqrt(scheduled**2 + 4 * rise * np.abs(order)))
    current = np.where(head.whole("mdc") == _CURRENT_CONTROL, np.abs(order) / 1e3, current)
    at_inverter = scheduled - compounding * current
    rectifiers = _Bridges(lines[1], _CONVERTER.replace("#", "r"), table)
    inverters = _Bridges(lines[2], _CONVERTER.replace("#", "i"), table)
    ends = zip(
        rectifiers.sources(at_inverter + resistance * current, current),
        inverters.sources(at_inverter, -current),
        strict=True,
    )
    table.note(
        len(head),
        "two-terminal DC line",
        "solved at the schedule and the stored voltages, which fixes the reactive demand. An "
        "optimisation may lower the transfer; losses and reactive demand then fall in proportion",
    )
    table.note(
        ((rectifiers.capacitor != 0) | (inverters.capacitor != 0)).sum(),
        "capacitor-commutated DC line",
        "the capacitors only lower the commutating reactance",
    )
    is_measured_elsewhere = [
        records.lenient(f"{field}{end}", 0.0) != 0
        for records, end in ((lines[1], "r"), (lines[2], "i"))
        for field in ("ic", "if")
    ]
    table.note(
        np.any(is_measured_elsewhere, axis=0).sum(),
        "two-terminal DC line",
        "the firing-angle bus and the tapped transformer (ICR, ICI, IFR, IFI) are not used",
    )
    below = (at_inverter < head.lenient("vcmod", 0.0)) & (head.whole("mdc") != _CURRENT_CONTROL)
    text = "kept in power control, though the DC voltage is below VCMOD"
    table.note(below.sum(), "two-terminal DC line", text)
    return [DcLink(*name, pair, True) for name, pair in zip(_heads(head), ends, strict=True)]


def _voltage_source(lines: list[Records], raw: RawCase, table: BusTable) -> list[DcLink]:
    head, converters = lines[0], list(enumerate(lines[1:], 1))

    def both(name: str, default: float = np.nan) -> Floats:
        return np.array([records.numbers(f"{name}{k}", default) for k, records in converters])

    kind = np.array([records.code(f"type{k}", np.nan, 0, 2) for k, records in converters])
    head.refuse(
        kind.all(axis=0) & (kind[0] == kind[1]),
        "one converter must hold the DC voltage (TYPE 1), and the other the power (TYPE 2)",
    )
    order, resistance = both("dcset"), head.numbers("rdc")
    constant, slope, least = (
        both("aloss", 0.0) / 1e3,
        both("bloss", 0.0),
        both("minloss", 0.0) / 1e3,
    )
    holds = kind == _HOLDS_DC_VOLTAGE
    voltage, power = (holds * order).sum(axis=0), ((kind == _HOLDS_POWER) * order).sum(axis=0)
    current = np.zeros(len(head))  # towards the converter that holds the power
    for _ in range(_ROUNDS if len(head) else 1):
        loss = np.maximum(constant + slope * np.abs(current), least)
        before = current
        current = (power + (loss * ~holds).sum(axis=0)) / (voltage - resistance * current)
    current[~(np.abs(current - before) < 1e-9) | (voltage <= resistance * current)] = np.nan
    p = np.where(kind.all(axis=0), np.where(holds, -voltage * current - loss, power), 0.0)

    regulates, setting = both("mode", 1) == _HOLDS_AC_VOLTAGE, both("acset", 1.0)
    # Reactive power gets the room that the scheduled transfer leaves within SMAX.
    room = np.sqrt(
        np.maximum(np.where(both("smax", 0.0) > 0, both("smax", 0.0), np.inf) ** 2 - p**2, 0)
    )
    q_min, q_max = np.maximum(both("minq", -9999.0), -room), np.minimum(both("maxq", 9999.0), room)
    q = np.where(regulates, 0.0, p * np.sqrt(np.maximum(1 - setting**2, 0.0)) / setting)
    bus = np.array([table.named(records, f"ibus{k}") for k, records in converters])
    held = np.array([table.named(records, f"vsreg{k}", 0) for k, records in converters])
    # IMAX is in amperes on the AC side, and 0 where there is no limit.
    kv = np.array([table.at(table.base_kv, end, 0.0) * np.abs(table.voltage(end)) for end in bus])
    most = (
        np.sqrt(3) * kv * np.nan_to_num([r.lenient(f"imax{k}", 0.0) for k, r in converters]) / 1e3
    )
    reach = np.hypot(p, np.where(regulates, np.maximum(-q_min, q_max), q))
    text = "may exceed the current limit IMAX, which is not applied"
    table.note(((kind != 0) & (most > 0) & (reach > most)).sum(), "VSC converter", text)
    vm_set, share = np.where(regulates, setting, np.nan), both("rmpct", 100.0)
    columns = bus, p, np.clip(q, q_min, q_max), vm_set, q_min, q_max, held, share
    idle_loss, links = np.maximum(constant, least).sum(axis=0), []
    for i, name in enumerate(_heads(head)):
        ends = [Converter(*(c[k, i].item() for c in columns)) for k in (0, 1) if kind[k, i]]
        if len(ends) == 2:
            links.append(
                DcLink(*name, tuple(sorted(ends, key=lambda end: end.p)), True, idle_loss[i])
            )
        elif ends:
            links.append(DcLink(*name, tuple(ends)))
    table.note(
        len(links),
        "VSC DC line",
        "solved at the schedule, with fixed reactive limits. An optimisation may lower the "
        "transfer; losses then fall along a straight line",
    )
    return links


def _multi_terminal(lines: list[Records], raw: RawCase, table: BusTable) -> list[DcLink]:
    """Multi-terminal lines, as a link from each converter to the one that holds its voltage."""
    head, links = lines[0], []
    if len(head) > _MOST_DC_GRIDS:
        cause = f"more than {_MOST_DC_GRIDS:,} multi-terminal DC lines, which is the limit"
        raise InputError(Fault(cause, raw.file))
    holders = np.column_stack([table.named(head, "vconv"), table.named(head, "vconvn", 0)])
    in_amps = head.whole("mdc") == _CURRENT_CONTROL
    for i, (name, line) in enumerate(_heads(head)):
        converters, buses, cables = (
            raw[part].parts_of(name) for part in ("ntermdcconv", "ntermdcbus", "ntermdclink")
        )
        bridges = _Bridges(converters, _GRID_CONVERTER, table)
        numbers, order = buses.whole("idc"), converters.numbers("setvl")
        node = positions(table.named(buses, "ib", 0), bridges.bus)
        a, b = (positions(numbers, np.abs(cables.whole(end))) for end in ("idc", "jdc"))
        holds = np.isin(bridges.bus, holders[i])
        fits = 0 < len(numbers) <= _MOST_DC_BUSES and (np.concatenate([node, a, b]) >= 0).all()
        if fits:
            pole = components(len(numbers), a, b)
            fits = sorted(pole[node[holds]]) == sorted(set(pole[node])) and holds.any()
        if not fits:
            links.append(DcLink(name, line, (Converter(0, np.nan, np.nan),)))
            continue
        voltage, current = _dc_flow(
            (a, b, cables.numbers("rdc")), len(numbers), node, holds, order, in_amps[i]
        )
        sources = bridges.sources(voltage, current)
        for hub in np.flatnonzero(holds):
            spokes = np.flatnonzero(~holds & (pole[node] == pole[node[hub]]))
            # The hub passes on each spoke's current, and shares out its own loss and demand.
            passed = voltage[hub] * current[spokes]
            rest = (sources[hub].p - passed.sum()) / max(len(spokes), 1)
            for spoke, power in zip(spokes, passed, strict=True):
                part = sources[hub]._replace(p=power + rest, q=sources[hub].q / len(spokes))
                ends = sorted((sources[spoke], part), key=lambda end: end.p)
                links.append(DcLink(name, line, tuple(ends)))
    table.note(
        len(head),
        "multi-terminal DC line",
        "fixed at the schedule, with an ideal return path, as DC lines to the converter that "
        "holds the voltage",
    )
    return links


def _dc_flow(
    cables: tuple[Ints, Ints, Floats],
    size: int,
    node: Ints,
    holds: Bools,
    order: Floats,
    in_amps: bool,
) -> tuple[Floats, Floats]:
    """Each converter's DC voltage, and its current into the grid; NaN if there is no solution."""
    a, b, resistance = cables
    incidence = np.eye(size)[a] - np.eye(size)[b]
    conductance = incidence.T @ (incidence / np.maximum(resistance, 1e-6)[:, None])
    fixed = np.isin(np.arange(size), node[holds])
    inverse = np.linalg.pinv(np.where(fixed[:, None], np.eye(size), conductance), 1e-15)
    held = np.bincount(node[holds], np.abs(order[holds]), size)
    voltage = inverse @ held
    for _ in range(_ROUNDS):
        current = np.where(holds, 0.0, order / (1e3 if in_amps else voltage[node]))
        given, before = np.bincount(node, current, size), voltage
        voltage = inverse @ np.where(fixed, held, given)
    current = np.where(holds, (conductance @ voltage - given)[node], current)
    is_solved = np.abs(voltage - before).max() < 1e-6 and (voltage[node] > 0).all()
    return voltage[node], current if is_solved else current * np.nan
