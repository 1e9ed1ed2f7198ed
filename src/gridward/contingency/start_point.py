"""A judged post-contingency state as the start of an optimisation."""

import numpy as np

from gridward.ac.model.event_state import StartPoint
from gridward.grid.state import State
from gridward.verify import Kind, Verdict


def start_point_of(state: State, delta: float, verdict: Verdict) -> StartPoint:
    """With no branch monitored, and no balance slack allowed."""
    p, q = verdict.mismatches(len(state.vm)).T
    overload, none = verdict.amounts(Kind.OVERLOAD, len(verdict.loading)), np.empty(0, np.int64)
    return StartPoint(state, delta, p, q, overload, none, none)
