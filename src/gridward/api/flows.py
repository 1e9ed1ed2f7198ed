"""The public functions `pf` and `n1`."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from gridward.api.cases import chosen_contingencies, network_of
from gridward.api.solving import Output, solve
from gridward.api.stored import earlier_result
from gridward.arguments import (
    Executors,
    Location,
    checked_run,
    checked_security,
    checked_tolerance,
)
from gridward.errors import InputError
from gridward.options import (
    POWER_FLOW_TOLERANCE,
    Rating,
    Response,
    RulesChoice,
)
from gridward.runtime.run import Progress

if TYPE_CHECKING:
    from gridward.grid.network import Network
    from gridward.results.types import StudyResult
    from gridward.studies.n1.result import N1Result
    from gridward.studies.pf.result import PfResult


def pf(
    case: Network | Location,
    *,
    tol: float = POWER_FLOW_TOLERANCE,
    no_q_limits: bool = False,
    out: Location | None = None,
    report: bool | Location = False,
    workers: int | None = None,
    time_limit: float | None = None,
    progress: Callable[[Progress], None] | None = None,
) -> PfResult:
    """AC power flow at the case's set points."""
    run = checked_run(workers, time_limit, progress)
    from gridward.studies.pf.result import PfResult
    from gridward.studies.pf.study import run_pf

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
    rules: RulesChoice | None = None,
    rating: Rating | None = None,
    max_dv: float | None = None,
    from_: StudyResult | Location | None = None,
    tol: float = POWER_FLOW_TOLERANCE,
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
    from gridward.grid.network_state import network_in_state
    from gridward.grid.penalty import allowed_violation
    from gridward.results.additions import CONTROLS, control_table, stored_controls, stored_state
    from gridward.results.types import tables_of, terms_of, with_options, with_table
    from gridward.studies.n1.result import N1Result
    from gridward.studies.n1.study import run_n1
    from gridward.studies.security import network_under

    options = checked_security(
        response=response, ramp=ramp, rules=rules, rating=rating, max_dv=max_dv
    )
    tol, output = checked_tolerance(tol), Output(N1Result, out, report)
    earlier, folder = earlier_result(from_), output.folder
    if earlier is not None and terms_of(earlier).dc:
        raise InputError("the result to start from is a DC OPF, which has no AC voltages")
    if folder and isinstance(from_, str | PathLike) and folder.resolve() == Path(from_).resolve():
        raise InputError("the output would replace the result to start from; choose another folder")
    network = network_under(network_of(case), options)
    base, moved = None, None
    if earlier is not None:
        tables, tolerance = tables_of(earlier), allowed_violation(earlier.tol)
        base = stored_state(network, tables, tolerance)
        moved = stored_controls(network, tables, tolerance)
        network = network_in_state(moved.with_shunt_ranges(network), base)
    chosen, warnings = chosen_contingencies(network, contingencies, outages)

    def study() -> N1Result:
        result = run_n1(
            network,
            chosen,
            run,
            options=options,
            base=base,
            tol=tol,
            q_limits=not no_q_limits,
            balanced_to=allowed_violation(earlier.tol if earlier else tol),
        )
        if moved and base is not None:
            result = with_table(result, CONTROLS, control_table(network, moved, base))
        return replace(with_options(result, options), from_saved=base is not None)

    return output.keep(solve(study, run, warnings))
