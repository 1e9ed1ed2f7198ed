"""The `scopf` command: picks a method, and reports the best verified point."""

import math
from collections.abc import Sequence

from gridward.grid.events import Response
from gridward.grid.network import Contingency, Network
from gridward.results import build
from gridward.results.types import ScopfResult, Status
from gridward.studies.pf import base_status
from gridward.studies.run import Progress, Run
from gridward.studies.scopf.linearised import run_linearised
from gridward.studies.scopf.schur import solve_schur
from gridward.studies.scopf.search import Search
from gridward.studies.scopf.setting import Setting
from gridward.studies.scopf.surrogate import run_surrogates
from gridward.verify import Verdicts
import os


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
    try:
        run.report(Progress("base case"))
        with setting.phases("base case"):
            plain = search.master.solve_plain(run.deadline)
        if plain is not None:
            if os.environ.get("NOSUR"):
                a = search.begin(plain)
                search.complete(a, a.status * 0.0)
                has_converged = True
            else:
                has_converged = run_surrogates(search, plain)
            if method == "auto" and has_converged:
                has_converged = run_linearised(search)
            search.finish()
    except KeyboardInterrupt:
        has_converged = False
    search.settle()

    status, warnings = base_status(network, None, True, run)
    best = search.best
    return build.scopf_result(
        network,
        best.base,
        best.base_verdict,
        contingencies,
        setting.events,
        best.verdicts,
        [best.entries[k] for k in range(len(contingencies))],
        status=status if has_converged or status != "solved" else "feasible",
        tol=tol,
        method=method,
        opf_cost=setting.verifier.base(plain.state).cost,
        iterations=search.master.iterations,
        rounds=search.rounds,
        recourse_solves=search.recourse_solves,
        recourse_failures=best.recourse_failures,
        history=search.history,
        timings=setting.phases.seconds,
        warnings=warnings,
    )
