"""Who was busy when, and which tasks failed, as tables of any study's result."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gridward.grid.wording import listing
from gridward.parallel.tasks import Failure, Span
from gridward.results.table import Table
from gridward.results.types import TASK_TABLES, AnyStudy, with_table

_TIMELINE, _FAILED = TASK_TABLES
_SPAN_COLUMNS = dict(
    zip(("worker", "kind", "task", "start_s", "end_s", "outcome"), "OOOddO", strict=True)
)
_FAILURE_COLUMNS = dict.fromkeys(("kind", "task", "worker", "fault", "message", "then"), "O")


def with_tasks(result: AnyStudy, spans: Sequence[Span], failures: Sequence[Failure]) -> AnyStudy:
    """`result` with its timeline, and with a table and warnings for any tasks that failed."""
    if _TIMELINE not in result.possible_tables:
        return result
    result = with_table(result, _TIMELINE, _table(_SPAN_COLUMNS, tuple(spans)))
    if not failures:
        return result
    result = with_table(result, _FAILED, _table(_FAILURE_COLUMNS, tuple(failures)))
    first, times = failures[0], "once" if len(failures) == 1 else f"{len(failures)} times"
    warnings = [f"tasks failed {times} (see {_FAILED}); the first {first.fault}: {first.message}"]
    if lost := [f"{f.kind} {f.label}".strip() for f in failures if f.then == "fallback"]:
        warnings.append(f"these tasks were given their fallback: {listing(lost)}")
    return replace(result, warnings=(*result.warnings, *warnings))


def _table(types: Mapping[str, str], rows: Sequence[tuple[Any, ...]]) -> Table:
    return Table(
        (),
        lambda: {
            name: np.array([row[i] for row in rows], kind)
            for i, (name, kind) in enumerate(types.items())
        },
    )
