"""The cheapest state after one event, at a fixed base point (§3.2 and §4.2 of Petra and Aravena).

The response is a set of complementarity conditions. `restricted` picks one side of each, and is
exact on that active set. `relaxed` allows each product to be a small ε, and so can leave it.
"""

import numpy as np

from gridward.ac.model.event_state import EventState, StartPoint
from gridward.ac.model.state import ModelNetwork, PenaltyTiers, add_tiers
from gridward.ac.regulation import Modes, Regulation
from gridward.arrays import Floats, Ints
from gridward.grid.contingency_set import ContingencySet
from gridward.grid.state import State
from gridward.nlp.model import Model, Stage
from gridward.nlp.problem import NlpSolution
from gridward.nlp.products import Products

_EPSILON = 1e-4
_ONE = np.zeros(1, np.int64)
# A multiplier below this share of the cheapest penalty is no reason to change a mode.
_WORTH_SWITCHING = 1e-2


class _Recourse:
    """Buses other than the soft ones may book only real power, in the first tier."""

    def __init__(
        self,
        grid: ModelNetwork,
        contingency_set: ContingencySet,
        k: int,
        regulation: Regulation,
        start_point: StartPoint,
        tiers: PenaltyTiers,
        constant_p: Floats,
        vm_bounds: tuple[Floats, Floats],
        q_bounds: tuple[Floats, Floats],
        delta_bounds: tuple[float, float],
    ) -> None:
        buses, units, start = grid.network.buses, grid.network.generators, start_point.state
        self.regulation, self.model = regulation, Model()
        self.model.typical_slope = float(tiers.prices[0])
        held_q = regulation.base.q * (regulation.running & ~units.regulates)
        load = (
            buses.load_p - regulation.by_bus(constant_p),
            buses.load_q - regulation.by_bus(held_q),
        )
        contingency = EventState(
            self.model, grid, "after", contingency_set, k, start, load, vm_bounds
        )
        self.ac = ac = contingency.ac
        at = start_point.soft
        ac.soften_balances(at, tiers, start_point.p_mismatch[at], start_point.q_mismatch[at])
        rest, first = (
            np.delete(np.arange(len(buses)), at),
            PenaltyTiers(*(part[:1] for part in tiers)),
        )
        for sign in (1.0, -1.0):
            balance_slack = -sign * start_point.p_mismatch[rest]
            add_tiers(self.model, "elsewhere", rest, ac.p_row[rest], sign, first, balance_slack)
        self._tiers, self._rest = tiers, rest
        contingency.limit_flows(
            start_point.monitored, tiers, start_point.overload[start_point.monitored]
        )
        self.q = self.model.variables(
            "q", regulation.buses, *q_bounds, regulation.regulated_q(start.q)
        )
        self.model.link(ac.q_row[regulation.buses], self.q, -1.0)
        self.delta = self.model.variables(
            "delta", _ONE, *delta_bounds, start_point.delta, Stage.BLOCK
        )
        contingency.close()

    def stiff_buses(self, solution: NlpSolution) -> Ints:
        """Those that would have taken more slack, had they been soft."""
        at, prices = self._rest, self._tiers.prices
        on_p, on_q = (np.abs(solution.y[rows[at]]) for rows in (self.ac.p_row, self.ac.q_row))
        return at[(on_p > prices[1]) | (on_q > prices[0])]

    def read(self, x: Floats) -> tuple[State, float]:
        delta, regulation = float(x[self.delta[0]]), self.regulation
        p, q = regulation.outputs(delta), regulation.shared_q(x[self.q])
        return self.ac.read(x, p, q, regulation.base.switched_b), delta


class Restricted(_Recourse):
    """Problem (20) with the given modes.

    With `within_active_set`, δ stays where the same units follow it, as in Algorithm 1. That
    interval is often tiny, so otherwise δ is free, and the caller corrects the state by a power
    flow.
    """

    def __init__(
        self,
        grid: ModelNetwork,
        contingency_set: ContingencySet,
        k: int,
        regulation: Regulation,
        start_point: StartPoint,
        tiers: PenaltyTiers,
        modes: Modes,
        within_active_set: bool,
    ) -> None:
        buses, at, pv_pq = grid.network.buses, regulation.buses, modes.pv_pq
        held = regulation.base.vm[at]
        lower, upper = buses.emergency_vm_min.copy(), buses.emergency_vm_max.copy()
        held = np.clip(held, lower[at], upper[at])
        is_stiff = regulation.q_min < regulation.q_max
        lower[at] = np.where(is_stiff & (pv_pq >= 0), held, lower[at])
        upper[at] = np.where(is_stiff & (pv_pq <= 0), held, upper[at])
        # A gap of mere rounding has no interior to speak of.
        is_tight = upper - lower < 1e-7
        lower[is_tight] = upper[is_tight] = np.clip(regulation.base.vm, lower, upper)[is_tight]
        q_bounds = (
            np.where(pv_pq < 0, regulation.q_max, regulation.q_min),
            np.where(pv_pq > 0, regulation.q_min, regulation.q_max),
        )
        delta_bounds = (-np.inf, np.inf) if modes.follows.any() else (modes.delta, modes.delta)
        if within_active_set and modes.follows.any():
            corners = np.concatenate(regulation.saturation_points())
            delta_bounds = (
                corners[corners <= modes.delta].max(initial=-np.inf),
                corners[corners >= modes.delta].min(initial=np.inf),
            )
        constant = np.where(modes.follows, regulation.base.p, regulation.outputs(modes.delta))
        super().__init__(
            grid,
            contingency_set,
            k,
            regulation,
            start_point,
            tiers,
            constant,
            (lower, upper),
            q_bounds,
            delta_bounds,
        )
        self._modes, self._price = modes, float(tiers.prices[0])
        followers = np.flatnonzero(modes.follows)
        rows = self.ac.p_row[grid.network.generators.bus[followers]]
        self.model.link(rows, self.delta, -regulation.participation[followers])

    def better_modes(self, solution: NlpSolution) -> Modes | None:
        """Those of the neighbouring active set into which the solution presses, if it does."""
        regulation, pv_pq = self.regulation, self._modes.pv_pq
        at, vm = regulation.buses, self.ac.vm[regulation.buses]
        least = _WORTH_SWITCHING * self._price
        q, on_q, on_vm = solution.x[self.q], solution.z[self.q], solution.z[vm]
        may_rise = (pv_pq == 0) & (q < regulation.q_min + 1e-5) & (on_q < -least) & (on_vm > least)
        may_fall = (pv_pq == 0) & (q > regulation.q_max - 1e-5) & (on_q > least) & (on_vm < -least)
        is_back = np.abs(solution.x[vm] - regulation.base.vm[at]) < 1e-6
        may_hold = is_back & (pv_pq * on_vm < -least) & (pv_pq * on_q > least)
        delta = float(solution.x[self.delta[0]])
        changed = (may_rise | may_fall | may_hold) & (regulation.q_min < regulation.q_max)
        follows = regulation.followers(delta)
        stray = np.where(
            self._modes.follows,
            regulation.base.p + regulation.participation * delta,
            regulation.outputs(self._modes.delta),
        )
        if not changed.any() and np.abs(stray - regulation.outputs(delta)).sum() < 1e-3:
            return None
        return Modes(delta, follows, np.where(changed, 1 * may_rise - may_fall, pv_pq))


class Relaxed(_Recourse):
    """Problem (19). Its slacks ρ and ν are substituted out, which leaves the two products

    (u − u0)·(w − w_min) ≤ ε·range(u)·range(w)   and   (u0 − u)·(w_max − w) ≤ the same

    for (u − u0, w) = (p − p0 − α·δ, p) at each responder, and (v − v0, q) at each regulated bus.
    """

    def __init__(
        self,
        grid: ModelNetwork,
        contingency_set: ContingencySet,
        k: int,
        regulation: Regulation,
        start_point: StartPoint,
        tiers: PenaltyTiers,
    ) -> None:
        buses, units, base = grid.network.buses, grid.network.generators, regulation.base
        responds = (regulation.participation != 0) & (units.p_min < units.p_max)
        corners = np.concatenate([[0.0], *regulation.saturation_points()])
        super().__init__(
            grid,
            contingency_set,
            k,
            regulation,
            start_point,
            tiers,
            constant_p=np.where(responds, 0.0, regulation.running * base.p),
            vm_bounds=(buses.emergency_vm_min, buses.emergency_vm_max),
            q_bounds=(regulation.q_min, regulation.q_max),
            delta_bounds=(corners.min(), corners.max()),
        )
        self._responders = on = np.flatnonzero(responds)
        limits = units.p_min[on], units.p_max[on]
        self._p = self.model.variables("p", on, *limits, start_point.state.p[on])
        self.model.link(self.ac.p_row[units.bus[on]], self._p, -1.0)
        excess = [
            (self._p, np.ones(len(on))),
            (self.delta.repeat(len(on)), -regulation.participation[on]),
        ]
        self._complement("droop", on, excess, base.p[on], limits[1] - limits[0], self._p, *limits)

        stiff = np.flatnonzero(regulation.q_min < regulation.q_max)
        at, limits = regulation.buses[stiff], (regulation.q_min[stiff], regulation.q_max[stiff])
        band = (buses.emergency_vm_max - buses.emergency_vm_min)[at]
        rise = [(self.ac.vm[at], np.ones(len(at)))]
        self._complement("voltage", at, rise, base.vm[at], band, self.q[stiff], *limits)

    def _complement(
        self,
        name: str,
        ids: Ints,
        u: list[tuple[Ints, Floats]],
        u0: Floats,
        u_range: Floats,
        w: Ints,
        w_min: Floats,
        w_max: Floats,
    ) -> None:
        """`u` is a weighted sum of variables. Where w has no limit, u stays within ε of u0."""
        w_range = np.where(np.isfinite(w_max - w_min), w_max - w_min, 1.0)
        scale = 1 / (np.where(np.isfinite(u_range), u_range, 1.0).clip(1e-6) * w_range)
        for side, limit in ((1.0, w_min), (-1.0, w_max)):
            # The second factor is slope·w − offset.
            slope = scale * np.isfinite(limit)
            offset = scale * np.where(np.isfinite(limit), limit, -side)
            rows = self.model.rows((name, side), ids, -np.inf, _EPSILON - u0 * offset)
            self.model.link(rows, w, -u0 * slope)
            for variables, weights in u:
                self.model.link(rows, variables, -weights * offset)
                self.model.add(Products(rows, variables, w, weights * slope))

    def read(self, x: Floats) -> tuple[State, float]:
        state, delta = super().read(x)
        state.p[self._responders] = x[self._p]
        return state, delta
