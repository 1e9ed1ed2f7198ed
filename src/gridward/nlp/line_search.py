"""The filter line search of Wächter and Biegler, with their constants.

In the numbering of Kardoš, Kourounis and Schenk (§2.2), a trial point is judged by

    φ = objective − μ·Σ log(gap)      the barrier objective       (32)
    θ = ‖scaled residual‖₁            the constraint violation    (33)

It must lower either θ or φ, against the current point and against every pair in the filter (34).
Close to feasibility, a step that promises descent must deliver it by Armijo's rule instead. The
first length tried is the longest that (30) allows, and each later one is half the last.
"""

from gridward.nlp import vectors
from gridward.nlp.iterate import PrimalDualIterate, PrimalPoint, SearchDirection
from gridward.nlp.newton import NewtonSystem
from gridward.nlp.problem import SolverCounts
from gridward.nlp.settings import SolverSettings

_THETA_MARGIN, _PHI_MARGIN, _ARMIJO = 1e-5, 1e-8, 1e-8
_THETA_POWER, _PHI_POWER = 1.1, 2.3
_CORRECTIONS = 4
_ROUNDING = 10 * 2.0**-52


class LineSearch:
    """Finds an acceptable length for a direction, moves the iterate, and keeps the filter."""

    def __init__(
        self,
        iterate: PrimalDualIterate,
        newton: NewtonSystem,
        settings: SolverSettings,
        effort: SolverCounts,
    ) -> None:
        self._iterate, self._newton = iterate, newton
        self._settings, self._effort = settings, effort
        self._corrected = SearchDirection(iterate.form)
        self._filter: list[tuple[float, float]] = []
        self._mu = self._slope = 0.0
        scale = max(1.0, iterate.point.theta)
        self._theta_small, self._theta_max = 1e-4 * scale, 1e4 * scale
        # The latest step.
        self.step, self.length, self.dual_length, self.trials = self._corrected, 0.0, 0.0, 0
        self.residual_left = 1.0  # the share of the first residuals that linear rows would retain

    def use(self, mu: float) -> None:
        """Work on the barrier problem of this `mu`. A new one starts with an empty filter."""
        if mu != self._mu:
            self._mu = mu
            self.clear()

    def clear(self) -> None:
        self._filter.clear()

    def add_current_to_filter(self) -> None:
        self._filter.append(self._filter_entry(self._iterate.point))

    def admits(self, point: PrimalPoint) -> bool:
        """Whether the filter lets `point` pass."""
        theta, phi = point.theta, point.merit(self._mu)
        return (
            point.is_finite
            and theta <= self._theta_max
            and all(theta <= theta_j or phi <= phi_j for theta_j, phi_j in self._filter)
        )

    def advance(self, step: SearchDirection, backtrack: bool = True) -> bool:
        """Move the iterate along `step`, if any length of it is acceptable."""
        iterate, form = self._iterate, self._iterate.form
        fraction = max(0.99, 1 - self._mu)
        alpha, dual = step.lengths(fraction)
        if alpha == 0:  # the step has overflowed
            return False
        slope = vectors.barrier_slope(
            iterate.gradient, iterate.inverse_gap, form.bounded, form.damping, self._mu, step.dw
        )
        self._slope = form.communicator.sum(slope)
        longest, shortest, self.trials = alpha, self._shortest(), 0
        while alpha == longest or (backtrack and alpha >= shortest):
            iterate.trial.move(iterate.point, alpha, step.dw)
            if self._accepts(alpha) or (alpha == longest and self._is_tiny(step)):
                self._take(step, alpha, dual)
                return True
            if alpha == longest and self._correct(step, alpha, fraction):
                return True
            alpha /= 2
        return False

    def _take(self, step: SearchDirection, primal: float, dual: float) -> None:
        self._iterate.accept(step, primal, dual, self._mu)
        self.step, self.length, self.dual_length = step, primal, dual
        self.residual_left *= 1 - primal

    def _filter_entry(self, point: PrimalPoint) -> tuple[float, float]:
        return (1 - _THETA_MARGIN) * point.theta, point.merit(self._mu) - _PHI_MARGIN * point.theta

    def _accepts(self, alpha: float) -> bool:
        """Whether the trial point is acceptable. If only by its lower θ, the filter grows."""
        point, trial = self._iterate.point, self._iterate.trial
        self.trials += 1
        before = point.merit(self._mu)
        phi = trial.merit(self._mu) - _ROUNDING * abs(before)
        if trial.is_finite and max(point.violation, trial.violation) <= self._settings.row_tol:
            # Both points are feasible, so θ is only noise and the filter is no guide. Use Armijo's
            # rule, allowing for what that noise, times the multipliers, does to the objective.
            noise = vectors.dot(abs(self._iterate.y), abs(point.residual) + abs(trial.residual))
            noise = self._settings.communicator.sum(noise)
            return phi - noise <= before + _ARMIJO * alpha * min(self._slope, 0.0)
        if not self.admits(trial):
            return False
        promises = self._slope < 0 and alpha > self._descent_threshold()
        delivers = phi <= before + _ARMIJO * alpha * self._slope
        if promises and point.theta <= self._theta_small:
            return delivers
        theta_bound, phi_bound = self._filter_entry(point)
        if trial.theta > theta_bound and phi > phi_bound:
            return False
        if not (promises and delivers):
            self.add_current_to_filter()
        return True

    def _descent_threshold(self) -> float:
        """The length beyond which the promised descent outweighs the violation."""
        descent = min(max(-self._slope, 1e-100), 1e100)
        return min(self._iterate.point.theta, 1e100) ** _THETA_POWER / descent**_PHI_POWER

    def _shortest(self) -> float:
        """Below this length no trial point can pass, judging by linear models."""
        theta, length = self._iterate.point.theta, _THETA_MARGIN
        if self._slope < 0:
            length = min(length, _PHI_MARGIN * theta / -self._slope)
            if theta <= self._theta_small:
                length = min(length, self._descent_threshold())
        return max(0.05 * length, 1e-13)

    def _is_tiny(self, step: SearchDirection) -> bool:
        """Whether the step is so small that rounding would decide the tests.

        Such a step is taken untested, since it can still improve the multipliers.
        """
        point, communicator = self._iterate.point, self._settings.communicator
        return (
            self._iterate.trial.is_finite
            and point.theta < 1e-4
            and communicator.max(vectors.largest(step.dw / (1 + abs(point.w)))) < 100 * _ROUNDING
        )

    def _correct(self, step: SearchDirection, alpha: float, fraction: float) -> bool:
        """Second-order corrections, for a step that failed because the rows curve."""
        iterate, corrected = self._iterate, self._corrected
        theta = iterate.trial.theta
        if not (self._settings.second_order_correction and iterate.point.theta <= theta < 1e300):
            return False
        corrected.target_product = step.target_product
        residual, length = iterate.point.residual, alpha
        for _ in range(_CORRECTIONS):
            residual = length * residual + iterate.trial.residual
            self._newton.direction(corrected, self._mu, residual)
            length, dual = corrected.lengths(fraction)
            iterate.trial.move(iterate.point, length, corrected.dw)
            if self._accepts(alpha):
                self._effort.second_order_corrections += 1
                self._take(corrected, length, dual)
                return True
            if not iterate.trial.theta <= 0.99 * theta:
                break
            theta = iterate.trial.theta
        return False
