"""What every power flow on one network shares: the ordering, the pattern and the admittances."""

import copy

import numpy as np

from gridward.ac.flow.layout import BRANCH, CURRENT_LOAD, EDGE, Topology
from gridward.arrays import Complexes, Ints, Slots
from gridward.grid.network import Network
from gridward.grid.state import State
from gridward.linalg import block_lu


class FlowPattern:
    """Built once per network. Any number of threads and base points may share it."""

    def __init__(self, network: Network) -> None:
        self.network = network
        buses, branches = network.buses, network.branches
        n, y = len(buses), branches.admittances
        self.order, edge_order, self.structure = block_lu.analyse(
            n, branches.from_bus, branches.to_bus
        )
        place = np.argsort(self.order)
        from_bus, to_bus = place[branches.from_bus], place[branches.to_bus]
        upwards = from_bus < to_bus

        table = np.zeros(len(branches), BRANCH)
        table["edge"] = np.argsort(edge_order)
        table["y_low"], table["y_high"] = np.where(upwards, [y.ft, y.tf], [y.tf, y.ft])
        table["own_low"], table["own_high"] = np.where(upwards, [y.ff, y.tt], [y.tt, y.ff])
        self.edges = edges = np.zeros(len(branches), EDGE)
        edges["low"] = np.minimum(from_bus, to_bus)[edge_order]
        edges["high"] = np.maximum(from_bus, to_bus)[edge_order]
        edges["y_low"], edges["y_high"] = table["y_low"][edge_order], table["y_high"][edge_order]
        self._take_loads(place)

        # Beside a negative reactance, as at many star points of three-winding transformers, more
        # reactive power can lower a bus's voltage. Regulated buses have their own way out.
        self.may_reverse, is_negative = np.zeros(n, bool), branches.impedance.imag < 0
        self.may_reverse[[branches.from_bus[is_negative], branches.to_bus[is_negative]]] = True
        self.may_reverse[network.generators.bus[network.generators.regulates]] = False

        neighbour_start, ends = _group(np.concatenate([edges["low"], edges["high"]]), n)
        references = np.flatnonzero(buses.is_reference)
        self.topology = Topology(
            place.astype(np.uint32),
            table,
            neighbour_start,
            ends % np.uint32(max(len(branches), 1)),
            *_group(place[network.generators.bus], n),
            place[references[np.argsort(buses.island[references])]].astype(np.uint32),
        )

    def with_loads(self, network: Network) -> "FlowPattern":
        """For a network that differs only in its loads."""
        other = copy.copy(self)
        other.network = network
        other._take_loads(np.argsort(self.order))
        return other

    def _take_loads(self, place: Ints) -> None:
        buses, branches = self.network.buses, self.network.branches
        n, y = len(buses), branches.admittances
        own = _sum_at(branches.from_bus, y.ff, n) + _sum_at(branches.to_bus, y.tt, n)
        self.own_admittance = (own + buses.shunt_g + 1j * buses.shunt_b)[self.order]
        current = np.zeros(n, complex) if buses.current_load is None else buses.current_load
        at = np.flatnonzero(current)
        self.current_loads = loads = np.zeros(len(at), CURRENT_LOAD)
        loads["bus"], loads["rated"], loads["drawn"] = place[at], current[at], current[at]

    def mismatch(self, state: State, opened: Ints) -> Complexes:
        """Injection minus outflow at each of the network's buses."""
        buses, branches = self.network.buses, self.network.branches
        n, y = len(buses), branches.admittances
        phasor = state.vm * np.exp(1j * state.va)
        at_from, at_to = phasor[branches.from_bus], phasor[branches.to_bus]
        into_from, into_to = y.ff * at_from + y.ft * at_to, y.tf * at_from + y.tt * at_to
        into_from[opened] = into_to[opened] = 0
        current = _sum_at(branches.from_bus, into_from, n) + _sum_at(branches.to_bus, into_to, n)
        current += (buses.shunt_g + 1j * (buses.shunt_b + state.switched_b)) * phasor
        supply = _sum_at(self.network.generators.bus, state.p + 1j * state.q, n)
        if buses.current_load is not None:
            supply -= buses.current_load * state.vm
        return supply - (buses.load_p + 1j * buses.load_q) - phasor * current.conj()


def _sum_at(bus: Ints, values: Complexes, count: int) -> Complexes:
    return np.bincount(bus, values.real, count) + 1j * np.bincount(bus, values.imag, count)


def _group(bus: Ints, count: int) -> tuple[Slots, Slots]:
    order = np.argsort(bus, kind="stable")
    start = np.searchsorted(bus[order], np.arange(count + 1))
    return start.astype(np.uint32), order.astype(np.uint32)
