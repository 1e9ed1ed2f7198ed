"""How the generators respond to a contingency: droop control and voltage regulation.

With the base case's outputs p0 and voltages v0, participation factors α and one signal δ,

    p = clip(p0 + α·δ, p_min, p_max)                                       at each generator,
    v = v0,  or  v > v0 and q = q_min,  or  v < v0 and q = q_max           at each regulated bus.

These are (10)–(12) and (13)–(15) of Petra and Aravena, "Solving realistic security-constrained
optimal power flow problems". Both are complementarity conditions. An `ActiveSet` picks one of the
three cases at each generator and each bus, and on it the response is smooth.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from gridward.arrays import Bools, Floats, Ints
from gridward.grid.contingency_set import ContingencySet
from gridward.grid.network import Network
from gridward.grid.state import State

# A voltage this close to the base case's, per unit, is being held.
_HELD = 1e-9
# Algorithm 2's ε: a bus within this share of its reactive range from a limit is at that limit.
_AT_LIMIT = 1e-3


@dataclass(frozen=True, eq=False)
class ActiveSet:
    """Which generators are at a real limit, and which buses at a reactive one."""

    saturation: Ints  # by generator: 0 follows δ or does not respond, +1 is at Pmax, −1 at Pmin
    pv_pq: Ints  # by bus: 0 is PV or unregulated, +1 is PQ at Qmin and may rise, −1 is PQ at Qmax

    @classmethod
    def empty(cls, network: Network) -> Self:
        """Every responding generator follows δ, and every regulated bus holds its voltage."""
        generators, buses = len(network.generators), len(network.buses)
        return cls(np.zeros(generators, np.int64), np.zeros(buses, np.int64))

    def differs_from(self, other: "ActiveSet") -> bool:
        return bool(
            (self.saturation != other.saturation).any() or (self.pv_pq != other.pv_pq).any()
        )


@dataclass(frozen=True, eq=False)
class Regulation:
    """The controls that are left after one contingency, at one base point.

    The generators of a bus share its reactive power, so reactive limits are summed by bus.
    """

    network: Network
    base: State
    running: Bools  # by generator
    participation: Floats  # α, by generator
    buses: Ints  # the regulated buses: those with a running generator that regulates
    q_min: Floats  # by regulated bus
    q_max: Floats

    @classmethod
    def of(cls, network: Network, base: State, contingency_set: ContingencySet, k: int) -> Self:
        units = network.generators
        running = np.ones(len(units), bool)
        running[contingency_set.removed[k]] = False
        regulating = running & units.regulates
        buses, bus_of = np.unique(units.bus[regulating], return_inverse=True)
        q_min, q_max = (
            np.bincount(bus_of, limit[regulating], len(buses)).astype(float)
            for limit in (units.q_min, units.q_max)
        )
        participation = running * contingency_set.participation[contingency_set.group[k]]
        return cls(network, base, running, participation, buses, q_min, q_max)

    def by_bus(self, values: Floats) -> Floats:
        """Sums over the generators of each bus."""
        bus, count = self.network.generators.bus, len(self.network.buses)
        return np.bincount(bus, values, count).astype(float)

    def outputs(self, delta: float) -> Floats:
        """Each generator's real output at this δ."""
        units = self.network.generators
        due = np.clip(self.base.p + self.participation * delta, units.p_min, units.p_max)
        return np.where(self.participation != 0, due, self.running * self.base.p)

    def regulated_q(self, q: Floats) -> Floats:
        """By regulated bus, the sum of `q` over its regulating generators."""
        return self.by_bus(q * (self.running & self.network.generators.regulates))[self.buses]

    def shared_q(self, total: Floats) -> Floats:
        """Each generator's part of its bus's `total`, at the same fraction of its range."""
        units = self.network.generators
        regulating = self.running & units.regulates
        reach = 1.0 + np.abs(total).max(initial=0.0) + np.abs(self.base.q).sum()
        low: Floats = np.where(np.isfinite(units.q_min), units.q_min, -reach) * regulating
        span: Floats = np.where(np.isfinite(units.q_max), units.q_max, reach) * regulating - low
        fraction = np.zeros(len(self.network.buses))
        spare = total - self.by_bus(low)[self.buses]
        fraction[self.buses] = spare / np.maximum(self.by_bus(span)[self.buses], 1e-300)
        shared = low + np.clip(fraction, 0.0, 1.0)[units.bus] * span
        return np.where(regulating, shared, self.running * self.base.q)

    def saturation_points(self) -> Floats:
        """The values of δ at which some responding generator reaches a limit, in no order."""
        units, on = self.network.generators, self.participation != 0
        room = np.array([units.p_min, units.p_max]) - self.base.p
        return np.ravel(room[:, on] / self.participation[on])

    def saturation(self, delta: float) -> Ints:
        """`ActiveSet.saturation` at this δ."""
        units, due = self.network.generators, self.base.p + self.participation * delta
        side = np.where(due >= units.p_max, 1, np.where(due <= units.p_min, -1, 0))
        return np.where(self.participation != 0, side, 0)

    def followers(self, active_set: ActiveSet) -> Bools:
        """By generator: it responds and is at no limit, so that its output is p0 + α·δ."""
        return (self.participation != 0) & (active_set.saturation == 0)

    def active_set_of(self, state: State, delta: float) -> ActiveSet:
        """The active set of a state that obeys the response exactly."""
        rise, pv_pq = (state.vm - self.base.vm)[self.buses], np.zeros(len(state.vm), np.int64)
        pv_pq[self.buses] = np.where(np.abs(rise) > _HELD, np.sign(rise), 0)
        return ActiveSet(self.saturation(delta), pv_pq)

    def delta_for(self, total: float) -> float:
        """The δ at which the outputs come nearest to this total, by bisection."""
        corners = np.append(0.0, self.saturation_points())
        corners = corners[np.isfinite(corners)]
        low, high = corners.min() - 1.0, corners.max() + 1.0
        for _ in range(60):
            delta = (low + high) / 2
            low, high = (delta, high) if self.outputs(delta).sum() < total else (low, delta)
        return delta

    def crush(self, relaxed: State) -> ActiveSet:
        """The active set nearest to a state that obeys the response only roughly.

        These are Algorithms 1 and 2 of Petra and Aravena: δ is that which gives the same total
        output, and a bus becomes PQ where its reactive power is at a limit.
        """
        delta = self.delta_for(float(relaxed.p.sum()))
        q, rise = self.regulated_q(relaxed.q), (relaxed.vm - self.base.vm)[self.buses]
        span = self.q_max - self.q_min
        near = _AT_LIMIT * np.where(np.isfinite(span), span, 1.0)
        pv_pq = np.zeros(len(relaxed.vm), np.int64)
        pv_pq[self.buses[(q <= self.q_min + near) & (rise > 0)]] = 1
        pv_pq[self.buses[(q >= self.q_max - near) & (rise < 0)]] = -1
        return ActiveSet(self.saturation(delta), pv_pq)


def angle_references(network: Network, contingency_set: ContingencySet, k: int) -> Ints:
    """A bus in each island that survives contingency `k`. The first is in the one δ balances."""
    buses, origin = network.buses, contingency_set.origin[k]
    references = np.flatnonzero(buses.is_reference)
    references = references[~np.isin(references, contingency_set.separated[k])]
    if origin < 0:
        return references
    is_struck = buses.island[references] == buses.island[origin]
    return np.array(
        [*(references[is_struck] if is_struck.any() else [origin]), *references[~is_struck]]
    )
