"""The method's arithmetic on long vectors, fused into a few passes.

The notation is that of `iterate`. With t the target for each gap·z, and equation numbers from
Kardoš, Kourounis and Schenk, the kernels eliminate the bounds and slacks and recover their steps:

    curvature = Σ z/gap                              over the two bounds of each w      (17)
    dual_rhs  = Σ ±t/gap − reduced − μ·damping       + for a lower bound                (17)
    ds        = (dual_rhs + sign·dy) / curvature     for each slack                     (23)
    dz        = t/gap − z − z·dgap/gap               for each bound                     (18), (19)

Arrays over the bounds (`gap`, `z`, `bounded`) hold the lower bounds of w and then the upper. An
absent bound has gap 1 and z 0, so loops need no branches. Maxima are taken over the bit patterns
of doubles, which order as non-negative doubles do: unlike a floating-point maximum, that
vectorises.
"""

import math

import numpy as np

from gridward.arrays import Floats, Slots
from gridward.jit import kernel

# A fixed variable stays in the KKT matrix; this diagonal makes its step zero.
FIXED_DIAGONAL = 1e40
# A multiplier stays within this factor of μ/gap.
_CENTRALITY = 1e10


@kernel
def _bits(value: float) -> int:
    return np.float64(value).view(np.int64)  # type: ignore[return-value]


@kernel
def _double(bits: int) -> float:
    return np.int64(bits).view(np.float64)


@kernel
def dot(a: Floats, b: Floats) -> float:
    """aᵀ·b, without BLAS, whose threads would cost more than they save."""
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@kernel
def add_scaled(a: Floats, factor: float, b: Floats, out: Floats) -> None:
    for i in range(len(out)):
        out[i] = a[i] + factor * b[i]


@kernel
def largest(a: Floats) -> float:
    """max |a|, or NaN."""
    worst = 0
    for i in range(len(a)):
        worst = max(worst, _bits(abs(a[i])))
    return _double(worst)


@kernel
def move_gaps(gap: Floats, alpha: float, dw: Floats, bounded: Floats, out: Floats) -> None:
    """The gaps after a step. Recomputing them from w would round the small ones away."""
    size = len(dw)
    above, above_out, has_above = gap[size:], out[size:], bounded[size:]
    for i in range(size):
        out[i] = gap[i] + alpha * dw[i] * bounded[i]
    for i in range(size):
        above_out[i] = above[i] - alpha * dw[i] * has_above[i]


@kernel
def log_sum(gap: Floats) -> float:
    """Σ log(gap), with one logarithm for every eight gaps."""
    total, part = 0.0, len(gap) // 8
    for i in range(part):
        product = 1.0
        for k in range(8):
            product *= gap[np.uint64(8 * i + k)]
        total += math.log(product)
    for i in range(8 * part, len(gap)):
        total += math.log(gap[i])
    return total


@kernel
def row_residuals(
    rows: Floats,
    target: Floats,
    slacks: Floats,
    slack_row: Slots,
    slack_sign: Floats,
    scale: Floats,
    out: Floats,
) -> tuple[float, float, float]:
    """Write the residuals; return their scaled sum, scaled maximum and unscaled maximum."""
    for r in range(len(out)):
        out[r] = rows[r] - target[r]
    for j in range(len(slacks)):
        out[slack_row[j]] -= slack_sign[j] * slacks[j]
    total, scaled, unscaled = 0.0, 0, 0
    for r in range(len(out)):
        size = abs(out[r])
        total += scale[r] * size
        scaled, unscaled = max(scaled, _bits(scale[r] * size)), max(unscaled, _bits(size))
    return total, _double(scaled), _double(unscaled)


@kernel
def reduced_costs(
    gradient: Floats, y: Floats, slack_row: Slots, slack_sign: Floats, out: Floats
) -> None:
    """The gradient of the Lagrangian, without Jᵀ·y and the multipliers of the bounds."""
    variables = len(out) - len(slack_row)
    for i in range(variables):
        out[i] = gradient[i]
    own, own_gradient = out[variables:], gradient[variables:]
    for j in range(len(slack_row)):
        own[j] = own_gradient[j] - slack_sign[j] * y[slack_row[j]]


@kernel
def dual_error(reduced: Floats, z: Floats, movable: Floats) -> float:
    """The largest dual residual, each weighted by `movable`."""
    above, worst = z[len(reduced) :], 0
    for i in range(len(reduced)):
        worst = max(worst, _bits(abs(movable[i] * (reduced[i] - z[i] + above[i]))))
    return _double(worst)


@kernel
def complementarity(
    gap: Floats, z: Floats, bounded: Floats, mu: float
) -> tuple[float, float, float]:
    """max |gap·z − μ|, Σ gap·z and Σ z."""
    worst, total, multipliers = 0, 0.0, 0.0
    for k in range(len(gap)):
        worst = max(worst, _bits(abs(gap[k] * z[k] - mu * bounded[k])))
        total += gap[k] * z[k]
        multipliers += z[k]
    return _double(worst), total, multipliers


@kernel
def barrier_curvature(gap: Floats, z: Floats, inverse_gap: Floats, out: Floats) -> None:
    """Write 1/gap, and the second derivative Σ z/gap that the barrier gives each w."""
    size = len(out)
    for k in range(len(gap)):
        inverse_gap[k] = 1.0 / gap[k]
    above, inverse_above = z[size:], inverse_gap[size:]
    for i in range(size):
        out[i] = z[i] * inverse_gap[i] + above[i] * inverse_above[i]


@kernel
def kkt_diagonal(
    curvature: Floats,
    movable: Floats,
    slack_row: Slots,
    row_scale: Floats,
    primal_shift: float,
    dual_shift: float,
    slack_floor: float,
    inverse_curvature: Floats,
    exact: Floats,
    factored: Floats,
) -> None:
    """The diagonal over (x, y) once the slacks are eliminated, and each slack's 1/curvature."""
    variables = len(curvature) - len(slack_row)
    for i in range(variables):
        exact[i] = curvature[i] + primal_shift if movable[i] else 0.0
        factored[i] = exact[i] if movable[i] else FIXED_DIAGONAL
    rows, factored_rows = exact[variables:], factored[variables:]
    own, is_movable = curvature[variables:], movable[variables:]
    for r in range(len(rows)):
        rows[r] = 0.0
    for j in range(len(slack_row)):
        shift = primal_shift * row_scale[slack_row[j]] ** 2
        inverse_curvature[j] = is_movable[j] / (own[j] + shift + 1e-20)
        rows[slack_row[j]] -= inverse_curvature[j]
    for r in range(len(rows)):
        unit = 1.0 / row_scale[r] ** 2
        floor = slack_floor if rows[r] < 0.0 else 0.0
        rows[r] -= dual_shift * unit
        factored_rows[r] = min(rows[r], -floor * unit)


@kernel
def kkt_rhs(
    reduced: Floats,
    residual: Floats,
    inverse_gap: Floats,
    target_product: Floats,
    mu: float,
    damping: Floats,
    movable: Floats,
    slack_row: Slots,
    slack_sign: Floats,
    inverse_curvature: Floats,
    dual_rhs: Floats,
    out: Floats,
) -> None:
    """Write the right-hand side over (x, y), and `dual_rhs`, its part over w before elimination."""
    size = len(dual_rhs)
    variables = size - len(slack_row)
    target_above, inverse_above = target_product[size:], inverse_gap[size:]
    for i in range(size):
        push = target_product[i] * inverse_gap[i] - target_above[i] * inverse_above[i]
        dual_rhs[i] = movable[i] * (push - reduced[i] - mu * damping[i])
    for i in range(variables):
        out[i] = dual_rhs[i]
    rows, own = out[variables:], dual_rhs[variables:]
    for r in range(len(rows)):
        rows[r] = -residual[r]
    for j in range(len(slack_row)):
        rows[slack_row[j]] += slack_sign[j] * inverse_curvature[j] * own[j]


@kernel
def subtract_products(a: Floats, b: Floats, c: Floats, out: Floats) -> None:
    for i in range(len(out)):
        out[i] = a[i] - b[i] * c[i]


@kernel
def expand_step(
    solution: Floats,
    dual_rhs: Floats,
    inverse_curvature: Floats,
    slack_row: Slots,
    slack_sign: Floats,
    movable: Floats,
    dw: Floats,
    dy: Floats,
) -> None:
    """Recover dw and dy from the solution over (x, y)."""
    variables = len(dw) - len(slack_row)
    for i in range(variables):
        dw[i] = solution[i] * movable[i]
    rows, own, own_rhs = solution[variables:], dw[variables:], dual_rhs[variables:]
    for r in range(len(dy)):
        dy[r] = rows[r]
    for j in range(len(slack_row)):
        own[j] = inverse_curvature[j] * (own_rhs[j] + slack_sign[j] * rows[slack_row[j]])


@kernel
def bound_steps(
    dw: Floats, z: Floats, inverse_gap: Floats, target_product: Floats, bounded: Floats, dz: Floats
) -> tuple[float, float]:
    """Write dz; return the largest fractions of a gap and of a z that the full step uses up."""
    size = len(dw)
    primal, dual = 0, 0
    for side in range(2):
        part, sign = slice(side * size, (side + 1) * size), 2.0 * side - 1.0
        own_z, inverse, own_target = z[part], inverse_gap[part], target_product[part]
        has, out = bounded[part], dz[part]
        for i in range(size):
            used = sign * dw[i] * inverse[i] * has[i]
            out[i] = own_target[i] * inverse[i] + own_z[i] * (used - 1.0)
            primal = max(primal, _bits(used))
            dual = max(dual, _bits(-out[i] / (own_z[i] + 1e-300)))
    return _double(primal), _double(dual)


@kernel
def barrier_slope(
    gradient: Floats, inverse_gap: Floats, bounded: Floats, damping: Floats, mu: float, dw: Floats
) -> float:
    """The derivative of the barrier objective φ along `dw`."""
    size, total = len(dw), 0.0
    inverse_above, has_above = inverse_gap[size:], bounded[size:]
    for i in range(size):
        push = bounded[i] * inverse_gap[i] - has_above[i] * inverse_above[i] - damping[i]
        total += (gradient[i] - mu * push) * dw[i]
    return total


@kernel
def products_after(
    gap: Floats, z: Floats, dw: Floats, dz: Floats, primal: float, dual: float
) -> tuple[float, float]:
    """The sum of gap·z after a step of these lengths, and the sum of their squares."""
    size, total, squares = len(dw), 0.0, 0.0
    gap_above, z_above, dz_above = gap[size:], z[size:], dz[size:]
    for i in range(size):
        below = (gap[i] + primal * dw[i]) * (z[i] + dual * dz[i])
        above = (gap_above[i] - primal * dw[i]) * (z_above[i] + dual * dz_above[i])
        total += below + above
        squares += below * below + above * above
    return total, squares


@kernel
def corrected_target(
    mu: float, bounded: Floats, dw: Floats, dz: Floats, factor: float, target_product: Floats
) -> None:
    """Mehrotra's target: μ less `factor` times the product dgap·dz that the predictor left out."""
    size = len(dw)
    has_above, dz_above, target_above = bounded[size:], dz[size:], target_product[size:]
    for i in range(size):
        target_product[i] = mu * bounded[i] - factor * dw[i] * dz[i]
    for i in range(size):
        target_above[i] = mu * has_above[i] + factor * dw[i] * dz_above[i]


@kernel
def move_multipliers(
    z: Floats, alpha: float, dz: Floats, gap: Floats, bounded: Floats, mu: float
) -> None:
    """Take the step in z, and keep each z within a large factor of μ/gap."""
    for k in range(len(z)):
        central = mu * bounded[k] / gap[k]
        moved, low, high = z[k] + alpha * dz[k], central / _CENTRALITY, central * _CENTRALITY
        moved = low if moved < low else moved
        z[k] = high if moved > high else moved
