"""The HiGHS wrapper and lazy rows."""

import gc
import math
import pickle
import signal
import weakref
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import highspy
import numpy as np
import pytest
from scipy import optimize, sparse

from gridward.runtime.budget import TimeBudget
from gridward.twostage.highs import Solver
from gridward.twostage.lazy import LazySolver
from gridward.twostage.program import LinearRows, Program


def knapsack(seed, items=12, sacks=4):
    rng = np.random.default_rng(seed)
    size = rng.integers(1, 30, (sacks, items)).astype(float)
    rows = LinearRows(sparse.csr_array(size), np.full(sacks, -np.inf), size.sum(1) / 2)
    worth = size.mean(0) + rng.random(items)
    return Program(-worth, np.zeros(items), np.ones(items), np.ones(items, bool), rows, 3.0)


def optimum(program):
    rows = program.rows
    found = optimize.milp(
        program.cost,
        integrality=program.integer,
        bounds=(program.lower, program.upper),
        constraints=(rows.matrix, rows.lower, rows.upper),
        options={"mip_rel_gap": 0},
    )
    return found.fun + program.offset


def test_threads_solve_side_by_side():
    programs = [knapsack(seed) for seed in range(4)]
    with ThreadPoolExecutor(2) as pool:
        found = list(pool.map(lambda program: Solver(program).solve(TimeBudget()), programs))
    assert [f.objective for f in found] == pytest.approx([optimum(p) for p in programs])
    assert [f.bound for f in found] == pytest.approx([f.objective for f in found])


def test_it_solves_between_a_callers_own_solves_on_several_threads():
    def callers_own():
        other = highspy.Highs()
        other.silent()
        other.setOptionValue("threads", 2)
        other.minimize(other.addVariable(0, 1))
        return other.getModelStatus()

    def solve():
        return callers_own(), Solver(knapsack(0)).solve(TimeBudget()), callers_own()

    with ThreadPoolExecutor(1) as pool:
        before, found, after = pool.submit(solve).result()
    assert found.objective == pytest.approx(optimum(knapsack(0)))
    assert before == after == highspy.HighsModelStatus.kOptimal


@pytest.mark.parametrize("relaxed", [False, True])
def test_a_solver_is_freed_after_its_solve(relaxed):
    solver = Solver(knapsack(0), relaxed=relaxed)
    solver.solve(TimeBudget(), on_point=lambda *_: None)
    reference = weakref.ref(solver)
    del solver
    gc.collect()
    assert reference() is None


def test_duals_are_derivatives_and_a_ray_proves_infeasibility():
    program = knapsack(1)
    solver, rows = Solver(program, relaxed=True), program.rows
    found = solver.solve(TimeBudget())
    solver.set_row_bounds(np.arange(4), rows.lower, rows.upper + 1e-3)
    rise = solver.solve(TimeBudget()).objective - found.objective
    assert rise == pytest.approx(1e-3 * found.row_duals.sum())

    solver.set_bounds(np.arange(12), np.full(12, 0.9), np.ones(12))
    assert solver.solve(TimeBudget()).bound == math.inf
    ray = solver.dual_ray()
    combined = ray @ rows.matrix
    assert ray.max() <= 0
    assert np.maximum(0.9 * combined, combined).sum() < ray @ rows.upper


@pytest.mark.parametrize("relaxed", [False, True])
def test_unbounded_is_told_from_infeasible(relaxed):
    program = knapsack(2)
    free = replace(program, cost=-program.cost, lower=np.full(12, -np.inf))
    assert Solver(free, relaxed=relaxed).solve(TimeBudget()).status == "unbounded"
    solver = Solver(free, relaxed=relaxed)
    solver.add_rows(LinearRows.at_least(np.ones(2), 3.0))
    assert solver.solve(TimeBudget()).status == "infeasible"


def test_ctrl_c_keeps_the_incumbent_and_a_valid_bound():
    program, budget = knapsack(3, items=60, sacks=10), TimeBudget()
    pressed = []

    def press(*_):
        if not pressed:
            pressed.append(signal.raise_signal(signal.SIGINT))

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        found = Solver(program).solve(budget.within(600), on_point=press)
    finally:
        signal.signal(signal.SIGINT, before)
    assert (found.status, budget.is_spent) == ("stopped", True)
    assert found.objective == pytest.approx(program.value(found.z))
    assert found.bound < found.objective - 1
    assert pickle.loads(pickle.dumps(budget)).is_spent


def test_a_start_is_the_first_incumbent():
    program, heard = knapsack(4), []
    best = Solver(program).solve(TimeBudget())
    Solver(program).solve(TimeBudget(), start=best.z, on_point=lambda _, value: heard.append(value))
    assert heard[0] == pytest.approx(best.objective)


@pytest.mark.parametrize("seed", range(3))
def test_lazy_rows_give_the_optimum_with_all_rows(seed):
    program = knapsack(seed)
    rows = program.rows

    def violated(z):
        worst = [np.argmax(rows.matrix @ z - rows.upper)]
        row = LinearRows(rows.matrix[worst], rows.lower[worst], rows.upper[worst])
        return row if row.matrix @ z > row.upper + 1e-6 else None

    none = LinearRows(rows.matrix[:0], rows.lower[:0], rows.upper[:0])
    found = LazySolver(replace(program, rows=none), violated).solve(TimeBudget())
    assert found.status == "optimal"
    assert found.objective == pytest.approx(optimum(program))
