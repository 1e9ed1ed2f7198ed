"""Small solves on the example grid, whose only aim is to get kernels compiled and cached.

`python -m gridward.api.warm_up NAME` runs one of them. They are listed longest first, and begin
with different kernels, so that several processes can share the work.
"""

import sys
import tempfile
from collections.abc import Callable


def _newton() -> None:
    from gridward.ac.flow import FlowPattern, solve_base_case
    from gridward.api.cases import load

    solve_base_case(FlowPattern(load("example")))


def _predictor() -> None:
    from gridward.ac.flow import FlowPattern, OutageSolver
    from gridward.api.cases import load
    from gridward.grid.network_change import Contingency
    from gridward.grid.outages import resolve_contingencies

    network = load("example")
    outage = resolve_contingencies(network, [Contingency((0,), label="")], "droop")
    OutageSolver(FlowPattern(network), network.stored, outage).respond([0])


def _verifier() -> None:
    from gridward.api.cases import load
    from gridward.verify import Verifier

    network = load("example")
    Verifier(network).base(network.stored)


def _opf() -> None:
    import numpy as np

    from gridward.api.opf import opf
    from gridward.linalg.parallel_ldl import USUAL_GRAIN, ParallelLdl
    from gridward.linalg.symbolic import factor_pattern, row_lists
    from gridward.parallel.team import Team

    opf("example", workers=1)
    opf("example", taps=(0.9, 1.1), workers=1)
    opf("example", dc=True, workers=1)
    # Only a large matrix is shared among threads, so that schedule is made here for a tiny one.
    columns = factor_pattern(2, 2, np.ones(1, np.uint32), np.zeros(1, np.uint32))
    ParallelLdl(columns, row_lists(columns), Team(1), USUAL_GRAIN)


def _scopf() -> None:
    from gridward.api.scopf import scopf

    scopf("example", hard=True, workers=1)
    with tempfile.TemporaryDirectory() as folder:
        scopf("example", rules="go", out=folder, go_solution=True, workers=1)
    scopf("example", workers=1)


def _mpopf() -> None:
    import pandas as pd

    from gridward.api.mpopf import mpopf

    battery = {"bus": 11, "energy_mwh": 100, "power_mw": 40, "initial_soc": 0.5}
    efficiencies = {"charge_efficiency": 0.95, "discharge_efficiency": 0.95}
    mpopf("example", pd.Series([0.6, 1.0]), pd.DataFrame([battery | efficiencies]), workers=1)


WARM_UPS: dict[str, Callable[[], None]] = {
    "opf": _opf,
    "newton": _newton,
    "predictor": _predictor,
    "verifier": _verifier,
    "scopf": _scopf,
    "mpopf": _mpopf,
}

if __name__ == "__main__":
    WARM_UPS[sys.argv[1]]()
