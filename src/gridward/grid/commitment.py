"""A unit commitment instance, and a schedule for one.

An instance is a `Network`, a `Horizon` of it for each scenario, and the data that only commitment
needs: minimum times, starts, offers and reserves. The network's generators are the thermal units.
Its contingencies each open one branch, for the whole horizon.

The data here are in MW, in time steps, and in $ for one step. Shapes are given in units G, supplies
N, reserves R, buses B, lines L and steps T. A limit that does not apply is infinite, and so is the
price of violating one that is hard.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from gridward.arrays import Bools, Floats, Ints
from gridward.grid.horizon import Horizon
from gridward.grid.network import Network
from gridward.grid.network_change import Contingency

Names = tuple[str, ...]


@dataclass(frozen=True, eq=False)
class ThermalUnits:
    """What governs the commitment of the network's generators, in every scenario alike.

    Slow units are committed in advance, for all scenarios and contingencies.
    """

    fast: Bools  # committed anew in each scenario and after each outage
    min_up: Ints
    min_down: Ints
    # (G, S), both rising and padded with their last entry. A start pays for the longest delay
    # that is not above its time off, or else for the first.
    start_delays: Ints
    start_costs: Floats
    # Steps on (+) or off (−) before the first step. 0: the state before it is free.
    initial_steps: Ints
    must_run: Bools  # (G, T)
    must_rest: Bools

    def __len__(self) -> int:
        return len(self.fast)

    def held(self) -> tuple[Bools, Bools]:
        """(G, T): where the minimum times hold a unit on, and off, from its initial state."""
        steps, before = np.arange(self.must_run.shape[1]), self.initial_steps[:, None]
        return (
            (before > 0) & (steps < self.min_up[:, None] - before),
            (before < 0) & (steps < self.min_down[:, None] + before),
        )


@dataclass(frozen=True, eq=False)
class Offers:
    """What the thermal units can produce in one scenario, and at what cost."""

    p_min: Floats  # (G, T)
    on_cost: Floats  # (G, T): of running at the minimum
    widths: Floats  # (K, G, T): the segments above the minimum, padded with zeros
    slopes: Floats  # (K, G, T), rising
    # Ramps act on the output above the minimum, which is 0 for a unit that is off. In a step where
    # the minimum changes they act on the whole output instead, and not on a start or a stop.
    ramp_up: Floats
    ramp_down: Floats
    start_limit: Floats  # the most in the step of a start
    stop_limit: Floats  # the most in the step before a stop
    initial_mw: Floats

    @property
    def p_max(self) -> Floats:
        return self.p_min + self.widths.sum(axis=0)

    @property
    def p_min_changes(self) -> Bools:
        """(G, T): where the minimum output differs from that of the step before."""
        return np.abs(np.diff(self.p_min, axis=1, prepend=self.p_min[:, :1])) > 1e-7


@dataclass(frozen=True, eq=False)
class Supplies:
    """Injections that need no commitment. A price-sensitive load is a negative one."""

    names: Names
    kinds: Names
    bus: Ints
    low: Floats  # (N, T)
    high: Floats
    cost: Floats

    def __len__(self) -> int:
        return len(self.names)


@dataclass(frozen=True, eq=False)
class Reserves:
    """Spinning reserves. They count with output against Pmax, the ramp up and the start limit."""

    names: Names
    amount: Floats  # (R, T)
    shortfall_cost: Floats  # (R,)
    eligible: Bools  # (R, G)
    within_stop_limit: bool = False  # they count against that limit too

    def __len__(self) -> int:
        return len(self.names)

    @classmethod
    def none(cls, units: int, steps: int) -> "Reserves":
        return cls((), np.empty((0, steps)), np.empty(0), np.empty((0, units), bool))


@dataclass(frozen=True, eq=False)
class Scenario:
    """One outcome of the weather and the load, with the offers and limits that go with it."""

    name: str
    weight: float  # positive; those of an instance sum to 1
    horizon: Horizon  # the steps' lengths, and the loads
    offers: Offers
    supplies: Supplies
    reserves: Reserves
    shed_cost: Floats  # (T,)
    limit: Floats  # (L, T): unlike the network's ratings, these may change from step to step
    emergency_limit: Floats
    overload_cost: Floats  # paid on a line's worst overload in a step, with or without an outage

    @cached_property
    def load(self) -> Floats:
        """(B, T): the horizon's real load, in MW."""
        real, _ = self.horizon.loads(slice(None))
        return np.ascontiguousarray(self.horizon.network.base_mva * real.T)

    @property
    def sheddable(self) -> Floats:
        """(B, T): the load that may be shed."""
        return np.maximum(self.load, 0.0) * np.isfinite(self.shed_cost)


@dataclass(frozen=True, eq=False)
class Instance:
    """A security-constrained unit commitment problem."""

    name: str
    network: Network  # with no branches at all, its buses count as one
    units: ThermalUnits
    scenarios: tuple[Scenario, ...]
    contingencies: tuple[Contingency, ...]
    # Preventive: the same dispatch must keep the emergency limits after a contingency.
    # Corrective: only the slow units' commitment and the shedding allowance are kept, the
    # redispatch costs nothing, line limits are hard, and there are no reserves.
    preventive: bool
    # The price of the load-shedding allowance ε, which is bought in advance: the share of its
    # demand that any scenario may shed, with or without a contingency. None: there is no
    # allowance, and shedding is limited only by its own cost.
    shed_allowance_price: float | None = None
    warnings: tuple[str, ...] = ()
    assumptions: tuple[str, ...] = ()

    @property
    def steps(self) -> int:
        return len(self.scenarios[0].horizon)

    @property
    def step_hours(self) -> float:
        """The length of a step. All steps are equally long."""
        return float(self.scenarios[0].horizon.profile.hours[0])

    @cached_property
    def bus_names(self) -> Names:
        buses = self.network.buses
        return tuple(map(str, buses.number if buses.name is None else buses.name))

    @cached_property
    def line_names(self) -> Names:
        branches = self.network.branches
        return tuple(map(str, branches.row if branches.name is None else branches.name))

    @cached_property
    def unit_names(self) -> Names:
        return tuple(map(str, self.network.generators.id))

    @cached_property
    def outaged_lines(self) -> Ints:
        """The line of each contingency. Several may have the same."""
        return np.array([line_of(each) for each in self.contingencies], np.int64)

    @property
    def balance_area(self) -> Ints:
        """By bus, from 0: the part of the network that must balance alone."""
        island = self.network.buses.island
        return island if len(self.network.branches) else np.zeros_like(island)


def line_outage(label: str, line: int) -> Contingency:
    """The contingency that opens this line."""
    return Contingency(branches=(line,), label=label)


def line_of(contingency: Contingency) -> int:
    """The one line that a contingency of an instance opens."""
    (line,) = contingency.branches
    return line


@dataclass(frozen=True)
class Choices:
    """What the user picked from an instance's files. What is empty is left to the default."""

    day: str = ""
    wind: tuple[int, ...] = ()
    contingencies: Names = ()  # "all", "none", or names
    shedding: bool = True


@dataclass(frozen=True, eq=False)
class Dispatch:
    """The commitment and outputs over the whole horizon, in one scenario and one network."""

    on: Bools  # (G, T)
    output: Floats  # (G, T)
    reserve: Floats  # (R, G, T)
    supply: Floats  # (N, T)
    shed: Floats  # (B, T)


@dataclass(frozen=True, eq=False)
class CommitmentSchedule:
    """A solution of an instance: a dispatch for each scenario, and for its contingencies."""

    dispatches: tuple[Dispatch, ...]  # by scenario, with no outage
    shed_allowance: float = 0.0  # ε
    # By scenario and outaged line: the corrective dispatch, where the scenario's own would violate
    # a limit. Several contingencies may share one.
    recourse: Mapping[tuple[int, int], Dispatch] = field(default_factory=dict)
