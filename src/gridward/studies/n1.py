"""The `n1` command: the AC state after each contingency, judged by the verifier."""

import math
from collections.abc import Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import replace

import numpy as np

from gridward.ac.flow import BaseFlow, FlowPattern, solve_base_case
from gridward.clock import Phases
from gridward.contingency.screen import PowerFlowScreen, Screened, findings_of, screen_all
from gridward.grid.contingency_set import ContingencySet, Response
from gridward.grid.network import Network
from gridward.grid.network_change import Contingency
from gridward.grid.outages import resolve_contingencies
from gridward.grid.penalty import Pricing
from gridward.grid.rules import Rules
from gridward.grid.sorting import Sorting
from gridward.grid.state import State
from gridward.parallel.context import Shared
from gridward.parallel.tasks import WorkersLost
from gridward.results import build
from gridward.results.file_order import in_file_order
from gridward.results.table import Table
from gridward.results.types import N1Result
from gridward.runtime.run import Progress, Run
from gridward.studies.pf import base_status
from gridward.studies.post_contingency_tables import (
    PostContingencyStates,
    with_post_contingency_tables,
)
from gridward.verify import Kind, Verdict, Verifier


def run_n1(
    network: Network,
    contingencies: Sequence[Contingency],
    run: Run,
    *,
    base: State | None,
    rules: Rules,
    response: Response,
    tol: float,
    q_limits: bool,
    ramp: float = math.nan,
    balanced_to: float = math.inf,
    angle_limits: bool = False,
    like: Mapping[str, Table] | None = None,
) -> N1Result:
    """From the dispatch `base`, or else from the power flow at the case's set points.

    A `base` with a mismatch above `balanced_to` is solved again at its set points. `like` is for
    `with_post_contingency_tables`.
    """
    phases, flow, screen, notes = Phases(), None, None, []
    if base is None:
        units = network.generators
        regulates = units.regulates & np.isfinite(units.vm_set)
        network = replace(network, generators=replace(units, regulates=regulates))
    with phases("ordering"):
        unsorted, sorting = network, Sorting.of(network) if not rules.has_recourse else None
        if sorting is not None:  # as in `scopf`, so that the two agree to the last digit
            network, contingencies = sorting.network(network), sorting.contingencies(contingencies)
            base = base and sorting.state(base)
        pattern = FlowPattern(network)
        contingency_set = resolve_contingencies(network, contingencies, response, ramp, rules)
    verifier = Verifier(network, Pricing.of(network, 0, rules))
    with phases("base case"), run.scheduler.busy("base case"):
        if base is None:
            flow = solve_base_case(pattern, tol=tol, q_limits=q_limits, deadline=run.deadline)
            base, base_verdict = flow.state, verifier.power_flow(flow.state, q_limits=q_limits)
        elif (given := verifier.base(base)).mismatch > balanced_to:
            flow, base_verdict = _at_set_points(network, base, tol, q_limits, run)
            base, off = flow.state, given.mismatch * network.base_mva
            notes.append(
                f"the saved dispatch leaves up to {off:.4g} MVA unbalanced at a bus of this case, "
                "so the base case was solved again at its set points, with the reference as slack"
            )
        else:
            base_verdict = _as_given(given)
    status, warnings = base_status(network, flow, q_limits, run)
    parts: list[Screened] = []
    if status != "failed":
        with phases("contingencies"):
            terms = network, base, contingency_set, run, tol, q_limits, angle_limits
            screen = Shared(
                PowerFlowScreen, *terms, here=PowerFlowScreen(*terms, (pattern, verifier))
            )
            try:
                _screen_into(parts, screen, contingency_set, run)
            except WorkersLost as error:
                warnings.append(str(error))
    found = findings_of(len(contingency_set), parts)
    if status != "failed" and found.not_run.any():
        status = "feasible" if status == "solved" else status
        why = "" if run.scheduler.failures else "stopped early: "
        warnings.append(f"{why}{found.not_run.sum()} contingencies were not run")
    result = build.n1_result(
        network,
        base,
        base_verdict,
        contingencies,
        contingency_set,
        found,
        status=status,
        tol=tol,
        q_limits=q_limits,
        timings=phases.seconds,
        warnings=[*notes, *warnings],
    )
    if screen is not None:
        own = PostContingencyStates(base, screen.get().after)
        result = with_post_contingency_tables(result, network, contingency_set, own, like=like)
    return result if sorting is None else in_file_order(result, unsorted, sorting)


def _screen_into(
    parts: list[Screened],
    screen: Shared[PowerFlowScreen],
    contingency_set: ContingencySet,
    run: Run,
) -> None:
    """Until the events, the time or the user's patience run out."""
    done, batches = (
        0,
        screen_all(screen, contingency_set, run, np.arange(len(contingency_set)), run.budget),
    )
    with suppress(KeyboardInterrupt), closing(batches):
        for indices, found in batches:
            parts += [found] if found else []
            done += len(indices)
            run.report(Progress("contingencies", done, len(contingency_set)))


def _at_set_points(
    network: Network, saved: State, tol: float, q_limits: bool, run: Run
) -> tuple[BaseFlow, Verdict]:
    """The power flow with the outputs, regulated voltages and shunts of `saved`."""
    units = network.generators
    vm_set = np.where(units.regulates, saved.vm[units.bus], np.nan)
    units = replace(units, vm_set=vm_set, held_bus=None, reactive_share=None)
    network = replace(network, generators=units, stored=saved)
    flow = solve_base_case(FlowPattern(network), tol=tol, q_limits=q_limits, deadline=run.deadline)
    return flow, Verifier(network).power_flow(flow.state, q_limits=q_limits)


def _as_given(verdict: Verdict) -> Verdict:
    """The mismatches of a saved dispatch are listed, but they are not this study's errors."""
    worst = verdict.worst.copy()
    worst[[Kind.P_MISMATCH, Kind.Q_MISMATCH]] = 0.0
    return replace(verdict, worst=worst)
