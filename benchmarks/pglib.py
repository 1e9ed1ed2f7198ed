"""`gridward opf` with default settings on every case of PGLib-OPF."""

from collections.abc import Iterator

from benchmarks.harness import Bench, Record
from benchmarks.pglib_cases import pglib_cases
from benchmarks.tables import cell, relative, table

_CONDITIONS = ("typical", "api", "sad")


def run(bench: Bench) -> Iterator[str]:
    grids: dict[str, dict[str, list[str]]] = {}
    solved: dict[str, Record] = {}
    others = []
    for case in pglib_cases():
        if not bench.wants(case.name, case.buses):
            continue
        ours = bench.gridward("opf", f"pglib:{case.name}", "--workers", 1)
        verdict = ours.get("status", "crashed")
        if verdict == "solved":
            solved[case.name] = {**ours, "gap": 100 * relative(ours["objective"], case.baseline)}
            verdict = cell(solved[case.name]["gap"], "+.3f")
        else:
            others.append(f"{case.name} ({verdict})")
        grids.setdefault(case.grid, {})[case.conditions] = [
            verdict,
            cell(ours.get("max_violation"), ".0e"),
            cell(ours.get("iterations"), "d"),
            cell(ours.get("solve_s"), ".2f"),
        ]

    columns = [text for name in _CONDITIONS for text in (f"{name}: gap %", "viol.", "iter.", "s")]
    rows = (
        [grid, *(text for name in _CONDITIONS for text in found.get(name, ["–"] * 4))]
        for grid, found in grids.items()
    )
    yield table(["Case", *columns], rows)
    if solved:
        widest = max(solved, key=lambda name: solved[name]["gap"])
        violation = max(ours["max_violation"] for ours in solved.values())
        seconds = sum(ours["solve_s"] for ours in solved.values())
        yield (
            f"{len(solved)} of {len(solved) + len(others)} cases are solved, in {seconds:,.1f} s "
            f"of `solve_s` on one thread. The largest `max_violation` is {violation:.1e} pu. The "
            "gap is to the AC objective of PGLib's BASELINE.md, which has five digits; the largest "
            f"is {solved[widest]['gap']:+.4f} % ({widest})."
        )
    if others:
        yield f"Not solved: {', '.join(others)}."
