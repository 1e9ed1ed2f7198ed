"""Whole processes on the example grid: what a user waits for before any real work."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from statistics import median

from benchmarks.harness import PACKAGE, Bench, Record, measure, product_code
from benchmarks.tables import cell, table

_RUNS = 5


def read_only_install(root: Path) -> dict[str, str]:
    """Copy the package to `root`; in the environment returned, only temporary files are writable.

    Permissions would not stop root, so a plain file stands where each cache folder would go.
    """
    copy = root / "site" / "gridward"
    shutil.copytree(PACKAGE, copy, ignore=shutil.ignore_patterns("__pycache__"))
    for marker in copy.rglob("__init__.py"):
        marker.with_name("__pycache__").touch()
    (root / "home").touch()
    (root / "tmp").mkdir()
    return {
        "PYTHONPATH": os.pathsep.join(filter(None, [str(copy.parent), os.getenv("PYTHONPATH")])),
        "HOME": str(root / "home"),
        "XDG_CACHE_HOME": str(root / "home"),
        "NUMBA_CACHE_DIR": "",
        "TMPDIR": str(root / "tmp"),
    }


def run(bench: Bench) -> Iterator[str]:
    seconds = bench.remembered(["startup"], product_code(), _measure)
    rows = ((what, cell(value, ".2f")) for what, value in seconds.items() if what != "error")
    yield table(("Whole process", "Seconds"), rows)
    yield f"A first run is measured once; the others are the median of {_RUNS}."
    if "error" in seconds:
        yield f"Failed: {seconds['error']}"


def _measure() -> Record:
    seconds: Record = {}

    def time(what: str, command: str, environment: dict[str, str], runs: int) -> None:
        records = [measure(["-m", "gridward", *command.split()], environment) for _ in range(runs)]
        if failed := [record for record in records if record["exit"]]:
            seconds["error"] = f"gridward {command}: {failed[0]['error']}"
        label = f"`gridward {command}`{what}"
        seconds[label] = None if failed else median(record["wall_s"] for record in records)

    with tempfile.TemporaryDirectory() as root:
        empty_cache = {"NUMBA_CACHE_DIR": f"{root}/cache"}
        time("", "--help", empty_cache, _RUNS)
        time(", first run", "scopf example", empty_cache, 1)
        time("", "scopf example", empty_cache, _RUNS)
        time("", "opf example", empty_cache, _RUNS)
        time(", first run", "compile", {"NUMBA_CACHE_DIR": f"{root}/ahead"}, 1)
        read_only = read_only_install(Path(root))
        time(", read-only package and home, first run", "opf example", read_only, 1)
        time(", read-only package and home", "opf example", read_only, _RUNS)
    return seconds
