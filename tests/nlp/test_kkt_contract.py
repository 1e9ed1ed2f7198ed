"""Every KKT system must agree with dense algebra."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridward.linalg.condensed import EMPTY, Layout
from gridward.nlp.arrowhead import ArrowheadKkt, Block
from gridward.nlp.general_kkt import GeneralKkt
from gridward.nlp.kkt import BlockKkt, Inertia, KktPattern
from gridward.parallel.team import Team


def layout(pattern):
    rest = np.arange(2, pattern.size)
    return Layout(np.arange(2), np.r_[rest, np.full(-len(rest) % 4, EMPTY)].reshape(-1, 4))


def arrowhead(pattern):
    every, first = np.arange(pattern.size), pattern.hessian_entries
    block = Block(pattern, layout(pattern), every, slice(first), slice(first, None))
    return ArrowheadKkt(pattern, [block], every[-2:], Team(1), np.inf)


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
