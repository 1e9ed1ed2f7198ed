"""One contingency's block between solves: its active set, its limits, and where it starts."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from gridward.ac.model.base_case import BaseCase
from gridward.ac.model.coupled_state import (
    ActiveSet,
    CoupledState,
    LimitPrices,
    SwitchingMultipliers,
)
from gridward.ac.model.event_state import StartPoint
from gridward.ac.model.state import PenaltyTiers, SoftLimits
from gridward.ac.regulation import Regulation
from gridward.arrays import Bools, Floats, Ints
from gridward.contingency.limits import LimitId
from gridward.contingency.problem import ScopfProblem
from gridward.contingency.start_point import start_point_of
from gridward.grid.state import State
from gridward.nlp.model import WarmStart, only_multipliers
from gridward.nlp.problem import NlpSolution
from gridward.verify import Criteria, Kind, Verdict
from gridward.verify.excesses import RESERVE, voltage_scale

# A limit enters a block when this share of it is in use.
_MONITORED = 0.7
# As shares of `BlockTerms.price`: the first elastic penalty, which lets early solves cross many
# active sets, and the proximal weight on free controls.
_FIRST_ELASTIC_PENALTY = _PROXIMAL_WEIGHT = 1e-3
# The penalty grows by this factor when a block ends this far, per unit, off its active set.
_PENALTY_GROWTH, _OFF_ACTIVE_SET = 10.0, 5e-7
# Past a typical price it grows only for this much. Less comes of two blocks whose active sets
# just overlap, which no penalty would cure.
_FAR_OUTSIDE = 1e-4


class BlockTerms(NamedTuple):
    """What may be broken, and at what price."""

    tiers: PenaltyTiers
    typical: float  # the price of power, by which the objective is scaled
    base_tiers: PenaltyTiers | None = None  # None: the base case is hard
    hard: bool = False  # no overloads, and no mismatches but where there is no supply
    angles: bool = False  # angle limits hold after a contingency too
    switching: bool = True  # a bus may give up its voltage at a reactive limit
    base_waived: SoftLimits | None = None  # as in `Master`
    margin: float = 0.0  # by which limits are tightened, so that a power flow finds them held

    @property
    def price(self) -> float:
        """The scale of a block's multipliers."""
        return min(self.typical, float(self.tiers.prices[0]))

    @property
    def first_elastic_penalty(self) -> float:
        return _FIRST_ELASTIC_PENALTY * self.price

    @property
    def proximal_weight(self) -> float:
        return _PROXIMAL_WEIGHT * self.price

    @property
    def criteria(self) -> Criteria:
        return Criteria(all_hard=self.angles)


class Reading(NamedTuple):
    """What a solve found in one block."""

    state: State
    delta: float
    verdict: Verdict
    memory: WarmStart
    switching: SwitchingMultipliers
    wanted: Floats  # by bus, what a mismatch would save where none is allowed
    largest_multiplier: float  # of a limit
    shadow_prices: dict[LimitId, float]


def sides_of(regulation: Regulation, state: State, delta: float) -> tuple[Ints, Ints]:
    """The saturation and PV/PQ status of the active set on which a valid state lies."""
    units, pv_pq = regulation.network.generators, np.zeros(len(state.vm), np.int64)
    pv_pq[regulation.buses] = regulation.modes_of(state, delta).pv_pq
    due = regulation.base.p + regulation.participation * delta
    return 1 * (due > units.p_max) - 1 * (due < units.p_min), pv_pq


@dataclass(eq=False)
class Block:
    k: int
    active_set: ActiveSet
    start: StartPoint
    rated: Bools  # by branch: its rating is in the model
    angled: Bools  # and its angle limits
    soft: Bools  # by bus: it may have a mismatch
    memory: WarmStart | None = None
    prices: LimitPrices | None = None

    @classmethod
    def entering(
        cls,
        problem: ScopfProblem,
        terms: BlockTerms,
        k: int,
        sides: tuple[Ints, Ints],
        start: tuple[State, float, Verdict],
        earlier: Self | None,
        prices: LimitPrices | None = None,
    ) -> Self:
        """With this saturation and PV/PQ status. It keeps what an `earlier` block learnt."""
        (state, _, verdict), start_point, proximal_weight = (
            start,
            start_point_of(*start),
            terms.proximal_weight,
        )
        if earlier is None:
            active_set = ActiveSet(
                *sides, proximal_weight, terms.first_elastic_penalty if terms.switching else None
            )
            rated, angled = np.zeros((2, len(verdict.loading)), bool)
            block = cls(k, active_set, start_point, rated, angled, np.zeros(len(state.vm), bool))
        else:
            active_set = ActiveSet(*sides, proximal_weight, earlier.active_set.elastic_penalty)
            multipliers = only_multipliers(earlier.memory or {})
            block = replace(earlier, active_set=active_set, start=start_point, memory=multipliers)
        block.prices = prices
        block._watch(problem, terms, state, verdict)
        if not terms.hard:
            block.soften(problem)
        return block

    @property
    def start_point(self) -> StartPoint:
        monitored, soft = np.flatnonzero(self.rated), np.flatnonzero(self.soft)
        return replace(self.start, monitored=monitored, soft=soft)

    def coupled(
        self,
        problem: ScopfProblem,
        terms: BlockTerms,
        regulation: Regulation,
        base: BaseCase | None,
    ) -> CoupledState:
        """Its model: tied to `base`, or with none, at the fixed base point of `regulation`."""
        return CoupledState(
            problem.grid,
            base,
            problem.contingency_set,
            self.k,
            regulation,
            self.active_set,
            self.start_point,
            terms.tiers,
            terms.hard,
            np.flatnonzero(self.angled),
            self.prices,
            terms.margin,
        )

    def move_to(self, terms: BlockTerms, reading: Reading) -> None:
        self.start = start_point_of(reading.state, reading.delta, reading.verdict)
        self.active_set, self.memory = (
            replace(self.active_set, proximal_weight=terms.proximal_weight),
            reading.memory,
        )

    def set_elastic_penalty(self, elastic_penalty: float) -> None:
        if self.active_set.elastic_penalty is not None:
            self.active_set = replace(self.active_set, elastic_penalty=elastic_penalty)

    def soften(self, problem: ScopfProblem) -> None:
        """Allow mismatches at the buses of the event and of its violations, and next to them."""
        network, contingency_set, start = problem.network, problem.contingency_set, self.start
        f, t = network.branches.from_bus, network.branches.to_bus
        if self.prices is not None:  # only where the event strikes
            struck = f[contingency_set.opened[self.k]], t[contingency_set.opened[self.k]]
            self.soft[
                np.concatenate([*struck, network.generators.bus[contingency_set.removed[self.k]]])
            ] = True
            return
        buses: Bools = (start.p_mismatch != 0) | (start.q_mismatch != 0)
        buses[network.generators.bus[contingency_set.removed[self.k]]] = True
        touched = (start.overload > 0) | buses[f] | buses[t]
        touched[contingency_set.opened[self.k]] = True
        buses[f[touched]] = buses[t[touched]] = True
        self.soft |= buses

    def widen(self, problem: ScopfProblem, terms: BlockTerms, reading: Reading) -> bool:
        """Let in the limits that were broken, and the mismatches that would pay. True if any."""
        found, least = reading.verdict.violations, terms.tiers.prices[0]
        is_wanting = not (
            self.rated[found.element[found.kind == Kind.OVERLOAD]].all()
            and self.angled[found.element[found.kind == Kind.ANGLE]].all()
        )
        self._watch(problem, terms, reading.state, reading.verdict)
        if terms.hard or self.prices is not None:
            return is_wanting
        self.soft |= reading.wanted > 0.5 * least
        return is_wanting or bool((reading.wanted > 1.01 * least).any())

    def switch(
        self, terms: BlockTerms, switching: SwitchingMultipliers, exploring: bool
    ) -> tuple[bool, bool]:
        """See `Blocks.switch`."""
        active_set, is_outside = self.active_set, switching.violation > _OFF_ACTIVE_SET
        if (elastic_penalty := active_set.elastic_penalty) is None or not (exploring or is_outside):
            return False, False
        saturation, pv_pq = switching.neighbour(
            0.5 * (terms.first_elastic_penalty if exploring else elastic_penalty)
        )
        if switching.violation > (
            _OFF_ACTIVE_SET if elastic_penalty < terms.price else _FAR_OUTSIDE
        ):
            elastic_penalty *= _PENALTY_GROWTH
        self.active_set = replace(
            active_set, saturation=saturation, pv_pq=pv_pq, elastic_penalty=elastic_penalty
        )
        has_moved = (saturation != active_set.saturation).any() or (pv_pq != active_set.pv_pq).any()
        return is_outside, bool(has_moved)

    def _watch(
        self, problem: ScopfProblem, terms: BlockTerms, state: State, verdict: Verdict
    ) -> None:
        branches = problem.network.branches
        if terms.angles:
            spread = state.va[branches.from_bus] - state.va[branches.to_bus]
            low, high = branches.angle_min, branches.angle_max
            room = (1 - _MONITORED) * np.minimum(high - low, np.pi) / 2
            self.angled |= (spread < low + room) | (spread > high - room)
        self.rated |= (verdict.loading > _MONITORED) & np.isfinite(branches.emergency_rating)


def read_block(
    problem: ScopfProblem,
    terms: BlockTerms,
    k: int,
    coupled: CoupledState,
    view: NlpSolution,
    base: State,
) -> Reading:
    state, delta = coupled.read(view, base)
    verdict = problem.verifier.contingency(
        base, problem.contingency_set, k, state, delta, terms.criteria
    )
    switching, (ratings, voltages, reserve) = coupled.switching(view), coupled.multipliers(view)
    by_kind = {
        Kind.OVERLOAD: ratings,
        Kind.VOLTAGE: voltages * (state.vm > 0) / voltage_scale(problem.network),
        RESERVE: np.array([reserve]),
    }
    # Elastic penalties and proximal terms alone give multipliers of up to the first such penalty.
    shadow_prices = {
        LimitId(k, kind, at, int(np.sign(values[at]))): abs(float(values[at]))
        for kind, values in by_kind.items()
        for at in np.flatnonzero(np.abs(values) > 2 * terms.first_elastic_penalty).tolist()
    }
    return Reading(
        state,
        delta,
        verdict,
        coupled.model.remember(view),
        switching,
        coupled.prices(view),
        coupled.largest_multiplier(view, switching),
        shadow_prices,
    )
