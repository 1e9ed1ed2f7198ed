"""Checks of the public functions' arguments. Importing this loads no numerical library.

Each returns the value in the form that the studies take, or raises `InputError`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from dataclasses import replace
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import TypeVar, get_args

from gridward.errors import InputError
from gridward.options import ExecutorName, Rating, Response, RulesChoice, SecurityOptions
from gridward.runtime.budget import TimeBudget
from gridward.runtime.run import Progress, Run

Item = TypeVar("Item")
Location = str | PathLike[str]
Executors = Executor | ExecutorName | None


def checked_run(
    workers: int | None,
    time_limit: float | None,
    progress: Callable[[Progress], None] | None,
    executor: Executors = None,
    mpi: bool = False,
    task_timeout: float | None = None,
) -> Run:
    """The run that is asked for; its time limit starts now. With `mpi`, only rank 0 returns."""
    if time_limit is None:
        time_limit = math.inf
    if not is_number(time_limit) or not time_limit > 0:
        raise InputError(f"the time limit must be a positive number of seconds, not {time_limit!r}")
    if progress is not None and not callable(progress):
        raise InputError("progress must be a function that takes a Progress")
    budget = TimeBudget(float(time_limit))
    from gridward.parallel.scheduler import Scheduler

    scheduler = Scheduler.on(executor, workers, task_timeout, mpi)
    run = Run(workers=scheduler.engine.threads, budget=budget, scheduler=scheduler)
    return run if progress is None else replace(run, report=progress)


def is_number(value: object, kind: type = Real) -> bool:
    """Whether it is a number of this kind. True and False are not, although Python says so."""
    return isinstance(value, kind) and not isinstance(value, bool)


def checked_tolerance(tol: float) -> float:
    """A convergence tolerance, per unit."""
    if not is_number(tol) or not 0 < tol < 1:
        raise InputError(f"tol must be a number between 0 and 1, not {tol!r}")
    return float(tol)


def checked_gap(gap: float) -> float:
    """The relative gap at which a mixed-integer study stops."""
    if not is_number(gap) or not 0 <= gap < 1:
        raise InputError(f"the gap must be a fraction from 0 to below 1 (0.01 is 1 %), not {gap!r}")
    return float(gap)


def checked_ramp(ramp: float | None, response: Response = "corrective") -> float:
    """A ramp limit as a share of Pmax, or NaN if none is given."""
    if ramp is None:
        return math.nan
    if not is_number(ramp) or not 0 <= ramp < math.inf:
        raise InputError(f"ramp must be a fraction of Pmax, zero or more, not {ramp!r}")
    if response != "corrective":
        raise InputError("a ramp limits redispatch, so it needs the corrective response")
    return float(ramp)


def checked_security(
    *,
    response: Response,
    ramp: float | None,
    rules: RulesChoice | None,
    rating: Rating | None,
    max_dv: float | None,
) -> SecurityOptions:
    """The keywords that `n1` and `scopf` share, as one object."""
    checked_choice("response", response, get_args(Response))
    if rules is not None:
        checked_choice("rules", rules, get_args(RulesChoice))
    if rating is not None:
        checked_choice("the rating", rating, get_args(Rating))
    if max_dv is not None and not (is_number(max_dv) and 0 < max_dv < 1):
        raise InputError(f"max_dv must be per unit, between 0 and 1 (0.05 is 5 %), not {max_dv!r}")
    return SecurityOptions(
        response=response,
        ramp=checked_ramp(ramp, response),
        rules=rules,
        rating=rating,
        max_dv=math.nan if max_dv is None else float(max_dv),
    )


def checked_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    """Raise `InputError` unless `value` is one of `choices`."""
    if value not in choices:
        raise InputError(f"{name} must be {' or '.join(choices)}, not {value!r}")


def checked_path(name: str, value: object) -> Path:
    """A path that the system can open. `name` is what an error calls it."""
    if not isinstance(value, str | PathLike) or not str(value) or "\0" in str(value):
        shown = repr(value) if isinstance(value, str | None) else f"a {type(value).__name__}"
        raise InputError(f"{name} must be a path, not {shown}")
    return Path(value)


def checked_file_or_items(name: str, given: Location | Iterable[Item] | None) -> Path | list[Item]:
    """The path of a file, or else the items as a list. One item alone is a list of one."""
    if isinstance(given, str | PathLike):
        return checked_path(name, given)
    if given is None:
        return []
    return list(given) if isinstance(given, Iterable) else [given]


def checked_price(name: str, price: float, may_be_zero: bool = False) -> float:
    """A price in $/h for each unit of violation."""
    if not is_number(price) or not 0 <= price < math.inf or not (price or may_be_zero):
        least = "zero or more" if may_be_zero else "above zero"
        raise InputError(f"the {name} must be a number of $/h, {least}, not {price!r}")
    return float(price)
