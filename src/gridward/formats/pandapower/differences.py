"""Warnings for the data of a net that changes an answer in pandapower, and not so here."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from gridward.arrays import Bools, Floats, Ints
from gridward.formats.pandapower.branches import POST_OUTAGE_LOADINGS, RATED_TABLES
from gridward.formats.pandapower.units import CONSUMERS, column, is_controllable, is_in_service
from gridward.grid.wording import listing

# Options that are applied, or that only choose how pandapower finds the same answer.
_KNOWN_OPTIONS = frozenset(
    {
        "calculate_voltage_angles",
        "trafo_model",
        "trafo_loading",
        "switch_rx_ratio",
        "voltage_depend_loads",
        "enforce_q_lims",
        "algorithm",
        "init",
        "init_vm_pu",
        "init_va_degree",
        "init_results",
        "max_iteration",
        "tolerance_mva",
        "check_connectivity",
        "numba",
        "lightsim2grid",
        "recycle",
        "copy_constraints_to_ppc",
        "use_umfpack",
        "permc_spec",
        "v_debug",
        "only_v_results",
    }
)
_Difference = tuple[str, Bools, str]  # a table, which of its rows, and what is different


def differences(net: Any, number_of: Callable[[Any], Ints]) -> list[str]:
    """One warning for each kind of difference, with the rows in service that it concerns."""
    warnings = []
    options = net.user_pf_options.items()
    if unused := [name for name, value in options if value and name not in _KNOWN_OPTIONS]:
        warnings.append(f"These user_pf_options are not applied: {', '.join(unused)}.")
    for name, is_meant, text in (
        *_of_branches(net),
        *_of_injections(net, number_of),
        *_of_costs(net),
    ):
        if len(index := net[name].index[is_meant & is_in_service(net[name])]):
            warnings.append(f"{text}: {name} {listing(index.to_numpy())}.")
    return warnings


def _is_given(table: Any, name: str) -> Bools:
    return np.isfinite(column(table, name, np.nan))


def _of_branches(net: Any) -> Iterator[_Difference]:
    for name in RATED_TABLES:
        first, second = (column(net[name], each, np.nan) for each in POST_OUTAGE_LOADINGS)
        text = f"{' and '.join(POST_OUTAGE_LOADINGS)} disagree, and the lower is used"
        yield name, np.abs(first - second) > 0, text
    limit = "max_temperature_degree_celsius"
    yield "line", _is_given(net.line, limit), f"The limit {limit} is not applied"
    is_closed = column(net.switch, "closed", 1) != 0
    yield "switch", is_closed & _is_given(net.switch, "in_ka"), "The rating in_ka is not applied"
    lines = net.dcline
    yield (
        "dcline",
        (column(lines, "loss_percent", 0) != 0) | (column(lines, "loss_mw", 0) != 0),
        "The losses of a DC line are those of runpp; runopp counts them otherwise",
    )
    yield (
        "dcline",
        (column(lines, "p_mw", 0) == 0) & (column(lines, "max_p_mw", np.inf) > 0),
        "As in runopp, a DC line whose p_mw is 0 can only send power from to_bus to from_bus",
    )


def _voltage_shares(load: Any) -> Floats:
    """Each load's shares of constant current and impedance, one row for each column of them."""
    names = [f"const_{kind}{part}_percent" for kind in "iz" for part in ("", "_p", "_q")]
    return np.array([column(load, name, 0) for name in names])


def _of_injections(net: Any, number_of: Callable[[Any], Ints]) -> Iterator[_Difference]:
    load, sgen, gen = net.load, net.sgen, net.gen
    shares = _voltage_shares(load)
    varies = shares.any(axis=0) & bool(net.user_pf_options.get("voltage_depend_loads", True))
    yield (
        "load",
        varies & is_controllable(load),
        "A controllable load is of constant power, unlike in runpp",
    )
    varies &= ~is_controllable(load)
    yield "load", varies, "Loads follow the voltage in an optimisation too, unlike in runopp"
    if varies.any():
        bus, on = number_of(load.bus), is_in_service(load)
        others = [net[name] for name in ("sgen", "storage", "motor", "ward", "xward")]
        shared = np.concatenate([number_of(each.bus[is_in_service(each)]) for each in others])
        kinds_at_bus = pd.DataFrame(shares.T[on]).assign(bus=bus[on]).drop_duplicates()["bus"]
        is_mixed = np.isin(bus, shared) | np.isin(bus, kinds_at_bus[kinds_at_bus.duplicated()])
        yield (
            "load",
            varies & is_mixed,
            "Each load follows the voltage by its own shares, while runpp applies their mean to "
            "all the power at the bus",
        )

    def is_outside(name: str) -> Bools:
        value = column(sgen, name, 0)
        low, high = column(sgen, f"min_{name}", -np.inf), column(sgen, f"max_{name}", np.inf)
        return (value < low) | (value > high)

    yield (
        "sgen",
        ~is_controllable(sgen) & (is_outside("p_mw") | is_outside("q_mvar")),
        "The output is fixed outside its own limits, to which runopp would cut it",
    )
    yield (
        "gen",
        ~is_controllable(gen, True) & (column(gen, "scaling", 1) != 1),
        "The fixed output is p_mw times scaling, as in runpp; runopp leaves out the scaling",
    )
    for name in "asymmetric_load", "asymmetric_sgen":
        text = "The three phases count as one balanced injection, which runopp would leave out"
        yield name, np.ones(len(net[name]), bool), text


def _of_costs(net: Any) -> Iterator[_Difference]:
    poly, pwl = net.poly_cost, net.pwl_cost

    def has_any(*names: str) -> Bools:
        return np.any([column(poly, name, 0) != 0 for name in names], axis=0)

    is_inverted = poly.et.isin([*CONSUMERS, "dcline"]).to_numpy()
    yield (
        "poly_cost",
        is_inverted & has_any("cp2_eur_per_mw2", "cp0_eur", "cq2_eur_per_mvar2", "cq0_eur"),
        "As in runopp, the quadratic and constant terms of the cost of a load, a store or a DC "
        "line count with the opposite sign",
    )
    yield (
        "poly_cost",
        has_any("cp0_eur", "cq0_eur", "cq1_eur_per_mvar") & (len(pwl) > 0),
        "Constant and reactive terms count, though runopp drops them beside a pwl_cost",
    )
    has_kinks = np.array([len(points) > 1 for points in pwl.points], bool)
    yield (
        "pwl_cost",
        has_kinks & pwl.et.isin([*CONSUMERS, "dcline"]).to_numpy(),
        "The ranges of the cost are of the power taken or sent; to runopp they are of its negative",
    )
    backwards = net.dcline.index[column(net.dcline, "p_mw", 0) <= 0]
    for name in "poly_cost", "pwl_cost":
        yield (
            name,
            ((net[name].et == "dcline") & net[name].element.isin(backwards)).to_numpy(),
            "The cost of a DC line that runs backwards is of what it sends; runopp makes it a gain",
        )
