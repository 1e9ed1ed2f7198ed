"""The cutting-plane model of the Lagrangian dual, and its maximum within a trust region.

Equation numbers are those of the paper that `dual` names. Each scenario s has its own copy of x,
and multipliers π_s on it. While Σ_s π_s equals the cost vector of x,

    D(π) = Σ_s min { π_s · x + weight_s · second_s(y) : (x, y) feasible in s }        (5), (6)

is a lower bound. Any feasible (x_k, y_k) of s, however it was found, gives a cut (7b) on its term,
with cost_k = weight_s · second_s(y_k). The master (8) moves the multipliers from a centre by d⁺ −
d⁻:

    maximise Σ θ_s   subject to   θ_s ≤ cost_k + x_k · (centre_s + d⁺_s − d⁻_s),
                                  Σ_s (d⁺_s − d⁻_s) = 0,   0 ≤ d⁺, d⁻ ≤ radius · scale
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from gridward.arrays import Floats, Ints
from gridward.runtime.budget import TimeBudget
from gridward.twostage.highs import Solver
from gridward.twostage.program import LinearRows, Program

# Without this small cost, a multiplier that no cut depends on would go to the region's edge.
_COST_OF_MOVING = 1e-6
_IDLE_SOLVES = 10  # after which a cut leaves the LP; it returns when it is needed


@dataclass(frozen=True, eq=False)
class BundleStep:
    """The solution of the master: the next trial point."""

    multipliers: Floats  # a row per member
    value: float  # of the model there
    is_at_edge: bool
    mean_x: Floats  # per member, the mean x of its cuts, weighted by their duals


class Bundle:
    """The cuts of each member scenario. Members are numbered in the order in which they join."""

    def __init__(self, size: int) -> None:
        self._scale = np.empty((0, size))
        self._places: dict[tuple[int, bool, bytes], int] = {}
        self._count = 0
        self._x = np.empty((64, size))
        self._cuts = np.empty(64, [("member", int), ("cost", float), ("is_ray", bool)])
        self._solver: Solver | None = None
        self._held: Ints = np.empty(0, np.int64)  # the cuts in the LP, in the order of its rows
        self._idle: Ints = np.empty(0, np.int64)
        self.changes = 0

    def join(self, scale: Floats) -> None:
        """Add members, with the size of a unit step in each of their multipliers."""
        self._scale, self._solver = np.vstack([self._scale, scale]), None

    def add(self, member: int, x: Floats, cost: float, *, is_ray: bool = False) -> None:
        """Add the cut of a feasible point. That of an unbounded ray is cost + x · π ≥ 0."""
        place = self._places.setdefault((member, is_ray, x.tobytes()), self._count)
        if place == len(self._x):
            self._x = np.vstack([self._x, self._x])
            self._cuts = np.concatenate([self._cuts, self._cuts])
        if place == self._count or cost < self._cuts["cost"][place]:
            self._x[place], self._cuts[place] = x, (member, cost, is_ray)
            self._count, self.changes = len(self._places), self.changes + 1

    def values(self, multipliers: Floats) -> Floats:
        """The model of each member; infinite for one without a cut."""
        cuts, values = self._cuts[: self._count], np.full(len(multipliers), math.inf)
        points = ~cuts["is_ray"]
        np.minimum.at(values, cuts["member"][points], self._cut_values(multipliers)[points])
        return values

    def maximum(self, centre: Floats, radius: float, budget: TimeBudget) -> BundleStep | None:
        """Solve the master. None if its LP is stopped or fails. Every member must have a cut."""
        members, size = centre.shape
        solver, at_centre = self._solver or self._new_solver(), self._cut_values(centre)
        reach = radius * self._scale.ravel()
        solver.set_bounds(np.arange(2 * centre.size), np.zeros(2 * centre.size), np.tile(reach, 2))
        if len(stale := np.flatnonzero(self._idle > _IDLE_SOLVES)):
            solver.delete_rows(size + stale)
            self._held, self._idle = np.delete(self._held, stale), np.delete(self._idle, stale)
        free = np.full(len(self._held), -np.inf)
        solver.set_row_bounds(size + np.arange(len(free)), free, at_centre[self._held])
        wanted = self._violated_cuts(centre, np.full(members, math.inf))
        while True:
            self._add_cuts(solver, wanted, at_centre)
            found = solver.solve(budget)
            if found.z is None or found.row_duals is None:
                return None
            up, down, levels = np.split(found.z, [centre.size, 2 * centre.size])
            step = (up - down).reshape(centre.shape)
            # The bound is valid only if the steps sum to zero, which the LP holds only nearly.
            multipliers = centre + step - step.sum(0) * self._scale / self._scale.sum(0)
            if not len(wanted := self._violated_cuts(multipliers, levels)):
                break
        shares = -found.row_duals[size:]
        self._idle = np.where(shares > 0, 0, self._idle + 1)
        mean_x = np.zeros(centre.shape)
        np.add.at(mean_x, self._cuts["member"][self._held], shares[:, None] * self._x[self._held])
        is_at_edge = bool(np.any(abs(step.ravel()) > 0.99 * reach))
        return BundleStep(multipliers, float(self.values(multipliers).sum()), is_at_edge, mean_x)

    def _cut_values(self, multipliers: Floats) -> Floats:
        cuts = self._cuts[: self._count]
        return cuts["cost"] + np.einsum(
            "kj,kj->k", self._x[: self._count], multipliers[cuts["member"]]
        )

    def _violated_cuts(self, multipliers: Floats, levels: Floats) -> Ints:
        """Outside the LP: each member's lowest cut if it is below its level, and violated rays."""
        cuts, heights = self._cuts[: self._count], self._cut_values(multipliers)
        member, is_ray = cuts["member"], cuts["is_ray"]
        wanted = (heights <= self.values(multipliers)[member]) & ~is_ray
        wanted &= heights + 1e-9 * (1 + abs(heights)) < levels[member]
        wanted |= is_ray & (heights < 0)
        wanted[self._held] = False
        return np.flatnonzero(wanted)

    def _new_solver(self) -> Solver:
        members, size = self._scale.shape
        moves = 2 * members * size
        total = sparse.hstack([sparse.eye_array(size)] * members)
        balance = sparse.hstack([total, -total, sparse.csr_array((size, members))], format="csr")
        program = Program(
            np.r_[np.full(moves, _COST_OF_MOVING), -np.ones(members)],
            np.r_[np.zeros(moves), np.full(members, -np.inf)],
            np.full(moves + members, np.inf),
            np.zeros(moves + members, bool),
            LinearRows(balance, np.zeros(size), np.zeros(size)),
        )
        self._held = self._idle = np.empty(0, np.int64)
        self._solver = Solver(program)
        return self._solver

    def _add_cuts(self, solver: Solver, which: Ints, at_centre: Floats) -> None:
        (members, size), cuts = self._scale.shape, self._cuts[which]
        row, column = np.nonzero(x := self._x[which])
        place, slope, count = cuts["member"][row] * size + column, x[row, column], len(which)
        levels = 2 * members * size + cuts["member"]
        entries = (
            np.r_[-slope, slope, ~cuts["is_ray"]],
            (np.r_[row, row, :count], np.r_[place, place + members * size, levels]),
        )
        matrix = sparse.csr_array(entries, shape=(count, (2 * size + 1) * members))
        solver.add_rows(LinearRows(matrix, np.full(count, -np.inf), at_centre[which]))
        self._held, self._idle = np.r_[self._held, which], np.r_[self._idle, np.zeros(count, int)]
