"""Small random networks with every kind of element, and states that are far from any solution."""

from dataclasses import replace

import numpy as np

from gridward.grid.injections import FixedGenerators, Loads, Shunts
from gridward.grid.network import (
    Branches,
    Buses,
    CostCurves,
    DcLines,
    Generators,
    LinearLimit,
    Network,
)
from gridward.grid.state import State


def random_network(seed, *, is_go=False, buses=6):
    """A ring with chords, and a last bus on a spur. The last two generators are a DC line."""
    rng = np.random.default_rng(seed)
    n, m, g = buses, buses + 3, 7

    def uniform(low, high, size):
        return rng.uniform(low, high, size)

    ring = np.arange(n - 1)
    from_bus = np.concatenate([ring, [0, 1, 1, 2]])
    to_bus = np.concatenate([(ring + 1) % (n - 1), [2, 3, 0, n - 1]])
    rating = np.where(rng.random(m) < 0.2, np.inf, uniform(0.1, 2, m))
    is_transformer = rng.random(m) < 0.4
    points = rng.choice([0, 2, 4], g)

    def curves():
        output = [np.sort(uniform(-0.5, 1.5, count)) for count in points]
        cost = [1e3 * x**2 + 2e3 * x for x in output]
        start = np.cumsum([0, *points])
        return CostCurves(uniform(0, 50, (g, 4)), start, *map(np.concatenate, (output, cost)))

    numbers, area = rng.permutation(n) * 7 + 3, rng.integers(1, 3, n)
    vm_min, vm_max = uniform(0.94, 0.98, n), uniform(1.02, 1.06, n)
    emergency_vm_min, emergency_vm_max = uniform(0.9, 0.94, n), uniform(1.06, 1.1, n)
    loads = Loads.at_buses(uniform(0, 1, n) + 1j * uniform(-0.2, 0.4, n))
    shunts = Shunts.at_buses(uniform(0, 0.1, n) + 1j * uniform(-0.1, 0.1, n))
    nodes = Buses(
        number=numbers,
        area=area,
        island=np.zeros(n, np.int64),
        is_reference=np.arange(n) == 0,
        vm_min=vm_min,
        vm_max=vm_max,
        emergency_vm_min=emergency_vm_min,
        emergency_vm_max=emergency_vm_max,
        switched_b_min=uniform(-0.2, 0, n),
        switched_b_max=uniform(0, 0.2, n),
    )
    return Network(
        name="random",
        base_mva=100.0,
        buses=nodes,
        loads=loads,
        shunts=shunts,
        branches=Branches(
            row=np.arange(1, m + 1),
            circuit=np.array(["1"] * (m - 2) + ["2", "=1"]),
            from_bus=from_bus,
            to_bus=to_bus,
            is_transformer=is_transformer,
            impedance=uniform(-0.01, 0.05, m) + 1j * uniform(0.05, 0.3, m),
            charging=uniform(0, 0.2, m),
            magnetising=is_transformer * (uniform(0, 0.01, m) - 1j * uniform(0, 0.02, m)),
            tap=np.where(is_transformer, uniform(0.9, 1.1, m), 1.0),
            shift=is_transformer * uniform(-0.3, 0.3, m),
            rating=rating,
            emergency_rating=1.2 * rating,
            rates_current=~is_transformer,
            angle_min=np.where(rng.random(m) < 0.5, -np.inf, -0.1),
            angle_max=np.where(rng.random(m) < 0.5, np.inf, 0.15),
        ),
        generators=Generators(
            row=np.array([1, 2, 3, 4, 5, 1, 1]),
            id=np.array(["1", "@2", "1", "01", "1", "dc1", "dc1"]),
            bus=np.array([0, 0, 1, 3, n - 1, 1, 2]),
            p_min=uniform(-0.1, 0.3, g),
            p_max=uniform(0.7, 1.2, g),
            q_min=np.where(rng.random(g) < 0.2, -np.inf, uniform(-0.5, 0, g)),
            q_max=np.where(rng.random(g) < 0.2, np.inf, uniform(0, 0.5, g)),
            vm_set=np.array([1.02, 1.02, np.nan, 1.01, 1.0, np.nan, np.nan]),
            regulates=np.array([True, True, False, True, True, False, False]),
            participation=uniform(0, 2, g) * (rng.random(g) < 0.8),
            p_cost=curves(),
            q_cost=curves(),
        ),
        stored=_random_state(rng, n, g),
        dc_lines=DcLines(np.array([5]), np.array([6]), np.array([0.01]), np.array([0.02])),
        linear_limits=(
            LinearLimit("the losses of DC line 1", -0.01, -0.01, p={5: 0.98, 6: 1.0}),
            LinearLimit("a corridor", -0.1, 0.1, q={0: 0.5}, flow_from={1: 1.0}, flow_to={2: -2.0}),
        ),
        is_go=is_go,
    )


def with_every_injection(network, seed):
    """`network` with ZIP loads, shunts and fixed generators, some of which share a bus."""
    rng = np.random.default_rng([seed, 2])
    bus = np.array([0, 1, 1, 3, len(network.buses) - 1])
    ids = np.array(["1", "1", "2", "1", "1"])
    power, current, admittance, shunt, output = rng.uniform(-0.3, 0.5, (5, 5, 2)) @ [1, 1j]
    return replace(
        network,
        loads=Loads(bus, ids, power, current, admittance),
        shunts=Shunts(bus, ids, shunt),
        fixed_generators=FixedGenerators(bus, ids, output),
    )


def with_random_settings(network, state, seed):
    """`state` with taps, shifts and statuses of its own."""
    rng, m = np.random.default_rng([seed, 3]), len(network.branches)
    return replace(
        state,
        tap=rng.uniform(0.9, 1.1, m),
        shift=rng.uniform(-0.3, 0.3, m),
        branch_status=rng.random(m) < 0.7,
        generator_status=rng.random(len(network.generators)) < 0.6,
    )


def random_state(network, seed):
    """A state that breaks limits of every kind."""
    rng = np.random.default_rng([seed, 1])
    return _random_state(rng, len(network.buses), len(network.generators))


def stacked(states):
    """Single states as one batch."""
    names = states[0].arrays()
    return State(**{name: np.array([getattr(state, name) for state in states]) for name in names})


def _random_state(rng, n, g):
    ranges = (0.88, 1.12, n), (-0.2, 0.2, n), (-0.3, 0.3, n), (-0.2, 1.4, g), (-0.6, 0.6, g)
    return State(*(rng.uniform(*each) for each in ranges))


def within_limits(network):
    """The stored point, moved into its bounds."""
    buses, units, stored = network.buses, network.generators, network.stored
    return State(
        stored.vm.clip(buses.vm_min, buses.vm_max),
        stored.va,
        stored.switched_b.clip(buses.switched_b_min, buses.switched_b_max),
        stored.p.clip(units.p_min, units.p_max),
        stored.q.clip(units.q_min, units.q_max),
    )
