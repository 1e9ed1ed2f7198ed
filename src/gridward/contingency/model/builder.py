"""What the parts of one post-contingency model share while it is built."""

import numpy as np

from gridward.ac.model.base_case import BaseCase
from gridward.ac.model.base_ties import BaseTies
from gridward.ac.model.outputs import far_output
from gridward.ac.regulation import Regulation
from gridward.arrays import Floats, Ints
from gridward.contingency.model.options import ModelOptions, StartPoint
from gridward.nlp.model import Model
from gridward.nlp.polynomial import Polynomial
from gridward.nlp.problem import NlpSolution

NO_INDICES = np.empty(0, np.int64)
# The ids of a group that has one member.
ONE = np.zeros(1, np.int64)
# A row or variable this close to its bound, per unit, is on it.
BINDING = 1e-6


class ModelBuilder:
    """A `Model`, its ties to the base case, and the elastic and proximal terms that parts add."""

    def __init__(
        self,
        regulation: Regulation,
        start: StartPoint,
        options: ModelOptions,
        base_case: BaseCase | None,
    ) -> None:
        self.regulation, self.start, self.options = regulation, start, options
        self.model = Model()
        self.ties = BaseTies(self.model, regulation.base, base_case)
        self.far_output = far_output(regulation.network)  # it stands in for an infinite limit
        self._elastic_segments = [NO_INDICES]

    def make_elastic(
        self, name: str, ids: Ints, rows: Ints, sign: float, start: Floats, factor: float = 1.0
    ) -> None:
        """Let rows that hold the active set be exceeded, at `factor` times the elastic penalty."""
        if (penalty := self.options.elastic_penalty) is not None:
            segments = self.model.segments(
                (name, sign), ids, rows, sign, factor * penalty, np.inf, np.maximum(start, 0.0)
            )
            self._elastic_segments.append(segments)

    def elastic_violation(self, solution: NlpSolution) -> float:
        """The most by which the solution exceeds an elastic row, per unit."""
        return float(solution.segments[np.concatenate(self._elastic_segments)].max(initial=0.0))

    def add_proximal_term(self, variables: Ints, centre: Floats) -> None:
        if len(variables) and self.options.proximal_weight:
            square = np.column_stack([centre * centre, -2 * centre, np.ones(len(centre))])
            self.model.add(Polynomial(variables, self.options.proximal_weight / 2 * square))
