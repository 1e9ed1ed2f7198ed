"""What every study is told about its run: workers, deadline and where to report progress."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

if TYPE_CHECKING:
    from gridward.parallel.scheduler import Scheduler

StopReason = Literal["converged", "time_limit", "interrupted", "iteration_limit", "solver_failure"]


@dataclass(frozen=True)
class Progress:
    """One report from a running study."""

    stage: str
    done: int = 0
    total: int | None = None
    objective: float | None = None  # of the best verified point so far


@dataclass(frozen=True)
class Run:
    workers: int = 1  # threads that this process may keep busy
    deadline: float = math.inf  # on the clock of `time.monotonic`
    report: Callable[[Progress], None] = lambda _: None
    scheduler: "Scheduler" = field(default=None, compare=False)  # type: ignore[assignment]

    def __post_init__(self) -> None:
        if self.scheduler is None:
            from gridward.parallel.scheduler import Scheduler

            object.__setattr__(self, "scheduler", Scheduler.on("threads", self.workers))

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker's copy has one thread, the same deadline, and nobody to report to."""
        from gridward.parallel.context import Deadline

        return Run, (1, Deadline(self.deadline))

    @property
    def seconds_left(self) -> float:
        return self.deadline - time.monotonic()

    def stop_reason(
        self, has_converged: bool, was_interrupted: bool = False, hit_its_cap: bool = False
    ) -> StopReason:
        if has_converged or was_interrupted:
            return "converged" if has_converged else "interrupted"
        if self.seconds_left <= 0:
            return "time_limit"
        return "iteration_limit" if hit_its_cap else "solver_failure"
