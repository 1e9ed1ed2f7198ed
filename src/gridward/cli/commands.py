"""The commands and their flags. Each hands its arguments to the function of the same name."""

from typing import Annotated

import typer
from typer import Argument, Option

from gridward import __version__, api
from gridward.cli.shell import execute, solver_arguments
from gridward.errors import InputError

app = typer.Typer(
    add_completion=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)

Case = Annotated[
    str,
    Argument(
        metavar="CASE",
        help="A MATPOWER or PSS/E file, a folder with one case, pglib:NAME, or example.",
    ),
]
Json = Annotated[bool, Option("--json", help="Print one JSON object and nothing else.")]
Out = Annotated[str | None, Option(metavar="DIR", help="Write result.json and a CSV per table.")]
Workers = Annotated[
    int | None, Option(metavar="N", help="Busy threads in all.  [default: the usable cores]")
]
TimeLimit = Annotated[
    float | None,
    Option(metavar="S", help="Stop this many seconds after the start, with the best so far."),
]
Tol = Annotated[float, Option(metavar="X", help="Convergence tolerance, per unit.")]
NoQLimits = Annotated[bool, Option("--no-q-limits", help="Do not switch between PV and PQ.")]
Contingencies = Annotated[
    str | None,
    Option(
        metavar="X",
        help="A file, branches, generators or all.  [default: the case's own list, else all]",
    ),
]
Outages = Annotated[
    str | None, Option(metavar="3,17", help="Only these 1-based rows of the branch table.")
]
Limits = Annotated[
    str | None, Option(metavar="FILE", help="Your own limits on sums of flows and outputs.")
]
Response = Annotated[
    str,
    Option(
        metavar="X",
        help="Who makes up for lost power: droop, slack (the reference bus), "
        "or corrective (redispatch within ramp limits).",
    ),
]
Ramp = Annotated[
    float | None,
    Option(
        metavar="F",
        help="With corrective: the share of Pmax by which a unit may move.  "
        "[default: RAMP_10, else 0.1]",
    ),
]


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


@app.command()
def scopf(
    case: Case,
    contingencies: Contingencies = None,
    outages: Outages = None,
    response: Response = "droop",
    ramp: Ramp = None,
    method: Annotated[
        str, Option(metavar="X", help="auto, surrogate, or schur (every outage an explicit block).")
    ] = "auto",
    limits: Limits = None,
    hard: Annotated[
        bool, Option("--hard", help="Every limit is a constraint rather than a penalty.")
    ] = False,
    tol: Tol = api.OPTIMISATION_TOL,
    time_limit: TimeLimit = None,
    workers: Workers = None,
    out: Out = None,
    go_solution: Annotated[
        bool, Option("--go-solution", help="Also write solution1.txt and solution2.txt to --out.")
    ] = False,
    json: Json = False,
) -> int:
    """The cheapest AC dispatch that survives the contingencies."""
    return execute(
        api.scopf,
        case,
        json=json,
        contingencies=contingencies,
        outages=_rows(outages),
        response=response,
        ramp=ramp,
        method=method,
        limits=limits,
        hard=hard,
        go_solution=go_solution,
        **solver_arguments(tol, time_limit, workers, out),
    )


@app.command()
def opf(
    case: Case,
    dc: Annotated[bool, Option("--dc", help="Use the DC approximation.")] = False,
    limits: Limits = None,
    taps: Annotated[
        str | None, Option(metavar="MIN,MAX", help="Let every transformer's tap ratio move.")
    ] = None,
    shifts: Annotated[
        str | None, Option(metavar="MIN,MAX", help="Let every phase shifter move; in degrees.")
    ] = None,
    controls: Annotated[
        str | None, Option(metavar="FILE", help="Single taps, shifts and shunts that may move.")
    ] = None,
    from_: Annotated[
        str | None, Option("--from", metavar="DIR", help="Start from this saved result.")
    ] = None,
    tol: Tol = api.OPTIMISATION_TOL,
    time_limit: TimeLimit = None,
    workers: Workers = None,
    out: Out = None,
    json: Json = False,
) -> int:
    """AC optimal power flow with hard limits, and nodal prices."""
    return execute(
        api.opf,
        case,
        json=json,
        dc=dc,
        limits=limits,
        taps=_range("--taps", taps),
        shifts=_range("--shifts", shifts),
        controls=controls,
        from_=from_,
        **solver_arguments(tol, time_limit, workers, out),
    )


@app.command()
def pf(
    case: Case,
    no_q_limits: NoQLimits = False,
    tol: Tol = api.POWER_FLOW_TOL,
    time_limit: TimeLimit = None,
    workers: Workers = None,
    out: Out = None,
    json: Json = False,
) -> int:
    """AC power flow at the case's set points."""
    common = solver_arguments(tol, time_limit, workers, out)
    return execute(api.pf, case, json=json, no_q_limits=no_q_limits, **common)


@app.command()
def n1(
    case: Case,
    contingencies: Contingencies = None,
    outages: Outages = None,
    response: Response = "droop",
    ramp: Ramp = None,
    from_: Annotated[
        str | None, Option("--from", metavar="DIR", help="Start from this saved dispatch.")
    ] = None,
    no_q_limits: NoQLimits = False,
    tol: Tol = api.POWER_FLOW_TOL,
    time_limit: TimeLimit = None,
    workers: Workers = None,
    out: Out = None,
    json: Json = False,
) -> int:
    """The AC state after each contingency, worst first."""
    return execute(
        api.n1,
        case,
        json=json,
        contingencies=contingencies,
        outages=_rows(outages),
        response=response,
        ramp=ramp,
        from_=from_,
        no_q_limits=no_q_limits,
        **solver_arguments(tol, time_limit, workers, out),
    )


@app.command()
def verify(
    case: Case,
    folder: Annotated[str, Argument(metavar="DIR", help="A result that --out saved.")],
    workers: Workers = None,
    json: Json = False,
) -> int:
    """Recompute a saved result from the physics; exit 1 if it is wrong."""
    return execute(api.verify, case, json=json, result=folder, workers=workers)


@app.command()
def info(case: Case, json: Json = False) -> int:
    """What was read, assumed and left out."""
    return execute(api.info, case, json=json, computes=False)


def _range(flag: str, text: str | None) -> tuple[float, float] | None:
    if text is None:
        return None
    try:
        low, high = map(float, text.split(","))
    except ValueError:
        raise InputError(f"{flag} takes two numbers, MIN,MAX, not {text!r}") from None
    return low, high


def _rows(outages: str | None) -> list[int] | None:
    try:
        return None if outages is None else [int(row) for row in outages.split(",")]
    except ValueError:
        raise InputError(f"--outages takes row numbers, as in 3,17, not {outages!r}") from None
