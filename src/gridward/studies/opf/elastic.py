"""The elastic problem: the point that breaks the limits least, whatever it costs.

Each constraint lower ≤ g(x) ≤ upper of the OPF gets slacks s⁺, s⁻ ≥ 0, and the cost is dropped:

    minimise    Σ w·(s⁺ + s⁻)
    subject to  lower ≤ g(x) − s⁺ + s⁻ ≤ upper

An optimum of zero is a feasible point. Any other shows, locally, that there is none, and its slacks
name the limits at fault. `constraints.py` has the weight w of each kind.
"""

from dataclasses import replace

import numpy as np

from gridward.ac.model.first_guess import InitialGuess
from gridward.grid.state import State
from gridward.nlp.model import Model
from gridward.nlp.problem import NlpSolution
from gridward.studies.opf.constraints import CONSTRAINTS
from gridward.studies.opf.problem import OpfProblem, VerifiedPoint

# A rating's row is smoothed, so the model and the verifier may differ on an overload by this share.
_AGREEMENT = 0.02


class ElasticProblem:
    """The elastic form of an OPF, as a `model` that starts from `start`."""

    def __init__(self, problem: OpfProblem, start: State) -> None:
        original = problem.network
        units = replace(original.generators, p_cost=None, q_cost=None)
        network = replace(original, generators=units)
        for constraint in CONSTRAINTS:
            network = constraint.loosened(network, original)

        self._problem, self.model = problem, Model()
        self.case = replace(problem, network=network).add_to(self.model, InitialGuess(start, 1.0))
        for constraint in CONSTRAINTS:
            rows, factor, directions = constraint.elastic_rows(self.case, original)
            for direction in directions if len(rows) else ():
                name, weight = (constraint.kind, direction), constraint.weight * factor
                self.model.segments(name, rows, rows, direction, weight, np.inf)

    def point(self, solution: NlpSolution) -> VerifiedPoint:
        """The solution, judged by the true limits."""
        return self._problem.point(self.case, solution.x)

    def is_confirmed(self, solution: NlpSolution, point: VerifiedPoint) -> bool:
        """Whether the verifier finds a worst violation as large as the solution's largest slack."""
        largest_slack = float(solution.segments.max(initial=0.0))
        return abs(point.verdict.hard - largest_slack) <= _AGREEMENT * largest_slack
