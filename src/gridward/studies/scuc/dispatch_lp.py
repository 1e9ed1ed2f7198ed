"""A scenario's LP, kept between solves so that each starts from the last basis."""

import numpy as np

from gridward.ac.distribution_factors import INTACT, DistributionFactors
from gridward.arrays import Floats, Ints
from gridward.runtime.budget import TimeBudget
from gridward.studies.scuc.builder import ABSENT
from gridward.studies.scuc.line_limits import LimitKey, LineLimits
from gridward.studies.scuc.model import ScenarioModel
from gridward.twostage.highs import Solution, Solver


class DispatchLp:
    """A scenario's LP relaxation in HiGHS, with the line limits that have been violated so far."""

    def __init__(self, model: ScenarioModel) -> None:
        self.model = model
        # Devex pricing: exact edge weights would be computed anew after each change of rows.
        self._solver = Solver(model.program, {"simplex_dual_edge_weight_strategy": 1}, relaxed=True)
        self.held: list[LimitKey] = []  # the limit of each row that was added

    def fix(self, columns: Ints, commitment: Floats, *, may_shed_more: bool = False) -> None:
        """Fix these columns of the commitment at its values, and free the others. With
        `may_shed_more` the shedding allowance may rise above its value.
        """
        program, count = self.model.program, len(commitment)
        lower, upper = program.lower[:count].copy(), program.upper[:count].copy()
        lower[columns] = upper[columns] = commitment[columns]
        if may_shed_more and (shed_allowance := self.model.shed_allowance) != ABSENT:
            upper[shed_allowance] = program.upper[shed_allowance]
        self._solver.set_bounds(np.arange(count), lower, upper)

    def solve(self, budget: TimeBudget, outage: int = INTACT) -> Solution:
        """Solve, adding the limits that are violated after this outage until none is."""
        block = self.model.block
        while (found := self._solver.solve(budget)).z is not None:
            keys = sorted({*block.violated(found.z, outage).keys()}.difference(self.held))
            if not keys:
                break
            rows, owners = block.rows(LineLimits.of(keys), len(self.model.program))
            self._solver.add_rows(rows)
            self.held += [keys[owner] for owner in owners]
        return found

    def keep_limits_of(self, outage: int, factors: DistributionFactors) -> None:
        """Drop the limits that do not apply after this outage."""
        held = LineLimits.of(self.held)
        unaffected = self.model.block.unaffected(factors.lodf(np.array([outage]))[0])
        kept = (held.outage == outage) | (
            (held.outage == INTACT) & unaffected[held.line, held.step]
        )
        if not kept.all():
            self._solver.delete_rows(len(self.model.program.rows) + np.flatnonzero(~kept))
            self.held = [key for key, stays in zip(self.held, kept, strict=True) if stays]
