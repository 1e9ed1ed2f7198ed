"""A network over consecutive periods, with storage and ramp limits, and a schedule for it.

Power is per unit and energy is in per-unit hours. Arrays over time have a line for each period.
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
from gridward.grid.network import Network
from gridward.grid.state import State
from gridward.grid.tiling import tiled

Periods = slice | Ints
# An input table in its plainest form. Stored with a result, it reads back to the same values.
Given = Mapping[str, NDArray[Any]]


@dataclass(frozen=True, eq=False)
class Profile:
    hours: Floats
    times: Texts | None  # when each period begins, in ISO 8601
    load_scale: Floats  # by bus, on every kind of load
    added_load: Floats  # real power, at buses that have none to scale
    variable: Ints  # the generators whose availability changes
    available: Floats
    given: Given


@dataclass(frozen=True, eq=False)
class Storage:
    """level = retained·level before + hours·(charge·its efficiency − discharge/its efficiency)."""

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
    given: Given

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
        return np.isnan(self.initial)

    @property
    def overlap_loss(self) -> Floats:
        """What a store loses for each unit of power that goes both in and out."""
        return 1 / self.discharge_efficiency - self.charge_efficiency


@dataclass(frozen=True, eq=False)
class Horizon:
    network: Network
    profile: Profile
    storage: Storage
    ramp_share: float = math.nan  # of Pmax in an hour; NaN leaves ramp limits to the case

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

    @cached_property
    def curtailable(self) -> Network:
        """The network, but its variable units may run down to nothing."""
        units = self.network.generators
        p_min = units.p_min.copy()
        p_min[self.profile.variable] = p_min[self.profile.variable].clip(max=0.0)
        return replace(self.network, generators=replace(units, p_min=p_min))

    @cached_property
    def ramp(self) -> Floats:
        """How far each generator may move in an hour. The weather obeys no such limit."""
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
        """The real and reactive loads that do not depend on voltage."""
        buses, scale = self.network.buses, self.profile.load_scale[periods]
        return scale * buses.load_p + self.profile.added_load[periods], scale * buses.load_q

    def p_max(self, periods: Periods) -> Floats:
        available = self.profile.available[periods]
        p_max = np.tile(self.network.generators.p_max, (len(available), 1))
        p_max[:, self.profile.variable] = available
        return p_max

    def side_by_side(self, periods: Periods) -> Network:
        """These periods as the islands of one network, whose costs are in $. It has no storage."""
        network = tiled(self.curtailable, self.profile.hours[periods])
        buses = network.buses.scaled(self.profile.load_scale[periods].ravel())
        return replace(
            network,
            buses=replace(buses, load_p=self.loads(periods)[0].ravel()),
            generators=replace(network.generators, p_max=self.p_max(periods).ravel()),
        )


@dataclass(frozen=True, eq=False)
class Schedule:
    state: State
    charge: Floats
    discharge: Floats
    storage_q: Floats
    level: Floats  # at the end of each period

    def burnt(self, units: Storage) -> Floats:
        """The power that the grid gives up, beyond what the change of level needs one way."""
        charge, discharge = self.charge, self.discharge
        gain = charge * units.charge_efficiency - discharge / units.discharge_efficiency
        needed = gain * np.where(gain > 0, 1 / units.charge_efficiency, units.discharge_efficiency)
        overlaps = np.minimum(charge, discharge) * units.overlap_loss > 0
        return np.where(overlaps, charge - discharge - needed, 0.0)

    def netted(self, where: Bools) -> Self:
        """The same injections, with no unit charging and discharging at once in these places."""
        both = np.minimum(self.charge, self.discharge) * where
        return replace(self, charge=self.charge - both, discharge=self.discharge - both)
