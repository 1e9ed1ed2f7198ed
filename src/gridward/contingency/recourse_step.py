"""The cheapest mismatches and shunt settings that relieve a state's violations, to first order."""

from typing import NamedTuple

import numpy as np

from gridward.arrays import Floats
from gridward.contingency.sensitivity import LinearisedViolation, RecourseLinearisation
from gridward.nlp.tiered import TieredVariables, minimise

# An injection that moves no violation by this share of itself is of no use.
_LEAST_SENSITIVITY = 0.002
# The proximal weight on a violation, beside that on a mismatch or a shunt.
_ON_VIOLATIONS = 0.01


class RecourseStep(NamedTuple):
    balance_slack: Floats  # (buses, 2): mismatches, but for those that pinning a voltage leaves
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
    """A `proximal_weight` of 1 adds the first tier's price for each per unit of change.

    The violations are taken to be larger by `margins`. A `guess` of their prices saves time.
    """
    problem, state, count = at.problem, at.state, len(violations)
    buses, pricing = problem.network.buses, problem.pricing
    sensitivity = np.array([violation.gradient.sensitivity for violation in violations]).reshape(
        count, -1
    )
    has_effect = np.abs(sensitivity).max(axis=0).reshape(-1, 2) > _LEAST_SENSITIVITY
    spots = np.flatnonzero(at.may_have_slack & (has_effect | (at.mismatch != 0)))
    shunts = np.flatnonzero(has_effect[:, 1] & (buses.switched_b_min < buses.switched_b_max))

    def by_kind(*values: Floats | float) -> Floats:
        sizes = len(spots), len(shunts), count
        return np.concatenate([np.full(*pair, float) for pair in zip(sizes, values, strict=True)])

    excess = np.array([violation.excess for violation in violations]) + margins
    variables = TieredVariables(
        start=by_kind(at.mismatch.ravel()[spots], state.switched_b[shunts], excess),
        stiffness=proximal_weight * pricing.prices[0] * by_kind(1.0, 1.0, _ON_VIOLATIONS),
        above=by_kind(1.0, 0.0, 1.0),
        below=by_kind(1.0, 0.0, 0.0),
        lower=by_kind(-np.inf, buses.switched_b_min[shunts], -np.inf),
        upper=by_kind(np.inf, buses.switched_b_max[shunts], np.inf),
        widths=pricing.widths,
        prices=pricing.prices,
    )
    by_shunt = -sensitivity[:, 2 * shunts + 1] * state.vm[shunts] ** 2
    matrix = np.hstack([sensitivity[:, spots], by_shunt, -np.eye(count)])
    tol = 1e-7 + 1e-5 * np.abs(excess).max()
    x, prices = minimise(variables, matrix, np.zeros(count) + guess, tol)

    balance_slack, switched_b = np.zeros(at.mismatch.shape), state.switched_b.copy()
    balance_slack.ravel()[spots], switched_b[shunts] = x[: len(spots)], x[len(spots) : -count]
    before = variables.cost(by_kind(at.mismatch.ravel()[spots], 0.0, excess - margins))
    gain = float(before.sum() - variables.cost(x).sum())
    return RecourseStep(balance_slack, switched_b, x[-count:] - margins, prices.clip(0.0), gain)
