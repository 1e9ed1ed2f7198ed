"""The state after an event, as part of a model. The caller ties it to the base case."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from gridward.ac.model.state import AcState, ModelNetwork, PenaltyTiers
from gridward.arrays import Floats, Ints
from gridward.grid.contingency_set import ContingencySet
from gridward.grid.network import Network
from gridward.grid.state import State
from gridward.linalg.condensed import EMPTY
from gridward.nlp.model import Model, Stage

# With this share of the rating as ε, an overload is priced to within 0.005 %.
_ROUNDING = 0.01


@dataclass(frozen=True, eq=False)
class StartPoint:
    """A state to start from, its balance slacks, and which limits a model of it needs."""

    state: State
    delta: float
    p_mismatch: Floats
    q_mismatch: Floats
    overload: Floats  # by branch
    monitored: Ints  # the branches whose ratings are in the model
    soft: Ints  # the buses that may have a balance slack


def angle_references(network: Network, contingency_set: ContingencySet, k: int) -> Ints:
    """A bus in each surviving piece. The first is in the piece that δ balances."""
    buses, origin = network.buses, contingency_set.origin[k]
    references = np.flatnonzero(buses.is_reference)
    references = references[~np.isin(references, contingency_set.separated[k])]
    if origin < 0:
        return references
    is_struck = buses.island[references] == buses.island[origin]
    return np.array(
        [*(references[is_struck] if is_struck.any() else [origin]), *references[~is_struck]]
    )


class EventState:
    """Voltages, balances and switched shunts under emergency limits, without the lost elements.

    Under the operator's rules the shunts stay where `start` has them.
    `load` is net of whatever generation is constant. `vm_bounds` may be tighter than the
    emergency limits. Add the other injections to `ac`, then the limits, and then `close`.
    """

    def __init__(
        self,
        model: Model,
        grid: ModelNetwork,
        name: Hashable,
        contingency_set: ContingencySet,
        k: int,
        start: State,
        load: tuple[Floats, Floats],
        vm_bounds: tuple[Floats, Floats],
    ) -> None:
        buses, every = grid.network.buses, np.arange(len(start.vm))
        self._opened, de_energised = contingency_set.opened[k], contingency_set.de_energised[k]
        self._references = angle_references(grid.network, contingency_set, k)
        lit = np.ones(len(every))
        lit[de_energised] = 0.0

        freedom = np.full(len(every), np.inf)
        freedom[self._references] = freedom[de_energised] = freedom[
            contingency_set.separated[k][:1]
        ] = 0.0
        va_bounds = start.va - freedom, start.va + freedom
        va = model.variables((name, "va"), every, *va_bounds, start.va, Stage.BLOCK)
        lower, upper = (np.where(lit, bound, 0.0) for bound in vm_bounds)
        vm = model.variables((name, "vm"), every, lower, upper, start.vm, Stage.BLOCK)
        self.ac = AcState(model, grid, name, va, vm, (lit * load[0], lit * load[1]))
        at = np.flatnonzero(lit * (buses.switched_b_max - buses.switched_b_min))
        b = start.switched_b[at]
        b_bounds = buses.switched_b_min[at], buses.switched_b_max[at]
        self.ac.add_switched_shunts(
            at, *(b_bounds if contingency_set.rules.has_recourse else (b, b)), b
        )

    def limit_flows(
        self, branches: Ints, tiers: PenaltyTiers | None, overload: Floats, margin: float = 0.0
    ) -> Ints:
        """Emergency ratings on these branches; soft, from `overload`, where there are `tiers`."""
        rating = self.ac.grid.network.branches.emergency_rating[branches] - margin
        rows = self.ac.limit_flows(branches, rating, _ROUNDING * rating + 1e-6)
        if tiers is not None:
            self.ac.soften_flow_limits(branches, rows, tiers, overload)
        return rows

    def close(self) -> None:
        """The balance that δ settles is left for the border, where δ is there to pivot on."""
        ac, order = self.ac, self.ac.grid.order
        ac.close(self._opened)
        p_row = ac.p_row.copy()
        p_row[self._references[:1]] = EMPTY
        ac.model.add_blocks(
            np.column_stack([ac.va[order], ac.vm[order]]),
            np.column_stack([p_row[order], ac.q_row[order]]),
        )
