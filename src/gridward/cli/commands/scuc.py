"""`gridward scuc`."""

from typing import Annotated

from typer import Argument, Option

from gridward.api import scuc as api
from gridward.cli.commands import flags
from gridward.cli.shell import computing, finish, time_left


def scuc(
    case: Annotated[
        list[str],
        Argument(
            metavar="INSTANCE...",
            help="A WECC folder; UnitCommitment.jl JSON, one file for each scenario; "
            "or PGLib-UC JSON, as a file or like pglib:rts_gmlc/2020-01-27.",
        ),
    ],
    day: Annotated[
        str | None, Option(metavar="X", help="Of a WECC folder: the day, as in SpringWD.")
    ] = None,
    wind: Annotated[
        str | None,
        Option(metavar="1,2,3", help="Of a WECC folder: the wind samples, or 1-10.  [default: 1]"),
    ] = None,
    contingencies: Annotated[
        str | None,
        Option(
            metavar="X",
            help="Line outages: all, none, or names as in L321,L326.  "
            "[default: the instance's own list; all for WECC]",
        ),
    ] = None,
    no_shedding: Annotated[bool, Option("--no-shedding", help="Serve all the load.")] = False,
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
    """Security-constrained unit commitment."""
    with computing(workers) as progress:
        result = api.scuc(
            case,
            day=day,
            wind=wind,
            contingencies=contingencies,
            no_shedding=no_shedding,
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
