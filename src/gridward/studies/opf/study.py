"""An optimal power flow, from the network to the verified result."""

from dataclasses import replace

import numpy as np

from gridward.ac.model.first_guess import InitialGuess, first_guess
from gridward.ac.model.state import ModelNetwork
from gridward.clock import Phases
from gridward.grid.controls import NO_CONTROLS, Controls
from gridward.grid.network import Network
from gridward.grid.penalty import allowed_violation
from gridward.nlp.problem import SolverStatus
from gridward.results import build
from gridward.results.additions import CONTROLS, control_table, stored_controls
from gridward.results.point import read_point
from gridward.results.types import OpfResult, Status, StudyResult, tables_of, with_table
from gridward.results.violations import describe, violation_table
from gridward.runtime.run import Run
from gridward.studies.opf import restart
from gridward.studies.opf.prices import with_prices
from gridward.studies.opf.problem import Point, Problem, without_reactive_power
from gridward.studies.opf.search import Outcome, Search
from gridward.studies.unserved import served_status

_LIMITS_NAMED = 3


def run_opf(
    network: Network,
    run: Run,
    *,
    tol: float,
    dc: bool = False,
    controls: Controls = NO_CONTROLS,
    earlier: StudyResult | None = None,
) -> OpfResult:
    phases = Phases()
    network = without_reactive_power(network) if dc else controls.applied(network)
    kept = earlier._solved if isinstance(earlier, OpfResult) else None
    solved = kept if isinstance(kept, restart.Solved) and kept.fits(network, dc=dc) else None
    with phases("ordering"):
        grid = (
            ModelNetwork.of(network)
            if solved is None
            else replace(solved.problem.grid, network=network)
        )
    problem = Problem(grid, controls, dc)
    search = Search(run, tol, phases, None if solved is None else solved.workspace)
    if earlier is not None:
        _try_warm(search, problem, earlier, solved)
    search.from_scratch(problem)
    return _result(search, run, tol, dc, phases)


def _try_warm(
    search: Search, problem: Problem, earlier: StudyResult, solved: restart.Solved | None
) -> None:
    network, tables = problem.network, tables_of(earlier)
    if solved is None:
        guess = InitialGuess(read_point(network, tables), first_guess(network).price)
        settings = stored_controls(network, tables, allowed_violation(earlier.tol))
    else:
        guess, settings = solved.guess, solved.controls
    problem = problem.at(problem.controls.near(settings))
    mu = restart.first_mu(problem, guess, None if solved is None else solved.problem.network)
    if mu is None:
        return
    attempt = search.prepare(problem, guess)
    if solved is None:
        start = restart.stored_start(network, attempt.case, earlier, mu)
    else:
        start = attempt.case.model.start(solved.memory, mu)
    search.from_earlier(attempt, start)


def _result(search: Search, run: Run, tol: float, dc: bool, phases: Phases) -> OpfResult:
    point = search.point
    assert point is not None
    status, warnings = _status(search, point, run)
    result = build.opf_result(
        point.network,
        point.state,
        point.verdict,
        status=status,
        tol=tol,
        iterations=search.iterations,
        timings=phases.seconds,
        warnings=warnings,
    )
    has_converged = search.outcome in (Outcome.OPTIMAL, Outcome.INFEASIBLE)
    reason = run.stop_reason(has_converged, hit_its_cap=search.stop is SolverStatus.ITERATION_LIMIT)
    result = replace(result, dc=dc, stop_reason=reason)
    if len(point.controls):
        result = with_table(result, CONTROLS, control_table(point.network, point.controls))
    if search.optimum is None:
        return result
    case, solved = search.optimum
    return with_prices(replace(result, _solved=solved), point.network, case, solved.solution)


def _status(search: Search, point: Point, run: Run) -> tuple[Status, list[str]]:
    served, warnings = served_status(point.network)
    if search.outcome is Outcome.OPTIMAL:
        return served, warnings
    if search.outcome is Outcome.INFEASIBLE:
        return "infeasible", [*warnings, _limits_at_fault(point)]
    cause = "the solver did not converge"
    if run.seconds_left <= 0:
        cause = "the time ran out"
    elif search.stop is SolverStatus.UNBOUNDED:
        cause = "the cost falls without end"
    if search.outcome is Outcome.FEASIBLE:
        warnings.append(f"{cause}: the point holds every limit, but may not be the cheapest")
        return "feasible" if served == "solved" else served, warnings
    return "failed", [*warnings, f"{cause}; the case has not been shown to be infeasible"]


def _limits_at_fault(point: Point) -> str:
    table = violation_table(point.network, point.verdict.violations)
    named = [describe(table, row) for row in range(min(len(table), _LIMITS_NAMED))]
    text = f"the limits cannot all be met; at the least violation found, {', and '.join(named)}"
    if len(table) > len(named):
        sums = [
            f"{np.abs(table['amount'][table['unit'] == unit]).sum():.5g} {unit}"
            for unit in dict.fromkeys(table["unit"])
        ]
        text += f" ({len(table)} limits are broken, by {' and '.join(sums)} in all)"
    return text
