"""`gridward opf` against Ipopt on PGLib's typical cases of 1,000 to 30,000 buses."""

from collections.abc import Iterator
from pathlib import Path
from statistics import geometric_mean

from benchmarks.harness import Bench, Record
from benchmarks.pglib_cases import pglib_cases
from benchmarks.tables import cell, relative, table

_PEER = Path(__file__).with_name("peer_ipopt.py")
_HEADER = (
    "Case",
    "Objective ($/h)",
    "Against Ipopt's",
    "Iterations",
    "Ipopt's",
    "`solve_s`",
    "Ipopt's `solver_s`",
    "Ratio",
)


def run(bench: Bench) -> Iterator[str]:
    rows, ratios = [], {}
    for case in pglib_cases():
        usual = case.conditions == "typical" and 1_000 <= case.buses <= 30_000
        if not (bench.wants(case.name, case.buses) and (usual or bench.cases)):
            continue
        ours = bench.gridward("opf", f"pglib:{case.name}", "--workers", 1)
        peer = bench.peer(_PEER, case.path, packages=["casadi"])
        solved, peer_solved = ours.get("status") == "solved", peer.get("solved", False)
        # Where Ipopt was cut off, its time and the ratio are lower bounds.
        at_least = "≥ " if peer.get("was_cut_off") else ""
        if solved and (peer_solved or at_least):
            ratios[case.name] = peer["solver_s"] / ours["solve_s"]
        difference = relative(ours.get("objective"), peer.get("objective"))
        rows.append(
            (
                case.name,
                cell(ours["objective"], ",.2f") if solved else ours.get("status", "crashed"),
                cell(difference, "+.0e") if peer_solved else _outcome(peer),
                cell(ours.get("iterations"), "d"),
                cell(peer.get("iterations"), "d"),
                cell(ours.get("solve_s"), ".3f"),
                at_least + cell(peer.get("solver_s"), ".2f"),
                at_least + cell(ratios.get(case.name), ".1f"),
            )
        )
    yield table(_HEADER, rows)
    if ratios:
        least = min(ratios, key=ratios.__getitem__)
        yield (
            f"Over {len(ratios)} of {len(rows)} cases, the ratio has a geometric "
            f"mean of {geometric_mean(ratios.values()):.1f}, and a minimum of {ratios[least]:.1f} "
            f"({least}). Both run on one thread. `solve_s` is wall time with model building and "
            "verification; `solver_s` is the CPU time of Ipopt with MUMPS, without model building "
            "or function evaluations. Ipopt is cut off after 120 s, which understates the ratio."
        )


def _outcome(peer: Record) -> str:
    return "cut off" if peer.get("was_cut_off") else peer.get("status", "crashed")
