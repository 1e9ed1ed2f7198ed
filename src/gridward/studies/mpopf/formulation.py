"""The multi-period OPF, as a chain of periods that only storage and ramps link.

It is problem (49) of Kardoš, Kourounis and Schenk, "Structure-Exploiting Interior Point Methods".
With h_n the length of period n in hours, and p_n the generators' outputs in it:

    minimise    Σ h_n·f(p_n)
    subject to  the constraints of an OPF in each period          (49a) to (49f)
                ε_min ≤ ε_n ≤ ε_max                               (49g)
                the storage levels ε_n follow their update        (52), see `storage.py`
                |p_n − p_(n−1)| ≤ ramp·(h_n + h_(n−1))/2

The paper writes no equation for ramps. Here they bind only a unit that is on in both periods.

Consecutive periods form a `PeriodBlock`, in which they stand side by side as islands. Loads,
available outputs and units that are off are only bounds, so most blocks share one model.
"""

import enum
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gridward.ac.model.base_case import BaseCase
from gridward.ac.model.first_guess import InitialGuess
from gridward.ac.model.linear_limits import add_angle_rows
from gridward.ac.model.state import ModelNetwork
from gridward.arrays import Bools, Floats, Ints
from gridward.grid.horizon import Horizon, Schedule
from gridward.grid.network import Network
from gridward.grid.network_state import switched_side_by_side, with_statuses
from gridward.grid.state import State
from gridward.linalg.symbolic import tree_order
from gridward.nlp.chain_problem import Bounds, ChainProblem, PeriodBlock
from gridward.nlp.model import Model, WarmStart
from gridward.nlp.polynomial import Polynomial
from gridward.parallel.communicator import Communicator
from gridward.studies.mpopf import storage
from gridward.studies.mpopf.options import MpopfOptions
from gridward.studies.mpopf.working_set import ModelledLimits
from gridward.studies.opf.constraints import ANGLES
from gridward.studies.opf.elastic import ElasticProblem
from gridward.studies.opf.problem import OpfProblem

# The keys of the power balances in a `WarmStart`. Their multipliers are the LMPs.
P_ROW, Q_ROW = ("row", ("base", "p")), ("row", ("base", "q"))
# Weights in the elastic problem, beside those of `opf/constraints.py`. A ramp yields after a rating
# and before a unit's range.
_RAMP_WEIGHT = 2.0
# Wasting power in a period eases at most two ramps, those into and out of it. At this weight on
# generation, raising the losses therefore gains nothing.
_LOSS_WEIGHT = 2 * _RAMP_WEIGHT
# A small weight on charging and discharging keeps storage idle where it lessens no violation.
_STORAGE_WEIGHT = 2e-3
# Per unit. An output with a narrower range is fixed, since the method needs an interior.
_NO_ROOM = 1e-9


class MpopfObjective(enum.Enum):
    """What a solve minimises."""

    COST = enum.auto()
    VIOLATION = enum.auto()  # the elastic problem
    VIOLATION_AND_LOSSES = enum.auto()  # the same, with a weight on generation


@dataclass(frozen=True, eq=False)
class MpopfFormulation:
    """All that is needed to build the model of any periods of a horizon, on any worker."""

    horizon: Horizon
    order: Ints  # in which the buses are eliminated from the KKT system
    guess: InitialGuess  # for one period
    limits: ModelledLimits
    options: MpopfOptions
    objective: MpopfObjective = MpopfObjective.COST
    # For each period and storage unit: 1 if it may not charge, −1 if it may not discharge.
    direction: Ints | None = None

    @cached_property
    def _ramped(self) -> Ints:
        return np.flatnonzero(self.limits.ramps)

    @property
    def _is_elastic(self) -> bool:
        return self.objective is not MpopfObjective.COST

    def link_places(self) -> Ints:
        """The place of each storage unit and ramp when they follow the buses' elimination tree."""
        network = self.horizon.network
        at = self.horizon.storage.bus, network.generators.bus[self._ramped]
        rank = tree_order(self.order, network.branches.from_bus, network.branches.to_bus)
        return np.argsort(np.argsort(rank[np.concatenate(at)], kind="stable"))

    def problem(self, periods: Ints, communicator: Communicator) -> ChainProblem:
        """One worker's part of the problem: these consecutive periods."""
        horizon, options = self.horizon, self.options
        # The border of a block is padded to a multiple of four links for each period.
        links = len(horizon.storage) + len(self._ramped) + 3
        by_buses = options.buses_per_block // len(horizon.network.buses)
        size = max(min(by_buses, options.links_per_block // links), 1)
        built: dict[bytes, PeriodBlock] = {}
        blocks = []
        for own in np.split(periods, np.arange(size, len(periods), size)):
            if (key := self._coefficients(own)) not in built:
                built[key] = self._block(own)
            blocks.append(built[key])
        retained = storage.retained(horizon, periods)
        return ChainProblem(blocks, retained, self._bounds(periods), communicator)

    def _coefficients(self, periods: Ints) -> bytes:
        """What the model of these periods depends on, other than its bounds."""
        horizon, buses = self.horizon, self.horizon.network.buses
        key = horizon.profile.hours[periods].tobytes()
        if buses.current_load is not None or buses.admittance_load is not None:
            key += horizon.profile.load_scale[periods].tobytes()
        if horizon.branch_status is not None:
            key += horizon.branch_status[periods].tobytes()
        return key

    def _block(self, periods: Ints) -> PeriodBlock:
        horizon, count = self.horizon, len(periods)
        buses, generators = len(self.order), len(horizon.network.generators)
        copy = np.arange(count)[:, None]
        network, order = self._block_network(periods), (self.order + buses * copy).ravel()
        start = self.guess.state.mapped(lambda values: np.tile(values, count))
        if self._is_elastic:
            case = ElasticProblem(OpfProblem(network, order), start).case
            assert isinstance(case, BaseCase)
            if self.objective is MpopfObjective.VIOLATION_AND_LOSSES:
                case.model.add(Polynomial(case.p, np.tile([0.0, _LOSS_WEIGHT], (len(case.p), 1))))
        else:
            guess = InitialGuess(start, self.guess.price * horizon.profile.hours.mean())
            case = BaseCase(Model(), ModelNetwork(network, order), guess)
            case.close()
        self._add_switched_angles(case, periods)

        levels = storage.add_units(
            case.ac,
            horizon.storage,
            at=horizon.storage.bus + buses * copy,
            hours=horizon.profile.hours[periods],
            typical_price=1.0 if self._is_elastic else self.guess.price,
            throughput_cost=_STORAGE_WEIGHT if self._is_elastic else 0.0,
        )
        # A ramp's row holds this period's output. The chain subtracts that of the period before.
        ramped = (self._ramped + generators * copy).ravel()
        ramps = case.model.rows("ramp", ramped, 0.0, 0.0)
        case.model.link(ramps, case.p[ramped], 1.0)
        self._make_elastic(case.model, "ramp", ramped, ramps, _RAMP_WEIGHT)
        links = np.hstack([levels, ramps.reshape(count, -1)])
        return PeriodBlock(case.model, links, case.p[ramped].reshape(count, -1))

    def _block_network(self, periods: Ints) -> Network:
        """These periods side by side, with the working set's limits.

        A chain needs the same variables and rows in every period. So each unit is on and has its
        whole range, which fixes the pieces of its cost curve, and an open branch keeps its rating.
        """
        horizon, count = self.horizon, len(periods)
        network, own = (
            switched_side_by_side(horizon, periods, all_units_on=True),
            horizon.network.branches,
        )
        has_angle_limits = self.limits.angles & ~self._is_switched
        branches = replace(
            network.branches,
            rating=np.tile(np.where(self.limits.ratings, own.rating, np.inf), count),
            angle_min=np.tile(np.where(has_angle_limits, own.angle_min, -np.inf), count),
            angle_max=np.tile(np.where(has_angle_limits, own.angle_max, np.inf), count),
        )
        units = replace(network.generators, p_max=np.tile(horizon.network.generators.p_max, count))
        return replace(network, branches=branches, generators=units)

    @cached_property
    def _is_switched(self) -> Bools:
        """Which branches are open in some period."""
        status = self.horizon.branch_status
        if status is None:
            return np.zeros(len(self.limits.angles), bool)
        return np.count_nonzero(~status, axis=0) > 0

    def _add_switched_angles(self, case: BaseCase, periods: Ints) -> None:
        """Add a row for the angle of each switched branch, unbounded while the branch is open."""
        if (limited := self.limits.angles & self._is_switched).any():
            branches = switched_side_by_side(self.horizon, periods).branches
            at = np.flatnonzero(np.tile(limited, len(periods)))
            rows = add_angle_rows(case.model, branches, case.ac.va, at, "switched angle")
            self._make_elastic(case.model, "switched angle", at, rows, ANGLES.weight)

    def _make_elastic(self, model: Model, name: str, ids: Ints, rows: Ints, weight: float) -> None:
        for direction in (1.0, -1.0) if self._is_elastic else ():
            model.segments((name, direction), ids, rows, direction, weight, np.inf)

    def _bounds(self, periods: Ints) -> Bounds:
        """What differs from period to period. NaN keeps the bound of the block's model."""
        horizon, variable = self.horizon, self.horizon.profile.variable
        load_p, load_q = horizon.loads(periods)
        lower, upper = np.full((2, len(periods), len(horizon.network.generators)), np.nan)
        least = horizon.curtailable.generators.p_min[variable]
        available = horizon.profile.available[periods]
        lower[:, variable] = least
        upper[:, variable] = np.where(available - least > _NO_ROOM, available, least)
        reach = np.append(0.0, horizon.ramp_hours)[periods, None] * horizon.ramp[self._ramped]
        reach[periods == 0] = np.inf

        bounds: Bounds = {}
        if (status := horizon.generator_status) is not None:
            is_off = ~status[periods]
            lower[is_off] = upper[is_off] = 0.0
            reach[(is_off | ~status[periods - 1])[:, self._ramped]] = np.inf
            bounds["variable", "q"] = np.where(is_off, 0.0, np.nan), np.where(is_off, 0.0, np.nan)
            bounds["row", "linear"] = _linear_bounds(horizon.network, status[periods])
        direction = None if self.direction is None else self.direction[periods]
        return {
            **bounds,
            P_ROW: (-load_p, -load_p),
            Q_ROW: (-load_q, -load_q),
            ("variable", "p"): (lower, upper),
            ("row", "ramp"): (-reach, reach),
            **storage.bounds(horizon, periods, direction, within_reach=self._is_elastic),
        }


def _linear_bounds(network: Network, generator_status: Bools) -> tuple[Floats, Floats]:
    """By period, the bounds of the linear limits, some of which lapse while their units are off."""
    patterns, pattern_of = np.unique(generator_status, axis=0, return_inverse=True)
    limits = [with_statuses(network, None, is_on).linear_limits for is_on in patterns]
    lower = np.array([[limit.lower for limit in each] for each in limits], float)
    upper = np.array([[limit.upper for limit in each] for each in limits], float)
    return lower[pattern_of.ravel()], upper[pattern_of.ravel()]


def schedule_of(horizon: Horizon, solution: WarmStart, periods: Ints | None = None) -> Schedule:
    """The schedule in a solution of these periods; by default of all."""
    chosen = slice(None) if periods is None else periods
    count, idle = len(solution["variable", "vm"].values), np.zeros(len(horizon.storage))

    def variables(name: object, default: Floats) -> Floats:
        values = np.tile(default, (count, 1))
        if (known := solution.get(("variable", name))) is not None:
            values[:, known.ids] = known.values
        return values

    states = State(
        vm=solution["variable", "vm"].values,
        va=solution["variable", "va"].values,
        switched_b=variables(("base", "b"), horizon.network.buses.switched_b_min),
        p=solution["variable", "p"].values,
        q=solution["variable", "q"].values,
    )
    return Schedule(
        horizon.with_own_statuses(states, chosen),
        charge=variables("charge", idle),
        discharge=variables("discharge", idle),
        storage_q=variables("storage q", idle),
        level=variables("level", idle),
    )
