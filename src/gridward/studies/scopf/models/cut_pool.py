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

_EVENTS_PER_TASK = 8
# A multiplier below this share of the lowest price of a violation is the barrier's.
_IDLE_SHARE = 1e-6


@dataclass(eq=False)
class PooledCut:
    cut: Cut
    serial: int  # warm starts go by it
    idle: int = 0  # solves since it last bound
    has_bound: bool = False  # in the latest solve
    margin: float = 0.0  # by which it is tightened


class CutPool(RecourseModel, MasterTerm):
    is_local = True

    def __init__(self, search: ScopfSearch) -> None:
        super().__init__(search)
        self._held: dict[LimitId, list[PooledCut]] = {}  # oldest first
        self._at_centre: dict[LimitId, float] = {}  # the true violation, where it is known
        self._serials = count()
        self._centre_point = self._latest_point = np.empty(0)
        self._in_model: list[PooledCut] = []
        self._rows: Ints = np.empty(0, np.int64)
        self._radius = np.inf

    @abstractmethod
    def groups(self) -> list[tuple[list[PooledCut], Cut]]:
        """Cuts of which the largest violation is paid for, and the one that has their prices."""

    @property
    def contingency_set(self) -> Ints:
        return np.unique([limit.contingency for limit in self._held]).astype(np.int64)

    @property
    def lately_binding(self) -> list[LimitId]:
        most = self.options.idle_solves
        return [x for x, held in self._held.items() if min(h.idle for h in held) <= most]

    def has_stalled(self, centre: Candidate, gains: Sequence[float], rounds: int) -> bool:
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
        self._in_model = [each for held, _ in groups for each in held]
        self._rows = self._rows[:0]
        if groups:
            self._rows = add_cuts(
                model,
                base,
                self.problem,
                [([each.cut for each in held], priced) for held, priced in groups],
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
        size = min(_EVENTS_PER_TASK, len(by_contingency) // run.scheduler.size + 1)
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
                deadline=run.deadline,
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
        fresh, point = list(fresh), self._latest_point
        if point is self._centre_point:
            self._at_centre |= {cut.limit: cut.violation(point) for cut in fresh}
            self._lower_stale()
        for cut in fresh:
            held = self._held.setdefault(cut.limit, [])
            new = PooledCut(cut, next(self._serials), held[-1].idle if held else 0)
            new.margin = self._margin(cut, held)
            # No old cut of a slack limit is missed.
            if new.idle and cut.violation(point) < cut.spared:
                held[:] = [each for each in held if not each.idle]
            held.append(new)
            if len(held) > self.options.cuts_per_limit:
                held.remove(max(held[:-1], key=lambda each: each.idle))

    def _margin(self, cut: Cut, older: list[PooledCut]) -> float:
        return 0.0

    def _lower_stale(self) -> None:
        """Make every cut agree with what is known at the centre."""
        for limit, held in self._held.items():
            truth = self._at_centre.get(limit, 0.0)
            for each in held:
                if (excess := each.cut.violation(self._centre_point) - truth) > 0:
                    each.cut = replace(each.cut, bound=each.cut.bound + 2 * excess)

    def _penalty_at(self, point: Floats) -> float:
        """What the model charges at a point, weighted."""
        total = 0.0
        for held, priced in self.groups():
            violation = max(each.cut.violation(point) for each in held)
            total += (
                float(priced.prices @ priced.steps(violation)) if violation > priced.spared else 0.0
            )
        return self.problem.pricing.contingency_weight * total

    def _prune(self, solution: NlpSolution) -> None:
        """Drop the cuts that have long had no say. `solution` is that of the latest `add_to`."""
        options = self.options
        binds = solution.y[self._rows] > _IDLE_SHARE * self.problem.lowest_price
        for held in self._held.values():
            for each in held:
                each.idle += 1
        for each, is_binding in zip(self._in_model, binds.tolist(), strict=True):
            each.idle, each.has_bound = each.idle * (not is_binding), is_binding
        for limit, held in list(self._held.items()):
            held[:-1] = [each for each in held[:-1] if each.idle <= options.idle_solves]
            if len(held) > 1:
                held[-1].idle = min(held[-1].idle, options.idle_solves)
            elif held[0].idle > options.idle_solves_newest:
                del self._held[limit]
