"""The relaxed response of problem (19) of Petra and Aravena, which needs no active set.

Each complementarity condition x·y = 0 of the response becomes x·y ≤ ε·range(x)·range(y). With the
paper's slacks ρ and ν substituted out, that leaves the two rows

    (u − u0)·(w − w_min) ≤ ε·range(u)·range(w)   and   (u0 − u)·(w_max − w) ≤ the same

for (u − u0, w) = (p − p0 − α·δ, p) at each responder, and (v − v0, q) at each regulated bus.
The base point (p0, v0) is a constant here, so the model must stand alone.
"""

import numpy as np

from gridward.ac.model.state import AcState
from gridward.arrays import Floats, Ints
from gridward.contingency.model.builder import ONE
from gridward.contingency.model.real_power import RealPowerResponse
from gridward.contingency.model.voltage_control import VoltageControl
from gridward.grid.state import State
from gridward.nlp.model import Model, Stage
from gridward.nlp.problem import NlpSolution
from gridward.nlp.products import Products

# The paper's value.
_EPSILON = 1e-4


class RelaxedDroop(RealPowerResponse):
    """Each responder's output is a variable, which droop control holds only to within ε."""

    def add_to(self, ac: AcState) -> None:
        model, on, start = ac.model, self.responders, self._builder.start
        corners = np.append(0.0, self._regulation.saturation_points())
        self._delta = model.variables(
            "delta", ONE, corners.min(), corners.max(), start.delta, Stage.BLOCK
        )
        self._p = model.variables("p", on, self._p_min, self._p_max, start.state.p[on])
        model.link(ac.p_row[self._bus], self._p, -1.0)
        _add_relaxed_complementarity(
            model,
            "droop",
            on,
            u=[(self._p, np.ones(len(on))), (self._delta.repeat(len(on)), -self._alpha)],
            u0=self._regulation.base.p[on],
            u_range=self._p_max - self._p_min,
            w=self._p,
            w_min=self._p_min,
            w_max=self._p_max,
        )

    def read(self, solution: NlpSolution, base: State) -> tuple[Floats, float]:
        delta = float(solution.x[self._delta[0]])
        p = self._outputs(base, delta)
        p[self.responders] = solution.x[self._p]
        return p, delta

    def has_reserve(self, solution: NlpSolution) -> bool:
        return self._any_within_limits(solution.x[self._p])


class RelaxedVoltageControl(VoltageControl):
    """Each regulated bus's reactive output is a variable, and its voltage is held to within ε."""

    def constant_output(self) -> Floats:
        return np.zeros(len(self._regulation.buses))

    def add_to(self, ac: AcState) -> None:
        regulation, buses = self._regulation, self._regulation.network.buses
        start = regulation.regulated_q(self._builder.start.state.q)
        self._q = ac.model.variables(
            "q", regulation.buses, regulation.q_min, regulation.q_max, start
        )
        ac.model.link(ac.q_row[regulation.buses], self._q, -1.0)
        has_range = regulation.q_min < regulation.q_max
        at = regulation.buses[has_range]
        _add_relaxed_complementarity(
            ac.model,
            "voltage",
            at,
            u=[(ac.vm[at], np.ones(len(at)))],
            u0=regulation.base.vm[at],
            u_range=(buses.emergency_vm_max - buses.emergency_vm_min)[at],
            w=self._q[has_range],
            w_min=regulation.q_min[has_range],
            w_max=regulation.q_max[has_range],
        )

    def read(self, solution: NlpSolution) -> Floats:
        return solution.x[self._q]


def _add_relaxed_complementarity(
    model: Model,
    name: str,
    ids: Ints,
    *,
    u: list[tuple[Ints, Floats]],
    u0: Floats,
    u_range: Floats,
    w: Ints,
    w_min: Floats,
    w_max: Floats,
) -> None:
    """Add the two rows, for `u` a weighted sum of variables.

    On a side where w has no limit, its factor is 1, so that u stays within ε of u0.
    """
    w_range = np.where(np.isfinite(w_max - w_min), w_max - w_min, 1.0)
    scale = 1 / (np.where(np.isfinite(u_range), u_range, 1.0).clip(1e-6) * w_range)
    for side, limit in ((1.0, w_min), (-1.0, w_max)):
        # The second factor is slope·w − offset.
        slope = scale * np.isfinite(limit)
        offset = scale * np.where(np.isfinite(limit), limit, -side)
        rows = model.rows((name, side), ids, -np.inf, _EPSILON - u0 * offset)
        model.link(rows, w, -u0 * slope)
        for variables, weights in u:
            model.link(rows, variables, -weights * offset)
            model.add(Products(rows, variables, w, weights * slope))
