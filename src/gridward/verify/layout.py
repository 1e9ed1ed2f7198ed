"""The part of a network that decides what a contingency cuts off, and who responds to it."""

from typing import NamedTuple, Self

import numpy as np

from gridward.arrays import Bools, Floats, Ints
from gridward.grid.network import Network
from gridward.grid.state import State


class NetworkLayout(NamedTuple):
    """All that `islanding` and `responders` read, so equal layouts give equal answers.

    Loads, voltages and ratings are not here: they can change without that work being done again.
    """

    area: Ints  # by bus
    is_reference: Bools
    from_bus: Ints  # by branch
    to_bus: Ints
    is_closed: Bools  # in the base case
    generator_bus: Ints  # by generator
    is_on: Bools  # in the base case
    other_end: Ints  # of its DC line; −1 for a unit
    p_min: Floats
    p_max: Floats
    participation: Floats
    ramp: Floats  # how far it can move in ten minutes; 0 where the case is silent
    load_bus: Ints
    shunt_bus: Ints
    fixed_generator_bus: Ints

    @classmethod
    def of(cls, network: Network, base: State) -> Self:
        """The layout of `network` with the statuses of the base case."""
        branches, units, lines = network.branches, network.generators, network.dc_lines
        is_closed, is_on = np.isfinite(branches.impedance), np.ones(len(units), bool)
        if base.branch_status is not None:
            is_closed &= base.branch_status
        if base.generator_status is not None:
            is_on &= base.generator_status
        other_end = np.full(len(units), -1)
        other_end[lines.from_end], other_end[lines.to_end] = lines.to_end, lines.from_end
        return cls(
            area=network.buses.area,
            is_reference=network.buses.is_reference,
            from_bus=branches.from_bus,
            to_bus=branches.to_bus,
            is_closed=is_closed,
            generator_bus=units.bus,
            is_on=is_on,
            other_end=other_end,
            p_min=units.p_min,
            p_max=units.p_max,
            participation=units.participation,
            ramp=np.zeros(len(units)) if units.ramp is None else units.ramp,
            load_bus=network.loads.bus,
            shunt_bus=network.shunts.bus,
            fixed_generator_bus=network.fixed_generators.bus,
        )

    @property
    def is_running_unit(self) -> Bools:
        """Which generators are on, and are not ends of DC lines."""
        return self.is_on & (self.other_end < 0)

    def equals(self, other: Self) -> bool:
        return all(a is b or np.array_equal(a, b) for a, b in zip(self, other, strict=True))
