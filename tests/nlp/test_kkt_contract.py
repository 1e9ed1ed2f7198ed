"""Every KKT system must agree with dense algebra."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridward.linalg.condensed import EMPTY, Layout
from gridward.nlp.arrowhead import ArrowheadKkt, Border
from gridward.nlp.block_factors import BlockFactors, KktBlock, SymbolicAnalyses
from gridward.nlp.general_kkt import GeneralKkt
from gridward.nlp.kkt import BlockKkt
from gridward.nlp.pattern import Inertia, KktPattern, PatternTile, TiledPattern


def layout(pattern):
    rest = np.arange(2, pattern.size)
    return Layout(np.arange(2), np.r_[rest, np.full(-len(rest) % 4, EMPTY)].reshape(-1, 4))


def arrowhead(pattern):
    every, first = np.arange(pattern.size), pattern.hessian_entries
    ldl = SymbolicAnalyses().of(pattern, layout(pattern), np.maximum(every - every[-2], EMPTY), 1)
    block = KktBlock(ldl, every[:-2].astype(np.uint32), slice(first), slice(first, None))
    return ArrowheadKkt(pattern, BlockFactors([block], np.inf), Border(every[-2:], 1))


SYSTEMS = [GeneralKkt, lambda pattern: BlockKkt(pattern, layout(pattern)), arrowhead]
every_system = pytest.mark.parametrize("build", SYSTEMS, ids=["general", "block", "arrowhead"])


def random_system(seed, n, m, convexity):
    rng = np.random.default_rng(seed)
    rows = np.r_[rng.integers(0, n, 2 * n), rng.integers(n, n + m, 3 * m)].astype(np.uint32)
    columns = rng.integers(0, n, len(rows)).astype(np.uint32)
    diagonal = np.r_[convexity + rng.uniform(0.1, 1, n), -rng.uniform(0.1, 1, m)]
    return KktPattern(n, m, 2 * n, rows, columns), rng.normal(size=len(rows)), diagonal


@every_system
@given(st.integers(0, 10**6), st.integers(6, 25), st.integers(1, 12), st.sampled_from([0, 3, 20]))
def test_inertia_and_solution(build, seed, n, m, convexity):
    pattern, entries, diagonal = random_system(seed, n, m, convexity)
    half = np.zeros((n + m, n + m))
    np.add.at(half, (pattern.rows, pattern.columns), entries)
    matrix = half + half.T + np.diag(diagonal - half.diagonal())
    system = build(pattern)
    system.factor(2 * entries, diagonal + 1)  # must leave nothing behind

    is_convex = (np.linalg.eigvalsh(matrix) < 0).sum() == m
    assert system.factor(entries, diagonal) is (Inertia.CORRECT if is_convex else Inertia.NONCONVEX)
    expected, found = np.linspace(1, 2, n + m), np.empty(n + m)
    system.solve(matrix @ expected, found)
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@every_system
@pytest.mark.parametrize("fault", [0.0, np.nan])
def test_an_empty_or_nan_row_is_singular(build, fault):
    pattern, entries, diagonal = random_system(0, 8, 3, 20)
    entries[pattern.rows == 10] = diagonal[10] = fault
    assert build(pattern).factor(entries, diagonal) is Inertia.SINGULAR


@given(st.integers(0, 10**6), st.integers(1, 4))
def test_products_with_overlapping_tiles(seed, count):
    small, rng = random_system(seed, 6, 3, 0)[0], np.random.default_rng(seed)
    n, m, h, j = 4 * count + 2, 2 * count + 1, small.hessian_entries, 9
    runs = [
        (slice(h * i, h * i + h), slice(h * count + j * i, h * count + j * i + j))
        for i in range(count)
    ]
    pattern = TiledPattern(
        n, m, h * count, [PatternTile(small, 4 * i, 2 * i, *runs[i]) for i in range(count)]
    )
    entries, vector = rng.normal(size=pattern.entries), rng.normal(size=n + m)
    half, sizes, steepest = np.zeros((n + m, n + m)), np.zeros(n), np.zeros(m)
    for i, (hessian, jacobian) in enumerate(runs):
        place = np.r_[4 * i + np.arange(6), n + 2 * i + np.arange(3)]
        rows, columns = place[small.rows], place[small.columns]
        np.add.at(half, (rows, columns), np.r_[entries[hessian], entries[jacobian]])
        np.add.at(sizes, columns[h:], np.abs(entries[jacobian] * vector[rows[h:]]))
        np.maximum.at(steepest, rows[h:] - n, np.abs(entries[jacobian]))

    product, transposed, found_sizes = np.zeros(n + m), np.zeros(n), np.zeros(n)
    pattern.subtract_product(entries, vector, product)
    pattern.add_transposed(entries, vector[n:], transposed)
    pattern.add_transposed(entries, vector[n:], found_sizes, sizes=True)
    assert -product == pytest.approx((half + half.T - np.diag(half.diagonal())) @ vector)
    assert transposed == pytest.approx(vector[n:] @ half[n:, :n])
    assert found_sizes == pytest.approx(sizes)
    assert pattern.steepest(entries) == pytest.approx(steepest)
