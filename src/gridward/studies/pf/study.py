"""Solves the power flow of `pf`, and says what its outcome means for any study."""

from collections.abc import Iterator

import numpy as np

from gridward.ac.flow import BaseFlow, FlowPattern, solve_base_case
from gridward.clock import Phases
from gridward.grid.network import Network
from gridward.results.types import Status
from gridward.runtime.run import Progress, Run
from gridward.studies.pf.result import PfResult, pf_result
from gridward.studies.unserved import served_status
from gridward.verify import Verifier

# A reference bus gets a hint if its output would be beyond its range by this share of the load.
_NOTABLE = 0.02


def run_pf(network: Network, run: Run, *, tol: float, q_limits: bool) -> PfResult:
    """The power flow at the case's set points, as the verifier judges it."""
    phases = Phases()
    run.report(Progress("power flow"))
    with phases("ordering"):
        pattern = FlowPattern(network)
    with phases("power flow"):
        flow = solve_base_case(pattern, tol=tol, q_limits=q_limits, budget=run.budget)
    with phases("verification"):
        verdict = Verifier(network).power_flow(flow.state, q_limits=q_limits)
    status, warnings = base_status(network, flow, q_limits, run)
    return pf_result(
        network,
        flow.state,
        verdict,
        status=status,
        tol=tol,
        q_limits=q_limits,
        iterations=flow.iterations,
        timings=phases.seconds,
        warnings=warnings,
    )


def base_status(
    network: Network, flow: BaseFlow | None, q_limits: bool, run: Run
) -> tuple[Status, list[str]]:
    """What the base case alone makes of a study, and why. `flow` is None for a given dispatch."""
    if flow is not None and not flow.converged:
        if run.budget.is_spent:
            return "failed", ["the time ran out before the base-case power flow had converged"]
        advice = "; one may exist without reactive limits (--no-q-limits)" if q_limits else ""
        if network.generators.held_bus is not None:
            advice += "; the set points of units that regulate remote buses may be in conflict"
        failure = f"no power flow was found at the case's set points{advice}"
        return "failed", [failure, *_unbalanced(network)]
    status, warnings = served_status(network)
    if flow is not None and flow.beyond_q_limits:
        warnings.insert(0, "no power flow was found within the reactive limits; some are exceeded")
    return status, warnings


def _unbalanced(network: Network) -> Iterator[str]:
    """A hint for each island whose stored outputs ask far too much of its reference bus.

    A case that was made for an OPF may store outputs that do not even match its load.
    """
    buses, units = network.buses, network.generators
    island = buses.island[units.bus]
    for bus in np.flatnonzero(buses.is_reference).tolist():
        is_slack, load = units.bus == bus, buses.net_load().real[buses.island == buses.island[bus]]
        left = load.sum() - network.stored.p[(island == buses.island[bus]) & ~is_slack].sum()
        low, high = units.p_min[is_slack].sum(), units.p_max[is_slack].sum()
        if abs(left - np.clip(left, low, high)) > _NOTABLE * np.abs(load).sum():
            mva = network.base_mva
            yield (
                f"the stored outputs leave {mva * left:,.0f} MW to reference bus "
                f"{buses.number[bus]}, whose range is {mva * low:,.0f} to {mva * high:,.0f} MW; "
                "`opf` seeks a dispatch within the limits"
            )
