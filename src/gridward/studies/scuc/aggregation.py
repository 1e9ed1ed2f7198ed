"""Groups of units that share one output variable in the model, with no loss of accuracy.

A unit that is on all day may follow any path within its range and its ramps. The paths of several
such units sum to exactly the paths of one larger unit if their ranges and ramps are in proportion.
They do so too if no unit can cross its range within the horizon: the rest of a range then only
shifts the whole path. Such units at one bus and one price form an aggregate, whose output above its
minimum, p, obeys

    0 ≤ p_t ≤ Σ_g range_g · u_g        −Σ_g ramp_down_g · u_g ≤ p_t − p_{t−1} ≤ Σ_g ramp_up_g · u_g
"""

import numpy as np

from gridward.arrays import Bools, Floats, Ints
from gridward.grid.commitment import Instance, Scenario
from gridward.studies.scuc.builder import ABSENT, ProgramBuilder, Term, earlier, values_of


class UnitAggregates:
    """Finds a scenario's aggregates, and adds their variables and constraints.

    `units` lists their members. `above` (aggregates, T) has the columns of their outputs, and `bus`
    their buses.
    """

    def __init__(
        self,
        builder: ProgramBuilder,
        instance: Instance,
        scenario: Scenario,
        on: Ints,
        constant: Bools,
    ) -> None:
        units, unit_bus = instance.units, instance.network.generators.bus
        offers, steps = scenario.offers, on.shape[1]
        span, slope = offers.widths[0, :, 0], offers.slopes[0, :, 0]
        up, down = np.minimum(offers.ramp_up, span), np.minimum(offers.ramp_down, span)
        eligible = constant & (units.initial_steps == 0) & ~scenario.reserves.eligible.any(axis=0)
        eligible &= (up > 0) & (offers.widths[1:] == 0).all(axis=(0, 2))
        eligible &= (np.ptp(offers.widths[0], axis=1) == 0) & (
            np.ptp(offers.slopes[0], axis=1) == 0
        )
        eligible = np.flatnonzero(eligible & ~offers.p_min_changes.any(axis=1))
        crossing = np.minimum(span[eligible] / np.maximum(up, down)[eligible], steps - 1)
        shapes = np.round([down[eligible] / up[eligible], crossing], 10)
        traits = np.vstack([unit_bus[eligible], slope[eligible], shapes])
        _, kind, sizes = np.unique(traits, axis=1, return_inverse=True, return_counts=True)
        shared = sizes[kind.ravel()] > 1
        self.units: Ints = eligible[shared]
        _, first, self._aggregate = np.unique(kind.ravel()[shared], True, True)
        self._span, self._up = span[self.units], up[self.units]
        leaders = self.units[first]
        self.bus = unit_bus[leaders]

        each, hourly = np.ones(len(leaders), bool), np.ones((len(leaders), steps), bool)
        most = np.bincount(self._aggregate, self._span, len(leaders))
        self.above = builder.columns(hourly, 0, most[:, None], slope[leaders, None])
        range_, ramp = (builder.columns(each, 0, most) for _ in range(2))
        for total, parts in ((range_, self._span), (ramp, self._up)):
            rows = builder.rows(each, [(-1, total)], 0, 0)
            builder.add(rows[self._aggregate], [(parts, on[self.units, 0])])
        builder.rows(hourly, [(1, self.above), (-1, range_[:, None])])
        before = earlier(self.above)
        for sign, limit in ((1, up[leaders]), (-1, down[leaders])):
            scale = (limit / up[leaders])[:, None]
            terms: list[Term] = [(sign, self.above), (-sign, before), (-scale, ramp[:, None])]
            builder.rows((before != ABSENT) & (limit < span[leaders])[:, None], terms)

    def disaggregated(self, z: Floats, on: Bools) -> Floats:
        """(members, T): each member's output above its minimum. It moves in proportion to its ramp,
        at a level that fits its range.
        """
        path, running = np.maximum(values_of(self.above, z), 0), on[self.units, 0]
        level, swing = path.min(axis=1)[self._aggregate], np.ptp(path, axis=1)[self._aggregate]
        moving = self._shares(self._up * running)
        resting = self._shares(np.maximum(self._span - moving * swing, 0) * running)
        return (
            moving[:, None] * (path[self._aggregate] - level[:, None]) + (resting * level)[:, None]
        )

    def _shares(self, sizes: Floats) -> Floats:
        totals = np.bincount(self._aggregate, sizes, len(self.bus))[self._aggregate]
        return sizes / np.where(totals > 0, totals, 1.0)
