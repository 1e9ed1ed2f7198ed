"""The outages of one element each that a network offers."""

import re
from collections import Counter
from collections.abc import Iterable

import numpy as np

from gridward.grid.network import Network
from gridward.grid.network_change import Contingency


def branch_outages(network: Network, chosen: Iterable[int] | None = None) -> list[Contingency]:
    """Of these branches or, by default, of all; three windings then go out together."""
    branches, number = network.branches, network.buses.number
    row, a, b = (
        column.tolist()
        for column in (branches.row, number[branches.from_bus], number[branches.to_bus])
    )
    together = network.three_windings if chosen is None else {}
    lost: dict[str, tuple[int, ...]] = {}
    first_row: dict[int, int] = {}
    for i in range(len(branches)) if chosen is None else chosen:
        label = f"branch_{row[i]}_{a[i]}-{b[i]}"
        if whole := together.get(b[i]):
            ends = "-".join(map(str, whole.buses))
            label = f"transformer_{first_row.setdefault(b[i], row[i])}_{ends}"
        lost[label] = (*lost.get(label, ()), i)
    return [Contingency(branches=each, label=label) for label, each in lost.items()]


def unit_outages(network: Network) -> list[Contingency]:
    units = network.generators
    # Among the units, only dispatchable loads neither regulate nor produce.
    chosen = np.flatnonzero(network.is_unit & (units.regulates | (units.p_max > 0))).tolist()
    bus, ids = network.buses.number[units.bus].tolist(), units.id.tolist()
    labels = [f"unit_{bus[i]}_{re.sub('[^A-Za-z0-9]', '-', ids[i])}" for i in chosen]
    uses = Counter(labels)
    return [
        Contingency(generators=(i,), label=label if uses[label] == 1 else f"{label}_{units.row[i]}")
        for i, label in zip(chosen, labels, strict=True)
    ]
