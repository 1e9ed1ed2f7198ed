"""Judges base cases, power flows and post-contingency states by the AC equations.

A state is judged with its own taps, shifts and statuses where it has them. A post-contingency
state that has none keeps those of its base case. A generator that is off must be at P = Q = 0,
and costs nothing. An open branch carries nothing, and has no limits.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from gridward.arrays import Bools, Complexes, Floats, Ints, Ragged
from gridward.grid.contingency_set import ContingencySet
from gridward.grid.network import Network
from gridward.grid.penalty import TOLERANCE, PenaltySchedule
from gridward.grid.rules import GO, Rules
from gridward.grid.state import State
from gridward.verify import physics
from gridward.verify.consequences import consequences_of, effects_of
from gridward.verify.costs import dispatch_cost
from gridward.verify.index_lists import IndexPairs
from gridward.verify.kernel_inputs import (
    check_shape,
    has_settings,
    kernel_floats,
    kernel_limits,
    kernel_network,
    no_effects,
    with_settings,
    without_q_limits,
)
from gridward.verify.limits import Criteria, base_case_excesses, post_contingency_excesses
from gridward.verify.physics import (
    ContingencyEffects,
    GeneratorTargets,
    KernelLimits,
    KernelNetwork,
    KernelOutput,
    KernelStates,
)
from gridward.verify.verdicts import BASE_CASE, Kind, Verdict, Verdicts, Violations


def _mask(*kinds: Kind) -> Bools:
    return np.isin(np.arange(len(Kind)), kinds)


_BALANCE = _mask(Kind.P_MISMATCH, Kind.Q_MISMATCH)
_PRICED = _BALANCE | _mask(Kind.OVERLOAD)
_WAIVABLE = _mask(Kind.OVERLOAD, Kind.VOLTAGE)
_SET_POINTS = _mask(Kind.P_RESPONSE, Kind.Q_RESPONSE, Kind.VOLTAGE_CONTROL, Kind.SHUNT_SETTING)
_POWER_FLOW = _BALANCE | _SET_POINTS | _mask(Kind.NOT_FINITE)


class Verifier:
    """Judges states of one network. It is cheap to build, and several threads may share it."""

    def __init__(self, network: Network, pricing: PenaltySchedule | None = None) -> None:
        self.network = network
        self.pricing = pricing or PenaltySchedule.of(network, 0)
        self._packed = kernel_network(network, self.pricing)
        self._normal = kernel_limits(network, emergency=False)
        self._emergency = kernel_limits(network, emergency=True)
        self._no_effects = no_effects(len(network.generators))
        self._latest: tuple[ContingencySet, ContingencyEffects] | None = None

    def base(self, state: State, *, hard: bool = False, rules: Rules = GO) -> Verdict:
        """Judge a base case. With `hard`, as in an OPF, every limit is hard.

        Otherwise overloads are soft. So are mismatches under rules with recourse, and voltages
        under the operator's rules.
        """
        check_shape(self.network, state)
        count = len(state.p)
        targets = GeneratorTargets(
            p=kernel_floats(state.p),
            q=kernel_floats(state.q),
            vm=np.zeros(count),
            regulates=np.zeros(count, bool),
            saturates=False,
        )
        is_soft = _PRICED if rules.has_recourse else _WAIVABLE
        return self._base_case(state, self._normal, targets, hard | ~is_soft, {})

    def power_flow(self, state: State, *, q_limits: bool = True) -> Verdict:
        """Judge a power flow at the case's set points, with the reference buses' units as slack.

        Balance and set points are hard; limits are only reported.
        """
        network, units = self.network, self.network.generators
        check_shape(network, state)
        vm_set = kernel_floats(units.vm_set)
        if units.held_bus is not None:
            # Remote regulation: move the target to the unit's own bus, with the same error.
            with np.errstate(invalid="ignore"):
                vm_set = vm_set + (state.vm[units.bus] - state.vm[units.held_bus])
        targets = GeneratorTargets(
            p=self._scheduled_outputs(state),
            q=kernel_floats(network.stored.q),
            vm=vm_set,
            regulates=np.isfinite(units.vm_set),
            saturates=False,
        )
        limits = self._normal if q_limits else without_q_limits(self._normal)
        moved = {Kind.SHUNT_SETTING: state.switched_b - network.stored.switched_b}
        return self._base_case(state, limits, targets, _POWER_FLOW, moved)

    def contingencies(
        self,
        base: State,
        contingency_set: ContingencySet,
        indices: Sequence[int] | Ints,
        states: State,
        deltas: Sequence[float] | Floats,
        criteria: Criteria | None = None,
    ) -> Verdicts:
        """Judge a batch: `states.at(i)` and `deltas[i]` follow the contingency `indices[i]`."""
        verdicts, _ = self._post_contingency(
            base, contingency_set, indices, states, deltas, criteria or Criteria()
        )
        return verdicts

    def contingency(
        self,
        base: State,
        contingency_set: ContingencySet,
        index: int,
        state: State,
        delta: float,
        criteria: Criteria | None = None,
    ) -> Verdict:
        """Judge one post-contingency state, and give its flows too."""
        criteria = criteria or Criteria()
        found, flow = self._post_contingency(
            base, contingency_set, [index], state.as_batch(), [delta], criteria
        )
        return self._verdict(found, flow, state, self._emergency, _hard_kinds(criteria), cost=0.0)

    def _scheduled_outputs(self, state: State) -> Floats:
        """The real outputs that a power flow should have: the stored ones, but for the slack.

        A DC line is the slack of a reference bus that has no unit, and must keep its losses.
        """
        network, lines, bus = self.network, self.network.dc_lines, self.network.generators.bus
        is_unit = network.is_unit
        is_running = is_unit if state.generator_status is None else is_unit & state.generator_status
        has_unit = np.bincount(bus[is_running], minlength=len(network.buses))[bus] > 0
        is_slack = network.buses.is_reference[bus] & (is_unit | ~has_unit)
        is_slack_line = is_slack[lines.from_end] | is_slack[lines.to_end]
        is_slack[lines.from_end] = is_slack_line
        scheduled, sent = np.where(is_slack, state.p, network.stored.p), -state.p[lines.from_end]
        with np.errstate(invalid="ignore"):
            received = sent - lines.fixed_loss - lines.relative_loss * sent
        scheduled[lines.to_end[is_slack_line]] = received[is_slack_line]
        return scheduled

    def _base_case(
        self,
        state: State,
        limits: KernelLimits,
        targets: GeneratorTargets,
        is_hard: Bools,
        other_excesses: Mapping[Kind, Floats],
    ) -> Verdict:
        network = self.network
        packed = with_settings(self._packed, network.branches, state)
        batch = _kernel_states(np.zeros(1, np.int64), [0.0], state.as_batch())
        found, flow = _run_kernel([(packed, 1)], limits, targets, self._no_effects, batch, is_hard)
        cost = np.nan
        if np.isfinite(found.penalty[0]):
            cost = dispatch_cost(network.generators, state.p, state.q, state.generator_status)
            excesses = base_case_excesses(network, state, flow[:, 0].real, flow[:, 1].real)
            excesses.update(other_excesses)
            by_state = {kind: excess[None] for kind, excess in excesses.items()}
            found = _with_excesses(found, by_state, self._no_effects, state, state, is_hard)
        found.violations.contingency[:] = BASE_CASE
        return self._verdict(found, flow, state, limits, is_hard, cost)

    def _post_contingency(
        self,
        base: State,
        contingency_set: ContingencySet,
        indices: Sequence[int] | Ints,
        states: State,
        deltas: Sequence[float] | Floats,
        criteria: Criteria,
    ) -> tuple[Verdicts, Complexes]:
        """The verdicts, and the flows of the last state."""
        network, units = self.network, self.network.generators
        contingency = np.array(indices, np.int64)
        if ((contingency < 0) | (contingency >= len(contingency_set))).any():
            raise IndexError("there is no such contingency")
        if len(deltas) != len(contingency):
            raise ValueError("each state needs one δ")
        check_shape(network, base)
        check_shape(network, states, contingency.shape)
        targets = GeneratorTargets(
            p=kernel_floats(base.p),
            q=kernel_floats(base.q),
            vm=kernel_floats(base.vm[units.bus]),
            regulates=np.array(units.regulates, bool),
            saturates=bool(criteria.saturation),
            redispatches=contingency_set.response == "corrective",
        )
        limits = self._emergency if criteria.q_limits else without_q_limits(self._emergency)
        effects, is_hard = self._effects(contingency_set, base), _hard_kinds(criteria)
        batch = _kernel_states(contingency, deltas, states)
        networks = self._networks_of(base, states)
        found, flow = _run_kernel(networks, limits, targets, effects, batch, is_hard)
        with np.errstate(invalid="ignore"):
            excesses = post_contingency_excesses(network, base, states, criteria)
        return _with_excesses(found, excesses, effects, base, states, is_hard), flow

    def _effects(self, contingency_set: ContingencySet, base: State) -> ContingencyEffects:
        """What the contingencies do. The latest answer is kept, unless it rests on statuses."""
        has_statuses = base.branch_status is not None or base.generator_status is not None
        latest = self._latest
        if latest is not None and latest[0] is contingency_set and not has_statuses:
            return latest[1]
        effects = effects_of(self.network, consequences_of(self.network, contingency_set, base))
        if not has_statuses:
            self._latest = contingency_set, effects
        return effects

    def _networks_of(self, base: State, states: State) -> Iterator[tuple[KernelNetwork, int]]:
        """The network of each run of states that share one, and where that run ends."""
        branches, count = self.network.branches, len(states.vm)
        if not has_settings(states):
            yield with_settings(self._packed, branches, base), count
            return
        for row in range(count):
            own = replace(base, **states.at(row).arrays())
            yield with_settings(self._packed, branches, own), row + 1

    def _verdict(
        self,
        found: Verdicts,
        flow: Complexes,
        state: State,
        limits: KernelLimits,
        is_hard: Bools,
        cost: float,
    ) -> Verdict:
        """The full verdict on the only state of `found`."""
        worst, branches = found.worst[0], self.network.branches
        kind = Kind.NOT_FINITE
        if np.isfinite(found.penalty[0]):
            kind = Kind(int(np.where(is_hard, worst, -1.0).argmax()))
        loading = np.zeros(len(branches))
        with np.errstate(all="ignore"):
            for end, bus in enumerate((branches.from_bus, branches.to_bus)):
                limit = limits.rating * np.where(branches.rates_current, state.vm[bus], 1.0)
                loading = np.fmax(loading, np.abs(flow[:, end]) / limit)
        return Verdict(
            cost=cost,
            penalty=float(found.penalty[0]),
            worst=worst,
            hard=float(worst[kind]),
            hard_kind=kind,
            violations=found.violations,
            flow_from=flow[:, 0],
            flow_to=flow[:, 1],
            loading=loading,
        )


def _hard_kinds(criteria: Criteria) -> Bools:
    return criteria.all_hard | ~_PRICED if criteria.hard_limits else _POWER_FLOW


def _kernel_states(
    contingency: Ints, deltas: Sequence[float] | Floats, states: State
) -> KernelStates:
    return KernelStates(
        contingency=contingency,
        delta=kernel_floats(deltas),
        vm=kernel_floats(states.vm),
        va=kernel_floats(states.va),
        switched_b=kernel_floats(states.switched_b),
        p=kernel_floats(states.p),
        q=kernel_floats(states.q),
    )


def _run_kernel(
    networks: Iterable[tuple[KernelNetwork, int]],
    limits: KernelLimits,
    targets: GeneratorTargets,
    effects: ContingencyEffects,
    batch: KernelStates,
    is_hard: Bools,
) -> tuple[Verdicts, Complexes]:
    """The verdicts, and the last state's flows. Each network serves the states up to its end."""
    contingency = batch.contingency
    out = KernelOutput.allocate(limits, len(contingency), len(Kind))
    parts, done = [], 0
    for packed, end in networks:
        while done < end:
            done, listed = physics.judge(packed, limits, targets, effects, batch, done, end, out)
            slot = out.listed_slot[:listed]
            kind = packed.first_slot.searchsorted(slot, "right") - 1
            violations = Violations(
                contingency=contingency[out.listed_state[:listed]],
                kind=kind,
                element=slot - packed.first_slot[kind],
                amount=out.listed_amount[:listed].copy(),
                price=out.listed_price[:listed].copy(),
                loading=out.listed_loading[:listed].copy(),
            )
            parts.append(violations)

    not_finite = (~np.isfinite(out.penalty)).nonzero()[0]
    if len(not_finite):
        out.worst[not_finite] = np.inf
        element, amount = np.zeros_like(not_finite), np.full(len(not_finite), np.inf)
        parts.append(Violations.unpriced(contingency[not_finite], Kind.NOT_FINITE, element, amount))
    violations = parts[0] if len(parts) == 1 else Violations.join(parts)
    hard = out.worst[:, is_hard].max(axis=1)
    return Verdicts(contingency, out.penalty, out.worst, hard, violations), out.flow


def _with_excesses(
    found: Verdicts,
    excesses: Mapping[Kind, Floats],
    effects: ContingencyEffects,
    base: State,
    states: State,
    is_hard: Bools,
) -> Verdicts:
    """`found` with the limits of `verify.limits` added. Each excess is by state and element."""
    if not excesses:
        return found
    parts = [found.violations]
    is_finite = np.isfinite(found.penalty)
    for kind, excess in excesses.items():
        if not excess.any():
            continue
        _clear_out_of_service(excess, kind, found.contingency, effects, base, states)
        excess[~is_finite] = 0.0
        size = np.abs(excess)
        np.maximum(found.worst[:, kind], size.max(axis=1, initial=0.0), out=found.worst[:, kind])
        row, element = (size > TOLERANCE).nonzero()
        if len(row):
            amount = excess[row, element]
            parts.append(Violations.unpriced(found.contingency[row], kind, element, amount))
    violations = parts[0] if len(parts) == 1 else Violations.join(parts)
    return replace(found, hard=found.worst[:, is_hard].max(axis=1), violations=violations)


def _clear_out_of_service(
    excess: Floats,
    kind: Kind,
    contingency: Ints,
    effects: ContingencyEffects,
    base: State,
    states: State,
) -> None:
    """Set the excess to zero at open branches, idle generators and de-energised buses."""
    if kind.element == "bus":
        lost, status = Ragged(effects.de_energised_start, effects.de_energised), None
    elif kind.element == "branch":
        lost = Ragged(effects.opened_start, effects.opened)
        status = base.branch_status if states.branch_status is None else states.branch_status
    elif kind.element == "generator":
        lost = Ragged(effects.removed_start, effects.removed)
        own = states.generator_status
        status = base.generator_status if own is None else own
    else:
        return
    if status is not None:
        np.copyto(excess, 0.0, where=np.logical_not(status))
    if len(lost.items):
        row, element = IndexPairs(np.arange(len(contingency)), contingency).expanded(lost)
        excess[row, element] = 0.0
