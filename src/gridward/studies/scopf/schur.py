"""`scopf` with contingencies as explicit blocks: `--method schur`, `--hard` and redispatch."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from gridward.grid.draft import listing
from gridward.grid.events import Response
from gridward.grid.network import Contingency, Network, State
from gridward.grid.outages import resolve
from gridward.grid.recipe import Recipe
from gridward.results import build
from gridward.results.states import WholeState
from gridward.results.types import ScopfResult, Status
from gridward.studies.opf.prices import with_prices
from gridward.studies.pf import base_status
from gridward.studies.run import Progress, Run
from gridward.studies.scopf.master import Dispatch
from gridward.studies.scopf.schur_hard import HardSearch
from gridward.studies.scopf.schur_soft import run_blocks
from gridward.studies.scopf.search import Search
from gridward.studies.scopf.setting import Setting
from gridward.verify import Verdicts


@dataclass(frozen=True, eq=False)
class _Answer:
    status: Status
    base: State
    warnings: Sequence[str] = ()
    entries: dict[int, Recipe | WholeState] = field(default_factory=dict)
    verdicts: Verdicts = field(default_factory=lambda: Verdicts.join([]))
    dispatch: Dispatch | None = None  # where its multipliers are worth showing as prices
    unsurvivable: tuple[str, ...] = ()


def solve_schur(
    network: Network,
    contingencies: Sequence[Contingency],
    run: Run,
    *,
    response: Response,
    hard: bool,
    tol: float,
    ramp: float = math.nan,
    grow: bool = False,
) -> ScopfResult:
    """Every contingency gets a block or, with `grow`, only those that turn out to need one."""
    events = resolve(network, contingencies, response, ramp)
    setting = Setting(network, contingencies, events, run, tol)
    search, plain = Search(setting), None
    run.report(Progress("base case"))
    with suppress(KeyboardInterrupt), setting.phases("base case"):
        if hard:
            search.master.is_soft = False
        plain = search.master.solve_plain(run.deadline)
    if plain is None:
        answer = _Answer("failed", network.stored, ["no dispatch was found for the base case"])
    else:
        answer = (_with_hard_limits if hard else _with_soft_limits)(search, plain, grow)

    status, warnings = base_status(network, None, True, run)
    is_whole = len(answer.entries) == len(events)
    result = build.scopf_result(
        network,
        answer.base,
        setting.verifier.base(answer.base, hard=hard),
        contingencies,
        events,
        answer.verdicts,
        [answer.entries[k] for k in range(len(events))] if is_whole else [],
        status=answer.status if status == "solved" else status,
        tol=tol,
        method="auto" if grow else "schur",
        causes=None if search.best is None else search.best.causes,
        opf_cost=math.nan if plain is None else setting.verifier.base(plain.state).cost,
        iterations=search.master.iterations,
        rounds=search.rounds,
        recourse_solves=search.recourse_solves,
        recourse_failures=0 if search.best is None else search.best.recourse_failures,
        history=search.history,
        timings=setting.phases.seconds,
        warnings=[*warnings, *answer.warnings],
    )
    if answer.dispatch is not None:
        result = with_prices(result, network, answer.dispatch.base, answer.dispatch.solution)
    return replace(result, hard=hard, unsurvivable=answer.unsurvivable)


def _with_soft_limits(search: Search, plain: Dispatch, grow: bool) -> _Answer:
    count, has_converged = len(search.setting.events), False
    with suppress(KeyboardInterrupt):
        if search.complete(search.begin(plain), np.zeros(count)):
            indices = np.arange(0 if grow else count)
            has_converged = run_blocks(search, indices, is_near=False, grow=grow)
    search.settle()
    if (best := search.best) is None:
        return _Answer("failed", plain.state, ["stopped before any contingency was assessed"])
    warnings = []
    if len(best.base_verdict.violations) and not search.setting.network.is_go:
        warnings.append("no dispatch was found that keeps the base case within its limits")
    status: Status = "solved" if has_converged else "feasible"
    return _Answer(status, best.base, warnings, best.entries, best.verdicts, search.best_dispatch)


def _with_hard_limits(search: Search, plain: Dispatch, grow: bool) -> _Answer:
    setting = search.setting
    if not setting.verifier.base(plain.state, hard=True).hard <= setting.allowed:
        if setting.run.seconds_left <= 0:
            return _Answer("failed", plain.state, ["the time ran out in the base case"])
        return _Answer("infeasible", plain.state, ["the base case breaks a limit with no outage"])

    found = HardSearch(search, plain)
    with suppress(KeyboardInterrupt):
        found.run(grow)
    status: Status = "solved" if found.is_optimal else "feasible"
    if (best := found.best) is not None:
        return _Answer(status, best.dispatch.state, (), best.entries, best.verdicts, best.dispatch)

    labels, latest = setting.events.labels, found.latest
    unsurvivable = [labels[k] for k in sorted(found.unsurvivable)]
    status = "infeasible" if unsurvivable or found.conflicting else "failed"
    if unsurvivable:
        warnings = [f"no dispatch survives these outages: {listing(unsurvivable, 20)}"]
    elif found.conflicting:
        named = listing([labels[k] for k in found.conflicting], 20)
        warnings = [
            f"no one dispatch survives all the outages; at best these break limits: {named}"
        ]
    else:
        warnings = ["stopped before a dispatch was found that survives every outage"]
    if status == "infeasible" and len(found.undecided):
        named = listing([labels[k] for k in found.undecided])
        warnings.append(f"it is not known whether any dispatch survives these: {named}")
    base = latest.dispatch.state
    return _Answer(
        status, base, warnings, latest.entries, latest.verdicts, None, tuple(unsurvivable)
    )
