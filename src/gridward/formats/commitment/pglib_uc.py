"""The JSON files of PGLib-UC: one bus, and hard requirements for demand and reserve."""

import numpy as np

from gridward.formats.commitment.fields import Fields
from gridward.formats.commitment.sizes import check_size
from gridward.formats.commitment.thermal import (
    SupplyRecord,
    ThermalRecord,
    curve_of,
    stacked_supplies,
    stacked_units,
    starts_of,
    supply_of,
)
from gridward.formats.text import excerpt, stem_of
from gridward.grid.commitment import Instance, Reserves, Scenario
from gridward.grid.dc_only import dc_only_network, no_branches
from gridward.grid.horizon import Horizon
from gridward.grid.wording import counted, listing


def read_pglib_uc(file: Fields) -> Instance:
    """The file's instance, which has one scenario."""
    periods = file.number("time_periods", least=1)
    if not periods.is_integer():
        raise file.fault(f"a whole number must stand here, not {periods:g}", "time_periods")
    steps = int(periods)
    thermal = file.section("thermal_generators", required=True)
    renewable = file.section("renewable_generators")
    check_size(file.path, steps, len(thermal) + len(renewable))
    generators, units, offers = stacked_units(
        thermal, [_unit(name, unit, steps) for name, unit in thermal.members()], steps
    )
    supplies = stacked_supplies(
        [_renewable(name, unit, steps) for name, unit in renewable.members()], steps
    )
    amount, everyone = file.series("reserves", steps, 0.0, least=0), np.ones((1, len(units)), bool)
    network = dc_only_network(stem_of(file.path), ("system",), no_branches(), generators)
    no_lines = np.empty((0, steps))
    scenario = Scenario(
        name="s1",
        weight=1.0,
        horizon=Horizon.of_bus_loads(
            network, np.ones(steps), file.series("demand", steps)[:, None]
        ),
        offers=offers,
        supplies=supplies,
        reserves=Reserves(("spinning",), amount[None], np.array([np.inf]), everyone, True),
        shed_cost=np.full(steps, np.inf),
        limit=no_lines,
        emergency_limit=no_lines,
        overload_cost=no_lines,
    )
    file.finish()
    warnings = []
    records = zip(thermal.members(), units.initial_steps, strict=True)
    if names := [
        excerpt(n) for (n, u), before in records if before < 0 < u.number("power_output_t0")
    ]:
        count = counted(len(names), "unit")
        warnings.append(
            f"{count}: off at first, so the initial power is read as 0: {listing(names)}."
        )
    return Instance(
        name=network.name,
        network=network,
        units=units,
        scenarios=(scenario,),
        contingencies=(),
        preventive=True,
        warnings=tuple(warnings),
    )


def _unit(name: str, unit: Fields, steps: int) -> ThermalRecord:
    points, starts = unit.objects("piecewise_production"), unit.objects("startup")
    check_size(unit.path, steps, len(points))
    mw, cost = ([p.series(key, steps) for p in points] for key in ("mw", "cost"))
    curve = curve_of(unit, "piecewise_production", np.array(mw), np.array(cost))
    for key, end in (("power_output_minimum", mw[0]), ("power_output_maximum", mw[-1])):
        if not np.allclose(unit.number(key, least=0), end, rtol=1e-6, atol=1e-6):
            raise unit.fault(f"the cost curve ends at {end[0]:g} MW instead", key)
    lags, prices = ([s.number(key, least=0) for s in starts] for key in ("lag", "cost"))
    is_on = bool(unit.flags("unit_on_t0", 1)[0][0])
    up, down = unit.number("time_up_minimum", least=0), unit.number("time_down_minimum", least=0)
    on_for, off_for = unit.number("time_up_t0", least=0), unit.number("time_down_t0", least=0)
    # The format allows a unit to have been in its state for no time at all.
    hours, mw_before = np.arange(steps), unit.number("power_output_t0", least=0)
    thermal = ThermalRecord(
        name=name,
        bus=0,
        curve=curve,
        starts=starts_of(unit, "startup", np.array(lags or [1.0]), np.array(prices or [0.0])),
        min_up=up,
        min_down=down,
        ramp_up=unit.number("ramp_up_limit", least=0),
        ramp_down=unit.number("ramp_down_limit", least=0),
        start_limit=unit.number("ramp_startup_limit", least=0),
        stop_limit=unit.number("ramp_shutdown_limit", least=0),
        initial_steps=max(on_for, 1) if is_on else -max(off_for, 1),
        initial_mw=mw_before * is_on,
        must_run=unit.flags("must_run", steps, False)[0] | (is_on & (hours < up - on_for)),
        must_rest=(not is_on) & (hours < down - off_for),
    )
    for fields in (*points, *starts, unit):
        fields.finish()
    return thermal


def _renewable(name: str, unit: Fields, steps: int) -> SupplyRecord:
    low, high = (unit.series(f"power_output_{end}", steps) for end in ("minimum", "maximum"))
    unit.finish()
    return supply_of(unit, SupplyRecord(name, "renewable", 0, low, high, np.zeros(steps)))
