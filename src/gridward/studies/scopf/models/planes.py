"""What PriDec's master problem knows of the contingencies: tangent planes, and a proximal term.

    r̂(x) = Σ over groups of max(0, max over its planes of r_i + g_iᵀ(x − x_i)) + ½·α·‖x − centre‖²

With one plane this is the quadratic model (5) of Wang, Chiang and Petra. But a penalty is zero up
to a limit and steep beyond it, so the optimum lies on kinks, where one plane would stall. The
planes of earlier points x_i are therefore kept, as in a bundle method.
"""

from dataclasses import dataclass, replace

import numpy as np

from gridward.ac.model.base_case import BaseCase
from gridward.ac.model.base_ties import QUANTITIES, base_variables
from gridward.arrays import Floats, Ints
from gridward.grid.network import Network
from gridward.grid.state import State
from gridward.nlp.model import Model, Stage
from gridward.nlp.polynomial import Polynomial
from gridward.nlp.problem import NlpSolution
from gridward.studies.scopf.master import NOTICEABLE, MasterTerm

# Each plane is a dense row, so there are few. Beyond so many groups, contingencies share one.
_GROUPS, _PLANES_PER_GROUP = 48, 8
# A voltage that moves by 1 counts as much as an output that moves by this, both per unit.
_VOLTAGE_SCALE = 10.0


class CouplingVariables:
    """The coordinates x of a base point: those on which the state after an outage can depend.

    Most are the controls that outlast an outage, and distances are measured in those alone. The
    voltages of the other buses matter only to a limit that refers to the base case.
    """

    def __init__(self, network: Network, with_shunts: bool) -> None:
        units, buses = network.generators, network.buses
        is_regulated = np.zeros(len(buses), bool)
        is_regulated[units.bus[units.regulates]] = True
        can_move = units.p_min < units.p_max
        keeps_q = ~units.regulates & (units.q_min < units.q_max)
        keeps_b = with_shunts & (buses.switched_b_min < buses.switched_b_max)
        # All these are in the order of `QUANTITIES`.
        self._at = np.flatnonzero(np.r_[can_move, keeps_q, np.ones(len(buses), bool), keeps_b])
        self.is_control = np.r_[can_move, keeps_q, is_regulated, keeps_b][self._at]
        sizes = 2 * len(units), len(buses), len(buses)
        self.scale = np.repeat([1.0, _VOLTAGE_SCALE, 1.0], sizes)[self._at]

    def of(self, state: State) -> Floats:
        return np.concatenate([getattr(state, name) for name in QUANTITIES])[self._at] * self.scale

    def gradient(self, by_quantity: Floats) -> Floats:
        """A gradient by the base point's `QUANTITIES`, as one by x."""
        return by_quantity[self._at] / self.scale

    def distance(self, x: Floats, other: Floats) -> float:
        return float(np.linalg.norm((x - other)[self.is_control]))

    def variables(self, base: BaseCase) -> Ints:
        """Those of the master problem, which are x before scaling."""
        own = base_variables(base)
        return np.concatenate([own[name] for name in QUANTITIES])[self._at]


@dataclass(frozen=True, eq=False)
class _TangentPlane:
    """The tangent at `origin` to the summed penalty of some contingencies of one group."""

    serial: int
    group: int
    contingencies: Ints
    origin: Floats
    value: float
    gradient: Floats
    last_use: int  # the latest serial number when it last bound

    def at(self, x: Floats) -> float:
        return self.value + float(self.gradient @ (x - self.origin))


class TangentPlanes(MasterTerm):
    """Each group of contingencies costs the highest of its planes, and at least nothing."""

    def __init__(self, coupling: CouplingVariables) -> None:
        self._coupling = coupling
        self._planes: list[_TangentPlane] = []
        self._groups: dict[int, int] = {}  # by contingency
        self._serials = 0
        self._centre, self._alpha, self._least_price = np.empty(0), 0.0, 0.0
        self._rows: Ints = np.empty(0, np.int64)

    def learn(self, x: Floats, tangents: dict[int, tuple[float, Floats]]) -> None:
        """Add planes, from the weighted penalty and gradient of each harmful contingency at x."""
        by_group: dict[int, list[int]] = {}
        for k in sorted(tangents, key=lambda k: -tangents[k][0]):
            group = self._groups.setdefault(k, len(self._groups) % _GROUPS)
            by_group.setdefault(group, []).append(k)
        for group, members in by_group.items():
            value = sum(tangents[k][0] for k in members)
            gradient = np.sum([tangents[k][1] for k in members], axis=0)
            self._serials += 1
            own = [plane for plane in self._planes if plane.group == group]
            if len(own) == _PLANES_PER_GROUP:
                self._planes.remove(min(own, key=lambda plane: plane.last_use))
            serial = self._serials
            self._planes.append(
                _TangentPlane(serial, group, np.array(members), x, value, gradient, serial)
            )

    def centre_on(self, x: Floats, penalty: Floats, alpha: float) -> None:
        """Move the centre to x, where the contingencies have this weighted `penalty`.

        The penalty is not convex, so a plane may lie above it there. Such a plane is lowered.
        """
        self._centre, self._alpha = x, alpha
        contingencies, groups = np.array(list(self._groups.items()), np.int64).reshape(-1, 2).T
        true = np.bincount(groups, penalty[contingencies], _GROUPS)
        self._planes = [
            replace(plane, value=plane.value - max(plane.at(x) - true[plane.group], 0.0))
            for plane in self._planes
        ]

    def forget_beyond(self, x: Floats, distance: float) -> None:
        """Drop the planes that were made further from x than this."""
        self._planes = [p for p in self._planes if self._coupling.distance(p.origin, x) <= distance]

    def value(self, x: Floats) -> float:
        """r̂(x)."""
        highest = np.zeros(_GROUPS)
        for plane in self._planes:
            highest[plane.group] = max(highest[plane.group], plane.at(x))
        proximal = self._alpha / 2 * self._coupling.distance(x, self._centre) ** 2
        return float(highest.sum()) + proximal

    def add_to(self, model: Model, base: BaseCase) -> None:
        coupling = self._coupling
        variables, scale, is_control = coupling.variables(base), coupling.scale, coupling.is_control
        squares = np.zeros((np.count_nonzero(is_control), 3))
        squares[:, 2] = self._alpha / 2 * scale[is_control] ** 2
        model.add(Polynomial(variables[is_control], squares, (self._centre / scale)[is_control]))
        self._rows = self._rows[:0]
        if not (planes := self._planes):
            return
        # Penalties differ by orders of magnitude. So each row is divided by its plane's steepest
        # slope, and a group's cost is measured in units of its gentlest plane's.
        gradients = np.array([plane.gradient for plane in planes])
        steepness = np.maximum(abs(gradients).max(axis=1), model.typical_slope or 1.0)
        groups, group_of = np.unique([plane.group for plane in planes], return_inverse=True)
        unit, start = np.full(len(groups), np.inf), np.zeros(len(groups))
        np.minimum.at(unit, group_of, steepness)
        heights = np.array([plane.at(self._centre) for plane in planes])
        np.maximum.at(start, group_of, heights / unit[group_of])
        # The costs must start from the planes as they now are, and not from a warm start. A name
        # that no earlier model had ensures that.
        costs = model.variables(("recourse", self._serials), groups, 0.0, np.inf, start)
        model.add(Polynomial(costs, np.column_stack([np.zeros(len(unit)), unit])))
        serials = np.array([plane.serial for plane in planes])
        upper = (gradients @ self._centre - heights) / steepness
        self._rows = model.rows("plane", serials, -np.inf, upper, 0.0, Stage.BLOCK)
        model.link(self._rows, costs[group_of], -unit[group_of] / steepness)
        used = is_control | gradients.any(axis=0)
        weights = (gradients * scale / steepness[:, None])[:, used]
        model.link(self._rows[:, None], variables[used], weights)
        self._least_price = NOTICEABLE * (model.typical_slope or 1.0)

    def binding(self, solution: NlpSolution) -> Ints:
        binding = np.flatnonzero(solution.y[self._rows] > self._least_price)
        for i in binding:
            self._planes[i] = replace(self._planes[i], last_use=self._serials)
        return np.concatenate([self._rows[:0], *(self._planes[i].contingencies for i in binding)])
