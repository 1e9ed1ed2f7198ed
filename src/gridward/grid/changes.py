"""Copies of a network with other loads or costs, given by the user's names and units."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Integral, Real
from typing import TypeVar

import numpy as np

from gridward.arrays import Floats
from gridward.errors import InputError
from gridward.grid.costs import no_costs, with_curves
from gridward.grid.findings import Findings
from gridward.grid.load_changes import scale_load, set_load
from gridward.grid.names import IDLE, Names, UnknownNameError
from gridward.grid.network import Network
from gridward.grid.redrafting import draft_of, reassembled
from gridward.grid.user_limits import Unit

Key = TypeVar("Key")
Value = TypeVar("Value")


def with_loads(
    network: Network, scale: float, mw: Mapping[int, float], mvar: Mapping[int, float]
) -> Network:
    """`network` with all loads scaled, and then the loads of some bus numbers set."""
    names, scale = Names(network), _finite("scale", scale)

    network = scale_load(network, scale)
    buses, idle = network.buses, network.idle
    is_set = np.zeros(len(buses), bool)

    def changed(name: str, loads: Floats, given: Mapping[int, float]) -> Floats:
        loads = loads.copy()
        for bus, value in _items(name, given):
            try:
                i = names.bus(bus)
            except UnknownNameError as unknown:
                raise InputError(f"the case has no {unknown}") from None
            if i == IDLE:
                raise InputError(f"bus {bus} is isolated or cut off, so it can take no load")
            loads[i] = _finite(f"the load at bus {bus}", value) / network.base_mva
            is_set[i] = True
        return loads

    # A load that is set becomes one of constant power.
    p, q = changed("mw", buses.load().real, mw), changed("mvar", buses.load().imag, mvar)
    unserved = tuple((bus, scale * load) for bus, load in idle.unserved if scale)
    network = replace(set_load(network, p + 1j * q, is_set), idle=replace(idle, unserved=unserved))
    if unserved == idle.unserved:
        return network
    # A warning states how much load is not served, so it must be worded again.
    return replace(network, warnings=reassembled(network, draft_of(network), Findings()).warnings)


def with_costs(network: Network, costs: Mapping[Unit, Sequence[float]]) -> Network:
    """`network` with these polynomial costs, in $/h and MW with the constant first."""
    names, count = Names(network), len(network.generators)
    new: dict[int, list[float]] = {}
    for key, coefficients in _items("costs", costs):
        bus, unit_id = key if isinstance(key, tuple) and len(key) == 2 else (key, "")
        if not isinstance(bus, Integral):
            raise InputError(f"a unit is named by its bus or by (bus, id), not by {key!r}")
        if not isinstance(coefficients, Sequence | np.ndarray) or not len(coefficients):
            raise InputError(f"the cost of {key!r} must list its coefficients, constant first")
        terms = [_finite(f"a cost coefficient of {key!r}", each) for each in coefficients]
        try:
            new |= {i: terms for i in names.units(int(bus), str(unit_id)) if i != IDLE}
        except UnknownNameError as unknown:
            raise InputError(f"the case has no {unknown}") from None

    old, is_kept = network.generators.p_cost, ~np.isin(np.arange(count), list(new))
    if old is None:
        if (is_kept & network.is_unit).any():
            raise InputError(f"{network.name} has no costs, so every unit must be given one")
        old = no_costs(count)
    polynomial = np.zeros((len(new), max([3, *map(len, new.values())])))
    for row, terms in zip(polynomial, new.values(), strict=True):
        row[: len(terms)] = terms * network.base_mva ** np.arange(len(terms))
    given = replace(no_costs(len(new)), polynomial=polynomial)
    curves = with_curves(old, np.array(list(new), np.int64), given)
    return replace(network, generators=replace(network.generators, p_cost=curves))


def _items(name: str, given: Mapping[Key, Value]) -> Iterable[tuple[Key, Value]]:
    """The pairs of a mapping or a pandas series. Anything else is refused."""
    if not hasattr(given, "items"):
        raise InputError(f"{name} must be a mapping, not {type(given).__name__}")
    return given.items()


def _finite(name: str, value: float) -> float:
    if not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    return float(value)
