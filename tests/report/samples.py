"""A small result of every study, solved once in each process. Names in them are hostile."""

import base64
import gzip
import json
import re
import tempfile
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import gridward
from gridward.grid.network_change import Contingency
from tests.formats.smps_samples import CORE, STOCH, write_smps
from tests.scuc.instances import line, one_bus, unit, written

CASE = "</title><script>alert(0)</script>"
NAMES = ["<script>alert(1)</script>", "</script>", "=1+1", '"><img src=x onerror=alert(2)>']
ESCAPE = "\x1b[2J[red]"
STUDIES = ["pf", "n1", "opf", "dc", "scopf", "mpopf", "scuc", "smip"]
UNSOLVED = ["failed pf", "infeasible opf", "infeasible mpopf", "infeasible scuc", "stopped smip"]
LOADS = [0.6, 0.7, 1.1, 1.15, 0.8]


def network():
    """The example. Losing branch 1-4 overloads 3-6, unless the dispatch is secure."""
    example = gridward.load("example")
    names = np.array([*NAMES, ESCAPE, *[""] * 19], object)
    ids = np.array([*NAMES, "1", "1", "1", "1"], object)
    outages = [Contingency((j,), label=name) for name, j in zip(NAMES, (2, 0, 14, 20), strict=True)]
    return replace(
        example,
        name=CASE,
        buses=replace(example.buses, name=names),
        generators=replace(example.generators, id=ids),
        contingencies=(*outages, Contingency(generators=(1,), label=ESCAPE)),
    )


def _mpopf(loads):
    times = pd.date_range("2026-06-01", periods=len(loads), freq="h").astype(str)
    storage = {"bus": [23], "energy_mwh": 200, "power_mw": 100, "initial_soc": 0.5}
    storage |= {"charge_efficiency": 0.95, "discharge_efficiency": 0.95}
    profile = pd.DataFrame({"time": times, "load": loads})
    return gridward.mpopf(network(), profile, pd.DataFrame(storage), workers=1)


def _scuc(folder, **options):
    """The cheap unit is behind a line of 60 MW, so the expensive one must start for the peak."""
    units = {NAMES[0]: unit(10, 100, 10), NAMES[2]: unit(10, 100, 30, Bus=NAMES[1])}
    instance = one_bus([0, 0, 0], units)
    instance["Buses"][NAMES[1]] = {"Load (MW)": [50, options.pop("peak", 90), 40]}
    limit = {"Normal flow limit (MW)": 60}
    instance["Transmission lines"] = {NAMES[3]: line("b1", NAMES[1], **limit)}
    return gridward.scuc(written(folder / "two.json", instance), workers=1, **options)


def _smip(folder, **options):
    files = write_smps(folder, CORE, stoch=STOCH.replace("LOW", "</script>"))
    return gridward.smip(files, method="dual", workers=2, **options)


@cache
def sample(name):
    heavy = gridward.with_loads(network(), scale=1.9)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        return {
            "pf": lambda: gridward.pf(network()),
            "n1": lambda: gridward.n1(network()),
            "opf": lambda: gridward.opf(network()),
            "dc": lambda: gridward.opf(network(), dc=True),
            "scopf": lambda: gridward.scopf(network(), workers=2),
            "mpopf": lambda: _mpopf(LOADS),
            "scuc": lambda: _scuc(folder),
            "smip": lambda: _smip(folder),
            "failed pf": lambda: gridward.pf(gridward.with_loads(heavy, scale=9.0)),
            "infeasible opf": lambda: gridward.opf(heavy),
            "infeasible mpopf": lambda: _mpopf([1.0, 2.5]),
            "infeasible scuc": lambda: _scuc(folder, peak=900, no_shedding=True),
            "stopped smip": lambda: _smip(folder, time_limit=1e-9),
        }[name]()


def page_data(html):
    """What the page's scripts are given, with the parts by name."""
    packed = re.search(r'id="data">([^<]*)<', html)[1]
    data = json.loads(gzip.decompress(base64.b64decode(packed)))
    return {part["name"]: part["views"] for part in data["parts"]} | {"grid": data["grid"]}
