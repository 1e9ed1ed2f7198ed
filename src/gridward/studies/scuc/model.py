"""The MIP of one scenario, which also serves for each of its contingencies.

It is model (1) of Kim, Anitescu and Zavala, "An Asynchronous Decomposition Algorithm for Security
Constrained Unit Commitment under Contingency Events":

    minimise  Σ (no-load cost · u + start cost · v + production cost) + ρ · ε              (1a)

subject to the rows of `switching`, `production` and `dispatch_block`. ε is the load-shedding
allowance: the share of demand that may be shed. The columns come in an order that lets a method end
the first stage where it likes:

    slow units' u, and ε | their v and w | the fast units' u, v and w | dispatch
                     `n_on`          `n_slow`                  `n_commitment`

Up to `n_slow` the columns are the same in all scenarios, which is (1b) and (1c), and they cost what
is expected over the scenarios.
"""

from functools import cached_property

import numpy as np

from gridward.ac.distribution_factors import DistributionFactors
from gridward.arrays import Floats
from gridward.grid.commitment import Instance
from gridward.studies.scuc.builder import ABSENT, ProgramBuilder
from gridward.studies.scuc.dispatch_block import SHED_ALLOWANCE_UNIT, DispatchBlock
from gridward.studies.scuc.switching import CommitmentBounds, add_status, add_switches
from gridward.twostage.program import LinearRows, Program

ScenarioOutage = tuple[int, int]  # a scenario, and the outaged line or `INTACT`

# The cost of a MW shed in an elastic model, where a MW of overload costs 1. A MW shed relieves a
# line by less than a MW, so only a far lower cost makes the LP shed rather than overload.
_SHED_WEIGHT = 0.01


class ScenarioModel:
    """One scenario's program, with the positions of its parts."""

    def __init__(self, models: "ScenarioModels", position: int, *, elastic: bool = False) -> None:
        """An `elastic` model measures infeasibility: only imbalances, overloads and ε cost."""
        instance, allowed, builder = models.instance, models.bounds, ProgramBuilder()
        units, scenario = instance.units, instance.scenarios[position]
        expected = np.sum([each.weight * each.offers.on_cost for each in instance.scenarios], 0)
        slow_on = add_status(builder, units, allowed, ~units.fast, expected)
        price = instance.shed_allowance_price
        shed_allowance = builder.columns(
            price is not None, 0, 1 / SHED_ALLOWANCE_UNIT, SHED_ALLOWANCE_UNIT * (price or 0.0)
        )
        self.shed_allowance, self.n_on = int(shed_allowance), builder.width
        self._rows_before = {0: 0, self.n_on: 0}
        slow = add_switches(builder, units, allowed, ~units.fast, slow_on)
        self.n_slow = builder.width
        self._rows_before[self.n_slow] = builder.height
        fast_on = add_status(builder, units, allowed, units.fast, scenario.offers.on_cost)
        self.fast_on = np.arange(self.n_slow, builder.width)
        commitment = slow.joined(add_switches(builder, units, allowed, units.fast, fast_on))
        self.n_commitment = builder.width
        self._rows_before[self.n_commitment] = builder.height

        self.block = DispatchBlock(
            builder, instance, models.factors, scenario, commitment, shed_allowance
        )
        priced = builder.width
        if elastic:
            self.block.make_elastic(builder)
        self.program = builder.program()
        if elastic:
            self.program.cost[:priced] = 0.0
            if price is not None:
                self.program.cost[shed_allowance] = (
                    _SHED_WEIGHT * SHED_ALLOWANCE_UNIT * scenario.sheddable.sum()
                )

    def shed_allowance_of(self, z: Floats) -> float:
        """ε at z, in multiples of `SHED_ALLOWANCE_UNIT`."""
        return 0.0 if self.shed_allowance == ABSENT else float(z[self.shed_allowance])

    def with_shed_allowance(self, commitment: Floats, shed_allowance: float) -> Floats:
        """The commitment with at least this allowance."""
        raised = commitment.copy()
        if shed_allowance > self.shed_allowance_of(commitment):
            raised[self.shed_allowance] = shed_allowance
        return raised

    @cached_property
    def least_dispatch_cost(self) -> float:
        """A lower bound on the cost of any dispatch, from the columns' bounds alone."""
        dispatch = self.part(self.n_commitment)
        priced = dispatch.cost != 0
        ends = np.where(dispatch.cost > 0, dispatch.lower, dispatch.upper)
        return float(dispatch.cost[priced] @ ends[priced])

    def part(self, first: int, end: int | None = None) -> Program:
        """The columns between two of the marks, with their rows over all columns up to `end`."""
        program, rows = self.program, self.program.rows
        own = slice(self._rows_before[first], None if end is None else self._rows_before[end])
        cost, lower, upper = (v[first:end] for v in (program.cost, program.lower, program.upper))
        kept = LinearRows(rows.matrix[own, :end], rows.lower[own], rows.upper[own])
        return Program(cost, lower, upper, program.integer[first:end], kept)


class ScenarioModels:
    """Each scenario's model, built on first use. A copy in another process builds its own."""

    def __init__(self, instance: Instance) -> None:
        self.instance = instance
        self.factors = DistributionFactors(instance.network)
        self.bounds = CommitmentBounds.of(instance)
        self._built: dict[tuple[int, bool], ScenarioModel] = {}

    def __reduce__(self) -> tuple[type, tuple[Instance]]:
        return ScenarioModels, (self.instance,)

    def __getitem__(self, position: int) -> ScenarioModel:
        return self.of(position, elastic=False)

    def of(self, position: int, *, elastic: bool) -> ScenarioModel:
        if (position, elastic) not in self._built:
            self._built[position, elastic] = ScenarioModel(self, position, elastic=elastic)
        return self._built[position, elastic]

    @cached_property
    def uses_optimality_cuts(self) -> bool:
        """Whether a master should replace the dispatch by optimality cuts. That pays where few
        binaries govern a large dispatch.
        """
        binaries = self[0].program.integer.sum()
        return not self.instance.preventive and binaries < 0.2 * self.bounds.may_run.size
