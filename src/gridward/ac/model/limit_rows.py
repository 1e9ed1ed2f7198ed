"""What a kind of limit is given to add its rows to a post-contingency model, and what it adds."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gridward.ac.model.base_ties import BaseTies
from gridward.ac.model.state import PenaltyTiers, add_tiers
from gridward.arrays import Bools, Floats, Ints
from gridward.grid.network import Network
from gridward.grid.state import State
from gridward.nlp.problem import NlpSolution

_NONE = np.empty(0, np.int64)
# The most by which a priced row may be exceeded, per unit. A violation whose price is zero needs
# some bound, or the barrier would drive it away.
_MOST_VIOLATION = 1.0


class SidePrices(NamedTuple):
    """By element: the price of a violation below the lower limit, and above the upper."""

    below: Floats
    above: Floats


class LimitRows(NamedTuple):
    """Where the limits of one kind are in a model: in rows, or in the bounds of variables."""

    elements: Ints
    rows: Ints  # (elements,) or, where each has several, (elements, rows)
    bounded_elements: Ints
    variables: Ints  # one for each of those

    def multipliers(self, solution: NlpSolution, count: int) -> Floats:
        """For each of `count` elements; positive where its upper limit binds."""
        multipliers, of_rows = np.zeros(count), solution.y[self.rows]
        multipliers[self.elements] = of_rows if of_rows.ndim == 1 else of_rows.sum(axis=1)
        multipliers[self.bounded_elements] += solution.z[self.variables]
        return multipliers


@dataclass(frozen=True, eq=False)
class LimitContext:
    """One post-contingency model, as one kind of limit sees it.

    Prices and the margin are in the limit's own unit. With `prices` each element has its own.
    Otherwise `tiers` price a soft limit; and with neither, every limit is hard.
    """

    network: Network
    ties: BaseTies
    start: State  # where the solve starts
    start_violation: Floats  # by element, signed: the verifier's finding at that state
    is_closed: Bools  # by branch
    is_energised: Bools  # by bus
    holds_voltage: Bools  # by bus: its voltage variable is the base case's
    margin: float  # by which to tighten the limit, so that a power flow finds it held
    tiers: PenaltyTiers | None
    prices: SidePrices | None

    def base_vm(self, name: Hashable, buses: Ints) -> Ints:
        """Variables for the base case's voltages here. They are fixed if the model stands alone."""
        return self.ties.variables("vm", buses, name)

    def soften(
        self, name: Hashable, elements: Ints, rows: Ints, below: Floats, above: Floats
    ) -> None:
        """Let these rows leave their bounds on both sides at a price, unless all limits are hard.

        At the start, each lies `below` its lower bound, and `above` its upper, by so much.
        """
        model = self.ties.model
        for side, (sign, beyond) in enumerate(((-1.0, below), (1.0, above))):
            if self.prices is not None:
                price, start = self.prices[side][elements], beyond.clip(0.0)
                model.segments((name, sign), elements, rows, sign, price, _MOST_VIOLATION, start)
            elif self.tiers is not None:
                add_tiers(model, name, elements, rows, sign, self.tiers, beyond)

    def limit_rows(
        self, elements: Ints, rows: Ints, bounded_elements: Ints = _NONE, variables: Ints = _NONE
    ) -> LimitRows:
        """What `add_rows` returns. A kind of limit gets it here, so as to import no solver."""
        return LimitRows(elements, rows, bounded_elements, variables)
