"""Power flow: the base case, the response to an outage, and its cheap repair."""

from gridward.ac.flow.base_case import BaseFlow, solve_base_case
from gridward.ac.flow.batch import Excursions, FlowStatus, StateBatch
from gridward.ac.flow.pattern import FlowPattern
from gridward.ac.flow.solver import OutageSolver

__all__ = [
    "BaseFlow",
    "Excursions",
    "FlowPattern",
    "FlowStatus",
    "OutageSolver",
    "StateBatch",
    "solve_base_case",
]
