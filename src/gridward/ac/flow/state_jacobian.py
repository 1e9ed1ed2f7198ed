"""The power-flow Jacobian at a given state, for methods that do not iterate inside the kernels.

The derivatives are those of `jacobian`, which Newton's method uses too.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from gridward.ac.flow import jacobian
from gridward.ac.flow.layout import new_iterate
from gridward.ac.flow.pattern import INTACT, FlowPattern, GridChange
from gridward.arrays import Floats
from gridward.grid.state import State
from gridward.linalg import block_lu


class ElementDerivatives(NamedTuple):
    """The Jacobian, element by element. Branch e has the ends 2e (from) and 2e + 1 (to)."""

    # (ends, 6): the derivatives of the P that enters the branch there, and then of the Q. Each is
    # by the angle of this end's bus less that of the far bus, by this end's vm, and by the far vm.
    branch_ends: Floats
    # (buses, 2): the derivatives by vm of the P and Q that shunts and ZIP loads draw.
    shunts: Floats


class StateJacobian:
    """The derivatives of the outflows at one state after another. Each thread needs its own.

    After `evaluate`, `factors` holds the matrix, by dθ and dv/v and in elimination order, ready for
    `block_lu.factor`. `vm` holds the voltages that scale its columns, by position.
    """

    def __init__(self, pattern: FlowPattern) -> None:
        buses, branches = pattern.network.buses, pattern.network.branches
        y = branches.admittances
        self._pattern = pattern
        self.factors = block_lu.allocate(pattern.structure)
        self.vm = np.ones(len(buses))
        self.end_bus = (
            np.column_stack([branches.from_bus, branches.to_bus]).ravel().astype(np.uint32)
        )
        self._end_place = pattern.topology.place[self.end_bus]
        self._end_y_self = np.column_stack([y.ff, y.tt]).ravel()
        self._end_y_mutual = np.column_stack([y.ft, y.tf]).ravel()
        self._fixed_shunt = buses.shunt_g + 1j * buses.shunt_b
        self._edges = pattern.edges.copy()
        self._x = new_iterate(len(buses), pattern.current_loads)

    def evaluate(self, state: State, change: GridChange = INTACT) -> ElementDerivatives:
        """Write the matrix for `state` in the changed grid, and return its parts."""
        pattern, x, edges = self._pattern, self._x, self._edges
        pattern.check(state)
        # A de-energised bus has no branch left, so any voltage that can be divided by will do.
        self.vm = np.where(state.vm == 0, 1.0, state.vm)
        x.vm[:], x.va[:] = self.vm[pattern.order], state.va[pattern.order]
        added_shunt, current = 1j * state.switched_b, pattern.current_by_bus
        if len(change.buses):
            current = current.copy()
            current[change.buses] += change.current
            added_shunt[change.buses] += change.admittance.conj()
            x = x._replace(current_loads=pattern.current_load_records(current, current != 0))
        x.y_self[:] = pattern.y_self + added_shunt[pattern.order]

        opened = pattern.topology.branches[change.opened]
        at = opened["edge"]
        np.subtract.at(x.y_self, edges["low"][at], opened["y_self_low"])
        np.subtract.at(x.y_self, edges["high"][at], opened["y_self_high"])
        edges["y_low"][at] = edges["y_high"][at] = 0
        jacobian.evaluate_and_assemble(edges, x, self.factors.diagonal, self.factors.couplings)
        edges["y_low"][at], edges["y_high"][at] = opened["y_low"], opened["y_high"]

        branch_ends, shunts = np.empty((len(self.end_bus), 6)), np.empty((len(self.vm), 2))
        jacobian.differentiate_branch_ends(
            self._end_place, self._end_y_self, self._end_y_mutual, x.vm, x.phasor, branch_ends
        )
        branch_ends.reshape(-1, 12)[change.opened] = 0.0
        jacobian.differentiate_shunts(self._fixed_shunt + added_shunt, current, self.vm, shunts)
        return ElementDerivatives(branch_ends, shunts)

    def as_sparse(self) -> csr_array:
        """The matrix last evaluated, by position: all P and then all Q, by all θ and then all v."""
        order, n = self._pattern.order, len(self.vm)
        low, high = order[self._edges["low"]], order[self._edges["high"]]
        below, above = self.factors.couplings.reshape(-1, 2, 2, 2).transpose(1, 0, 2, 3)
        diagonal = self.factors.diagonal.reshape(-1, 2, 2)
        blocks = np.concatenate([diagonal, below, above.transpose(0, 2, 1)])
        row_bus, column_bus = np.concatenate([order, high, low]), np.concatenate([order, low, high])
        blocks[:, :, 1] /= self.vm[column_bus, None]
        rows = row_bus[:, None] + np.array([0, 0, n, n])
        columns = column_bus[:, None] + np.array([0, n, 0, n])
        return csr_array((blocks.ravel(), (rows.ravel(), columns.ravel())), shape=(2 * n, 2 * n))
