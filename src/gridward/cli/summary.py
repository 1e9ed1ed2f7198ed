"""What a person reads after each command."""

import math
import sys
from collections.abc import Iterator, Sequence

import numpy as np
from rich.console import Console
from rich.table import Table as Grid
from rich.text import Text

from gridward.cli.terminal import printable
from gridward.results import types
from gridward.results.build import has_point
from gridward.results.table import Table
from gridward.results.violations import describe

_ROWS_SHOWN = 10
_WIDTH_OF_A_FILE = 200
_STYLES = {"solved": "green", "verified": "green", "feasible": "yellow"}

# A heading, which may be empty, and the label and text of each line under it.
Section = tuple[str, Sequence[tuple[str, str]]]


def print_summary(result: types.Result, out: str | None) -> None:
    title = Text(f"{result.study} {printable(result.case)}", "bold")
    if isinstance(result, types.StudyResult):
        title += _verdict(result.status) + Text(f" in {result.solve_s:.3g} s", "not bold")
        sections = list(_study(result))
    elif isinstance(result, types.VerifyResult):
        title += _verdict("verified" if result.verified else "rejected")
        sections = _verification(result)
    else:
        assert isinstance(result, types.InfoResult)
        sections = [("", _contents(result))]
    sections.append(("Assumed in security studies", [("-", text) for text in result.assumptions]))

    on_terminal = sys.stdout is not None and sys.stdout.isatty()
    console = Console(width=None if on_terminal else _WIDTH_OF_A_FILE)
    with console.capture() as captured:
        console.print(title)
        for heading, lines in sections:
            if lines:
                console.print(Text(f"\n{heading}" if heading else "", "bold"))
                console.print(_grid(lines))
        if out is not None:
            console.print(Text(f"\nSaved in {printable(out)}"))
    text = "\n".join(line.rstrip() for line in captured.get().splitlines())
    print(text.encode(console.encoding, "backslashreplace").decode(console.encoding))


def _verdict(word: str) -> Text:
    return Text(": ") + Text(word, _STYLES.get(word, "red"))


def _grid(lines: Sequence[tuple[str, str]]) -> Grid:
    grid = Grid(box=None, show_header=False, padding=(0, 0, 0, 2))
    grid.add_column(max_width=50, overflow="fold")
    grid.add_column(overflow="fold")
    for label, text in lines:
        grid.add_row(Text(printable(label)), Text(printable(text)))
    return grid


def _study(result: types.StudyResult) -> Iterator[Section]:
    tables = types.tables_of(result)
    yield "", [*(_figures(result) if has_point(result) else ()), *_effort(result)]
    if not has_point(result) and result.status != "infeasible":
        return

    violations = tables["violations"]
    in_base = np.flatnonzero(violations["contingency"] == "")
    lines = [("-", describe(violations, row)) for row in in_base[:_ROWS_SHOWN]]
    yield "Limits broken with no outage", _cut_short(lines, len(in_base), "violations")
    if "shadow_prices" in tables:
        yield "Ratings and other limits that cost most", _costly_limits(tables["shadow_prices"])
    if isinstance(result, types.SecurityResult) and has_point(result):
        yield from _outages(tables["outages"], violations)


def _figures(result: types.StudyResult) -> Iterator[tuple[str, str]]:
    if isinstance(result, types.ScopfResult):
        yield "Cost", _money(result.cost)
        if math.isfinite(result.opf_cost):
            added = round(result.cost - result.opf_cost, 2) + 0.0
            share = f" ({added / abs(result.opf_cost):.2%})" if result.opf_cost else ""
            plain = f"over the {_money(result.opf_cost)} with no contingencies"
            yield "Security adds", f"{_money(added)}{share} {plain}"
        parts = f"base case {result.base_penalty:,.2f}, outages {result.contingency_penalty:,.2f}"
        yield "Penalty", _money(result.penalty) + (f" ({parts})" if result.penalty else "")
        yield "Objective", _money(result.objective)
    elif isinstance(result, types.OpfResult):
        yield "Cost", _money(result.objective)

    tables = types.tables_of(result)
    generation, buses = tables["generators"]["p_mw"].sum(), tables["buses"]
    yield "Generation", f"{generation:,.1f} MW for a load of {buses['load_mw'].sum():,.1f} MW"
    if result.unserved_mw:
        yield "Unserved", f"{result.unserved_mw:,.1f} MW more, which no generator can reach"
    vm = buses["vm_pu"]
    low, high = (f"{vm[i]:.4f} pu at bus {buses['bus'][i]}" for i in (vm.argmin(), vm.argmax()))
    is_dc = isinstance(result, types.OpfResult) and result.dc
    yield "Voltages", "not modelled: this is the DC approximation" if is_dc else f"{low} to {high}"
    if "price" in buses.columns:
        price = buses["price"]
        ends = price.argmin(), price.argmax()
        low, high = (f"{price[i]:,.2f} $/MWh at bus {buses['bus'][i]}" for i in ends)
        yield "Prices", f"{low} to {high}"

    if isinstance(result, types.SecurityResult):
        outcome = tables["outages"]["outcome"]
        words = {"secure": "within limits", "violated": "over a limit"}
        counts = [
            f"{count:,} {words.get(name, name)}"
            for name in ("secure", "violated", "diverged", "not run")
            if (count := np.count_nonzero(outcome == name))
        ]
        text = f"{result.contingencies:,}" + (f": {', '.join(counts)}" if counts else "")
        split = f"; the grid splits in {result.islanding:,}" if result.islanding else ""
        yield "Contingencies", text + split


def _effort(result: types.StudyResult) -> Iterator[tuple[str, str]]:
    work = []
    if isinstance(result, types.ScopfResult):
        work.append(_count(result.rounds, "round"))
    if isinstance(result, types.PfResult | types.OpfResult | types.ScopfResult):
        work.append(_count(result.iterations, "iteration"))
    if isinstance(result, types.ScopfResult) and result.recourse_solves:
        failed = f" ({result.recourse_failures:,} failed)" if result.recourse_failures else ""
        work.append(_count(result.recourse_solves, "recourse solve") + failed)
    if work:
        yield "Work", ", ".join(work)
    if math.isfinite(result.max_violation):
        label = "Verified" if has_point(result) else "Last point"
        yield label, f"no hard constraint is off by more than {result.max_violation:.1e} pu"


def _costly_limits(table: Table) -> list[tuple[str, str]]:
    """Those that congest the grid. Many limits of voltages and outputs bind at any optimum."""
    price, unit = table["shadow_price"], table["unit"]
    rows = np.flatnonzero(np.isin(table["kind"], ("rating", "angle", "linear")))
    lines = [
        (
            table["element"][i],
            f"{price[i]:,.2f} $/h per {unit[i]}, at {table['limit'][i]:.5g} {unit[i]}",
        )
        for i in rows[np.argsort(-price[rows], kind="stable")][:_ROWS_SHOWN]
    ]
    return _cut_short(lines, len(rows), "shadow_prices")


def _outages(outages: Table, violations: Table) -> Iterator[Section]:
    labels = outages["contingency"]
    diverged = labels[outages["outcome"] == "diverged"]
    lines = [("-", label) for label in diverged[:_ROWS_SHOWN]]
    yield "Outages whose power flow diverged", _cut_short(lines, len(diverged), "outages")

    lines, violated = [], labels[outages["outcome"] == "violated"]
    causes = dict(zip(labels, outages.columns.get("cause", ()), strict=False))
    for label in violated[:_ROWS_SHOWN]:
        rows = np.flatnonzero(violations["contingency"] == label)
        more = f", and {len(rows) - 1:,} more" if len(rows) > 1 else ""
        lines.append((label, causes.get(label) or describe(violations, rows[0]) + more))
    yield "Outages that break a limit, worst first", _cut_short(lines, len(violated), "violations")

    load, generation = outages["lost_load_mw"], outages["lost_generation_mw"]
    split = np.flatnonzero(outages["islanding"])
    lines = []
    for row in split[np.lexsort((-generation[split], -load[split]))][:_ROWS_SHOWN]:
        buses = outages["separated_buses"][row].split()
        where = f"bus {buses[0]}" if len(buses) == 1 else f"buses {', '.join(buses[:4])}"
        where += f" and {len(buses) - 4:,} more" if len(buses) > 4 else ""
        lost = f"{load[row]:,.1f} MW of load and {generation[row]:,.1f} MW of generation"
        lines.append((labels[row], f"cuts off {where}: {lost} lost"))
    yield "Outages that split the grid", _cut_short(lines, len(split), "outages")


def _verification(result: types.VerifyResult) -> list[Section]:
    what = f"a result of {result.checked}"
    if result.contingencies:
        what += f" with {result.contingencies:,} contingencies"
    lines = [("Checked", what)]
    if math.isfinite(result.objective):
        lines.append(("Objective", _money(result.objective)))
    if math.isfinite(result.max_violation):
        allowed = f"{result.tolerance:g} is allowed"
        lines.append(("Worst hard violation", f"{result.max_violation:.1e} pu; {allowed}"))
    return [("", lines), ("What is wrong", [("-", problem) for problem in result.problems])]


def _contents(info: types.InfoResult) -> list[tuple[str, str]]:
    idle = zip(
        (info.idle_buses, info.idle_generators, info.idle_branches),
        ("bus", "generator", "branch"),
        strict=True,
    )
    left_out = ", ".join(_count(count, noun) for count, noun in idle if count)
    lines = [
        (
            "Buses",
            f"{info.buses:,} in {_count(info.areas, 'area')}, {_count(info.islands, 'island')}",
        ),
        ("Generators", f"{info.generators:,} with {info.capacity_mw:,.1f} MW in all"),
        ("Branches", f"{info.branches:,}, with {_count(info.transformers, 'transformer')}"),
        ("DC lines", f"{info.dc_lines:,}" if info.dc_lines else ""),
        ("Load", f"{info.load_mw:,.1f} MW, {info.load_mvar:,.1f} Mvar"),
        ("Unserved", f"{info.unserved_mw:,.1f} MW more" if info.unserved_mw else ""),
        ("Base", f"{info.base_mva:g} MVA"),
        ("Costs", "given" if info.has_costs else "none, so only pf and n1 can run"),
        ("Contingencies", "no list" if info.contingencies is None else f"{info.contingencies:,}"),
        ("Scoring", "by the rules of GO Challenge 1" if info.is_go else ""),
        ("Left out", f"{left_out} (out of service or cut off)" if left_out else ""),
    ]
    return [(label, text) for label, text in lines if text]


def _cut_short(lines: list[tuple[str, str]], total: int, table: str) -> list[tuple[str, str]]:
    more = ("", f"and {total - len(lines):,} more; --out lists all in {table}.csv")
    return [*lines, more] if total > len(lines) else lines


def _money(value: float) -> str:
    return f"{value:,.2f} $/h"


def _count(number: int, noun: str) -> str:
    plural = "es" if noun.endswith(("s", "ch")) else "s"
    return f"{number:,} {noun}{'' if number == 1 else plural}"
