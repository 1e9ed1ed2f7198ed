"""The state of the grid after each event, at one base point.

    pattern = FlowPattern(network)                  # once per network
    solver = OutageSolver(pattern, base, events)    # once per base point; threads may share it
    for indices in chunks(order, solver.batch_size):
        batch = solver.valid_states(indices)

A row's result depends only on its event: not on the batch, the thread or what was solved before.
"""

import threading
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gridward.ac.flow.batch import (
    NO_NOTES,
    FlowStatus,
    StateBatch,
    blank_notes,
    compressed_of,
    notes_of,
)
from gridward.ac.flow.engine import Engine, Job, Settings
from gridward.ac.flow.layout import AT_Q_MAX, AT_Q_MIN, AT_V_MAX, AT_V_MIN, DARK, PINNED, Records
from gridward.ac.flow.pattern import FlowPattern
from gridward.ac.flow.predictor import Predictor
from gridward.arrays import Complexes, Floats, Ints
from gridward.grid.compressed_state import CompressedState
from gridward.grid.contingency_set import ContingencySet
from gridward.grid.penalty import TOLERANCE
from gridward.grid.state import State

Indices = Sequence[int] | Ints

_REGENERATING = Settings(1e-8, total_tol=2e-8, balancing=False, switching=False)
# Two solves have found the same state when their voltages and angles agree to this.
_SAME = 1e-5
# From this many buses on, a sample of so many events finds the buses that make most of them slow.
_TOUCHY_BUSES, _SAMPLE = 4000, 16


class Continuation(NamedTuple):
    share: float  # of the event; with 0 there is no state
    mismatch: Complexes  # by bus, what the whole event leaves unbalanced in the base state
    state: State
    delta: float


class OutageSolver:
    """Solves events from `base`. Mismatches that `base` carries are not passed on to them.

    `tol` bounds each residual, and in `valid_states` their sum stays below ten times `tol`.
    Recipes that are to be stored need the default or less. Without `saturation`, responders run
    past their real limits, as a slack does.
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
    ) -> None:
        self._network, self._base, self._contingency_set = pattern.network, base, contingency_set
        units = pattern.network.generators
        self._engine = Engine(
            pattern,
            base,
            contingency_set,
            set_points=base.vm,
            regulates=units.regulates,
            q_limited=np.full(len(units), q_limits),
            saturation=saturation,
        )
        self._lock = threading.Lock()
        self._responding = Settings(tol, switching=q_limits)
        self._repairing = Settings(tol, total_tol=10 * tol, repairing=True)
        # Enough events to hide Python's share of the work, and few enough to stay in the cache.
        self.batch_size = int(np.clip(400_000 // len(base.vm), 8, 256))

    def respond(self, indices: Indices, is_predicted: bool = True) -> StateBatch:
        """The physical states, whatever limits on voltages and flows they break."""
        engine, settings, every = self._engine, self._responding, np.arange(len(indices))
        if is_predicted:
            job = self._predicted(indices, 0.7 * settings.tol)
        else:
            job = engine.job(np.array(indices, np.int64))
            self._restart(job, every)
        failed = engine.attempt(job, every, replace(settings, predicted=is_predicted))
        careful = replace(settings, careful=True)
        failed = engine.attempt(job, self._restart(job, failed), careful)
        status = np.where(job.rows.outcomes["stuck"], FlowStatus.STUCK, FlowStatus.RESPONDED)
        for row in self._restart(job, failed).tolist():
            solved = engine.ease_in(job, row, settings) == 1
            status[row] = FlowStatus.RESPONDED if solved else FlowStatus.DIVERGED
        return self._batch(job, status)

    def continuation(self, index: int, resolution: float) -> Continuation:
        """As much of an event as has a power flow, to within `resolution` of the whole."""
        engine, job = self._engine, self._engine.job(np.array([index], np.int64))
        self._restart(job, np.zeros(1, np.int64))
        share = engine.ease_in(job, 0, self._responding, resolution)
        start = engine.respond_naively(index, 0.0)
        lost = engine.pattern.mismatch(start, self._contingency_set.opened[index])
        lost[self._contingency_set.separated[index]] = 0.0
        return Continuation(share, lost, job.states.at(0), float(job.rows.outcomes["delta"][0]))

    def valid_states(self, indices: Indices) -> StateBatch:
        """For every event, a state within all hard limits, with mismatches booked if need be."""
        with self._lock:
            touchy, predictor = self._touchy
        job = self._first_attempt(indices, touchy, predictor)
        status = np.array([self._repair_status(notes) for notes in job.notes], np.int64)
        # Where one Jacobian did not last, the state is far from its start and may have a twin.
        doubtful = ~job.converged | (job.rows.outcomes["factorisations"] > 1)
        for row in np.flatnonzero(doubtful).tolist():
            if not job.converged[row] or self._reproduce(job, row) is None:
                status[row] = self._fall_back(job, row)
        return self._batch(job, status)

    def regenerate(
        self, indices: Indices, compressed_states: Sequence[CompressedState]
    ) -> StateBatch:
        """The states that these recipes stand for. One that fits no state gives `DIVERGED`."""
        if len(indices) != len(compressed_states):
            raise ValueError("each event needs one recipe")
        engine, careful = self._engine, replace(_REGENERATING, careful=True)
        asked = [notes_of(compressed, self._base.switched_b) for compressed in compressed_states]
        deltas = np.array([compressed.delta for compressed in compressed_states])
        unchanged = np.array([compressed.unchanged for compressed in compressed_states], bool)
        job = self._predicted(indices, 0.05 * _REGENERATING.tol)

        def ask(which: Ints) -> Ints:
            job.rows.outcomes["delta"][which] = deltas[which]
            for row in which.tolist():
                job.notes[row] = asked[row]
            return which

        failed = engine.attempt(job, ask(np.flatnonzero(~unchanged)), _REGENERATING)
        failed = engine.attempt(job, ask(self._restart(job, failed)), careful)
        status = np.array([self._repair_status(notes) for notes in asked], np.int64)
        for row in ask(self._restart(job, failed)).tolist():
            if engine.ease_in(job, row, careful) < 1:
                status[row] = FlowStatus.DIVERGED
        status[unchanged] = FlowStatus.UNCHANGED
        return self._batch(job, status)

    def unchanged(self, indices: Indices) -> StateBatch:
        """Valid states at no cost in time, and a high one in penalties."""
        job = self._engine.job(np.array(indices, np.int64))
        return self._batch(job, np.full(len(indices), FlowStatus.UNCHANGED))

    def polish(
        self, index: int, state: State, delta: float
    ) -> tuple[CompressedState, State, float] | None:
        """The exactly valid state beside a nearly valid one, with its recipe and δ.

        Shunts and mismatches are kept, apart from their noise. None if there is no such state,
        or if its recipe does not lead back to it.
        """
        if not all(np.isfinite(part).all() for part in state.arrays().values()) or not np.isfinite(
            delta
        ):
            return None
        found = self._engine.pattern.mismatch(state, self._contingency_set.opened[index]).view(
            np.float64
        )
        balance_slack = np.where(np.abs(found) > TOLERANCE, found, 0.0)
        job = self._from_near(index, state, delta, balance_slack, np.empty(0, np.int64))
        return None if job is None else self._reproduce(job, 0)

    def rebook(
        self, index: int, near: State, delta: float, balance_slack: Floats, pinned: Ints
    ) -> tuple[State, float] | None:
        """A valid state with the shunts of `near` and these mismatches (P and Q by bus), and δ.

        It is repaired further if need be. The `pinned` buses start at their nearer bound.
        """
        job = self._from_near(index, near, delta, balance_slack, pinned)
        return None if job is None else (job.states.at(0), float(job.rows.outcomes["delta"][0]))

    def _from_near(
        self, index: int, state: State, delta: float, balance_slack: Floats, pinned: Ints
    ) -> Job | None:
        engine, base, buses = self._engine, self._base, self._network.buses
        lit = np.ones(len(buses), bool)
        lit[self._contingency_set.de_energised[index]] = False
        notes = blank_notes(np.arange(len(buses)), base.switched_b)
        b = np.clip(state.switched_b, buses.switched_b_min, buses.switched_b_max)
        notes["b"] = np.where(np.abs(b - base.switched_b) > 1e-9, b, base.switched_b)
        rise = state.vm - base.vm
        notes["mode"] = np.select([rise > TOLERANCE, rise < -TOLERANCE], [AT_Q_MIN, AT_Q_MAX])
        is_high = 2 * state.vm > buses.emergency_vm_min + buses.emergency_vm_max
        notes["mode"][pinned] = np.where(is_high[pinned], AT_V_MAX, AT_V_MIN)
        notes["balance_slack"] = balance_slack.ravel().view(np.complex128)

        job, only = engine.job(np.array([index], np.int64)), np.zeros(1, np.int64)
        for settings in (self._repairing, replace(self._repairing, careful=True)):
            job.rows.vm[0], job.rows.va[0] = np.where(lit, state.vm, 1.0), state.va
            job.rows.outcomes["delta"], job.notes[0] = delta, notes
            if not len(engine.attempt(job, only, settings)):
                return job
        return None

    def _first_attempt(self, indices: Indices, pinned: Ints, predictor: Predictor | None) -> Job:
        settings = replace(self._repairing, predicted=True)
        job = self._predicted(indices, 0.2 * settings.tol, predictor)
        if len(pinned):
            notes = blank_notes(pinned, self._base.switched_b)
            notes["mode"], notes["vm"] = PINNED, self._base.vm[pinned]
            job.notes[:] = [notes] * len(indices)
        self._engine.attempt(job, np.arange(len(indices)), settings)
        return job

    @cached_property
    def _touchy(self) -> tuple[Ints, Predictor | None]:
        """The buses that have no stable mode at this base point, and a predictor that holds them.

        An optimum can lie where a unit at its reactive limit makes the voltages unstable. Half of
        all events then go round in circles, and take fifty times as long to find that bus.
        """
        none, count = np.empty(0, np.int64), len(self._contingency_set)
        if len(self._base.vm) < _TOUCHY_BUSES or count < 10 * _SAMPLE:
            return none, None
        job = self._first_attempt(np.arange(_SAMPLE) * count // _SAMPLE, none, None)
        stuck = [
            job.notes[row]["bus"][job.notes[row]["mode"] == PINNED]
            for row in np.flatnonzero(job.rows.outcomes["stuck"])[: _SAMPLE // 4].tolist()
            if self._fall_back(job, row) == FlowStatus.STUCK
        ]
        touchy = np.flatnonzero(np.bincount(np.concatenate([none, *stuck])) > 1)
        return touchy, self._engine.predictor(touchy) if len(touchy) else None

    def _predicted(self, indices: Indices, tol: float, predictor: Predictor | None = None) -> Job:
        job = self._engine.job(np.array(indices, np.int64))
        self._engine.start_predicted(job, tol, predictor)
        return job

    def _restart(self, job: Job, which: Ints) -> Ints:
        self._engine.start_at_base(job, which)
        for row in which.tolist():
            job.notes[row] = NO_NOTES
        return which

    def _repair_status(self, notes: Records) -> FlowStatus:
        moved = notes["b"] != self._base.switched_b[notes["bus"]]
        return (
            FlowStatus.REPAIRED if (moved | (notes["mode"] > DARK)).any() else FlowStatus.RESPONDED
        )

    def _fall_back(self, job: Job, row: int) -> FlowStatus:
        """Try ever blunter means, until one gives a state that its recipe regenerates."""
        engine, which = self._engine, np.array([row])
        careful = replace(self._repairing, careful=True)
        eager = replace(careful, eager=True)
        for rung in range(3):
            self._restart(job, which)
            if rung < 2:
                share = 1.0 - len(engine.attempt(job, which, eager if rung else careful))
            else:
                share = engine.ease_in(job, row, eager)
            if share == 0 or self._reproduce(job, row) is None:
                continue
            if rung > 0:
                return FlowStatus.COLLAPSED if share == 1 else FlowStatus.PARTIAL
            stuck = job.rows.outcomes["stuck"][row]
            return FlowStatus.STUCK if stuck else self._repair_status(job.notes[row])
        return FlowStatus.UNCHANGED

    def _reproduce(self, job: Job, row: int) -> tuple[CompressedState, State, float] | None:
        """The row's recipe and what it gives, if that is the row's state up to a turn of angles."""
        outcome, branches = job.rows.outcomes[row], self._network.branches
        contingency, delta = outcome["contingency"], float(outcome["delta"])
        compressed = compressed_of(job.notes[row], delta, self._base.switched_b)
        ours, theirs = job.states.at(row), self.regenerate([contingency], [compressed]).states.at(0)
        turn = theirs.va - ours.va
        twist = np.delete(
            turn[branches.from_bus] - turn[branches.to_bus],
            self._contingency_set.opened[contingency],
        )
        gaps: Floats = np.abs(np.concatenate([theirs.vm - ours.vm, twist]))
        if not gaps.max() <= _SAME:
            return None
        # So far from its start a state may be touchy. The recipe's own version is the one to keep.
        for name, values in theirs.arrays().items():
            getattr(ours, name)[:] = values
        return compressed, theirs, delta

    def _batch(self, job: Job, status: Ints) -> StateBatch:
        outcomes, states = job.rows.outcomes, job.states
        for row in np.flatnonzero(status >= FlowStatus.UNCHANGED).tolist():
            lost = status[row] == FlowStatus.DIVERGED
            state = self._unchanged_state(outcomes["contingency"][row])
            for name, values in state.arrays().items():
                getattr(states, name)[row] = np.nan if lost else values
            outcomes["delta"][row], outcomes["shortfall"][row] = np.nan if lost else 0.0, 0.0
            job.notes[row] = NO_NOTES
        contingency, delta, shortfall, iterations = (
            outcomes[name].copy() for name in ("contingency", "delta", "shortfall", "iterations")
        )
        notes, base_b = job.notes, self._base.switched_b
        return StateBatch(contingency, states, delta, status, shortfall, iterations, notes, base_b)

    def _unchanged_state(self, contingency: int) -> State:
        base, buses, units = self._base, self._network.buses, self._network.generators
        vm = np.clip(base.vm, buses.emergency_vm_min, buses.emergency_vm_max)
        vm = np.where(np.abs(vm - base.vm) > TOLERANCE, vm, base.vm)
        state, rise = self._engine.respond_naively(contingency, 0.0), (vm - base.vm)[units.bus]
        limit = np.select([rise > 0, rise < 0], [units.q_min, units.q_max], np.inf)
        q = np.where(units.regulates & np.isfinite(limit), limit, state.q)
        va, de_energised = base.va.copy(), self._contingency_set.de_energised[contingency]
        q[self._contingency_set.removed[contingency]] = vm[de_energised] = va[de_energised] = 0.0
        return State(vm, va, base.switched_b, state.p, q)
