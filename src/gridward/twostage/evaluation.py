"""The recourse of every scenario at one first stage x: the y_s that go with it, if any."""

import math
from collections import deque
from collections.abc import Mapping, Sequence

from gridward.arrays import Floats
from gridward.parallel.context import Shared
from gridward.parallel.scheduler import Scheduler
from gridward.twostage.problem import TwoStage, TwoStagePoint
from gridward.twostage.subproblems import (
    ScenarioOutcome,
    ScenarioSolvers,
    SolveLimits,
    lost_outcome,
)


class RecourseEvaluation:
    """Hands out the scenarios of one x, and collects their outcomes.

    Those with a weight come first, because the shortcuts of the others need their y.
    """

    def __init__(
        self,
        problem: TwoStage,
        x: Floats,
        known: Mapping[int, Floats],
        likely_infeasible: Sequence[int] = (),
    ) -> None:
        """`known` has the y that need no solve. The `likely_infeasible` are solved early."""
        self.x, self.y = x, dict(known)
        self.costs: dict[int, float] = {}  # of those that were not known
        self.infeasible: dict[int, ScenarioOutcome] = {}
        self.running = 0
        self._problem = problem
        self._costed = problem.costed
        self._missing_costed = {s for s in self._costed if s not in known}
        later = sorted(problem.weightless, key=lambda s: s not in likely_infeasible)
        self._waiting = deque(s for s in (*self._costed, *later) if s not in known)

    def take(self) -> tuple[int, Mapping[int, Floats]] | None:
        """A scenario that can be handed out now, and the y for its shortcut."""
        if not self._waiting:
            return None
        is_costed = self._waiting[0] in self._missing_costed
        if self._missing_costed and not is_costed:
            return None
        self.running += 1
        return self._waiting.popleft(), {} if is_costed else {s: self.y[s] for s in self._costed}

    def receive(self, s: int, outcome: ScenarioOutcome) -> None:
        """Take the outcome of scenario s."""
        self.running -= 1
        if outcome.y is not None:
            self.y[s], self.costs[s] = outcome.y, outcome.cost
            self._missing_costed.discard(s)
        elif outcome.status == "infeasible":
            self.infeasible[s] = outcome

    @property
    def is_complete(self) -> bool:
        return len(self.y) == len(self._problem.scenarios)

    def point(self) -> TwoStagePoint:
        """The whole solution, once it `is_complete`, and if no y with a weight was `known`."""
        objective = self._problem.first.value(self.x) + sum(self.costs.values())
        return TwoStagePoint(self.x, [self.y[s] for s in range(len(self.y))], objective)

    def finish(
        self, solvers: Shared[ScenarioSolvers], scheduler: Scheduler, limits: SolveLimits
    ) -> None:
        """Solve all the scenarios that are left, in parallel, even if some are infeasible."""
        with scheduler.stream(budget=limits.budget) as tasks:

            def hand_out() -> None:
                while len(tasks) <= scheduler.size and (taken := self.take()):
                    s, costed = taken
                    tasks.submit(
                        ScenarioSolvers.solve_recourse,
                        solvers,
                        s,
                        self.x,
                        costed,
                        limits,
                        kind="completion",
                        label=self._problem.scenarios[s].name,
                        key=s,
                        timeout=math.inf,
                        fallback=lost_outcome,
                    )

            hand_out()
            for task, outcome in tasks:
                self.receive(task.key, outcome)
                if limits.budget.is_spent:
                    return
                hand_out()
