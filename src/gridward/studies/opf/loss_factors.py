"""Marginal loss factors: the real power that the grid loses for one more unit of load at a bus.

Let the reference bus serve the extra load, while the buses that have reactive power to spare hold
their voltages. With J the Jacobian of that power flow, and r the gradient of the reference bus's
real balance, the reference must produce −J⁻ᵀ·r more. Less the load itself, that is the loss.
"""

import numpy as np

from gridward.ac.model.flows import Flows, Terminals
from gridward.arrays import Bools, Floats
from gridward.grid.network import Network
from gridward.grid.network_state import network_in_state
from gridward.grid.state import State

# Per unit. A generator or shunt that is nearer than this to a limit holds no voltage.
_SPARE_Q = 1e-4


def marginal_losses(network: Network, state: State) -> Floats:
    """The real power lost for each unit of real and of reactive load at each bus: (2, buses).

    They are NaN at a point where the power flow is singular.
    """
    from scipy.sparse import csr_array
    from scipy.sparse.linalg import splu

    network = network_in_state(network, state)
    buses, branches, units = network.buses, network.branches, network.generators
    n = len(buses)
    # The variables are the angles and then the magnitudes, and the rows P and then Q.
    first, second = np.arange(2 * n).reshape(2, n)
    shunt = buses.shunt_g + 1j * (buses.shunt_b + state.switched_b)
    terminals = Terminals(first, second, first, second, shunt)
    flows = Flows(terminals, branches.from_bus, branches.to_bus, branches.admittances)
    x, zeros = np.concatenate([state.va, state.vm]), np.zeros(2 * n)
    entries, hessian = np.empty(len(flows.jacobian[0])), np.empty(len(flows.hessian[0]))
    flows.values(x, zeros.copy())
    flows.derivatives(x, 0.0, zeros, zeros, entries, hessian)
    jacobian = csr_array((entries, flows.jacobian), shape=(2 * n, 2 * n))
    if (current := buses.current_load) is not None:
        slopes = np.concatenate([current.real, current.imag])
        jacobian += csr_array((slopes, (np.arange(2 * n), np.tile(second, 2))))

    holds = buses.is_reference | _has_room(
        state.switched_b, buses.switched_b_min, buses.switched_b_max
    )
    holds[units.bus[units.regulates & _has_room(state.q, units.q_min, units.q_max)]] = True
    free = np.flatnonzero(~np.concatenate([buses.is_reference, holds]))
    losses = np.zeros(2 * n)
    if len(free):
        at_references = jacobian[np.flatnonzero(buses.is_reference)].sum(axis=0)[free]
        try:
            served = -splu(jacobian[free][:, free].T.tocsc()).solve(at_references)
        except RuntimeError:
            served = np.full(len(free), np.nan)
        losses[free] = served - (free < n)
    return losses.reshape(2, n)


def _has_room(value: Floats, lower: Floats, upper: Floats) -> Bools:
    return (value > lower + _SPARE_Q) & (value < upper - _SPARE_Q)
