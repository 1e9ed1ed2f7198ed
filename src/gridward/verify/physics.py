"""The verifier's kernel: the residuals, limits and penalty of a batch of AC states.

All is per unit. With V = vm·exp(j·va) and W = Vf·conj(Vt), the power entering a branch at its from
end and at its to end is

    sf = conj(Yff)·vm_f² + conj(Yft)·W,    st = conj(Ytt)·vm_t² + conj(Ytf)·conj(W).

The mismatch at a bus, whose fixed shunt is g + jb, is

    generation − load − (g − j(b + switched b))·vm² − Σ power entering its branches.

After a contingency, a generator with the base-case output p0 and the participation factor α must
produce clip(p0 + α·δ, Pmin, Pmax). If it regulates, its voltage may be below the base case's only
at Qmax, and above it only at Qmin. The violation of that is the smaller of the voltage's change
and the reactive power to spare, as GO Challenge 1 measures it.

For each state the kernel fills `excess`, which has a *slot* for each kind of violation and each
element. It then reads the largest amounts, the penalty and the list of violations from that.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from gridward.arrays import Bools, Complexes, Floats, Ints, Slots
from gridward.jit import kernel

# The kernel judges the kinds before `Kind.ANGLE`, in the order of `Kind`. The first are priced.
KINDS = 10
PRICED_KINDS = 3
_OVERLOAD = 2
# Slots are scanned in vectorised runs of this length, and one by one only in a run that has a
# violation to list.
_RUN = 128
# (sin x)/x as a series in x², highest power first. It reaches rounding error within ±π/2.
_SINC = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(10, -1, -1))


class KernelNetwork(NamedTuple):
    """The network before any contingency, and the prices of violations."""

    load_p: Floats
    load_q: Floats
    current_load: Complexes  # drawn at 1 pu, and in proportion to vm; empty where there is none
    shunt_g: Floats
    shunt_b: Floats
    b_min: Floats  # the range of the switched shunt
    b_max: Floats
    from_bus: Slots
    to_bus: Slots
    admittance: Complexes  # (branches, 4): the conjugates of Yff, Yft, Ytf and Ytt
    rates_current: Bools
    is_open: Bools
    generator_bus: Slots
    is_off: Bools
    first_slot: Ints  # where each kind begins in `excess`; the last entry is its length
    tier_widths: Floats
    tier_prices: Floats
    free_below: float  # a violation up to this size has no price
    list_above: float  # only a larger one is listed


class KernelLimits(NamedTuple):
    """The normal limits, or the emergency ones."""

    vm_min: Floats
    vm_max: Floats
    rating: Floats
    p_min: Floats
    p_max: Floats
    q_min: Floats
    q_max: Floats


class GeneratorTargets(NamedTuple):
    """Each generator's set points: its output before the response, and the `vm` or `q` it holds."""

    p: Floats
    q: Floats
    vm: Floats
    regulates: Bools  # it holds `vm`, and otherwise `q`
    saturates: bool  # a responding unit stops at its real limits
    # Corrective redispatch: δ is ignored, and a unit may take any output within α of `p`.
    redispatches: bool = False


class ContingencyEffects(NamedTuple):
    """What each contingency changes. Contingency `k` has `opened[opened_start[k]:...[k + 1]]`."""

    opened_start: Ints
    opened: Ints  # branches
    removed_start: Ints
    removed: Ints  # generators
    de_energised_start: Ints
    de_energised: Ints  # buses
    group: Ints  # by contingency: its row of `participation`
    participation: Floats  # (groups, generators): α
    changed_start: Ints
    changed_bus: Ints  # of each load, shunt or fixed generator that is scaled
    added_demand: Complexes  # (changes, 3): that bus draws [0] + [1]·vm + [2]·vm² more


class KernelStates(NamedTuple):
    """A batch of states, with a row for each."""

    contingency: Ints
    delta: Floats
    vm: Floats
    va: Floats
    switched_b: Floats
    p: Floats
    q: Floats


class KernelOutput(NamedTuple):
    """The buffers that the kernel writes."""

    penalty: Floats  # by state; infinite where the state is not finite
    worst: Floats  # (states, kinds)
    # The list of violations.
    listed_state: Ints
    listed_slot: Ints
    listed_amount: Floats
    listed_price: Floats
    listed_loading: Floats
    # Of the last state judged.
    excess: Floats
    phasor: Complexes
    flow: Complexes  # (branches, 2): sf and st
    is_open: Bools  # by the contingency; all false between states
    is_removed: Bools

    @classmethod
    def allocate(cls, limits: KernelLimits, states: int, kinds: int) -> Self:
        """Buffers for so many states. The list has room for two that violate everything."""
        buses, branches, generators = len(limits.vm_min), len(limits.rating), len(limits.p_min)
        slots = 4 * buses + branches + 5 * generators
        return cls(
            penalty=np.empty(states),
            worst=np.zeros((states, kinds)),
            listed_state=np.empty(2 * slots, np.int64),
            listed_slot=np.empty(2 * slots, np.int64),
            listed_amount=np.empty(2 * slots),
            listed_price=np.empty(2 * slots),
            listed_loading=np.empty(2 * slots),
            excess=np.empty(slots),
            phasor=np.empty(buses, complex),
            flow=np.empty((branches, 2), complex),
            is_open=np.zeros(branches, bool),
            is_removed=np.zeros(generators, bool),
        )


@kernel
def _phasors(vm: Floats, va: Floats, phasor: Complexes) -> None:
    """Write vm·exp(j·va) into `phasor`, from the sine and cosine of half the angle.

    Those come from a series, because the library's sine does not vectorise and would take a third
    of the verifier's time.
    """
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
    """The largest absolute amount (NaN if any is), and the sum of those above `free_below`."""
    # A maximum of floats does not vectorise, but one of integers does. The bits of non-negative
    # floats, read as integers, are in the same order as the floats, with NaN above them all.
    largest, total = np.int64(0), 0.0
    for i in range(len(amounts)):
        size = np.float64(abs(amounts[i]))
        largest = max(largest, size.view(np.int64))
        total += size if size > free_below else 0.0
    return float(np.int64(largest).view(np.float64)), total


@kernel
def judge(
    grid: KernelNetwork,
    limits: KernelLimits,
    targets: GeneratorTargets,
    effects: ContingencyEffects,
    batch: KernelStates,
    first: int,
    end: int,
    out: KernelOutput,
) -> tuple[int, int]:
    """Judge the states from `first` up to `end`, or until the list might overflow.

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

    for s in range(first, end):
        if listed + len(excess) > len(out.listed_slot):
            return s, listed
        k, delta = batch.contingency[s], batch.delta[s]
        vm, va, b = batch.vm[s], batch.va[s], batch.switched_b[s]
        p, q = batch.p[s], batch.q[s]
        participation = effects.participation[effects.group[k]]
        for j in range(effects.opened_start[k], effects.opened_start[k + 1]):
            out.is_open[effects.opened[j]] = True
        for j in range(effects.removed_start[k], effects.removed_start[k + 1]):
            out.is_removed[effects.removed[j]] = True

        # A NaN would pass every comparison below unnoticed. So all the inputs are added up, and
        # the sum is finite only if each of them is.
        checksum = abs(delta)
        _phasors(vm, va, phasor)
        for i in range(len(vm)):
            checksum += abs(vm[i]) + abs(va[i]) + abs(b[i])
            square = vm[i] * vm[i]
            p_mismatch[i] = -grid.load_p[i] - grid.shunt_g[i] * square
            q_mismatch[i] = (grid.shunt_b[i] + b[i]) * square - grid.load_q[i]
        for i in range(len(grid.current_load)):
            p_mismatch[i] -= grid.current_load[i].real * vm[i]
            q_mismatch[i] -= grid.current_load[i].imag * vm[i]
        for j in range(effects.changed_start[k], effects.changed_start[k + 1]):
            i, demand = effects.changed_bus[j], effects.added_demand
            added = demand[j, 0] + (demand[j, 1] + demand[j, 2] * vm[i]) * vm[i]
            p_mismatch[i] -= added.real
            q_mismatch[i] -= added.imag
        for i in range(len(vm)):
            voltage[i] = vm[i] - min(max(vm[i], limits.vm_min[i]), limits.vm_max[i])
        for i in range(len(vm)):
            shunt[i] = b[i] - min(max(b[i], grid.b_min[i]), grid.b_max[i])

        # Generators. The balance takes the output that is scheduled, so that a wrong output is one
        # violation of the response, and not a mismatch as well.
        for g in range(len(p)):
            checksum += abs(p[g]) + abs(q[g]) + abs(targets.p[g]) + abs(targets.q[g])
            if out.is_removed[g] | grid.is_off[g]:
                p_limit[g] = q_limit[g] = control[g] = 0.0
                p_response[g], q_response[g] = p[g], q[g]
                continue
            bus = grid.generator_bus[g]
            scheduled = targets.p[g] + participation[g] * delta
            if targets.redispatches:
                reach = participation[g]
                scheduled = min(max(p[g], targets.p[g] - reach), targets.p[g] + reach)
            elif targets.saturates and participation[g] != 0:
                scheduled = min(max(scheduled, limits.p_min[g]), limits.p_max[g])
            p_mismatch[bus] += scheduled
            q_mismatch[bus] += q[g]
            p_response[g] = p[g] - scheduled
            p_limit[g] = scheduled - min(max(scheduled, limits.p_min[g]), limits.p_max[g])
            q_limit[g] = q[g] - min(max(q[g], limits.q_min[g]), limits.q_max[g])
            q_response[g] = control[g] = 0.0
            if targets.regulates[g]:
                rise = vm[bus] - targets.vm[g]
                checksum += abs(rise)
                if rise > 0:
                    control[g] = min(rise, max(q[g] - limits.q_min[g], 0.0))
                else:
                    control[g] = max(rise, min(q[g] - limits.q_max[g], 0.0))
            else:
                q_response[g] = q[g] - targets.q[g]

        # Branches.
        for e in range(len(overload)):
            overload[e] = 0.0
            if out.is_open[e] | grid.is_open[e]:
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
            limit_f = limits.rating[e] * (abs(vf) if grid.rates_current[e] else 1.0)
            limit_t = limits.rating[e] * (abs(vt) if grid.rates_current[e] else 1.0)
            square_f, square_t = pf * pf + qf * qf, pt * pt + qt * qt
            if square_f > limit_f * limit_f or square_t > limit_t * limit_t:
                overload[e] = max(0.0, math.sqrt(square_f) - limit_f, math.sqrt(square_t) - limit_t)

        for j in range(effects.de_energised_start[k], effects.de_energised_start[k + 1]):
            i = effects.de_energised[j]
            p_mismatch[i] = q_mismatch[i] = voltage[i] = shunt[i] = 0.0
        for j in range(effects.opened_start[k], effects.opened_start[k + 1]):
            out.is_open[effects.opened[j]] = False
        for j in range(effects.removed_start[k], effects.removed_start[k + 1]):
            out.is_removed[effects.removed[j]] = False

        # Price and list the excesses. Those up to `small` are all in the penalty's first tier.
        penalty, listed_before = 0.0, listed
        small = min(grid.list_above, grid.tier_widths[0])
        for kind in range(KINDS):
            worst = first_tier = 0.0
            for begin in range(at[kind], at[kind + 1], _RUN):
                amounts = excess[begin : min(begin + _RUN, at[kind + 1])]
                largest, total = _scan(amounts, grid.free_below)
                checksum += largest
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
        if not checksum < np.inf:
            penalty, listed = np.inf, listed_before
        out.penalty[s] = penalty
    return end, listed
