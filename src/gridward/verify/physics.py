"""The verifier's kernel: the residuals, limits and penalty of a batch of states.

With V = vm·exp(j·va) and W = Vf·conj(Vt), the power entering a branch is

    sf = conj(Yff)·vm_f² + conj(Yft)·W,    st = conj(Ytt)·vm_t² + conj(Ytf)·conj(W),

and the mismatch at a bus is generation − load − (g − j(b + switched b))·vm² − Σ entering power.
For each state the kernel fills `excess`, which has a signed amount for each kind and element,
and then reads the worst amounts, the penalty and the list of violations from it.
"""

import math
from typing import NamedTuple

import numpy as np

from gridward.arrays import Bools, Complexes, Floats, Ints, Slots
from gridward.jit import kernel

# The kernel judges the kinds before `Kind.ANGLE`, in the order of `Kind`; the first are priced.
KINDS = 10
PRICED_KINDS = 3
_OVERLOAD = 2
# The amounts are scanned in runs of this length, and one by one only where a run has a large one.
_RUN = 128
# (sin x)/x as a series in x², highest power first. It reaches rounding error within ±π/2.
_SINC = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(10, -1, -1))


class Grid(NamedTuple):
    """What is the same in every state."""

    load_p: Floats
    load_q: Floats
    current_load: Complexes  # drawn at 1 pu, and in proportion to vm; empty where there is none
    shunt_g: Floats
    shunt_b: Floats
    b_min: Floats
    b_max: Floats
    from_bus: Slots
    to_bus: Slots
    admittance: Complexes  # (branches, 4): the conjugates of Yff, Yft, Ytf and Ytt
    rates_current: Bools
    generator_bus: Slots
    first_slot: Ints  # where each kind begins in `excess`, and then its length
    tier_widths: Floats
    tier_prices: Floats
    free_below: float
    list_above: float


class Limits(NamedTuple):
    vm_min: Floats
    vm_max: Floats
    rating: Floats
    p_min: Floats
    p_max: Floats
    q_min: Floats
    q_max: Floats


class Targets(NamedTuple):
    """What each generator starts from, and whether it holds `vm` or `q`."""

    p: Floats
    q: Floats
    vm: Floats
    regulates: Bools
    saturates: bool  # a responding unit stops at its limits
    redispatches: bool = False  # it takes any output within its participation of `p`, whatever δ


class Outages(NamedTuple):
    """`Events` as plain arrays."""

    opened_start: Ints
    opened: Ints
    removed_start: Ints
    removed: Ints
    dark_start: Ints
    de_energised: Ints
    group: Ints
    participation: Floats


class Batch(NamedTuple):
    contingency: Ints
    delta: Floats
    vm: Floats
    va: Floats
    switched_b: Floats
    p: Floats
    q: Floats


class Findings(NamedTuple):
    """What the kernel writes."""

    penalty: Floats  # by state; not finite where the state is not
    worst: Floats
    listed_state: Ints
    listed_slot: Ints
    listed_amount: Floats
    listed_price: Floats
    listed_loading: Floats
    # Of the last state judged.
    excess: Floats
    phasor: Complexes
    flow: Complexes  # (branches, 2)
    is_open: Bools  # all false between states
    is_removed: Bools


@kernel
def _phasors(vm: Floats, va: Floats, phasor: Complexes) -> None:
    """The library's sine does not vectorise, and would take a third of the verifier's time."""
    for i in range(len(vm)):
        half = math.pi * (va[i] / math.tau - np.rint(va[i] / math.tau))
        rest = 0.5 * math.pi - abs(half)
        sine = cosine = 0.0
        for coefficient in _SINC:
            sine, cosine = sine * half * half + coefficient, cosine * rest * rest + coefficient
        sine, cosine = sine * half, cosine * rest
        phasor[i] = complex(vm[i] * (1 - 2 * sine * sine), vm[i] * 2 * sine * cosine)


@kernel
def _scan(amounts: Floats, free_below: float) -> tuple[float, float]:
    """The largest size, NaN if there is one, and the sum of the sizes that are not free."""
    # Sizes are ordered as their bits are, and only a maximum of integers vectorises.
    largest, total = np.int64(0), 0.0
    for i in range(len(amounts)):
        size = np.float64(abs(amounts[i]))
        largest = max(largest, size.view(np.int64))
        total += size if size > free_below else 0.0
    return float(np.int64(largest).view(np.float64)), total


@kernel
def judge(
    grid: Grid,
    limits: Limits,
    targets: Targets,
    outages: Outages,
    batch: Batch,
    first: int,
    out: Findings,
) -> tuple[int, int]:
    """Judge states from `first` on, until the list might overflow.

    Returns the next state to judge, and the length of the list.
    """
    at, excess, phasor, flow = grid.first_slot, out.excess, out.phasor, out.flow
    p_mismatch, q_mismatch = excess[at[0] : at[1]], excess[at[1] : at[2]]
    overload, voltage = excess[at[2] : at[3]], excess[at[3] : at[4]]
    shunt, p_limit = excess[at[4] : at[5]], excess[at[5] : at[6]]
    q_limit, p_response = excess[at[6] : at[7]], excess[at[7] : at[8]]
    q_response, control = excess[at[8] : at[9]], excess[at[9] : at[10]]
    y = grid.admittance
    listed = 0

    for s in range(first, len(batch.contingency)):
        if listed + len(excess) > len(out.listed_slot):
            return s, listed
        k, delta = batch.contingency[s], batch.delta[s]
        vm, va, b = batch.vm[s], batch.va[s], batch.switched_b[s]
        p, q = batch.p[s], batch.q[s]
        participation = outages.participation[outages.group[k]]
        for j in range(outages.opened_start[k], outages.opened_start[k + 1]):
            out.is_open[outages.opened[j]] = True
        for j in range(outages.removed_start[k], outages.removed_start[k + 1]):
            out.is_removed[outages.removed[j]] = True

        # Comparisons let a NaN through, but this sum does not.
        taint = abs(delta)
        _phasors(vm, va, phasor)
        for i in range(len(vm)):
            taint += abs(vm[i]) + abs(va[i]) + abs(b[i])
            square = vm[i] * vm[i]
            p_mismatch[i] = -grid.load_p[i] - grid.shunt_g[i] * square
            q_mismatch[i] = (grid.shunt_b[i] + b[i]) * square - grid.load_q[i]
        for i in range(len(grid.current_load)):
            p_mismatch[i] -= grid.current_load[i].real * vm[i]
            q_mismatch[i] -= grid.current_load[i].imag * vm[i]
        for i in range(len(vm)):
            voltage[i] = vm[i] - min(max(vm[i], limits.vm_min[i]), limits.vm_max[i])
        for i in range(len(vm)):
            shunt[i] = b[i] - min(max(b[i], grid.b_min[i]), grid.b_max[i])

        for g in range(len(p)):
            taint += abs(p[g]) + abs(q[g]) + abs(targets.p[g]) + abs(targets.q[g])
            if out.is_removed[g]:
                p_limit[g] = q_limit[g] = control[g] = 0.0
                p_response[g], q_response[g] = p[g], q[g]
                continue
            bus = grid.generator_bus[g]
            due = targets.p[g] + participation[g] * delta
            if targets.redispatches:
                reach = participation[g]
                due = min(max(p[g], targets.p[g] - reach), targets.p[g] + reach)
            elif targets.saturates and participation[g] != 0:
                due = min(max(due, limits.p_min[g]), limits.p_max[g])
            p_mismatch[bus] += due
            q_mismatch[bus] += q[g]
            p_response[g] = p[g] - due
            p_limit[g] = due - min(max(due, limits.p_min[g]), limits.p_max[g])
            q_limit[g] = q[g] - min(max(q[g], limits.q_min[g]), limits.q_max[g])
            q_response[g] = control[g] = 0.0
            if targets.regulates[g]:
                rise = vm[bus] - targets.vm[g]
                taint += abs(rise)
                if rise > 0:
                    control[g] = min(rise, max(q[g] - limits.q_min[g], 0.0))
                else:
                    control[g] = max(rise, min(q[g] - limits.q_max[g], 0.0))
            else:
                q_response[g] = q[g] - targets.q[g]

        for e in range(len(overload)):
            overload[e] = 0.0
            if out.is_open[e]:
                flow[e, 0] = flow[e, 1] = 0j
                continue
            f, t = grid.from_bus[e], grid.to_bus[e]
            vf, vt = vm[f], vm[t]
            w = phasor[f] * phasor[t].conjugate()
            cross_f, cross_t = y[e, 1] * w, y[e, 2] * w.conjugate()
            pf = y[e, 0].real * (vf * vf) + cross_f.real
            qf = y[e, 0].imag * (vf * vf) + cross_f.imag
            pt = y[e, 3].real * (vt * vt) + cross_t.real
            qt = y[e, 3].imag * (vt * vt) + cross_t.imag
            flow[e, 0], flow[e, 1] = complex(pf, qf), complex(pt, qt)
            p_mismatch[f] -= pf
            q_mismatch[f] -= qf
            p_mismatch[t] -= pt
            q_mismatch[t] -= qt
            most_f = limits.rating[e] * (abs(vf) if grid.rates_current[e] else 1.0)
            most_t = limits.rating[e] * (abs(vt) if grid.rates_current[e] else 1.0)
            square_f, square_t = pf * pf + qf * qf, pt * pt + qt * qt
            if square_f > most_f * most_f or square_t > most_t * most_t:
                overload[e] = max(0.0, math.sqrt(square_f) - most_f, math.sqrt(square_t) - most_t)

        for j in range(outages.dark_start[k], outages.dark_start[k + 1]):
            i = outages.de_energised[j]
            p_mismatch[i] = q_mismatch[i] = voltage[i] = shunt[i] = 0.0
        for j in range(outages.opened_start[k], outages.opened_start[k + 1]):
            out.is_open[outages.opened[j]] = False
        for j in range(outages.removed_start[k], outages.removed_start[k + 1]):
            out.is_removed[outages.removed[j]] = False

        penalty, listed_before = 0.0, listed
        small = min(grid.list_above, grid.tier_widths[0])
        for kind in range(KINDS):
            worst = first_tier = 0.0
            for begin in range(at[kind], at[kind + 1], _RUN):
                amounts = excess[begin : min(begin + _RUN, at[kind + 1])]
                largest, total = _scan(amounts, grid.free_below)
                taint += largest
                worst = max(worst, largest)
                if largest <= small:
                    first_tier += total
                    continue
                for i in range(len(amounts)):
                    size, price = abs(amounts[i]), 0.0
                    if kind < PRICED_KINDS and size > grid.free_below:
                        rest = size
                        for tier in range(len(grid.tier_widths)):
                            part = min(rest, grid.tier_widths[tier])
                            price += part * grid.tier_prices[tier]
                            rest -= part
                    penalty += price
                    if size > grid.list_above:
                        out.listed_state[listed], out.listed_slot[listed] = s, begin + i
                        out.listed_amount[listed], out.listed_price[listed] = amounts[i], price
                        out.listed_loading[listed] = np.nan
                        if kind == _OVERLOAD:
                            e = begin + i - at[kind]
                            is_current = grid.rates_current[e]
                            from_end = abs(flow[e, 0]) / (
                                vm[grid.from_bus[e]] if is_current else 1.0
                            )
                            to_end = abs(flow[e, 1]) / (vm[grid.to_bus[e]] if is_current else 1.0)
                            out.listed_loading[listed] = max(from_end, to_end) / limits.rating[e]
                        listed += 1
            if kind < PRICED_KINDS:
                penalty += first_tier * grid.tier_prices[0]
            out.worst[s, kind] = worst
        if not taint < np.inf:
            penalty, listed = np.inf, listed_before
        out.penalty[s] = penalty
    return len(batch.contingency), listed
