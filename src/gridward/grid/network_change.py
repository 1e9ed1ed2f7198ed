"""A change of a network, and a contingency, which is such a change with a label.

`grid.changed_network` builds the network that a change leaves, and `grid.outages` works out what it
means for a security study.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self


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

    @property
    def changes_injections(self) -> bool:
        """Whether it changes any load, shunt or fixed generator."""
        return bool(self.loads or self.shunts or self.fixed_generators)

    def renumbered(self, position: Mapping[str, Sequence[int]]) -> Self:
        """This change for a network that has element `i` of a table at `position[table][i]`.

        Elements whose position is −1 are left out.
        """
        # Lists have tens of thousands of these, most with one table, so the others are passed over.
        moved: dict[str, Any] = {}
        for table in "branches", "generators":
            if old := getattr(self, table):
                moved[table] = tuple([position[table][i] for i in old if position[table][i] >= 0])
        for table in ("loads", "shunts", "fixed_generators") if self.changes_injections else ():
            new = position[table]
            moved[table] = tuple(
                [Scaling(new[i], factor) for i, factor in getattr(self, table) if new[i] >= 0]
            )
        return type(self)(**vars(self) | moved)


@dataclass(frozen=True)
class Contingency(NetworkChange):
    """A change that the grid should survive."""

    label: str = field(kw_only=True)
