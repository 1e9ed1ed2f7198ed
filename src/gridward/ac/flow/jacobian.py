"""The derivatives of the power-flow equations. Every power-flow Jacobian is built from these.

In the notation of `equations`, the outflow at bus i is S_i = m_i + o_i + c_i, where

    m_i = Σ_{k ≠ i} t_ik,   t_ik = V_i·conj(Y_ik·V_k)      the mutual terms
    o_i = conj(Y_ii)·v_i²                                  the self term
    c_i = I_i·v_i                                          a constant-current load

The unknowns of a step are dθ and dv/v, because the derivatives are then the terms themselves:

    ∂S_i/∂θ_k = −j·t_ik       v_k·∂S_i/∂v_k = t_ik                  `off_diagonal_block`
    ∂S_i/∂θ_i = j·m_i         v_i·∂S_i/∂v_i = m_i + 2·o_i + c_i     `diagonal_block`

Both are linear in the terms, so they serve for one branch end or one shunt as well as for a bus.
A *block* is the four numbers ∂P/∂θ, v·∂P/∂v, ∂Q/∂θ and v·∂Q/∂v, in that order.
"""

from gridward.ac.flow import equations
from gridward.ac.flow.layout import FlowIterate, Records
from gridward.ac.flow.linking import entry, part
from gridward.arrays import Complexes, Floats, Slots

JacobianBlock = tuple[float, float, float, float]


@part
def self_term(y_self: complex, vm: float) -> complex:
    """The power o that the admittance `y_self` draws at this voltage."""
    return complex(y_self.real * vm * vm, -y_self.imag * vm * vm)


@part
def mutual_term(near: complex, y_mutual: complex, far: complex) -> complex:
    """The term t of the outflow at the bus with the phasor `near`."""
    return near * (y_mutual * far).conjugate()


@part
def mutual_terms(
    low: complex, high: complex, y_low: complex, y_high: complex
) -> tuple[complex, complex]:
    """`mutual_term` at both ends of an edge, with one product fewer."""
    product = low * high.conjugate()
    return product * y_low.conjugate(), (product * y_high).conjugate()


@part
def off_diagonal_block(t: complex) -> JacobianBlock:
    """The derivatives of a mutual term by the voltage of the far bus."""
    return t.imag, t.real, -t.real, t.imag


@part
def diagonal_block(m: complex, o: complex, c: complex) -> JacobianBlock:
    """The derivatives of the outflow m + o + c by the voltage of its own bus."""
    return -m.imag, m.real + 2 * o.real + c.real, m.real, m.imag + 2 * o.imag + c.imag


@part
def assemble(edges: Records, x: FlowIterate, diagonal: Floats, couplings: Floats) -> None:
    """Write the Jacobian at the point last evaluated, in the layout of `block_lu.LuFactors`."""
    vm, phasor, y_self, outflow = x.vm, x.phasor, x.y_self, x.outflow
    for i in range(len(vm)):
        o = self_term(y_self[i], vm[i])
        block = diagonal_block(outflow[i] - o, o, 0j)
        diagonal[4 * i], diagonal[4 * i + 1], diagonal[4 * i + 2], diagonal[4 * i + 3] = block
    for k in range(len(x.current_loads)):
        # The loop above took this load's part of the outflow for a mutual term.
        load = x.current_loads[k]
        c = load.drawn * vm[load.bus]
        block = diagonal_block(-c, 0j, c)
        for j in range(4):
            diagonal[4 * load.bus + j] += block[j]
    for e in range(len(edges)):
        edge, at = edges[e], 8 * e
        t_low, t_high = mutual_terms(phasor[edge.low], phasor[edge.high], edge.y_low, edge.y_high)
        block = off_diagonal_block(t_high)
        couplings[at], couplings[at + 1], couplings[at + 2], couplings[at + 3] = block
        block = off_diagonal_block(t_low)  # stored transposed
        couplings[at + 4], couplings[at + 6], couplings[at + 5], couplings[at + 7] = block


@entry
def evaluate_and_assemble(
    edges: Records, x: FlowIterate, diagonal: Floats, couplings: Floats
) -> None:
    """Evaluate the outflows at the voltages of `x`, and write their Jacobian."""
    equations.evaluate(edges, x)
    assemble(edges, x, diagonal, couplings)


@entry
def differentiate_branch_ends(
    near: Slots, y_self: Complexes, y_mutual: Complexes, vm: Floats, phasor: Complexes, out: Floats
) -> None:
    """Fill `out` as `state_jacobian.ElementDerivatives.branch_ends`. `near` is each end's bus."""
    for end in range(len(near)):
        i, k = near[end], near[end ^ 1]
        t = mutual_term(phasor[i], y_mutual[end], phasor[k])
        p_angle, p_near, q_angle, q_near = diagonal_block(t, self_term(y_self[end], vm[i]), 0j)
        _, p_far, _, q_far = off_diagonal_block(t)
        per_near, per_far = 1 / vm[i], 1 / vm[k]
        out[end, 0], out[end, 1], out[end, 2] = p_angle, p_near * per_near, p_far * per_far
        out[end, 3], out[end, 4], out[end, 5] = q_angle, q_near * per_near, q_far * per_far


@entry
def differentiate_shunts(y_shunt: Complexes, current: Complexes, vm: Floats, out: Floats) -> None:
    """Fill `out` as `state_jacobian.ElementDerivatives.shunts`."""
    for i in range(len(vm)):
        _, p, _, q = diagonal_block(0j, self_term(y_shunt[i], vm[i]), current[i] * vm[i])
        out[i, 0], out[i, 1] = p / vm[i], q / vm[i]
