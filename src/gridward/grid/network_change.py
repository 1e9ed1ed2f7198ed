"""A change of a network, and a contingency, which is such a change with a label.

`grid.changed_network` builds the network that a change leaves, and `grid.outages` works out what it
means for a security study.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self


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

        def elements(table: str, old: tuple[int, ...]) -> tuple[int, ...]:
            return tuple([position[table][i] for i in old if position[table][i] >= 0])

        def scalings(table: str, old: tuple[Scaling, ...]) -> tuple[Scaling, ...]:
            new = position[table]
            return tuple([Scaling(new[i], factor) for i, factor in old if new[i] >= 0])

        return replace(
            self,
            branches=elements("branches", self.branches),
            generators=elements("generators", self.generators),
            loads=scalings("loads", self.loads),
            shunts=scalings("shunts", self.shunts),
            fixed_generators=scalings("fixed_generators", self.fixed_generators),
        )


@dataclass(frozen=True)
class Contingency(NetworkChange):
    """A change that the grid should survive."""

    label: str = field(kw_only=True)
