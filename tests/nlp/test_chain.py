"""The chain system against a dense factorisation of the same matrix."""

import numpy as np
import pytest

from gridward.nlp.chain_problem import ChainProblem, PeriodBlock
from gridward.nlp.model import Model, Stage
from gridward.nlp.pattern import Inertia
from gridward.nlp.products import Products
from gridward.parallel.communicator import ALONE, run_on_threads

PERIODS, LEVELS, OUTPUTS = 7, 3, 2
LINKS = LEVELS + OUTPUTS


def period_block(periods):
    """In each period, one variable for each link, and a block whose two rows hold them all."""
    model, count = Model(), periods * LINKS
    own = model.variables("own", np.arange(count), 0, 1, 0).reshape(periods, -1)
    state = model.variables("state", np.arange(2 * periods), 0, 1, 0, Stage.BLOCK).reshape(-1, 2)
    rows = model.rows("state", np.arange(2 * periods), 0, 0, 0, Stage.BLOCK).reshape(-1, 2)
    links = model.rows("link", np.arange(count), 0, 0).reshape(periods, -1)
    model.link(links, own, [0.5, -2, 3, 1, 1])
    model.link(rows[:, :, None], own[:, None, :], np.arange(10).reshape(2, 5) - 3.5)
    model.link(rows, state, 2.0)
    model.add(Products(rows[:, 0], state[:, 0], state[:, 1], np.ones(periods)))
    model.add_blocks(state, rows)
    return PeriodBlock(model, links, own[:, LEVELS:])


def system(communicator, periods, is_ring, memory, curvature):
    """A member's part, with numbers that depend only on the period."""
    two, one = period_block(2), period_block(1)
    retained = np.full((len(periods), LEVELS), 0.9)
    retained[periods == 0] = [is_ring, 0, is_ring]
    period_blocks = [two] * (len(periods) // 2) + [one] * (len(periods) % 2)
    problem = ChainProblem(period_blocks, retained, {}, communicator)
    kkt = problem.kkt(np.array([3, 0, 4, 1, 2]), memory)
    pattern, rng = kkt.pattern, np.random.default_rng(0)
    diagonal, rhs, places = np.ones(pattern.size), np.zeros(pattern.size), []
    for key in [("variable", name) for name in ("own", "state", "level")] + [
        ("row", name) for name in ("state", "link")
    ]:
        _, is_row, at = problem._group(key)
        places.append(at + is_row * pattern.variables)
        size, rhs[places[-1]] = rng.uniform(0.5, 2, (2, PERIODS, at.shape[1]))[:, periods]
        diagonal[places[-1]] = -1e-3 * size if is_row else size
    diagonal[places[0][:, -1]] = curvature
    entries, x, y = np.empty(pattern.entries), rhs[: pattern.variables], rhs[pattern.variables :]
    hessian, jacobian = np.split(entries, [pattern.hessian_entries])
    problem.derivatives(x, 1.0, 0.1 * y, np.empty(len(x)), jacobian, hessian)
    inertia, solution = kkt.factor(entries, diagonal), np.empty(pattern.size)
    kkt.solve(rhs, solution)
    return inertia, solution[np.hstack(places)], (pattern, entries, diagonal, rhs, solution)


@pytest.mark.parametrize("is_ring", [False, True])
@pytest.mark.parametrize("curvature", [1.0, -0.3, -1e3])
def test_solution_and_inertia_are_those_of_the_whole_matrix(is_ring, curvature):
    every = np.arange(PERIODS)
    inertia, by_period, whole = system(ALONE, every, is_ring, np.inf, curvature)
    pattern, entries, diagonal, rhs, solution = whole
    matrix = np.diag(diagonal)
    for unit, column in zip(-np.eye(pattern.size), matrix, strict=True):
        pattern.subtract_product(entries, unit, column)
    assert matrix @ solution == pytest.approx(rhs, abs=1e-7)
    is_convex = (np.linalg.eigvalsh(matrix) < 0).sum() == pattern.constraints
    assert inertia is (Inertia.CORRECT if is_convex else Inertia.NONCONVEX)
    assert is_convex == (curvature > -1)

    for members, memory in ((1, 0.0), (2, np.inf), (3, 0.0), (PERIODS, np.inf)):
        parts = run_on_threads(
            lambda communicator, own, memory=memory: system(
                communicator, own, is_ring, memory, curvature
            ),
            np.array_split(every, members),
        )
        assert {part[0] for part in parts} == {inertia}
        assert np.vstack([part[1] for part in parts]) == pytest.approx(by_period, abs=1e-7)
