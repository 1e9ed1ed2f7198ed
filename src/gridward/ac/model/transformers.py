"""Taps and phase shifts as variables, with no derivatives of their own.

A controlled branch keeps the admittances of its present tap τ₀ and shift φ₀, and its from end gets
a voltage (w, ψ) of its own. That end then behaves as the bus (v, θ) would through a transformer
at τ = τ₀·v/w and φ = φ₀ + θ − ψ, so the ranges of τ and φ are linear rows.
"""

from dataclasses import replace

import numpy as np

from gridward.ac.model.state import AcState
from gridward.arrays import Floats
from gridward.grid.controls import Controls
from gridward.grid.state import State

# The names of the variables w and ψ in a model's `WarmStart`.
OWN_VOLTAGES = ("variable", "tap"), ("variable", "shift")


class Transformers:
    """The variables and rows of the taps and phase shifts that `controls` lets move."""

    def __init__(self, ac: AcState, controls: Controls, start: State) -> None:
        self._branches = branches = ac.grid.network.branches
        model, bus = ac.model, branches.from_bus
        self.controls = controls
        taps, shifts = controls.taps, controls.shifts
        self._vm, self._va = ac.vm[bus[taps.at]], ac.va[bus[shifts.at]]

        self._own_vm = model.variables("tap", taps.at, -np.inf, np.inf, start.vm[bus[taps.at]])
        lowest = model.rows("lowest tap", taps.at, 0.0, np.inf)
        highest = model.rows("highest tap", taps.at, -np.inf, 0.0)
        self._tap_rows = np.array([lowest, highest])
        model.link(self._tap_rows, self._vm, 1.0)
        ratios = np.array([taps.lower, taps.upper]) / branches.tap[taps.at]
        model.link(self._tap_rows, self._own_vm, -ratios)

        angle = start.va[bus[shifts.at]]
        self._own_va = model.variables("shift", shifts.at, -np.inf, np.inf, angle)
        present = branches.shift[shifts.at]
        self._shift_rows = model.rows(
            "shift", shifts.at, shifts.lower - present, shifts.upper - present
        )
        model.link(self._shift_rows, self._va, 1.0)
        model.link(self._shift_rows, self._own_va, -1.0)

        # The variables at the from end of every branch.
        self.from_va, self.from_vm = ac.va[bus], ac.vm[bus]
        self.from_va[shifts.at], self.from_vm[taps.at] = self._own_va, self._own_vm
        moved = np.union1d(taps.at, shifts.at)
        ac.detach_from_ends(moved, self.from_va[moved], self.from_vm[moved])

    def with_settings(self, state: State, x: Floats) -> State:
        """`state` with every branch's tap and shift at `x`; unchanged if none is controlled."""
        taps, shifts = self.controls.taps, self.controls.shifts
        if not (len(taps.at) or len(shifts.at)):
            return state
        tap, shift = self._branches.tap.copy(), self._branches.shift.copy()
        tap[taps.at] *= x[self._vm] / x[self._own_vm]
        shift[shifts.at] += x[self._va] - x[self._own_va]
        return replace(state, tap=tap, shift=shift)

    def multipliers(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """The multipliers of the ranges of the taps and shifts; positive at the upper end."""
        per_tap = x[self._own_vm] / self._branches.tap[self.controls.taps.at]
        return y[self._tap_rows].sum(axis=0) * per_tap, y[self._shift_rows]
