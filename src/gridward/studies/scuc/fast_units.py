"""The best fast units for a given first stage.

With the slow units fixed the scenarios fall apart, and a master for one alone is far quicker than
the joint one, whose search tree is the product of theirs.
"""

import math

from gridward.ac.distribution_factors import INTACT
from gridward.arrays import Floats
from gridward.runtime.budget import TimeBudget
from gridward.studies.scuc.master import CommitmentMaster
from gridward.studies.scuc.model import ScenarioOutage
from gridward.studies.scuc.subproblem import BendersSubproblem, SubproblemResult
from gridward.twostage.cut_pool import BendersCut, BendersCutPool

_MOST_ITERATIONS = 15


def commit_fast_units(
    subproblem: BendersSubproblem,
    budget: TimeBudget,
    s: int,
    first: Floats,
    cuts: list[BendersCut[ScenarioOutage]],
    gap: float,
) -> SubproblemResult:
    """An integral commitment of scenario s, whose shedding allowance may exceed that of `first`.

    This is a heuristic: it starts from `cuts`, returns those that it adds, and gives no bound.
    """
    model, pool = subproblem.models[s], BendersCutPool(list(cuts))
    best, least = None, math.inf
    for _ in range(_MOST_ITERATIONS):
        master = CommitmentMaster(subproblem.models, pool, (), single=(s, first))
        cutoff = least if best is None else least - gap * abs(least)
        candidates = master.below_cutoff(cutoff, gap / 2, budget, {}).candidates
        for commitment in (candidate[s, INTACT] for candidate in candidates):
            intact = subproblem.intact_dispatch(budget, s, commitment, integral=True)
            pool.add(intact.pool)
            if intact.z is not None:
                raised = model.with_shed_allowance(commitment, intact.shed_allowance)
                costed = subproblem.cheapest_dispatch(budget, s, raised, integral=True)
                pool.add(costed.pool)
                if costed.z is not None and (cost := model.program.value(costed.z)) < least:
                    best, least = raised, cost
        if not candidates:
            break
    del pool.cuts[: len(cuts)]
    needed = 0.0 if best is None else model.shed_allowance_of(best)
    return SubproblemResult(pool, z=best, shed_allowance=needed)
