"""`gridward scopf` on every typical PGLib case up to 3,000 buses, with all outages."""

import csv
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks.harness import Bench, Record, measure_gridward, product_code, warm_up
from benchmarks.pglib_cases import pglib_cases
from benchmarks.tables import cell, relative, table

_MOST_BUSES, _TIME_LIMIT = 3000, 600.0
_HEADER = (
    "Case",
    "Outages",
    "Stop",
    "Insecure at the OPF",
    "Insecure",
    "Diverged",
    "Cost ($/h)",
    "Over the OPF (%)",
    "LMP",
    "Rounds",
    "`solve_s`",
    "`verify`",
)


def run(bench: Bench) -> Iterator[str]:
    flags = ["--workers", str(bench.workers), "--time-limit", str(bench.time_limit or _TIME_LIMIT)]
    rows = []
    for case in pglib_cases():
        is_typical = case.conditions == "typical" and case.buses <= _MOST_BUSES
        if is_typical and bench.wants(case.name, case.buses):
            take = partial(_beside_the_opf, f"pglib:{case.name}", flags)
            found = bench.remembered(["secure", case.name, *flags], product_code(), take)
            rows.append(_row(case.name, found))
    yield f"With `{' '.join(flags)}`. The LMP is weighted by load, in $/MWh."
    yield table(_HEADER, rows)


def secured(case: object, flags: list[str], out: Path) -> Record:
    """The JSON of `scopf`, with `verified` and the load-weighted `price`."""
    warm_up("scopf")
    record = measure_gridward("scopf", case, *flags, "--out", out)
    if record["exit"] == 0:
        record["verified"] = measure_gridward("verify", case, out).get("verified")
        buses = [row for row in rows_of(out / "buses.csv") if row.get("price")]
        paid = sum(float(row["price"]) * float(row["load_mw"]) for row in buses)
        record["price"] = paid / sum(float(row["load_mw"]) for row in buses) if buses else None
    return record


def rows_of(path: Path) -> list[dict[str, str]]:
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def _beside_the_opf(case: str, flags: list[str]) -> Record:
    with tempfile.TemporaryDirectory() as out:
        measure_gridward("opf", case, "--out", out)
        plain = measure_gridward("n1", case, "--from", out, *flags)
        record = secured(case, flags, Path(out))
    return {**record, "at_opf": plain.get("violated", 0) + plain.get("diverged", 0)}


def _row(name: str, record: Record) -> list[str]:
    over = relative(record.get("cost"), record.get("opf_cost"))
    return [
        name,
        cell(record.get("contingencies"), ","),
        record.get("stop_reason", "crashed"),
        *(cell(record.get(key), ",.0f") for key in ("at_opf", "insecure", "diverged", "cost")),
        cell(over and 100 * over, ".2f"),
        *(cell(record.get(key), ",.0f") for key in ("price", "rounds")),
        cell(record.get("solve_s"), ".1f"),
        "verified" if record.get("verified") else "**not verified**",
    ]
