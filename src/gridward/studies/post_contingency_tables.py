"""The grid after the contingencies that matter most, as tables that need no case to be read.

Their size is bounded on any grid: at most 50 contingencies, each with at most 400 buses and 400
branches.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache

import numpy as np

from gridward.arrays import Floats, Ints
from gridward.errors import Fault, InputError
from gridward.grid.contingency_set import ContingencySet
from gridward.grid.network import Network
from gridward.grid.rows import positions
from gridward.grid.state import State
from gridward.results.table import Columns, Table
from gridward.results.types import (
    HIGH_LOADING,
    POST_CONTINGENCY_TABLES,
    AnySecurity,
    SecurityResult,
    tables_of,
    with_table,
)
from gridward.verify import Verdict

Figures = dict[str, Floats]

_BUSES, _BRANCHES = POST_CONTINGENCY_TABLES
_MOST_ELEMENTS = 400
# Each contingency takes a power flow or two, so a larger grid gets fewer.
_FEWEST, _MOST, _BUSES_IN_ALL = 12, 50, 300_000
_DECIMALS = {"vm_pu": 5}
_OTHER_DECIMALS = 2
# How far a stored figure may be from the recomputed one, by column and by default.
ROUNDED_TO, OTHERS_ROUNDED_TO = {"vm_pu": 2e-5}, 0.02
_OPF = "opf_"


@dataclass(frozen=True)
class PostContingencyStates:
    """A dispatch, and the function that gives its state and verdict after contingency k."""

    base: State
    after: Callable[[int], tuple[State, Verdict]]


def with_post_contingency_tables(
    result: AnySecurity,
    network: Network,
    contingency_set: ContingencySet,
    own: PostContingencyStates,
    opf: PostContingencyStates | None = None,
    like: Mapping[str, Table] | None = None,
) -> AnySecurity:
    """`result` with the two tables. The states are worked out when one is first used.

    `opf` is the plain OPF's dispatch, to compare with. `like` are stored tables whose rows are
    to be recomputed.
    """
    tables = tables_of(result)

    @cache
    def columns() -> tuple[Columns, Columns]:
        chosen = contingencies_shown(tables["outages"], len(network.buses), like)
        nothing = np.empty(0, np.int64)
        buses, branches = [_bus_names(network, "", nothing)], [_branch_names(network, "", nothing)]
        for k in chosen.tolist():
            label = contingency_set.labels[k]
            at_buses, at_branches = _figures(network, own, k, "")
            if opf is not None:
                more = _figures(network, opf, k, _OPF)
                at_buses, at_branches = at_buses | more[0], at_branches | more[1]
            if like is None:
                i, j = _most_affected(tables, at_buses, at_branches)
            else:
                i = _listed(like[_BUSES], label, "bus", network.buses.number)
                j = _listed(like[_BRANCHES], label, "row", network.branches.row)
            buses.append({**_bus_names(network, label, i), **_rounded(at_buses, i)})
            branches.append({**_branch_names(network, label, j), **_rounded(at_branches, j)})
        return _stacked(buses), _stacked(branches)

    result = with_table(result, _BUSES, Table(("contingency", "bus"), lambda: columns()[0]))
    return with_table(result, _BRANCHES, Table(("contingency", "row"), lambda: columns()[1]))


def stored_post_contingency_tables(result: SecurityResult) -> dict[str, Table] | None:
    """Its tables of states, if it has them. Raises `InputError` if their keys are not usable."""
    tables = tables_of(result)
    if not any(name in tables for name in POST_CONTINGENCY_TABLES):
        return None
    for name, key in (_BUSES, "bus"), (_BRANCHES, "row"):
        types = tables[name].schema()["columns"] if name in tables else {}
        if (types.get("contingency"), types.get(key)) != ("text", "int"):
            raise InputError(Fault(f"needs the columns contingency and {key}", f"{name}.csv"))
    return {name: tables[name] for name in POST_CONTINGENCY_TABLES}


def missing_rows(network: Network, result: SecurityResult) -> Iterator[str]:
    """A sentence for each of its stored tables of states that has fewer rows than it must.

    Which elements are listed depends on the last digits of the states, but how many does not.
    """
    tables = stored_post_contingency_tables(result)
    if tables is None:
        return
    due = len(contingencies_shown(tables_of(result)["outages"], len(network.buses), None))
    for name, elements in (_BUSES, network.buses), (_BRANCHES, network.branches):
        rows, each = (
            Counter(tables[name]["contingency"].tolist()),
            min(len(elements), _MOST_ELEMENTS),
        )
        if short := [label for label, count in rows.items() if count < each]:
            yield f"{name}.csv: {short[0]} has {rows[short[0]]} rows, and must have {each}"
        elif each and len(rows) < due:
            yield f"{name}.csv has the states after {len(rows)} contingencies, and must have {due}"


def contingencies_shown(outages: Table, buses: int, like: Mapping[str, Table] | None) -> Ints:
    """The worst contingencies and those that bind, in the order of the table."""
    has_state = np.isin(outages["outcome"], ("secure", "violated"))
    if like is not None:
        listed = {x for name in POST_CONTINGENCY_TABLES for x in like[name]["contingency"].tolist()}
        is_listed = np.array([label in listed for label in outages["contingency"].tolist()], bool)
        return outages["number"][has_state & is_listed] - 1
    most = int(np.clip(_BUSES_IN_ALL // buses, _FEWEST, _MOST))
    binding = np.flatnonzero(has_state & outages.columns.get("binds", False))[: most // 2]
    others = np.setdiff1d(np.flatnonzero(has_state), binding)
    # The table puts a large loss of load before a small violation. Here violations come first,
    # since they are what the map is for.
    others = others[np.argsort(outages["outcome"][others] == "secure", kind="stable")]
    others = others[: most - len(binding)]
    return outages["number"][np.union1d(binding, others)] - 1


def _figures(
    network: Network, states: PostContingencyStates, k: int, prefix: str
) -> tuple[Figures, Figures]:
    """The columns by bus and by branch after contingency k, with `prefix` before each name."""
    (state, verdict), mva, count = states.after(k), network.base_mva, len(network.buses)
    real, reactive = verdict.mismatches(count).T
    moved = np.bincount(network.generators.bus, state.p - states.base.p, count).astype(float)
    is_rated = np.isfinite(network.branches.emergency_rating)
    buses = {
        "vm_pu": state.vm,
        "generation_change_mw": mva * moved,
        "mismatch_mw": mva * real,
        "mismatch_mvar": mva * reactive,
    }
    branches = {
        "p_from_mw": mva * verdict.flow_from.real,
        "loading_percent": np.where(is_rated, 100 * verdict.loading, np.nan),
    }
    return (
        {prefix + name: values for name, values in buses.items()},
        {prefix + name: values for name, values in branches.items()},
    )


def _most_affected(
    base: Mapping[str, Table], buses: Figures, branches: Figures
) -> tuple[Ints, Ints]:
    """The buses and branches that a contingency changes most, and the most loaded branches."""

    def largest(figures: Figures, *names: str) -> Floats:
        every = [values for name, values in figures.items() if name.removeprefix(_OPF) in names]
        return np.nan_to_num(np.abs(every)).max(axis=0)

    return (
        _top(
            np.abs(buses["vm_pu"] - base["buses"]["vm_pu"]),
            largest(buses, "generation_change_mw"),
            largest(buses, "mismatch_mw", "mismatch_mvar"),
        ),
        _top(
            np.abs(branches["p_from_mw"] - base["branches"]["p_from_mw"]),
            largest(branches, "loading_percent") - HIGH_LOADING,
        ),
    )


def _top(*scores: Floats) -> Ints:
    """The elements with the best rank by any score.

    The first score ranks every element. The others rank only those for which they are positive.
    """
    rank = np.argsort(np.argsort(-np.array(scores), kind="stable"))
    rank[1:][np.array(scores[1:]) <= 0] = rank.shape[1]
    return np.sort(np.argsort(rank.min(axis=0), kind="stable")[:_MOST_ELEMENTS])


def _listed(table: Table, label: str, key: str, own: Ints) -> Ints:
    at = positions(own, table[key][table["contingency"] == label])
    return np.unique(at[at >= 0])


def _bus_names(network: Network, label: str, at: Ints) -> Columns:
    return {"contingency": np.full(len(at), label, object), "bus": network.buses.number[at]}


def _branch_names(network: Network, label: str, at: Ints) -> Columns:
    number, branches = network.buses.number, network.branches
    return {
        "contingency": np.full(len(at), label, object),
        "row": branches.row[at],
        "from_bus": number[branches.from_bus[at]],
        "to_bus": number[branches.to_bus[at]],
    }


def _rounded(figures: Figures, at: Ints) -> Figures:
    return {
        name: values[at].round(_DECIMALS.get(name.removeprefix(_OPF), _OTHER_DECIMALS)) + 0.0
        for name, values in figures.items()
    }


def _stacked(parts: list[Columns]) -> Columns:
    return {name: np.concatenate([p[name] for p in parts if name in p]) for name in parts[-1]}
