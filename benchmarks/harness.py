"""Runs one measurement in a fresh process, and remembers it for the code that made it."""

import hashlib
import json
import os
import platform
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import cache, partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import gridward
from gridward.cores import usable_cores
from gridward.runtime.atomic import atomic_write

PACKAGE = Path(gridward.__file__).parent
_STOPWATCH = str(Path(__file__).with_name("stopwatch.py"))
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
# The launcher that pip installs stands beside Python, which need not be on the PATH.
MPIEXEC = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")

Record = dict[str, Any]


@dataclass(frozen=True)
class Bench:
    """The options of a run, and its store of measurements."""

    results: Path
    cases: str | None = None
    max_buses: int = sys.maxsize
    time_limit: float | None = None
    workers: int = 2
    method: str | None = None
    baseline: Path | None = None
    go_data: Path | None = None
    go_judge: Path | None = None
    known_points: Path | None = None
    n1_judge: Path | None = None
    outage_sets: Path | None = None
    storage_data: Path | None = None
    wecc_data: Path | None = None
    ucjl_data: Path | None = None
    siplib_data: Path | None = None
    format_data: Path | None = None
    again: bool = False

    def wants(self, name: str, buses: int = 0) -> bool:
        patterns = (self.cases or "*").split(",")
        return buses <= self.max_buses and any(fnmatchcase(name, p) for p in patterns)

    def gridward(self, *arguments: object) -> Record:
        """The JSON object of one Gridward command, with the figures that `measure` adds."""
        words = [*map(str, arguments)]
        if self.time_limit is not None:
            words += ["--time-limit", str(self.time_limit)]

        def take() -> Record:
            warm_up(words[0])
            return measure_gridward(*words)

        return self.remembered(["gridward", *words], product_code(), take)

    def peer(self, script: Path, *arguments: object, packages: Sequence[str] = ()) -> Record:
        """The JSON object that a peer's driver prints. `packages` are the peer's own."""
        words = [*map(str, arguments)]
        code = fingerprint([script], packages)
        return self.remembered(
            [script.stem, *words], code, lambda: measure([script, *words], ONE_THREAD)
        )

    def ipopt(self, module: str, *arguments: object) -> Record:
        """As `peer`, for a driver in this package that builds on `peer_ipopt`."""
        words = [*map(str, arguments)]
        files = (Path(__file__).with_name(f"{name}.py") for name in (module, "peer_ipopt"))
        take = partial(measure, ["-m", f"benchmarks.{module}", *words], ONE_THREAD)
        return self.remembered([module, *words], fingerprint(files, ["casadi"]), take)

    def remembered(self, what: Sequence[str], code: str, take: Callable[[], Record]) -> Record:
        """`take()`, unless this machine has measured `what` with this very `code` before."""
        key = hashlib.sha256(json.dumps([what, code, machine()]).encode()).hexdigest()
        path = self.results / f"{what[0]}-{key[:16]}.json"
        if path.exists() and not self.again:
            return json.loads(path.read_text())["record"]
        print(" ".join(what), file=sys.stderr, flush=True)
        record = take()
        if "error" in record:  # a crash says little of the next attempt
            print(f"  {record['error']}", file=sys.stderr)
            return record
        self.results.mkdir(parents=True, exist_ok=True)
        with atomic_write(path) as file:
            file.write(json.dumps({"what": what, "code": code, "record": record}).encode())
        return record


def measure(arguments: Sequence[object], environment: Mapping[str, str] | None = None) -> Record:
    """Run Python. Gives the JSON on its last line of output, `wall_s`, `peak_mb` and `exit`."""
    command = [sys.executable, "-I", "-S", _STOPWATCH, sys.executable, *map(str, arguments)]
    # Files, since a pipe would stay open for as long as any worker that the process left behind.
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        env = {**os.environ, **(environment or {})}
        subprocess.run(command, stdout=output, stderr=errors, env=env, check=True)
        output.seek(0)
        errors.seek(0)
        printed, _, figures = output.read().rstrip().rpartition("\n")
        last, complaint = (text.strip().rpartition("\n")[2] for text in (printed, errors.read()))
    code, wall_s, peak_mb = map(json.loads, figures.split())
    record = json.loads(last) if last.startswith("{") else {}
    if code and not record:
        record["error"] = complaint or f"exit status {code}"
    return {**record, "wall_s": wall_s, "peak_mb": peak_mb, "exit": code}


def on_ranks(ranks: int, arguments: Sequence[object]) -> list[object]:
    """The arguments with which `measure` runs these on so many MPI ranks."""
    launch = "import os, sys; os.execv(sys.argv[1], sys.argv[1:])"
    return ["-c", launch, MPIEXEC, "-n", ranks, sys.executable, *arguments]


def measure_gridward(*arguments: object, environment: Mapping[str, str] | None = None) -> Record:
    return measure(["-m", "gridward", *arguments, "--json"], environment)


@cache
def warm_up(command: str, *flags: str) -> None:
    """Compile a command's kernels, so that no measured time limit is spent on that."""
    measure_gridward(command, "example", *flags)


@cache
def product_code() -> str:
    return fingerprint(sorted(PACKAGE.rglob("*.py")), ("numba", "numpy", "scipy", "feral-solver"))


def fingerprint(files: Iterable[Path], packages: Iterable[str] = ()) -> str:
    digest = hashlib.sha256(" ".join(map(version, packages)).encode())
    for path in files:
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


@cache
def machine() -> str:
    processor, listing = platform.processor() or platform.machine(), Path("/proc/cpuinfo")
    if listing.exists():
        names = (line for line in listing.read_text().splitlines() if line.startswith("model name"))
        processor = next(names, f":{processor}").partition(":")[2].strip()
    return f"{processor}, {usable_cores()} cores, Python {platform.python_version()}"
