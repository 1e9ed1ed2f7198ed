"""From the answer of a search to the result that a user gets."""

import math
from dataclasses import replace
from functools import cache

import numpy as np

from gridward.ac.model.outputs import runs_away
from gridward.arrays import Ints
from gridward.contingency.problem import ScopfProblem
from gridward.contingency.screen import PowerFlowScreen
from gridward.grid.contingency_set import ContingencySet
from gridward.grid.state import State
from gridward.results.types import has_point, tables_of, with_columns, with_table
from gridward.results.violations import worst_of_each
from gridward.runtime.run import Run
from gridward.studies.opf.prices import with_prices
from gridward.studies.post_contingency_tables import (
    PostContingencyStates,
    with_post_contingency_tables,
)
from gridward.studies.scopf.answer import ScopfAnswer
from gridward.studies.scopf.go_candidate import GoCandidate
from gridward.studies.scopf.master import MasterSolution
from gridward.studies.scopf.remedies import remedy_table
from gridward.studies.scopf.replay import regenerated_states
from gridward.studies.scopf.result import ScopfResult, scopf_result, states_of
from gridward.studies.scopf.search import ScopfSearch
from gridward.studies.scopf.tables import constraint_table, set_point_table
from gridward.studies.unserved import served_status
from gridward.verify import Violations


def result_of(
    answer: ScopfAnswer,
    search: ScopfSearch,
    plain: MasterSolution | None,
    order: Ints,
    run: Run,
    method: str,
    hard: bool,
) -> ScopfResult:
    """Contingency k of the search is number `order[k]` in the user's list."""
    problem, dispatch, back = search.problem, answer.dispatch, np.argsort(order).tolist()
    network, rules, own = problem.network, problem.rules, problem.contingency_set
    contingency_set = own.take(np.argsort(order))
    contingencies = contingency_set.contingencies
    found, (served, warnings) = answer.found.renumbered(order), served_status(network)
    status, warnings = answer.status, [*warnings, *answer.warnings]
    if status == "solved" and runs_away(network, answer.base):
        status = "feasible"
        warnings.append("the cost falls without end: the point is not the cheapest")
    causes = worst_of_each(found.verdicts.violations)
    if answer.causes is not None:
        causes = replace(answer.causes, contingency=order[answer.causes.contingency])
    remedies = None
    if not (rules.has_recourse or status in ("failed", "infeasible")):
        wanted = answer.stop_reason != "interrupted"
        with problem.phases("remedies"):
            remedies, notes = remedy_table(problem, answer.base, answer.found, run, wanted)
        warnings += notes
    base_verdict = problem.base_verdict(answer.base, hard=hard or plain is None)
    result = scopf_result(
        network,
        answer.base,
        base_verdict,
        contingencies,
        contingency_set,
        found,
        [answer.entries[k] for k in back] if len(answer.entries) == len(back) else [],
        status=status if served == "solved" else served,
        tol=problem.tol,
        method=method,
        prices=None if rules.has_recourse else problem.prices,
        hard=hard,
        causes=causes,
        binding=() if dispatch is None else order[dispatch.binding].tolist(),
        timings=problem.phases.seconds,
        warnings=[*warnings, *search.checkpoint.warnings],
    )
    opf_cost = math.nan if plain is None else problem.base_verdict(plain.state).cost
    held_at = result.cost if result.secure else np.minimum(search.holding_cost, result.cost)
    held_at = math.nan if rules.has_recourse else float(held_at)
    result = replace(
        result,
        stop_reason=answer.stop_reason,
        opf_cost=opf_cost,
        holding_cost=held_at - opf_cost,
        relief_cost=result.cost - held_at,
        iterations=search.master.iterations,
        rounds=search.rounds,
        recourse_solves=search.recourse.solves,
        recourse_failures=search.best.recourse_failures
        if isinstance(search.best, GoCandidate)
        else 0,
        history=tuple((float(seconds), float(value)) for seconds, value in search.history),
        unsurvivable=answer.unsurvivable,
    )
    if dispatch is not None:
        result = with_prices(result, network, dispatch.base, dispatch.solution)
    if plain is None or not has_point(result):
        return result
    own_states, plain_states = _post_contingency_states(
        result, problem, contingency_set, answer.base, plain.state
    )
    limits = (
        {
            x._replace(contingency=int(order[x.contingency])): y
            for x, y in dispatch.shadow_prices.items()
        }
        if dispatch
        else {}
    )
    violations = Violations.join([base_verdict.violations, found.verdicts.violations])
    tables = {
        "constraints": constraint_table(
            problem, contingency_set, tables_of(result), limits, own_states, violations, found
        ),
        "set_points": set_point_table(network, answer.base, plain.state),
    }
    for name, table in (tables | ({"remedies": remedies} if remedies is not None else {})).items():
        result = with_table(result, name, table)
    outputs = {"opf_p_mw": network.base_mva * plain.state.p[network.is_unit]}
    result = with_columns(result, "generators", outputs)
    return with_post_contingency_tables(result, network, contingency_set, own_states, plain_states)


def _post_contingency_states(
    result: ScopfResult,
    problem: ScopfProblem,
    contingency_set: ContingencySet,
    base: State,
    plain: State,
) -> tuple[PostContingencyStates, PostContingencyStates | None]:
    """What gives the state after an outage: from the answer, and from the plain OPF."""
    verifier, pattern = problem.verifier, problem.flow_pattern
    if problem.rules.has_recourse:
        own = regenerated_states(
            verifier, pattern, base, contingency_set, states_of(result).entries
        )
        other = regenerated_states(verifier, pattern, plain, contingency_set, None)
    else:
        screen = cache(
            lambda at: PowerFlowScreen(
                problem.network, at, contingency_set, Run(), ready=(pattern, verifier)
            )
        )
        own = PostContingencyStates(base, lambda k: screen(base).after(k))
        other = PostContingencyStates(plain, lambda k: screen(plain).after(k))
    # Each redispatch from the OPF's dispatch would take an optimisation of its own.
    return own, None if contingency_set.response == "corrective" else other
