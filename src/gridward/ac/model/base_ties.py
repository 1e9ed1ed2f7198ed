"""The variables by which a post-contingency model refers to the base case.

They are fixed at the base point. If the model stands alone they stay fixed, and their multipliers
are the gradient of its optimum by the base point. If it is a block of a larger problem, each is
replaced by the base case's own variable; these are the non-anticipativity constraints (48g) and
(48h) of Kardoš, Kourounis and Schenk, substituted out.
"""

from collections.abc import Hashable
from typing import Literal

import numpy as np

from gridward.ac.model.base_case import BaseCase
from gridward.arrays import Floats, Ints
from gridward.grid.state import State
from gridward.nlp.arrowhead_problem import ArrowheadBlock
from gridward.nlp.model import Model
from gridward.nlp.problem import NlpSolution

# A field of `State`.
Quantity = Literal["p", "q", "vm", "switched_b"]
# The order of the parts of a gradient by the base point.
QUANTITIES: tuple[Quantity, ...] = ("p", "q", "vm", "switched_b")


class BaseTies:
    """Records which variables of `model` stand for which quantities of the base case."""

    def __init__(self, model: Model, point: State, base_case: BaseCase | None) -> None:
        """With no `base_case`, the model stands alone at the base `point`."""
        self.model, self.point, self._base_case = model, point, base_case
        self._ties: list[tuple[Quantity, Ints, Ints]] = []  # with its elements, and our variables

    @property
    def stands_alone(self) -> bool:
        return self._base_case is None

    def variables(self, quantity: Quantity, elements: Ints, purpose: Hashable) -> Ints:
        """New variables for the base case's `quantity` at these generators or buses.

        `purpose` tells them from others for the same quantity in a warm start.
        """
        value = getattr(self.point, quantity)[elements]
        variables = self.model.variables(("base", quantity, purpose), elements, value, value, value)
        self.tie(quantity, elements, variables)
        return variables

    def tie(self, quantity: Quantity, elements: Ints, variables: Ints) -> None:
        """Declare that these variables keep their base values. The caller has fixed them there."""
        self._ties.append((quantity, elements, variables))

    def arrowhead_block(self) -> ArrowheadBlock:
        """The model as a block of the problem whose head is the base case."""
        assert self._base_case is not None
        own = base_variables(self._base_case)
        tied = np.concatenate([variables for _, _, variables in self._ties])
        to = np.concatenate([own[quantity][elements] for quantity, elements, _ in self._ties])
        return ArrowheadBlock(self.model, tied, to)

    def gradient(self, solution: NlpSolution) -> Floats:
        """Standing alone: the derivative of the optimum by the base point's `QUANTITIES`."""
        slopes = {name: np.zeros(len(getattr(self.point, name))) for name in QUANTITIES}
        for quantity, elements, variables in self._ties:
            slopes[quantity][elements] -= solution.z[variables]
        return np.concatenate(list(slopes.values()))


def base_variables(base_case: BaseCase) -> dict[Quantity, Ints]:
    """The base case's variables, by generator or bus. A bus with no switched shunt has 0."""
    shunts = np.zeros(len(base_case.ac.vm), np.int64)
    shunts[base_case.ac.shunt_buses] = base_case.ac.b
    return {"p": base_case.p, "q": base_case.q, "vm": base_case.ac.vm, "switched_b": shunts}
