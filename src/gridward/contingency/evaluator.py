"""The states after the contingencies of one base point, under the competition's rules."""

from collections.abc import Mapping
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gridward.ac.flow import Batch, Excursions, OutageSolver, Status
from gridward.arrays import Ints
from gridward.contingency.linear_steps import LinearSteps, WarmStart
from gridward.contingency.problem import ScopfProblem
from gridward.contingency.recourse import Recourse, Repair
from gridward.grid.network import State
from gridward.grid.recipe import Recipe, WholeState
from gridward.verify import Verdict, Verdicts

# A penalty below this, in $/h before weighting, is the rounding of a power flow.
HARMLESS = 0.1


class Effort(IntEnum):
    """How far the recourse of a contingency goes. Each includes those before it."""

    LINEAR_STEPS = 0
    ACTIVE_SETS = 1
    RELAXATION = 2  # and crushing, where the other two do not converge


class Repaired(NamedTuple):
    verdicts: Verdicts
    recipes: list[Recipe]
    status: Ints
    excursions: Excursions


class Request(NamedTuple):
    """All that the outcome of a recourse problem depends on, beside the base point."""

    event: int
    entry: Recipe | WholeState
    status: int
    warm_start: WarmStart | None
    effort: Effort


class Optimised(NamedTuple):
    entry: Recipe | WholeState
    verdicts: Verdicts  # on that one state
    warm_start: WarmStart
    converged: bool


class ContingencyEvaluator:
    """It keeps nothing between calls, so threads may share it and any worker gives the same."""

    def __init__(self, problem: ScopfProblem, base: State) -> None:
        self.problem, self.base = problem, base
        self.solver = OutageSolver(problem.flow_pattern, base, problem.events)

    @cached_property
    def base_verdict(self) -> Verdict:
        return self.problem.verifier.base(self.base)

    def screened(self, indices: Ints) -> Repaired:
        """A power flow and a cheap repair."""
        batch = self.solver.valid_states(indices)
        verdicts, recipes, status = self._judge(batch), batch.recipes, batch.status
        refused = np.flatnonzero(~(verdicts.hard <= self.problem.allowed))
        if len(refused):
            instead = self.solver.unchanged(indices[refused])
            verdicts = Verdicts.join([verdicts, self._judge(instead)])
            for row, recipe in zip(refused.tolist(), instead.recipes, strict=True):
                recipes[row], status[row] = recipe, Status.UNCHANGED
        return Repaired(verdicts, recipes, status, batch.excursions)

    def unchanged(self, indices: Ints) -> Repaired:
        """The base state with balance slacks for all that is lost; it takes no solve."""
        batch = self.solver.unchanged(indices)
        return Repaired(self._judge(batch), batch.recipes, batch.status, batch.excursions)

    def optimised(self, request: Request) -> Optimised:
        """Linear steps, and then the recourse problem."""
        k, entry, status, warm_start, effort = request
        (known,) = self.repairs({k: entry})
        given = self.problem, self.solver, self.base, k
        steps = LinearSteps(*given, (known.state, entry.delta, known.verdict))
        converged = steps.run(self.base_verdict, warm_start, HARMLESS)
        recourse, reached = Recourse(*given, known), steps.best
        if reached.verdict.penalty < known.verdict.penalty:
            recourse.offer(reached.state, reached.delta)
        if effort >= Effort.ACTIVE_SETS and recourse.best.verdict.penalty > HARMLESS:
            recourse.by_active_sets()
            # Where the power flow found no plain response, its modes say little.
            is_doubtful = not (converged or recourse.converged) or status >= Status.COLLAPSED
            if (
                effort is Effort.RELAXATION
                and is_doubtful
                and recourse.best.verdict.penalty > HARMLESS
            ):
                recourse.by_relaxation()
            converged |= recourse.converged
        best = recourse.best
        return Optimised(best.entry, Verdicts.of_one(k, best.verdict), steps.warm_start, converged)

    def repairs(self, entries: Mapping[int, Recipe | WholeState]) -> list[Repair]:
        """The states of these contingencies, regenerated."""
        recipes = {k: entry for k, entry in entries.items() if isinstance(entry, Recipe)}
        states = {k: entry.state for k, entry in entries.items() if isinstance(entry, WholeState)}
        if recipes:
            batch = self.solver.regenerate(list(recipes), list(recipes.values()))
            states |= {k: batch.states.at(row) for row, k in enumerate(recipes)}
        judge, events = self.problem.verifier.contingency, self.problem.events
        return [
            Repair(entry, states[k], judge(self.base, events, k, states[k], entry.delta))
            for k, entry in entries.items()
        ]

    def _judge(self, batch: Batch) -> Verdicts:
        verifier, events = self.problem.verifier, self.problem.events
        return verifier.contingencies(self.base, events, batch.indices, batch.states, batch.delta)
