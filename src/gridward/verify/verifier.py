"""Judges base cases, power flows and post-contingency states from the physics alone."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from gridward.arrays import Bools, Complexes, Floats, Ints
from gridward.grid.contingency_set import ContingencySet
from gridward.grid.network import Branches, Network
from gridward.grid.penalty import TOLERANCE, Pricing
from gridward.grid.rules import GO, Rules
from gridward.grid.state import State
from gridward.verify import physics
from gridward.verify.costs import dispatch_cost
from gridward.verify.verdicts import BASE_CASE, Kind, Verdict, Verdicts, Violations


def _mask(*kinds: Kind) -> Bools:
    return np.isin(np.arange(len(Kind)), kinds)


_BALANCE = _mask(Kind.P_MISMATCH, Kind.Q_MISMATCH)
_PRICED = _BALANCE | _mask(Kind.OVERLOAD)
_WAIVABLE = _mask(Kind.OVERLOAD, Kind.VOLTAGE)
_SET_POINTS = _mask(Kind.P_RESPONSE, Kind.Q_RESPONSE, Kind.VOLTAGE_CONTROL, Kind.SHUNT_SETTING)
_POWER_FLOW = _BALANCE | _SET_POINTS | _mask(Kind.NOT_FINITE)
_ONE = np.zeros(1, np.int64)


@dataclass(frozen=True)
class Criteria:
    """How post-contingency states are judged. The defaults are the competition's."""

    # Otherwise units have no reactive limits, and so a regulating one always holds its voltage.
    q_limits: bool = True
    # Otherwise a responding unit runs past its real limits, as a slack does.
    saturation: bool = True
    # Otherwise the state is a power flow: its balance and response are hard, and every limit,
    # voltage limits included, is only reported.
    hard_limits: bool = True
    # Angle limits apply as in the base case. With `hard_limits`, nothing at all is soft.
    all_hard: bool = False


class Verifier:
    """Cheap to build, and safe to call from several threads at once."""

    def __init__(self, network: Network, pricing: Pricing | None = None) -> None:
        self.network = network
        self.pricing = pricing = pricing or Pricing.of(network, 0)
        buses, branches, units = network.buses, network.branches, network.generators
        n, m, g = len(buses), len(branches), len(units)
        self._grid = physics.Grid(
            _floats(buses.load_p),
            _floats(buses.load_q),
            np.array(() if buses.current_load is None else buses.current_load, complex),
            _floats(buses.shunt_g),
            _floats(buses.shunt_b),
            _floats(buses.switched_b_min),
            _floats(buses.switched_b_max),
            branches.from_bus.astype(np.uint32),
            branches.to_bus.astype(np.uint32),
            _conjugate_admittances(branches),
            np.array(branches.rates_current, bool),
            units.bus.astype(np.uint32),
            np.cumsum([0, n, n, m, n, n, g, g, g, g, g], dtype=np.int64),
            _floats(pricing.widths),
            _floats(pricing.prices),
            float(pricing.free_below),
            TOLERANCE,
        )
        normal = buses.vm_min, buses.vm_max, branches.rating
        outputs = units.p_min, units.p_max, units.q_min, units.q_max
        self._normal = physics.Limits(*map(_floats, (*normal, *outputs)))
        self._emergency = self._normal._replace(
            vm_min=_floats(buses.emergency_vm_min),
            vm_max=_floats(buses.emergency_vm_max),
            rating=_floats(branches.emergency_rating),
        )
        start, none = np.zeros(2, np.int64), np.empty(0, np.int64)
        self._intact = physics.Outages(
            start, none, start, none, start, none, _ONE, np.zeros((1, g))
        )

    def base(self, state: State, *, hard: bool = False, rules: Rules = GO) -> Verdict:
        """A base case. With `hard`, as in an OPF, nothing is soft.

        Otherwise overloads are, and with them mismatches or, under the operator's rules, voltages.
        """
        nobody = np.zeros(len(state.p), bool)
        targets = physics.Targets(
            _floats(state.p), _floats(state.q), np.zeros(len(nobody)), nobody, False
        )
        return self._base(
            state, self._normal, targets, hard | ~(_PRICED if rules.has_recourse else _WAIVABLE)
        )

    def power_flow(self, state: State, *, q_limits: bool = True) -> Verdict:
        """A power flow at the case's set points, with the reference buses' units as slack.

        Balance and set points are hard; limits are only reported.
        """
        network, units = self.network, self.network.generators
        self._check_shape(state)
        vm_set = _floats(units.vm_set)
        if units.held_bus is not None:  # a unit is as far from its target as the bus that it holds
            with np.errstate(invalid="ignore"):
                vm_set = vm_set + (state.vm[units.bus] - state.vm[units.held_bus])
        targets = physics.Targets(
            self._scheduled(state.p),
            _floats(network.stored.q),
            vm_set,
            np.isfinite(units.vm_set),
            False,
        )
        limits = self._normal if q_limits else _without_q_limits(self._normal)
        moved = state.switched_b - network.stored.switched_b
        return self._base(state, limits, targets, _POWER_FLOW, moved_shunts=moved)

    def contingencies(
        self,
        base: State,
        contingency_set: ContingencySet,
        indices: Sequence[int] | Ints,
        states: State,
        deltas: Sequence[float] | Floats,
        criteria: Criteria | None = None,
    ) -> Verdicts:
        """A batch of states: `states.at(i)` and `deltas[i]` answer the event `indices[i]`."""
        return self._after(base, contingency_set, indices, states, deltas, criteria or Criteria())[
            0
        ]

    def contingency(
        self,
        base: State,
        contingency_set: ContingencySet,
        index: int,
        state: State,
        delta: float,
        criteria: Criteria | None = None,
    ) -> Verdict:
        """One post-contingency state, with its flows."""
        criteria = criteria or Criteria()
        found, flow = self._after(
            base, contingency_set, [index], state.as_batch(), [delta], criteria
        )
        return self._single(found, flow, state, self._emergency, _hard_kinds(criteria), 0.0)

    def _scheduled(self, p: Floats) -> Floats:
        """What a power flow's outputs should be. A DC line that is a slack must keep its losses."""
        network, lines, bus = self.network, self.network.dc_lines, self.network.generators.bus
        has_unit = np.isin(bus, bus[network.is_unit])
        is_slack = network.buses.is_reference[bus] & (network.is_unit | ~has_unit)
        is_free = is_slack[lines.from_end] | is_slack[lines.to_end]
        is_slack[lines.from_end] = is_free
        wanted, sent = np.where(is_slack, p, network.stored.p), -p[lines.from_end]
        with np.errstate(invalid="ignore"):
            received = sent - lines.fixed_loss - lines.relative_loss * sent
        wanted[lines.to_end[is_free]] = received[is_free]
        return wanted

    def _after(
        self,
        base: State,
        contingency_set: ContingencySet,
        indices: Sequence[int] | Ints,
        states: State,
        deltas: Sequence[float] | Floats,
        criteria: Criteria,
    ) -> tuple[Verdicts, Complexes]:
        units = self.network.generators
        contingency = np.array(indices, np.int64)
        if len(contingency) and not 0 <= contingency.min() <= contingency.max() < len(
            contingency_set
        ):
            raise IndexError("there is no such event")
        self._check_shape(base)
        targets = physics.Targets(
            _floats(base.p),
            _floats(base.q),
            _floats(base.vm[units.bus]),
            np.array(units.regulates, bool),
            bool(criteria.saturation),
            contingency_set.response == "corrective",
        )
        lists = contingency_set.opened, contingency_set.removed, contingency_set.de_energised
        outages = physics.Outages._make(
            [
                *(_ints(part) for ragged in lists for part in (ragged.start, ragged.items)),
                _ints(contingency_set.group),
                _floats(contingency_set.participation),
            ]
        )
        limits = self._emergency if criteria.q_limits else _without_q_limits(self._emergency)
        is_hard = _hard_kinds(criteria)
        found, flow = self._judge(limits, targets, outages, contingency, states, deltas, is_hard)
        if criteria.all_hard:
            found = self._with_angles(found, contingency_set, states, criteria.hard_limits)
        return found, flow

    def _with_angles(
        self, found: Verdicts, contingency_set: ContingencySet, states: State, is_hard: bool
    ) -> Verdicts:
        branches = self.network.branches
        spread = states.va[:, branches.from_bus] - states.va[:, branches.to_bus]
        with np.errstate(invalid="ignore"):
            excess = spread - np.clip(spread, branches.angle_min, branches.angle_max)
        excess[np.isinf(found.penalty)] = 0.0
        for row, k in enumerate(found.contingency):
            excess[row, contingency_set.opened[k]] = 0.0
        worst = found.worst[:, Kind.ANGLE]
        np.maximum(worst, np.abs(excess).max(axis=1, initial=0.0), out=worst)
        rows, at = np.nonzero(np.abs(excess) > TOLERANCE)
        broken = _unpriced(found.contingency[rows], Kind.ANGLE, at, excess[rows, at])
        violations = Violations.join([found.violations, broken])
        return replace(found, hard=np.maximum(found.hard, worst * is_hard), violations=violations)

    def _base(
        self,
        state: State,
        limits: physics.Limits,
        targets: physics.Targets,
        is_hard: Bools,
        moved_shunts: Floats | None = None,
    ) -> Verdict:
        found, flow = self._judge(
            limits, targets, self._intact, _ONE, state.as_batch(), [0.0], is_hard
        )
        parts, cost = [found.violations], np.nan
        if np.isfinite(found.penalty[0]):
            cost = dispatch_cost(self.network.generators, state.p, state.q)
            branches = self.network.branches
            spread = state.va[branches.from_bus] - state.va[branches.to_bus]
            for kind, excess in (
                (Kind.ANGLE, spread - np.clip(spread, branches.angle_min, branches.angle_max)),
                (Kind.LINEAR, self._linear_excess(state, flow)),
                (Kind.SHUNT_SETTING, np.empty(0) if moved_shunts is None else moved_shunts),
            ):
                size = np.abs(excess)
                found.worst[0, kind] = size.max(initial=0.0)
                at = np.flatnonzero(size > TOLERANCE)
                parts.append(_unpriced(np.zeros_like(at), kind, at, excess[at]))
        violations = Violations.join(parts)
        violations.contingency[:] = BASE_CASE
        found = replace(found, violations=violations)
        return self._single(found, flow, state, limits, is_hard, cost)

    def _linear_excess(self, state: State, flow: Complexes) -> Floats:
        excess = np.zeros(len(self.network.linear_limits))
        quantities = state.p, state.q, flow[:, 0].real, flow[:, 1].real
        for i, limit in enumerate(self.network.linear_limits):
            terms = zip((limit.p, limit.q, limit.flow_from, limit.flow_to), quantities, strict=True)
            total = sum(w * values[j] for weights, values in terms for j, w in weights.items())
            excess[i] = total - min(max(total, limit.lower), limit.upper)
        return excess

    def _single(
        self,
        found: Verdicts,
        flow: Complexes,
        state: State,
        limits: physics.Limits,
        is_hard: Bools,
        cost: float,
    ) -> Verdict:
        worst, branches = found.worst[0], self.network.branches
        finite = np.isfinite(found.penalty[0])
        kind = Kind(int(np.where(is_hard, worst, -1.0).argmax())) if finite else Kind.NOT_FINITE
        loading = np.zeros(len(branches))
        with np.errstate(all="ignore"):
            for end, bus in enumerate((branches.from_bus, branches.to_bus)):
                most = limits.rating * np.where(branches.rates_current, state.vm[bus], 1.0)
                loading = np.fmax(loading, np.abs(flow[:, end]) / most)
        penalty, hard = float(found.penalty[0]), float(worst[kind])
        return Verdict(
            cost, penalty, worst, hard, kind, found.violations, flow[:, 0], flow[:, 1], loading
        )

    def _judge(
        self,
        limits: physics.Limits,
        targets: physics.Targets,
        outages: physics.Outages,
        contingency: Ints,
        states: State,
        deltas: Sequence[float] | Floats,
        is_hard: Bools,
    ) -> tuple[Verdicts, Complexes]:
        """The verdicts, and the last state's flows."""
        network, grid, count = self.network, self._grid, len(contingency)
        self._check_shape(states, count)
        if len(deltas) != count:
            raise ValueError("each state needs one δ")
        arrays = deltas, states.vm, states.va, states.switched_b, states.p, states.q
        batch = physics.Batch(contingency, *map(_floats, arrays))
        slots = grid.first_slot[-1]
        out = physics.Findings(
            penalty=np.empty(count),
            worst=np.zeros((count, len(Kind))),
            listed_state=np.empty(2 * slots, np.int64),
            listed_slot=np.empty(2 * slots, np.int64),
            listed_amount=np.empty(2 * slots),
            listed_price=np.empty(2 * slots),
            listed_loading=np.empty(2 * slots),
            excess=np.empty(slots),
            phasor=np.empty(len(network.buses), complex),
            flow=np.empty((len(network.branches), 2), complex),
            is_open=np.zeros(len(network.branches), bool),
            is_removed=np.zeros(len(network.generators), bool),
        )
        parts, done = [], 0
        while done < count:
            done, n = physics.judge(grid, limits, targets, outages, batch, done, out)
            kind = np.searchsorted(grid.first_slot, out.listed_slot[:n], "right") - 1
            element = out.listed_slot[:n] - grid.first_slot[kind]
            amount, price = out.listed_amount[:n].copy(), out.listed_price[:n].copy()
            states_of, loading = contingency[out.listed_state[:n]], out.listed_loading[:n].copy()
            parts.append(Violations(states_of, kind, element, amount, price, loading))

        broken = np.flatnonzero(~np.isfinite(out.penalty))
        if len(broken):
            out.worst[broken] = np.inf
            infinite = np.full(len(broken), np.inf)
            parts.append(_unpriced(contingency[broken], Kind.NOT_FINITE, broken * 0, infinite))
        violations = parts[0] if len(parts) == 1 else Violations.join(parts)
        hard = out.worst[:, is_hard].max(axis=1)
        return Verdicts(contingency, out.penalty, out.worst, hard, violations), out.flow

    def _check_shape(self, state: State, *leading: int) -> None:
        """The kernel does not check its bounds."""
        by_bus = (*leading, len(self.network.buses))
        by_generator = (*leading, len(self.network.generators))
        shapes = [a.shape for a in (state.vm, state.va, state.switched_b, state.p, state.q)]
        if shapes != [by_bus] * 3 + [by_generator] * 2:
            raise ValueError("the state does not have the shape of the network")


def _hard_kinds(criteria: Criteria) -> Bools:
    return criteria.all_hard | ~_PRICED if criteria.hard_limits else _POWER_FLOW


def _without_q_limits(limits: physics.Limits) -> physics.Limits:
    unlimited = np.full(len(limits.q_max), np.inf)
    return limits._replace(q_min=-unlimited, q_max=unlimited)


def _unpriced(contingency: Ints, kind: Kind, element: Ints, amount: Floats) -> Violations:
    kinds = np.full(len(contingency), kind, np.int64)
    return Violations(contingency, kinds, element, amount, np.zeros(len(contingency)))


def _conjugate_admittances(branches: Branches) -> Complexes:
    """Derived here, not taken from `Branches.admittances`, which the solvers use."""
    series = 1 / branches.impedance.conj()
    turn = np.exp(1j * branches.shift)
    y = np.empty((len(branches), 4), complex)
    y[:, 3] = series - 0.5j * branches.charging
    y[:, 0] = y[:, 3] / branches.tap**2 + branches.magnetising.conj()
    y[:, 1] = -series / branches.tap * turn.conj()
    y[:, 2] = -series / branches.tap * turn
    if branches.to_shunt is not None:
        y[:, 3] += branches.to_shunt.conj()
    return y


# Numba compiles again for an array that is read-only or has gaps, so those are copied.
def _floats(values: ArrayLike) -> Floats:
    return np.require(values, np.float64, ["C", "W"])


def _ints(values: ArrayLike) -> Ints:
    return np.require(values, np.int64, ["C", "W"])
