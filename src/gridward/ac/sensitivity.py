"""The adjoint method: how a limit that is violated after a contingency depends on the base case.

    x₀, xₖ    the angles and voltages in the base case, and after contingency k
    F(x) = s  the power balances: outflows equal injections
    J₀, Jₖ    the Jacobians of F in the two states, from `ac.flow.jacobian`; Jₖ is that of the
              changed network, without its opened branches and its lost loads and shunts
    h(xₖ)     the violation

The multipliers λ solve the adjoint system ∇h + Jₖᵀ·λ = 0, over the unknowns that are free after
the contingency. They are the *injection sensitivities*: power injected at bus i lowers h by λᵢ.

To first order, h can be written in the base case's controls, but that form is dense. Subtracting
λᵀ·(J₀·dx₀ − ds₀), which is zero for any change of a balanced base case, gives an equivalent form
in its *state*:

    dh = (∇h + (Jₖ − J₀)ᵀ·λ)·dx₀ + λᵀ·(ds₀ − dsₖ) − Σ over pinned buses of (∇h + Jₖᵀ·λ)ᵢ·dvᵢ

Jₖ − J₀ is large only near the contingency, and ds₀ − dsₖ is nonzero only at units that are lost or
at a limit, so a few terms carry nearly all of it. It is the AC counterpart of writing a flow after
an outage with the line outage distribution factor (LODF), as f_l + LODF_lk·f_k.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from gridward.ac.flow import FlowPattern
from gridward.ac.flow.pattern import grid_change
from gridward.ac.flow.state_jacobian import StateJacobian
from gridward.ac.regulation import ActiveSet, Regulation, angle_references
from gridward.arrays import Bools, Floats, Ints, Slots
from gridward.grid.contingency_set import ContingencySet
from gridward.grid.network import Network
from gridward.grid.state import State
from gridward.jit import kernel
from gridward.linalg import block_lu

# A term is kept if a typical change of the base case moves it by this share of the largest.
# That share is for `_MOST_TERMS` terms, and is quartered where twice as many are allowed.
_SIGNIFICANT = 0.01
_MOST_TERMS = 24
# Typical changes, per unit: of a power, and of a voltage.
_POWER_STEP, _VOLTAGE_STEP = 0.1, 0.005
# A loss factor beyond this comes from a singular Jacobian.
_SINGULAR = 1e6


class BaseVariables:
    """Numbers the quantities of a base case: va, vm and switched b by bus, then p and q."""

    def __init__(self, network: Network) -> None:
        n, units = len(network.buses), network.generators
        self.va, self.vm, self.b, self.p, self.q = 0, n, 2 * n, 3 * n, 3 * n + len(units)
        self.bus = np.concatenate([np.tile(np.arange(n), 3), units.bus, units.bus])

    def __len__(self) -> int:
        return len(self.bus)

    @staticmethod
    def of(state: State) -> Floats:
        """The values of these variables in a state."""
        return np.concatenate([state.va, state.vm, state.switched_b, state.p, state.q])


class TermSelection(NamedTuple):
    """How a gradient's terms are chosen."""

    most_terms: int = _MOST_TERMS
    # The share of its range by which an output is about to move. A unit that saturates after the
    # contingency by less than that will follow its base output for most of the move, and so is
    # treated as if it were not saturated.
    reach: float = 0.0


class Gradient(NamedTuple):
    """The derivatives of one violation h."""

    # λ, (buses, 2): a unit of P or Q injected at a bus after the contingency lowers h by this much.
    sensitivity: Floats
    # Gives the main terms of dh: `BaseVariables`, which may repeat, and their weights. It must be
    # called before the next `Adjoint.linearise`.
    terms: Callable[[], tuple[Ints, Floats]]

    def times(self, factor: float) -> "Gradient":
        """The gradient of `factor` times h."""

        def terms() -> tuple[Ints, Floats]:
            columns, weights = self.terms()
            return columns, factor * weights

        return Gradient(factor * self.sensitivity, terms)


class _LocalFunction(NamedTuple):
    """To first order, h = Σ weights·(P, Q) at the branch `ends` + slope·vm at `bus`."""

    bus: int
    slope: float
    ends: Ints = np.empty(0, np.int64)
    weights: Floats = np.empty((0, 2))


class Adjoint:
    """Gradients of violations after a contingency. Each thread needs its own.

    Call `linearise` with a post-contingency state, and then ask for any number of gradients.
    """

    def __init__(self, pattern: FlowPattern) -> None:
        self._network = network = pattern.network
        self._columns = BaseVariables(network)
        self._jacobian = StateJacobian(pattern)
        self._structure, self._factors = pattern.structure, self._jacobian.factors
        self._place, self._end_bus = pattern.topology.place, self._jacobian.end_bus
        # The change of angle or voltage across each branch that a typical change of flow makes.
        # A branch that is open in the base case has an infinite impedance, and no terms.
        self._typical_step = _POWER_STEP * np.nan_to_num(
            np.abs(network.branches.impedance), posinf=0
        )
        self._base: State | None = None

    def linearise(
        self,
        contingency_set: ContingencySet,
        k: int,
        regulation: Regulation,
        state: State,
        delta: float,
        active_set: ActiveSet,
        pinned: Ints,
        selection: TermSelection,
    ) -> bool:
        """Factor Jₖ at `state`, with the `pinned` buses holding their voltage.

        Returns false where there are no derivatives: nothing is left of the grid, or Jₖ is
        singular.
        """
        network, base, n = self._network, regulation.base, len(state.vm)
        if base is not self._base:
            self._before, self._base = self._jacobian.evaluate(base), base
        self._after = self._jacobian.evaluate(state, grid_change(contingency_set, k))
        self._pinned, self._most_terms = pinned, selection.most_terms
        # ds₀ − dsₖ for a change of a switched shunt in the base case. Under the operator's rules it
        # keeps that setting after the contingency; under the competition's it is set afresh.
        has_recourse = contingency_set.rules.has_recourse
        self._per_susceptance = base.vm**2 if has_recourse else base.vm**2 - state.vm**2

        references = angle_references(network, contingency_set, k)
        if not len(references):
            return False
        factors, place = self._factors, self._place
        is_pv = (active_set.pv_pq[regulation.buses] == 0) & (regulation.q_min < regulation.q_max)
        held = factors.held.reshape(n, 2)
        held[:], factors.dirty[:] = False, True
        held[place[regulation.buses[is_pv]], 1] = held[place[pinned], 1] = True
        held[place[references], 0] = held[place[contingency_set.separated[k]]] = True
        block_lu.factor(self._structure, factors)

        # Holding the reference angle dropped that bus's real balance. The loss factors are the
        # multipliers that go with a weight of 1 on it, and `_with_droop` finds its true weight.
        self._loss_factors = self._solve_adjoint(self._outflow(references[0], 0))
        self._loss_factors[references[0], 0] = 1.0
        if not np.abs(self._loss_factors).max() < _SINGULAR:
            return False
        # By bus, the real power that is injected for a unit of δ.
        follows = regulation.followers(active_set)
        self._response = regulation.by_bus(regulation.participation * follows)
        if not self._response.any():  # a shortfall takes the place of the saturated units
            self._response[slice(None) if has_recourse else contingency_set.origin[k]] = 1.0

        # The units whose output after the contingency does not follow their base output.
        is_saturated = regulation.running & ~(follows | (regulation.participation == 0))
        units, due = network.generators, base.p + regulation.participation * delta
        beyond = np.abs(due - np.clip(due, units.p_min, units.p_max))
        is_saturated &= beyond >= selection.reach * np.minimum(units.p_max - units.p_min, 1e3)
        self._p_differs = is_saturated | ~regulation.running
        self._q_differs = np.flatnonzero(units.regulates | ~regulation.running)
        return True

    def of_flow(self, end: int, flow: complex, rating: float) -> Gradient:
        """h = |flow| − rating·vm at this end; give `rating` 0 where it does not limit current."""
        weights = np.array([[flow.real, flow.imag]]) / abs(flow)
        return self._gradient(
            _LocalFunction(int(self._end_bus[end]), -rating, np.array([end]), weights)
        )

    def of_voltage(self, bus: int, side: float) -> Gradient:
        """h = side·vm at a bus whose voltage is free."""
        return self._gradient(_LocalFunction(bus, side))

    def of_reactive_surplus(self, bus: int, side: float) -> Gradient:
        """h = side·(injection − outflow) at a bus whose voltage is held or pinned."""
        sensitivity = self._with_droop(self._solve_adjoint(self._outflow(bus, 1, -side)))
        # This multiplier stands for h itself, which therefore adds no terms of its own.
        sensitivity[bus, 1] = -side
        return Gradient(sensitivity, partial(self._terms, sensitivity, _LocalFunction(bus, 0.0)))

    def of_real_surplus(self, side: float, pooled: Bools) -> Gradient:
        """h = side·(the real power left over once the `pooled` units are all at a limit).

        The gradient leaves out −side times their total output, which would make it dense.
        """
        sensitivity, on_p = -side * self._loss_factors, np.where(pooled, side, 0.0)
        return Gradient(
            sensitivity, partial(self._terms, sensitivity, _LocalFunction(0, 0.0), on_p)
        )

    def by_held_voltage(self, gradient: Gradient) -> Floats:
        """By bus, the derivative of h by a voltage that is held there. It is zero elsewhere."""
        gradient.terms()  # leaves ∇h + Jₖᵀ·λ in `_by_vm_after`
        return np.where(self._factors.held[2 * self._place + 1], self._by_vm_after, 0.0)

    def holds_voltage(self, bus: int) -> bool:
        """Whether the voltage of this bus is fixed in the state that was linearised."""
        return bool(self._factors.held[2 * self._place[bus] + 1])

    def _gradient(self, h: _LocalFunction) -> Gradient:
        sensitivity = self._with_droop(self._solve_adjoint(h))
        return Gradient(sensitivity, partial(self._terms, sensitivity, h))

    def _outflow(self, bus: int, power: int, factor: float = 1.0) -> _LocalFunction:
        """`factor` times a bus's outflow: the real one for `power` 0, the reactive one for 1."""
        ends = np.flatnonzero(self._end_bus == bus)
        weights = np.zeros((len(ends), 2))
        weights[:, power] = factor
        return _LocalFunction(bus, factor * self._after.shunts[bus, power], ends, weights)

    def _solve_adjoint(self, h: _LocalFunction) -> Floats:
        """λ by bus, as if the reference bus were the slack."""
        structure, factors, place = self._structure, self._factors, self._place
        x, by_bus, vm = np.zeros(2 * len(place)), np.empty((len(place), 2)), self._jacobian.vm
        x[2 * place[h.bus] + 1] = -h.slope * vm[h.bus]  # Jₖ's columns are by dv/v
        _subtract_end_gradients(
            self._end_bus, place, vm, self._after.branch_ends, h.ends, h.weights, x
        )
        block_lu.solve_transposed(structure.start, structure.rows, factors.lower, factors.upper, x)
        _multipliers_by_bus(place, factors.held, x, by_bus)
        return by_bus

    def _with_droop(self, sensitivity: Floats) -> Floats:
        """λ with δ as the slack: loss factors are added until δ has no effect on the Lagrangian."""
        per_delta = self._response @ self._loss_factors[:, 0]
        return sensitivity - self._loss_factors * (
            self._response @ sensitivity[:, 0] / (per_delta or np.inf)
        )

    def _terms(
        self, sensitivity: Floats, h: _LocalFunction, pooled: Floats | float = 0.0
    ) -> tuple[Ints, Floats]:
        """The most significant terms of dh. `pooled` is added to each unit's weight on p."""
        network, at, base = self._network, self._columns, self._base
        assert base is not None
        units, buses = network.generators, network.buses
        by_branch, size = np.empty((len(network.branches), 3)), np.empty(len(network.branches))
        by_vm, by_vm_after = np.empty((2, len(buses)))
        _base_state_gradient(
            self._end_bus,
            self._after.branch_ends,
            self._before.branch_ends,
            self._after.shunts,
            self._before.shunts,
            sensitivity,
            h.ends,
            h.weights,
            self._typical_step,
            by_branch,
            size,
            by_vm,
            by_vm_after,
        )
        by_vm[h.bus] += h.slope
        by_vm_after[h.bus] += h.slope
        self._by_vm_after = by_vm_after
        by_vm[self._pinned] -= by_vm_after[self._pinned]

        on_p = sensitivity[units.bus, 0] + pooled
        p, q = np.flatnonzero(self._p_differs | (pooled != 0)), self._q_differs
        shunts = np.flatnonzero(buses.switched_b_min < buses.switched_b_max)
        columns = np.concatenate([at.vm + np.arange(len(buses)), at.b + shunts, at.p + p, at.q + q])
        on_shunts = sensitivity[shunts, 1] * self._per_susceptance[shunts]
        singles = np.concatenate([by_vm, on_shunts, on_p[p], sensitivity[units.bus[q], 1]])
        # A unit that is at a limit in the base case tends to stay there.
        is_inside = (units.p_min[p] + 1e-4 < base.p[p]) & (base.p[p] < units.p_max[p] - 1e-4)
        steps = np.concatenate(
            [
                np.full(len(buses), _VOLTAGE_STEP),
                np.minimum((buses.switched_b_max - buses.switched_b_min)[shunts], _POWER_STEP),
                np.minimum(
                    (units.p_max - units.p_min)[p], _POWER_STEP * np.where(is_inside, 1, 0.1)
                ),
                np.minimum((units.q_max - units.q_min)[q], _POWER_STEP),
            ]
        )
        size = np.concatenate([size, np.abs(singles) * steps])
        kept = np.flatnonzero(
            size > _SIGNIFICANT * (_MOST_TERMS / self._most_terms) ** 2 * size.max()
        )
        kept = kept[np.argsort(-size[kept])[: self._most_terms]]
        e, single = kept[kept < len(by_branch)], kept[kept >= len(by_branch)] - len(by_branch)
        f, t = network.branches.from_bus[e], network.branches.to_bus[e]
        angle, from_vm, to_vm = by_branch[e].T
        return (
            np.concatenate([at.va + f, at.va + t, at.vm + f, at.vm + t, columns[single]]),
            np.concatenate([angle, -angle, from_vm, to_vm, singles[single]]),
        )


@kernel
def _subtract_end_gradients(
    end_bus: Slots,
    place: Slots,
    vm: Floats,
    gradients: Floats,
    ends: Ints,
    weights: Floats,
    x: Floats,
) -> None:
    """Subtract from `x` the gradient of Σ weights·(P, Q) at `ends`, by dθ and dv/v."""
    for s, end in enumerate(ends):
        near, far = end_bus[end], end_bus[end ^ 1]
        i, j = 2 * place[near], 2 * place[far]
        for power in range(2):
            x[i] -= weights[s, power] * gradients[end, 3 * power]
            x[j] += weights[s, power] * gradients[end, 3 * power]
            x[i + 1] -= weights[s, power] * gradients[end, 3 * power + 1] * vm[near]
            x[j + 1] -= weights[s, power] * gradients[end, 3 * power + 2] * vm[far]


@kernel
def _multipliers_by_bus(place: Slots, held: Bools, x: Floats, by_bus: Floats) -> None:
    """Copy λ from elimination order. A balance that was dropped has no multiplier."""
    for bus in range(len(place)):
        for power in range(2):
            at = 2 * place[bus] + power
            by_bus[bus, power] = 0.0 if held[at] else x[at]


@kernel
def _base_state_gradient(
    end_bus: Slots,
    after: Floats,
    before: Floats,
    shunt_after: Floats,
    shunt_before: Floats,
    sensitivity: Floats,
    ends: Ints,
    weights: Floats,
    step: Floats,
    by_branch: Floats,
    size: Floats,
    by_vm: Floats,
    by_vm_after: Floats,
) -> None:
    """∇h + (Jₖ − J₀)ᵀ·λ, split into `by_branch` (angle across it, from vm, to vm) and `by_vm`.

    `by_vm_after` gets the part of ∇h + Jₖᵀ·λ that is over the magnitudes, and `size` the effect on
    h of a typical change of each branch's flow and voltage. ∇h is given by `ends` and `weights`.
    """
    for i in range(len(by_vm_after)):
        by_vm_after[i] = (
            sensitivity[i, 0] * shunt_after[i, 0] + sensitivity[i, 1] * shunt_after[i, 1]
        )
        by_vm[i] = (
            by_vm_after[i]
            - sensitivity[i, 0] * shunt_before[i, 0]
            - sensitivity[i, 1] * shunt_before[i, 1]
        )
    for e in range(len(step)):
        by_branch[e, 0] = by_branch[e, 1] = by_branch[e, 2] = 0.0
        for side in range(2):
            end = 2 * e + side
            p = p_after = sensitivity[end_bus[end], 0]
            q = q_after = sensitivity[end_bus[end], 1]
            for s in range(len(ends)):
                if ends[s] == end:
                    p_after, q_after = p + weights[s, 0], q + weights[s, 1]
            by_angle = p_after * after[end, 0] + q_after * after[end, 3]
            by_near = p_after * after[end, 1] + q_after * after[end, 4]
            by_far = p_after * after[end, 2] + q_after * after[end, 5]
            by_vm_after[end_bus[end]] += by_near
            by_vm_after[end_bus[end ^ 1]] += by_far
            by_branch[e, 0] += (1 - 2 * side) * (by_angle - p * before[end, 0] - q * before[end, 3])
            by_branch[e, 1 + side] += by_near - p * before[end, 1] - q * before[end, 4]
            by_branch[e, 2 - side] += by_far - p * before[end, 2] - q * before[end, 5]
        across, common = by_branch[e, 1] - by_branch[e, 2], by_branch[e, 1] + by_branch[e, 2]
        size[e] = (abs(by_branch[e, 0]) + abs(across) / 2) * step[e] + abs(common) * _VOLTAGE_STEP
