"""A contingency list and what became of it, as tables in the user's names, and back."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from gridward.arrays import Floats, Ragged
from gridward.errors import Fault, InputError
from gridward.grid.contingency_set import ContingencySet
from gridward.grid.element_names import generator_name
from gridward.grid.network import Network
from gridward.grid.network_change import Contingency, Scaling
from gridward.grid.outages import lost_power
from gridward.grid.state import State
from gridward.results.findings import OutageFindings
from gridward.results.table import Column, Columns, Table
from gridward.verify import Kind

_ELEMENT_COLUMNS = ("kind", "bus", "to_bus", "id", "row")


def outage_table(
    network: Network,
    contingency_set: ContingencySet,
    base: State,
    findings: OutageFindings,
    extra: Callable[[], Columns] | None = None,
) -> Table:
    """A row per contingency: those that diverged, those not run, and then the worst first.

    The `extra` columns are in the order of the contingencies.
    """
    verdicts = findings.verdicts

    def columns() -> Columns:
        count, mva, found = len(contingency_set), network.base_mva, verdicts.violations

        def spread(values: Floats) -> Floats:
            every = np.full(count, np.nan)
            every[verdicts.contingency] = values
            return every

        judged = np.isin(np.arange(count), verdicts.contingency)
        broken = np.bincount(found.contingency, minlength=count)
        outcome = np.where(broken > 0, "violated", "secure").astype(object)
        outcome[findings.diverged], outcome[findings.not_run] = "diverged", "not run"
        lost_load, lost_generation = lost_power(network, contingency_set, base.p)
        cut_off = _cut_off_units(network, contingency_set)
        every = {
            "contingency": np.array(contingency_set.labels, object),
            "number": np.arange(1, count + 1),
            "outcome": outcome,
            "violations": broken,
            "penalty": spread(verdicts.penalty),
            "overload_mva": spread(verdicts.overload) * mva,
            "voltage_pu": spread(verdicts.worst[:, Kind.VOLTAGE]),
            "mismatch_mva": spread(verdicts.mismatch) * mva,
            "delta": np.where(judged, findings.delta, np.nan) * mva,
            "islanding": contingency_set.cut_off.sizes > 0,
            "lost_load_mw": lost_load * mva,
            "lost_generation_mw": lost_generation * mva,
            "separated_buses": _joined(
                contingency_set.cut_off, lambda i: str(network.buses.number[i]), " "
            ),
            "separated_units": _joined(cut_off, lambda g: generator_name(network, g), "; "),
            "shortfall_mw": findings.shortfall * mva,
            **Table((), extra or {}).columns,
        }
        severity = np.bincount(found.contingency, np.abs(found.amount), count) + np.abs(lost_load)
        # Rounded, so that equal outages, such as those of parallel lines, keep their order.
        order = np.lexsort((-severity.round(8), outcome == "not run", judged))
        return {name: column[order] for name, column in every.items()}

    return Table(("contingency",), columns)


def element_table(network: Network, contingencies: Sequence[Contingency]) -> Table:
    """A row per element that a contingency names.

    Where one scales a load, a shunt or a fixed generator instead of removing it, there is a
    column `factor`: the share of the element's power that remains.
    """

    def columns() -> Columns:
        names = _element_names(network)
        rows = [
            (contingency.label, number, *names[kind][element], factor)
            for number, contingency in enumerate(contingencies, 1)
            for kind, changes in _changes_by_kind(contingency).items()
            for element, factor in changes
        ]
        headings = "contingency", "number", *_ELEMENT_COLUMNS, "factor"
        types = object, np.int64, object, np.int64, np.int64, object, np.int64, float
        every = {
            name: np.array([row[i] for row in rows], types[i]) for i, name in enumerate(headings)
        }
        if not every["factor"].any():
            del every["factor"]
        return every

    return Table(("contingency",), columns)


def read_contingencies(network: Network, tables: Mapping[str, Table]) -> list[Contingency]:
    """The list that the tables show, in its original order."""
    try:
        outages, elements = tables["outages"], tables["outage_elements"]
        labels = dict(zip(outages["number"].tolist(), outages["contingency"].tolist(), strict=True))
        rows = Table(("number", *_ELEMENT_COLUMNS), elements.columns).row_keys()
    except KeyError as error:
        raise InputError(f"the result lacks the table or column {error}") from None
    if sorted(labels) != list(range(1, len(outages) + 1)):
        raise InputError(Fault("the contingencies are not numbered 1, 2, 3, ...", "outages.csv"))
    factors = elements.columns.get("factor", np.zeros(len(rows)))
    if factors.dtype.kind != "f" or not np.isfinite(factors).all():
        raise InputError(Fault("each factor must be a finite number", "outage_elements.csv"))

    every = _element_names(network).values()
    position = {name: i for names in every for i, name in enumerate(names)}
    changes: dict[int, dict[str, list[Scaling]]] = {n: defaultdict(list) for n in labels}
    for (number, *name), factor in zip(rows, factors.tolist(), strict=True):
        if number not in changes:
            raise InputError(Fault(f"contingency number {number} is missing", "outages.csv"))
        if tuple(name) not in position:
            cause = f"contingency {labels[number]} names a {name[0]} that the case does not have"
            raise InputError(Fault(cause, "outage_elements.csv"))
        changes[number][name[0]].append(Scaling(position[tuple(name)], factor))
    return [_contingency_of(labels[n], changes[n]) for n in sorted(labels)]


def _changes_by_kind(contingency: Contingency) -> dict[str, Sequence[Scaling]]:
    """The elements that it changes, by the word for them in the column `kind`."""
    return {
        "branch": [Scaling(i) for i in contingency.branches],
        "generator": [Scaling(i) for i in contingency.generators],
        "load": contingency.loads,
        "shunt": contingency.shunts,
        "fixed_generator": contingency.fixed_generators,
    }


def _contingency_of(label: str, changes: Mapping[str, Sequence[Scaling]]) -> Contingency:
    """The inverse of `_changes_by_kind`."""
    return Contingency(
        branches=tuple(each.element for each in changes["branch"]),
        generators=tuple(each.element for each in changes["generator"]),
        loads=tuple(changes["load"]),
        shunts=tuple(changes["shunt"]),
        fixed_generators=tuple(changes["fixed_generator"]),
        label=label,
    )


def _element_names(network: Network) -> dict[str, list[tuple[Any, ...]]]:
    """By kind, the values of `_ELEMENT_COLUMNS` for each element. What it lacks is zero."""
    number, branches, units = network.buses.number, network.branches, network.generators
    ends = number[branches.from_bus], number[branches.to_bus]
    columns: dict[str, tuple[Column, ...]] = {
        "branch": (*ends, branches.circuit, branches.row),
        "generator": (number[units.bus], np.zeros_like(units.bus), units.id, units.row),
    }
    for kind, table in (
        ("load", network.loads),
        ("shunt", network.shunts),
        ("fixed_generator", network.fixed_generators),
    ):
        zeros = np.zeros_like(table.bus)
        columns[kind] = number[table.bus], zeros, table.id, zeros
    return {
        kind: [(kind, *row) for row in zip(*(column.tolist() for column in own), strict=True)]
        for kind, own in columns.items()
    }


def _cut_off_units(network: Network, contingency_set: ContingencySet) -> Ragged:
    separated, bus = contingency_set.separated, network.generators.bus
    return Ragged.of(
        np.flatnonzero(np.isin(bus, separated[k])) if size else ()
        for k, size in enumerate(separated.sizes)
    )


def _joined(lists: Ragged, name: Callable[[int], str], separator: str) -> Column:
    texts = np.full(len(lists), "", object)
    for k in np.flatnonzero(lists.sizes).tolist():
        texts[k] = separator.join(map(name, lists[k]))
    return texts
