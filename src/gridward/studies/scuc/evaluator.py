"""Evaluates a master's commitments: runs their subproblems on the workers, and pools the cuts."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gridward.ac.distribution_factors import INTACT
from gridward.arrays import Bools, Floats, Ints
from gridward.errors import WorkersLost
from gridward.grid.commitment import CommitmentSchedule, Dispatch, Instance
from gridward.grid.islands import components
from gridward.parallel.context import Shared
from gridward.parallel.scheduler import Scheduler, chunks
from gridward.runtime.budget import TimeBudget
from gridward.studies.scuc.dispatch_block import SHED_ALLOWANCE_UNIT
from gridward.studies.scuc.fast_units import commit_fast_units
from gridward.studies.scuc.master import CandidateCommitment
from gridward.studies.scuc.model import ScenarioModels, ScenarioOutage
from gridward.studies.scuc.subproblem import BendersSubproblem, SubproblemResult, ThreadSubproblems
from gridward.twostage.cut_pool import BendersCut, BendersCutPool

_OUTAGES_A_TASK = 400  # at most. A dispatch found for one is tried on the others of its task

# A scenario's position, and the solve that a worker's subproblem is to do for it.
_ScenarioTask = tuple[int, Callable[[BendersSubproblem], SubproblemResult]]


@dataclass(frozen=True, eq=False)
class EvaluatedCommitment:
    """A candidate with its cheapest dispatch in each scenario, and a secure dispatch for each
    contingency that has been checked.
    """

    candidate: CandidateCommitment
    points: Sequence[Floats]  # by scenario, in its model's columns
    lmps: Sequence[Floats]
    recourse: dict[ScenarioOutage, Dispatch]
    objective: float


class CommitmentEvaluator:
    """Turns candidates into cuts and schedules. One pool serves all the searches of a run."""

    def __init__(self, models: ScenarioModels, scheduler: Scheduler) -> None:
        self.models, self.scheduler = models, scheduler
        self.pool = BendersCutPool[ScenarioOutage]()
        self._subproblems = Shared(ThreadSubproblems, models)
        instance = models.instance
        self._scenarios = range(len(instance.scenarios))
        lines = np.empty(0, np.int64) if instance.preventive else instance.outaged_lines
        self._splits = set(lines[models.factors.splits(lines)].tolist())
        self.stranded: dict[int, list[str]] = {}  # by line: the slow units that it keeps off
        self._kept_off: dict[int, Ints] = {}  # and their columns
        for line in sorted(self._splits):
            if len(units := np.flatnonzero(stranded_units(instance, line))):
                self.stranded[line] = [instance.unit_names[g] for g in units]
                self._kept_off[line] = columns = np.unique(models[0].block.on[units])
                slope = np.zeros(models[0].n_commitment)
                slope[columns] = 1.0
                self.pool.cuts.append(BendersCut((0, line), slope, 0.0))

    @property
    def active_outages(self) -> set[ScenarioOutage]:
        """The contingencies, by scenario, that have been infeasible at some candidate."""
        return {state for state in self.pool.active if state[1] != INTACT}

    def core_point(self, outages: Iterable[int], budget: TimeBudget) -> Floats | None:
        """The mean of the commitments at which each scenario's own LP relaxation is least."""
        parts = [self._kept_off[line] for line in outages if line in self._kept_off]
        kept_off = np.unique(np.concatenate([np.empty(0, np.int64), *parts]))
        tasks: list[_ScenarioTask] = [
            (s, partial(BendersSubproblem.relaxation, budget=budget, s=s, kept_off=kept_off))
            for s in self._scenarios
        ]
        points = _points(self._run_tasks("relaxation", tasks, budget))
        return None if points is None else np.mean(points, axis=0)

    def evaluate_relaxed(
        self, first: Floats, outages: Iterable[int], budget: TimeBudget
    ) -> EvaluatedCommitment | None:
        """Like `evaluate`, for a first stage alone, with the fast units relaxed."""
        candidate = {(s, INTACT): first for s in self._scenarios}
        return self.evaluate(candidate, outages, budget, integral=False)

    def with_fast_units(
        self, relaxed: EvaluatedCommitment, gap: float, budget: TimeBudget
    ) -> CandidateCommitment | None:
        """The first stage of `relaxed`, with integral fast units in each scenario."""
        tasks: list[_ScenarioTask] = []
        for s in self._scenarios:
            first = relaxed.candidate[s, INTACT]
            cuts = [cut for cut in self.pool.cuts if cut.subproblem == (s, INTACT)]
            solve = partial(commit_fast_units, budget=budget, s=s, first=first, cuts=cuts, gap=gap)
            tasks.append((s, solve))
        found = self._run_tasks("fast units", tasks, budget)
        if (points := _points(found)) is None:
            return None
        most = max(result.shed_allowance for result in found)
        return {
            (s, INTACT): self.models[s].with_shed_allowance(z, most) for s, z in enumerate(points)
        }

    def evaluate(
        self,
        candidate: CandidateCommitment,
        outages: Iterable[int],
        budget: TimeBudget,
        room: float = math.inf,
        *,
        integral: bool = True,
    ) -> EvaluatedCommitment | None:
        """Dispatch the candidate in each scenario, and after those `outages` that are active.

        Its shedding allowance is raised as far as they need. None if that costs more than `room`,
        or if some subproblem is infeasible.
        """
        if self.models.instance.preventive:
            return self._costed(candidate, {}, budget, integral=integral)
        proposed, costs = candidate[0, INTACT], self.models[0].program.cost

        def is_rejected(results: list[SubproblemResult]) -> bool:
            extra = float(costs[: len(proposed)] @ (candidate[0, INTACT] - proposed))
            return extra > room or not all(result.is_feasible for result in results)

        tasks = self._each_scenario(BendersSubproblem.intact_dispatch, candidate, budget, integral)
        intact = self._run_tasks("feasibility", tasks, budget)
        candidate, points = self._with_shed_allowance(candidate, intact), _points(intact)
        if points is None or is_rejected(intact):
            return None
        lines = set(outages)
        active = [state for state in self.active_outages if state[1] in lines]
        found = self._check_outages(candidate, active, points, budget, integral=integral)
        candidate = self._with_shed_allowance(candidate, found)
        if is_rejected(found):
            return None
        return self._costed(candidate, _recourse(found), budget, integral=integral)

    def screen(
        self, evaluated: EvaluatedCommitment, outages: Iterable[int], budget: TimeBudget
    ) -> EvaluatedCommitment | None:
        """Check the other outages. Those that split the grid fail most often, so they go first."""
        candidate, recourse, lines = evaluated.candidate, evaluated.recourse, set(outages)
        for group in (lines & self._splits, lines - self._splits):
            states = {(s, line) for line in group for s in self._scenarios}.difference(recourse)
            found = self._check_outages(candidate, states, evaluated.points, budget, integral=True)
            if not all(result.is_feasible for result in found):
                return None
            candidate = self._with_shed_allowance(candidate, found)
            recourse = recourse | _recourse(found)
        if candidate is evaluated.candidate:
            return replace(evaluated, recourse=recourse)
        return self._costed(candidate, recourse, budget, integral=True)

    def schedule(self, evaluated: EvaluatedCommitment) -> CommitmentSchedule:
        """Its schedule, with a corrective dispatch only where the scenario's own is not secure."""
        dispatches, needed = [], {}
        for s, z in enumerate(evaluated.points):
            block = self.models[s].block
            dispatches.append(block.dispatch(z))
            for lines in chunks(_lines(evaluated.recourse, s), _OUTAGES_A_TASK):
                for line in lines[~block.is_secure(block.flows(z), lines)].tolist():
                    needed[s, line] = evaluated.recourse[s, line]
        allowance = self.models[0].shed_allowance_of(evaluated.candidate[0, INTACT])
        return CommitmentSchedule(tuple(dispatches), SHED_ALLOWANCE_UNIT * allowance, needed)

    def _check_outages(
        self,
        candidate: CandidateCommitment,
        states: Iterable[ScenarioOutage],
        points: Sequence[Floats],
        budget: TimeBudget,
        *,
        integral: bool,
    ) -> list[SubproblemResult]:
        tasks: list[_ScenarioTask] = []
        workers_each = math.ceil(self.scheduler.size / len(points))
        for s, z in enumerate(points):
            lines = _lines(states, s)
            own = {line: each for (at, line), each in candidate.items() if at == s}
            size = min(max(math.ceil(len(lines) / workers_each), 1), _OUTAGES_A_TASK)
            for some in chunks(lines, size):
                solve = partial(
                    BendersSubproblem.contingency_dispatches,
                    budget=budget,
                    s=s,
                    commitment=candidate[s, INTACT],
                    known=z,
                    outages=some,
                    own=own if integral else None,
                )
                tasks.append((s, solve))
        return self._run_tasks("outages", tasks, budget)

    def _costed(
        self,
        candidate: CandidateCommitment,
        recourse: dict[ScenarioOutage, Dispatch],
        budget: TimeBudget,
        *,
        integral: bool,
    ) -> EvaluatedCommitment | None:
        tasks = self._each_scenario(
            BendersSubproblem.cheapest_dispatch, candidate, budget, integral
        )
        found = self._run_tasks("dispatch", tasks, budget)
        if (points := _points(found)) is None:
            return None
        weights = [scenario.weight for scenario in self.models.instance.scenarios]
        objective = sum(w * self.models[s].program.value(points[s]) for s, w in enumerate(weights))
        lmps = [result.lmps for result in found if result.lmps is not None]
        return EvaluatedCommitment(candidate, points, lmps, recourse, objective)

    def _with_shed_allowance(
        self, candidate: CandidateCommitment, results: list[SubproblemResult]
    ) -> CandidateCommitment:
        """The candidate with the largest allowance that any result needs."""
        model = self.models[0]
        needed = max((result.shed_allowance for result in results), default=0.0)
        if needed <= model.shed_allowance_of(candidate[0, INTACT]):
            return candidate
        return {state: model.with_shed_allowance(each, needed) for state, each in candidate.items()}

    def _each_scenario(
        self,
        solve: Callable[..., SubproblemResult],
        candidate: CandidateCommitment,
        budget: TimeBudget,
        integral: bool,
    ) -> list[_ScenarioTask]:
        return [
            (
                s,
                partial(
                    solve, budget=budget, s=s, commitment=candidate[s, INTACT], integral=integral
                ),
            )
            for s in self._scenarios
        ]

    def _run_tasks(
        self, kind: str, tasks: Sequence[_ScenarioTask], budget: TimeBudget
    ) -> list[SubproblemResult]:
        """Run the tasks on the workers, and add their cuts to the pool."""

        def give_up(_: object) -> SubproblemResult:
            """No result can stand in for a lost one, so the search ends with its incumbent."""
            raise WorkersLost(f"a task ({kind}) could not be done")

        scenarios = self.models.instance.scenarios
        answers = self.scheduler.map(
            _solve,
            tasks,
            self._subproblems,
            in_order=True,
            kind=kind,
            label=lambda task: scenarios[task[0]].name,
            fallback=give_up,
            timeout=math.inf,
        )
        results = [result for _, result in answers]
        if not budget.is_spent:  # an LP that was cut short would look infeasible
            for result in results:
                self.pool.add(result.pool)
        return results


def stranded_units(instance: Instance, line: int) -> Bools:
    """The slow units that the loss of a line cuts off from all load, and that cannot idle."""
    lines, bus = instance.network.branches, instance.network.generators.bus
    loaded = np.any([scenario.load > 0 for scenario in instance.scenarios], axis=(0, 2))
    for supplies in (scenario.supplies for scenario in instance.scenarios):
        loaded[supplies.bus[(supplies.low < 0).any(axis=1)]] = True
    kept = np.arange(len(lines)) != line
    part = components(len(loaded), lines.from_bus[kept], lines.to_bus[kept])
    ends = part[[lines.from_bus[line], lines.to_bus[line]]]
    produces = np.all([scenario.offers.p_min > 0 for scenario in instance.scenarios], axis=(0, 2))
    return np.isin(part[bus], np.setdiff1d(ends, part[loaded])) & produces & ~instance.units.fast


def _solve(subproblems: ThreadSubproblems, task: _ScenarioTask) -> SubproblemResult:
    return task[1](subproblems.get())


def _lines(states: Iterable[ScenarioOutage], s: int) -> Ints:
    return np.array(sorted(line for at, line in states if at == s), np.int64)


def _points(results: list[SubproblemResult]) -> list[Floats] | None:
    points = [result.z for result in results if result.z is not None]
    return points if len(points) == len(results) else None


def _recourse(results: list[SubproblemResult]) -> dict[ScenarioOutage, Dispatch]:
    return {state: plan for result in results for state, plan in result.recourse.items()}
