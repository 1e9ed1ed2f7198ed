"""Improves on the surrogates: the limits that still cost something enter the base case."""

import os
import numpy as np

from gridward.studies.scopf.bundle import Bundle
from gridward.studies.scopf.search import Search

_ROUNDS = int(os.environ.get("NR", 25))


def run_linearised(search: Search) -> bool:
    setting, bundle = search.setting, Bundle(search.setting)
    last = search.best
    for _ in range(_ROUNDS):
        if not search.has_time:
            return False
        with setting.phases("linearising"):
            bundle.update(last)
        if os.environ.get("V"):
            print("   cuts", len(bundle), "events", len(bundle.events))
        with setting.phases("base case"):
            dispatch = search.master.solve([bundle], setting.run.deadline)
        if dispatch is None:
            break
        bundle.prune(dispatch.solution)
        assessment = search.begin(dispatch)
        if not search.complete(assessment, last.penalty):
            return False
        last = assessment
    return True
