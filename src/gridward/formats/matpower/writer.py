"""A network as a MATPOWER case, at its own point or at a solved one.

Every row of the case is written, idle ones too, and in its order. Of a case that was MATPOWER's,
the columns and fields that Gridward does not model are kept.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gridward.arrays import Bools, Floats, Ints
from gridward.errors import Fault, InputError
from gridward.formats.matlab import writing
from gridward.formats.matlab.values import Value, scalar
from gridward.formats.matpower.extras import MODELLED, RESULTS
from gridward.formats.matpower.fields import CaseFields
from gridward.formats.matpower.names import (
    BRANCH,
    BUS,
    DCLINE,
    GEN,
    ISOLATED,
    PIECEWISE,
    POLYNOMIAL,
    PQ,
    PV,
    REFERENCE,
)
from gridward.grid import redrafting
from gridward.grid.costs import tidy_curves
from gridward.grid.draft import Draft
from gridward.grid.findings import Findings
from gridward.grid.network import CostCurves, Network
from gridward.grid.rows import positions, rows_of
from gridward.grid.state import State
from gridward.grid.wording import counted, listing
from gridward.runtime.atomic import atomic_write

_COLUMNS = {"bus": BUS, "gen": GEN, "branch": BRANCH, "dcline": DCLINE}
_LAST_INPUT = {"bus": "VMIN", "gen": "APF", "branch": "ANGMAX", "dcline": "LOSS1"}
_COST_HEADING = "MODEL", "STARTUP", "SHUTDOWN", "NCOST", "COST"


def write_matpower(
    path: Path,
    network: Network,
    point: State | None,
    prices: Mapping[str, Floats],
    notes: Sequence[str],
) -> list[str]:
    """Write a `.m` or `.mat` file, and return warnings about what the format cannot hold.

    `prices` has LAM_P and LAM_Q for the buses in service. `notes` become comments.
    """
    writer = _MatpowerWriter(network, point)
    fields, warnings = writer.fields(prices), writer.warnings
    if path.suffix.lower() == ".mat":
        content = writing.as_binary(fields)
    else:
        headings = {name: tuple(columns) for name, columns in _COLUMNS.items()}
        headings |= dict.fromkeys(("gencost", "dclinecost"), _COST_HEADING)
        name = writing.function_name(path.stem)
        content = writing.as_script(name, fields, [*notes, *network.warnings, *warnings], headings)
        if name != path.stem:
            warnings.append(f"MATLAB can call this file only under a name such as {name}.m.")
    try:
        with atomic_write(path) as file:
            file.write(content)
    except OSError as error:
        raise InputError(Fault(f"cannot be written: {error.strerror}", str(path))) from None
    return warnings


def _with_settings(draft: Draft, rows: redrafting.DraftRows, point: State) -> Draft:
    """`draft` with the taps, shifts and statuses of `point`, where it has its own."""

    def merged(whole: Any, at: Ints, live: Any) -> Any:
        whole = whole.copy()
        if live is not None:
            whole[at] = live
        return whole

    old = draft.branches
    tap = merged(old.tap, rows.branches, point.tap)
    # As in `with_taps`, the magnetising current follows the voltage per turn.
    ratio = np.divide(old.tap, tap, out=np.ones(len(old)), where=tap != old.tap)
    shift = merged(old.shift, rows.branches, point.shift)
    return replace(
        draft,
        branches=replace(old, tap=tap, shift=shift, magnetising=old.magnetising * ratio**2),
        branch_on=merged(draft.branch_on, rows.branches, point.branch_status),
        generator_on=merged(draft.generator_on, rows.generators, point.generator_status),
    )


class _MatpowerWriter:
    def __init__(self, network: Network, point: State | None) -> None:
        self.warnings: list[str] = []
        self._network = network
        self._rows = redrafting.draft_rows(network)
        self._is_solved = point is not None
        draft = redrafting.draft_of(network)
        draft = self._draft = draft if point is None else _with_settings(draft, self._rows, point)
        self._base = draft.base_mva
        self._original = draft.extras if isinstance(draft.extras, CaseFields) else None
        self._is_unit = draft.is_unit
        self._at = positions(draft.buses.number, draft.generators.bus)
        self._ends = [
            positions(draft.buses.number, end)
            for end in (draft.branches.from_bus, draft.branches.to_bus)
        ]
        self._is_closed = self._mask(len(draft.branches), self._rows.branches)
        self._numbers = draft.buses.number + int(draft.buses.number.min() == 0)
        if self._numbers[0] != draft.buses.number[0]:
            self.warnings.append("MATPOWER has no bus 0, so every bus number is higher by 1.")
        self._state = self._whole_state(point or network.stored)

    @staticmethod
    def _mask(count: int, rows: Ints) -> Bools:
        return np.isin(np.arange(count), rows)

    def _whole_state(self, live: State) -> State:
        columns = {}
        for name, values in self._draft.stored.arrays().items():
            columns[name] = values.copy()
            rows = self._rows.generators if name in "pq" else self._rows.buses
            columns[name][rows] = getattr(live, name)
        return State(**columns)

    def _note(self, is_meant: Any, noun: str, text: str) -> None:
        if count := np.count_nonzero(is_meant):
            self.warnings.append(text.format(counted(count, noun)))

    def _kept(self, name: str, rows: int, width: int) -> Floats:
        """The original table's values, or zeros."""
        table = np.zeros((rows, width))
        if self._original is not None:
            old = self._original[name].matrix(Findings(), ragged=True).values[:rows, :width]
            table[: old.shape[0], : old.shape[1]] = old
        return table

    def _table(self, name: str, columns: Mapping[str, Any]) -> Floats:
        names, rows = _COLUMNS[name], len(next(iter(columns.values())))
        inputs = self._kept(name, rows, names[_LAST_INPUT[name]])
        width = max(inputs.shape[1], *(names[column] for column in columns))
        table = np.pad(inputs, ((0, 0), (0, width - inputs.shape[1])))
        for column, values in columns.items():
            table[:, names[column] - 1] = values
        return table

    def fields(self, prices: Mapping[str, Floats]) -> dict[str, Value]:
        buses = self._draft.buses
        fields: dict[str, Value] = {
            "version": "2",
            "baseMVA": scalar(self._base),
            "bus": self._buses(prices),
            "gen": self._generators(),
            "branch": self._branches(),
            **self._dc_lines(),
            **self._costs(),
        }
        if buses.name is not None:
            fields["bus_name"] = buses.name.astype(object)[:, None]
        if buses.coordinates is not None:
            places = np.column_stack([self._numbers, buses.coordinates])
            fields["bus_coordinates"] = places[np.isfinite(places).all(axis=1)]
        self._note(
            len(self._network.contingencies or ()) * [1],
            "contingency",
            "The case's own list of {} is not written.",
        )
        return fields | self._other_fields(fields)

    def _buses(self, prices: Mapping[str, Floats]) -> Floats:
        draft, state, base = self._draft, self._state, self._base
        buses, branches, live = draft.buses, draft.branches, self._rows.buses
        kind = np.where(draft.controls_voltage, PV, PQ)
        kind[live[self._network.buses.is_reference]] = REFERENCE
        is_live = self._mask(len(buses), live)
        totals = draft.totals
        load = totals.load_p + 1j * totals.load_q
        if totals.current_load is not None:
            load += totals.current_load * state.vm
            text = "The constant-current loads of {} are written as the power that they draw here."
            self._note(totals.current_load, "bus", text)
        text = "The fixed generation of {} is written as negative load."
        self._note(totals.fixed_generation, "bus", text)
        shunt = totals.shunt_g + 1j * (totals.shunt_b + state.switched_b)
        is_closed = draft.branch_on & is_live[self._ends[0]] & is_live[self._ends[1]]
        has_shunt = np.zeros(len(branches), bool)
        for at, end in zip(self._ends, (branches.magnetising, branches.to_shunt), strict=True):
            if end is not None:
                np.add.at(shunt, at, end * is_closed)
                has_shunt |= is_closed & (end != 0)
        self._note(
            has_shunt, "branch", "The end shunts of {} are written as shunts of their buses."
        )
        is_switched = buses.switched_b_min < buses.switched_b_max
        self._note(is_switched, "bus", "The switched shunts of {} are written as fixed ones.")
        differs = (buses.emergency_vm_min != buses.vm_min) | (
            buses.emergency_vm_max != buses.vm_max
        )
        self._note(differs, "bus", "The emergency voltage limits of {} are not written.")
        columns = {
            "BUS_I": self._numbers,
            "BUS_TYPE": np.where(is_live, kind, ISOLATED),
            "PD": load.real * base,
            "QD": load.imag * base,
            "GS": shunt.real * base,
            "BS": shunt.imag * base,
            "BUS_AREA": buses.area,
            "ZONE": 1 if buses.zone is None else buses.zone,
            "VM": state.vm,
            "VA": np.degrees(state.va),
            "VMAX": buses.vm_max,
            "VMIN": buses.vm_min,
            "BASE_KV": 0 if buses.base_kv is None else buses.base_kv,
        }
        for name, values in prices.items():
            columns[name] = np.bincount(live, np.nan_to_num(values), len(buses))
        return self._table("bus", columns)

    def _set_points(self) -> Floats:
        """Each generator's VG. At a solved point that is the voltage of its own bus."""
        live, rows, vm = self._network.generators, self._rows.generators, self._state.vm[self._at]
        set_points = self._draft.generators.vm_set.copy()
        is_remote = (
            np.zeros(len(live), bool) if live.held_bus is None else live.held_bus != live.bus
        )
        own = np.where(np.isnan(live.vm_set), set_points[rows], live.vm_set)
        set_points[rows] = np.where(is_remote | self._is_solved, vm[rows], own)
        # A unit without a set point gets its bus's, so that it does not move that voltage.
        of_bus, holding = self._state.vm.copy(), rows[np.isfinite(live.vm_set)]
        of_bus[self._at[holding]] = set_points[holding]
        return np.where(np.isnan(set_points), of_bus[self._at], set_points)

    def _generators(self) -> Floats:
        draft, base, is_unit = self._draft, self._base, self._is_unit
        units, live = draft.generators, self._network.generators
        if live.held_bus is not None:
            text = "In place of a remote bus, their own is held by {}."
            self._note(live.held_bus != live.bus, "unit", text)
        p_min, p_max = units.p_min[is_unit], units.p_max[is_unit]
        is_on, regulates = draft.generator_on[is_unit], units.regulates[is_unit]
        consumes = is_on & (p_min < 0) & (p_max == 0)
        tied = {
            g
            for limit in draft.linear_limits
            if limit.p and limit.lower == limit.upper
            for g in limit.q
        }
        has_q = (units.q_min != 0) | (units.q_max != 0)
        is_free = (has_q & ~self._mask(len(units), np.array(list(tied), np.int64)))[is_unit]
        self._note(
            consumes & is_free,
            "unit",
            "MATPOWER's OPF will fix the power factor of {}, as PMAX is 0.",
        )
        holds_q = is_on & ~regulates & ~consumes & draft.controls_voltage[self._at[is_unit]]
        self._note(
            holds_q, "unit", "MATPOWER will let {} with a fixed Q share in holding a voltage."
        )
        columns = {
            "GEN_BUS": self._numbers[self._at],
            "PG": self._state.p * base,
            "QG": self._state.q * base,
            "VG": self._set_points(),
            "QMAX": units.q_max * base,
            "QMIN": units.q_min * base,
            "PMAX": units.p_max * base,
            "PMIN": units.p_min * base,
            "GEN_STATUS": draft.generator_on,
            **({} if units.ramp is None else {"RAMP_10": units.ramp * base}),
        }
        columns = {name: values[is_unit] for name, values in columns.items()}
        share = 0 if redrafting.participates_by_size(draft) else units.participation[is_unit]
        table = self._table("gen", {**columns, "APF": share})
        table[table[:, GEN["MBASE"] - 1] == 0, GEN["MBASE"] - 1] = base
        return table

    def _branches(self) -> Floats:
        branches, base = self._draft.branches, self._base
        by_current = self._is_closed & branches.rates_current & np.isfinite(branches.rating)
        self._note(
            by_current, "branch", "The limits on the current of {} are written as MVA at 1 pu."
        )

        def rate(limit: Floats) -> Floats:  # 0 is no limit, so a limit of zero needs a stand-in
            return np.where(np.isinf(limit), 0, np.where(limit == 0, 1e-9, limit * base))

        normal = rate(branches.rating)
        b, c = self._kept("branch", len(branches), BRANCH["RATE_C"])[:, -2:].T
        implied = np.select([c != 0, b != 0, normal != 0], [c, b, normal], np.inf)
        is_implied = np.isclose(implied, branches.emergency_rating * base, rtol=1e-12, atol=0)
        emergency = np.where(
            np.isinf(branches.emergency_rating), np.inf, rate(branches.emergency_rating)
        )
        columns = {
            "F_BUS": self._numbers[self._ends[0]],
            "T_BUS": self._numbers[self._ends[1]],
            "BR_R": branches.impedance.real,
            "BR_X": branches.impedance.imag,
            "BR_B": branches.charging,
            "BR_STATUS": self._draft.branch_on,
            "RATE_A": normal,
            "RATE_C": np.where(is_implied, c, emergency),
            "TAP": np.where(branches.is_transformer | (branches.tap != 1), branches.tap, 0),
            "SHIFT": np.degrees(branches.shift),
            "ANGMIN": np.degrees(branches.angle_min).clip(min=-360),
            "ANGMAX": np.degrees(branches.angle_max).clip(max=360),
        }
        return self._table("branch", columns | (self._flows() if self._is_solved else {}))

    def _flows(self) -> dict[str, Floats]:
        """The flows of the branches as they are written, which is without their end shunts."""
        live = rows_of(self._draft.branches, self._rows.branches)
        ends = self._network.branches
        y = replace(live, magnetising=0 * live.magnetising, to_shunt=None).admittances
        voltage = (self._state.vm * np.exp(1j * self._state.va))[self._rows.buses]
        a, b = voltage[ends.from_bus], voltage[ends.to_bus]
        near, far = flows = np.zeros((2, len(self._draft.branches)), complex)
        into = a * (y.ff * a + y.ft * b).conj(), b * (y.tf * a + y.tt * b).conj()
        flows[:, self._rows.branches] = self._base * np.array(into)
        flows *= self._draft.branch_on
        return {"PF": near.real, "QF": near.imag, "PT": far.real, "QT": far.imag}

    def _dc_lines(self) -> dict[str, Value]:
        draft, base, state = self._draft, self._base, self._state
        lines, units = draft.dc_lines, draft.generators
        a, b = lines.from_end, lines.to_end
        if not len(lines):
            return {}
        is_on = np.isin(a, self._rows.generators)  # MATPOWER fails on one at an isolated bus
        text = "MATPOWER counts the {} only after mpc = toggle_dcline(mpc, 'on')."
        self._note(is_on, "DC line", text)
        self._note(
            is_on & ~(units.regulates[a] & units.regulates[b]),
            "DC line",
            "MATPOWER will let the converters of {} hold a voltage, in place of a power factor.",
        )
        # A limit applies where the power enters the line, so a negative one at its to end.
        p_min, p_max, set_points = units.p_min * base, units.p_max * base, self._set_points()
        columns = {
            "F_BUS": self._numbers[self._at[a]],
            "T_BUS": self._numbers[self._at[b]],
            "BR_STATUS": is_on,
            "PF": -state.p[a] * base,
            "PT": state.p[b] * base,
            "QF": state.q[a] * base,
            "QT": state.q[b] * base,
            "VF": set_points[a],
            "VT": set_points[b],
            "PMIN": np.where(np.isinf(p_max[a]), p_min[b], -p_max[a]),
            "PMAX": np.where(np.isinf(p_min[a]), p_max[b], -p_min[a]),
            "QMINF": units.q_min[a] * base,
            "QMAXF": units.q_max[a] * base,
            "QMINT": units.q_min[b] * base,
            "QMAXT": units.q_max[b] * base,
            "LOSS0": lines.fixed_loss * base,
            "LOSS1": lines.relative_loss,
        }
        return {"dcline": self._table("dcline", columns)}

    def _costs(self) -> dict[str, Value]:
        units, rows = self._draft.generators, np.flatnonzero(self._is_unit).tolist()
        if units.p_cost is None:
            return {}
        every = np.ones(len(units), bool)
        both = [
            tidy_curves(curves, every)
            for curves in (units.p_cost, units.q_cost)
            if curves is not None
        ]
        tables = {"gencost": [self._cost(curves, g, 1) for curves in both for g in rows]}
        if len(ends := self._draft.dc_lines.from_end):
            tables["dclinecost"] = [self._cost(both[0], g, -1) for g in ends]
        fields: dict[str, Value] = {}
        for name, costs in tables.items():
            table = fields[name] = np.zeros((len(costs), max(map(len, costs))))
            for row, cost in zip(table, costs, strict=True):
                row[: len(cost)] = cost
            known = (
                len(costs)
                if self._original is None
                else self._original[name.removesuffix("cost")].rows
            )
            table[:known, 1:3] = self._kept(name, known, 3)[
                : len(costs), 1:
            ]  # start-up and shut-down
        return fields

    def _cost(self, curves: CostCurves, g: int, sign: int) -> list[float]:
        """A row of `gencost`. `sign` is −1 for a DC line, whose cost is of what it sends."""
        points = slice(curves.start[g], curves.start[g + 1])
        x, y = sign * self._base * curves.output[points][::sign], curves.cost[points][::sign]
        terms = curves.polynomial[g] / (sign * self._base) ** np.arange(curves.polynomial.shape[1])
        if len(x):
            return [PIECEWISE, 0, 0, len(x), *np.column_stack([x, y]).ravel()]
        count = np.flatnonzero(terms).max(initial=1) + 1
        return [POLYNOMIAL, 0, 0, count, *terms[:count][::-1]]

    def _other_fields(self, written: Mapping[str, Any]) -> dict[str, Value]:
        """The original's fields that are not modelled.

        They may have a row or a column for each element, so they are kept only if no element was
        added or renumbered.
        """
        if (case := self._original) is None:
            return {}
        is_same = all(case[name].rows == len(written[name]) for name in ("bus", "gen", "branch"))
        is_same &= self._numbers[0] == self._draft.buses.number[0]
        others = {
            name: field.value
            for name, field in case.fields.items()
            if name.partition(".")[0] not in MODELLED | RESULTS and field.rows
        }
        kept = {n: value for n, value in others.items() if is_same and writing.can_write(n, value)}
        if lost := [f"mpc.{name}" for name in others if name not in kept]:
            why = "" if is_same else ", as elements were added or renumbered"
            self.warnings.append(f"Not written{why}: {listing(lost)}.")
        return kept
