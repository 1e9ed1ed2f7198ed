"""`gridward pf` and `gridward n1`."""

from typing import Annotated

from typer import Option

from gridward.api import flows as api
from gridward.cli.commands import flags
from gridward.cli.shell import computing, finish, time_left
from gridward.options import POWER_FLOW_TOLERANCE


def pf(
    case: flags.Case,
    no_q_limits: flags.NoQLimits = False,
    tol: flags.Tol = POWER_FLOW_TOLERANCE,
    time_limit: flags.TimeLimit = None,
    workers: flags.Workers = None,
    out: flags.Out = None,
    report: flags.Report = False,
    json: flags.Json = False,
) -> int:
    """AC power flow at the case's set points."""
    with computing(workers, ["verifier"]) as progress:
        result = api.pf(
            case,
            no_q_limits=no_q_limits,
            tol=tol,
            time_limit=time_left(time_limit),
            workers=workers,
            out=out,
            report=report,
            progress=progress,
        )
    return finish(result, json=json, out=out, report=report)


def n1(
    case: flags.Case,
    contingencies: flags.Contingencies = None,
    outages: flags.Outages = None,
    response: flags.Response = "droop",
    ramp: flags.Ramp = None,
    rules: flags.Rules = None,
    rating: flags.Rating = None,
    max_dv: flags.MaxDv = None,
    from_: Annotated[
        str | None, Option("--from", metavar="DIR", help="Start from this saved dispatch.")
    ] = None,
    no_q_limits: flags.NoQLimits = False,
    tol: flags.Tol = POWER_FLOW_TOLERANCE,
    time_limit: flags.TimeLimit = None,
    workers: flags.Workers = None,
    executor: flags.Executor = None,
    mpi: flags.Mpi = False,
    task_timeout: flags.TaskTimeout = None,
    out: flags.Out = None,
    report: flags.Report = False,
    json: flags.Json = False,
) -> int:
    """The AC state after each contingency, worst first."""
    with computing(workers, () if mpi else ("predictor", "verifier")) as progress:
        result = api.n1(
            case,
            contingencies=contingencies,
            outages=outages,
            response=response,
            ramp=ramp,
            rules=rules,
            rating=rating,
            max_dv=max_dv,
            from_=from_,
            no_q_limits=no_q_limits,
            tol=tol,
            time_limit=time_left(time_limit),
            workers=workers,
            executor=executor,
            mpi=mpi,
            task_timeout=task_timeout,
            out=out,
            report=report,
            progress=progress,
        )
    return finish(result, json=json, out=out, report=report)
