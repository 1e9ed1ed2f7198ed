"""The table `remedies`: what an operator would do after each insecure outage."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gridward.contingency.problem import ScopfProblem
from gridward.contingency.remedy import Remedy, remedy_of
from gridward.grid.network import Network
from gridward.grid.penalty import TOLERANCE
from gridward.grid.state import State
from gridward.grid.wording import counted
from gridward.results.findings import OutageFindings
from gridward.results.table import Table
from gridward.runtime.run import Progress, Run
from gridward.verify import Kind, Violations


class _RemedyRow(NamedTuple):
    contingency: str
    action: str
    bus: int = 0
    id: str = ""
    mw: float = 0.0
    mvar: float = 0.0
    to_bus: int = 0
    # The output or the load that is left, in MW; the voltage; or the rating.
    new_value: float = np.nan


def remedy_table(
    problem: ScopfProblem, base: State, found: OutageFindings, run: Run, is_wanted: bool
) -> tuple[Table, list[str]]:
    """The table, and warnings. The worst outages are studied first, in case the time runs out."""
    violations, labels = found.verdicts.violations, problem.contingency_set.labels
    severity = np.bincount(violations.contingency, np.abs(violations.amount), len(labels))
    order = np.lexsort((-severity, ~found.diverged))
    insecure = order[found.insecure[order]].tolist()
    remedies: dict[int, Remedy | None] = {}
    with run.budget.catch_interrupts():
        for k, remedy in run.scheduler.map(
            remedy_of,
            insecure if is_wanted else [],
            problem.shared,
            base,
            kind="remedies",
            label=labels.__getitem__,
            budget=run.budget,
            fallback=lambda _: None,
        ):
            remedies[k] = remedy
            run.report(Progress("remedies", len(remedies), len(insecure)))
    overloads = violations.take(violations.kind == Kind.OVERLOAD)
    rows: list[_RemedyRow] = []
    first, last = (
        np.searchsorted(overloads.contingency, insecure, side) for side in ("left", "right")
    )
    for k, start, end in zip(insecure, first.tolist(), last.tolist(), strict=True):
        if remedy := remedies.get(k):
            rows += _cure(problem.network, base, labels[k], remedy)
        else:
            rows.append(_RemedyRow(labels[k], "none_found" if k in remedies else "not_studied"))
        rows += _ratings(problem.network, labels[k], overloads.take(np.arange(start, end)))
    types = object, object, np.int64, object, float, float, np.int64, float
    columns = {
        n: np.array([row[i] for row in rows], types[i]) for i, n in enumerate(_RemedyRow._fields)
    }
    left = len(insecure) - len(remedies)
    warnings = [f"no remedy was sought for {counted(left, 'insecure outage')}"] if left else []
    return Table(("contingency",), columns), warnings


def _cure(network: Network, base: State, label: str, remedy: Remedy) -> Iterator[_RemedyRow]:
    """The rows of one remedy: redispatch, voltage set points and load shedding."""
    number, units, mva = network.buses.number, network.generators, network.base_mva
    change = mva * remedy.redispatch
    for g in _largest_first(change):
        output = mva * remedy.output[g] + change[g]
        yield _RemedyRow(
            label, "redispatch", number[units.bus[g]], units.id[g], change[g], new_value=output
        )
    for i in _largest_first(remedy.set_points):
        yield _RemedyRow(
            label, "set_voltage", number[i], new_value=base.vm[i] + remedy.set_points[i]
        )
    load = mva * remedy.load
    shed = remedy.shed * load
    for i in _largest_first(shed.real):
        left = load[i].real - shed[i].real
        yield _RemedyRow(
            label, "shed_load", number[i], "", shed[i].real, shed[i].imag, new_value=left
        )


def _ratings(network: Network, label: str, overloads: Violations) -> Iterator[_RemedyRow]:
    """The ratings that would remove the overloads with no other action."""
    number, branches = network.buses.number, network.branches
    for row in _largest_first(overloads.amount):
        e = overloads.element[row]
        needed = network.base_mva * branches.emergency_rating[e] * overloads.loading[row]
        ends = number[branches.from_bus[e]], number[branches.to_bus[e]]
        yield _RemedyRow(
            label, "raise_rating", ends[0], branches.circuit[e], to_bus=ends[1], new_value=needed
        )


def _largest_first(values: np.ndarray) -> list[int]:
    """The positions of the values that are not negligible, by falling size."""
    order = np.argsort(-np.abs(values), kind="stable")
    return order[np.abs(values[order]) > TOLERANCE].tolist()
