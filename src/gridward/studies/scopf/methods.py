"""Which recourse models each `--method` runs through the loop, under each set of rules."""

import math
from typing import NamedTuple

import numpy as np

from gridward.arrays import Ints
from gridward.contingency.evaluator import HARMLESS, RecourseEffort
from gridward.options import ScopfMethod
from gridward.runtime.budget import StopReason
from gridward.studies.scopf.candidate import Candidate
from gridward.studies.scopf.loop import RecourseModel, SearchLoop
from gridward.studies.scopf.models.blocks import ExplicitBlocks
from gridward.studies.scopf.models.go_cuts import GoCuts
from gridward.studies.scopf.models.operator_cuts import OperatorCuts
from gridward.studies.scopf.models.pridec import PriDec
from gridward.studies.scopf.models.surrogate import Surrogates
from gridward.studies.scopf.operator_candidate import OperatorCandidate
from gridward.studies.scopf.search import ScopfSearch

_PAST_SURROGATES = "past_surrogates"


def run_method(search: ScopfSearch, method: ScopfMethod, start: Candidate) -> StopReason:
    """Search from the plain OPF's point, or a checkpoint's. The answer is left in `search.best`."""
    problem, options = search.problem, search.options
    has_cuts = method == "auto" and problem.contingency_set.response != "corrective"
    size = len(problem.network.buses) * len(problem.contingency_set)
    has_surrogates = has_cuts and problem.rules.has_recourse and size < options.surrogate_size
    by_size = np.argsort(-start.interrupted_power, kind="stable")
    if has_cuts and not has_surrogates and len(by_size) > 2 * options.sample:
        # The first working set is a sample, spread evenly from the largest outage to the smallest.
        search.screen(start, by_size[np.arange(options.sample) * len(by_size) // options.sample])
    elif not start.is_complete and not search.complete(start, start.interrupted_power):
        return "time_limit"
    if not problem.rules.has_recourse:
        return _operator_search(search, method, start)
    if has_cuts:
        reason = _go_auto(search, start, has_surrogates)
    else:
        reason = SearchLoop(search, _model(search, method), start).run().reason
    search.finish(
        RecourseEffort.RELAXATION if method == "surrogate" else RecourseEffort.ACTIVE_SETS
    )
    return problem.run.budget.stop_reason(False) if problem.run.budget.is_spent else reason


def _model(search: ScopfSearch, method: ScopfMethod) -> RecourseModel:
    if method == "surrogate":
        return Surrogates(search)
    if method == "pridec":
        return PriDec(search)
    # Only blocks can model redispatch, so `auto` has them too, for the outages that need one.
    every = np.arange(len(search.problem.contingency_set) if method == "schur" else 0)
    return ExplicitBlocks(search, every, is_near=False)


def _go_auto(search: ScopfSearch, start: Candidate, has_surrogates: bool) -> StopReason:
    """Surrogates lead to the best local optimum, cuts reach it, and blocks make it exact."""
    problem, options = search.problem, search.options
    # Where penalties exceed the cost of power, a cut says little of the recourse at the next point.
    costly = np.flatnonzero(start.penalty > HARMLESS)
    is_far = start.is_complete and start.merit() > 2 * search.floor > 0
    if is_far and _work(search, costly) <= options.first_block_work:
        reason, start = SearchLoop(
            search, ExplicitBlocks(search, costly, is_near=False), start
        ).run()
        if reason != "solver_failure":
            return reason
    if has_surrogates and _PAST_SURROGATES not in search.learnt:
        budget = problem.run.budget.share(options.surrogate_share)
        start = SearchLoop(search, Surrogates(search, budget), start).run().centre
    search.keep({_PAST_SURROGATES: True})
    cuts = GoCuts(search)
    reason, centre = SearchLoop(search, cuts, start).run()
    if reason == "time_limit" or centre.merit() - search.floor <= search.negligible:
        return reason
    binding = np.array([limit.contingency for limit in cuts.lately_binding], np.int64)
    costly = np.union1d(binding, np.flatnonzero(centre.penalty > HARMLESS))
    if _work(search, costly) > options.block_work:
        return reason
    search.finish()
    last = SearchLoop(search, ExplicitBlocks(search, costly, is_near=True), centre).run().reason
    return reason if last == "solver_failure" else last


def _work(search: ScopfSearch, blocks: Ints) -> float:
    """An estimate of the work of one solve with these explicit blocks; see `SearchOptions`."""
    network = search.problem.network
    return len(blocks) * len(network.buses) * (2 * len(network.generators)) ** 2


class _LocalOptimum(NamedTuple):
    """Where a search ended, and the keys of the limits that were waived there."""

    point: OperatorCandidate
    waived: Ints


def _operator_search(search: ScopfSearch, method: ScopfMethod, start: Candidate) -> StopReason:
    """Run a method under the operator's rules.

    Surrogates and PriDec see only each contingency's total penalty, and so cannot waive single
    limits. If they leave a violation, cuts or blocks take over.
    """
    if method in ("surrogate", "pridec"):
        reason, start = SearchLoop(search, _model(search, method), start).run()
        if reason != "converged" or not start.rank[0]:
            return reason
    model: RecourseModel
    if method == "schur" or search.problem.contingency_set.response == "corrective":
        model = _model(search, "schur" if method == "schur" else "auto")
    else:
        model = OperatorCuts(search)
    reason, best = _with_waivers(search, model, start), search.best
    if reason == "converged" and best is not None and (priced := model.priced(best)):
        best.dispatch, search.resumed = priced, None
    return reason


def _with_waivers(search: ScopfSearch, model: RecourseModel, start: Candidate) -> StopReason:
    """First hold the limits that can be held, and then relieve those that were waived."""
    waivers = search.waivers
    waivers.reset(waivers.keys, 0.0)
    reason, best = _search_and_waive(search, model, start)
    if reason == "converged":
        reason, best = _retry_insecure(search, model, best)
    if reason != "converged":
        return reason
    # An earlier point may rank better only because it paid more than the violation price.
    search.offer(best.point, regardless=True)
    search.holding_cost = best.point.base_verdict.cost
    waivers.reset(best.waived, search.problem.relief_price)
    if len(best.waived) and search.problem.relief_price:
        reason, other = _search_and_waive(search, model, best.point)
        if reason == "converged":
            best = min(best, other, key=lambda each: each.point.rank)
            # The prices must be those of the problem whose optimum the point is.
            waivers.reset(best.waived, waivers.relief_price * (best is other))
            search.offer(best.point, regardless=True)
    return reason


def _retry_insecure(
    search: ScopfSearch, model: RecourseModel, best: _LocalOptimum
) -> tuple[StopReason, _LocalOptimum]:
    """Try again to hold waived limits: each was waived at an earlier point, and may now be held."""
    options, failures = search.options, 0
    last_round = options.retrying_work / len(search.problem.network.buses)
    reason: StopReason = "converged"
    while reason == "converged" and failures < options.failed_retries:
        if search.rounds >= last_round or not model.take_back(best.point, best.waived):
            break
        insecure = best.point.rank[0]
        reason, other = _search_and_waive(search, model, best.point, insecure)
        if reason == "solver_failure":  # the optimum before this try stands
            reason = "converged"
        elif other.point.is_complete and not len(other.point.held):
            best = min(best, other, key=lambda each: each.point.rank)
        failures += best.point.rank[0] == insecure
    return reason, best


def _search_and_waive(
    search: ScopfSearch, model: RecourseModel, start: Candidate, insecure: float = math.inf
) -> tuple[StopReason, _LocalOptimum]:
    """Search until every violated limit is waived, or until so many outages have waivers."""
    waivers = search.waivers

    def is_futile() -> bool:
        return len(waivers.insecure) >= insecure

    while True:
        reason, start = SearchLoop(search, model, start).run(is_futile)
        assert isinstance(start, OperatorCandidate)
        if reason != "converged" or is_futile() or not waivers.settle(start.excesses):
            return reason, _LocalOptimum(start, waivers.keys)
