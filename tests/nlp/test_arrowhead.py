import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gridward.linalg.condensed import EMPTY
from gridward.linalg.schur_sum import SchurSum
from gridward.linalg.symbolic import tree_order
from gridward.nlp.arrowhead_problem import ArrowheadBlock, ArrowheadProblem
from gridward.nlp.general_kkt import GeneralKkt
from gridward.nlp.method import solve
from gridward.nlp.model import Model, Stage
from gridward.nlp.pattern import Inertia
from gridward.nlp.polynomial import Polynomial
from gridward.nlp.problem import SolverStatus
from gridward.nlp.products import Products
from gridward.nlp.settings import SolverSettings
from gridward.parallel.communicator import run_on_threads


class Entries:
    """A term that is only a pattern."""

    def __init__(self, jacobian, hessian):
        self.jacobian, self.hessian = jacobian, hessian


def own_parts(communicator):
    """This member's run of five parts."""
    member, size = communicator.member, communicator.size
    return slice(5 * member // size, 5 * (member + 1) // size)


def random_model(rng, nodes):
    """A model with 2·nodes variables and rows in blocks, and as many that are condensed."""
    model, ids, size = Model(), np.arange(2 * nodes), 4 * nodes
    x = model.variables("in blocks", ids, 0, 1, 0, Stage.BLOCK)
    y = model.rows("in blocks", ids, 0, 0, 0, Stage.BLOCK)
    model.variables("single", ids, 0, 1, 0)
    model.rows("single", ids, 0, 1)
    model.add_blocks(x[2:].reshape(-1, 2), np.where(y[2:] % 7, y[2:], EMPTY).reshape(-1, 2))
    model.add(Entries(*(tuple(rng.integers(0, size, (2, 2 * size))) for _ in range(2))))
    return model


def random_arrowhead(seed, nodes, parts, memory, alike=False):
    rng = np.random.default_rng(seed)
    head, shared = random_model(rng, nodes), rng.permutation(4 * nodes)[: 3 * nodes]
    made = []
    for _ in range(parts):
        rng = np.random.default_rng(seed) if alike else rng
        count = rng.integers(0, 3 * nodes + 1)
        tied, to = rng.permutation(4 * nodes)[:count], rng.permutation(shared)[:count]
        made.append(ArrowheadBlock(random_model(rng, nodes), tied, to))
    return ArrowheadProblem(head, shared, made).kkt(np.array([1]), memory)


def random_values(seed, pattern):
    rng = np.random.default_rng(seed)
    entries = rng.normal(size=len(pattern.rows))
    diagonal = rng.choice([-1, 1], pattern.size) * rng.uniform(1, 4, pattern.size)
    matrix = np.zeros((pattern.size,) * 2)
    np.add.at(matrix, (pattern.rows, pattern.columns), entries)
    return entries, diagonal, matrix + matrix.T - np.diag(matrix.diagonal()) + np.diag(diagonal)


def check_against_dense(kkt, seed):
    entries, diagonal, matrix = random_values(seed, kkt.pattern)
    kkt.factor(2 * entries, diagonal + 0.5)  # must leave nothing behind
    negatives = int((np.linalg.eigvalsh(matrix) < 0).sum())
    for expected, count in ((Inertia.NONCONVEX, negatives - 1), (Inertia.CORRECT, negatives)):
        kkt.pattern = replace(kkt.pattern, constraints=count)
        assert kkt.factor(entries, diagonal) is expected
    for expected in (np.linspace(1, 2, len(matrix)), np.ones(len(matrix))):
        found = np.empty(len(matrix))
        kkt.solve(matrix @ expected, found)
        np.testing.assert_allclose(found, expected, rtol=1e-6)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.integers(0, 10**6),
    st.integers(1, 20),
    st.integers(0, 5),
    st.sampled_from([0, 30_000, math.inf]),
)
def test_solution_and_inertia_match_dense_algebra(seed, nodes, parts, memory):
    check_against_dense(random_arrowhead(seed, nodes, parts, memory), seed)


def test_a_full_panel_is_flushed():
    kkt = random_arrowhead(1, 20, 3, math.inf)
    entries, diagonal, _ = random_values(1, kkt.pattern)
    check_against_dense(kkt, 1)
    quads = len(kkt._sum.matrix) // 4
    roomy, small = SchurSum(quads), SchurSum(quads, panel_rows=10)

    def add(_, ldl, factors):
        roomy.add(ldl.border_pattern, factors)
        small.add(ldl.border_pattern, factors)

    kkt.factors.factor(entries, diagonal, add)
    assert not np.allclose(np.triu(small.matrix), np.triu(roomy.matrix)), "no panel was full"
    roomy.flush()
    small.flush()
    np.testing.assert_allclose(np.triu(small.matrix), np.triu(roomy.matrix), atol=1e-9)


def test_parts_of_one_pattern_share_their_analysis():
    kkt = random_arrowhead(2, 10, 6, math.inf, alike=True)
    assert len({id(block.ldl) for block in kkt.factors.blocks}) == 2
    check_against_dense(kkt, 2)


def test_only_the_factors_that_fit_are_stored():
    stored = [
        random_arrowhead(3, 10, 6, memory).factors.stored for memory in (0, 100_000, math.inf)
    ]
    assert stored[0] == 0 < stored[1] < stored[2] == 7


def test_a_matrix_that_is_not_finite_is_singular():
    kkt = random_arrowhead(4, 10, 3, math.inf)
    entries, diagonal, _ = random_values(4, kkt.pattern)
    for at in range(0, len(diagonal), 7):
        broken = diagonal.copy()
        broken[at] = np.nan
        assert kkt.factor(entries, broken) is Inertia.SINGULAR


@pytest.mark.parametrize("general", [False, True])
def test_a_two_stage_problem_has_its_known_solution(general):
    """min x² + Σ 2.5·max(0, demand − x) for the demands 1, 2 and 9 has x = 2."""
    head, one = Model(), np.zeros(1, np.int64)
    x = head.variables("x", one, 0, 100, 50)
    head.add(Polynomial(x, np.array([[0.0, 0.0, 1.0]])))
    parts = []
    for demand in (1, 2, 9):
        model = Model()
        supply, row = model.variables("x", one, 0, 0, 0), model.rows("met", one, demand, np.inf)
        model.link(row, supply, 1.0)
        model.segments("short", one, row, -1.0, 2.5, np.inf)
        parts.append(ArrowheadBlock(model, supply, x))
    problem = ArrowheadProblem(head, x, parts)
    kkt = problem.kkt(one[:0], math.inf)
    kkt = GeneralKkt(kkt.pattern) if general else kkt
    solution = solve(problem, kkt, problem.start([None] * 4), SolverSettings(tol=1e-9))
    assert solution.status is SolverStatus.OPTIMAL
    assert solution.objective == pytest.approx(4 + 2.5 * 7)
    assert [each.segments.sum() for each in problem.split(solution)] == pytest.approx(
        [0, 0, 0, 7], abs=1e-6
    )


def curved_problem(seed, communicator):
    """Five parts, in each of which two of three shared variables meet nonconvex rows."""
    rng, two, three = np.random.default_rng(seed), np.arange(2), np.arange(3)
    head = Model()
    x = head.variables("x", three, [-3, -3, 0.5], [3, 3, 0.5], rng.uniform(-3, 3, 3))
    head.add(Polynomial(x, np.c_[rng.normal(size=(3, 3)), np.zeros(3), np.ones(3)]))
    parts = []
    for _ in range(5):
        model = Model()
        tied = model.variables("x", two, 0, 0, 0)
        own = model.variables("own", two, -2, 2, rng.uniform(-2, 2, 2), Stage.BLOCK)
        level = rng.uniform(1, 5, 2)
        rows = model.rows("curve", two, level, level + 9 * two, 0, Stage.BLOCK)
        model.add_blocks(own[None], rows[None])
        model.add(Products(rows.repeat(2), np.r_[own, own], np.r_[own, tied], np.ones(4)))
        model.link(rows, tied, 1.0)
        model.add(Polynomial(own, rng.normal(size=(2, 3))))
        parts.append(ArrowheadBlock(model, tied, rng.permutation(x)[:2]))
    return ArrowheadProblem(head, x, parts[own_parts(communicator)], communicator)


def solved_by(size, seed, **options):
    def work(communicator, _):
        problem = curved_problem(seed, communicator)
        kkt, path = problem.kkt(np.empty(0, int), math.inf), []
        start = problem.start([None] * (1 + len(range(5)[own_parts(communicator)])))
        given = SolverSettings(
            communicator=communicator, fallback=False, may_continue=lambda r: not path.append(r)
        )
        solution = solve(problem, kkt, start, replace(given, **options))
        return solution, path

    return run_on_threads(work, [None] * size)


@pytest.mark.parametrize(
    "options", [{}, {"barrier": "monotone", "convexification": "curvature"}, {"barrier": "quality"}]
)
def test_several_members_take_the_steps_that_one_member_would(options):
    efforts = []
    for seed in range(6):
        ((alone, path),) = solved_by(1, seed, max_iterations=25, **options)
        efforts.append(alone.effort)
        # Seven members leave two without any part.
        for solution, steps in solved_by(2 + 5 * (seed % 2), seed, max_iterations=25, **options):
            assert solution.status is alone.status
            assert solution.objective == pytest.approx(alone.objective, rel=1e-5)
            for field in ("phase", "objective", "violation", "mu", "shift", "primal_length"):
                ours, theirs = ([getattr(r, field) for r in each[:20]] for each in (steps, path))
                assert ours == pytest.approx(theirs, rel=1e-5, abs=1e-7)
    assert any(effort.regularised_steps for effort in efforts)
    assert any(effort.restorations for effort in efforts)


def test_tree_order_keeps_each_subtree_together():
    # Eliminating 0 to 4 in turn gives the tree 0 → 2 → 4 ← 3 ← 1.
    rank = tree_order(np.arange(5), np.array([0, 1, 2, 3]), np.array([2, 3, 4, 4]))
    assert sorted(rank) == list(range(5))
    assert (rank[2] - rank[0], rank[3] - rank[1], rank[4]) == (1, 1, 4)
