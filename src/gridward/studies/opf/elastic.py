"""The point that breaks the limits least, whatever it costs.

Every limit may be exceeded, at a weight for each per unit or radian. The weights decide which
limits are named where several would do: those of the grid before those of its generators, and a
bus's balance only as a last resort.
"""

from dataclasses import replace

import numpy as np

from gridward.ac.model.base_case import BaseCase
from gridward.ac.model.first_guess import InitialGuess
from gridward.ac.model.linear_limits import add_angle_rows
from gridward.ac.model.outputs import far_output, output_bounds
from gridward.arrays import Floats, Ints
from gridward.grid.network import Network
from gridward.grid.state import State
from gridward.nlp.model import Model
from gridward.nlp.problem import NlpSolution
from gridward.studies.opf.problem import Point, Problem
from gridward.verify import Kind

_WEIGHTS = {
    Kind.LINEAR: 0.5,
    Kind.OVERLOAD: 1.0,
    Kind.P_LIMIT: 4.0,
    Kind.Q_LIMIT: 4.0,
    Kind.VOLTAGE: 10.0,
    Kind.ANGLE: 10.0,
    Kind.P_MISMATCH: 1000.0,
    Kind.Q_MISMATCH: 1000.0,
}
# Times its weight, for a limit that is a setting or a law: a fixed value, or an equation.
_FIXED = 30.0
# How far voltages may go, as a share of their limits; short of a collapse to zero.
_LOWEST_VOLTAGE, _HIGHEST_VOLTAGE = 0.5, 1.5


class Elastic:
    def __init__(self, problem: Problem, start: State) -> None:
        network = problem.network
        buses, branches, units = network.buses, network.branches, network.generators
        self._problem, self.model = problem, Model()
        self.case = case = problem.on(_unlimited(network)).add_to(
            self.model, InitialGuess(start, 1.0)
        )

        self._soften_bounds(Kind.P_LIMIT, case.p, units.p_min, units.p_max)
        angled = np.flatnonzero(np.isfinite(branches.angle_min) | np.isfinite(branches.angle_max))
        va = case.ac.va if isinstance(case, BaseCase) else case.va
        rows = add_angle_rows(self.model, branches, va, angled, "elastic angle")
        self._soften(Kind.ANGLE, rows)
        is_equation = [limit.lower == limit.upper for limit in network.linear_limits]
        self._soften(Kind.LINEAR, case.linear_rows, np.where(is_equation, _FIXED, 1.0))
        if isinstance(case, BaseCase):
            self._soften_bounds(Kind.Q_LIMIT, case.q, units.q_min, units.q_max)
            self._soften_bounds(Kind.VOLTAGE, case.ac.vm, buses.vm_min, buses.vm_max)
            self._soften(Kind.OVERLOAD, case.rating_rows.ravel(), 0.5, signs=(1.0,))
            self._soften(Kind.P_MISMATCH, case.ac.p_row)
            self._soften(Kind.Q_MISMATCH, case.ac.q_row)
        else:
            self._soften(Kind.OVERLOAD, case.rating_rows)
            self._soften(Kind.P_MISMATCH, case.p_row)

    def _soften_bounds(self, kind: Kind, variables: Ints, lower: Floats, upper: Floats) -> None:
        at = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper))
        rows = self.model.rows(kind, at, lower[at], upper[at])
        self.model.link(rows, variables[at], 1.0)
        self._soften(kind, rows, np.where(lower == upper, _FIXED, 1.0)[at])

    def _soften(
        self, kind: Kind, rows: Ints, factor: Floats | float = 1, signs: tuple[float, ...] = (1, -1)
    ) -> None:
        for sign in signs:
            self.model.segments((kind, sign), rows, rows, sign, _WEIGHTS[kind] * factor, np.inf)

    def point(self, solution: NlpSolution) -> Point:
        """The solution, judged by the true limits."""
        return self._problem.point(self.case, solution.x)

    def is_confirmed(self, solution: NlpSolution, point: Point) -> bool:
        """Whether the verifier finds the worst excess that the solution has paid for.

        A rating's row is rounded, so the two measure an overload a little differently.
        """
        paid = float(solution.segments.max(initial=0.0))
        return abs(point.verdict.hard - paid) <= 0.02 * paid


def _unlimited(network: Network) -> Network:
    """`network` with no costs and no angle limits, and with its bounds out of the way."""
    buses, branches, units = network.buses, network.branches, network.generators
    far, never = far_output(network), np.full(len(branches), np.inf)

    def widened(lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        return lower - far, upper + far

    p_min, p_max = widened(*output_bounds(network, "p"))
    q_min, q_max = widened(*output_bounds(network, "q"))
    return replace(
        network,
        buses=replace(
            buses, vm_min=_LOWEST_VOLTAGE * buses.vm_min, vm_max=_HIGHEST_VOLTAGE * buses.vm_max
        ),
        branches=replace(branches, angle_min=-never, angle_max=never),
        generators=replace(
            units, p_min=p_min, p_max=p_max, q_min=q_min, q_max=q_max, p_cost=None, q_cost=None
        ),
    )
