"""What a result of `scopf` says to people."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from gridward.grid.compressed_state import CompressedState
from gridward.grid.wording import counted
from gridward.report import charts
from gridward.report.parts import Part
from gridward.report.summary.phrases import Line, amount, money
from gridward.report.summary.security import SecuritySummary
from gridward.report.summary.study import KeyFigure
from gridward.runtime.budget import StopReason
from gridward.studies.scopf.result import ScopfResult, states_of


class ScopfSummary(SecuritySummary[ScopfResult]):
    """The summary of a security-constrained OPF: whether it is secure, and what that costs."""

    title = "Security-constrained optimal power flow"
    sought = "dispatch"

    def __init__(self, result: ScopfResult) -> None:
        super().__init__(result)
        self.has_slacks = result.rules != "operator"

    def stop_reason(self) -> StopReason | None:
        return self.result.stop_reason

    def binding_count(self) -> int:
        return self.result.binding

    def point_lines(self) -> Iterator[Line]:
        result, text = self.result, self.cost_text
        yield self.cost_label, text(result.cost)
        if math.isfinite(result.opf_cost):
            added = _to_cents(result.cost - result.opf_cost)
            share = f" ({share})" if (share := self._share_of_opf(added)) else ""
            plain = f"over the {text(result.opf_cost)} with no contingencies"
            yield "Security adds", f"{text(added)}{share} {plain}"
        if result.relief_cost > 0 or (result.insecure and math.isfinite(result.holding_cost)):
            yield "  holding limits", text(_to_cents(result.holding_cost))
            yield "  relieving waived ones", text(_to_cents(result.relief_cost))
        if self.has_slacks:
            base, after = result.base_penalty, result.contingency_penalty
            parts = f" (base case {base:,.2f}, outages {after:,.2f})" if result.penalty else ""
            yield "Penalty", money(result.penalty) + parts
            yield "Objective", money(result.objective)
        yield from super().point_lines()

    def effort_lines(self) -> Iterator[Line]:
        result = self.result
        work = [counted(result.rounds, "round"), counted(result.iterations, "iteration")]
        if result.recourse_solves:
            failed = f" ({result.recourse_failures:,} failed)" if result.recourse_failures else ""
            work.append(counted(result.recourse_solves, "post-contingency optimisation") + failed)
        yield "Work", ", ".join(work)
        yield from self.verified_lines()

    def caveats(self) -> Iterator[str]:
        yield from super().caveats()
        entries = states_of(self.result).entries
        if count := sum(isinstance(each, CompressedState) and each.unchanged for each in entries):
            unsolved = f"No power flow was solved for {counted(count, 'outage')}"
            yield f"{unsolved}; the lost power counts as an imbalance."

    def tiles(self) -> Iterator[KeyFigure]:
        if not self.has_point:
            return
        result, unit = self.result, self.cost_unit
        load = amount(self.tables["buses"]["load_mw"].sum())
        yield KeyFigure(self.cost_label, amount(result.cost), unit, f"for {load} MW of load")
        if math.isfinite(result.opf_cost):
            added = result.cost - result.opf_cost
            note = f"{self._share_of_opf(added)} over the plain OPF's {amount(result.opf_cost)}"
            yield KeyFigure("Security adds", amount(added), unit, note.lstrip())
        if self.has_slacks:
            note = f"objective {amount(result.objective)}"
            yield KeyFigure("Penalty", amount(result.penalty), "$/h", note)
        elif result.relief_cost > 0:
            note = f"and {amount(result.holding_cost)} to hold the others"
            yield KeyFigure(
                "Of that, to relieve waived limits", amount(result.relief_cost), unit, note
            )
        note = f"{result.binding:,} binding" if result.binding else ""
        yield KeyFigure(
            "Insecure outages", f"{result.insecure:,}", f"of {result.contingencies:,}", note
        )

    def progress(self) -> Iterable[Part]:
        result = self.result
        seconds, objective = np.reshape(result.history, (-1, 2)).T
        plain = charts.series("Plain OPF", "dashed", np.full(len(seconds), result.opf_cost), 6)
        title = "Objective against time"
        return charts.progress_parts(title, seconds, result.solve_s, "$/h", objective, plain)

    def _share_of_opf(self, added: float) -> str:
        """`added` as a percentage of the cost with no contingencies; empty if that is no cost."""
        plain = self.result.opf_cost
        return f"{added / abs(plain):.2%}" if plain and not self.result.least_redispatch else ""


def _to_cents(value: float) -> float:
    """Rounded, and never the negative zero that would print as -0.00."""
    return round(value, 2) + 0.0
