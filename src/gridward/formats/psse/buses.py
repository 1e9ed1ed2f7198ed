"""The buses of a RAW file, with their loads and shunts."""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gridward.arrays import Bools, Complexes, Floats, Ints
from gridward.formats.bus_names import BusNames
from gridward.formats.numerals import as_number
from gridward.formats.psse.layouts import RawCase
from gridward.formats.psse.records import Records
from gridward.grid.findings import Caveat
from gridward.grid.injections import FixedGenerators, FixedInjections, Loads, Shunts
from gridward.grid.network import Buses
from gridward.grid.rows import earlier_equals, joined, positions, rows_of
from gridward.grid.wording import counted

LOAD, PLANT, SWING, ISOLATED = 1, 2, 3, 4
_BLOCKS = 8


class BusTable:
    """What every other table needs to know of the buses, and of the case as a whole."""

    def __init__(self, raw: RawCase, *, is_go: bool) -> None:
        self.is_go, self.records, header = is_go, raw["bus"], raw["caseid"]
        bus, self.findings = self.records, header.findings
        self.base_mva = float(header.lenient("sbase", 100.0)[0])
        if not 0 < self.base_mva < np.inf:
            header.refuse(np.array([True]), "the system base must be a positive number")
            self.base_mva = 100.0
        self.number = bus.whole("ibus")
        if is_go:
            self.kind = np.where(bus.lenient("ide", LOAD) == SWING, SWING, PLANT)
            self.base_kv = np.nan_to_num(bus.lenient("baskv", 0.0))
        else:
            # Old versions write −2 for a plant at a reactive limit.
            self.kind, self.base_kv = np.abs(bus.whole("ide", LOAD)), bus.numbers("baskv", 0)
            is_known = (self.kind >= LOAD) & (self.kind <= ISOLATED)
            bus.refuse_field(~is_known & np.isfinite(bus.lenient("ide", LOAD)), "ide", "1 to 4")
            bus.refuse_field(self.base_kv < 0, "baskv", "a voltage")
        self.vm, self.va = bus.numbers("vm", 1.0), np.radians(bus.numbers("va", 0.0))

    @cached_property
    def _names(self) -> BusNames:
        return BusNames(self.records.labels("name"), self.base_kv, self.number)

    def named(self, records: Records, field: str, default: float = np.nan) -> Ints:
        """The bus numbers in a field, which may give names instead. A minus sign is dropped."""
        if field in records.layout and not self.is_go and np.isnan(records.lenient(field, 0)).any():
            at, rows = records.layout[field], []
            for row, cell in zip(records.rows, records.cells(field), strict=True):
                number = (
                    self._names.number(cell.lstrip(" -")) if np.isnan(as_number(cell)) else None
                )
                rows.append(row if number is None else [*row[:at], str(number)])
            records = replace(records, rows=rows)
        numbers = records.whole(field, default)
        return np.abs(numbers) if field != "ibus" else numbers

    def at(self, values: Floats, numbers: Ints, default: float) -> Floats:
        """The `values` of the buses with these numbers; `default` for one that is unknown."""
        return np.append(values, default)[positions(self.number, numbers)]

    def voltage(self, numbers: Ints) -> Complexes:
        """The stored phasors; one that is zero reads as 1 pu."""
        vm = self.at(self.vm, numbers, 1.0)
        return np.where(vm > 0, vm, 1.0) * np.exp(1j * self.at(self.va, numbers, 0.0))

    def note(self, count: int | np.integer, noun: str, text: str) -> None:
        """Say what is approximated or left out, and of how many."""
        if count and not self.is_go:
            self.findings.warnings.append(f"{counted(count, noun)}: {text}.")

    def caveat(self, caveat: Caveat) -> None:
        """Warn of some rows, in a way that lapses when an edit cures them."""
        if not self.is_go:
            self.findings.caveats.append(caveat)


class _BusRecords:
    """Records that each add something to a bus."""

    def __init__(self, table: BusTable, records: Records, id_field: str = "") -> None:
        self._table, self._records = table, records
        bus, kind = table.named(records, "ibus"), records.kind
        self.at = positions(table.number, bus)
        records.refuse(
            self.at < 0, lambda i: f"a {kind} names bus {bus[i]}, which is not in the bus table"
        )
        if id_field in records.layout:
            ids = self.ids = records.ids(id_field)
            repeated = earlier_equals(bus, ids) > 0
            records.refuse(repeated, lambda i: f"{kind} {ids[i]} at bus {bus[i]} is listed twice")
        else:
            self.ids = (earlier_equals(bus) + 1).astype("U12")
        self.on: Bools = records.status() & (self.at >= 0)

    def per_unit(self, real: str, imaginary: str) -> Complexes:
        """Two fields in MW and Mvar as one complex number for each record."""
        records, base = self._records, self._table.base_mva
        return records.numbers(real, 0.0) / base + 1j * (records.numbers(imaginary, 0.0) / base)

    def total(self, values: Floats) -> Floats:
        """Per unit, for each bus, of the records in service."""
        sums = np.bincount(self.at[self.on], values[self.on], len(self._table.number))
        return sums / self._table.base_mva


class BusRows(NamedTuple):
    """The buses of a file, and what is attached to them."""

    buses: Buses
    switched_b: Floats  # as stored
    injections: FixedInjections
    idle_injections: FixedInjections


class _ByStatus:
    """Collects loads, shunts and fixed generators, apart by whether they are in service."""

    def __init__(self) -> None:
        self.on, self.off = FixedInjections(), FixedInjections()

    def add(self, name: str, table: Any, on: Bools, listed: Bools | bool = True) -> None:
        """Append the rows of `table` that are `listed` to the table called `name`."""
        listed = listed & (table.bus >= 0)

        def extended(old: FixedInjections, kept: Bools) -> FixedInjections:
            return old._replace(**{name: joined([getattr(old, name), rows_of(table, kept)])})

        self.on, self.off = extended(self.on, listed & on), extended(self.off, listed & ~on)


def read_buses(raw: RawCase, table: BusTable) -> BusRows:
    """The bus table with its loads, induction machines, and fixed and switched shunts."""
    bus, elements = raw["bus"], _ByStatus()
    _add_loads(raw["load"], table, elements)
    _add_induction_machines(raw["indmach"], table, elements)
    _add_fixed_shunts(raw, table, elements)
    b_min, b_max, b_stored = _switched_shunts(raw["swshunt"], table, elements)

    def group(field: str) -> Ints:
        return np.nan_to_num(bus.lenient(field, 1.0)).clip(0, 2**53).astype(np.int64)

    def limits(kind: str, name: str) -> tuple[Floats, Floats]:
        low, high = bus.numbers(f"{kind}lo", 0.9), bus.numbers(f"{kind}hi", 1.1)
        unset = (low == 0) & (high == 0) & (not table.is_go)
        text = f"{{count}}: {kind.upper()}LO and {kind.upper()}HI are 0; read as 0.9 and 1.1."
        table.caveat(Caveat("buses", np.flatnonzero(unset), text, (f"{name}_min", f"{name}_max")))
        return np.where(unset, 0.9, low), np.where(unset, 1.1, high)

    normal, emergency = limits("nv", "vm"), limits("ev", "emergency_vm")
    buses = Buses(
        number=table.number,
        area=bus.whole("area", 1),
        island=np.zeros(len(bus), np.int64),
        is_reference=table.kind == SWING,
        vm_min=normal[0],
        vm_max=normal[1],
        emergency_vm_min=emergency[0],
        emergency_vm_max=emergency[1],
        switched_b_min=b_min,
        switched_b_max=b_max,
        name=bus.labels("name"),
        base_kv=table.base_kv,
        zone=group("zone"),
        owner=group("owner"),
    )
    return BusRows(buses, b_stored, elements.on, elements.off)


def _add_loads(records: Records, table: BusTable, elements: _ByStatus) -> None:
    """A load's distributed generation becomes a fixed generator with the load's id."""
    rows = _BusRecords(table, records, "loadid")
    loads = Loads(
        rows.at,
        rows.ids,
        power=rows.per_unit("pl", "ql"),
        current=rows.per_unit("ip", "iq"),
        # YQ is a susceptance, so it is negative for an inductive load.
        admittance=rows.per_unit("yp", "yq").conj(),
    )
    elements.add("loads", loads, rows.on)
    is_unscalable = rows.on & (records.lenient("scale", 1.0) == 0) & (loads.nominal != 0)
    text = "marked as not scalable (SCALE 0), but scaled like any other by a factor or a profile"
    table.note(is_unscalable.sum(), "load", text)
    distributed = FixedGenerators(rows.at, rows.ids, rows.per_unit("dgenp", "dgenq"))
    is_running = rows.on & (records.whole("dgenm", 0) != 0)
    elements.add("fixed_generators", distributed, is_running, distributed.power != 0)


def _add_fixed_shunts(raw: RawCase, table: BusTable, elements: _ByStatus) -> None:
    """Up to version 30, the one fixed shunt of a bus is in the bus's own record."""
    rows = _BusRecords(table, raw["fixshunt"], "shntid")
    elements.add("shunts", Shunts(rows.at, rows.ids, rows.per_unit("gl", "bl")), rows.on)
    g, b = (raw["bus"].numbers(field, 0.0) / table.base_mva for field in ("gl", "bl"))
    of_buses = Shunts.at_buses(g + 1j * b)
    elements.add("shunts", of_buses, np.ones(len(of_buses), bool))


def _add_induction_machines(records: Records, table: BusTable, elements: _ByStatus) -> None:
    """A motor becomes a load, and a generator a fixed generator, with `im` before its id."""
    machines = _BusRecords(table, records, "imid")
    reactance = records.numbers("xa", 0.0) + records.numbers("xm", 2.5)
    reactance = np.where(reactance > 0, reactance, 2.5)
    magnetising = records.numbers("mbase", table.base_mva) / reactance
    table.note(
        machines.on.sum(),
        "induction machine",
        "read as a constant load of PSET and the magnetising power at rated voltage",
    )
    power = np.asarray(records.numbers("pset", 0.0) + 1j * magnetising, complex) / table.base_mva
    ids, none = np.char.add("im", machines.ids), np.zeros(len(records), complex)
    elements.add("loads", Loads(machines.at, ids, power, none, none), machines.on, power.real >= 0)
    generators = FixedGenerators(machines.at, ids, -power)
    elements.add("fixed_generators", generators, machines.on, power.real < 0)


def _switched_shunts(
    records: Records, table: BusTable, elements: _ByStatus
) -> tuple[Floats, Floats, Floats]:
    """The least, the greatest and the stored susceptance of the shunts that may move, by bus.

    A locked one becomes a fixed shunt, with `sw` before its id.
    """
    shunts, initial = _BusRecords(table, records, "shntid"), records.numbers("binit", 0.0)
    given = replace(records, has_defaults=True)
    steps = np.array(
        [given.numbers(f"n{k}", 0) * given.numbers(f"b{k}", 0) for k in range(1, _BLOCKS + 1)]
    )
    steps *= (steps != 0).cumprod(axis=0)  # the first empty block ends the list
    steps *= [given.whole(f"s{k}", 1) != 0 for k in range(1, _BLOCKS + 1)]
    low, high = steps.clip(max=0).sum(axis=0), steps.clip(min=0).sum(axis=0)
    free = records.whole("modsw", 1) != 0
    if not table.is_go:
        low, high = np.minimum(low, initial), np.maximum(high, initial)
        free &= steps.any(axis=0)
    table.note(
        (shunts.on & free).sum(),
        "switched shunt",
        "held at BINIT in pf and n1, and continuous over the blocks in an optimisation",
    )
    locked = Shunts(
        shunts.at,
        np.char.add("sw", shunts.ids),
        np.asarray(1j * (initial / table.base_mva), complex),
    )
    elements.add("shunts", locked, shunts.on, ~free)
    return shunts.total(free * low), shunts.total(free * high), shunts.total(free * initial)
