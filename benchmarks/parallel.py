"""What a second worker gains, and a simulation of hundreds."""

from collections.abc import Iterator
from pathlib import Path
from statistics import mean

from benchmarks import parallel_jobs, parallel_replay
from benchmarks.harness import (
    MPIEXEC,
    ONE_THREAD,
    Bench,
    Record,
    fingerprint,
    measure,
    on_ranks,
    product_code,
)
from benchmarks.n1 import case_path
from benchmarks.parallel_replay import recourse_round_s, screening_round_s, serial_round_s
from benchmarks.tables import cell, table

_N1_CASES = {"case_ACTIVSg2000": 2000, "case_ACTIVSg10k": 10000}
_GO_CASES = {"02R-s1": 500, "06R-s25": 2000, "09R-s39": 4917}
_PGLIB_CASES = {"case500_goc": 500, "case2000_goc": 2000}
_GO_REPLAYED, _PGLIB_REPLAYED, _REPLAYED_BUSES = "13R-s72", "case10000_goc", 10000
_ENGINES = ("threads", "processes", "mpi")
_CROWDS = (144, 1920)
_MODES = ("dealt", "barrier", "asynchronous")


def run(bench: Bench) -> Iterator[str]:
    def located(name: str) -> object:
        return bench.go_data / name if bench.go_data else f"pglib:{name}"

    searched = _GO_CASES if bench.go_data else _PGLIB_CASES
    jobs = [("n1", name, case_path(name)) for name, n in _N1_CASES.items() if bench.wants(name, n)]
    jobs += [
        ("recourse", name, located(name)) for name, n in searched.items() if bench.wants(name, n)
    ]
    if jobs:
        yield from _two_workers(bench, jobs)
    name = _GO_REPLAYED if bench.go_data else _PGLIB_REPLAYED
    if bench.wants(name, _REPLAYED_BUSES):
        engine = "mpi" if MPIEXEC else "processes"
        if "error" not in (times := _measured(bench, "tasks", located(name), engine, *_CROWDS)):
            yield from _simulation(name, times)


def _two_workers(bench: Bench, jobs: list[tuple]) -> Iterator[str]:
    yield table(
        ("Job", "Case", "Outages", "One worker (s)", "Two threads (%)", "Processes", "MPI ranks"),
        (_efficiencies(bench, *job) for job in jobs),
    )
    yield (
        "Efficiency is the time on one worker over twice that on two, once workers have started. "
        "`n1` is the whole study. The `recourse` job screens every outage at the first base "
        f"point and optimises the worst {parallel_jobs.RECOURSES}. With processes and ranks, the "
        "coordinator shares the workers' cores."
    )


def _measured(bench: Bench, *arguments: object) -> Record:
    command = ["-m", parallel_jobs.__name__, *arguments]
    if "mpi" in arguments:
        if MPIEXEC is None:
            return {}
        ranks = 2 if "tasks" in arguments else 3
        command = on_ranks(ranks, command)
    code = product_code() + fingerprint([Path(parallel_jobs.__file__)])
    what = ["parallel", *map(str, arguments)]
    return bench.remembered(what, code, lambda: measure(command, ONE_THREAD))


def _efficiencies(bench: Bench, job: str, name: str, case: object) -> list[str]:
    one = _measured(bench, job, case, "threads", 1)
    row = [job, name, cell(one.get("outages"), ",d"), cell(one.get("seconds"), ".2f")]
    for engine in _ENGINES:
        two = _measured(bench, job, case, engine, 2)
        is_sound = one.get("failed") == two.get("failed") == 0
        row.append(cell(50 * one["seconds"] / two["seconds"] if is_sound else None, ".0f"))
    return row


def _simulation(name: str, times: Record) -> Iterator[str]:
    recourse, serial = times["recourse"], serial_round_s(times)
    batches = " and ".join(
        f"{1e3 * mean(b['seconds']):.0f} ms for a batch of {b['size']} "
        f"({1e3 * b['handling_s']:.1f} ms of the coordinator's)"
        for b in times["batches"].values()
    )
    yield (
        f"**A simulation.** Task times were measured on {name}: {times['base_s']:.2f} s for the "
        f"base case; power flows for {times['outages']:,} outages at {batches}; "
        f"{_spread(recourse)} to optimise an outage by linear steps, and {_spread(times['exact'])} "
        f"with its recourse problem, in a sample of {len(recourse['seconds'])} of the "
        f"{recourse['count']:,} harmful outages. They are replayed through the scheduler for "
        f"{parallel_replay.ROUNDS} rounds, with {1e3 * parallel_replay.LATENCY_S} ms for each "
        f"message. A round with linear steps for all of those takes {serial:,.0f} s on one worker. "
        "Seconds for a round, and "
        "efficiency against one worker:"
    )
    free = {"handling_s": 0.0}
    unhindered = times | {
        "recourse": recourse | free,
        "batches": {n: each | free for n, each in times["batches"].items()},
    }
    ways = [*((times, mode) for mode in _MODES), (unhindered, "asynchronous")]
    rounds = {n: [screening_round_s(given, n, mode) for given, mode in ways] for n in _CROWDS}
    yield table(
        (
            "Workers",
            "Synchronous, dealt in advance",
            "Synchronous, one at a time",
            "Asynchronous",
            "The same, if coordinating took no time",
        ),
        (
            (f"{n:,}", *(f"{s:.2f} ({100 * serial / (n * s):.0f} %)" for s in seconds))
            for n, seconds in rounds.items()
        ),
    )
    yield (
        "Simulated efficiency, in per cent of that on the fewer workers, where every scenario's "
        "recourse problem is solved in every iteration, as in PriDec:"
    )
    every = times["outages"]
    scalings = [
        ("Strong, 1,920 scenarios, 120 to 960 workers", (120, 1920), (960, 1920), "62 to 77"),
        ("Weak, two scenarios each, 120 to 960 workers", (120, 240), (960, 1920), "94"),
        (f"Strong, {every:,} scenarios, 144 to 1,920 workers", (144, every), (1920, every), "–"),
    ]
    variants = (True, times["base_s"]), (False, times["base_s"]), (False, 0.0)

    def efficiency(few: tuple[int, int], many: tuple[int, int], *variant: object) -> str:
        first, second = (recourse_round_s(times, n, k, *variant) * n / k for n, k in (few, many))
        return f"{100 * first / second:.0f}"

    yield table(
        ("Scaling", "Dealt in advance", "One at a time", "Without the base case", "PriDec's paper"),
        (
            (text, *(efficiency(few, many, *variant) for variant in variants), paper)
            for text, few, many, paper in scalings
        ),
    )


def _spread(sample: Record) -> str:
    seconds, handling = sample["seconds"], 1e3 * sample["handling_s"]
    return f"{mean(seconds):.2f} s (at most {max(seconds):.2f} s; {handling:.1f} ms to coordinate)"
