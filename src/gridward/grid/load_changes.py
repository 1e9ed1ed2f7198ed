"""Copies of a network with other loads. Fixed generation and shunts stay as they are.

Arrays are by bus position, in per unit. Loads keep their positions, so contingencies stay valid.
"""

from dataclasses import replace

import numpy as np

from gridward.arrays import Bools, Complexes, Floats
from gridward.grid.injections import Loads
from gridward.grid.network import Network
from gridward.grid.rows import joined


def scale_load(network: Network, factor: Floats | float) -> Network:
    """`network` with every part of every load multiplied by one factor, or by that of its bus."""
    by_load = np.broadcast_to(factor, len(network.buses))[network.loads.bus]
    return replace(network, loads=network.loads.scaled(by_load))


def add_load(network: Network, power: Complexes | Floats, load_id: str = "added") -> Network:
    """`network` with one more load, of constant power, at each bus where `power` is not zero."""
    return replace(network, loads=joined([network.loads, Loads.at_buses(power, load_id)]))


def set_load(network: Network, power: Complexes | Floats, where: Bools | None = None) -> Network:
    """`network` in which the loads of each bus, or of those `where`, draw the constant `power`."""
    is_set = np.ones(len(network.buses), bool) if where is None else where
    return replace(
        network, loads=network.loads.with_bus_totals(np.asarray(power, np.complex128), is_set)
    )
