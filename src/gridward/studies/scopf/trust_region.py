"""How far the controls may move from a good point, where the cuts are trusted."""

from typing import TypeVar

import numpy as np

from gridward.ac.model.base_case import BaseCase
from gridward.arrays import Floats, Ints
from gridward.grid.network import Network
from gridward.grid.state import State
from gridward.nlp.model import Model
from gridward.nlp.polynomial import Polynomial
from gridward.studies.scopf.master import MasterTerm

# A radius of 1 lets a regulated voltage move this far, and an output this share of its range.
_VOLTAGE, _OUTPUT = 0.05, 0.5

Values = TypeVar("Values", Floats, Ints)


class TrustRegion(MasterTerm):
    """A box around `centre`, and a proximal term around `anchor`.

    Costs are nearly linear, so without that term a control would cross the whole box for the least
    gain. Moving one control by the radius costs `proximal_weight` $/h.
    """

    def __init__(self, network: Network, centre: State, radius: float) -> None:
        self.centre, self.anchor, self.radius, self.proximal_weight = centre, centre, radius, 0.0
        units = network.generators
        self._units = np.flatnonzero(units.p_min < units.p_max)
        self._buses = np.unique(units.bus[units.regulates])
        span = np.minimum(
            (units.p_max - units.p_min)[self._units], np.abs(network.buses.load_p).sum() + 1
        )
        self._reach = np.concatenate([_OUTPUT * span, np.full(len(self._buses), _VOLTAGE)])

    def distance(self, state: State) -> float:
        """The least radius at which the box would hold this state."""
        moved = self._controls(state.p, state.vm) - self._controls(self.centre.p, self.centre.vm)
        return float(np.abs(moved / self._reach).max(initial=0.0))

    def add_to(self, model: Model, base: BaseCase) -> None:
        centre, reach = self._controls(self.centre.p, self.centre.vm), self.radius * self._reach
        rows = model.rows("trust", np.arange(len(centre)), centre - reach, centre + reach)
        controls, anchor = (
            self._controls(base.p, base.ac.vm),
            self._controls(self.anchor.p, self.anchor.vm),
        )
        model.link(rows, controls, 1.0)
        squares = np.zeros((len(controls), 3))
        squares[:, 2] = self.proximal_weight / reach**2
        model.add(Polynomial(controls, squares, anchor))

    def _controls(self, p: Values, vm: Values) -> Values:
        return np.concatenate([p[self._units], vm[self._buses]])
