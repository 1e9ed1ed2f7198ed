"""The surrogate method: Algorithm 3 of Petra and Aravena, with voltage headroom tried first."""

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


def run_surrogates(search: Search, plain: Dispatch) -> bool:
    """Go on from the plain OPF until rounds stop paying (True), or time runs out (False)."""
    setting = search.setting
    headroom, quartics = Headroom(setting), Quartics(setting)
    dispatch: Dispatch | None = plain
    last: Assessment | None = None
    idle, floor = 0, 0.0
    for round_ in range(_ROUNDS):
        if dispatch is None:
            break
        before, assessment = search.objective, search.begin(dispatch)
        # Pre-screening: the largest elements first, and later the outages that hurt the most.
        priority = quartics.sizes(assessment) + (0.0 if last is None else last.penalty)
        if not search.complete(assessment, priority):
            return False
        last, floor = assessment, floor if round_ else assessment.base_objective
        worthwhile = max(_PROGRESS * (search.objective - floor), search.negligible)
        idle = 0 if before - search.objective > worthwhile else idle + 1
        if idle == _PATIENCE or search.objective - floor <= search.negligible:
            break
        if not search.has_time:
            return False
        headroom.update(assessment)
        quartics.update(assessment, with_reactive=round_ >= _HEADROOM_ROUNDS)
        setting.run.report(search.progress("base case"))
        with setting.phases("base case"):
            dispatch = search.master.solve([headroom, quartics], setting.run.deadline)
    return setting.run.seconds_left > 0
