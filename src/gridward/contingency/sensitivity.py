"""The violations of one post-contingency state, to first order in the base case.

`ac.sensitivity` has the adjoint method, and each kind of limit says which function of the state it
bounds (`LimitKind.linearise`). This module factors the Jacobian at the state and brings the two
together, for a state that is a power flow and for one that has balance slacks.
"""

from dataclasses import replace

import numpy as np

from gridward.ac.regulation import Regulation
from gridward.ac.sensitivity import TermSelection
from gridward.arrays import Complexes, Floats
from gridward.contingency.problem import ScopfProblem
from gridward.grid.state import State
from gridward.limits import LimitId, limit_kind
from gridward.limits.excesses import RESERVE
from gridward.limits.kind import LinearisedViolation, PostContingencyPoint
from gridward.limits.kinds.voltage import VoltageLimit
from gridward.verify import Kind, Verdict

# A branch that is loaded to this share of its rating is linearised before it is overloaded.
_NEARLY_FULL = 0.98


class Linearisation:
    """Linearises limits at the power flow after one contingency.

    It works in this thread's adjoint workspace. So the `terms` of a gradient must be read before
    the thread linearises another state.
    """

    def __init__(
        self,
        problem: ScopfProblem,
        regulation: Regulation,
        k: int,
        state: State,
        delta: float,
        verdict: Verdict,
        selection: TermSelection | None = None,
    ) -> None:
        self.problem, self.k, self.state, self.verdict = problem, k, state, verdict
        self.delta, self._adjoint, self._regulation = delta, problem.adjoints.get(), regulation
        self._selection = selection or TermSelection()
        self._active_set = regulation.active_set_of(state, delta)
        if problem.contingency_set.response == "slack" and not problem.rules.has_recourse:
            # In a power flow the slack runs past its limits, so no unit saturates.
            none = np.zeros_like(self._active_set.saturation)
            self._active_set = replace(self._active_set, saturation=none)
        self.pinned = np.empty(0, np.int64)
        self._point = PostContingencyPoint(
            problem.network, problem.contingency_set, k, regulation.base, state, verdict
        )

    def of(self, limits: list[LimitId]) -> list[LinearisedViolation]:
        """Linearise these limits. Those that have no derivative here are left out."""
        if not (limits and self._factor()):
            return []
        found = map(self._linearise, limits)
        return [
            each
            for each in found
            if each and np.isfinite(each.excess + each.gradient.sensitivity.sum())
        ]

    def of_collapse(
        self, limit: LimitId, direction: Complexes, size: float
    ) -> LinearisedViolation | None:
        """Linearise the distance to a voltage collapse.

        The state is the last that a continuation reached, with `size` times `direction` still
        unmet. The Jacobian is nearly singular there. So the adjoint of any quantity that diverges
        is nearly its left null vector, which is normal to the boundary of the points that have a
        power flow.
        """
        if not self._factor():
            return None
        fall = (self._regulation.base.vm - self.state.vm) * (self.state.vm > 0)
        bus, branches = int(np.abs(fall).argmax()), self.problem.network.branches
        if self._adjoint.holds_voltage(bus):  # every voltage is held, so an angle runs away
            spread = self.state.va[branches.from_bus] - self.state.va[branches.to_bus]
            e = int(np.abs(spread * (self.verdict.flow_from != 0)).argmax())
            gradient = self._adjoint.of_flow(2 * e, complex(self.verdict.flow_from[e]), 0.0)
        else:
            gradient = self._adjoint.of_voltage(bus, 1.0)
        along = float(gradient.sensitivity.ravel() @ direction.view(np.float64))
        if not 0 < abs(along) < np.inf:
            return None
        return LinearisedViolation(limit, size, gradient.times(-1 / along))

    def by_set_point(self, violation: LinearisedViolation) -> Floats:
        """By bus, its derivative by the voltage set point there, after the outage only."""
        return self._adjoint.by_held_voltage(violation.gradient)

    def _factor(self) -> bool:
        return self._adjoint.linearise(
            self.problem.contingency_set,
            self.k,
            self._regulation,
            self.state,
            self.delta,
            self._active_set,
            self.pinned,
            self._selection,
        )

    def _linearise(self, limit: LimitId) -> LinearisedViolation | None:
        kind = limit_kind(limit.kind)
        return kind.linearise(self._point, self._regulation, self._adjoint, limit)


class RecourseLinearisation(Linearisation):
    """Linearises limits at a state that has balance slacks, under the competition's rules.

    A voltage that a reactive slack keeps at its bound is *pinned*: it stays there to first order.
    """

    def __init__(
        self,
        problem: ScopfProblem,
        regulation: Regulation,
        k: int,
        state: State,
        delta: float,
        verdict: Verdict,
    ) -> None:
        super().__init__(problem, regulation, k, state, delta, verdict)
        buses, vm, separated = problem.network.buses, state.vm, problem.contingency_set.separated[k]
        self.mismatch = verdict.mismatches(len(vm))
        self._edge = 1 * (vm > buses.emergency_vm_max - 1e-6) - (vm < buses.emergency_vm_min + 1e-6)
        self._edge[separated] = 0
        outwards = self._edge * self.mismatch[:, 1]
        is_reversed = (outwards < 0) & problem.flow_pattern.may_reverse
        self.pinned = np.flatnonzero((outwards > 0) | is_reversed)
        self.may_have_slack = np.ones(self.mismatch.shape, bool)
        self.may_have_slack[self.pinned, 1] = self.may_have_slack[separated] = False

    @property
    def balance_slack(self) -> Floats:
        """The mismatches that were chosen, unlike those that pinning or separation leaves."""
        return self.mismatch * self.may_have_slack

    def worst(self, overloads: int, voltages: int, before: Verdict) -> list[LimitId]:
        """The most violated limits: at most so many ratings and voltages, and the reserve.

        `before` is the verdict on the base case.
        """
        k, loading, surplus = self.k, self.verdict.loading, self.mismatch[:, 0].sum()
        if not len(self.verdict.violations):
            return []
        # A branch that is as full in the base case has a limit there already.
        rise = np.abs(self.verdict.flow_from) / np.abs(before.flow_from).clip(1e-9)
        loaded = np.flatnonzero(
            (loading > 1 - 1e-4) | ((loading > _NEARLY_FULL) & (rise * _NEARLY_FULL > 1))
        )
        excess = (loading[loaded] - 1) * self.problem.network.branches.emergency_rating[loaded]
        loaded = loaded[np.argsort(-excess, kind="stable")[:overloads]]
        limits = [LimitId(k, Kind.OVERLOAD, e, 1) for e in loaded.tolist()]
        reactive = np.abs(self.mismatch[self.pinned, 1])
        pinned = self.pinned[np.argsort(-reactive, kind="stable")[:voltages]]
        limits += [LimitId(k, Kind.VOLTAGE, i, int(self._edge[i])) for i in pinned.tolist()]
        if surplus and not self._regulation.followers(self._active_set).any():
            limits.append(LimitId(k, RESERVE, 0, int(np.sign(surplus))))
        return limits

    def _linearise(self, limit: LimitId) -> LinearisedViolation | None:
        """The competition prices no voltage, but the reactive slack that keeps it in its band."""
        if limit.kind != Kind.VOLTAGE:
            return super()._linearise(limit)
        bus, side = limit.element, limit.side
        if bus in self.pinned:
            if side != self._edge[bus]:
                return None
            surplus = float(self.mismatch[bus, 1])
            gradient = self._adjoint.of_reactive_surplus(bus, np.sign(surplus))
            return LinearisedViolation(limit, abs(surplus), gradient)
        if self._adjoint.holds_voltage(bus):
            return None
        gradient = self._adjoint.of_voltage(bus, side)
        if not (own := abs(gradient.sensitivity[bus, 1])) > 0:
            return None
        excess = VoltageLimit().excess(self._point, limit)
        return LinearisedViolation(limit, excess / own, gradient.times(1 / own))
