"""The network after a contingency: voltages, power balances, shunts and branch flows.

These are (4), (5), (7) and (8) of Petra and Aravena, without the lost elements, and with the
contingency's changes of load. A de-energised bus has a voltage of zero and no load.
"""

import numpy as np

from gridward.ac.model.state import AcState, ModelNetwork
from gridward.ac.regulation import angle_references
from gridward.arrays import Floats
from gridward.grid.contingency_set import ContingencySet
from gridward.grid.state import State
from gridward.linalg.condensed import EMPTY
from gridward.nlp.model import Model, Stage

_NAME = "after"


class PostContingencyNetwork:
    """Which branches and buses contingency `k` leaves in service, and their equations.

    Call `add_to`, add the generators and the limits to the state that it returns, and `close`.
    """

    def __init__(self, grid: ModelNetwork, contingency_set: ContingencySet, k: int) -> None:
        self._grid, self._contingency_set, self._k = grid, contingency_set, k
        self.references = angle_references(grid.network, contingency_set, k)
        self.is_closed = np.ones(len(grid.network.branches), bool)
        self.is_closed[contingency_set.opened[k]] = False
        self.is_energised = np.ones(len(grid.network.buses), bool)
        self.is_energised[contingency_set.de_energised[k]] = False

    def add_to(
        self,
        model: Model,
        start: State,
        constant_output: tuple[Floats, Floats],
        vm_bounds: tuple[Floats, Floats],
    ) -> AcState:
        """Add the voltages, balances and switched shunts.

        `constant_output` is the real and the reactive generation, by bus, that no variable carries.
        Under the operator's rules the shunts are fixed where `start` has them.
        """
        buses, is_energised = self._grid.network.buses, self.is_energised
        every_bus = np.arange(len(buses))
        freedom = np.where(is_energised, np.inf, 0.0)
        freedom[self.references] = freedom[self._contingency_set.separated[self._k][:1]] = 0.0
        va = model.variables(
            (_NAME, "va"), every_bus, start.va - freedom, start.va + freedom, start.va, Stage.BLOCK
        )
        lower, upper = (np.where(is_energised, bound, 0.0) for bound in vm_bounds)
        vm = model.variables((_NAME, "vm"), every_bus, lower, upper, start.vm, Stage.BLOCK)

        load_p, load_q = buses.load_p - constant_output[0], buses.load_q - constant_output[1]
        if (changes := self._contingency_set.bus_changes) is not None:
            changed = changes.buses[self._k]
            own = slice(changes.buses.start[self._k], changes.buses.start[self._k + 1])
            load_p[changed] += changes.power[own].real
            load_q[changed] += changes.power[own].imag
        load = is_energised * load_p, is_energised * load_q
        ac = AcState(model, self._grid, _NAME, va, vm, load)
        if changes is not None:
            ac.add_voltage_dependent_load(changed, changes.current[own], changes.admittance[own])

        at = np.flatnonzero(is_energised & (buses.switched_b_min < buses.switched_b_max))
        b = start.switched_b[at]
        if self._contingency_set.rules.has_recourse:
            ac.add_switched_shunts(at, buses.switched_b_min[at], buses.switched_b_max[at], b)
        else:
            ac.add_switched_shunts(at, b, b, b)
        return ac

    def close(self, ac: AcState) -> None:
        """Add the branch flows, and lay out the buses' blocks of the KKT system.

        The first reference bus has no angle to pivot its real balance on. That row is left for the
        border, where δ is.
        """
        order = self._grid.order
        ac.close(self._contingency_set.opened[self._k])
        p_row = ac.p_row.copy()
        p_row[self.references[:1]] = EMPTY
        ac.model.add_blocks(
            np.column_stack([ac.va[order], ac.vm[order]]),
            np.column_stack([p_row[order], ac.q_row[order]]),
        )
