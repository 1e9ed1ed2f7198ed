"""The multipliers that dual decomposition starts from, and the scale on which they move.

With the duals λ_s of scenario s's rows T_s x + W_s y in the LP relaxation, and the cost c of x,

    π_s = T_sᵀ λ_s + share_s · (c − Σ_r T_rᵀ λ_r)

so that Σ_s π_s = c, and the first Lagrangian bound is at least the LP's.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from gridward.arrays import Floats
from gridward.runtime.budget import TimeBudget
from gridward.twostage.extensive import ExtensiveForm
from gridward.twostage.highs import Solution
from gridward.twostage.problem import TwoStage


@dataclass(frozen=True, eq=False)
class InitialMultipliers:
    """The first centre of the bundle method, with what the LP relaxation tells besides."""

    multipliers: Floats  # a row per member; they add up to the cost of x
    scale: Floats  # by variable: the typical size of its multiplier, summed over the scenarios
    relaxation: Solution
    largest_cost: float  # no point costs more, so a bound above it proves that there is none


def shares_of(problem: TwoStage, members: Sequence[int]) -> Floats:
    """Each member's share of the weight; equal shares if none has any."""
    weights = np.array([problem.scenarios[s].weight for s in members])
    return weights / weights.sum() if weights.any() else np.full(len(members), 1 / len(members))


def initial_multipliers(
    problem: TwoStage, members: Sequence[int], budget: TimeBudget
) -> InitialMultipliers:
    """Solve the LP relaxation for them. If it is stopped, λ is taken as zero."""
    first, shares = problem.first, shares_of(problem, members)
    size, multipliers = len(first), np.zeros((len(members), len(first)))
    form = ExtensiveForm(problem, members)
    relaxation = form.solver.relax(budget)
    if relaxation.row_duals is not None:
        owners, matrix = form.row_owners, form.solver.program.rows.matrix
        owned = np.flatnonzero(owners >= 0)
        by_member = (relaxation.row_duals[owned], (owners[owned], owned))
        duals = sparse.csr_array(by_member, shape=(len(members), len(owners)))
        multipliers = (duals @ matrix[:, :size]).toarray()
    multipliers += np.outer(shares, first.cost - multipliers.sum(0))

    scale = np.maximum(abs(first.cost), abs(multipliers).sum(0))
    magnitude = abs(relaxation.bound) if math.isfinite(relaxation.bound) else 0.0
    least = np.median(scale[scale > 1e-9]) if np.any(scale > 1e-9) else (1 + magnitude) / (1 + size)
    program = form.solver.program
    costliest = np.select([program.cost > 0, program.cost < 0], [program.upper, program.lower])
    return InitialMultipliers(
        multipliers, np.maximum(scale, least), relaxation, program.value(costliest)
    )
