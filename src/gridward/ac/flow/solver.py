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

from gridward.ac.flow.batch import NO_NOTES, Batch, Status, blank_notes, notes_of, recipe_of
from gridward.ac.flow.engine import Engine, Job, Settings
from gridward.ac.flow.layout import AT_Q_MAX, AT_Q_MIN, AT_V_MAX, AT_V_MIN, DARK, PINNED, Records
from gridward.ac.flow.pattern import FlowPattern
from gridward.ac.flow.predictor import Predictor
from gridward.arrays import Complexes, Floats, Ints
from gridward.grid.events import Events
from gridward.grid.network import State
from gridward.grid.penalty import TOLERANCE
from gridward.grid.recipe import Recipe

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
        events: Events,
        *,
        tol: float = 1e-8,
        q_limits: bool = True,
        saturation: bool = True,
    ) -> None:
        self._network, self._base, self._events = pattern.network, base, events
        units = pattern.network.generators
        self._engine = Engine(
            pattern,
            base,
            events,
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

    def respond(self, indices: Indices, is_predicted: bool = True) -> Batch:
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
        status = np.where(job.rows.outcomes["stuck"], Status.STUCK, Status.RESPONDED)
        for row in self._restart(job, failed).tolist():
            solved = engine.ease_in(job, row, settings) == 1
            status[row] = Status.RESPONDED if solved else Status.DIVERGED
        return self._batch(job, status)

    def continuation(self, index: int, resolution: float) -> Continuation:
        """As much of an event as has a power flow, to within `resolution` of the whole."""
        engine, job = self._engine, self._engine.job(np.array([index], np.int64))
        self._restart(job, np.zeros(1, np.int64))
        share = engine.ease_in(job, 0, self._responding, resolution)
        start = engine.respond_naively(index, 0.0)
        lost = engine.pattern.mismatch(start, self._events.opened[index])
        lost[self._events.separated[index]] = 0.0
        return Continuation(share, lost, job.states.at(0), float(job.rows.outcomes["delta"][0]))

    def valid_states(self, indices: Indices) -> Batch:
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

    def regenerate(self, indices: Indices, recipes: Sequence[Recipe]) -> Batch:
        """The states that these recipes stand for. One that fits no state gives `DIVERGED`."""
        if len(indices) != len(recipes):
            raise ValueError("each event needs one recipe")
        engine, careful = self._engine, replace(_REGENERATING, careful=True)
        asked = [notes_of(recipe, self._base.switched_b) for recipe in recipes]
        deltas = np.array([recipe.delta for recipe in recipes])
        unchanged = np.array([recipe.unchanged for recipe in recipes], bool)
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
                status[row] = Status.DIVERGED
        status[unchanged] = Status.UNCHANGED
        return self._batch(job, status)

    def unchanged(self, indices: Indices) -> Batch:
        """Valid states at no cost in time, and a high one in penalties."""
        job = self._engine.job(np.array(indices, np.int64))
        return self._batch(job, np.full(len(indices), Status.UNCHANGED))

    def polish(self, index: int, state: State, delta: float) -> tuple[Recipe, State, float] | None:
        """The exactly valid state beside a nearly valid one, with its recipe and δ.

        Shunts and mismatches are kept, apart from their noise. None if there is no such state,
        or if its recipe does not lead back to it.
        """
        if not all(np.isfinite(part).all() for part in (delta, *vars(state).values())):
            return None
        found = self._engine.pattern.mismatch(state, self._events.opened[index]).view(np.float64)
        booked = np.where(np.abs(found) > TOLERANCE, found, 0.0)
        job = self._from_near(index, state, delta, booked, np.empty(0, np.int64))
        return None if job is None else self._reproduce(job, 0)

    def rebook(
        self, index: int, near: State, delta: float, booked: Floats, pinned: Ints
    ) -> tuple[State, float] | None:
        """A valid state with the shunts of `near` and these mismatches (P and Q by bus), and δ.

        It is repaired further if need be. The `pinned` buses start at their nearer bound.
        """
        job = self._from_near(index, near, delta, booked, pinned)
        return None if job is None else (job.states.at(0), float(job.rows.outcomes["delta"][0]))

    def _from_near(
        self, index: int, state: State, delta: float, booked: Floats, pinned: Ints
    ) -> Job | None:
        engine, base, buses = self._engine, self._base, self._network.buses
        lit = np.ones(len(buses), bool)
        lit[self._events.dark[index]] = False
        notes = blank_notes(np.arange(len(buses)), base.switched_b)
        b = np.clip(state.switched_b, buses.switched_b_min, buses.switched_b_max)
        notes["b"] = np.where(np.abs(b - base.switched_b) > 1e-9, b, base.switched_b)
        rise = state.vm - base.vm
        notes["mode"] = np.select([rise > TOLERANCE, rise < -TOLERANCE], [AT_Q_MIN, AT_Q_MAX])
        is_high = 2 * state.vm > buses.emergency_vm_min + buses.emergency_vm_max
        notes["mode"][pinned] = np.where(is_high[pinned], AT_V_MAX, AT_V_MIN)
        notes["booked"] = booked.ravel().view(np.complex128)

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
        none, count = np.empty(0, np.int64), len(self._events)
        if len(self._base.vm) < _TOUCHY_BUSES or count < 10 * _SAMPLE:
            return none, None
        job = self._first_attempt(np.arange(_SAMPLE) * count // _SAMPLE, none, None)
        stuck = [
            job.notes[row]["bus"][job.notes[row]["mode"] == PINNED]
            for row in np.flatnonzero(job.rows.outcomes["stuck"])[: _SAMPLE // 4].tolist()
            if self._fall_back(job, row) == Status.STUCK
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

    def _repair_status(self, notes: Records) -> Status:
        moved = notes["b"] != self._base.switched_b[notes["bus"]]
        return Status.REPAIRED if (moved | (notes["mode"] > DARK)).any() else Status.RESPONDED

    def _fall_back(self, job: Job, row: int) -> Status:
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
                return Status.COLLAPSED if share == 1 else Status.PARTIAL
            stuck = job.rows.outcomes["stuck"][row]
            return Status.STUCK if stuck else self._repair_status(job.notes[row])
        return Status.UNCHANGED

    def _reproduce(self, job: Job, row: int) -> tuple[Recipe, State, float] | None:
        """The row's recipe and what it gives, if that is the row's state up to a turn of angles."""
        outcome, branches = job.rows.outcomes[row], self._network.branches
        event, delta = outcome["event"], float(outcome["delta"])
        recipe = recipe_of(job.notes[row], delta, self._base.switched_b)
        ours, theirs = job.states.at(row), self.regenerate([event], [recipe]).states.at(0)
        turn = theirs.va - ours.va
        twist = np.delete(
            turn[branches.from_bus] - turn[branches.to_bus], self._events.opened[event]
        )
        gaps: Floats = np.abs(np.concatenate([theirs.vm - ours.vm, twist]))
        if not gaps.max() <= _SAME:
            return None
        # So far from its start a state may be touchy. The recipe's own version is the one to keep.
        for name, values in vars(theirs).items():
            getattr(ours, name)[:] = values
        return recipe, theirs, delta

    def _batch(self, job: Job, status: Ints) -> Batch:
        outcomes, states = job.rows.outcomes, job.states
        for row in np.flatnonzero(status >= Status.UNCHANGED).tolist():
            lost = status[row] == Status.DIVERGED
            state = self._unchanged_state(outcomes["event"][row])
            for name, values in vars(state).items():
                getattr(states, name)[row] = np.nan if lost else values
            outcomes["delta"][row], outcomes["shortfall"][row] = np.nan if lost else 0.0, 0.0
            job.notes[row] = NO_NOTES
        event, delta, shortfall, iterations = (
            outcomes[name].copy() for name in ("event", "delta", "shortfall", "iterations")
        )
        notes, base_b = job.notes, self._base.switched_b
        return Batch(event, states, delta, status, shortfall, iterations, notes, base_b)

    def _unchanged_state(self, event: int) -> State:
        base, buses, units = self._base, self._network.buses, self._network.generators
        vm = np.clip(base.vm, buses.emergency_vm_min, buses.emergency_vm_max)
        vm = np.where(np.abs(vm - base.vm) > TOLERANCE, vm, base.vm)
        state, rise = self._engine.respond_naively(event, 0.0), (vm - base.vm)[units.bus]
        limit = np.select([rise > 0, rise < 0], [units.q_min, units.q_max], np.inf)
        q = np.where(units.regulates & np.isfinite(limit), limit, state.q)
        va, dark = base.va.copy(), self._events.dark[event]
        q[self._events.removed[event]] = vm[dark] = va[dark] = 0.0
        return State(vm, va, base.switched_b, state.p, q)
