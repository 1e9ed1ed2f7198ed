"""Small random two-stage MIPs, and their optima and Lagrangian bounds by other means."""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, sparse

from gridward.parallel.scheduler import Scheduler
from gridward.parallel.simulated import Simulated
from gridward.twostage.mip_run import MipRun
from gridward.twostage.problem import SecondStage, TwoStage
from gridward.twostage.program import LinearRows, Program


@dataclass(frozen=True, eq=False)
class Listed(SecondStage):
    """A scenario with all its rows written out."""

    name: str
    weight: float
    second: Program

    def program(self):
        return self.second


def program(cost, upper, integer, matrix, row_lower, row_upper, offset=0.0, lower=0.0):
    size, count = len(cost), len(matrix)
    return Program(
        np.array(cost, float),
        np.full(size, lower, float),
        np.full(size, upper, float),
        np.full(size, integer, bool),
        LinearRows(
            sparse.csr_array(np.array(matrix, float)),
            np.full(count, row_lower, float),
            np.full(count, row_upper, float),
        ),
        offset,
    )


def random_problem(seed, costed, weightless=0, binary=True, size=4):
    """Equations in whole numbers make duality gaps, and refusals that no LP sees."""
    rng = np.random.default_rng(seed)
    integer = binary or [True, True, *[False] * (size - 2)]
    first = program(rng.integers(-4, 9, size), 1, integer, [np.ones(size)], 1, np.inf, 5.0)
    weights = [*rng.dirichlet(np.ones(costed)), *[0.0] * weightless]
    scenarios = []
    for s, weight in enumerate(weights):
        # Three whole columns, then a shortfall for each row.
        matrix = np.hstack([rng.integers(-2, 5, (2, size)), rng.integers(1, 4, (2, 3)), np.eye(2)])
        need = rng.integers(5, 8, 2)
        upper = [1, 1, 1, *([20, 20] if weight and rng.random() < 0.8 else [0.5, 2])]
        cost = [*rng.integers(1, 9, 3), 15, 11]
        whole = [True] * 3 + [False] * 2
        second = program(cost, upper, whole, matrix, need, need + np.array([0.5, np.inf]), 1.0)
        scenarios.append(Listed(f"s{s}", weight, second))
    return TwoStage(first, scenarios)


@dataclass(frozen=True, eq=False)
class Lazy(SecondStage):
    """Holds back the last row of a scenario."""

    name: str
    weight: float
    second: Program

    def _rows(self, which):
        rows = self.second.rows
        return LinearRows(rows.matrix[which], rows.lower[which], rows.upper[which])

    def program(self):
        return replace(self.second, rows=self._rows(slice(-1)))

    def violated(self, x, y):
        last = self._rows(slice(-1, None))
        return last if last.matrix @ np.r_[x, y] < last.lower - 1e-6 else None


def lazily(problem):
    return replace(problem, scenarios=[Lazy(s.name, s.weight, s.second) for s in problem.scenarios])


def optimum(problem):
    """By SciPy's own HiGHS, on a dense extensive form."""
    first, seconds = problem.first, [scenario.second for scenario in problem.scenarios]
    size, parts = len(first), [first, *seconds]
    on_x = np.vstack([part.rows.matrix.toarray()[:, :size] for part in parts])
    on_y = sparse.block_diag([part.rows.matrix.toarray()[:, size:] for part in parts]).toarray()
    weights = [1.0, *(scenario.weight for scenario in problem.scenarios)]

    def every(read):
        return np.concatenate([read(part) for part in parts])

    found = optimize.milp(
        np.concatenate([weight * part.cost for weight, part in zip(weights, parts, strict=True)]),
        integrality=every(lambda part: part.integer),
        bounds=(every(lambda part: part.lower), every(lambda part: part.upper)),
        constraints=(
            np.hstack([on_x, on_y]),
            every(lambda part: part.rows.lower),
            every(lambda part: part.rows.upper),
        ),
        options={"mip_rel_gap": 0, "presolve": False},
    )
    return math.inf if found.x is None else found.fun + np.dot(weights, [p.offset for p in parts])


def recourse_by_enumeration(second, x):
    """For `random_problem`: the shortfalls follow from the whole columns."""
    whole = np.array(list(itertools.product([0, 1], repeat=3)))
    matrix = second.rows.matrix.toarray()
    given = matrix[:, : len(x)] @ x + whole @ matrix[:, len(x) : -2].T
    short = np.maximum(second.rows.lower - given, 0)
    fits = (short <= second.upper[3:]).all(1) & (given <= second.rows.upper).all(1)
    return (np.hstack([whole, short]) @ second.cost + second.offset)[fits].min(initial=np.inf)


def lagrangian_bound(problem):
    """Each scenario mixes binary first stages of its own, and all the mixtures must agree."""
    size, count = len(problem.first), len(problem.scenarios)
    costs, columns = list(problem.first.cost), []
    for s, scenario in enumerate(problem.scenarios):
        for x in itertools.product([0, 1], repeat=size):
            cost = recourse_by_enumeration(scenario.second, np.array(x))
            if any(x) and cost < math.inf:
                costs.append(scenario.weight * cost)
                columns.append(np.kron(np.eye(count)[s], [*x, 1]))
    agreed = np.tile(-np.eye(size + 1, size), (count, 1))
    sides = np.tile(np.eye(size + 1)[size], count)
    found = optimize.linprog(costs, A_eq=np.column_stack([agreed, *columns]), b_eq=sides)
    return math.inf if found.x is None else found.fun + problem.first.offset


def shuffled(seed, workers, gap=0.0):
    """A search whose tasks finish in a random order."""
    rng = np.random.default_rng(seed)
    return MipRun(gap, scheduler=Scheduler(Simulated(workers, lambda _: rng.lognormal(0, 1.5))))


def assert_brackets(problem, answer, best):
    """The bound is valid, and the point is feasible and costs what it is said to."""
    assert answer.bound <= best + 1e-5
    if answer.point is None:
        return
    x, total = answer.point.x, problem.first.value(answer.point.x)
    checked = [(problem.first, x, x)]
    for scenario, y in zip(problem.scenarios, answer.point.y, strict=True):
        checked.append((scenario.second, y, np.r_[x, y]))
        total += scenario.weight * scenario.second.value(y)
    for part, own, z in checked:
        activity = part.rows.matrix @ z
        assert np.all((part.rows.lower - 1e-5 <= activity) & (activity <= part.rows.upper + 1e-5))
        assert np.all((part.lower <= own) & (own <= part.upper))
        assert np.all(own[part.integer] % 1 == 0)
    assert math.isclose(total, answer.objective, abs_tol=1e-6)
    assert answer.objective >= best - 1e-4
