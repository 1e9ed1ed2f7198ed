"""The public function `mpopf`, and the horizon that a stored result of it describes."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from numbers import Integral
from os import PathLike
from typing import TYPE_CHECKING, Any

from gridward.api.cases import network_of, with_objective, with_user_limits
from gridward.api.solving import Output, solve
from gridward.arguments import (
    Location,
    checked_path,
    checked_ramp,
    checked_run,
    checked_tolerance,
    is_number,
)
from gridward.errors import InputError
from gridward.options import OPTIMISATION_TOLERANCE
from gridward.runtime.run import Progress

if TYPE_CHECKING:
    import pandas as pd

    from gridward.formats.sheets import Source
    from gridward.grid.horizon import Horizon
    from gridward.grid.network import Network
    from gridward.grid.user_limits import Limit
    from gridward.studies.mpopf.result import MpopfResult


def mpopf(
    case: Network | Location,
    profile: Location | pd.DataFrame | pd.Series[Any],
    storage: Location | pd.DataFrame | None = None,
    *,
    periods: int | None = None,
    ramp: float | None = None,
    time_zone: str | None = None,
    limits: Location | Iterable[Limit] | None = None,
    uniform_price: float | None = None,
    low_memory: bool = False,
    tol: float = OPTIMISATION_TOLERANCE,
    out: Location | None = None,
    report: bool | Location = False,
    workers: int | None = None,
    mpi: bool = False,
    time_limit: float | None = None,
    progress: Callable[[Progress], None] | None = None,
) -> MpopfResult:
    """The cheapest schedule of generators and storage over the periods of `profile`.

    `periods` keeps the profile's first rows. `ramp` lets each generator move by this share of its
    Pmax in an hour. `time_zone` is for time stamps that name none. `low_memory` factors periods
    anew instead of storing them, which otherwise happens only as far as memory runs short.
    """
    run = checked_run(workers, time_limit, progress, mpi=mpi)
    from gridward.formats import times
    from gridward.formats.case_storage import with_case_storage
    from gridward.formats.profiles import read_profile
    from gridward.formats.storage import read_storage
    from gridward.grid.horizon import Horizon, Storage
    from gridward.studies.mpopf.options import MpopfOptions
    from gridward.studies.mpopf.result import MpopfResult
    from gridward.studies.mpopf.study import most_periods, run_mpopf

    tol, output = checked_tolerance(tol), Output(MpopfResult, out, report)
    if periods is not None and not (is_number(periods, Integral) and periods >= 1):
        raise InputError(f"periods must be a whole number of at least 1, not {periods!r}")
    share = checked_ramp(ramp)
    zone = None if time_zone is None else times.time_zone(time_zone)
    network, terms = with_user_limits(_costed(network_of(case), uniform_price), limits)
    most = most_periods(network, run.scheduler.ranks)
    loads, warnings = read_profile(_source("profile", profile), network, periods, zone, most)
    units, more = Storage.none(), list[str]()
    if storage is not None:
        units, more = read_storage(_source("storage", storage), network)
    horizon, notes = with_case_storage(Horizon(network, loads, units, share))
    study = partial(
        run_mpopf, horizon, run, tol=tol, options=MpopfOptions(low_memory=bool(low_memory))
    )
    return output.keep(solve(study, run, [*warnings, *more, *notes], terms))


def stored_horizon(network: Network, stored: MpopfResult) -> Horizon:
    """The horizon that `stored` was solved for, read from its own tables as a user's input is."""
    import pandas as pd

    from gridward.formats.case_storage import with_case_storage
    from gridward.formats.profiles import read_profile
    from gridward.formats.storage import read_storage
    from gridward.grid.horizon import Horizon, Storage
    from gridward.grid.user_limits import with_limits
    from gridward.results.additions import stored_limits
    from gridward.results.types import tables_of
    from gridward.studies.mpopf.result import PROFILE, STORAGE_UNITS

    tables = tables_of(stored)
    if PROFILE not in tables or "period" not in tables[PROFILE].columns:
        raise InputError(f"the result has no table {PROFILE}, or that has no periods")
    price = None if math.isnan(stored.uniform_price) else stored.uniform_price
    network = with_limits(_costed(network, price), stored_limits(tables))
    frame = pd.DataFrame(tables[PROFILE].columns).sort_values("period")
    if frame["period"].tolist() != list(range(1, len(frame) + 1)):
        raise InputError(f"{PROFILE}.csv: the periods are not numbered 1, 2, 3, ...")
    profile, _ = read_profile(frame.drop(columns="time", errors="ignore"), network)
    if "time" in frame:
        profile = replace(profile, times=frame["time"].to_numpy(str))
    units = Storage.none()
    if stored.storage_units and STORAGE_UNITS not in tables:
        raise InputError(f"the result has no table {STORAGE_UNITS}")
    if STORAGE_UNITS in tables:
        units, _ = read_storage(pd.DataFrame(tables[STORAGE_UNITS].columns), network)
    return with_case_storage(Horizon(network, profile, units, stored.ramp))[0]


def _costed(network: Network, uniform_price: float | None) -> Network:
    if network.generators.p_cost is None and uniform_price is None:
        raise InputError(f"{network.name} has no generator costs; give a uniform price")
    return with_objective(network, uniform_price)


def _source(name: str, given: Any) -> Source:
    if isinstance(given, str | PathLike):
        return checked_path(name, given)
    import pandas as pd

    if not isinstance(given, pd.DataFrame | pd.Series):
        raise InputError(f"{name} must be a path or a pandas frame, not {type(given).__name__}")
    return given.rename("load") if isinstance(given, pd.Series) and given.name is None else given
