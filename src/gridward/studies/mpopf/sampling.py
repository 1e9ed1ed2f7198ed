"""A warm start for all periods, from the OPFs of a few sample periods.

Each period is a point whose coordinates are its net load and the columns of its profile. Samples
are chosen far apart among those points and solved without storage or ramps. Every other period
starts from an interpolation between two of their optima.
"""

from collections import ChainMap
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridward.arrays import Floats, Ints
from gridward.clock import Phases
from gridward.grid.horizon import Horizon
from gridward.grid.network_state import switched_side_by_side
from gridward.nlp.chain_problem import LEVEL
from gridward.nlp.model import SavedGroup, WarmStart
from gridward.runtime.run import Progress, Run
from gridward.studies.mpopf.formulation import P_ROW
from gridward.studies.mpopf.options import MpopfOptions
from gridward.studies.mpopf.storage import ENERGY_ROW
from gridward.studies.opf.problem import OpfProblem
from gridward.studies.opf.search import OpfSearch, SolutionStatus
from gridward.studies.opf.warm_start import OpfOptimum, initial_barrier

_SAMPLE_TOL = 1e-3  # a start needs no more
# A period that follows another is first held within this share of its ramps, so that the start is
# strictly inside them. Solved with no foresight it may need more room, and then gets the second.
_RAMP_SHARES = 0.9, 3.0


class SamplePeriods(NamedTuple):
    """The samples, and for each period of the horizon the two between which it lies."""

    periods: Ints
    nearest: Ints  # by period: a position in `periods`
    other: Ints
    share: Floats  # how far the period lies on the way from `nearest` to `other`


def every_period(horizon: Horizon) -> SamplePeriods:
    """Each period as its own sample."""
    every = np.arange(len(horizon))
    return SamplePeriods(every, every, every, np.zeros(len(every)))


def choose_samples(horizon: Horizon) -> SamplePeriods:
    """The peak, and then each time the period that is least like those already chosen."""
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
        # Prefer a sample that lies in the period's own direction from `origin`, and is near.
        merit = along / length * along / np.sqrt(length) * (along > 0)
        wins = merit > best
        other[wins], share[wins], best[wins] = i, (along / length)[wins], merit[wins]
    return SamplePeriods(np.array(chosen), nearest, other, share)


class SampleOptima(NamedTuple):
    """The OPFs of some periods, with no storage."""

    values: WarmStart  # variables and multipliers by name, with a line for each sample
    is_infeasible: bool  # some sample is, which storage may yet mend
    is_nonconvex: bool  # some sample needed much regularisation, and so may have several optima


def solve_samples(
    horizon: Horizon, order: Ints, periods: Ints, run: Run, options: MpopfOptions
) -> SampleOptima:
    """Solve the OPF of each period. One that follows the last starts from it, within its ramps."""
    solutions, last = list[WarmStart](), None
    is_infeasible = is_nonconvex = False
    for done, period in enumerate(periods):
        if done and run.budget.is_spent:
            solutions += solutions[-1:] * (len(periods) - done)
            break
        run.report(Progress("single periods", done, len(periods)))
        problem = OpfProblem(switched_side_by_side(horizon, slice(period, period + 1)), order)
        quiet = Run(workers=run.workers, budget=run.budget)
        search = OpfSearch(quiet, _SAMPLE_TOL, Phases(), None if last is None else last.kkt)
        if last is not None and period == periods[done - 1] + 1:
            _solve_within_ramps(
                search, problem, last, horizon.ramp * horizon.ramp_hours[period - 1]
            )
        search.solve_cold(problem)
        is_infeasible |= search.status is SolutionStatus.INFEASIBLE
        if search.optimum is not None:
            last = search.optimum
            is_nonconvex |= last.solution.effort.regularised_steps > options.most_regularised_steps
            solutions.append(last.warm_start)
        else:
            assert search.point is not None
            found = {name: getattr(search.point.state, name) for name in ("va", "vm", "p", "q")}
            solutions.append(
                {("variable", name): SavedGroup(np.arange(len(x)), x) for name, x in found.items()}
            )
    # Keep the groups of variables and rows that have the same elements in every sample.
    solution = WarmStart()
    for key, usual in ChainMap(*solutions).items():
        each = [known.get(key, usual) for known in solutions]
        if all(np.array_equal(ids, usual.ids) for ids, _ in each):
            solution[key] = SavedGroup(usual.ids, np.array([values for _, values in each]))
    return SampleOptima(solution, is_infeasible, is_nonconvex)


def _solve_within_ramps(
    search: OpfSearch, problem: OpfProblem, last: OpfOptimum, reach: Floats
) -> None:
    network, units = problem.network, problem.network.generators
    mu = initial_barrier(problem, last.guess, None) or 1.0
    for share in _RAMP_SHARES if np.isfinite(reach).any() else _RAMP_SHARES[:1]:
        low, high = (
            np.clip(last.guess.state.p + way * share * reach, units.p_min, units.p_max)
            for way in (-1, 1)
        )
        held = replace(network, generators=replace(units, p_min=low, p_max=high))
        if not search.is_over:
            built = search.build(replace(problem, network=held), last.guess)
            search.solve_warm(built, built.case.model.start(last.warm_start, mu))


def interpolate(horizon: Horizon, samples: SamplePeriods, solution: WarmStart) -> WarmStart:
    """A start for all periods from the solution of the samples."""
    hours, units, start = horizon.profile.hours, horizon.storage, WarmStart()
    for key, (ids, values) in solution.items():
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
    """A start for the storage levels alone: the middle of their ranges."""
    units = horizon.storage
    middle = np.tile((units.level_min + units.level_max) / 2, (len(horizon), 1))
    return {LEVEL: SavedGroup(np.arange(len(units)), middle)}
