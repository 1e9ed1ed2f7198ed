"""The three ways to optimise the state after an outage, on the worst outages of GO scenarios."""

import json
import sys
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

import gridward
from benchmarks.harness import ONE_THREAD, Bench, Record, fingerprint, measure, product_code
from benchmarks.searches import begun
from benchmarks.tables import cell, table
from gridward.ac.flow import OutageSolver
from gridward.contingency.evaluator import HARMLESS
from gridward.contingency.linear_steps import LinearSteps
from gridward.contingency.recourse import RecourseProblem, VerifiedState
from gridward.runtime.budget import TimeBudget
from gridward.runtime.run import Progress, Run
from gridward.studies.scopf.go_candidate import GoCandidate

_SCENARIOS = {"02R-s1": 500, "02R-s131": 500, "03R-s12": 793, "06R-s25": 2000, "70R-s60": 2312}
_OUTAGES = 16
_WAYS = "Linear steps", "Active sets", "Relaxation"


def run(bench: Bench) -> Iterator[str]:
    if bench.go_data is None:
        yield "Skipped: `--go-data` names the folder of scenarios."
        return
    rows, code = [], product_code() + fingerprint([Path(__file__)])
    for name, buses in _SCENARIOS.items():
        if bench.wants(name, buses) and (folder := bench.go_data / name).is_dir():
            take = partial(measure, ["-m", __name__, folder], ONE_THREAD)
            found = bench.remembered(["recourse", name], code, take)
            penalties = (cell(found.get(way), ",.0f") for way in ("Power flow", *_WAYS))
            rows.append([name, *penalties, *(cell(found.get(f"{w}, ms"), ",.1f") for w in _WAYS)])
    yield table(("Scenario", "Power flow", *_WAYS, *(f"{way}, ms" for way in _WAYS)), rows)
    yield (
        f"The mean penalty, in $/h before weighting, and CPU time of the {_OUTAGES} worst outages "
        "at the plain OPF's point. Each way starts from the repaired power flow."
    )


def _penalty(
    way: str, screened: GoCandidate, solver: OutageSolver, k: int, known: VerifiedState
) -> float:
    problem, base = screened.problem, screened.base
    if way == "Linear steps":
        steps = LinearSteps(problem, solver, base, k, known)
        steps.run(screened.base_verdict, None, HARMLESS)
        return steps.best.verdict.penalty
    recourse = RecourseProblem(problem, solver, base, k, known)
    (recourse.by_active_sets if way == "Active sets" else recourse.by_relaxation)()
    return recourse.best.verdict.penalty


def _measured(folder: str) -> Record:
    network = gridward.load(folder)
    _, screened = begun(network, network.contingencies, Run())
    screened.screen(screened.unscreened, TimeBudget(), Progress(""))
    solver = screened.evaluator.get().solver
    worst = np.argsort(-screened.penalty)[:_OUTAGES]
    entries = {k: screened.entries[k] for k in worst.tolist()}
    outages = list(zip(entries, screened.evaluator.get().regenerate(entries), strict=True))
    found = {"Power flow": screened.penalty[worst].mean()}
    for way in _WAYS:
        _penalty(way, screened, solver, *outages[0])  # loads the kernels
        began = time.process_time()
        found[way] = np.mean([_penalty(way, screened, solver, *outage) for outage in outages])
        found[f"{way}, ms"] = 1e3 * (time.process_time() - began) / len(outages)
    return found


if __name__ == "__main__":
    print(json.dumps(_measured(sys.argv[1])))
