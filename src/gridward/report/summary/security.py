"""The part of a summary that is about contingencies, for `n1` and `scopf`."""

from collections.abc import Iterator

import numpy as np

from gridward.grid.wording import counted
from gridward.report.summary.phrases import ROWS_SHOWN, Section, cut_short
from gridward.results import types
from gridward.results.table import Table
from gridward.results.violations import describe_level

# A control has moved if its change shows in these units: MW or Mvar, and per unit.
_MOVED_POWER, _MOVED_VOLTAGE = 0.005, 5e-5
_NO_CURE = {
    "none_found": "no redispatch or load shedding was found that cures it",
    "not_studied": "no remedy was sought",
}


def verdict(result: types.SecurityResult) -> tuple[bool | None, str]:
    """Whether the grid is secure, or None where that is not known; and a line that says so."""
    tables, total = types.tables_of(result), result.contingencies
    of_all = f"of {total:,} {'contingency' if total == 1 else 'contingencies'}"
    violated, diverged, not_run = (
        int(np.count_nonzero(tables["outages"]["outcome"] == name))
        for name in ("violated", "diverged", "not run")
    )
    unknown = f"{not_run:,} {'was' if not_run == 1 else 'were'} not run"
    if failing := violated + diverged:
        violate, have = ("violates", "has") if failing == 1 else ("violate", "have")
        faults = [f"{have} no power flow"] * bool(diverged)
        faults += [f"{violate} a limit"] * bool(violated)
        rest = f"; {unknown}" if not_run else ""
        return False, f"NOT SECURE: {failing:,} {of_all} {' or '.join(faults)}{rest}"
    if broken := np.count_nonzero(tables["violations"]["contingency"] == ""):
        return False, f"NOT SECURE: the base case violates {counted(broken, 'limit')}"
    if not_run:
        return None, f"NOT SHOWN TO BE SECURE: {of_all}, {unknown}"
    if not total:
        return None, "No contingencies"
    every = {1: "its one contingency", 2: "both contingencies"}.get(total)
    return True, f"SECURE against {every or f'all {total:,} contingencies'}"


def count_line(result: types.SecurityResult) -> tuple[str, str]:
    outcome = types.tables_of(result)["outages"]["outcome"]
    words = {"secure": "within limits", "violated": "over a limit"}
    counts = [
        f"{count:,} {words.get(name, name)}"
        for name in ("diverged", "violated", "secure", "not run")
        if (count := np.count_nonzero(outcome == name))
    ]
    text = f"{result.contingencies:,}" + (f": {', '.join(counts)}" if counts else "")
    split = f"; the grid splits in {result.islanding:,}" if result.islanding else ""
    binding = result.binding if isinstance(result, types.ScopfResult) else 0
    return "Contingencies", text + split + (f"; {binding:,} binding" if binding else "")


def moved(set_points: Table) -> np.ndarray:
    """Which rows of the table of set points are changes."""
    least = np.where(set_points["unit"] == "pu", _MOVED_VOLTAGE, _MOVED_POWER)
    return np.abs(set_points["change"]) >= least


def change_lines(result: types.SecurityResult) -> Iterator[tuple[str, str]]:
    tables = types.tables_of(result)
    if (table := tables.get("set_points")) is not None:
        controls = table["control"][moved(table)]
        nouns = {"output": "output", "reactive_output": "reactive output"}
        nouns |= {"voltage": "voltage set point", "shunt": "shunt"}
        counts = [counted(n, noun) for x, noun in nouns.items() if (n := (controls == x).sum())]
        yield "Changed", f"{', '.join(counts)}, from the case's own" if counts else "nothing"
    if len(table := tables.get("actions", Table((), {"action": []}))):
        outages = counted(len(set(table["contingency"].tolist())), "outage")
        units = np.count_nonzero(table["action"] == "redispatch")
        shunts = len(table) - units
        moves = [f"{counted(units, 'move')} of units"] * bool(units)
        moves += [f"{counted(shunts, 'move')} of shunts"] * bool(shunts)
        yield "After outages", f"{' and '.join(moves)}, after {outages}; see the table actions"


def sections(result: types.SecurityResult) -> Iterator[Section]:
    tables = types.tables_of(result)
    outages, violations = tables["outages"], tables["violations"]
    labels, remedies = outages["contingency"], tables.get("remedies")

    def with_remedy(label: str, text: str) -> list[tuple[str, str]]:
        if remedies is None:
            return [(label, text) if text else ("-", label)]
        return [(label, text or "no power flow"), ("", f"  {_remedy(remedies, label)}")]

    def section(outcome: str, texts: list[str], table: str) -> list[tuple[str, str]]:
        some = labels[outages["outcome"] == outcome]
        lines = [x for pair in zip(some, texts, strict=False) for x in with_remedy(*pair)]
        return cut_short(lines, len(lines) + len(some[ROWS_SHOWN:]), table)

    yield "Outages with no power flow", section("diverged", [""] * ROWS_SHOWN, "outages")
    texts, causes = [], dict(zip(labels, outages.columns.get("cause", ()), strict=False))
    # The competition's states keep their limits by slacks, which only `cause` explains.
    has_slacks = isinstance(result, types.ScopfResult) and result.rules != "operator"
    for label in labels[outages["outcome"] == "violated"][:ROWS_SHOWN]:
        rows = np.flatnonzero(violations["contingency"] == label)
        more = f", and {len(rows) - 1:,} more" if len(rows) > 1 else ""
        own = describe_level(violations, rows[0], not has_slacks) + more
        texts.append((has_slacks and causes.get(label)) or own)
    yield "Outages that violate a limit, worst first", section("violated", texts, "violations")
    yield "Binding contingencies", _binding(outages, tables.get("constraints"))
    yield "Outages that split the grid", _splitting(outages)


def _remedy(remedies: Table, label: str) -> str:
    rows = np.flatnonzero(remedies["contingency"] == label)
    action, mw, bus = (remedies[name][rows] for name in ("action", "mw", "bus"))
    if not len(rows) or action[0] in _NO_CURE:
        return _NO_CURE[action[0] if len(rows) else "not_studied"]
    steps = []
    if (is_moved := action == "redispatch").any():
        size = max(mw[is_moved].clip(0).sum(), -mw[is_moved].clip(max=0).sum())
        steps.append(f"redispatch {_power(size)} on {counted(is_moved.sum(), 'unit')}")
    if count := np.count_nonzero(action == "set_voltage"):
        steps.append(f"move {counted(count, 'voltage set point')}")
    if (is_shed := action == "shed_load").any():
        where = f"bus {bus[is_shed][0]}" if is_shed.sum() == 1 else counted(is_shed.sum(), "bus")
        steps.append(f"shed {_power(mw[is_shed].sum())} at {where}")
    return f"remedy: {'; '.join(steps) or 'less than a watt of redispatch'}"


def _power(mw: float) -> str:
    return f"{mw:,.1f} MW" if mw >= 1 else f"{mw:.2g} MW"


def _binding(outages: Table, constraints: Table | None) -> list[tuple[str, str]]:
    """Each with the limit after it that has the highest shadow price, where that is known."""
    binding = outages["contingency"][outages["binds"]] if "binds" in outages.columns else ()
    lines: dict[str, str] = {}
    if constraints is not None:
        for row in np.argsort(-constraints["shadow_price"], kind="stable").tolist():
            label, price = constraints["contingency"][row], constraints["shadow_price"][row]
            if len(lines) == ROWS_SHOWN or price <= 0:
                break
            if label and label not in lines:
                kind = constraints["kind"][row].replace("_", " ")
                kind = f"{'waived ' * bool(constraints['waived'][row])}{kind}"
                what = f"{constraints['element'][row]} ({kind})"
                lines[label] = f"{what}: {price:,.2f} $/h per {constraints['per'][row]}"
    shown = [*lines.items(), *(("-", label) for label in binding if label not in lines)]
    return cut_short(shown[:ROWS_SHOWN], len(binding), "constraints" if lines else "outages")


def _splitting(outages: Table) -> list[tuple[str, str]]:
    load, generation = outages["lost_load_mw"], outages["lost_generation_mw"]
    split, lines = np.flatnonzero(outages["islanding"]), []
    for row in split[np.lexsort((-generation[split], -load[split]))][:ROWS_SHOWN]:
        buses = outages["separated_buses"][row].split()
        where = f"bus {buses[0]}" if len(buses) == 1 else f"buses {', '.join(buses[:4])}"
        where += f" and {len(buses) - 4:,} more" if len(buses) > 4 else ""
        lost = f"{load[row]:,.1f} MW of load and {generation[row]:,.1f} MW of generation"
        lines.append((outages["contingency"][row], f"cuts off {where}: {lost} lost"))
    return cut_short(lines, len(split), "outages")
