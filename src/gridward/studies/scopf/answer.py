"""What a method hands back, and the result that is made of it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from gridward.ac.model.outputs import runs_away
from gridward.grid.network import State
from gridward.grid.recipe import Recipe
from gridward.grid.wording import counted
from gridward.results import build
from gridward.results.states import WholeState
from gridward.results.types import ScopfResult, Status, states_of, with_columns
from gridward.studies.aftermath import with_aftermath
from gridward.studies.opf.prices import with_prices
from gridward.studies.replay import stored_outcomes
from gridward.studies.scopf.assessment import Assessment
from gridward.studies.scopf.master import Dispatch
from gridward.studies.scopf.search import Search
from gridward.studies.scopf.setting import Setting
from gridward.studies.unserved import served_status
from gridward.verify import Verdicts, Violations


@dataclass(frozen=True, eq=False)
class Answer:
    status: Status
    base: State
    warnings: Sequence[str] = ()
    entries: dict[int, Recipe | WholeState] = field(default_factory=dict)
    verdicts: Verdicts = field(default_factory=lambda: Verdicts.join([]))
    dispatch: Dispatch | None = None  # where its multipliers are worth showing as prices
    unsurvivable: tuple[str, ...] = ()


def best_answer(
    search: Search, plain: Dispatch, has_converged: bool, warnings: list[str]
) -> Answer:
    """That of a search with soft limits, however early it was stopped."""
    search.settle(was_stopped=not has_converged)
    if (best := search.best) is None:
        return Answer("failed", plain.state, ["stopped before any contingency was assessed"])
    if len(best.base_verdict.violations) and not search.setting.network.is_go:
        warnings.append("no dispatch was found that keeps the base case within its limits")
    if search.is_stuck and not has_converged:
        warnings.append("stopped early: the base case could not be solved again")
    if unchanged := np.count_nonzero(best.is_unchanged):
        warnings.append(
            f"no power flow was reached or found for {counted(unchanged, 'outage')}; "
            "the penalty there is that of the base state, and far too high"
        )
    status: Status = "solved" if has_converged else "feasible"
    dispatch = None if best is search.resumed else search.best_dispatch
    if dispatch is None:
        warnings.append("the point is that of the checkpoint, so it has no prices")
    return Answer(status, best.base, warnings, best.entries, best.verdicts, dispatch)


def _causes(best: Assessment) -> Violations:
    """With no power flow, the mismatches say nothing of which limit is in the way."""
    causes = best.causes
    return causes.take(~best.is_unchanged[causes.event])


def result_of(
    answer: Answer, search: Search, plain: Dispatch | None, method: str, hard: bool
) -> ScopfResult:
    setting, best = search.setting, search.best
    network, count = setting.network, len(setting.events)
    served, warnings = served_status(network)
    if answer.status == "solved" and runs_away(network, answer.base):
        unbounded = "the cost falls without end: the point is not the cheapest"
        answer = replace(answer, status="feasible", warnings=[*answer.warnings, unbounded])
    result = build.scopf_result(
        network,
        answer.base,
        setting.verifier.base(answer.base, hard=hard),
        setting.contingencies,
        setting.events,
        answer.verdicts,
        [answer.entries[k] for k in range(count)] if len(answer.entries) == count else [],
        status=answer.status if served == "solved" else served,
        tol=setting.tol,
        method=method,
        causes=None if best is None else _causes(best),
        binding=() if answer.dispatch is None else answer.dispatch.binding.tolist(),
        opf_cost=math.nan if plain is None else setting.verifier.base(plain.state).cost,
        iterations=search.master.iterations,
        rounds=search.rounds,
        recourse_solves=search.recourse_solves,
        recourse_failures=0 if best is None else best.recourse_failures,
        history=search.history,
        timings=setting.phases.seconds,
        warnings=[*warnings, *answer.warnings, *search.checkpoint.warnings],
    )
    if answer.dispatch is not None:
        result = with_prices(result, network, answer.dispatch.base, answer.dispatch.solution)
    if plain is not None and build.has_point(result):
        result = _beside_the_opf(result, setting, answer.base, plain.state)
    return replace(result, hard=hard, unsurvivable=answer.unsurvivable)


def _beside_the_opf(result: ScopfResult, setting: Setting, base: State, opf: State) -> ScopfResult:
    """With the plain OPF's dispatch, and the states that both are left in by some outages."""
    network, events = setting.network, setting.events
    outputs = {"opf_p_mw": network.base_mva * opf.p[network.is_unit]}
    outcomes = partial(stored_outcomes, setting.verifier, setting.flow_pattern)
    own = outcomes(base, events, states_of(result).entries)
    # A power flow cannot tell how the OPF's dispatch would be corrected.
    other = None if events.response == "corrective" else outcomes(opf, events, None)
    return with_aftermath(with_columns(result, "generators", outputs), network, events, own, other)
