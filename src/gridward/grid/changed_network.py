"""The network that is left after a `NetworkChange`, as a case of its own.

Security studies never build one, since their kernels apply a contingency in place. It serves
where the changed grid is the start of further work: a prior outage, an export, a check.
"""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from gridward.grid.findings import Findings
from gridward.grid.injections import BusElements
from gridward.grid.network import Network
from gridward.grid.network_change import NetworkChange, Scaling
from gridward.grid.redrafting import draft_of, draft_rows, reassembled
from gridward.grid.topology import Topology

ElementsT = TypeVar("ElementsT", bound=BusElements)


def changed_network(network: Network, change: NetworkChange) -> Network:
    """`network` after `change`, and without what that cuts off, as after a contingency.

    What is lost becomes idle, so the positions of the other elements move; their names stay.
    Set points are not changed, so the reference bus takes up the difference in a power flow.
    Call this on a case as it was read or edited, before sorting it or adding a study's limits.
    """
    opened, removed, _ = Topology(network).cascade(change, keeps_separated=False)
    network = replace(
        network,
        loads=_scaled(network.loads, change.loads),
        shunts=_scaled(network.shunts, change.shunts),
        fixed_generators=_scaled(network.fixed_generators, change.fixed_generators),
    )
    draft, rows = draft_of(network), draft_rows(network)
    branch_on, generator_on = draft.branch_on.copy(), draft.generator_on.copy()
    branch_on[rows.branches[list(opened)]] = False
    generator_on[rows.generators[list(removed)]] = False
    draft = replace(draft, branch_on=branch_on, generator_on=generator_on)
    return reassembled(network, draft, Findings())


def _scaled(table: ElementsT, scalings: tuple[Scaling, ...]) -> ElementsT:
    factors = np.ones(len(table))
    for element, factor in scalings:
        factors[element] = factor
    return table.scaled(factors)
