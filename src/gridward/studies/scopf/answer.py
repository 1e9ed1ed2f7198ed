"""What a method hands back: a point, what became of its contingencies, and why it stopped."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from gridward.grid.compressed_state import CompressedState, FullState
from gridward.grid.state import State
from gridward.grid.wording import counted
from gridward.nlp.problem import SolverStatus
from gridward.results.findings import OutageFindings
from gridward.results.point import read_point
from gridward.results.types import Status, tables_of
from gridward.runtime.budget import StopReason
from gridward.studies.opf.study import run_opf
from gridward.studies.scopf.candidate import Candidate
from gridward.studies.scopf.go_candidate import GoCandidate
from gridward.studies.scopf.master import MasterSolution
from gridward.studies.scopf.operator_candidate import OperatorCandidate
from gridward.studies.scopf.replay import recourse_findings
from gridward.studies.scopf.search import ScopfSearch
from gridward.verify import Violations

_EARLY_STOPS = {
    "solver_failure": "stopped early: the base case could not be solved again",
    "iteration_limit": "stopped early: the search did not converge within its limit of rounds",
}


@dataclass(frozen=True, eq=False)
class ScopfAnswer:
    """The point that a search ended with, and all that its result needs to say of it."""

    status: Status
    stop_reason: StopReason
    base: State
    found: OutageFindings
    warnings: Sequence[str] = ()
    # Under the competition's rules only: each contingency's state, and its worst violation before
    # its recourse was optimised.
    entries: dict[int, CompressedState | FullState] = field(default_factory=dict)
    causes: Violations | None = None
    dispatch: MasterSolution | None = None  # where its multipliers are worth showing as prices
    unsurvivable: tuple[str, ...] = ()


def no_dispatch(search: ScopfSearch) -> ScopfAnswer:
    """The answer where the plain OPF has no solution. `opf` is asked why, since it can diagnose."""
    problem, reason = search.problem, search.master.stop_reason
    base, nothing = problem.network.stored, OutageFindings.none(len(problem.contingency_set))
    if reason == "solver_failure":
        plain = run_opf(problem.network, problem.run, tol=problem.tol)
        if plain.status == "infeasible" and not plain.max_violation <= problem.allowed:
            base = read_point(problem.network, tables_of(plain))
            warning = f"with no outage at all, {plain.warnings[-1]}"
            return ScopfAnswer("infeasible", "converged", base, nothing, [warning])
    return ScopfAnswer("failed", reason, base, nothing, ["no dispatch was found for the base case"])


def answer_of(
    search: ScopfSearch, start: Candidate, reason: StopReason, warnings: list[str]
) -> ScopfAnswer:
    """The answer of a search with soft limits, however early it was stopped."""
    problem, point = search.problem, search.best or search.most_screened or start
    if isinstance(point, GoCandidate) and reason != "converged":
        with problem.phases("power flows"):
            point.settle(point.unscreened)
        point.accept_spare()
    if point.is_complete:
        search.offer(point)
    search.save(urgent=True)
    if reason in _EARLY_STOPS and not warnings:
        warnings.append(_EARLY_STOPS[reason])
    if len(point.base_verdict.violations) and not problem.rules.averages_penalties:
        warnings.append("no dispatch was found that keeps the base case within its limits")
    dispatch = None if point is search.resumed else point.dispatch
    if dispatch is None:
        warnings.append("the point is that of the checkpoint, so it has no prices")
    elif reason == "solver_failure" and dispatch.solution.status is not SolverStatus.OPTIMAL:
        dispatch = None
        warnings.append("the solve that found the point did not converge, so it has no prices")
    status: Status = "solved" if reason == "converged" else "feasible"
    if isinstance(point, OperatorCandidate):
        if not_run := point.findings.not_run.sum():
            status = "feasible"
            warnings.append(f"no power flow was run for {counted(not_run, 'outage')}")
        return ScopfAnswer(status, reason, point.base, point.findings, warnings, dispatch=dispatch)
    assert isinstance(point, GoCandidate)
    if unchanged := np.count_nonzero(point.is_unchanged):
        warnings.append(
            f"no power flow was reached or found for {counted(unchanged, 'outage')}; "
            "the penalty there is that of the base state, and far too high"
        )
    # With no power flow, the slacks say nothing of which limit is in the way.
    causes = point.causes.take(~point.is_unchanged[point.causes.contingency])
    found = recourse_findings(problem.contingency_set, point.base, point.verdicts, point.entries)
    return ScopfAnswer(status, reason, point.base, found, warnings, point.entries, causes, dispatch)
