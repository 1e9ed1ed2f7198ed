"""`gridward scopf` on scenarios of the ARPA-E GO Competition, Challenge 1.

A judge is a script that takes a scenario's folder and a folder with solution1.txt and
solution2.txt, and prints a JSON object with `objective` and `feasible`.
"""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks.harness import (
    Bench,
    Record,
    fingerprint,
    measure,
    measure_gridward,
    product_code,
    warm_up,
)
from benchmarks.tables import cell, relative, table

# The best objectives of Division 1 in the Final Event, as quoted from the organisers' workbook.
# 02R-s1 is scenario 1 of the real-time network 02.
_PUBLISHED_BEST = {"02R-s1": 280_109.889, "03R-s195": 201_790.246, "06R-s25": 988_356.792}
_DEFAULT_TIME_LIMIT = 600.0
# Solution files reach gigabytes above this size, so of those networks only the smallest is judged.
_LARGE = 5_000
_MOMENTS = (1, 3, 10, 30, 60, 180, 600, 2700)

_HEADER = (
    "Scenario",
    "Buses",
    "Outages",
    "Status",
    "Objective",
    "Cost",
    "Penalty",
    "Over the best (%)",
    "`solve_s`",
    "Peak MB",
    "`verify`",
    "Judge",
    "Judge's difference",
)


def run(bench: Bench) -> Iterator[str]:
    if bench.go_data is None:
        yield "Skipped: `--go-data` names the folder of scenarios."
        return
    folders = sorted(raw.parent for raw in bench.go_data.glob("*/case.raw"))
    buses = {folder: _buses(folder) for folder in folders}
    judged_up_to = min((size for size in buses.values() if size > _LARGE), default=_LARGE)
    limit = bench.time_limit or _DEFAULT_TIME_LIMIT
    flags = ["--workers", str(bench.workers), "--time-limit", str(limit)]
    flags += ["--method", bench.method] if bench.method else []

    records = {}
    for folder in sorted(folders, key=buses.__getitem__):
        if bench.wants(folder.name, buses[folder]):
            judge = bench.go_judge if buses[folder] <= judged_up_to else None
            inputs = [*sorted(folder.glob("case.*")), *([judge] if judge else [])]
            records[folder] = bench.remembered(
                ["go", folder.name, *flags],
                product_code() + fingerprint(inputs),
                partial(_solve, folder, flags, judge, bench.results),
            )

    yield f"With `{' '.join(flags)}`. Objectives are in $/h; the best is the competition's."
    yield table(_HEADER, (_row(folder.name, buses[folder], r) for folder, r in records.items()))
    moments = [moment for moment in _MOMENTS if moment <= limit]
    yield "The best verified objective after so many seconds of solving:"
    yield table(
        ["Scenario", *(f"{moment} s" for moment in moments), "At the end"],
        (_against_time(folder.name, record, moments) for folder, record in records.items()),
    )


def _buses(folder: Path) -> int:
    return measure_gridward("info", folder).get("buses", 0)


def _solve(folder: Path, flags: list[str], judge: Path | None, scratch: Path) -> Record:
    warm_up("scopf")
    scratch.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=scratch) as out:
        files = ["--go-solution"] if judge else []
        record = measure_gridward("scopf", folder, *flags, "--out", out, *files)
        if record["exit"] == 0:
            record["verify"] = measure_gridward("verify", folder, out)
            if judge:
                record["judge"] = measure([judge, folder, out])
    return record


def _row(name: str, buses: int, record: Record) -> list[str]:
    objective, judge = record.get("objective"), record.get("judge", {})
    over = relative(objective, _PUBLISHED_BEST.get(name))
    return [
        name,
        cell(buses, ","),
        cell(record.get("contingencies"), ","),
        record.get("status", "crashed"),
        *(cell(record.get(key), ",.2f") for key in ("objective", "cost", "penalty")),
        cell(over and 100 * over, "+.4f"),
        cell(record.get("solve_s"), ".1f"),
        cell(record["peak_mb"], ",.0f"),
        _verdict(record.get("verify"), "verified"),
        _verdict(judge, "feasible"),
        cell(relative(judge.get("objective"), objective), "+.0e"),
    ]


def _verdict(record: Record | None, key: str) -> str:
    if not record:
        return "–"
    return key if record.get(key) else f"**not {key}**"


def _against_time(name: str, record: Record, moments: list[int]) -> list[str]:
    history = [point for point in record.get("history", []) if point[1] is not None]
    best = (min((y for t, y in history if t <= moment), default=None) for moment in moments)
    return [name, *(cell(value, ",.0f") for value in (*best, record.get("objective")))]
