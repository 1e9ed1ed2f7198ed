"""The tasks of the decomposition methods. Each solves the first stage with one scenario s:

    Lagrangian subproblem:   min  π · x + weight_s · second_s(y)    over x and y           (6)
    recourse problem:        min  weight_s · second_s(y)            over y, at a fixed x

(6) is the equation of the paper that `dual` names.
"""

import math
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from gridward.arrays import Floats
from gridward.runtime.budget import TimeBudget
from gridward.twostage.cut_pool import BendersCut
from gridward.twostage.highs import NO_HEURISTICS, Solution, Status
from gridward.twostage.lazy import LazySolver
from gridward.twostage.problem import TwoStage, joined
from gridward.twostage.program import Program

# Models are kept for their bases and lazy rows, up to this many matrix entries in a process
# (about a gigabyte). HiGHS's own share of a model is counted as entries too.
_KEPT_ENTRIES, _ENTRIES_OF_HIGHS = 4_000_000, 2_000
# Below this size, heuristics, restarts and the search for symmetry cost more than they gain.
_SMALL_COLUMNS = 2_000
_FOR_SMALL = {**NO_HEURISTICS, "mip_allow_restart": False, "mip_detect_symmetry": False}


@dataclass(frozen=True)
class SolveLimits:
    """How long and how accurately a scenario is solved."""

    budget: TimeBudget
    error: float = 0.0  # by how much the weighted cost may exceed its bound
    soft_seconds: float = math.inf  # seconds after which any feasible point will do


@dataclass(frozen=True, eq=False)
class ScenarioOutcome:
    """What the solve of one scenario found."""

    status: Status
    x: Floats | None = None
    y: Floats | None = None
    cost: float = math.inf  # weight · second(y)
    bound: float = -math.inf  # on the least of π · x + cost
    ray: tuple[Floats, float] | None = None  # where unbounded: how x and the cost change on it
    cut: BendersCut[int] | None = None  # where the LP is infeasible at x: its feasibility cut
    seconds: float = 0.0  # of CPU time


def lost_outcome() -> ScenarioOutcome:
    """What stands in for a task that keeps failing: it has found nothing."""
    return ScenarioOutcome("failed")


class ScenarioSolvers:
    """Solves any scenario, and keeps its model for the next time. A process has one, which its
    threads may share.
    """

    def __init__(self, problem: TwoStage) -> None:
        self._problem = problem
        self._kept: dict[int, _ScenarioSolver] = {}
        self._entries = 0
        self._guard = threading.Lock()

    def solve_lagrangian(self, s: int, multipliers: Floats, limits: SolveLimits) -> ScenarioOutcome:
        """The Lagrangian subproblem (6), for these multipliers π."""
        started = time.thread_time()
        with self._borrowed(s) as subproblem:
            outcome = subproblem.solve_lagrangian(multipliers, limits)
        return replace(outcome, seconds=time.thread_time() - started)

    def solve_recourse(
        self, s: int, x: Floats, costed: Mapping[int, Floats], limits: SolveLimits
    ) -> ScenarioOutcome:
        """The best y for this x, by the cheapest means: the shortcut, the LP, then the MIP."""
        started, scenario = time.thread_time(), self._problem.scenarios[s]
        y = scenario.shortcut(x, costed) if scenario.weight == 0 else None
        if y is not None:
            outcome = ScenarioOutcome("optimal", x, y, 0.0, 0.0)
        else:
            with self._borrowed(s) as subproblem:
                outcome = subproblem.solve_recourse(x, limits)
        return replace(outcome, seconds=time.thread_time() - started)

    @contextmanager
    def _borrowed(self, s: int) -> Iterator["_ScenarioSolver"]:
        with self._guard:
            subproblem = self._kept.pop(s, None)
            self._entries -= 0 if subproblem is None else subproblem.entries
        subproblem = subproblem or _ScenarioSolver(self._problem, s)
        yield subproblem
        with self._guard:
            if s not in self._kept and self._entries + subproblem.entries <= _KEPT_ENTRIES:
                self._kept[s] = subproblem
                self._entries += subproblem.entries


class _ScenarioSolver:
    """One scenario's model. Its objective is divided by the weight, so that HiGHS's tolerances suit
    every scenario.
    """

    def __init__(self, problem: TwoStage, s: int) -> None:
        scenario, first = problem.scenarios[s], problem.first
        self._position = s
        self._first, self._second = first, scenario.program()
        self._weight, self._unit = scenario.weight, scenario.weight or 1.0
        self._columns, size = np.arange(len(first)), len(first)
        program = joined(replace(first, offset=0.0), [self._second], [float(scenario.weight > 0)])
        options = {**(_FOR_SMALL if len(program) < _SMALL_COLUMNS else {}), **problem.options}
        self._solver = LazySolver(program, lambda z: scenario.violated(z[:size], z[size:]), options)
        self._latest: Floats | None = None

    @property
    def entries(self) -> int:
        return self._solver.program.rows.matrix.nnz + _ENTRIES_OF_HIGHS

    def solve_lagrangian(self, multipliers: Floats, limits: SolveLimits) -> ScenarioOutcome:
        self._solver.set_bounds(self._columns, self._first.lower, self._first.upper)
        self._solver.set_cost(self._columns, multipliers / self._unit)
        relaxed = self._solver.relax(limits.budget)
        if relaxed.status == "unbounded":
            ray = self._solver.solver(relaxed=True).primal_ray()
            if ray is None:
                return ScenarioOutcome("unbounded")
            x, y = np.split(ray / abs(ray).max(), [len(self._first)])
            return ScenarioOutcome(
                "unbounded", ray=(x, self._weight * float(self._second.cost @ y))
            )
        found = self._solve_mip(relaxed, limits, self._latest)
        self._latest = self._latest if found.z is None else found.z
        return self._outcome(found)

    def solve_recourse(self, x: Floats, limits: SolveLimits) -> ScenarioOutcome:
        self._solver.set_bounds(self._columns, x, x)
        self._solver.set_cost(self._columns, np.zeros(len(x)))
        relaxed = self._solver.relax(limits.budget)
        if relaxed.status == "infeasible":
            ray = self._solver.solver(relaxed=True).dual_ray()
            cut = (
                None
                if ray is None
                else _feasibility_cut(self._position, self._solver.program, ray, x)
            )
            return ScenarioOutcome("infeasible", bound=math.inf, cut=cut)
        return self._outcome(self._solve_mip(relaxed, limits, None))

    def _solve_mip(self, relaxed: Solution, limits: SolveLimits, start: Floats | None) -> Solution:
        if relaxed.z is None or self._solver.program.is_integral(relaxed.z):
            return relaxed
        soft_seconds = limits.budget.within(limits.soft_seconds)
        found = self._solver.solve(
            limits.budget,
            absolute_gap=limits.error / self._unit,
            start=start,
            should_stop=lambda objective, _: objective < math.inf and soft_seconds.is_spent,
        )
        return replace(found, bound=max(found.bound, relaxed.bound))

    def _outcome(self, found: Solution) -> ScenarioOutcome:
        bound = self._unit * found.bound
        if found.z is None:
            return ScenarioOutcome(found.status, bound=bound)
        x, y = np.split(self._solver.program.rounded(found.z), [len(self._first)])
        return ScenarioOutcome(found.status, x, y, self._weight * self._second.value(y), bound)


def _feasibility_cut(s: int, program: Program, ray: Floats, x: Floats) -> BendersCut[int] | None:
    """Farkas's cut: the rows summed with the weights `ray`, with each y at the bound that favours
    feasibility. None if x does not violate it.
    """
    rows, size = program.rows, len(x)
    sides = np.where(ray > 0, rows.lower, rows.upper)
    ray = np.where(np.isfinite(sides), ray, 0.0)
    if not ray.any():
        return None
    ray = ray / abs(ray).max()
    on_x, on_y = np.split(ray @ rows.matrix, [size])
    limits = np.where(on_y > 0, program.upper[size:], program.lower[size:])
    # What is left on an unbounded column is rounding error.
    counts = (on_y != 0) & (np.isfinite(limits) | (abs(on_y) > 1e-9))
    least = ray[ray != 0] @ sides[ray != 0] - on_y[counts] @ limits[counts]
    scale = abs(on_x).max(initial=0.0) or 1.0
    if not least - on_x @ x > 1e-5 * scale:
        return None
    return BendersCut(s, -on_x / scale, least / scale)
