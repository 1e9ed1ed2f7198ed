"""On the largest grids, a first point that has been made secure against a sample of the outages.

At the plain optimum most outages break one of a few limits, which makes a pass several times
slower. A sample finds those limits for a small part of the cost of one pass.
"""

import time
from dataclasses import replace

import numpy as np

from gridward.arrays import Ints
from gridward.studies.run import Progress
from gridward.studies.scopf.assessment import Assessment
from gridward.studies.scopf.funnel import HARMLESS
from gridward.studies.scopf.linearised import Linearised
from gridward.studies.scopf.master import Dispatch
from gridward.studies.scopf.quartics import Quartics
from gridward.studies.scopf.search import Search
from gridward.studies.scopf.setting import Setting

# From this many buses times contingencies on, a pass takes minutes.
_WORTHWHILE = 3e8
# Only the milder of the sample are kept. The worst would move the point far, on to other limits.
_SAMPLE, _MILDER = 400, 0.9
# It ends when no more than this share of the sample is harmful, or after this share of the time.
_QUIET, _TIME_SHARE = 0.05, 0.1
_ROUNDS = 8


class _Rehearsal(Search):
    """A search on some of another's contingencies. The two share their warm starts."""

    def __init__(self, whole: Search, sample: Ints, until: float) -> None:
        super().__init__(whole.setting.with_only(sample))
        self.master, self.always, self._until = whole.master, whole.always, until

    def progress(self, stage: str) -> Progress:
        """With no objective, since a sample's says nothing of the whole."""
        return Progress(f"rehearsal {self.rounds}: {stage}")

    def optimise_in_round(self, assessment: Assessment, goal: float) -> None:
        """It seeks a point whose power flows need no repair, and so leaves the recourse out."""

    def is_over(self) -> bool:
        is_quiet = self.best is not None and np.mean(self.best.penalty > HARMLESS) <= _QUIET
        return bool(is_quiet) or self.rounds > _ROUNDS or time.monotonic() > self._until


def needs_rehearsal(setting: Setting) -> bool:
    count = len(setting.events)
    return len(setting.network.buses) * count >= _WORTHWHILE and count >= 10 * _SAMPLE


def rehearse(search: Search, plain: Dispatch) -> None:
    """Give the search its first point, assessed for all contingencies if time allows."""
    setting, dispatch = search.setting, search.first_point(plain)
    until = time.monotonic() + _TIME_SHARE * setting.run.seconds_left
    try:
        dispatch = _rehearsed(search, dispatch, until)
    finally:  # after Ctrl-C too, so that there is a point to give
        assessment = search.begin(dispatch)
        search.floor = setting.base_objective(setting.verifier.base(plain.state))
    search.complete(assessment, Quartics(setting).sizes(assessment))


def _rehearsed(search: Search, dispatch: Dispatch, until: float) -> Dispatch:
    setting = search.setting
    sample = np.arange(_SAMPLE) * len(setting.events) // _SAMPLE
    scouted = Assessment(setting, dispatch.state)
    with setting.phases("power flows"):
        scouted.screen(sample, until, Progress("rehearsal: power flows"))
    if time.monotonic() > until:
        return dispatch
    sample = sample[np.argsort(scouted.penalty[sample], kind="stable")[: int(_MILDER * _SAMPLE)]]
    rehearsal = _Rehearsal(search, sample, until)
    if not rehearsal.complete(rehearsal.begin(dispatch), np.zeros(len(sample))):
        return dispatch
    cuts = Linearised(rehearsal)
    cuts.run(rehearsal.is_over)
    search.troubles += [limit._replace(event=int(sample[limit.event])) for limit in cuts.binding]
    dispatch = rehearsal.best_dispatch or dispatch
    return replace(dispatch, binding=sample[dispatch.binding])
