"""The power-flow equations in polar form, and the Newton step, for one state.

With the phasors V = v·exp(jθ), the admittance matrix Y (shunts included) and a constant-current
load I_i, the power that flows out of bus i is

    S_i = V_i·conj(Σ_k Y_ik·V_k) + I_i·v_i.

Its residual is f_i = injection_i − S_i: the real and reactive balances (7) and (8) of Petra and
Aravena, "Solving realistic security-constrained optimal power flow problems". `jacobian` has the
derivatives.

Every bus keeps both unknowns and both equations. A reference angle, or the voltage of a PV bus, is
*held* in the sense of `block_lu`, so the Jacobian's pattern never changes. `held[2·i]` says so of
the angle of bus i, and `held[2·i + 1]` of its voltage.
"""

import math

import numpy as np

from gridward.ac.flow.layout import FlowIterate, Records
from gridward.ac.flow.linking import part
from gridward.arrays import Bools
from gridward.linalg.block_lu import STIFF

# Taylor coefficients, highest first, that reach rounding error on [−π/2, π/2].
COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in reversed(range(11)))
SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in reversed(range(11)))
# A held voltage that is off its target counts as a residual of this many times the gap.
_GAP_WEIGHT = 100.0


@part
def cos_sin(angle: float) -> tuple[float, float]:
    """The cosine and the sine. Unlike the library's functions, this one vectorises."""
    half_turns = np.rint(angle * (1 / math.pi))
    x = angle - half_turns * math.pi
    sign = 1 - 4 * abs(0.5 * half_turns - np.rint(0.5 * half_turns))
    square, cosine, sine = x * x, 0.0, 0.0
    for coefficient in COSINE:
        cosine = cosine * square + coefficient
    for coefficient in SINE:
        sine = sine * square + coefficient
    return sign * cosine, sign * x * sine


@part
def evaluate(edges: Records, x: FlowIterate) -> None:
    """Compute the phasors and outflows at the present voltages."""
    vm, va, phasor, y_self, outflow = x.vm, x.va, x.phasor, x.y_self, x.outflow
    for i in range(len(vm)):
        cosine, sine = cos_sin(va[i])
        phasor[i] = complex(vm[i] * cosine, vm[i] * sine)
    for i in range(len(vm)):
        outflow[i] = y_self[i] * phasor[i]
    for e in range(len(edges)):
        edge = edges[e]
        low, high = edge.low, edge.high
        into_low, into_high = edge.y_low * phasor[high], edge.y_high * phasor[low]
        outflow[low] += into_low
        outflow[high] += into_high
    for i in range(len(vm)):
        outflow[i] = phasor[i] * outflow[i].conjugate()
    for k in range(len(x.current_loads)):
        load = x.current_loads[k]
        outflow[load.bus] += load.drawn * vm[load.bus]


@part
def residuals(x: FlowIterate, held: Bools) -> tuple[float, float]:
    """Put the residuals into `step`. Returns the largest, and their sum; only that shows a NaN."""
    vm, target, injection, outflow, step = x.vm, x.target, x.injection, x.outflow, x.step
    largest = total = 0.0
    for i in range(len(vm)):
        mismatch, holds = injection[i] - outflow[i], np.float64(held[2 * i + 1])
        p, q = mismatch.real, mismatch.imag * (1 - holds)
        step[2 * i], step[2 * i + 1] = p, q
        size = abs(q) + holds * _GAP_WEIGHT * abs(target[i] - vm[i])
        total += abs(p) + size
        largest = max(largest, max(abs(p), size))
    return largest, total


@part
def add_voltage_targets(x: FlowIterate, held: Bools) -> None:
    """Complete the right-hand side with the moves that held voltages have yet to make."""
    vm, target, step = x.vm, x.target, x.step
    for i in range(len(vm)):
        step[2 * i + 1] += held[2 * i + 1] * STIFF * (target[i] - vm[i]) / vm[i]


@part
def take_step(
    edges: Records, x: FlowIterate, held: Bools, most_dv: float, most_angle: float
) -> None:
    """Take the step, shortened so that no voltage and no angle across a branch moves too far."""
    vm, va, target, step = x.vm, x.va, x.target, x.step
    dv = turn = 0.0
    for i in range(len(vm)):
        turn, dv = max(turn, abs(step[2 * i])), max(dv, abs(step[2 * i + 1]))
    across = 0.0
    if 2 * turn > most_angle:
        for e in range(len(edges)):
            edge = edges[e]
            if edge.y_low != 0:
                across = max(across, abs(step[2 * edge.low] - step[2 * edge.high]))
    length = 1 / max(1.0, max(dv / most_dv, across / most_angle))
    for i in range(len(vm)):
        va[i] += length * step[2 * i]
        moved = vm[i] + length * vm[i] * step[2 * i + 1]
        vm[i] = target[i] if held[2 * i + 1] & (length == 1) else moved
