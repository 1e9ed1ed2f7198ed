"""Joins instances of one scenario each. Their elements match by name, in any order."""

from collections.abc import Sequence
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from gridward.arrays import Ints
from gridward.errors import Fault, InputError
from gridward.formats.text import excerpt
from gridward.grid.commitment import Instance, Names, Offers, Scenario
from gridward.grid.dc_only import dc_susceptance
from gridward.grid.horizon import Horizon


def joined(instances: Sequence[Instance], paths: Sequence[Path]) -> Instance:
    """One instance with the scenarios of all, on the network of the first."""
    first = instances[0]
    scenarios = [_aligned(one, path, first) for one, path in zip(instances, paths, strict=True)]
    # Files often keep the format's default name; theirs then tell them apart.
    for names in (
        [one.scenarios[0].name or (one.name if len(paths) > 1 else "s1") for one in instances],
        [one.name for one in instances],
        [f"s{number}" for number in range(1, len(paths) + 1)],
    ):
        if len(set(names)) == len(names):
            break
    total = sum(scenario.weight for scenario in scenarios)
    named = zip(scenarios, names, strict=True)
    return replace(
        first,
        name=first.name if len(paths) == 1 else f"{first.name} and {len(paths) - 1} more",
        scenarios=tuple(replace(s, name=name, weight=s.weight / total) for s, name in named),
        warnings=tuple(dict.fromkeys(text for one in instances for text in one.warnings)),
    )


def _aligned(one: Instance, path: Path, first: Instance) -> Scenario:
    """The scenario of `one`, with its elements in the order of `first`."""

    def refuse(what: str) -> InputError:
        cause = f"Gridward does not model scenarios that differ in {what}, as this does"
        return InputError(Fault(f"{cause} from {first.name}", str(path)))

    def order(own: Names, wanted: Names, what: str) -> Ints:
        if odd := sorted(set(own) ^ set(wanted)):
            raise refuse(f"their {what} ({excerpt(odd[0])})")
        place = {name: at for at, name in enumerate(own)}
        return np.array([place[name] for name in wanted], np.int64)

    def compare(own: ArrayLike, wanted: ArrayLike, what: str) -> None:
        if not np.array_equal(own, wanted):
            raise refuse(f"their {what}")

    if (one.steps, one.step_hours) != (first.steps, first.step_hours):
        raise refuse("their time steps")
    buses = order(one.bus_names, first.bus_names, "buses")
    units = order(one.unit_names, first.unit_names, "thermal units")
    lines = order(one.line_names, first.line_names, "lines")
    moved, network, branches = np.argsort(buses), first.network, one.network.branches
    compare(moved[one.network.generators.bus[units]], network.generators.bus, "units' bus")
    for name in (field.name for field in fields(first.units)):
        what = f"units' {name.replace('_', ' ')}"
        compare(getattr(one.units, name)[units], getattr(first.units, name), what)
    compare(moved[branches.from_bus[lines]], network.branches.from_bus, "lines' from bus")
    compare(moved[branches.to_bus[lines]], network.branches.to_bus, "lines' to bus")
    compare(dc_susceptance(branches)[lines], dc_susceptance(network.branches), "lines' susceptance")
    if set(np.argsort(lines)[one.outaged_lines]) != set(first.outaged_lines):
        raise refuse("their contingencies")
    own = one.scenarios[0]
    profile = own.horizon.profile
    return replace(
        own,
        horizon=Horizon.of_bus_loads(network, profile.hours, profile.added_load[:, buses]),
        offers=_reordered(own.offers, units),
        supplies=replace(own.supplies, bus=moved[own.supplies.bus]),
        reserves=replace(own.reserves, eligible=own.reserves.eligible[:, units]),
        limit=own.limit[lines],
        emergency_limit=own.emergency_limit[lines],
        overload_cost=own.overload_cost[lines],
    )


def _reordered(offers: Offers, units: Ints) -> Offers:
    return Offers(
        p_min=offers.p_min[units],
        on_cost=offers.on_cost[units],
        widths=offers.widths[:, units],
        slopes=offers.slopes[:, units],
        ramp_up=offers.ramp_up[units],
        ramp_down=offers.ramp_down[units],
        start_limit=offers.start_limit[units],
        stop_limit=offers.stop_limit[units],
        initial_mw=offers.initial_mw[units],
    )
