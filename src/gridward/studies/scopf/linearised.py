"""Improves on the surrogates: the limits that still cost something enter the base case.

It is a trust-region bundle method. Each round solves the base case with the cuts, near a centre,
and tries the result on the contingencies that matter. A better trial becomes the centre. One that
is no better still yields cuts, which correct the next; after two of those the region shrinks.
Every so often a new centre is assessed for all contingencies, and only then can it be the answer.
"""

from collections.abc import Callable

import numpy as np

from gridward.studies.scopf.assessment import Assessment
from gridward.studies.scopf.bundle import Bundle
from gridward.studies.scopf.cuts import point_of
from gridward.studies.scopf.funnel import HARMLESS
from gridward.studies.scopf.limits import Limit
from gridward.studies.scopf.master import Dispatch
from gridward.studies.scopf.search import Search
from gridward.studies.scopf.trust_region import TrustRegion

_ROUNDS = 60
_FIRST_RADIUS, _LEAST_RADIUS = 0.5, 1e-4
_FAILURES = 2
# Where every breach is priced in full, limits are tightened by this much for each unit of radius,
# to leave room for the cuts' errors.
_MARGIN, _LEAST_MARGIN = 1e-3, 2e-6
# The pull, as a share of what the last round promised. A correction should stay near its trial.
_PULL, _CORRECTING_PULL = 0.03, 1.0
# The pull eases by this factor after each round that keeps most of its promise.
_EASING, _LEAST_PULL = 3.0, 1e-3
# It is too weak already where the solver has to shift the Hessian in more steps than this.
_SHIFTED_STEPS = 50
# The search ends when this many rounds together gain less than this share of the search's stake.
_WINDOW, _PROGRESS = 6, 0.005
# A trial is judged by its suspects: the contingencies with cuts, and the worst of the others.
# All are screened once the rounds have taken as much work, counted in power flows.
_EVENTS_PER_SUSPECT, _EVENTS_PER_ROUND = 3, 1000
# A slow solve must leave time to assess the centre, or all that it has gained would be lost.
_SPARED_PASSES = 1.5


class Linearised:
    def __init__(self, search: Search) -> None:
        assert search.best is not None
        self._search, self._setting = search, search.setting
        self._bundle = Bundle(search.setting)
        self._centre = self._trial = search.best
        self._region = TrustRegion(search.setting.network, search.best.base, _FIRST_RADIUS)
        self._rounds = self._failures = self._work = 0
        self._pull = _PULL
        self._unconfirmed = 0.0  # gained on the suspects alone, since the last whole assessment
        self._promised = 0.0
        self._modelled = 0.0  # the objective of the centre, by its own cuts

    @property
    def binding(self) -> list[Limit]:
        return self._bundle.lately_binding

    def run(self, is_enough: Callable[[], bool] = lambda: False) -> bool:
        """Go on from the best point until rounds stop paying (True), or time runs out (False)."""
        search = self._search
        while True:
            expected, had_time = self._descend(is_enough), search.has_time
            if not len(self._centre.unscreened):
                return had_time
            self._trial = self._centre
            self._failures = 0 if self._confirm_trial() else 1
            # Where the suspects were no guide to the rest, a stall among them means nothing.
            if abs(search.objective - expected) <= self._progress:
                return had_time

    @property
    def _progress(self) -> float:
        return max(_PROGRESS * self._search.stake, 10 * self._search.negligible)

    def _descend(self, is_enough: Callable[[], bool]) -> float:
        """Rounds from the best point. Gives the centre's objective, going by its suspects."""
        search = self._search
        objectives = self._afresh()
        while not (self._has_converged(objectives) or is_enough()) and search.has_time:
            dispatch = self._propose(is_first=len(objectives) == 1)
            if dispatch is None:
                break
            self._rounds += 1
            gained = self._try(dispatch)
            objectives.append(objectives[-1] - gained)
            if gained < -self._progress:  # a whole assessment found new harm, which is no stall
                objectives = self._afresh()
        return objectives[-1]

    def _afresh(self) -> list[float]:
        """Forget what the last rounds gained and promised."""
        self._promised = self._search.objective - self._search.floor
        return [self._search.objective]

    def _has_converged(self, objectives: list[float]) -> bool:
        search, window = self._search, objectives[-_WINDOW - 1 :]
        has_stalled = len(window) > _WINDOW and window[0] - window[-1] < self._progress
        is_spent = self._rounds >= _ROUNDS or self._region.radius < _LEAST_RADIUS
        return search.objective - search.floor <= search.negligible or has_stalled or is_spent

    def _propose(self, is_first: bool) -> Dispatch | None:
        """Learn from the last trial, and solve for the next."""
        search, bundle, region = self._search, self._bundle, self._region
        self._setting.run.report(search.progress("linearising"))
        with self._setting.phases("linearising"):
            bundle.learn(
                self._trial, self._trial is self._centre, search.troubles if is_first else ()
            )
        if self._trial is self._centre:
            self._modelled = self._model(self._centre)
        if self._failures == _FAILURES:
            region.radius = min(region.radius, region.distance(self._trial.base)) / 3
            self._failures = 0
            bundle.drop_stale()
        if not self._setting.network.is_go:
            bundle.margin = max(_MARGIN * region.radius, _LEAST_MARGIN)
        region.anchor = (self._trial if self._failures else self._centre).base
        pull = _CORRECTING_PULL if self._failures else self._pull
        region.pull = pull * max(min(self._promised, search.stake), search.negligible)
        stake = self._model(self._trial) - self._trial.base_objective
        dispatch = search.solve_base([bundle, region], stake, _SPARED_PASSES)
        if search.is_stuck:  # nearer the centre, the problem is more nearly linear
            region.radius = min(region.radius, _FIRST_RADIUS) / 3
            dispatch = search.solve_base([bundle, region], stake, _SPARED_PASSES)
        return dispatch

    def _try(self, dispatch: Dispatch) -> float:
        """Move the centre to this point if it is better, and say by how much."""
        search, region, centre = self._search, self._region, self._centre
        self._trial = trial = search.begin(dispatch)
        # New cuts can make the model promise less than nothing, which says little of the next step.
        self._promised = max(self._modelled - self._model(trial), 0.1 * self._promised)
        self._bundle.prune(dispatch.solution)
        search.resolution = 0.3 * self._promised
        worst = np.argsort(-np.nan_to_num(centre.penalty))[: self._bundle.intake]
        suspects = np.union1d(self._bundle.events, worst[centre.penalty[worst] > HARMLESS])
        search.probe(trial, suspects, centre.objective_with(suspects))
        self._work += _EVENTS_PER_SUSPECT * len(suspects) + _EVENTS_PER_ROUND
        gained = centre.objective_with(suspects) - trial.objective
        if gained > 0 and self._work >= len(trial.penalty):
            # The gains since the last whole assessment may turn out to have been none.
            gained = search.objective - self._unconfirmed
            is_better = self._confirm_trial()
            gained -= search.objective
        else:
            is_better, gained = gained > 0, max(gained, 0.0)
            self._unconfirmed += gained

        has_kept_promise = is_better and gained > 0.75 * self._promised
        may_ease = has_kept_promise and dispatch.solution.effort.regularised_steps <= _SHIFTED_STEPS
        self._pull = max(self._pull / _EASING, _LEAST_PULL) if may_ease else _PULL
        if is_better:
            moved = region.distance(trial.base)
            if gained > 0.5 * self._promised and moved > 0.9 * region.radius:
                region.radius *= 2
            region.radius = min(region.radius, 4 * moved + _LEAST_RADIUS)
            self._centre, region.centre = trial, trial.base
        self._failures = 0 if is_better else self._failures + 1
        return gained

    def _confirm_trial(self) -> bool:
        """Assess it for all contingencies. If it is not the best, go back to the point that is."""
        search, trial = self._search, self._trial
        search.complete(trial, np.zeros(len(trial.penalty)))
        self._work, self._unconfirmed = 0, 0.0
        if search.best is not trial and search.best is not None:
            self._centre, self._region.centre = search.best, search.best.base
            self._modelled = self._model(search.best)
        return search.best is trial

    def _model(self, assessment: Assessment) -> float:
        point = point_of(self._setting, assessment.base)
        return assessment.base_objective + self._bundle.penalty_at(point)
