"""Charts over time, and the two that tell how a solve went."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gridward.arrays import Floats
from gridward.report.parts import Part, Tables, View, codes, numbers
from gridward.results.table import Table

Series = dict[str, Any]

# More series than this are told apart by no palette; the smallest are summed.
MOST_SERIES = 8
_MOST_SPANS = 20_000


def series(name: str, style: str, values: ArrayLike, decimals: int = 1, **more: Any) -> Series:
    """One curve of a chart. `style` is area (stacked), line, dashed, or band (with `low`)."""
    return {"name": name, "style": style, "values": numbers(values, decimals), **more}


def chart(axis: dict[str, Any], unit: str, every: Sequence[Series], label: str = "") -> View:
    """A chart of steps: value `i` of a series holds from `axis["edges"][i]` to the next edge."""
    return {"kind": "chart", "label": label, "axis": axis, "unit": unit, "series": list(every)}


def largest(names: Sequence[str], values: Floats, rest: str) -> Iterator[Series]:
    """Stacked areas for the largest rows of `values`, steadiest first, and one for the `rest`."""
    size = np.abs(values).sum(axis=1)
    order = np.argsort(-size, kind="stable")[: np.count_nonzero(size > 0.05)]
    own, others = np.split(order, [MOST_SERIES - (len(order) > MOST_SERIES)])
    for i in own[np.argsort(values[own].std(axis=1) / size[own], kind="stable")].tolist():
        yield series(names[i], "area", values[i])
    if len(others):
        yield series(f"{len(others):,} {rest}", "area", values[others].sum(axis=0), colour="rest")


def progress_parts(
    title: str, seconds: Floats, total_s: float, unit: str, objective: Floats, reference: Series
) -> Iterator[Part]:
    """The chart of the best objective against time, beside a `reference` such as a bound.

    There is none if fewer than two times were recorded.
    """
    if len(seconds) < 2:
        return
    end = np.fmax(total_s, 1.02 * seconds[-1])
    axis = {"title": "Seconds", "edges": numbers(np.append(seconds, end), 4), "from": 0}
    view = chart(axis, unit, [series("Best objective", "line", objective, 6), reference])
    yield Part("progress", title, "", [view | {"converging": True}])


def timeline_parts(tables: Tables) -> Iterator[Part]:
    """The chart of which worker ran which task when, if the study handed out tasks."""
    spans = tables.get("timeline")
    if spans is None or len(spans) < 2:
        return
    end = float(spans["end_s"].max())
    worker, workers = codes(spans["worker"])
    order = sorted(range(len(workers)), key=lambda i: _natural(workers[i][0]))
    busy = np.bincount(worker, spans["end_s"] - spans["start_s"]) / (end or 1.0)
    kind, kinds = codes(np.where(spans["outcome"] == "done", spans["kind"], "failed"))
    lanes = Table((), {**spans.columns, "lane": np.argsort(order)[worker], "kind": kind})
    view = {
        "kind": "lanes",
        "axis": {"title": "Seconds", "edges": [0, end]},
        "lanes": [workers[i][0] for i in order],
        "remarks": [f"{min(busy[i], 1):.0%} busy" for i in order],
        "kinds": [name for (name,) in kinds],
        **_spans(lanes, end, len(workers)),
    }
    yield Part("timeline", "Who was busy when", "", [view])


def _spans(spans: Table, end: float, lanes: int) -> dict[str, Any]:
    """The tasks as bars. If there are too many, a lane's neighbours of one kind are joined."""
    slot = np.arange(len(spans))
    if len(spans) > _MOST_SPANS:
        slot = (spans["start_s"] / end * max(_MOST_SPANS // lanes, 20)).astype(np.int64)
    group, _ = codes(spans["lane"], spans["kind"], slot)
    _, first, count = np.unique(group, return_index=True, return_counts=True)
    start, stop = np.full(len(first), np.inf), np.zeros(len(first))
    np.minimum.at(start, group, spans["start_s"])
    np.maximum.at(stop, group, spans["end_s"])
    tasks = zip(spans["task"][first].tolist(), count.tolist(), strict=True)
    return {
        "lane": spans["lane"][first].tolist(),
        "start": numbers(start, 5),
        "end": numbers(stop, 5),
        "of": spans["kind"][first].tolist(),
        "text": [task if n == 1 else f"{n:,} tasks" for task, n in tasks],
    }


def _natural(worker: str) -> list[str]:
    """A sort key that puts `rank 2` before `rank 10`."""
    return [piece.zfill(12) for piece in re.split(r"(\d+)", worker)]
