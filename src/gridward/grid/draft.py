"""A case as its file lists it: what every reader hands to `assembly.assemble`."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from gridward.arrays import Bools, Floats
from gridward.grid.findings import Findings, Origin
from gridward.grid.injections import BusTotals, FixedInjections, StorageUnits
from gridward.grid.network import (
    Branches,
    Buses,
    DcLines,
    Generators,
    LinearLimit,
    Network,
    ThreeWinding,
    branch_name,
)
from gridward.grid.state import State


@dataclass(frozen=True, eq=False)
class Draft:
    """Every row of a case, in the units of `Network`, unchecked.

    Branches and generators name their buses by number, not position. `buses.is_reference` marks
    the file's choice, `buses.island` is unset, and cost curves are as written.
    """

    name: str
    base_mva: float
    buses: Buses
    branches: Branches
    generators: Generators
    stored: State
    bus_on: Bools
    branch_on: Bools
    generator_on: Bools
    controls_voltage: Bools  # per bus: its units hold their set point in the case's power flow
    bus_origin: Origin
    branch_origin: Origin
    generator_origin: Origin
    # Loads, shunts and fixed generators, in service and not, at positions in `buses`.
    injections: FixedInjections = field(default_factory=FixedInjections)
    idle_injections: FixedInjections = field(default_factory=FixedInjections)
    storage: StorageUnits = field(default_factory=StorageUnits)
    p_cost_origin: Origin | None = None  # one row per generator
    q_cost_origin: Origin | None = None
    dc_lines: DcLines = field(default_factory=DcLines)
    linear_limits: tuple[LinearLimit, ...] = ()  # on generators only
    is_go: bool = False
    assumptions: tuple[str, ...] = ()
    three_windings: Mapping[int, ThreeWinding] = field(default_factory=dict)
    sectioned_lines: Mapping[tuple[int, int, str], tuple[int, ...]] = field(default_factory=dict)
    blocked_dc_lines: tuple[str, ...] = ()  # names of those that have no rows here
    unlimited_reference: bool = False
    is_tie: Bools | None = None  # per branch: it stands for no impedance, so its ends act as one
    extras: object = None  # what the reader keeps for a writer of its format

    @cached_property
    def is_unit(self) -> Bools:
        """Which `generators` are not ends of DC lines."""
        return self.dc_lines.others(len(self.generators))

    @cached_property
    def totals(self) -> BusTotals:
        """The sums by bus of the loads, shunts and fixed generators in service."""
        return BusTotals(self.injections, len(self.buses))

    def branch_name(self, i: int) -> str:
        """What messages call the branch in row `i`, counted from 0."""
        branches = self.branches
        ends = branches.from_bus[i], branches.to_bus[i]
        return branch_name(*ends, branches.circuit[i], self.three_windings)

    def generator_name(self, i: int) -> str:
        """What messages call the generator in row `i`, counted from 0."""
        generators = self.generators
        if not self.is_unit[i]:
            return f"DC line {generators.row[i]} at bus {generators.bus[i]}"
        return f"unit {generators.id[i]} at bus {generators.bus[i]}"


class CaseSource:
    """The draft that a network was assembled from, kept so that it can be edited or written.

    `network` is what `assemble` returned. Comparing with it shows what has been changed since.
    """

    def __init__(self, draft: Draft, findings: Findings, network: Network) -> None:
        self.draft, self.network = draft, network
        self.warnings, self.caveats = tuple(findings.warnings), tuple(findings.caveats)


def participation_by_size(p_max: Floats) -> Floats:
    """Pmax as a participation factor. A unit with no limit counts as the largest that has one."""
    largest = p_max[np.isfinite(p_max)].max(initial=0.0)
    return p_max.clip(0.0, largest or 1.0)
