"""The public function `opf`."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

from gridward.api.cases import network_of, with_objective, with_user_limits
from gridward.api.solving import Output, solve
from gridward.api.stored import earlier_result
from gridward.arguments import (
    Location,
    checked_file_or_items,
    checked_run,
    checked_tolerance,
)
from gridward.errors import InputError
from gridward.options import OPTIMISATION_TOLERANCE
from gridward.runtime.run import Progress

if TYPE_CHECKING:
    from gridward.grid.network import Network
    from gridward.grid.user_controls import Control
    from gridward.grid.user_limits import Limit
    from gridward.results.types import StudyResult
    from gridward.studies.opf.result import OpfResult


def opf(
    case: Network | Location,
    *,
    dc: bool = False,
    limits: Location | Iterable[Limit] | None = None,
    controls: Location | Iterable[Control] | None = None,
    taps: tuple[float, float] | None = None,
    shifts: tuple[float, float] | None = None,
    uniform_price: float | None = None,
    from_: StudyResult | Location | None = None,
    tol: float = OPTIMISATION_TOLERANCE,
    out: Location | None = None,
    report: bool | Location = False,
    workers: int | None = None,
    time_limit: float | None = None,
    progress: Callable[[Progress], None] | None = None,
) -> OpfResult:
    """Optimal power flow with hard limits, and its LMPs and shadow prices.

    `taps` and `shifts` are ranges, the second in degrees, for all transformers and all phase
    shifters. Starting `from_` an earlier result saves work after loads or costs have changed.
    `uniform_price` replaces every unit's cost; a case with no costs is redispatched least.
    """
    run = checked_run(workers, time_limit, progress)
    from gridward.formats.limits_and_controls import read_controls
    from gridward.grid.user_controls import choose_controls
    from gridward.studies.opf.result import OpfResult
    from gridward.studies.opf.study import run_opf

    tol, output = checked_tolerance(tol), Output(OpfResult, out, report)
    if dc and any(given is not None for given in (controls, taps, shifts)):
        raise InputError("the DC model has no controls; leave out dc, or controls, taps and shifts")
    earlier = earlier_result(from_)
    network, terms = with_user_limits(with_objective(network_of(case), uniform_price), limits)
    if faults := [
        t.fault("has a q, which the DC model lacks") for t in terms if dc and t.term == "q"
    ]:
        raise InputError(faults)
    listed = read_controls(checked_file_or_items("controls", controls))
    movable, warnings = choose_controls(network, listed, taps, shifts)
    result = solve(
        lambda: run_opf(network, run, tol=tol, dc=bool(dc), controls=movable, earlier=earlier),
        run,
        warnings,
        terms,
    )
    return output.keep(result)
