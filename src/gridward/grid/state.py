"""An operating point of a network."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gridward.arrays import Bools, Floats


@dataclass(frozen=True, eq=False)
class State:
    """One operating point, or a batch of them with a leading axis on every array.

    All is per unit and in radians. Taps, shifts and statuses are None where they are as the
    network has them, which is with every element in service.
    """

    vm: Floats  # by bus: the voltage magnitude
    va: Floats  # its angle
    switched_b: Floats  # the susceptance of its switched shunt
    p: Floats  # by generator: the real output
    q: Floats  # the reactive output
    tap: Floats | None = None  # by branch: the off-nominal turns ratio
    shift: Floats | None = None  # the phase shift
    branch_status: Bools | None = None  # false where the branch is open
    generator_status: Bools | None = None  # false where the generator is off

    def arrays(self) -> dict[str, np.ndarray]:
        """The fields that are given, by name."""
        return {name: values for name, values in vars(self).items() if values is not None}

    def mapped(self, change: Callable[[np.ndarray], np.ndarray]) -> "State":
        """This state with `change` applied to each of its arrays."""
        return State(**{name: change(values) for name, values in self.arrays().items()})

    def at(self, i: int) -> "State":
        """One state of a batch, as views."""
        return self.mapped(lambda values: values[i])

    def as_batch(self) -> "State":
        """A single state as a batch of one, as views."""
        return self.mapped(lambda values: values[None])
