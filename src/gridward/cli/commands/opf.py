"""`gridward opf`."""

from typing import Annotated

from typer import Option

from gridward.api import opf as api
from gridward.cli.commands import flags
from gridward.cli.shell import computing, finish, time_left
from gridward.errors import InputError
from gridward.options import OPTIMISATION_TOLERANCE


def opf(
    case: flags.Case,
    dc: Annotated[bool, Option("--dc", help="Use the DC approximation.")] = False,
    limits: flags.Limits = None,
    taps: Annotated[
        str | None, Option(metavar="MIN,MAX", help="Let every transformer's tap ratio move.")
    ] = None,
    shifts: Annotated[
        str | None, Option(metavar="MIN,MAX", help="Let every phase shifter move; in degrees.")
    ] = None,
    controls: Annotated[
        str | None, Option(metavar="FILE", help="Single taps, shifts and shunts that may move.")
    ] = None,
    uniform_price: flags.UniformPrice = None,
    from_: Annotated[
        str | None, Option("--from", metavar="DIR", help="Start from this saved result.")
    ] = None,
    tol: flags.Tol = OPTIMISATION_TOLERANCE,
    time_limit: flags.TimeLimit = None,
    workers: flags.Workers = None,
    out: flags.Out = None,
    report: flags.Report = False,
    json: flags.Json = False,
) -> int:
    """AC optimal power flow with hard limits, and nodal prices (LMPs)."""
    with computing(workers, ["verifier"]) as progress:
        result = api.opf(
            case,
            dc=dc,
            limits=limits,
            taps=_range("--taps", taps),
            shifts=_range("--shifts", shifts),
            controls=controls,
            uniform_price=uniform_price,
            from_=from_,
            tol=tol,
            time_limit=time_left(time_limit),
            workers=workers,
            out=out,
            report=report,
            progress=progress,
        )
    return finish(result, json=json, out=out, report=report)


def _range(flag: str, text: str | None) -> tuple[float, float] | None:
    if text is None:
        return None
    try:
        low, high = map(float, text.split(","))
    except ValueError:
        raise InputError(f"{flag} takes two numbers, MIN,MAX, not {text!r}") from None
    return low, high
