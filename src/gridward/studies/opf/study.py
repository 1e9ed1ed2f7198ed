"""An optimal power flow, from the network to the verified result."""

from dataclasses import replace

import numpy as np

from gridward.ac.model.state import ModelNetwork
from gridward.clock import Phases
from gridward.grid.controls import NO_CONTROLS, Controls
from gridward.grid.network import Network
from gridward.grid.penalty import allowed_violation
from gridward.nlp.problem import SolverStatus
from gridward.results.additions import CONTROLS, control_table, stored_state
from gridward.results.types import Status, StudyResult, tables_of, warm_start_of, with_table
from gridward.results.violations import describe, violation_table
from gridward.runtime.run import Run
from gridward.studies.opf.prices import with_prices
from gridward.studies.opf.problem import OpfProblem, VerifiedPoint, without_reactive_power
from gridward.studies.opf.result import OpfResult, opf_result
from gridward.studies.opf.search import OpfSearch, SolutionStatus
from gridward.studies.opf.warm_start import OpfOptimum, initial_barrier, stored_start
from gridward.studies.unserved import served_status

_LIMITS_NAMED = 3  # in the warning of an infeasible case; the table has them all


def run_opf(
    network: Network,
    run: Run,
    *,
    tol: float,
    dc: bool = False,
    controls: Controls = NO_CONTROLS,
    earlier: StudyResult | None = None,
) -> OpfResult:
    """Solve the OPF of `network`, with a warm start from `earlier` if that is near enough."""
    phases = Phases()
    network = without_reactive_power(network) if dc else controls.with_shunt_ranges(network)
    kept = None if earlier is None else warm_start_of(earlier)
    optimum = kept if isinstance(kept, OpfOptimum) and kept.fits(network, dc=dc) else None
    with phases("ordering"):
        order = ModelNetwork.of(network).order if optimum is None else optimum.problem.order
    problem = OpfProblem(network, order, controls, dc)
    search = OpfSearch(run, tol, phases, None if optimum is None else optimum.kkt)
    if optimum is not None:
        _start_from_optimum(search, problem, optimum)
    elif earlier is not None:
        _start_from_tables(search, problem, earlier)
    search.solve_cold(problem)
    return _result(problem, search, run, tol, phases)


def _start_from_optimum(search: OpfSearch, problem: OpfProblem, optimum: OpfOptimum) -> None:
    state = problem.controls.within_ranges(problem.network, optimum.guess.state)
    guess = optimum.guess._replace(state=state)
    if (mu := initial_barrier(problem, guess, optimum.problem.network)) is not None:
        built = search.build(problem, guess)
        search.solve_warm(built, built.case.model.start(optimum.warm_start, mu))


def _start_from_tables(search: OpfSearch, problem: OpfProblem, earlier: StudyResult) -> None:
    network = problem.network
    state = stored_state(network, tables_of(earlier), allowed_violation(earlier.tol))
    guess = problem.cold_start()._replace(state=problem.controls.within_ranges(network, state))
    if (mu := initial_barrier(problem, guess, None)) is not None:
        built = search.build(problem, guess)
        search.solve_warm(built, stored_start(network, built.case, earlier, mu))


def _result(
    problem: OpfProblem, search: OpfSearch, run: Run, tol: float, phases: Phases
) -> OpfResult:
    network, point = problem.network, search.point
    assert point is not None
    status, warnings = _status(network, search, point, run)
    result = opf_result(
        network,
        point.state,
        point.verdict,
        status=status,
        tol=tol,
        iterations=search.iterations,
        timings=phases.seconds,
        warnings=warnings,
    )
    reason = run.budget.stop_reason(
        has_converged=search.status in (SolutionStatus.OPTIMAL, SolutionStatus.INFEASIBLE),
        hit_iteration_limit=search.solver_status is SolverStatus.ITERATION_LIMIT,
    )
    result = replace(result, dc=problem.dc, stop_reason=reason)
    if len(problem.controls):
        result = with_table(result, CONTROLS, control_table(network, problem.controls, point.state))
    if (optimum := search.optimum) is None:
        return result
    return with_prices(replace(result, _solved=optimum), network, optimum.case, optimum.solution)


def _status(
    network: Network, search: OpfSearch, point: VerifiedPoint, run: Run
) -> tuple[Status, list[str]]:
    served, warnings = served_status(network)
    if search.status is SolutionStatus.OPTIMAL:
        return served, warnings
    if search.status is SolutionStatus.INFEASIBLE:
        return "infeasible", [*warnings, _limits_at_fault(network, point)]
    cause = "the solver did not converge"
    if run.budget.is_spent:
        cause = "it was interrupted" if run.budget.is_cancelled else "the time ran out"
    elif search.solver_status is SolverStatus.UNBOUNDED:
        cause = "the cost falls without end"
    if search.status is SolutionStatus.FEASIBLE:
        warnings.append(f"{cause}: the point holds every limit, but may not be the cheapest")
        return "feasible" if served == "solved" else served, warnings
    return "failed", [*warnings, f"{cause}; the case has not been shown to be infeasible"]


def _limits_at_fault(network: Network, point: VerifiedPoint) -> str:
    """The worst violations at the point of least violation, as a sentence."""
    table = violation_table(network, point.verdict.violations)
    named = [describe(table, row) for row in range(min(len(table), _LIMITS_NAMED))]
    text = f"the limits cannot all be met; at the least violation found, {', and '.join(named)}"
    if len(table) > len(named):
        sums = [
            f"{np.abs(table['amount'][table['unit'] == unit]).sum():.5g} {unit}"
            for unit in dict.fromkeys(table["unit"])
        ]
        text += f" ({len(table)} limits are broken, by {' and '.join(sums)} in all)"
    return text
