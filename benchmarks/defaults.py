"""The interior-point method's default settings, against one change at a time."""

import json
import sys
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from statistics import geometric_mean

import gridward
from benchmarks.harness import ONE_THREAD, Bench, Record, fingerprint, measure, product_code
from benchmarks.pglib_cases import pglib_cases
from benchmarks.tables import cell, table
from gridward.ac.model.base_case import BaseCase
from gridward.ac.model.first_guess import first_guess
from gridward.ac.model.state import ModelNetwork
from gridward.nlp.general_kkt import GeneralKkt
from gridward.nlp.method import solve
from gridward.nlp.model import Model
from gridward.nlp.problem import SolverStatus
from gridward.nlp.settings import SolverSettings

_MOST_BUSES = 3000
_GENERAL = "feral-solver in place of bus blocks"
_SETTINGS = {
    "**Mehrotra, inertia, first μ = 10**": SolverSettings(),
    "monotone": SolverSettings(barrier="monotone"),
    "quality function": SolverSettings(barrier="quality"),
    "curvature test": SolverSettings(convexification="curvature"),
    "first μ = 1": SolverSettings(mu=1.0),
    "first μ = 100": SolverSettings(mu=100.0),
    "no second-order correction": SolverSettings(second_order_correction=False),
    _GENERAL: SolverSettings(),
}
_HEADER = "Setting", "Iterations", "Most", "Factorisations", "Solves", "ms", "Misses"


def run(bench: Bench) -> Iterator[str]:
    names = [
        c.name for c in pglib_cases() if c.buses <= _MOST_BUSES and bench.wants(c.name, c.buses)
    ]
    take = partial(measure, ["-m", __name__, *names], ONE_THREAD)
    found = bench.remembered(
        ["defaults", *names], product_code() + fingerprint([Path(__file__)]), take
    )
    if names and "error" not in found:
        yield table(_HEADER, (_row(setting, found[setting]) for setting in _SETTINGS))
        yield (
            f"{len(names)} cases, with one attempt each. Means are geometric, and time is CPU time "
            "in the iterations. A miss is a failure, or a cost more than 0.01 % above the baseline."
        )


def _row(setting: str, solves: list[Record]) -> list[object]:
    def mean(key: str) -> str:
        return cell(geometric_mean(each[key] for each in solves), ".1f")

    most = max(each["iterations"] for each in solves)
    misses = ", ".join(each["case"] for each in solves if each["is_miss"]) or "none"
    return [
        setting,
        mean("iterations"),
        most,
        *map(mean, ("factorisations", "solves", "ms")),
        misses,
    ]


def _solved(network: gridward.Network, setting: str, baseline: float) -> Record:
    model = Model()
    BaseCase(model, ModelNetwork.of(network), first_guess(network)).close()
    kkt = GeneralKkt(model.kkt().pattern) if setting == _GENERAL else model.kkt()
    start, began = model.start(), time.process_time()
    found = solve(model, kkt, start, _SETTINGS[setting])
    ms = 1e3 * (time.process_time() - began)
    is_miss = found.status is not SolverStatus.OPTIMAL or found.objective > 1.0001 * baseline
    return {**vars(found.effort), "ms": ms, "is_miss": bool(is_miss)}


def _measured(names: list[str]) -> Record:
    for setting in _SETTINGS:  # loads the kernels
        _solved(gridward.load("example"), setting, 0.0)
    found: Record = {setting: [] for setting in _SETTINGS}
    for case in pglib_cases():
        if case.name in names:
            network = gridward.load(case.path)
            for setting, solves in found.items():
                solves.append({"case": case.name, **_solved(network, setting, case.baseline)})
    return found


if __name__ == "__main__":
    print(json.dumps(_measured(sys.argv[1:])))
