"""Tries a master's commitments on the workers, and keeps what that teaches."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gridward.arrays import Floats, Ints
from gridward.grid.commitment import Dispatch, Schedule
from gridward.parallel.context import Shared
from gridward.parallel.scheduler import Scheduler, chunks
from gridward.parallel.tasks import WorkersLost
from gridward.studies.scuc.block import ALLOWANCE_STEP
from gridward.studies.scuc.completion import complete
from gridward.studies.scuc.examiner import Examiner, Examiners, Finding
from gridward.studies.scuc.lessons import Cut, Lessons
from gridward.studies.scuc.master import Candidate
from gridward.studies.scuc.model import Models, State
from gridward.studies.scuc.shifts import INTACT, stranded_units
from gridward.twostage.stop import Stop

_OUTAGES_A_TASK = 400  # at most. A dispatch found for one is tried on the others of its task


@dataclass(frozen=True, eq=False)
class Trial:
    """A candidate with its cheapest dispatch in each scenario, and one for each outage tried."""

    candidate: Candidate
    points: Sequence[Floats]  # by scenario, in its model's columns
    prices: Sequence[Floats]
    recourse: dict[State, Dispatch]
    objective: float


class Trials:
    def __init__(self, models: Models, scheduler: Scheduler) -> None:
        self.models, self.lessons, self.scheduler = models, Lessons(), scheduler
        self._examiners = Shared(Examiners, models)
        instance = models.instance
        self._scenarios = range(len(instance.scenarios))
        lines = np.array([] if instance.preventive else [o.line for o in instance.outages], int)
        self._splits = set(lines[models.shifts.splitting(lines)].tolist())
        self.stranded: dict[int, list[str]] = {}  # by line: the slow units that it keeps off
        self._barred: dict[int, Ints] = {}  # and their columns
        for line in sorted(self._splits):
            if len(units := np.flatnonzero(stranded_units(instance, line))):
                self.stranded[line] = [instance.units.names[g] for g in units]
                columns = np.unique(models[0].block.on[units])
                self._barred[line], slope = columns, np.zeros(models[0].n_commitment)
                slope[columns] = 1.0
                self.lessons.cuts.append(Cut((0, line), slope, 0.0))

    def centre(self, outages: Iterable[int], stop: Stop) -> Floats | None:
        """The mean of the commitments at which each scenario's own LP relaxation is least."""
        parts = [self._barred[line] for line in outages if line in self._barred]
        barred = np.unique(np.concatenate([np.empty(0, np.int64), *parts]))
        tasks = [(s, barred) for s in self._scenarios]
        points = _points(self._ask("relaxation", Examiner.relaxation, stop, tasks))
        return None if points is None else np.mean(points, axis=0)

    def relaxed(self, first: Floats, outages: Iterable[int], stop: Stop) -> Trial | None:
        """Try a first stage with fractions of the fast units."""
        candidate = {(s, INTACT): first for s in self._scenarios}
        return self._tried(candidate, outages, stop, math.inf, whole=False)

    def completed(self, relaxed: Trial, gap: float, stop: Stop) -> Candidate | None:
        """Whole fast units for its first stage."""
        tasks = [
            (s, first, [cut for cut in self.lessons.cuts if cut.state == (s, INTACT)], gap)
            for s, first in _intact(relaxed.candidate)
        ]
        found = self._ask("fast units", complete, stop, tasks)
        if (points := _points(found)) is None:
            return None
        most = max(finding.allowance for finding in found)
        return {(s, INTACT): self.models[s].allowing(z, most) for s, z in enumerate(points)}

    def whole(
        self, candidate: Candidate, outages: Iterable[int], stop: Stop, to_spare: float
    ) -> Trial | None:
        """It is given up once it needs more allowance than the money `to_spare` buys."""
        return self._tried(candidate, outages, stop, to_spare, whole=True)

    def sweep(self, trial: Trial, outages: Iterable[int], stop: Stop) -> Trial | None:
        """Try it with the other outages; first with those that split the grid and often refuse."""
        candidate, recourse, lines = trial.candidate, trial.recourse, set(outages)
        for group in (lines & self._splits, lines - self._splits):
            states = {(s, line) for line in group for s in self._scenarios}.difference(recourse)
            found = self._survive(candidate, states, trial.points, stop, whole=True)
            if not all(finding.holds for finding in found):
                return None
            candidate, recourse = self._allowing(candidate, found), recourse | _recourse(found)
        if candidate is trial.candidate:
            return replace(trial, recourse=recourse)
        return self._costed(candidate, recourse, stop, whole=True)

    def schedule(self, trial: Trial) -> Schedule:
        dispatches, needed = [], {}
        for s, z in enumerate(trial.points):
            block = self.models[s].block
            dispatches.append(block.dispatch(z))
            for lines in chunks(_lines(trial.recourse, s), _OUTAGES_A_TASK):
                for line in lines[~block.survived(block.flows(z), lines)].tolist():
                    needed[s, line] = trial.recourse[s, line]
        allowance = self.models[0].allowance_of(trial.candidate[0, INTACT])
        return Schedule(tuple(dispatches), ALLOWANCE_STEP * allowance, needed)

    def _tried(
        self,
        candidate: Candidate,
        outages: Iterable[int],
        stop: Stop,
        to_spare: float,
        *,
        whole: bool,
    ) -> Trial | None:
        """Of the outages, only those count that have refused a commitment before."""
        if self.models.instance.preventive:
            return self._costed(candidate, {}, stop, whole=whole)
        proposed, costs = candidate[0, INTACT], self.models[0].program.cost

        def is_lost(findings: list[Finding]) -> bool:
            extra = float(costs[: len(proposed)] @ (candidate[0, INTACT] - proposed))
            return extra > to_spare or not all(finding.holds for finding in findings)

        served = self._ask("feasibility", Examiner.serve, stop, _intact(candidate, whole))
        candidate, points = self._allowing(candidate, served), _points(served)
        if points is None or is_lost(served):
            return None
        lines = set(outages)
        active = [state for state in self.lessons.active if state[1] in lines]
        found = self._survive(candidate, active, points, stop, whole=whole)
        candidate = self._allowing(candidate, found)
        if is_lost(found):
            return None
        return self._costed(candidate, _recourse(found), stop, whole=whole)

    def _survive(
        self,
        candidate: Candidate,
        states: Iterable[State],
        points: Sequence[Floats],
        stop: Stop,
        *,
        whole: bool,
    ) -> list[Finding]:
        tasks, shares = [], math.ceil(self.scheduler.size / len(points))
        for s, z in enumerate(points):
            lines = _lines(states, s)
            own = {line: each for (at, line), each in candidate.items() if at == s}
            size = min(max(math.ceil(len(lines) / shares), 1), _OUTAGES_A_TASK)
            for some in chunks(lines, size):
                tasks.append((s, candidate[s, INTACT], z, some, own if whole else None))
        return self._ask("outages", Examiner.survive, stop, tasks)

    def _costed(
        self, candidate: Candidate, recourse: dict[State, Dispatch], stop: Stop, *, whole: bool
    ) -> Trial | None:
        found = self._ask("dispatch", Examiner.cost, stop, _intact(candidate, whole))
        if (points := _points(found)) is None:
            return None
        weights = [scenario.weight for scenario in self.models.instance.scenarios]
        objective = sum(w * self.models[s].program.value(points[s]) for s, w in enumerate(weights))
        prices = [finding.prices for finding in found if finding.prices is not None]
        return Trial(candidate, points, prices, recourse, objective)

    def _allowing(self, candidate: Candidate, findings: list[Finding]) -> Candidate:
        """With the largest allowance that any finding needs."""
        model, needed = self.models[0], max((each.allowance for each in findings), default=0.0)
        if needed <= model.allowance_of(candidate[0, INTACT]):
            return candidate
        return {state: model.allowing(each, needed) for state, each in candidate.items()}

    def _ask(
        self, kind: str, question: Callable[..., Finding], stop: Stop, tasks: Sequence[Any]
    ) -> list[Finding]:
        def give_up(_: object) -> Finding:
            """No finding can stand in for a lost one, so the search ends with its best."""
            raise WorkersLost(f"a task ({kind}) could not be done")

        scenarios = self.models.instance.scenarios
        answers = self.scheduler.map(
            _answer,
            tasks,
            question,
            self._examiners,
            stop,
            in_order=True,
            kind=kind,
            label=lambda task: scenarios[task[0]].name,
            fallback=give_up,
            timeout=math.inf,
        )
        findings = [finding for _, finding in answers]
        if not stop.due:  # an LP that was cut short would pass for a refusal
            for finding in findings:
                self.lessons.add(finding.lessons)
        return findings


def _answer(
    question: Callable[..., Finding], examiners: Examiners, stop: Stop, task: tuple[Any, ...]
) -> Finding:
    return question(examiners.get(), stop, *task)


def _intact(candidate: Candidate, *more: bool) -> list[tuple[Any, ...]]:
    return [(s, each, *more) for (s, line), each in sorted(candidate.items()) if line == INTACT]


def _lines(states: Iterable[State], s: int) -> Ints:
    return np.array(sorted(line for at, line in states if at == s), np.int64)


def _points(findings: list[Finding]) -> list[Floats] | None:
    points = [finding.z for finding in findings if finding.z is not None]
    return points if len(points) == len(findings) else None


def _recourse(findings: list[Finding]) -> dict[State, Dispatch]:
    return {state: plan for finding in findings for state, plan in finding.recourse.items()}
