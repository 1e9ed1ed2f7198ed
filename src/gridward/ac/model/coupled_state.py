"""The state after an event as a block of one large problem, tied to the base case's variables.

Held voltages and outputs are the base case's own variables. The response to an event is smooth
only while the same generators are at their limits, so a block is built for one `ActiveSet`, with
rows that keep it there. A solution is then a true response, and one that presses on such a row is
also a point of the neighbouring active set. Two blocks on either side of one such row leave the
base case no room at all, so the rows are elastic: they may be violated at a penalty, and a solution
that pays none is exact.

Few ratings bind and few buses have a balance slack, so a `StartPoint` lists those that may. A
solution that violates no other rating, and prices no other bus above the first tier, solves the
whole block.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gridward.ac.model.base_case import BaseCase
from gridward.ac.model.event_state import EventState, StartPoint, angle_references
from gridward.ac.model.linear_limits import add_angle_rows
from gridward.ac.model.outputs import far_output
from gridward.ac.model.state import ModelNetwork, PenaltyTiers, SoftLimits
from gridward.ac.regulation import Regulation
from gridward.arrays import Floats, Ints
from gridward.grid.contingency_set import ContingencySet
from gridward.grid.state import State
from gridward.nlp.arrowhead_problem import ArrowheadBlock
from gridward.nlp.model import Model, Stage
from gridward.nlp.polynomial import Polynomial
from gridward.nlp.problem import NlpSolution

_ONE = np.zeros(1, np.int64)
# A row this close to its bound, per unit, is on it.
_CLEAR = 1e-3  # of a limit, per unit, so that it does not bind
_BINDING = 1e-6
# A voltage beyond an elastic row pays the penalty of this much reactive power, both per unit.
_STIFFNESS = 10.0


@dataclass(frozen=True, eq=False)
class ActiveSet:
    saturation: Ints  # by generator, under droop: 0 follows δ, +1 is at Pmax, −1 at Pmin
    pv_pq: Ints  # by bus: 0 holds its voltage, +1 is at Qmin and may rise, −1 at Qmax
    # Shunts and redispatch cost nothing, and would wander. Each pays ½·this·(its move)².
    proximal_weight: float
    # The price of each per unit of power beyond an elastic row. None: those rows are limits.
    elastic_penalty: float | None = None


class SwitchingMultipliers(NamedTuple):
    """What a solution would pay to leave its active set; if positive, for a higher side."""

    active_set: ActiveSet
    on_units: Floats
    on_buses: Floats
    violation: float  # how far it lies beyond the elastic rows

    def neighbour(self, least_price: float) -> tuple[Ints, Ints]:
        """The saturation and PV/PQ status of the active set into which it presses."""
        units, buses = (
            1 * (price > least_price) - 1 * (price < -least_price)
            for price in (self.on_units, self.on_buses)
        )
        return self.active_set.saturation + units, self.active_set.pv_pq + buses


class LimitPrices(NamedTuple):
    """Under the operator's rules: what exceeding each limit costs, per unit. It may be zero."""

    overload: Floats  # by branch
    undervoltage: Floats  # by bus
    overvoltage: Floats
    slack: float  # of a balance; it stands for a lack of reserve, or of any power flow


class CoupledState:
    """`tiers` price the mismatches, and the overloads too unless the ratings are `hard`.

    With `prices`, those apply instead, and voltage limits are soft too. Ratings and voltage limits
    are tightened by `margin`, in per unit of power. The angle limits of the `angled` branches hold
    too. With no `base`, the model stands alone, at the fixed base point of `regulation`.
    """

    def __init__(
        self,
        grid: ModelNetwork,
        base: BaseCase | None,
        contingency_set: ContingencySet,
        k: int,
        regulation: Regulation,
        active_set: ActiveSet,
        start_point: StartPoint,
        tiers: PenaltyTiers,
        hard: bool,
        angled: Ints = _ONE[:0],
        prices: LimitPrices | None = None,
        margin: float = 0.0,
    ) -> None:
        network, self.model = regulation.network, Model()
        buses, branches, units = network.buses, network.branches, network.generators
        self._base, self._regulation, self._active_set = base, regulation, active_set
        self._start_point, self._response = start_point, contingency_set.response
        self._ties: list[tuple[str, Ints, Ints]] = []  # a quantity, its elements, our variables
        self._elastic, self._droop_rows = [_ONE[:0]], _ONE[:0]
        self._far, self._least_price = far_output(network), float(tiers.prices[0])
        is_stiff, pv_pq = regulation.q_min < regulation.q_max, active_set.pv_pq[regulation.buses]
        self._holding = np.flatnonzero(is_stiff & (pv_pq == 0))  # among the regulated buses
        self._pq_buses = regulation.buses[is_stiff & (pv_pq != 0)]

        can_move = regulation.running & (units.p_min < units.p_max)
        self._responders = np.flatnonzero(can_move & (regulation.participation != 0))
        fixed_p, fixed_q = self._constant_outputs()
        load = buses.load_p - fixed_p, buses.load_q - fixed_q
        inwards = np.minimum(0.1 * margin, (buses.emergency_vm_max - buses.emergency_vm_min) / 2)
        vm_limits = buses.emergency_vm_min + inwards, buses.emergency_vm_max - inwards
        if prices is not None:
            # The base case's limits keep a held voltage. A copy would take part of their price.
            held = regulation.buses[self._holding]
            vm_limits[0][held] -= _CLEAR * (buses.emergency_vm_min <= buses.vm_min)[held]
            vm_limits[1][held] += _CLEAR * (buses.emergency_vm_max >= buses.vm_max)[held]
        limits = vm_limits[0].copy(), vm_limits[1].copy()
        if prices is not None:
            tiers = PenaltyTiers(np.array([np.inf]), np.array([prices.slack]))
            limits = SoftLimits(prices.overload, prices.overvoltage).voltage_bounds(*limits)
        if base is None:
            held = regulation.buses[self._holding]
            limits[0][held] = limits[1][held] = regulation.base.vm[held]
        contingency = EventState(
            self.model, grid, "after", contingency_set, k, start_point.state, load, limits
        )
        self.ac = ac = contingency.ac

        self._hold("p", np.flatnonzero(can_move & (regulation.participation == 0)), ac.p_row)
        holds_q = regulation.running & ~units.regulates & (units.q_min < units.q_max)
        self._hold("q", np.flatnonzero(holds_q), ac.q_row)
        self._regulate_voltages(has_soft_limits=prices is not None)
        if len(self._responders):
            {"slack": self._slack, "droop": self._droop, "corrective": self._redispatch}[
                self._response
            ]()

        if contingency_set.rules.has_recourse:
            self._anchor(ac.b, start_point.state.switched_b[ac.shunt_buses])
        else:
            self._ties.append(("switched_b", ac.shunt_buses, ac.b))

        # Where nothing takes up a difference, a balance would otherwise depend on the others.
        self._soft = np.zeros(len(buses), bool)
        self._soft[start_point.soft] = self._soft[contingency_set.separated[k]] = True
        self._soft[angle_references(network, contingency_set, k)[bool(len(self._responders)) :]] = (
            True
        )
        if len(at := np.flatnonzero(self._soft)):
            ac.soften_balances(at, tiers, start_point.p_mismatch[at], start_point.q_mismatch[at])
        is_closed = np.ones(len(branches), bool)
        is_closed[contingency_set.opened[k]] = False
        # An open branch keeps its rows, so that patterns stay alike, unless its ends are dark.
        at = start_point.monitored[
            is_closed[start_point.monitored] | (not len(contingency_set.de_energised[k]))
        ]
        self._rated = at = at if prices is None else at[prices.overload[at] > 0]
        overload, is_tiered = start_point.overload[at], not hard and prices is None
        self._rating_rows = contingency.limit_flows(
            at, tiers if is_tiered else None, overload, margin
        )
        self._priced_buses = self._voltage_rows = _ONE[:0]
        if prices is not None:
            ac.price_overloads(at, self._rating_rows, prices.overload[at], overload)
            below, above = prices.undervoltage.copy(), prices.overvoltage
            below[contingency_set.de_energised[k]] = np.inf
            self._priced_buses = np.flatnonzero(np.isfinite(below))
            self._voltage_rows = ac.price_voltages(*vm_limits, below, above, start_point.state.vm)
        if len(at := angled[is_closed[angled]]):
            add_angle_rows(self.model, branches, ac.va, at)
        contingency.close()

    @property
    def part(self) -> ArrowheadBlock:
        assert self._base is not None
        base, shunts = self._base, np.zeros(len(self.ac.vm), np.int64)
        shunts[base.ac.shunt_buses] = base.ac.b
        own = {"p": base.p, "q": base.q, "vm": base.ac.vm, "switched_b": shunts}
        ties = [(variables, own[quantity][ids]) for quantity, ids, variables in self._ties]
        tied, to = map(np.concatenate, zip(*ties, strict=True))
        return ArrowheadBlock(self.model, tied, to)

    def slopes(self, solution: NlpSolution, quantity: str) -> Floats:
        """Standing alone: the derivative of its optimum by this field of the base point."""
        slopes = np.zeros(len(getattr(self._regulation.base, quantity)))
        for name, ids, variables in self._ties:
            if name == quantity:
                slopes[ids] -= solution.z[variables]
        return slopes

    def _constant_outputs(self) -> tuple[Floats, Floats]:
        """By bus. An output that is free within its range counts here with its lower end."""
        regulation, active_set, on = self._regulation, self._active_set, self._responders
        units = regulation.network.generators
        p = np.where(regulation.running & (units.p_min == units.p_max), units.p_min, 0.0)
        if self._response == "slack":
            p[on] = np.maximum(units.p_min[on], -self._far)
        elif self._response == "droop":
            side = active_set.saturation[on]
            p[on] = np.where(side > 0, units.p_max[on], np.where(side < 0, units.p_min[on], 0.0))
        is_fixed = regulation.running & ~units.regulates & (units.q_min == units.q_max)
        q = regulation.by_bus(np.where(is_fixed, units.q_min, 0.0))
        low, high = self._q_range
        q[regulation.buses] += np.where(active_set.pv_pq[regulation.buses] < 0, high, low)
        return regulation.by_bus(p), q

    @property
    def _q_range(self) -> tuple[Floats, Floats]:
        regulation = self._regulation
        return np.maximum(regulation.q_min, -self._far), np.minimum(regulation.q_max, self._far)

    def _tied(self, quantity: str, ids: Ints, role: str = "") -> Ints:
        """Variables for the base case's `p`, `q` or `vm` at these generators or buses."""
        value = getattr(self._regulation.base, quantity)[ids]
        variables = self.model.variables(("base", quantity, role), ids, value, value, value)
        self._ties.append((quantity, ids, variables))
        return variables

    def _make_elastic(
        self, name: str, ids: Ints, rows: Ints, sign: float, start: Floats, factor: float = 1.0
    ) -> None:
        if (elastic_penalty := self._active_set.elastic_penalty) is not None:
            terms = sign, factor * elastic_penalty, np.inf, np.maximum(start, 0.0)
            self._elastic.append(self.model.segments((name, sign), ids, rows, *terms))

    def _anchor(self, variables: Ints, at: Floats) -> None:
        if len(variables):
            square = np.column_stack([at * at, -2 * at, np.ones(len(at))])
            self.model.add(Polynomial(variables, self._active_set.proximal_weight / 2 * square))

    def _hold(self, name: str, units: Ints, balance: Ints) -> None:
        if len(units):
            output = self._tied(name, units)
            self.model.link(balance[self._regulation.network.generators.bus[units]], output, -1.0)

    def _regulate_voltages(self, has_soft_limits: bool) -> None:
        """A bus's reactive output is a free segment of its balance, and never reaches the KKT."""
        model, ac, regulation = self.model, self.ac, self._regulation
        buses, at, (low, high) = regulation.network.buses, regulation.buses, self._q_range
        held, width = at[self._holding], (high - low)[self._holding]
        start = (regulation.regulated_q(self._start_point.state.q) - low)[self._holding]
        self._q = model.segments("q", held, ac.q_row[held], 1.0, 0.0, width, start)
        self._make_elastic("q", held, ac.q_row[held], 1.0, start - width)
        self._make_elastic("q", held, ac.q_row[held], -1.0, -start)

        self._ties.append(("vm", held, ac.vm[held]))
        if self._base is not None and not has_soft_limits:
            lower, upper = buses.emergency_vm_min[held], buses.emergency_vm_max[held]
            if (tight := (lower > buses.vm_min[held]) | (upper < buses.vm_max[held])).any():
                rows = model.rows("held voltage", held[tight], lower[tight], upper[tight])
                model.link(rows, ac.vm[held[tight]], 1.0)

        loose = self._pq_buses
        self._pq_rows = loose[:0]
        if len(loose):
            side = self._active_set.pv_pq[loose]
            self._pq_rows = model.rows("drift", loose, 0.0, np.inf)
            self._make_elastic(
                "drift", loose, self._pq_rows, -1.0, np.zeros(len(loose)), _STIFFNESS
            )
            model.link(self._pq_rows, ac.vm[loose], side)
            model.link(self._pq_rows, self._tied("vm", loose), -side)

    def _slack(self) -> None:
        """The units share one bus, so only their total matters; `read` finds the δ for it."""
        units, on = self._regulation.network.generators, self._responders
        low, high = np.clip([units.p_min[on], units.p_max[on]], -self._far, self._far).sum(axis=1)
        row, start = self.ac.p_row[units.bus[on[:1]]], self._start_point.state.p[on].sum() - low
        self._total = self.model.segments("slack", _ONE, row, 1.0, 0.0, high - low, start), low

    def _droop(self) -> None:
        model, units, on = self.model, self._regulation.network.generators, self._responders
        alpha, side = self._regulation.participation[on], self._active_set.saturation[on]
        low, high = units.p_min[on], units.p_max[on]
        reach = 1.0 + float((np.minimum(high - low, self._far) / np.abs(alpha)).max())
        self._delta = model.variables(
            "delta", _ONE, -reach, reach, self._start_point.delta, Stage.BLOCK
        )
        before = self._tied("p", on, "responding")
        lower = np.where(side > 0, high, np.where(side < 0, -np.inf, low))
        upper = np.where(side < 0, low, np.where(side > 0, np.inf, high))
        # The side is part of a row's id, since its multiplier changes sign with it.
        self._droop_rows = model.rows("droop", 3 * on + side, lower, upper)
        due = self._regulation.base.p[on] + alpha * self._start_point.delta
        for sign, beyond in ((1.0, due - upper), (-1.0, lower - due)):
            at = np.flatnonzero(np.isfinite(beyond))
            self._make_elastic("droop", on[at], self._droop_rows[at], sign, beyond[at])
        model.link(self._droop_rows, before, 1.0)
        model.link(self._droop_rows, self._delta, alpha)
        balance = self.ac.p_row[units.bus[on[side == 0]]]
        model.link(balance, before[side == 0], -1.0)
        model.link(balance, self._delta, -alpha[side == 0])

    def _redispatch(self) -> None:
        model, units, on = self.model, self._regulation.network.generators, self._responders
        low, high = np.clip([units.p_min[on], units.p_max[on]], -self._far, self._far)
        ramp, before = self._regulation.participation[on], self._regulation.base.p[on]
        start = np.clip(self._start_point.state.p[on], before - ramp, before + ramp)
        self._p = model.variables("p", on, low, high, start)
        model.link(self.ac.p_row[units.bus[on]], self._p, -1.0)
        self._anchor(self._p, start)
        rows = model.rows("ramp", on, -ramp, ramp)
        model.link(rows, self._p, 1.0)
        model.link(rows, self._tied("p", on, "responding"), -1.0)

    def read(self, solution: NlpSolution, base: State) -> tuple[State, float]:
        """The state and its δ, from the block's own view of the solution."""
        regulation, on, x = replace(self._regulation, base=base), self._responders, solution.x
        delta = 0.0
        if len(on) and self._response == "droop":
            delta = float(x[self._delta[0]])
        elif len(on) and self._response == "slack":
            segment, low = self._total
            units, alpha = regulation.network.generators, regulation.participation[on]
            limits = np.array([units.p_min[on], units.p_max[on]]).clip(-self._far, self._far)
            corners = np.sort((limits - base.p[on]) / alpha, axis=None)
            totals = (base.p[on] + corners[:, None] * alpha).clip(*limits).sum(axis=1)
            delta = float(np.interp(low + solution.segments[segment[0]], totals, corners))
        p = regulation.outputs(delta)
        if len(on) and self._response == "corrective":
            p[on] = x[self._p]
        low, high = self._q_range
        q = np.where(self._active_set.pv_pq[regulation.buses] < 0, high, low)
        q[self._holding] += solution.segments[self._q]
        return self.ac.read(x, p, regulation.shared_q(q), base.switched_b), delta

    def prices(self, solution: NlpSolution) -> Floats:
        """By bus, what a mismatch would save where none is allowed."""
        larger = np.maximum(np.abs(solution.y[self.ac.p_row]), np.abs(solution.y[self.ac.q_row]))
        return np.where(self._soft, 0.0, larger)

    def multipliers(self, solution: NlpSolution) -> tuple[Floats, Floats, float]:
        """Of the ratings by branch, of the voltage limits by bus, and of the reserve.

        Each is positive at an upper limit, or at a surplus.
        """
        network, y = self._regulation.network, solution.y
        ratings = np.bincount(self._rated, y[self._rating_rows].sum(axis=1), len(network.branches))
        voltages = solution.z[self.ac.vm]
        voltages[self._regulation.buses[self._holding]] = 0.0
        voltages[self._priced_buses] = y[self._voltage_rows]
        reserve = 0.0 if self._has_reserve(solution) else -float(np.median(y[self.ac.p_row]))
        return ratings.astype(float), voltages, reserve

    def largest_multiplier(self, solution: NlpSolution, switching: SwitchingMultipliers) -> float:
        """Of a limit. An elastic row is one only where no other active set lies beyond it."""
        ac, buses, y = self.ac, self._regulation.network.buses, solution.y
        held, vm = self._regulation.buses[self._holding], solution.x[ac.vm]
        others = ac.p_row, ac.q_row, self._pq_rows, self._droop_rows
        limits = [np.delete(y, np.concatenate(others)), np.delete(solution.z[ac.vm], held)]
        # A balance's multiplier reaches the price of a mismatch where there is a slack.
        balances = y[np.concatenate(others[:2])]
        limits.append(balances[np.abs(balances) > 0.99 * self._least_price])

        rise = switching.on_buses
        room = np.where(rise > 0, buses.emergency_vm_max - vm, vm - buses.emergency_vm_min)
        limits.append(rise[(room < _BINDING) | (self._active_set.elastic_penalty is None)])
        if not self._has_reserve(solution):
            limits.append(y[ac.p_row])
        # Stiff branches magnify the multiplier of a voltage, even one that only the proximal term
        # causes.
        power = np.abs(np.concatenate([limits[0], balances])).max()
        return float(min(np.abs(np.concatenate(limits)).max(initial=0.0), power))

    def _has_reserve(self, solution: NlpSolution) -> bool:
        """Whether some responder can still move both ways."""
        units, on = self._regulation.network.generators, self._responders
        if not len(on):
            return False
        low, high = units.p_min[on], units.p_max[on]
        if self._response == "slack":
            segment, least = self._total
            p, low, high = least + solution.segments[segment], low.sum(), high.sum()
        else:
            p = solution.rows[self._droop_rows] if len(self._droop_rows) else solution.x[self._p]
        return bool(((p > low + _BINDING) & (p < high - _BINDING)).any())

    def switching(self, solution: NlpSolution) -> SwitchingMultipliers:
        active_set, y = self._active_set, solution.y
        on_units, on_buses = np.zeros(len(active_set.saturation)), np.zeros(len(active_set.pv_pq))
        held, (low, high) = self._regulation.buses[self._holding], self._q_range
        q, price = solution.segments[self._q], y[self.ac.q_row[held]]
        is_at_edge = np.where(price < 0, q, (high - low)[self._holding] - q) < _BINDING
        on_buses[held] = -price * is_at_edge
        gap, price = solution.rows[self._pq_rows], np.minimum(y[self._pq_rows], 0.0)
        on_buses[self._pq_buses] = price * (gap < _BINDING) * active_set.pv_pq[self._pq_buses]

        if len(rows := self._droop_rows):
            given, value = self.model.structure, solution.rows[rows]
            below, above = value - given.row_lower[rows], given.row_upper[rows] - value
            gap = np.where(y[rows] > 0, above, below)
            on_units[self._responders] = y[rows] * (gap < _BINDING)
        violation = float(solution.segments[np.concatenate(self._elastic)].max(initial=0.0))
        return SwitchingMultipliers(active_set, on_units, on_buses, violation)
