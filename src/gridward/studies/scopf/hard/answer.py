"""Runs the search of `--hard`, and says what it found: a dispatch, or why there is none."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace

from gridward.errors import WorkersLost
from gridward.grid.wording import listing
from gridward.results.types import Status
from gridward.runtime.budget import StopReason, TimeBudget
from gridward.studies.scopf.answer import ScopfAnswer
from gridward.studies.scopf.checkpoint import SavedPoint
from gridward.studies.scopf.hard.screen import HardCandidate
from gridward.studies.scopf.hard.search import HardSearch
from gridward.studies.scopf.master import MasterSolution
from gridward.studies.scopf.operator_candidate import OperatorCandidate
from gridward.studies.scopf.replay import recourse_findings
from gridward.studies.scopf.search import ScopfSearch

# A warning names at most this many outages.
_NAMED = 20


def hard_answer(
    search: ScopfSearch, plain: MasterSolution, grow: bool, saved: SavedPoint | None
) -> ScopfAnswer:
    """Every contingency gets a block or, with `grow`, only those that turn out to need one."""
    budget, hard = search.problem.run.budget, HardSearch(search, plain)
    if saved is not None:
        hard.resume(saved)
    with budget.catch_interrupts():
        hard.run(grow)
    reason, warnings = budget.stop_reason(False, hard.hit_round_limit), budget.warnings
    if (best := hard.incumbent.best) is not None:
        if hard.is_optimal and not (best.is_resumed and budget.is_spent):
            answer = _answer(search, best, "solved", "converged", warnings)
        else:
            answer = _answer(search, best, "feasible", reason, warnings)
        return answer if best.is_resumed else replace(answer, dispatch=best.dispatch)

    labels = search.problem.contingency_set.labels
    is_infeasible = bool(hard.unsurvivable or hard.conflicting)
    answer = _answer(
        search,
        hard.latest,
        "infeasible" if is_infeasible else "failed",
        "converged" if is_infeasible and not budget.is_spent else reason,
        [*warnings, *_diagnosis(hard, labels)],
    )
    return replace(answer, unsurvivable=tuple(labels[k] for k in sorted(hard.unsurvivable)))


def _diagnosis(hard: HardSearch, labels: tuple[str, ...]) -> list[str]:
    """Warnings that say why no secure dispatch was found."""

    def named(contingencies: Iterable[int]) -> str:
        return listing([labels[k] for k in contingencies], _NAMED)

    if hard.unsurvivable:
        warnings = [f"no dispatch survives these outages: {named(sorted(hard.unsurvivable))}"]
    elif hard.conflicting:
        at_best = f"at best these break limits: {named(hard.conflicting)}"
        warnings = [f"no one dispatch survives all the outages; {at_best}"]
    else:
        warnings = ["stopped before a dispatch was found that survives every outage"]
        if insecure := hard.screen.insecure(hard.latest):
            warnings.append(f"at the last dispatch these break limits: {named(insecure)}")
        return warnings
    if len(hard.undecided):
        undecided = listing([labels[k] for k in hard.undecided])
        warnings.append(f"it is not known whether any dispatch survives these: {undecided}")
    return warnings


def _answer(
    search: ScopfSearch,
    point: HardCandidate,
    status: Status,
    reason: StopReason,
    warnings: list[str],
) -> ScopfAnswer:
    problem, base = search.problem, point.dispatch.state
    if problem.rules.has_recourse:
        found = recourse_findings(problem.contingency_set, base, point.verdicts, point.entries)
        return ScopfAnswer(status, reason, base, found, warnings, point.entries)
    # The states that are reported are those of `n1`, and not the blocks' own.
    flows = OperatorCandidate(problem, point.dispatch, search.waivers, hard=True)
    if status != "failed":
        with suppress(WorkersLost):
            search.screen(flows, flows.unscreened, TimeBudget())
    return ScopfAnswer(status, reason, base, flows.findings, warnings)
