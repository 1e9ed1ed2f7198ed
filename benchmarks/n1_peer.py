"""Single-branch outages by lightsim2grid with KLU: `python n1_peer.py CASE.m` prints one JSON line.

There is one slack bus and no reactive limits. `ms_per_outage` is the CPU time of the batch alone,
over the outages that the peer attempts; it leaves out those that split the grid. This script uses
nothing of Gridward.
"""

import json
import sys
import time

import numpy as np
from lightsim2grid.algorithm import AlgorithmType
from lightsim2grid.contingencyAnalysis import ContingencyAnalysisCPP
from lightsim2grid.network import init_from_matpower
from matpowercaseframes import CaseFrames

_TOL = 1e-8


def analyse(path, every=1):
    """The finished analysis of every n-th branch, the peer's ids of those, and its CPU seconds."""
    case = CaseFrames(str(path))
    model = init_from_matpower(case)
    model.change_algorithm(AlgorithmType.NRSing_KLU)
    stored = (case.bus["VM"] * np.exp(1j * np.deg2rad(case.bus["VA"]))).to_numpy()
    intact = model.ac_pf(stored, 20, _TOL)
    if len(intact) == 0:
        raise RuntimeError("lightsim2grid finds no base-case power flow")

    analysis, ids = ContingencyAnalysisCPP(model), np.arange(0, len(case.branch), every)
    analysis.change_algorithm(AlgorithmType.NRSing_KLU)
    analysis.add_multiple_n1(ids.tolist())
    start = time.process_time()
    analysis.compute(intact, 10, _TOL)
    return analysis, ids, time.process_time() - start


def voltages(path, every):
    """The 1-based branch rows of the outages that converge, and their phasors by bus row."""
    analysis, ids, _ = analyse(path, every)
    table = CaseFrames(str(path)).branch
    # The peer numbers the lines first, and then the transformers.
    is_transformer = ((table["TAP"] != 0) | (table["SHIFT"] != 0)).to_numpy()
    rows = 1 + np.argsort(is_transformer, kind="stable")[ids]
    phasors = np.array(analysis.get_voltages())
    converged = np.abs(phasors).max(axis=1) > 0
    return rows[converged], phasors[converged]


if __name__ == "__main__":
    finished, _, seconds = analyse(sys.argv[1], int(sys.argv[2]) if len(sys.argv) > 2 else 1)
    attempted = finished.nb_solved()
    figures = {"attempted": attempted, "converged": finished.nb_converged()}
    print(json.dumps({**figures, "ms_per_outage": 1e3 * seconds / attempted}))
