"""The checks that every case passes, whatever its format.

Bus numbers and identifiers are checked on every row; values only on elements in service.
"""

import numpy as np

from gridward.arrays import Bools, Floats, Ints
from gridward.grid.costs import check_curves
from gridward.grid.draft import Draft
from gridward.grid.findings import Findings, Origin
from gridward.grid.rows import earlier_equals, positions


def validate(draft: Draft, findings: Findings) -> None:
    """Add every fault of `draft` to `findings`."""
    _check_buses(draft, findings)
    _check_branches(draft, findings)
    _check_generators(draft, findings)


def _is_on(draft: Draft, wanted: Ints, what: str, origin: Origin, findings: Findings) -> Bools:
    """Whether each bus that a table names is in service. An unknown one is a fault."""
    found = positions(draft.buses.number, wanted)
    findings.refuse(
        origin, found < 0, lambda i: f"{what} names bus {wanted[i]}, which is not in the bus table"
    )
    return np.append(draft.bus_on, False)[found]


def _is_empty(lower: Floats, upper: Floats) -> Bools:
    return (lower > upper) | (lower == np.inf) | (upper == -np.inf)


def _check_buses(draft: Draft, findings: Findings) -> None:
    buses, origin, on = draft.buses, draft.bus_origin, draft.bus_on
    number = buses.number
    findings.refuse(
        origin, earlier_equals(number) > 0, lambda i: f"bus {number[i]} is listed twice"
    )
    findings.refuse(origin, number < 0, lambda i: f"bus number {number[i]} is negative")
    normal = _is_empty(buses.vm_min, buses.vm_max)
    findings.refuse(
        origin,
        on & normal,
        lambda i: f"bus {number[i]} has Vmin {buses.vm_min[i]:g} above Vmax {buses.vm_max[i]:g}",
    )
    findings.refuse(
        origin,
        on & ~normal & (buses.vm_max <= 0),
        lambda i: f"bus {number[i]} has Vmax {buses.vm_max[i]:g}, which is not positive",
    )
    findings.refuse(
        origin,
        on & ~normal & _is_empty(buses.emergency_vm_min, buses.emergency_vm_max),
        lambda i: (
            f"bus {number[i]} has emergency Vmin {buses.emergency_vm_min[i]:g} "
            f"above emergency Vmax {buses.emergency_vm_max[i]:g}"
        ),
    )


def _check_branches(draft: Draft, findings: Findings) -> None:
    branches, origin = draft.branches, draft.branch_origin
    a, b = branches.from_bus, branches.to_bus
    on = draft.branch_on & _is_on(draft, a, "a branch", origin, findings)
    on &= _is_on(draft, b, "a branch", origin, findings)

    def refuse(wrong: Bools, cause: str) -> None:
        findings.refuse(origin, wrong, lambda i: f"{draft.branch_name(i)} {cause}")

    # GO cases let a line and a transformer share a name.
    refuse(earlier_equals(a, b, branches.circuit, branches.is_transformer) > 0, "is listed twice")
    refuse(on & (branches.impedance == 0), "has no impedance; merge its buses or give it some")
    refuse(on & ~(branches.tap > 0), "has a tap ratio that is not positive")
    refuse(on & ((branches.rating < 0) | (branches.emergency_rating < 0)), "has a negative rating")
    refuse(on & _is_empty(branches.angle_min, branches.angle_max), "has ANGMIN above ANGMAX")
    if draft.is_go:
        refuse(on & (a == b), "joins a bus to itself")


def _check_generators(draft: Draft, findings: Findings) -> None:
    generators, origin, base = draft.generators, draft.generator_origin, draft.base_mva
    on = draft.generator_on & _is_on(draft, generators.bus, "a generator", origin, findings)
    name = draft.generator_name
    repeated = earlier_equals(generators.bus, generators.id) > 0
    findings.refuse(origin, repeated, lambda i: f"{name(i)} is listed twice")

    def check_range(lower: Floats, upper: Floats, symbol: str) -> None:
        findings.refuse(
            origin,
            on & _is_empty(lower, upper),
            lambda i: (
                f"{name(i)} has {symbol}min {lower[i] * base:g} "
                f"above {symbol}max {upper[i] * base:g}"
            ),
        )

    check_range(generators.p_min, generators.p_max, "P")
    check_range(generators.q_min, generators.q_max, "Q")
    for curves, cost_origin in (
        (generators.p_cost, draft.p_cost_origin),
        (generators.q_cost, draft.q_cost_origin),
    ):
        if curves is not None:
            check_curves(draft, curves, cost_origin or origin, on, findings)
