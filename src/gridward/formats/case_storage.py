"""The storage units that a case itself holds, such as pandapower's controllable storage.

A study of one period sees each as a generator that may also draw power. Over a horizon that would
be energy from nowhere, so there it becomes a storage unit, and the generator is switched off.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from gridward.ac.model.outputs import far_output
from gridward.arrays import Floats
from gridward.errors import InputError
from gridward.formats.storage import storage_of
from gridward.grid.horizon import Horizon
from gridward.grid.network import CostCurves, Network
from gridward.grid.network_state import with_statuses
from gridward.grid.wording import listing


def with_case_storage(horizon: Horizon) -> tuple[Horizon, list[str]]:
    """`horizon` with its network's storage among its units, and warnings.

    A unit that the horizon already has, with the same bus and id, replaces that of the case.
    """
    network, own = horizon.network, horizon.storage
    if not len(network.storage):
        return horizon, []
    units = network.generators
    position = {key: g for g, key in enumerate(zip(units.bus, units.id, strict=True))}
    listed = set(zip(own.bus, own.id, strict=True))
    converter = _StorageConverter(network, float(horizon.profile.hours.min()))
    is_generator, buses, rows = np.ones(len(units), bool), [], []
    for i, (bus, unit_id) in enumerate(zip(network.storage.bus, network.storage.id, strict=True)):
        if (g := position.get((bus, unit_id))) is None:  # it is out of service
            continue
        name = f"{unit_id} at bus {network.buses.number[bus]}"
        if (bus, unit_id) not in listed:
            if not math.isfinite(network.storage.energy_max[i]):
                converter.note("has no limit on its energy, and so runs as a generator", name)
                continue
            if row := converter.row(i, g, name):
                buses.append(bus)
                rows.append(row)
        _refuse_use_as_generator(horizon, g, name)
        if _has_a_cost(units.p_cost, g) and math.isnan(network.uniform_price):
            converter.note("runs at no cost, whatever cost the case gives it", name)
        is_generator[g] = False

    if rows:
        given = {
            name: np.array([*own.given.get(name, ()), *(row[name] for row in rows)])
            for name in rows[0]
        }
        own = storage_of(given, np.append(own.bus, buses), network.base_mva)
    network = with_statuses(network, None, is_generator)
    return replace(horizon, network=network, storage=own), converter.warnings()


@dataclass
class _StorageConverter:
    """Turns the case's units into rows of a storage table, and notes what such a row cannot say."""

    network: Network
    shortest_hours: float
    _names_by_note: dict[str, list[str]] = field(default_factory=dict)

    def note(self, text: str, name: str) -> None:
        self._names_by_note.setdefault(text, []).append(name)

    def warnings(self) -> list[str]:
        notes = self._names_by_note.items()
        return [f"Storage of the case {text}: {listing(names)}." for text, names in notes]

    def row(self, i: int, g: int, name: str) -> dict[str, object] | None:
        """The columns of `read_storage` for storage unit `i`, which is generator `g`."""
        storage, units, mva = self.network.storage, self.network.generators, self.network.base_mva
        least, most = max(storage.energy_min[i], 0.0), storage.energy_max[i]
        # No period can use more power than fills the unit, so that stands in for no limit.
        power, charge = (
            max(limit, 0.0) if math.isfinite(limit) else most / self.shortest_hours
            for limit in (units.p_max[g], -units.p_min[g])
        )
        if not (least < most and (power or charge)):
            self.note("is left out, as it has no energy or no power", name)
            return None
        if units.p_min[g] > 0 or units.p_max[g] < 0:
            self.note("may stand idle, although its range of power leaves out zero", name)
        reactive = max(min(units.q_max[g], -units.q_min[g]), 0.0)
        if units.q_max[g] != -units.q_min[g]:
            self.note("keeps only the part of its reactive range that is even about zero", name)
        if math.isinf(reactive):
            reactive = far_output(self.network)
        initial = storage.initial_energy[i]
        if math.isnan(initial):
            self.note("has no state of charge, and so ends at the level where it begins", name)
        elif not least <= initial <= most:
            self.note("begins at the nearest level that is within its limits", name)
        return {
            "bus": self.network.buses.number[storage.bus[i]],
            "id": storage.id[i],
            "energy_mwh": most * mva,
            "power_mw": power * mva,
            "charge_mw": charge * mva,
            "charge_efficiency": 1.0,
            "discharge_efficiency": 1.0,
            "self_discharge": 0.0,
            "min_soc": least / most,
            "max_soc": 1.0,
            "initial_soc": np.clip(initial, least, most) / most,
            "final_soc": "cyclic" if math.isnan(initial) else "free",
            "reactive_mvar": reactive * mva,
            "converter_mva": math.nan,
        }


def _has_a_cost(curves: CostCurves | None, g: int) -> bool:
    if curves is None:
        return False
    points: Floats = curves.cost[curves.start[g] : curves.start[g + 1]]
    return bool(curves.polynomial[g].any() or points.any())


def _refuse_use_as_generator(horizon: Horizon, g: int, name: str) -> None:
    """A limit or an availability would act on the generator, and so on nothing."""
    cause = "which is a storage unit here, and not a generator"
    if g in horizon.profile.variable:
        raise InputError(f"the profile has an availability for {name}, {cause}")
    for limit in horizon.network.linear_limits:
        if limit.p.get(g) or limit.q.get(g):
            raise InputError(f"{limit.name} has a term for {name}, {cause}")
