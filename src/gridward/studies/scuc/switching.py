"""The commitment of units, with three binaries a step: on (u), started (v) and stopped (w).

    u_t − u_{t−1} = v_t − w_t
    Σ v over the last `min_up` steps ≤ u_t
    Σ w over the last `min_down` steps ≤ 1 − u_t

These stand for (1d) to (1f) of the paper that `model` names. The minimum times are the inequalities
of Rajan and Takriti, which give their convex hull.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from gridward.arrays import Bools, Floats, Ints
from gridward.grid.commitment import Instance, ThermalUnits
from gridward.studies.scuc.builder import ABSENT, ProgramBuilder, Term, earlier


@dataclass(frozen=True, eq=False)
class CommitmentBounds:
    """(G, T): where the data force a unit on or off, and where it may start or stop."""

    must_run: Bools
    may_run: Bools
    may_start: Bools
    may_stop: Bools

    @classmethod
    def of(cls, instance: Instance) -> Self:
        units, offers = instance.units, [scenario.offers for scenario in instance.scenarios]
        held_on, held_off = units.held()
        may_run = ~(units.must_rest | held_off)
        before = units.initial_steps
        may_start = np.all([o.start_limit[:, None] >= o.p_min for o in offers], axis=0)
        may_start[:, 0] &= before < 0
        may_stop = np.all([o.stop_limit[:, None] >= np.roll(o.p_min, 1, 1) for o in offers], axis=0)
        may_stop[:, 0] = (before > 0) & np.all([o.initial_mw <= o.stop_limit for o in offers], 0)
        # A unit that can idle at no output and no cost never gains by a stop.
        idles = np.all([(o.p_min == 0) & (o.on_cost <= 0) for o in offers], axis=(0, 2))
        stays = (idles & may_run.all(axis=1) & (before >= 0))[:, None]
        return cls(units.must_run | held_on | stays, may_run, may_start & ~stays, may_stop & ~stays)

    @property
    def constant(self) -> Bools:
        """The units that are on or off throughout, and so need one binary for all steps."""
        return np.asarray(~(self.may_start | self.may_stop).any(axis=1))

    def switching(self, which: Bools) -> Bools:
        """(G, T): those of `which` that need a binary in each step."""
        return np.broadcast_to((which & ~self.constant)[:, None], self.may_run.shape)


@dataclass(frozen=True, eq=False)
class CommitmentColumns:
    """(G, T): the columns of u, v and w."""

    on: Ints
    start: Ints
    stop: Ints

    def joined(self, other: "CommitmentColumns") -> "CommitmentColumns":
        """These columns together with those of other units."""
        pairs = (self.on, other.on), (self.start, other.start), (self.stop, other.stop)
        return CommitmentColumns(*(np.maximum(*pair) for pair in pairs))


def add_status(
    builder: ProgramBuilder,
    units: ThermalUnits,
    allowed: CommitmentBounds,
    which: Bools,
    cost: Floats,
) -> Ints:
    """Add the columns u of the units in `which`, and return them."""
    before = units.initial_steps
    least, most = (
        allowed.must_run.any(axis=1) | (before > 0),
        allowed.may_run.all(axis=1) & (before >= 0),
    )
    once = builder.columns(which & allowed.constant, least, most, cost.sum(axis=1), integer=True)
    on = builder.columns(
        allowed.switching(which), allowed.must_run, allowed.may_run, cost, integer=True
    )
    return np.maximum(on, once[:, None])


def add_switches(
    builder: ProgramBuilder, units: ThermalUnits, allowed: CommitmentBounds, which: Bools, on: Ints
) -> CommitmentColumns:
    """Add their columns v and w, with the minimum times and the cost of starts."""
    switching, before = allowed.switching(which), units.initial_steps
    start = builder.columns(
        switching & allowed.may_start, 0, 1, units.start_costs[:, -1:], integer=True
    )
    stop = builder.columns(switching & allowed.may_stop, 0, 1, integer=True)
    is_first = np.arange(on.shape[1]) == 0
    was_on = np.outer(before > 0, is_first)
    change = [(1, on), (-1, earlier(on)), (-1, start), (1, stop)]
    builder.rows(switching & ~np.outer(before == 0, is_first), change, was_on, was_on)
    builder.rows(switching, [*_window(start, 0, units.min_up), (-1, on)])
    builder.rows(switching, [*_window(stop, 0, units.min_down), (1, on)], upper=1)
    _add_warm_starts(builder, units, start, stop)
    return CommitmentColumns(on, start, stop)


def _window(columns: Ints, first: Ints | int, end: Ints) -> list[Term]:
    """The sum of each unit's columns from `first` steps back to just short of `end` steps back."""
    lags = range(min(int(end.max(initial=0)), columns.shape[1]))
    return [(((first <= lag) & (lag < end))[:, None], earlier(columns, lag)) for lag in lags]


def _add_warm_starts(builder: ProgramBuilder, units: ThermalUnits, start: Ints, stop: Ints) -> None:
    """A start pays for a cold one, less a rebate that needs a stop at the right time before it."""
    delays, costs = units.start_delays, units.start_costs
    before = units.initial_steps[:, None]
    off_since = np.where(before < 0, np.arange(start.shape[1]) - before, -1)
    rebates = []
    for kind in range(delays.shape[1] - 1):
        saving = (costs[:, -1] - costs[:, kind])[:, None]
        first, end = delays[:, kind] * (kind > 0), delays[:, kind + 1]
        possible = (start != ABSENT) & (saving > 0) & (end > units.min_down)[:, None]
        rebate = builder.columns(possible, 0, 1, -saving)
        initially = (first[:, None] <= off_since) & (off_since < end[:, None])
        stops = _window(stop, np.maximum(first, units.min_down), end)
        builder.rows(possible & ~initially, [(-1, rebate), *stops], 0, np.inf)
        rebates.append(rebate)
    if rebates:
        stacked = np.array(rebates)
        builder.rows((stacked != ABSENT).any(axis=0), [(1, stacked), (-1, start)])
