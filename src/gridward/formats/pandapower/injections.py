"""The loads, shunts, wards and other fixed injections of a pandapower net, as elements.

An element's id is its table and index, as in `load3`. What is controllable is a generator instead.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from gridward.arrays import Bools, Complexes, Floats, Ints, Texts
from gridward.formats.pandapower.units import column, is_controllable, is_in_service
from gridward.grid.draft import Draft
from gridward.grid.injections import FixedGenerators, FixedInjections, Loads, Shunts, StorageUnits
from gridward.grid.rows import joined, positions, rows_of

_CONTROLLABLE_TABLES = "load", "sgen", "storage"
_ROUNDING = 1e-12  # pu; a greater difference from pandapower's own sum is a real one


def with_injections(draft: Draft, net: Any, number_of: Callable[[Any], Ints]) -> Draft:
    """`draft`, which has pandapower's sums by bus, with the elements behind those sums.

    `number_of` gives the bus numbers of pandapower's bus indices.
    """
    reader = _InjectionReader(net, draft, number_of)
    on = FixedInjections(*(reader.elements(kind, True) for kind in FixedInjections._fields))
    off = FixedInjections(*(reader.elements(kind, False) for kind in FixedInjections._fields))
    read = replace(draft, injections=on, idle_injections=off, storage=reader.storage())
    # pandapower also makes shunts of its own, such as the iron losses at a star point.
    rest = draft.totals.fixed_shunt - read.totals.fixed_shunt
    others = Shunts.at_buses(rest * (draft.bus_on & (np.abs(rest) > _ROUNDING)), "other")
    return replace(read, injections=on._replace(shunts=joined([on.shunts, others])))


class _InjectionReader:
    def __init__(self, net: Any, draft: Draft, number_of: Callable[[Any], Ints]) -> None:
        self._net, self._draft, self._number_of = net, draft, number_of
        self._base = draft.base_mva
        ward_tables = "ward", "xward"
        self._tables: dict[str, dict[str, Any]] = {
            "loads": {
                "load": self._zip_loads(),
                "motor": self._constant_loads("motor", self._motor_power()),
                "asymmetric_load": self._constant_loads(
                    "asymmetric_load", self._three_phase_power("asymmetric_load")
                ),
                **{
                    name: self._constant_loads(name, self._power(name, "ps_mw", "qs_mvar"))
                    for name in ward_tables
                },
            },
            "shunts": {
                "shunt": Shunts(*self._names("shunt"), self._shunt_power().conj()),
                **{
                    name: Shunts(*self._names(name), self._power(name, "pz_mw", "qz_mvar").conj())
                    for name in ward_tables
                },
            },
            "fixed_generators": {
                "sgen": FixedGenerators(*self._names("sgen"), self._power("sgen")),
                "storage": FixedGenerators(*self._names("storage"), -self._power("storage")),
                "asymmetric_sgen": FixedGenerators(
                    *self._names("asymmetric_sgen"), self._three_phase_power("asymmetric_sgen")
                ),
            },
        }

    def elements(self, kind: str, in_service: bool) -> Any:
        """The loads, the shunts or the fixed generators that have this status."""
        parts = []
        for name, table in self._tables[kind].items():
            kept: Bools = (is_in_service(self._net[name]) == in_service) & (table.bus >= 0)
            if name in _CONTROLLABLE_TABLES:
                kept &= ~is_controllable(self._net[name])
            parts.append(rows_of(table, kept))
        return joined(parts)

    def storage(self) -> StorageUnits:
        """The energy limits of the controllable storage units."""
        table = self._net.storage
        most = column(table, "max_e_mwh", np.inf) / self._base
        units = StorageUnits(
            *self._names("storage"),
            energy_min=column(table, "min_e_mwh", 0) / self._base,
            energy_max=most,
            initial_energy=column(table, "soc_percent", np.nan) / 100 * most,
        )
        return rows_of(units, is_controllable(table) & (units.bus >= 0))

    def _names(self, name: str) -> tuple[Ints, Texts]:
        """The position of the bus, and the id, of each row of a table."""
        table = self._net[name]
        bus = positions(self._draft.buses.number, self._number_of(table.bus))
        return bus, np.array([f"{name}{i}" for i in table.index], str)

    def _power(self, name: str, real: str = "p_mw", reactive: str = "q_mvar") -> Complexes:
        table = self._net[name]
        scale = column(table, "scaling", 1)
        p, q = (column(table, each, 0) * scale / self._base for each in (real, reactive))
        return p + 1j * q

    def _three_phase_power(self, name: str) -> Complexes:
        a, b, c = (self._power(name, f"p_{phase}_mw", f"q_{phase}_mvar") for phase in "abc")
        return a + b + c

    def _motor_power(self) -> Complexes:
        table = self._net.motor
        share = column(table, "loading_percent", 100) / column(table, "efficiency_percent", 100)
        p = column(table, "pn_mech_mw", 0) * share * column(table, "scaling", 1) / self._base
        q = p * np.sqrt(1 / column(table, "cos_phi", 1) ** 2 - 1)
        return np.asarray(p + 1j * q, np.complex128)

    def _shunt_power(self) -> Complexes:
        """What each shunt draws at 1 pu of its bus's voltage, which may not be its rated one."""
        table = self._net.shunt
        power = self._power("shunt") * column(table, "step", 1)
        for i in np.flatnonzero(column(table, "step_dependency_table", 0)).tolist():
            steps, shunt = self._net.shunt_characteristic_table, table.iloc[i]
            is_own = steps.id_characteristic == shunt.id_characteristic_table
            row = steps[is_own & (steps.step == shunt.step)]
            power[i] = complex(row.p_mw.sum(), row.q_mvar.sum()) / self._base
        bus_kv: Floats = self._net.bus.vn_kv.reindex(table.bus).to_numpy(float)
        return np.asarray(power * (bus_kv / column(table, "vn_kv", bus_kv)) ** 2, np.complex128)

    def _constant_loads(self, name: str, power: Complexes) -> Loads:
        return Loads(*self._names(name), power, np.zeros_like(power), np.zeros_like(power))

    def _zip_loads(self) -> Loads:
        table, power = self._net.load, self._power("load")
        if not self._net.user_pf_options.get("voltage_depend_loads", True):
            return self._constant_loads("load", power)

        def part(kind: str) -> Complexes:
            both = column(table, f"const_{kind}_percent", 0)  # before pandapower 3.2
            of_p, of_q = (both + column(table, f"const_{kind}_{x}_percent", 0) for x in "pq")
            return np.asarray((power.real * of_p + 1j * power.imag * of_q) / 100, np.complex128)

        current, admittance = part("i"), part("z")
        return Loads(*self._names("load"), power - current - admittance, current, admittance)
