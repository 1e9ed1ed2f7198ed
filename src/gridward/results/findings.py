"""What became of each contingency at one base point, before it is put into tables."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from gridward.arrays import Bools, Floats, Ints
from gridward.grid.network import Network
from gridward.grid.penalty import TOLERANCE
from gridward.grid.state import State
from gridward.results.table import Columns, Table
from gridward.verify import Verdicts


class Moves(NamedTuple):
    """What moved after the contingencies beyond the response: a unit's output, or a shunt."""

    contingency: Ints
    is_shunt: Bools
    element: Ints
    change: Floats

    @classmethod
    def between(cls, contingency: int, before: State, after: State) -> Self:
        """The outputs and shunts that differ between two states of one contingency."""
        change = np.concatenate([after.p - before.p, after.switched_b - before.switched_b])
        at, units = np.flatnonzero(np.abs(change) > TOLERANCE), len(before.p)
        return cls(
            np.full(len(at), contingency), at >= units, at - units * (at >= units), change[at]
        )

    @classmethod
    def join(cls, parts: Iterable[Self]) -> Self:
        none = np.empty(0, np.int64)
        nothing = cls(none, np.empty(0, bool), none, np.empty(0))
        return cls(*map(np.concatenate, zip(nothing, *parts, strict=True)))


@dataclass(frozen=True, eq=False)
class OutageFindings:
    """What is known of each contingency. One that was run and has no verdict has diverged."""

    verdicts: Verdicts
    delta: Floats  # by contingency, like the next two: the signal that the units respond to
    shortfall: Floats  # the real power that they could not supply
    not_run: Bools
    moves: Moves

    @classmethod
    def none(cls, count: int) -> Self:
        """The findings before any of `count` contingencies has been run."""
        delta, shortfall = np.full((2, count), np.nan)
        return cls(Verdicts.join([]), delta, shortfall, np.ones(count, bool), Moves.join([]))

    @property
    def diverged(self) -> Bools:
        diverged = ~self.not_run
        diverged[self.verdicts.contingency] = False
        return diverged

    @property
    def insecure(self) -> Bools:
        insecure = self.diverged
        insecure[self.verdicts.violations.contingency] = True
        return insecure

    def renumbered(self, number: Ints) -> Self:
        """These findings with contingency k called `number[k]`."""
        found, old = self.verdicts, np.argsort(number)
        violations = replace(found.violations, contingency=number[found.violations.contingency])
        return type(self)(
            Verdicts.join(
                [replace(found, contingency=number[found.contingency], violations=violations)]
            ),
            self.delta[old],
            self.shortfall[old],
            self.not_run[old],
            self.moves._replace(contingency=number[self.moves.contingency]),
        )


def action_table(network: Network, labels: tuple[str, ...], moves: Moves) -> Table:
    """A row for each move, by contingency."""

    def columns() -> Columns:
        order = np.lexsort((moves.element, moves.is_shunt, moves.contingency))
        contingency, is_shunt = moves.contingency[order], moves.is_shunt[order]
        element, change = moves.element[order], moves.change[order]
        unit, mva = np.where(is_shunt, 0, element), network.base_mva
        bus = np.where(is_shunt, element, network.generators.bus[unit])
        return {
            "contingency": np.array(labels, object)[contingency],
            "action": np.where(is_shunt, "switch_shunt", "redispatch").astype(object),
            "bus": network.buses.number[bus],
            "id": np.where(is_shunt, "", network.generators.id[unit]).astype(object),
            "mw": mva * change * ~is_shunt + 0.0,
            "mvar": mva * change * is_shunt + 0.0,
        }

    return Table(("contingency",), columns)
