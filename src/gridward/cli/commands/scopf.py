"""`gridward scopf`."""

from typing import Annotated

from typer import Option

from gridward.api import scopf as api
from gridward.cli.commands import flags
from gridward.cli.shell import computing, finish, time_left
from gridward.options import OPTIMISATION_TOLERANCE, ScopfMethod


def scopf(
    case: flags.Case,
    contingencies: flags.Contingencies = None,
    outages: flags.Outages = None,
    response: flags.Response = "droop",
    ramp: flags.Ramp = None,
    rules: flags.Rules = None,
    rating: flags.Rating = None,
    max_dv: flags.MaxDv = None,
    method: Annotated[
        ScopfMethod,
        Option(metavar="X", help="auto, surrogate, schur (every outage a block) or pridec."),
    ] = "auto",
    limits: flags.Limits = None,
    hard: Annotated[
        bool, Option("--hard", help="Hold every limit, whatever it costs, or say why not.")
    ] = False,
    violation_price: Annotated[
        float,
        Option(
            metavar="X",
            help="The most that holding a limit may cost, in $/h for each MVA, MW or 0.001 pu.",
        ),
    ] = api.VIOLATION_PRICE,
    relief_price: Annotated[
        float,
        Option(metavar="X", help="The same for lessening a violation that cannot be removed."),
    ] = api.RELIEF_PRICE,
    uniform_price: flags.UniformPrice = None,
    tol: flags.Tol = OPTIMISATION_TOLERANCE,
    time_limit: flags.TimeLimit = None,
    workers: flags.Workers = None,
    executor: flags.Executor = None,
    mpi: flags.Mpi = False,
    task_timeout: flags.TaskTimeout = None,
    out: flags.Out = None,
    report: flags.Report = False,
    go_solution: Annotated[
        bool, Option("--go-solution", help="Also write solution1.txt and solution2.txt to --out.")
    ] = False,
    resume: flags.Resume = False,
    json: flags.Json = False,
) -> int:
    """The cheapest AC dispatch that survives the contingencies."""
    with computing(workers, () if mpi else ("newton", "predictor")) as progress:
        result = api.scopf(
            case,
            contingencies=contingencies,
            outages=outages,
            response=response,
            ramp=ramp,
            rules=rules,
            rating=rating,
            max_dv=max_dv,
            method=method,
            limits=limits,
            hard=hard,
            violation_price=violation_price,
            relief_price=relief_price,
            uniform_price=uniform_price,
            tol=tol,
            time_limit=time_left(time_limit),
            workers=workers,
            executor=executor,
            mpi=mpi,
            task_timeout=task_timeout,
            out=out,
            report=report,
            go_solution=go_solution,
            resume=resume,
            progress=progress,
        )
    return finish(result, json=json, out=out, report=report)
