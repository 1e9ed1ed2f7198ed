"""A multi-period optimal power flow, from the horizon to the verified result."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gridward.cores import usable_memory
from gridward.grid.horizon import Horizon
from gridward.grid.network import Network
from gridward.grid.wording import listing
from gridward.nlp.problem import SolverStatus
from gridward.results import schedule_violations
from gridward.results.types import Status
from gridward.runtime.budget import TimeBudget
from gridward.runtime.run import Run
from gridward.studies.mpopf.options import MpopfOptions
from gridward.studies.mpopf.result import MpopfResult
from gridward.studies.mpopf.search import MpopfSearch, VerifiedSchedule
from gridward.studies.mpopf.tables import mpopf_result
from gridward.studies.opf.search import SolutionStatus
from gridward.studies.unserved import served_status

_LIMITS_NAMED = 3  # in the warning of an infeasible horizon; the table has them all
# Per-unit hours. In the elastic problem the barrier keeps an idle unit's charge and discharge a
# little above zero, which loses up to this much and is not worth a warning.
_TRACE = 1e-4


def most_periods(network: Network, ranks: int) -> float:
    """A number of periods beyond which the free memory runs out, even with no factors stored.

    Each rank may be on a machine of its own.
    """
    # Bytes for the model and the method's vectors. Measured with `low_memory`, the example case
    # takes 4 % more than this, and case118_ieee 12 % more.
    per_period = (
        1100 * len(network.buses) + 750 * len(network.generators) + 115 * len(network.branches)
    )
    return ranks * usable_memory() / per_period


def run_mpopf(horizon: Horizon, run: Run, *, tol: float, options: MpopfOptions) -> MpopfResult:
    """Find the cheapest schedule of `horizon`. A run that is stopped reports the best it has."""
    search = MpopfSearch(horizon, run, tol, options)
    with run.budget.catch_interrupts():
        search.run()
    if (best := search.incumbent.best) is None:  # it was stopped before any solve had ended
        run.budget.raise_if_stopped()
    assert best is not None
    status, warnings = _status(horizon, search, best, run.budget)
    if best.status is not SolutionStatus.UNKNOWN:
        warnings += _overlap_warning(horizon, search, best)
    lmps = best.balance_multipliers
    if lmps is not None:  # from $ for one per unit throughout a period, to $/MWh
        lmps = lmps / (horizon.profile.hours[:, None] * horizon.network.base_mva)
    result = mpopf_result(
        horizon,
        best.schedule,
        best.verdict,
        lmps,
        status=status,
        tol=tol,
        timings=search.phases.seconds,
        warnings=[*run.budget.warnings, *warnings],
    )
    return replace(
        result,
        iterations=search.iterations,
        rounds=search.rounds,
        low_memory=search.refactored,
        stop_reason=run.budget.stop_reason(
            has_converged=status in ("solved", "infeasible") and not search.was_cut_short,
            hit_iteration_limit=best.solver_status is SolverStatus.ITERATION_LIMIT,
        ),
    )


def _status(
    horizon: Horizon, search: MpopfSearch, best: VerifiedSchedule, budget: TimeBudget
) -> tuple[Status, list[str]]:
    served, warnings = served_status(horizon.network)
    if len(best.verdict.violations) > schedule_violations.MOST_LISTED:
        warnings.append(f"only the worst {schedule_violations.MOST_LISTED:,} violations are listed")
    if best.status is SolutionStatus.INFEASIBLE:
        return "infeasible", [*warnings, _limits_at_fault(horizon, best)]
    if best.status is SolutionStatus.OPTIMAL and not search.was_cut_short:
        return served, warnings
    cause = "the solver did not converge"
    if budget.is_spent:
        cause = "it was interrupted" if budget.is_cancelled else "the time ran out"
    elif best.solver_status is SolverStatus.UNBOUNDED:
        cause = "the cost falls without end"
    if best.status is SolutionStatus.UNKNOWN:
        return "failed", [*warnings, f"{cause}; the horizon has not been shown to be infeasible"]
    warnings.append(f"{cause}: the schedule holds every limit, but may not be the best")
    return "feasible" if served == "solved" else served, warnings


def _limits_at_fault(horizon: Horizon, best: VerifiedSchedule) -> str:
    table = schedule_violations.schedule_violation_table(horizon, best.schedule, best.verdict)
    # The worst period of each limit, so that one long shortage does not hide the others.
    worst: dict[tuple[str, str], int] = {}
    for row, limit in enumerate(zip(table["kind"], table["element"], strict=True)):
        worst.setdefault(limit, row)
    named = [
        f"{schedule_violations.describe(table, row)} in {_period(horizon, table['period'][row])}"
        for row in list(worst.values())[:_LIMITS_NAMED]
    ]
    more = f"; {len(worst):,} limits are broken in all" if len(worst) > len(named) else ""
    when = schedule_violations.periods_text(table["period"])
    found = f"at the least violation found, {', and '.join(named)}{more}"
    return f"the limits cannot all be met in {when}; {found}"


def _period(horizon: Horizon, number: int) -> str:
    times = horizon.profile.times
    return f"period {number}" + ("" if times is None else f" ({times[number - 1]})")


def _overlap_warning(
    horizon: Horizon, search: MpopfSearch, best: VerifiedSchedule
) -> Iterator[str]:
    lost = best.schedule.overlap_power(horizon.storage) * horizon.profile.hours[:, None]
    periods, units = np.nonzero(lost > 0)
    is_trace = best.status is SolutionStatus.INFEASIBLE and lost.max(initial=0.0) < _TRACE
    if len(periods) and not is_trace:
        who = listing(
            [schedule_violations.storage_name(horizon, unit) for unit in np.unique(units)]
        )
        when = schedule_violations.periods_text(periods + 1)
        burnt = f"{horizon.network.base_mva * lost.sum():.5g} MWh"
        yield (
            f"charging and discharging overlap at {who} in {when}, "
            f"to burn a surplus of {burnt}; no schedule without that was found"
        )
    elif search.cost_with_overlap is not None:
        more = best.verdict.cost - search.cost_with_overlap
        if more > max(1e-6 * abs(search.cost_with_overlap), 0.01):
            yield (
                "storage was kept from charging and discharging at once; burning energy in that "
                f"way would lower the cost by {more:,.2f} $"
            )
