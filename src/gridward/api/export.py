"""Writing a case, with or without a solved point, for other tools."""

from __future__ import annotations

from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from gridward import __version__
from gridward.api.cases import info, network_of
from gridward.api.stored import earlier_result
from gridward.arguments import Location, checked_path
from gridward.errors import Fault, InputError

if TYPE_CHECKING:
    from gridward.grid.network import Network
    from gridward.results.types import StudyResult
    from gridward.studies.info import InfoResult


def export(
    case: Network | Location,
    out: Location,
    *,
    from_: StudyResult | Location | None = None,
    period: int | None = None,
) -> InfoResult:
    """Write the case as a MATPOWER `.m` or `.mat` file, at the point of a result if one is given.

    Returns what `info` says of that file, with warnings about what its format cannot hold.
    """
    from gridward.formats.matpower.writer import write_matpower
    from gridward.studies.solved_case import solved_case

    path = checked_path("the output file", out)
    if path.suffix.lower() not in (".m", ".mat"):
        raise InputError(Fault("the name of the output file must end in .m or .mat", str(path)))
    network = network_of(case)
    if isinstance(case, str | PathLike) and _is_same_file(path, Path(case)):
        raise InputError(Fault("this is the case itself; write to another file", str(path)))
    solved = solved_case(network, earlier_result(from_, may_have_periods=True), period)
    notes = [f"{network.name}{solved.description}, written by Gridward {__version__}."]
    lost = write_matpower(
        path, solved.network, solved.point, solved.prices, notes + solved.warnings
    )
    return replace(
        info(path), warnings=(*network.warnings, *solved.warnings, *lost), assumptions=()
    )


def _is_same_file(first: Path, second: Path) -> bool:
    try:
        return first.samefile(second)
    except OSError:
        return False
