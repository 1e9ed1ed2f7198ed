"""The maps: of the grid with no outage, and after a chosen one."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gridward.arrays import Floats, Ints
from gridward.report.network import Drawing
from gridward.report.parts import Part, Tables, numbers, places, rank_within, rows_of
from gridward.results.point import fixed_generation_mw
from gridward.results.table import Table
from gridward.results.types import POST_CONTINGENCY_TABLES
from gridward.results.violations import describe_level

Frame = dict[str, Any]

# How many broken limits the map marks, over all outages together.
_MOST_MARKS = 200_000
# The figures of a state after an outage: the scripts' name, the stored column and its decimals.
_AFTER = {
    "vm": ("vm_pu", 4),
    "change": ("generation_change_mw", 1),
    "mismatch": ("mismatch_mw", 2),
    "mismatchQ": ("mismatch_mvar", 2),
    "flow": ("p_from_mw", 1),
    "loading": ("loading_percent", 1),
}


def frame(drawing: Drawing, tables: Tables, label: str = "") -> Frame:
    """What the map shows of one state, whose buses and branches are in the drawing's order."""
    buses, branches, units = tables["buses"], tables["branches"], tables["generators"]
    generation = drawing.summed(units, units["p_mw"]) + fixed_generation_mw(buses)
    if (storage := tables.get("storage_schedule")) is not None:
        generation = generation + drawing.summed(storage, storage["p_mw"])
    shown = {
        "label": label,
        "generation": numbers(generation, 1),
        "load": numbers(buses["load_mw"], 1),
        "flow": numbers(branches["p_from_mw"], 1),
        "loading": numbers(loading(branches), 1),
    }
    if (buses["vm_pu"] != 1).any():  # a DC model has no voltages
        shown["vm"] = numbers(buses["vm_pu"], 4)
    if np.isfinite(buses.columns.get("price", np.nan)).any():
        shown["price"] = numbers(buses["price"], 2)
    if "opf_p_mw" in units.columns:
        shown["change"] = numbers(drawing.summed(units, units["p_mw"] - units["opf_p_mw"]), 1)
    if (found := tables.get("violations")) is not None:
        in_base = found.columns.get("contingency", np.full(len(found), "")) == ""
        shown["broken"] = _on_the_map(drawing.elements(found["element"][in_base]))
    return shown


def loading(branches: Table) -> Floats:
    """Each branch's flow in per cent of its rating, from a table of an AC or a DC study."""
    if "loading_percent" in branches.columns:
        return branches["loading_percent"]
    with np.errstate(divide="ignore", invalid="ignore"):
        return 100 * np.abs(branches["p_from_mw"]) / branches["limit_mw"]


def grid_map(drawing: Drawing, frames: Sequence[Frame], start: int = 0, note: str = "") -> Part:
    """The map with no outage. With several `frames` it has a slider, which opens at `start`."""
    where = (
        "Buses stand at the case's coordinates."
        if drawing.has_coordinates
        else "The case has no coordinates, so the layout is computed."
    )
    view = {"kind": "map", "frames": frames, "start": start}
    return Part("map", "The grid", f"{note} {where}".strip(), [view])


def outage_map(drawing: Drawing, tables: Tables, has_slacks: bool) -> Part:
    """The map after a contingency that the reader picks."""
    outages, found = tables["outages"], tables["violations"]
    labels, count = outages["contingency"], len(outages)
    found = rows_of(found, found["contingency"] != "")
    outage = places(labels, found["contingency"])
    rank = rank_within(outage)
    texts = outages.columns.get("cause", np.full(count, "")).tolist()
    for row in np.flatnonzero(rank == 0).tolist():
        texts[outage[row]] = texts[outage[row]] or describe_level(found, row, not has_slacks)
    marked = rank < max(_MOST_MARKS // count, 1)
    states = _states(drawing, tables)
    view = {
        "kind": "outages",
        "labels": labels.tolist(),
        "outcome": outages["outcome"].tolist(),
        "text": texts,
        "violations": outages["violations"].tolist(),
        "relieved": has_slacks,  # the text then describes the state before its recourse
        "lostLoad": numbers(outages["lost_load_mw"], 1),
        "lost": _grouped(*_lost(drawing, tables), count),
        "broken": _grouped(outage[marked], drawing.elements(found["element"][marked]), count),
        "states": states,
        "start": _most_telling(outages, states),
    }
    note = "Loading is of the emergency rating."
    if len(states) < count:
        note += (
            f" Flows are stored for {len(states):,} of the {count:,} contingencies. For the others"
            " the map shows what is lost and which limits break; click one in the table."
        )
    return Part("outage", "After an outage", note, [view])


def _lost(drawing: Drawing, tables: Tables) -> tuple[Ints, Ints]:
    """Pairs of an outage and the place on the map of an element that it removes."""
    lost = tables["outage_elements"]
    is_branch, at = lost["kind"] == "branch", drawing.bus(lost["bus"])
    at[is_branch] = len(drawing.buses) + places(drawing.branches["row"], lost["row"][is_branch])
    return places(tables["outages"]["contingency"], lost["contingency"]), at


def _states(drawing: Drawing, tables: Tables) -> list[dict[str, Any]]:
    if not all(name in tables for name in POST_CONTINGENCY_TABLES):
        return []
    buses, branches = (tables[name] for name in POST_CONTINGENCY_TABLES)
    labels = tables["outages"]["contingency"]
    of_bus, of_branch = (places(labels, table["contingency"]) for table in (buses, branches))
    bus, branch = drawing.bus(buses["bus"]), places(drawing.branches["row"], branches["row"])
    states = []
    for outage in np.unique(of_bus).tolist():
        i, j = of_bus == outage, of_branch == outage
        columns = rows_of(buses, i).columns | rows_of(branches, j).columns
        state = {"outage": outage, "buses": bus[i].tolist(), "branches": branch[j].tolist()}
        for dispatch, prefix in ("own", ""), ("opf", "opf_"):
            if f"{prefix}vm_pu" in columns:
                state[dispatch] = {
                    key: numbers(columns[prefix + name], decimals)
                    for key, (name, decimals) in _AFTER.items()
                }
        states.append(state)
    return states


def _most_telling(outages: Table, states: list[dict[str, Any]]) -> int:
    """The outage that the map opens on: the worst that breaks a limit, else the most loaded."""

    def peak(state: dict[str, Any]) -> float:
        return max(filter(None, state.get("opf", state["own"])["loading"]), default=0.0)

    violated = np.flatnonzero(outages["outcome"] == "violated")
    if len(violated):
        return int(violated[0])
    return max(states, key=peak)["outage"] if states else 0


def _on_the_map(elements: Ints) -> list[int]:
    return np.unique(elements[elements >= 0]).tolist()


def _grouped(group: Ints, elements: Ints, count: int) -> list[list[int]]:
    lists: list[list[int]] = [[] for _ in range(count)]
    for i, element in zip(group.tolist(), elements.tolist(), strict=True):
        if element >= 0:
            lists[i].append(element)
    return lists
