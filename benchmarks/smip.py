"""`gridward smip` on SIPLIB instances, and asynchronous against synchronous dual decomposition."""

import math
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks.harness import Bench, Record, measure_gridward, product_code
from benchmarks.tables import cell, table
from gridward.formats.smps import read_smps
from gridward.parallel.scheduler import Scheduler
from gridward.parallel.simulated import Simulated
from gridward.parallel.tasks import Reply, Task
from gridward.runtime.budget import TimeBudget
from gridward.twostage.dual import dual
from gridward.twostage.mip_run import MipRun
from gridward.twostage.problem import MipAnswer, TwoStage

# Published optima, and half a unit of their last digit.
_OPTIMA = {
    "farmer": (-108389.9994, 5e-5),
    "sslp_5_25_50": (-121.60, 5e-3),
    "sslp_5_25_100": (-127.37, 5e-3),
    "sslp_15_45_5": (-262.40, 5e-3),
    "dcap233_200": (1834.565, 5e-4),
    "dcap243_200": (2322.49, 5e-3),
}
_METHODS = ("dual", "dual-sync", "extensive", "auto")
_GAP, _LIMIT_S, _WORKERS = 0.01, 300.0, 15


def run(bench: Bench) -> Iterator[str]:
    if bench.siplib_data is None:
        yield "Not run: it needs --siplib-data."
        return
    files = {name: bench.siplib_data / f"{name}.cor" for name in _OPTIMA if bench.wants(name)}
    methods = [method for method in _METHODS if bench.method in (None, method)]
    if methods:
        yield from _measured(bench, files, methods)
    if bench.method in (None, "replay"):
        yield from _replayed(bench, files)


def _measured(bench: Bench, files: dict[str, Path], methods: list[str]) -> Iterator[str]:
    rows = []
    for name, path in files.items():
        optimum, digit = _OPTIMA[name]
        for method in methods:
            words = ["smip", path, "--method", method, "--gap", _GAP, "--workers", bench.workers]
            words = [*map(str, words), "--time-limit", str(bench.time_limit or _LIMIT_S)]
            found = bench.remembered(words, product_code(), partial(measure_gridward, *words))
            bound, objective = found.get("bound"), found.get("objective")
            holds = None not in (bound, objective) and bound - digit <= optimum <= objective + digit
            rows.append(
                (
                    *(
                        name,
                        method,
                        cell(bound, ",.2f"),
                        f"{optimum:,.2f}",
                        cell(objective, ",.2f"),
                    ),
                    *("yes" if holds else "NO", cell(found.get("gap"), ".2%")),
                    *(cell(found.get("iterations"), "d"), cell(found.get("solve_s"), ".1f")),
                )
            )
    header = ("Instance", "Method", "Bound", "Optimum", "Objective", "Between", "Gap")
    yield table((*header, "Iterations", "Seconds"), rows)
    yield f"To a gap of {_GAP:.0%}, with {bench.workers} workers."


def _replayed(bench: Bench, files: dict[str, Path]) -> Iterator[str]:
    def take(path: Path, synchronous: bool) -> Record:
        return replay(read_smps(path).problem, synchronous, _WORKERS, _GAP)

    rows = []
    for name, path in files.items():
        waiting, going = (
            bench.remembered(["replay", name, str(each)], product_code(), partial(take, path, each))
            for each in (True, False)
        )
        if not waiting["iterations"]:  # the LP relaxation was enough
            continue
        rows.append(
            (
                *(name, f"{waiting['imbalance']:.0%}"),
                *(f"{found['seconds']:.2f}" for found in (waiting, going)),
                f"{waiting['seconds'] / going['seconds']:.2f}",
                *(found["iterations"] for found in (waiting, going)),
                *(f"{found['busy']:.0%}" for found in (waiting, going)),
            )
        )
    header = ("Instance", "Imbalance", "Sync, s", "Async, s", "Speed-up", "Sync, iterations")
    yield table((*header, "Async, iterations", "Sync, busy", "Async, busy"), rows)
    yield f"A simulation of {_WORKERS} workers, to a gap of {_GAP:.0%}."


def replay(
    problem: TwoStage,
    synchronous: bool,
    workers: int,
    gap: float,
    start: MipAnswer | None = None,
    cpu_limit: float = math.inf,
    **options: int,
) -> Record:
    """Dual decomposition on a simulated clock. `history` has (seconds, bound, objective)."""
    budget, history = TimeBudget(), []
    engine = _OnCpuTime(workers, budget, cpu_limit)
    scheduler = Scheduler(engine)

    def note(answer: MipAnswer) -> None:
        history.append((engine.now(), answer.bound, answer.objective))

    answer = dual(
        problem, MipRun(gap, budget, scheduler, note), start, synchronous=synchronous, **options
    )
    work = sum(span.end - span.start for span in scheduler.spans if span.worker != "coordinator")
    return {
        "seconds": engine.now(),
        "bound": answer.bound,
        "objective": answer.objective,
        "iterations": answer.iterations,
        "imbalance": answer.figures.get("imbalance_mean", math.nan),
        "busy": work / (workers * engine.now()),
        "history": history,
    }


class _OnCpuTime(Simulated):
    """Every task is really solved, and takes its CPU time. So does the coordinator's own work."""

    def __init__(self, size: int, budget: TimeBudget, cpu_limit: float) -> None:
        super().__init__(size, lambda _: self._lap())
        self._since = time.thread_time()
        self._budget, self._end = budget, self._since + cpu_limit

    def _lap(self) -> float:
        since, self._since = self._since, time.thread_time()
        if self._since > self._end:
            self._budget.cancel()
        return self._since - since

    def now(self) -> float:
        self.advance(self._lap())
        return super().now()

    def start(self, worker: int, task: Task, timeout: float) -> None:
        self.advance(self._lap())
        super().start(worker, task, timeout)

    def wait(self, seconds: float) -> list[tuple[int, Reply]]:
        self.advance(self._lap())
        return super().wait(seconds)
