"""What each contingency does to the network, as the verifier works it out for itself.

Of a `ContingencySet` it reads only what the user asked for: the contingencies as they were given,
the response, the ramp and the rules. What the solvers derived from those is never looked at, so a
state that rests on a wrong derivation is refused.
"""

import threading
from collections.abc import Sequence
from typing import NamedTuple, Self
from weakref import WeakKeyDictionary

import numpy as np

from gridward.arrays import Floats, Ints, Ragged
from gridward.grid.contingency_set import ContingencySet
from gridward.grid.network import Network
from gridward.grid.network_change import Scaling
from gridward.grid.state import State
from gridward.verify.index_lists import IndexPairs
from gridward.verify.islanding import Islanding, LostElements
from gridward.verify.layout import NetworkLayout
from gridward.verify.physics import ContingencyEffects
from gridward.verify.responders import ResponderChoice


class _ScaledElements(NamedTuple):
    """The loads, or the shunts, or the fixed generators, that the contingencies scale."""

    elements: IndexPairs
    growth: Floats  # the factor less one, so −1 for an element that is lost

    @classmethod
    def of(cls, lists: Sequence[Sequence[Scaling]]) -> Self:
        if not any(lists):
            return cls(IndexPairs.of([]), np.empty(0))
        elements = IndexPairs.of([[element for element, _ in each] for each in lists])
        return cls(elements, np.array([factor - 1.0 for each in lists for _, factor in each]))


class Consequences(NamedTuple):
    """Lists with an entry for each contingency. An element may be listed more than once."""

    opened: Ragged  # branches
    removed: Ragged  # generators
    de_energised: Ragged  # buses
    group: Ints  # its row of `participation`
    participation: Floats  # (groups, generators)
    loads: _ScaledElements
    shunts: _ScaledElements
    fixed_generators: _ScaledElements


# A study has one set of contingencies and many verifiers, as for each trial of load shedding.
_known: WeakKeyDictionary[ContingencySet, tuple[NetworkLayout, Consequences]] = WeakKeyDictionary()
_known_lock = threading.Lock()


def consequences_of(network: Network, contingency_set: ContingencySet, base: State) -> Consequences:
    """Worked out once for a set and a layout. Of the base case, only its statuses matter."""
    layout = NetworkLayout.of(network, base)
    with _known_lock:
        known = _known.get(contingency_set)
        if known is None or not known[0].equals(layout):
            known = _known[contingency_set] = layout, _work_out(layout, contingency_set)
    return known[1]


def effects_of(network: Network, found: Consequences) -> ContingencyEffects:
    """The kernel's arrays, in which each scaled element has become a change of demand."""
    loads, shunts, fixed = network.loads, network.shunts, network.fixed_generators
    load, shunt, unit = found.loads.elements, found.shunts.elements, found.fixed_generators.elements
    changed = IndexPairs.join(
        [load.mapped(loads.bus), shunt.mapped(shunts.bus), unit.mapped(fixed.bus)]
    )
    # What each element draws: a constant power, one in proportion to vm, and one to vm².
    demand = np.zeros((len(changed.item), 3), complex)
    first_shunt, first_unit = len(load.item), len(load.item) + len(shunt.item)
    for column, part in enumerate((loads.power, loads.current, loads.admittance)):
        demand[:first_shunt, column] = found.loads.growth * part[load.item]
    demand[first_shunt:first_unit, 2] = found.shunts.growth * shunts.admittance[shunt.item].conj()
    demand[first_unit:, 0] = -found.fixed_generators.growth * fixed.power[unit.item]
    rows = IndexPairs(changed.owner, np.arange(len(demand))).as_lists(len(found.group))
    return ContingencyEffects(
        opened_start=found.opened.start,
        opened=found.opened.items,
        removed_start=found.removed.start,
        removed=found.removed.items,
        de_energised_start=found.de_energised.start,
        de_energised=found.de_energised.items,
        group=found.group,
        participation=found.participation,
        changed_start=rows.start,
        changed_bus=changed.item[rows.items],
        added_demand=demand[rows.items],
    )


def _work_out(layout: NetworkLayout, contingency_set: ContingencySet) -> Consequences:
    listed, rules = contingency_set.contingencies, contingency_set.rules
    count = len(listed)
    opened = IndexPairs.of([each.branches for each in listed])
    tripped = IndexPairs.of([each.generators for each in listed])
    loads = _ScaledElements.of([each.loads for each in listed])
    shunts = _ScaledElements.of([each.shunts for each in listed])
    fixed_generators = _ScaledElements.of([each.fixed_generators for each in listed])

    islanding = Islanding(layout)
    lost = islanding.lost_elements(opened, tripped, count, rules.keeps_separated_buses)
    ends = np.column_stack([layout.from_bus[opened.item], layout.to_bus[opened.item]])
    struck = IndexPairs.join(
        [
            IndexPairs(opened.owner.repeat(2), ends.ravel()),
            tripped.mapped(layout.generator_bus),
            loads.elements.mapped(layout.load_bus),
            shunts.elements.mapped(layout.shunt_bus),
            fixed_generators.elements.mapped(layout.fixed_generator_bus),
        ]
    )
    response = contingency_set.responders_of or contingency_set.response
    choice = ResponderChoice(layout, islanding.island, response, contingency_set.ramp, rules)
    removed = lost.generators.as_lists(count)
    group, participation = choice.participation(
        _balanced_islands(layout, islanding.island, struck, lost, count),
        struck.as_lists(count),
        removed,
    )
    de_energised = lost.separated_buses
    if rules.keeps_separated_buses:
        de_energised = IndexPairs.of([])
    return Consequences(
        opened=lost.branches.as_lists(count),
        removed=removed,
        de_energised=de_energised.as_lists(count),
        group=group,
        participation=participation,
        loads=loads,
        shunts=shunts,
        fixed_generators=fixed_generators,
    )


def _balanced_islands(
    layout: NetworkLayout, island: Ints, struck: IndexPairs, lost: LostElements, count: int
) -> Ints:
    """For each contingency, the island that its δ balances, or −1.

    That is the island of the first struck bus that survives. If none does, it is that of the
    first removed generator whose bus survives, which is the far end of a DC line.
    """
    by_position = lost.generators.item.argsort()
    generators = IndexPairs(lost.generators.owner[by_position], lost.generators.item[by_position])
    reached = IndexPairs.join([struck, generators.mapped(layout.generator_bus)])
    # Each pair of a contingency and a bus becomes one integer. The last is beyond them all.
    buses, separated = len(island), lost.separated_buses
    lost_keys = np.sort(np.append(separated.owner * buses + separated.item, count * buses))
    keys = reached.owner * buses + reached.item
    surviving = reached.take(lost_keys[lost_keys.searchsorted(keys)] != keys)
    with_survivor, first = np.unique(surviving.owner, return_index=True)
    islands = np.full(count, -1)
    islands[with_survivor] = island[surviving.item[first]]
    return islands
