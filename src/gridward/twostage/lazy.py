"""Row generation: solving a program whose lazy rows are added only once a point violates them."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from gridward.arrays import Floats, Ints
from gridward.runtime.budget import TimeBudget
from gridward.twostage.highs import Option, Solution, Solver
from gridward.twostage.program import LinearRows, Program


class LazySolver:
    """A MIP and its LP relaxation, with the same rows. No point returned violates a lazy row."""

    def __init__(
        self,
        program: Program,
        violated: Callable[[Floats], LinearRows | None],
        options: Mapping[str, Option] | None = None,
    ) -> None:
        self.program = program  # with the rows found so far and the present costs and bounds
        self._violated = violated
        self._options = options
        self._solvers: dict[bool, Solver] = {}  # by whether it is the relaxation

    def solver(self, *, relaxed: bool) -> Solver:
        if relaxed not in self._solvers:
            self._solvers[relaxed] = Solver(self.program, self._options, relaxed=relaxed)
        return self._solvers[relaxed]

    def add_rows(self, rows: LinearRows) -> None:
        """Add rows to both. Their matrix may be narrower than the program."""
        rows = rows.placed(np.arange(rows.matrix.shape[1]), len(self.program))
        self.program = replace(self.program, rows=LinearRows.stacked([self.program.rows, rows]))
        for solver in self._solvers.values():
            solver.add_rows(rows)

    def set_cost(self, columns: Ints, cost: Floats) -> None:
        self.program = replace(self.program, cost=_with(self.program.cost, columns, cost))
        for solver in self._solvers.values():
            solver.set_cost(columns, cost)

    def set_bounds(self, columns: Ints, lower: Floats, upper: Floats) -> None:
        self.program = replace(
            self.program,
            lower=_with(self.program.lower, columns, lower),
            upper=_with(self.program.upper, columns, upper),
        )
        for solver in self._solvers.values():
            solver.set_bounds(columns, lower, upper)

    def relax(self, budget: TimeBudget) -> Solution:
        """Solve the LP relaxation. It is the cheap way to find most of the rows."""
        bound = -math.inf
        while True:
            found = self.solver(relaxed=True).solve(budget)
            if found.z is None:
                return replace(found, bound=max(bound, found.bound))
            rows = self._violated(found.z)
            if not rows:
                return found
            bound = found.bound
            self.add_rows(rows)

    def solve(
        self,
        budget: TimeBudget,
        *,
        gap: float = 0.0,
        absolute_gap: float = 1e-6,
        start: Floats | None = None,
        on_point: Callable[[Floats, float], object] | None = None,
        should_stop: Callable[[float, float], bool] | None = None,
    ) -> Solution:
        """As `Solver.solve`. HiGHS takes no rows during a search, so each new one restarts it."""
        if not self.program.integer.any():
            return self.relax(budget)
        best, bound = Solution("stopped"), -math.inf
        pending: list[LinearRows] = []
        last: Floats | None = None  # the incumbent of the search, which may violate rows
        violated_rows: LinearRows | None = None

        def check(z: Floats, objective: float) -> None:
            nonlocal best, last, violated_rows
            if last is not None and np.array_equal(z, last):
                return
            last, violated_rows = z, self._violated(z)
            if violated_rows:
                pending.append(violated_rows)
            elif objective < best.objective:
                best = Solution("stopped", z, objective)
                if on_point is not None:
                    on_point(z, objective)

        def is_enough(_: float, searched: float) -> bool:
            return should_stop is not None and should_stop(best.objective, max(bound, searched))

        while True:
            found = self.solver(relaxed=False).solve(
                budget,
                gap=gap,
                absolute_gap=absolute_gap,
                start=start,
                on_point=check,
                should_stop=is_enough,
            )
            if found.z is not None:
                check(found.z, found.objective)
            if pending:
                self.add_rows(LinearRows.stacked(pending).distinct())
            bound = min(max(bound, found.bound), best.objective)
            allowed = max(gap * abs(best.objective), absolute_gap)
            if best.z is not None and best.objective - bound <= allowed:
                return replace(best, status="optimal", bound=bound)
            if found.status != "optimal" or not violated_rows or last is None:
                return replace(best, status=found.status, bound=bound)
            # The integer values of a point that violated rows are often still a good start.
            start = best.z if best.z is not None else np.where(self.program.integer, last, np.nan)
            pending.clear()
            last = violated_rows = None


def _with(values: Floats, places: Ints, new: Floats) -> Floats:
    changed = values.copy()
    changed[places] = new
    return changed
