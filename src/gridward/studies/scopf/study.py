"""The `scopf` command: from the plain OPF, through a method, to the best verified point."""

import math
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from gridward.contingency.problem import ScopfProblem
from gridward.grid.contingency_set import Response
from gridward.grid.network import Network
from gridward.grid.network_change import Contingency
from gridward.grid.outages import resolve_contingencies
from gridward.grid.penalty import ViolationPrices
from gridward.grid.rules import Rules
from gridward.grid.sorting import Sorting, contingency_order
from gridward.parallel.tasks import WorkersLost
from gridward.results.file_order import in_file_order
from gridward.results.types import ScopfResult
from gridward.runtime.checkpoint import Checkpoint
from gridward.runtime.run import Progress, Run, StopReason
from gridward.studies.scopf.answer import ScopfAnswer, answer_of, no_dispatch
from gridward.studies.scopf.checkpoint import SavedPoint
from gridward.studies.scopf.hard import hard_answer
from gridward.studies.scopf.master import MasterSolution
from gridward.studies.scopf.methods import Method, run_method
from gridward.studies.scopf.options import SearchOptions
from gridward.studies.scopf.result import result_of
from gridward.studies.scopf.search import ScopfSearch


def run_scopf(
    network: Network,
    contingencies: Sequence[Contingency],
    run: Run,
    *,
    method: Method,
    rules: Rules,
    prices: ViolationPrices,
    response: Response,
    tol: float,
    hard: bool = False,
    ramp: float = math.nan,
    checkpoint: Checkpoint | None = None,
    options: SearchOptions | None = None,
) -> ScopfResult:
    options, sorting = options or SearchOptions(), Sorting.of(network)
    grid, listed = sorting.network(network), sorting.contingencies(contingencies)
    order = contingency_order(listed)
    chosen = [listed[k] for k in order.tolist()]
    contingency_set = resolve_contingencies(grid, chosen, response, ramp, rules)
    share = 1.0 if rules.has_recourse or hard else 1 - options.remedies_share
    searching = replace(run, deadline=time.monotonic() + share * run.seconds_left)
    problem = ScopfProblem(grid, chosen, contingency_set, searching, tol, prices)
    search, plain = ScopfSearch(problem, options, checkpoint or Checkpoint(), hard), None
    saved = SavedPoint.read(search.checkpoint, problem, hard)
    try:
        with problem.phases("base case"), run.scheduler.busy("base case"):
            run.report(Progress("base case"))
            plain = search.master.solve_plain(math.inf if saved else problem.run.deadline)
    except KeyboardInterrupt:
        if saved:  # until its point is back, the checkpoint and any earlier result stay as they are
            raise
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
    search: ScopfSearch, plain: MasterSolution, method: Method, saved: SavedPoint | None
) -> ScopfAnswer:
    start = search.candidate(plain) if saved is None else search.resume(plain, saved)
    reason: StopReason = "interrupted"
    warnings = []
    try:
        with suppress(KeyboardInterrupt):
            reason = run_method(search, method, start)
    except WorkersLost as error:
        reason = "solver_failure"
        warnings.append(f"stopped early: {error}")
    return answer_of(search, start, reason, warnings)
