"""The power entering each end of each branch, and its derivatives, for the check of prices.

In the notation of `physics`, with θ = va_f − va_t, sf = A·vm_f² + B·W and st = D·vm_t² + C·conj(W):

            ∂/∂θ            ∂/∂vm_f                   ∂/∂vm_t
    sf      j·B·W           2A·vm_f + B·W/vm_f        B·W/vm_t
    st      −j·C·conj(W)    C·conj(W)/vm_f            2D·vm_t + C·conj(W)/vm_t

where A, B, C and D are the conjugates of Yff, Yft, Ytf and Ytt. The turns ratio τ enters only
through vm_f/τ, so ∂/∂τ = −(vm_f/τ)·∂/∂vm_f, and the phase shift φ only through θ − φ. In the DC
model of `dc`, only the first column remains: ±1/(x·τ).
"""

from typing import NamedTuple, Self

import numpy as np

from gridward.arrays import Bools, Complexes, Floats
from gridward.grid.network import Branches
from gridward.grid.state import State
from gridward.verify.kernel_inputs import conjugate_admittances


class BranchPower(NamedTuple):
    """All is zero for a branch that is open."""

    power: Complexes  # (branches, 2): sf and st
    derivatives: Complexes  # (branches, 2, 4): of each by θ, vm_f, vm_t and τ
    end_vm: Floats  # (branches, 2)

    @classmethod
    def of(cls, branches: Branches, state: State, dc: bool) -> Self:
        """With the state's own taps, shifts and statuses, where it has them."""
        tap = branches.tap if state.tap is None else state.tap
        shift = branches.shift if state.shift is None else state.shift
        angle = state.va[branches.from_bus] - state.va[branches.to_bus]
        vf, vt = state.vm[branches.from_bus], state.vm[branches.to_bus]
        power = np.zeros((len(branches), 2), complex)
        derivatives = np.zeros((len(branches), 2, 4), complex)
        if dc:
            susceptance = np.outer(1 / (branches.impedance.imag * tap), [1, -1])
            power[:], derivatives[:, :, 0] = susceptance * (angle - shift)[:, None], susceptance
        else:
            a, b, c, d = conjugate_admittances(branches, tap, shift).T
            w = vf * vt * np.exp(1j * angle)
            cross_f, cross_t = b * w, c * w.conj()
            power[:] = np.c_[a * vf**2 + cross_f, d * vt**2 + cross_t]
            derivatives[:, 0, :3] = np.c_[1j * cross_f, 2 * a * vf + cross_f / vf, cross_f / vt]
            derivatives[:, 1, :3] = np.c_[-1j * cross_t, cross_t / vf, 2 * d * vt + cross_t / vt]
            derivatives[:, :, 3] = -(vf / tap)[:, None] * derivatives[:, :, 1]
        if state.branch_status is not None:
            power[~state.branch_status] = derivatives[~state.branch_status] = 0
        return cls(power, derivatives, np.column_stack([vf, vt]))

    def rated(self, rates_current: Bools) -> tuple[Floats, Floats]:
        """What the rating limits at each end, |s| or |s|/vm, and its derivatives."""
        size = np.abs(self.power)
        direction = np.divide(self.power, size, out=np.zeros_like(self.power), where=size > 0)
        divisor = np.where(rates_current[:, None], self.end_vm, 1.0)
        derivatives = (direction.conj()[:, :, None] * self.derivatives).real / divisor[:, :, None]
        for end in (0, 1):
            derivatives[:, end, 1 + end] -= rates_current * size[:, end] / divisor[:, end] ** 2
        return size / divisor, derivatives
