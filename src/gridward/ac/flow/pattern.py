"""What every power flow on one network shares: the ordering, the pattern and the admittances."""

import copy
from typing import NamedTuple

import numpy as np

from gridward.ac.flow.layout import BRANCH, CURRENT_LOAD, EDGE, OrderedTopology, Records
from gridward.arrays import Bools, Complexes, Ints, Slots
from gridward.grid.contingency_set import ContingencySet
from gridward.grid.network import Network
from gridward.grid.state import State
from gridward.linalg import block_lu


class GridChange(NamedTuple):
    """What one contingency does to the power balances, apart from the outputs of generators."""

    opened: Ints  # branches
    buses: Ints  # each of these draws power + current·vm + admittance·vm² more than before
    power: Complexes
    current: Complexes
    admittance: Complexes


_NO_INDICES, _NO_AMOUNTS = np.empty(0, np.int64), np.empty(0, np.complex128)
INTACT = GridChange(_NO_INDICES, _NO_INDICES, _NO_AMOUNTS, _NO_AMOUNTS, _NO_AMOUNTS)


def grid_change(contingency_set: ContingencySet, k: int) -> GridChange:
    """The change that contingency `k` makes."""
    opened, changes = contingency_set.opened[k], contingency_set.bus_changes
    if changes is None:
        return INTACT._replace(opened=opened)
    at = slice(changes.buses.start[k], changes.buses.start[k + 1])
    return GridChange(
        opened, changes.buses[k], changes.power[at], changes.current[at], changes.admittance[at]
    )


class FlowPattern:
    """A network as the power flow's kernels need it: ordered, and with its LU pattern analysed.

    It is built once for each network. Any number of threads and base points may share it.
    """

    def __init__(self, network: Network) -> None:
        self.network = network
        buses, branches = network.buses, network.branches
        n, y = len(buses), branches.admittances
        self.order, edge_order, self.structure = block_lu.analyse(
            n, branches.from_bus, branches.to_bus
        )
        place = np.argsort(self.order)
        from_bus, to_bus = place[branches.from_bus], place[branches.to_bus]
        from_is_low = from_bus < to_bus

        table = np.zeros(len(branches), BRANCH)
        table["edge"] = np.argsort(edge_order)
        table["y_low"], table["y_high"] = np.where(from_is_low, [y.ft, y.tf], [y.tf, y.ft])
        table["y_self_low"] = np.where(from_is_low, y.ff, y.tt)
        table["y_self_high"] = np.where(from_is_low, y.tt, y.ff)
        self.edges = edges = np.zeros(len(branches), EDGE)
        edges["low"] = np.minimum(from_bus, to_bus)[edge_order]
        edges["high"] = np.maximum(from_bus, to_bus)[edge_order]
        edges["y_low"], edges["y_high"] = table["y_low"][edge_order], table["y_high"][edge_order]

        # The buses at which more reactive power may lower the voltage. That happens beside a
        # negative reactance, as at the star points of many three-winding transformers. Regulated
        # buses are left out: if they behave so, they are caught cycling between PV and PQ.
        self.may_reverse, is_negative = np.zeros(n, bool), branches.impedance.imag < 0
        self.may_reverse[[branches.from_bus[is_negative], branches.to_bus[is_negative]]] = True
        self.may_reverse[network.generators.bus[network.generators.regulates]] = False

        neighbour_start, ends = _group(np.concatenate([edges["low"], edges["high"]]), n)
        unit_start, units_at = _group(place[network.generators.bus], n)
        references = np.flatnonzero(buses.is_reference)
        self.topology = OrderedTopology(
            place=place.astype(np.uint32),
            branches=table,
            neighbour_start=neighbour_start,
            neighbour_edges=ends % np.uint32(max(len(branches), 1)),
            unit_start=unit_start,
            units_at=units_at,
            references=place[references[np.argsort(buses.island[references])]].astype(np.uint32),
        )
        self._read_loads()

    def with_loads(self, network: Network) -> "FlowPattern":
        """The pattern of a network that differs only in its loads, without a new analysis."""
        other = copy.copy(self)
        other.network = network
        other._read_loads()
        return other

    def _read_loads(self) -> None:
        """Set what depends on the loads: the diagonal of Y, and the constant-current loads."""
        buses, branches = self.network.buses, self.network.branches
        n, y = len(buses), branches.admittances
        of_branches = _sum_at(branches.from_bus, y.ff, n) + _sum_at(branches.to_bus, y.tt, n)
        self.y_self = (of_branches + buses.shunt_g + 1j * buses.shunt_b)[self.order]
        current = np.zeros(n, complex) if buses.current_load is None else buses.current_load
        self.current_by_bus = current
        self.current_loads = self.current_load_records(current, current != 0)

    def current_load_records(self, current: Complexes, chosen: Bools) -> Records:
        """A CURRENT_LOAD record for each chosen bus, in the order of their positions."""
        records = np.zeros(np.count_nonzero(chosen), CURRENT_LOAD)
        records["bus"] = self.topology.place[chosen]
        records["rated"] = records["drawn"] = current[chosen]
        return records

    def check(self, state: State) -> None:
        """Refuse a state whose taps, shifts or statuses are not built into this pattern.

        They are if the pattern was made from `network_in_state(network, state)`.
        """
        branches, units = self.network.branches, self.network.generators
        differing = []
        if state.tap is not None and not np.array_equal(state.tap, branches.tap):
            differing.append("taps")
        if state.shift is not None and not np.array_equal(state.shift, branches.shift):
            differing.append("phase shifts")
        if state.branch_status is not None and branches.admittances.ft[~state.branch_status].any():
            differing.append("branch statuses")
        if state.generator_status is not None:
            limits = np.array([units.p_min, units.p_max, units.q_min, units.q_max])
            if limits[:, ~state.generator_status].any():
                differing.append("generator statuses")
        if differing:
            raise ValueError(
                f"the state's {' and '.join(differing)} differ from the network's; "
                "solve it on network_in_state(network, state)"
            )

    def mismatch(self, state: State, change: GridChange = INTACT) -> Complexes:
        """Injection minus outflow at each bus of the changed grid, by position."""
        self.check(state)
        buses, branches = self.network.buses, self.network.branches
        n, y = len(buses), branches.admittances
        phasor = state.vm * np.exp(1j * state.va)
        at_from, at_to = phasor[branches.from_bus], phasor[branches.to_bus]
        into_from, into_to = y.ff * at_from + y.ft * at_to, y.tf * at_from + y.tt * at_to
        into_from[change.opened] = into_to[change.opened] = 0
        current = _sum_at(branches.from_bus, into_from, n) + _sum_at(branches.to_bus, into_to, n)
        current += (buses.shunt_g + 1j * (buses.shunt_b + state.switched_b)) * phasor
        injection = _sum_at(self.network.generators.bus, state.p + 1j * state.q, n)
        if buses.current_load is not None:
            injection -= buses.current_load * state.vm
        if len(change.buses):
            vm = state.vm[change.buses]
            injection[change.buses] -= change.power + vm * (change.current + vm * change.admittance)
        return injection - (buses.load_p + 1j * buses.load_q) - phasor * current.conj()


def _sum_at(bus: Ints, values: Complexes, count: int) -> Complexes:
    return np.bincount(bus, values.real, count) + 1j * np.bincount(bus, values.imag, count)


def _group(bus: Ints, count: int) -> tuple[Slots, Slots]:
    """`start` and `members`, such that `members[start[i]:start[i + 1]]` is where `bus` is i."""
    order = np.argsort(bus, kind="stable")
    start = np.searchsorted(bus[order], np.arange(count + 1))
    return start.astype(np.uint32), order.astype(np.uint32)
