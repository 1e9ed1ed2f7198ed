"""Continuation: a power flow that Newton's method cannot reach at once is approached by degrees.

Let f(x) = 0 be the balances after the contingency, and x₀ the starting point. Then x₀ solves

    f(x) = (1 − t)·f(x₀)

for t = 0, and t = 1 is the problem itself. The right-hand side is given to the buses as balance
slacks. Each solution is the start for a larger t, and a step in t that fails is halved.
"""

import numpy as np

from gridward.ac.flow.batch import neutral_overrides
from gridward.ac.flow.batch_solver import BatchSolver, NewtonSettings, PendingBatch
from gridward.ac.flow.pattern import grid_change
from gridward.grid.state import State

# By default, continuation gives up when it cannot take a step in t of this length.
_SHORTEST_STEP, _SHORTEST_DAMPED_STEP = 1 / 8, 1 / 32
# Mismatches of the starting point below this, per unit, get no slack and are removed at once.
_NEGLIGIBLE_MISMATCH = 1e-4


def solve_by_continuation(
    solver: BatchSolver,
    batch: PendingBatch,
    row: int,
    settings: NewtonSettings,
    shortest_step: float = 0.0,
) -> float:
    """Solve one row from its starting point, and return the largest t that was reached.

    The row then holds the solution for that t, unless t is zero.
    """
    rows, base_b = batch.rows, solver.base.switched_b
    outcome, every_bus = rows.outcomes[row], np.arange(len(base_b))
    asked = neutral_overrides(every_bus, base_b)
    asked[batch.overrides[row]["bus"]] = batch.overrides[row]
    p, q = solver.outputs_after(outcome["contingency"], outcome["delta"])
    start = State(rows.vm[row], rows.va[row], asked["b"], p, q)
    change = grid_change(solver.contingency_set, outcome["contingency"])
    excess = solver.pattern.mismatch(start, change) - asked["balance_slack"]
    excess[np.abs(excess) < _NEGLIGIBLE_MISMATCH] = 0

    # The last point that was solved.
    vm, va, delta = rows.vm[row].copy(), rows.va[row].copy(), outcome["delta"]
    overrides = batch.overrides[row]

    def solve_at(t: float) -> bool:
        rows.vm[row], rows.va[row], outcome["delta"] = vm, va, delta
        batch.overrides[row] = trial = neutral_overrides(every_bus, base_b)
        trial[overrides["bus"]] = overrides
        trial["balance_slack"] = asked["balance_slack"] + (1 - t) * excess
        return not len(solver.solve(batch, np.array([row]), settings))

    shortest_step = shortest_step or (_SHORTEST_DAMPED_STEP if settings.damped else _SHORTEST_STEP)
    reached, step = 0.0, 0.5
    while reached < 1 and step >= shortest_step:
        if solve_at(reached + step):
            vm, va, delta = rows.vm[row].copy(), rows.va[row].copy(), outcome["delta"]
            overrides = batch.overrides[row]
            reached += step
            step = min(step, 1 - reached)
        else:
            step /= 2
    # Short of the end, the row holds the trial that failed, and the last success is solved again.
    return reached if reached == 1 or (reached > 0 and solve_at(reached)) else 0.0
