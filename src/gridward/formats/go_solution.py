"""The solution files of ARPA-E GO Challenge 1."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import BinaryIO

import numpy as np

from gridward.formats.number_lines import NumberLines
from gridward.grid.network import Network
from gridward.grid.state import State
from gridward.runtime.atomic import atomic_write

_BUS_HEADER = b"--bus section\ni, v(p.u.), theta(deg), bcs(MVAR at v = 1 p.u.)\n"
_GENERATOR_HEADER = b"--generator section\ni, id, p(MW), q(MVAR)\n"


def write_go_solution(
    folder: str | os.PathLike[str],
    network: Network,
    base: State,
    states: Iterable[tuple[str, float, State]],
) -> None:
    """Write `solution1.txt` from `base`, and `solution2.txt` from (label, δ per unit, state).

    States are written as they come and none is kept. Earlier files are replaced only once both
    new ones are whole.
    """
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    writer = _StateWriter(network)
    with (
        atomic_write(folder / "solution1.txt") as first,
        atomic_write(folder / "solution2.txt") as second,
    ):
        writer.write(first, base)
        for label, delta, state in states:
            if not np.isfinite(delta):
                raise ValueError(f"the response to contingency {label} is not finite")
            second.write(f"--contingency\nlabel\n{label}\n".encode())
            writer.write(second, state)
            delta_mw = float(delta * network.base_mva)
            second.write(f"--delta section\ndelta(MW)\n{delta_mw!r}\n".encode())


class _StateWriter:
    def __init__(self, network: Network) -> None:
        self._base_mva, self._units = network.base_mva, np.flatnonzero(network.is_unit)
        number, generators = network.buses.number, network.generators
        units = zip(number[generators.bus[self._units]], generators.id[self._units], strict=True)
        self._bus_lines = NumberLines(map(str, number), columns=3)
        self._unit_lines = NumberLines((f"{bus},'{name}'" for bus, name in units), columns=2)
        idle = network.idle
        self._idle_buses = "".join(f"{bus},0,0,0\n" for bus in idle.buses).encode()
        self._idle_units = "".join(f"{b},'{name}',0,0\n" for b, name in idle.generators).encode()

    def write(self, file: BinaryIO, state: State) -> None:
        base, units = self._base_mva, self._units
        file.write(_BUS_HEADER)
        file.write(self._bus_lines.render(state.vm, np.degrees(state.va), state.switched_b * base))
        file.write(self._idle_buses + _GENERATOR_HEADER)
        file.write(self._unit_lines.render(state.p[units] * base, state.q[units] * base))
        file.write(self._idle_units)
