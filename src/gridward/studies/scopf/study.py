"""The `scopf` command: picks a method, and reports the best verified point."""

import math
import time
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from gridward.grid.events import Response
from gridward.grid.network import Contingency, Network
from gridward.results import build
from gridward.results.types import ScopfResult, Status
from gridward.studies.opf.prices import with_prices
from gridward.studies.pf import base_status
from gridward.studies.run import Progress, Run
from gridward.studies.scopf.assessment import HARMLESS
from gridward.studies.scopf.linearised import Linearised
from gridward.studies.scopf.master import Dispatch
from gridward.studies.scopf.schur import solve_schur
from gridward.studies.scopf.schur_soft import run_blocks
from gridward.studies.scopf.search import Search
from gridward.studies.scopf.setting import Setting
from gridward.studies.scopf.surrogate import run_surrogates
from gridward.verify import Verdicts

# Under a time limit, `auto` begins no round of surrogates after this share of it.
_SURROGATE_SHARE = 0.15
# Explicit blocks finish the job where Σ buses·(shared variables)² over them is at most this.
_BLOCK_WORK = 2e9


def run_scopf(
    network: Network,
    contingencies: Sequence[Contingency],
    run: Run,
    *,
    method: str,
    response: Response,
    tol: float,
    hard: bool = False,
    ramp: float = math.nan,
) -> ScopfResult:
    if method == "schur" or hard or response == "corrective":
        grow = method != "schur"
        return solve_schur(
            network, contingencies, run, response=response, hard=hard, tol=tol, ramp=ramp, grow=grow
        )
    setting = Setting.of(network, contingencies, response, run, tol)
    search = Search(setting)
    plain, has_converged = None, False
    with suppress(KeyboardInterrupt):
        run.report(Progress("base case"))
        with setting.phases("base case"):
            plain = search.master.solve_plain(run.deadline)
        if plain is not None:
            is_done = (_auto if method == "auto" else run_surrogates)(search, plain)
            search.finish()
            has_converged = is_done and run.seconds_left > 0
    search.settle()

    served, warnings = base_status(network, None, True, run)
    best, dispatch = search.best, search.best_dispatch
    status: Status = "solved" if has_converged else "feasible"
    if best is None:
        status, warnings = "failed", [*warnings, "no dispatch was found for the base case"]
    elif len(best.base_verdict.violations) and not network.is_go:
        warnings.append("no dispatch was found that keeps the base case within its limits")
    base = network.stored if best is None else best.base
    result = build.scopf_result(
        network,
        base,
        setting.verifier.base(base),
        contingencies,
        setting.events,
        Verdicts.join([]) if best is None else best.verdicts,
        [] if best is None else [best.entries[k] for k in range(len(contingencies))],
        status=status if served == "solved" else served,
        tol=tol,
        method=method,
        causes=None if best is None else best.causes,
        opf_cost=math.nan if plain is None else setting.verifier.base(plain.state).cost,
        iterations=search.master.iterations,
        rounds=search.rounds,
        recourse_solves=search.recourse_solves,
        recourse_failures=0 if best is None else best.recourse_failures,
        history=search.history,
        timings=setting.phases.seconds,
        warnings=warnings,
    )
    return (
        result
        if dispatch is None
        else with_prices(result, network, dispatch.base, dispatch.solution)
    )


def _auto(search: Search, plain: Dispatch) -> bool:
    """Each stage goes on from the best point of the last. False if time ran out."""
    setting = search.setting
    run_surrogates(search, plain, time.monotonic() + _SURROGATE_SHARE * setting.run.seconds_left)
    if search.best is None:
        return False
    cuts = Linearised(search)
    if not cuts.run():
        return False
    network = setting.network
    costly = np.union1d(cuts.binding, np.flatnonzero(search.best.penalty > HARMLESS))
    work = len(costly) * len(network.buses) * (2 * len(network.generators)) ** 2
    if work <= _BLOCK_WORK and search.objective - search.floor > search.negligible:
        run_blocks(search, costly, grow=True)
    return True
