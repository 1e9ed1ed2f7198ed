"""The FACTS devices of a RAW file: a shunt element that holds a voltage, and a series element."""

import numpy as np

from gridward.formats.psse.branches import BranchRows, plain_branches
from gridward.formats.psse.buses import BusTable
from gridward.formats.psse.dc import Converter, DcLink
from gridward.formats.psse.records import Records

_SETS_FLOW, _BYPASSED, _SETS_IMPEDANCE = 1, 2, 3  # MODE


def read_facts(records: Records, table: BusTable) -> tuple[list[DcLink], BranchRows]:
    """The devices as converters, and as branches where the series element is an impedance."""
    mode, terminal = records.code("mode", 1, 0, 8), table.named(records, "jbus", 0)
    is_read = (mode != 0) & ((terminal == 0) | (mode <= _SETS_IMPEDANCE))
    table.note(
        ((mode != 0) & ~is_read).sum(),
        "FACTS device",
        "left out, as a series voltage or an interline controller (MODE 4 to 8) is not modelled",
    )
    records, mode, terminal = records.take(is_read), mode[is_read], terminal[is_read]
    table.note(
        len(records),
        "FACTS device",
        "a shunt element is a unit (var1, var2, ...) with its reactive limits at the stored "
        "voltage, and a series element keeps its set flow or impedance whatever its limits",
    )
    bus, names = table.named(records, "ibus"), records.labels("name").tolist()
    near, far = table.voltage(bus), table.voltage(terminal)
    most = records.numbers("shmx", 9999.0) * np.abs(near)
    flow = records.numbers("pdes", 0.0) + 1j * records.numbers("qdes", 0.0)
    # The series element passes its current on unchanged, and its real power through the bridge.
    drawn = flow * near / far
    bridged = flow.real - drawn.real
    vm_set, share = records.numbers("vset", 1.0), records.numbers("rmpct", 100.0)
    held, links = table.named(records, "fcreg", 0), []
    for i, line in enumerate(records.origin.line.tolist()):
        room, ends = most[i], []
        if terminal[i] and mode[i] == _SETS_FLOW:
            room = np.sqrt(max(room**2 - bridged[i] ** 2, 0.0))
            sending = Converter(bus[i], -flow[i].real, -drawn[i].imag)
            ends = [sending, Converter(terminal[i], flow[i].real, flow[i].imag)]
            links.append(DcLink(names[i], line, tuple(ends)))
        if room > 0:
            shunt = Converter(bus[i], 0.0, 0.0, vm_set[i], -room, room, held[i], share[i])
            links.append(DcLink(names[i], line, (shunt,)))

    passive = (terminal != 0) & (mode != _SETS_FLOW)
    impedance = (records.numbers("set1", 0.0) + 1j * records.numbers("set2", 0.0)) * (
        mode != _BYPASSED
    )
    circuit = np.full(passive.sum(), "FACTS")
    branches = plain_branches(bus[passive], terminal[passive], circuit, impedance[passive])
    return links, BranchRows(branches, np.ones(len(circuit), bool), records.origin.line[passive])
