"""Newton directions that are accurate and lead downhill.

A direction solves the system in `kkt`, regularised as in (35) of Kardoš, Kourounis and Schenk:

    ⎡ H + Dx + δw·I       Jᵀ     ⎤ ⎡dx⎤
    ⎣       J        −Dy − δc·I  ⎦ ⎣dy⎦ = rhs

δw is `shift`. Where H is not convex on the null space of J, it grows until the inertia is right,
or until the direction passes the curvature test (36). δc is the dual shift, for dependent rows.

A nearly active inequality has a Dy near zero, and eliminating it would swamp its neighbours. It is
therefore factored with a diagonal of at least `slack_floor`, and iterative refinement against the
true matrix removes the difference. When refinement fails the system is regularised, and when that
fails too the step comes from the general KKT system, which pivots.
"""

import math
from functools import cached_property

import numpy as np

from gridward.arrays import Bools, Floats
from gridward.nlp import vectors
from gridward.nlp.general_kkt import GeneralKkt
from gridward.nlp.iterate import PrimalDualIterate, SearchDirection
from gridward.nlp.kkt import KktSystem
from gridward.nlp.pattern import Inertia, KktPattern
from gridward.nlp.problem import SolverCounts
from gridward.nlp.settings import SolverSettings

_FIRST_SHIFT, _LEAST_SHIFT, _LARGEST_SHIFT = 1e-4, 1e-20, 1e20
_LEAST_CURVATURE = 1e-12
# A step counts towards `SolverSettings.most_shifted_steps` with a δw above the first of these, at a
# point whose violation is below the second.
_NOTABLE_SHIFT, _NEARLY_FEASIBLE = 1e-8, 1e-3
_REFINEMENTS = 10
# Residuals relative to the right-hand side: enough to stop refining, and enough to be used.
_ACCURATE, _USABLE = 1e-8, 1e-5
_NEGLIGIBLE = 1e-3  # of the tolerance


class NoDirectionError(ArithmeticError):
    """No regularisation gives a usable direction."""


class NewtonSystem:
    """Factors the KKT matrix at an iterate, and solves it for directions."""

    def __init__(
        self,
        iterate: PrimalDualIterate,
        kkt: KktSystem,
        settings: SolverSettings,
        effort: SolverCounts,
    ) -> None:
        self._iterate, self._own, self._settings, self._effort = iterate, kkt, settings, effort
        self._kkt, self._tol, self._communicator = kkt, settings.row_tol, settings.communicator
        self._floor = settings.slack_floor
        self._by_curvature, self._shifted_steps = settings.convexification == "curvature", 0
        self._row_residual, self._last_violation = iterate.point.residual, math.inf
        self.shift = self._last_shift = self._dual_shift = self._mu = 0.0
        self._exact, self._factored, self._rhs = np.empty((3, kkt.pattern.size))
        self._solution, self._residual, self._correction = np.empty((3, kkt.pattern.size))
        self._inverse_curvature = np.empty(len(iterate.form.slack_row))
        self._dual_rhs = np.empty(len(iterate.form.lower))

    @cached_property
    def _general(self) -> KktSystem | None:
        """The general KKT system to fall back on, or None where it cannot have the whole matrix."""
        pattern = self._own.pattern
        if not (self._settings.fallback and self._communicator.size == 1):
            return None
        if isinstance(self._own, GeneralKkt):
            return self._own
        return GeneralKkt(pattern) if isinstance(pattern, KktPattern) else None

    def factor(self, mu: float) -> None:
        """Factor at the current iterate, regularising as little as will do."""
        self._last_shift = self.shift or self._last_shift
        # Near a flat saddle point, the shift that corrects the inertia makes every step tiny.
        is_shifted = self.shift > _NOTABLE_SHIFT and self._iterate.errors.primal < _NEARLY_FEASIBLE
        self._shifted_steps = self._shifted_steps + 1 if is_shifted else 0
        self._by_curvature |= self._shifted_steps >= self._settings.most_shifted_steps
        self._kkt, self._mu, self.shift, self._dual_shift = self._own, mu, 0.0, 0.0
        self._floor = self._settings.slack_floor
        self._choose_row_residual()
        self._factor()

    def _factor(self) -> None:
        iterate, form = self._iterate, self._iterate.form
        while True:
            vectors.kkt_diagonal(
                iterate.curvature,
                form.movable,
                form.slack_row,
                form.row_scale,
                self.shift,
                self._dual_shift,
                0.0 if isinstance(self._kkt, GeneralKkt) else self._floor,
                self._inverse_curvature,
                self._exact,
                self._factored,
            )
            self._effort.factorisations += 1
            inertia = self._kkt.factor(iterate.entries, self._factored)
            if inertia is Inertia.SINGULAR:
                if not self._shift_rows():
                    self._shift_variables()
            elif inertia is Inertia.NONCONVEX and not self._by_curvature:
                self._shift_variables()
            else:
                return

    def _shift_rows(self) -> bool:
        """Turn δc on. False if it was on already."""
        was_zero = self._dual_shift == 0.0
        self._dual_shift = 1e-8 * self._mu**0.25
        return was_zero

    def _shift_variables(self) -> None:
        """Raise δw, starting from a third of the last that was needed."""
        if self.shift == 0.0:
            self._effort.regularised_steps += 1
            self.shift = (
                max(self._last_shift / 3, _LEAST_SHIFT) if self._last_shift else _FIRST_SHIFT
            )
        else:
            self.shift *= 8 if self._last_shift * 1e5 > self.shift else 100
        if self.shift > _LARGEST_SHIFT:
            self.shift = 0.0
            raise NoDirectionError

    def probe(self, step: SearchDirection, mu: float) -> None:
        """An unrefined direction, good enough to choose a barrier parameter by."""
        self._solve(step, mu, self._row_residual)
        self._expand(step)

    def direction(self, step: SearchDirection, mu: float, residual: Floats | None = None) -> None:
        """Fill in `step` from its `target_product`.

        A second-order correction gives its own `residual` of the rows.
        """
        is_correction = residual is not None
        while True:
            self._solve(step, mu, self._row_residual if residual is None else residual)
            is_accurate = self._refine()
            self._expand(step)
            if is_correction:
                return
            if self._floor_hides_violation():
                self._floor /= 100
            elif not is_accurate:
                self._improve()
            elif self._by_curvature and not self._curves_up(step):
                self._shift_variables()
            else:
                return
            self._factor()

    def _choose_row_residual(self) -> None:
        """Leave a residual alone where it is negligible, or tolerable and no longer falling.

        Where the problem has no interior, chasing it drives the multipliers up without end.
        """
        point = self._iterate.point
        is_stuck = 0.5 * self._last_violation < point.violation <= self._tol
        is_left = is_stuck or point.violation <= _NEGLIGIBLE * self._tol
        self._row_residual = np.zeros_like(point.residual) if is_left else point.residual
        self._last_violation = point.violation

    def _floor_hides_violation(self) -> bool:
        """Whether the step, even refined, would leave most of a violation that matters.

        That happens between two active rows that are nearly dependent.
        """
        violation = self._iterate.point.violation
        return (
            self._floor == self._settings.slack_floor > 0
            and violation > self._tol
            and self._largest(self._residual[self._own.pattern.variables :]) > 0.5 * violation
        )

    def _improve(self) -> None:
        """Take the next measure against an inaccurate step: δc, the general system, and then δw."""
        if self._shift_rows():
            return
        if self._general is not None and self._kkt is not self._general:
            self._kkt, self._dual_shift = self._general, 0.0
            self._effort.fallback_steps += 1
        else:
            self._shift_variables()

    def _solve(self, step: SearchDirection, mu: float, residual: Floats) -> None:
        iterate, form = self._iterate, self._iterate.form
        vectors.kkt_rhs(
            iterate.reduced,
            residual,
            iterate.inverse_gap,
            step.target_product,
            mu,
            form.damping,
            form.movable,
            form.slack_row,
            form.slack_sign,
            self._inverse_curvature,
            self._dual_rhs,
            self._rhs,
        )
        self._effort.solves += 1
        self._kkt.solve(self._rhs, self._solution)

    def _refine(self) -> bool:
        """Refine the solution iteratively, and say whether it is accurate enough to use."""
        size = self._largest(self._rhs)
        error = self._error()
        for _ in range(_REFINEMENTS):
            if error <= max(_ACCURATE * size, _NEGLIGIBLE * self._tol):
                break
            self._effort.solves += 1
            self._kkt.solve(self._residual, self._correction)
            self._solution += self._correction
            before, error = error, self._error()
            if not error < 0.9 * before:
                self._solution -= self._correction
                error = self._error()
                break
        usable = max(_USABLE * size, self._tol)
        if self._floor < self._settings.slack_floor:
            # The floor was lowered to expose a violation. Regularising would hide that again, so
            # accept a rougher step, and let the next one remove what is left.
            usable = max(usable, self._tol**0.5)
        # A residual in a row with a floored diagonal comes from the floor. It only damps the step
        # of that row's multiplier, so such rows need not pass the test.
        return error <= usable or self._largest(self._residual * self._is_exact()) <= usable

    def _is_exact(self) -> Bools:
        return self._factored == self._exact

    def _error(self) -> float:
        pattern, form = self._own.pattern, self._iterate.form
        vectors.subtract_products(self._rhs, self._exact, self._solution, self._residual)
        pattern.subtract_product(self._iterate.entries, self._solution, self._residual)
        form.add_up(self._residual)
        self._residual[: form.variables] *= form.movable[: form.variables]
        return self._largest(self._residual)

    def _largest(self, vector: Floats) -> float:
        return self._communicator.max(vectors.largest(vector))

    def _expand(self, step: SearchDirection) -> None:
        iterate, form = self._iterate, self._iterate.form
        vectors.expand_step(
            self._solution,
            self._dual_rhs,
            self._inverse_curvature,
            form.slack_row,
            form.slack_sign,
            form.movable,
            step.dw,
            step.dy,
        )
        iterate.complete(step)

    def _curves_up(self, step: SearchDirection) -> bool:
        """The curvature test (36) of Chiang and Zavala, with their term for infeasible points."""
        iterate, residual = self._iterate, self._row_residual
        # The Newton equations give dwᵀ·W·dw without a product by the Hessian.
        dual_term = self._dual_shift * float(np.sum((step.dy / iterate.form.row_scale) ** 2))
        curvature = (
            vectors.dot(self._dual_rhs, step.dw) + vectors.dot(step.dy, residual) - dual_term
        )
        credit, length = -vectors.dot(iterate.y + step.dy, residual), vectors.dot(step.dw, step.dw)
        curvature, credit, length = self._communicator.pool((curvature, credit, length))
        return math.isfinite(length) and curvature + max(0.0, credit) >= _LEAST_CURVATURE * length
