"""The LMPs and shadow prices of `gridward opf` against Ipopt and against finite differences."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

import gridward
from benchmarks import peer_ipopt
from benchmarks.harness import Bench, Record, product_code
from benchmarks.pglib_cases import Case, pglib_cases
from benchmarks.tables import cell, table

_CASES = ("case30_ieee", "case118_ieee", "case300_ieee", "case500_goc", "case1354_pegase")
_STEP = 0.001  # MW, Mvar or MVA
_TIGHT = 1e-9
_COLUMNS = {
    "largest": "Largest price",
    "ipopt_p": "P against Ipopt",
    "ipopt_q": "Q against Ipopt",
    "difference_p": "P against a difference",
    "difference_q": "Q against a difference",
    "difference_rating": "Rating against a difference",
}


def run(bench: Bench) -> Iterator[str]:
    rows = []
    for case in pglib_cases():
        if bench.wants(case.name, case.buses) and (case.name in _CASES or bench.cases):
            found = bench.remembered(["prices", case.name], product_code(), partial(compare, case))
            cells = (cell(found.get(key), ".2f" if key == "largest" else ".0e") for key in _COLUMNS)
            rows.append((case.name, *cells))
    yield table(("Case", *_COLUMNS.values()), rows)
    yield (
        "Largest absolute differences in $/MWh, $/Mvarh or $/MVAh, with both solvers at their "
        f"default tolerance. Ipopt is compared at every bus. Central differences of ±{_STEP} are "
        "taken at the buses with the lowest, the median and the highest price, and for the rating "
        "with the highest shadow price."
    )


def compare(case: Case) -> Record:
    network = gridward.load(case.path)
    result = gridward.opf(network)
    if result.status != "solved":
        return {"error": f"gridward opf is {result.status}"}
    buses, found = result.buses, {}

    def slope(changed: Callable[[float], gridward.Network]) -> float:
        more, less = (gridward.opf(changed(s), tol=_TIGHT, from_=result) for s in (_STEP, -_STEP))
        return (more.objective - less.objective) / (2 * _STEP)

    def with_load(unit: str, bus: int, step: float) -> gridward.Network:
        return gridward.with_loads(network, **{unit: {bus: buses[f"load_{unit}"][bus] + step}})

    def with_rating(branch: int, step: float) -> gridward.Network:
        rating = network.branches.rating.copy()
        rating[branch] += step / network.base_mva
        return replace(network, branches=replace(network.branches, rating=rating))

    theirs = ipopt_lmps(case) / network.base_mva
    for name, column, unit, peer in zip(
        "pq", ("price", "price_q"), ("mw", "mvar"), theirs, strict=True
    ):
        ours = buses[column]
        found[f"ipopt_{name}"] = float(np.abs(ours - peer).max())
        probed = ours.sort_values().index[[0, len(ours) // 2, -1]]
        errors = (abs(slope(partial(with_load, unit, bus)) - ours[bus]) for bus in probed)
        found[f"difference_{name}"] = float(max(errors))
    shadow = result.branches["shadow_price"].to_numpy()
    if shadow.any():
        saving = -slope(partial(with_rating, int(shadow.argmax())))
        found["difference_rating"] = float(abs(saving - shadow.max()))
    return {"largest": float(buses["price"].abs().max()), **found}


def ipopt_lmps(case: Case) -> np.ndarray:
    """Of real and of reactive power, per unit: (2, buses)."""
    grid = peer_ipopt.Grid(case.path)
    ipopt, least, most = peer_ipopt.ipopt_for(grid)
    start = sum(np.where(np.isfinite(bound), bound, 0) for bound in (grid.lower, grid.upper)) / 2
    optimum = ipopt(x0=start, lbx=grid.lower, ubx=grid.upper, lbg=least, ubg=most)
    if not ipopt.stats()["success"]:
        return np.full((2, grid.buses), np.nan)
    return -np.ravel(optimum["lam_g"])[: 2 * grid.buses].reshape(2, -1)
