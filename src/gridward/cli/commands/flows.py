"""`gridward pf` and `gridward n1`."""

from typing import Annotated

from typer import Option

from gridward.api import flows as api
from gridward.api.solving import POWER_FLOW_TOL
from gridward.cli.commands import flags
from gridward.cli.shell import execute


def pf(
    case: flags.Case,
    no_q_limits: flags.NoQLimits = False,
    tol: flags.Tol = POWER_FLOW_TOL,
    time_limit: flags.TimeLimit = None,
    workers: flags.Workers = None,
    out: flags.Out = None,
    report: flags.Report = False,
    json: flags.Json = False,
) -> int:
    """AC power flow at the case's set points."""
    return execute(api.pf, **locals())


def n1(
    case: flags.Case,
    contingencies: flags.Contingencies = None,
    outages: flags.Outages = None,
    response: flags.Response = "droop",
    ramp: flags.Ramp = None,
    rules: flags.Rules = None,
    rating: flags.Rating = None,
    from_: Annotated[
        str | None, Option("--from", metavar="DIR", help="Start from this saved dispatch.")
    ] = None,
    no_q_limits: flags.NoQLimits = False,
    tol: flags.Tol = POWER_FLOW_TOL,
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
    return execute(api.n1, **locals())
