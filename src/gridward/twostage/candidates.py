"""Upper bounds for dual decomposition: which first stages to evaluate, and when to stop."""

import math
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from gridward.arrays import Floats
from gridward.twostage.evaluation import RecourseEvaluation
from gridward.twostage.problem import TwoStage
from gridward.twostage.subproblems import ScenarioOutcome

_MOST_WAITING = 4


@dataclass(frozen=True, eq=False)
class LagrangianBounds:
    """Multipliers with each subproblem's bound. Scenario s costs at least bound_s − π_s · x."""

    members: Sequence[int]
    multipliers: Floats
    bounds: Floats

    def at(self, x: Floats) -> dict[int, float]:
        """The least that each member can cost at x."""
        return dict(zip(self.members, (self.bounds - self.multipliers @ x).tolist(), strict=True))


class FirstStageCandidate(RecourseEvaluation):
    """The evaluation of one x, which is abandoned once it cannot beat the incumbent."""

    def __init__(
        self,
        problem: TwoStage,
        x: Floats,
        likely_infeasible: Sequence[int],
        lagrangian: LagrangianBounds | None,
        repairs: int,
    ) -> None:
        super().__init__(problem, x, {}, likely_infeasible)
        self.repairs = repairs  # how many repairs of an infeasible candidate led to this x
        self.is_abandoned = False
        at = {} if lagrangian is None else lagrangian.at(x)
        self._lower_bounds = {s: at.get(s, -math.inf) for s in problem.costed}
        self._lower_bound = problem.first.value(x) + sum(self._lower_bounds.values())

    def account(self, s: int, outcome: ScenarioOutcome, objective: float) -> None:
        """Take a scenario's outcome. Abandon x if it is infeasible or cannot beat `objective`."""
        self.receive(s, outcome)
        if outcome.y is not None and s in self._lower_bounds and self._lower_bound > -math.inf:
            self._lower_bound += outcome.cost - self._lower_bounds[s]
        self.is_abandoned |= outcome.y is None or self._lower_bound >= objective


class CandidateQueue:
    """The candidates to evaluate: one at a time, unless that would leave workers idle."""

    def __init__(self, problem: TwoStage, scale: Floats) -> None:
        self._problem, self._scale = problem, scale
        self._seen: set[bytes] = set()
        self._waiting: deque[tuple[Floats, int]] = deque()
        self._open: list[FirstStageCandidate] = []
        self.lagrangian: LagrangianBounds | None = None
        self.started = 0

    @property
    def is_idle(self) -> bool:
        return not self._waiting and all(c.is_abandoned or c.is_complete for c in self._open)

    def offer(self, x: Floats, repairs: int = 0) -> bool:
        """Queue x if it is new and feasible in the first stage, and say whether it was. A repaired
        x goes first.
        """
        key = (np.round(x, 9) + 0.0).tobytes()
        if key in self._seen or not self._problem.first.admits(x):
            return False
        self._seen.add(key)
        (self._waiting.appendleft if repairs else self._waiting.append)((x, repairs))
        return True

    def offer_near(self, consensus: Floats, solutions: Sequence[Floats], count: int) -> None:
        """The rounded consensus and the subproblems' solutions nearest to it, `count` in all."""
        nearest = sorted(solutions, key=lambda x: float(abs(x - consensus) @ self._scale))
        for x in (self._problem.first.rounded(consensus), *nearest):
            if count == 0 or len(self._waiting) >= max(count, _MOST_WAITING):
                return
            count -= self.offer(x)

    def take(
        self, likely_infeasible: Sequence[int]
    ) -> tuple[FirstStageCandidate, int, Mapping[int, Floats]] | None:
        """The next scenario to solve: its candidate, its position, and the y for its shortcut."""
        self._open = [c for c in self._open if not (c.is_abandoned or c.is_complete)]
        for candidate in self._open:
            if taken := candidate.take():
                return candidate, *taken
        if not self._waiting:
            return None
        x, repairs = self._waiting.popleft()
        self._open.append(
            FirstStageCandidate(self._problem, x, likely_infeasible, self.lagrangian, repairs)
        )
        self.started += 1
        return self.take(likely_infeasible)

    def repair_multipliers(self, x: Floats) -> Floats:
        """Multipliers under which a subproblem finds a feasible first stage near x."""
        first = self._problem.first
        return np.where(first.binary, (1 - 2 * x) * self._scale, first.cost)
