"""The 2×2-block LU factorisation, against dense solves."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridward.linalg import block_lu


class System:
    """A random matrix on a random graph, which may have parallel edges and lone nodes."""

    def __init__(self, seed, nodes):
        self.rng = rng = np.random.default_rng(seed)
        a, b = rng.integers(0, nodes, (2, 2 * nodes))
        a, b = a[a != b], b[a != b]
        order, edge_order, self.structure = block_lu.analyse(nodes, a, b)
        place = np.argsort(order)
        self.low, self.high = np.sort([place[a], place[b]], axis=0)[:, edge_order]
        self.factors = factors = block_lu.allocate(self.structure)
        factors.couplings[:] = rng.uniform(-1, 1, len(factors.couplings))
        factors.diagonal[:] = rng.uniform(-1, 1, 4 * nodes) + np.tile([30, 0, 0, 30], nodes)
        factors.held[:] = rng.random(2 * nodes) < 0.2
        block_lu.factor(self.structure, factors)
        self.pattern = self.structure.start, self.structure.rows

    def dense(self):
        nodes = len(self.factors.dirty)
        blocks = np.zeros((nodes, nodes, 2, 2))
        blocks[np.arange(nodes), np.arange(nodes)] = self.factors.diagonal.reshape(-1, 2, 2)
        couplings = self.factors.couplings.reshape(-1, 2, 2, 2)
        np.add.at(blocks, (self.high, self.low), couplings[:, 0])
        np.add.at(blocks, (self.low, self.high), couplings[:, 1].transpose(0, 2, 1))
        return blocks.transpose(0, 2, 1, 3).reshape(2 * nodes, 2 * nodes)

    def check(self, solve, transposed=False):
        """Held unknowns take the values asked for, and the other equations hold."""
        held, matrix = self.factors.held, self.dense().T if transposed else self.dense()
        wanted = self.rng.standard_normal(len(held))
        x = np.where(held, block_lu.STIFF * wanted, wanted)
        solve(*self.pattern, self.factors.lower, self.factors.upper, x)
        assert np.where(held, x, matrix @ x) == pytest.approx(wanted, abs=1e-11)


systems = st.builds(System, st.integers(0, 10**6), st.integers(1, 40))


@given(systems)
def test_solves_match_the_dense_matrix(system):
    system.check(block_lu.solve)
    system.check(block_lu.solve_transposed, transposed=True)


@given(systems)
def test_refactoring_one_path_is_enough(system):
    factors = system.factors
    node = system.rng.integers(len(factors.dirty))
    factors.held[2 * node + 1] ^= True
    factors.diagonal[4 * node] += 5
    factors.dirty[node] = True
    block_lu.factor(system.structure, factors)
    assert not factors.dirty.any()
    system.check(block_lu.solve)


@given(systems)
def test_each_lane_of_a_wide_solve_is_a_solve(system):
    factors, nodes = system.factors, np.arange(len(system.factors.dirty), dtype=np.uint32)
    matrix = system.dense() + np.diag(block_lu.STIFF * factors.held)
    b, c = system.rng.standard_normal((2, 2 * len(nodes), block_lu.WIDTH))
    y, h = b.flatten(), c.flatten()
    block_lu.forward_wide(*system.pattern, factors.lower, nodes, y)
    block_lu.forward_transposed_wide(*system.pattern, factors.upper, nodes, h)
    expected = np.linalg.solve(matrix, b)
    assert h.reshape(c.shape).T @ y.reshape(b.shape) == pytest.approx(c.T @ expected, abs=1e-11)
    block_lu.backward_wide(*system.pattern, factors.upper, y)
    assert y.reshape(b.shape) == pytest.approx(expected, abs=1e-12)
