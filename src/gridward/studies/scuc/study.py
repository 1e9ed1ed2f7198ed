"""`scuc`: sets aside what cannot be survived, runs a method, and verifies its schedule."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from gridward import clock
from gridward.grid.commitment import Choices, Instance
from gridward.results.commitment import (
    ALONE,
    SPLITS,
    TOGETHER,
    figures_of,
    outage_tables,
    state_tables,
)
from gridward.results.scuc import ScucResult
from gridward.runtime.checkpoint import Checkpoint
from gridward.runtime.run import Progress, Run
from gridward.studies.scuc import remarks
from gridward.studies.scuc.aside import survey
from gridward.studies.scuc.model import Models
from gridward.studies.scuc.resuming import Keeper, Saved
from gridward.studies.scuc.search import CommitmentSearch
from gridward.studies.scuc.shifts import Shifts
from gridward.studies.scuc.stages import check_benders, run_method
from gridward.studies.scuc.trials import Trial, Trials
from gridward.twostage.problem import Answer, relative_gap
from gridward.twostage.search import Search
from gridward.twostage.stop import Stop
from gridward.verify.commitment import TOLERANCE, check_schedule

CLOSED = 1e-6  # a gap that counts as none


def run_scuc(
    instance: Instance,
    run: Run,
    method: str = "auto",
    gap: float = 1e-3,
    choices: Choices | None = None,
    checkpoint: Checkpoint | None = None,
) -> ScucResult:
    checkpoint = checkpoint or Checkpoint()
    study = _Study(instance, run, checkpoint)
    if method == "benders":
        check_benders(study.trials.models)
    with study.stop.on_interrupt():
        study.solve(method, gap)
    result = study.result(method, gap, choices or Choices())
    return replace(result, warnings=(*result.warnings, *study.stop.warnings, *checkpoint.warnings))


class _Study:
    def __init__(self, instance: Instance, run: Run, checkpoint: Checkpoint) -> None:
        self._instance, self._run, self.stop = instance, run, Stop(run.deadline)
        self._started, self._phases = clock.now(), clock.Phases()
        lines = np.array(list(dict.fromkeys(o.line for o in instance.outages)), np.int64)
        self._aside: dict[int, str] = {}
        self._alone: Mapping[int, bool] = {}  # as `survey` gives it
        if instance.preventive:
            splits = Shifts(len(instance.buses), instance.lines).splitting(lines)
            self._aside = dict.fromkeys(lines[splits].tolist(), SPLITS)
        kept = tuple(outage for outage in instance.outages if outage.line not in self._aside)
        models = Models(replace(instance, outages=kept))
        self.trials, self._keeper = Trials(models, run.scheduler), Keeper(checkpoint, models)
        corrective = [] if instance.preventive else lines.tolist()
        self._search = CommitmentSearch(self.trials, corrective, self.stop)
        self._answer = Answer()  # of a method other than `auto`
        self._active: set[int] | None = None
        self._history: list[tuple[float, float, float]] = []
        self.warnings = list(instance.warnings)

    def solve(self, method: str, gap: float) -> None:
        earlier, has_outages = self._keeper.read(), bool(self._search.outages)
        if has_outages:
            self._survey(earlier)
        search = self._search
        search.report = self._note_search
        if earlier is not None and search.offer(earlier.candidate):
            search.raise_bound(earlier.bound)
        if has_outages and search.best is None:
            return
        self._note_search()
        with self.stop.on_interrupt(), self._phases("search"):
            if method == "auto":
                search.close(gap)
            else:
                # A little under the target, which the last LP's rounding must not undo.
                terms = Search(0.99 * gap, self.stop, self._run.scheduler, self._note_answer)
                self._answer, self._active = run_method(method, self.trials, search, terms)
        self._note_search(urgent=True)

    def _survey(self, earlier: Saved | None) -> None:
        """Where it is stopped short of a schedule, the checkpoint says what to set aside."""
        outages = self._search.outages
        with self.stop.on_interrupt(), self._phases("survey"):
            self._run.report(Progress("finding the outages that can be survived"))
            self._search, self._alone = survey(self.trials, outages, self.stop)
        if earlier is not None and self._search.best is None and self.stop.due:
            kept = [line for line in outages if line not in earlier.aside]
            self._search = CommitmentSearch(self.trials, kept, self.stop)
            self._alone = earlier.aside
        self._aside = {line: ALONE if fails else TOGETHER for line, fails in self._alone.items()}

    def result(self, method: str, gap: float, choices: Choices) -> ScucResult:
        instance, search, answer = self._instance, self._search, self._answer
        stranded = self.trials.stranded
        self.warnings += remarks.on_outages(instance, self._aside, stranded)
        own = {"method_objective": answer.objective, "method_bound": answer.bound}
        active = self._active_lines().difference(self._aside)
        result = ScucResult(
            case=instance.name,
            assumptions=instance.assumptions,
            status="infeasible" if search.bound == math.inf else "failed",
            tol=TOLERANCE,
            max_violation=math.nan,
            timings=self._phases.seconds,
            bound=search.bound if math.isfinite(search.bound) else math.nan,
            target_gap=gap,
            method=method,
            iterations=search.rounds if method == "auto" else answer.iterations,
            periods=instance.steps,
            period_hours=instance.step_hours,
            scenarios=len(instance.scenarios),
            contingencies=len(instance.outages),
            active=tuple(o.name for o in instance.outages if o.line in active),
            unsurvivable=tuple(o.name for o in instance.outages if o.line in self._aside),
            statistics={} if method == "auto" else {**answer.figures, **own},
            day=choices.day,
            wind=choices.wind,
            selection=choices.contingencies,
            shedding=choices.shedding,
            history=tuple(self._history),
            _tables={},
        )
        if search.best is not None:
            result = self._with_schedule(result, search.best)
        elif result.status == "infeasible":
            self.warnings.append(remarks.why_infeasible(instance))
        else:
            self.warnings.append("no schedule had been found when the search ended")
        has_ended = result.status in ("solved", "infeasible") or bool(
            answer.figures.get("converged")
        )
        return replace(
            result, warnings=tuple(self.warnings), stop_reason=self.stop.reason(has_ended)
        )

    def _with_schedule(self, result: ScucResult, best: Trial) -> ScucResult:
        instance, schedule = self._instance, self.trials.schedule(best)
        with self._phases("verification"):
            kept = [outage for outage in instance.outages if outage.line not in self._aside]
            verdict = check_schedule(instance, schedule, kept)
        if verdict.problems:
            self.warnings.append(f"the verifier rejects the schedule: {verdict.problems[0]}")
            return result
        self.warnings += remarks.on_schedule(instance, verdict)
        bound = min(self._search.bound, verdict.objective)
        gap = relative_gap(verdict.objective, bound)
        is_solved = gap <= max(result.target_gap, CLOSED)
        if not is_solved and self._answer.figures.get("converged"):
            self.warnings.append("the Lagrangian bound is reached; it cannot close the gap")
        tables = state_tables(instance, schedule, verdict, best.prices)
        tables |= outage_tables(instance, schedule, self._aside)
        return replace(
            result,
            status="solved" if is_solved else "feasible",
            max_violation=verdict.max_violation,
            bound=bound if math.isfinite(bound) else math.nan,
            gap=gap if math.isfinite(gap) else math.nan,
            _tables=tables,
            **figures_of(instance, schedule, verdict),  # type: ignore[arg-type]
        )

    def _active_lines(self) -> set[int]:
        lessons = self.trials.lessons
        if self._instance.preventive:
            return {outage for keys in lessons.limits.values() for _, outage, _ in keys}
        return {line for _, line in lessons.active} if self._active is None else self._active

    def _note_search(self, urgent: bool = False) -> None:
        search = self._search
        if search.best is not None:
            saved = Saved(search.best.candidate, search.bound, self._alone)
            self._keeper.write(saved, urgent=urgent)
        self._note(search.objective, search.bound, search.rounds)

    def _note_answer(self, answer: Answer) -> None:
        self._note(answer.objective, answer.bound, answer.iterations)

    def _note(self, objective: float, bound: float, rounds: int) -> None:
        if self._history:
            objective, bound = (
                min(objective, self._history[-1][1]),
                max(bound, self._history[-1][2]),
            )
        if not self._history or (objective, bound) != self._history[-1][1:]:
            self._history.append((clock.now() - self._started, objective, bound))
        gap = relative_gap(objective, bound)
        stage = f"committing units, gap {gap:.2%}" if math.isfinite(gap) else "committing units"
        self._run.report(Progress(stage, rounds, None, objective if objective < math.inf else None))
