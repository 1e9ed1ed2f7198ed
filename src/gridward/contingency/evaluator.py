"""The states after the contingencies of one base point, under the competition's rules."""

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
    verdicts: Verdicts
    compressed_states: list[CompressedState]
    status: Ints
    excursions: Excursions


class RecourseRequest(NamedTuple):
    """All that the outcome of a recourse problem depends on, beside the base point."""

    contingency: int
    entry: CompressedState | FullState
    status: int
    warm_start: LinearStepsStart | None
    effort: RecourseEffort


Request = RecourseRequest  # TEMPORARY


class RecourseResult(NamedTuple):
    entry: CompressedState | FullState
    verdicts: Verdicts  # on that one state
    warm_start: LinearStepsStart
    converged: bool


class ContingencyEvaluator:
    """It keeps nothing between calls, so threads may share it and any worker gives the same."""

    def __init__(self, problem: ScopfProblem, base: State) -> None:
        self.problem, self.base = problem, base
        self.solver = OutageSolver(problem.flow_pattern, base, problem.contingency_set)

    @cached_property
    def base_verdict(self) -> Verdict:
        return self.problem.verifier.base(self.base)

    def screened(self, indices: Ints) -> ScreenedStates:
        """A power flow and a cheap repair."""
        batch = self.solver.valid_states(indices)
        verdicts, compressed_states, status = (
            self._judge(batch),
            batch.compressed_states,
            batch.status,
        )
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
        """Linear steps, and then the recourse problem."""
        k, entry, status, warm_start, effort = request
        (known,) = self.regenerate({k: entry})
        given = self.problem, self.solver, self.base, k
        steps = LinearSteps(*given, (known.state, entry.delta, known.verdict))
        converged = steps.run(self.base_verdict, warm_start, HARMLESS)
        recourse, reached = RecourseProblem(*given, known), steps.best
        if reached.verdict.penalty < known.verdict.penalty:
            recourse.offer(reached.state, reached.delta)
        if effort >= RecourseEffort.ACTIVE_SETS and recourse.best.verdict.penalty > HARMLESS:
            recourse.by_active_sets()
            # Where the power flow found no plain response, its modes say little.
            is_doubtful = not (converged or recourse.converged) or status >= FlowStatus.COLLAPSED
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
        """The states of these contingencies, regenerated."""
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
