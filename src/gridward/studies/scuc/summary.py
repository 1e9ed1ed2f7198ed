"""What a result of `scuc` says to people, and what `info` says of its instances."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from gridward.grid.wording import counted, listing
from gridward.report import listings, schedules
from gridward.report.network import Drawing
from gridward.report.parts import Part, Tables, View, rows_of
from gridward.report.summary.base import Headline, Summary
from gridward.report.summary.mip import MipSummary
from gridward.report.summary.phrases import ROWS_SHOWN, Line, Section, amount, cut_short
from gridward.report.summary.study import KeyFigure
from gridward.results.commitment import SAME
from gridward.results.table import Table
from gridward.results.types import tables_of
from gridward.studies.scuc.report import scenario_tables, scuc_charts
from gridward.studies.scuc.result import InstanceInfo, ScucResult

_COSTS = {
    "production": "production",
    "starts": "starts",
    "shedding": "shed load",
    "reserve_shortfall": "reserve shortfall",
    "overload": "overloads",
}


class ScucSummary(MipSummary[ScucResult]):
    """The summary of a unit commitment, which opens on its cost."""

    title = "Security-constrained unit commitment"
    sought = "commitment"
    assumptions_heading = "Assumed"
    terminal_only = ("Commitment",)

    def answer(self) -> Headline:
        verb = "is expected to cost" if self.result.scenarios > 1 else "costs"
        return Headline("good", f"The commitment {verb} {amount(self.result.objective)} $")

    def own_sections(self) -> Iterator[Section]:
        result, has_schedule = self.result, "commitment" in self.tables
        lines = [*_bounds(result), *self.gap_lines(), *(_schedule(result) if has_schedule else ())]
        yield "", [*lines, *_scope(result), *self.method_lines(), *self.verified_lines()]
        if has_schedule:
            yield _chart(self.tables["commitment"], result)

    def caveats(self) -> Iterator[str]:
        result = self.result
        yield from super().caveats()
        if result.unsurvivable:
            yield f"It does not cover {counted(len(result.unsurvivable), 'outage')}."
        for energy, text in (
            (result.shed_mwh, "It sheds {} of load."),
            (result.reserve_shortfall_mwh, "Reserves fall {} short."),
            (result.overload_mwh, "Lines are overloaded by {}."),
        ):
            if energy >= 0.005:
                yield text.format(f"{energy:,.2f} MWh")

    def tiles(self) -> Iterator[KeyFigure]:
        result = self.result
        if math.isfinite(result.bound):
            yield KeyFigure("Lower bound", amount(result.bound), "$", "no solution is better")
        yield from self.gap_tiles()
        note = f"{counted(result.periods, 'period')}, {counted(result.scenarios, 'scenario')}"
        yield KeyFigure("Horizon", f"{result.periods * result.period_hours:,.6g}", "h", note)
        if result.contingencies and self.has_point:
            covered = result.contingencies - len(result.unsurvivable)
            note = f"{len(result.active):,} shaped the commitment"
            yield KeyFigure("Outages covered", f"{covered:,}", f"of {result.contingencies:,}", note)

    @cached_property
    def drawing(self) -> Drawing:
        return Drawing(schedules.period_tables(next(iter(self._scenarios.values())), 1))

    def figures(self) -> Iterator[Part]:
        result = self.result
        yield from scuc_charts(self._scenarios, result.periods, result.period_hours)
        if len(self.tables["branches"]):
            first, tables = next(iter(self._scenarios.items()))
            labels = [f"Period {t + 1}" for t in range(result.periods)]
            note = f"In scenario {first}." * (result.scenarios > 1)
            yield schedules.period_map(self.drawing, tables, labels, note)

    def table_views(self) -> Iterator[View]:
        outages, branches = self.tables["outages"], self.tables["branches"]
        outages = rows_of(outages, np.argsort(outages["outcome"] == SAME, kind="stable"))
        yield from listings.stored({"outages": outages}, outages="Contingencies")
        if len(branches):
            yield from schedules.limited_branches(self.drawing, branches)
        yield from listings.stored(self.tables, scenario_costs="Scenarios")

    @cached_property
    def _scenarios(self) -> dict[str, Tables]:
        return scenario_tables(self.tables)


class InstanceSummary(Summary[InstanceInfo]):
    """What `info` prints of a unit commitment instance."""

    title = "Case"
    assumptions_heading = "Assumed"

    def own_sections(self) -> Iterator[Section]:
        yield "", _contents(self.result)


def _bounds(result: ScucResult) -> Iterator[Line]:
    if math.isfinite(result.objective):
        costs = tables_of(result)["scenario_costs"]
        parts = {text: float(costs["probability"] @ costs[kind]) for kind, text in _COSTS.items()}
        parts["allowed shedding"] = result.objective - sum(parts.values())
        shown = ", ".join(f"{text} {cost:,.0f}" for text, cost in parts.items() if abs(cost) >= 0.5)
        yield "Objective", f"{result.objective:,.2f} $" + (f" ({shown})" if shown else "")
    if math.isfinite(result.bound):
        yield "Lower bound", f"{result.bound:,.2f} $"


def _schedule(result: ScucResult) -> Iterator[Line]:
    buses = tables_of(result)["buses"]
    price = buses["price"]
    low, high = (
        f"{price[at]:,.2f} $/MWh at bus {buses['bus'][at]} in period {buses['period'][at]}"
        for at in (price.argmin(), price.argmax())
    )
    yield "Prices (LMP)", f"{low} to {high}"
    if result.allowance:
        yield "Shedding allowed", f"{100 * result.allowance:.3g} % of demand"
    for label, energy in (
        ("Shed", result.shed_mwh),
        ("Reserve shortfall", result.reserve_shortfall_mwh),
        ("Overloads", result.overload_mwh),
    ):
        if energy >= 0.005:
            yield label, f"{energy:,.2f} MWh" + " on average" * (result.scenarios > 1)


def _scope(result: ScucResult) -> Iterator[Line]:
    periods = f"{counted(result.periods, 'period')} of {result.period_hours:g} h"
    yield "Horizon", f"{periods}, {counted(result.scenarios, 'scenario')}"
    yield "Contingencies", f"{result.contingencies:,}"
    for label, names in (("Active", result.active), ("Excluded", result.unsurvivable)):
        if names:
            yield label, listing(names, 12)


def _chart(table: Table, result: ScucResult) -> Section:
    """A row of marks for each unit that starts or stops in the first scenario."""
    first = table["scenario"] == table["scenario"][0]
    on = table["on"][first].reshape(-1, result.periods)
    names = table["id"][first][:: result.periods]
    always, never = on.all(axis=1), ~on.any(axis=1)
    moving = np.flatnonzero(~always & ~never)
    lines = [(names[g], "".join(np.where(on[g], "#", "."))) for g in moving[:ROWS_SHOWN]]
    steady = f"{counted(int(always.sum()), 'unit')} on, {int(never.sum()):,} off"
    where = f" in scenario {table['scenario'][0]}" * (result.scenarios > 1)
    return f"Commitment{where}", [
        ("Throughout", steady),
        *cut_short(lines, len(moving), "commitment"),
    ]


def _contents(info: InstanceInfo) -> list[Line]:
    thermal = f"{info.slow_units:,} slow and {info.fast_units:,} fast thermal units"
    periods = f"{counted(info.periods, 'period')} of {info.period_hours:g} h"
    return [
        ("Horizon", f"{periods}, {counted(info.scenarios, 'scenario')}"),
        ("Buses", f"{info.buses:,} in {counted(info.islands, 'island')}"),
        ("Generators", f"{info.generators:,} with up to {info.capacity_mw:,.1f} MW; {thermal}"),
        ("Lines", f"{info.branches:,}, of which {info.limited_lines:,} have a limit"),
        ("Peak load", f"{info.load_mw:,.1f} MW"),
        ("Reserves", f"{info.reserves:,}"),
        ("Contingencies", f"{info.contingencies:,}"),
    ]
