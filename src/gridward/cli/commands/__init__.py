"""The commands and their flags. Each calls the public function of the same name."""

from typing import Annotated

import typer
from typer import Option

from gridward import __version__
from gridward.cli.commands import (
    checks,
    compiling,
    export,
    flows,
    mpopf,
    opf,
    report,
    scopf,
    scuc,
    smip,
)

app = typer.Typer(
    add_completion=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)

for command in (
    scopf.scopf,
    opf.opf,
    flows.pf,
    flows.n1,
    mpopf.mpopf,
    scuc.scuc,
    smip.smip,
    report.report,
    checks.verify,
    checks.info,
    export.export,
    compiling.compile,
):
    app.command()(command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"gridward {__version__}")
        raise typer.Exit


@app.callback()
def gridward(
    version: Annotated[
        bool, Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Fast, verified AC security-constrained optimal power flow.

    Try: gridward scopf example
    """
