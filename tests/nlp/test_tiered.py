"""The solver for tiered prices, against a linear programme."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy.optimize import linprog

from gridward.nlp.tiered import TieredVariables, minimise

WIDTHS, PRICES = np.array([0.02, 0.5, np.inf]), np.array([1e5, 5e5, 1e8])


@given(st.integers(0, 10**6), st.integers(1, 6), st.booleans())
def test_with_a_small_proximal_weight_it_solves_the_linear_programme(seed, rows, has_twins):
    rng, priced, free = np.random.default_rng(seed), 40, 4
    effects = rng.normal(size=(rows, priced + free)) * rng.random(priced + free) ** 3
    effects[-1] = effects[0 if has_twins else -1]
    matrix, sizes = np.hstack([effects, -np.eye(rows)]), (priced, free, rows)
    start = np.concatenate([np.zeros(priced + free), rng.uniform(-0.5, 3, rows)])
    above, below, reach = (
        np.repeat(each, sizes) for each in ([1.0, 0, 1], [1.0, 0, 0], [np.inf, 0.3, np.inf])
    )
    variables = TieredVariables(
        start, np.full(len(start), 100.0), above, below, -reach, reach, WIDTHS, PRICES
    )
    x, _ = minimise(variables, matrix, np.zeros(rows), 1e-8)

    most = np.minimum(WIDTHS, np.diff(np.minimum(np.cumsum(WIDTHS), 0.3), prepend=0))
    widths = np.tile(np.where(np.isfinite(reach), most[:, None], WIDTHS[:, None]).ravel(), 2)
    best = linprog(
        np.concatenate([np.outer(PRICES, side).ravel() for side in (above, below)]),
        A_eq=np.hstack([matrix] * 3 + [-matrix] * 3),
        b_eq=matrix @ start,
        bounds=np.column_stack([np.zeros(len(widths)), widths]),
    )
    assert matrix @ (x - start) == approx(0, abs=1e-6)
    # x can cost more than the LP's vertex only by what it saves in the proximal term. An error of
    # 1e-8 in a row is worth a dollar at the highest price.
    vertex = np.array([1, 1, 1, -1, -1, -1]) @ best.x.reshape(6, -1)
    saved = 50.0 * (np.sum((vertex - start) ** 2) - np.sum((x - start) ** 2))
    assert -rows <= variables.cost(x).sum() - best.fun <= saved + rows
