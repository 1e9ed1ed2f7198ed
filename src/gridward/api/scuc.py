"""The public function `scuc`, and the reading of its instances for `info` and `verify`."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any, get_args

from gridward.api.solving import Output, solve
from gridward.arguments import (
    Executors,
    Location,
    checked_choice,
    checked_gap,
    checked_path,
    checked_run,
    is_number,
)
from gridward.errors import InputError
from gridward.options import MipMethod
from gridward.runtime.run import Progress

if TYPE_CHECKING:
    from gridward.grid.commitment import Instance
    from gridward.studies.info import InfoResult
    from gridward.studies.scuc.result import ScucResult

GAP = 1e-3
_MOST_SAMPLES = 10_000


def scuc(
    case: Location | Sequence[Location],
    *,
    day: str | None = None,
    wind: int | str | Iterable[int] | None = None,
    contingencies: str | Iterable[str] | None = None,
    no_shedding: bool = False,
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
) -> ScucResult:
    """The cheapest commitment of units that serves every scenario and survives the line outages.

    `case` is a WECC folder, from which `day` and `wind` choose, or JSON files of UnitCommitment.jl
    (one for each scenario) or PGLib-UC. At the time limit, or on Ctrl-C, it returns the best
    verified schedule and a valid bound.
    """
    run = checked_run(workers, time_limit, progress, executor, mpi, task_timeout)
    from gridward.formats.commitment.loading import load_instance
    from gridward.grid.commitment import Choices
    from gridward.studies.scuc.result import ScucResult
    from gridward.studies.scuc.study import run_scuc

    checked_choice("method", method, get_args(MipMethod))
    gap = checked_gap(gap)
    if not isinstance(day, str | None):
        raise InputError(f"day must be a name, like SpringWD, not {day!r}")
    choices = Choices(day or "", _samples(wind), _names(contingencies), not no_shedding)
    output = Output(ScucResult, out, report, bool(resume))
    instance = load_instance(_files(case), choices)
    asked = {
        "target_gap": gap,
        "day": choices.day,
        "wind": choices.wind,
        "selection": choices.contingencies,
        "shedding": choices.shedding,
    }
    if (done := output.finished(case, run, asked)) is not None:
        return output.reuse(done)
    study = partial(run_scuc, instance, run, method, gap, choices, output.checkpoint)
    return output.keep(solve(study, run))


def stored_instance(case: Location | Sequence[Location], stored: ScucResult) -> Instance:
    """Read the instance with the choices that the stored result was solved for."""
    from gridward.formats.commitment.loading import load_instance
    from gridward.grid.commitment import Choices

    wind = _samples(stored.wind or None)
    return load_instance(_files(case), Choices(stored.day, wind, stored.selection, stored.shedding))


def describe(case: Location | Sequence[Location]) -> InfoResult:
    """What `info` says of an instance. Of a WECC folder it describes the first day."""
    from gridward.formats.commitment.loading import load_instance
    from gridward.formats.commitment.sources import is_wecc
    from gridward.formats.commitment.wecc import days_of
    from gridward.grid.commitment import Choices
    from gridward.grid.wording import listing
    from gridward.studies.scuc.audit import describe_instance

    files = _files(case)
    days = days_of(files[0]) if is_wecc(files[0]) else []
    info = describe_instance(load_instance(files, Choices(days[0] if days else "")))
    shown = [f"This is wind sample 1 of the first of the days {listing(days, 12)}"] if days else []
    return replace(info, assumptions=(*shown, *info.assumptions))


def _files(case: Location | Sequence[Location]) -> list[Path]:
    from gridward.formats.commitment.sources import files_of

    given: list[Any] = list(case) if isinstance(case, list | tuple) and case else [case]
    for each in given:
        checked_path("a unit commitment instance", each)
    return [path for each in given for path in files_of(each)]


def _samples(wind: int | str | Iterable[int] | None) -> tuple[int, ...]:
    if wind is None:
        return ()
    samples: list[Any] = []
    if isinstance(wind, str):
        for piece in wind.split(","):
            match = re.fullmatch(r"\s*(\d{1,9})\s*(?:-\s*(\d{1,9})\s*)?", piece)
            span = range(int(match[1]), int(match[2] or match[1]) + 1) if match else range(0)
            samples += span[: _MOST_SAMPLES + 1] or [None]
    else:
        samples = list(wind) if isinstance(wind, Iterable) else [wind]
    numbers = [int(s) for s in samples if is_number(s, Integral)]
    if not 0 < len(set(numbers)) == len(samples) <= _MOST_SAMPLES or min(numbers) < 1:
        raise InputError(
            f"wind must name up to {_MOST_SAMPLES:,} different samples by their numbers from 1, "
            f"as in 1,2,3 or 1-10, not {wind!r}"
        )
    return tuple(numbers)


def _names(contingencies: str | Iterable[str] | None) -> tuple[str, ...]:
    if contingencies is None:
        return ()
    if isinstance(contingencies, str):
        return tuple(name.strip() for name in contingencies.split(","))
    names = list(contingencies) if isinstance(contingencies, Iterable) else [contingencies]
    if not all(isinstance(name, str) for name in names):
        raise InputError(f"contingencies must be all, none or names, not {contingencies!r}")
    return tuple(names) or ("none",)
