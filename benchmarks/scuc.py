"""`gridward scuc` on the WECC system, beside the published figures, and on JSON instances.

"The paper" is Kim, Anitescu and Zavala, "An Asynchronous Decomposition Algorithm for Security
Constrained Unit Commitment under Contingency Events". `--cases` picks rows by the names
plain-DAY, all-DAY, connected-DAY, fifteen-DAY, dual-DAY, dual-sync-DAY, replay-dual-DAY,
replay-dual-sync-DAY, ucjl-NAME and pglib-NAME.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from statistics import fmean

from benchmarks.harness import Bench, Record, measure, product_code
from benchmarks.scuc_jobs import DUAL_GAP, FOUR, write_limited
from benchmarks.tables import cell, relative, table
from gridward.formats.commitment.wecc import read_wecc
from gridward.grid.commitment import line_of
from gridward.studies.scuc.evaluator import stranded_units

_SAMPLES = (1, 2, 3)
# CPLEX on the authors' model with no contingencies, by wind sample, from the logs of SIPLIB.jl.
_CPLEX = {
    "SpringWD": (1423795, 1987566, 1550337),
    "SpringWE": (1054072, 1250728, 1123459),
    "SummerWD": (4906969, 4980443, 4773178),
    "SummerWE": (3318466, 3370761, 3205392),
    "FallWD": (2727803, 2546761, 2196905),
    "FallWE": (1774839, 1588869, 1396086),
    "WinterWD": (1999778, 1521961, 2312882),
    "WinterWE": (1362548, 1062517, 1607417),
}
# The paper's Table I: the mean objective, the numbers of the active lines, and seconds.
_TABLE_I = {
    "SpringWD": (1654734, "321 326 352 353", 464),
    "SpringWE": (1143749, "326 352 353", 1151),
    "SummerWD": (4890148, "216 296 321 322 326 352 353", 630),
    "SummerWE": (3300184, "321 326 352 353", 542),
    "FallWD": (2492479, "321 326 352 353", 631),
    "FallWE": (1589561, "321 326 352 353", 540),
    "WinterWD": (1947431, "321 326 352 353", 559),
    "WinterWE": (1346567, "321 326 352 353", 435),
}
# Its Table III: the upper and the lower bound in thousands, and the gap in per cent.
_TABLE_III = {
    "SpringWD": (3695, 3564, 4),
    "SpringWE": (2985, 2669, 10),
    "SummerWD": (29307, 25494, 13),
    "SummerWE": (10397, 7905, 24),
    "FallWD": (5378, 4956, 8),
    "FallWE": (3559, 3479, 2),
    "WinterWD": (4068, 3988, 2),
    "WinterWE": (3182, 3065, 4),
}
# Optima from UnitCommitment.jl's own tables, or from an independent model. "+" joins scenarios.
_UCJL = {
    "case14": 27090.704956,
    "case14-low": 1473.169669,
    "case14+case14-low": 16312.442803,
    "case118-2017-02-01": 5765774.994,
    "case300-2017-02-01": 19779491.78067,
    "case118-2017-02-01-limited": None,
    "case300-2017-02-01-limited": None,
}
_PGLIB = ("rts_gmlc/2020-01-27", "rts_gmlc/2020-07-06", "ca/2014-09-01_reserves_3")


def run(bench: Bench) -> Iterator[str]:
    yield f"With `--workers {bench.workers}`. Money is in $, gaps in %, and times are `solve_s`."
    if bench.wecc_data is None:
        yield "Skipped the WECC system: `--wecc-data` names its folder."
    else:
        for part in (_plain, _all_outages, _connected, _fifteen, _dual):
            yield from part(bench)
    if bench.ucjl_data is None:
        yield "Skipped UnitCommitment.jl: `--ucjl-data` names its folder."
    yield from _json(bench)


def _scuc(bench: Bench, *arguments: object, seconds: int = 300) -> Record:
    limit = [] if bench.time_limit else ["--time-limit", seconds]
    return bench.gridward("scuc", *arguments, "--workers", bench.workers, *limit)


def _days(bench: Bench, part: str) -> list[str]:
    return [day for day in _CPLEX if bench.wants(f"{part}-{day}")]


def _alone(bench: Bench, day: str, contingencies: str) -> list[Record]:
    flags = ["--day", day, "--no-shedding", "--contingencies", contingencies]
    return [_scuc(bench, bench.wecc_data, *flags, "--wind", sample) for sample in _SAMPLES]


def _plain(bench: Bench) -> Iterator[str]:
    rows = []
    for day in _days(bench, "plain"):
        records = _alone(bench, day, "none")
        over = [relative(r.get("objective"), v) for r, v in zip(records, _CPLEX[day], strict=True)]
        rows.append([day, _each(records, "objective", ",.0f"), _percents(over), *_effort(records)])
    if rows:
        yield "No contingencies and no shedding; wind samples 1, 2 and 3, each alone:"
        yield table(["Day", "Objective", "Over CPLEX (%)", "Gap", "Seconds"], rows)


def _all_outages(bench: Bench) -> Iterator[str]:
    rows, names = [], []
    for day in _days(bench, "all"):
        records, (_, active, seconds) = _alone(bench, day, "all"), _TABLE_I[day]
        rows.append([day, *_against_table_i(day, records), *_effort(records), f"{seconds:,}"])
        excluded = " / ".join(dict.fromkeys(_lines([r], "unsurvivable") for r in records))
        names.append([day, _lines(records, "active"), active, excluded])
    if rows:
        yield "All 375 line outages and no shedding; wind samples 1, 2 and 3, each alone:"
        yield table(["Day", "Mean", "Table I", "Over (%)", "Gap", "Seconds", "Paper's"], rows)
        yield "The lines, by number. Where samples differ in what is excluded, each list stands:"
        yield table(["Day", "Active", "Active in Table I", "Excluded"], names)


def _connected(bench: Bench) -> Iterator[str]:
    rows = []
    for day in _days(bench, "connected"):
        instance = read_wecc(bench.wecc_data, day, (1,))
        kept = [
            c.label
            for c in instance.contingencies
            if not stranded_units(instance, line_of(c)).any()
        ]
        records = _alone(bench, day, ",".join(kept))
        figures = [*_against_table_i(day, records), *_effort(records)]
        rows.append([day, *figures, _lines(records, "active")])
    if rows:
        yield "The same without the outages that cut a slow unit off from all load:"
        yield table(["Day", "Mean", "Table I", "Over (%)", "Gap", "Seconds", "Active"], rows)


def _stochastic(bench: Bench, day: str, method: str, gap: float = 0.01) -> Record:
    flags = ["--day", day, "--wind", "1,2,3", "--contingencies", ",".join(FOUR), "--gap", gap]
    return _scuc(bench, bench.wecc_data, *flags, "--method", method, seconds=600)


def _fifteen(bench: Bench) -> Iterator[str]:
    rows, rivals = [], []
    for day in _days(bench, "fifteen"):
        ours, peer = (_stochastic(bench, day, method) for method in ("auto", "extensive"))
        upper, lower, gap = _TABLE_III[day]
        bounds = [_each([ours], key, ",.0f") for key in ("objective", "bound")]
        rows.append([day, *bounds, *_effort([ours]), f"{lower:,} to {upper:,}", gap])
        pair = peer, _stochastic(bench, day, "auto", 0.001)
        rivals.append(
            [day, *(x for r in pair for x in (_each([r], "objective", ",.0f"), *_effort([r])))]
        )
    if rows:
        yield (
            f"Three wind samples with {', '.join(FOUR)} and the allowance (15 scenarios), to a gap "
            f"of 1 % or for {bench.time_limit or 600:g} s:"
        )
        header = ["Day", "Objective", "Bound", "Gap", "Seconds"]
        yield table([*header, "Table III (1,000 $)", "Its gap"], rows)
        yield "HiGHS on the extensive form on the same terms, and `auto` to a gap of 0.1 %:"
        yield table(["Day", "`extensive`", "Gap", "Seconds", "`auto`", "Gap", "Seconds"], rivals)


def _dual(bench: Bench) -> Iterator[str]:
    rows = []
    for method in ("dual", "dual-sync"):
        for day in _days(bench, method):
            record = _stochastic(bench, day, method, DUAL_GAP)
            rows.append([day, method, bench.workers, *_progress(record)])
        for day in _days(bench, f"replay-{method}"):
            words = [str(bench.wecc_data), day, method, str(bench.time_limit or 600)]
            take = partial(measure, ["-m", "benchmarks.scuc_jobs", *words])
            record = bench.remembered(["scuc-replay", *words], product_code(), take)
            rows.append([day, method, "15, simulated", *_progress(record)])
    if rows:
        yield (
            f"Dual decomposition on the 15 scenarios, for {bench.time_limit or 600:g} s (of CPU "
            "time, in a replay). Imbalance is max / mean − 1 of a trial point's subproblems:"
        )
        header = ["Day", "Method", "Workers", "Bound", "Gap", "Seconds", "Trial points"]
        yield table([*header, "Imbalance (%)"], rows)


def _progress(record: Record) -> list[str]:
    imbalance = record.get("statistics", {}).get("imbalance_mean")
    figures = [_each([record], "bound", ",.0f"), *_effort([record])]
    return [
        *figures,
        _each([record], "iterations", ","),
        cell(imbalance and 100 * imbalance, ".0f"),
    ]


def _json(bench: Bench) -> Iterator[str]:
    records = {}
    for name in _UCJL if bench.ucjl_data else ():
        if bench.wants(f"ucjl-{name}"):
            stems = name.removesuffix("-limited").split("+")
            files = [bench.ucjl_data / f"{stem}.json" for stem in stems]
            if name.endswith("-limited"):
                files = [write_limited(files[0], bench.results / f"{name}.json")]
            records[name] = _scuc(bench, *files)
    for name in _PGLIB:
        if bench.wants(f"pglib-{name}"):
            records[f"pglib:{name}"] = _scuc(bench, f"pglib:{name}", "--gap", 0.01)
    rows = [
        [
            name,
            *(_each([record], key, ",.2f") for key in ("bound", "objective")),
            cell(_UCJL.get(name), ",.2f"),
            *_effort([record]),
            f"{len(record.get('active', ()))} of {record.get('contingencies', 0)}",
        ]
        for name, record in records.items()
    ]
    if rows:
        yield "UnitCommitment.jl instances to a gap of 0.1 %, and PGLib-UC to 1 %:"
        header = ["Instance", "Bound", "Objective", "Known optimum", "Gap", "Seconds"]
        yield table([*header, "Active contingencies"], rows)


def _against_table_i(day: str, records: Sequence[Record]) -> list[str]:
    objectives, published = [record.get("objective") for record in records], _TABLE_I[day][0]
    mean = None if None in objectives else fmean(objectives)
    return [cell(mean, ",.0f"), f"{published:,}", _percents([relative(mean, published)])]


def _effort(records: Sequence[Record]) -> list[str]:
    return [_percents([record.get("gap") for record in records]), _each(records, "solve_s", ".1f")]


def _each(records: Sequence[Record], key: str, form: str) -> str:
    return " / ".join(cell(record.get(key), form) for record in records)


def _percents(shares: Sequence[float | None]) -> str:
    return " / ".join(cell(share and 100 * share, "z.3f") for share in shares)


def _lines(records: Sequence[Record], key: str) -> str:
    names = {name for record in records for name in record.get(key, ())}
    return " ".join(sorted(name.removeprefix("L") for name in names)) or "none"
