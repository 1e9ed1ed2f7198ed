"""A result's tables as the page lists them: with headings, rounded, and of bounded length."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gridward.arrays import Ints
from gridward.report.network import Drawing
from gridward.report.parts import Part, Tables, View, codes, numbers, places, rank_within, rows_of
from gridward.results.table import Column, Columns, Table
from gridward.results.types import HIGH_LOADING, POST_CONTINGENCY_TABLES

MOST_ROWS = 50_000
_LONGEST_TEXT = 200
_DIGITS = 8
_EMPTY = Table((), {"kind": []})

# By the end of a column's name: its unit and decimals.
_UNITS = {
    "_mw": ("MW", 1),
    "_mvar": ("Mvar", 1),
    "_mva": ("MVA", 1),
    "_mwh": ("MWh", 1),
    "_pu": ("pu", 4),
    "_deg": ("°", 2),
    "_percent": ("%", 1),
    "_h": ("h", 2),
}
_PRICES = ("price", "price_congestion", "price_loss", "price_min", "price_max")
# Columns whose unit differs from row to row, so that no one number of decimals suits them. Any
# other column without a unit in its name is money, and gets two.
_ANY_SIZE = (
    "amount",
    "limit",
    "value",
    "weight",
    "probability",
    "min",
    "max",
    "setting",
    "before",
    "after",
    "change",
    "plain_opf",
)
_HEADINGS = {
    "vm_pu": "Voltage",
    "va_deg": "Angle",
    "p_mw": "Output",
    "q_mvar": "Reactive",
    "opf_p_mw": "Plain OPF",
    "p_from_mw": "Flow",
    "q_from_mvar": "Reactive",
    "opf_loading_percent": "With plain OPF",
    "voltage_pu": "Voltage off by",
    "price_congestion": "Of it congestion",
    "price_loss": "Of it losses",
    "price_min": "Lowest price",
    "price_max": "Highest price",
    "price": "Price (LMP)",
    "mw": "MW",
    "mvar": "Mvar",
    "percent": "Loading, %",
    "plain_opf": "Plain OPF",
}
_OUTAGE_COLUMNS = (
    "binds cause loading_percent opf_loading_percent lost_load_mw violations overload_mva "
    "voltage_pu shortfall_mw lost_generation_mw separated_buses"
)
_KINDS = {
    "p_mismatch": "real imbalance",
    "q_mismatch": "reactive imbalance",
    "p_limit": "real output",
    "q_limit": "reactive output",
}


def listing(label: str, table: Table, name: str = "", at: Ints | None = None) -> View:
    """`table` as a view. `name` is the stored table's, and `at` is each row's place on the map."""
    shown = rows_of(table, slice(MOST_ROWS))
    return {
        "kind": "table",
        "label": label,
        "columns": [_column(*item) for item in shown.columns.items()],
        "at": None if at is None else at[:MOST_ROWS].tolist(),
        "note": _left_out(len(shown), len(table), name),
    }


def stored(tables: Tables, **labels: str) -> Iterator[View]:
    """Those of the named tables that have rows, as they are."""
    for name, label in labels.items():
        if len(tables.get(name, ())):
            columns = tables[name].columns.items()
            filled = {key: c for key, c in columns if c.dtype.kind != "f" or np.isfinite(c).any()}
            yield listing(label, Table((), filled), name)


def chosen(table: Table, always: str, if_any: str = "") -> Table:
    """The columns `always`, and those of `if_any` that hold more than zeros and blanks."""
    names = [name for name in always.split() if name in table.columns]
    names += [name for name in if_any.split() if _says_anything(table.columns.get(name))]
    return Table((), {name: table[name] for name in names})


def contingency_part(tables: Tables, has_penalties: bool) -> Part:
    """The table of contingencies: insecure ones, then binding ones, then those that lose load."""
    outages = tables["outages"].with_columns(_peak_loadings(tables))
    is_secure, cuts_off = outages["outcome"] == "secure", outages["lost_load_mw"] > 0
    binds = outages.columns.get("binds", np.zeros(len(outages), bool))
    peak = np.nan_to_num(outages.columns.get("loading_percent", np.zeros(len(outages))))
    group = np.select([~is_secure, binds, cuts_off], [0, 1, 2], 3)
    order = np.lexsort((-peak.round(1) * (is_secure & (group != 2)), group))
    outcome = np.where(is_secure & cuts_off, "cuts off load", outages["outcome"])
    outages = rows_of(outages.with_columns({"outcome": outcome}), order)
    columns = _OUTAGE_COLUMNS + " penalty mismatch_mva" * has_penalties
    table = chosen(outages, "contingency outcome", columns)
    view = listing("Contingencies", table, "outages") | {"outages": order[:MOST_ROWS].tolist()}
    note = "Those that break a limit come first. Click a row to see it on the map."
    if "loading_percent" in table.columns:
        note += " Loading is the highest of any branch, where it is stored."
    if "penalty" in table.columns:
        note += " Penalties are in $/h before weighting."
    return Part("contingencies", "Contingencies", note, [view])


def _peak_loadings(tables: Tables) -> Columns:
    """The highest loading after each outage, where it is known.

    A large grid stores only some branches. Every high loading is among them, so a peak is
    known if it is high, or if all branches were stored.
    """
    outages, after, peaks = tables["outages"], tables.get(POST_CONTINGENCY_TABLES[1]), {}
    if after is None:
        return {}
    outage = places(outages["contingency"], after["contingency"])
    is_whole = np.bincount(outage, minlength=len(outages)) == len(tables["branches"])
    for name in {"loading_percent", "opf_loading_percent"}.intersection(after.columns):
        peak = np.full(len(outages), np.nan)
        np.fmax.at(peak, outage, after[name])
        peaks[name] = np.where(is_whole | (peak > HIGH_LOADING), peak, np.nan)
    return peaks


def limit_views(tables: Tables, drawing: Drawing, has_penalties: bool = False) -> Iterator[View]:
    """The tables of broken limits and of binding ones, where there are any."""
    if len(found := tables["violations"]):
        if "outages" in tables:
            order = places(np.append("", tables["outages"]["contingency"]), found["contingency"])
            found = rows_of(found, np.argsort(order, kind="stable"))
        # If rows must be dropped, every contingency or period keeps its worst violations.
        state = found["contingency" if "contingency" in found.columns else "period"]
        rows = np.sort(np.argsort(rank_within(codes(state)[0]), kind="stable")[:MOST_ROWS])
        shown, level = rows_of(found, rows), "percent value amount"
        table = chosen(
            shown,
            "",
            f"contingency period element kind {level} limit unit" + " penalty" * has_penalties,
        )
        view = listing("Broken limits", table, at=drawing.elements(shown["element"]))
        yield view | {"note": _left_out(len(rows), len(found), "violations")}
    if len(binding := tables.get("shadow_prices", _EMPTY)):
        is_own = np.isin(binding["kind"], ("p_limit", "q_limit", "shunt"))
        binding = rows_of(binding, np.lexsort((binding["kind"] == "voltage", is_own)))
        table = chosen(binding, "element kind side limit unit shadow_price")
        view = listing("Binding limits", table, "shadow_prices", drawing.elements(table["element"]))
        yield view | {"note": "A shadow price is the saving in $/h from one more of the unit."}


def advice_views(tables: Tables, drawing: Drawing) -> Iterator[View]:
    """The tables that say why the dispatch is what it is, and what to do after an outage."""
    if len(table := tables.get("constraints", _EMPTY)):
        view = listing("Constraints", table, "constraints", drawing.elements(table["element"]))
        yield view | {"note": "Each limit that binds or is waived. Shadow prices are in $/h."}
    if len(table := tables.get("remedies", _EMPTY)):
        to_bus, bus = (np.where(table[x] > 0, table[x].astype(str), "") for x in ("to_bus", "bus"))
        table = table.with_columns({"bus": bus.astype(object), "to_bus": to_bus.astype(object)})
        shown = chosen(table, "contingency action bus", "to_bus id mw mvar new_value")
        note = "Redispatch and shedding go together. Raising the ratings is another way."
        yield listing("Remedies", shown, "remedies") | {"note": note}
    if len(table := tables.get("set_points", _EMPTY)):
        yield listing("Set points", table, "set_points", drawing.bus(table["bus"]))
    yield from stored(tables, actions="Actions")


def element_views(tables: Tables, drawing: Drawing) -> Iterator[View]:
    """The tables of generators, branches and buses, and of any DC lines and controls."""
    units, buses, branches = tables["generators"], tables["buses"], tables["branches"]
    if "opf_p_mw" in units.columns:
        units = units.with_columns({"change_mw": units["p_mw"] - units["opf_p_mw"]})
        units = rows_of(units, np.argsort(-np.abs(units["change_mw"]), kind="stable"))
    table = chosen(units, "bus id p_mw opf_p_mw change_mw", "q_mvar")
    yield listing("Generators", table, "generators", drawing.bus(units["bus"]))

    order = np.argsort(-branches["loading_percent"], kind="stable")
    always = "from_bus to_bus circuit loading_percent p_from_mw"
    table = chosen(rows_of(branches, order), always, "q_from_mvar shadow_price")
    yield listing("Branches", table, "branches", len(buses) + order)

    more = "load_mw load_mvar fixed_generation_mw switched_mvar price price_congestion price_loss"
    table = chosen(buses, "bus name area vm_pu va_deg", more)
    yield listing("Buses", table, "buses", np.arange(len(buses)))
    yield from stored(tables, dc_lines="DC lines", control_settings="Controls")


def _says_anything(column: Column | None) -> bool:
    if column is None:
        return False
    return bool((np.abs(column) > 5e-5).any() if column.dtype.kind == "f" else column.any())


def _left_out(shown: int, total: int, name: str) -> str:
    return f"These are {shown:,} of the {total:,} rows of {name}.csv." if shown < total else ""


def _column(name: str, values: Column) -> dict[str, Any]:
    ending = next((end for end in _UNITS if name.endswith(end)), "")
    unit, decimals = ("$/MWh", 2) if name in _PRICES else _UNITS.get(ending, ("", None))
    if decimals is None and name not in _ANY_SIZE:
        decimals = 2
    title = _HEADINGS.get(name) or name.removesuffix(ending).replace("_", " ").capitalize()
    column = {"name": name, "title": title, "unit": unit, "decimals": decimals}
    if values.dtype.kind == "f":
        if decimals is None:
            values = np.array([float(f"{value:.{_DIGITS}g}") for value in values.tolist()])
        kept = 9 if decimals is None else decimals + 1
        return column | {"type": "number", "values": numbers(values, kept)}
    if values.dtype.kind == "b":
        return column | {"type": "text", "values": np.where(values, "yes", "").tolist()}
    if values.dtype.kind in "iu":
        return column | {"type": "whole", "values": values.tolist()}
    if name in ("kind", "action", "control"):
        values = np.array([_KINDS.get(kind, kind.replace("_", " ")) for kind in values], object)
    texts = [t if len(t) <= _LONGEST_TEXT else t[:_LONGEST_TEXT] + "…" for t in values.tolist()]
    return column | {"type": "text", "values": texts}
