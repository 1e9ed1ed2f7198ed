"""`gridward scopf` against one N-1 pass of Open Load Flow over its dispatch.

The judge is a script: `JUDGE CASE.m --from DIR [--csv FILE]`. It prints a JSON object with
`outages` and `ms_per_outage`. The file has `contingency`, `converged`, `overload_mva` and
`voltage_pu`.
"""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from statistics import geometric_mean

from benchmarks.harness import ONE_THREAD, Bench, Record, fingerprint, measure, product_code
from benchmarks.n1 import case_path
from benchmarks.pglib_cases import pglib_cases
from benchmarks.secure import rows_of, secured
from benchmarks.tables import cell, table

_TIMED = "case118_ieee", "case_ACTIVSg500", "case500_goc", "case1354_pegase", "case_ACTIVSg2000"
_COMPARED = "case118_ieee", "case_ACTIVSg500", "case1354_pegase", "case300_ieee"
_TOLERANCES = {"overload_mva": 0.1, "voltage_pu": 2e-4}


def run(bench: Bench) -> Iterator[str]:
    if (judge := bench.n1_judge) is None:
        yield "Skipped: `--n1-judge` names the script that runs Open Load Flow."
        return
    paths, found = {case.name: case.path for case in pglib_cases()}, {}
    code = product_code() + fingerprint([judge], ["pypowsybl"])
    for name in filter(bench.wants, dict.fromkeys(_TIMED + _COMPARED)):
        take = partial(_measured, name, paths.get(name) or case_path(name), judge)
        found[name] = bench.remembered(["load_flow", name], code, take)

    timed = {name: each for name, each in found.items() if "pass_s" in each}
    yield table(
        ("Case", "Outages", "Status", "`solve_s`", "One pass of the peer (s)", "Ratio"),
        (
            [
                name,
                cell(each["contingencies"], ","),
                each["status"],
                *(cell(x, ".1f") for x in (each["solve_s"], each["pass_s"], _ratio(each))),
            ]
            for name, each in timed.items()
        ),
    )
    if timed:
        mean = geometric_mean(map(_ratio, timed.values()))
        yield f"The ratio has a geometric mean of {mean:.1f}."
    yield table(
        ("Case", "Both solve", "Neither", "Only we", "Only the peer", "Differ", "MVA", "pu"),
        (
            [
                name,
                *(cell(each[key], ",") for key in ("both", "neither", "only_we", "only_peer")),
                len(each["differ"]),
                *(cell(each[key], ".0e") for key in _TOLERANCES),
            ]
            for name, each in found.items()
            if "both" in each
        ),
    )
    yield "The last two columns are the largest differences where both have a power flow."


def _ratio(record: Record) -> float:
    return record["pass_s"] / record["solve_s"]


def _measured(name: str, case: Path, judge: Path) -> Record:
    with tempfile.TemporaryDirectory() as scratch:
        out, theirs = Path(scratch, "result"), Path(scratch, "peer.csv")
        record = secured(case, ["--workers", "1"], out)
        command = [judge, case, "--from", out]
        if name in _TIMED:
            if "error" in (peer := measure(command, ONE_THREAD)):
                return peer
            record["pass_s"] = peer["outages"] * peer["ms_per_outage"] / 1e3
        if name in _COMPARED:
            if "error" in (peer := measure([*command, "--csv", theirs], ONE_THREAD)):
                return peer
            record |= _compared(rows_of(out / "outages.csv"), rows_of(theirs))
    return record


def _compared(ours: list[dict[str, str]], theirs: list[dict[str, str]]) -> Record:
    by_label = {row["contingency"]: row for row in ours}
    found: Record = dict.fromkeys(("both", "neither", "only_we", "only_peer", *_TOLERANCES), 0)
    found["differ"] = []
    for peer in theirs:
        own = by_label[peer["contingency"]]
        # A state whose reserve is short is no power flow to the peer.
        we_solve = own["outcome"] != "diverged" and not float(own["shortfall_mw"])
        peer_solves = peer["converged"] == "True"
        found[(("neither", "only_peer"), ("only_we", "both"))[we_solve][peer_solves]] += 1
        if we_solve and peer_solves:
            gaps = {key: abs(float(own[key]) - float(peer[key] or 0)) for key in _TOLERANCES}
            found |= {key: max(found[key], gap) for key, gap in gaps.items()}
            if any(gaps[key] > most for key, most in _TOLERANCES.items()):
                found["differ"].append(own["contingency"])
    return found
