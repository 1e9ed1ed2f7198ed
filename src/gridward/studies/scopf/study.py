"""The `scopf` command: picks a method, and reports the best verified point."""

import math
import time
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from gridward.grid.events import Response
from gridward.grid.network import Contingency, Network
from gridward.parallel.tasks import WorkersLost
from gridward.results.checkpoint import Checkpoint
from gridward.results.types import ScopfResult
from gridward.studies.run import Progress, Run
from gridward.studies.scopf.answer import Answer, best_answer, result_of
from gridward.studies.scopf.funnel import HARMLESS
from gridward.studies.scopf.incumbent import Incumbent
from gridward.studies.scopf.linearised import Linearised
from gridward.studies.scopf.master import Dispatch
from gridward.studies.scopf.pridec.method import run_pridec
from gridward.studies.scopf.rehearsal import needs_rehearsal, rehearse
from gridward.studies.scopf.schur.hard import hard_answer
from gridward.studies.scopf.schur.soft import run_blocks
from gridward.studies.scopf.search import Search
from gridward.studies.scopf.setting import Setting
from gridward.studies.scopf.surrogate import run_surrogates

# Under a time limit, `auto` begins no round of surrogates after this share of it.
_SURROGATE_SHARE = 1 / 3
# Explicit blocks finish the job where Σ buses·(shared variables)² over them is at most this.
_BLOCK_WORK = 2e9
_PAST_SURROGATES = "past_surrogates"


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
    checkpoint: Checkpoint | None = None,
) -> ScopfResult:
    setting = Setting.of(network, contingencies, response, run, tol, ramp)
    search, plain = Search(setting, checkpoint), None
    saved = Incumbent.read(search.checkpoint, setting, hard)
    search.master.is_soft &= not hard
    # Until a checkpoint's point is back, Ctrl-C leaves it, and any earlier result, as they are.
    with suppress(*(() if saved else (KeyboardInterrupt,))), setting.phases("base case"):
        run.report(Progress("base case"))
        with run.scheduler.busy("base case"):
            plain = search.master.solve_plain(math.inf if saved else run.deadline)

    if plain is None:
        answer = Answer("failed", network.stored, ["no dispatch was found for the base case"])
    elif hard:
        answer = hard_answer(search, plain, method != "schur", saved)
    else:
        if saved is not None:
            search.resume(plain, saved)
        has_converged, warnings = False, []
        try:
            with suppress(KeyboardInterrupt):
                has_converged = _with_soft_limits(search, plain, method)
        except WorkersLost as error:
            warnings.append(f"stopped early: {error}")
        answer = best_answer(search, plain, has_converged, warnings)
    return result_of(answer, search, plain, method, hard)


def _with_soft_limits(search: Search, plain: Dispatch, method: str) -> bool:
    """True if the method ended of its own accord."""
    count = len(search.setting.events)
    if method == "pridec":
        return run_pridec(search, plain)
    # Only blocks can model redispatch.
    if method == "schur" or search.setting.events.response == "corrective":
        grow = method != "schur"
        if search.resumed is None and not search.complete(search.begin(plain), np.zeros(count)):
            return False
        return run_blocks(search, np.arange(0 if grow else count), is_near=False, grow=grow)
    is_done = (_auto if method == "auto" else run_surrogates)(search, plain)
    search.finish()
    return is_done and search.setting.run.seconds_left > 0


def _auto(search: Search, plain: Dispatch) -> bool:
    """Each stage goes on from the best point of the last. False if it stopped early."""
    network, run = search.setting.network, search.setting.run
    if needs_rehearsal(search.setting):
        if search.resumed is None:
            rehearse(search, plain)
    elif _PAST_SURROGATES not in search.learnt:
        run_surrogates(search, plain, time.monotonic() + _SURROGATE_SHARE * run.seconds_left)
    search.keep({_PAST_SURROGATES: True})
    if search.best is None:
        return False
    search.rival, cuts = search.best, Linearised(search)
    if not cuts.run():
        return False
    if search.objective - search.floor <= search.negligible:
        return True
    is_done = not search.is_stuck
    binding = np.array([limit.event for limit in cuts.binding], np.int64)
    costly = np.union1d(binding, np.flatnonzero(search.best.penalty > HARMLESS))
    work = len(costly) * len(network.buses) * (2 * len(network.generators)) ** 2
    if work <= _BLOCK_WORK:
        search.finish()
        is_done |= run_blocks(search, costly, grow=True)
    return is_done
