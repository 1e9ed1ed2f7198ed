"""What PriDec's master knows of the contingencies: tangent planes, and the quadratic term.

A penalty is zero up to a limit and steep beyond it, so the optimum lies on kinks, where one
tangent plane would stall. The planes of earlier points are therefore kept, for each contingency.
"""

from dataclasses import dataclass, replace

import numpy as np

from gridward.ac.model.base_case import BaseCase
from gridward.arrays import Floats, Ints
from gridward.grid.network import Network
from gridward.grid.state import State
from gridward.nlp.model import Model, Stage
from gridward.nlp.polynomial import Polynomial
from gridward.nlp.problem import NlpSolution
from gridward.studies.scopf.master import NOTICEABLE, MasterTerm

# Each plane is a dense row. Beyond so many, contingencies share their planes.
_GROUPS, _PLANES_PER_GROUP = 48, 8
# A voltage that moves by 1 counts as much as an output that moves by this, both per unit.
_VOLTAGE = 10.0


class Coupling:
    """The coordinates x of a base point: the controls that outlast an outage."""

    def __init__(self, network: Network, with_shunts: bool) -> None:
        units, buses = network.generators, network.buses
        is_held = np.zeros(len(network.buses), bool)
        is_held[units.bus[units.regulates]] = True
        holds_q = ~units.regulates & (units.q_min < units.q_max)
        stays = with_shunts & (buses.switched_b_min < buses.switched_b_max)
        self._at = np.flatnonzero(np.r_[units.p_min < units.p_max, holds_q, is_held, stays])
        self.scale = np.r_[np.ones(2 * len(units)), _VOLTAGE * is_held, stays][self._at]

    def of(self, state: State) -> Floats:
        return np.r_[state.p, state.q, state.vm, state.switched_b][self._at] * self.scale

    def gradient(self, by_quantity: Floats) -> Floats:
        return by_quantity[self._at] / self.scale

    def variables(self, base: BaseCase) -> Ints:
        shunts = np.zeros(len(base.ac.vm), np.int64)
        shunts[base.ac.shunt_buses] = base.ac.b
        return np.r_[base.p, base.q, base.ac.vm, shunts][self._at]


@dataclass(frozen=True, eq=False)
class _Plane:
    serial: int
    group: int
    contingency_set: Ints
    origin: Floats
    value: float
    gradient: Floats
    last_use: int

    def at(self, x: Floats) -> float:
        return self.value + float(self.gradient @ (x - self.origin))


class Planes(MasterTerm):
    """Each group of contingencies costs the highest of its planes, and at least nothing."""

    def __init__(self, coupling: Coupling) -> None:
        self._coupling = coupling
        self._planes: list[_Plane] = []
        self._groups: dict[int, int] = {}  # by event
        self._serials = 0
        self._centre, self._alpha, self._least_price = np.empty(0), 0.0, 0.0
        self._rows: Ints = np.empty(0, np.int64)

    def learn(self, x: Floats, tangents: dict[int, tuple[float, Floats]]) -> None:
        """The weighted penalty and its gradient, for each contingency that is harmful at x."""
        members: dict[int, list[int]] = {}
        for k in sorted(tangents, key=lambda k: -tangents[k][0]):
            group = self._groups.setdefault(k, len(self._groups) % _GROUPS)
            members.setdefault(group, []).append(k)
        for group, contingency_set in members.items():
            value = sum(tangents[k][0] for k in contingency_set)
            gradient = np.sum([tangents[k][1] for k in contingency_set], axis=0)
            self._serials += 1
            own = [plane for plane in self._planes if plane.group == group]
            if len(own) == _PLANES_PER_GROUP:
                self._planes.remove(min(own, key=lambda plane: plane.last_use))
            serial = self._serials
            self._planes.append(
                _Plane(serial, group, np.array(contingency_set), x, value, gradient, serial)
            )

    def centre_on(self, x: Floats, penalty: Floats, alpha: float) -> None:
        """`penalty` is weighted, by event. It is not convex, so a plane above it is lowered."""
        self._centre, self._alpha = x, alpha
        contingency_set, groups = np.array(list(self._groups.items()), np.int64).reshape(-1, 2).T
        true = np.bincount(groups, penalty[contingency_set], _GROUPS)
        self._planes = [
            replace(plane, value=plane.value - max(plane.at(x) - true[plane.group], 0.0))
            for plane in self._planes
        ]

    def forget_beyond(self, x: Floats, distance: float) -> None:
        self._planes = [p for p in self._planes if np.linalg.norm(p.origin - x) <= distance]

    def value(self, x: Floats) -> float:
        highest = np.zeros(_GROUPS)
        for plane in self._planes:
            highest[plane.group] = max(highest[plane.group], plane.at(x))
        return float(highest.sum()) + self._alpha / 2 * float(np.sum((x - self._centre) ** 2))

    def add_to(self, model: Model, base: BaseCase) -> None:
        variables, scale = self._coupling.variables(base), self._coupling.scale
        squares = np.zeros((len(variables), 3))
        squares[:, 2] = self._alpha / 2 * scale**2
        model.add(Polynomial(variables, squares, self._centre / scale))
        self._rows = self._rows[:0]
        if not (planes := self._planes):
            return
        # A row is measured in distance, and a group's cost in the unit of its gentlest plane.
        gradients = np.array([plane.gradient for plane in planes])
        steepness = np.maximum(abs(gradients).max(axis=1), model.typical_slope or 1.0)
        groups, group_of = np.unique([plane.group for plane in planes], return_inverse=True)
        unit, start = np.full(len(groups), np.inf), np.zeros(len(groups))
        np.minimum.at(unit, group_of, steepness)
        heights = np.array([plane.at(self._centre) for plane in planes])
        np.maximum.at(start, group_of, heights / unit[group_of])
        # They start from the planes as they now are, so their name must be new to a warm start.
        costs = model.variables(("recourse", self._serials), groups, 0.0, np.inf, start)
        model.add(Polynomial(costs, np.column_stack([np.zeros(len(unit)), unit])))
        serials = np.array([plane.serial for plane in planes])
        sides = (gradients @ self._centre - heights) / steepness
        self._rows = model.rows("plane", serials, -np.inf, sides, 0.0, Stage.BLOCK)
        model.link(self._rows, costs[group_of], -unit[group_of] / steepness)
        model.link(self._rows[:, None], variables, gradients * scale / steepness[:, None])
        self._least_price = NOTICEABLE * (model.typical_slope or 1.0)

    def binding(self, solution: NlpSolution) -> Ints:
        held = np.flatnonzero(solution.y[self._rows] > self._least_price)
        for i in held:
            self._planes[i] = replace(self._planes[i], last_use=self._serials)
        return np.concatenate([self._rows[:0], *(self._planes[i].contingency_set for i in held)])
