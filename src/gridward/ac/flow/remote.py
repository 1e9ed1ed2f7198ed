"""Remote voltage control in the base case, as an outer Newton method on terminal voltages.

A *plant* is the regulating units of one bus. The plants that hold one bus form a group, and each
gives q = clip(share·λ, Qmin, Qmax), with one λ for the group. λ is whatever gives the held bus its
set point, unless every plant is at the limit that would help. After each power flow these rules
are solved on the linearised network, which gives the terminal voltages for the next. Plants that
hold their own bus take part, since they too may reach a limit or leave it.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from gridward.ac.flow.pattern import FlowPattern
from gridward.ac.flow.state_jacobian import StateJacobian
from gridward.arrays import Bools, Floats
from gridward.grid.state import State

# Per unit: the most that a terminal voltage moves in a round, and the range that it stays in.
_LONGEST_STEP = 0.1
_TERMINAL_RANGE = 0.3, 2.0
# A plant that belongs at a limit gets a set point this far beyond the voltage that it can reach,
# so that the next power flow does put it there.
_BEYOND_REACH = 1e-3
# The reactive power that a voltage error is taken to ask for, in choosing who is at a limit.
_GAIN = 0.01
# This keeps the step finite where a group's output has no effect on the bus that it holds.
_REGULARISATION = 1e-9
_SHARING_TOLERANCE = 1e-5
_MOST_SWITCHINGS, _MOST_RELEASES = 16, 3


class _Allocation(NamedTuple):
    """The reactive output that each plant should give."""

    q: Floats
    side: Floats  # 1 at Qmax, −1 at Qmin, else 0


class RemoteControl:
    """Finds the terminal voltages at which the plants obey their remote controls.

    `limited` is by generator, and says whose reactive limits apply.
    """

    def __init__(self, pattern: FlowPattern, limited: Bools) -> None:
        self._network, units = pattern.network, pattern.network.generators
        assert units.held_bus is not None
        assert units.reactive_share is not None
        self._units = members = np.flatnonzero(np.isfinite(units.vm_set))[::-1]
        self._plants, last, self._plant_of = np.unique(
            units.bus[members], return_index=True, return_inverse=True
        )
        lead = members[last]
        self._held, first, self._group = np.unique(
            units.held_bus[lead], return_index=True, return_inverse=True
        )
        self._target, self._share = units.vm_set[lead][first], units.reactive_share[lead]
        self._is_remote = self._any_by_group(self._held[self._group] != self._plants)[self._group]
        self._low = self._sum_by_plant(np.where(limited, units.q_min, -np.inf))
        self._high = self._sum_by_plant(np.where(limited, units.q_max, np.inf))
        self._jacobian = StateJacobian(pattern)

    def _sum_by_plant(self, values: Floats) -> Floats:
        return np.bincount(self._plant_of, values[self._units]).astype(np.float64)

    def _sum_by_group(self, values: Floats) -> Floats:
        return np.bincount(self._group, values).astype(np.float64)

    def _any_by_group(self, of_plants: Bools) -> Bools:
        return np.bincount(self._group, of_plants) > 0

    def _with_terminal_voltages(self, set_points: Floats, of_plants: Floats) -> Floats:
        """`set_points`, with these voltages for the plants of groups that hold a remote bus."""
        moved = set_points.copy()
        moved[self._plants[self._is_remote]] = of_plants[self._is_remote].clip(*_TERMINAL_RANGE)
        return moved

    def first_set_points(self, set_points: Floats, vm: Floats) -> Floats:
        """The stored terminal voltages, moved by as much as their held buses are off."""
        error = self._target - vm[self._held]
        return self._with_terminal_voltages(set_points, vm[self._plants] + error[self._group])

    def next_set_points(self, set_points: Floats, state: State, tol: float) -> Floats | None:
        """The terminal voltages for the next power flow, given `state`, the one at `set_points`.

        None if that state obeys the remote controls already.
        """
        q, error = self._sum_by_plant(state.q), self._target - state.vm[self._held]
        allocation = self._allocate(q, error)
        is_free, off = allocation.side == 0, np.abs(allocation.q - q)
        shares_well = off <= max(_SHARING_TOLERANCE, 10 * tol)
        obeys = np.where(is_free, shares_well & (np.abs(error) <= tol)[self._group], off <= tol)
        if obeys[self._is_remote].all():
            return None
        self._jacobian.evaluate(state)
        jacobian, releases = self._jacobian.as_sparse(), np.zeros(len(q))
        for _ in range(_MOST_SWITCHINGS):
            used = allocation
            dv, reached = self._step(jacobian, used, q, error)
            allocation = self._allocate(reached, error - dv[self._held])
            # Behind a negative reactance, more output lowers the voltage. Such a plant goes back
            # and forth at one limit, and comes to rest at the other.
            releases += used.side * (allocation.side == 0)
            other = np.where(releases > 0, self._low, self._high)
            turns = (np.abs(releases) >= _MOST_RELEASES) & np.isfinite(other)
            allocation = _Allocation(
                np.where(turns, other, allocation.q),
                np.where(turns, -np.sign(releases), allocation.side),
            )
            if np.array_equal(allocation.side, used.side):
                break
        step = dv[self._plants]
        step *= _LONGEST_STEP / np.abs(step).max(initial=_LONGEST_STEP)
        return self._with_terminal_voltages(
            set_points, state.vm[self._plants] + step + _BEYOND_REACH * used.side
        )

    def _allocate(self, q: Floats, error: Floats) -> _Allocation:
        """How each group should share what it gives, by bisection on its λ."""
        total, low, high = self._sum_by_group(q) + _GAIN * error, self._low, self._high
        ends = np.abs(np.concatenate([low, high]))
        reach = (1 + np.abs(total).max() + ends[np.isfinite(ends)].sum()) / self._share.min()
        below, above = np.full(len(total), -reach), np.full(len(total), reach)
        for _ in range(80):
            level = (below + above) / 2
            asked = self._share * level[self._group]
            short = self._sum_by_group(asked.clip(low, high)) < total
            below, above = np.where(short, level, below), np.where(short, above, level)
        return _Allocation(
            asked.clip(low, high), np.select([asked >= high, asked <= low], [1.0, -1.0])
        )

    def _step(
        self, jacobian: scipy.sparse.sparray, allocation: _Allocation, q: Floats, error: Floats
    ) -> tuple[Floats, Floats]:
        """One Newton step for a given active set. Returns each bus's dv and each plant's q.

        The unknowns are every dθ and dv, and each group's dλ. The equations are the linearised
        power balances, and for each group that its held bus reaches the set point.
        """
        n, groups, plants = len(self._network.buses), len(self._held), self._plants
        weight = self._share * (allocation.side == 0)
        by_level = (-weight, (n + plants, self._group))
        held_voltages = (np.ones(groups), (np.arange(groups), n + self._held))
        blocks = [
            [jacobian, scipy.sparse.csr_array(by_level, shape=(2 * n, groups))],
            [
                scipy.sparse.csr_array(held_voltages, shape=(groups, 2 * n)),
                _REGULARISATION * scipy.sparse.eye_array(groups),
            ],
        ]
        angles = ~self._network.buses.is_reference
        moves = np.concatenate([angles, np.ones(n, bool), self._any_by_group(weight > 0)])
        matrix = scipy.sparse.block_array(blocks, format="csr")[moves][:, moves]
        wanted, step = np.concatenate([np.zeros(2 * n), error]), np.zeros(len(moves))
        wanted[n + plants] = allocation.q - q
        try:
            step[moves] = np.nan_to_num(splu(matrix.tocsc()).solve(wanted[moves]))
        except RuntimeError:  # singular: follow the held buses instead
            step[n + plants] = error[self._group]
        return step[n : 2 * n], allocation.q + weight * step[2 * n :][self._group]
