"""A few periods solved alone, which tell where to start all the others and which limits matter."""

from collections import ChainMap
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridward.ac.model.state import ModelNetwork
from gridward.arrays import Bools, Floats, Ints
from gridward.clock import Phases
from gridward.grid.controls import NO_CONTROLS
from gridward.grid.horizon import Horizon
from gridward.grid.network import Branches
from gridward.grid.tiling import joined
from gridward.nlp.chain_problem import LEVEL
from gridward.nlp.model import SavedGroup, WarmStart
from gridward.runtime.run import Progress, Run
from gridward.studies.mpopf.periods import P_ROW, Watch, read_schedule
from gridward.studies.mpopf.storage import ENERGY_ROW
from gridward.studies.opf import search as opf
from gridward.studies.opf.problem import Problem
from gridward.studies.opf.restart import Solved, first_mu
from gridward.verify import Verifier

_ROUGHLY = 1e-3  # the tolerance of a sample
_FEW_SHIFTS = 3  # steps at which the problem was not convex
# The first leaves the start inside the ramp limits; a period that looks no further may need more.
_OF_THE_RAMP = 0.9, 3.0
# A limit is watched from this share of its use on. A ramp is, from a lower one.
_IN_USE, _RAMP_IN_USE = 0.7, 0.5
_NEAR_ANGLE = 0.02
# So many ramps cost less to watch than another round does. The cost of more is cubic.
_FEW_RAMPS = 300
# Beside so many links a rating costs little, and they move flows far from those of the samples.
_WIDE = 100


def every_limit(horizon: Horizon) -> Watch:
    """All but the ramps that are wider than their unit's range."""
    units, every = horizon.network.generators, np.ones(len(horizon.network.branches), bool)
    return Watch(every, every, _ramps_within(horizon, units.p_max - units.p_min))


class Samples(NamedTuple):
    """Each period lies about `share` of the way from one sample to another."""

    periods: Ints
    nearest: Ints
    other: Ints
    share: Floats


def every_period(horizon: Horizon) -> Samples:
    every = np.arange(len(horizon))
    return Samples(every, every, every, np.zeros(len(every)))


def choose_samples(horizon: Horizon) -> Samples:
    """The peak, and then each time the period that is least like those chosen."""
    profile = horizon.profile
    net = horizon.loads(slice(None))[0].sum(axis=1) - profile.available.sum(axis=1)
    points = np.array([net, *(v for name, v in profile.given.items() if name != "hours")]).T
    points /= np.where(np.ptp(points, axis=0) > 0, np.ptp(points, axis=0), 1.0)
    chosen, nearest = [int(net.argmax())], np.zeros(len(net), np.int64)
    distance = np.square(points - points[chosen[0]]).sum(axis=1)
    while len(chosen) < 1 + len(net) ** 0.5 / 3 and distance.max() > 0:
        chosen.append(int(distance.argmax()))
        to_new = np.square(points - points[chosen[-1]]).sum(axis=1)
        nearest[to_new < distance] = len(chosen) - 1
        distance = np.minimum(distance, to_new)

    origin = points[chosen][nearest]
    other, share, best = nearest.copy(), np.zeros(len(net)), np.zeros(len(net))
    for i, period in enumerate(chosen):
        way = points[period] - origin
        along, length = ((points - origin) * way).sum(axis=1), np.square(way).sum(axis=1) + 1e-300
        # Of the samples in the right direction, a near one is the better guide.
        merit = along / length * along / np.sqrt(length) * (along > 0)
        wins = merit > best
        other[wins], share[wins], best[wins] = i, (along / length)[wins], merit[wins]
    return Samples(np.array(chosen), nearest, other, share)


class Alone(NamedTuple):
    """The OPFs of some periods, with no storage."""

    memory: WarmStart
    is_infeasible: bool  # any of them
    is_rugged: bool  # some took long, as where the problem is far from convex


def solve_alone(horizon: Horizon, order: Ints, periods: Ints, run: Run) -> Alone:
    """A period that follows the one before starts from it, within its ramps if it can."""
    memories, last = list[WarmStart](), None
    is_infeasible = is_rugged = False
    for done, period in enumerate(periods):
        if done and run.seconds_left <= 0:
            memories += memories[-1:] * (len(periods) - done)
            break
        run.report(Progress("single periods", done, len(periods)))
        grid = ModelNetwork(horizon.side_by_side(slice(period, period + 1)), order)
        problem = Problem(grid, NO_CONTROLS, dc=False)
        workspace = None if last is None else last.workspace
        search = opf.Search(Run(run.workers, run.deadline), _ROUGHLY, Phases(), workspace)
        if last is not None and period == periods[done - 1] + 1:
            _follow(search, problem, last, horizon.ramp * horizon.ramp_hours[period - 1])
        search.from_scratch(problem)
        is_infeasible |= search.outcome is opf.Outcome.INFEASIBLE
        if search.optimum is not None:
            last = search.optimum[1]
            is_rugged |= last.solution.effort.regularised_steps > _FEW_SHIFTS
            memories.append(last.memory)
        else:
            assert search.point is not None
            found = {name: getattr(search.point.state, name) for name in ("va", "vm", "p", "q")}
            memories.append(
                {("variable", name): SavedGroup(np.arange(len(x)), x) for name, x in found.items()}
            )
    memory = WarmStart()
    for key, usual in ChainMap(*memories).items():
        each = [known.get(key, usual) for known in memories]
        if all(np.array_equal(ids, usual.ids) for ids, _ in each):
            memory[key] = SavedGroup(usual.ids, np.array([values for _, values in each]))
    return Alone(memory, is_infeasible, is_rugged)


def _follow(search: opf.Search, problem: Problem, last: Solved, reach: Floats) -> None:
    network, units = problem.network, problem.network.generators
    mu = first_mu(problem, last.guess, None) or 1.0
    for share in _OF_THE_RAMP if np.isfinite(reach).any() else _OF_THE_RAMP[:1]:
        low, high = (
            np.clip(last.guess.state.p + way * share * reach, units.p_min, units.p_max)
            for way in (-1, 1)
        )
        held = problem.on(replace(network, generators=replace(units, p_min=low, p_max=high)))
        if not search.is_over:
            attempt = search.prepare(held, last.guess)
            search.from_earlier(attempt, attempt.case.model.start(last.memory, mu))


def spread(horizon: Horizon, samples: Samples, memory: WarmStart) -> WarmStart:
    """A start for all periods from the solution of the samples."""
    hours, units, start = horizon.profile.hours, horizon.storage, WarmStart()
    for key, (ids, values) in memory.items():
        kind = key[0] if isinstance(key, tuple) else None
        # A multiplier is in proportion to its period's length.
        length = hours[:, None] if kind == "row" else np.ones((len(hours), 1))
        values = values / length[samples.periods]
        near, far = values[samples.nearest], values[samples.other]
        start[key] = SavedGroup(ids, length * (near + samples.share[:, None] * (far - near)))
    if P_ROW in start:  # stored energy is worth about the mean price at its bus
        worth = start[P_ROW].values[:, units.bus].sum(axis=0) / hours.sum()
        start[ENERGY_ROW] = SavedGroup(np.arange(len(units)), np.tile(worth, (len(hours), 1)))
    return start | first_levels(horizon)


def first_levels(horizon: Horizon) -> WarmStart:
    units = horizon.storage
    middle = np.tile((units.level_min + units.level_max) / 2, (len(horizon), 1))
    return {LEVEL: SavedGroup(np.arange(len(units)), middle)}


def watch_from_samples(horizon: Horizon, samples: Ints, memory: WarmStart) -> Watch:
    state = read_schedule(horizon, memory).state
    loading = Verifier(horizon.side_by_side(samples)).base(joined(state)).loading
    units, branches, ramps = horizon.storage, horizon.network.branches, every_limit(horizon).ramps
    # Storage is idle in the samples, and may yet load the branches next to it.
    most = np.maximum(units.charge_max, units.discharge_max)
    power = np.bincount(units.bus, most, len(horizon.network.buses))
    more = np.maximum(power[branches.from_bus], power[branches.to_bus]) / branches.rating
    is_wide = len(units) + ramps.sum() > _WIDE
    least = _IN_USE / 2 if is_wide else _IN_USE
    ratings = loading.reshape(len(samples), -1).max(axis=0) + more / 2 > least
    if ramps.sum() > _FEW_RAMPS:
        ramps &= _ramps_within(horizon, np.ptp(state.p, axis=0) / _RAMP_IN_USE)
    return Watch(ratings, _near_angle_limits(branches, state.va), ramps)


def widened(horizon: Horizon, watch: Watch, va: Floats, p: Floats, loading: Floats) -> Watch:
    """With the limits that a schedule comes near to."""
    steepest = (np.abs(np.diff(p, axis=0)) / horizon.ramp_hours[:, None]).max(axis=0, initial=0.0)
    return Watch(
        watch.ratings | (loading.max(axis=0) > _IN_USE),
        watch.angles | _near_angle_limits(horizon.network.branches, va),
        watch.ramps | (steepest > _RAMP_IN_USE * horizon.ramp) & every_limit(horizon).ramps,
    )


def _ramps_within(horizon: Horizon, move: Floats) -> Bools:
    """The generators that cannot always move so far from one period to the next."""
    if len(horizon) == 1:
        return np.zeros(len(move), bool)
    return horizon.ramp * horizon.ramp_hours.min() < move


def _near_angle_limits(branches: Branches, va: Floats) -> Bools:
    across = va[:, branches.from_bus] - va[:, branches.to_bus]
    near = np.zeros(len(branches), bool)
    for most, limit in ((across.max(0), branches.angle_max), (-across.min(0), -branches.angle_min)):
        near |= limit - most < (1 - _IN_USE) * np.abs(limit) + _NEAR_ANGLE
    return near
