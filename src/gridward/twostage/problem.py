"""A two-stage mixed-integer program, and an answer to one.

    minimise  first(x) + Σ_s weight_s · second_s(y_s)

The rows of the first stage are over x. Those of a second stage are over [x, y_s], in that order.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gridward.arrays import Floats
from gridward.twostage.program import LinearRows, Program


class SecondStage(ABC):
    """One second stage. Workers share it or get a pickled copy, so it must not change."""

    name: str
    weight: float  # 0: it costs nothing and only has to be feasible, like a contingency

    @abstractmethod
    def program(self) -> Program:
        """The columns y, and rows over [x, y]. It is built only when a method needs it."""

    def smallest_coefficient(self) -> float:
        """At most the least magnitude in its matrix, zeros aside."""
        return self.program().rows.smallest_coefficient()

    def violated(self, x: Floats, y: Floats) -> LinearRows | None:
        """Rows over [x, y] that `program` leaves out and this point violates, or None.

        The point may be fractional. The methods add the rows and solve again. The program must
        be bounded without them.
        """
        return None

    @property
    def has_lazy_rows(self) -> bool:
        return type(self).violated is not SecondStage.violated

    def shortcut(self, x: Floats, costed: Mapping[int, Floats]) -> Floats | None:
        """For a scenario of weight 0: a feasible y found without a solver, or None.

        `costed` has the y of each scenario with a positive weight, by position. None means only
        that the LP and then the MIP have to be asked.
        """
        return None


@dataclass(frozen=True, eq=False)
class TwoStage:
    """A two-stage MIP: its first stage, and a second stage for each scenario."""

    first: Program
    scenarios: Sequence[SecondStage]
    options: Mapping[str, Any] = field(default_factory=dict)  # HiGHS's, for every solve

    @property
    def costed(self) -> list[int]:
        """The positions of the scenarios that count in the objective."""
        return [s for s, scenario in enumerate(self.scenarios) if scenario.weight > 0]

    @property
    def weightless(self) -> list[int]:
        """The positions of the scenarios that only have to be feasible."""
        return [s for s, scenario in enumerate(self.scenarios) if scenario.weight == 0]


@dataclass(frozen=True, eq=False)
class TwoStagePoint:
    """A feasible point of the whole problem."""

    x: Floats
    y: Sequence[Floats]  # by scenario
    objective: float


@dataclass(frozen=True, eq=False)
class MipAnswer:
    """What every method returns, also when it is stopped, and what it can start from."""

    point: TwoStagePoint | None = None
    bound: float = -math.inf  # never above the optimum; +∞ proves that there is no point
    unbounded: bool = False
    iterations: int = 0
    active: tuple[int, ...] = ()  # the scenarios that were infeasible at some first stage
    figures: Mapping[str, float] = field(default_factory=dict)  # the method's own counts

    @property
    def objective(self) -> float:
        return math.inf if self.point is None else self.point.objective

    @property
    def gap(self) -> float:
        return relative_gap(self.objective, self.bound)

    @property
    def infeasible(self) -> bool:
        return self.bound == math.inf


def relative_gap(objective: float, bound: float) -> float:
    """(objective − bound) / |objective|, which is the plain difference for objectives below 1."""
    if not (math.isfinite(objective) and math.isfinite(bound)):
        return math.inf
    return max(objective - bound, 0.0) / max(abs(objective), 1.0)


def joined(first: Program, seconds: Sequence[Program], weights: Sequence[float]) -> Program:
    """One program over [x, y_0, y_1, …]: the extensive form of these second stages."""
    starts = len(first) + np.cumsum([0, *map(len, seconds)])
    shared, width = np.arange(len(first)), int(starts[-1])
    rows = [first.rows.placed(shared, width)]
    for second, start in zip(seconds, starts, strict=False):
        rows.append(second.rows.placed(np.r_[shared, start : start + len(second)], width))
    parts, scales = [first, *seconds], [1.0, *weights]
    return Program(
        np.concatenate([scale * part.cost for scale, part in zip(scales, parts, strict=True)]),
        np.concatenate([part.lower for part in parts]),
        np.concatenate([part.upper for part in parts]),
        np.concatenate([part.integer for part in parts]),
        LinearRows.stacked(rows),
        sum(scale * part.offset for scale, part in zip(scales, parts, strict=True)),
    )
