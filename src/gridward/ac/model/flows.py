"""Branch flows, their limits, and exact first and second derivatives, in polar form.

Branch e has the ends 2e (from) and 2e + 1 (to). At an end with voltage n, whose other end has
voltage o and an angle d behind it, and with the admittances own = g + jb and cross = G + jH,

    P = g·n² + n·o·A      A = G·cos d + H·sin d      dA/dd = −B
    Q = −b·n² + n·o·B     B = G·sin d − H·cos d      dB/dd = A

P and Q add to the two balance rows of the end's terminal. The row of a limit is

    √(P² + Q² + (ε·u)²) − c·n,     with u = n where current is limited and u = 1 otherwise.

A norm is nearly linear in the flow, where its square is not; ε rounds off its corner at zero.
"""

import math
from typing import NamedTuple

import numpy as np

from gridward.arrays import Bools, Complexes, Floats, Ints, Slots
from gridward.grid.network import Admittances
from gridward.jit import kernel


class Terminals(NamedTuple):
    """The variables and rows where branches meet. Usually each bus is one terminal."""

    va: Ints
    vm: Ints
    p_row: Ints
    q_row: Ints
    shunt: Complexes


class EndLimits(NamedTuple):
    """The branch ends whose flow has a row, and the constants of each such row."""

    end: Ints
    row: Ints
    epsilon: Floats  # ε
    is_current: Bools
    slope: Floats  # c


NO_LIMITS = EndLimits(
    np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0), np.empty(0, bool), np.empty(0)
)


def _columns(*columns: Ints) -> Ints:
    """The arrays interleaved: the first entry of each, then the second, and so on."""
    return np.column_stack(columns).ravel()


class Flows:
    """A `Term` for the power that leaves terminals through their shunts and branches."""

    def __init__(
        self, terminals: Terminals, f: Ints, t: Ints, y: Admittances, limits: EndLimits = NO_LIMITS
    ) -> None:
        va, vm, p, q, shunt = terminals
        near, far = _columns(f, t), _columns(t, f)
        n, o, row = near[limits.end], far[limits.end], limits.row
        p_near, q_near, va_far, vm_far = p[near], q[near], va[far], vm[far]
        self.jacobian = (
            np.concatenate(
                [_columns(p, p, q, q), _columns(p_near, p_near, q_near, q_near), row.repeat(4)]
            ),
            np.concatenate(
                [
                    _columns(va, vm, va, vm),
                    _columns(va_far, vm_far, va_far, vm_far),
                    _columns(va[n], vm[n], va[o], vm[o]),
                ]
            ),
        )
        self.hessian = (
            np.concatenate([_columns(va, vm, vm), _columns(va[f], va[f], vm[f], vm[f])]),
            np.concatenate([_columns(va, va, vm), _columns(va[t], vm[t], va[t], vm[t])]),
        )
        own, cross = np.column_stack([y.ff, y.tt]).ravel(), np.column_stack([y.ft, y.tf]).ravel()
        self._arrays = (
            np.column_stack([va, vm, p, q]).astype(np.uint32),
            np.column_stack([shunt.real, shunt.imag]),
            near.astype(np.uint32),
            np.column_stack([own.real, own.imag, cross.real, cross.imag]),
            np.column_stack([limits.end, row]).astype(np.uint32),
            np.column_stack([limits.epsilon**2, limits.is_current, limits.slope]),
            np.empty((len(va), 3)),  # vm, cos va and sin va
            np.empty((len(near), 4)),  # A, B, P and Q
            np.empty(len(row)),  # the norms
        )
        self._multipliers = np.empty((len(near), 2))

    def values(self, x: Floats, rows: Floats) -> float:
        _values(*self._arrays, x, rows)
        return 0.0

    def derivatives(
        self,
        x: Floats,
        weight: float,
        y: Floats,
        gradient: Floats,
        jacobian: Floats,
        hessian: Floats,
    ) -> None:
        _derivatives(*self._arrays, self._multipliers, y, jacobian, hessian)


@kernel
def _values(
    terminal: Slots,
    shunt: Floats,
    near: Slots,
    admittance: Floats,
    limited: Slots,
    limit: Floats,
    voltage: Floats,
    flow: Floats,
    norm: Floats,
    x: Floats,
    rows: Floats,
) -> None:
    """Add the flows to `rows`, and leave `voltage`, `flow` and `norm` for `_derivatives`."""
    for i in range(len(terminal)):
        angle, n = x[terminal[i, 0]], x[terminal[i, 1]]
        voltage[i, 0], voltage[i, 1], voltage[i, 2] = n, math.cos(angle), math.sin(angle)
        rows[terminal[i, 2]] += shunt[i, 0] * n * n
        rows[terminal[i, 3]] -= shunt[i, 1] * n * n
    for end in range(len(near)):
        i, j = near[end], near[np.uint64(end ^ 1)]
        n, o = voltage[i, 0], voltage[j, 0]
        cos = voltage[i, 1] * voltage[j, 1] + voltage[i, 2] * voltage[j, 2]
        sin = voltage[i, 2] * voltage[j, 1] - voltage[i, 1] * voltage[j, 2]
        a = admittance[end, 2] * cos + admittance[end, 3] * sin
        b = admittance[end, 2] * sin - admittance[end, 3] * cos
        p, q = n * (admittance[end, 0] * n + o * a), n * (o * b - admittance[end, 1] * n)
        flow[end, 0], flow[end, 1], flow[end, 2], flow[end, 3] = a, b, p, q
        rows[terminal[i, 2]] += p
        rows[terminal[i, 3]] += q
    for k in range(len(limited)):
        at = limited[k, 0]
        n = voltage[near[at], 0]
        u = n if limit[k, 1] else 1.0
        norm[k] = math.sqrt(flow[at, 2] ** 2 + flow[at, 3] ** 2 + limit[k, 0] * u * u)
        rows[limited[k, 1]] += norm[k] - limit[k, 2] * n


@kernel
def _gradients(
    n: float, o: float, g: float, b_own: float, a: float, b: float
) -> tuple[float, float, float, float, float, float]:
    """The derivatives of P and then of Q, with respect to d, n and o."""
    return -n * o * b, 2 * g * n + o * a, n * a, n * o * a, o * b - 2 * b_own * n, n * b


@kernel
def _derivatives(
    terminal: Slots,
    shunt: Floats,
    near: Slots,
    admittance: Floats,
    limited: Slots,
    limit: Floats,
    voltage: Floats,
    flow: Floats,
    norm: Floats,
    weights: Floats,
    y: Floats,
    jacobian: Floats,
    hessian: Floats,
) -> None:
    """Fill the Jacobian and the Hessian, in the order of `Flows.jacobian` and `Flows.hessian`."""
    terminals, ends = len(terminal), len(near)
    j_own = jacobian[: 4 * terminals].reshape(terminals, 4)
    j_far = jacobian[4 * terminals : 4 * (terminals + ends)].reshape(ends, 4)
    j_limit = jacobian[4 * (terminals + ends) :].reshape(len(limited), 4)
    h_own = hessian[: 3 * terminals].reshape(terminals, 3)
    h_cross = hessian[3 * terminals :].reshape(ends // 2, 4)

    for i in range(terminals):
        g, b, n = 2 * shunt[i, 0], -2 * shunt[i, 1], voltage[i, 0]
        j_own[i, 0], j_own[i, 1], j_own[i, 2], j_own[i, 3] = 0.0, g * n, 0.0, b * n
        h_own[i, 0] = h_own[i, 1] = 0.0
        h_own[i, 2] = g * y[terminal[i, 2]] + b * y[terminal[i, 3]]
    for branch in range(ends // 2):
        h_cross[branch, 0] = h_cross[branch, 1] = h_cross[branch, 2] = h_cross[branch, 3] = 0.0
    for end in range(ends):
        weights[end, 0], weights[end, 1] = y[terminal[near[end], 2]], y[terminal[near[end], 3]]

    # A limit's Hessian has two parts. The curvature of its P and Q is added to `weights`, for the
    # next loop. That of the norm is added here.
    for k in range(len(limited)):
        at = limited[k, 0]
        i, j, e, side = near[at], near[np.uint64(at ^ 1)], np.uint64(at >> 1), np.uint64(at & 1)
        n, o, inverse = voltage[i, 0], voltage[j, 0], 1.0 / norm[k]
        g, b = admittance[at, 0], admittance[at, 1]
        pd, pn, po, qd, qn, qo = _gradients(n, o, g, b, flow[at, 0], flow[at, 1])
        p, q, rounding = flow[at, 2] * inverse, flow[at, 3] * inverse, limit[k, 0] * limit[k, 1]
        sd, sn, so = p * pd + q * qd, p * pn + q * qn + rounding * n * inverse, p * po + q * qo
        j_limit[k, 0], j_limit[k, 1], j_limit[k, 2], j_limit[k, 3] = sd, sn - limit[k, 2], -sd, so
        multiplier = y[limited[k, 1]]
        weights[at, 0] += multiplier * p
        weights[at, 1] += multiplier * q
        w = multiplier * inverse
        dd, dn = w * (pd * pd + qd * qd - sd * sd), w * (pd * pn + qd * qn - sd * sn)
        do, no = w * (pd * po + qd * qo - sd * so), w * (pn * po + qn * qo - sn * so)
        h_own[i, 0] += dd
        h_own[i, 1] += dn
        h_own[i, 2] += w * (pn * pn + qn * qn + rounding - sn * sn)
        h_own[j, 0] += dd
        h_own[j, 1] -= do
        h_own[j, 2] += w * (po * po + qo * qo - so * so)
        h_cross[e, 0] -= dd
        h_cross[e, np.uint64(1) + side] += do
        h_cross[e, np.uint64(2) - side] -= dn
        h_cross[e, 3] += no

    for end in range(ends):
        i, j, e, side = near[end], near[np.uint64(end ^ 1)], np.uint64(end >> 1), np.uint64(end & 1)
        n, o, a, b = voltage[i, 0], voltage[j, 0], flow[end, 0], flow[end, 1]
        pd, pn, po, qd, qn, qo = _gradients(n, o, admittance[end, 0], admittance[end, 1], a, b)
        j_own[i, 0] += pd
        j_own[i, 1] += pn
        j_own[i, 2] += qd
        j_own[i, 3] += qn
        j_far[end, 0], j_far[end, 1], j_far[end, 2], j_far[end, 3] = -pd, po, -qd, qo
        on_p, on_q = weights[end, 0], weights[end, 1]
        no, turned = on_p * a + on_q * b, on_q * a - on_p * b
        dd, dn, do = -n * o * no, o * turned, n * turned
        h_own[i, 0] += dd
        h_own[i, 1] += dn
        h_own[i, 2] += 2 * (on_p * admittance[end, 0] - on_q * admittance[end, 1])
        h_own[j, 0] += dd
        h_own[j, 1] -= do
        h_cross[e, 0] -= dd
        h_cross[e, np.uint64(1) + side] += do
        h_cross[e, np.uint64(2) - side] -= dn
        h_cross[e, 3] += no
