"""A change of a network, and a contingency, which is such a change with a label."""

from dataclasses import dataclass, field
from typing import NamedTuple


class Scaling(NamedTuple):
    """An element, by position, whose power is multiplied by `factor`. With 0 it is lost."""

    element: int
    factor: float = 0.0


@dataclass(frozen=True)
class NetworkChange:
    """What happens to a network at one moment. Elements are given by position."""

    branches: tuple[int, ...] = ()  # they open
    generators: tuple[int, ...] = ()  # they trip
    loads: tuple[Scaling, ...] = ()
    shunts: tuple[Scaling, ...] = ()
    fixed_generators: tuple[Scaling, ...] = ()


@dataclass(frozen=True)
class Contingency(NetworkChange):
    """A change that the grid should survive."""

    label: str = field(kw_only=True)
