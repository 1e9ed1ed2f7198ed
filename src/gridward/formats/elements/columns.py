"""The columns of the three tables, and where a draft keeps each."""

from typing import Any, NamedTuple

import numpy as np

from gridward.arrays import Floats
from gridward.grid.draft import Draft
from gridward.grid.rows import positions


class Column(NamedTuple):
    path: str  # from the draft to its array, or to the real or imaginary part of one
    unit: str = ""  # MW or deg, where the draft has another
    kind: str = "number"  # as `Rows.numbers` takes it

    def stored(self, draft: Draft) -> Any:
        """The draft's own array, or a view of it."""
        value: Any = draft
        for name in self.path.split("."):
            value = getattr(value, name)
        return value

    @property
    def is_total(self) -> bool:
        """Whether it is a sum over the elements at a bus, which cannot be written in place."""
        return self.path.startswith("totals.")

    def scale(self, draft: Draft) -> float:
        return {"MW": draft.base_mva, "deg": 180 / np.pi}.get(self.unit, 1.0)


KEYS = {
    "buses": ("bus",),
    "generators": ("bus", "id"),
    "branches": ("from_bus", "to_bus", "circuit"),
}
COLUMNS = {
    "buses": {
        "in_service": Column("bus_on", kind="flag"),
        "is_reference": Column("buses.is_reference", kind="flag"),
        "area": Column("buses.area", kind="whole"),
        "base_kv": Column("buses.base_kv"),
        "load_mw": Column("totals.power_load.real", "MW"),
        "load_mvar": Column("totals.power_load.imag", "MW"),
        "shunt_mw": Column("totals.fixed_shunt.real", "MW"),
        "shunt_mvar": Column("totals.fixed_shunt.imag", "MW"),
        "fixed_generation_mw": Column("totals.fixed_generation.real", "MW"),
        "fixed_generation_mvar": Column("totals.fixed_generation.imag", "MW"),
        "vm_min_pu": Column("buses.vm_min"),
        "vm_max_pu": Column("buses.vm_max", kind="limit"),
        "vm_pu": Column("stored.vm"),
        "va_deg": Column("stored.va", "deg"),
    },
    "generators": {
        "in_service": Column("generator_on", kind="flag"),
        "p_mw": Column("stored.p", "MW"),
        "q_mvar": Column("stored.q", "MW"),
        "p_min_mw": Column("generators.p_min", "MW", "limit"),
        "p_max_mw": Column("generators.p_max", "MW", "limit"),
        "q_min_mvar": Column("generators.q_min", "MW", "limit"),
        "q_max_mvar": Column("generators.q_max", "MW", "limit"),
        "holds_voltage": Column("generators.regulates", kind="flag"),
        "vm_set_pu": Column("generators.vm_set"),
        "participation": Column("generators.participation"),
        "ramp_10_mw": Column("generators.ramp", "MW", "limit"),
    },
    "branches": {
        "in_service": Column("branch_on", kind="flag"),
        "r_pu": Column("branches.impedance.real"),
        "x_pu": Column("branches.impedance.imag"),
        "b_pu": Column("branches.charging"),
        "tap": Column("branches.tap"),
        "shift_deg": Column("branches.shift", "deg"),
        "rating_mva": Column("branches.rating", "MW", "limit"),
        "emergency_rating_mva": Column("branches.emergency_rating", "MW", "limit"),
        "angle_min_deg": Column("branches.angle_min", "deg", "limit"),
        "angle_max_deg": Column("branches.angle_max", "deg", "limit"),
    },
}


def shown(draft: Draft, table: str) -> dict[str, Any]:
    """Every column of numbers or flags, for every row of the draft, in the user's units."""
    count, columns = len(getattr(draft, table)), {}
    for name, column in COLUMNS[table].items():
        values = np.zeros(count) if (stored := column.stored(draft)) is None else stored
        columns[name] = values * column.scale(draft) if column.unit else values.copy()
    if table == "buses":
        load = draft.totals.load() * draft.base_mva
        columns |= {"load_mw": load.real, "load_mvar": load.imag}
    if table == "generators":
        at = positions(draft.buses.number, draft.generators.bus)
        columns["holds_voltage"] &= np.append(draft.controls_voltage, False)[at]
    return columns


def shown_costs(draft: Draft) -> list[tuple[Any, ...] | None]:
    """Coefficients, constant first, or points of MW and $/h."""
    curves, base = draft.generators.p_cost, draft.base_mva
    if curves is None:
        return [None] * len(draft.generators)
    terms: Floats = curves.polynomial / base ** np.arange(curves.polynomial.shape[1])
    points = list(zip((curves.output * base).tolist(), curves.cost.tolist(), strict=True))
    return [
        tuple(points[first:last] or own)
        for own, first, last in zip(terms.tolist(), curves.start, curves.start[1:], strict=False)
    ]
