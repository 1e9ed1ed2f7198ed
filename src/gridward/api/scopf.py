"""The public function `scopf`."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, get_args

from gridward.api.cases import chosen_contingencies, network_of, with_objective, with_user_limits
from gridward.api.solving import Output, solve
from gridward.arguments import (
    Executors,
    Location,
    checked_choice,
    checked_price,
    checked_run,
    checked_security,
    checked_tolerance,
)
from gridward.errors import InputError
from gridward.options import (
    OPTIMISATION_TOLERANCE,
    Rating,
    Response,
    RulesChoice,
    ScopfMethod,
)
from gridward.runtime.budget import TimeBudget
from gridward.runtime.run import Progress, Run

if TYPE_CHECKING:
    from gridward.grid.network import Network
    from gridward.grid.network_change import Contingency
    from gridward.grid.user_limits import Limit, LimitTerm
    from gridward.studies.scopf.result import ScopfResult

VIOLATION_PRICE, RELIEF_PRICE = 2000.0, 100.0
_GO_FILES = ("solution1.txt", "solution2.txt")


def scopf(
    case: Network | Location,
    *,
    contingencies: Location | None = None,
    outages: Iterable[int] | str | None = None,
    response: Response = "droop",
    ramp: float | None = None,
    rules: RulesChoice | None = None,
    rating: Rating | None = None,
    max_dv: float | None = None,
    method: ScopfMethod = "auto",
    limits: Location | Iterable[Limit] | None = None,
    hard: bool = False,
    violation_price: float = VIOLATION_PRICE,
    relief_price: float = RELIEF_PRICE,
    uniform_price: float | None = None,
    tol: float = OPTIMISATION_TOLERANCE,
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
    keeps a checkpoint there, from which `resume` goes on; if that run had finished, `resume`
    returns its result.
    """
    run = checked_run(workers, time_limit, progress, executor, mpi, task_timeout)
    from gridward.grid.penalty import ViolationPrices
    from gridward.grid.rules import rules_for
    from gridward.results.types import has_point, with_options
    from gridward.studies.scopf.result import ScopfResult
    from gridward.studies.scopf.study import run_scopf
    from gridward.studies.security import network_under

    checked_choice("method", method, get_args(ScopfMethod))
    options = checked_security(
        response=response, ramp=ramp, rules=rules, rating=rating, max_dv=max_dv
    )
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
    given = network_of(case)
    network = network_under(given, options)
    network, terms = with_user_limits(with_objective(network, uniform_price), limits)
    if go_solution and rules == "operator":
        raise InputError("a GO solution needs the competition's rules (--rules go)")
    # The files of a GO solution have a state for every outage, which only those rules promise.
    own_rules = rules_for(network, "go" if go_solution else rules)
    if own_rules.has_recourse and network.limit_settings:
        names = ", ".join(name.replace("_", " ") for name in network.limit_settings)
        raise InputError(f"the competition's rules have no limit on {names}; use --rules operator")
    chosen, warnings = chosen_contingencies(network, contingencies, outages)
    has_prices = (violation_price, relief_price) != (VIOLATION_PRICE, RELIEF_PRICE)
    if has_prices and (hard or own_rules.has_recourse):
        why = "--hard waives no limit" if hard else "the competition's rules have their own"
        warnings.append(f"the violation and relief prices play no part, since {why}")
    asked = vars(options) | {
        "rules": own_rules.name,
        "hard": bool(hard),
        "tol": tol,
        "uniform_price": network.uniform_price,
    }
    if not own_rules.has_recourse:
        asked |= {"violation_price": prices.violation, "relief_price": prices.relief}
    done = output.finished(given, run, asked, partial(_other_inputs, network, chosen, terms))
    if done is not None:
        return output.reuse(done, _go_writer(network, done, run) if go_solution else None)
    result = solve(
        lambda: run_scopf(
            network,
            chosen,
            run,
            method=method,
            rules=own_rules,
            prices=prices,
            response=options.response,
            tol=tol,
            hard=bool(hard),
            ramp=options.ramp,
            checkpoint=output.checkpoint,
        ),
        run,
        warnings,
        terms,
    )
    result = with_options(result, options)
    has_solution = go_solution and has_point(result)
    return output.keep(result, _go_writer(network, result, run) if has_solution else None)


def _other_inputs(
    network: Network, chosen: list[Contingency], terms: list[LimitTerm], stored: ScopfResult
) -> Iterator[str]:
    """How the contingencies and the user's limits of a stored result differ from these."""
    from gridward.results.additions import LIMITS, limit_table
    from gridward.results.compare import table_differences
    from gridward.results.outages import read_contingencies
    from gridward.results.types import tables_of

    tables = tables_of(stored)
    try:
        is_same_list = set(read_contingencies(network, tables)) == set(chosen)
    except InputError:  # they name elements that this case lacks
        is_same_list = False
    if not is_same_list:
        yield "it has other contingencies"
    if bool(terms) != (LIMITS in tables) or (
        terms and any(table_differences(LIMITS, tables[LIMITS], limit_table(terms), {}, 0.0))
    ):
        yield "it has other limits"


def _go_writer(network: Network, result: ScopfResult, run: Run) -> Callable[[Path], None]:
    """The function that writes the two files of a GO solution into a folder."""

    def write(folder: Path) -> None:
        from gridward.formats.go_solution import write_go_solution
        from gridward.studies.scopf.replay import Replay

        replay = Replay(network, result)
        # The time limit is for the search. The files are written however late it is.
        states = replay.states(replace(run, budget=TimeBudget()))
        write_go_solution(folder, network, replay.base, states)

    return write
