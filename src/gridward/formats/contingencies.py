"""Contingency lists: read from a PSS/E `.con` file, or generated from the network."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from numbers import Integral
from pathlib import Path

import numpy as np

from gridward.errors import Fault, InputError
from gridward.formats.con_syntax import BranchName, Event, UnitName, read_events
from gridward.grid.draft import listing
from gridward.grid.network import Contingency, Network

_MOST_FAULTS = 30


def select_contingencies(
    network: Network,
    contingencies: str | os.PathLike[str] | None = None,
    outages: Sequence[int] | None = None,
) -> tuple[tuple[Contingency, ...], tuple[str, ...]]:
    """The contingencies of a study, and warnings about them.

    `contingencies` is a file, "branches", "generators" or "all"; by default the case's own list,
    else "all". `outages` gives 1-based rows of the case's branch table instead.
    """
    if outages is not None:
        if contingencies is not None:
            raise InputError("give either contingencies or outages, not both")
        return _branch_rows(network, outages)
    if contingencies is None and network.contingencies is not None:
        return network.contingencies, ()
    if contingencies is None or contingencies == "all":
        return _branch_outages(network) + _unit_outages(network), ()
    if contingencies == "branches":
        return _branch_outages(network), ()
    if contingencies == "generators":
        return _unit_outages(network), ()
    if not os.path.exists(contingencies):  # noqa: PTH110 (Path.exists raises on a long name)
        cause = "no such file; contingencies are a .con file, 'branches', 'generators' or 'all'"
        raise InputError(Fault(cause, os.fspath(contingencies)))
    return read_with_warnings(contingencies, network)


def read_contingencies(path: str | os.PathLike[str], network: Network) -> tuple[Contingency, ...]:
    """The contingencies of a `.con` file."""
    return read_with_warnings(path, network)[0]


def read_with_warnings(
    path: str | os.PathLike[str], network: Network, *, must_close: bool = False
) -> tuple[tuple[Contingency, ...], tuple[str, ...]]:
    """As `read_contingencies`, with a warning for elements that are out of service already.

    An event that has only such elements stays in the list, and changes nothing.
    """
    path = Path(path)
    events, faults, warnings = read_events(path, must_close)
    catalogue = _Catalogue(network, str(path))
    found = tuple(catalogue.resolve(event, faults) for event in events)
    if faults:
        faults.sort(key=lambda fault: fault.line or 0)
        if len(faults) > _MOST_FAULTS:
            faults[_MOST_FAULTS:] = [Fault(f"and {len(faults) - _MOST_FAULTS} more", str(path))]
        raise InputError(faults)
    if catalogue.idle_uses:
        warnings.append(
            f"Named in {path.name} but out of service already, so losing them changes nothing: "
            f"{listing(catalogue.idle_uses)}."
        )
    return found, tuple(warnings)


class _Catalogue:
    """The positions of a network's elements, by the names that files use.

    An idle element has none, and a line and a transformer that share a name have two.
    """

    def __init__(self, network: Network, file: str) -> None:
        self._file = file
        self.idle_uses: list[str] = []
        number, branches, units = network.buses.number, network.branches, network.generators
        self._positions: dict[BranchName | UnitName, list[int]] = {}
        for _, a, b, circuit in network.idle.branches:
            self._positions[BranchName(a, b, circuit)] = []
        for bus, unit_id in network.idle.generators:
            self._positions[UnitName(bus, unit_id)] = []
        ends = number[branches.from_bus].tolist(), number[branches.to_bus].tolist()
        for i, name in enumerate(map(BranchName, *ends, branches.circuit.tolist())):
            self._positions.setdefault(name, []).append(i)
        for i, unit in enumerate(map(UnitName, number[units.bus].tolist(), units.id.tolist())):
            if network.is_unit[i]:
                self._positions[unit] = [i]

    def _find(self, name: BranchName | UnitName) -> list[int] | None:
        """A name as written comes first: a RAW file may use one circuit id in both directions."""
        spellings = [name, name.in_capitals()]
        spellings += [each.reversed() for each in spellings if isinstance(each, BranchName)]
        return next((self._positions[each] for each in spellings if each in self._positions), None)

    def resolve(self, event: Event, faults: list[Fault]) -> Contingency:
        lost: dict[type, dict[int, None]] = defaultdict(dict)
        for line, name in event.elements:
            positions = self._find(name)
            if positions is None:
                cause = f"contingency {event.label} names {name}, which is not in the case"
                faults.append(Fault(cause, self._file, line))
            elif not positions:
                self.idle_uses.append(f"{name} ({event.label})")
            else:
                lost[type(name)].update(dict.fromkeys(positions))
        return Contingency(event.label, tuple(lost[BranchName]), tuple(lost[UnitName]))


def _branch_outages(
    network: Network, chosen: Iterable[int] | None = None
) -> tuple[Contingency, ...]:
    branches, number = network.branches, network.buses.number
    row, a, b = (
        column.tolist()
        for column in (branches.row, number[branches.from_bus], number[branches.to_bus])
    )
    return tuple(
        Contingency(f"branch_{row[i]}_{a[i]}-{b[i]}", branches=(i,))
        for i in (range(len(branches)) if chosen is None else chosen)
    )


def _unit_outages(network: Network) -> tuple[Contingency, ...]:
    units = network.generators
    # Among the units, only dispatchable loads do not regulate.
    chosen = np.flatnonzero(network.is_unit & units.regulates).tolist()
    bus, ids = network.buses.number[units.bus].tolist(), units.id.tolist()
    labels = [f"unit_{bus[i]}_{re.sub('[^A-Za-z0-9]', '-', ids[i])}" for i in chosen]
    uses = Counter(labels)
    return tuple(
        Contingency(label if uses[label] == 1 else f"{label}_{units.row[i]}", generators=(i,))
        for i, label in zip(chosen, labels, strict=True)
    )


def _branch_rows(
    network: Network, rows: Sequence[int]
) -> tuple[tuple[Contingency, ...], tuple[str, ...]]:
    position = {row: i for i, row in enumerate(network.branches.row.tolist())}
    total = len(position) + len(network.idle.branches)
    if wrong := [str(row) for row in rows if not (isinstance(row, Integral) and 0 < row <= total)]:
        raise InputError(f"outages are rows 1 to {total} of the branch table, not {listing(wrong)}")
    distinct = list(dict.fromkeys(rows))
    warnings = []
    if idle := [str(row) for row in distinct if row not in position]:
        warnings.append(f"Out of service already, and skipped: branch row {listing(idle)}.")
    chosen = [position[row] for row in distinct if row in position]
    return _branch_outages(network, chosen), tuple(warnings)
