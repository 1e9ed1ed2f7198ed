"""What the summaries of studies with contingencies share."""

from collections.abc import Iterator

import numpy as np

from gridward.arrays import Bools
from gridward.grid.wording import counted
from gridward.report import listings, maps
from gridward.report.parts import Part
from gridward.report.summary.base import Headline
from gridward.report.summary.operating_point import OperatingPointSummary
from gridward.report.summary.phrases import ROWS_SHOWN, Line, Section, cut_short
from gridward.results.table import Table
from gridward.results.types import AnySecurity, SecurityResult, tables_of
from gridward.results.violations import describe_level

# A control has moved if its change shows in these units: MW or Mvar, and per unit.
_MOVED_POWER, _MOVED_VOLTAGE = 0.005, 5e-5
_NO_CURE = {
    "none_found": "no redispatch or load shedding was found that cures it",
    "not_studied": "no remedy was sought",
}


class SecuritySummary(OperatingPointSummary[AnySecurity]):
    """The summary of a base case and of what each contingency does to it."""

    def answer(self) -> Headline:
        return _verdict(self.result)

    def banner(self) -> Headline | None:
        return self.answer() if self.has_point else None

    def binding_count(self) -> int:
        """How many contingencies raise the cost of the dispatch."""
        return 0

    def verified_lines(self, constraint: str = "hard constraint") -> Iterator[Line]:
        # Under the operator's rules limits may be broken, so only the power flows are vouched for.
        is_flow = self.result.rules == "operator" and self.has_point
        return super().verified_lines("power flow" if is_flow else constraint)

    def point_lines(self) -> Iterator[Line]:
        yield from super().point_lines()
        yield _count_line(self.result, self.binding_count())
        yield from change_lines(self.result)

    def limit_sections(self) -> Iterator[Section]:
        if not self.has_point:
            yield from super().limit_sections()
            return
        outages = self.tables["outages"]
        yield "Outages with no power flow", self._failing("diverged", [""] * ROWS_SHOWN, "outages")
        yield self.broken_in_base_section()
        violated = self._failing("violated", self._worst_violations(), "violations")
        yield "Outages that violate a limit, worst first", violated
        yield self.costly_limits_section()
        yield "Binding contingencies", _binding(outages, self.tables.get("constraints"))
        yield "Outages that split the grid", _splitting(outages)

    def caveats(self) -> Iterator[str]:
        yield from super().caveats()
        outages = self.tables["outages"]
        if len(lost := outages["lost_load_mw"][outages["lost_load_mw"] > 0]):
            cut = f"{counted(len(lost), 'outage')} {'cuts' if len(lost) == 1 else 'cut'}"
            yield f"{cut} off load, {'up to ' * (len(lost) > 1)}{lost.max():,.1f} MW."
        is_insecure = np.isin(outages["outcome"], ("violated", "diverged")).any()
        if is_insecure and (broken := self.broken_in_base()):
            yield f"The base case itself breaks {counted(broken, 'limit')}."

    def figures(self) -> Iterator[Part]:
        if len(self.tables["outages"]):
            yield maps.outage_map(self.drawing, self.tables, self.has_slacks)
            yield listings.contingency_part(self.tables, self.has_slacks)
        yield from super().figures()

    def _worst_violations(self) -> list[str]:
        """A sentence for each of the first outages that violate a limit."""
        outages, violations, texts = self.tables["outages"], self.tables["violations"], []
        labels = outages["contingency"]
        # A state that keeps its limits by balance slacks lists only those. `cause` names the limit.
        causes = dict(zip(labels, outages.columns.get("cause", ()), strict=False))
        for label in labels[outages["outcome"] == "violated"][:ROWS_SHOWN]:
            rows = np.flatnonzero(violations["contingency"] == label)
            more = f", and {len(rows) - 1:,} more" if len(rows) > 1 else ""
            worst = describe_level(violations, rows[0], not self.has_slacks) + more
            texts.append((self.has_slacks and causes.get(label)) or worst)
        return texts

    def _failing(self, outcome: str, texts: list[str], table: str) -> list[Line]:
        """The first outages with this outcome, each with its text and with any remedy."""
        outages, remedies = self.tables["outages"], self.tables.get("remedies")
        labels = outages["contingency"][outages["outcome"] == outcome]
        lines: list[Line] = []
        for label, text in zip(labels, texts, strict=False):
            if remedies is None:
                lines.append((label, text) if text else ("-", label))
            else:
                lines += (label, text or "no power flow"), ("", f"  {_remedy(remedies, label)}")
        return cut_short(lines, len(lines) + len(labels[ROWS_SHOWN:]), table)


def _verdict(result: SecurityResult) -> Headline:
    """Whether the grid is secure. The tone is mixed where that is not known."""
    tables, total = tables_of(result), result.contingencies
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
        return Headline("bad", f"NOT SECURE: {failing:,} {of_all} {' or '.join(faults)}{rest}")
    if broken := np.count_nonzero(tables["violations"]["contingency"] == ""):
        return Headline("bad", f"NOT SECURE: the base case violates {counted(broken, 'limit')}")
    if not_run:
        return Headline("mixed", f"NOT SHOWN TO BE SECURE: {of_all}, {unknown}")
    if not total:
        return Headline("mixed", "No contingencies")
    every = {1: "its one contingency", 2: "both contingencies"}.get(total)
    return Headline("good", f"SECURE against {every or f'all {total:,} contingencies'}")


def _count_line(result: SecurityResult, binding: int) -> Line:
    outcome = tables_of(result)["outages"]["outcome"]
    words = {"secure": "within limits", "violated": "over a limit"}
    counts = [
        f"{count:,} {words.get(name, name)}"
        for name in ("diverged", "violated", "secure", "not run")
        if (count := np.count_nonzero(outcome == name))
    ]
    text = f"{result.contingencies:,}" + (f": {', '.join(counts)}" if counts else "")
    split = f"; the grid splits in {result.islanding:,}" if result.islanding else ""
    return "Contingencies", text + split + (f"; {binding:,} binding" if binding else "")


def _moved(set_points: Table) -> Bools:
    """Which rows of the table of set points are changes."""
    least = np.where(set_points["unit"] == "pu", _MOVED_VOLTAGE, _MOVED_POWER)
    return np.abs(set_points["change"]) >= least


def change_lines(result: SecurityResult) -> Iterator[Line]:
    """How many set points the study changed, and how many things move after outages."""
    tables = tables_of(result)
    if (table := tables.get("set_points")) is not None:
        controls = table["control"][_moved(table)]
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


def _binding(outages: Table, constraints: Table | None) -> list[Line]:
    """The binding contingencies, each with its limit of the highest shadow price, if known."""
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


def _splitting(outages: Table) -> list[Line]:
    load, generation = outages["lost_load_mw"], outages["lost_generation_mw"]
    split, lines = np.flatnonzero(outages["islanding"]), []
    for row in split[np.lexsort((-generation[split], -load[split]))][:ROWS_SHOWN]:
        buses = outages["separated_buses"][row].split()
        where = f"bus {buses[0]}" if len(buses) == 1 else f"buses {', '.join(buses[:4])}"
        where += f" and {len(buses) - 4:,} more" if len(buses) > 4 else ""
        lost = f"{load[row]:,.1f} MW of load and {generation[row]:,.1f} MW of generation"
        lines.append((outages["contingency"][row], f"cuts off {where}: {lost} lost"))
    return cut_short(lines, len(split), "outages")
