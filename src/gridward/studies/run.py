"""What every study is told about its run: workers, deadline and where to report progress."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Progress:
    """One report from a running study."""

    stage: str
    done: int = 0
    total: int | None = None
    objective: float | None = None  # of the best verified point so far


@dataclass(frozen=True)
class Run:
    workers: int = 1
    deadline: float = math.inf  # on the clock of `time.monotonic`
    report: Callable[[Progress], None] = lambda _: None

    @property
    def seconds_left(self) -> float:
        return self.deadline - time.monotonic()
