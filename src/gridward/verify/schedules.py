"""Judges a schedule: each period as the base case of an OPF, and what ties the periods."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from gridward.arrays import Complexes, Floats, Ints
from gridward.grid.horizon import Horizon, Schedule
from gridward.grid.network import Network
from gridward.grid.penalty import TOLERANCE
from gridward.grid.tiling import joined
from gridward.verify.costs import unit_costs
from gridward.verify.verdicts import Kind, Violations
from gridward.verify.verifier import Verifier

# Periods are judged side by side, in networks of about so many buses.
_BUSES_AT_ONCE = 8_000


class Tie(IntEnum):
    """The kinds of violation that only a schedule has. They are numbered on from `Kind`."""

    RAMP = len(Kind)  # by generator, in the later period
    CHARGE = len(Kind) + 1  # this and the rest by storage unit
    DISCHARGE = len(Kind) + 2
    STORAGE_Q = len(Kind) + 3
    CONVERTER = len(Kind) + 4
    LEVEL = len(Kind) + 5  # energy, in per-unit hours
    FINAL_LEVEL = len(Kind) + 6
    ENERGY_BALANCE = len(Kind) + 7  # the level, less what the period before leads to


class Bounded(NamedTuple):
    kind: Tie
    value: Floats  # a line for each period
    lower: Floats
    upper: Floats


@dataclass(frozen=True, eq=False)
class ScheduleVerdict:
    """Each array has a line for each period, which is also the `contingency` of a violation."""

    costs: Floats  # of each generator, in $
    flow_from: Complexes
    flow_to: Complexes
    loading: Floats
    hard: float  # the largest violation of all
    violations: Violations

    @property
    def cost(self) -> float:
        return float(self.costs.sum())


def judge_schedule(horizon: Horizon, schedule: Schedule) -> ScheduleVerdict:
    network, count = horizon.network, len(horizon)
    costs = np.empty((count, len(network.generators)))
    flow_from, flow_to = np.empty((2, count, len(network.branches)), complex)
    loading, hard, found = np.empty(flow_to.shape), [0.0], []
    step = max(_BUSES_AT_ONCE // len(network.buses), 1)
    with np.errstate(all="ignore"):
        for first in range(0, count, step):
            run = slice(first, min(first + step, count))
            wide, size = _with_storage(horizon, schedule, run), run.stop - first
            state = joined(schedule.state, run)
            verdict = Verifier(wide).base(state, hard=True)
            costs[run] = unit_costs(wide.generators, state.p, state.q).reshape(size, -1)
            flow_from[run] = verdict.flow_from.reshape(size, -1)
            flow_to[run] = verdict.flow_to.reshape(size, -1)
            loading[run] = verdict.loading.reshape(size, -1)
            hard.append(verdict.hard)
            found.append(_by_period(network, verdict.violations, first))
        for kind, value, lower, upper in ties(horizon, schedule):
            excess = np.nan_to_num(value - np.clip(value, lower, upper), nan=np.inf, posinf=np.inf)
            hard.append(np.abs(excess).max(initial=0.0))
            period, element = np.nonzero(np.abs(excess) > TOLERANCE)
            kinds, amount = np.full(len(period), kind, np.int64), excess[period, element]
            found.append(Violations(period, kinds, element, amount, np.zeros(len(period))))
    worst = float(max(hard))
    return ScheduleVerdict(costs, flow_from, flow_to, loading, worst, Violations.join(found))


def ties(horizon: Horizon, schedule: Schedule) -> Iterator[Bounded]:
    """Every quantity that is limited beside the periods' own states."""
    storage, hours, p = horizon.storage, horizon.profile.hours[:, None], schedule.state.p
    reach = np.full(p.shape, np.inf)
    reach[1:] = horizon.ramp * (hours[1:] + hours[:-1]) / 2
    yield Bounded(Tie.RAMP, np.diff(p, axis=0, prepend=p[:1]), -reach, reach)

    charge, discharge, level = schedule.charge, schedule.discharge, schedule.level
    zero, free = np.zeros(len(storage)), np.full(level.shape, np.inf)
    yield Bounded(Tie.CHARGE, charge, zero, storage.charge_max)
    yield Bounded(Tie.DISCHARGE, discharge, zero, storage.discharge_max)
    yield Bounded(Tie.STORAGE_Q, schedule.storage_q, -storage.q_max, storage.q_max)
    apparent = np.hypot(discharge - charge, schedule.storage_q)
    yield Bounded(Tie.CONVERTER, apparent, zero, storage.converter)
    is_last = np.arange(len(level))[:, None] == len(level) - 1
    low, high = np.where(is_last, -free, storage.level_min), storage.level_max
    yield Bounded(Tie.LEVEL, level, low, np.where(is_last, free, high))
    low, high = np.where(is_last, storage.final_min, -free), storage.final_max
    yield Bounded(Tie.FINAL_LEVEL, level, low, np.where(is_last, high, free))
    before = np.vstack([np.where(storage.is_cyclic, level[-1], storage.initial), level[:-1]])
    gain = charge * storage.charge_efficiency - discharge / storage.discharge_efficiency
    due = before * (1 - storage.self_discharge) ** hours + hours * gain
    yield Bounded(Tie.ENERGY_BALANCE, level - due, zero, zero)


def _with_storage(horizon: Horizon, schedule: Schedule, run: slice) -> Network:
    """These periods side by side, with the storage units as loads."""
    wide, count = horizon.side_by_side(run), len(horizon.network.buses)
    buses = wide.buses
    at = (horizon.storage.bus + np.arange(0, len(buses), count)[:, None]).ravel()
    p, q = (
        np.bincount(at, values.ravel(), len(buses))
        for values in (schedule.discharge[run] - schedule.charge[run], schedule.storage_q[run])
    )
    return replace(wide, buses=replace(buses, load_p=buses.load_p - p, load_q=buses.load_q - q))


def _by_period(network: Network, found: Violations, first: int) -> Violations:
    counts: Ints = np.full(len(Kind), len(network.buses))
    counts[[Kind.OVERLOAD, Kind.ANGLE]] = len(network.branches)
    counts[[Kind.P_LIMIT, Kind.Q_LIMIT]] = len(network.generators)
    counts[Kind.LINEAR] = len(network.linear_limits)
    period, element = np.divmod(found.element, counts[found.kind])
    return replace(found, contingency=first + period, element=element)
