"""What the two JSON formats have in common: units read one by one, and then stacked."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gridward.arrays import Bools, Floats, Ints
from gridward.formats.commitment.fields import Fields
from gridward.formats.commitment.sizes import check_size
from gridward.grid.commitment import Offers, Supplies, ThermalUnits
from gridward.grid.dc_only import dc_only_generators
from gridward.grid.network import Generators

_ROUNDING = 1e-4  # of a curve's cost: what making it convex may change


@dataclass(frozen=True, eq=False)
class ThermalRecord:
    """One thermal unit as a file gives it, with its times in steps."""

    name: str
    bus: int
    curve: "OfferCurve"
    starts: tuple[Floats, Floats]  # delays and costs
    min_up: float
    min_down: float
    ramp_up: float
    ramp_down: float
    start_limit: float
    stop_limit: float
    initial_steps: float
    initial_mw: float
    must_run: Bools
    must_rest: Bools


@dataclass(frozen=True, eq=False)
class OfferCurve:
    """A unit's convex production cost in each step: at its minimum, and by segment above it."""

    p_min: Floats
    on_cost: Floats
    widths: Floats  # (K, T)
    slopes: Floats


@dataclass(frozen=True, eq=False)
class SupplyRecord:
    """One profiled unit or price-sensitive load as a file gives it."""

    name: str
    kind: str
    bus: int
    low: Floats
    high: Floats
    cost: Floats


def curve_of(unit: Fields, key: str, mw: Floats, cost: Floats) -> OfferCurve:
    """From points (P, T). A curve that rounding has bent a little is straightened."""
    if not len(mw) or len(mw) != len(cost):
        raise unit.fault(f"the curve has {len(mw)} outputs and {len(cost)} costs", key)
    widths, rises = np.diff(mw, axis=0), np.diff(cost, axis=0)
    if (widths < 0).any():
        raise unit.fault("the curve's outputs must rise", key)
    widths[widths < 1e-9] = 0.0
    slopes = np.maximum.accumulate(
        np.divide(rises, widths, out=np.full(widths.shape, -np.inf), where=widths > 0), axis=0
    )
    slopes[np.isinf(slopes)] = 0.0
    change = np.abs(slopes * widths - rises).sum(axis=0)
    if (change > _ROUNDING * np.maximum(np.abs(cost).max(axis=0), 1.0)).any():
        unit.note_unsupported("a cost curve that is not convex", key)
    return OfferCurve(mw[0], cost[0], widths, slopes)


def starts_of(unit: Fields, key: str, delays: Floats, costs: Floats) -> tuple[Floats, Floats]:
    """The delays and costs of a unit's starts, once they are checked."""
    if not len(delays) or len(delays) != len(costs):
        raise unit.fault(f"there are {len(delays)} delays and {len(costs)} costs", key)
    if (np.diff(delays) <= 0).any():
        raise unit.fault("the delays of starts must rise", key)
    if (np.diff(costs) < 0).any():
        unit.note_unsupported("start-up costs that fall with time off", key)
    return delays, costs


def supply_of(fields: Fields, supply: SupplyRecord) -> SupplyRecord:
    """The supply, once its range is checked."""
    if (supply.low > supply.high).any():
        step = np.argmax(supply.low > supply.high) + 1
        raise fields.fault(f"the minimum is above the maximum in time step {step}")
    return supply


def stacked_units(
    where: Fields, units: Sequence[ThermalRecord], steps: int
) -> tuple[Generators, ThermalUnits, Offers]:
    """The units as arrays. The generators have each unit's widest range over the steps."""
    if not units:
        raise where.fault("there is no thermal unit to commit")
    segments = max(1, *(len(unit.curve.widths) for unit in units))
    kinds = max(len(unit.starts[0]) for unit in units)
    check_size(where.path, steps, len(units) * (segments + kinds))

    def column(name: str) -> Floats:
        return np.array([getattr(unit, name) for unit in units])

    def rounded_up(values: Floats, least: float = 1) -> Ints:
        return np.maximum(np.ceil(values - 1e-9), least).astype(np.int64)

    widths, slopes = np.zeros((2, segments, len(units), steps))
    for g, unit in enumerate(units):
        count = len(unit.curve.widths)
        widths[:count, g], slopes[:count, g] = unit.curve.widths, unit.curve.slopes
    delays, costs = (
        np.array([np.pad(u.starts[i], (0, kinds - len(u.starts[i])), "edge") for u in units])
        for i in (0, 1)
    )
    commitment = ThermalUnits(
        fast=np.zeros(len(units), bool),
        min_up=rounded_up(column("min_up")),
        min_down=rounded_up(column("min_down")),
        start_delays=rounded_up(delays),
        start_costs=costs,
        initial_steps=rounded_up(column("initial_steps"), -np.inf),
        must_run=column("must_run").astype(bool),
        must_rest=column("must_rest").astype(bool),
    )
    offers = Offers(
        p_min=np.array([unit.curve.p_min for unit in units]),
        on_cost=np.array([unit.curve.on_cost for unit in units]),
        widths=widths,
        slopes=slopes,
        ramp_up=column("ramp_up"),
        ramp_down=column("ramp_down"),
        start_limit=column("start_limit"),
        stop_limit=column("stop_limit"),
        initial_mw=column("initial_mw"),
    )
    generators = dc_only_generators(
        [unit.name for unit in units],
        column("bus").astype(np.int64),
        offers.p_min.min(axis=1),
        offers.p_max.max(axis=1),
    )
    return generators, commitment, offers


def stacked_supplies(supplies: Sequence[SupplyRecord], steps: int) -> Supplies:
    low, high, cost = (
        np.reshape([getattr(supply, name) for supply in supplies], (len(supplies), steps))
        for name in ("low", "high", "cost")
    )
    names, kinds = tuple(s.name for s in supplies), tuple(s.kind for s in supplies)
    return Supplies(names, kinds, np.array([s.bus for s in supplies], np.int64), low, high, cost)
