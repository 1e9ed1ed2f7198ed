"""The stored states of a `scopf` result under the competition's rules, a batch at a time."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from gridward.ac.flow import FlowPattern, OutageSolver
from gridward.arrays import Ints
from gridward.errors import Fault, GridwardError, InputError
from gridward.grid.events import Events
from gridward.grid.network import Network, State
from gridward.grid.outages import resolve
from gridward.grid.penalty import Pricing, allowed_violation
from gridward.grid.recipe import Recipe, WholeState
from gridward.grid.rules import rules_for
from gridward.parallel.scheduler import chunks
from gridward.results.findings import Moves, OutageFindings
from gridward.results.outages import read_contingencies
from gridward.results.point import read_point
from gridward.results.states import STATES_FILE
from gridward.results.types import ScopfResult, states_of, tables_of
from gridward.runtime.run import Progress, Run
from gridward.studies.aftermath import Outcomes
from gridward.verify import Criteria, Verdict, Verdicts, Verifier


def stored_outcomes(
    verifier: Verifier,
    pattern: FlowPattern,
    base: State,
    events: Events,
    entries: Sequence[Recipe | WholeState] | None,
) -> Outcomes:
    """The states that `entries` stand for. With none, the valid states of a power flow."""
    solver = cache(lambda: OutageSolver(pattern, base, events))

    def after(k: int) -> tuple[State, Verdict]:
        entry = None if entries is None else entries[k]
        if isinstance(entry, WholeState):
            state, delta = entry.state, entry.delta
        else:
            batch = (
                solver().valid_states([k]) if entry is None else solver().regenerate([k], [entry])
            )
            state, delta = batch.states.at(0), batch.delta[0]
        return state, verifier.contingency(base, events, k, state, delta)

    return Outcomes(base, after)


def recourse_findings(
    events: Events,
    base: State,
    verdicts: Verdicts,
    entries: Mapping[int, Recipe | WholeState],
) -> OutageFindings:
    """Those of a study whose states are `entries`, under the competition's rules."""
    found, moves = OutageFindings.none(len(events)), []
    for k, entry in entries.items():
        found.delta[k], found.not_run[k] = entry.delta, False
        if isinstance(entry, WholeState):
            # Under `corrective` the state has no δ, and all that the units do is redispatch.
            p = entry.state.p.copy()
            if events.response == "corrective":
                is_running = np.isin(np.arange(len(p)), events.removed[k], invert=True)
                p[is_running] = base.p[is_running]
            moves.append(Moves.between(k, replace(base, p=p), entry.state))
        elif count := len(at := entry.moved_shunts):
            change = entry.moved_b - base.switched_b[at]
            moves.append(
                Moves(np.full(count, k), np.ones(count, bool), at.astype(np.int64), change)
            )
    return replace(found, verdicts=verdicts, moves=Moves.join(moves))


class Replay:
    """Regenerates each state from the base point that the tables show, and has it judged."""

    def __init__(self, network: Network, result: ScopfResult) -> None:
        tables = tables_of(result)
        self.base = read_point(network, tables)
        self.contingencies = read_contingencies(network, tables)
        rules = rules_for(network, result.rules)
        self.events = resolve(network, self.contingencies, result.response, result.ramp, rules)
        self.entries = states_of(result).on(network)
        if len(self.entries) != len(self.events):
            cause = f"has {len(self.entries)} states for {len(self.events)} contingencies"
            raise InputError(Fault(cause, STATES_FILE))
        self._allowed = allowed_violation(result.tol)
        self._criteria = Criteria(all_hard=result.hard)
        self._verifier = Verifier(network, Pricing.of(network, len(self.events), rules))
        pattern = FlowPattern(network)
        self._solver = OutageSolver(pattern, self.base, self.events)
        self.outcomes = stored_outcomes(
            self._verifier, pattern, self.base, self.events, self.entries
        )

    def verdicts(self, run: Run) -> Verdicts:
        return Verdicts.join(verdicts for _, verdicts in self._batches(run, "verifying"))

    def states(self, run: Run) -> Iterator[tuple[str, float, State]]:
        """The label, δ and state of each contingency, in order. Only valid states are given."""
        for states, verdicts in self._batches(run, "writing states"):
            for row, k in enumerate(verdicts.event.tolist()):
                label = self.events.labels[k]
                if not verdicts.hard[row] <= self._allowed:
                    raise GridwardError(f"the state after {label} could not be regenerated")
                yield label, self.entries[k].delta, states.at(row)

    def _batches(self, run: Run, stage: str) -> Iterator[tuple[State, Verdicts]]:
        tasks = chunks(np.arange(len(self.events)), self._solver.batch_size)
        # Whole states are too large to be worth sending between processes.
        done = run.scheduler.map(self._batch, tasks, in_order=True, local=True, timeout=math.inf)
        for indices, batch in done:
            yield batch
            run.report(Progress(stage, int(indices[-1]) + 1, len(self.events)))

    def _batch(self, indices: Ints) -> tuple[State, Verdicts]:
        entries = [self.entries[k] for k in indices]
        recipes = {row: entry for row, entry in enumerate(entries) if isinstance(entry, Recipe)}
        if len(recipes) == len(entries):
            states = self._solver.regenerate(indices, list(recipes.values())).states
        else:
            rows = {row: e.state for row, e in enumerate(entries) if isinstance(e, WholeState)}
            if recipes:
                solved = self._solver.regenerate(indices[list(recipes)], list(recipes.values()))
                rows |= {row: solved.states.at(i) for i, row in enumerate(recipes)}
            parts = zip(*(vars(rows[row]).values() for row in range(len(rows))), strict=True)
            states = State(*map(np.array, parts))
        seen = indices, states, [entry.delta for entry in entries]
        return states, self._verifier.contingencies(self.base, self.events, *seen, self._criteria)
