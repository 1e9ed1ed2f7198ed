"""Line limits of the commitment model, each named by its line, its outage and its step."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from gridward.arrays import Ints

LimitKey = tuple[int, int, int]  # of a limit: its line, outage and step


@dataclass(frozen=True, eq=False)
class LineLimits:
    """Some line limits: the line, the outage and the step of each."""

    line: Ints
    outage: Ints
    step: Ints

    def __len__(self) -> int:
        return len(self.line)

    def keys(self) -> list[LimitKey]:
        return list(zip(self.line.tolist(), self.outage.tolist(), self.step.tolist(), strict=True))

    @classmethod
    def of(cls, keys: Iterable[LimitKey]) -> "LineLimits":
        return cls(*np.array(list(keys), np.int64).reshape(-1, 3).T)
