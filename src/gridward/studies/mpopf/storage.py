"""Storage units in the model of a block of periods.

A unit charges at c ≥ 0 and discharges at d ≥ 0, both measured at the grid, and has the level ε at
the end of a period of h hours. With the efficiencies η and the hourly self-discharge σ:

    ε_n = (1 − σ)^h·ε_(n−1) + h·(η_c·c_n − d_n/η_d)     the energy balance
    (d_n − c_n)² + q_n² ≤ s²                            the converter's rating

The first is (52) of Kardoš, Kourounis and Schenk, with self-discharge added. Its terms in c and d
are in the block's model, and `ChainProblem` adds those in ε.
"""

import numpy as np

from gridward.ac.model.state import AcState
from gridward.arrays import Floats, Ints
from gridward.grid.horizon import Horizon, Storage
from gridward.nlp.chain_problem import LEVEL, Bounds
from gridward.nlp.polynomial import Polynomial
from gridward.nlp.products import Products

ENERGY_ROW = "row", "energy"
_FIRST_USE = 0.2  # a cold start charges and discharges at this share of full power
# In the elastic problem, a limit on the level that is out of reach gives way to the level that this
# share of full power reaches. With all of it, the problem would have no interior.
_NEARLY_FULL = 0.999


def add_units(
    ac: AcState,
    units: Storage,
    at: Ints,
    hours: Floats,
    typical_price: float,
    throughput_cost: float,
) -> Ints:
    """Add the units, and return the rows of their energy balances, by period and unit.

    `at` holds their buses in the block, in the same shape. `typical_price` starts the multipliers
    of those rows. `throughput_cost` is charged on power both going in and coming out.
    """
    model, ids = ac.model, np.arange(at.size).reshape(at.shape)

    def variables(name: str, which: Ints, lower: Floats, upper: Floats, start: Floats) -> Ints:
        low, high, first = (np.tile(field[which], len(at)) for field in (lower, upper, start))
        return model.variables(name, ids[:, which].ravel(), low, high, first).reshape(len(at), -1)

    every, zero = np.arange(len(units)), np.zeros(len(units))
    charge, discharge = (
        variables(name, every, zero, most, _FIRST_USE * most)
        for name, most in (("charge", units.charge_max), ("discharge", units.discharge_max))
    )
    model.link(ac.p_row[at], charge, 1.0)
    model.link(ac.p_row[at], discharge, -1.0)
    if throughput_cost:
        flows = np.concatenate([charge, discharge], axis=None)
        model.add(Polynomial(flows, np.tile([0.0, throughput_cost], (len(flows), 1))))
    rows = model.rows(ENERGY_ROW[1], ids.ravel(), 0.0, 0.0, typical_price).reshape(at.shape)
    model.link(rows, charge, -hours[:, None] * units.charge_efficiency)
    model.link(rows, discharge, hours[:, None] / units.discharge_efficiency)

    reactive = np.flatnonzero(units.q_max > 0)
    q = variables("storage q", reactive, -units.q_max, units.q_max, zero)
    model.link(ac.q_row[at[:, reactive]], q, -1.0)
    if len(rated := np.flatnonzero(np.isfinite(units.converter))):
        # ((discharge − charge)² + q²) / 2s ≤ s/2, scaled so that an excess is in per unit of power.
        size = np.tile(units.converter[rated], len(at))
        circle = model.rows("converter", ids[:, rated].ravel(), -np.inf, size / 2)
        c, d = charge[:, rated].ravel(), discharge[:, rated].ravel()
        has_q = np.tile(np.isin(rated, reactive), len(at))
        own_q = q[:, np.isin(reactive, rated)].ravel()
        within = np.r_[circle, circle, circle, circle[has_q]]
        weights = np.r_[0.5 / size, 0.5 / size, -1 / size, 0.5 / size[has_q]]
        model.add(Products(within, np.r_[c, d, d, own_q], np.r_[c, d, c, own_q], weights))
    return rows


def retained(horizon: Horizon, periods: Ints) -> Floats:
    """By period and unit, the share of the level before that self-discharge leaves.

    Before the first period comes the last, for a cyclic unit. Any other starts from a constant.
    """
    units = horizon.storage
    shares = (1 - units.self_discharge) ** horizon.profile.hours[periods, None]
    shares[periods == 0] *= units.is_cyclic
    return shares


def bounds(
    horizon: Horizon, periods: Ints, direction: Ints | None, *, within_reach: bool
) -> Bounds:
    """The bounds of the levels, the balances and any fixed directions, by period and unit."""
    units = horizon.storage
    left = np.nan_to_num(units.initial) * (1 - units.self_discharge) ** horizon.profile.hours[0]
    carried = (periods == 0)[:, None] * left
    lower, upper = reachable_levels(horizon) if within_reach else level_limits(horizon)
    found: Bounds = {ENERGY_ROW: (carried, carried), LEVEL: (lower[periods], upper[periods])}
    if direction is not None:
        for name, barred in (("charge", 1), ("discharge", -1)):
            most = np.where(direction == barred, 0.0, np.nan)
            found["variable", name] = most, most
    return found


def level_limits(horizon: Horizon) -> tuple[Floats, Floats]:
    """The least and the greatest level at the end of each period."""
    units = horizon.storage
    lower, upper = (np.tile(side, (len(horizon), 1)) for side in (units.level_min, units.level_max))
    lower[-1], upper[-1] = units.final_min, units.final_max
    return lower, upper


def reachable_levels(horizon: Horizon) -> tuple[Floats, Floats]:
    """The limits, widened where even full power from the start cannot meet them."""
    units, (lower, upper) = horizon.storage, level_limits(horizon)
    gain = _NEARLY_FULL * units.charge_max * units.charge_efficiency
    loss = _NEARLY_FULL * units.discharge_max / units.discharge_efficiency
    low = np.where(units.is_cyclic, units.level_min, units.initial)
    high = np.where(units.is_cyclic, units.level_max, units.initial)
    for t, hours in enumerate(horizon.profile.hours if len(units) else ()):
        kept = (1 - units.self_discharge) ** hours
        low, high = kept * low - hours * loss, kept * high + hours * gain
        lower[t], upper[t] = np.minimum(lower[t], high), np.maximum(upper[t], low)
        low, high = np.maximum(low, lower[t]), np.minimum(high, upper[t])
    return lower, upper
