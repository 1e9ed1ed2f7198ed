"""Which parts the page of each study has, in their order."""

from collections.abc import Generator, Iterable, Iterator
from functools import cached_property

import numpy as np

from gridward.report import charts, listings, maps, schedules
from gridward.report.network import Drawing
from gridward.report.parts import Part, Tables, View, rows_of
from gridward.results.build import has_point
from gridward.results.commitment import SAME
from gridward.results.mpopf import MpopfResult
from gridward.results.scuc import ScucResult
from gridward.results.smip import SmipResult
from gridward.results.types import ScopfResult, SecurityResult, StudyResult, tables_of

# Yields the figures, and returns the tables.
Parts = Generator[Part, None, list[View]]


class Contents:
    def __init__(self, result: StudyResult) -> None:
        self._result, self._tables = result, tables_of(result)
        # The point of an infeasible result shows which limits are at fault; a failed one, nothing.
        is_telling = has_point(result) or result.status == "infeasible"
        self._has_state = is_telling and "buses" in self._tables

    @cached_property
    def drawing(self) -> Drawing:
        tables = self._mapped
        is_timed = "period" in tables["buses"].columns
        return Drawing(schedules.period_tables(tables, 1) if is_timed else tables)

    def parts(self) -> Iterator[Part]:
        result, tables = self._result, self._tables
        views: Iterable[View] = ()
        if isinstance(result, SmipResult):
            names = {"first_stage": "First stage", "scenario_costs": "Scenarios"}
            views = listings.stored(tables, **names, second_stage="Second stage")
        elif self._has_state and isinstance(result, MpopfResult):
            views = yield from self._mpopf()
        elif self._has_state and isinstance(result, ScucResult):
            views = yield from self._scuc(result)
        elif self._has_state:
            views = yield from self._operating_point()
        table = Part(
            "tables", "Tables", "", [*views, *listings.stored(tables, failed_tasks="Failed tasks")]
        )
        progress = list(charts.progress_parts(result))
        yield from progress if isinstance(result, SmipResult) else ()
        if table.views:
            yield table
        yield from () if isinstance(result, SmipResult) else progress
        yield from charts.timeline_parts(tables)

    @cached_property
    def _scenarios(self) -> dict[str, Tables]:
        return schedules.scenario_tables(self._tables)

    @property
    def _mapped(self) -> Tables:
        is_scuc = isinstance(self._result, ScucResult)
        return next(iter(self._scenarios.values())) if is_scuc else self._tables

    def _operating_point(self) -> Parts:
        result, tables, drawing = self._result, self._tables, self.drawing
        has_slacks = isinstance(result, ScopfResult) and result.rules != "operator"
        if isinstance(result, SecurityResult) and len(tables["outages"]):
            yield maps.outage_map(drawing, tables, has_slacks)
            yield listings.contingency_part(tables, has_slacks)
        yield maps.grid_map(drawing, [maps.frame(drawing, tables)])
        return [
            *listings.limit_views(tables, drawing, has_slacks),
            *listings.advice_views(tables, drawing),
            *listings.element_views(tables, drawing),
        ]

    def _mpopf(self) -> Parts:
        tables, drawing = self._tables, self.drawing
        periods = rows_of(tables["periods"], np.argsort(tables["periods"]["period"]))
        yield from schedules.mpopf_charts(tables, periods)
        yield schedules.period_map(drawing, tables, schedules.period_labels(periods))
        more = "curtailed_mw charge_mw discharge_mw stored_mwh losses_mw cost price price_max"
        return [
            *listings.limit_views(tables, drawing),
            *schedules.limited_branches(drawing, tables["branches"]),
            *listings.stored(tables, revenues="Revenues"),
            listings.listing(
                "Periods", listings.chosen(periods, "period time load_mw", more), "periods"
            ),
        ]

    def _scuc(self, result: ScucResult) -> Parts:
        tables, limited = self._tables, []
        yield from schedules.scuc_charts(self._scenarios, result.periods, result.period_hours)
        if len(tables["branches"]):
            labels = [f"Period {t + 1}" for t in range(result.periods)]
            note = f"In scenario {next(iter(self._scenarios))}." * (result.scenarios > 1)
            yield schedules.period_map(self.drawing, self._mapped, labels, note)
            limited = list(schedules.limited_branches(self.drawing, tables["branches"]))
        outages = rows_of(
            tables["outages"], np.argsort(tables["outages"]["outcome"] == SAME, kind="stable")
        )
        return [
            *listings.stored({"outages": outages}, outages="Contingencies"),
            *limited,
            *listings.stored(tables, scenario_costs="Scenarios"),
        ]
