"""The extensive form, or deterministic equivalent: all the stages in one program.

minimise  first(x) + Σ_s weight_s · second_s(y_s)    over z = [x, y_0, y_1, …]
"""

from collections.abc import Mapping, Sequence

import numpy as np

from gridward.arrays import Floats, Ints
from gridward.runtime.budget import TimeBudget
from gridward.twostage.highs import Option
from gridward.twostage.lazy import LazySolver
from gridward.twostage.mip_run import MipIncumbent, MipRun
from gridward.twostage.problem import MipAnswer, TwoStage, TwoStagePoint, joined
from gridward.twostage.program import LinearRows


class ExtensiveForm:
    """The first stage with the scenarios `members`, which include all that have a weight."""

    def __init__(
        self, problem: TwoStage, members: Sequence[int], options: Mapping[str, Option] | None = None
    ) -> None:
        """`options` are HiGHS's, on top of the problem's own."""
        self.problem, self.members = problem, list(members)
        scenarios = [problem.scenarios[s] for s in members]
        seconds = [scenario.program() for scenario in scenarios]
        self._starts = len(problem.first) + np.cumsum([0, *map(len, seconds)])
        program = joined(problem.first, seconds, [scenario.weight for scenario in scenarios])
        self.solver = LazySolver(program, self._violated, {**problem.options, **(options or {})})
        self._owners = [-1, *range(len(seconds))]  # of each run of rows
        self._row_counts = [len(part.rows) for part in (problem.first, *seconds)]

    @property
    def row_owners(self) -> Ints:
        """By row, the position of its member, or −1. It is valid only until a MIP is solved."""
        return np.repeat(self._owners, self._row_counts)

    def split(self, z: Floats) -> tuple[Floats, dict[int, Floats]]:
        """x, and y by scenario."""
        x, *y, _ = np.split(z, self._starts)
        return x, dict(zip(self.members, y, strict=True))

    def start(self, x: Floats, y: Mapping[int, Floats]) -> Floats:
        """The inverse of `split`, with NaN where a y is missing or comes from a shortcut."""
        parts = [x]
        for s, size in zip(self.members, np.diff(self._starts), strict=True):
            parts.append(y[s] if s in y and len(y[s]) == size else np.full(size, np.nan))
        return np.concatenate(parts)

    def point(self, z: Floats) -> TwoStagePoint:
        """A solution of the form as a point, where every scenario is a member."""
        z = self.solver.program.rounded(z)
        x, y = self.split(z)
        return TwoStagePoint(x, [y[s] for s in range(len(y))], self.solver.program.value(z))

    def _violated(self, z: Floats) -> LinearRows | None:
        x, y = self.split(z)
        found = []
        for position, (s, start) in enumerate(zip(self.members, self._starts, strict=False)):
            if rows := self.problem.scenarios[s].violated(x, y[s]):
                found.append(rows.placed(np.r_[: len(x), start : start + len(y[s])], len(z)))
                self._owners.append(position)
                self._row_counts.append(len(rows))
        return LinearRows.stacked(found) if found else None


def polished(problem: TwoStage, point: TwoStagePoint, budget: TimeBudget) -> TwoStagePoint | None:
    """The best point with the same values of the integer variables, by an LP.

    It optimises a continuous first stage that was taken from one scenario, and repairs the rows
    that rounding the integer variables has violated.
    """
    form = ExtensiveForm(problem, range(len(problem.scenarios)))
    z = form.start(point.x, dict(enumerate(point.y)))
    integer = np.flatnonzero(form.solver.program.integer)
    form.solver.set_bounds(integer, z[integer], z[integer])
    found = form.solver.relax(budget)
    return None if found.z is None else form.point(found.z)


def extensive(problem: TwoStage, run: MipRun, start: MipAnswer | None = None) -> MipAnswer:
    """Give the whole problem to HiGHS, on one core."""
    incumbent = MipIncumbent(run, start)

    def should_stop(_: float, bound: float) -> bool:
        incumbent.raise_bound(bound)
        return incumbent.is_done

    with run.budget.catch_interrupts(), run.scheduler.busy("extensive form"):
        if incumbent.is_done:
            return incumbent.answer
        form, known = ExtensiveForm(problem, range(len(problem.scenarios))), incumbent.best
        if any(scenario.has_lazy_rows for scenario in problem.scenarios):
            incumbent.raise_bound(form.solver.relax(run.budget).bound)
        found = form.solver.solve(
            run.budget,
            gap=run.gap,
            absolute_gap=run.gap,
            start=None if known is None else form.start(known.x, dict(enumerate(known.y))),
            on_point=lambda z, _: incumbent.offer(form.point(z)),
            should_stop=should_stop,
        )
        if found.z is not None:
            incumbent.offer(form.point(found.z))
        incumbent.raise_bound(found.bound)
        incumbent.unbounded, incumbent.iterations = found.status == "unbounded", 1
    return incumbent.answer
