"""`gridward smip`."""

from typing import Annotated

from typer import Argument

from gridward.api import smip as api
from gridward.cli.commands import flags
from gridward.cli.shell import computing, finish, time_left


def smip(
    case: Annotated[
        str, Argument(metavar="FILE.cor", help="The core file, with .tim and .sto beside it.")
    ],
    method: flags.MipMethod = "auto",
    gap: flags.Gap = api.GAP,
    time_limit: flags.TimeLimit = None,
    workers: flags.Workers = None,
    executor: flags.Executor = None,
    mpi: flags.Mpi = False,
    task_timeout: flags.TaskTimeout = None,
    out: flags.Out = None,
    report: flags.Report = False,
    resume: flags.Resume = False,
    json: flags.Json = False,
) -> int:
    """Any two-stage stochastic MIP in SMPS files."""
    with computing(workers) as progress:
        result = api.smip(
            case,
            method=method,
            gap=gap,
            time_limit=time_left(time_limit),
            workers=workers,
            executor=executor,
            mpi=mpi,
            task_timeout=task_timeout,
            out=out,
            report=report,
            resume=resume,
            progress=progress,
        )
    return finish(result, json=json, out=out, report=report)
