"""`scuc`: excludes the contingencies that no schedule survives, runs a method, and verifies."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from gridward import clock
from gridward.ac.distribution_factors import DistributionFactors
from gridward.grid.commitment import Choices, Instance, line_of
from gridward.results.commitment import (
    ALONE,
    SPLITS,
    TOGETHER,
    figures_of,
    outage_tables,
    state_tables,
)
from gridward.runtime.checkpoint import Checkpoint
from gridward.runtime.incumbent import Incumbent
from gridward.runtime.run import Progress, Run
from gridward.studies.scuc import messages
from gridward.studies.scuc.checkpoint import CommitmentCheckpoint, SavedSearch
from gridward.studies.scuc.evaluator import CommitmentEvaluator, EvaluatedCommitment
from gridward.studies.scuc.feasibility_screen import screen_feasibility
from gridward.studies.scuc.model import ScenarioModels
from gridward.studies.scuc.result import ScucResult
from gridward.studies.scuc.search import CommitmentSearch
from gridward.studies.scuc.two_stage import check_benders, run_method
from gridward.twostage.mip_run import MipRun
from gridward.twostage.problem import MipAnswer, relative_gap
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
    """Solve the instance to this relative gap, and return the best schedule that is verified."""
    checkpoint = checkpoint or Checkpoint()
    study = _ScucStudy(instance, run, checkpoint)
    if method == "benders":
        check_benders(study.evaluator.models)
    with run.budget.catch_interrupts():
        study.solve(method, gap)
    result = study.result(method, gap, choices or Choices())
    return replace(result, warnings=(*result.warnings, *run.budget.warnings, *checkpoint.warnings))


class _ScucStudy:
    """One run, from the feasibility screen to the result."""

    def __init__(self, instance: Instance, run: Run, checkpoint: Checkpoint) -> None:
        self._instance, self._run, self.budget = instance, run, run.budget
        self._phases = clock.Phases()
        lines = np.array(list(dict.fromkeys(instance.outaged_lines)), np.int64)
        self._excluded: dict[int, str] = {}
        self._fails_alone: Mapping[int, bool] = {}  # as `screen_feasibility` gives it
        if instance.preventive:
            splits = DistributionFactors(instance.network).splits(lines)
            self._excluded = dict.fromkeys(lines[splits].tolist(), SPLITS)
        kept = tuple(
            outage for outage in instance.contingencies if line_of(outage) not in self._excluded
        )
        models = ScenarioModels(replace(instance, contingencies=kept))
        self.evaluator = CommitmentEvaluator(models, run.scheduler)
        self._checkpoint = CommitmentCheckpoint(checkpoint, models)
        corrective = [] if instance.preventive else lines.tolist()
        self._search = CommitmentSearch(self.evaluator, corrective, self.budget)
        self._answer = MipAnswer()  # of a method other than `auto`
        self._active: set[int] | None = None
        # The best objective and bound of the search and the method together, for the history.
        self._progress = Incumbent[float](float)
        self.warnings = list(instance.warnings)

    def solve(self, method: str, gap: float) -> None:
        earlier, has_outages = self._checkpoint.read(), bool(self._search.outages)
        if has_outages:
            self._screen_feasibility(earlier)
        search = self._search
        search.incumbent.on_change = self._note_search
        if earlier is not None and search.offer(earlier.candidate):
            search.incumbent.raise_bound(earlier.bound)
        if has_outages and search.incumbent.best is None:
            return
        self._note_search()
        with self.budget.catch_interrupts(), self._phases("search"):
            if method == "auto":
                search.optimise(gap)
            else:
                # A little under the target, which the last LP's rounding must not undo.
                terms = MipRun(0.99 * gap, self.budget, self._run.scheduler, self._note_answer)
                self._answer, self._active = run_method(method, self.evaluator, search, terms)
        self._note_search(urgent=True)

    def _screen_feasibility(self, earlier: SavedSearch | None) -> None:
        """Find what to exclude. If that is stopped too early, exclude what the checkpoint did."""
        outages = self._search.outages
        with self.budget.catch_interrupts(), self._phases("survey"):
            self._run.report(Progress("finding the outages that can be survived"))
            self._search, self._fails_alone = screen_feasibility(
                self.evaluator, outages, self.budget
            )
        if earlier is not None and self._search.incumbent.best is None and self.budget.is_spent:
            kept = [line for line in outages if line not in earlier.excluded]
            self._search = CommitmentSearch(self.evaluator, kept, self.budget)
            self._fails_alone = earlier.excluded
        self._excluded = {
            line: ALONE if fails else TOGETHER for line, fails in self._fails_alone.items()
        }

    def result(self, method: str, gap: float, choices: Choices) -> ScucResult:
        instance, search, answer = self._instance, self._search, self._answer
        stranded = self.evaluator.stranded
        self.warnings += messages.contingency_warnings(instance, self._excluded, stranded)
        own = {"method_objective": answer.objective, "method_bound": answer.bound}
        active = self._active_lines().difference(self._excluded)
        result = ScucResult(
            case=instance.name,
            assumptions=instance.assumptions,
            status="infeasible" if search.incumbent.bound == math.inf else "failed",
            tol=TOLERANCE,
            max_violation=math.nan,
            timings=self._phases.seconds,
            bound=search.incumbent.bound if math.isfinite(search.incumbent.bound) else math.nan,
            target_gap=gap,
            method=method,
            iterations=search.iterations if method == "auto" else answer.iterations,
            periods=instance.steps,
            period_hours=instance.step_hours,
            scenarios=len(instance.scenarios),
            contingencies=len(instance.contingencies),
            active=tuple(o.label for o in instance.contingencies if line_of(o) in active),
            unsurvivable=tuple(
                o.label for o in instance.contingencies if line_of(o) in self._excluded
            ),
            statistics={} if method == "auto" else {**answer.figures, **own},
            day=choices.day,
            wind=choices.wind,
            selection=choices.contingencies,
            shedding=choices.shedding,
            history=tuple(
                (seconds, upper, lower) for seconds, upper, lower in self._progress.history
            ),
            _tables={},
        )
        if search.incumbent.best is not None:
            result = self._with_schedule(result, search.incumbent.best)
        elif result.status == "infeasible":
            self.warnings.append(messages.why_infeasible(instance))
        else:
            self.warnings.append("no schedule had been found when the search ended")
        has_ended = result.status in ("solved", "infeasible") or bool(
            answer.figures.get("converged")
        )
        return replace(
            result, warnings=tuple(self.warnings), stop_reason=self.budget.stop_reason(has_ended)
        )

    def _with_schedule(self, result: ScucResult, best: EvaluatedCommitment) -> ScucResult:
        instance, schedule = self._instance, self.evaluator.schedule(best)
        with self._phases("verification"):
            kept = [
                outage for outage in instance.contingencies if line_of(outage) not in self._excluded
            ]
            verdict = check_schedule(instance, schedule, kept)
        if verdict.problems:
            self.warnings.append(f"the verifier rejects the schedule: {verdict.problems[0]}")
            return result
        self.warnings += messages.schedule_warnings(instance, verdict)
        bound = min(self._search.incumbent.bound, verdict.objective)
        gap = relative_gap(verdict.objective, bound)
        is_solved = gap <= max(result.target_gap, CLOSED)
        if not is_solved and self._answer.figures.get("converged"):
            self.warnings.append("the Lagrangian bound is reached; it cannot close the gap")
        tables = state_tables(instance, schedule, verdict, best.lmps)
        tables |= outage_tables(instance, schedule, self._excluded)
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
        pool = self.evaluator.pool
        if self._instance.preventive:
            return {outage for keys in pool.lazy_rows.values() for _, outage, _ in keys}
        return (
            {line for _, line in self.evaluator.active_outages}
            if self._active is None
            else self._active
        )

    def _note_search(self, urgent: bool = False) -> None:
        search = self._search
        if search.incumbent.best is not None:
            saved = SavedSearch(
                search.incumbent.best.candidate, search.incumbent.bound, self._fails_alone
            )
            self._checkpoint.write(saved, urgent=urgent)
        self._note(search.incumbent.objective, search.incumbent.bound, search.iterations)

    def _note_answer(self, answer: MipAnswer) -> None:
        self._note(answer.objective, answer.bound, answer.iterations)

    def _note(self, objective: float, bound: float, iterations: int) -> None:
        progress = self._progress
        progress.offer(objective)
        progress.raise_bound(bound)
        gap = relative_gap(progress.objective, progress.bound)
        stage = f"committing units, gap {gap:.2%}" if math.isfinite(gap) else "committing units"
        self._run.report(Progress(stage, iterations, None, progress.best))
