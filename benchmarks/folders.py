"""Result folders under stress: simultaneous saves, and runs that are stopped at random moments.

The work comes in seeded batches, `pairs-N` and `stops-N`, which `--cases` can pick from.
"""

import multiprocessing
import random
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import gridward
from benchmarks.harness import Bench, Record, fingerprint, product_code, warm_up
from benchmarks.tables import table

_PAIR_BATCHES, _PAIRS = 10, 50
_STOP_BATCHES, _STOPS = 20, 10
_SIGNALS = (signal.SIGKILL, signal.SIGTERM, signal.SIGINT)
_COMMAND = (sys.executable, "-m", "gridward", "scopf", "example", "--workers", "1", "--out")
_DRAFT, _JOURNAL = ".gridward-????????", ".gridward-committed"
_FAULTS = {
    "mixed": "Not one whole result",
    "lost": "Solved result lost",
    "untrue": "Untrue exit status",
    "littered": "Hidden files left",
}


def run(bench: Bench) -> Iterator[str]:
    code = product_code() + fingerprint([Path(__file__)])
    totals = {"pairs": Counter(), "stops": Counter()}
    for kind, batches, take in ("pairs", _PAIR_BATCHES, _pairs), ("stops", _STOP_BATCHES, _stops):
        for seed in range(batches):
            if bench.wants(name := f"{kind}-{seed}"):
                totals[kind].update(bench.remembered(["folders", name], code, partial(take, seed)))
    names = {"pairs": "Two processes save at once", "stops": "`scopf` gets a signal"}
    yield table(
        ("Trial", "Times", *_FAULTS.values()),
        [(names[k], n["times"], *(n[fault] for fault in _FAULTS)) for k, n in totals.items()],
    )
    stops = totals["stops"]
    yield (
        f"The signal is SIGKILL, SIGTERM or SIGINT, into a folder with a solved result. It came "
        f"during the save in {stops['saving']} runs, and {stops['half saved']} were killed with "
        f"their files half moved. {stops['unsolved']} runs saved a result that was not solved. "
        "Hidden files are counted after the next save."
    )


def _pairs(seed: int) -> Record:
    """Two processes save into one folder, which is new or holds a result, at the same moment."""
    chance, found = random.Random(seed), Counter()
    context = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as scratch:
        sources = [Path(scratch, f"source-{i}") for i in range(len(_results()))]
        for result, source in zip(_results(), sources, strict=True):
            result.save(source)
        trials = [(Path(scratch, str(i)), chance.sample(range(4), 2)) for i in range(_PAIRS)]
        for folder, _ in trials[::2]:
            shutil.copytree(sources[4], folder)
        barrier = context.Barrier(2)
        writers = [
            context.Process(
                target=_save_each,
                args=(barrier, [(sources[pair[side]], folder) for folder, pair in trials]),
            )
            for side in (0, 1)
        ]
        for writer in writers:
            writer.start()
        for writer in writers:
            writer.join()
        if any(writer.exitcode for writer in writers):
            raise RuntimeError("a save failed")
        for folder, pair in trials:
            saved = [_results()[i] for i in pair]
            found["times"] += 1
            found["mixed"] += not any(_holds(folder, result) for result in saved)
            if solved := [result for result in saved if result.status == "solved"]:
                places = folder, folder / "previous"
                found["lost"] += not any(_holds(at, each) for at in places for each in solved)
            found["littered"] += _has_hidden_files(folder)
    return dict(found)


def _save_each(barrier: object, saves: list[tuple[Path, Path]]) -> None:
    results = {source: gridward.load_result(source) for source, _ in saves}
    for source, folder in saves:
        barrier.wait(timeout=120)
        results[source].save(folder)


def _stops(seed: int) -> Record:
    """Half of the signals come at any moment of a run, and half just after its save has begun."""
    warm_up("scopf")
    chance, found = random.Random(seed), Counter()
    with tempfile.TemporaryDirectory() as scratch:
        first, start = Path(scratch, "first"), time.monotonic()
        subprocess.run([*_COMMAND, first], check=True, capture_output=True)
        whole_s, good = time.monotonic() - start, gridward.load_result(first)
        for i in range(_STOPS):
            folder, number = shutil.copytree(first, Path(scratch, str(i))), chance.choice(_SIGNALS)
            # A time limit makes the run's own result worse than the one in the folder.
            limit = ["--time-limit", str(chance.uniform(0.3, 1) * whole_s)] * (i % 4 == 1)
            quiet = subprocess.DEVNULL
            with subprocess.Popen([*_COMMAND, folder, *limit], stdout=quiet, stderr=quiet) as job:
                if i % 2:
                    _wait_for(job, folder, chance.choice((_DRAFT, _JOURNAL)))
                else:
                    time.sleep(chance.uniform(0, whole_s))
                found["saving"] += any(folder.glob(_DRAFT)) or (folder / _JOURNAL).exists()
                job.send_signal(number)
            found["half saved"] += (folder / _JOURNAL).exists()
            found.update(_judged(folder, good, job.returncode))
    return dict(found)


def _wait_for(job: subprocess.Popen, folder: Path, pattern: str) -> None:
    while job.poll() is None and not any(folder.glob(pattern)):
        time.sleep(0.0002)


def _judged(folder: Path, good: gridward.ScopfResult, exit_status: int) -> dict[str, int]:
    try:
        left = gridward.load_result(folder)
    except gridward.InputError:
        return {"times": 1, "mixed": 1}
    is_new, has_point = not _holds(folder, good), left.status in ("solved", "feasible")
    found = {
        "times": 1,
        "mixed": int(has_point and not gridward.verify("example", left, workers=1).verified),
        "unsolved": int(left.status != "solved"),
        "lost": int(left.status != "solved" and not _holds(folder / "previous", good)),
        # 130 says that there is no result, and 0 that there is one.
        "untrue": int(exit_status == (130 if is_new else 0)),
    }
    left.save(folder)
    return found | {"littered": int(_has_hidden_files(folder))}


@cache
def _results() -> list:
    """Two solved results with the same files, a stopped one, and two with other files."""
    light = gridward.with_loads("example", scale=0.9)
    stopped = replace(gridward.opf(gridward.with_loads("example", scale=0.8)), status="feasible")
    others = gridward.n1(light, outages="3,5"), gridward.pf("example")
    return [gridward.opf("example"), gridward.opf(light), stopped, *others]


def _holds(folder: Path, result: gridward.OpfResult) -> bool:
    try:
        loaded = gridward.load_result(folder)
    except gridward.InputError:
        return False
    return loaded.to_dict() == result.to_dict() and all(
        loaded.table(name).equals(result.table(name)) for name in result.table_names
    )


def _has_hidden_files(folder: Path) -> bool:
    return any(folder.rglob(".gridward-*"))
