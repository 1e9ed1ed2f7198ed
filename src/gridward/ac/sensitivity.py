"""How a limit that is broken after an event depends on the base case.

Let h be the violation, F(x) = s the balances of a state, and λ the solution of the adjoint system
∇h + Jₖᵀ·λ = 0 over the voltages that are free after the event. To first order, h can be written
in the base case's controls, but that form is dense. Subtracting λᵀ·(J₀·dx₀ − ds₀), which is zero
for any change of a balanced base case, gives an equivalent one in its *state*:

    dh = (∇h + (Jₖ − J₀)ᵀ·λ)·dx₀ + λᵀ·(ds₀ − dsₖ) − Σ over pinned buses of (∇h + Jₖᵀ·λ)ᵢ·dvᵢ

Jₖ − J₀ is large only near the event, and ds₀ − dsₖ is nonzero only at units that are lost or at a
limit, so a few terms carry nearly all of it. It generalises the line outage distribution factor.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from gridward.ac.flow import FlowPattern
from gridward.ac.model.event_state import angle_references
from gridward.ac.model.flows import Flows, Terminals
from gridward.ac.regulation import Modes, Regulation
from gridward.arrays import Bools, Floats, Ints, Slots
from gridward.grid.contingency_set import ContingencySet
from gridward.grid.network import Network
from gridward.grid.state import State
from gridward.jit import kernel
from gridward.linalg import block_lu

# A term is kept if a typical change of the base case moves it by this share of the largest.
# Both go together: twice as many terms may be a quarter as significant.
_SIGNIFICANT = 0.01
_MOST_TERMS = 24
# Typical changes, per unit: of a power, and of a voltage.
_POWER_STEP, _VOLTAGE_STEP = 0.1, 0.005
# A loss factor beyond this comes from a singular Jacobian.
_SINGULAR = 1e6
_NO_ENDS = np.empty(0, np.int64), np.empty((0, 2))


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
        return np.concatenate([state.va, state.vm, state.switched_b, state.p, state.q])


class TermSelection(NamedTuple):
    """How a gradient's terms are chosen."""

    most_terms: int = _MOST_TERMS
    # The share of its range by which an output is about to move. A unit that saturates after the
    # event by less than that will follow its base output for most of the way, and is taken to.
    reach: float = 0.0


class Gradient(NamedTuple):
    # Power injected at a bus after the event lowers h by this much: (buses, 2), for P and Q.
    sensitivity: Floats
    # The `BaseVariables`, which may repeat, and their weights. It holds until the next `linearise`.
    terms: Callable[[], tuple[Ints, Floats]]

    def times(self, factor: float) -> "Gradient":
        def terms() -> tuple[Ints, Floats]:
            columns, weights = self.terms()
            return columns, factor * weights

        return Gradient(factor * self.sensitivity, terms)


class Adjoint:
    """One thread's workspace. Call `linearise`, then ask for any number of gradients."""

    def __init__(self, pattern: FlowPattern) -> None:
        self._network = network = pattern.network
        self._columns = BaseVariables(network)
        branches, n = network.branches, len(network.buses)
        va = 2 * np.arange(n)
        terminals = Terminals(va, va + 1, va, va + 1, np.zeros(n, complex))
        self._flows = Flows(terminals, branches.from_bus, branches.to_bus, branches.admittances)
        self._near = np.column_stack([branches.from_bus, branches.to_bus]).ravel().astype(np.uint32)
        self._structure, self._factors = pattern.structure, block_lu.allocate(pattern.structure)
        self._place, self._edge = pattern.topology.place, pattern.topology.branches["edge"].copy()
        self._step = _POWER_STEP * np.abs(branches.impedance)
        self._base: State | None = None

    def linearise(
        self,
        contingency_set: ContingencySet,
        k: int,
        regulation: Regulation,
        state: State,
        modes: Modes,
        pinned: Ints,
        detail: TermSelection,
    ) -> bool:
        """`pinned` buses hold their voltage. False where there are no derivatives."""
        network, base, n = self._network, regulation.base, len(state.vm)
        if base is not self._base:
            self._base, self._base_gradients = base, self._end_gradients(base)
        self._state, self._pinned, self._most_terms = state, pinned, detail.most_terms
        self._gradients = self._end_gradients(state)
        self._gradients.reshape(-1, 12)[contingency_set.opened[k]] = 0.0
        shunt = np.column_stack([network.buses.shunt_g, -network.buses.shunt_b])
        self._shunt, self._base_shunt = (
            2 * s.vm[:, None] * (shunt - s.switched_b[:, None] * [0, 1]) for s in (state, base)
        )
        if (current := network.buses.current_load) is not None:
            slope = np.column_stack([current.real, current.imag])
            self._shunt, self._base_shunt = self._shunt + slope, self._base_shunt + slope

        references = angle_references(network, contingency_set, k)
        if not len(references):
            return False
        factors, place = self._factors, self._place
        derivatives = self._gradients, self._shunt
        _assemble(self._near, place, self._edge, *derivatives, factors.diagonal, factors.couplings)
        is_stiff = (modes.pv_pq == 0) & (regulation.q_min < regulation.q_max)
        held = factors.held.reshape(n, 2)
        held[:], factors.dirty[:] = False, True
        held[place[regulation.buses[is_stiff]], 1] = held[place[pinned], 1] = True
        held[place[references], 0] = held[place[contingency_set.separated[k]]] = True
        block_lu.factor(self._structure, factors)

        # The reference's balance was left out. It comes back with the weight that suits δ.
        self._loss_factors = self._adjoint(*self._balance_seed(references[0], 0))
        self._loss_factors[references[0], 0] = 1.0
        if not np.abs(self._loss_factors).max() < _SINGULAR:
            return False
        takes_up = regulation.by_bus(regulation.participation * modes.follows)
        if not takes_up.any():  # a power flow leaves a shortfall where the event strikes
            takes_up[
                slice(None) if contingency_set.rules.has_recourse else contingency_set.origin[k]
            ] = 1.0
        self._takes_up = takes_up
        is_held = regulation.running & ~(modes.follows | (regulation.participation == 0))
        units, due = network.generators, base.p + regulation.participation * modes.delta
        beyond = np.abs(due - np.clip(due, units.p_min, units.p_max))
        is_held &= beyond >= detail.reach * np.minimum(units.p_max - units.p_min, 1e3)
        self._p_differs = is_held | ~regulation.running
        self._q_differs = np.flatnonzero(network.generators.regulates | ~regulation.running)
        return True

    def of_flow(self, end: int, flow: complex, rating: float) -> Gradient:
        """h = |flow| − rating·vm at this end; give `rating` 0 where it does not limit current."""
        weights = np.array([[flow.real, flow.imag]]) / abs(flow)
        return self._gradient(np.array([end]), weights, int(self._near[end]), -rating)

    def of_voltage(self, bus: int, side: float) -> Gradient:
        """h = side·vm at a bus whose voltage is free."""
        return self._gradient(*_NO_ENDS, bus, side)

    def of_reactive_surplus(self, bus: int, side: float) -> Gradient:
        """h = side·(injection − outflow) at a bus whose voltage is held or pinned."""
        ends, weights, _, slope = self._balance_seed(bus, 1)
        sensitivity = self._balanced(self._adjoint(ends, -side * weights, bus, -side * slope))
        sensitivity[bus, 1] = -side
        return Gradient(sensitivity, partial(self._terms, sensitivity, *_NO_ENDS, bus, 0.0))

    def of_real_surplus(self, side: float, pooled: Bools) -> Gradient:
        """h = side·(the real power left over once the `pooled` units are all at a limit).

        The gradient leaves out −side times their total output, which would make it dense.
        """
        sensitivity, on_p = -side * self._loss_factors, np.where(pooled, side, 0.0)
        return Gradient(sensitivity, partial(self._terms, sensitivity, *_NO_ENDS, 0, 0.0, on_p))

    def by_held_voltage(self, gradient: Gradient) -> Floats:
        """By bus, the derivative of h by a voltage that is held there. It is zero elsewhere."""
        gradient.terms()
        return np.where(self._factors.held[2 * self._place + 1], self._pull, 0.0)

    def holds_voltage(self, bus: int) -> bool:
        return bool(self._factors.held[2 * self._place[bus] + 1])

    def _gradient(self, ends: Ints, weights: Floats, bus: int, slope: float) -> Gradient:
        sensitivity = self._balanced(self._adjoint(ends, weights, bus, slope))
        return Gradient(sensitivity, partial(self._terms, sensitivity, ends, weights, bus, slope))

    def _end_gradients(self, state: State) -> Floats:
        x = np.column_stack([state.va, state.vm]).ravel()
        self._flows.values(x, np.zeros(len(x)))
        return self._flows.end_gradients()

    def _balance_seed(self, bus: int, power: int) -> tuple[Ints, Floats, int, float]:
        ends = np.flatnonzero(self._near == bus)
        return ends, np.tile(np.eye(2)[power], (len(ends), 1)), bus, self._shunt[bus, power]

    def _adjoint(self, ends: Ints, weights: Floats, bus: int, slope: float) -> Floats:
        """λ for h = Σ weights·(P, Q) at `ends` + slope·vm at `bus`."""
        structure, factors, place = self._structure, self._factors, self._place
        x, by_bus = np.zeros(2 * len(place)), np.empty((len(place), 2))
        x[2 * place[bus] + 1] = -slope
        _seed(self._near, place, self._gradients, ends, weights, x)
        block_lu.solve_transposed(structure.start, structure.rows, factors.lower, factors.upper, x)
        _gather(place, factors.held, x, by_bus)
        return by_bus

    def _balanced(self, sensitivity: Floats) -> Floats:
        """Add the loss factors until a change of δ has no effect on the Lagrangian."""
        per_delta = self._takes_up @ self._loss_factors[:, 0]
        return sensitivity - self._loss_factors * (
            self._takes_up @ sensitivity[:, 0] / (per_delta or np.inf)
        )

    def _terms(
        self,
        sensitivity: Floats,
        ends: Ints,
        weights: Floats,
        bus: int,
        slope: float,
        pooled: Floats | float = 0.0,
    ) -> tuple[Ints, Floats]:
        network, at, base = self._network, self._columns, self._base
        assert base is not None
        units, buses = network.generators, network.buses
        by_branch, size = np.empty((len(self._step), 3)), np.empty(len(self._step))
        by_vm, pull = np.empty((2, len(buses)))
        _differences(
            self._near,
            self._gradients,
            self._base_gradients,
            self._shunt,
            self._base_shunt,
            sensitivity,
            ends,
            weights,
            self._step,
            by_branch,
            size,
            by_vm,
            pull,
        )
        by_vm[bus] += slope
        pull[bus] += slope
        self._pull = pull
        by_vm[self._pinned] -= pull[self._pinned]

        on_p = sensitivity[units.bus, 0] + pooled
        p, q = np.flatnonzero(self._p_differs | (pooled != 0)), self._q_differs
        shunts = np.flatnonzero(buses.switched_b_min < buses.switched_b_max)
        columns = np.concatenate([at.vm + np.arange(len(buses)), at.b + shunts, at.p + p, at.q + q])
        on_shunts = sensitivity[shunts, 1] * base.vm[shunts] ** 2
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
def _assemble(
    near: Slots,
    place: Slots,
    edge: Slots,
    gradients: Floats,
    shunt: Floats,
    diagonal: Floats,
    couplings: Floats,
) -> None:
    """The Jacobian of the balances, laid out for `block_lu`."""
    for bus in range(len(shunt)):
        for power in range(2):
            at = 4 * place[bus] + 2 * power
            diagonal[at], diagonal[at + 1] = 0.0, shunt[bus, power]
    for end in range(len(near)):
        i, first = place[near[end]], 8 * edge[end // 2]
        is_below = i > place[near[end ^ 1]]
        for power in range(2):
            diagonal[4 * i + 2 * power] += gradients[end, 3 * power]
            diagonal[4 * i + 2 * power + 1] += gradients[end, 3 * power + 1]
            at, stride = (first + 2 * power, 1) if is_below else (first + 4 + power, 2)
            couplings[at] = -gradients[end, 3 * power]
            couplings[at + stride] = gradients[end, 3 * power + 2]


@kernel
def _seed(
    near: Slots, place: Slots, gradients: Floats, ends: Ints, weights: Floats, x: Floats
) -> None:
    """Subtract the gradient of Σ weights·(P, Q) at `ends`, in the order of elimination."""
    for s, end in enumerate(ends):
        i, j = 2 * place[near[end]], 2 * place[near[end ^ 1]]
        for power in range(2):
            x[i] -= weights[s, power] * gradients[end, 3 * power]
            x[j] += weights[s, power] * gradients[end, 3 * power]
            x[i + 1] -= weights[s, power] * gradients[end, 3 * power + 1]
            x[j + 1] -= weights[s, power] * gradients[end, 3 * power + 2]


@kernel
def _gather(place: Slots, held: Bools, x: Floats, by_bus: Floats) -> None:
    """A balance that is dropped has no multiplier."""
    for bus in range(len(place)):
        for power in range(2):
            at = 2 * place[bus] + power
            by_bus[bus, power] = 0.0 if held[at] else x[at]


@kernel
def _differences(
    near: Slots,
    after: Floats,
    before: Floats,
    shunt_after: Floats,
    shunt_before: Floats,
    sensitivity: Floats,
    seeded_ends: Ints,
    seeds: Floats,
    step: Floats,
    by_branch: Floats,
    size: Floats,
    by_vm: Floats,
    pull: Floats,
) -> None:
    """∇h + (Jₖ − J₀)ᵀ·λ, split by branch (angle, from vm, to vm) and by bus.

    `pull` is the part of ∇h + Jₖᵀ·λ over the magnitudes, and `size` each branch's significance.
    """
    for i in range(len(pull)):
        pull[i] = sensitivity[i, 0] * shunt_after[i, 0] + sensitivity[i, 1] * shunt_after[i, 1]
        by_vm[i] = (
            pull[i]
            - sensitivity[i, 0] * shunt_before[i, 0]
            - sensitivity[i, 1] * shunt_before[i, 1]
        )
    for e in range(len(step)):
        by_branch[e, 0] = by_branch[e, 1] = by_branch[e, 2] = 0.0
        for side in range(2):
            end = 2 * e + side
            p = p_after = sensitivity[near[end], 0]
            q = q_after = sensitivity[near[end], 1]
            for s in range(len(seeded_ends)):
                if seeded_ends[s] == end:
                    p_after, q_after = p + seeds[s, 0], q + seeds[s, 1]
            d = p_after * after[end, 0] + q_after * after[end, 3]
            n = p_after * after[end, 1] + q_after * after[end, 4]
            o = p_after * after[end, 2] + q_after * after[end, 5]
            pull[near[end]] += n
            pull[near[end ^ 1]] += o
            by_branch[e, 0] += (1 - 2 * side) * (d - p * before[end, 0] - q * before[end, 3])
            by_branch[e, 1 + side] += n - p * before[end, 1] - q * before[end, 4]
            by_branch[e, 2 - side] += o - p * before[end, 2] - q * before[end, 5]
        across, common = by_branch[e, 1] - by_branch[e, 2], by_branch[e, 1] + by_branch[e, 2]
        size[e] = (abs(by_branch[e, 0]) + abs(across) / 2) * step[e] + abs(common) * _VOLTAGE_STEP
