"""Judges a schedule: each period as the base case of an OPF, and its ramps and its storage."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from gridward.arrays import Complexes, Floats, Ints
from gridward.grid.horizon import Horizon, Schedule
from gridward.grid.load_changes import add_load
from gridward.grid.network import Network
from gridward.grid.penalty import TOLERANCE
from gridward.grid.tiling import side_by_side_state
from gridward.verify.costs import unit_costs
from gridward.verify.verdicts import Kind, Violations
from gridward.verify.verifier import Verifier

# Periods are judged side by side, in networks of about so many buses.
_BUSES_AT_ONCE = 8_000


class ScheduleKind(IntEnum):
    """The kinds of violation that only a schedule has. They are numbered on from `Kind`."""

    RAMP = len(Kind)  # by generator, in the later period
    CHARGE = len(Kind) + 1  # this and the rest by storage unit
    DISCHARGE = len(Kind) + 2
    STORAGE_Q = len(Kind) + 3
    CONVERTER = len(Kind) + 4
    LEVEL = len(Kind) + 5  # energy, in per-unit hours
    FINAL_LEVEL = len(Kind) + 6
    ENERGY_BALANCE = len(Kind) + 7  # the level, less what the period before leads to


class BoundedQuantity(NamedTuple):
    """The values of one `ScheduleKind`, and the limits that they must keep."""

    kind: ScheduleKind
    value: Floats  # a line for each period
    lower: Floats
    upper: Floats


@dataclass(frozen=True, eq=False)
class ScheduleVerdict:
    """What the verifier finds of a schedule.

    Each array has a line for each period. The `contingency` of a violation is its period.
    """

    costs: Floats  # of each generator, in $
    flow_from: Complexes
    flow_to: Complexes
    loading: Floats
    hard: float  # the largest violation of all
    violations: Violations

    @property
    def cost(self) -> float:
        """The cost of all periods, in $."""
        return float(self.costs.sum())


def judge_schedule(horizon: Horizon, schedule: Schedule) -> ScheduleVerdict:
    """Recompute the flows and costs of every period, and find each limit that is broken."""
    network, count = horizon.network, len(horizon)
    costs = np.empty((count, len(network.generators)))
    flow_from, flow_to = np.empty((2, count, len(network.branches)), complex)
    loading, hard, found = np.empty(flow_to.shape), [0.0], []
    with np.errstate(all="ignore"):
        for periods in period_groups(horizon):
            side_by_side, size = (
                side_by_side_with_storage(horizon, schedule, periods),
                periods.stop - periods.start,
            )
            state = side_by_side_state(schedule.state, periods)
            verdict = Verifier(side_by_side).base(state, hard=True)
            costs[periods] = unit_costs(
                side_by_side.generators, state.p, state.q, state.generator_status
            ).reshape(size, -1)
            flow_from[periods] = verdict.flow_from.reshape(size, -1)
            flow_to[periods] = verdict.flow_to.reshape(size, -1)
            loading[periods] = verdict.loading.reshape(size, -1)
            hard.append(verdict.hard)
            found.append(_by_period(network, verdict.violations, periods.start))
        for kind, value, lower, upper in schedule_limits(horizon, schedule):
            excess = np.nan_to_num(value - np.clip(value, lower, upper), nan=np.inf, posinf=np.inf)
            hard.append(np.abs(excess).max(initial=0.0))
            period, element = np.nonzero(np.abs(excess) > TOLERANCE)
            kinds, amount = np.full(len(period), kind, np.int64), excess[period, element]
            found.append(Violations(period, kinds, element, amount, np.zeros(len(period))))
    worst = float(max(hard))
    return ScheduleVerdict(costs, flow_from, flow_to, loading, worst, Violations.join(found))


def period_groups(horizon: Horizon) -> list[slice]:
    """Runs of periods that are judged together, as the islands of one network."""
    step, count = max(_BUSES_AT_ONCE // len(horizon.network.buses), 1), len(horizon)
    return [slice(first, min(first + step, count)) for first in range(0, count, step)]


def schedule_limits(horizon: Horizon, schedule: Schedule) -> Iterator[BoundedQuantity]:
    """The ramps and the quantities of storage, each with its limits."""
    storage, hours, p = horizon.storage, horizon.profile.hours[:, None], schedule.state.p
    reach = np.full(p.shape, np.inf)
    reach[1:] = horizon.ramp * (hours[1:] + hours[:-1]) / 2
    if (is_on := schedule.state.generator_status) is not None:  # starting or stopping is no ramp
        reach[1:][~(is_on[1:] & is_on[:-1])] = np.inf
    yield BoundedQuantity(ScheduleKind.RAMP, np.diff(p, axis=0, prepend=p[:1]), -reach, reach)

    charge, discharge, level = schedule.charge, schedule.discharge, schedule.level
    zero, free = np.zeros(len(storage)), np.full(level.shape, np.inf)
    yield BoundedQuantity(ScheduleKind.CHARGE, charge, zero, storage.charge_max)
    yield BoundedQuantity(ScheduleKind.DISCHARGE, discharge, zero, storage.discharge_max)
    yield BoundedQuantity(ScheduleKind.STORAGE_Q, schedule.storage_q, -storage.q_max, storage.q_max)
    apparent = np.hypot(discharge - charge, schedule.storage_q)
    yield BoundedQuantity(ScheduleKind.CONVERTER, apparent, zero, storage.converter)
    is_last = np.arange(len(level))[:, None] == len(level) - 1
    low, high = np.where(is_last, -free, storage.level_min), storage.level_max
    yield BoundedQuantity(ScheduleKind.LEVEL, level, low, np.where(is_last, free, high))
    low, high = np.where(is_last, storage.final_min, -free), storage.final_max
    yield BoundedQuantity(ScheduleKind.FINAL_LEVEL, level, low, np.where(is_last, high, free))
    before = np.vstack([np.where(storage.is_cyclic, level[-1], storage.initial), level[:-1]])
    gain = charge * storage.charge_efficiency - discharge / storage.discharge_efficiency
    due = before * (1 - storage.self_discharge) ** hours + hours * gain
    yield BoundedQuantity(ScheduleKind.ENERGY_BALANCE, level - due, zero, zero)


def side_by_side_with_storage(horizon: Horizon, schedule: Schedule, periods: slice) -> Network:
    """These periods side by side, with the storage units as loads. The state has the statuses."""
    side_by_side, count = horizon.side_by_side(periods), len(horizon.network.buses)
    buses = side_by_side.buses
    at = (horizon.storage.bus + np.arange(0, len(buses), count)[:, None]).ravel()
    p, q = (
        np.bincount(at, values.ravel(), len(buses))
        for values in (
            schedule.discharge[periods] - schedule.charge[periods],
            schedule.storage_q[periods],
        )
    )
    return add_load(side_by_side, -(p + 1j * q), "storage")


def _by_period(network: Network, found: Violations, first: int) -> Violations:
    """Violations of periods side by side, as those of each period's own elements."""
    sizes = {
        "bus": len(network.buses),
        "branch": len(network.branches),
        "generator": len(network.generators),
        "linear limit": len(network.linear_limits),
    }
    counts: Ints = np.array([sizes[kind.element] for kind in Kind])
    period, element = np.divmod(found.element, counts[found.kind])
    return replace(found, contingency=first + period, element=element)
