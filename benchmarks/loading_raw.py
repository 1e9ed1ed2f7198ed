"""Public PSS/E files and contingency lists: each is loaded, solved and compared."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

import gridward
from benchmarks.harness import Bench, Record, fingerprint, product_code
from benchmarks.loading_matpower import ROOT
from benchmarks.tables import cell, table
from gridward.ac.flow import FlowPattern
from gridward.formats.contingencies import select_contingencies
from gridward.grid.wording import counted

_SAME = 1e-3  # per unit, between complex voltages
# The optimal costs that each sample's origin gives, at 1 $/MWh unless the case has costs.
COSTS = {
    "case30.raw": 297.878089,
    "case4_3wtf_vnom0_cw2.raw": 5.00079,
    "case5_alc.raw": 1005.31,
    "go14.raw": 14676.95,
    "three_winding_test.raw": 10.00027,
    "two-terminal-hvdc_test.raw": 10.5,
    "two_winding_mag_test.raw": 701.637157,
}
# The case of each list. Those that come without one are tried on the last.
LISTS = {
    "case9.con": "matpower/case9mod.m",
    "case9.cont": "matpower/case9mod.m",
    "go14.con": "psse/go14.raw",
    "ieee14.con": "psse/ieee14.raw",
    "ieee30.con": "psse/ieee30.raw",
    "resolve_cases.con": "psse/resolve_v33.raw",
}


def samples(bench: Bench, folder: Path) -> Iterator[str]:
    code = product_code() + fingerprint([Path(__file__)])
    cases = [*sorted(folder.glob("psse/*.raw*")), *sorted(ROOT.glob("lib/t/*.raw"))]
    heads = "Buses", "From stored, pu", "Stored point", "AC cost", "Expected"
    for paths, read, names in (
        (cases, _case, ("PSS/E sample", *heads)),
        (sorted(folder.glob("con/*.con*")), _list, ("Contingency list", "Outcome")),
    ):
        rows = [
            (
                f"`{p.name}`",
                *bench.remembered(["loading", str(p)], code, lambda p=p, r=read: r(p))["cells"],
            )
            for p in paths
            if bench.wants(p.name)
        ]
        if rows:
            yield table(names, rows)


def _case(path: Path) -> Record:
    try:
        network = gridward.load(path)
    except gridward.InputError as error:
        more = f", and {len(error.faults) - 1} more" * (len(error.faults) > 1)
        return {"cells": ["–", "–", f"refused: {error.faults[0].cause}{more}", "–", "–"]}
    result, stored, found = gridward.pf(network, workers=1), network.stored, None
    voltage = result.buses["vm_pu"] * np.exp(1j * np.radians(result.buses["va_deg"]))
    off = float(np.abs(voltage.to_numpy() - stored.vm * np.exp(1j * stored.va)).max())
    if path.name in COSTS:
        price = None if network.generators.p_cost else 1
        found = gridward.opf(network, uniform_price=price, workers=1).objective
    state = "matches" if off <= _SAME else _imbalance(network)
    state = state if result.status == "solved" else f"the power flow is {result.status}"
    figures = cell(found, ".5f"), cell(COSTS.get(path.name), "")
    return {"cells": [gridward.info(network).buses, cell(off, ".0e"), state, *figures]}


def _imbalance(network) -> str:
    """The stored point's worst mismatch, apart from the reactive power that units would adjust."""
    mismatch = FlowPattern(network).mismatch(network.stored, np.empty(0, np.int64))
    mismatch[network.generators.bus] = mismatch[network.generators.bus].real
    worst = np.abs(mismatch).argmax()
    size = abs(mismatch[worst]) * network.base_mva
    return f"{size:,.1f} MVA off balance at bus {network.buses.number[worst]}"


def _list(path: Path) -> Record:
    network = gridward.load(path.parents[1] / LISTS.get(path.name, LISTS["resolve_cases.con"]))
    try:
        contingencies, warnings = select_contingencies(network, path)
    except gridward.InputError as error:
        return {"cells": [f"refused: {error.faults[0].cause}"]}
    return {
        "cells": [
            "; ".join(
                [
                    counted(len(contingencies), "contingency"),
                    *(w.split(": ")[0].rstrip(".") for w in warnings),
                ]
            )
        ]
    }
