"""Benders decomposition of a two-stage MIP in which only one scenario has a cost.

    minimise  c · x + d · y_0    subject to  (x, y_s) ∈ X_s for every scenario s,  x binary    (2)

This is Algorithm 1 of Kim, Anitescu and Zavala, "An Asynchronous Decomposition Algorithm for
Security Constrained Unit Commitment under Contingency Events", as a master and subproblems for
`BendersLoop`. The master holds scenario 0, and the others are checked in parallel at its x̂. One
that is infeasible there gives the first of these that applies:

1. the feasibility cut from the dual ray of its LP;
2. itself, as a part of the master, if its LP is feasible or it has given many cuts already;
3. the paper's no-good cut, which removes only x̂, once the master is full:

    Σ_{j: x̂_j = 1} x_j + Σ_{j: x̂_j = 0} (1 − x_j) ≤ n − 1                                    (3)
"""

from collections import Counter
from collections.abc import Mapping
from typing import Literal, NamedTuple

import numpy as np

from gridward import clock
from gridward.arrays import Floats
from gridward.errors import InputError
from gridward.parallel.context import Shared
from gridward.parallel.scheduler import Scheduler
from gridward.runtime.budget import TimeBudget
from gridward.twostage.benders import BendersLoop, MasterOutcome
from gridward.twostage.cut_pool import BendersCut, BendersCutPool, cut_rows
from gridward.twostage.evaluation import RecourseEvaluation
from gridward.twostage.extensive import ExtensiveForm
from gridward.twostage.highs import Option, Solution
from gridward.twostage.mip_run import MipIncumbent, MipRun
from gridward.twostage.problem import MipAnswer, TwoStage, TwoStagePoint
from gridward.twostage.subproblems import ScenarioSolvers, SolveLimits

Cuts = Literal["strong", "no-good"]

_FIRST_GAP = 0.01  # until some candidate is feasible, a tighter master would be wasted work
_RAYS_PER_SCENARIO = 4  # after so many ray cuts, a scenario is absorbed into the master
_MOST_ABSORBED = 16


def why_not_benders(problem: TwoStage) -> str | None:
    """The reason that the problem is not of the form (2), if it is not."""
    first = problem.first
    if (count := len(problem.costed)) > 1:
        return f"{count} scenarios have a cost, and its cuts express only feasibility"
    if count := int(np.sum(~first.binary & (first.lower < first.upper))):
        return f"its no-good cuts need a binary first stage, and {count} of the variables are not"
    return None


def benders(
    problem: TwoStage, run: MipRun, start: MipAnswer | None = None, *, cuts: Cuts = "strong"
) -> MipAnswer:
    """Solve the problem. With `cuts="no-good"` this is the paper's algorithm as printed."""
    if reason := why_not_benders(problem):
        raise InputError(f"Benders decomposition does not apply: {reason}; use dual or extensive")
    incumbent = MipIncumbent(run, start)
    checks = _FeasibilityChecks(problem, run.scheduler, incumbent, cuts)
    master = _FeasibilityMaster(problem, run, incumbent, checks)
    with run.budget.catch_interrupts():
        if not incumbent.is_done:
            BendersLoop(checks, incumbent, run.budget, run.scheduler).run(master.solve, run.gap)
    incumbent.figures = dict(checks.counts)
    return incumbent.answer


class _MasterPoint(NamedTuple):
    """A solution of the master: x, and the y of the scenarios that it holds."""

    x: Floats
    y: Mapping[int, Floats]
    objective: float


class _FeasibilityChecks:
    """The scenarios outside the master, as `BendersSubproblems`."""

    needs_screening = False

    def __init__(
        self, problem: TwoStage, scheduler: Scheduler, incumbent: MipIncumbent, cuts: Cuts
    ) -> None:
        self._problem, self._scheduler, self._incumbent = problem, scheduler, incumbent
        self._is_strong = cuts == "strong"
        self._solvers = Shared(ScenarioSolvers, problem)
        self._rays: Counter[int] = Counter()
        self.pool = BendersCutPool[int]()
        self.counts = Counter(ray_cuts=0, absorbed_scenarios=0, no_good_cuts=0)
        self.seconds: float | None = None  # that the last check took

    def key(self, candidate: _MasterPoint) -> bytes:
        return b"".join(part.tobytes() for part in (candidate.x, *candidate.y.values()))

    def evaluate(
        self, candidate: _MasterPoint, room: float, budget: TimeBudget
    ) -> TwoStagePoint | None:
        started, part = clock.now(), budget.within()
        checked = RecourseEvaluation(
            self._problem, candidate.x, candidate.y, self._incumbent.active
        )
        try:
            checked.finish(self._solvers, self._scheduler, SolveLimits(part))
        finally:
            part.cancel()  # so that no solve is left running
        self.seconds = clock.now() - started
        if checked.is_complete:
            y = [checked.y[s] for s in range(len(checked.y))]
            return TwoStagePoint(candidate.x, y, candidate.objective)
        for s in checked.infeasible:
            self._incumbent.note_active(s)
        if checked.infeasible:
            self._cut_off(checked)
        return None

    def screen(self, solution: TwoStagePoint, budget: TimeBudget) -> TwoStagePoint:
        return solution

    def _cut_off(self, checked: RecourseEvaluation) -> None:
        """Add to the pool what removes this x from the master."""
        cuts, to_absorb = [], []
        for s, outcome in sorted(checked.infeasible.items()) if self._is_strong else ():
            if outcome.cut is not None:
                cuts.append(outcome.cut)
                self._rays[s] += 1
            if outcome.cut is None or self._rays[s] > _RAYS_PER_SCENARIO:
                to_absorb.append(s)
        # One at a time: scenarios that fail together are often cured by the same change of x.
        absorbed = to_absorb[:1] if len(self.pool.absorbed) < _MOST_ABSORBED else []
        self.counts.update(ray_cuts=len(cuts), absorbed_scenarios=len(absorbed))
        if not (cuts or absorbed):
            binary = self._problem.first.binary
            x = np.where(binary, checked.x, 0.0)
            cuts.append(BendersCut(min(checked.infeasible), binary * (2 * x - 1), 1 - x.sum()))
            self.counts["no_good_cuts"] += 1
        self.pool.add(BendersCutPool(cuts, set(absorbed)))


class _FeasibilityMaster:
    """The extensive form of the scenario with a cost and the absorbed ones, with the cuts."""

    def __init__(
        self, problem: TwoStage, run: MipRun, incumbent: MipIncumbent, checks: _FeasibilityChecks
    ) -> None:
        self._problem, self._run, self._incumbent, self._checks = problem, run, incumbent, checks
        self._form: ExtensiveForm | None = None
        self._options: Mapping[str, Option] = {}
        self._cuts_held = 0

    def solve(self, options: Mapping[str, Option]) -> MasterOutcome[_MasterPoint]:
        incumbent, form, gap = self._incumbent, self._updated(options), self._run.gap
        if incumbent.best is None and self._problem.weightless:
            gap = max(gap, _FIRST_GAP)
        found = self._solved(form, gap)
        incumbent.iterations += 1
        if found.z is None or found.objective >= incumbent.objective:
            incumbent.unbounded = found.status == "unbounded"
            return MasterOutcome(found.bound, [], is_final=True)
        z = form.solver.program.rounded(found.z)
        x, y = form.split(z)
        is_final = gap == self._run.gap and found.status == "optimal"
        return MasterOutcome(
            found.bound, [_MasterPoint(x, y, form.solver.program.value(z))], is_final
        )

    def _updated(self, options: Mapping[str, Option]) -> ExtensiveForm:
        """The master with all of the pool. It is built anew only for new scenarios or options."""
        problem, pool, form = self._problem, self._checks.pool, self._form
        members = [*problem.costed, *sorted(pool.absorbed)]
        if form is None or form.members != members or options != self._options:
            form = self._form = ExtensiveForm(problem, members, options)
            self._options, self._cuts_held = options, 0
        if cuts := pool.cuts[self._cuts_held :]:
            size = len(problem.first)
            form.solver.add_rows(cut_rows(cuts, lambda _: np.arange(size), size))
            self._cuts_held = len(pool.cuts)
        return form

    def _solved(self, form: ExtensiveForm, gap: float) -> Solution:
        """Under a time limit, the solve ends early enough for its best x to be checked."""
        incumbent, budget, needed = self._incumbent, self._run.budget, self._checks.seconds
        left = budget.seconds_left
        on_time = budget.within(0.7 * left if needed is None else max(left - 2 * needed, left / 2))

        def should_stop(objective: float, bound: float) -> bool:
            incumbent.raise_bound(bound)
            return incumbent.is_done or (on_time.is_spent and objective < incumbent.objective)

        if any(self._problem.scenarios[s].has_lazy_rows for s in form.members):
            incumbent.raise_bound(form.solver.relax(budget).bound)
        best = incumbent.best
        start = None if best is None else form.start(best.x, dict(enumerate(best.y)))
        return form.solver.solve(
            budget, gap=gap, absolute_gap=gap, start=start, should_stop=should_stop
        )
