"""Voltage regulation after a contingency, on one active set.

With the base voltage v0, each regulated bus is one of

    PV           v = v0,   q_min ≤ q ≤ q_max
    PQ at Qmin   v ≥ v0,   q = q_min
    PQ at Qmax   v ≤ v0,   q = q_max

These are the three cases of (13)–(15) of Petra and Aravena. The inequalities keep a solution on
the active set, and their multipliers say where switching between PV and PQ would pay.
"""

from abc import ABC, abstractmethod

import numpy as np

from gridward.ac.model.state import AcState
from gridward.arrays import Bools, Floats, Ints
from gridward.contingency.model.builder import BINDING, NO_INDICES, ModelBuilder
from gridward.nlp.problem import NlpSolution

# Under an elastic penalty, a per unit of voltage costs as much as this much reactive power.
_REACTIVE_PER_VOLTAGE = 10.0
# A range of voltage narrower than this, per unit, is rounding, and has no interior to solve in.
_NO_ROOM = 1e-7
# A model that stands alone may be solved loosely, and then ends this far from a limit that binds.
_NEARLY_BINDING = 1e-5


class VoltageControl(ABC):
    """The regulated buses' part of a model."""

    # The buses whose voltage variable is the base case's.
    held_buses = NO_INDICES
    # The rows that keep a solution on its active set.
    switching_rows = NO_INDICES

    def __init__(self, builder: ModelBuilder) -> None:
        self._builder, self._regulation = builder, builder.regulation

    @property
    def holds_voltage(self) -> Bools:
        """By bus: it is one of the `held_buses`."""
        is_held = np.zeros(len(self._regulation.network.buses), bool)
        is_held[self.held_buses] = True
        return is_held

    @abstractmethod
    def constant_output(self) -> Floats:
        """By regulated bus, the reactive output that no variable carries."""

    @abstractmethod
    def add_to(self, ac: AcState) -> None:
        """Add the rest of the outputs to the reactive balances, with the rows that govern them."""

    @abstractmethod
    def read(self, solution: NlpSolution) -> Floats:
        """The reactive output of each regulated bus."""

    def switching(self, ac: AcState, solution: NlpSolution) -> Floats:
        """By bus, what raising its PV/PQ status by one would save at the margin."""
        return np.zeros(len(ac.vm))


class PvPqControl(VoltageControl):
    """Each regulated bus is PV or PQ, as `pv_pq` says."""

    def __init__(self, builder: ModelBuilder, pv_pq: Ints) -> None:
        super().__init__(builder)
        regulation, far = builder.regulation, builder.far_output
        self._pv_pq, self._side = pv_pq, pv_pq[regulation.buses]
        self._q_min = np.maximum(regulation.q_min, -far)
        self._q_max = np.minimum(regulation.q_max, far)
        has_range = regulation.q_min < regulation.q_max
        self._pv = np.flatnonzero(has_range & (self._side == 0))  # among the regulated buses
        self.held_buses = regulation.buses[self._pv]
        self._pq_buses = regulation.buses[has_range & (self._side != 0)]

    def hold_where_no_room(self, lower: Floats, upper: Floats) -> None:
        """Treat a PQ bus as PV if these bounds keep its voltage at a fixed base value anyway."""
        at, base_vm = self._pq_buses, self._regulation.base.vm
        is_stuck = np.where(self._pv_pq > 0, upper - base_vm, base_vm - lower)[at] < _NO_ROOM
        self._pq_buses, self.held_buses = at[~is_stuck], np.union1d(self.held_buses, at[is_stuck])
        self._pv = np.searchsorted(self._regulation.buses, self.held_buses)
        self._side[self._pv] = 0

    def constant_output(self) -> Floats:
        return np.where(self._side < 0, self._q_max, self._q_min)

    def add_to(self, ac: AcState) -> None:
        """A PV bus's output above Qmin is a free segment of its balance, so not in the KKT."""
        builder, model, held = self._builder, ac.model, self.held_buses
        width = (self._q_max - self._q_min)[self._pv]
        start = (self._regulation.regulated_q(builder.start.state.q) - self._q_min)[self._pv]
        self._q = model.segments("q", held, ac.q_row[held], 1.0, 0.0, width, start)
        builder.make_elastic("q", held, ac.q_row[held], 1.0, start - width)
        builder.make_elastic("q", held, ac.q_row[held], -1.0, -start)
        builder.ties.tie("vm", held, ac.vm[held])

        if len(at := self._pq_buses):
            self.switching_rows = rows = model.rows("pq", at, 0.0, np.inf)
            builder.make_elastic("pq", at, rows, -1.0, np.zeros(len(at)), _REACTIVE_PER_VOLTAGE)
            model.link(rows, ac.vm[at], self._pv_pq[at])
            model.link(rows, builder.ties.variables("vm", at, "pq"), -self._pv_pq[at])

    def read(self, solution: NlpSolution) -> Floats:
        q = self.constant_output()
        q[self._pv] += solution.segments[self._q]
        return q

    def switching(self, ac: AcState, solution: NlpSolution) -> Floats:
        held, pq, savings = self.held_buses, self._pq_buses, np.zeros(len(ac.vm))
        q_price = solution.y[ac.q_row]  # positive where more reactive power would help
        above_minimum, width = solution.segments[self._q], (self._q_max - self._q_min)[self._pv]
        gap = np.where(q_price[held] < 0, above_minimum, width - above_minimum)
        stands_alone = self._builder.ties.stands_alone
        savings[held] = -q_price[held] * (gap < (_NEARLY_BINDING if stands_alone else BINDING))
        gap, y = solution.rows[self.switching_rows], solution.y[self.switching_rows]
        savings[pq] = np.minimum(y, 0.0) * (gap < BINDING) * self._pv_pq[pq]
        if stands_alone:
            # A switch frees the voltage of a PV bus, or the reactive power of a PQ bus, in one
            # direction. At a fixed base point it pays only if that is the direction they want.
            freed = np.zeros(len(savings))
            freed[held], freed[pq] = solution.z[ac.vm[held]], -q_price[pq]
            savings = (
                np.sign(savings) * np.minimum(abs(savings), abs(freed)) * (savings * freed > 0)
            )
            savings[held[self._pv_pq[held] != 0]] = 0.0
        return savings
