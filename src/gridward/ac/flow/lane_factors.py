"""The base case's factors in single precision, and the predictor's solves with them.

The chord method works out its residuals in double precision, so the solve only has to point the
right way: its rounding slows convergence a little, and does not change the solution. Singles halve
the memory that a sweep reads, and double the lanes in a register.

`block_lu` holds a voltage by adding `STIFF` to its diagonal, which singles could not carry through
a product. So each such row is divided by `STIFF` here. Its right-hand side is then the move itself.

A vector has two sets of lanes for each bus: that of its angle, and that of its voltage.
"""

from typing import NamedTuple

import numpy as np

from gridward.ac.flow.linking import part
from gridward.arrays import Floats, Singles, Slots
from gridward.linalg.block_lu import STIFF, LuFactors, LuStructure
from gridward.linalg.simd import load, store

# Entries below this are what `STIFF` leaves of a held unknown. As singles they would lead to
# subnormal numbers, which some CPUs are very slow to multiply.
_NEGLIGIBLE = 1e-18


class SingleFactors(NamedTuple):
    """`LuFactors.lower` and `upper`, with the rows of held voltages scaled."""

    lower: Singles
    upper: Singles
    row_scale: Floats  # by bus: what its second row was divided by


def single_factors(structure: LuStructure, factors: LuFactors) -> SingleFactors:
    """These factors, scaled and rounded."""
    scale = np.where(factors.held[1::2], STIFF, 1.0)
    count, pivots = int(structure.start[-1]), structure.start[:-1]
    of_column = np.repeat(scale, np.diff(structure.start))[:, None]
    lower, upper = (x[: 4 * count].reshape(-1, 2, 2).copy() for x in (factors.lower, factors.upper))
    lower[:, :, 1] *= of_column
    lower[:, 1, :] /= scale[structure.rows[:count], None]
    # Blocks of U are stored transposed, and its diagonal inverted.
    inverses = upper[pivots, :, 1] * scale[:, None]
    upper[:, :, 1] /= of_column
    upper[pivots, :, 1] = inverses
    lower[pivots] = 0.0  # no solve reads these
    with np.errstate(over="ignore"):
        lower32, upper32 = (
            np.where(np.abs(x) < _NEGLIGIBLE, 0.0, x).astype(np.float32).ravel()
            for x in (lower, upper)
        )
    return SingleFactors(lower32, upper32, scale)


@part
def forward(start: Slots, rows: Slots, lower: Singles, x: Singles) -> None:
    """x ← (I − M)⁻¹·x."""
    for k in range(len(start) - 1):
        x0, x1 = load(x, 2 * k), load(x, 2 * k + 1)
        for e in range(np.uint64(start[k] + 1), np.uint64(start[k + 1])):
            i, at = 2 * rows[e], 4 * np.uint32(e)
            y0 = load(x, i) + lower[at] * x0 + lower[at + 1] * x1
            y1 = load(x, i + 1) + lower[at + 2] * x0 + lower[at + 3] * x1
            store(x, i, y0)
            store(x, i + 1, y1)


@part
def backward(start: Slots, rows: Slots, upper: Singles, x: Singles) -> None:
    """x ← (D + U)⁻¹·x."""
    for k in range(len(start) - 2, -1, -1):
        y0, y1 = load(x, 2 * k), load(x, 2 * k + 1)
        # From the far end, so that the unknown which was found last is needed last.
        for e in range(start[k + 1] - 1, start[k], -1):
            i, at = 2 * rows[np.uint32(e)], 4 * np.uint32(e)
            x0, x1 = load(x, i), load(x, i + 1)
            y0 = y0 - (upper[at] * x0 + upper[at + 2] * x1)
            y1 = y1 - (upper[at + 1] * x0 + upper[at + 3] * x1)
        at = 4 * start[k]
        store(x, 2 * k, upper[at] * y0 + upper[at + 1] * y1)
        store(x, 2 * k + 1, upper[at + 2] * y0 + upper[at + 3] * y1)
