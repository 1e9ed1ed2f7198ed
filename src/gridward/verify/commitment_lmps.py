"""Checks the LMPs of a unit commitment schedule against the offers that are free to move.

With the commitment fixed, an optimal dispatch and its LMPs λ satisfy, at each bus and step,

    λ ≤ the cost of one more MWh    from any source there that could give more
    λ ≥ the cost of the last MWh    from any source there that could give less

Shedding is such a source, and caps λ. These conditions are necessary but not sufficient: they say
nothing of a unit that its ramps tie to other steps, or of a bus with no source.
"""

from collections.abc import Iterator

import numpy as np

from gridward.arrays import Bools, Floats
from gridward.grid.commitment import Dispatch, Instance, Scenario

_ROOM_MW = 1e-2  # a source counts as free to move only if it is this far from its limit
_TOLERANCE = 1e-4  # $/MWh, and as much again for each $/MWh of the LMP


def lmp_problems(
    instance: Instance, scenario: Scenario, dispatch: Dispatch, lmps: Floats
) -> Iterator[str]:
    """The worst violation of each condition by `lmps`, which are (B, T) in $/MWh."""
    offers, supplies, unit_bus = scenario.offers, scenario.supplies, instance.network.generators.bus
    cap = np.where((scenario.load >= 0) & (scenario.shed_cost > 0), scenario.shed_cost, np.inf)
    most, least = cap.copy(), np.full(cap.shape, -np.inf)

    can_rise = dispatch.supply < supplies.high - _ROOM_MW
    can_fall = dispatch.supply > supplies.low + _ROOM_MW
    np.minimum.at(most, supplies.bus, np.where(can_rise, supplies.cost, np.inf))
    np.maximum.at(least, supplies.bus, np.where(can_fall, supplies.cost, -np.inf))
    least = np.maximum(least, np.where(dispatch.shed > _ROOM_MW, scenario.shed_cost, -np.inf))

    # By segment of each unit's cost curve: whether it has room left, and whether it is in use.
    is_free = _is_unramped(instance, scenario, dispatch)
    has_headroom = dispatch.output + dispatch.reserve.sum(axis=0) < offers.p_max - _ROOM_MW
    bottoms = offers.p_min + offers.widths.cumsum(axis=0) - offers.widths
    used = np.clip(dispatch.output - bottoms, 0, offers.widths)
    can_rise = is_free & has_headroom & (used < offers.widths - _ROOM_MW)
    can_fall = is_free & (used > _ROOM_MW)
    np.minimum.at(most, unit_bus, np.where(can_rise, offers.slopes, np.inf).min(axis=0))
    np.maximum.at(least, unit_bus, np.where(can_fall, offers.slopes, -np.inf).max(axis=0))

    hours = instance.step_hours
    for sign, limit, text in (
        (1.0, most / hours, "above the cost of one more MWh there"),
        (-1.0, np.minimum(least, cap) / hours, "below the cost of the last MWh there"),
    ):
        excess = sign * (lmps - limit) / (1 + np.abs(lmps))
        bus, step = np.unravel_index(excess.argmax(), excess.shape)
        if excess[bus, step] > _TOLERANCE:
            yield (
                f"scenario {scenario.name}: the LMP of {lmps[bus, step]:.6g} $/MWh at bus "
                f"{instance.bus_names[bus]} in period {step + 1} is {text}, {limit[bus, step]:.6g}"
            )


def _is_unramped(instance: Instance, scenario: Scenario, dispatch: Dispatch) -> Bools:
    """(G, T): where a unit is on, and surely clear of its ramp, start-up and shut-down limits."""
    offers, initial_steps = scenario.offers, instance.units.initial_steps
    on, output = dispatch.on, dispatch.output
    was_on = np.c_[np.where(initial_steps == 0, on[:, 0], initial_steps > 0), on[:, :-1]]
    before = np.c_[np.where(initial_steps == 0, output[:, 0], offers.initial_mw), output[:, :-1]]
    ramp = np.minimum(offers.ramp_up, offers.ramp_down)[:, None]
    moved = np.abs(output - before) + dispatch.reserve.sum(axis=0)
    is_unlimited = (
        np.isinf(ramp) & np.isinf(np.minimum(offers.start_limit, offers.stop_limit))[:, None]
    )
    from_last = is_unlimited | (on & was_on & (moved < ramp - _ROOM_MW))
    to_next = np.c_[from_last[:, 1:], np.ones(len(on), bool)]
    return np.asarray(on & from_last & to_next)
