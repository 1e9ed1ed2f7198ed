"""From a network back to all the rows of its case, and from changed rows to a network again."""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import NamedTuple

import numpy as np

from gridward.arrays import Ints
from gridward.errors import InputError
from gridward.grid.assembly import LOOP_PREFIX, assemble
from gridward.grid.caveats import uncured, unpriced
from gridward.grid.costs import has_cost, no_costs, with_curves
from gridward.grid.draft import CaseSource, Draft, participation_by_size
from gridward.grid.findings import Findings
from gridward.grid.injections import BusElements, FixedInjections
from gridward.grid.network import CostCurves, Network
from gridward.grid.network_change import Contingency
from gridward.grid.rows import TableT, positions, rows_of
from gridward.grid.wording import counted

# What `assemble` works out, and a reader or a user does not add later.
_ASSEMBLED = (
    "buses",
    "branches",
    "generators",
    *FixedInjections._fields,
    "storage",
    "stored",
    "dc_lines",
    "linear_limits",
    "idle",
    "source",
)


class DraftRows(NamedTuple):
    """For each element of a network, its row in the draft."""

    buses: Ints
    branches: Ints
    generators: Ints


def _source(network: Network) -> CaseSource:
    if not isinstance(network.source, CaseSource):
        raise InputError("this network was not made by Gridward, so its case is not known")
    return network.source


def draft_rows(network: Network) -> DraftRows:
    """The row in the draft of each of the network's buses, branches and generators."""
    draft, units = _source(network).draft, network.generators
    listed = zip(draft.generators.bus.tolist(), draft.generators.id.tolist(), strict=True)
    row = {name: i for i, name in enumerate(listed)}
    live = zip(network.buses.number[units.bus].tolist(), units.id.tolist(), strict=True)
    return DraftRows(
        positions(draft.buses.number, network.buses.number),
        positions(draft.branches.row, network.branches.row),
        np.array([row[name] for name in live], np.int64),
    )


def draft_of(network: Network) -> Draft:
    """The network's case with all its rows, idle ones too, and with any changes made since."""
    source, rows = _source(network), draft_rows(network)
    draft, before = source.draft, source.network
    return replace(
        draft,
        buses=_with_changes(draft.buses, rows.buses, before.buses, network.buses),
        branches=_with_changes(draft.branches, rows.branches, before.branches, network.branches),
        generators=_with_changes(
            draft.generators, rows.generators, before.generators, network.generators
        ),
        injections=_injections(network, rows.buses),
    )


def _injections(network: Network, bus_rows: Ints) -> FixedInjections:
    """Those of the network as they are now, then those of its case at buses that were left out."""
    source = _source(network)
    draft, shunts = source.draft, network.shunts
    # The draft still has the branches that `assemble` turned into shunts.
    shunts = rows_of(shunts, ~np.char.startswith(shunts.id, LOOP_PREFIX))
    live = network.injections._replace(shunts=shunts).renumbered(bus_rows)
    left_out = np.arange(len(draft.buses))
    left_out[bus_rows] = -1
    rest = draft.injections.renumbered(left_out)
    # `with_loads` also scales the load that is cut off, which the network knows only as a sum.
    factor, unserved = np.ones(len(draft.buses)), dict(network.idle.unserved)
    if cut_off := dict(source.network.idle.unserved):
        at = positions(draft.buses.number, np.array(list(cut_off)))
        factor[at] = [unserved.get(bus, 0.0) / load for bus, load in cut_off.items()]
    rest = rest._replace(loads=rest.loads.scaled(factor[rest.loads.bus]))
    return FixedInjections.joined([live, rest])


def _with_changes(table: TableT, rows: Ints, before: TableT, now: TableT) -> TableT:
    """A table of the draft, with each column that differs between `before` and `now` updated."""
    columns: dict[str, object] = {}
    for name in (column.name for column in fields(table)):
        whole, old, new = (getattr(each, name) for each in (table, before, now))
        if new is old or name == "_totals":
            continue
        if new is None or isinstance(new, CostCurves):
            columns[name] = new and with_curves(whole or no_costs(len(table)), rows, new)
            continue
        whole = columns[name] = np.zeros(len(table), new.dtype) if whole is None else whole.copy()
        whole[rows] = new
    return replace(table, **columns)


def participates_by_size(draft: Draft) -> bool:
    """Whether the case is silent on participation, so that Pmax stands for it."""
    units, among = draft.generators, draft.is_unit
    return np.allclose(units.participation[among], participation_by_size(units.p_max[among]))


def grown(table: TableT, count: int, defaults: Mapping[str, object]) -> TableT:
    """`table` with `count` more rows, in fresh arrays. A column with no default gets zeros."""
    columns: dict[str, object] = {}
    for name in (column.name for column in fields(table)):
        values = getattr(table, name)
        if isinstance(values, CostCurves):
            rows = len(values.polynomial) + np.arange(count)
            columns[name] = with_curves(values, rows, no_costs(count))
        elif values is not None:
            shape, is_given = (count, *values.shape[1:]), count and name in defaults
            more = np.full(shape, defaults[name]) if is_given else np.zeros(shape, values.dtype)
            columns[name] = np.concatenate([values, more])
    return replace(table, **columns)


def reassembled(network: Network, draft: Draft, findings: Findings) -> Network:
    """Assemble `draft`, which is that of `network` with rows changed or added at the end.

    The result keeps what was added to `network` after its assembly, such as its contingency list.
    """
    source = _source(network)
    findings.warnings[:0] = source.warnings
    findings.caveats[:0] = [uncured(each, source.draft, draft) for each in source.caveats]
    old, costs = draft_rows(network), draft.generators.p_cost
    if costs is not None and source.draft.generators.p_cost is None:
        lacks_cost = draft.is_unit & ~has_cost(costs)
        lacks_cost[old.generators] = lacks_cost[len(source.draft.generators) :] = False
        findings.caveats.append(unpriced(lacks_cost))
    fresh = assemble(draft, findings)
    added = {
        name: getattr(network, name)
        for name in (column.name for column in fields(network))
        if name not in _ASSEMBLED and getattr(network, name) is not getattr(source.network, name)
    }
    later = [text for text in network.warnings if text not in source.network.warnings]
    if network.contingencies is not None:
        new = draft_rows(fresh)
        added["contingencies"] = _moved(network.contingencies, network, fresh)
        pairs = (new.branches, old.branches), (new.generators, old.generators)
        if count := sum(len(np.setdiff1d(*pair)) for pair in pairs):
            later.append(
                f"{counted(count, 'element')}: put into service by an edit, and so in no "
                "contingency of the case's own list."
            )
    added["warnings"] = (*fresh.warnings, *later)
    return replace(fresh, **added)


def _moved(
    contingencies: tuple[Contingency, ...], old: Network, new: Network
) -> tuple[Contingency, ...]:
    """Contingencies of `old` with the positions of `new`, which is an edit of the same case."""
    old_rows, new_rows = draft_rows(old), draft_rows(new)
    position = {
        "branches": positions(new_rows.branches, old_rows.branches).tolist(),
        "generators": positions(new_rows.generators, old_rows.generators).tolist(),
    }
    for name, before, after in zip(
        FixedInjections._fields, old.injections, new.injections, strict=True
    ):
        found = {key: i for i, key in enumerate(_keys(new, after))}
        position[name] = [found.get(key, -1) for key in _keys(old, before)]
    return tuple(each.renumbered(position) for each in contingencies)


def _keys(network: Network, table: BusElements) -> list[tuple[int, str]]:
    return list(zip(network.buses.number[table.bus].tolist(), table.id.tolist(), strict=True))
