"""Run benchmark suites and print their Markdown tables.

Each measurement is a fresh process, and is kept in benchmarks/results/, so that a run which was
stopped goes on where it was. Progress goes to standard error.
"""

import argparse
import importlib
import sys
from pathlib import Path

from benchmarks.harness import Bench, machine

# Each is a module here with a function `run(bench)` that yields paragraphs of Markdown.
SUITES = (
    *("startup", "opf", "pglib", "prices", "defaults", "n1", "known", "load_flow", "secure"),
    *("schur", "go", "stress", "recourse", "large", "mpopf", "parallel", "pridec", "scuc", "smip"),
    *("loading", "report", "folders", "baseline"),
)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("suites", nargs="*", metavar="SUITE", help=f"{', '.join(SUITES)}; default: all")
    add("--cases", metavar="A,B", help="only these cases; * and ? are wildcards")
    add("--max-buses", type=int, default=sys.maxsize, metavar="N", help="skip larger cases")
    add("--time-limit", type=float, metavar="S", help="for Gridward; default: the suite's own")
    add("--workers", type=int, default=2, metavar="N", help="where a suite uses several (2)")
    add("--method", metavar="X", help="in go, scopf's; in smip, the only one to run")
    add("--baseline", type=Path, metavar="DIR", help="in baseline: another checkout of Gridward")
    add("--go-data", type=Path, metavar="DIR", help="a folder of GO Challenge 1 scenario folders")
    add("--go-judge", type=Path, metavar="FILE", help="a script that scores a GO solution")
    add("--known-points", type=Path, metavar="FILE", help="in known: JSON of known dispatches")
    add("--n1-judge", type=Path, metavar="FILE", help="in load_flow: a script that runs the peer")
    add("--outage-sets", type=Path, metavar="FILE", help='in schur: JSON, [{"case", "outages"}]')
    add("--storage-data", type=Path, metavar="DIR", help="in mpopf: storage units and a profile")
    add("--wecc-data", type=Path, metavar="DIR", help="in scuc: the 225-bus WECC system")
    add("--ucjl-data", type=Path, metavar="DIR", help="in scuc: UnitCommitment.jl instances")
    add("--siplib-data", type=Path, metavar="DIR", help="in smip: SIPLIB instances")
    add("--format-data", type=Path, metavar="DIR", help="in loading: folders of public samples")
    add("--again", action="store_true", help="measure again what has been measured")
    add("--results", type=Path, default=Path(__file__).with_name("results"), metavar="DIR")
    options = vars(parser.parse_args(arguments))

    suites = options.pop("suites")
    if unknown := set(suites) - set(SUITES):
        parser.error(f"no suite {', '.join(sorted(unknown))}; there are {', '.join(SUITES)}")
    if {"go", "stress"} & set(suites) and options["go_data"] is None:
        parser.error("the go and stress suites need --go-data")
    for name, path in options.items():
        if isinstance(path, Path) and name != "results" and not path.exists():
            parser.error(f"{path} does not exist")

    bench = Bench(**options)
    print(f"Measured on {machine()}.\n", flush=True)
    for name in suites or SUITES:
        print(f"## {name}\n", flush=True)
        for paragraph in importlib.import_module(f"benchmarks.{name}").run(bench):
            print(f"{paragraph}\n", flush=True)


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        sys.exit("Stopped. The same command goes on from here.")
