"""A network with its rows in an order that depends on its data alone.

Rounding follows the order of the rows, and a search that is not convex can turn a last digit into
another answer. So security studies run on the sorted network, whatever order the file has.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gridward.arrays import Floats, Ints
from gridward.grid.costs import no_costs, with_curves
from gridward.grid.injections import BusElements
from gridward.grid.network import CostCurves, Network
from gridward.grid.network_change import Contingency
from gridward.grid.rows import rows_of, state_rows
from gridward.grid.state import State


@dataclass(frozen=True, eq=False)
class Sorting:
    """A permutation of each table: for each position in the sorted network, that in the file's."""

    buses: Ints
    branches: Ints
    generators: Ints
    loads: Ints
    shunts: Ints
    fixed_generators: Ints

    @classmethod
    def of(cls, network: Network) -> Self:
        """The order by bus number, then by electrical data, and last by id."""
        number, lines, units = network.buses.number, network.branches, network.generators
        # Circuits and unit ids come last, since MATPOWER's follow the order of the rows.
        branches = _order(
            number[lines.from_bus],
            number[lines.to_bus],
            lines.impedance.real,
            lines.impedance.imag,
            lines.charging,
            lines.tap,
            lines.shift,
            lines.rating,
            lines.emergency_rating,
            lines.circuit,
        )
        generators = _order(
            number[units.bus],
            network.is_unit,
            units.p_max,
            units.p_min,
            units.q_max,
            units.q_min,
            *_cost_columns(units.p_cost),
            units.participation,
            network.stored.p,
            units.id,
        )
        return cls(
            buses=_order(number),
            branches=branches,
            generators=generators,
            loads=_element_order(number, network.loads),
            shunts=_element_order(number, network.shunts),
            fixed_generators=_element_order(number, network.fixed_generators),
        )

    def state(self, state: State) -> State:
        """A state of the file's network, in the order of the sorted one."""
        return state_rows(state, self.buses, self.branches, self.generators)

    def contingencies(self, contingencies: Sequence[Contingency]) -> list[Contingency]:
        """The contingencies in their own order, but with the positions of the sorted network."""
        position = {table: np.argsort(order).tolist() for table, order in vars(self).items()}
        return [each.renumbered(position) for each in contingencies]

    def network(self, network: Network) -> Network:
        """The sorted network. It has no contingency list, and cannot be edited or exported."""
        bus, branch, unit = map(np.argsort, (self.buses, self.branches, self.generators))
        lines = rows_of(network.branches, self.branches)
        units = rows_of(network.generators, self.generators)
        p_cost, q_cost = (
            curves and with_curves(no_costs(len(unit)), unit, curves)
            for curves in (units.p_cost, units.q_cost)
        )
        held_bus = None if units.held_bus is None else bus[units.held_bus]
        dc_lines = network.dc_lines

        def moved(weights: dict[int, float], position: Ints) -> dict[int, float]:
            return dict(sorted((int(position[at]), weight) for at, weight in weights.items()))

        return replace(
            network,
            buses=rows_of(network.buses, self.buses),
            branches=replace(lines, from_bus=bus[lines.from_bus], to_bus=bus[lines.to_bus]),
            generators=replace(
                units, bus=bus[units.bus], held_bus=held_bus, p_cost=p_cost, q_cost=q_cost
            ),
            loads=rows_of(network.loads, self.loads).renumbered(bus),
            shunts=rows_of(network.shunts, self.shunts).renumbered(bus),
            fixed_generators=rows_of(network.fixed_generators, self.fixed_generators).renumbered(
                bus
            ),
            storage=network.storage.renumbered(bus),
            stored=self.state(network.stored),
            dc_lines=replace(
                dc_lines, from_end=unit[dc_lines.from_end], to_end=unit[dc_lines.to_end]
            ),
            linear_limits=tuple(
                replace(
                    limit,
                    p=moved(limit.p, unit),
                    q=moved(limit.q, unit),
                    flow_from=moved(limit.flow_from, branch),
                    flow_to=moved(limit.flow_to, branch),
                )
                for limit in network.linear_limits
            ),
            contingencies=None,
            source=None,
        )


def contingency_order(contingencies: Sequence[Contingency]) -> Ints:
    """An order of contingencies that depends only on what they change in a sorted network."""
    keys = [
        (
            sorted(each.generators),
            sorted(each.branches),
            sorted(each.fixed_generators),
            sorted(each.loads),
            sorted(each.shunts),
        )
        for each in contingencies
    ]
    return np.array(sorted(range(len(keys)), key=keys.__getitem__), np.int64)


def _order(*columns: np.ndarray) -> Ints:
    return np.lexsort(columns[::-1])


def _element_order(bus_number: Ints, table: BusElements) -> Ints:
    amounts = [part for values in table.amounts().values() for part in (values.real, values.imag)]
    return _order(bus_number[table.bus], *amounts, table.id)


def _cost_columns(curves: CostCurves | None) -> list[Floats]:
    if curves is None:
        return []
    count = len(curves.polynomial)
    owner = np.repeat(np.arange(count), np.diff(curves.start))
    sums = (np.bincount(owner, x, count).astype(float) for x in (curves.cost, curves.output))
    return [*curves.polynomial.T, *sums]
