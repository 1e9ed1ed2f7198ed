"""The columns of the three tables, and where a draft keeps each."""

from typing import Any, NamedTuple

import numpy as np

from gridward.arrays import Floats
from gridward.grid.draft import Draft
from gridward.grid.rows import positions


class ElementColumn(NamedTuple):
    """A column of the user's tables, and where a draft keeps its values."""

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
        """What the draft's values are multiplied by to give the user's."""
        return {"MW": draft.base_mva, "deg": 180 / np.pi}.get(self.unit, 1.0)


KEYS = {
    "buses": ("bus",),
    "generators": ("bus", "id"),
    "branches": ("from_bus", "to_bus", "circuit"),
}
COLUMNS = {
    "buses": {
        "in_service": ElementColumn("bus_on", kind="flag"),
        "is_reference": ElementColumn("buses.is_reference", kind="flag"),
        "area": ElementColumn("buses.area", kind="whole"),
        "base_kv": ElementColumn("buses.base_kv"),
        "load_mw": ElementColumn("totals.power_load.real", "MW"),
        "load_mvar": ElementColumn("totals.power_load.imag", "MW"),
        "shunt_mw": ElementColumn("totals.fixed_shunt.real", "MW"),
        "shunt_mvar": ElementColumn("totals.fixed_shunt.imag", "MW"),
        "fixed_generation_mw": ElementColumn("totals.fixed_generation.real", "MW"),
        "fixed_generation_mvar": ElementColumn("totals.fixed_generation.imag", "MW"),
        "vm_min_pu": ElementColumn("buses.vm_min"),
        "vm_max_pu": ElementColumn("buses.vm_max", kind="limit"),
        "vm_pu": ElementColumn("stored.vm"),
        "va_deg": ElementColumn("stored.va", "deg"),
    },
    "generators": {
        "in_service": ElementColumn("generator_on", kind="flag"),
        "p_mw": ElementColumn("stored.p", "MW"),
        "q_mvar": ElementColumn("stored.q", "MW"),
        "p_min_mw": ElementColumn("generators.p_min", "MW", "limit"),
        "p_max_mw": ElementColumn("generators.p_max", "MW", "limit"),
        "q_min_mvar": ElementColumn("generators.q_min", "MW", "limit"),
        "q_max_mvar": ElementColumn("generators.q_max", "MW", "limit"),
        "holds_voltage": ElementColumn("generators.regulates", kind="flag"),
        "vm_set_pu": ElementColumn("generators.vm_set"),
        "participation": ElementColumn("generators.participation"),
        "ramp_10_mw": ElementColumn("generators.ramp", "MW", "limit"),
    },
    "branches": {
        "in_service": ElementColumn("branch_on", kind="flag"),
        "r_pu": ElementColumn("branches.impedance.real"),
        "x_pu": ElementColumn("branches.impedance.imag"),
        "b_pu": ElementColumn("branches.charging"),
        "tap": ElementColumn("branches.tap"),
        "shift_deg": ElementColumn("branches.shift", "deg"),
        "rating_mva": ElementColumn("branches.rating", "MW", "limit"),
        "emergency_rating_mva": ElementColumn("branches.emergency_rating", "MW", "limit"),
        "angle_min_deg": ElementColumn("branches.angle_min", "deg", "limit"),
        "angle_max_deg": ElementColumn("branches.angle_max", "deg", "limit"),
    },
}


def user_columns(draft: Draft, table: str) -> dict[str, Any]:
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


def user_costs(draft: Draft) -> list[tuple[Any, ...] | None]:
    """Each generator's cost: coefficients, constant first, or points of MW and $/h."""
    curves, base = draft.generators.p_cost, draft.base_mva
    if curves is None:
        return [None] * len(draft.generators)
    terms: Floats = curves.polynomial / base ** np.arange(curves.polynomial.shape[1])
    points = list(zip((curves.output * base).tolist(), curves.cost.tolist(), strict=True))
    return [
        tuple(points[first:last] or own)
        for own, first, last in zip(terms.tolist(), curves.start, curves.start[1:], strict=False)
    ]
