"""`gridward info` and `gridward verify`, which take what any solver takes."""

from typing import Annotated

from typer import Argument

from gridward.api import cases
from gridward.api.verify import verify as verify_result
from gridward.cli.commands import flags
from gridward.cli.shell import computing, finish

Files = Annotated[
    list[str],
    Argument(metavar="CASE...", help="One case, or each scenario's file of a unit commitment."),
]


def info(case: Files, json: flags.Json = False) -> int:
    """What was read, assumed and left out."""
    return finish(cases.info(_one_or_all(case)), json=json)


def verify(
    case: Files, result: flags.Saved, workers: flags.Workers = None, json: flags.Json = False
) -> int:
    """Recompute a saved result from the physics; exit 1 if it is wrong."""
    with computing(workers) as progress:
        checked = verify_result(_one_or_all(case), result, workers=workers, progress=progress)
    return finish(checked, json=json)


def _one_or_all(files: list[str]) -> str | list[str]:
    return files[0] if len(files) == 1 else files
