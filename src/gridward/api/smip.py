"""The public function `smip`."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, get_args

from gridward.api.solving import Output, solve
from gridward.arguments import (
    Executors,
    Location,
    checked_choice,
    checked_gap,
    checked_path,
    checked_run,
)
from gridward.options import MipMethod
from gridward.runtime.run import Progress

if TYPE_CHECKING:
    from gridward.studies.smip.result import SmipResult

GAP = 1e-4


def smip(
    case: Location,
    *,
    method: MipMethod = "auto",
    gap: float = GAP,
    out: Location | None = None,
    report: bool | Location = False,
    resume: bool = False,
    workers: int | None = None,
    executor: Executors = None,
    mpi: bool = False,
    task_timeout: float | None = None,
    time_limit: float | None = None,
    progress: Callable[[Progress], None] | None = None,
) -> SmipResult:
    """Solve a two-stage stochastic MIP. `case` is its .cor file, with .tim and .sto beside it.

    At the time limit, or on Ctrl-C, it returns the best verified point and a valid bound. With
    `out` it keeps a checkpoint there, from which `resume` goes on.
    """
    run = checked_run(workers, time_limit, progress, executor, mpi, task_timeout)
    from gridward.formats.smps import read_smps
    from gridward.studies.smip.result import SmipResult
    from gridward.studies.smip.study import run_smip

    checked_choice("method", method, get_args(MipMethod))
    gap = checked_gap(gap)
    output = Output(SmipResult, out, report, bool(resume))
    named = read_smps(checked_path("the SMPS file", case))
    if (done := output.finished(case, run, {"target_gap": gap})) is not None:
        return output.reuse(done)
    return output.keep(solve(lambda: run_smip(named, run, method, gap, output.checkpoint), run))
