"""Copies of a network side by side, so that one call can work on many periods."""

from dataclasses import fields, replace
from typing import Any, TypeVar

import numpy as np

from gridward.arrays import Floats
from gridward.grid.costs import starts_of
from gridward.grid.network import CostCurves, LinearLimit, Network
from gridward.grid.state import State

TableT = TypeVar("TableT")


def tiled(network: Network, weights: Floats) -> Network:
    """One copy of `network` for each weight, with its costs multiplied by that weight.

    The copies are separate islands. Bus numbers and ids repeat from copy to copy.
    """
    copies, units = len(weights), network.generators
    n, m, g = len(network.buses), len(network.branches), len(units)
    generators = replace(
        _repeated(units, copies, bus=n, held_bus=n),
        p_cost=_weighted(units.p_cost, weights),
        q_cost=_weighted(units.q_cost, weights),
    )
    limits = network.linear_limits
    return replace(
        network,
        buses=_repeated(network.buses, copies, island=int(network.buses.island.max()) + 1),
        branches=_repeated(network.branches, copies, from_bus=n, to_bus=n),
        generators=generators,
        loads=_repeated(network.loads, copies, bus=n),
        shunts=_repeated(network.shunts, copies, bus=n),
        fixed_generators=_repeated(network.fixed_generators, copies, bus=n),
        storage=_repeated(network.storage, copies, bus=n),
        stored=_repeated(network.stored, copies),
        dc_lines=_repeated(network.dc_lines, copies, from_end=g, to_end=g),
        linear_limits=tuple(_moved(each, k * g, k * m) for k in range(copies) for each in limits),
        contingencies=None,
    )


def side_by_side_state(states: State, which: slice = slice(None)) -> State:
    """Some states of a batch as one state of a network that is tiled as many times."""
    return states.mapped(lambda values: values[which].ravel())


def _repeated(table: TableT, copies: int, **strides: int) -> TableT:
    """A table, `copies` times over. A column in `strides` grows by that much in each copy."""
    source: Any = table
    changes = {}
    for field in fields(source):
        if isinstance(values := getattr(source, field.name), np.ndarray):
            changes[field.name] = values[None].repeat(copies, axis=0)
            if field.name in strides:
                changes[field.name] += strides[field.name] * np.arange(copies)[:, None]
    return replace(source, **{name: a.reshape(-1, *a.shape[2:]) for name, a in changes.items()})


def _weighted(curves: CostCurves | None, weights: Floats) -> CostCurves | None:
    if curves is None:
        return None
    return CostCurves(
        (weights[:, None, None] * curves.polynomial).reshape(-1, curves.polynomial.shape[1]),
        starts_of(np.tile(np.diff(curves.start), len(weights))),
        np.tile(curves.output, len(weights)),
        np.outer(weights, curves.cost).ravel(),
    )


def _moved(limit: LinearLimit, generators: int, branches: int) -> LinearLimit:
    offsets = {"p": generators, "q": generators, "flow_from": branches, "flow_to": branches}
    terms: dict[str, Any] = {
        name: {i + offset: weight for i, weight in getattr(limit, name).items()}
        for name, offset in offsets.items()
    }
    return replace(limit, **terms)
