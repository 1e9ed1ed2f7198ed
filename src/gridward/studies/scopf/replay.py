"""The stored states of a `scopf` result under the competition's rules, a batch at a time."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from gridward.ac.flow import FlowPattern, OutageSolver
from gridward.arrays import Ints
from gridward.errors import Fault, GridwardError, InputError
from gridward.grid.compressed_state import CompressedState, FullState
from gridward.grid.contingency_set import ContingencySet
from gridward.grid.network import Network
from gridward.grid.penalty import PenaltySchedule, allowed_violation
from gridward.grid.state import State
from gridward.parallel.scheduler import chunks
from gridward.results.findings import Moves, OutageFindings
from gridward.results.outages import read_contingencies
from gridward.results.point import read_point
from gridward.results.states import STATES_FILE
from gridward.results.types import tables_of
from gridward.runtime.run import Progress, Run
from gridward.studies.post_contingency_tables import PostContingencyStates
from gridward.studies.scopf.result import ScopfResult, states_of
from gridward.studies.security import contingency_set_under
from gridward.verify import Criteria, Verdict, Verdicts, Verifier


def regenerated_states(
    verifier: Verifier,
    pattern: FlowPattern,
    base: State,
    contingency_set: ContingencySet,
    entries: Sequence[CompressedState | FullState] | None,
) -> PostContingencyStates:
    """The states that `entries` stand for. Without `entries`, those of a plain power flow."""
    solver = cache(lambda: OutageSolver(pattern, base, contingency_set))

    def after(k: int) -> tuple[State, Verdict]:
        entry = None if entries is None else entries[k]
        if isinstance(entry, FullState):
            state, delta = entry.state, entry.delta
        else:
            batch = (
                solver().valid_states([k]) if entry is None else solver().regenerate([k], [entry])
            )
            state, delta = batch.states.at(0), batch.delta[0]
        return state, verifier.contingency(base, contingency_set, k, state, delta)

    return PostContingencyStates(base, after)


def recourse_findings(
    contingency_set: ContingencySet,
    base: State,
    verdicts: Verdicts,
    entries: Mapping[int, CompressedState | FullState],
) -> OutageFindings:
    """The findings of a study under the competition's rules, whose states are `entries`."""
    found, moves = OutageFindings.none(len(contingency_set)), []
    for k, entry in entries.items():
        found.delta[k], found.not_run[k] = entry.delta, False
        if isinstance(entry, FullState):
            # Under `corrective` the state has no δ, and all that the units do is redispatch.
            p = entry.state.p.copy()
            if contingency_set.response == "corrective":
                is_running = np.isin(np.arange(len(p)), contingency_set.removed[k], invert=True)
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
        self.contingency_set = contingency_set_under(network, self.contingencies, result)
        self.entries = states_of(result).on(network)
        if len(self.entries) != len(self.contingency_set):
            cause = f"has {len(self.entries)} states for {len(self.contingency_set)} contingencies"
            raise InputError(Fault(cause, STATES_FILE))
        self._allowed = allowed_violation(result.tol)
        self._criteria = Criteria(all_hard=result.hard)
        pricing = PenaltySchedule.of(network, len(self.contingency_set), self.contingency_set.rules)
        self._verifier = Verifier(network, pricing)
        pattern = FlowPattern(network)
        self._solver = OutageSolver(pattern, self.base, self.contingency_set)
        self.post_contingency = regenerated_states(
            self._verifier, pattern, self.base, self.contingency_set, self.entries
        )

    def verdicts(self, run: Run) -> Verdicts:
        """The verifier's verdict on the state after each contingency."""
        return Verdicts.join(verdicts for _, verdicts in self._batches(run, "verifying"))

    def states(self, run: Run) -> Iterator[tuple[str, float, State]]:
        """The label, δ and state of each contingency, in order. Only valid states are given."""
        for states, verdicts in self._batches(run, "writing states"):
            for row, k in enumerate(verdicts.contingency.tolist()):
                label = self.contingency_set.labels[k]
                if not verdicts.hard[row] <= self._allowed:
                    raise GridwardError(f"the state after {label} could not be regenerated")
                yield label, self.entries[k].delta, states.at(row)

    def _batches(self, run: Run, stage: str) -> Iterator[tuple[State, Verdicts]]:
        tasks = chunks(np.arange(len(self.contingency_set)), self._solver.batch_size)
        # Whole states are too large to be worth sending between processes.
        done = run.scheduler.map(self._batch, tasks, in_order=True, local=True, timeout=math.inf)
        for indices, batch in done:
            yield batch
            run.report(Progress(stage, int(indices[-1]) + 1, len(self.contingency_set)))

    def _batch(self, indices: Ints) -> tuple[State, Verdicts]:
        entries = [self.entries[k] for k in indices]
        compressed = {
            row: entry for row, entry in enumerate(entries) if isinstance(entry, CompressedState)
        }
        if len(compressed) == len(entries):
            states = self._solver.regenerate(indices, list(compressed.values())).states
        else:
            rows = {row: e.state for row, e in enumerate(entries) if isinstance(e, FullState)}
            if compressed:
                solved = self._solver.regenerate(
                    indices[list(compressed)], list(compressed.values())
                )
                rows |= {row: solved.states.at(i) for i, row in enumerate(compressed)}
            parts = zip(*(rows[row].arrays().values() for row in range(len(rows))), strict=True)
            states = State(*map(np.array, parts))
        delta = [entry.delta for entry in entries]
        return states, self._verifier.contingencies(
            self.base, self.contingency_set, indices, states, delta, self._criteria
        )
