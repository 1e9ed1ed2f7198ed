"""The arguments and flags that commands share."""

from typing import Annotated

from typer import Argument, Option

from gridward import options

Case = Annotated[
    str,
    Argument(
        metavar="CASE",
        help="A MATPOWER or PSS/E file, a folder with one case, pglib:NAME, or example.",
    ),
]
Json = Annotated[bool, Option("--json", help="Print one JSON object and nothing else.")]
Out = Annotated[str | None, Option(metavar="DIR", help="Write result.json and a CSV per table.")]
Report = Annotated[
    bool, Option("--report", help="Write report.html, into --out or else the current folder.")
]
Workers = Annotated[
    int | None,
    Option(metavar="N", help="Threads or processes in all.  [default: all cores]"),
]
Executor = Annotated[
    options.ExecutorName | None,
    Option(metavar="X", help="threads (default), or processes, which survive a worker's crash."),
]
Mpi = Annotated[bool, Option("--mpi", help="Use the ranks of `mpiexec -n N gridward ...`.")]
Resume = Annotated[bool, Option("--resume", help="Go on from the checkpoint in --out.")]
TaskTimeout = Annotated[
    float | None,
    Option(metavar="S", help="A task that takes longer has hung, and is retried or given up."),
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
UniformPrice = Annotated[
    float | None, Option(metavar="X", help="Give every unit this one cost, in $/MWh.")
]
Response = Annotated[
    options.Response,
    Option(
        metavar="X",
        help="Who makes up for lost power: droop, area (the struck areas first), "
        "slack (the reference bus), or corrective (redispatch within ramp limits).",
    ),
]
Rules = Annotated[
    options.RulesChoice | None,
    Option(
        metavar="X",
        help="operator, or go for the competition's.  [default: go for a GO case, else operator]",
    ),
]
Rating = Annotated[
    options.Rating | None,
    Option(
        metavar="X", help="A, B or C: the rating after an outage.  [default: C, else B, else A]"
    ),
]
MaxDv = Annotated[
    float | None,
    Option(metavar="X", help="The most by which an outage may change a voltage, per unit."),
]
Ramp = Annotated[
    float | None,
    Option(
        metavar="F",
        help="With corrective: the share of Pmax by which a unit may move.  "
        "[default: RAMP_10, else 0.1]",
    ),
]
MipMethod = Annotated[
    options.MipMethod, Option(metavar="X", help="auto, extensive, benders, dual or dual-sync.")
]
Gap = Annotated[float, Option(metavar="X", help="Stop at this relative gap.")]
Saved = Annotated[str, Argument(metavar="DIR", help="A result that --out saved.")]
