"""Which generators respond to an event at a base point, and which of them are at a limit."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from gridward.arrays import Bools, Floats, Ints
from gridward.grid.contingency_set import ContingencySet
from gridward.grid.network import Network
from gridward.grid.state import State

# A voltage this close to the base case's is being held.
_HELD = 1e-9
# Algorithm 2's ε: a bus within this share of its reactive range from a limit is at that limit.
_AT_LIMIT = 1e-3


class Modes(NamedTuple):
    """Which generators are at a limit: an active set of the response."""

    delta: float
    follows: Bools  # by generator: its output is p0 + α·δ, and not a limit
    pv_pq: Ints  # by regulated bus: 0 holds its voltage, +1 is at Qmin and may rise, −1 at Qmax


@dataclass(frozen=True, eq=False)
class Regulation:
    """The controls that are left after one event. The units of a bus share its reactive power."""

    network: Network
    base: State
    running: Bools  # by generator
    participation: Floats
    buses: Ints  # those with a running unit that regulates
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
        units = self.network.generators
        due = np.clip(self.base.p + self.participation * delta, units.p_min, units.p_max)
        return np.where(self.participation != 0, due, self.running * self.base.p)

    def regulated_q(self, q: Floats) -> Floats:
        return self.by_bus(q * (self.running & self.network.generators.regulates))[self.buses]

    def shared_q(self, total: Floats) -> Floats:
        """Each unit's part of its bus's `total`, at the same fraction of its range."""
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

    def saturation_points(self) -> tuple[Floats, Floats]:
        """For each responder, the δ at which it reaches its lower and its upper limit."""
        units, on = self.network.generators, self.participation != 0
        ends = (np.array([units.p_min, units.p_max]) - self.base.p)[:, on] / self.participation[on]
        return ends.min(axis=0), ends.max(axis=0)

    def modes_of(self, state: State, delta: float) -> Modes:
        """Those of a state that obeys the response exactly."""
        rise = (state.vm - self.base.vm)[self.buses]
        pv_pq = np.where(np.abs(rise) > _HELD, np.sign(rise), 0).astype(np.int64)
        return Modes(delta, self.followers(delta), pv_pq)

    def followers(self, delta: float) -> Bools:
        low, high = self.saturation_points()
        follows = self.participation != 0
        follows[follows] = (low < delta) & (delta < high)
        return follows

    def delta_for(self, total: float) -> float:
        """The δ at which the outputs come nearest to this total."""
        corners = np.concatenate([[0.0], *self.saturation_points()])
        corners = corners[np.isfinite(corners)]
        low, high = corners.min() - 1.0, corners.max() + 1.0
        for _ in range(60):
            delta = (low + high) / 2
            low, high = (delta, high) if self.outputs(delta).sum() < total else (low, delta)
        return delta

    def crush(self, relaxed: State) -> Modes:
        """The modes nearest to a state that obeys the response only roughly.

        These are Algorithms 1 and 2 of Petra and Aravena, "Solving realistic security-constrained
        optimal power flow problems": δ is that which gives the same change in total output, and
        a bus becomes PQ where its reactive power is at a limit.
        """
        delta = self.delta_for(float(relaxed.p.sum()))
        q, rise = self.regulated_q(relaxed.q), (relaxed.vm - self.base.vm)[self.buses]
        span = self.q_max - self.q_min
        near = _AT_LIMIT * np.where(np.isfinite(span), span, 1.0)
        pv_pq = (q <= self.q_min + near) * (rise > 0) * 1 - (q >= self.q_max - near) * (rise < 0)
        return Modes(delta, self.followers(delta), pv_pq)
