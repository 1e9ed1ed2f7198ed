"""The `scopf` command: from the plain OPF, through a method, to the best verified point."""

import math
from collections.abc import Sequence
from dataclasses import replace

from gridward.contingency.problem import ScopfProblem
from gridward.grid.network import Network
from gridward.grid.network_change import Contingency
from gridward.grid.outages import resolve_contingencies
from gridward.grid.penalty import ViolationPrices
from gridward.grid.rules import Rules
from gridward.grid.sorting import Sorting, contingency_order
from gridward.options import Response, ScopfMethod
from gridward.results.file_order import in_file_order
from gridward.runtime.budget import StopReason, TimeBudget
from gridward.runtime.checkpoint import Checkpoint
from gridward.runtime.run import Progress, Run
from gridward.studies.scopf.answer import ScopfAnswer, answer_of, no_dispatch
from gridward.studies.scopf.checkpoint import SavedPoint
from gridward.studies.scopf.hard import hard_answer
from gridward.studies.scopf.master import MasterSolution
from gridward.studies.scopf.methods import run_method
from gridward.studies.scopf.options import SearchOptions
from gridward.studies.scopf.reporting import result_of
from gridward.studies.scopf.result import ScopfResult
from gridward.studies.scopf.search import ScopfSearch


def run_scopf(
    network: Network,
    contingencies: Sequence[Contingency],
    run: Run,
    *,
    method: ScopfMethod,
    rules: Rules,
    prices: ViolationPrices,
    response: Response,
    tol: float,
    hard: bool = False,
    ramp: float = math.nan,
    checkpoint: Checkpoint | None = None,
    options: SearchOptions | None = None,
) -> ScopfResult:
    """Find the cheapest secure dispatch, and build its result.

    The search runs on a sorted copy of the network and of the list, so that its answer does not
    depend on the order of a file's rows.
    """
    options, sorting = options or SearchOptions(), Sorting.of(network)
    grid, listed = sorting.network(network), sorting.contingencies(contingencies)
    order = contingency_order(listed)
    chosen = [listed[k] for k in order.tolist()]
    contingency_set = resolve_contingencies(grid, chosen, response, ramp, rules)
    share = 1.0 if rules.has_recourse or hard else 1 - options.remedies_share
    searching = replace(run, budget=run.budget.share(share))
    problem = ScopfProblem(grid, chosen, contingency_set, searching, tol, prices)
    search, plain = ScopfSearch(problem, options, checkpoint or Checkpoint(), hard), None
    saved = SavedPoint.read(search.checkpoint, problem, hard)
    with (
        run.budget.catch_interrupts(),
        problem.phases("base case"),
        run.scheduler.busy("base case"),
    ):
        run.report(Progress("base case"))
        plain = search.master.solve_plain(TimeBudget() if saved else searching.budget)
    if plain is None and run.budget.was_interrupted:
        if saved:  # until its point is back, the checkpoint and any earlier result stay as they are
            raise KeyboardInterrupt
        search.master.stop_reason = "interrupted"
    if plain is None:
        answer = no_dispatch(search)
    else:
        search.floor = problem.base_objective(problem.base_verdict(plain.state))
        answer = (
            hard_answer(search, plain, method != "schur", saved)
            if hard
            else _searched(search, plain, method, saved)
        )
    result = result_of(answer, search, plain, order, run, method, hard)
    return in_file_order(result, network, sorting)


def _searched(
    search: ScopfSearch, plain: MasterSolution, method: ScopfMethod, saved: SavedPoint | None
) -> ScopfAnswer:
    start = search.candidate(plain) if saved is None else search.resume(plain, saved)
    budget = search.problem.run.budget
    reason: StopReason | None = None
    with budget.catch_interrupts():
        reason = run_method(search, method, start)
    if reason is None or (reason != "converged" and budget.is_cancelled):
        reason = budget.stop_reason(has_converged=False)
    return answer_of(search, start, reason, budget.warnings)
