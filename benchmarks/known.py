"""`gridward scopf` against dispatches that were found by other means.

The file of known points is JSON: {"cases": [{"case", "release", "known"}]}, where the last two each
have `insecure` and `cost`. Both are counted by `n1 --from`, with the margins below.
"""

import json
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks.harness import Bench, Record, measure_gridward, product_code
from benchmarks.n1 import case_path
from benchmarks.secure import rows_of, secured
from benchmarks.tables import cell, table

_MARGINS = {"overload_mva": 0.1, "mismatch_mva": 0.1, "voltage_pu": 1e-4}
_HEADER = (
    "Case",
    "Status",
    "Insecure",
    "Cost",
    "LMP",
    "No relief: insecure",
    "Cost",
    "Known: insecure",
    "Cost",
    "Format 1: insecure",
    "Cost",
    "Equal to `n1 --from`",
)


def run(bench: Bench) -> Iterator[str]:
    if bench.known_points is None:
        yield "Skipped: `--known-points` names the file of known points."
        return
    rows = []
    for each in json.loads(bench.known_points.read_text())["cases"]:
        if not bench.wants(name := each["case"].removeprefix("pglib:")):
            continue
        case = each["case"] if name != each["case"] else case_path(name)
        default, bare = (
            bench.remembered(["known", name, *flags], product_code(), partial(_solve, case, flags))
            for flags in ([], ["--relief-price", "0"])
        )
        statuses = {found.get("status", "crashed") for found in (default, bare)}
        rows.append(
            [
                name,
                ", ".join(sorted(statuses)),
                *(cell(default.get(key), ",.0f") for key in ("counted", "cost", "price")),
                *(cell(bare.get(key), ",.0f") for key in ("counted", "cost")),
                *(
                    cell(each[x][key], ",")
                    for x in ("known", "release")
                    for key in ("insecure", "cost")
                ),
                "yes" if default.get("is_equal") and bare.get("is_equal") else "**no**",
            ]
        )
    yield table(_HEADER, rows)


def _solve(case: object, flags: list[str]) -> Record:
    with tempfile.TemporaryDirectory() as scratch:
        own, screened = Path(scratch, "scopf"), Path(scratch, "n1")
        record = secured(case, flags, own)
        if not record.get("verified"):
            return record
        measure_gridward("n1", case, "--from", own, "--out", screened)
        record["counted"] = sum(map(_is_insecure, rows_of(screened / "outages.csv")))
        record["is_equal"] = all(
            _are_equal(rows_of(own / name), rows_of(screened / name))
            for name in ("outages.csv", "violations.csv")
        )
    return record


def _is_insecure(row: dict[str, str]) -> bool:
    return row["outcome"] == "diverged" or any(float(row[k]) > m for k, m in _MARGINS.items())


def _are_equal(ours: list[dict[str, str]], screened: list[dict[str, str]]) -> bool:
    """In every column of `n1`. Numbers may differ by the rounding of the stored dispatch."""

    def agree(first: str, second: str) -> bool:
        try:
            return abs(float(first) - float(second)) <= 1e-6 * max(abs(float(second)), 1.0)
        except ValueError:
            return first == second

    pairs = zip(ours, screened, strict=False)
    return len(ours) == len(screened) and all(agree(a[k], b[k]) for a, b in pairs for k in b)
