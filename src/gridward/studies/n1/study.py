"""Runs the power flow after each contingency of `n1`, and has the verifier judge each."""

import math
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial

import numpy as np

from gridward.ac.flow import BaseFlow, FlowPattern, solve_base_case
from gridward.clock import Phases
from gridward.contingency.screen import PowerFlowScreen, Screened, findings_of, screen_all
from gridward.grid.contingency_set import ContingencySet
from gridward.grid.network import Network
from gridward.grid.network_change import Contingency
from gridward.grid.penalty import PenaltySchedule
from gridward.grid.rules import rules_for
from gridward.grid.sorting import Sorting
from gridward.grid.state import State
from gridward.options import SecurityOptions
from gridward.parallel.context import Shared
from gridward.results.file_order import in_file_order
from gridward.results.table import Table
from gridward.runtime.run import Progress, Run
from gridward.studies.n1.result import N1Result, n1_result
from gridward.studies.pf.study import base_status
from gridward.studies.post_contingency_tables import (
    PostContingencyStates,
    with_post_contingency_tables,
)
from gridward.studies.security import contingency_set_under
from gridward.verify import Kind, Verdict, Verifier


def run_n1(
    network: Network,
    contingencies: Sequence[Contingency],
    run: Run,
    *,
    options: SecurityOptions,
    base: State | None,
    tol: float,
    q_limits: bool,
    balanced_to: float = math.inf,
    like: Mapping[str, Table] | None = None,
) -> N1Result:
    """The power flow after each contingency, from `base` or else from the case's power flow.

    `network` already has the limits that `options` set. A `base` with a mismatch above
    `balanced_to` is solved again at its set points. `like` are stored post-contingency tables,
    whose rows the new ones are to have.
    """
    phases, flow, notes = Phases(), None, []
    rules = rules_for(network, options.rules)
    if base is None:
        units = network.generators
        regulates = units.regulates & np.isfinite(units.vm_set)
        network = replace(network, generators=replace(units, regulates=regulates))
    unsorted = network
    with phases("ordering"):
        # `scopf` sorts the network under these rules, and the two must agree to the last digit.
        sorting = None if rules.has_recourse else Sorting.of(network)
        if sorting is not None:
            network, contingencies = sorting.network(network), sorting.contingencies(contingencies)
            base = base and sorting.state(base)
        pattern = FlowPattern(network)
        contingency_set = contingency_set_under(network, contingencies, options)
    verifier = Verifier(network, PenaltySchedule.of(network, 0, rules))
    with phases("base case"), run.scheduler.busy("base case"):
        if base is None:
            flow = solve_base_case(pattern, tol=tol, q_limits=q_limits, budget=run.budget)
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
    screen, screened = None, []
    if status != "failed":
        with phases("contingencies"):
            in_worker = partial(PowerFlowScreen, network, base, contingency_set, run, tol, q_limits)
            screen = in_worker(ready=(pattern, verifier))
            screened = _screened(Shared(in_worker, here=screen), contingency_set, run)
    found = findings_of(len(contingency_set), screened)
    warnings += run.budget.warnings
    if status != "failed" and found.not_run.any():
        status = "feasible" if status == "solved" else status
        why = "" if run.scheduler.failures else "stopped early: "
        warnings.append(f"{why}{found.not_run.sum()} contingencies were not run")
    result = n1_result(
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
        own = PostContingencyStates(base, screen.after)
        result = with_post_contingency_tables(result, network, contingency_set, own, like=like)
    return result if sorting is None else in_file_order(result, unsorted, sorting)


def _screened(
    screen: Shared[PowerFlowScreen], contingency_set: ContingencySet, run: Run
) -> list[Screened]:
    """What was found in each batch, until all were run, the time ran out or the user stopped it."""
    screened: list[Screened] = []
    done, count = 0, len(contingency_set)
    batches = screen_all(screen, contingency_set, run, np.arange(count), run.budget)
    with run.budget.catch_interrupts(), closing(batches):
        for indices, found in batches:
            screened += [found] if found else []
            done += len(indices)
            run.report(Progress("contingencies", done, count))
    return screened


def _at_set_points(
    network: Network, saved: State, tol: float, q_limits: bool, run: Run
) -> tuple[BaseFlow, Verdict]:
    """The power flow with the outputs, regulated voltages and shunts of `saved`."""
    units = network.generators
    vm_set = np.where(units.regulates, saved.vm[units.bus], np.nan)
    units = replace(units, vm_set=vm_set, held_bus=None, reactive_share=None)
    network = replace(network, generators=units, stored=saved)
    flow = solve_base_case(FlowPattern(network), tol=tol, q_limits=q_limits, budget=run.budget)
    return flow, Verifier(network).power_flow(flow.state, q_limits=q_limits)


def _as_given(verdict: Verdict) -> Verdict:
    """`verdict` with the mismatches of a saved dispatch still listed, but no longer hard."""
    worst = verdict.worst.copy()
    worst[[Kind.P_MISMATCH, Kind.Q_MISMATCH]] = 0.0
    return replace(verdict, worst=worst)
