"""This checkout against another one, on a few cases of the suites `opf`, `n1`, `mpopf` and `go`.

It shows whether a change has cost speed or altered an answer. The two checkouts take turns, so that
a change in the machine's load meets both, and the shortest of several runs counts for each.
"""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks import n1
from benchmarks.harness import PACKAGE, Bench, Record, fingerprint, measure_gridward, product_code
from benchmarks.tables import cell, relative, table

# Each checkout runs a case at most this often, and at least twice, for about this many seconds.
_RUNS, _SECONDS = 12, 30.0
_OPF_CASES = "case1354_pegase", "case2869_pegase", "case9241_pegase"
_N1_CASES = "case1354pegase", "case_ACTIVSg2000", "case9241pegase"
_PERIODS = {"day": 24, "week": 168}
_GO_SCENARIOS = "02R-s1", "02R-s131", "03R-s195"
_HEADER = (
    "Suite",
    "Case",
    "Status",
    "`solve_s`",
    "The baseline's",
    "Change (%)",
    "Objective against the baseline's",
)


def run(bench: Bench) -> Iterator[str]:
    if bench.baseline is None:
        yield "Skipped: `--baseline` names the other checkout."
        return
    source, rows = bench.baseline.resolve() / "src", []
    code = product_code() + fingerprint(sorted(source.rglob("*.py")))
    for suite, name, command in _commands(bench):
        if not bench.wants(name):
            continue
        words = [*map(str, command)]
        record = bench.remembered(["baseline", *words], code, partial(_in_turns, words, source))
        ours, theirs = record.get("ours", {}), record.get("theirs", {})
        change = relative(ours.get("solve_s"), theirs.get("solve_s"))
        rows.append(
            (
                suite,
                name,
                ours.get("status", "crashed"),
                cell(ours.get("solve_s"), ".3f"),
                cell(theirs.get("solve_s"), ".3f"),
                cell(change and 100 * change, "+.1f"),
                cell(relative(ours.get("objective"), theirs.get("objective")), "+.0e"),
            )
        )
    yield table(_HEADER, rows)
    yield f"Each time is the shortest of 2 to {_RUNS} runs on one worker."


def _commands(bench: Bench) -> Iterator[tuple[str, str, list[object]]]:
    """The suite, the case, and Gridward's arguments."""
    for name in _OPF_CASES:
        yield "opf", name, ["opf", f"pglib:{name}", "--workers", 1]
    for name in _N1_CASES:
        yield "n1", name, ["n1", n1.case_path(name), *n1.FLAGS]
    if (folder := bench.storage_data) is not None:
        files = ["--profile", folder / "load.csv", "--storage", folder / "storage.csv"]
        for name, periods in _PERIODS.items():
            flags = [*files, "--periods", periods, "--workers", 1]
            yield "mpopf", name, ["mpopf", "pglib:case118_ieee", *flags]
    if bench.go_data is not None:
        for name in _GO_SCENARIOS:
            yield "go", name, ["scopf", bench.go_data / name, "--workers", 1]


def _in_turns(words: list[str], source: Path) -> Record:
    """The quickest run of each checkout. `solve_s` leaves out the time spent compiling."""
    sources, runs = {"ours": PACKAGE.parent, "theirs": source}, {"ours": [], "theirs": []}
    for count in range(_RUNS):
        if count >= 2 and sum(record["wall_s"] for record in runs["ours"]) > _SECONDS:
            break
        for side, path in sources.items():
            record = measure_gridward(*words, environment={"PYTHONPATH": str(path)})
            if "error" in record:
                return record
            runs[side].append(record)
    return {side: min(records, key=lambda r: r["solve_s"]) for side, records in runs.items()}
