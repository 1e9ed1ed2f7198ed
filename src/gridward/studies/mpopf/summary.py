"""What a result of `mpopf` says to people."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from gridward.grid.wording import counted
from gridward.report import listings, schedules
from gridward.report.network import Drawing
from gridward.report.parts import Part, View, rows_of
from gridward.report.summary.base import Headline
from gridward.report.summary.operating_point import unserved_caveats
from gridward.report.summary.phrases import ROWS_SHOWN, Line, Section, amount, cut_short, span
from gridward.report.summary.study import KeyFigure, StudySummary
from gridward.results.schedule_violations import describe
from gridward.results.table import Table
from gridward.runtime.budget import StopReason
from gridward.studies.mpopf.report import mpopf_charts, period_labels
from gridward.studies.mpopf.result import MpopfResult


class MpopfSummary(StudySummary[MpopfResult]):
    """The summary of a schedule over several periods, which opens on its cost."""

    title = "Multi-period optimal power flow"
    sought = "schedule"
    assumptions_heading = "Assumed"

    def answer(self) -> Headline:
        return Headline("good", f"The schedule costs {amount(self.result.objective)} $")

    def stop_reason(self) -> StopReason | None:
        return self.result.stop_reason

    def own_sections(self) -> Iterator[Section]:
        result, tables = self.result, self.tables
        horizon = "Horizon", f"{counted(result.periods, 'period')}, {result.hours:,.6g} h"
        figures = _figures(result, tables["periods"]) if self.has_point else ()
        work = f"{counted(result.iterations, 'iteration')} in {counted(result.rounds, 'round')}"
        work += ", in low-memory mode" if result.low_memory else ""
        yield "", [horizon, *figures, ("Work", work), *self.verified_lines()]
        if self.has_point:
            yield "Storage, by revenue", _storage(tables["revenues"])
        elif result.status == "infeasible":
            broken = tables["violations"]
            rows = range(min(len(broken), ROWS_SHOWN))
            lines = [(f"period {broken['period'][row]}", describe(broken, row)) for row in rows]
            yield "Limits broken, worst first", cut_short(lines, len(broken), "violations")

    def caveats(self) -> Iterator[str]:
        yield from unserved_caveats(self.result)
        yield from super().caveats()
        if burnt := self.result.overlap_mwh:
            yield f"Storage burns {burnt:,.4g} MWh by charging and discharging at once."

    def tiles(self) -> Iterator[KeyFigure]:
        if not self.has_point:
            return
        result, periods = self.result, self.tables["periods"]
        count = counted(result.periods, "period")
        yield KeyFigure("Horizon", f"{result.hours:,.6g}", "h", f"in {count}")
        peak = f"at most {amount(periods['load_mw'].max())} MW"
        yield KeyFigure("Load", amount(result.load_mwh), "MWh", peak)
        yield KeyFigure("Mean price (LMP)", span(periods["price"], ",.2f"), "$/MWh")
        if result.storage_units:
            units = counted(result.storage_units, "unit")
            note = f"for {amount(result.discharged_mwh)} MWh from {units}"
            yield KeyFigure("Storage earns", amount(result.storage_revenue), "$", note)

    @cached_property
    def drawing(self) -> Drawing:
        return Drawing(schedules.period_tables(self.tables, 1))

    def figures(self) -> Iterator[Part]:
        periods = self._periods_in_order()
        yield from mpopf_charts(self.tables, periods)
        yield schedules.period_map(self.drawing, self.tables, period_labels(periods))

    def table_views(self) -> Iterator[View]:
        yield from listings.limit_views(self.tables, self.drawing)
        yield from schedules.limited_branches(self.drawing, self.tables["branches"])
        yield from listings.stored(self.tables, revenues="Revenues")
        more = "curtailed_mw charge_mw discharge_mw stored_mwh losses_mw cost price price_max"
        shown = listings.chosen(self._periods_in_order(), "period time load_mw", more)
        yield listings.listing("Periods", shown, "periods")

    def _periods_in_order(self) -> Table:
        periods = self.tables["periods"]
        return rows_of(periods, np.argsort(periods["period"]))


def _figures(result: MpopfResult, periods: Table) -> Iterator[Line]:
    def when(row: np.intp) -> str:
        time = f" ({periods['time'][row]})" if "time" in periods.columns else ""
        return f"in period {periods['period'][row]}{time}"

    load, low, high = periods["load_mw"], periods["price_min"], periods["price_max"]
    yield "Cost", f"{result.objective:,.2f} $"
    yield "Load", f"{result.load_mwh:,.1f} MWh; at most {load.max():,.1f} MW, {when(load.argmax())}"
    yield "Losses", f"{result.losses_mwh:,.1f} MWh in the branches"
    if result.unserved_mw:
        yield "Unserved", f"{result.unserved_mw:,.1f} MW of the case, which no generator can reach"
    if result.curtailed_mwh >= 0.05:
        yield "Curtailed", f"{result.curtailed_mwh:,.1f} MWh"
    if result.storage_units:
        units = counted(result.storage_units, "unit")
        earned = _earned(result.storage_revenue)
        yield "Storage", f"{result.discharged_mwh:,.1f} MWh from {units}{earned}"
    if result.overlap_mwh:
        yield "Overlap", f"{result.overlap_mwh:,.4g} MWh burnt by charging and discharging at once"
    if np.isfinite(low).all():
        ends = (low, low.argmin()), (high, high.argmax())
        yield "Prices (LMP)", " to ".join(f"{price[i]:,.2f} $/MWh {when(i)}" for price, i in ends)


def _storage(revenues: Table) -> list[Line]:
    rows = np.flatnonzero(revenues["kind"] == "storage")
    lines = [
        (
            f"storage {revenues['id'][i]} at bus {revenues['bus'][i]}",
            f"{revenues['drawn_mwh'][i]:,.1f} MWh in, {revenues['supplied_mwh'][i]:,.1f} MWh out"
            + _earned(revenues["revenue"][i]),
        )
        for i in rows[np.argsort(-revenues["revenue"][rows], kind="stable")][:ROWS_SHOWN]
    ]
    return cut_short(lines, len(rows), "revenues")


def _earned(revenue: float) -> str:
    return "" if math.isnan(revenue) else f", earning {round(revenue, 2) + 0.0:,.2f} $"
