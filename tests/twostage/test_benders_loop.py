"""The Benders loop with a master and subproblems that are lists, so that each step can be told."""

import math
from typing import NamedTuple

import numpy as np

from gridward.parallel.scheduler import Scheduler
from gridward.runtime.budget import TimeBudget
from gridward.runtime.incumbent import Incumbent
from gridward.twostage.benders import BendersLoop, MasterOutcome
from gridward.twostage.cut_pool import BendersCut, BendersCutPool


class Priced(NamedTuple):
    objective: float


class AtLeast:
    """x costs x. One subproblem needs x ≥ `active`; another, met only by a screen, x ≥ `hidden`."""

    needs_screening = True

    def __init__(self, active, hidden):
        self.pool, self._needs = BendersCutPool(), {"active": active, "hidden": hidden}

    def key(self, x):
        return bytes([x])

    def evaluate(self, x, room, budget):
        return self._solved("active", x)

    def screen(self, solution, budget):
        return self._solved("hidden", solution.objective)

    def _solved(self, name, x):
        if x >= self._needs[name]:
            return Priced(x)
        self.pool.cuts.append(BendersCut(name, np.array([-1.0]), self._needs[name]))
        return None


def run(subproblems, master):
    incumbent = Incumbent(lambda solution: solution.objective)
    loop = BendersLoop(subproblems, incumbent, TimeBudget(), Scheduler.on(None, 1))
    loop.run(master, gap=0.0)
    return loop, incumbent


def test_a_candidate_is_the_incumbent_only_once_it_is_screened():
    subproblems = AtLeast(active=2, hidden=5)

    def master(_):
        x = max((cut.offset for cut in subproblems.pool.cuts), default=0)
        return MasterOutcome(x, [x])

    loop, incumbent = run(subproblems, master)
    assert (incumbent.objective, incumbent.bound, loop.iterations) == (5, 5, 3)
    assert {entry.objective for entry in incumbent.history} == {math.inf, 5}
    assert subproblems.pool.active == {"active", "hidden"}


def test_a_master_that_ignores_its_cuts_gets_a_tighter_tolerance_and_then_the_loop_ends():
    tolerances = []

    def master(options):
        tolerances.append(options.get("mip_feasibility_tolerance"))
        return MasterOutcome(0, [0])

    _, incumbent = run(AtLeast(active=2, hidden=0), master)
    assert tolerances == [None, None, 1e-9, 1e-9]
    assert (incumbent.best, incumbent.bound) == (None, 0)
