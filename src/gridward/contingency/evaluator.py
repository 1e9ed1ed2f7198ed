"""The states after the contingencies of one base point, under the competition's rules.

Each step costs more than the one before, and is taken for fewer contingencies: a power flow that is
repaired into a valid state, linear steps, the recourse problem on active sets, and its relaxation.
"""

from collections.abc import Mapping
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gridward.ac.flow import Excursions, FlowStatus, OutageSolver, StateBatch
from gridward.arrays import Ints
from gridward.contingency.linear_steps import LinearSteps, LinearStepsStart
from gridward.contingency.problem import ScopfProblem
from gridward.contingency.recourse import RecourseProblem, VerifiedState
from gridward.grid.compressed_state import CompressedState, FullState
from gridward.grid.state import State
from gridward.verify import Verdict, Verdicts

# A penalty below this, in $/h before weighting, is the rounding of a power flow.
HARMLESS = 0.1


class RecourseEffort(IntEnum):
    """How far the recourse of a contingency goes. Each includes those before it."""

    LINEAR_STEPS = 0
    ACTIVE_SETS = 1
    RELAXATION = 2  # and crushing, where the other two do not converge


class ScreenedStates(NamedTuple):
    """The valid states of a batch of contingencies, before any is optimised."""

    verdicts: Verdicts
    compressed_states: list[CompressedState]
    status: Ints  # each a `FlowStatus`
    excursions: Excursions


class RecourseRequest(NamedTuple):
    """All that the outcome of a recourse problem depends on, beside the base point."""

    contingency: int
    entry: CompressedState | FullState
    status: int
    warm_start: LinearStepsStart | None
    effort: RecourseEffort
    priority: float = 0.0  # among the requests that wait for a worker


class RecourseResult(NamedTuple):
    """The best state that was found for a `RecourseRequest`."""

    entry: CompressedState | FullState
    verdicts: Verdicts  # on that one state
    warm_start: LinearStepsStart
    converged: bool


class ContingencyEvaluator:
    """Finds and judges post-contingency states at one base point.

    It keeps nothing between calls, so threads may share it and any worker gives the same answer.
    """

    def __init__(self, problem: ScopfProblem, base: State) -> None:
        self.problem, self.base = problem, base
        self.solver = OutageSolver(problem.flow_pattern, base, problem.contingency_set)

    @cached_property
    def base_verdict(self) -> Verdict:
        return self.problem.verifier.base(self.base)

    def screened(self, indices: Ints) -> ScreenedStates:
        """A power flow for each, with balance slacks where it would otherwise be invalid."""
        batch = self.solver.valid_states(indices)
        verdicts = self._judge(batch)
        compressed_states, status = batch.compressed_states, batch.status
        refused = np.flatnonzero(~(verdicts.hard <= self.problem.allowed))
        if len(refused):
            instead = self.solver.unchanged(indices[refused])
            verdicts = Verdicts.join([verdicts, self._judge(instead)])
            for row, compressed in zip(refused.tolist(), instead.compressed_states, strict=True):
                compressed_states[row], status[row] = compressed, FlowStatus.UNCHANGED
        return ScreenedStates(verdicts, compressed_states, status, batch.excursions)

    def unchanged(self, indices: Ints) -> ScreenedStates:
        """The base state with balance slacks for all that is lost; it takes no solve."""
        batch = self.solver.unchanged(indices)
        return ScreenedStates(
            self._judge(batch), batch.compressed_states, batch.status, batch.excursions
        )

    def optimised(self, request: RecourseRequest) -> RecourseResult:
        """Lower one contingency's penalty by linear steps, and then by the recourse problem."""
        k, effort = request.contingency, request.effort
        (known,) = self.regenerate({k: request.entry})
        steps = LinearSteps(self.problem, self.solver, self.base, k, known)
        converged = steps.run(self.base_verdict, request.warm_start, HARMLESS)
        recourse = RecourseProblem(self.problem, self.solver, self.base, k, known)
        reached = steps.best
        if reached.verdict.penalty < known.verdict.penalty:
            recourse.offer(reached.state, reached.delta)
        if effort >= RecourseEffort.ACTIVE_SETS and recourse.best.verdict.penalty > HARMLESS:
            recourse.by_active_sets()
            # The active set of a power flow that collapsed says little about the best one.
            has_collapsed = request.status >= FlowStatus.COLLAPSED
            is_doubtful = has_collapsed or not (converged or recourse.converged)
            if (
                effort is RecourseEffort.RELAXATION
                and is_doubtful
                and recourse.best.verdict.penalty > HARMLESS
            ):
                recourse.by_relaxation()
            converged |= recourse.converged
        best = recourse.best
        return RecourseResult(
            best.entry, Verdicts.of_one(k, best.verdict), steps.warm_start, converged
        )

    def regenerate(self, entries: Mapping[int, CompressedState | FullState]) -> list[VerifiedState]:
        """The full states that these entries stand for, with their verdicts."""
        compressed_states = {
            k: entry for k, entry in entries.items() if isinstance(entry, CompressedState)
        }
        states = {k: entry.state for k, entry in entries.items() if isinstance(entry, FullState)}
        if compressed_states:
            batch = self.solver.regenerate(
                list(compressed_states), list(compressed_states.values())
            )
            states |= {k: batch.states.at(row) for row, k in enumerate(compressed_states)}
        judge, contingency_set = self.problem.verifier.contingency, self.problem.contingency_set
        return [
            VerifiedState(
                entry, states[k], judge(self.base, contingency_set, k, states[k], entry.delta)
            )
            for k, entry in entries.items()
        ]

    def _judge(self, batch: StateBatch) -> Verdicts:
        verifier, contingency_set = self.problem.verifier, self.problem.contingency_set
        return verifier.contingencies(
            self.base, contingency_set, batch.indices, batch.states, batch.delta
        )
