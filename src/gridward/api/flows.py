"""`pf` and `n1`."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Literal, get_args

from gridward.api.cases import network_of, select, under_rules
from gridward.api.solving import POWER_FLOW_TOL, Output, solve
from gridward.api.stored import earlier_result
from gridward.arguments import (
    Executors,
    Location,
    checked_choice,
    checked_ramp,
    checked_run,
    checked_tolerance,
)
from gridward.errors import InputError
from gridward.runtime.run import Progress

if TYPE_CHECKING:
    from gridward.grid.contingency_set import Response
    from gridward.grid.network import Network
    from gridward.grid.ratings import Rating
    from gridward.results.types import (
        N1Result,
        PfResult,
        StudyResult,
    )


def pf(
    case: Network | Location,
    *,
    tol: float = POWER_FLOW_TOL,
    no_q_limits: bool = False,
    out: Location | None = None,
    report: bool | Location = False,
    workers: int | None = None,
    time_limit: float | None = None,
    progress: Callable[[Progress], None] | None = None,
) -> PfResult:
    """AC power flow at the case's set points."""
    run = checked_run(workers, time_limit, progress)
    from gridward.results.types import PfResult
    from gridward.studies.pf import run_pf

    tol, output = checked_tolerance(tol), Output(PfResult, out, report)
    network = network_of(case)
    return output.keep(solve(lambda: run_pf(network, run, tol=tol, q_limits=not no_q_limits), run))


def n1(
    case: Network | Location,
    *,
    contingencies: Location | None = None,
    outages: Iterable[int] | str | None = None,
    response: Response = "droop",
    ramp: float | None = None,
    rules: Literal["operator", "go"] | None = None,
    rating: Rating | None = None,
    from_: StudyResult | Location | None = None,
    tol: float = POWER_FLOW_TOL,
    no_q_limits: bool = False,
    out: Location | None = None,
    report: bool | Location = False,
    workers: int | None = None,
    executor: Executors = None,
    mpi: bool = False,
    task_timeout: float | None = None,
    time_limit: float | None = None,
    progress: Callable[[Progress], None] | None = None,
) -> N1Result:
    """The AC state after each contingency, worst first.

    The base case is the case's own power flow, or the dispatch of the result `from_`.
    """
    run = checked_run(workers, time_limit, progress, executor, mpi, task_timeout)
    from gridward.grid.contingency_set import Response
    from gridward.grid.penalty import allowed_violation
    from gridward.results.additions import CONTROLS, control_table, stored_controls
    from gridward.results.point import read_point
    from gridward.results.types import N1Result, OpfResult, tables_of, with_table
    from gridward.studies.n1 import run_n1

    checked_choice("response", response, get_args(Response))
    share = checked_ramp(ramp, response)
    tol, output = checked_tolerance(tol), Output(N1Result, out, report)
    earlier, folder = earlier_result(from_), output.folder
    if isinstance(earlier, OpfResult) and earlier.dc:
        raise InputError("the result to start from is a DC OPF, which has no AC voltages")
    if folder and isinstance(from_, str | PathLike) and folder.resolve() == Path(from_).resolve():
        raise InputError("the output would replace the result to start from; choose another folder")
    network, own_rules = under_rules(network_of(case), rules, rating)
    base, moved = None, None
    if earlier is not None:
        base = read_point(network, tables_of(earlier))
        moved = stored_controls(network, tables_of(earlier), allowed_violation(earlier.tol))
        network = moved.applied(network)
    chosen, warnings = select(network, contingencies, outages)

    def study() -> N1Result:
        result = run_n1(
            network,
            chosen,
            run,
            base=base,
            rules=own_rules,
            response=response,
            tol=tol,
            q_limits=not no_q_limits,
            ramp=share,
            balanced_to=allowed_violation(earlier.tol if earlier else tol),
        )
        if moved:
            result = with_table(result, CONTROLS, control_table(network, moved))
        return replace(result, from_saved=base is not None, rating=rating)

    return output.keep(solve(study, run, warnings))
