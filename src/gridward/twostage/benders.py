"""The loop of Benders decomposition, for any master and any subproblems.

    minimise  f(x) + Σ_s Q_s(x)    where Q_s(x) is subproblem s's cost, infinite if it is infeasible

    while the gap is open and there is time:
        solve the master, in which the pool's cuts stand for the Q_s    → a bound, and candidates
        solve the subproblems at each candidate                         → cuts, and maybe a solution

`feasibility_benders` supplies a master and subproblems for any two-stage MIP, and
`gridward.studies.scuc` supplies those of unit commitment.

Where subproblems are many and few ever bind, a candidate may first meet only the active ones. It
is then *pending*, and is screened against the rest when that could end the search, and now and
then before, so that a time limit finds a recent incumbent.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar

from gridward import clock
from gridward.parallel.scheduler import Scheduler
from gridward.runtime.budget import TimeBudget
from gridward.runtime.incumbent import Incumbent
from gridward.twostage.cut_pool import BendersCutPool
from gridward.twostage.highs import Option
from gridward.twostage.problem import relative_gap

_RELAXED_ITERATIONS = 12  # at most, on one relaxation: it only prepares cuts for the main loop
_WORK_PER_SCREEN = 5  # between two screenings, the search runs this many times as long as one
_TIGHT_TOLERANCE: Mapping[str, Option] = {"mip_feasibility_tolerance": 1e-9}


class Costed(Protocol):
    """A solution of the whole problem. The loop needs only its objective."""

    @property
    def objective(self) -> float: ...


Candidate = TypeVar("Candidate")
AnyCandidate = TypeVar("AnyCandidate", contravariant=True)
Solved = TypeVar("Solved", bound=Costed)


@dataclass(frozen=True, eq=False)
class MasterOutcome(Generic[Candidate]):
    """What one solve of a master problem gives."""

    bound: float  # on the whole problem; +∞ proves that it is infeasible
    candidates: list[Candidate]  # the best first
    is_final: bool = False  # without new cuts, solving it again would give nothing more


class BendersSubproblems(Protocol[AnyCandidate, Solved]):
    """The subproblems of a problem, which turn a master's candidates into cuts and solutions."""

    @property
    def pool(self) -> BendersCutPool[Any]:
        """Where they leave their cuts, and where the master finds them."""
        ...

    @property
    def needs_screening(self) -> bool:
        """Whether `evaluate` leaves some subproblems to `screen`."""
        ...

    def key(self, candidate: AnyCandidate) -> bytes:
        """The same for equal candidates."""
        ...

    def evaluate(self, candidate: AnyCandidate, room: float, budget: TimeBudget) -> Solved | None:
        """Solve subproblems at the candidate. None if one is infeasible, or time runs out.

        They may also give up on a candidate whose repair would cost more than `room`.
        """
        ...

    def screen(self, solution: Solved, budget: TimeBudget) -> Solved | None:
        """Likewise, for the subproblems that `evaluate` left out."""
        ...


class BendersLoop(Generic[Candidate, Solved]):
    """Improves `incumbent` and its bound. Both are valid whenever the loop is left."""

    def __init__(
        self,
        subproblems: BendersSubproblems[Candidate, Solved],
        incumbent: Incumbent[Solved],
        budget: TimeBudget,
        scheduler: Scheduler,
    ) -> None:
        self._subproblems, self._incumbent = subproblems, incumbent
        self._budget, self._scheduler = budget, scheduler
        self.iterations = 0
        self.pending: Solved | None = None  # cheaper than the incumbent, but not yet screened
        self._next_screen = -math.inf
        self._evaluated: set[bytes] = set()
        self._options: Mapping[str, Option] = {}

    @property
    def objective(self) -> float:
        """That of the pending solution, or else of the incumbent."""
        return self._incumbent.objective if self.pending is None else self.pending.objective

    def run(
        self, master: Callable[[Mapping[str, Option]], MasterOutcome[Candidate]], gap: float
    ) -> None:
        """Iterate until the relative gap is at most `gap`. `master` is given options for HiGHS."""
        incumbent, pool, state = self._incumbent, self._subproblems.pool, None
        while self.is_open(gap):
            before, state = state, (len(pool), incumbent.bound, self.pending, incumbent.best)
            if state == before:
                # The last iteration changed nothing, so the master's candidate violates its own
                # cut by less than HiGHS's tolerance. Try once with a tighter one.
                if self._options:
                    return
                self._options = _TIGHT_TOLERANCE
                self.forget_candidates()
            self.iterations += 1
            with self._scheduler.busy("master"):
                solution = master(self._options)
            incumbent.raise_bound(solution.bound)
            known = len(pool)
            self.evaluate_all(solution.candidates, gap)
            if solution.is_final and len(pool) == known:
                return

    def run_relaxed(
        self,
        master: Callable[[], MasterOutcome[Candidate]],
        evaluate: Callable[[Candidate], Solved | None],
        gap: float,
    ) -> Solved | None:
        """Iterate on a relaxation, whose cuts and bound hold for the problem itself.

        Returns the relaxation's best solution, which is no incumbent.
        """
        best: Solved | None = None
        for _ in range(_RELAXED_ITERATIONS):
            with self._scheduler.busy("master"):
                solution = master()
            self._incumbent.raise_bound(solution.bound)
            if not solution.candidates or (best and self._is_within(best.objective, gap)):
                break
            found = evaluate(solution.candidates[0])
            if found is not None and (best is None or found.objective < best.objective):
                best = found
        return best

    def is_open(self, gap: float) -> bool:
        """Whether to go on. The pending solution is screened first, if that is due."""
        incumbent, budget = self._incumbent, self._budget
        if self.pending is not None and not budget.is_spent:
            would_end = self._is_within(self.pending.objective, gap)
            if would_end or clock.now() >= self._next_screen:
                self.screen_pending(budget)
        is_closed = self._is_within(incumbent.objective, gap) or incumbent.bound == math.inf
        return not (is_closed or budget.is_spent)

    def evaluate_all(self, candidates: Iterable[Candidate], gap: float) -> None:
        """Evaluate the candidates that are new, until one is within `gap` of the bound."""
        for candidate in candidates:
            if (key := self._subproblems.key(candidate)) in self._evaluated:
                continue
            self._evaluated.add(key)
            self.evaluate(candidate)
            if self._is_within(self.objective, gap):
                break

    def evaluate(self, candidate: Candidate) -> None:
        """Solve the subproblems at a candidate, and keep its solution if that is the best."""
        room = self.objective - self._incumbent.bound
        solution = self._subproblems.evaluate(candidate, room, self._budget)
        if solution is None or solution.objective >= self.objective:
            return
        if self._subproblems.needs_screening:
            self.pending = solution
        else:
            self._incumbent.offer(solution)

    def screen_pending(self, budget: TimeBudget) -> None:
        """Make the pending solution the incumbent, or drop it. It stays if time runs out."""
        if self.pending is None:
            return
        started = clock.now()
        solution = self._subproblems.screen(self.pending, budget)
        if solution is None and budget.is_spent:
            return
        self.pending = None
        self.forget_candidates()  # some were passed over only because the pending one was cheaper
        if solution is not None:
            now = clock.now()
            self._next_screen = now + _WORK_PER_SCREEN * (now - started)
            self._incumbent.offer(solution)

    def forget_candidates(self) -> None:
        """Let candidates that were evaluated before be evaluated again."""
        self._evaluated.clear()

    def _is_within(self, objective: float, gap: float) -> bool:
        return objective < math.inf and relative_gap(objective, self._incumbent.bound) <= gap
