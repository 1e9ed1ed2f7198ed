"""The current primal-dual point, its derivatives, and how far it is from optimal.

With w as in `standard_form`, y the multipliers of the rows and z those of the bounds, the method
seeks a solution of the primal-dual equations, (10) of Kardoš, Kourounis and Schenk:

    reduced − z_lower + z_upper = 0      dual feasibility; reduced = ∇objective + Jᵀ·y, over all w
    residual = 0                         primal feasibility; residual = g(x) − Σ sign·s − target
    gap·z = μ                            complementarity; a gap is w's distance from one bound

Arrays over the bounds hold the lower bounds of w and then the upper.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gridward.arrays import Floats
from gridward.nlp import vectors
from gridward.nlp.pattern import SparsityPattern
from gridward.nlp.standard_form import StandardForm

# The product of the largest gradient and the largest multiplier that scaling aims for.
_LARGE_TERMS = 1e4


class PrimalPoint:
    """Primal values w, with the objective, barrier term and violation θ at them."""

    def __init__(self, form: StandardForm) -> None:
        self._form = form
        self.w, self.gap = np.empty(len(form.lower)), np.empty(2 * len(form.lower))
        self.x, self.slacks = self.w[: form.variables], self.w[form.variables :]
        self.rows, self.residual = np.empty((2, len(form.target)))
        self.objective = self.barrier = math.nan
        self.theta = self.scaled_violation = self.violation = math.nan

    def place(self, w: Floats) -> None:
        """Go to `w`, which is strictly inside its bounds."""
        form = self._form
        self.w[:] = w
        gap = np.concatenate([w - form.lower, form.upper - w])
        self.gap[:] = np.where(form.bounded > 0, gap, 1.0)
        self.evaluate()

    def move(self, origin: "PrimalPoint", alpha: float, dw: Floats) -> None:
        """Go to `origin` + `alpha`·`dw`."""
        vectors.add_scaled(origin.w, alpha, dw, self.w)
        vectors.move_gaps(origin.gap, alpha, dw, self._form.bounded, self.gap)
        self.evaluate()

    def evaluate(self) -> None:
        """Evaluate the problem at the present `w` and `gap`."""
        form = self._form
        value = form.problem.values(self.x, self.rows)
        objective = form.weight * value + vectors.dot(form.price, self.w)
        if form.proximal_weight is not None:
            objective += 0.5 * vectors.dot(
                form.proximal_weight, (self.x - form.proximal_centre) ** 2
            )
        barrier = vectors.dot(form.damping, self.w) - vectors.log_sum(self.gap)
        theta, *violations = vectors.row_residuals(
            self.rows,
            form.target,
            self.slacks,
            form.slack_row,
            form.slack_sign,
            form.row_scale,
            self.residual,
        )
        pooled = form.communicator.pool((objective, barrier, theta), violations)
        self.objective, self.barrier, self.theta, self.scaled_violation, self.violation = pooled

    @property
    def is_finite(self) -> bool:
        return math.isfinite(self.objective + self.barrier + self.theta)

    def merit(self, mu: float) -> float:
        """The objective φ of the barrier problem, (32)."""
        return self.objective + mu * self.barrier


class SearchDirection:
    """A direction (dw, dy, dz), and the largest fractions of a gap and of a z that it uses up."""

    def __init__(self, form: StandardForm) -> None:
        self.dw, self.dy = np.zeros(len(form.lower)), np.zeros(len(form.target))
        self.dz = np.zeros(2 * len(form.lower))
        self.target_product = np.zeros(2 * len(form.lower))  # what each gap·z is to become
        self.primal_use = self.dual_use = 0.0

    def lengths(self, fraction: float) -> tuple[float, float]:
        """The longest primal and dual steps by the fraction-to-the-boundary rule, (30) and (31)."""
        return fraction / max(self.primal_use, fraction), fraction / max(self.dual_use, fraction)


class OptimalityErrors(NamedTuple):
    """The three scaled parts of the optimality error (44), each a maximum norm."""

    dual: float
    primal: float
    complementarity: float


class PrimalDualIterate:
    """The primal point, the multipliers, and the derivatives and errors there."""

    def __init__(self, form: StandardForm, pattern: SparsityPattern, scaled_stopping: bool) -> None:
        self.form, self._pattern, self._scaled_stopping = form, pattern, scaled_stopping
        size = len(form.lower)
        self.point, self.trial = PrimalPoint(form), PrimalPoint(form)
        self.y, self.z = np.zeros(len(form.target)), np.zeros(2 * size)
        self.entries = np.empty(pattern.entries)
        self.hessian, self.jacobian = np.split(self.entries, [pattern.hessian_entries])
        self.gradient = form.price.copy()
        self.reduced, self.curvature = np.empty((2, size))
        self.inverse_gap = np.empty(2 * size)
        self.errors = OptimalityErrors(math.inf, math.inf, math.inf)
        self.mean_product = 0.0  # of gap·z
        self._product_scale = self._dual_scale = 1.0

    def differentiate(self) -> None:
        """Derivatives at `point`, which must be the latest point evaluated."""
        form, x = self.form, self.point.x
        gradient = self.gradient[: form.variables]
        form.problem.derivatives(x, form.weight, self.y, gradient, self.jacobian, self.hessian)
        if form.proximal_weight is not None:
            gradient += form.proximal_weight * (x - form.proximal_centre)
        vectors.reduced_costs(self.gradient, self.y, form.slack_row, form.slack_sign, self.reduced)
        self._pattern.add_transposed(self.entries, self.y, self.reduced)
        form.add_up(self.reduced)

    def measure(self) -> None:
        """The optimality errors, (44) and (45) of Kardoš et al., and the barrier's curvature."""
        form, gap = self.form, self.point.gap
        vectors.barrier_curvature(gap, self.z, self.inverse_gap, self.curvature)
        if form.proximal_weight is not None:
            self.curvature[: form.variables] += form.proximal_weight
        worst, *sums = vectors.complementarity(gap, self.z, form.bounded, 0.0)
        products, z_sum, y_sum, worst, dual = form.communicator.pool(
            (*sums, float(np.abs(self.y / form.row_scale).sum())),
            (worst, vectors.dual_error(self.reduced, self.z, form.movable)),
        )
        self.mean_product = products / max(form.bounds, 1)
        if self._scaled_stopping:
            self._dual_scale = max(1.0, (y_sum + z_sum) / max(form.rows + form.bounds, 1) / 100)
            self._product_scale = max(1.0, z_sum / max(form.bounds, 1) / 100)
        self.errors = OptimalityErrors(
            dual / self._dual_scale, self.point.scaled_violation, worst / self._product_scale
        )

    def meets(self, tol: float) -> bool:
        """Whether the optimality error is within `tol`.

        A reduced cost is a sum that cancels. The scaled test judges it against the size of its
        terms where those are large, as they are next to a stiff branch.
        """
        dual, *others = self.errors
        if not max(others) <= tol:
            return False
        if dual <= tol or not self._scaled_stopping:
            return dual <= tol
        form, sizes = self.form, np.zeros(len(self.reduced))
        self._pattern.add_transposed(self.entries, self.y, sizes, sizes=True)
        form.add_up(sizes)
        weights = form.movable / np.maximum(sizes / _LARGE_TERMS, self._dual_scale)
        return form.communicator.max(vectors.dual_error(self.reduced, self.z, weights)) <= tol

    def barrier_error(self, mu: float) -> float:
        """The optimality error of the barrier problem."""
        worst, _, _ = vectors.complementarity(self.point.gap, self.z, self.form.bounded, mu)
        worst = self.form.communicator.max(worst)
        return max(self.errors.dual, self.errors.primal, worst / self._product_scale)

    def complete(self, step: SearchDirection) -> None:
        """Work out `dz`, and how much the step uses up, from `dw` and `target_product`."""
        form = self.form
        uses = vectors.bound_steps(
            step.dw, self.z, self.inverse_gap, step.target_product, form.bounded, step.dz
        )
        step.primal_use, step.dual_use = form.communicator.pool((), uses)

    def products_after(self, step: SearchDirection, primal: float, dual: float) -> Sequence[float]:
        """The sum of gap·z after a step of these lengths, and the sum of their squares."""
        own = vectors.products_after(self.point.gap, self.z, step.dw, step.dz, primal, dual)
        return self.form.communicator.pool(own)

    def centre_multipliers(self, mu: float) -> None:
        """Set each z to μ/gap, its value on the central path."""
        np.divide(mu * self.form.bounded, self.point.gap, out=self.z)
        self._match_inequality_multipliers()

    def accept(self, step: SearchDirection, primal: float, dual: float, mu: float) -> None:
        """Make `trial` the current point, and move the multipliers with it."""
        self.point, self.trial = self.trial, self.point
        # In the dual residual, Jᵀ·y cancels terms in x and in z, whose steps have different
        # lengths, so y takes their mean. The cap keeps y from running far ahead of x, which would
        # make the Hessian indefinite.
        vectors.add_scaled(self.y, min((primal + dual) / 2, 1.5 * primal), step.dy, self.y)
        vectors.move_multipliers(self.z, dual, step.dz, self.point.gap, self.form.bounded, mu)
        self._match_inequality_multipliers()

    def _match_inequality_multipliers(self) -> None:
        """Give each inequality the multiplier of its slack's bounds, which has the right sign.

        A convex inequality then never makes the Hessian indefinite, and its curvature counts from
        the first step.
        """
        below, above = self.z.reshape(2, -1)[:, self.form.inequalities]
        self.y[self.form.inequality_rows] = above - below
