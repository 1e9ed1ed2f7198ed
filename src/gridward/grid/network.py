"""The network as frozen arrays.

Everything is per unit on `base_mva` and in radians, and elements refer to each other by position.
Only elements in service are here. `Idle` names the rest, because contingency lists and solution
files refer to them too.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gridward.arrays import Bools, Complexes, Floats, Ints, Texts
from gridward.grid.injections import (
    BusTotals,
    FixedGenerators,
    FixedInjections,
    Loads,
    Shunts,
    StorageUnits,
)
from gridward.grid.network_change import Contingency
from gridward.grid.state import State

# The reactance that a branch without impedance is given, per unit on 100 MVA. With a tenth of it,
# power flows still converge, but an OPF can stall.
TIE_REACTANCE = 1e-5


@dataclass(frozen=True, eq=False)
class Buses:
    """The nodes of the network.

    What a bus draws is not set here. `Network` sums it from its loads, shunts and fixed
    generators, and the properties below read those sums.
    """

    number: Ints  # the bus number in the user's file
    area: Ints
    island: Ints  # 0, 1, ...: which AC-connected part of the intact network
    is_reference: Bools  # exactly one in each island; it keeps its stored angle
    vm_min: Floats
    vm_max: Floats
    emergency_vm_min: Floats
    emergency_vm_max: Floats
    switched_b_min: Floats  # range of the continuous switched shunt; 0 and 0 where there is none
    switched_b_max: Floats
    coordinates: Floats | None = None  # (buses, 2): longitude and latitude in degrees
    name: Texts | None = None
    base_kv: Floats | None = None  # 0 where the case is silent
    zone: Ints | None = None
    owner: Ints | None = None
    _totals: BusTotals | None = field(default=None, repr=False)

    def __len__(self) -> int:
        return len(self.number)

    @property
    def totals(self) -> BusTotals:
        assert self._totals is not None, "only the buses of a Network have totals"
        return self._totals

    @property
    def load_p(self) -> Floats:
        """The real load of constant power, less fixed generation."""
        return self.totals.load_p

    @property
    def load_q(self) -> Floats:
        """The reactive load of constant power, less fixed generation."""
        return self.totals.load_q

    @property
    def shunt_g(self) -> Floats:
        """Of fixed shunts and constant-admittance loads. The bus consumes g·vm²."""
        return self.totals.shunt_g

    @property
    def shunt_b(self) -> Floats:
        """Of fixed shunts and constant-admittance loads. The bus injects b·vm²."""
        return self.totals.shunt_b

    @property
    def current_load(self) -> Complexes | None:
        """The bus draws this times vm, on top of `load_p` and `load_q`. None if no bus does."""
        return self.totals.current_load

    @property
    def admittance_load(self) -> Complexes | None:
        """The bus draws this times vm², as part of `shunt_g` and `shunt_b`. None if no bus does."""
        return self.totals.admittance_load

    @property
    def fixed_generation(self) -> Complexes:
        """What the fixed generators of each bus inject."""
        return self.totals.fixed_generation

    def load(self, vm: Floats | float = 1.0) -> Complexes:
        """What the loads of each bus draw at these voltages."""
        return self.totals.load(vm)

    def net_load(self, vm: Floats | float = 1.0) -> Complexes:
        """The load of each bus at these voltages, less its fixed generation."""
        return self.totals.net_load(vm)


class Admittances(NamedTuple):
    """The 2×2 admittance matrix of each branch.

    The current into the from end is ff·Vf + ft·Vt, and that into the to end tf·Vf + tt·Vt.
    """

    ff: Complexes
    ft: Complexes
    tf: Complexes
    tt: Complexes


@dataclass(frozen=True, eq=False)
class Branches:
    """Lines, transformers and switches. No branch joins a bus to itself.

    Each is a π section behind an ideal transformer of ratio t = tap·e^(j·shift) at its from end.
    With y = 1/impedance and b = charging:

        ff = (y + jb/2)/tap² + magnetising    ft = −y/conj(t)
        tf = −y/t                             tt = y + jb/2 + to_shunt
    """

    row: Ints  # 1-based row of the file's branch table; in a RAW file, counted through all kinds
    circuit: Texts
    from_bus: Ints
    to_bus: Ints
    is_transformer: Bools
    impedance: Complexes
    charging: Floats  # total susceptance, half at each end, behind the tap
    magnetising: Complexes  # shunt admittance at the from bus, before the tap
    tap: Floats
    shift: Floats
    rating: Floats  # inf where there is none
    emergency_rating: Floats
    rates_current: Bools  # the limit on |s| is rating·vm at that end, rather than the rating
    angle_min: Floats  # on va[from] − va[to], in the base case; ∓inf where there is none
    angle_max: Floats
    to_shunt: Complexes | None = None  # admittance at the to bus, which opens with the branch
    # The file's second and third ratings, from which `ratings` chooses; 0 where it gives none.
    rating_b: Floats | None = None
    rating_c: Floats | None = None
    name: Texts | None = None  # where the file names its branches
    # Only in a DC-only network, whose file has no AC data: the flow for one degree of angle
    # difference, exactly as the file gives it. `impedance` is then the reactance that matches.
    flow_per_degree: Floats | None = None

    def __len__(self) -> int:
        return len(self.row)

    @cached_property
    def admittances(self) -> Admittances:
        series = 1 / self.impedance
        own = series + 0.5j * self.charging
        ratio = self.tap * np.exp(1j * self.shift)
        ff = own / self.tap**2 + self.magnetising
        tt = own if self.to_shunt is None else own + self.to_shunt
        return Admittances(ff, -series / ratio.conj(), -series / ratio, tt)


class ThreeWinding(NamedTuple):
    """A three-winding transformer. Each winding is a branch between its bus and a star point."""

    buses: tuple[int, int, int]  # numbers, in the order of the windings
    circuit: str

    def __str__(self) -> str:
        return f"transformer {'-'.join(map(str, self.buses))} circuit {self.circuit}"


def branch_name(a: int, b: int, circuit: str, three_windings: Mapping[int, ThreeWinding]) -> str:
    """What messages call the branch from bus number `a` to `b`."""
    if whole := three_windings.get(b):
        return f"{whole} at bus {a}"
    if whole := three_windings.get(a):
        return f"{whole} at bus {b}"
    return f"branch {a}-{b} circuit {circuit}"


@dataclass(frozen=True, eq=False)
class CostCurves:
    """$/h against each generator's per-unit output: a polynomial plus a piecewise-linear curve.

    Generator `g` has the points `start[g]:start[g + 1]`: none, or at least two with rising
    `output` on a curve that is convex up to rounding. The end segments extend beyond the ends.
    """

    polynomial: Floats  # (generators, terms), constant first; at least three terms
    start: Ints
    output: Floats
    cost: Floats


@dataclass(frozen=True, eq=False)
class Generators:
    """Everything that injects a chosen power: units, dispatchable loads and ends of DC lines."""

    row: Ints  # 1-based row of the file's generator table; for an end of a DC line, of that table
    id: Texts  # unique at its bus
    bus: Ints
    p_min: Floats
    p_max: Floats
    q_min: Floats  # limits may be infinite
    q_max: Floats
    vm_set: Floats  # the voltage set point in the case's own power flow; NaN for a PQ unit
    regulates: Bools  # holds its bus's voltage after a contingency; otherwise it holds its q
    participation: Floats  # α in p = clip(p0 + α·δ)
    p_cost: CostCurves | None  # None where the case has no costs
    q_cost: CostCurves | None = None
    ramp: Floats | None = None  # how far it can move in ten minutes; 0 where the case is silent
    hourly_ramp: Floats | None = None  # the same for an hour
    # In the case's own power flow `vm_set` applies at `held_bus`; None where that is always `bus`.
    # Buses that hold the same voltage supply reactive power in proportion to `reactive_share`.
    held_bus: Ints | None = None
    reactive_share: Floats | None = None

    def __len__(self) -> int:
        return len(self.row)


def _no_ints() -> Ints:
    return np.empty(0, np.int64)


def _no_floats() -> Floats:
    return np.empty(0)


@dataclass(frozen=True, eq=False)
class DcLines:
    """Point-to-point DC lines, each a pair of `Generators` at its two ends.

    With sent = −p[from_end], p[to_end] = sent − fixed_loss − relative_loss·sent.
    `Network.linear_limits` holds that equation. The ends are left out of generator counts, tables
    and contingency lists.
    """

    from_end: Ints = field(default_factory=_no_ints)
    to_end: Ints = field(default_factory=_no_ints)
    fixed_loss: Floats = field(default_factory=_no_floats)
    relative_loss: Floats = field(default_factory=_no_floats)
    name: Texts | None = None

    def __len__(self) -> int:
        return len(self.from_end)

    def others(self, generators: int) -> Bools:
        """A mask over that many generators, true for those that are not ends of these lines."""
        mask = np.ones(generators, bool)
        mask[self.from_end] = mask[self.to_end] = False
        return mask


@dataclass(frozen=True, eq=False)
class LinearLimit:
    """A hard base-case limit on a weighted sum of outputs and of real flows into branch ends.

    It serves the losses of DC lines, the power factor of dispatchable loads, capability curves,
    and the user's own limits.
    """

    name: str  # as a message should call it
    lower: float
    upper: float
    p: dict[int, float] = field(default_factory=dict)  # generator → weight
    q: dict[int, float] = field(default_factory=dict)
    flow_from: dict[int, float] = field(default_factory=dict)  # branch → weight
    flow_to: dict[int, float] = field(default_factory=dict)
    # True for an equation of an element's model. Nobody could loosen it, so it has no price.
    is_physical: bool = False


@dataclass(frozen=True)
class Idle:
    """What the file holds but the network does not: out of service, isolated or cut off."""

    buses: tuple[int, ...] = ()  # numbers
    generators: tuple[tuple[int, str], ...] = ()  # bus number, id
    branches: tuple[tuple[int, int, int, str], ...] = ()  # row, from and to number, circuit
    # Bus number and per-unit load of in-service buses that no generator can reach.
    unserved: tuple[tuple[int, float], ...] = ()
    dc_lines: tuple[str, ...] = ()  # names, where the file gives any
    loads: tuple[tuple[int, str], ...] = ()  # bus number, id
    shunts: tuple[tuple[int, str], ...] = ()
    fixed_generators: tuple[tuple[int, str], ...] = ()


@dataclass(frozen=True, eq=False)
class Network:
    """A grid as it was read: pass it to any study in the place of a file.

    It never changes, so it can be shared. Its attributes are internal and may differ between
    releases: read it with `to_tables`, and edit it with `with_elements`, `with_loads` or
    `with_costs`.
    """

    name: str
    base_mva: float
    buses: Buses
    branches: Branches
    generators: Generators
    stored: State  # the file's own point, as written; it may break limits
    loads: Loads = field(default_factory=Loads, kw_only=True)
    shunts: Shunts = field(default_factory=Shunts, kw_only=True)
    fixed_generators: FixedGenerators = field(default_factory=FixedGenerators, kw_only=True)
    storage: StorageUnits = field(default_factory=StorageUnits, kw_only=True)
    dc_lines: DcLines = field(default_factory=DcLines)
    linear_limits: tuple[LinearLimit, ...] = ()
    contingencies: tuple[Contingency, ...] | None = None  # the case's own list
    # A GO Challenge 1 case: it keeps every bus, and its default rules are the competition's.
    is_go: bool = False
    idle: Idle = field(default_factory=Idle)
    warnings: tuple[str, ...] = ()  # what was repaired or left out
    assumptions: tuple[str, ...] = ()  # what security studies assume where the case is silent
    three_windings: Mapping[int, ThreeWinding] = field(default_factory=dict)  # by star point
    # The branch rows of each line of several sections, by its end buses and id.
    sectioned_lines: Mapping[tuple[int, int, str], tuple[int, ...]] = field(default_factory=dict)
    # As in PSS/E, the case's own power flow ignores the reactive limits at its reference buses.
    unlimited_reference: bool = False
    # What `objectives.priced` has put in the place of the case's costs.
    uniform_price: float = math.nan
    least_redispatch: bool = False
    # The optional limits that a study has put in force, by the name of their kind.
    limit_settings: Mapping[str, float] = field(default_factory=dict)
    source: object = field(default=None, repr=False)  # a `CaseSource`, for editing and writing

    def __post_init__(self) -> None:
        # The one place where buses get their totals, so that these cannot be out of date.
        totals, count = self.buses._totals, len(self.buses)
        if totals is None or not totals.are_of(self.injections, count):
            buses = replace(self.buses, _totals=BusTotals(self.injections, count))
            object.__setattr__(self, "buses", buses)

    @property
    def injections(self) -> FixedInjections:
        """The loads, shunts and fixed generators together."""
        return FixedInjections(self.loads, self.shunts, self.fixed_generators)

    @cached_property
    def is_star(self) -> Bools:
        """Which `buses` are star points of three-winding transformers, not the user's buses."""
        return np.isin(self.buses.number, list(self.three_windings))

    @cached_property
    def is_unit(self) -> Bools:
        """Which `generators` are the user's generators, rather than ends of DC lines."""
        return self.dc_lines.others(len(self.generators))
