"""Choosing the barrier parameter μ, and with it the step (§2.4 of Kardoš, Kourounis and Schenk).

    monotone    μ ← max(tol/11, min(0.2·μ, μ^1.5))   once the error E(μ) ≤ 10·μ     (39), (37)
    adaptive    μ = σ·mean(gap·z)                    in every iteration             (40)

An adaptive rule takes the centring parameter σ from a predictor step that aims at μ = 0. Mehrotra's
σ is the cube of the factor by which that step would lower mean(gap·z). The quality function's σ
minimises a linear model of the squared optimality error.

Adaptive rules guarantee nothing, so a safeguard watches the three parts of the optimality error.
When none of them reaches a new low for a while, the monotone rule takes over until it has solved
one barrier problem, whose μ is then a ceiling.
"""

import math

import numpy as np

from gridward.nlp import vectors
from gridward.nlp.iterate import PrimalDualIterate, SearchDirection
from gridward.nlp.line_search import LineSearch
from gridward.nlp.newton import NewtonSystem
from gridward.nlp.problem import SolverCounts
from gridward.nlp.settings import SolverSettings

# κε of (37): a barrier problem is solved well enough when its error is this multiple of μ.
_SOLVED = 10.0
# A part of the error has made progress when it falls below this share of its lowest value so far.
_NEW_LOW = 0.9
# Mehrotra's second-order term is used in full once the probing step is this long. It is a product
# of whole steps, so after a short probe it would swamp the step that it should correct.
_TRUSTED_LENGTH = 0.3
_GOLDEN = (5**0.5 - 1) / 2


class BarrierStrategy:
    """Keeps μ, and takes each step by the monotone or the adaptive rule."""

    def __init__(
        self,
        iterate: PrimalDualIterate,
        newton: NewtonSystem,
        search: LineSearch,
        mu: float,
        settings: SolverSettings,
        effort: SolverCounts,
    ) -> None:
        self._iterate, self._newton, self._search = iterate, newton, search
        self._rule, self._patience, self._effort = settings.barrier, settings.patience, effort
        self.mu, self._least, self._most = mu, settings.tol / 11, max(1e3 * mu, 1.0)
        self._may_adapt = settings.barrier != "monotone" and iterate.form.bounds > 0
        self.is_adaptive = self._may_adapt
        self._lowest_errors, self._steps_without_progress = [math.inf] * 3, 0
        self._first_mu, self._tol = mu, settings.tol
        self._step, self._affine = SearchDirection(iterate.form), SearchDirection(iterate.form)
        search.use(mu)

    def take_step(self) -> bool:
        """Choose μ, find the direction and move along it. False where no length is acceptable."""
        self._choose_mode()
        self._newton.factor(self.mu)
        if self.is_adaptive:
            self._newton.probe(self._affine, 0.0)
            by_rule = self._mehrotra() if self._rule == "mehrotra" else self._best_quality()
            self.mu = min(max(by_rule, self._mu_floor(), self._least), self._most)
            self._search.clear()
            if self._rule == "mehrotra" and self._advance(corrected=True):
                return True
            if self._advance():
                return True
            self._fall_back()
        return self._advance()

    def resume(self, mu: float) -> None:
        """Go on from a restored point. An adaptive rule starts afresh, at restoration's `mu`."""
        if self._may_adapt:
            self.mu, self.is_adaptive, self._most = mu, True, max(self._most, mu)
            self._lowest_errors, self._steps_without_progress = [math.inf] * 3, 0
        self._iterate.centre_multipliers(self.mu)

    def _advance(self, corrected: bool = False) -> bool:
        affine, step = self._affine, self._step
        bounded = self._iterate.form.bounded
        if corrected:
            trust = min(min(affine.lengths(1.0)) / _TRUSTED_LENGTH, 1.0)
            vectors.corrected_target(
                self.mu, bounded, affine.dw, affine.dz, trust, step.target_product
            )
        else:
            np.multiply(bounded, self.mu, out=step.target_product)
        self._newton.direction(step, self.mu)
        self._search.use(self.mu)
        return self._search.advance(step, backtrack=not corrected)

    def _choose_mode(self) -> None:
        if self.is_adaptive and self._lacks_progress():
            self._fall_back()
        while not self.is_adaptive and self._may_lower():
            if self._may_adapt:
                self.is_adaptive, self._most = True, max(0.8 * self.mu, self._least)
                self._lowest_errors, self._steps_without_progress = [math.inf] * 3, 0
            else:
                self.mu = max(self._least, min(0.2 * self.mu, self.mu**1.5))

    def _lacks_progress(self) -> bool:
        errors = self._iterate.errors
        self._steps_without_progress += 1
        for k, error in enumerate((errors.dual, errors.primal, self._iterate.mean_product)):
            if max(error, self._least) < _NEW_LOW * self._lowest_errors[k]:
                self._lowest_errors[k], self._steps_without_progress = max(error, self._least), 0
        return self._steps_without_progress >= self._patience

    def _may_lower(self) -> bool:
        return self.mu > self._least and self._iterate.barrier_error(self.mu) <= _SOLVED * self.mu

    def _fall_back(self) -> None:
        """Hand over to the monotone rule, at a μ that suits the present errors."""
        self.is_adaptive = False
        errors = self._iterate.errors
        distance = min(1e-3 * max(errors.dual, errors.primal), self._first_mu)
        if errors.primal <= self._tol and not self._newton.shift:
            distance = 0.0  # the point is feasible and convex: only the multipliers still move
        self.mu = min(max(0.8 * self._iterate.mean_product, distance, self._least), self._most)
        self._effort.monotone_fallbacks += 1

    def _mu_floor(self) -> float:
        """The least μ that an adaptive rule may choose.

        The predictor is linear, and would let the barrier vanish far from the solution. So μ falls
        no faster than the first residuals do, slowly where the Hessian was shifted, and by more
        than a factor of 30 only where the other errors are as small.
        """
        errors, mean = self._iterate.errors, self._iterate.mean_product
        return max(
            min(0.3 * self._first_mu * self._search.residual_left, mean),
            0.5 * mean if self._newton.shift else 0.0,
            min(mean / 30, max(errors.dual, errors.primal) / 100),
        )

    def _mehrotra(self) -> float:
        iterate, affine = self._iterate, self._affine
        products, _ = iterate.products_after(affine, *affine.lengths(1.0))
        ratio = products / iterate.form.bounds / iterate.mean_product
        return min(ratio, 1.0) ** 3 * iterate.mean_product

    def _best_quality(self) -> float:
        """The μ whose step most lowers a linear model of the squared optimality error."""
        iterate, affine, step = self._iterate, self._affine, self._step
        form, mean = iterate.form, iterate.mean_product
        np.multiply(form.bounded, mean, out=step.target_product)
        self._newton.probe(step, mean)
        centring = step.dw - affine.dw  # directions are linear in μ
        below, above = iterate.z.reshape(2, -1)
        duals = float(np.sum((form.movable * (iterate.reduced - below + above)) ** 2))
        primals = float(np.sum((form.row_scale * iterate.point.residual) ** 2))
        own = len(form.lower) - form.problem.structure.common.copies
        duals, primals, size = form.communicator.pool((duals, primals, own))
        dual_error, primal_error = duals / size, primals / max(form.rows, 1)

        def quality(log_ratio: float) -> float:
            ratio = math.exp(log_ratio)
            vectors.add_scaled(affine.dw, ratio, centring, step.dw)
            np.multiply(form.bounded, ratio * mean, out=step.target_product)
            iterate.complete(step)
            primal, dual = step.lengths(0.99)
            _, squares = iterate.products_after(step, primal, dual)
            left = (1 - dual) ** 2 * dual_error + (1 - primal) ** 2 * primal_error
            return left + squares / form.bounds

        low, high = (
            (math.log(1e-6), 0.0) if quality(-0.01) <= quality(0.0) else (0.0, math.log(100))
        )
        left, right = high - _GOLDEN * (high - low), low + _GOLDEN * (high - low)
        at_left, at_right = quality(left), quality(right)
        for _ in range(8):
            if at_left < at_right:
                high, right, at_right = right, left, at_left
                left = high - _GOLDEN * (high - low)
                at_left = quality(left)
            else:
                low, left, at_left = left, right, at_right
                right = low + _GOLDEN * (high - low)
                at_right = quality(right)
        return mean * math.exp(left if at_left < at_right else right)
