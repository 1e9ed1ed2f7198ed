"""The summary of a study with one operating point: `pf`, `n1`, `opf` and `scopf`."""

import math
from collections.abc import Iterator

import numpy as np

from gridward.grid.wording import counted
from gridward.report.summary import security
from gridward.report.summary.phrases import ROWS_SHOWN, Section, cut_short, money, verified
from gridward.results import types
from gridward.results.build import has_point
from gridward.results.table import Table
from gridward.results.violations import describe_level


def sections(result: types.AcResult) -> Iterator[Section]:
    tables = types.tables_of(result)
    yield "", [*(_figures(result) if has_point(result) else ()), *_effort(result)]
    others: list[Section] = []
    if isinstance(result, types.SecurityResult) and has_point(result):
        unsolved, *others = security.sections(result)
        yield unsolved
    if not has_point(result) and result.status != "infeasible":
        return

    violations = tables["violations"]
    in_base = np.flatnonzero(violations["contingency"] == "")
    lines = [("-", describe_level(violations, row, False)) for row in in_base[:ROWS_SHOWN]]
    yield "Limits broken with no outage", cut_short(lines, len(in_base), "violations")
    yield from others[:1]
    if "shadow_prices" in tables:
        yield "Ratings and other limits that cost most", _costly_limits(tables["shadow_prices"])
    yield from others[1:]


def _figures(result: types.AcResult) -> Iterator[tuple[str, str]]:
    in_mw = getattr(result, "least_redispatch", False)
    label, amount = ("Redispatch", "{:,.2f} MW".format) if in_mw else ("Cost", money)
    if isinstance(result, types.ScopfResult):
        yield label, amount(result.cost)
        if math.isfinite(result.opf_cost):
            added = round(result.cost - result.opf_cost, 2) + 0.0
            has_share = result.opf_cost and not in_mw
            share = f" ({added / abs(result.opf_cost):.2%})" if has_share else ""
            plain = f"over the {amount(result.opf_cost)} with no contingencies"
            yield "Security adds", f"{amount(added)}{share} {plain}"
        if result.relief_cost > 0 or (result.insecure and math.isfinite(result.holding_cost)):
            yield "  holding limits", amount(round(result.holding_cost, 2) + 0.0)
            yield "  relieving waived ones", amount(round(result.relief_cost, 2) + 0.0)
        if result.rules != "operator":
            parts = (
                f"base case {result.base_penalty:,.2f}, outages {result.contingency_penalty:,.2f}"
            )
            yield "Penalty", money(result.penalty) + (f" ({parts})" if result.penalty else "")
            yield "Objective", money(result.objective)
    elif isinstance(result, types.OpfResult):
        yield label, amount(result.objective)

    tables = types.tables_of(result)
    generation, buses = tables["generators"]["p_mw"].sum(), tables["buses"]
    yield "Generation", f"{generation:,.1f} MW for a load of {buses['load_mw'].sum():,.1f} MW"
    if result.unserved_mw:
        yield "Unserved", f"{result.unserved_mw:,.1f} MW more, which no generator can reach"
    # Star points of three-winding transformers are not the user's buses.
    own = buses["transformer"] == "" if "transformer" in buses.columns else slice(None)
    number, vm = buses["bus"][own], buses["vm_pu"][own]
    low, high = (f"{vm[i]:.4f} pu at bus {number[i]}" for i in (vm.argmin(), vm.argmax()))
    is_dc = isinstance(result, types.OpfResult) and result.dc
    yield "Voltages", "not modelled: this is the DC approximation" if is_dc else f"{low} to {high}"
    if "price" in buses.columns and not in_mw:
        price = buses["price"][own]
        ends = price.argmin(), price.argmax()
        low, high = (f"{price[i]:,.2f} $/MWh at bus {number[i]}" for i in ends)
        load = buses["load_mw"][own]
        mean = f"; {price @ load / load.sum():,.2f} weighted by load" if load.sum() > 0 else ""
        yield "Prices (LMP)", f"{low} to {high}{mean}"

    if isinstance(result, types.SecurityResult):
        yield security.count_line(result)
        yield from security.change_lines(result)


def _effort(result: types.AcResult) -> Iterator[tuple[str, str]]:
    work = []
    if isinstance(result, types.ScopfResult):
        work.append(counted(result.rounds, "round"))
    if isinstance(result, types.PfResult | types.OpfResult | types.ScopfResult):
        work.append(counted(result.iterations, "iteration"))
    if isinstance(result, types.ScopfResult) and result.recourse_solves:
        failed = f" ({result.recourse_failures:,} failed)" if result.recourse_failures else ""
        work.append(counted(result.recourse_solves, "recourse solve") + failed)
    if work:
        yield "Work", ", ".join(work)
    yield from verified(result)


def _costly_limits(table: Table) -> list[tuple[str, str]]:
    """Those that congest the grid. Many limits of voltages and outputs bind at any optimum."""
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
