"""`gridward export`."""

from typing import Annotated

from typer import Option

from gridward.api import export as api
from gridward.cli.commands import flags
from gridward.cli.shell import finish


def export(
    case: flags.Case,
    out: Annotated[str, Option(metavar="FILE", help="The .m or .mat file to write.")],
    from_: Annotated[
        str | None, Option("--from", metavar="DIR", help="Write the point of this saved result.")
    ] = None,
    period: Annotated[
        int | None, Option(metavar="N", help="Of a result of mpopf, this period.")
    ] = None,
    json: flags.Json = False,
) -> int:
    """Write a case, or its solution, as a MATPOWER file."""
    return finish(api.export(case, out=out, from_=from_, period=period), json=json)
