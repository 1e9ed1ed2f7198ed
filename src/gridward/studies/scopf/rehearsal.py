"""On the largest grids, a first point that has been made secure against a sample of the outages.

At the plain optimum a few limits are broken by most outages, which makes a pass several times
slower. A sample finds those limits, for a small part of the cost of one pass.
"""

import time
from dataclasses import replace

import numpy as np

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


def needs_rehearsal(setting: Setting) -> bool:
    count = len(setting.events)
    return len(setting.network.buses) * count >= _WORTHWHILE and count >= 10 * _SAMPLE


def rehearse(search: Search, plain: Dispatch) -> None:
    """Give the search its first point, assessed for all contingencies if time allows."""
    setting = search.setting
    until = time.monotonic() + _TIME_SHARE * setting.run.seconds_left
    sample = np.arange(_SAMPLE) * len(setting.events) // _SAMPLE
    dispatch = search.first_point(plain)
    trial = search.on_sample(sample)

    def is_enough() -> bool:
        assert trial.best is not None
        is_quiet = np.mean(trial.best.penalty > HARMLESS) <= _QUIET
        return bool(is_quiet) or trial.rounds > _ROUNDS or time.monotonic() > until

    try:
        if trial.complete(trial.begin(dispatch), np.zeros(_SAMPLE)):
            cuts = Linearised(trial)
            cuts.run(is_enough)
            search.troubles += [x._replace(event=int(sample[x.event])) for x in cuts.binding]
    finally:  # after Ctrl-C too, so that there is a point to give
        if trial.best_dispatch is not None:
            dispatch = replace(trial.best_dispatch, binding=sample[trial.best_dispatch.binding])
        assessment = search.begin(dispatch)
        search.floor = min(search.floor, trial.floor)
    search.complete(assessment, Quartics(setting).sizes(assessment))
