"""What the summaries of studies with one AC operating point share."""

from collections.abc import Iterable, Iterator

import numpy as np

from gridward.arrays import Bools
from gridward.report import listings, maps
from gridward.report.parts import Part, View
from gridward.report.summary.phrases import (
    ROWS_SHOWN,
    Line,
    Section,
    amount,
    cut_short,
    money,
    span,
)
from gridward.report.summary.study import KeyFigure, StudySummary
from gridward.results.point import fixed_generation_mw
from gridward.results.table import Table
from gridward.results.types import HIGH_LOADING, AcResult, AnyAc, terms_of
from gridward.results.violations import describe_level


class OperatingPointSummary(StudySummary[AnyAc]):
    """The summary of one state of the grid: its balance, voltages, prices and broken limits."""

    # Violations have penalties, because the states keep their limits by balance slacks.
    has_slacks = False
    # What follows the label of a tile about the base case, in a study that has other states.
    base_case_suffix = ""

    def __init__(self, result: AnyAc) -> None:
        super().__init__(result)
        self.terms = terms_of(result)
        # A case without costs is redispatched least, and its cost counts MW.
        in_mw = self.terms.least_redispatch
        self.cost_label, self.cost_unit = ("Redispatch", "MW") if in_mw else ("Cost", "$/h")

    def cost_text(self, value: float) -> str:
        return f"{value:,.2f} MW" if self.terms.least_redispatch else money(value)

    def effort_lines(self) -> Iterable[Line]:
        """How much work the study did, and how exact its point is."""
        return self.verified_lines()

    def own_sections(self) -> Iterator[Section]:
        yield "", [*(self.point_lines() if self.has_point else ()), *self.effort_lines()]
        if self.has_point or self.result.status == "infeasible":
            yield from self.limit_sections()

    def limit_sections(self) -> Iterator[Section]:
        """The limits that are broken, and those that bind."""
        yield self.broken_in_base_section()
        yield self.costly_limits_section()

    def broken_in_base_section(self) -> Section:
        violations = self.tables["violations"]
        in_base = np.flatnonzero(violations["contingency"] == "")
        lines = [("-", describe_level(violations, row, False)) for row in in_base[:ROWS_SHOWN]]
        return "Limits broken with no outage", cut_short(lines, len(in_base), "violations")

    def costly_limits_section(self) -> Section:
        prices = self.tables.get("shadow_prices")
        lines = [] if prices is None else _costly_limits(prices)
        return "Ratings and other limits that cost most", lines

    def broken_in_base(self) -> int:
        """How many limits the base case breaks."""
        return int(np.count_nonzero(self.tables["violations"]["contingency"] == ""))

    def point_lines(self) -> Iterator[Line]:
        """The figures of a result that has a point."""
        buses, own = self.tables["buses"], self._own_buses()
        load, fixed = buses["load_mw"][own], fixed_generation_mw(buses).sum()
        text = f"{self._generation_mw():,.1f} MW for a load of {load.sum():,.1f} MW"
        yield (
            "Generation",
            text + (f"; {fixed:,.1f} MW of the generation is fixed" if fixed else ""),
        )
        if unserved := self.result.unserved_mw:
            yield "Unserved", f"{unserved:,.1f} MW more, which no generator can reach"
        number, vm = buses["bus"][own], buses["vm_pu"][own]
        if self.terms.dc:
            yield "Voltages", "not modelled: this is the DC approximation"
        else:
            low, high = (f"{vm[i]:.4f} pu at bus {number[i]}" for i in (vm.argmin(), vm.argmax()))
            yield "Voltages", f"{low} to {high}"
        if self._has_prices():
            price = buses["price"][own]
            ends = price.argmin(), price.argmax()
            low, high = (f"{price[i]:,.2f} $/MWh at bus {number[i]}" for i in ends)
            mean = f"; {price @ load / load.sum():,.2f} weighted by load" if load.sum() > 0 else ""
            yield "Prices (LMP)", f"{low} to {high}{mean}"

    def caveats(self) -> Iterator[str]:
        yield from unserved_caveats(self.result)
        yield from super().caveats()

    def tiles(self) -> Iterator[KeyFigure]:
        if not self.has_point:
            return
        buses, own, when = self.tables["buses"], self._own_buses(), self.base_case_suffix
        load = buses["load_mw"].sum()
        losses = self._generation_mw() - load
        note = "" if self.terms.dc else f"and {losses:,.1f} MW of losses"
        yield KeyFigure("Load", amount(load), "MW", note)
        if self._has_prices():
            yield KeyFigure("Prices (LMP)", span(buses["price"][own], ",.2f"), "$/MWh")
        if not self.terms.dc:
            yield KeyFigure(f"Voltages{when}", span(buses["vm_pu"][own], ".3f"), "pu")
        loading = self.tables["branches"]["loading_percent"]
        if np.isfinite(loading).any():
            high = np.count_nonzero(loading >= HIGH_LOADING)
            note = f"{high:,} of {len(loading):,} branches at {HIGH_LOADING} % or more"
            yield KeyFigure(f"Highest loading{when}", f"{np.nanmax(loading):,.1f}", "%", note)

    def figures(self) -> Iterator[Part]:
        yield maps.grid_map(self.drawing, [maps.frame(self.drawing, self.tables)])

    def table_views(self) -> Iterator[View]:
        yield from listings.limit_views(self.tables, self.drawing, self.has_slacks)
        yield from listings.advice_views(self.tables, self.drawing)
        yield from listings.element_views(self.tables, self.drawing)

    def _generation_mw(self) -> float:
        dispatched = self.tables["generators"]["p_mw"].sum()
        return dispatched + fixed_generation_mw(self.tables["buses"]).sum()

    def _has_prices(self) -> bool:
        return "price" in self.tables["buses"].columns and not self.terms.least_redispatch

    def _own_buses(self) -> Bools | slice:
        """The user's buses, which the star points of three-winding transformers are not."""
        buses = self.tables["buses"]
        return buses["transformer"] == "" if "transformer" in buses.columns else slice(None)


def unserved_caveats(result: AcResult) -> Iterator[str]:
    """The sentence about load that no generator can reach, if there is any."""
    if result.unserved_mw:
        yield f"{result.unserved_mw:,.1f} MW of load is out of every generator's reach."


def _costly_limits(table: Table) -> list[Line]:
    """The limits that congest the grid. Many on voltages and outputs bind at any optimum."""
    price, unit = table["shadow_price"], table["unit"]
    rows = np.flatnonzero(np.isin(table["kind"], ("rating", "angle", "linear")))
    lines = [
        (
            table["element"][i],
            f"{price[i]:,.2f} $/h per {unit[i]}, at {table['limit'][i] + 0.0:.5g} {unit[i]}",
        )
        for i in rows[np.argsort(-price[rows], kind="stable")][:ROWS_SHOWN]
    ]
    return cut_short(lines, len(rows), "shadow_prices")
