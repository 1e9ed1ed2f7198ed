import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from gridward.linalg.block_ldl import SINGULAR
from gridward.linalg.condensed import EMPTY, CondensedLdl, Layout
from gridward.linalg.parallel_ldl import Grain
from gridward.parallel.team import Team


def random_system(seed, singles, blocks):
    rng = np.random.default_rng(seed)
    lanes = rng.random((blocks, 4)) < 0.85
    size = singles + lanes.sum()
    order = rng.permutation(size)
    grouped = np.full((blocks, 4), EMPTY)
    grouped[lanes] = order[singles:]
    rows, columns = rng.integers(0, max(size, 1), (2, 3 * size)).astype(np.uint32)
    entries = rng.normal(size=len(rows))
    diagonal = rng.choice([-1, 1], size) * rng.uniform(1, 4, size)
    return Layout(order[:singles], grouped), rows, columns, entries, diagonal


def dense(rows, columns, entries, diagonal):
    matrix = np.zeros((len(diagonal),) * 2)
    np.add.at(matrix, (rows, columns), entries)
    return matrix + matrix.T - np.diag(matrix.diagonal()) + np.diag(diagonal)


@settings(max_examples=150, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(1, 20), st.integers(0, 15))
def test_solution_and_inertia_match_dense_algebra(seed, singles, blocks):
    layout, rows, columns, entries, diagonal = random_system(seed, singles, blocks)
    matrix = dense(rows, columns, entries, diagonal)
    factors = CondensedLdl(rows, columns, layout)
    factors.factor(2 * entries, diagonal + 1)  # must leave nothing behind

    assert factors.factor(entries, diagonal) == (np.linalg.eigvalsh(matrix) < 0).sum()
    expected, found = np.linspace(1, 2, len(matrix)), np.empty(len(matrix))
    factors.solve(matrix @ expected, found)
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@settings(max_examples=50, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(2, 3), st.integers(1, 60))
def test_threads_give_the_same_bits(seed, workers, blocks):
    layout, rows, columns, entries, diagonal = random_system(seed, 5, blocks)
    some = slice(blocks * (1 + seed % 3))
    found = []
    for size in (1, workers):
        factors, solution = CondensedLdl(rows[some], columns[some], layout), np.empty(len(diagonal))
        factors.share_among(Team(size), Grain(least_work=0, panel_work=200, subtrees_per_thread=2))
        negatives = factors.factor(entries[some], diagonal)
        factors.solve(np.ones(len(diagonal)), solution)
        found.append((negatives, solution.tolist()))
        assert (
            factors.factor(entries[some] * 0, diagonal * (np.arange(len(diagonal)) > 0)) == SINGULAR
        )
    assert found[0] == found[1]


def one_block():
    rows, columns = np.array([2, 3, 3], np.uint32), np.array([0, 1, 0], np.uint32)
    layout = Layout(np.empty(0, np.int64), np.array([[0, 1, 2, 3]]))
    return rows, columns, CondensedLdl(rows, columns, layout)


def test_a_block_with_a_zero_diagonal_takes_two_by_two_pivots():
    rows, columns, factors = one_block()
    entries, diagonal, found = np.array([3.0, -2.0, 1.0]), np.zeros(4), np.empty(4)
    assert factors.factor(entries, diagonal) == 2
    factors.solve(np.ones(4), found)
    np.testing.assert_allclose(dense(rows, columns, entries, diagonal) @ found, 1)


def test_singular_and_nan_matrices_are_reported():
    _, _, factors = one_block()
    assert factors.factor(np.array([3.0, 0.0, 0.0]), np.zeros(4)) == SINGULAR
    assert factors.factor(np.array([3.0, np.nan, 1.0]), np.zeros(4)) == SINGULAR
