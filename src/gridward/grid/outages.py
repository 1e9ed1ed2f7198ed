"""Resolves contingencies against a network: what each takes with it, and who responds.

After a contingency, each responding generator produces clip(p0 + α·δ, p_min, p_max), where α is its
participation factor and the one number δ balances the grid. The response model and the rules choose
the generators whose α is not zero.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import chain

import numpy as np

from gridward.arrays import Complexes, Floats, Ints, Ragged
from gridward.grid.contingency_set import BusChanges, ContingencySet
from gridward.grid.draft import participation_by_size
from gridward.grid.network import Network
from gridward.grid.network_change import Contingency
from gridward.grid.rules import Rules, rules_for
from gridward.grid.topology import Topology
from gridward.options import Response

# The corrective range where neither the case nor the user gives one, as a share of Pmax.
DEFAULT_RAMP = 0.1
# Under the `area` response, the participation of units outside the contingency's areas is scaled
# by this. They then stand still, to within the tolerance, until those inside are at their limits.
_OUTSIDE_SHARE = 1e-7


def resolve_contingencies(
    network: Network,
    contingencies: Sequence[Contingency],
    response: Response,
    ramp: float = math.nan,
    rules: Rules | None = None,
) -> ContingencySet:
    """Work out each contingency's consequences for the topology, and its responders."""
    topology, rules = Topology(network), rules or rules_for(network)
    responders = _Responders(network, response, ramp, rules)
    opened, removed, separated, origin, group = [], [], [], [], []
    for contingency in contingencies:
        struck = topology.struck(contingency.branches, contingency.generators)
        if contingency.changes_injections:
            struck += topology.injection_buses(contingency)
        branches, generators, buses = topology.cascade(contingency, rules.keeps_separated_buses)
        reached = chain(struck, topology.struck(branches, sorted(generators)))
        opened.append(sorted(branches))
        removed.append(sorted(generators))
        separated.append(sorted(buses))
        origin.append(next((bus for bus in reached if bus not in buses), -1))
        group.append(responders.group(struck, origin[-1], generators))
    de_energised = [[]] * len(separated) if rules.keeps_separated_buses else separated
    return ContingencySet(
        contingencies=tuple(contingencies),
        response=response,
        opened=_ragged(opened),
        removed=_ragged(removed),
        separated=_ragged(separated),
        de_energised=_ragged(de_energised),
        group=np.array(group, np.int64),
        participation=np.array(responders.rows).reshape(-1, len(network.generators)),
        origin=np.array(origin, np.int64),
        ramp=ramp,
        stars=np.flatnonzero(network.is_star),
        rules=rules,
        bus_changes=bus_changes_of(network, contingencies, de_energised),
    )


def bus_changes_of(
    network: Network, contingencies: Sequence[Contingency], de_energised: Sequence[Sequence[int]]
) -> BusChanges | None:
    """The changes of loads, shunts and fixed generation, summed by bus. None if there are none."""
    if not any(each.changes_injections for each in contingencies):
        return None
    loads, shunts, fixed = network.loads, network.shunts, network.fixed_generators
    buses, amounts = [], [np.empty((0, 3), complex)]
    for contingency, without_voltage in zip(contingencies, de_energised, strict=True):
        drawn: dict[int, Complexes] = defaultdict(lambda: np.zeros(3, complex))
        for i, factor in contingency.loads:
            parts = np.array([loads.power[i], loads.current[i], loads.admittance[i]])
            drawn[int(loads.bus[i])] += (factor - 1) * parts
        for i, factor in contingency.shunts:
            drawn[int(shunts.bus[i])][2] += (factor - 1) * shunts.admittance[i].conjugate()
        for i, factor in contingency.fixed_generators:
            drawn[int(fixed.bus[i])][0] -= (factor - 1) * fixed.power[i]
        buses.append(sorted(drawn.keys() - set(without_voltage)))
        amounts += [drawn[bus][None] for bus in buses[-1]]
    power, current, admittance = np.concatenate(amounts).T.copy()
    return BusChanges(_ragged(buses), power, current, admittance)


def corrective_range(network: Network, ramp: float) -> Floats:
    """How far each generator may be redispatched after a contingency.

    That is `ramp` times Pmax. If `ramp` is NaN, it is the case's ten-minute ramp where it has one,
    and else `DEFAULT_RAMP` times Pmax.
    """
    units = network.generators
    size = participation_by_size(units.p_max)
    reach = size * (DEFAULT_RAMP if math.isnan(ramp) else ramp)
    if math.isnan(ramp) and units.ramp is not None:
        whole_range = participation_by_size(units.p_max - units.p_min)
        reach = np.where(units.ramp > 0, np.minimum(units.ramp, whole_range), reach)
    return reach * network.is_unit


def lost_power(
    network: Network, contingency_set: ContingencySet, p: Floats
) -> tuple[Floats, Floats]:
    """The real load and the generation that each contingency takes away from the dispatch `p`.

    Load is counted at 1 pu, and fixed generation as generation. An increase is a negative loss.
    """
    units, count = network.generators, len(contingency_set)
    output = np.where(network.is_unit, p, 0.0)

    def total(lists: Ragged, values: Floats) -> Floats:
        return np.bincount(lists.owners, values[lists.items], count).astype(np.float64)

    generation = total(contingency_set.removed, output)
    if contingency_set.rules.keeps_separated_buses:
        # The units of separated buses are not `removed`, but the rest of the grid loses them.
        at_buses = np.bincount(units.bus, output, len(network.buses)).astype(np.float64)
        generation += total(contingency_set.separated, at_buses)
        for k in np.flatnonzero(contingency_set.separated.sizes).tolist():
            twice = contingency_set.removed[k][
                np.isin(units.bus[contingency_set.removed[k]], contingency_set.separated[k])
            ]
            generation[k] -= output[twice].sum()
    load = total(contingency_set.separated, network.buses.load().real)
    generation += total(contingency_set.separated, network.buses.fixed_generation.real)
    if contingency_set.bus_changes is not None:
        loads, fixed = network.loads, network.fixed_generators
        drawn, injected = loads.nominal.real, fixed.power.real
        for k, contingency in enumerate(contingency_set.contingencies):
            separated = contingency_set.separated[k]  # what is there has been counted in full
            for i, factor in contingency.loads:
                load[k] += (1 - factor) * drawn[i] * (loads.bus[i] not in separated)
            for i, factor in contingency.fixed_generators:
                generation[k] += (1 - factor) * injected[i] * (fixed.bus[i] not in separated)
    return load, generation


def slack_units(network: Network, island: int, removed: Iterable[int] = ()) -> Ints:
    """The units at an island's reference bus or, failing those, at the bus of its largest unit."""
    units, buses = network.generators, network.buses
    running = network.is_unit & (buses.island[units.bus] == island)
    running[list(removed)] = False
    chosen = running & buses.is_reference[units.bus]
    if running.any() and not chosen.any():
        largest = np.argmax(np.where(running, units.p_max, -np.inf))
        chosen = running & (units.bus == units.bus[largest])
    producing = chosen & (units.p_max > 0)
    return np.flatnonzero(producing if producing.any() else chosen)


def _ragged(lists: Sequence[Sequence[int]]) -> Ragged:
    """As `Ragged.of`, but without making an array of each of many short lists."""
    start = np.cumsum([0, *map(len, lists)], dtype=np.int64)
    return Ragged(start, np.fromiter(chain.from_iterable(lists), np.int64, start[-1]))


class _Responders:
    """The distinct rows of participation factors. Contingencies with equal rows share one."""

    def __init__(self, network: Network, response: Response, ramp: float, rules: Rules) -> None:
        self._network, self._response, self._rules = network, response, rules
        self._shares = network.generators.participation
        if response == "corrective":
            self._shares = corrective_range(network, ramp)
        self._area = network.buses.area.tolist()
        self._island = network.buses.island.tolist()
        self._groups: dict[object, tuple[int, set[int]]] = {}
        self.rows: list[Floats] = []

    def group(self, struck: list[int], origin: int, removed: set[int]) -> int:
        """The row for a contingency whose elements stand at the buses `struck`."""
        island = self._island[origin] if origin >= 0 else -1
        if self._response == "slack":
            row, members = self._slack(island, frozenset())
            return self._slack(island, frozenset(removed))[0] if members <= removed else row
        if self._response == "corrective":
            return self._droop(None, island)[0]
        areas = frozenset(self._area[bus] for bus in struck)
        if self._response == "area":
            return self._areas_first(areas, island)
        if self._rules.responders == "island":
            return self._droop(None, island)[0]
        if self._rules.responders == "struck areas":
            return self._droop(areas, None)[0]
        row, members = self._droop(areas, island)
        return self._droop(None, island)[0] if members <= removed else row

    def _slack(self, island: int, removed: frozenset[int]) -> tuple[int, set[int]]:
        key = island, removed if island >= 0 else frozenset()
        if key not in self._groups:
            units = slack_units(self._network, island, removed)
            row = np.zeros(len(self._network.generators))
            row[units] = 1 / max(len(units), 1)
            self._add(key, row)
        return self._groups[key]

    def _droop(self, areas: frozenset[int] | None, island: int | None) -> tuple[int, set[int]]:
        """The row of the units in these areas and this island (None for any), and who can move."""
        if (areas, island) not in self._groups:
            buses, units = self._network.buses, self._network.generators
            responds = self._network.is_unit.copy()
            if areas is not None:
                responds &= np.isin(buses.area[units.bus], list(areas))
            if island is not None:
                responds &= buses.island[units.bus] == island
            self._add((areas, island), np.where(responds, self._shares, 0.0))
        return self._groups[areas, island]

    def _areas_first(self, areas: frozenset[int], island: int) -> int:
        if (areas, island) not in self._groups:
            buses, units = self._network.buses, self._network.generators
            responds = self._network.is_unit & (buses.island[units.bus] == island)
            weight = np.where(np.isin(buses.area[units.bus], list(areas)), 1.0, _OUTSIDE_SHARE)
            self._add((areas, island), responds * weight * self._shares)
        return self._groups[areas, island][0]

    def _add(self, key: object, row: Floats) -> None:
        units = self._network.generators
        movable = (row > 0) & ((units.p_max > units.p_min) | (self._response == "slack"))
        self._groups[key] = len(self.rows), set(np.flatnonzero(movable).tolist())
        self.rows.append(row)
