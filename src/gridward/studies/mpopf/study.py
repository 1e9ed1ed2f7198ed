"""A multi-period optimal power flow, from the horizon to the verified result."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gridward.grid.horizon import Horizon
from gridward.grid.wording import listing
from gridward.nlp.problem import SolverStatus
from gridward.results import schedule_violations as broken
from gridward.results.mpopf import MpopfResult
from gridward.results.schedules import mpopf_result
from gridward.results.types import Status
from gridward.runtime.run import Run
from gridward.studies.mpopf.search import Candidate, Search
from gridward.studies.opf.search import Outcome
from gridward.studies.unserved import served_status

_LIMITS_NAMED = 3
# In a schedule of least violation, the barrier alone makes an idle unit burn up to this much.
_TRACE = 1e-4


def run_mpopf(horizon: Horizon, run: Run, *, tol: float, low_memory: bool = False) -> MpopfResult:
    search = Search(horizon, run, tol, low_memory)
    try:
        search.run()
    except KeyboardInterrupt:
        if search.best is None:
            raise
        search.was_interrupted = True
    best = search.best
    assert best is not None
    status, warnings = _status(horizon, search, best)
    if best.outcome is not Outcome.NOTHING:
        warnings += _overlap(horizon, search, best)
    prices = best.prices
    if prices is not None:
        prices = prices / (horizon.profile.hours[:, None] * horizon.network.base_mva)
    found = horizon, best.schedule, best.verdict, prices
    result = mpopf_result(
        *found, status=status, tol=tol, timings=search.phases.seconds, warnings=warnings
    )
    has_converged = status in ("solved", "infeasible") and not search.was_cut_short
    return replace(
        result,
        iterations=search.iterations,
        rounds=search.rounds,
        low_memory=search.refactored,
        stop_reason=run.stop_reason(
            has_converged, search.was_interrupted, best.stop is SolverStatus.ITERATION_LIMIT
        ),
    )


def _status(horizon: Horizon, search: Search, best: Candidate) -> tuple[Status, list[str]]:
    served, warnings = served_status(horizon.network)
    if len(best.verdict.violations) > broken.MOST_LISTED:
        warnings.append(f"only the worst {broken.MOST_LISTED:,} violations are listed")
    if best.outcome is Outcome.INFEASIBLE:
        return "infeasible", [*warnings, _limits_at_fault(horizon, best)]
    if best.outcome is Outcome.OPTIMAL and not search.was_cut_short:
        return served, warnings
    cause = "the solver did not converge"
    if search.is_stopped:
        cause = "it was interrupted" if search.was_interrupted else "the time ran out"
    elif best.stop is SolverStatus.UNBOUNDED:
        cause = "the cost falls without end"
    if best.outcome is Outcome.NOTHING:
        return "failed", [*warnings, f"{cause}; the horizon has not been shown to be infeasible"]
    warnings.append(f"{cause}: the schedule holds every limit, but may not be the best")
    return "feasible" if served == "solved" else served, warnings


def _limits_at_fault(horizon: Horizon, best: Candidate) -> str:
    table = broken.schedule_violation_table(horizon, best.schedule, best.verdict)
    # The worst period of each limit, so that one long shortage does not hide the others.
    worst: dict[tuple[str, str], int] = {}
    for row, limit in enumerate(zip(table["kind"], table["element"], strict=True)):
        worst.setdefault(limit, row)
    named = [
        f"{broken.describe(table, row)} in {_period(horizon, table['period'][row])}"
        for row in list(worst.values())[:_LIMITS_NAMED]
    ]
    more = f"; {len(worst):,} limits are broken in all" if len(worst) > len(named) else ""
    when = broken.periods_text(table["period"])
    found = f"at the least violation found, {', and '.join(named)}{more}"
    return f"the limits cannot all be met in {when}; {found}"


def _period(horizon: Horizon, number: int) -> str:
    times = horizon.profile.times
    return f"period {number}" + ("" if times is None else f" ({times[number - 1]})")


def _overlap(horizon: Horizon, search: Search, best: Candidate) -> Iterator[str]:
    lost = best.schedule.burnt(horizon.storage) * horizon.profile.hours[:, None]
    periods, units = np.nonzero(lost > 0)
    is_trace = best.outcome is Outcome.INFEASIBLE and lost.max(initial=0.0) < _TRACE
    if len(periods) and not is_trace:
        who = listing([broken.storage_name(horizon, unit) for unit in np.unique(units)])
        burnt = f"{horizon.network.base_mva * lost.sum():.5g} MWh"
        yield (
            f"charging and discharging overlap at {who} in {broken.periods_text(periods + 1)}, "
            f"to burn a surplus of {burnt}; no schedule without that was found"
        )
    elif search.burning_cost is not None:
        more = best.verdict.cost - search.burning_cost
        if more > max(1e-6 * abs(search.burning_cost), 0.01):
            yield (
                "storage was kept from charging and discharging at once; burning energy in that "
                f"way would lower the cost by {more:,.2f} $"
            )
