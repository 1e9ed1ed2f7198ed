"""The working set: those ratings, angle limits and ramp limits that are in the model.

Most limits never bind, and all of them would double the model's size. So it starts with those that
are nearly reached in a few sample periods, and takes in more whenever its optimum breaks another.
"""

from typing import NamedTuple

import numpy as np

from gridward.arrays import Bools, Floats, Ints
from gridward.grid.horizon import Horizon
from gridward.grid.network import Branches
from gridward.grid.network_state import switched_side_by_side
from gridward.grid.state import State
from gridward.grid.tiling import side_by_side_state
from gridward.studies.mpopf.options import MpopfOptions
from gridward.verify import Kind, Verifier, Violations
from gridward.verify.schedules import ScheduleKind

# A limit enters once this share of it is used. Ramps vary more between solves, so theirs is lower.
_IN_USE, _RAMP_IN_USE = 0.7, 0.5
_ANGLE_MARGIN = 0.02  # radians, so that a limit near zero can be approached too
# With more storage units and ramps than this, a rating adds little to the cost of a solve, and
# they move the flows far from those of the samples. Ratings then enter at half the loading.
_MANY_LINKS = 100


class ModelledLimits(NamedTuple):
    """Which limits are in the model. They are the same in every period."""

    ratings: Bools  # by branch
    angles: Bools
    ramps: Bools  # by generator

    def covers(self, found: Violations) -> bool:
        """Whether every rating, angle limit and ramp limit that is violated is in the model."""
        by_kind = {
            Kind.OVERLOAD: self.ratings,
            Kind.ANGLE: self.angles,
            ScheduleKind.RAMP: self.ramps,
        }
        return all(
            modelled[found.element[found.kind == kind]].all() for kind, modelled in by_kind.items()
        )

    def equals(self, other: "ModelledLimits") -> bool:
        """Whether both hold the same limits."""
        return all(map(np.array_equal, self, other))


def every_limit(horizon: Horizon) -> ModelledLimits:
    """All limits but the ramps that are wider than their unit's range, and so cannot bind."""
    units, every = horizon.network.generators, np.ones(len(horizon.network.branches), bool)
    return ModelledLimits(every, every, _ramps_below(horizon, units.p_max - units.p_min))


def first_working_set(
    horizon: Horizon, periods: Ints, states: State, options: MpopfOptions
) -> ModelledLimits:
    """The limits that may bind, to judge by the optimal `states` of the sample `periods`."""
    loading = (
        Verifier(switched_side_by_side(horizon, periods)).base(side_by_side_state(states)).loading
    )
    units, branches, ramps = horizon.storage, horizon.network.branches, every_limit(horizon).ramps
    # Storage is idle in the samples, and may yet load the branches next to it.
    most = np.maximum(units.charge_max, units.discharge_max)
    power = np.bincount(units.bus, most, len(horizon.network.buses))
    by_storage = np.maximum(power[branches.from_bus], power[branches.to_bus]) / branches.rating
    least = options.first_loading / (2 if len(units) + ramps.sum() > _MANY_LINKS else 1)
    ratings = loading.reshape(len(periods), -1).max(axis=0) + by_storage / 2 > least
    if ramps.sum() > options.most_ramps:
        ramps &= _ramps_below(horizon, np.ptp(states.p, axis=0) / _RAMP_IN_USE)
    return ModelledLimits(ratings, _near_angle_limits(branches, states.va), ramps)


def enlarged(
    horizon: Horizon, limits: ModelledLimits, states: State, loading: Floats
) -> ModelledLimits:
    """`limits` and those that the `states` of all periods, with this `loading`, come near to."""
    slopes = np.abs(np.diff(states.p, axis=0)) / horizon.ramp_hours[:, None]
    is_steep = slopes.max(axis=0, initial=0.0) > _RAMP_IN_USE * horizon.ramp
    return ModelledLimits(
        limits.ratings | (loading.max(axis=0) > _IN_USE),
        limits.angles | _near_angle_limits(horizon.network.branches, states.va),
        limits.ramps | (is_steep & every_limit(horizon).ramps),
    )


def _ramps_below(horizon: Horizon, move: Floats) -> Bools:
    """The generators that cannot always move so far from one period to the next."""
    if len(horizon) == 1:
        return np.zeros(len(move), bool)
    return horizon.ramp * horizon.ramp_hours.min() < move


def _near_angle_limits(branches: Branches, va: Floats) -> Bools:
    across = va[:, branches.from_bus] - va[:, branches.to_bus]
    near = np.zeros(len(branches), bool)
    for most, limit in ((across.max(0), branches.angle_max), (-across.min(0), -branches.angle_min)):
        near |= limit - most < (1 - _IN_USE) * np.abs(limit) + _ANGLE_MARGIN
    return near
