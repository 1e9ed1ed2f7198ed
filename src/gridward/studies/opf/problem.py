"""One optimal power flow, AC or DC, as a model that can be solved and judged.

The AC problem is (47) of Kardoš, Kourounis and Schenk, "Structure-Exploiting Interior Point
Methods". With the voltages v∠θ and the outputs p and q:

    minimise    Σ f(p)                                  (47a)  the generators' costs
    subject to  c_E(θ, v, p, q) = 0                     (47b)  the balance of P and Q at each bus
                c_I(θ, v) ≤ F_max                       (47c)  the ratings
                v_min ≤ v ≤ v_max,  θ_ref fixed         (47d)
                p_min ≤ p ≤ p_max,  q_min ≤ q ≤ q_max   (47e), (47f)

Beyond the paper, it has limits on angle differences and on weighted sums, costs of reactive
power, and shunts, taps and phase shifts as variables.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gridward.ac.model.base_case import BaseCase
from gridward.ac.model.dc_case import DcCase
from gridward.ac.model.first_guess import InitialGuess, first_guess
from gridward.ac.model.state import ModelNetwork
from gridward.arrays import Floats, Ints
from gridward.errors import InputError
from gridward.grid.controls import NO_CONTROLS, Controls
from gridward.grid.network import Network
from gridward.grid.network_state import network_in_state
from gridward.grid.state import State
from gridward.grid.wording import listing
from gridward.nlp.model import Model
from gridward.verify import Verdict, Verifier
from gridward.verify.dc import dc_verdict


class VerifiedPoint(NamedTuple):
    """An operating point and what the verifier says of it, which may be that it breaks limits."""

    state: State
    verdict: Verdict


@dataclass(frozen=True, eq=False)
class OpfProblem:
    """The data of an OPF. The settings of its controls belong to each state, not to `network`."""

    network: Network
    order: Ints  # in which the buses are eliminated from the KKT system
    controls: Controls = NO_CONTROLS
    dc: bool = False

    def cold_start(self) -> InitialGuess:
        """A first guess that uses no earlier solution, at the case's own taps and shifts."""
        settings = self.controls.within_ranges(self.network, self.network.stored)
        guess = first_guess(network_in_state(self.network, settings))
        return guess._replace(state=self.controls.within_ranges(self.network, guess.state))

    def add_to(self, model: Model, guess: InitialGuess) -> BaseCase | DcCase:
        """Add the problem's variables, costs and constraints, starting from `guess`."""
        start = self.controls.within_ranges(self.network, guess.state)
        grid = ModelNetwork(network_in_state(self.network, start), self.order)
        if self.dc:
            return DcCase(model, grid, guess)
        case = BaseCase(model, grid, guess, controls=self.controls)
        case.close()
        return case

    def point(self, case: BaseCase | DcCase, x: Floats) -> VerifiedPoint:
        """The state that the variables `x` of `case` stand for, with its verdict."""
        state = case.read(x)
        return VerifiedPoint(state, self.judge(state))

    def judge(self, state: State) -> Verdict:
        """The verifier's verdict on `state`, with every limit hard."""
        if self.dc:
            return dc_verdict(self.network, state)
        return Verifier(self.network).base(state, hard=True)


def without_reactive_power(network: Network) -> Network:
    """What the DC model keeps of `network`. Raises `InputError` for a branch with no reactance."""
    branches = network.branches
    if len(rows := branches.row[np.flatnonzero(branches.impedance.imag == 0)]):
        raise InputError(f"the DC model needs a reactance, which branch row {listing(rows)} lacks")
    limits = tuple(limit for limit in network.linear_limits if not limit.q)
    return replace(network, linear_limits=limits)
