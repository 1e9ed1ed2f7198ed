"""What every study is told about its run: workers, time budget and where to report progress."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from gridward.runtime.budget import TimeBudget

if TYPE_CHECKING:
    from gridward.parallel.scheduler import Scheduler


@dataclass(frozen=True)
class Progress:
    """One report from a running study."""

    stage: str
    done: int = 0
    total: int | None = None
    objective: float | None = None  # of the best verified point so far


@dataclass(frozen=True)
class Run:
    """The means that a study is given. For a part of the work, use `replace(run, budget=...)`."""

    workers: int = 1  # threads that this process may keep busy
    budget: TimeBudget = field(default_factory=TimeBudget, compare=False)
    report: Callable[[Progress], None] = lambda _: None
    scheduler: "Scheduler" = field(default=None, compare=False)  # type: ignore[assignment]

    def __post_init__(self) -> None:
        if self.scheduler is None:
            from gridward.parallel.scheduler import Scheduler

            object.__setattr__(self, "scheduler", Scheduler.on("threads", self.workers))

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker's copy has one thread, the same time limit, and nobody to report to."""
        return _in_worker, (self.budget,)


def _in_worker(budget: TimeBudget) -> Run:
    return Run(budget=budget)
