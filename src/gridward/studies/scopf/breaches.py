"""The limits that one post-contingency state breaks or nearly does, to first order."""

from typing import NamedTuple

import numpy as np

from gridward.ac.regulation import Regulation
from gridward.ac.sensitivity import Gradient
from gridward.arrays import Floats
from gridward.grid.network import State
from gridward.studies.scopf.limits import Limit
from gridward.studies.scopf.setting import Setting
from gridward.verify import Kind, Verdict

_NEARLY_FULL = 0.98


class Breach(NamedTuple):
    """How far a limit is exceeded, in the unit of power for which the penalty is paid."""

    limit: Limit
    excess: float
    gradient: Gradient


class Breaches:
    """The gradients that `of` gives have terms only until this thread calls it again."""

    def __init__(
        self,
        setting: Setting,
        regulation: Regulation,
        k: int,
        state: State,
        delta: float,
        verdict: Verdict,
    ) -> None:
        self.setting, self.k, self.state, self.verdict = setting, k, state, verdict
        self.delta, self._adjoint, self._regulation = delta, setting.adjoints.get(), regulation
        self._modes = regulation.modes_of(state, delta)
        buses, vm = setting.network.buses, state.vm
        self.mismatch = verdict.mismatches(len(vm))
        self._edge = 1 * (vm > buses.emergency_vm_max - 1e-6) - (vm < buses.emergency_vm_min + 1e-6)
        self._edge[setting.events.separated[k]] = 0
        pressure = self._edge * self.mismatch[:, 1]
        is_reversed = (pressure < 0) & setting.flow_pattern.may_reverse
        self.pinned = np.flatnonzero((pressure > 0) | is_reversed)
        self.is_bookable = np.ones(self.mismatch.shape, bool)
        self.is_bookable[self.pinned, 1] = self.is_bookable[setting.events.separated[k]] = False

    @property
    def booked(self) -> Floats:
        """The mismatches that were chosen, unlike those that pinning or separation leaves."""
        return self.mismatch * self.is_bookable

    def worst(self, overloads: int, voltages: int, before: Verdict) -> list[Limit]:
        """So many of each kind, at most. `before` is the verdict on the base case."""
        k, loading, surplus = self.k, self.verdict.loading, self.mismatch[:, 0].sum()
        if not len(self.verdict.violations):
            return []
        # A branch that is as full in the base case has a limit there already.
        rise = np.abs(self.verdict.flow_from) / np.abs(before.flow_from).clip(1e-9)
        loaded = np.flatnonzero(
            (loading > 1 - 1e-4) | ((loading > _NEARLY_FULL) & (rise * _NEARLY_FULL > 1))
        )
        excess = (loading[loaded] - 1) * self.setting.network.branches.emergency_rating[loaded]
        loaded = loaded[np.argsort(-excess, kind="stable")[:overloads]]
        limits = [Limit(k, Kind.OVERLOAD, e, 1) for e in loaded.tolist()]
        reactive = np.abs(self.mismatch[self.pinned, 1])
        pinned = self.pinned[np.argsort(-reactive, kind="stable")[:voltages]]
        limits += [Limit(k, Kind.VOLTAGE, i, int(self._edge[i])) for i in pinned.tolist()]
        if surplus and not self._modes.follows.any():
            limits.append(Limit(k, Kind.P_MISMATCH, 0, int(np.sign(surplus))))
        return limits

    def of(self, limits: list[Limit]) -> list[Breach]:
        """Those of the limits that have a derivative here."""
        given = self.k, self._regulation, self.state, self._modes, self.pinned
        if not (limits and self._adjoint.linearise(self.setting.events, *given)):
            return []
        make = {
            Kind.OVERLOAD: self._overload,
            Kind.VOLTAGE: self._voltage,
            Kind.P_MISMATCH: self._reserve,
        }
        found = (make[limit.kind](limit) for limit in limits)
        return [
            each for each in found if each and np.isfinite(each.excess + each.gradient.relief.sum())
        ]

    def _overload(self, limit: Limit) -> Breach | None:
        branches, e = self.setting.network.branches, limit.element
        flows = np.array([self.verdict.flow_from[e], self.verdict.flow_to[e]])
        rating, is_current = branches.emergency_rating[e], branches.rates_current[e]
        vm = self.state.vm[[branches.from_bus[e], branches.to_bus[e]]]
        excess = np.abs(flows) - rating * (vm if is_current else 1.0)
        end = int(excess.argmax())
        if flows[end] == 0:
            return None
        gradient = self._adjoint.of_flow(2 * e + end, complex(flows[end]), rating * is_current)
        return Breach(limit, float(excess[end]), gradient)

    def _voltage(self, limit: Limit) -> Breach | None:
        """Its excess is the reactive power that has to be booked at the bus itself."""
        buses, bus, side = self.setting.network.buses, limit.element, limit.side
        if bus in self.pinned:
            if side != self._edge[bus]:
                return None
            surplus = float(self.mismatch[bus, 1])
            gradient = self._adjoint.of_reactive_surplus(bus, np.sign(surplus))
            return Breach(limit, abs(surplus), gradient)
        if self._adjoint.holds_voltage(bus):
            return None
        gradient = self._adjoint.of_voltage(bus, side)
        if not (own := abs(gradient.relief[bus, 1])) > 0:
            return None
        bound = (buses.emergency_vm_max if side > 0 else buses.emergency_vm_min)[bus]
        return Breach(limit, side * (self.state.vm[bus] - bound) / own, gradient.times(1 / own))

    def _reserve(self, limit: Limit) -> Breach:
        """The responders must make up for what is lost, whatever they produced before."""
        events, units, p = self.setting.events, self.setting.network.generators, self.state.p
        room = p - units.p_min if limit.side > 0 else units.p_max - p
        pooled = events.participation[events.group[self.k]] != 0
        gradient = self._adjoint.of_real_surplus(limit.side, pooled)
        return Breach(limit, -float(room[self._regulation.participation != 0].sum()), gradient)
