"""The problem of feasibility restoration: the least ℓ₁ violation near the current point x₀.

    minimise    ρ·Σ scale·(p + n) + ½·√μ·Σ ((x − x₀) / max(1, |x₀|))²
    subject to  residual(w) − p + n = 0,   p, n ≥ 0,   and the bounds of w

Here ρ is `_PRICE`, and `scale` is that of each row. The elastic variables p and n are eliminated
like any other slack, so restoration runs on the caller's KKT system.
"""

from dataclasses import replace

import numpy as np

from gridward.nlp import vectors
from gridward.nlp.iterate import PrimalDualIterate
from gridward.nlp.pattern import SparsityPattern

_PRICE = 1e3
_NEGLIGIBLE = 1e-3  # of the violation


def elastic_iterate(
    iterate: PrimalDualIterate, pattern: SparsityPattern
) -> tuple[PrimalDualIterate, float]:
    """The first iterate of restoration, and the μ for which it is feasible and centred."""
    form, point = iterate.form, iterate.trial
    mu = max(iterate.point.scaled_violation, _PRICE * iterate.point.theta / max(form.bounds, 10))
    # A jammed point is all but on its bounds, where multipliers of μ/gap would be enormous, so move
    # it inside first.
    push = np.clip(mu / _PRICE, 1e-12 * form.bound_scale, 1e-2 * form.bound_scale)
    point.place(np.clip(iterate.point.w, form.lower + push, form.upper - push))
    rows = np.arange(len(form.target), dtype=np.uint32)
    price = _PRICE * form.row_scale
    elastic = replace(
        form,
        lower=np.concatenate([form.lower, np.zeros(2 * len(rows))]),
        upper=np.concatenate([form.upper, np.full(2 * len(rows), np.inf)]),
        price=np.concatenate([np.zeros(len(form.lower)), price, price]),
        slack_row=np.concatenate([form.slack_row, rows, rows]),
        slack_sign=np.concatenate([form.slack_sign, np.ones(len(rows)), -np.ones(len(rows))]),
        weight=0.0,
        proximal_weight=mu**0.5 / np.maximum(1.0, np.abs(point.x)) ** 2,
        proximal_centre=point.x.copy(),
    )
    # The pair with excess − deficit = residual that is optimal for the barrier problem.
    size, radius = np.abs(point.residual), mu / price
    smaller = (radius + radius**2 / (np.hypot(radius, size) + size)) / 2
    excess, deficit = smaller + point.residual.clip(0), smaller + (-point.residual).clip(0)

    result = PrimalDualIterate(elastic, pattern, scaled_stopping=True)
    result.point.w[:] = np.concatenate([point.w, excess, deficit])
    gap = result.point.gap.reshape(2, -1)
    gap[:, : len(point.w)] = point.gap.reshape(2, -1)
    gap[0, len(point.w) :], gap[1, len(point.w) :] = result.point.w[len(point.w) :], 1.0
    result.point.evaluate()
    result.centre_multipliers(mu)
    return result, mu


def is_least_violation(elastic: PrimalDualIterate, theta: float) -> bool:
    """Whether restoration has converged, to an error that is small beside the violation `theta`."""
    gap = elastic.mean_product * elastic.form.bounds + _PRICE * elastic.point.theta
    return gap <= _NEGLIGIBLE * _PRICE * theta and elastic.errors.dual <= _NEGLIGIBLE * min(
        theta, 1
    )


def is_limited_by_proximal_term(elastic: PrimalDualIterate, theta: float) -> bool:
    """Whether the proximal term, and not the problem, keeps the violation from falling."""
    form = elastic.form
    assert form.proximal_weight is not None
    proximal_term = vectors.dot(form.proximal_weight, (elastic.point.x - form.proximal_centre) ** 2)
    return form.communicator.sum(proximal_term) > _NEGLIGIBLE * _PRICE * theta


def copy_back(elastic: PrimalDualIterate, iterate: PrimalDualIterate) -> None:
    """Make restoration's point the trial point of the original problem."""
    size = len(iterate.trial.w)
    iterate.trial.w[:] = elastic.point.w[:size]
    iterate.trial.gap[:] = elastic.point.gap.reshape(2, -1)[:, :size].ravel()
    iterate.trial.evaluate()
