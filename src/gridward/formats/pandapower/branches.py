"""The names and limits of a pandapower net's branches, whose admittances pandapower computes.

pandapower measures a transformer's loading at each end against that winding's rated current,

    loading = I·√3·vn_winding / sn,

so its limit in per unit of the bus's base current is sn·vn_bus/vn_winding. A branch here has one
rating for both ends. Their currents differ by the tap, I_to = tap·I_from, but for the magnetising
current, so the rating is set for the end with the greater current to reach it when the first
winding reaches its own.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from gridward.arrays import Floats, Texts
from gridward.formats.pandapower.units import column
from gridward.grid.draft import Draft
from gridward.grid.findings import Caveat, Findings
from gridward.grid.network import ThreeWinding
from gridward.grid.rows import positions

RATED_TABLES = "line", "trafo", "trafo3w"
# pandapower has both spellings: the first for its check of limits, the second for its causes.
POST_OUTAGE_LOADINGS = "max_loading_nminus1_percent", "max_loading_percent_nminus1"
_SIDES = "hv", "mv", "lv"


def branch_names(net: Any, count: int) -> tuple[Texts, Texts]:
    """For each branch its table, and a circuit such as `line3` or `trafo3w0mv`."""
    kinds, circuits = np.full(count, "", object), np.arange(count).astype(str).astype(object)
    for table, (first, last) in net._pd2ppc_lookups["branch"].items():
        index = net[table].index
        if table == "switch":
            index = index[net._impedance_bb_switches]
        sides = _SIDES if table == "trafo3w" else ("",)
        kinds[first:last] = table
        circuits[first:last] = [f"{table}{i}{side}" for side in sides for i in index]
    return kinds.astype(str), circuits.astype(str)


def with_branch_data(draft: Draft, net: Any, full_rating: Floats, findings: Findings) -> Draft:
    """`draft` with the names, ratings and three-winding transformers of the net's branches.

    `full_rating` is pandapower's rating of each branch at a loading of 100 %, in per unit.
    """
    kinds, circuits = branch_names(net, len(draft.branches))
    is_transformer = np.isin(kinds, ("trafo", "trafo3w"))
    by_power = is_transformer & (net.user_pf_options.get("trafo_loading") == "power")
    factor = np.where(by_power, 1.0, _winding_factors(draft, net, kinds))

    def percent(name: str) -> Floats:
        values = np.full(len(kinds), np.nan)
        for table in RATED_TABLES:
            legs = len(_SIDES) if table == "trafo3w" else 1
            values[kinds == table] = np.tile(column(net[table], name, np.nan), legs)
        return values

    def rating(loading: Floats) -> Floats:
        limit = full_rating * factor * loading / 100
        return np.where(limit > 0, limit, np.inf)  # as in pandapower's OPF, 0 is no limit

    is_rated, given = np.isin(kinds, RATED_TABLES), percent("max_loading_percent")
    normal = np.where(is_rated, np.nan_to_num(given, nan=100.0), 100.0 * (kinds == "impedance"))
    after = np.fmin(*map(percent, POST_OUTAGE_LOADINGS))
    # pandapower limits an impedance to its sn_mva in an OPF, and does not watch it after outages.
    after = np.where(np.isnan(after), normal * is_rated, after)
    branches = replace(
        draft.branches,
        circuit=circuits,
        is_transformer=is_transformer,
        rates_current=(is_rated | (kinds == "impedance")) & ~by_power,
        rating=rating(normal),
        emergency_rating=rating(after),
    )
    for is_meant, text in (
        (
            is_rated & np.isnan(given) & np.isfinite(branches.rating),
            "For lack of max_loading_percent, the limit of {count} is a loading of 100 %; "
            "runopp would apply none.",
        ),
        (
            np.isfinite(branches.rating) & (by_power | ~np.isclose(factor, 1.0, rtol=1e-3)),
            "The limit of {count} is on the loading that runpp reports for the transformer; "
            "runopp would limit the current at the buses' nominal voltages.",
        ),
    ):
        findings.caveats.append(Caveat("branches", np.flatnonzero(is_meant), text, ("rating",)))
    return replace(draft, branches=branches, three_windings=_three_windings(draft, net, kinds))


def _winding_factors(draft: Draft, net: Any, kinds: Texts) -> Floats:
    """What the rated voltages of a transformer's windings multiply its rating by; else 1."""
    buses, branches = draft.buses, draft.branches
    assert buses.base_kv is not None
    from_kv, to_kv = (
        buses.base_kv[positions(buses.number, end)] for end in (branches.from_bus, branches.to_bus)
    )
    # The rated voltage at each end. A star point has no winding, and so no limit.
    rated_from, rated_to = np.full((2, len(kinds)), np.nan)
    rated_from[kinds == "trafo"] = column(net.trafo, "vn_hv_kv", np.nan)
    rated_to[kinds == "trafo"] = column(net.trafo, "vn_lv_kv", np.nan)
    high, middle, low = np.flatnonzero(kinds == "trafo3w").reshape(len(_SIDES), -1)
    rated_from[high] = column(net.trafo3w, "vn_hv_kv", np.nan)
    rated_to[middle] = column(net.trafo3w, "vn_mv_kv", np.nan)
    rated_to[low] = column(net.trafo3w, "vn_lv_kv", np.nan)
    most_at_to_end = np.fmin(to_kv / rated_to, from_kv / rated_from * branches.tap)
    return np.nan_to_num(most_at_to_end * np.maximum(1.0, 1 / branches.tap), nan=1.0)


def _three_windings(draft: Draft, net: Any, kinds: Texts) -> dict[int, ThreeWinding]:
    """By star point. pandapower's branches run from the high side to it, and on to the others."""
    from_bus, to_bus = draft.branches.from_bus.tolist(), draft.branches.to_bus.tolist()
    legs = np.flatnonzero(kinds == "trafo3w").reshape(len(_SIDES), -1).T.tolist()
    return {
        to_bus[high]: ThreeWinding((from_bus[high], to_bus[middle], to_bus[low]), f"trafo3w{index}")
        for index, (high, middle, low) in zip(net.trafo3w.index, legs, strict=True)
    }
