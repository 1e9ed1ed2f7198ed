"""`scopf` on GO scenarios with lower ratings and more load, against explicit blocks.

The reference starts from the plain OPF, knows nothing of the other run, and gives a block to every
outage that is harmful at any of its points. `--method schur` with a shorter list would not do:
the competition's objective weights each outage by the length of the list.
"""

import json
import sys
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import gridward
from benchmarks.harness import Bench, Record, fingerprint, measure, product_code, warm_up
from benchmarks.searches import begun
from benchmarks.tables import cell, relative, table
from gridward import clock
from gridward.arguments import checked_run
from gridward.grid.load_changes import scale_load
from gridward.grid.network import Network
from gridward.studies.scopf.loop import SearchLoop
from gridward.studies.scopf.models.blocks import ExplicitBlocks

# A scenario, and the factors on its normal ratings, its emergency ratings and its load.
_VARIANTS = (
    ("02R-s1", 0.9, 0.9, 1.05),
    ("02R-s1", 0.85, 0.75, 1.08),
    ("03R-s12", 0.9, 0.8, 1.03),
    ("03R-s12", 0.8, 0.6, 1.1),
    ("03R-s195", 0.85, 0.75, 1.05),
    ("03R-s195", 0.7, 0.5, 1.1),
)
_TIME_LIMIT, _MORE_FOR_BLOCKS = 60.0, 2
_HEADER = (
    "Scenario",
    "Ratings",
    "Emergency",
    "Load",
    "Plain OPF's cost",
    "`surrogate`",
    "`auto`",
    "Seconds",
    "Blocks",
    "Seconds",
    "`auto` over blocks (%)",
)


def run(bench: Bench) -> Iterator[str]:
    if bench.go_data is None:
        yield "Skipped: `--go-data` names the folder of scenarios."
        return
    rows, limit = [], bench.time_limit or _TIME_LIMIT
    for name, *factors in _VARIANTS:
        if not (bench.wants(name) and (bench.go_data / name).is_dir()):
            continue
        found = {}
        for method in ("surrogate", "auto", "blocks"):
            words = [*map(str, (bench.go_data / name, *factors, method, bench.workers, limit))]
            code = product_code() + fingerprint([Path(__file__)])
            found[method] = bench.remembered(["stress", *words], code, partial(_measured, words))
        surrogate, auto, blocks = (found[method].get("objective") for method in found)
        over = relative(auto, blocks)
        rows.append(
            [
                name,
                *factors,
                *(cell(x, ",.0f") for x in (found["auto"].get("opf_cost"), surrogate, auto)),
                cell(found["auto"].get("solve_s"), ".1f"),
                cell(blocks, ",.0f"),
                cell(found["blocks"].get("solve_s"), ".1f"),
                cell(over and 100 * over, "+.3f"),
            ]
        )
    yield table(_HEADER, rows)
    yield (
        f"Objectives in $/h, with `--workers {bench.workers}`. `surrogate` and `auto` had "
        f"{limit:.0f} s; the blocks had {_MORE_FOR_BLOCKS * limit:.0f} s."
    )


def _measured(words: list[str]) -> Record:
    warm_up("scopf")
    return measure(["-m", __name__, *words])


def _stressed(folder: str, normal: float, emergency: float, load: float) -> Network:
    network = gridward.load(folder)
    branches = network.branches
    ratings = normal * branches.rating, emergency * branches.emergency_rating
    branches = replace(branches, rating=ratings[0], emergency_rating=ratings[1])
    return scale_load(replace(network, branches=branches), load)


def _by_blocks(network: Network, workers: int, limit: float) -> Record:
    began, run_ = clock.now(), checked_run(workers, limit, None)
    with threadpool_limits(1), run_.scheduler:
        search, start = begun(network, network.contingencies, run_)
        search.complete(start)
        SearchLoop(search, ExplicitBlocks(search, np.arange(0), is_near=False), start).run()
        search.finish()
    return {"objective": search.best.objective, "solve_s": clock.now() - began}


def _solve(folder: str, *words: str) -> Record:
    network = _stressed(folder, *map(float, words[:3]))
    method, workers, limit = words[3], int(words[4]), float(words[5])
    if method == "blocks":
        return _by_blocks(network, workers, _MORE_FOR_BLOCKS * limit)
    result = gridward.scopf(network, method=method, workers=workers, time_limit=limit)
    return {key: getattr(result, key) for key in ("objective", "opf_cost", "solve_s")}


if __name__ == "__main__":
    print(json.dumps(_solve(*sys.argv[1:])))
