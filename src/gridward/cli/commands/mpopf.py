"""`gridward mpopf`."""

from typing import Annotated

from typer import Option

from gridward.api import mpopf as api
from gridward.cli.commands import flags
from gridward.cli.shell import computing, finish, time_left
from gridward.options import OPTIMISATION_TOLERANCE


def mpopf(
    case: flags.Case,
    profile: Annotated[
        str, Option(metavar="FILE", help="A row for each period: load, and optionally time.")
    ],
    storage: Annotated[
        str | None, Option(metavar="FILE", help="A row for each storage unit.")
    ] = None,
    periods: Annotated[
        int | None, Option(metavar="N", help="Only the first so many rows of the profile.")
    ] = None,
    ramp: Annotated[
        float | None,
        Option(
            metavar="F",
            help="The share of Pmax by which a unit may move in an hour.  "
            "[default: as the case says, else any]",
        ),
    ] = None,
    time_zone: Annotated[
        str | None,
        Option(metavar="NAME", help="Of the profile's local times, as in Europe/Berlin."),
    ] = None,
    limits: flags.Limits = None,
    uniform_price: flags.UniformPrice = None,
    low_memory: Annotated[
        bool, Option("--low-memory", help="Store no factors, even where there is room.")
    ] = False,
    tol: flags.Tol = OPTIMISATION_TOLERANCE,
    time_limit: flags.TimeLimit = None,
    workers: flags.Workers = None,
    mpi: flags.Mpi = False,
    out: flags.Out = None,
    report: flags.Report = False,
    json: flags.Json = False,
) -> int:
    """Multi-period AC optimal power flow with storage and ramp limits."""
    with computing(workers, () if mpi else ["verifier"]) as progress:
        result = api.mpopf(
            case,
            profile=profile,
            storage=storage,
            periods=periods,
            ramp=ramp,
            time_zone=time_zone,
            limits=limits,
            uniform_price=uniform_price,
            low_memory=low_memory,
            tol=tol,
            time_limit=time_left(time_limit),
            workers=workers,
            mpi=mpi,
            out=out,
            report=report,
            progress=progress,
        )
    return finish(result, json=json, out=out, report=report)
