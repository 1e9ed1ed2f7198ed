"""One optimal power flow, AC or DC, as a model that can be solved and judged."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gridward.ac.model.base_case import BaseCase
from gridward.ac.model.dc_case import DcCase
from gridward.ac.model.first_guess import InitialGuess
from gridward.ac.model.state import ModelNetwork
from gridward.arrays import Floats
from gridward.errors import InputError
from gridward.grid.controls import Controls
from gridward.grid.network import Network
from gridward.grid.state import State
from gridward.grid.wording import listing
from gridward.nlp.model import Model
from gridward.verify import Verdict, Verifier
from gridward.verify.dc import dc_verdict


class Point(NamedTuple):
    state: State
    controls: Controls
    network: Network  # at the settings of `controls`
    verdict: Verdict


@dataclass(frozen=True, eq=False)
class Problem:
    grid: ModelNetwork  # its network stands at the settings of `controls`
    controls: Controls
    dc: bool

    @property
    def network(self) -> Network:
        return self.grid.network

    def on(self, network: Network) -> "Problem":
        """The same for a network with the same buses and branches."""
        return replace(self, grid=replace(self.grid, network=network))

    def at(self, controls: Controls) -> "Problem":
        """The same, starting from other settings of its controls."""
        return replace(self.on(controls.applied(self.network)), controls=controls)

    def add_to(self, model: Model, guess: InitialGuess) -> BaseCase | DcCase:
        if self.dc:
            return DcCase(model, self.grid, guess)
        case = BaseCase(model, self.grid, guess, controls=self.controls)
        case.close()
        return case

    def point(self, case: BaseCase | DcCase, x: Floats) -> Point:
        state, controls = case.read(x), self.controls
        if isinstance(case, BaseCase) and len(controls):
            shunts = controls.shunts._replace(setting=state.switched_b[controls.shunts.at])
            controls = replace(case.transformers.read(x), shunts=shunts)
        network = controls.applied(self.network)
        return Point(state, controls, network, judge(network, state, dc=self.dc))


def judge(network: Network, state: State, *, dc: bool) -> Verdict:
    return dc_verdict(network, state) if dc else Verifier(network).base(state, hard=True)


def without_reactive_power(network: Network) -> Network:
    """What the DC model keeps of `network`."""
    branches = network.branches
    if len(rows := branches.row[np.flatnonzero(branches.impedance.imag == 0)]):
        raise InputError(f"the DC model needs a reactance, which branch row {listing(rows)} lacks")
    limits = tuple(limit for limit in network.linear_limits if not limit.q)
    return replace(network, linear_limits=limits)
