"""The linearised limits that the base case is solved with, and which of them are kept."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import count
from typing import NamedTuple

import numpy as np

from gridward.ac.model.base_case import BaseCase
from gridward.ac.regulation import Regulation
from gridward.arrays import Bools, Floats, Ints
from gridward.grid.recipe import Recipe
from gridward.nlp.model import Model
from gridward.nlp.problem import Solution
from gridward.results.states import WholeState
from gridward.studies.scopf.assessment import Assessment
from gridward.studies.scopf.breaches import Breaches
from gridward.studies.scopf.cut_rows import add_cuts
from gridward.studies.scopf.cuts import Cut, cuts_of, point_of
from gridward.studies.scopf.funnel import HARMLESS, Funnel
from gridward.studies.scopf.limits import Limit
from gridward.studies.scopf.master import NOTICEABLE
from gridward.studies.scopf.setting import Setting

# At most this many contingencies join in one round, or this share of them all.
_NEW_EVENTS, _NEW_SHARE = 200, 0.025
# A cut that has not bound in this many solves goes; the newest of its limit, after more.
_IDLE_SOLVES, _IDLE_SOLVES_NEWEST = 2, 6
_CUTS_PER_LIMIT = 4
_EVENTS_PER_TASK = 8


@dataclass(eq=False)
class _Held:
    cut: Cut
    serial: int  # warm starts go by it
    idle: int = 0


class _Wanted(NamedTuple):
    event: int
    entry: Recipe | WholeState
    is_optimised: bool
    limits: list[Limit]


def _cuts(funnel: Funnel, wanted: list[_Wanted]) -> list[Cut]:
    setting, base, found = funnel.setting, funnel.base, []
    point, repairs = point_of(setting, base), funnel.repairs({w.event: w.entry for w in wanted})
    for (k, entry, is_optimised, limits), (_, state, verdict) in zip(wanted, repairs, strict=True):
        regulation = Regulation.of(setting.network, base, setting.events, k)
        at = Breaches(setting, regulation, k, state, entry.delta, verdict)
        found += cuts_of(at, limits, funnel.base_verdict, point, is_optimised)
    return found


class Bundle:
    """A limit is only piecewise smooth in the base case, since generators reach their own.

    So its model is the largest of several cuts, made at the centre and at trial points. A cut
    that overstates the breach at the centre is stale, and is lowered by twice its error.
    """

    def __init__(self, setting: Setting) -> None:
        self._setting = setting
        self._held: dict[Limit, list[_Held]] = {}  # oldest first
        self._at_centre: dict[Limit, float] = {}  # the true breach, where it is known
        self._serials = count()
        self._centre = self._latest = np.empty(0)
        self._rows = np.empty(0, np.int64)
        self.margin = 0.0  # by which every limit is tightened
        self.intake = max(_NEW_EVENTS, int(_NEW_SHARE * len(setting.events)))

    @property
    def events(self) -> Ints:
        return np.unique([limit.event for limit in self._held]).astype(np.int64)

    @property
    def lately_binding(self) -> list[Limit]:
        return [x for x, held in self._held.items() if min(h.idle for h in held) <= _IDLE_SOLVES]

    def learn(self, assessment: Assessment, is_centre: bool, seeds: Iterable[Limit] = ()) -> None:
        """Linearise at this point: the known limits, `seeds`, and those that now hurt the most."""
        self._latest = point_of(self._setting, assessment.base)
        wanted: dict[int, list[Limit]] = defaultdict(list)
        known = set(self.events.tolist())
        newcomers = [limit for limit in assessment.worst_limits() if limit.event not in known]
        # A contingency that is harmless, and had no say in the last solve, keeps its old cuts.
        has_say = {x.event for x, held in self._held.items() if any(not h.idle for h in held)}
        has_say |= set(np.flatnonzero(assessment.penalty > HARMLESS).tolist())
        watched = (limit for limit in self._held if limit.event in has_say)
        for limit in (*watched, *seeds, *newcomers[: self.intake]):
            if limit.event in assessment.entries:
                wanted[limit.event].append(limit)
        fresh = self._linearise(assessment, wanted)
        if is_centre:
            self._centre = self._latest
            self._at_centre = {cut.limit: cut.breach(self._centre) for cut in fresh}
            self.drop_stale()
        for cut in fresh:
            held = self._held.setdefault(cut.limit, [])
            new = _Held(cut, next(self._serials), held[-1].idle if held else 0)
            # No old cut of a slack limit is missed.
            if new.idle and cut.breach(self._latest) < cut.spared:
                held[:] = [each for each in held if not each.idle]
            held.append(new)
            if len(held) > _CUTS_PER_LIMIT:
                held.remove(max(held[:-1], key=lambda each: each.idle))

    def drop_stale(self) -> None:
        """Make every cut agree with what is known at the centre."""
        for limit, held in self._held.items():
            truth = self._at_centre.get(limit, 0.0)
            for each in held:
                excess = max(each.cut.breach(self._centre) - truth, 0.0)
                each.cut = replace(each.cut, bound=each.cut.bound + 2 * excess)

    def _linearise(self, assessment: Assessment, wanted: dict[int, list[Limit]]) -> list[Cut]:
        run, labels = self._setting.run, self._setting.events.labels
        spent, entries = assessment.is_optimised, assessment.entries
        every = [_Wanted(k, entries[k], bool(spent[k]), limits) for k, limits in wanted.items()]
        size = min(_EVENTS_PER_TASK, len(every) // run.scheduler.size + 1)
        done = run.scheduler.map(
            _cuts,
            (every[start : start + size] for start in range(0, len(every), size)),
            assessment.funnel,
            kind="cuts",
            label=lambda some: labels[some[0].event],
            deadline=run.deadline,
            in_order=True,
            fallback=lambda _: [],
        )
        return [cut for _, cuts in done for cut in cuts]

    def penalty_at(self, point: Floats) -> float:
        """What the model charges at a point, weighted."""
        total = 0.0
        for held in self._held.values():
            breach = max(each.cut.breach(point) for each in held)
            total += float(held[-1].cut.prices @ held[-1].cut.remedies(breach))
        return self._setting.pricing.contingency_weight * total

    def add_to(self, model: Model, base: BaseCase) -> None:
        if self._held:
            groups = [[each.cut for each in held] for held in self._held.values()]
            serials = np.array([each.serial for held in self._held.values() for each in held])
            self._rows = add_cuts(
                model, base, self._setting, groups, serials, self._latest, self.margin
            )

    def binding(self, solution: Solution) -> Ints:
        events = [limit.event for limit, held in self._held.items() for _ in held]
        return np.array(events, np.int64)[self._binds(solution, NOTICEABLE)]

    def _binds(self, solution: Solution, share: float) -> Bools:
        """By cut: whether its multiplier is above this share of the cheapest penalty."""
        pricing = self._setting.pricing
        rows = self._rows if self._held else self._rows[:0]
        return solution.y[rows] > share * pricing.contingency_weight * pricing.prices[0]

    def prune(self, solution: Solution) -> None:
        """Drop the cuts that have long had no say. `solution` is that of the latest `add_to`."""
        binds = iter(self._binds(solution, 1e-6).tolist())
        for limit, held in list(self._held.items()):
            for each in held:
                each.idle = 0 if next(binds) else each.idle + 1
            held[:-1] = [each for each in held[:-1] if each.idle <= _IDLE_SOLVES]
            if len(held) > 1:
                held[-1].idle = min(held[-1].idle, _IDLE_SOLVES)
            elif held[0].idle > _IDLE_SOLVES_NEWEST:
                del self._held[limit]
