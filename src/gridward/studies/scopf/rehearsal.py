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
_SAMPLE = 400
# It ends when no more than this share of the sample is harmful, or after this share of the time.
_QUIET, _TIME_SHARE = 0.05, 0.1
_ROUNDS = 8


class _Rehearsal(Search):
    """A search on some of another's contingencies. The two share their warm starts."""

    def __init__(self, whole: Search, sample: Ints) -> None:
        super().__init__(whole.setting.with_only(sample))
        self.master, self.always = whole.master, whole.always
        self._until = time.monotonic() + _TIME_SHARE * whole.setting.run.seconds_left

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
    sample = np.arange(_SAMPLE) * len(setting.events) // _SAMPLE
    rehearsal = _Rehearsal(search, sample)
    try:
        if rehearsal.complete(rehearsal.begin(dispatch), np.zeros(_SAMPLE)):
            cuts = Linearised(rehearsal)
            cuts.run(rehearsal.is_over)
            search.troubles += [x._replace(event=int(sample[x.event])) for x in cuts.binding]
    finally:  # after Ctrl-C too, so that there is a point to give
        dispatch = rehearsal.best_dispatch or dispatch
        assessment = search.begin(replace(dispatch, binding=sample[dispatch.binding]))
        search.floor = setting.base_objective(setting.verifier.base(plain.state))
    search.complete(assessment, Quartics(setting).sizes(assessment))
