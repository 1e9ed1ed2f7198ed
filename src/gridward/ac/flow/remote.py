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

from gridward.arrays import Bools, Floats
from gridward.grid.network import Network
from gridward.grid.state import State

_LONGEST_STEP = 0.1
_TERMINAL_RANGE = 0.3, 2.0
# A plant that belongs at a limit gets a set point this far beyond its reach.
_PUSH = 1e-3
# The reactive power that a voltage error is taken to ask for, in choosing who is at a limit.
_GAIN = 0.01
# The step stays finite where a group has no say over its bus.
_LEAST_SAY = 1e-9
_SHARING_TOLERANCE = 1e-5
_MOST_SWITCHINGS, _MOST_RELEASES = 16, 3


class _Duty(NamedTuple):
    """By plant."""

    q: Floats
    side: Floats  # 1 at Qmax, −1 at Qmin, else 0


class RemoteControl:
    def __init__(self, network: Network, limited: Bools) -> None:
        self._network, units, n = network, network.generators, len(network.buses)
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
        self._is_steered = self._any(self._held[self._group] != self._plants)[self._group]
        self._low = self._of_plants(np.where(limited, units.q_min, -np.inf))
        self._high = self._of_plants(np.where(limited, units.q_max, np.inf))
        branches, y = network.branches, network.branches.admittances
        f, t, buses, every = branches.from_bus, branches.to_bus, network.buses, np.arange(n)
        shunt = buses.shunt_g + 1j * (buses.shunt_b + network.stored.switched_b)
        at = np.concatenate([f, f, t, t, every]), np.concatenate([f, t, f, t, every])
        self._admittance = scipy.sparse.csr_array((np.concatenate([*y, shunt]), at), shape=(n, n))

    def _of_plants(self, values: Floats) -> Floats:
        return np.bincount(self._plant_of, values[self._units]).astype(np.float64)

    def _of_groups(self, values: Floats) -> Floats:
        return np.bincount(self._group, values).astype(np.float64)

    def _any(self, of_plants: Bools) -> Bools:
        return np.bincount(self._group, of_plants) > 0

    def _with(self, set_points: Floats, of_plants: Floats) -> Floats:
        moved = set_points.copy()
        moved[self._plants[self._is_steered]] = of_plants[self._is_steered].clip(*_TERMINAL_RANGE)
        return moved

    def first_set_points(self, set_points: Floats, vm: Floats) -> Floats:
        """The stored terminal voltages, moved by as much as their held buses are off."""
        error = self._target - vm[self._held]
        return self._with(set_points, vm[self._plants] + error[self._group])

    def next_set_points(self, set_points: Floats, state: State, tol: float) -> Floats | None:
        """None where `state`, the power flow at `set_points`, obeys the remote controls."""
        q, error = self._of_plants(state.q), self._target - state.vm[self._held]
        duty = self._duty(q, error)
        is_free, off = duty.side == 0, np.abs(duty.q - q)
        shares_well = off <= max(_SHARING_TOLERANCE, 10 * tol)
        obeys = np.where(is_free, shares_well & (np.abs(error) <= tol)[self._group], off <= tol)
        if obeys[self._is_steered].all():
            return None
        jacobian, releases = self._jacobian(state), np.zeros(len(q))
        for _ in range(_MOST_SWITCHINGS):
            used = duty
            dv, reached = self._step(jacobian, used, q, error)
            duty = self._duty(reached, error - dv[self._held])
            # Behind a negative reactance, more output lowers the voltage. Such a plant goes back
            # and forth at one limit, and comes to rest at the other.
            releases += used.side * (duty.side == 0)
            other = np.where(releases > 0, self._low, self._high)
            turns = (np.abs(releases) >= _MOST_RELEASES) & np.isfinite(other)
            duty = _Duty(
                np.where(turns, other, duty.q), np.where(turns, -np.sign(releases), duty.side)
            )
            if np.array_equal(duty.side, used.side):
                break
        step = dv[self._plants]
        step *= _LONGEST_STEP / np.abs(step).max(initial=_LONGEST_STEP)
        return self._with(set_points, state.vm[self._plants] + step + _PUSH * used.side)

    def _duty(self, q: Floats, error: Floats) -> _Duty:
        """How each group should share what it gives, by bisection on its λ."""
        total, low, high = self._of_groups(q) + _GAIN * error, self._low, self._high
        ends = np.abs(np.concatenate([low, high]))
        reach = (1 + np.abs(total).max() + ends[np.isfinite(ends)].sum()) / self._share.min()
        below, above = np.full(len(total), -reach), np.full(len(total), reach)
        for _ in range(80):
            level = (below + above) / 2
            asked = self._share * level[self._group]
            short = self._of_groups(asked.clip(low, high)) < total
            below, above = np.where(short, level, below), np.where(short, above, level)
        return _Duty(asked.clip(low, high), np.select([asked >= high, asked <= low], [1.0, -1.0]))

    def _step(
        self, jacobian: scipy.sparse.sparray, duty: _Duty, q: Floats, error: Floats
    ) -> tuple[Floats, Floats]:
        """Each bus's dv and each plant's output. The unknowns are every dθ, dv and group's dλ."""
        n, groups, plants = len(self._network.buses), len(self._held), self._plants
        weight = self._share * (duty.side == 0)
        supply = (-weight, (n + plants, self._group))
        watch = (np.ones(groups), (np.arange(groups), n + self._held))
        blocks = [
            [jacobian, scipy.sparse.csr_array(supply, shape=(2 * n, groups))],
            [
                scipy.sparse.csr_array(watch, shape=(groups, 2 * n)),
                _LEAST_SAY * scipy.sparse.eye_array(groups),
            ],
        ]
        angles = ~self._network.buses.is_reference
        moves = np.concatenate([angles, np.ones(n, bool), self._any(weight > 0)])
        matrix = scipy.sparse.block_array(blocks, format="csr")[moves][:, moves]
        wanted, step = np.concatenate([np.zeros(2 * n), error]), np.zeros(len(moves))
        wanted[n + plants] = duty.q - q
        try:
            step[moves] = np.nan_to_num(splu(matrix.tocsc()).solve(wanted[moves]))
        except RuntimeError:  # singular: follow the held buses instead
            step[n + plants] = error[self._group]
        return step[n : 2 * n], duty.q + weight * step[2 * n :][self._group]

    def _jacobian(self, state: State) -> scipy.sparse.sparray:
        """Of the outflows P and Q, by angle and voltage; `equations` has the derivation."""
        diagonal, phasor = scipy.sparse.diags_array, state.vm * np.exp(1j * state.va)
        terms = diagonal(phasor) @ (self._admittance @ diagonal(phasor)).conj()
        outflow = diagonal(terms.sum(axis=1))
        by_angle, by_voltage = 1j * (outflow - terms), (outflow + terms) @ diagonal(1 / state.vm)
        if (current := self._network.buses.current_load) is not None:
            by_voltage += diagonal(current)
        both = scipy.sparse.hstack([by_angle, by_voltage])
        return scipy.sparse.vstack([both.real, both.imag])
