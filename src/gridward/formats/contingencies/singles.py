"""Generated contingency lists: the loss of each branch, and of each generator."""

import re
from collections import Counter
from collections.abc import Iterable

import numpy as np

from gridward.arrays import Ints, Texts
from gridward.grid.network import Network
from gridward.grid.network_change import Contingency, Scaling


def branch_outages(network: Network, chosen: Iterable[int] | None = None) -> list[Contingency]:
    """The loss of each `chosen` branch, or by default of each branch.

    By default the windings of a three-winding transformer are lost together.
    """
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
        star = b[i] if b[i] in together else a[i]
        if whole := together.get(star):
            ends = "-".join(map(str, whole.buses))
            label = f"transformer_{first_row.setdefault(star, row[i])}_{ends}"
        lost[label] = (*lost.get(label, ()), i)
    return [Contingency(branches=each, label=label) for label, each in lost.items()]


def unit_outages(network: Network) -> list[Contingency]:
    """The loss of each generator, other than dispatchable loads and the ends of DC lines."""
    units = network.generators
    # Among the units, only dispatchable loads neither regulate nor produce.
    chosen = np.flatnonzero(network.is_unit & (units.regulates | (units.p_max > 0)))
    numbers = network.buses.number[units.bus[chosen]]
    labels = _labels("unit", numbers, units.id[chosen], units.row[chosen])
    return [
        Contingency(generators=(i,), label=label)
        for i, label in zip(chosen.tolist(), labels, strict=True)
    ]


def generator_outages(network: Network) -> list[Contingency]:
    """`unit_outages`, and then the loss of each fixed generator. A negative load is not one."""
    fixed = network.fixed_generators
    rows = np.arange(1, len(fixed) + 1)
    labels = _labels("fixed_generator", network.buses.number[fixed.bus], fixed.id, rows)
    return unit_outages(network) + [
        Contingency(fixed_generators=(Scaling(i),), label=label) for i, label in enumerate(labels)
    ]


def _labels(kind: str, buses: Ints, ids: Texts, rows: Ints) -> list[str]:
    """KIND_BUS_ID for each element, with its row added where that would not be unique."""
    labels = [
        f"{kind}_{bus}_{re.sub('[^A-Za-z0-9]', '-', name)}"
        for bus, name in zip(buses.tolist(), ids.tolist(), strict=True)
    ]
    uses = Counter(labels)
    return [
        label if uses[label] == 1 else f"{label}_{row}"
        for label, row in zip(labels, rows.tolist(), strict=True)
    ]
