"""The pieces that every summary is made of."""

import math
from collections.abc import Iterator, Sequence

from gridward.grid.wording import counted
from gridward.results.build import has_point
from gridward.results.types import MipResult, SecurityResult, StudyResult

ROWS_SHOWN = 10

# A heading, which may be empty, and the label and text of each line under it.
Section = tuple[str, Sequence[tuple[str, str]]]


def cut_short(lines: list[tuple[str, str]], total: int, table: str) -> list[tuple[str, str]]:
    more = ("", f"and {total - len(lines):,} more; --out lists all in {table}.csv")
    return [*lines, more] if total > len(lines) else lines


def money(value: float) -> str:
    return f"{value:,.2f} $/h"


def verified(result: StudyResult, unit: str = " pu") -> Iterator[tuple[str, str]]:
    if math.isfinite(result.max_violation):
        label = "Verified" if has_point(result) else "Last point"
        is_flow = isinstance(result, SecurityResult) and result.rules == "operator"
        what = (
            "no power flow is off" if is_flow and has_point(result) else "no hard constraint is off"
        )
        yield label, f"{what} by more than {result.max_violation:.1e}{unit}"


def gap(result: MipResult) -> Iterator[tuple[str, str]]:
    if math.isfinite(result.gap):
        yield "Gap", f"{100 * result.gap:.3f} %; the aim was {100 * result.target_gap:g} %"


def method(result: MipResult) -> Iterator[tuple[str, str]]:
    yield "Method", f"{result.method}, {counted(result.iterations, 'iteration')}"
    if (imbalance := result.statistics.get("imbalance_mean")) is not None:
        yield "Imbalance", f"the slowest subproblem takes {imbalance:.0%} over the mean"
