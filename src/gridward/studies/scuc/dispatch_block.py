"""The dispatch of one scenario, as a part of a program. Equation numbers are as in `model`.

    Σ output + Σ supply + Σ shed = Σ load                      in each island and step      (1g)
    Σ shed ≤ ε · Σ load                                        over the horizon             (1h)
    |OTDF[line, outage] · injection| ≤ limit + overload                               (1i), (1m)

Line limits are lazy rows: `violated` finds those that a point violates, and `rows` writes them. The
outage of a bridge is a limit of zero on the bridge, so that each side balances.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from gridward.ac.distribution_factors import INTACT, DistributionFactors
from gridward.arrays import Bools, Floats, Ints
from gridward.grid.commitment import Dispatch, Instance, Scenario
from gridward.parallel.scheduler import chunks
from gridward.studies.scuc.aggregation import UnitAggregates
from gridward.studies.scuc.builder import ABSENT, ProgramBuilder, values_of
from gridward.studies.scuc.line_limits import LineLimits
from gridward.studies.scuc.production import add_production
from gridward.studies.scuc.switching import CommitmentColumns
from gridward.twostage.program import LinearRows

# The column of the load-shedding allowance ε counts in this unit. Its cost is then about that of
# committing a generator, so that one trust region suits all the multipliers of `dual`.
SHED_ALLOWANCE_UNIT = 1e-4
# MW. Above the solver's tolerance on a row that it holds, and below the verifier's.
OVERLOAD_TOL = 3e-5
_LINES_A_ROUND = 5  # in each step. Neighbouring lines overload together, and are relieved together
_SCREENED_AT_ONCE = 2_000_000  # pairs of a line and an outage


class DispatchBlock:
    """Adds a scenario's dispatch to a builder, and reads flows, dispatch and LMPs from a point."""

    def __init__(
        self,
        builder: ProgramBuilder,
        instance: Instance,
        factors: DistributionFactors,
        scenario: Scenario,
        commitment: CommitmentColumns,
        shed_allowance: Ints,
    ) -> None:
        self.scenario, self.on, self._factors = scenario, commitment.on, factors
        self._hours = instance.step_hours
        units, supplies, reserves = instance.units, scenario.supplies, scenario.reserves
        constant = (self.on == self.on[:, :1]).all(axis=1)
        self._aggregates = aggregates = UnitAggregates(
            builder, instance, scenario, self.on, constant
        )
        self._above, self._reserve = add_production(
            builder, units, scenario, commitment, aggregates.units
        )
        in_use = (supplies.low != 0) | (supplies.high != 0)
        self._supply = builder.columns(in_use, supplies.low, supplies.high, supplies.cost)
        sheddable = scenario.sheddable
        self._shed = _priced(builder, sheddable > 0, sheddable, scenario.shed_cost)
        if shed_allowance != ABSENT:
            budget = SHED_ALLOWANCE_UNIT * sheddable.sum()
            builder.rows(True, [(1, self._shed), (-budget, shed_allowance)])

        amount, cost = reserves.amount, reserves.shortfall_cost[:, None]
        short = _priced(builder, amount > 0, amount, cost)
        builder.rows(amount > 0, [(1, self._reserve.swapaxes(0, 1)), (1, short)], amount, np.inf)
        limited = np.isfinite(scenario.limit) | np.isfinite(scenario.emergency_limit)
        self._overload = _priced(builder, limited, np.inf, scenario.overload_cost)
        self._monitored = np.flatnonzero(limited.any(axis=1))
        lines = instance.outaged_lines if instance.preventive else np.empty(0, np.int64)
        self._preventive_outages = np.unique(lines)
        self._area = area = instance.balance_area

        sources = [
            *self._by_bus(builder, instance.network.generators.bus),
            (supplies.bus, 1.0, self._supply),
            (np.arange(len(sheddable)), 1.0, self._shed),
        ]
        demand = np.zeros((area.max() + 1, instance.steps))
        np.add.at(demand, area, scenario.load)
        self._balance = builder.rows(np.ones(demand.shape, bool), [], demand, demand)
        # Net generation at each bus and step, as rows of a matrix over the columns.
        injections = ProgramBuilder()
        injections.width = builder.width
        places = injections.rows(np.ones(sheddable.shape, bool), [])
        for bus, coefficients, columns in sources:
            builder.add(self._balance[area[bus]], [(coefficients, columns)])
            injections.add(places[bus], [(coefficients, columns)])
        self._injections = injections.matrix()

    def _by_bus(self, builder: ProgramBuilder, bus: Ints) -> list[tuple[Ints, ArrayLike, Ints]]:
        """The units' output. Where a bus has several, one column sums it to keep limits short."""
        p_min = self.scenario.offers.p_min
        crowded = np.bincount(bus, minlength=len(self._shed)) > 2
        crowded &= bool(len(self._monitored))
        summed = np.repeat(crowded[:, None], p_min.shape[1], axis=1)
        total = builder.columns(summed, -np.inf)
        rows = builder.rows(summed, [(-1, total)], 0, 0)
        builder.add(rows[bus], [(p_min, self.on), (1, self._above)])
        builder.add(rows[self._aggregates.bus], [(1, self._aggregates.above)])
        alone = ~crowded[bus, None]
        return [
            (bus, p_min * alone, self.on),
            (bus, 1.0 * alone, self._above),
            (
                self._aggregates.bus,
                1.0 * ~crowded[self._aggregates.bus, None],
                self._aggregates.above,
            ),
            (np.arange(len(total)), 1.0, total),
        ]

    def make_elastic(self, builder: ProgramBuilder) -> None:
        """Allow imbalances and overloads at a cost of 1 a MW, so that the LP measures
        infeasibility.
        """
        self._overload = builder.columns(np.ones(self._overload.shape, bool), cost=1.0)
        for sign in (1, -1):
            builder.add(self._balance, [(sign, builder.columns(self._balance >= 0, cost=1.0))])

    def dispatch(self, z: Floats) -> Dispatch:
        """The dispatch at the point z."""
        on = values_of(self.on, z) > 0.5
        above, reserve = (np.maximum(values_of(c, z), 0) for c in (self._above, self._reserve))
        above[self._aggregates.units] = self._aggregates.disaggregated(z, on)
        output = on * (self.scenario.offers.p_min + above)
        supply, shed = values_of(self._supply, z) + 0.0, np.maximum(values_of(self._shed, z), 0)
        return Dispatch(on, output, np.where(on, reserve, 0.0), supply, shed)

    def flows(self, z: Floats) -> Floats:
        """(L, T): the flows at the point z, in the intact network."""
        generation = self._injections @ z[: self._injections.shape[1]]
        load = self.scenario.load
        return self._factors.flows(generation.reshape(load.shape) - load)

    def violated(self, z: Floats, outage: int = INTACT) -> LineLimits:
        """The limits that z violates most: after this outage, or for `INTACT` in the intact network
        and after every preventive contingency.
        """
        if not len(self._monitored) and outage == INTACT:
            return LineLimits.of([])
        flows, scenario = self.flows(z), self.scenario
        paid = values_of(self._overload, z)
        if outage == INTACT:
            excess = np.abs(flows) - scenario.limit - paid
            cause = np.full(excess.shape, INTACT)
            for step, worst, lost in self._worst_outages(flows):
                lines = self._monitored
                worst = worst - scenario.emergency_limit[lines, step] - paid[lines, step]
                cause[lines, step] = np.where(worst > excess[lines, step], lost, cause[lines, step])
                excess[lines, step] = np.maximum(worst, excess[lines, step])
        else:
            lodf, splits = self._factors.lodf(np.array([outage]))
            excess = np.abs(flows + lodf * flows[outage]) - scenario.emergency_limit - paid
            cause = np.where(self.unaffected(lodf), INTACT, outage)
            if splits[0]:
                excess[outage], cause[outage] = np.abs(flows[outage]) - paid[outage], outage
        line = np.argsort(-excess, axis=0)[:_LINES_A_ROUND]
        steps = np.broadcast_to(np.arange(excess.shape[1]), line.shape)
        over = excess[line, steps] > OVERLOAD_TOL
        return LineLimits(line[over], cause[line, steps][over], steps[over])

    def unaffected(self, lodf: Floats) -> Bools:
        """(L, T): the limits that are the same after an outage with this LODF as before it."""
        return (lodf == 0) & (self.scenario.emergency_limit == self.scenario.limit)

    def is_secure(self, flows: Floats, outages: Ints) -> Bools:
        """For each outage, whether a dispatch with these flows keeps every limit after it."""
        lodf, splits = self._factors.lodf(outages)
        kept = ~splits | (np.abs(flows[outages]).max(axis=1) <= OVERLOAD_TOL)
        for flow, limit in zip(flows.T, self.scenario.emergency_limit.T, strict=True):
            after = np.abs(flow[:, None] + lodf * flow[outages])
            kept &= (after <= limit[:, None] + OVERLOAD_TOL).all(axis=0)
        return kept

    def _worst_outages(self, flows: Floats) -> Iterator[tuple[int, Floats, Ints]]:
        """For a step and some outages: each watched line's largest flow, and the outage of it."""
        lines = self._monitored
        for lost in chunks(self._preventive_outages, max(_SCREENED_AT_ONCE // len(flows), 1)):
            lodf = self._factors.lodf(lost)[0][lines]
            for step in range(flows.shape[1]):
                after = np.abs(flows[lines, step, None] + lodf * flows[lost, step])
                yield step, after.max(axis=1), lost[after.argmax(axis=1)]

    def rows(self, limits: LineLimits, width: int) -> tuple[LinearRows, Ints]:
        """The rows of these limits, and for each row its limit. A soft limit takes two rows."""
        scenario, line, step = self.scenario, limits.line, limits.step
        otdf = self._otdf_rows(limits)
        matrix, offset = otdf @ self._injections, otdf @ scenario.load.ravel()
        matrix.resize(len(limits), width)
        after = np.where(line == limits.outage, 0.0, scenario.emergency_limit[line, step])
        limit = np.where(limits.outage == INTACT, scenario.limit[line, step], after)
        soft = np.flatnonzero(self._overload[line, step] != ABSENT)
        entries = (np.ones(len(soft)), (soft, self._overload[line, step][soft]))
        relief = sparse.csr_array(entries, shape=matrix.shape)
        lower = offset - limit
        lower_of_soft, lower[soft] = lower[soft], -np.inf
        forward = LinearRows(matrix - relief, lower, offset + limit)
        backward = LinearRows((matrix + relief)[soft], lower_of_soft, np.full(len(soft), np.inf))
        return LinearRows.stacked([forward, backward]), np.r_[: len(limits), soft]

    def _otdf_rows(self, limits: LineLimits) -> sparse.csr_array:
        """Each limit's flow from the injections of all buses and steps."""
        pairs, which = np.unique([limits.line, limits.outage], axis=1, return_inverse=True)
        factors = sparse.csr_array(self._factors.otdf(pairs[0], pairs[1]))[which.ravel()]
        steps = self.scenario.load.shape[1]
        places = factors.indices * steps + np.repeat(limits.step, np.diff(factors.indptr))
        shape = (len(limits), self.scenario.load.size)
        return sparse.csr_array((factors.data, places, factors.indptr), shape=shape)

    def lmps(self, row_duals: Floats, limits: LineLimits) -> Floats:
        """(B, T): the LMPs in $/MWh, from an LP's duals. `limits` are those of its last rows."""
        scenario = self.scenario
        lmp = row_duals[self._balance][self._area]
        if len(limits):
            lmp = lmp + (row_duals[-len(limits) :] @ self._otdf_rows(limits)).reshape(lmp.shape)
        # More load at a bus that is shed in full is shed as well.
        cap = np.where((scenario.load >= 0) & (scenario.shed_cost > 0), scenario.shed_cost, np.inf)
        return np.minimum(lmp, cap) / self._hours + 0.0


def _priced(builder: ProgramBuilder, where: Bools, most: Floats | float, cost: Floats) -> Ints:
    """Slack columns at a price, except where the price is infinite."""
    allowed = np.isfinite(cost)
    return builder.columns(where & allowed, 0, most, np.where(allowed, cost, 0))
