"""The state of the grid after each contingency, at one base point.

    pattern = FlowPattern(network)                          # once per network
    solver = OutageSolver(pattern, base, contingency_set)   # once per base point
    for indices in chunks(order, solver.batch_size):
        batch = solver.respond(indices)

The *plain response* to a contingency is the power flow of the changed network in which

    p_g = clip(p⁰_g + α_g·δ, Pmin_g, Pmax_g), for one δ that balances real power     (10)–(12)
    a regulated bus keeps its base-case voltage, unless its units are at a Q limit   (13)–(15)

with the equation numbers of Petra and Aravena, "Solving realistic security-constrained optimal
power flow problems". A *valid state*, which the competition's rules ask for, also has every
voltage within its bounds, and may use switched shunts and balance slacks to get there.

A result depends only on its contingency: not on the batch, the thread or what was solved before.
"""

import threading
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gridward.ac.flow.batch import (
    NO_OVERRIDES,
    FlowStatus,
    StateBatch,
    compressed_of,
    neutral_overrides,
    overrides_of,
)
from gridward.ac.flow.batch_solver import BatchSolver, NewtonSettings, PendingBatch
from gridward.ac.flow.continuation import solve_by_continuation
from gridward.ac.flow.layout import (
    AT_Q_MAX,
    AT_Q_MIN,
    AT_V_MAX,
    AT_V_MIN,
    DE_ENERGISED,
    PINNED,
    Records,
)
from gridward.ac.flow.pattern import FlowPattern, grid_change
from gridward.ac.flow.predictor import Predictor
from gridward.arrays import Complexes, Floats, Ints
from gridward.grid.compressed_state import CompressedState
from gridward.grid.contingency_set import ContingencySet
from gridward.grid.penalty import TOLERANCE
from gridward.grid.state import State
from gridward.linalg.simd import LANES

Indices = Sequence[int] | Ints

# A compressed state gives δ and every bus's mode, so its power flow has nothing to decide.
_REGENERATING = NewtonSettings(1e-8, total_tol=2e-8, balancing=False, switching=False)
# Two solves have found the same state when their voltages and angles agree to this.
_SAME = 1e-5
# The number of contingencies that are solved to find the buses that cycle between PV and PQ.
_SAMPLE = 16
_FIRST_ROW, _NO_BUSES = np.zeros(1, np.int64), np.empty(0, np.int64)


class Continuation(NamedTuple):
    """The power flow with as much of a contingency applied as has one."""

    share: float  # of the contingency; with 0 there is no state
    mismatch: Complexes  # by bus, what the whole contingency leaves unbalanced in the base state
    state: State
    delta: float


class OutageSolver:
    """Solves the power flow after each contingency, from `base`. Threads may share it.

    Any mismatches in `base` are not passed on to the states. Its taps, shifts and statuses, if it
    has any, must be those of the pattern's network.

    `tol` bounds each residual, and in `valid_states` their sum stays below ten times `tol`.
    Compressed states that are to be stored need the default or less. Without `saturation`,
    responders run past their real limits, as a slack does. On grids of `sample_from_buses` or
    more, `valid_states` first solves a sample to find the buses that cycle between PV and PQ.
    """

    def __init__(
        self,
        pattern: FlowPattern,
        base: State,
        contingency_set: ContingencySet,
        *,
        tol: float = 1e-8,
        q_limits: bool = True,
        saturation: bool = True,
        sample_from_buses: int = 4000,
    ) -> None:
        self._pattern, self._network = pattern, pattern.network
        self._base, self._contingency_set = base, contingency_set
        units = pattern.network.generators
        self._newton = BatchSolver(
            pattern,
            base,
            contingency_set,
            set_points=base.vm,
            regulates=units.regulates,
            q_limited=np.full(len(units), q_limits),
            saturation=saturation,
        )
        self._samples = len(base.vm) >= sample_from_buses and len(contingency_set) >= 10 * _SAMPLE
        self._sample_lock = threading.Lock()
        self._responding = NewtonSettings(tol, switching=q_limits)
        self._repairing = NewtonSettings(tol, total_tol=10 * tol, repairing=True)
        # Enough rows to hide Python's share of the work, and few enough to stay in the CPU's cache.
        # But lanes stand idle at the end of a batch, so each should get several contingencies.
        self.batch_size = int(np.clip(400_000 // len(base.vm), 6 * LANES, 256))

    def respond(self, indices: Indices, is_predicted: bool = True) -> StateBatch:
        """The plain responses, whatever limits on voltages and flows they break.

        Each is tried by Newton's method, then with damped steps, and then by continuation. Without
        `is_predicted` Newton starts from the base point, which is quicker for one or two.
        """
        newton, settings, every = self._newton, self._responding, np.arange(len(indices))
        if is_predicted:
            batch = newton.predicted_batch(np.array(indices, np.int64), 0.7 * settings.tol)
        else:
            batch = newton.new_batch(np.array(indices, np.int64))
            newton.start_at_base(batch, every)
        failed = newton.solve(batch, every, replace(settings, predicted=is_predicted))
        newton.start_at_base(batch, failed)
        failed = newton.solve(batch, failed, replace(settings, damped=True))
        status = np.where(batch.rows.outcomes["cycling"], FlowStatus.CYCLING, FlowStatus.RESPONDED)
        newton.start_at_base(batch, failed)
        for row in failed.tolist():
            solved = solve_by_continuation(newton, batch, row, settings) == 1
            status[row] = FlowStatus.RESPONDED if solved else FlowStatus.DIVERGED
        return self._finished(batch, status)

    def continuation(self, index: int, resolution: float) -> Continuation:
        """As much of a contingency as has a power flow, to within `resolution` of the whole."""
        newton, base = self._newton, self._base
        batch = newton.new_batch(np.array([index], np.int64))
        newton.start_at_base(batch, _FIRST_ROW)
        share = solve_by_continuation(newton, batch, 0, self._responding, resolution)
        p, q = newton.outputs_after(index, 0.0)
        mismatch = self._mismatch(index, State(base.vm, base.va, base.switched_b, p, q))
        mismatch[self._contingency_set.separated[index]] = 0.0
        delta = float(batch.rows.outcomes["delta"][0])
        return Continuation(share, mismatch, batch.states.at(0), delta)

    def valid_states(self, indices: Indices) -> StateBatch:
        """For every contingency, a state within all hard limits, with balance slacks if need be."""
        with self._sample_lock:
            cycling_buses, predictor = self._cycling_buses_and_predictor
        batch = self._repair_from_prediction(indices, cycling_buses, predictor)
        status = np.array([self._status_of(overrides) for overrides in batch.overrides], np.int64)
        # A state that needed several Jacobians is far from its start. The equations may then have
        # another solution nearer to it, which is the one that its compressed state would give.
        doubtful = ~batch.converged | (batch.rows.outcomes["factorisations"] > 1)
        for row in np.flatnonzero(doubtful).tolist():
            if not batch.converged[row] or self._round_trip(batch, row) is None:
                status[row] = self._repair_by_fallbacks(batch, row)
        return self._finished(batch, status)

    def regenerate(
        self, indices: Indices, compressed_states: Sequence[CompressedState]
    ) -> StateBatch:
        """The states that these compressed states stand for. One that fits none is `DIVERGED`."""
        if len(indices) != len(compressed_states):
            raise ValueError("each contingency needs one compressed state")
        newton, damped = self._newton, replace(_REGENERATING, damped=True)
        asked = [overrides_of(each, self._base.switched_b) for each in compressed_states]
        deltas = np.array([each.delta for each in compressed_states])
        unchanged = np.array([each.unchanged for each in compressed_states], bool)
        batch = newton.predicted_batch(np.array(indices, np.int64), 0.05 * _REGENERATING.tol)

        def impose(which: Ints) -> None:
            batch.rows.outcomes["delta"][which] = deltas[which]
            for row in which.tolist():
                batch.overrides[row] = asked[row]

        unsolved = np.flatnonzero(~unchanged)
        for settings in (_REGENERATING, damped):
            impose(unsolved)
            unsolved = newton.solve(batch, unsolved, settings)
            newton.start_at_base(batch, unsolved)
        impose(unsolved)
        status = np.array([self._status_of(overrides) for overrides in asked], np.int64)
        for row in unsolved.tolist():
            if solve_by_continuation(newton, batch, row, damped) < 1:
                status[row] = FlowStatus.DIVERGED
        status[unchanged] = FlowStatus.UNCHANGED
        return self._finished(batch, status)

    def unchanged(self, indices: Indices) -> StateBatch:
        """The base point as each contingency's state: valid and instant, but with large slacks."""
        batch = self._newton.new_batch(np.array(indices, np.int64))
        return self._finished(batch, np.full(len(indices), FlowStatus.UNCHANGED))

    def polish(
        self, index: int, state: State, delta: float
    ) -> tuple[CompressedState, State, float] | None:
        """The exactly valid state beside a nearly valid one: compressed, in full, and its δ.

        Shunts and balance slacks are kept, apart from their noise. None if there is no such state,
        or if its compressed form does not lead back to it.
        """
        if not np.isfinite(np.concatenate([[delta], *state.arrays().values()])).all():
            return None
        mismatch = self._mismatch(index, state).view(np.float64)
        balance_slack = np.where(np.abs(mismatch) > TOLERANCE, mismatch, 0.0)
        batch = self._repair_from(index, state, delta, balance_slack, _NO_BUSES)
        return None if batch is None else self._round_trip(batch, 0)

    def solve_with_slacks(
        self, index: int, near: State, delta: float, balance_slack: Floats, pinned: Ints
    ) -> tuple[State, float] | None:
        """A valid state with the shunts of `near` and these slacks (P and Q by bus), and its δ.

        It is repaired further if need be. The `pinned` buses start at their nearer bound.
        """
        self._pattern.check(near)
        batch = self._repair_from(index, near, delta, balance_slack, pinned)
        if batch is None:
            return None
        return batch.states.at(0), float(batch.rows.outcomes["delta"][0])

    def _mismatch(self, index: int, state: State) -> Complexes:
        return self._pattern.mismatch(state, grid_change(self._contingency_set, index))

    def _repair_from(
        self, index: int, state: State, delta: float, balance_slack: Floats, pinned: Ints
    ) -> PendingBatch | None:
        """A batch of one, solved from the voltages, modes and shunts of `state`; or None."""
        base, buses = self._base, self._network.buses
        overrides = neutral_overrides(np.arange(len(buses)), base.switched_b)
        b = np.clip(state.switched_b, buses.switched_b_min, buses.switched_b_max)
        overrides["b"] = np.where(np.abs(b - base.switched_b) > 1e-9, b, base.switched_b)
        rise = state.vm - base.vm
        overrides["mode"] = np.select([rise > TOLERANCE, rise < -TOLERANCE], [AT_Q_MIN, AT_Q_MAX])
        is_high = 2 * state.vm > buses.emergency_vm_min + buses.emergency_vm_max
        overrides["mode"][pinned] = np.where(is_high[pinned], AT_V_MAX, AT_V_MIN)
        overrides["balance_slack"] = balance_slack.ravel().view(np.complex128)
        vm = state.vm.copy()
        vm[self._contingency_set.de_energised[index]] = 1.0

        batch = self._newton.new_batch(np.array([index], np.int64))
        for settings in (self._repairing, replace(self._repairing, damped=True)):
            batch.rows.vm[0], batch.rows.va[0] = vm, state.va
            batch.rows.outcomes["delta"] = delta
            batch.overrides[0] = overrides
            if not len(self._newton.solve(batch, _FIRST_ROW, settings)):
                return batch
        return None

    def _repair_from_prediction(
        self, indices: Indices, pinned: Ints, predictor: Predictor | None
    ) -> PendingBatch:
        """The first and quickest try at valid states. `pinned` buses keep their base voltage."""
        newton, settings = self._newton, replace(self._repairing, predicted=True)
        batch = newton.predicted_batch(np.array(indices, np.int64), 0.2 * settings.tol, predictor)
        if len(pinned):
            overrides = neutral_overrides(pinned, self._base.switched_b)
            overrides["mode"], overrides["vm"] = PINNED, self._base.vm[pinned]
            batch.overrides[:] = [overrides] * len(indices)
        newton.solve(batch, np.arange(len(indices)), settings)
        return batch

    @cached_property
    def _cycling_buses_and_predictor(self) -> tuple[Ints, Predictor | None]:
        """The buses that cycle between PV and PQ at this base point, and a predictor to hold them.

        An optimum can lie where a unit at its reactive limit makes the voltages unstable. Its bus
        then cycles after half of all contingencies, and each of them takes fifty times as long as
        usual to find that out. So a sample finds such buses once, and they are pinned for all.
        """
        if not self._samples:
            return _NO_BUSES, None
        sample = np.arange(_SAMPLE) * len(self._contingency_set) // _SAMPLE
        batch, pinned = self._repair_from_prediction(sample, _NO_BUSES, None), [_NO_BUSES]
        for row in np.flatnonzero(batch.rows.outcomes["cycling"])[: _SAMPLE // 4].tolist():
            if self._repair_by_fallbacks(batch, row) == FlowStatus.CYCLING:
                overrides = batch.overrides[row]
                pinned.append(overrides["bus"][overrides["mode"] == PINNED])
        cycling = np.flatnonzero(np.bincount(np.concatenate(pinned)) > 1)
        return cycling, self._newton.new_predictor(cycling) if len(cycling) else None

    def _status_of(self, overrides: Records) -> FlowStatus:
        """`REPAIRED` if these overrides move a shunt or pin a voltage, else `RESPONDED`."""
        is_moved = overrides["b"] != self._base.switched_b[overrides["bus"]]
        is_pinned = overrides["mode"] > DE_ENERGISED
        return FlowStatus.REPAIRED if (is_moved | is_pinned).any() else FlowStatus.RESPONDED

    def _repair_by_fallbacks(self, batch: PendingBatch, row: int) -> FlowStatus:
        """Try ever cruder methods, until one gives a state that survives being compressed."""
        newton, which = self._newton, np.array([row])
        damped = replace(self._repairing, damped=True)
        pinning_early = replace(damped, pin_early=True)

        def solves(settings: NewtonSettings) -> bool:
            newton.start_at_base(batch, which)
            failed = newton.solve(batch, which, settings)
            return not len(failed) and self._round_trip(batch, row) is not None

        if solves(damped):
            is_cycling = batch.rows.outcomes["cycling"][row]
            return FlowStatus.CYCLING if is_cycling else self._status_of(batch.overrides[row])
        if solves(pinning_early):
            return FlowStatus.COLLAPSED
        newton.start_at_base(batch, which)
        share = solve_by_continuation(newton, batch, row, pinning_early)
        if share > 0 and self._round_trip(batch, row) is not None:
            return FlowStatus.COLLAPSED if share == 1 else FlowStatus.PARTIAL
        return FlowStatus.UNCHANGED

    def _round_trip(
        self, batch: PendingBatch, row: int
    ) -> tuple[CompressedState, State, float] | None:
        """Compress a row's state and regenerate it. None if that gives another state.

        Otherwise the row takes the regenerated version, which is what a reader of the result will
        get: far from the base point, small differences between the two can matter.
        """
        outcome, branches = batch.rows.outcomes[row], self._network.branches
        contingency, delta = outcome["contingency"], float(outcome["delta"])
        compressed = compressed_of(batch.overrides[row], delta, self._base.switched_b)
        solved = batch.states.at(row)
        regenerated = self.regenerate([contingency], [compressed]).states.at(0)
        # Angles are compared across closed branches, since a whole component may have turned.
        turn = regenerated.va - solved.va
        across = turn[branches.from_bus] - turn[branches.to_bus]
        across[self._contingency_set.opened[contingency]] = 0.0
        gaps: Floats = np.abs(np.concatenate([regenerated.vm - solved.vm, across]))
        if not gaps.max() <= _SAME:
            return None
        for name, values in regenerated.arrays().items():
            getattr(solved, name)[:] = values
        return compressed, regenerated, delta

    def _finished(self, batch: PendingBatch, status: Ints) -> StateBatch:
        """The results, with the rows that no power flow gave filled in as their status says."""
        outcomes, states = batch.rows.outcomes, batch.states
        for row in np.flatnonzero(status >= FlowStatus.UNCHANGED).tolist():
            is_diverged = status[row] == FlowStatus.DIVERGED
            state = self._unchanged_state(outcomes["contingency"][row])
            for name, values in state.arrays().items():
                getattr(states, name)[row] = np.nan if is_diverged else values
            outcomes["delta"][row] = np.nan if is_diverged else 0.0
            outcomes["shortfall"][row] = 0.0
            batch.overrides[row] = NO_OVERRIDES
        return StateBatch(
            indices=outcomes["contingency"].copy(),
            states=states,
            delta=outcomes["delta"].copy(),
            status=status,
            shortfall=outcomes["shortfall"].copy(),
            iterations=outcomes["iterations"].copy(),
            _overrides=batch.overrides,
            _base_b=self._base.switched_b,
        )

    def _unchanged_state(self, contingency: int) -> State:
        """The base point without the lost units, and with its voltages clipped to their bounds."""
        base, buses, units = self._base, self._network.buses, self._network.generators
        vm = np.clip(base.vm, buses.emergency_vm_min, buses.emergency_vm_max)
        vm = np.where(np.abs(vm - base.vm) > TOLERANCE, vm, base.vm)
        p, q = self._newton.outputs_after(contingency, 0.0)
        # A regulated voltage may leave its set point only if the units are at the matching limit.
        rise = (vm - base.vm)[units.bus]
        limit = np.select([rise > 0, rise < 0], [units.q_min, units.q_max], np.inf)
        q = np.where(units.regulates & np.isfinite(limit), limit, q)
        q[self._contingency_set.removed[contingency]] = 0.0
        va, de_energised = base.va.copy(), self._contingency_set.de_energised[contingency]
        vm[de_energised] = va[de_energised] = 0.0
        return State(vm, va, base.switched_b, p, q)
