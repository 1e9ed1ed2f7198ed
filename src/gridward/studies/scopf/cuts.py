"""Linear models of the limits that a contingency breaks, or nearly does."""

from dataclasses import dataclass, replace

import numpy as np

from gridward.ac.regulation import Regulation
from gridward.ac.sensitivity import Adjoint, Columns, Gradient
from gridward.arrays import Floats, Ints
from gridward.grid.network import State
from gridward.studies.scopf.limits import Limit
from gridward.studies.scopf.recourse import Repair, amounts
from gridward.studies.scopf.setting import Setting
from gridward.verify import Kind, Verdict

# At most this many new limits of each kind are modelled for a contingency in one round.
_NEW_LIMITS = 6
_NEARLY_FULL = 0.98
# Remedies are grouped by their price for a unit of relief, as a multiple of the first tier's.
_PRICE_BANDS = np.array([0.5, 1.25, 2.0, 3.0, 5.01, 10.0, 30.0, 200.0])
# A bus whose injection moves a breach by less than this is no remedy.
_LEAST_RELIEF = 0.01
# A shunt's range relieves less than its sensitivity says, since other limits get in the way.
_SHUNT_TRUST = 0.5


@dataclass(frozen=True, eq=False)
class Cut:
    """The breach of a limit is weights·(the base case's columns) − bound.

    A positive breach is bought off in steps of `widths`, at rising `prices` before weighting.
    Past `Columns`, column g is the total output of the responders of participation group g.
    """

    limit: Limit
    columns: Ints
    weights: Floats
    bound: float
    widths: Floats
    prices: Floats

    def breach(self, point: Floats) -> float:
        return float(self.weights @ point[self.columns]) - self.bound

    def remedies(self, breach: float) -> Floats:
        """How much of each step this breach takes."""
        return np.clip(breach - np.append(0.0, np.cumsum(self.widths[:-1])), 0.0, self.widths)


def point_of(setting: Setting, base: State) -> Floats:
    """The values of all the columns that a cut may have."""
    return np.concatenate([Columns.of(base), (setting.events.participation != 0) @ base.p])


class Linearisation:
    """The cuts of one contingency, at its best known state."""

    def __init__(
        self,
        setting: Setting,
        adjoint: Adjoint,
        base: State,
        point: Floats,
        k: int,
        repair: Repair,
        is_optimised: bool,
    ) -> None:
        self._setting, self._adjoint, self._point, self._k = setting, adjoint, point, k
        self._state, self._verdict, self._delta = repair.state, repair.verdict, repair.entry.delta
        self._is_optimised = is_optimised
        network, buses = setting.network, setting.network.buses
        self._regulation = Regulation.of(network, base, setting.events, k)
        self._modes = self._regulation.modes_of(self._state, self._delta)
        self._mismatch = np.column_stack(
            [
                amounts(self._verdict, kind, len(buses))
                for kind in (Kind.P_MISMATCH, Kind.Q_MISMATCH)
            ]
        )
        vm = self._state.vm
        self._edge = 1 * (vm > buses.emergency_vm_max - 1e-6) - (vm < buses.emergency_vm_min + 1e-6)
        self._edge[setting.events.separated[k]] = 0
        self._pinned = np.flatnonzero(self._edge * self._mismatch[:, 1] > 0)

    def cuts(self, known: list[Limit], before: Verdict) -> list[Cut]:
        """For the `known` limits, and for the worst of those that cause the penalty.

        `before` is the verdict on the base case.
        """
        limits = list(dict.fromkeys([*known, *self._causes(before)]))
        given = self._k, self._regulation, self._state, self._modes, self._pinned
        if not (limits and self._adjoint.linearise(self._setting.events, *given)):
            return []
        make = {
            Kind.OVERLOAD: self._overload,
            Kind.VOLTAGE: self._voltage,
            Kind.P_MISMATCH: self._reserve,
        }
        cuts = (make[limit.kind](limit) for limit in limits)
        return [cut for cut in cuts if cut is not None and np.isfinite(cut.bound)]

    def _causes(self, before: Verdict) -> list[Limit]:
        k, loading, surplus = self._k, self._verdict.loading, self._mismatch[:, 0].sum()
        if not len(self._verdict.violations):
            return []
        # A branch that is as full in the base case has a limit there already.
        rise = np.abs(self._verdict.flow_from) / np.abs(before.flow_from).clip(1e-9)
        loaded = np.flatnonzero(
            (loading > 1 - 1e-4) | ((loading > _NEARLY_FULL) & (rise * _NEARLY_FULL > 1))
        )
        loaded = loaded[np.argsort(-loading[loaded])[:_NEW_LIMITS]]
        limits = [Limit(k, Kind.OVERLOAD, e, 1) for e in loaded.tolist()]
        reactive = self._mismatch[:, 1]
        pinned = self._pinned[np.argsort(-np.abs(reactive[self._pinned]))[:_NEW_LIMITS]]
        limits += [Limit(k, Kind.VOLTAGE, i, int(self._edge[i])) for i in pinned.tolist()]
        if surplus and not self._modes.follows.any():
            limits.append(Limit(k, Kind.P_MISMATCH, 0, int(np.sign(surplus))))
        return limits

    def _overload(self, limit: Limit) -> Cut | None:
        branches, e = self._setting.network.branches, limit.element
        flows = np.array([self._verdict.flow_from[e], self._verdict.flow_to[e]])
        rating, is_current = branches.emergency_rating[e], branches.rates_current[e]
        vm = self._state.vm[[branches.from_bus[e], branches.to_bus[e]]]
        excess = np.abs(flows) - rating * (vm if is_current else 1.0)
        end = int(excess.argmax())
        if flows[end] == 0:
            return None
        gradient = self._adjoint.of_flow(2 * e + end, complex(flows[end]), rating * is_current)
        return self._cut(limit, gradient, excess[end], is_soft=True)

    def _voltage(self, limit: Limit) -> Cut | None:
        """Its breach is the reactive power that would have to be booked at the bus itself."""
        buses, bus, side = self._setting.network.buses, limit.element, limit.side
        if bus in self._pinned:
            return self._cut(limit, self._adjoint.of_reactive_surplus(bus, side), 0.0)
        if self._adjoint.holds_voltage(bus):
            return None
        columns, weights, relief = self._adjoint.of_voltage(bus, side)
        if not (own := -side * relief[bus, 1]) > 0:
            return None
        bound = (buses.emergency_vm_max if side > 0 else buses.emergency_vm_min)[bus]
        excess = side * (self._state.vm[bus] - bound)
        return self._cut(limit, Gradient(columns, weights / own, relief / own), excess / own)

    def _reserve(self, limit: Limit) -> Cut | None:
        """The responders must make up for what is lost, whatever they produced before."""
        setting, side, p = self._setting, limit.side, self._state.p
        units, group = setting.network.generators, setting.events.group[self._k]
        room = (p - units.p_min if side > 0 else units.p_max - p)[
            self._regulation.participation != 0
        ]
        found = self._adjoint.of_real_surplus(side, setting.events.participation[group] != 0)
        total = len(Columns(setting.network)) + group
        gradient = Gradient(
            np.append(found.columns, total), np.append(found.weights, -side), found.relief
        )
        widths = setting.pricing.widths * len(setting.network.buses)
        return replace(
            self._cut(limit, gradient, -room.sum()), widths=widths, prices=setting.pricing.prices
        )

    def _cut(self, limit: Limit, gradient: Gradient, excess: float, is_soft: bool = False) -> Cut:
        columns, where = np.unique(gradient.columns, return_inverse=True)
        weights = np.bincount(where, gradient.weights, len(columns)).astype(float)
        # The breach as it would be with no mismatch booked: those are among the remedies.
        breach = excess - float(np.vdot(gradient.relief, self._mismatch))
        bound = float(weights @ self._point[columns]) - breach
        return Cut(limit, columns, weights, bound, *self._remedies(gradient.relief, is_soft))

    def _remedies(self, relief: Floats, is_soft: bool) -> tuple[Floats, Floats]:
        """What a breach would cost, by the means that gave this contingency its present state.

        The recourse problem books mismatches wherever they help, and has spent the shunts. The
        power flow pays for the breach itself, once shunts no longer cure a voltage.
        """
        pricing, buses = self._setting.pricing, self._setting.network.buses
        effect = np.ones(int(is_soft or not self._is_optimised))
        if self._is_optimised:
            effect = np.append(effect, np.abs(relief)[np.abs(relief) > _LEAST_RELIEF])
        widths = np.outer(pricing.widths[:-1], effect).ravel()
        prices = np.outer(pricing.prices[:-1], 1 / effect).ravel()
        if not (self._is_optimised or is_soft or len(self._pinned)):
            b, on_q = self._state.switched_b, relief[:, 1] * self._state.vm**2
            room = on_q * (np.where(on_q > 0, buses.switched_b_max, buses.switched_b_min) - b)
            widths, prices = np.append(widths, _SHUNT_TRUST * room.sum()), np.append(prices, 0.0)
        band = np.searchsorted(_PRICE_BANDS * pricing.prices[0], prices)
        width, cost = (
            np.bincount(band, w, len(_PRICE_BANDS) + 1) for w in (widths, widths * prices)
        )
        used = width > 1e-9
        return np.append(width[used], np.inf), np.append(
            cost[used] / width[used], pricing.prices[-1]
        )
