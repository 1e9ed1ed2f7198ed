"""What a method for two-stage MIPs is told about its run, and the incumbent that it keeps."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from gridward.parallel.scheduler import Scheduler
from gridward.runtime.budget import TimeBudget
from gridward.runtime.incumbent import Incumbent
from gridward.twostage.problem import MipAnswer, TwoStagePoint, relative_gap


@dataclass(frozen=True)
class MipRun:
    """When a method stops, which workers it has, and whom it tells of its progress."""

    gap: float = 1e-4  # the `relative_gap` at which to stop
    budget: TimeBudget = field(default_factory=TimeBudget)
    scheduler: Scheduler = field(default_factory=lambda: Scheduler.on(None, 1))
    report: Callable[[MipAnswer], None] = lambda _: None  # called at each better point or bound


class MipIncumbent(Incumbent[TwoStagePoint]):
    """The best point and bound of a method, with the other things that its answer tells."""

    def __init__(self, run: MipRun, start: MipAnswer | None) -> None:
        super().__init__(lambda point: point.objective)
        start = start or MipAnswer()
        self._run = run
        self.replace(start.point)
        self.raise_bound(start.bound)
        self.unbounded, self.active = start.unbounded, start.active
        self.iterations = 0
        self.figures: Mapping[str, float] = {}
        self.on_change = lambda: run.report(self.answer)

    @property
    def answer(self) -> MipAnswer:
        """What the method returns if it stops now."""
        return MipAnswer(
            self.best, self.bound, self.unbounded, self.iterations, self.active, self.figures
        )

    @property
    def is_done(self) -> bool:
        """Whether the gap is reached, there is provably no optimum, or time is up."""
        is_closed = relative_gap(self.objective, self.bound) <= self._run.gap
        return is_closed or self.answer.infeasible or self.unbounded or self._run.budget.is_spent

    def note_active(self, scenario: int) -> None:
        """Record that this scenario was infeasible at some first stage."""
        self.active = tuple(sorted({*self.active, scenario}))
