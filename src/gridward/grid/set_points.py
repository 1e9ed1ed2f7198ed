"""Which voltage each generator holds in the case's own power flow, and where."""

from dataclasses import replace

import numpy as np

from gridward.arrays import Bools, Ints
from gridward.grid.islands import best_of_each, components
from gridward.grid.network import Generators, Network
from gridward.grid.rows import positions
from gridward.grid.wording import counted, listing


def with_set_points(
    network: Network, controlled: Bools, ties: Bools | Ints, warnings: list[str]
) -> Generators:
    """The generators, with one voltage set point for each regulated bus.

    As in MATPOWER, it is that of the bus's last generator. `controlled` marks the PV and reference
    buses. `held_bus` comes as bus numbers and leaves as positions. Buses that the branches `ties`
    join count as one node.
    """
    buses, branches, units = network.buses, network.branches, network.generators
    bus, stored_vm = units.bus, np.where(network.stored.vm > 0, network.stored.vm, 1.0)
    # Every unit at a reference bus holds its voltage. A DC converter that does not regulate does
    # so only where nothing else at the bus can.
    can_hold = network.is_unit | ~np.isin(bus, bus[units.regulates])
    holds = controlled[bus] & (units.regulates | (buses.is_reference[bus] & can_hold))
    is_load = network.is_unit & ~units.regulates & (units.p_min < 0) & (units.p_max == 0)
    if len(unheld := np.setdiff1d(bus[is_load & controlled[bus]], bus[holds])):
        warnings.append(
            f"A dispatchable load holds no voltage, so type 2 is read as 1 (PQ) at "
            f"{counted(len(unheld), 'bus')}: {listing(buses.number[unheld])}."
        )
    held, written = bus, units.vm_set
    if units.held_bus is not None:
        held = positions(buses.number, units.held_bus)
        is_lost = (held < 0) | (buses.island[held] != buses.island[bus])
        if len(lost := np.unique(buses.number[bus[holds & is_lost]])):
            warnings.append(
                f"The units of {counted(len(lost), 'bus')} regulate a bus that is not in their "
                f"island, and hold their own stored voltage instead: bus {listing(lost)}."
            )
        held, written = np.where(is_lost, bus, held), np.where(is_lost, stored_vm[bus], written)
    node = components(len(buses), branches.from_bus[ties], branches.to_bus[ties])
    gives_way = _idle_converters(network, holds & (written > 0))
    usable = np.flatnonzero(holds & (written > 0) & ~gives_way)

    # Two conflicts are settled by the last unit in the file: which node the units of one bus
    # regulate, and which set point applies at a node that several units regulate.
    last = usable[best_of_each(bus[usable], usable)]
    held_from = np.arange(len(buses))
    held_from[bus[last]] = held[last]
    agrees = node[held] == node[held_from[bus]]
    held, usable = held_from[bus], usable[agrees[usable]]
    last = usable[best_of_each(node[held[usable]], usable)]
    of_node, bus_of_node = np.empty(len(buses)), np.empty(len(buses), np.int64)
    of_node[node], bus_of_node[node] = stored_vm, np.arange(len(buses))
    of_node[node[held[last]]], bus_of_node[node[held[last]]] = written[last], held[last]
    vm_set = np.where(holds, of_node[node[held]], np.nan)
    if (unused := gives_way & (np.abs(written - vm_set) > 1e-9)).any():
        warnings.append(
            "A DC line that carries no power leaves the voltage set point to the units at bus "
            f"{listing(np.unique(buses.number[bus[unused]]))}."
        )
    if (overruled := holds & ~gives_way & (~agrees | (np.abs(written - vm_set) > 1e-9))).any():
        warnings.append(
            "Voltage set points disagree or are not positive at bus "
            f"{listing(np.unique(buses.number[bus[overruled]]))}; power flow uses the last "
            "positive one, or else the stored voltage."
        )
    from_afar = holds & np.isin(node[held], node[held[holds & (node[held] != node[bus])]])
    if not from_afar.any():
        return replace(units, vm_set=vm_set, held_bus=None, reactive_share=None)
    return replace(units, vm_set=vm_set, held_bus=np.where(from_afar, bus_of_node[node[held]], bus))


def _idle_converters(network: Network, has_set_point: Bools) -> Bools:
    """The ends of DC lines without a transfer that share a bus with a regulating unit.

    Cases list such a line with a placeholder of 1 pu, which must not override the plant's own.
    """
    lines, bus = network.dc_lines, network.generators.bus
    is_idle = network.stored.p[lines.from_end] == 0
    ends = np.zeros(len(bus), bool)
    ends[lines.from_end[is_idle]] = ends[lines.to_end[is_idle]] = True
    return ends & np.isin(bus, bus[network.is_unit & has_set_point])
