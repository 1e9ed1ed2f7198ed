"""Random grids that have a power flow, and a slow, obvious solver to compare with."""

from dataclasses import replace

import numpy as np

from gridward.ac.flow import FlowPattern, solve_base_case
from gridward.grid.injections import FixedGenerators, Loads, Shunts
from gridward.grid.network import Branches, Buses, Generators, Network
from gridward.grid.network_change import Contingency, Scaling
from gridward.grid.state import State


def meshed_grid(seed, size=24, *, is_go=False, band=0.1):
    """A ring with chords and spurs, in two areas, with `band` of room around its voltages.

    It has taps, phase shifts, shunts, a parallel branch, several units at a bus, units with no
    reactive range or an infinite one, and one that does not regulate. `stored` is its power
    flow, in which every third unit is exactly at a reactive limit, as at an optimum.
    """
    rng = np.random.default_rng(seed)
    ring = size - 4
    starts = rng.integers(0, ring, size // 2)
    chords = starts, (starts + rng.integers(2, ring - 1, len(starts))) % ring
    from_bus = np.concatenate([np.arange(ring), chords[0], [1, 2, ring, 5, size - 1]])
    to_bus = np.concatenate(
        [(np.arange(ring) + 1) % ring, chords[1], [0, ring, ring + 1, ring + 2, 7]]
    )
    at = np.concatenate([[0, 0, ring + 1, ring + 2, 3, 3], rng.choice(ring, size // 4)])
    m, g = len(from_bus), len(at)
    is_transformer = rng.random(m) < 0.25
    load, has_shunt = rng.uniform(0.05, 0.35, size), rng.random(size) < 0.3
    p = np.full(g, load.sum() / g)
    regulates = np.arange(g) != g - 1
    unlimited, ones = np.full(m, np.inf), np.ones(size)
    shunts = rng.uniform(0, 0.005, size) + 1j * rng.uniform(-0.02, 0.05, size)
    network = Network(
        name="meshed",
        base_mva=100.0,
        buses=Buses(
            number=np.arange(size) * 3 + 1,
            area=1 + (np.arange(size) >= ring // 2),
            island=np.zeros(size, np.int64),
            is_reference=np.arange(size) == 0,
            vm_min=0.5 * ones,
            vm_max=1.5 * ones,
            emergency_vm_min=0.5 * ones,
            emergency_vm_max=1.5 * ones,
            switched_b_min=-0.2 * has_shunt,
            switched_b_max=0.2 * has_shunt,
        ),
        branches=Branches(
            row=np.arange(1, m + 1),
            circuit=np.arange(m).astype(str),
            from_bus=from_bus,
            to_bus=to_bus,
            is_transformer=is_transformer,
            impedance=rng.uniform(0.02, 0.12, m) * (0.15 + 1j),
            charging=rng.uniform(0, 0.03, m),
            magnetising=is_transformer * (0.001 - 0.003j),
            tap=np.where(is_transformer, rng.uniform(0.98, 1.02, m), 1.0),
            shift=is_transformer * rng.uniform(-0.03, 0.03, m),
            rating=unlimited,
            emergency_rating=unlimited,
            rates_current=~is_transformer,
            angle_min=-unlimited,
            angle_max=unlimited,
        ),
        generators=Generators(
            row=np.arange(1, g + 1),
            id=np.arange(g).astype(str),
            bus=at,
            p_min=np.zeros(g),
            p_max=np.full(g, np.inf),
            q_min=np.full(g, -np.inf),
            q_max=np.full(g, np.inf),
            vm_set=np.where(regulates, rng.uniform(1.0, 1.02, size)[at], np.nan),
            regulates=regulates,
            participation=rng.uniform(0.5, 2, g) * (np.arange(g) != 4),
            p_cost=None,
        ),
        stored=State(ones, 0 * ones, 0 * ones, p, np.zeros(g)),
        loads=Loads.at_buses(load + 0.3j * load),
        shunts=Shunts.at_buses(shunts),
        is_go=is_go,
    )
    base = solve_base_case(FlowPattern(network), tol=1e-12).state
    below, above = rng.uniform(0.1, 0.6, (2, g))
    below[1::6] = above[4::6] = below[5] = above[5] = 0.0
    below[0] = above[0] = np.inf
    units = replace(
        network.generators,
        p_min=np.minimum(base.p, 0),
        p_max=np.abs(base.p) * rng.uniform(1.02, 2, g),
        q_min=base.q - below,
        q_max=base.q + above,
    )
    low, high = base.vm - band * rng.random(size), base.vm + band * rng.random(size)
    buses = replace(
        network.buses, vm_min=low, vm_max=high, emergency_vm_min=low, emergency_vm_max=high
    )
    return replace(network, buses=buses, generators=units, stored=base)


def outages(network, pairs=0, seed=0):
    """Every branch, every generator, and some random contingencies of several elements."""
    m, g, rng = len(network.branches), len(network.generators), np.random.default_rng(seed)
    lost = [((k,), ()) for k in range(m)] + [((), (k,)) for k in range(g)]
    for _ in range(pairs):
        branches = rng.choice(m, rng.integers(1, 4), replace=False).tolist()
        lost.append((tuple(branches), tuple(rng.choice(g, rng.integers(0, 2)).tolist())))
    return [Contingency(*elements, label=f"event {k}") for k, elements in enumerate(lost)]


def zip_load_grid(seed, size=24, **options):
    """`meshed_grid` with ZIP loads, a second load at some buses, and fixed generation.

    At its stored voltages they draw what the plain loads did, so `stored` is still its power flow.
    """
    network, rng = meshed_grid(seed, size, **options), np.random.default_rng(seed)
    twice, fixed_at = rng.choice(size, (2, 4), replace=False)
    fixed = FixedGenerators(fixed_at, np.full(4, "pv"), rng.uniform(0.02, 0.1, 4) * (1 + 0.2j))
    bus = np.concatenate([np.arange(size), twice])
    total = network.loads.power.copy()
    total[fixed_at] += fixed.power
    shares = rng.dirichlet([2, 1, 1], len(bus)).T * (total / np.bincount(bus))[bus]
    vm, ids = network.stored.vm[bus], np.where(np.arange(len(bus)) < size, "1", "2")
    loads = Loads(bus, ids, shares[0], shares[1] / vm, shares[2] / vm**2)
    return replace(network, loads=loads, fixed_generators=fixed)


def injection_contingencies(network, count, seed):
    """Each loses or scales some loads, shunts and fixed generators. Every other opens a branch."""
    rng = np.random.default_rng(seed)

    def some(table, least):
        chosen = rng.choice(len(table), rng.integers(least, 3), replace=False).tolist()
        return tuple(Scaling(i, float(rng.choice([0, 0, 0.5, 1.3]))) for i in chosen)

    return [
        Contingency(
            branches=tuple(rng.choice(len(network.branches), k % 2).tolist()),
            loads=some(network.loads, k % 3 == 0),
            shunts=some(network.shunts, k % 3 == 1),
            fixed_generators=some(network.fixed_generators, k % 3 == 2),
            label=f"change {k}",
        )
        for k in range(count)
    ]


def changed_network(network, contingency):
    """The network with the loads, shunts and fixed generators that a contingency leaves."""
    tables = {}
    for name in ("loads", "shunts", "fixed_generators"):
        table = getattr(network, name)
        factors = np.ones(len(table))
        for i, factor in getattr(contingency, name):
            factors[i] = factor
        amounts = {key: factors * x for key, x in vars(table).items() if np.iscomplexobj(x)}
        tables[name] = replace(table, **amounts)
    return replace(network, **tables)


def plain_response(network, base, contingency_set, k):
    """One contingency by dense Newton, switching one bus at a time. None if it has no state.

    Returns the voltages as phasors, and δ.
    """
    buses, branches, units, n = network.buses, network.branches, network.generators, len(base.vm)
    y = np.diag(buses.shunt_g + 1j * (buses.shunt_b + base.switched_b))
    for e in np.delete(np.arange(len(branches)), contingency_set.opened[k]):
        ends = [branches.from_bus[e], branches.to_bus[e]]
        y[np.ix_(ends, ends)] += np.reshape([part[e] for part in branches.admittances], (2, 2))
    running = ~np.isin(np.arange(len(units)), contingency_set.removed[k])
    energised = ~np.isin(np.arange(n), contingency_set.de_energised[k])
    reference = np.argmax(energised * (1 + buses.is_reference))
    alpha = contingency_set.participation[contingency_set.group[k]]

    def at_buses(values, which):
        return np.bincount(units.bus[which], values[which], n)

    holds = running & units.regulates
    low, high = at_buses(units.q_min, holds), at_buses(units.q_max, holds)
    fixed_q = at_buses(base.q, running & ~holds) - buses.load_q
    side = np.where(high > low, 0, 1)  # −1 at Qmin, 0 holding, 1 at Qmax
    current = 0 if buses.current_load is None else buses.current_load

    def outflow(x):
        phasor = x[n:-1] * np.exp(1j * x[:n])
        return phasor * (y @ phasor).conj() + current * x[n:-1]

    def equations(x):
        p = np.clip(base.p + alpha * x[-1], units.p_min, units.p_max)
        real = at_buses(p, running) - buses.load_p - outflow(x).real
        limited = fixed_q + np.where(side > 0, high, low) - outflow(x).imag
        reactive = np.where(side == 0, x[n:-1] - base.vm, limited)
        angle = x[reference] - base.va[reference]
        return np.r_[
            np.where(energised, real, x[:n]), np.where(energised, reactive, x[n:-1]), angle
        ]

    x = np.r_[base.va, base.vm, 0.0]
    for _ in range(40):
        for _ in range(25):
            f = equations(x)
            if np.abs(f).max() < 1e-11:
                break
            columns = [(equations(x + step) - f) / 1e-7 for step in 1e-7 * np.eye(len(x))]
            x = x - np.linalg.lstsq(np.transpose(columns), f)[0]
        else:
            return None
        q, rise = outflow(x).imag - fixed_q, x[n:-1] - base.vm
        wrong = np.where(side == 0, np.maximum(q - high, low - q), side * rise)
        wrong = np.where(energised & (high > low), wrong, 0)
        if wrong.max() < 1e-10:
            return x[n:-1] * np.exp(1j * x[:n]), x[-1]
        i = wrong.argmax()
        side[i] = 0 if side[i] else 1 if q[i] > high[i] else -1
    return None
