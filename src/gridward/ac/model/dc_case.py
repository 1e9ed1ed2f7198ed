"""MATPOWER's DC approximation of the base case.

Voltages are 1 per unit, and a branch carries (θfrom − θto − shift)/(x·tap) with no loss. A shunt's
conductance is a load. Reactive power, with its costs and the limits that involve it, is absent.
"""

import numpy as np

from gridward.ac.model.first_guess import InitialGuess
from gridward.ac.model.linear_limits import add_angle_rows, add_linear_rows, terms_of
from gridward.ac.model.outputs import LEEWAY, add_outputs
from gridward.ac.model.state import ModelNetwork
from gridward.arrays import Floats, Ints
from gridward.grid.state import State
from gridward.linalg.condensed import EMPTY
from gridward.nlp.model import Model, Stage


class DcCase:
    """Adds a whole DC OPF to `model`, for a network without limits on reactive power."""

    def __init__(self, model: Model, grid: ModelNetwork, guess: InitialGuess) -> None:
        network, start = grid.network, guess.state
        buses, branches, limits = network.buses, network.branches, network.linear_limits
        every_bus, f, t = np.arange(len(buses)), branches.from_bus, branches.to_bus
        self.model, model.typical_slope = model, guess.price

        freedom, held = np.where(buses.is_reference, 0.0, np.inf), network.stored.va
        self.va = va = model.variables(
            "va", every_bus, held - freedom, held + freedom, start.va, Stage.BLOCK
        )
        self._units = network.generators
        self.p = add_outputs(model, network, "p", start.p, LEEWAY)
        # A variable fixed at 1 carries the shifts, so that every row is in the flow itself.
        one = model.variables("one", every_bus[:1], 1.0, 1.0, 1.0, Stage.BLOCK)
        susceptance = 1 / (branches.impedance.imag * branches.tap)

        def add_flows(rows: Ints, at: Ints, weight: Floats | float) -> None:
            b, shifts = weight * susceptance[at], branches.shift[at] != 0
            model.link(rows, va[f[at]], b)
            model.link(rows, va[t[at]], -b)
            model.link(rows[shifts], one, -(b * branches.shift[at])[shifts])

        load, every_branch = buses.load_p + buses.shunt_g, np.arange(len(branches))
        if buses.current_load is not None:
            load += buses.current_load.real
        self.p_row = model.rows("p", every_bus, -load, -load, guess.price, Stage.BLOCK)
        model.link(self.p_row[network.generators.bus], self.p, -1.0)
        add_flows(self.p_row[f], every_branch, 1.0)
        add_flows(self.p_row[t], every_branch, -1.0)

        self.rated = np.flatnonzero(np.isfinite(branches.rating))
        rating = branches.rating[self.rated]
        self.rating_rows = model.rows("rating", self.rated, -rating, rating)
        add_flows(self.rating_rows, self.rated, 1.0)

        reach = branches.rating / np.abs(susceptance)
        self.angled = np.flatnonzero(
            (branches.shift - reach < branches.angle_min)
            | (branches.shift + reach > branches.angle_max)
        )
        self.angle_rows = add_angle_rows(model, branches, va, self.angled)

        self.linear_rows = add_linear_rows(model, limits, self.p, None)
        for terms, sign in (terms_of(limits, "flow_from"), 1), (terms_of(limits, "flow_to"), -1):
            add_flows(self.linear_rows[terms.limit], terms.element, sign * terms.weight)

        # A reference's angle is fixed, so its balance has a pivot only after its neighbours'.
        order = grid.order[np.argsort(buses.is_reference[grid.order], kind="stable")]
        unused = np.full(len(order), EMPTY)
        model.add_blocks(*(np.column_stack([each[order], unused]) for each in (va, self.p_row)))

    def read(self, x: Floats) -> State:
        """The operating point at `x`, with unit voltages and no reactive power."""
        va, p = x[self.va], x[self.p].clip(self._units.p_min, self._units.p_max)
        return State(np.ones(len(va)), va, np.zeros(len(va)), p, np.zeros(len(p)))
