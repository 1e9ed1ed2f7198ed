"""A network over consecutive periods, with storage and ramp limits, and a schedule for it.

A period is a change of the network: its loads are scaled, some units have less power available, and
branches may be open and units off. Power is per unit and energy is in per-unit hours. Arrays over
time have a line for each period.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from gridward.arrays import Bools, Floats, Ints, Texts
from gridward.grid.draft import participation_by_size
from gridward.grid.islands import components
from gridward.grid.load_changes import add_load, scale_load
from gridward.grid.network import Network
from gridward.grid.network_change import NetworkChange
from gridward.grid.state import State
from gridward.grid.tiling import tiled

Periods = slice | Ints
# An input table in its plainest form. Stored with a result, it reads back to the same values.
InputColumns = Mapping[str, NDArray[Any]]


@dataclass(frozen=True, eq=False)
class Profile:
    """The length of each period, its loads, and the output that variable units have available."""

    hours: Floats
    times: Texts | None  # when each period begins, in ISO 8601
    load_scale: Floats  # by bus, on every load but not on fixed generation
    added_load: Floats  # real power, at buses that have none to scale
    variable: Ints  # the generators whose availability changes
    available: Floats  # by period and variable generator
    given: InputColumns


@dataclass(frozen=True, eq=False)
class Storage:
    """Storage units. Over a period of h hours,

    level = (1 − self_discharge)^h·level before + h·(charge·η_charge − discharge/η_discharge).
    """

    id: Texts  # unique at its bus
    bus: Ints
    capacity: Floats
    charge_max: Floats  # both powers are measured on the grid's side
    discharge_max: Floats
    charge_efficiency: Floats
    discharge_efficiency: Floats
    self_discharge: Floats  # the share of the level that is lost in an hour
    level_min: Floats
    level_max: Floats
    initial: Floats  # NaN for a cyclic unit, which begins at whatever level it ends
    final_min: Floats
    final_max: Floats
    q_max: Floats  # either way
    converter: Floats  # the limit on apparent power; inf where there is none
    given: InputColumns

    @classmethod
    def none(cls) -> Self:
        """No storage units at all."""
        empty: dict[str, Any] = {field.name: np.empty(0) for field in fields(cls)}
        empty.update(id=np.empty(0, str), bus=np.empty(0, np.int64), given={})
        return cls(**empty)

    def __len__(self) -> int:
        return len(self.bus)

    @property
    def is_cyclic(self) -> Bools:
        """Which units begin at the level at which they end."""
        return np.isnan(self.initial)

    @property
    def overlap_loss(self) -> Floats:
        """What each unit loses for each per unit of power that goes both in and out."""
        return 1 / self.discharge_efficiency - self.charge_efficiency


@dataclass(frozen=True, eq=False)
class Horizon:
    """A network, and what changes in it from period to period."""

    network: Network
    profile: Profile
    storage: Storage
    ramp_share: float = math.nan  # of Pmax in an hour; NaN leaves ramp limits to the case
    # By period, as in `State`. None where every branch is always closed, or every unit always on.
    branch_status: Bools | None = None
    generator_status: Bools | None = None

    @classmethod
    def of_bus_loads(cls, network: Network, hours: Floats, load_p: Floats) -> Self:
        """A horizon with no storage, for a network with no loads of its own.

        `load_p` is the real load, by period and bus.
        """
        profile = Profile(
            hours,
            times=None,
            load_scale=np.broadcast_to(1.0, load_p.shape),
            added_load=load_p,
            variable=np.empty(0, np.int64),
            available=np.empty((len(hours), 0)),
            given={},
        )
        return cls(network, profile, Storage.none())

    def __len__(self) -> int:
        return len(self.profile.hours)

    def switched(self, periods: Periods, change: NetworkChange) -> Self:
        """This horizon with the branches of `change` open, and its units off, in these periods.

        Raises `ValueError` if that splits an island, or if `change` does anything else: it is the
        profile that changes loads.
        """
        if change.loads or change.shunts or change.fixed_generators:
            raise ValueError("a period can only open branches and switch off generators")
        buses, branches = self.network.buses, self.network.branches

        def without(status: Bools | None, count: int, out: tuple[int, ...]) -> Bools | None:
            if not out:
                return status
            status = np.ones((len(self), count), bool) if status is None else status.copy()
            status[np.ix_(np.arange(len(self))[periods], np.array(out))] = False
            return status

        closed = without(self.branch_status, len(branches), change.branches)
        for own in () if closed is None else np.unique(closed, axis=0):
            islands = components(len(buses), branches.from_bus[own], branches.to_bus[own])
            if islands.max() > buses.island.max():
                raise ValueError("the open branches of a period would split an island")
        on = without(self.generator_status, len(self.network.generators), change.generators)
        return replace(self, branch_status=closed, generator_status=on)

    def with_own_statuses(self, states: State, periods: Periods) -> State:
        """The `states` of these periods, saying which branches are open and which units are off."""
        closed, on = self.branch_status, self.generator_status
        return replace(
            states,
            branch_status=None if closed is None else closed[periods],
            generator_status=None if on is None else on[periods],
        )

    @cached_property
    def curtailable(self) -> Network:
        """The network, but its variable units may run down to nothing."""
        units = self.network.generators
        p_min = units.p_min.copy()
        p_min[self.profile.variable] = p_min[self.profile.variable].clip(max=0.0)
        return replace(self.network, generators=replace(units, p_min=p_min))

    @cached_property
    def ramp(self) -> Floats:
        """How far each generator may move in an hour. Variable units and DC lines are unlimited."""
        units = self.network.generators
        if math.isnan(self.ramp_share):
            stated = np.zeros(len(units)) if units.hourly_ramp is None else units.hourly_ramp
            ramp = np.where(stated > 0, stated, np.inf)
        else:
            ramp = np.where(
                units.p_max > 0, self.ramp_share * participation_by_size(units.p_max), np.inf
            )
        ramp[self.profile.variable] = np.inf
        return np.where(self.network.is_unit, ramp, np.inf)

    @cached_property
    def ramp_hours(self) -> Floats:
        """From the middle of each period to the middle of the next."""
        return (self.profile.hours[:-1] + self.profile.hours[1:]) / 2

    def loads(self, periods: Periods) -> tuple[Floats, Floats]:
        """The real and the reactive load of constant power, less fixed generation, by bus."""
        buses, scale = self.network.buses, self.profile.load_scale[periods]
        load, generation = buses.totals.power_load, buses.fixed_generation
        real = scale * load.real - generation.real + self.profile.added_load[periods]
        return real, scale * load.imag - generation.imag

    def p_max(self, periods: Periods) -> Floats:
        """The most that each generator can give in these periods, if it is on."""
        available = self.profile.available[periods]
        p_max = np.tile(self.network.generators.p_max, (len(available), 1))
        p_max[:, self.profile.variable] = available
        return p_max

    def with_mean_loads(self) -> Network:
        """The `curtailable` network with each bus's load at its mean over the periods."""
        return scale_load(self.curtailable, self.profile.load_scale.mean(axis=0))

    def side_by_side(self, periods: Periods) -> Network:
        """These periods as the islands of one network, whose costs are in $.

        It has no storage, and every element is in service; `switched_side_by_side` has statuses.
        """
        network = tiled(self.curtailable, self.profile.hours[periods])
        network = scale_load(network, self.profile.load_scale[periods].ravel())
        network = add_load(network, self.profile.added_load[periods].ravel())
        units = replace(network.generators, p_max=self.p_max(periods).ravel())
        return replace(network, generators=units)


@dataclass(frozen=True, eq=False)
class Schedule:
    """The operating point of each period, and what each storage unit does in it."""

    state: State
    charge: Floats
    discharge: Floats
    storage_q: Floats
    level: Floats  # at the end of each period

    def overlap_power(self, units: Storage) -> Floats:
        """The power lost by charging and discharging at once, by period and unit.

        It is what the unit draws, less what it would draw for the same change of level one way.
        """
        charge, discharge = self.charge, self.discharge
        gain = charge * units.charge_efficiency - discharge / units.discharge_efficiency
        needed = gain * np.where(gain > 0, 1 / units.charge_efficiency, units.discharge_efficiency)
        overlaps = np.minimum(charge, discharge) * units.overlap_loss > 0
        return np.where(overlaps, charge - discharge - needed, 0.0)

    def netted(self, where: Bools) -> Self:
        """The same injections, with no unit charging and discharging at once in these places."""
        both = np.minimum(self.charge, self.discharge) * where
        return replace(self, charge=self.charge - both, discharge=self.discharge - both)
