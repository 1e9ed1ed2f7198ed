"""Cuts under the competition's rules, priced at what the recourse would pay for each violation.

After the recourse, the same balance slacks relieve several limits at once. Pricing each limit alone
would count them several times. So the limits are merged into one, weighted by their multipliers,
and each pays its share of that one's price. The sum then has the penalty's value and slope.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridward.ac.regulation import Regulation
from gridward.arrays import Floats
from gridward.contingency.cuts import Cut, cut_of, point_of
from gridward.contingency.evaluator import ContingencyEvaluator
from gridward.contingency.recourse_step import cheapest_step
from gridward.contingency.sensitivity import RecourseLinearisation
from gridward.grid.compressed_state import CompressedState, FullState
from gridward.limits import LimitId
from gridward.limits.kind import LinearisedViolation
from gridward.verify import Kind, Verdict

# At most this many new overloads and voltages are modelled for a contingency in one round.
_NEW_OVERLOADS, _NEW_VOLTAGES = 8, 6
# Slacks are grouped by their price for a unit of violation, as a multiple of the first tier's.
_PRICE_BANDS = np.array([0.5, 1.25, 2, 3, 5.01, 7, 10, 15, 22, 33, 50, 75, 120, 200, 400])
# A bus whose injection moves a violation by less than this is of no use.
_LEAST_SENSITIVITY = 0.004
# A shunt's range relieves only this share of what its sensitivity says, since other limits get in
# the way.
_SHUNT_TRUST = 0.5
# A limit with less than this share of the multipliers is relieved for the sake of the others.
_LEAST_SHARE = 0.03
_PROXIMAL_WEIGHT = 0.05


class CutRequest(NamedTuple):
    """A contingency to linearise: its state, and the limits that already have cuts."""

    contingency: int
    entry: CompressedState | FullState
    is_optimised: bool
    limits: list[LimitId]


def recourse_cuts(evaluator: ContingencyEvaluator, requests: list[CutRequest]) -> list[Cut]:
    """The cuts of these contingencies at the evaluator's base point."""
    problem, base, found = evaluator.problem, evaluator.base, []
    point = point_of(problem, base)
    states = evaluator.regenerate({each.contingency: each.entry for each in requests})
    for (k, entry, is_optimised, limits), (_, state, verdict) in zip(requests, states, strict=True):
        regulation = Regulation.of(problem.network, base, problem.contingency_set, k)
        at = RecourseLinearisation(problem, regulation, k, state, entry.delta, verdict)
        found += _cuts_of(at, limits, evaluator.base_verdict, point, is_optimised)
    return found


def _cuts_of(
    at: RecourseLinearisation,
    known: list[LimitId],
    base_verdict: Verdict,
    point: Floats,
    is_optimised: bool,
) -> list[Cut]:
    """The cuts for the `known` limits, and for the worst of those that cause the penalty.

    `point` holds the base case's values of the variables that cuts are written in.
    """
    violations = at.of(
        list(dict.fromkeys([*known, *at.worst(_NEW_OVERLOADS, _NEW_VOLTAGES, base_verdict)]))
    )
    balance_slack = at.balance_slack
    # How large each violation would be with no balance slacks.
    unrelieved = np.array(
        [each.excess - np.vdot(each.gradient.sensitivity, balance_slack) for each in violations]
    )
    shares = np.zeros(len(violations))
    if is_optimised and violations and balance_slack.any():
        shares = cheapest_step(at, violations, _PROXIMAL_WEIGHT).prices
        shares *= shares > _LEAST_SHARE * shares.sum()
        shares /= shares.sum() or 1.0
    if shares.any():
        sensitivity = sum(
            w * each.gradient.sensitivity for w, each in zip(shares, violations, strict=True)
        )
        merged = _price_steps(at, np.append(shares, sensitivity * at.may_have_slack))

    cuts = []
    for violation, size, share in zip(
        violations, unrelieved.tolist(), shares.tolist(), strict=True
    ):
        # `spared` is the part of this violation that the slacks remove for the others' sake.
        if share:
            spared, widths, prices = size - float(shares @ unrelieved), merged[0], share * merged[1]
        else:
            spared = size - violation.excess if shares.any() else 0.0
            widths, prices = _own_price_steps(at, violation, is_optimised)
            widths = np.diff((np.cumsum(widths) - max(spared, 0.0)).clip(0.0), prepend=0.0)
        is_used = widths > 1e-9
        cuts.append(
            replace(
                cut_of(at, violation, point, size),
                spared=spared,
                widths=widths[is_used],
                prices=prices[is_used],
            )
        )
    return [cut for cut in cuts if np.isfinite(cut.bound)]


def _own_price_steps(
    at: RecourseLinearisation, violation: LinearisedViolation, is_optimised: bool
) -> tuple[Floats, Floats]:
    """What a violation would cost alone, by the means that gave this contingency its state.

    An optimised state may put balance slacks wherever they help, and has no use left in its shunts.
    A power flow only spreads a real shortfall over slacks. It pays for any other violation as it
    stands, except for the part of a voltage's that the shunts remove for nothing.
    """
    kind, sensitivity = violation.limit.kind, violation.gradient.sensitivity
    if is_optimised or kind == Kind.P_MISMATCH:
        return _price_steps(at, np.append(1.0, sensitivity * at.may_have_slack))
    free = 0.0
    if kind == Kind.VOLTAGE and not len(at.pinned):
        buses, on_q = at.problem.network.buses, sensitivity[:, 1] * at.state.vm**2
        ends = np.where(on_q > 0, buses.switched_b_max, buses.switched_b_min)
        free = _SHUNT_TRUST * float(on_q @ (ends - at.state.switched_b))
    return _price_steps(at, np.ones(1), free)


def _price_steps(
    at: RecourseLinearisation, effects: Floats, free: float = 0.0
) -> tuple[Floats, Floats]:
    """The widths and prices of the steps of a violation's penalty.

    A unit of each slack removes so much of it as `effects` says; the first `free` costs nothing.
    """
    pricing, effects = at.problem.pricing, np.abs(effects)
    effects = effects[effects > _LEAST_SENSITIVITY]
    costliest = pricing.prices[-1] / effects.max()
    widths = np.append(np.outer(pricing.widths[:-1], effects), free)
    prices = np.append(np.outer(pricing.prices[:-1], 1 / effects), 0.0)
    band = np.searchsorted(_PRICE_BANDS * pricing.prices[0], prices)
    width, cost = (np.bincount(band, w * (prices < costliest)) for w in (widths, widths * prices))
    used = width > 1e-9
    return np.append(width[used], np.inf), np.append(cost[used] / width[used], costliest)
