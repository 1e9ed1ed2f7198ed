"""The transformers of a RAW file, in per unit of the system base and of their buses' voltages.

PSS/E puts an ideal ratio t between each winding's bus and the impedance, which is in per unit of
the winding's own voltage. Two windings become one branch with the tap t1/t2 and the impedance
z·t2². Three become a branch from each bus to a star point.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridward.arrays import Bools, Complexes, Floats, Ints
from gridward.formats.numerals import as_number
from gridward.formats.psse.branches import BranchRows, plain_branches, ratings
from gridward.formats.psse.buses import BusTable
from gridward.formats.psse.layouts import RawCase
from gridward.formats.psse.records import Records
from gridward.grid.network import ThreeWinding
from gridward.grid.rows import joined, rows_of
from gridward.grid.ties import tie_reactance

_IN_KV, _OF_NOMINAL = 2, 3  # CW
_SYSTEM_BASE, _LOSS_AND_SIZE = 1, 3  # CZ
_LOSS_AND_CURRENT = 2  # CM
_PHASE_CONTROLS = 3, 5  # COD
_OPEN_WINDING = 4, 2, 3  # the STAT that opens only the first, second or third winding
_PAIRS = "1_2", "2_3", "3_1"
# Above the largest number that PSS/E allows a bus.
_FIRST_STAR = 1_000_000


class StarPoints(NamedTuple):
    """The star points, and the transformers that they belong to."""

    transformers: dict[int, ThreeWinding]
    vm: Floats
    va: Floats
    level: Floats  # its voltage with 1 pu at the buses
    on: Bools
    line: Ints


class _Winding(NamedTuple):
    bus: Ints
    ratio: Floats
    nominal: Floats  # its rated voltage over its bus's base voltage


class _TransformerRecords:
    """The records of the transformers with two windings, or of those with three."""

    def __init__(self, raw: RawCase, chosen: Bools, table: BusTable) -> None:
        self._raw, self._table, self.is_go = raw, table, table.is_go
        self.head, self.series, *self.lines = (r.take(chosen) for r in raw.tables["transformer"])
        self.circuit = self.head.ids("ckt")
        self._cw, self._cz = self.head.code("cw", 1, 1, 3), self.head.code("cz", 1, 1, 3)

    def winding(self, k: int) -> _Winding:
        records, bus = self.lines[k - 1], self._table.named(self.head, "ijk"[k - 1] + "bus")
        rated, base_kv = (
            records.numbers(f"nomv{k}", 0.0),
            self._table.at(self._table.base_kv, bus, 0),
        )
        base_kv = np.where(base_kv > 0, base_kv, rated)
        nominal = np.where(rated > 0, rated / base_kv, 1.0)
        is_in_kv = self._cw == _IN_KV
        usual = np.where(is_in_kv, base_kv, 1.0)
        written = records.numbers(f"windv{k}", usual)
        if not self.is_go:  # MATPOWER exports a phase shifter with a ratio of 0
            is_zero = (written == 0) & (usual > 0)
            self._table.note(is_zero.sum(), "winding", f"WINDV{k} is 0, and read as if left out")
            written = np.where(is_zero, usual, written)
        lacks_base = is_in_kv & (base_kv <= 0)
        records.refuse(lacks_base, lambda i: f"WINDV{k} is in kV, but bus {bus[i]} has no BASKV")
        ratio = np.select(
            [lacks_base, is_in_kv, self._cw == _OF_NOMINAL],
            [1.0, written / base_kv, written * nominal],
            written,
        )
        return _Winding(bus, ratio, nominal)

    def _own_base(self, pair: str, is_used: Bools) -> Floats:
        """The pair's MVA base, over the system's."""
        base_mva = self._table.base_mva
        given = self.series.numbers(f"sbase{pair}", base_mva)
        self.series.refuse_field(is_used & (given <= 0), f"sbase{pair}", "a positive number")
        return np.where(is_used & (given > 0), given / base_mva, 1.0)

    def impedance(self, pair: str) -> Complexes:
        r, x = self.series.numbers(f"r{pair}", 0.0), self.series.numbers(f"x{pair}")
        own_base, from_loss = (
            self._own_base(pair, self._cz != _SYSTEM_BASE),
            self._cz == _LOSS_AND_SIZE,
        )
        r = np.where(from_loss, r / (1e6 * own_base * self._table.base_mva), r)
        self.series.refuse_field(
            from_loss & (np.abs(x) < np.abs(r)), f"x{pair}", "as large as the load loss implies"
        )
        x = np.where(from_loss, np.sign(x) * np.sqrt(np.maximum(x**2 - r**2, 0.0)), x)
        return r / own_base + 1j * (x / own_base)

    def magnetising(self, first: _Winding) -> Complexes:
        g, b = self.head.numbers("mag1", 0.0), self.head.numbers("mag2", 0.0)
        measured = self.head.code("cm", 1, 1, 2) == _LOSS_AND_CURRENT
        loss = g / (1e6 * self._table.base_mva)
        current = b * self._own_base(_PAIRS[0], measured)
        from_test = (loss - 1j * np.sqrt(np.maximum(current**2 - loss**2, 0.0))) / first.nominal**2
        return np.where(measured, from_test, g + 1j * b)

    def correction(self, k: int, winding: _Winding, on: Bools) -> Complexes:
        """The factor that the winding's table gives at its ratio or its phase shift."""
        records, points = self.lines[k - 1], self._raw["impcor"]
        wanted, factor = records.whole(f"tab{k}", 0) * on, np.ones(len(on), complex)
        if not wanted.any():
            return factor
        assert points.parent is not None
        of_point = np.array([as_number(number) for number in points.parent.tolist()])
        angle = records.numbers(f"ang{k}", 0.0)
        shifts = np.isin(np.abs(records.whole(f"cod{k}", 0)), _PHASE_CONTROLS)
        is_known = np.isin(wanted, of_point)
        self._table.note(
            ((wanted != 0) & ~is_known).sum(),
            "transformer winding",
            "left as written, since the file lacks the impedance correction table that it names",
        )
        for number in np.unique(wanted[is_known & (wanted != 0)]).tolist():
            at, value = _correction_table(points.take(of_point == number))
            if len(at):
                is_of_angles = at[0] <= 0 or at[-1] > 2
                setting = np.where(shifts | is_of_angles, angle, winding.ratio)
                factor[wanted == number] = np.interp(setting[wanted == number], at, value)
        return factor

    def rows(
        self, k: int, ends: tuple[Ints, Ints], z: Complexes, tap: Floats, on: Bools
    ) -> BranchRows:
        """Branches with the phase shift and the ratings of winding `k`."""
        records, count = self.lines[k - 1], len(on)
        branches = plain_branches(
            ends[0],
            ends[1],
            self.circuit,
            z,
            is_transformer=np.ones(count, bool),
            tap=tap,
            shift=np.radians(records.numbers(f"ang{k}", 0.0)),
            rates_current=np.full(count, self._raw["caseid"].numbers("xfrrat", 0.0)[0] > 0),
            **ratings(records, f"wdg{k}", self._table),
        )
        return BranchRows(branches, on, self.head.origin.line)

    def controlled(self, k: int, on: Bools) -> int:
        return int((on & (self.lines[k - 1].lenient(f"cod{k}", 0.0) > 0)).sum())


def _correction_table(points: Records) -> tuple[Floats, Complexes]:
    at = points.numbers("tap", 0.0)
    value = points.numbers("refact", 0.0) + 1j * points.numbers("imfact", 0.0)
    is_point = (at != 0) | (value != 0)
    points, at, value = points.take(is_point), at[is_point], value[is_point]
    falls = np.diff(at, prepend=-np.inf) < 0
    points.refuse(falls & (falls.cumsum() == 1), "the points of this table are not in rising order")
    return at, value


def read_transformers(raw: RawCase, table: BusTable) -> tuple[BranchRows, StarPoints]:
    """The transformers as branches, in the file's order, and their star points.

    A transformer with three windings has a branch for each.
    """
    has_third = table.named(raw["transformer"], "kbus", 0) != 0
    pairs, triples = (
        _TransformerRecords(raw, ~has_third, table),
        _TransformerRecords(raw, has_third, table),
    )
    two, (legs, stars) = _two_windings(pairs), _three_windings(triples, table)
    table.note(
        pairs.controlled(1, two.on) + sum(triples.controlled(k, legs[k - 1].on) for k in (1, 2, 3)),
        "automatic tap or phase control",
        "not applied; ratios and shifts stay where the file has them",
    )
    first_star = min(stars.transformers, default=0)
    table.note(
        stars.on.sum(),
        "three-winding transformer",
        f"each winding is a branch to a star point; these are buses {first_star} and up",
    )
    if not has_third.any():
        return two, stars
    records = [np.flatnonzero(~has_third), *[np.flatnonzero(has_third)] * 3]
    order = np.argsort(np.concatenate(records), kind="stable")
    branches, on, line = zip(two, *legs, strict=True)
    in_order = np.concatenate(on)[order], np.concatenate(line)[order]
    return BranchRows(rows_of(joined(branches), order), *in_order), stars


def _two_windings(found: _TransformerRecords) -> BranchRows:
    first, second, on = found.winding(1), found.winding(2), found.head.status()
    tap = np.where(second.ratio > 0, first.ratio / second.ratio, 0.0)
    z = found.impedance(_PAIRS[0])
    if not found.is_go:  # the competition takes the impedance as written
        z *= second.ratio**2 * found.correction(1, first, on)
    return _magnetised(found.rows(1, (first.bus, second.bus), z, tap, on), found.magnetising(first))


def _three_windings(
    found: _TransformerRecords, table: BusTable
) -> tuple[list[BranchRows], StarPoints]:
    status, windings = found.head.code("stat", 1, 0, 4), [found.winding(k) for k in (1, 2, 3)]
    on = [(status != 0) & (status != alone) for alone in _OPEN_WINDING]
    factors = np.array([found.correction(k + 1, windings[k], on[k]) for k in range(3)])
    between = np.array([found.impedance(pair) for pair in _PAIRS])
    corrects_pairs = found.head.code("zcod", 0, 0, 1) == 1
    between *= np.where(corrects_pairs, factors, 1.0)
    legs = between + np.roll(between, 1, axis=0) - np.roll(between, -1, axis=0)
    legs *= np.where(corrects_pairs, 1.0, factors) / 2

    first_star = max(_FIRST_STAR, 10 ** len(str(table.number.max(initial=0))))
    star = first_star + np.arange(1, len(status) + 1)
    rows = [
        found.rows(k + 1, (winding.bus, star), legs[k], winding.ratio, on[k])
        for k, winding in enumerate(windings)
    ]
    rows[0] = _magnetised(rows[0], found.magnetising(windings[0]))
    buses = np.column_stack([winding.bus for winding in windings]).tolist()
    names = map(ThreeWinding, map(tuple, buses), found.circuit.tolist())
    level = 3 / np.sum([winding.ratio for winding in windings], axis=0)
    stars = StarPoints(
        dict(zip(star.tolist(), names, strict=True)),
        *_star_voltages(rows, table),
        np.where((level > 0) & (level < np.inf), level, 1.0),
        status != 0,
        found.head.origin.line,
    )
    return rows, stars


def _star_voltages(legs: list[BranchRows], table: BusTable) -> tuple[Floats, Floats]:
    """The voltages of the star points that fit those stored for the buses.

    The file's own VMSTAR and ANSTAR are not used, since writers often leave them unset.
    """
    weights, angles, phasors = [], [], []
    tie = tie_reactance(table.base_mva)
    for leg, on, _ in legs:
        weights.append(on / np.where(np.abs(leg.impedance) < tie, 1j * tie, leg.impedance))
        angles.append(table.at(table.va, leg.from_bus, 0.0) - leg.shift)
        phasors.append(table.voltage(leg.from_bus) * np.exp(-1j * leg.shift) / leg.tap)
    near = np.choose(np.argmax(np.abs(weights), axis=0), angles)
    star = np.sum(np.multiply(weights, phasors), axis=0) / np.sum(weights, axis=0)
    star = np.where(np.isfinite(star), star * np.exp(-1j * near), 1.0)
    return np.abs(star), near + np.angle(star)


def _magnetised(rows: BranchRows, admittance: Complexes) -> BranchRows:
    return rows._replace(branches=replace(rows.branches, magnetising=admittance))
