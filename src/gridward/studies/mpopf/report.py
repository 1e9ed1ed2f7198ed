"""The charts of a schedule: its dispatch, state of charge and LMPs over time."""

from collections.abc import Iterator

import numpy as np

from gridward.report.charts import MOST_SERIES, Series, chart, largest, series
from gridward.report.parts import Part, Tables, by_period, codes, numbers
from gridward.report.schedules import price_series
from gridward.results.point import fixed_generation_mw
from gridward.results.table import Table


def period_labels(periods: Table) -> list[str]:
    """A name for each period, with its time where the profile has one."""
    times = _times(periods) or [""] * len(periods)
    return [f"Period {t}" + (f", {time}" if time else "") for t, time in enumerate(times, 1)]


def _times(periods: Table) -> list[str]:
    return [time.replace("T", " ") for time in periods.columns.get("time", ())]


def mpopf_charts(tables: Tables, periods: Table) -> Iterator[Part]:
    """The charts over time. `periods` is the table of that name, in order."""
    count, units = len(periods), tables["generators"]
    edges = np.append(periods["start_h"], periods["start_h"][-1] + periods["hours"][-1])
    axis = {"title": "Hours", "edges": numbers(edges, 4), "periods": True}
    if times := _times(periods):
        axis["times"] = times

    unit, keys = codes(units["bus"], units["id"])
    names = [f"Unit {name} at bus {bus}" for bus, name in keys]
    every = list(largest(names, by_period(units, "p_mw", unit, count), "other units"))
    fixed = np.bincount(tables["buses"]["period"] - 1, fixed_generation_mw(tables["buses"]), count)
    if fixed.any():
        every.append(series("Fixed generation", "area", fixed, colour="rest"))
    storage = tables.get("storage_schedule")
    if storage is not None:
        net = periods["discharge_mw"] - periods["charge_mw"]
        every.append(series("Storage", "area", net, colour="storage"))
    if periods["curtailed_mw"].max() >= 0.05:
        every.append(series("Curtailed", "area", periods["curtailed_mw"], colour="pale"))
    every.append(series("Load", "line", periods["load_mw"], colour="ink"))
    note = "Storage counts below zero while it charges." if storage is not None else ""
    yield Part("dispatch", "Dispatch", note, [chart(axis, "MW", every)])
    if storage is not None:
        view = chart(axis, "%", list(_charge(storage, count))) | {"range": [0, 100]}
        yield Part("storage", "State of charge", "At the end of each period.", [view])
    prices = price_series(periods["price"], periods["price_min"], periods["price_max"])
    yield Part("prices", "Prices (LMP)", "", [chart(axis, "$/MWh", prices)])


def _charge(storage: Table, count: int) -> Iterator[Series]:
    unit, keys = codes(storage["bus"], storage["id"])
    share = 100 * by_period(storage, "soc", unit, count)
    if len(keys) <= MOST_SERIES // 2:
        for (bus, name), values in zip(keys, share, strict=True):
            yield series(f"Storage {name} at bus {bus}", "line", values)
        return
    energy = by_period(storage, "energy_mwh", unit, count)
    capacity = energy.max(axis=1) / np.maximum(share.max(axis=1), 1e-9)
    low, name = numbers(share.min(axis=0), 1), f"Range of the {len(keys):,} units"
    yield series(name, "band", share.max(axis=0), low=low, colour="storage")
    mean = energy.sum(axis=0) / (capacity.sum() or 1.0)
    yield series("All together", "line", mean, colour="storage")
