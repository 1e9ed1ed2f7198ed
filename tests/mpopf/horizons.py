"""Small horizons whose optima can be worked out by hand."""

import math

import pandas as pd

import gridward
from gridward.formats.profiles import read_profile
from gridward.formats.storage import read_storage
from gridward.grid.horizon import Horizon, Storage
from gridward.runtime.run import Run
from gridward.studies.mpopf.options import MpopfOptions
from gridward.studies.mpopf.study import run_mpopf
from tests.opf.cases import bus, line, priced, two_buses, unit, written


def grid(folder, **tables):
    """100 MW of load at bus 3, with 100 MW at 10 $/MWh and more at 30 $/MWh. Nothing is lost."""
    return two_buses(folder, **{"gen": [unit(7, (0, 100)), unit(3)], **tables})


def must_run(folder):
    """One bus with 50 MW of load, and a unit that cannot go below 60 MW."""
    tables = {"bus": [bus(1, 3, 50), bus(2)], "gen": [unit(1, (60, 100))], "branch": [line(1, 2)]}
    return gridward.load(written(folder, **tables, gencost=priced(10)))


def battery(**columns):
    usual = {"bus": 3, "energy_mwh": 100, "power_mw": 40, "initial_soc": 0}
    return pd.DataFrame([{**usual, "charge_efficiency": 1, "discharge_efficiency": 1, **columns}])


def loads(*factors, **columns):
    return pd.DataFrame({"load": factors, **columns})


def solved(network, *tables, **options):
    """The result, which must be solved and pass `verify`."""
    result = gridward.mpopf(network, *tables, **options)
    assert result.status == "solved", result.warnings
    assert gridward.verify(network, result).problems == ()
    return result


def horizon_of(network, profile, storage=None, ramp=math.nan):
    units = Storage.none() if storage is None else read_storage(storage, network)[0]
    return Horizon(network, read_profile(profile, network)[0], units, ramp)


def run_study(horizon, run=None, **options):
    """The study below the public function, with these `MpopfOptions`."""
    run = run or Run()
    with run.scheduler:
        return run_mpopf(horizon, run, tol=1e-6, options=MpopfOptions(**options))
