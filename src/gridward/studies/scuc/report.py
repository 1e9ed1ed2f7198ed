"""The charts of a unit commitment: which units are on, their dispatch, and the LMPs."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from gridward.arrays import Ints
from gridward.report.charts import chart, largest, series
from gridward.report.parts import Part, Tables, View, by_period, codes, numbers, rows_of
from gridward.report.schedules import price_series

_MOST_SCENARIOS = 20


def scenario_tables(tables: Tables) -> dict[str, Tables]:
    """For each of the first scenarios, its rows of the tables that go by period."""
    timed = {name: t for name, t in tables.items() if {"scenario", "period"} <= set(t.columns)}
    return {
        scenario: {name: rows_of(t, t["scenario"] == scenario) for name, t in timed.items()}
        for scenario in tables["scenario_costs"]["scenario"][:_MOST_SCENARIOS].tolist()
    }


def scuc_charts(scenarios: dict[str, Tables], count: int, hours: float) -> Iterator[Part]:
    """The charts over `count` periods of so many `hours`, each with a view per scenario."""
    axis = {"title": "Hours", "edges": numbers(hours * np.arange(count + 1), 4), "periods": True}

    def part(name: str, note: str, view: Callable[[Tables, dict[str, Any], int], View]) -> Part:
        views = [view(tables, axis, count) | {"label": s} for s, tables in scenarios.items()]
        return Part(name, name.capitalize(), note, views, choice="Scenario")

    note = "Units that start or stop come first, and those never on are left out."
    note += " The darker a cell, the nearer the unit is to its maximum."
    yield part("commitment", note, _commitment)
    yield part("dispatch", "", _dispatch)
    if "price" in next(iter(scenarios.values()))["buses"].columns:
        yield part("prices", "LMPs, with the commitment fixed.", _nodal_prices)


def _commitment(tables: Tables, axis: dict[str, Any], count: int) -> View:
    table, units = tables["commitment"], tables["generators"]
    unit, keys = codes(np.append(table["id"], units["id"]))
    on = by_period(table, "on", unit[: len(table)], count) > 0
    output, most = (
        by_period(units, name, unit[len(table) :], count)[: len(on)]
        for name in ("p_mw", "p_max_mw")
    )
    is_fast = np.bincount(unit[: len(table)], table["kind"] == "fast", len(on)) > 0
    order = np.lexsort((-output.sum(axis=1), on.argmax(axis=1), -on.sum(axis=1), on.all(axis=1)))
    order = order[on[order].any(axis=1)]
    lane, period = np.nonzero(on[order])
    cells: tuple[Ints, Ints] = order[lane], period
    edges = np.array(axis["edges"])
    return {
        "kind": "lanes",
        "axis": axis,
        "lanes": [keys[i][0] for i in order.tolist()],
        "remarks": [f"{mw:,.0f} MW" for mw in most[order].max(axis=1).tolist()],
        "kinds": ["slow units", "fast units"][: 1 + is_fast.any()],
        "lane": lane.tolist(),
        "start": edges[period].tolist(),
        "end": edges[period + 1].tolist(),
        "of": is_fast[cells[0]].astype(int).tolist(),
        "shade": numbers(output[cells] / np.maximum(most[cells], 1e-9), 2),
        "text": [f"{mw:,.1f} MW" for mw in output[cells].tolist()],
    }


def _dispatch(tables: Tables, axis: dict[str, Any], count: int) -> View:
    units, buses = tables["generators"], tables["buses"]
    kind, kinds = codes(units["kind"])
    names = [(f"{k} units" if k in ("slow", "fast") else k).capitalize() for (k,) in kinds]
    rest = "other kinds"
    if len(kinds) == 1:
        kind, keys = codes(units["id"])
        names, rest = [name for (name,) in keys], "other units"
    every = list(largest(names, by_period(units, "p_mw", kind, count), rest))
    load, shed = (np.bincount(buses["period"] - 1, buses[c]) for c in ("load_mw", "shed_mw"))
    if shed.max() >= 0.05:
        every.append(series("Shed", "area", shed, colour="bad"))
    return chart(axis, "MW", [*every, series("Load", "line", load, colour="ink")])


def _nodal_prices(tables: Tables, axis: dict[str, Any], count: int) -> View:
    buses = tables["buses"]
    bus, _ = codes(buses["bus"])
    price, load = (by_period(buses, name, bus, count) for name in ("price", "load_mw"))
    mean = np.average(price, axis=0, weights=load.clip(1e-9))
    return chart(axis, "$/MWh", price_series(mean, price.min(axis=0), price.max(axis=0)))
