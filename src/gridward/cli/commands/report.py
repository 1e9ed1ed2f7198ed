"""`gridward report`."""

from typing import Annotated

from typer import Option

from gridward.api import report as api
from gridward.cli.commands import flags
from gridward.cli.shell import print_json


def report(
    folder: flags.Saved,
    out: Annotated[
        str | None, Option(metavar="FILE", help="Write the page here.  [default: DIR/report.html]")
    ] = None,
    json: flags.Json = False,
) -> int:
    """Write a saved result as one HTML page that works offline."""
    page = api.report(folder, out=out)
    if json:
        print_json({"report": str(page)})
    else:
        from gridward.cli.printing import print_places

        print_places(None, page)
    return 0
