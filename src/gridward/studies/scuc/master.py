"""The Benders master of unit commitment, which proposes commitments and gives the lower bound.

    minimise  cost(slow units, ε) + Σ_s weight_s · (cost(fast units in s) + θ_s)

subject to the units' switching rows and the pool's feasibility cuts. An absorbed contingency has
fast units of its own too, at no cost. In a *compact* master θ_s is one column, bounded by
optimality cuts. In a *full* master it is the cost of the whole dispatch, with the line limits that
are known to bind. `ScenarioModels.uses_optimality_cuts` chooses between them.
"""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.ndimage import maximum_filter1d

from gridward.ac.distribution_factors import INTACT
from gridward.arrays import Floats, Ints
from gridward.runtime.budget import TimeBudget
from gridward.studies.scuc.builder import ABSENT
from gridward.studies.scuc.dispatch_block import SHED_ALLOWANCE_UNIT
from gridward.studies.scuc.line_limits import LineLimits
from gridward.studies.scuc.model import ScenarioModels, ScenarioOutage
from gridward.twostage.benders import MasterOutcome
from gridward.twostage.cut_pool import BendersCutPool, cut_rows
from gridward.twostage.highs import NO_HEURISTICS, Option, Solution, Solver
from gridward.twostage.lazy import LazySolver
from gridward.twostage.problem import joined
from gridward.twostage.program import LinearRows, Program

# A commitment for each scenario and absorbed contingency. They agree on the first stage.
CandidateCommitment = Mapping[ScenarioOutage, Floats]

_CANDIDATES = 2  # of the improving points of a compact master, so many of the last are evaluated
# HiGHS's options for a full master. A compact one is solved many times, with no heuristics.
FULL_MASTER_OPTIONS: dict[str, Any] = {"mip_heuristic_run_feasibility_jump": False}


class CommitmentMaster:
    """The master as the pool stands now. Each method solves it in another way."""

    def __init__(
        self,
        models: ScenarioModels,
        pool: BendersCutPool[ScenarioOutage],
        outages: Collection[int],
        single: tuple[int, Floats] | None = None,
    ) -> None:
        """Of the pool's contingencies, only those in `outages` count.

        `single` is a scenario to take for the only one, with a first stage to hold fixed.
        """
        self._models, self._pool = models, pool
        scenarios, first = models.instance.scenarios, models[0]
        self._n_slow, self._count = first.n_slow, first.n_commitment
        weight = (
            {single[0]: 1.0} if single else {s: each.weight for s, each in enumerate(scenarios)}
        )
        self._states = [(s, INTACT) for s in weight]
        self._states += sorted(state for state in pool.absorbed if state[1] in outages)
        # Cost columns are in this unit, which keeps their cuts as well scaled as the others.
        self._cost_unit = max(float(np.abs(first.program.cost[: self._count]).mean()), 1.0)
        seconds = [self._second(state) for state in self._states]
        weights = [weight[s] * (line == INTACT) for s, line in self._states]
        program = joined(first.part(0, self._n_slow), seconds, weights)
        if single:
            held = np.flatnonzero(np.arange(first.n_on) != first.shed_allowance)
            program.lower[: first.n_on] = single[1][: first.n_on]
            program.upper[held] = single[1][held]
        ends = self._n_slow + np.cumsum([0, *map(len, seconds)])
        self._columns: dict[ScenarioOutage, Ints] = {
            state: np.r_[: self._n_slow, start:end]
            for state, start, end in zip(self._states, ends, ends[1:], strict=False)
        }
        self._width = len(program)
        counted = {INTACT, *outages}
        cuts = [cut for cut in pool.cuts if cut.subproblem[1] in counted]
        rows = [program.rows, cut_rows(cuts, self._columns_of, self._width, self._cost_unit)]
        if not models.uses_optimality_cuts:
            known = ((state, pool.lazy_rows.get(state)) for state in self._states)
            rows += [self._limit_rows(state, LineLimits.of(sorted(k))) for state, k in known if k]
        self._program = replace(program, rows=LinearRows.stacked(rows))

    def relax(self, budget: TimeBudget) -> MasterOutcome[CandidateCommitment]:
        """The optimum of the LP relaxation."""
        found = LazySolver(self._program, self._violated).relax(budget)
        return MasterOutcome(found.bound, [] if found.z is None else [self._candidate(found.z)])

    def most_units_on(
        self, budget: TimeBudget, options: Mapping[str, Option]
    ) -> MasterOutcome[CandidateCommitment]:
        """A commitment with as many units on as the cuts allow, which is the likeliest to be
        feasible. Its bound tells only whether there is none.
        """
        model, cost = self._models[0], np.zeros(self._width)
        for columns in self._columns.values():
            cost[columns[model.block.on]] = -1.0
        if model.shed_allowance != ABSENT:
            cost[model.shed_allowance] = SHED_ALLOWANCE_UNIT
        solver = Solver(replace(self._program, cost=cost), {**NO_HEURISTICS, **options})
        solution = self._solution(solver.solve(budget, gap=0.01))
        return replace(solution, bound=solution.bound if solution.bound == math.inf else -math.inf)

    def first_stage(self, gap: float, budget: TimeBudget) -> MasterOutcome[CandidateCommitment]:
        """Of a compact master: the optimum with the fast units relaxed."""
        integral = self._program.integer & (np.arange(self._width) < self._n_slow)
        program = replace(self._program, integer=integral)
        found = Solver(program, NO_HEURISTICS).solve(budget, gap=gap)
        points = [] if found.z is None else [program.rounded(found.z)]
        return MasterOutcome(found.bound, [self._candidate(z) for z in points])

    def below_cutoff(
        self, cutoff: float, gap: float, budget: TimeBudget, options: Mapping[str, Option]
    ) -> MasterOutcome[CandidateCommitment]:
        """Of a compact master: commitments that, by its cuts, cost less than `cutoff`."""
        program, points = self._program, list[Floats]()
        if math.isfinite(cutoff):
            cheaper = LinearRows.at_least(
                -program.cost / self._cost_unit, -cutoff / self._cost_unit
            )
            program = replace(program, rows=LinearRows.stacked([program.rows, cheaper]))
        solver = Solver(program, {**NO_HEURISTICS, **options})
        found = solver.solve(budget, gap=gap, on_point=lambda z, _: points.append(z))
        if found.z is not None and not (points and np.allclose(points[-1], found.z)):
            points.append(found.z)
        best = [self._candidate(program.rounded(z)) for z in points[: -_CANDIDATES - 1 : -1]]
        return MasterOutcome(min(found.bound, cutoff), best)

    def optimum(
        self,
        start: Mapping[ScenarioOutage, Floats],
        gap: float,
        budget: TimeBudget,
        on_bound: Callable[[float], object],
        options: Mapping[str, Option],
    ) -> MasterOutcome[CandidateCommitment]:
        """Of a full master: its optimum. `start` has a warm start for some of its scenarios."""

        def should_stop(_: float, bound: float) -> bool:
            on_bound(bound)
            return False

        z = np.full(self._width, np.nan)
        for state, point in start.items():
            z[self._columns[state]] = point
        solver = Solver(self._program, {**FULL_MASTER_OPTIONS, **options})
        return self._solution(
            solver.solve(budget, gap=gap, start=z if start else None, should_stop=should_stop)
        )

    def round_relaxation(
        self, fractional: CandidateCommitment, reach: int, gap: float, budget: TimeBudget
    ) -> MasterOutcome[CandidateCommitment]:
        """Of a full master: a good commitment that keeps the relaxation's integer values, except
        within `reach` steps of a fractional one.
        """
        program = self._program
        lower, upper = program.lower.copy(), program.upper.copy()
        on = self._models[0].block.on
        for state, commitment in fractional.items():
            is_fractional = np.abs(commitment[on] - 0.5) < 0.5 - 1e-6
            decided = np.setdiff1d(on, on[maximum_filter1d(is_fractional, 2 * reach + 1)])
            columns = self._columns[state][decided]
            lower[columns] = upper[columns] = np.round(commitment[decided])
        solver = Solver(
            replace(program, lower=lower, upper=upper), {**FULL_MASTER_OPTIONS, "mip_max_nodes": 50}
        )
        return replace(self._solution(solver.solve(budget, gap=gap)), bound=-math.inf)

    def _solution(self, found: Solution) -> MasterOutcome[CandidateCommitment]:
        points = [] if found.z is None else [self._program.rounded(found.z)]
        return MasterOutcome(found.bound, [self._candidate(z) for z in points])

    def _second(self, state: ScenarioOutage) -> Program:
        model = self._models[state[0]]
        if not self._models.uses_optimality_cuts:
            return model.part(self._n_slow)
        fast = model.part(self._n_slow, self._count)
        return Program(
            np.append(fast.cost, self._cost_unit),
            np.append(fast.lower, model.least_dispatch_cost / self._cost_unit),
            np.append(fast.upper, np.inf),
            np.append(fast.integer, False),
            fast.rows.placed(np.arange(self._count), self._count + 1),
        )

    def _columns_of(self, state: ScenarioOutage) -> Ints:
        """A contingency that is not absorbed has given cuts on the first stage alone."""
        return self._columns.get(state, np.arange(self._n_slow))

    def _limit_rows(self, state: ScenarioOutage, limits: LineLimits) -> LinearRows:
        columns = self._columns[state]
        rows, _ = self._models[state[0]].block.rows(limits, len(columns))
        return rows.placed(columns, self._width)

    def _violated(self, z: Floats) -> LinearRows | None:
        found = []
        for state in () if self._models.uses_optimality_cuts else self._states:
            known = self._pool.lazy_rows.setdefault(state, set())
            violated = self._models[state[0]].block.violated(z[self._columns[state]], state[1])
            if keys := sorted({*violated.keys()} - known):
                known.update(keys)
                found.append(self._limit_rows(state, LineLimits.of(keys)))
        return LinearRows.stacked(found) if found else None

    def _candidate(self, z: Floats) -> CandidateCommitment:
        return {state: z[columns[: self._count]] for state, columns in self._columns.items()}
