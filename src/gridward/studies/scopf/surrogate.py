"""The surrogate method: Algorithm 3 of Petra and Aravena, with voltage headroom tried first."""

import math
import time
from contextlib import suppress

from gridward.studies.scopf.assessment import Assessment
from gridward.studies.scopf.headroom import Headroom
from gridward.studies.scopf.master import Dispatch
from gridward.studies.scopf.quartics import Quartics
from gridward.studies.scopf.search import Search

_ROUNDS = 20
# Rounds in which reactive mismatches are left to headroom alone.
_HEADROOM_ROUNDS = 3
# A round makes progress if it removes this share of all that security costs; this many may not.
_PROGRESS, _PATIENCE = 0.02, 2


def run_surrogates(search: Search, plain: Dispatch, until: float = math.inf) -> bool:
    """Go on from the plain OPF until rounds stop paying (True), or cannot go on (False).

    No round but the first begins after the time `until`.
    """
    setting = search.setting
    headroom, quartics = Headroom(setting), Quartics(setting)
    last: Assessment | None = None
    idle, first = 0, max(search.rounds - (not search.learnt), 0)
    if search.resumed is None:
        dispatch: Dispatch | None = search.first_point(plain)
    else:
        with suppress(LookupError, ValueError, TypeError):  # they can learn it all again
            headroom.recall(search.learnt)
            quartics.recall(search.learnt)
        # That may well be the resumed point again, which is no sign of a stall.
        stake, idle = search.objective - search.floor, -1
        dispatch = search.solve_base([headroom, quartics], stake)
    for round_ in range(first, first + _ROUNDS):
        if dispatch is None:
            return False
        before, assessment = search.objective, search.begin(dispatch)
        # Pre-screening: the largest elements first, and later the outages that hurt the most.
        priority = quartics.sizes(assessment) + (0.0 if last is None else last.penalty)
        if not search.complete(assessment, priority):
            return False
        last = assessment
        worthwhile = max(_PROGRESS * (search.objective - search.floor), search.worth_a_solve)
        idle = 0 if before - search.objective > worthwhile else idle + 1
        if idle == _PATIENCE or search.objective - search.floor <= search.negligible:
            break
        if not search.has_time or time.monotonic() > until:
            return False
        headroom.update(assessment)
        quartics.update(assessment, with_reactive=round_ >= _HEADROOM_ROUNDS)
        search.keep(headroom.learnt | quartics.learnt)
        stake = assessment.objective - assessment.base_objective
        dispatch = search.solve_base([headroom, quartics], stake)
    return setting.run.seconds_left > 0
