"""A contingency list and what became of it, as tables in the user's names, and back."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from gridward.arrays import Floats, Ragged
from gridward.errors import Fault, InputError
from gridward.grid.contingency_set import ContingencySet
from gridward.grid.network import Network
from gridward.grid.network_change import Contingency
from gridward.grid.outages import lost_power
from gridward.grid.state import State
from gridward.results.findings import OutageFindings
from gridward.results.table import Column, Columns, Table
from gridward.results.violations import generator_name
from gridward.verify import Kind

_ELEMENT_COLUMNS = ("kind", "bus", "to_bus", "id", "row")


def outage_table(
    network: Network,
    contingency_set: ContingencySet,
    base: State,
    findings: OutageFindings,
    extra: Callable[[], Columns] | None = None,
) -> Table:
    """A row per event: those that diverged, those not run, and then the worst first.

    The `extra` columns are in the order of the events.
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
        # Rounded, so that the last digits do not decide between twins.
        order = np.lexsort((-severity.round(8), outcome == "not run", judged))
        return {name: column[order] for name, column in every.items()}

    return Table(("contingency",), columns)


def outcome_counts(outages: Table, has_point: bool) -> dict[str, Any]:
    """The figures of a result that follow from its table of outages."""
    outcome = outages["outcome"]
    return {
        "secure": has_point and bool((outcome == "secure").all()),
        "diverged": int(np.count_nonzero(outcome == "diverged")),
        "not_run": int(np.count_nonzero(outcome == "not run")),
        "losing_load": int(np.count_nonzero(outages["lost_load_mw"] > 0)),
    }


def element_table(network: Network, contingencies: Sequence[Contingency]) -> Table:
    """A row per element that a contingency names."""

    def columns() -> Columns:
        branches, generators = _element_names(network)
        rows = [
            (contingency.label, number, *name)
            for number, contingency in enumerate(contingencies, 1)
            for names, lost in (
                (branches, contingency.branches),
                (generators, contingency.generators),
            )
            for name in (names[i] for i in lost)
        ]
        types = object, np.int64, object, np.int64, np.int64, object, np.int64
        return {
            name: np.array([row[i] for row in rows], types[i])
            for i, name in enumerate(("contingency", "number", *_ELEMENT_COLUMNS))
        }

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

    position = {name: i for names in _element_names(network) for i, name in enumerate(names)}
    lost: dict[int, dict[str, list[int]]] = {n: {"branch": [], "generator": []} for n in labels}
    for number, *name in rows:
        if number not in lost:
            raise InputError(Fault(f"contingency number {number} is missing", "outages.csv"))
        if tuple(name) not in position:
            cause = f"contingency {labels[number]} names a {name[0]} that the case does not have"
            raise InputError(Fault(cause, "outage_elements.csv"))
        lost[number][name[0]].append(position[tuple(name)])
    return [
        Contingency(tuple(lost[n]["branch"]), tuple(lost[n]["generator"]), label=labels[n])
        for n in sorted(labels)
    ]


def _element_names(network: Network) -> tuple[list[tuple[Any, ...]], list[tuple[Any, ...]]]:
    """Values of `_ELEMENT_COLUMNS` for each branch, and for each generator."""
    number, branches, units = network.buses.number, network.branches, network.generators

    def rows(kind: str, *columns: Column) -> list[tuple[Any, ...]]:
        return [(kind, *row) for row in zip(*(c.tolist() for c in columns), strict=True)]

    ends = number[branches.from_bus], number[branches.to_bus]
    return (
        rows("branch", *ends, branches.circuit, branches.row),
        rows("generator", number[units.bus], 0 * units.bus, units.id, units.row),
    )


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
