"""The cheapest balance slacks and shunts that relieve a state's violations, to first order.

With s the slacks, b the shunts, v the violations, and s0, b0, v0 their present values,

    minimise     penalty(s) + penalty(max(v, 0)) + ½·w·‖(s, b, v) − (s0, b0, v0)‖²
    subject to   v = v0 + ∂v/∂s·(s − s0) + ∂v/∂b·(b − b0),   b within its range.

The penalty is the competition's tiers, and w is the proximal weight.
"""

from typing import NamedTuple

import numpy as np

from gridward.arrays import Floats
from gridward.contingency.sensitivity import RecourseLinearisation
from gridward.limits.kind import LinearisedViolation
from gridward.nlp.tiered import TieredVariables, minimise

# An injection that moves no violation by this share of itself is of no use.
_LEAST_SENSITIVITY = 0.002
# The proximal weight on a violation, as a share of that on a slack or a shunt.
_ON_VIOLATIONS = 0.01


class RecourseStep(NamedTuple):
    """A solution of that problem."""

    balance_slack: Floats  # (buses, 2), real and reactive; without those that pin a voltage
    switched_b: Floats
    excess: Floats  # of each violation, with them in place
    prices: Floats  # of each violation: $/h for a unit more of it
    gain: float  # $/h before weighting


def cheapest_step(
    at: RecourseLinearisation,
    violations: list[LinearisedViolation],
    proximal_weight: float,
    margins: Floats | float = 0.0,
    guess: Floats | float = 0.0,
) -> RecourseStep:
    """Solve for the step from the state `at`.

    A `proximal_weight` of 1 adds the first tier's price for each per unit of change.
    The violations are taken to be larger by `margins`. A `guess` of their prices saves time.
    """
    problem, state, count = at.problem, at.state, len(violations)
    buses, pricing = problem.network.buses, problem.pricing
    sensitivity = np.array([violation.gradient.sensitivity for violation in violations]).reshape(
        count, -1
    )
    has_effect = np.abs(sensitivity).max(axis=0).reshape(-1, 2) > _LEAST_SENSITIVITY
    slacks = np.flatnonzero(at.may_have_slack & (has_effect | (at.mismatch != 0)))
    shunts = np.flatnonzero(has_effect[:, 1] & (buses.switched_b_min < buses.switched_b_max))

    def by_kind(
        of_slacks: Floats | float, of_shunts: Floats | float, of_violations: Floats | float
    ) -> Floats:
        """One array over the variables, from values for the slacks, shunts and violations."""
        parts = (len(slacks), of_slacks), (len(shunts), of_shunts), (count, of_violations)
        return np.concatenate([np.full(size, values, float) for size, values in parts])

    excess = np.array([violation.excess for violation in violations]) + margins
    variables = TieredVariables(
        start=by_kind(at.mismatch.ravel()[slacks], state.switched_b[shunts], excess),
        proximal_weight=proximal_weight * pricing.prices[0] * by_kind(1.0, 1.0, _ON_VIOLATIONS),
        above=by_kind(1.0, 0.0, 1.0),
        below=by_kind(1.0, 0.0, 0.0),
        lower=by_kind(-np.inf, buses.switched_b_min[shunts], -np.inf),
        upper=by_kind(np.inf, buses.switched_b_max[shunts], np.inf),
        widths=pricing.widths,
        prices=pricing.prices,
    )
    by_shunt = -sensitivity[:, 2 * shunts + 1] * state.vm[shunts] ** 2
    matrix = np.hstack([sensitivity[:, slacks], by_shunt, -np.eye(count)])
    tol = 1e-7 + 1e-5 * np.abs(excess).max()
    x, prices = minimise(variables, matrix, np.zeros(count) + guess, tol)

    balance_slack, switched_b = np.zeros(at.mismatch.shape), state.switched_b.copy()
    balance_slack.ravel()[slacks], switched_b[shunts] = x[: len(slacks)], x[len(slacks) : -count]
    before = variables.cost(by_kind(at.mismatch.ravel()[slacks], 0.0, excess - margins))
    gain = float(before.sum() - variables.cost(x).sum())
    return RecourseStep(balance_slack, switched_b, x[-count:] - margins, prices.clip(0.0), gain)
