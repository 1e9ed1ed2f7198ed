"""Parts of the page for studies whose tables have a row for each period."""

from collections.abc import Iterator

import numpy as np

from gridward.arrays import Floats
from gridward.report import maps
from gridward.report.charts import Series, series
from gridward.report.listings import listing
from gridward.report.network import Drawing
from gridward.report.parts import Part, Tables, View, codes, numbers, rows_of
from gridward.results.table import Table

# The map has as many periods as give this many buses and branches in all, and at least a few.
_MAPPED_ELEMENTS, _FEWEST_MAPPED, _MOST_MAPPED = 100_000, 3, 168
_AT_LIMIT = 99.9
_ELEMENT_KEYS = {"buses": ("bus",), "branches": ("row", "id")}


def period_tables(tables: Tables, period: int) -> Tables:
    """The tables of one period, with buses and branches in the same order for every period."""

    def part(name: str, table: Table) -> Table:
        table = rows_of(table, np.flatnonzero(table["period"] == period))
        keys = [table[key] for key in _ELEMENT_KEYS.get(name, ()) if key in table.columns]
        return rows_of(table, np.argsort(keys[0], kind="stable")) if keys else table

    return {name: part(name, t) if "period" in t.columns else t for name, t in tables.items()}


def period_map(drawing: Drawing, tables: Tables, labels: list[str], note: str = "") -> Part:
    """The map with a frame for each period, which opens on the peak of load.

    Of a long horizon it keeps the extremes of load and price, and a sample of the rest.
    """
    buses, count = tables["buses"], len(labels)
    load = np.bincount(buses["period"] - 1, buses["load_mw"], count)
    room = _MAPPED_ELEMENTS // (len(drawing.buses) + len(drawing.branches))
    most, shown = int(np.clip(room, _FEWEST_MAPPED, _MOST_MAPPED)), np.arange(count)
    if count > most:
        highest_price = buses["period"][np.nan_to_num(buses["price"]).argmax()] - 1
        # The golden ratio spreads them over the hours of the day as well as over the horizon.
        spread = (np.arange(most - 3) * 0.6180339887 % 1 * count).astype(np.int64)
        shown = np.union1d([load.argmax(), load.argmin(), highest_price], spread)
        note += (
            f" The map has {len(shown)} of the {count:,} periods, among them those of the highest"
            " and lowest load and of the highest price."
        )
        tables = {
            name: rows_of(t, np.isin(t["period"], shown + 1)) if "period" in t.columns else t
            for name, t in tables.items()
        }
    frames = [maps.frame(drawing, period_tables(tables, t + 1), labels[t]) for t in shown.tolist()]
    return maps.grid_map(drawing, frames, int(load[shown].argmax()), note.strip())


def limited_branches(drawing: Drawing, branches: Table) -> Iterator[View]:
    """The table of the branches that reach their rating in some period, if any does."""
    key = "row" if "row" in branches.columns else "id"
    loading = maps.loading(branches)
    full = np.flatnonzero(loading >= _AT_LIMIT)
    if len(full):
        place = {name: i for i, name in enumerate(drawing.branches[key].tolist())}
        branch, names = codes(branches[key][full])
        at, peak = np.array([place[name] for (name,) in names]), np.zeros(len(names))
        np.maximum.at(peak, branch, loading[full])
        columns = {
            "branch": np.array(drawing.branch_names, object)[at],
            "periods_at_the_limit": np.bincount(branch),
            "highest_loading_percent": peak,
        }
        order = np.argsort(-np.bincount(branch), kind="stable")
        table = rows_of(Table((), columns), order)
        view = listing("Binding ratings", table, at=len(drawing.buses) + at[order])
        yield view | {"note": "Periods count in every scenario." * ("scenario" in branches.columns)}


def price_series(mean: Floats, low: Floats, high: Floats) -> list[Series]:
    """The mean LMP of each period as a line, within the band of its lowest and highest."""
    return [
        series("Range over the buses", "band", high, 2, low=numbers(low, 2), colour="price"),
        series("Mean, weighted by load", "line", mean, 2, colour="price"),
    ]
