"""`scopf`."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Literal, get_args

from gridward.api.cases import limited, network_of, priced, select, under_rules
from gridward.api.solving import OPTIMISATION_TOL, Output, solve
from gridward.arguments import (
    Executors,
    Location,
    checked_choice,
    checked_price,
    checked_ramp,
    checked_run,
    checked_tolerance,
)
from gridward.errors import InputError
from gridward.runtime.run import Progress, Run

if TYPE_CHECKING:
    from gridward.grid.contingency_set import Response
    from gridward.grid.network import Network
    from gridward.grid.ratings import Rating
    from gridward.grid.user_limits import Limit
    from gridward.results.types import (
        ScopfResult,
    )

Method = Literal["auto", "surrogate", "schur", "pridec"]

VIOLATION_PRICE, RELIEF_PRICE = 2000.0, 100.0
_GO_FILES = ("solution1.txt", "solution2.txt")


def scopf(
    case: Network | Location,
    *,
    contingencies: Location | None = None,
    outages: Iterable[int] | str | None = None,
    response: Response = "droop",
    ramp: float | None = None,
    rules: Literal["operator", "go"] | None = None,
    rating: Rating | None = None,
    method: Method = "auto",
    limits: Location | Iterable[Limit] | None = None,
    hard: bool = False,
    violation_price: float = VIOLATION_PRICE,
    relief_price: float = RELIEF_PRICE,
    uniform_price: float | None = None,
    tol: float = OPTIMISATION_TOL,
    out: Location | None = None,
    report: bool | Location = False,
    go_solution: bool = False,
    resume: bool = False,
    workers: int | None = None,
    executor: Executors = None,
    mpi: bool = False,
    task_timeout: float | None = None,
    time_limit: float | None = None,
    progress: Callable[[Progress], None] | None = None,
) -> ScopfResult:
    """The cheapest AC dispatch that survives the contingencies.

    At the time limit, or on Ctrl-C, it returns the best verified point so far. With `out` it
    keeps a checkpoint there, from which `resume` goes on.
    """
    run = checked_run(workers, time_limit, progress, executor, mpi, task_timeout)
    from gridward.grid.contingency_set import Response
    from gridward.grid.penalty import ViolationPrices
    from gridward.grid.rules import GO
    from gridward.results.build import has_point
    from gridward.results.types import ScopfResult
    from gridward.studies.scopf.study import run_scopf

    checked_choice("response", response, get_args(Response))
    checked_choice("method", method, get_args(Method))
    share = checked_ramp(ramp, response)
    if method == "surrogate" and (hard or response == "corrective"):
        lacking = "hard limits" if hard else "the corrective response"
        raise InputError(f"the surrogate method cannot handle {lacking}; use auto or schur")
    if method == "pridec" and hard:
        raise InputError("the pridec method cannot handle hard limits; use auto or schur")
    if go_solution and response == "corrective":
        raise InputError("a GO solution cannot express the corrective response")
    if go_solution and out is None:
        raise InputError("a GO solution needs an output folder (--out)")
    tol = checked_tolerance(tol)
    output = Output(ScopfResult, out, report, bool(resume), _GO_FILES if go_solution else ())
    highest = checked_price("violation price", violation_price)
    # Relieving a limit is never worth more than holding it.
    prices = ViolationPrices(
        highest, min(checked_price("relief price", relief_price, True), highest)
    )
    network, own_rules = under_rules(network_of(case), rules, rating)
    network, terms = limited(priced(network, uniform_price), limits)
    if go_solution and rules == "operator":
        raise InputError("a GO solution needs the competition's rules (--rules go)")
    if go_solution:  # its files have a state for every outage, which only those rules promise
        own_rules = GO
    chosen, warnings = select(network, contingencies, outages)
    has_prices = (violation_price, relief_price) != (VIOLATION_PRICE, RELIEF_PRICE)
    if has_prices and (hard or own_rules.has_recourse):
        why = "--hard waives no limit" if hard else "the competition's rules have their own"
        warnings.append(f"the violation and relief prices play no part, since {why}")
    result = solve(
        lambda: run_scopf(
            network,
            chosen,
            run,
            method=method,
            rules=own_rules,
            prices=prices,
            response=response,
            tol=tol,
            hard=bool(hard),
            ramp=share,
            checkpoint=output.checkpoint,
        ),
        run,
        warnings,
        terms,
    )
    result = replace(result, rating=rating)
    if go_solution and output.folder is not None and has_point(result):
        unhurried = replace(run, deadline=math.inf)
        return output.keep(
            result, partial(_save_with_go_solution, network, result, output.folder, unhurried)
        )
    return output.keep(result)


def _save_with_go_solution(network: Network, result: ScopfResult, folder: Path, run: Run) -> None:
    from gridward.formats.go_solution import write_go_solution
    from gridward.results.types import save
    from gridward.studies.replay import Replay

    replay = Replay(network, result)
    states = replay.states(run)
    save(result, folder, lambda draft: write_go_solution(draft, network, replay.base, states))
