"""Periods of a horizon as a chain problem: (49) of Kardoš, Kourounis and Schenk, with ramps."""

import enum
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gridward.ac.model.base_case import BaseCase
from gridward.ac.model.first_guess import InitialGuess
from gridward.ac.model.state import ModelNetwork
from gridward.arrays import Bools, Floats, Ints
from gridward.grid.controls import NO_CONTROLS
from gridward.grid.horizon import Horizon, Schedule
from gridward.grid.state import State
from gridward.linalg.symbolic import tree_order
from gridward.nlp.chain_problem import Bounds, ChainProblem, PeriodBlock
from gridward.nlp.model import Model, WarmStart
from gridward.nlp.polynomial import Polynomial
from gridward.parallel.communicator import Communicator
from gridward.studies.mpopf import storage
from gridward.studies.opf.elastic import Elastic
from gridward.studies.opf.problem import Problem

P_ROW, Q_ROW = ("row", ("base", "p")), ("row", ("base", "q"))
# A stretch has about so many buses, and at most so many links: its border is dense.
_BUSES, _LINKS = 800, 256
# Beside the weights of `Elastic`, this names a ramp after a rating and before a unit's range.
_RAMP_WEIGHT = 2.0
# A surplus is worth at most two ramps. Storage that mends nothing should stand still.
_LOSS_WEIGHT, _IDLE_WEIGHT = 2 * _RAMP_WEIGHT, 2e-3
# An output with less room than this is fixed.
_NO_ROOM = 1e-9


class Aim(enum.Enum):
    COST = enum.auto()
    VIOLATION = enum.auto()  # the least, whatever it costs
    THRIFT = enum.auto()  # the same, but with no gain from raising the losses


class Watch(NamedTuple):
    """The limits that are in the model. Most never bind, and would double its size."""

    ratings: Bools
    angles: Bools
    ramps: Bools


@dataclass(frozen=True, eq=False)
class Formulation:
    horizon: Horizon
    order: Ints  # of the buses' elimination
    guess: InitialGuess
    watch: Watch
    aim: Aim = Aim.COST
    # For each period and storage unit: 1 if it may not charge, −1 if it may not discharge.
    direction: Ints | None = None

    @cached_property
    def _ramped(self) -> Ints:
        return np.flatnonzero(self.watch.ramps)

    def link_places(self) -> Ints:
        network = self.horizon.network
        at = self.horizon.storage.bus, network.generators.bus[self._ramped]
        rank = tree_order(self.order, network.branches.from_bus, network.branches.to_bus)
        return np.argsort(np.argsort(rank[np.concatenate(at)], kind="stable"))

    def problem(self, periods: Ints, crew: Communicator) -> ChainProblem:
        profile, buses = self.horizon.profile, self.horizon.network.buses
        links = len(self.horizon.storage) + len(self._ramped)
        size = max(min(_BUSES // len(buses), _LINKS // (links + 3)), 1)
        # Loads that depend on voltage are coefficients of the model, as the hours are.
        has_shape = buses.current_load is not None or buses.admittance_load is not None
        built: dict[bytes, PeriodBlock] = {}
        stretches = []
        for run in np.split(periods, np.arange(size, len(periods), size)):
            key = profile.hours[run].tobytes()
            key += profile.load_scale[run].tobytes() if has_shape else b""
            if key not in built:
                built[key] = self._stretch(run)
            stretches.append(built[key])
        retained = storage.retained(self.horizon, periods)
        return ChainProblem(stretches, retained, self._bounds(periods), crew)

    def _stretch(self, periods: Ints) -> PeriodBlock:
        horizon, count, watch = self.horizon, len(periods), self.watch
        network, hours = horizon.side_by_side(periods), horizon.profile.hours[periods]
        branches, n, g = network.branches, len(self.order), len(horizon.network.generators)
        branches = replace(
            branches,
            rating=np.where(np.tile(watch.ratings, count), branches.rating, np.inf),
            angle_min=np.where(np.tile(watch.angles, count), branches.angle_min, -np.inf),
            angle_max=np.where(np.tile(watch.angles, count), branches.angle_max, np.inf),
        )
        # Every period must have the same pieces of the cost curves.
        p_max = np.tile(horizon.network.generators.p_max, count)
        units, each = replace(network.generators, p_max=p_max), np.arange(count)[:, None]
        network = replace(network, branches=branches, generators=units)
        grid = ModelNetwork(network, (self.order + n * each).ravel())
        start = self.guess.state.mapped(lambda values: np.tile(values, count))
        if self.aim is not Aim.COST:
            case, price = Elastic(Problem(grid, NO_CONTROLS, dc=False), start).case, 1.0
            assert isinstance(case, BaseCase)
            toll = _IDLE_WEIGHT
            if self.aim is Aim.THRIFT:
                case.model.add(Polynomial(case.p, np.tile([0.0, _LOSS_WEIGHT], (len(case.p), 1))))
        else:
            price, toll = self.guess.price, 0.0
            case = BaseCase(
                Model(), grid, InitialGuess(start, price * horizon.profile.hours.mean())
            )
            case.close()

        model, at = case.model, horizon.storage.bus + n * each
        levels = storage.add_units(case.ac, horizon.storage, at, hours, price, toll)
        ramped = (self._ramped + g * each).ravel()
        ramps = model.rows("ramp", ramped, 0.0, 0.0)
        model.link(ramps, case.p[ramped], 1.0)
        for sign in (1.0, -1.0) if self.aim is not Aim.COST else ():
            model.segments(("ramp", sign), ramped, ramps, sign, _RAMP_WEIGHT, np.inf)
        links = np.hstack([levels, ramps.reshape(count, -1)])
        return PeriodBlock(model, links, case.p[ramped].reshape(count, -1))

    def _bounds(self, periods: Ints) -> Bounds:
        horizon, variable = self.horizon, self.horizon.profile.variable
        p, q = horizon.loads(periods)
        lower, upper = np.full((2, len(periods), len(horizon.network.generators)), np.nan)
        least, most = (
            horizon.curtailable.generators.p_min[variable],
            horizon.profile.available[periods],
        )
        lower[:, variable], upper[:, variable] = (
            least,
            np.where(most - least > _NO_ROOM, most, least),
        )
        bounds: Bounds = {P_ROW: (-p, -p), Q_ROW: (-q, -q), ("variable", "p"): (lower, upper)}
        reach = np.append(0.0, horizon.ramp_hours)[periods, None] * horizon.ramp[self._ramped]
        reach[periods == 0] = np.inf
        direction = None if self.direction is None else self.direction[periods]
        is_lenient = self.aim is not Aim.COST
        own = storage.bounds(horizon, periods, direction, within_reach=is_lenient)
        return {**bounds, ("row", "ramp"): (-reach, reach), **own}


def read_schedule(horizon: Horizon, memory: WarmStart) -> Schedule:
    """From the solution of all the periods."""
    buses, count = horizon.network.buses, len(memory["variable", "vm"].values)

    def variables(name: object, default: Floats) -> Floats:
        values = np.tile(default, (count, 1))
        if (known := memory.get(("variable", name))) is not None:
            values[:, known.ids] = known.values
        return values

    vm, va, p, q = (memory["variable", name].values for name in ("vm", "va", "p", "q"))
    state = State(vm, va, variables(("base", "b"), buses.switched_b_min), p, q)
    names, idle = ("charge", "discharge", "storage q", "level"), np.zeros(len(horizon.storage))
    return Schedule(state, *(variables(name, idle) for name in names))
