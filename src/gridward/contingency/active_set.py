"""The active-set loop, by which every post-contingency model is solved.

The generators' response is smooth only on one active set, and a model has only the limits that are
monitored. So one solve is not the answer, and the loop goes on:

    repeat
        solve on the present active sets, and verify the solution; recover from a failure, or stop
        keep the solution if it is the best so far
        switch to the neighbouring active sets that it presses into
        widen the model by the limits that it violates
    while the solution was not exact, or the active sets moved after a gain, or a retry is left

`StandaloneLoop` runs it on one block at a fixed base point, and `studies.scopf.schur.loop` on many
blocks together with the base case.
"""

import math
from abc import ABC, abstractmethod
from enum import Enum, auto
from typing import Generic, TypeVar

import numpy as np

from gridward.ac.regulation import Regulation
from gridward.contingency.block import BlockSolution, ContingencyBlock, ContingencyProblem
from gridward.contingency.model import PostContingencyModel
from gridward.nlp.method import solve
from gridward.nlp.problem import NlpSolution, SolverStatus
from gridward.nlp.settings import SolverSettings

Solution = TypeVar("Solution")


class LoopEnd(Enum):
    """Why an active-set loop stopped."""

    SETTLED = auto()  # another round promises nothing
    NO_SOLUTION = auto()  # the solver failed, or time ran out
    ROUND_LIMIT = auto()


class ActiveSetLoop(ABC, Generic[Solution]):
    """The order of the steps and the rule for stopping. A subclass gives the steps.

    A caller that has work of its own between rounds calls `next_solution` and `revise` in turn,
    in place of `run`.
    """

    max_rounds: float = math.inf
    rounds = 0  # the solves so far, failed ones included

    def run(self) -> LoopEnd:
        while (solution := self.next_solution()) is not None:
            if not self.revise(solution):
                return LoopEnd.SETTLED
        return LoopEnd.NO_SOLUTION if self.rounds < self.max_rounds else LoopEnd.ROUND_LIMIT

    def next_solution(self) -> Solution | None:
        """Solve, and again for as long as there is a way to recover from a failure."""
        while self.rounds < self.max_rounds:
            self.rounds += 1
            if (solution := self.solve()) is not None or not self.recover():
                return solution
        return None

    def revise(self, solution: Solution) -> bool:
        """Learn from a solution, and say whether another round is worth its time."""
        has_gained = self.keep(solution)
        if self.is_finished():
            return False
        has_moved = self.switch(solution, has_gained)
        is_inexact = self.widen(solution, has_gained)
        return is_inexact or (has_moved and has_gained) or self.retry(solution)

    @abstractmethod
    def solve(self) -> Solution | None:
        """The verified solution on the present active sets, or None if there is no usable one."""

    def recover(self) -> bool:
        """Change something after a solve has failed. False if nothing is left to try."""
        return False

    @abstractmethod
    def keep(self, solution: Solution) -> bool:
        """Record the solution. True if it gained enough to go on to a neighbouring active set."""

    def is_finished(self) -> bool:
        """Whether to stop whatever the solution shows, as when no penalty is left to remove."""
        return False

    @abstractmethod
    def switch(self, solution: Solution, has_gained: bool) -> bool:
        """Move to the neighbouring active sets. True if any is new."""

    @abstractmethod
    def widen(self, solution: Solution, has_gained: bool) -> bool:
        """Add what the model lacks. True if the solution is too far from exact to stop at."""

    def retry(self, solution: Solution) -> bool:
        """Start again from elsewhere, if the loop has settled in a poor place. True if it did."""
        return False


class StandaloneLoop(ActiveSetLoop[BlockSolution]):
    """The loop for one block at a fixed base point. A subclass says what counts as a gain."""

    # A switch must save this share of the lowest price of a violation.
    least_saving = 1e-2

    def __init__(
        self,
        problem: ContingencyProblem,
        regulation: Regulation,
        block: ContingencyBlock,
        settings: SolverSettings,
    ) -> None:
        self.problem, self.regulation, self.block = problem, regulation, block
        self.price = float(block.options.tiers.prices[0])
        self._settings = settings

    def first_barrier(self) -> float:
        """The barrier parameter that the next solve starts with."""
        return 1.0

    def barrier_for(self, penalty: float) -> float:
        """One that weighs about as much as a penalty that the solve may remove."""
        return max(1.0, 1e3 * penalty / self.price / len(self.regulation.base.vm))

    def solve(self) -> BlockSolution | None:
        model = self.block.model(self.problem, self.regulation)
        solution = self.optimise(model)
        if solution.status is not SolverStatus.OPTIMAL:
            return None
        return self.verify(model, solution)

    def optimise(self, model: PostContingencyModel) -> NlpSolution:
        """One run of the interior-point method."""
        nlp = model.model
        nlp.typical_slope = self.price
        start = nlp.start(self.block.warm_start, self.first_barrier())
        return solve(nlp, nlp.kkt(), start, self._settings)

    def verify(self, model: PostContingencyModel, solution: NlpSolution) -> BlockSolution | None:
        """The block's view of a solution, or None if that is not finite."""
        if not np.isfinite(solution.x).all():
            return None
        return self.block.verify(self.problem, model, solution, self.regulation.base)

    def switch(self, solution: BlockSolution, has_gained: bool) -> bool:
        return self.block.switch(solution, self.least_saving * self.price)

    def widen(self, solution: BlockSolution, has_gained: bool) -> bool:
        return self.block.widen(self.problem, self.regulation.base, solution)
