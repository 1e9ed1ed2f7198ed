"""Checks the LMPs of a schedule against the optimality conditions of the multi-period OPF.

Each period is held to those of an OPF (`prices.py`), but for the real output of a unit that is at
or near a ramp limit, whose multiplier no result stores.

Storage adds its own conditions. With λ the LMP at a unit's bus, h the hours, k the share of the
level that self-discharge leaves, and w_n the value of its stored energy at the end of period n:

    h·λ = h·η_c·w_n             while it charges, but not at full power
    h·λ = h·w_n/η_d             while it discharges, but not at full power
    w_n = k_(n+1)·w_(n+1)       while its level is within its limits

At a limit each becomes an inequality. No result stores w, so the check is that some w exists. Going
backwards from the last period, the conditions narrow an interval for it, which must not be empty.
"""

from typing import NamedTuple

import numpy as np

from gridward.arrays import Bools, Floats
from gridward.grid.horizon import Horizon, Schedule
from gridward.grid.network import Network
from gridward.grid.penalty import allowed_violation
from gridward.grid.tiling import side_by_side_state
from gridward.verify.costs import marginal_costs
from gridward.verify.prices import ClaimedPrices, PriceFault, UnmetStationarity, check_prices
from gridward.verify.schedules import (
    ScheduleKind,
    period_groups,
    schedule_limits,
    side_by_side_with_storage,
)

# Per unit. An interior-point method leaves a multiplier of about tol·T/gap on each limit, where T
# is a typical price. Nearer than this to a ramp limit, that could pass for a wrong LMP.
_NEAR_RAMP = 0.02
# The conditions of storage allow so many times that on each limit, and so many times tol·T besides.
_STORAGE_MARGIN = 100.0


class PeriodPriceFault(NamedTuple):
    """A condition that the LMPs of one period fail. Its element is one of the case's."""

    period: int
    fault: UnmetStationarity


class StoragePriceFault(NamedTuple):
    """At these LMPs, a storage unit could earn more by another schedule from `period` on."""

    period: int
    unit: int


class SchedulePriceVerdict(NamedTuple):
    """The worst conditions that the LMPs fail, and how many could not be checked."""

    in_periods: list[PeriodPriceFault]
    of_storage: list[StoragePriceFault]
    unchecked: int


def check_schedule_prices(
    horizon: Horizon, schedule: Schedule, lmps: Floats, tol: float
) -> SchedulePriceVerdict:
    """Check the LMPs of a feasible schedule: real and reactive, by period and bus, in $/MWh."""
    network, hours = horizon.network, horizon.profile.hours
    real, reactive = lmps * hours[:, None] * network.base_mva  # in $ for one per unit
    is_ramping, faults, unchecked = _near_a_ramp_limit(horizon, schedule), [], 0
    for periods in period_groups(horizon):
        verdict = check_prices(
            side_by_side_with_storage(horizon, schedule, periods),
            side_by_side_state(schedule.state, periods),
            ClaimedPrices(real[periods].ravel(), reactive[periods].ravel()),
            # The solver's tolerance is relative to the cost of a period of mean length.
            tol=allowed_violation(tol) * max(hours.mean() / hours[periods].mean(), 1.0),
            free_outputs=is_ramping[periods].ravel(),
        )
        unchecked += verdict.unchecked
        faults += [_in_period(network, fault, periods.start) for fault in verdict.faults]
    faults.sort(key=lambda each: -each.fault.ratio)
    of_storage = _storage_faults(horizon, schedule, real, allowed_violation(tol))
    return SchedulePriceVerdict(faults, of_storage, unchecked)


def _near_a_ramp_limit(horizon: Horizon, schedule: Schedule) -> Bools:
    """By period and generator: the ramp into that period, or out of it, is near its limit."""
    ramp = next(
        each for each in schedule_limits(horizon, schedule) if each.kind is ScheduleKind.RAMP
    )
    is_near: Bools = ramp.upper - np.abs(ramp.value) < _NEAR_RAMP
    return is_near | np.roll(is_near, -1, axis=0)  # the first period has no ramp into it


def _in_period(network: Network, fault: PriceFault, first: int) -> PeriodPriceFault:
    assert isinstance(fault, UnmetStationarity)  # only listed shadow prices can fail otherwise
    count = len(network.generators if fault.element_type == "generator" else network.buses)
    period, element = divmod(fault.element, count)
    return PeriodPriceFault(first + period, fault._replace(element=element))


def _storage_faults(
    horizon: Horizon, schedule: Schedule, prices: Floats, tol: float
) -> list[StoragePriceFault]:
    """For each unit that has one, the latest period at which no value of its energy fits."""
    units, hours = horizon.storage, horizon.profile.hours[:, None]
    if not len(units):
        return []
    slopes = marginal_costs(horizon.network.generators.p_cost, schedule.state.p[0], np.inf)
    typical = max(np.abs(slopes).max(axis=0).mean(), horizon.network.base_mva) * hours.mean()
    kappa = _STORAGE_MARGIN * tol * max(typical, np.abs(prices).mean())

    def largest_multiplier(gap: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return kappa + kappa / (gap - 2 * tol).clip(0.0)

    price, charge, discharge = prices[:, units.bus], schedule.charge, schedule.discharge
    converter = largest_multiplier(
        units.converter - np.hypot(discharge - charge, schedule.storage_q)
    )

    def open_ends(power: Floats, most: Floats) -> tuple[Floats, Floats]:
        # A direction that is not used may have been barred, to prevent an overlap. It then says
        # nothing, and so both ends are as open as the lower one.
        at_zero = largest_multiplier(power) + converter
        return at_zero, largest_multiplier(most - power) + at_zero

    at_zero, at_full = open_ends(charge, units.charge_max)
    per_charge = hours * units.charge_efficiency
    least, most = (price - at_zero) / per_charge, (price + at_full) / per_charge
    at_zero, at_full = open_ends(discharge, units.discharge_max)
    per_discharge = hours / units.discharge_efficiency
    least = np.maximum(least, (price - at_full) / per_discharge)
    most = np.minimum(most, (price + at_zero) / per_discharge)

    lower, upper = (np.tile(side, (len(horizon), 1)) for side in (units.level_min, units.level_max))
    lower[-1], upper[-1] = units.final_min, units.final_max
    at_empty, at_capacity = map(
        largest_multiplier, (schedule.level - lower, upper - schedule.level)
    )
    kept = np.maximum((1 - units.self_discharge) ** hours, np.finfo(float).tiny)
    # What is left at the end is worth nothing, unless it is also what a cyclic unit begins with.
    high = np.where(units.is_cyclic, np.inf, 0.0)
    low, failed_at = -high, np.full(len(units), -1)
    for n in reversed(range(len(horizon))):
        low = np.maximum(low - at_capacity[n], least[n])
        high = np.minimum(high + at_empty[n], most[n])
        failed_at[(low > high) & (failed_at < 0)] = n
        low, high = kept[n] * low, kept[n] * high
    return [StoragePriceFault(int(failed_at[u]), int(u)) for u in np.flatnonzero(failed_at >= 0)]
