"""Cuts as a recourse model: which are kept, and how they enter the master problem.

With the trust region this is a bundle method. A limit is only piecewise smooth in the base case,
since generators reach their own, so its model is the largest of several cuts, made at the centre
and at trials. One that overstates the violation at the centre is lowered by twice its error.
"""

from abc import abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import count
from typing import Any

import numpy as np

from gridward.ac.model.base_case import BaseCase
from gridward.arrays import Floats, Ints
from gridward.contingency.cuts import Cut, point_of
from gridward.limits import LimitId
from gridward.nlp.model import Model
from gridward.nlp.problem import NlpSolution
from gridward.studies.scopf.candidate import Candidate
from gridward.studies.scopf.loop import RecourseModel
from gridward.studies.scopf.master import NOTICEABLE, MasterSolution, MasterTerm
from gridward.studies.scopf.models.cut_rows import add_cuts
from gridward.studies.scopf.search import ScopfSearch
from gridward.studies.scopf.trust_region import TrustRegion

_CONTINGENCIES_PER_TASK = 8
# A multiplier below this share of the lowest price of a violation comes from the barrier alone.
_IDLE_SHARE = 1e-6


@dataclass(eq=False)
class PooledCut:
    """A cut, and its record in the pool."""

    cut: Cut
    serial: int  # identifies its row from one solve to the next, for warm starts
    idle: int = 0  # solves since it last bound
    has_bound: bool = False  # in the latest solve
    margin: float = 0.0  # by which it is tightened


class CutPool(RecourseModel, MasterTerm):
    """The cuts of each limit after each contingency. A subclass says what their violations cost."""

    is_local = True

    def __init__(self, search: ScopfSearch) -> None:
        super().__init__(search)
        self._cuts: dict[LimitId, list[PooledCut]] = {}  # oldest first
        self._at_centre: dict[LimitId, float] = {}  # the true violation, where it is known
        self._serials = count()
        self._centre_point = self._latest_point = np.empty(0)
        self._in_model: list[PooledCut] = []
        self._rows: Ints = np.empty(0, np.int64)
        self._radius = np.inf

    @abstractmethod
    def groups(self) -> list[tuple[list[PooledCut], Cut]]:
        """Sets of cuts that pay once, for their largest violation; each with a cut that has the
        prices.
        """

    @property
    def contingencies(self) -> Ints:
        """Those that have a cut."""
        return np.unique([limit.contingency for limit in self._cuts]).astype(np.int64)

    @property
    def lately_binding(self) -> list[LimitId]:
        """The limits that had a binding cut in one of the last few solves."""
        most = self.options.idle_solves
        return [
            x
            for x, cuts_of_limit in self._cuts.items()
            if min(h.idle for h in cuts_of_limit) <= most
        ]

    def has_stalled(self, centre: Candidate, gains: Sequence[float], rounds: int) -> bool:
        """Whether the last `rounds` rounds together gained next to nothing."""
        least = self.search.least_progress(centre.merit())
        return len(gains) >= rounds and sum(gains[-rounds:]) < least

    def solve(self, region: TrustRegion) -> MasterSolution | None:
        if region.radius < self._radius:  # cuts from further away may no longer be right
            self._lower_stale()
        self._radius = region.radius
        dispatch = self.search.solve_master([self, region], self._penalty_at(self._latest_point))
        if dispatch is not None:
            self._prune(dispatch.solution)
        return dispatch

    def predict(self, candidate: Candidate) -> float:
        return candidate.base_objective + self._penalty_at(point_of(self.problem, candidate.base))

    def add_to(self, model: Model, base: BaseCase) -> None:
        groups = self.groups()
        self._in_model = [each for cuts_of_limit, _ in groups for each in cuts_of_limit]
        self._rows = self._rows[:0]
        if groups:
            self._rows = add_cuts(
                model,
                base,
                self.problem,
                [
                    ([each.cut for each in cuts_of_limit], priced)
                    for cuts_of_limit, priced in groups
                ],
                np.array([each.serial for each in self._in_model]),
                self._latest_point,
                np.array([each.margin for each in self._in_model]),
            )

    def binding(self, solution: NlpSolution) -> Ints:
        return np.array([limit.contingency for limit in self.shadow_prices(solution)], np.int64)

    def shadow_prices(self, solution: NlpSolution) -> Mapping[LimitId, float]:
        prices: dict[LimitId, float] = defaultdict(float)
        for each, multiplier in zip(self._in_model, solution.y[self._rows].tolist(), strict=True):
            prices[each.cut.limit] += multiplier
        return {limit: price for limit, price in prices.items() if price > self._least_price}

    @property
    def _least_price(self) -> float:
        return NOTICEABLE * self.problem.lowest_price

    def _linearised(
        self, task: Callable[..., list[Cut]], by_contingency: list[Any], *common: Any
    ) -> list[Cut]:
        """The cuts that `task` makes for each item of `by_contingency`, on all workers."""
        problem, run = self.problem, self.problem.run
        run.report(self.search.progress("linearising"))
        size = min(_CONTINGENCIES_PER_TASK, len(by_contingency) // run.scheduler.size + 1)
        with problem.phases("linearising"):
            done = run.scheduler.map(
                task,
                (
                    by_contingency[start : start + size]
                    for start in range(0, len(by_contingency), size)
                ),
                *common,
                kind="cuts",
                label=lambda some: problem.contingency_set.labels[some[0].contingency],
                budget=run.budget,
                in_order=True,
                fallback=lambda _: [],
            )
            return [cut for _, cuts in done for cut in cuts]

    def _move_to(self, trial: Candidate, is_centre: bool) -> None:
        """The cuts that are added next are made at this point."""
        self._latest_point = point_of(self.problem, trial.base)
        if is_centre:
            self._centre_point, self._at_centre = self._latest_point, {}

    def _add(self, fresh: Iterable[Cut]) -> None:
        """Add cuts that were made at the latest point, and drop the old ones that they replace."""
        fresh, point = list(fresh), self._latest_point
        if point is self._centre_point:
            self._at_centre |= {cut.limit: cut.violation(point) for cut in fresh}
            self._lower_stale()
        for cut in fresh:
            cuts_of_limit = self._cuts.setdefault(cut.limit, [])
            new = PooledCut(
                cut, next(self._serials), cuts_of_limit[-1].idle if cuts_of_limit else 0
            )
            new.margin = self._margin(cut, cuts_of_limit)
            # A limit that neither binds nor is violated needs only its newest cut.
            if new.idle and cut.violation(point) < cut.spared:
                cuts_of_limit[:] = [each for each in cuts_of_limit if not each.idle]
            cuts_of_limit.append(new)
            if len(cuts_of_limit) > self.options.cuts_per_limit:
                cuts_of_limit.remove(max(cuts_of_limit[:-1], key=lambda each: each.idle))

    def _margin(self, cut: Cut, older: list[PooledCut]) -> float:
        """By how much a new cut is tightened, given the older cuts of its limit."""
        return 0.0

    def _lower_stale(self) -> None:
        """Lower each cut that overstates its violation at the centre, by twice its error."""
        for limit, cuts_of_limit in self._cuts.items():
            truth = self._at_centre.get(limit, 0.0)
            for each in cuts_of_limit:
                if (excess := each.cut.violation(self._centre_point) - truth) > 0:
                    each.cut = replace(each.cut, bound=each.cut.bound + 2 * excess)

    def _penalty_at(self, point: Floats) -> float:
        """What the model charges at a point, weighted."""
        total = 0.0
        for cuts_of_limit, priced in self.groups():
            violation = max(each.cut.violation(point) for each in cuts_of_limit)
            total += (
                float(priced.prices @ priced.steps(violation)) if violation > priced.spared else 0.0
            )
        return self.problem.pricing.contingency_weight * total

    def _prune(self, solution: NlpSolution) -> None:
        """Drop the cuts that have not bound for long. `solution` is that of the latest `add_to`."""
        options = self.options
        binds = solution.y[self._rows] > _IDLE_SHARE * self.problem.lowest_price
        for cuts_of_limit in self._cuts.values():
            for each in cuts_of_limit:
                each.idle += 1
        for each, is_binding in zip(self._in_model, binds.tolist(), strict=True):
            each.idle, each.has_bound = each.idle * (not is_binding), is_binding
        for limit, cuts_of_limit in list(self._cuts.items()):
            cuts_of_limit[:-1] = [
                each for each in cuts_of_limit[:-1] if each.idle <= options.idle_solves
            ]
            if len(cuts_of_limit) > 1:
                cuts_of_limit[-1].idle = min(cuts_of_limit[-1].idle, options.idle_solves)
            elif cuts_of_limit[0].idle > options.idle_solves_newest:
                del self._cuts[limit]
